"""The receipt for a request."""

import math

from aodlab.base.arguments import number
from aodlab.base.errors import warn
from aodlab.base.types import Floats
from aodlab.base.units import plural
from aodlab.core import _native
from aodlab.engine.player import Player, PlayOptions, Request
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence
from aodlab.synthesis.rendering import clipping_message

_STATES = {
    _native.State.QUEUED: "queued",
    _native.State.PLAYING: "playing",
    _native.State.RENDERED: "played",
    _native.State.REPLACED: "replaced",
    _native.State.FAILED: "failed",
}


class Ticket:
    """Follows one `show`, `glide`, `submit` or `blank`.

    `asked` is its pattern or sequence, or None for a blank. `scale` is the factor by which `scale=True` dimmed it.
    `detuning` gives, for each axis, the Hz by which each tone of its hold was moved to fit a loop, and
    `largest_detuning` the most for any tone at any time. Both are left empty where no tone may be moved.
    """

    __slots__ = (
        "_capping_told",
        "asked",
        "clipping_told",
        "detuning",
        "largest_detuning",
        "order",
        "player",
        "request",
        "scale",
        "seconds",
    )

    def __init__(
        self,
        player: Player,
        request: Request,
        asked: Pattern | Sequence | None,
        order: PlayOptions,
        scale: float = 1.0,
        seconds: float = 0.0,
    ) -> None:
        self.player = player
        self.request = request
        self.asked = asked
        self.order = order
        self.scale = scale
        self.seconds = math.inf if order.laps == _native.ENDLESS else seconds * order.laps  # that it may take to play
        self.detuning: tuple[Floats, ...] = ()
        self.largest_detuning = 0.0
        self.clipping_told = False
        self._capping_told = False

    def wait(self, timeout: float | None = None) -> bool:
        """Wait until a sequence has left the card, or a pattern has begun to. False if another replaced it first.

        Raises after `timeout` seconds, or for a fault. Interrupting the wait leaves the stream running.
        """
        seconds = None if timeout in (None, math.inf) else number("timeout", timeout, 0)
        if self.request.state != _native.State.REPLACED:
            self.player.wait(self.request, seconds)
        if self.clipped and not self.clipping_told:
            self.clipping_told = True
            warn(clipping_message(self.clipped))
        if self.capped and not self._capping_told:
            self._capping_told = True
            warn(capping(self.capped))
        return self.state == "played"

    @property
    def state(self) -> str:
        """One of "queued", "playing", "played", "replaced" and "failed"."""
        state = _STATES[self.request.state]
        if state == "played" and not self.player.has_played(self.request):
            state = "playing"
        cut_short = state in ("queued", "playing") and not self.player.running
        return "failed" if cut_short else state

    @property
    def repeating(self) -> bool:
        """Whether it is looping, or will, until another request comes."""
        return self.order.laps == _native.ENDLESS and not self.request.over and self.player.running

    @property
    def first_sample(self) -> int | None:
        """Where it starts in the stream, once that is known."""
        return None if self.request.first < 0 else self.request.first

    @property
    def clipped(self) -> int:
        """How many values have saturated so far, in the request and in the hold that it ends on."""
        return self.request.clipped

    @property
    def capped(self) -> int:
        """In how many of those blocks the power has been turned down."""
        return self.request.capped

    def __repr__(self) -> str:
        return f"<Ticket: {self.state}{f', scaled by {self.scale:.3g}' if self.scale != 1 else ''}>"


def request_of(ticket: Ticket) -> Request:
    """Return the record that the player keeps of a ticket's request."""
    return ticket.request


def capping(blocks: int) -> str:
    return (
        f"{plural(blocks, 'block')} had to be capped at the bench's power limit, which dims every tone of that axis. "
        "Move close tones apart, or ask for less light."
    )
