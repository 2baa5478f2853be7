"""The device class that connection tables and shot scripts use."""

from typing import Any

from labscript import TriggerableDevice, set_passed_properties

from aodlab.base.errors import AodlabError
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.profiles import ProfilePair
from aodlab.patterns.sequence import Sequence
from aodlab.remote.labscript.shot import Shot
from aodlab.remote.wire import DEFAULT_PORT

_PROPERTIES = {"connection_table_properties": ["host", "port", "tls"]}


class AODLab(TriggerableDevice):  # type: ignore[misc]
    """AODs that are driven by an aodlab server.

    Each step of a shot starts on a trigger pulse. Like labscript's own ramps, a step returns its duration. Only the
    server knows how close two pulses may come, so the BLACS worker checks that before the shot.

    Parameters
    ----------
    name : str
        The name of the device in the connection table.
    parent_device : labscript.Device
        The device that has the digital output for the trigger.
    connection : str
        The digital output that is wired to the card's trigger input.
    host : str
        The server's address or host name.
    port : int
        The server's TCP port.
    tls : tuple of three paths, optional
        The certificate files, as in ``aodlab.remote.connect``.
    pulse : float
        The length of each trigger pulse, in seconds. In stream mode it must be longer than a block.
    **options : object
        Further arguments of labscript's ``TriggerableDevice``.
    """

    description = "AODs, through aodlab"

    # The arguments have no annotations, because labscript's decorator cannot read a signature that has them.
    @set_passed_properties(_PROPERTIES)  # type: ignore[untyped-decorator]
    def __init__(  # type: ignore[no-untyped-def]
        self, name, parent_device, connection, host="127.0.0.1", port=DEFAULT_PORT, tls=None, pulse=200e-6, **options
    ) -> None:
        super().__init__(name, parent_device, connection, **options)
        self.BLACS_connection = f"{host}:{port}"
        self._pulse_duration = pulse
        self._shot: Shot | None = None

    def start_on(self, name: str, pattern: Pattern) -> None:
        """Set the pattern to which the AODs glide before the shot begins. This must precede every step.

        Parameters
        ----------
        name : str
            A name for the pattern, which is stored in the shot's file and used in error messages.
        pattern : Pattern
            The pattern that holds when the shot begins.

        Raises
        ------
        AodlabError
            If the shot has a starting pattern already.
        """
        if self._shot is not None:
            raise AodlabError(f"The shot starts on {self._shot.name!r} already.")
        self._shot = Shot(name, pattern, self._pulse_duration)

    def _require_shot(self) -> Shot:
        if self._shot is None:
            raise AodlabError(f"Call {self.name}.start_on(name, pattern) first.")
        return self._shot

    def play(self, t: float, name: str, sequence: Sequence) -> float:
        """Add a step that plays a sequence.

        Parameters
        ----------
        t : float
            The time of the step's trigger pulse, in seconds from the start of the shot.
        name : str
            A name for the step, which is stored in the shot's file and used in error messages.
        sequence : Sequence
            What to play. It may have any steps, such as ``modulate``, ``release`` and ``marker``, except a
            trigger wait.

        Returns
        -------
        float
            The duration of the step, in seconds.

        Raises
        ------
        AodlabError
            If ``start_on`` has not been called, or the step would begin before the previous one has ended.
        """
        self._require_shot().add(t, name, sequence)
        self.trigger(t, self._pulse_duration)
        return sequence.duration

    def move(
        self, t: float, name: str, target: Pattern, duration: float, profile: ProfilePair = "minimum_jerk"
    ) -> float:
        """Add a step that moves the tones from where the previous step left them.

        Parameters
        ----------
        t : float
            The time of the step's trigger pulse, in seconds from the start of the shot.
        name : str
            A name for the step.
        target : Pattern
            Where the move ends.
        duration : float
            The length of the move, in seconds.
        profile : str, callable or tuple
            How the move progresses, as in ``Sequence.move``.

        Returns
        -------
        float
            The duration of the step, in seconds.
        """
        start = self._require_shot().end
        return self.play(t, name, Sequence.start(start).move(target, duration, profile))

    def ramp(
        self, t: float, name: str, target: Pattern | float, duration: float, profile: ProfilePair = "linear"
    ) -> float:
        """Add a step that ramps the levels of the tones from where the previous step left them.

        Parameters
        ----------
        t : float
            The time of the step's trigger pulse, in seconds from the start of the shot.
        name : str
            A name for the step.
        target : Pattern or float
            The pattern whose levels the ramp ends on, or a factor for the light of every spot.
        duration : float
            The length of the ramp, in seconds.
        profile : str, callable or tuple
            How the ramp progresses, as in ``Sequence.ramp``.

        Returns
        -------
        float
            The duration of the step, in seconds.
        """
        start = self._require_shot().end
        return self.play(t, name, Sequence.start(start).ramp(target, duration, profile))

    def generate_code(self, hdf5_file: Any) -> None:
        """Write the steps to the shot's file. labscript calls this when it compiles the shot."""
        super().generate_code(hdf5_file)
        group = self.init_device_group(hdf5_file)
        if self._shot is not None:
            self._shot.write(group)
