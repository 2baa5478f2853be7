"""A sequence's frequencies and light against time, for drawing."""

import numpy as np

from aodlab.base.types import Floats
from aodlab.patterns.segment_store import SegmentStore
from aodlab.patterns.tones import evaluate, is_still

_MOST_IN_A_SEGMENT = 25


def curves(chain: SegmentStore, quantity: str, most: int = 40_000) -> list[tuple[int, Floats, Floats]]:
    """(axis, seconds, values with a column for each lit tone), thinned to about `most` points.

    `quantity` is "frequency", or "light" for that of a tone's whole row or column.
    """
    if not chain.count:
        return []
    durations = chain.packed.durations[: chain.count]
    starts = np.cumsum(durations) - durations
    rows = max(1, len(chain.packed.level))
    points = int(np.clip(most / rows, 2, _MOST_IN_A_SEGMENT))
    every = max(1, 2 * rows // most)
    found = []
    for start, segment in zip(starts[::every], chain.segments[::every], strict=True):
        u = np.linspace(0, 1, 2 if all(map(is_still, segment.axes)) else points)
        for axis, tones in enumerate(segment.axes):
            level = evaluate(tones.efficiency, u)
            if segment.y is not None and not segment.raw:
                level = level * evaluate(segment.axes[1 - axis].efficiency, u).sum(axis=1, keepdims=True)
            values = evaluate(tones.frequency, u) if quantity == "frequency" else level
            found.append((axis, start + u * segment.duration, values[:, level.max(axis=0) > 0]))
    return found
