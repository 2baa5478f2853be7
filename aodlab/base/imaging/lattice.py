"""Finds rows times columns of spots among other peaks, such as the zeroth order, ghosts and dust."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aodlab.base.errors import AodlabError
from aodlab.base.imaging.peaks import Peaks
from aodlab.base.types import Floats

_MOST_TURN = np.radians(33)
_MOST_SHEAR = np.radians(4)
_GHOST_SHARE = 0.1  # of a typical spot's height; dimmer than that has no say
_OUTSHINES = 3  # typical spots; brighter than that is more likely the zeroth order
_NEAR = 0.3  # of the pitch
_LEAST_FOUND = 0.8
_SPARE_LINES = 40  # that may lie beyond each edge


class Lattice(NamedTuple):
    matrix: Floats  # pixels for each unit of (x, y)
    origin: Floats

    def place(self, points: Floats) -> Floats:
        return np.asarray(points @ self.matrix.T + self.origin)


def points_of(x: Floats, y: Floats) -> Floats:
    """(x, y) of each spot, row by row."""
    return np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)


def pitch_of(places: Floats) -> float:
    from scipy import spatial

    return float(spatial.KDTree(places).query(places, 2)[0][:, 1].min())


def find_lattice(peaks: Peaks, x: Floats, y: Floats, turn: Floats) -> Lattice:
    """`x` and `y` are where the lit columns and rows are, in any unit. `turn` is roughly the camera's mounting."""
    counted = peaks.heights > _GHOST_SHARE * peaks.typical
    places, heights = peaks.places[counted], peaks.heights[counted] / peaks.typical
    wanted = points_of(x, y)
    if len(places) < 2:
        raise AodlabError(f"The image shows one spot, but the pattern has {len(wanted)}.")
    weights = np.where(heights > _OUTSHINES, 0.5, np.minimum(heights, 1) ** 2)
    lattice = _first_guess(places @ turn, weights, (np.unique(x), np.unique(y)), peaks.radius)
    if lattice is None:
        raise _too_few(min(len(places), len(wanted) - 1), wanted)
    lattice = _refined(Lattice(turn @ lattice.matrix, turn @ lattice.origin), places, wanted)
    _require_no_more(lattice, places[heights > 0.6], np.unique(x), np.unique(y))
    return lattice


def _too_few(found: int, wanted: Floats) -> AodlabError:
    return AodlabError(f"Only {found} of the pattern's {len(wanted)} lit spots were found where a grid would put them.")


def _first_guess(places: Floats, weights: Floats, lines: tuple[Floats, Floats], radius: float) -> Lattice | None:
    from scipy import spatial

    neighbour = float(np.median(spatial.KDTree(places).query(places, 2)[0][:, 1]))
    blur = max(radius / 2, 0.08 * min(neighbour, 20 * radius))
    normals = _normals(places, weights, lines, blur)
    along = places @ normals.T
    scale, offset = np.zeros((2, 2))
    # The axis with fewer lines has more spots on each. Whatever lies on none of them then has no more say.
    first = int(len(lines[1]) < len(lines[0]))
    for axis in (first, 1 - first):
        found = _match(along[:, axis], weights, lines[axis], len(lines[1 - axis]), blur)
        if found is None:
            return None
        scale[axis], offset[axis] = found
        distance = _distance_to(scale[axis] * lines[axis] + offset[axis], along[:, axis])
        weights = weights * (distance < max(3 * blur, _NEAR * neighbour))
    for axis in (0, 1):
        if len(lines[axis]) == 1:  # which tells no scale
            scale[axis] = scale[1 - axis]
            offset[axis] -= scale[axis] * lines[axis][0]
    inverse = np.linalg.inv(normals)
    return Lattice(inverse * scale, inverse @ offset)


def _density(along: Floats, weights: Floats, blur: float) -> tuple[Floats, float]:
    """In bins of half the blur, and where the first lies."""
    start = float(along.min()) - 4 * blur
    bins = 2 * (along - start) / blur
    whole = bins.astype(int)
    size = int(whole.max()) + 10
    shared = np.bincount(whole, weights * (1 - bins + whole), size) + np.bincount(
        whole + 1, weights * (bins - whole), size
    )
    return np.convolve(shared, np.exp(-(np.arange(-4, 5) ** 2) / 8), "same"), start


