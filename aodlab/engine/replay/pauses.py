"""Chooses, among the places that a sequence has marked, those at which the card may wait for the rest of it."""

from typing import NamedTuple

import numpy as np

from aodlab.base.units import ms
from aodlab.hardware.sequencer import SequencerLimits
from aodlab.patterns.packing import BALANCE, FLAGS, MAY_PAUSE, RAW, STEER, TONES, PackedSegments

# Linking a part takes time, so the parts grow from the first of these lengths to the second.
_MIN_FIRST_PART = 0.4 * ms
_MIN_LATER_PART = 5 * ms
_DARK_LEVEL = 1e-12  # Rounding may leave this much of a level that was ramped to zero.


class Pause(NamedTuple):
    """A place at which the card may wait. It lies `lead` samples before its segment's end, to be on a whole granule."""

    position: int
    lead: int
    is_dark: bool


def find_pauses(packed: PackedSegments, offset: int, rate: float, limits: SequencerLimits) -> list[Pause]:
    """Return the pauses of a program that starts `offset` samples into its first slot."""
    marked = np.flatnonzero(packed.layout[:, FLAGS] & (MAY_PAUSE | STEER) == MAY_PAUSE)
    if not marked.size:
        return []
    lengths = np.rint(packed.durations * rate).astype(np.int64)
    ends = offset + np.cumsum(lengths)
    row_ends = np.cumsum(packed.layout[:, TONES].sum(axis=1))
    min_part = round(_MIN_FIRST_PART * rate)
    latest = int(ends[-1]) - min_part
    earliest = min_part
    pauses = []
    for index, end in zip(marked.tolist(), ends[marked].tolist(), strict=True):
        position = end // limits.granule * limits.granule
        if not (earliest <= position <= latest and lengths[index] >= limits.granule):
            continue
        is_dark = _ends_dark(packed, index, int(row_ends[index]))
        if is_dark or _is_still(packed, index, int(row_ends[index])):
            pauses.append(Pause(position, end - position, is_dark))
            earliest = position + min(position, round(_MIN_LATER_PART * rate))
    return pauses


def _ends_dark(packed: PackedSegments, index: int, row_end: int) -> bool:
    """Return whether a segment ends with no rf. Unless it is raw, one dark axis silences the other too."""
    layout = packed.layout[index].tolist()
    x_count, y_count = (layout[column] for column in TONES)
    levels = packed.level[row_end - x_count - y_count : row_end].sum(axis=1).tolist()
    x_is_dark = max(levels[:x_count], default=0) < _DARK_LEVEL
    y_is_dark = max(levels[x_count:], default=0) < _DARK_LEVEL
    if layout[FLAGS] & RAW or not y_count:
        return bool(x_is_dark and y_is_dark)
    return bool(x_is_dark or y_is_dark)


def _is_still(packed: PackedSegments, index: int, row_end: int) -> bool:
    rows = slice(row_end - int(packed.layout[index, TONES].sum()), row_end)
    start_balance, end_balance = packed.layout[index, BALANCE]
    tones_change = packed.frequency[rows, 1:].any() or packed.level[rows, 1:].any()
    return not tones_change and start_balance == end_balance
