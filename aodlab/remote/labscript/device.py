"""The device of a connection table and a shot script."""

from typing import Any

from labscript import TriggerableDevice, set_passed_properties

from aodlab.base.errors import AodlabError
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.profiles import ProfilePair
from aodlab.patterns.sequence import Sequence
from aodlab.remote.labscript.shot import Shot
from aodlab.remote.wire import PORT

_PROPERTIES = {"connection_table_properties": ["host", "port", "tls"]}


class AODLab(TriggerableDevice):  # type: ignore[misc]
    """AODs behind an aodlab server. `connection` is the digital output that is wired to the card's trigger.

    Each step starts on a pulse of `pulse` seconds, and returns its duration, as labscript's own ramps do.
    """

    description = "AODs, through aodlab"

    @set_passed_properties(_PROPERTIES)  # type: ignore[untyped-decorator]
    def __init__(  # type: ignore[no-untyped-def]  # labscript's decorator cannot read annotated arguments
        self, name, parent_device, connection, host="127.0.0.1", port=PORT, tls=None, pulse=200e-6, **options
    ) -> None:
        super().__init__(name, parent_device, connection, **options)
        self.BLACS_connection = f"{host}:{port}"
        self._pulse = pulse
        self._shot: Shot | None = None

    def start_on(self, name: str, pattern: Pattern) -> None:
        """The pattern that is glided to before the shot begins."""
        if self._shot is not None:
            raise AodlabError(f"The shot starts on {self._shot.name!r} already.")
        self._shot = Shot(name, pattern)

    def _begun(self) -> Shot:
        if self._shot is None:
            raise AodlabError(f"Call {self.name}.start_on(name, pattern) first.")
        return self._shot

    def play(self, t: float, name: str, sequence: Sequence) -> float:
        self._begun().add(t, name, sequence)
        self.trigger(t, self._pulse)
        return sequence.duration

    def move(
        self, t: float, name: str, target: Pattern, duration: float, profile: ProfilePair = "minimum_jerk"
    ) -> float:
        return self.play(t, name, Sequence.start(self._begun().end).move(target, duration, profile))

    def ramp(
        self, t: float, name: str, target: Pattern | float, duration: float, profile: ProfilePair = "linear"
    ) -> float:
        return self.play(t, name, Sequence.start(self._begun().end).ramp(target, duration, profile))

    def generate_code(self, hdf5_file: Any) -> None:
        super().generate_code(hdf5_file)
        group = self.init_device_group(hdf5_file)
        if self._shot is not None:
            self._shot.write(group)
