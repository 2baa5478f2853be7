"""Writes out the repeats of packed segments, for code that needs every segment as it plays."""

from collections.abc import Callable

import numpy as np

from aodlab.patterns import packing
from aodlab.patterns.packing import PackedSegments, RepeatRange

# Takes one pass of a repeat, without repeats of its own, and the repeat. Returns segments that stand for all passes.
RepeatWriter = Callable[[PackedSegments, RepeatRange], PackedSegments]


def write_out(packed: PackedSegments, rate: float) -> PackedSegments:
    """Return segments without repeats that give the same samples at this sample rate."""
    return replace_repeats(packed, lambda body, repeat: write_passes(body, repeat, rate))


def replace_repeats(packed: PackedSegments, write: RepeatWriter) -> PackedSegments:
    """Replace every repeat by what `write` makes of it, beginning with the innermost."""
    if not packed.repeats:
        return packed
    parts = []
    done = 0
    for position, repeat in enumerate(packed.repeats):
        is_within_earlier = repeat.first < done
        if is_within_earlier:
            continue
        inner = tuple(
            other.shifted(-repeat.first) for other in packed.repeats[position + 1 :] if other.first < repeat.end
        )
        body = packing.slice_segments(packed, repeat.first, repeat.end)._replace(repeats=inner)
        parts.append(packing.slice_segments(packed, done, repeat.first))
        parts.append(write(replace_repeats(body, write), repeat))
        done = repeat.end
    parts.append(packing.slice_segments(packed, done, len(packed.durations)))
    return packing.concatenate(parts)


def write_passes(body: PackedSegments, repeat: RepeatRange, rate: float) -> PackedSegments:
    """Return all passes of a repeat, given one pass."""
    if not repeat.is_cycle:
        return packing.repeat_laps(body, repeat.passes, first_lap=True)
    return write_cycles(body, repeat.passes, packing.cycle_samples(body.durations, repeat.passes, rate), rate, True)


def write_cycles(body: PackedSegments, count: int, samples: int, rate: float, first_lap: bool) -> PackedSegments:
    """Return `count` cycles that together have exactly this many samples. `first_lap` is as for ``repeat_laps``."""
    packed = packing.repeat_laps(body, count, first_lap)
    short_lengths, long_passes = packing.divide_cycle(body.durations, count, samples)
    lengths = np.tile(short_lengths, (count, 1))
    # This is how core/loop/segment.hpp spreads the long passes.
    lengths[:, -1] += np.diff((np.arange(count + 1) * long_passes + count // 2) // count)
    return packed._replace(durations=lengths.ravel() / rate)
