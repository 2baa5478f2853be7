"""The BLACS worker, which passes each shot on to the server."""

from typing import Any

from blacs.tab_base_classes import Worker

from aodlab.base.errors import AodlabError
from aodlab.remote.client import Client, connect
from aodlab.remote.labscript.runner import Runner
from aodlab.remote.labscript.shot import Shot


class AODLabWorker(Worker):  # type: ignore[misc]
    """The worker of an ``AODLab`` device. BLACS sets ``host``, ``port`` and ``tls``, and calls these methods.

    BLACS demands a restart of the tab if ``init`` raises an error, or if ``transition_to_manual`` or either abort
    does not return True. Those methods therefore succeed whatever has become of the server. A shot fails by an error
    in ``transition_to_buffered`` or in ``check_shot``, which the tab survives.
    """

    def init(self) -> None:
        self._runner = Runner(self._connect)

    def _connect(self) -> Client:
        return connect(self.host, self.port, tls=self.tls)

    def program_manual(self, values: dict[str, Any]) -> dict[str, Any]:
        """Do nothing, because the workbench controls the light between shots."""
        return {}

    def transition_to_buffered(
        self, device_name: str, h5_file: str, initial_values: Any, fresh: bool
    ) -> dict[str, Any]:
        """Read the shot from its file, queue its steps, and return once the card waits for the first trigger."""
        # labscript requires its file locking to be imported before h5py.
        import labscript_utils.h5_lock  # noqa: F401

        # isort: split
        import h5py

        with h5py.File(h5_file, "r") as file:
            shot = Shot.read(file["devices"][device_name])
        self._runner.arm(shot)
        return {}

    def check_shot(self) -> None:
        """Raise an error unless every step has played. The tab calls this before ``transition_to_manual``."""
        self._runner.finish()

    def _drop_remaining_steps(self) -> bool:
        try:
            self._runner.abort()
        except AodlabError as error:  # If any steps are left, the next shot's glide drops them.
            self.logger.warning("Could not drop the rest of the shot: %s", error)
        return True

    def transition_to_manual(self) -> bool:
        return self._drop_remaining_steps()

    def abort_buffered(self) -> bool:
        return self._drop_remaining_steps()

    def abort_transition_to_buffered(self) -> bool:
        return self._drop_remaining_steps()

    def blank(self) -> None:
        with self._connect() as client:
            client.blank()

    def shutdown(self) -> None:
        """Do nothing, because no connection stays open and the light is to stay on."""
