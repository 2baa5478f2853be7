"""The warning about a balance that jumps while a spot stays lit.

One axis's rf then rises as the other's falls. While the two steps cross the beam, the product of the axes' amplitudes
is too large, and the spot flashes.
"""

import numpy as np
from numpy.typing import NDArray

from aodlab.base.errors import warn
from aodlab.base.types import Floats
from aodlab.patterns.packing import BALANCE, TONES, PackedSegments, segment_at
from aodlab.patterns.tones import Segment, tones_at

_SAME_FREQUENCY = 1.0  # Hz
_DARK_LEVEL = 1e-12  # A fade may end this far from 0 by rounding.


class BalanceJumpWarner:
    """Warns of the first jump that it meets, since a lab plays thousands of sequences that are alike."""

    def __init__(self) -> None:
        self._has_warned = False

    def check(self, packed: PackedSegments, loops: bool, preceding: PackedSegments | None) -> None:
        """Warn of a jump within a request, between its laps if it `loops`, or after the request that it must join."""
        if self._has_warned:
            return
        place = _find_jump(packed, loops, preceding)
        if place is not None:
            self._has_warned = True
            warn(
                f"The balance jumps {place}, so the spots that stay lit flash for a few transit times. Ramp from one "
                "balance to the other in 200 µs, or start from the `end` of the sequence before."
            )


def _find_jump(packed: PackedSegments, loops: bool, preceding: PackedSegments | None) -> str | None:
    """Return words that say where the balance jumps, or None if it does not."""
    last = len(packed.durations) - 1
    # A segment of no duration plays only if it is the last one, whose tones are then held.
    playing = np.append(packed.durations[:last].nonzero()[0], last)
    if preceding is not None and _flashes(preceding, len(preceding.durations) - 1, packed, playing[0]):
        return "where this sequence joins the one before it"
    if loops and _flashes(packed, last, packed, playing[0]):
        return "from each lap to the next"
    if any(_flashes(packed, repeat.end - 1, packed, repeat.first) for repeat in packed.repeats if repeat.passes > 1):
        return "from each pass of a repeat to the next"
    start_balance, end_balance = packed.layout[playing, BALANCE].T
    jumps = end_balance[:-1] != start_balance[1:]
    if jumps.any():
        jumps &= _starts_lit(packed)[playing[1:]]  # This quickly sets aside the many jumps between a plan's moves.
    if any(_flashes(packed, playing[index], packed, playing[index + 1]) for index in jumps.nonzero()[0]):
        return "between two steps of this sequence"
    return None


def _starts_lit(packed: PackedSegments) -> NDArray[np.bool_]:
    """Return, for each segment, whether both axes start with a lit tone."""
    bounds = np.append(0, packed.layout[:, TONES].cumsum())
    lit_so_far = np.append(0, (packed.level[:, 0] > _DARK_LEVEL).cumsum())
    return np.asarray(np.diff(lit_so_far[bounds]).reshape(-1, len(TONES)).all(axis=1))


def _flashes(earlier: PackedSegments, earlier_index: int, later: PackedSegments, later_index: int) -> bool:
    """Return whether two segments that follow each other have a spot in common, but not their balance."""
    _, balance_before = earlier.layout[earlier_index, BALANCE]
    balance_after, _ = later.layout[later_index, BALANCE]
    if balance_before == balance_after or earlier.axes != later.axes:
        return False
    before = _lit_frequencies(segment_at(earlier, int(earlier_index)), u=1)
    after = _lit_frequencies(segment_at(later, int(later_index)), u=0)
    return all((np.abs(old[:, None] - new) < _SAME_FREQUENCY).any() for old, new in zip(before, after, strict=True))


def _lit_frequencies(segment: Segment, u: float) -> list[Floats]:
    axes = [tones_at(tones, u) for tones in segment.axes]
    return [tones.frequency[tones.efficiency > _DARK_LEVEL] for tones in axes]
