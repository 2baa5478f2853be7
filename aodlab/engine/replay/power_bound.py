"""Shows, without rendering, that the power guard will leave a request alone.

A request is refused if the guard would cap any of its samples, and it must be refused before any of it plays. So it
can start before all of it has been rendered only if this bound holds.

By Hilbert's inequality, tones of total power P that stay at least g Hz apart have, in any window, at most P / g more
energy than their mean power gives. Each segment can therefore use up that much of the guard's credit, and it earns
credit for as long as it lasts, if its mean power is below the limit.
"""

import math

import numpy as np

from aodlab.base.types import Floats
from aodlab.core import _native
from aodlab.patterns.packing import STEER, TONES, PackedSegments, any_flag
from aodlab.synthesis.config import CheckedProgram, SynthesisConfig

_MAX_MEAN_POWER = 0.8  # as a fraction of the limit
_SAFETY_FACTOR = 2  # The inequality is exact for still tones. This allows for tones that move and fade.
_MIN_GAP = 1.0  # Hz


def cannot_be_capped(checked: CheckedProgram, laps: int, config: SynthesisConfig) -> bool:
    """Return True if the guard cannot act, whatever the phases. False means only that the samples must decide."""
    if config.power_limit >= 1 and not checked.may_clip:
        return True  # Even the peak power is within the limit.
    packed = checked.packed
    if any_flag(packed, STEER):
        return False
    # These energies are in seconds at the power limit.
    spent = _SAFETY_FACTOR * _MAX_MEAN_POWER / np.maximum(_smallest_gaps(packed), _MIN_GAP)
    net_spent = spent - (1 - _MAX_MEAN_POWER) * packed.durations
    is_repeated = laps != 1 or bool(packed.repeats)
    if is_repeated and net_spent.max() > 0:
        return False
    running_total = np.concatenate([[0], np.cumsum(net_spent)])
    deepest_debt = (running_total - np.minimum.accumulate(running_total)).max()
    # A window may also begin and end within a segment.
    if deepest_debt + 2 * spent.max() > _native.POWER_ALLOWANCE:
        return False
    refusal, _ = checked.program.check(config.model, (*config.band, _MAX_MEAN_POWER * config.power_limit))
    return refusal is None


def _smallest_gaps(packed: PackedSegments) -> Floats:
    """Return, for each segment, a lower bound on the Hz between two tones of an axis. It is negative if they cross."""
    counts = packed.layout[:, TONES].ravel()
    group = np.repeat(np.arange(len(counts)), counts)  # The tones of one axis in one segment form a group.
    in_order = packed.frequency[np.lexsort((packed.frequency[:, 0], group))]
    # A polynomial stays between its smallest and its largest Bernstein coefficient.
    terms = range(in_order.shape[1])
    to_bernstein = np.array([[math.comb(j, k) / math.comb(terms[-1], k) for k in terms] for j in terms])
    distances = np.einsum("jk,ik->ji", to_bernstein, np.diff(in_order, axis=0)).min(axis=0)
    are_neighbours = group[1:] == group[:-1]
    gaps = np.full(len(packed.durations), np.inf)
    np.minimum.at(gaps, group[1:][are_neighbours] // len(TONES), distances[are_neighbours])
    return gaps
