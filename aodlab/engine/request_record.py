"""What the engine keeps about each request."""

import math
from dataclasses import dataclass

from aodlab.base.units import plural
from aodlab.core import _native
from aodlab.engine.player import Detuning, Player, PlayOptions, Request
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence

_NO_DETUNING = Detuning(held=(), largest=0.0)


@dataclass(slots=True, eq=False)
class RequestRecord:
    """The engine's own data on one request. The user sees it through a ticket."""

    player: Player
    request: Request
    asked: Pattern | Sequence | None  # None for a blank
    options: PlayOptions
    scale: float = 1.0
    lap_seconds: float = 0.0  # infinite if the request waits for a trigger
    is_halt: bool = False  # A halt learns the pattern that it asks for only once the tones have stopped.
    detuning: Detuning = _NO_DETUNING
    # Clipping is warned of once. Capping is warned of both by the ticket's wait() and by the engine's next call.
    clipping_warned: bool = False
    capping_warned_by_ticket: bool = False
    capping_warned_by_engine: bool = False

    @property
    def endless(self) -> bool:
        """Whether the request was made to loop until another one is waiting."""
        return self.options.laps == _native.ENDLESS

    @property
    def seconds(self) -> float:
        """The longest time that all the laps may take to play."""
        return math.inf if self.endless else self.lap_seconds * self.options.laps


def capping_message(blocks: int) -> str:
    """Return the warning for a request in which the power guard has capped this many blocks."""
    return (
        f"{plural(blocks, 'block')} had to be capped at the bench's power limit, which dims every tone of that axis. "
        "Move close tones apart, or ask for less light."
    )
