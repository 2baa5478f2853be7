"""The BLACS worker, which passes each shot on to the server."""

from typing import Any

from blacs.tab_base_classes import Worker

from aodlab.remote.client import connect
from aodlab.remote.labscript.shot import Runner, Shot


class AODLabWorker(Worker):  # type: ignore[misc]
    """The worker of an ``AODLab`` device. BLACS sets ``host``, ``port`` and ``tls``, and calls these methods."""

    def init(self) -> None:
        self._client = connect(self.host, self.port, tls=self.tls)
        self._runner = Runner(self._client)

    def program_manual(self, values: dict[str, Any]) -> dict[str, Any]:
        """Do nothing, because the workbench controls the light between shots."""
        return {}

    def transition_to_buffered(
        self, device_name: str, h5_file: str, initial_values: Any, fresh: bool
    ) -> dict[str, Any]:
        """Read the shot from its file, and queue its steps."""
        # labscript requires its file locking to be imported before h5py.
        import labscript_utils.h5_lock  # noqa: F401

        # isort: split
        import h5py

        with h5py.File(h5_file, "r") as file:
            shot = Shot.read(file["devices"][device_name])
        self._runner.arm(shot)
        return {}

    def transition_to_manual(self) -> bool:
        self._runner.finish()
        return True

    def abort_buffered(self) -> bool:
        self._runner.abort()
        return True

    def abort_transition_to_buffered(self) -> bool:
        return self.abort_buffered()

    def blank(self) -> None:
        self._client.blank()

    def shutdown(self) -> None:
        self._client.close()
