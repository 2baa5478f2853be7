"""The peaks of a frame, above whatever lies around each."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats

_SIZED = 9  # spots whose size is measured, so that the zeroth order and dust are outvoted
_NOISE_FLOOR = 5.5  # deviations of one pixel
_FAINTEST = 0.02  # of a typical spot; the rest is of no interest
_SURROUNDINGS = 4  # radii, within which a peak's foot lies


class Peaks(NamedTuple):
    places: Floats  # brightest first
    heights: Floats
    typical: float  # the height of one of the spots that are looked for
    radius: float  # at half the height
    noise: float  # of one pixel


def find_peaks(grey: Floats, expected: int) -> Peaks:
    """The spots that are expected, and as many others again."""
    from scipy import ndimage

    calm = _without_hot_pixels(grey)
    radius = _typical_radius(calm, min(expected, _SIZED))
    smooth = ndimage.gaussian_filter(calm, radius / 2)
    raised = smooth - ndimage.minimum_filter(smooth, 2 * round(_SURROUNDINGS * radius) + 1)
    noise = 1.05 * float(np.median(np.abs(np.diff(grey[::3], axis=1))))
    is_top = smooth == ndimage.maximum_filter(smooth, 2 * int(radius) + 1)
    is_top &= raised > max(_NOISE_FLOOR * noise, 1e-5 * raised.max())
    rows, columns = np.nonzero(is_top)
    if not len(rows):
        raise AodlabError("The image shows no spots above its noise.")
    _, one_of_each = np.unique(ndimage.label(is_top)[0][rows, columns], return_index=True)  # saturated tops are flat
    order = one_of_each[np.argsort(-raised[rows, columns][one_of_each])][: 2 * expected + 20]
    heights = raised[rows[order], columns[order]].astype(float)
    typical = float(heights[min(expected, len(heights)) // 2])
    order = order[heights > _FAINTEST * typical]
    return Peaks(_centres(smooth, raised, rows[order], columns[order]), heights[: len(order)], typical, radius, noise)


def _without_hot_pixels(grey: Floats) -> NDArray[np.float32]:
    """A hot pixel is brighter than all its neighbours by far; a spot is not."""
    from scipy import ndimage

    calm = (grey - np.percentile(grey[::3, ::3], 20)).astype(np.float32)
    around = ndimage.maximum_filter(calm, footprint=[[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    return np.asarray(np.minimum(calm, 3 * np.maximum(around, 0)))


def _typical_radius(calm: NDArray[np.float32], count: int) -> float:
    from scipy import ndimage

    left = ndimage.uniform_filter(calm, 3)
    radii, tops = [], []
    for _ in range(count):
        row, column = np.unravel_index(left.argmax(), left.shape)
        tops.append(left[row, column])
        radii.append(min(_half_width(calm[row], int(column)), _half_width(calm[:, column], int(row))))
        reach = round(3 * radii[-1])
        left[max(0, row - reach) : row + reach + 1, max(0, column - reach) : column + reach + 1] = -np.inf
    # If there are fewer spots than expected, the last ones are noise.
    real = np.array(tops) > 0.05 * tops[min(1, count - 1)]
    return float(np.percentile(np.array(radii)[real], 50, method="lower")) if real.any() else 1.0


def _half_width(line: NDArray[np.float32], top: int) -> float:
    dim = np.flatnonzero(line < line[top] / 2) - top
    sides = [side for side in (-dim[dim < 0], dim[dim > 0]) if side.size]
    return max(1.0, float(np.mean([side.min() for side in sides])) - 0.5) if sides else 1.0


def _centres(smooth: NDArray[Any], raised: NDArray[Any], rows: NDArray[np.intp], columns: NDArray[np.intp]) -> Floats:
    """The vertex of a parabola through the logarithms, which is exact for a Gaussian."""
    foot = (smooth - raised)[rows, columns]

    def level(down: int, across: int) -> Floats:
        at = np.clip(rows + down, 0, smooth.shape[0] - 1), np.clip(columns + across, 0, smooth.shape[1] - 1)
        return np.asarray(np.log(np.maximum(smooth[at] - foot, 1e-30)), float)

    def vertex(before: Floats, after: Floats) -> Floats:
        return np.clip(0.5 * (after - before) / np.maximum(2 * level(0, 0) - before - after, 1e-9), -1, 1)

    return np.stack([columns + vertex(level(0, -1), level(0, 1)), rows + vertex(level(-1, 0), level(1, 0))], axis=1)
