"""The path along which each atom is meant to move.

A lit spot that is on an atom's position when a segment starts carries the atom through that segment. Any other atom is
meant to stay where it is. Positions are in waists.

The light is computed near these paths, at a fixed cost for each stretch of path. Consecutive segments in which the
atoms hardly move, such as the thousands in a modulation, are therefore merged into one stretch.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import NDArray

from aodlab.atoms.cloud import Indices
from aodlab.base.types import Floats
from aodlab.base.units import MHz, us
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.tones import MAX_TERMS, Segment, Tones, as_series

PositionMap = Callable[[Floats], Floats]  # a linear function from Hz to waists

_CAPTURE_RANGE = 1.0  # waists from a spot, within which the spot carries an atom
_INTERACTION_RANGE = 6.0  # waists from a spot, within which an atom feels its light
_MERGE_RANGE = 1.0  # waists from its starting point, within which a path may be replaced by that point
_SHORT_SEGMENT = (
    10 * us
)  # Computing the light for a segment this short costs more than propagating all atoms through it.
_MAX_CACHED_SEGMENTS = 256
_TEST_POINTS = np.linspace(0, 1, 9)  # the values of u at which a segment's levels and positions are examined


class SegmentPaths(NamedTuple):
    """The paths of all the traps during one segment, or during several that have been merged."""

    start: float  # seconds
    duration: float  # seconds
    series: Floats  # [axis, trap, term]: the position as a power series in u = (t − start) / duration
    near_light: NDArray[np.bool_]  # [trap]: whether a tweezer comes close enough to be felt
    ends: Floats  # [trap, axis]: the positions at the end
    excursion: float  # how far any path gets from where its atom was before

    def evaluate(self, axis: int, traps: Indices, times: Floats) -> tuple[Floats, Indices]:
        """Return the distinct paths of these traps along one axis, as [path, time], and each trap's index in them."""
        distinct, path_of_trap = np.unique(self.series[axis, traps], axis=0, return_inverse=True)
        u = np.clip((times - self.start) / self.duration, 0, 1)
        return polyval(u, distinct.T), path_of_trap.ravel()


def trace_paths(sequence: Sequence, positions: Floats, to_position: PositionMap, rate: float) -> list[SegmentPaths]:
    """Return the paths of atoms that start at `positions` [trap, axis]. `rate` is the card's sample rate."""
    stretches: list[SegmentPaths] = []
    origins = positions  # where the atoms were when the last stretch started
    for paths in _trace_segments(sequence, positions, to_position, rate):
        if stretches and _can_merge(stretches[-1], origins, paths):
            last = stretches[-1]
            stretches[-1] = SegmentPaths(
                start=last.start,
                duration=paths.start + paths.duration - last.start,
                series=_stationary_series(origins),
                near_light=last.near_light | paths.near_light,
                ends=paths.ends,
                excursion=last.excursion,
            )
        else:
            origins = stretches[-1].ends if stretches else positions
            stretches.append(paths)
    return stretches


def _can_merge(last: SegmentPaths, origins: Floats, paths: SegmentPaths) -> bool:
    farthest = max(last.excursion, np.abs(last.ends - origins).max() + paths.excursion)
    lights_same_traps = paths.duration < _SHORT_SEGMENT or np.array_equal(last.near_light, paths.near_light)
    return bool(farthest < _MERGE_RANGE) and lights_same_traps


def _trace_segments(
    sequence: Sequence, positions: Floats, to_position: PositionMap, rate: float
) -> Iterator[SegmentPaths]:
    """Yield the paths in each segment that has a duration. A segment that is repeated is traced once."""
    # Comparing segments by value is slow, so they go by their id. Each is kept here, so that its id stays its own.
    traced: dict[tuple[int, bytes], tuple[Segment, SegmentPaths]] = {}
    # The card plays each segment for a whole number of samples, which matters after thousands of them.
    samples_before = 0
    for segment in sequence:
        if segment.duration:
            samples = max(1, round(segment.duration * rate))
            key = (id(segment), positions.tobytes())
            if key not in traced:
                if len(traced) == _MAX_CACHED_SEGMENTS:
                    traced.clear()
                traced[key] = (segment, _trace_segment(segment, positions, to_position))
            _, paths = traced[key]
            yield paths._replace(start=samples_before / rate, duration=samples / rate)
            samples_before += samples
            positions = paths.ends


def _stationary_series(positions: Floats) -> Floats:
    series = np.zeros((2, len(positions), MAX_TERMS))
    series[:, :, 0] = positions.T
    return series


def _trace_segment(segment: Segment, positions: Floats, to_position: PositionMap) -> SegmentPaths:
    trap_count = len(positions)
    stationary = _stationary_series(positions)
    carried = stationary.copy()
    captured = np.ones(trap_count, bool)
    near_light = np.ones(trap_count, bool)
    for axis, tones in enumerate(segment.axes):
        tone_series = _lit_tone_series(tones, to_position)
        if len(tone_series) == 0:
            return SegmentPaths(0.0, segment.duration, stationary, np.zeros(trap_count, bool), positions, 0.0)
        # The traps of one row or column share a coordinate, so each such line is examined once.
        lines, line_of_trap = np.unique(positions[:, axis], return_inverse=True)
        initial_distance = np.abs(lines[:, None] - tone_series[:, 0])  # [line, tone]
        carried[axis] = tone_series[initial_distance.argmin(axis=1)][line_of_trap]
        captured &= (initial_distance.min(axis=1) < _CAPTURE_RANGE)[line_of_trap]

        swept = polyval(_TEST_POINTS, tone_series.T)  # [tone, test point]
        closest_approach = np.maximum(swept.min(axis=1) - lines[:, None], lines[:, None] - swept.max(axis=1))
        near_light &= (closest_approach.min(axis=1) < _INTERACTION_RANGE)[line_of_trap]
    series = np.where(captured[:, None], carried, stationary)
    excursion = np.abs(polyval(_TEST_POINTS, (series - stationary).T)).max()
    return SegmentPaths(0.0, segment.duration, series, near_light, series.sum(axis=2).T, float(excursion))


def _lit_tone_series(tones: Tones, to_position: PositionMap) -> Floats:
    """Return the position of each tone that is lit during the segment, as a power series [tone, term]."""
    is_lit = polyval(_TEST_POINTS, as_series(tones.efficiency).T).max(axis=1, initial=0) > 0
    frequency = as_series(tones.frequency)[is_lit]
    series = np.pad(frequency, ((0, 0), (0, MAX_TERMS - frequency.shape[1])))
    waists_per_hz = to_position(np.array(MHz)) / MHz - to_position(np.array(0.0)) / MHz
    series[:, 0] = to_position(frequency[:, 0])
    series[:, 1:] *= waists_per_hz
    return series
