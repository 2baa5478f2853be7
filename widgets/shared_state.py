"""The state that all panels of one engine share. It holds nothing that would keep the engine alive."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple
from weakref import WeakKeyDictionary, WeakSet

import xarray as xr

from aodlab.engine import Engine
from aodlab.engine.ticket import Ticket
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence
from aodlab.plots.live import AxisScale


@dataclass(frozen=True, eq=False)
class PreviewFrame:
    """One instant of a sequence, which the monitor shows in place of the real light.

    Attributes
    ----------
    sequence : Sequence
        The sequence that is previewed.
    time : float
        The instant, in seconds from the start of the sequence.
    atoms : xarray.Dataset or None
        The trajectories of simulated atoms, if there are any to draw.
    latest_ticket : Ticket or None
        The engine's latest request when the frame was made. Any later request ends the preview.
    """

    sequence: Sequence
    time: float
    atoms: xr.Dataset | None
    latest_ticket: Ticket | None


class SpotDrag(NamedTuple):
    """A drag on the monitor's picture. The points are pairs of x and y, in Hz."""

    gesture: object  # This is the same object from the press of the mouse button until its release.
    part: str  # "array", "column" or "row"
    start: tuple[float, float]
    present: tuple[float, float]


@dataclass
class SharedPanelState:
    """What one panel sets and another reads.

    Attributes
    ----------
    axis_scale : AxisScale
        The unit in which positions are shown, MHz or µm.
    edited_pattern : Pattern or None
        The pattern that the pattern panel's controls describe.
    named_patterns : mapping of str to Pattern
        The patterns that the user has kept. A change replaces the whole mapping.
    drag : SpotDrag or None
        The latest position of a drag, until the pattern panel has followed it.
    sequence_glide : Ticket or None
        The latest glide that the sequence panel requested. The pattern panel does not adopt its pattern.
    preview : PreviewFrame or None
        What the monitor shows in place of the real light.
    stop_events : WeakSet of threading.Event
        The events that the Blank and Stop buttons set, to end work in the background.
    """

    axis_scale: AxisScale = field(default_factory=AxisScale)
    edited_pattern: Pattern | None = None
    named_patterns: Mapping[str, Pattern] = field(default_factory=dict)
    drag: SpotDrag | None = None
    sequence_glide: Ticket | None = None
    preview: PreviewFrame | None = None
    stop_events: WeakSet[threading.Event] = field(default_factory=WeakSet)


_state_by_engine: WeakKeyDictionary[Engine, SharedPanelState] = WeakKeyDictionary()


def shared_state_of(engine: Engine) -> SharedPanelState:
    return _state_by_engine.setdefault(engine, SharedPanelState())
