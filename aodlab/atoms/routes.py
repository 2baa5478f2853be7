"""Where each atom is meant to be: a spot that is lit on its place at the start of a segment takes it along."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import NDArray

from aodlab.atoms.cloud import Floats, Indices
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.tones import MAX_TERMS, Segment, Tones, as_series

_CAUGHT = 1.0  # waists
_FELT = 6.0
_INSTANTS = np.linspace(0, 1, 9)
Placing = Callable[[Floats], Floats]  # from Hz to waists


class Leg(NamedTuple):
    start: float  # seconds
    duration: float
    series: Floats  # [axis, trap, term]: the place as a power series in u
    in_light: NDArray[np.bool_]  # [trap]

    def paths(self, axis: int, traps: Indices, times: Floats) -> tuple[Floats, Indices]:
        """The different paths of these traps [path, time], and each trap's."""
        different, which = np.unique(self.series[axis, traps], axis=0, return_inverse=True)
        return polyval(np.clip((times - self.start) / self.duration, 0, 1), different.T), which.ravel()

    @property
    def ends(self) -> Floats:
        """[trap, axis]"""
        return np.asarray(self.series.sum(axis=2).T)


def _lit_series(tones: Tones, place: Placing) -> Floats:
    lit = polyval(_INSTANTS, as_series(tones.efficiency).T).max(axis=1, initial=0) > 0
    hertz = as_series(tones.frequency)[lit]
    series = np.pad(hertz, ((0, 0), (0, MAX_TERMS - hertz.shape[1])))
    series[:, 0] = place(hertz[:, 0])
    series[:, 1:] *= place(np.array(1e6)) / 1e6 - place(np.array(0.0)) / 1e6
    return series


def _leg(segment: Segment, start: float, places: Floats, place: Placing) -> Leg:
    series = np.zeros((2, len(places), MAX_TERMS))
    series[:, :, 0] = places.T
    taken = series.copy()
    caught, in_light = np.ones((2, len(places)), bool)
    for axis, tones in enumerate(segment.axes):
        lit = _lit_series(tones, place)
        if not len(lit):
            return Leg(start, segment.duration, series, np.zeros(len(places), bool))
        lines, line_of = np.unique(places[:, axis], return_inverse=True)
        distance = np.abs(lines[:, None] - lit[:, 0])
        taken[axis] = lit[distance.argmin(axis=1)][line_of]
        caught &= (distance.min(axis=1) < _CAUGHT)[line_of]
        swept = polyval(_INSTANTS, lit.T)
        beyond = np.maximum(swept.min(axis=1) - lines[:, None], lines[:, None] - swept.max(axis=1))
        in_light &= (beyond.min(axis=1) < _FELT)[line_of]
    return Leg(start, segment.duration, np.where(caught[:, None], taken, series), in_light)


def legs(sequence: Sequence, places: Floats, place: Placing) -> Iterator[Leg]:
    """`places` [trap, axis] are where the atoms start."""
    start = 0.0
    for segment in sequence:
        if segment.duration:
            leg = _leg(segment, start, places, place)
            yield leg
            start, places = start + segment.duration, leg.ends
