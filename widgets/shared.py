"""What the panels of one engine tell each other. It holds nothing that would keep the engine alive."""

import threading
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary, WeakSet

import xarray as xr

from aodlab.engine import Engine
from aodlab.engine.ticket import Ticket
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence
from aodlab.plots.live import AxisScale


@dataclass(frozen=True, eq=False)
class Preview:
    """An instant of a sequence, for the monitor to show instead of the light."""

    sequence: Sequence
    time: float
    atoms: xr.Dataset | None
    during: Ticket | None  # the latest request; any later one ends the preview


@dataclass
class Shared:
    ruler: AxisScale = field(default_factory=AxisScale)
    pattern: Pattern | None = None  # the pattern panel's
    from_a_sequence: Ticket | None = None  # the latest glide that the sequence panel asked for
    preview: Preview | None = None
    halts: WeakSet[threading.Event] = field(default_factory=WeakSet)  # that Blank and Stop set


_shared: WeakKeyDictionary[Engine, Shared] = WeakKeyDictionary()


def shared_by(engine: Engine) -> Shared:
    return _shared.setdefault(engine, Shared())
