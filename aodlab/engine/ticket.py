"""The Ticket class, which reports the progress of a request."""

import math

from aodlab.base.arguments import number
from aodlab.base.errors import warn
from aodlab.base.types import Floats
from aodlab.core import _native
from aodlab.engine.player import Request
from aodlab.engine.request_record import RequestRecord, capping_message
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence
from aodlab.synthesis.rendering import clipping_message

_STATE_NAMES = {
    _native.State.QUEUED: "queued",
    _native.State.PLAYING: "playing",
    _native.State.RENDERED: "played",
    _native.State.REPLACED: "replaced",
    _native.State.FAILED: "failed",
}


class Ticket:
    """Reports the progress of one request.

    The engine's ``show``, ``glide``, ``submit`` and ``blank`` each return a ticket. Its properties are read-only, and
    follow the request as it plays. The request plays whether or not you keep its ticket.

    Examples
    --------
    >>> array = Pattern.grid(5, 5, spacing=2 * MHz, center=101 * MHz, efficiency=0.3)
    >>> with Engine() as engine:
    ...     ticket = engine.submit(Sequence.start(array).wait_for_trigger().ramp(0, 50 * us))
    ...     engine.trigger()
    ...     ticket.wait()
    True
    >>> ticket.clipped
    0
    """

    __slots__ = ("_record",)

    def __init__(self, record: RequestRecord) -> None:
        self._record = record

    def wait(self, timeout: float | None = None) -> bool:
        """Wait until the request has played, or until another request has replaced it.

        A sequence or a glide has played when its last sample has left the card, and an endless loop when its first
        lap has. A shown pattern has played when it has begun to leave the card. Interrupting the wait leaves the
        engine playing.

        Parameters
        ----------
        timeout : float, optional
            The longest time to wait, in seconds. By default there is no limit.

        Returns
        -------
        bool
            True if the request has played, and False if another one replaced it first.

        Raises
        ------
        TimeoutError
            If the request has not played after `timeout` seconds. The engine plays on.
        StreamError
            If the engine meets a fault, or is closed before the request has played.

        Warns
        -----
        AodlabWarning
            If the request's samples have been clipped, or its rf power has been capped.
        """
        record = self._record
        seconds = None if timeout in (None, math.inf) else number("timeout", timeout, 0)
        if record.request.state != _native.State.REPLACED:
            record.player.wait(record.request, seconds)
        if self.clipped and not record.clipping_warned:
            record.clipping_warned = True
            warn(clipping_message(self.clipped))
        if self.capped and not record.capping_warned_by_ticket:
            record.capping_warned_by_ticket = True
            warn(capping_message(self.capped))
        return self.state == "played"

    @property
    def state(self) -> str:
        """The request's state: "queued", "playing", "played", "replaced" or "failed".

        It is "replaced" if another request took its place before it had played, and "failed" if a fault or the closing
        of the engine cut it short.
        """
        record = self._record
        state = _STATE_NAMES[record.request.state]
        if state == "played" and not record.player.has_played(record.request):
            state = "playing"  # Its last samples have been computed, but are still in the buffers.
        cut_short = state in ("queued", "playing") and not record.player.running
        return "failed" if cut_short else state

    @property
    def repeating(self) -> bool:
        """Whether the request is looping, or is queued to loop, until another request comes."""
        record = self._record
        return record.endless and not record.request.over and record.player.running

    @property
    def first_sample(self) -> int | None:
        """The index of the request's first sample, counted from the engine's start, or None if it has not begun."""
        first = self._record.request.first
        return None if first < 0 else first

    @property
    def gap(self) -> float | None:
        """The seconds for which the light stood still between the request before and this one.

        It is 0 for an exact join, for the first request, and for a request that preempts one that is still playing.
        It is None until the request has begun. In replay mode, a request that allows pauses or is too long for the
        card's memory is uploaded while it plays. If the card ever has to wait for that, the time is added here,
        and `paused` gives it alone.
        """
        record = self._record
        return None if record.request.first < 0 else record.request.gap / record.player.card.sample_rate

    @property
    def paused(self) -> float:
        """The seconds by which pauses have lengthened the request so far. It is 0 if the request kept its timing.

        Only replay mode pauses, and only while it waits for an upload. A pause is counted once it has ended.
        """
        player = self._record.player
        return player.paused_samples(self._record.request) / player.card.sample_rate

    @property
    def clipped(self) -> int:
        """The number of values that have saturated at full scale so far, in the request and in the hold after it.

        Each channel's values count separately.
        """
        return self._record.request.clipped

    @property
    def capped(self) -> int:
        """The number of blocks in which the power guard has reduced the rf power, in the request and the hold after it.

        Replay mode refuses a request that would be capped. It caps only one that has been accepted and must then start
        from other phases than were expected, and there this counts slots.
        """
        return self._record.request.capped

    @property
    def scale(self) -> float:
        """The factor by which ``scale=True`` dimmed the light, or 1.0 if it was not dimmed."""
        return self._record.scale

    @property
    def asked(self) -> Pattern | Sequence | None:
        """The pattern or sequence that was requested, before any dimming, or None for a blank."""
        return self._record.asked

    @property
    def detuning(self) -> tuple[Floats, ...]:
        """The shift in Hz that each tone of the final hold was given to fit a loop, as one array for each axis.

        The tuple is empty for a blank, and if the card's ``frequency_tolerance`` is 0. If the request ends in
        darkness, its arrays may be empty.
        """
        return self._record.detuning.held

    @property
    def largest_detuning(self) -> float:
        """The largest shift in Hz that any tone was given to fit a loop, at any time in the request."""
        return self._record.detuning.largest

    def __repr__(self) -> str:
        scaling = "" if self.scale == 1 else f", scaled by {self.scale:.3g}"
        return f"<Ticket: {self.state}{scaling}>"


def record_of(ticket: Ticket) -> RequestRecord:
    """Return the engine's record that a ticket wraps."""
    return ticket._record  # noqa: SLF001


def request_of(ticket: Ticket) -> Request:
    """Return the player's own account of a ticket's request."""
    return record_of(ticket).request
