"""The path along which each atom is meant to move.

A lit spot that is on an atom's position when a segment starts carries the atom through that segment. Any other atom is
meant to stay where it is. Positions are in waists.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import NDArray

from aodlab.atoms.cloud import Indices
from aodlab.base.types import Floats
from aodlab.base.units import MHz
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.tones import MAX_TERMS, Segment, Tones, as_series

PositionMap = Callable[[Floats], Floats]  # a linear function from Hz to waists

_CAPTURE_RANGE = 1.0  # waists from a spot, within which the spot carries an atom
_INTERACTION_RANGE = 6.0  # waists from a spot, within which an atom feels its light
_TEST_POINTS = np.linspace(0, 1, 9)  # the values of u at which a segment's levels and positions are examined


class SegmentPaths(NamedTuple):
    """The paths of all the traps during one segment."""

    start: float  # seconds
    duration: float  # seconds
    series: Floats  # [axis, trap, term]: the position as a power series in u = (t − start) / duration
    near_light: NDArray[np.bool_]  # [trap]: whether a tweezer comes close enough to be felt

    def evaluate(self, axis: int, traps: Indices, times: Floats) -> tuple[Floats, Indices]:
        """Return the distinct paths of these traps along one axis, as [path, time], and each trap's index in them."""
        distinct, path_of_trap = np.unique(self.series[axis, traps], axis=0, return_inverse=True)
        u = np.clip((times - self.start) / self.duration, 0, 1)
        return polyval(u, distinct.T), path_of_trap.ravel()

    @property
    def ends(self) -> Floats:
        """The positions at the end of the segment, as [trap, axis]."""
        return np.asarray(self.series.sum(axis=2).T)


def trace_paths(sequence: Sequence, positions: Floats, to_position: PositionMap) -> Iterator[SegmentPaths]:
    """Yield the paths in each segment that has a duration, for atoms that start at `positions` [trap, axis]."""
    start = 0.0
    for segment in sequence:
        if segment.duration:
            paths = _trace_segment(segment, start, positions, to_position)
            yield paths
            start += segment.duration
            positions = paths.ends


def _trace_segment(segment: Segment, start: float, positions: Floats, to_position: PositionMap) -> SegmentPaths:
    trap_count = len(positions)
    stationary = np.zeros((2, trap_count, MAX_TERMS))
    stationary[:, :, 0] = positions.T
    carried = stationary.copy()
    captured = np.ones(trap_count, bool)
    near_light = np.ones(trap_count, bool)
    for axis, tones in enumerate(segment.axes):
        tone_series = _lit_tone_series(tones, to_position)
        if len(tone_series) == 0:
            return SegmentPaths(start, segment.duration, stationary, np.zeros(trap_count, bool))
        # The traps of one row or column share a coordinate, so each such line is examined once.
        lines, line_of_trap = np.unique(positions[:, axis], return_inverse=True)
        initial_distance = np.abs(lines[:, None] - tone_series[:, 0])  # [line, tone]
        carried[axis] = tone_series[initial_distance.argmin(axis=1)][line_of_trap]
        captured &= (initial_distance.min(axis=1) < _CAPTURE_RANGE)[line_of_trap]

        swept = polyval(_TEST_POINTS, tone_series.T)  # [tone, test point]
        closest_approach = np.maximum(swept.min(axis=1) - lines[:, None], lines[:, None] - swept.max(axis=1))
        near_light &= (closest_approach.min(axis=1) < _INTERACTION_RANGE)[line_of_trap]
    return SegmentPaths(start, segment.duration, np.where(captured[:, None], carried, stationary), near_light)


def _lit_tone_series(tones: Tones, to_position: PositionMap) -> Floats:
    """Return the position of each tone that is lit during the segment, as a power series [tone, term]."""
    is_lit = polyval(_TEST_POINTS, as_series(tones.efficiency).T).max(axis=1, initial=0) > 0
    frequency = as_series(tones.frequency)[is_lit]
    series = np.pad(frequency, ((0, 0), (0, MAX_TERMS - frequency.shape[1])))
    waists_per_hz = to_position(np.array(MHz)) / MHz - to_position(np.array(0.0)) / MHz
    series[:, 0] = to_position(frequency[:, 0])
    series[:, 1:] *= waists_per_hz
    return series
