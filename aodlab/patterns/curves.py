"""A sequence's frequencies, light and events as functions of time, for plotting."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aodlab.base.types import Floats
from aodlab.patterns.repeats import Part, Repeat, stored_segments
from aodlab.patterns.segment_store import SegmentStore
from aodlab.patterns.tones import Segment, evaluate, is_still

_MIN_POINTS_PER_SEGMENT = 2
_MAX_POINTS_PER_SEGMENT = 25
_MAX_DRAWN_SEGMENTS = 128  # A repeat with more segments than this is too dense to draw pass by pass.


class TimedPart(NamedTuple):
    """A segment, or a repeat that is too dense to draw pass by pass, with its start time in seconds."""

    start: float
    part: Part


def timed_parts(parts: tuple[Part, ...], start: float = 0.0) -> Iterator[TimedPart]:
    """Yield the parts with their start times, with short repeats written out."""
    for part in parts:
        if isinstance(part, Repeat) and part.count * part.stored_length <= _MAX_DRAWN_SEGMENTS // part.depth**2:
            for passes in range(part.count):
                yield from timed_parts(part.parts, start + passes * part.pass_duration)
        else:
            yield TimedPart(start, part)
        start += part.duration


def sample_curves(store: SegmentStore, quantity: str, max_points: int = 40_000) -> list[tuple[int, Floats, Floats]]:
    """Sample the segments, and return one (axis, times in seconds, values) for each segment and axis.

    The values have a column for each lit tone. `quantity` is "frequency", or "light" for the light in a tone's whole
    row or column. Segments are skipped where that is needed to stay near `max_points` points in all. A dense repeat is
    drawn as its envelope, which is the least and the greatest value of each tone for the whole of its time.
    """
    drawn = [(start, part, segment) for start, part in timed_parts(store.parts) for segment in stored_segments((part,))]
    tone_count = max(1, sum(len(tones) for _, _, segment in drawn for tones in segment.axes))
    points = int(np.clip(max_points / tone_count, _MIN_POINTS_PER_SEGMENT, _MAX_POINTS_PER_SEGMENT))
    stride = max(1, _MIN_POINTS_PER_SEGMENT * tone_count // max_points)
    result = []
    for start, part, segment in drawn[::stride]:
        if isinstance(part, Repeat):
            times = np.array([start, start + part.duration])
            for axis, values in _sample_segment(segment, quantity, np.linspace(0, 1, _MAX_POINTS_PER_SEGMENT)):
                envelope = np.concatenate([values.min(axis=0), values.max(axis=0)])
                result.append((axis, times, np.stack([envelope, envelope])))
        else:
            is_constant = all(map(is_still, segment.axes))
            u = np.linspace(0, 1, _MIN_POINTS_PER_SEGMENT if is_constant else points)
            times = start + u * segment.duration
            result += [(axis, times, values) for axis, values in _sample_segment(segment, quantity, u)]
    return result


def _sample_segment(segment: Segment, quantity: str, u: Floats) -> Iterator[tuple[int, Floats]]:
    for axis, tones in enumerate(segment.axes):
        level = evaluate(tones.efficiency, u)
        if segment.y is not None and not segment.raw:
            other_axis = segment.axes[1 - axis]
            level = level * evaluate(other_axis.efficiency, u).sum(axis=1, keepdims=True)
        values = evaluate(tones.frequency, u) if quantity == "frequency" else level
        is_lit = level.max(axis=0) > 0
        yield axis, values[:, is_lit]