def _normals(places: Floats, weights: Floats, lines: tuple[Floats, Floats], blur: float) -> Floats:
    """Across the columns and across the rows: the directions in which the spots fall on the fewest lines."""
    step = max(0.5 * blur / float(np.ptp(places, axis=0).max()), 3e-4)

    def normal(axis: int, angle: float) -> Floats:
        return np.array([np.cos(angle + axis * np.pi / 2), np.sin(angle + axis * np.pi / 2)])

    def sharpest(axis: int, middle: float, reach: float) -> float:
        angles = middle + step * np.arange(-int(reach / step), int(reach / step) + 1)
        sharpness = [np.sum(_density(places @ normal(axis, angle), weights, blur)[0] ** 2) for angle in angles]
        return float(angles[np.argmax(sharpness)])

    first = int(len(lines[1]) < len(lines[0]))
    angles = [sharpest(first, 0, _MOST_TURN)] * 2
    if len(lines[first]) > 1:
        angles[1 - first] = sharpest(1 - first, angles[first], _MOST_SHEAR)
    return np.array([normal(axis, angles[axis]) for axis in (0, 1)])


def _distance_to(ordered: Floats, values: Floats) -> Floats:
    return np.asarray(np.abs(ordered[_nearest(ordered, values)] - values))


def _nearest(ordered: Floats, values: Floats) -> NDArray[np.intp]:
    return np.searchsorted((ordered[1:] + ordered[:-1]) / 2, values)


def _match(along: Floats, weights: Floats, wanted: Floats, on_each: int, blur: float) -> tuple[float, float] | None:
    """The scale and offset that put the most weight on the wanted lines."""
    density, start = _density(along, weights, blur)
    tops = 1 + np.flatnonzero((density[1:-1] > density[:-2]) & (density[1:-1] >= density[2:]))
    tops = np.sort(tops[np.argsort(-density[tops])[: len(wanted) + _SPARE_LINES]])
    if len(tops) < min(2, len(wanted)):
        return None
    before, strength, after = density[tops - 1], density[tops], density[tops + 1]
    seen = start + blur / 2 * (tops + 0.5 * (after - before) / (2 * strength - before - after))
    if len(wanted) == 1:
        return 0.0, float(seen[strength.argmax()])
    strength = np.minimum(strength, on_each)
    spare = max(0, len(seen) - len(wanted)) + 3
    low, high = (ends.ravel() for ends in np.meshgrid(seen[:spare], seen[-spare:]))
    low, high = low[high > low], high[high > low]
    scale = (high - low) / np.ptp(wanted)
    placed = low[:, None] + scale[:, None] * (wanted - wanted[0])
    miss = _distance_to(seen, placed) / (_NEAR * scale[:, None] * np.diff(wanted).min())
    best = np.sum(strength[_nearest(seen, placed)] * np.maximum(0, 1 - miss**2), axis=1).argmax()
    return float(scale[best]), float(low[best] - scale[best] * wanted[0])


def _refined(lattice: Lattice, places: Floats, wanted: Floats) -> Lattice:
    from scipy import spatial

    tree = spatial.KDTree(places)
    for _ in range(3):
        distance, nearest = tree.query(lattice.place(wanted))
        matched = distance < _NEAR * pitch_of(lattice.place(wanted))
        if matched.sum() < max(2, _LEAST_FOUND * len(wanted)):
            raise _too_few(int(matched.sum()), wanted)
        middle = wanted[matched].mean(axis=0)
        centre = places[nearest[matched]].mean(axis=0)
        offsets = wanted[matched] - middle
        # Solved as a correction, so that a single row keeps the guess across itself.
        errors = places[nearest[matched]] - centre - offsets @ lattice.matrix.T
        matrix = lattice.matrix + np.linalg.lstsq(offsets, errors, rcond=1e-9)[0].T
        lattice = Lattice(matrix, centre - matrix @ middle)
    return lattice


def _require_no_more(lattice: Lattice, bright: Floats, x: Floats, y: Floats) -> None:
    """A part of a larger grid would fit as well."""
    from scipy import spatial

    tree = spatial.KDTree(bright)
    near = _NEAR * pitch_of(lattice.place(points_of(x, y)))
    for name, own, other in (("column", x, y), ("row", y, x)):
        for beyond in (2 * own[:1] - own[1], 2 * own[-1:] - own[-2]) if min(len(own), len(other)) > 1 else ():
            line = points_of(beyond, other) if name == "column" else points_of(other, beyond)
            if (tree.query(lattice.place(line))[0] < near).mean() >= _LEAST_FOUND:
                raise AodlabError(f"The image shows more {name}s of spots than the pattern's {len(own)}.")
