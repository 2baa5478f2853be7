"""The estimation of the smooth background under each spot, from the pixels between the spots."""

import numpy as np
from numpy.typing import NDArray

from aodlab.base.types import Floats

_CELLS_PER_SIDE = 7  # The fit uses this many cells to each side of a spot's own cell.
_FIT_ITERATIONS = 4
_OUTLIER_THRESHOLD = 4.7  # standard deviations; a cell that is further from the fit holds dust or a ghost
_SIGMA_PER_MEDIAN = 1.5  # the standard deviation of Gaussian noise, divided by its median absolute value


def free_pixels(shape: tuple[int, ...], places: Floats, radius: float) -> NDArray[np.bool_]:
    """Return a mask of the pixels that are further than `radius` from every one of the positions `places`."""
    free = np.ones(shape, bool)
    for column, row in places.tolist():
        top = max(0, int(row - radius))
        bottom = max(0, int(row + radius) + 2)
        left = max(0, int(column - radius))
        right = max(0, int(column + radius) + 2)
        box = free[top:bottom, left:right]
        row_offsets = np.arange(top, top + box.shape[0])[:, None] - row
        column_offsets = np.arange(left, left + box.shape[1]) - column
        box &= row_offsets**2 + column_offsets**2 > radius**2
    return free


def local_background(
    grey: Floats, free: NDArray[np.bool_], pixels: NDArray[np.int64], half: int, reach: float
) -> Floats:
    """Return the mean background in a square box of side 2 `half` + 1 around each of the `pixels`.

    The `free` pixels within about `reach` pixels of a spot are averaged in square cells, and a paraboloid is fitted to
    the cells. The fit is repeated with Tukey's biweight, so that it ignores outliers.
    """
    cell_size = max(1, round(reach / _CELLS_PER_SIDE))
    rows = np.arange(grey.shape[0], dtype=float)[:, None]
    columns = np.arange(grey.shape[1], dtype=float)

    # These arrays are indexed [spot, cell].
    count = _cell_sums(free.astype(float), cell_size, pixels)

    def cell_means(values: Floats) -> Floats:
        return np.asarray(_cell_sums(values * free, cell_size, pixels) / np.maximum(count, 1))

    level = cell_means(grey)
    # u and v are a cell's offsets from its spot, in units of the reach.
    u = (cell_means(columns) - pixels[:, :1]) / reach
    v = (cell_means(rows) - pixels[:, 1:]) / reach
    terms = np.stack([np.ones_like(u), u, v, u * v, u**2, v**2], axis=-1)
    distance_weight = count * np.exp(-2 * (u**2 + v**2))

    # If the free pixels lie on one side of a spot or on a ring, they do not determine every term. A ridge penalty on
    # all terms but the constant then keeps the surface flat.
    total_weight = distance_weight.sum(axis=1) + 1e-6
    ridge = np.diag([1e-12, 1e-4, 1e-4, 1e-4, 1e-4, 1e-4]) * total_weight[:, None, None]

    robust_weight = np.ones_like(distance_weight)
    for _ in range(_FIT_ITERATIONS):
        weighted_terms = (terms * (distance_weight * robust_weight)[..., None]).transpose(0, 2, 1)
        coefficients = np.linalg.solve(weighted_terms @ terms + ridge, weighted_terms @ level[..., None])
        residual = np.abs(level - (terms @ coefficients)[..., 0]) * np.sqrt(count)
        sigma = _SIGMA_PER_MEDIAN * _masked_median(residual, count > 0) + 1e-30
        robust_weight = np.maximum(1 - (residual / (_OUTLIER_THRESHOLD * sigma)) ** 2, 1e-3) ** 2

    # Over the box, the terms u, v and u v average to zero, and u² and v² both average to this.
    mean_square = half * (half + 1) / 3 / reach**2
    constant, _, _, _, u_squared, v_squared = coefficients[:, :, 0].T
    return np.asarray(constant + mean_square * (u_squared + v_squared))


def _masked_median(values: Floats, mask: NDArray[np.bool_]) -> Floats:
    """Return a column with the median of each row's selected values, or with 0 where a row has none."""
    ordered = np.sort(np.where(mask, values, np.inf), axis=1)
    median = np.take_along_axis(ordered, mask.sum(axis=1, keepdims=True) // 2, axis=1)
    return np.where(np.isfinite(median), median, 0)


def _cell_sums(values: Floats, cell_size: int, pixels: NDArray[np.int64]) -> Floats:
    """Return the sum of the values in each of the cells around each spot, indexed [spot, cell]."""
    for axis in (0, 1):
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], cell_size), axis=axis)
    side = 2 * _CELLS_PER_SIDE + 1
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(values, _CELLS_PER_SIDE), (side, side))
    cell_columns, cell_rows = (pixels // cell_size).T
    return np.asarray(windows[cell_rows, cell_columns].reshape(len(pixels), -1))
