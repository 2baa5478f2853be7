"""A sequence's frequencies and light as functions of time, for plotting."""

import numpy as np

from aodlab.base.types import Floats
from aodlab.patterns.segment_store import SegmentStore
from aodlab.patterns.tones import evaluate, is_still

_MIN_POINTS_PER_SEGMENT = 2
_MAX_POINTS_PER_SEGMENT = 25


def sample_curves(store: SegmentStore, quantity: str, max_points: int = 40_000) -> list[tuple[int, Floats, Floats]]:
    """Sample the segments, and return one (axis, times in seconds, values) for each segment and axis.

    The values have a column for each lit tone. `quantity` is "frequency", or "light" for the light in a tone's whole
    row or column. Segments are skipped where that is needed to stay near `max_points` points in all.
    """
    if not store.count:
        return []
    durations = store.packed.durations[: store.count]
    start_times = np.cumsum(durations) - durations
    tone_count = max(1, len(store.packed.level))
    points = int(np.clip(max_points / tone_count, _MIN_POINTS_PER_SEGMENT, _MAX_POINTS_PER_SEGMENT))
    stride = max(1, _MIN_POINTS_PER_SEGMENT * tone_count // max_points)
    result = []
    for start_time, segment in zip(start_times[::stride], store.segments[::stride], strict=True):
        is_constant = all(map(is_still, segment.axes))
        u = np.linspace(0, 1, _MIN_POINTS_PER_SEGMENT if is_constant else points)
        for axis, tones in enumerate(segment.axes):
            level = evaluate(tones.efficiency, u)
            if segment.y is not None and not segment.raw:
                other_axis = segment.axes[1 - axis]
                level = level * evaluate(other_axis.efficiency, u).sum(axis=1, keepdims=True)
            values = evaluate(tones.frequency, u) if quantity == "frequency" else level
            lit = level.max(axis=0) > 0
            result.append((axis, start_time + u * segment.duration, values[:, lit]))
    return result
