"""Chooses which parts of a sequence to render when all of it would take too long."""

import numpy as np
from numpy.typing import NDArray

from aodlab.patterns.packing import PackedSegments, segment_lengths


def window_starts(packed: PackedSegments, rate: float, total: int, length: int, max_windows: int) -> list[int]:
    """Return the first samples of windows of `length` samples, out of `total` samples.

    The windows cover everything if `max_windows` are enough for that. Otherwise half of them are spread evenly in
    time, and the others lie where segments start.
    """
    if total <= length * max_windows:
        return list(range(0, total, length))
    evenly_spread = np.linspace(0, total - 1, max_windows // 2)
    segment_starts = _first_starts(packed, rate)[1:]
    stride = 1 + 2 * len(segment_starts) // max_windows
    samples = np.concatenate([evenly_spread, segment_starts[::stride]])
    return sorted({min(int(sample), total - 1) // length * length for sample in samples})


def _first_starts(packed: PackedSegments, rate: float) -> NDArray[np.int64]:
    """Return the sample at which each stored segment first plays."""
    lengths, long_passes = segment_lengths(packed, rate)
    # The later passes of each repeat are counted with its last segment, from the innermost repeat outwards.
    for repeat, long in reversed(list(zip(packed.repeats, long_passes, strict=True))):
        lengths[repeat.end - 1] += (repeat.passes - 1) * lengths[repeat.first : repeat.end].sum() + long
    return np.cumsum(lengths) - lengths
