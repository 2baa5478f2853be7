"""The smooth background under each spot, from the pixels between the spots."""

import numpy as np
from numpy.typing import NDArray

from aodlab.base.types import Floats

_REACH = 7  # cells to each side of a spot
_ROUNDS = 4
_STRAY = 4.7  # deviations, beyond which a cell holds dust or a ghost


def free_pixels(shape: tuple[int, ...], places: Floats, radius: float) -> NDArray[np.bool_]:
    """Those that are further than `radius` from every place."""
    free = np.ones(shape, bool)
    for column, row in places.tolist():
        top, left = max(0, int(row - radius)), max(0, int(column - radius))
        box = free[top : max(0, int(row + radius) + 2), left : max(0, int(column + radius) + 2)]
        down = np.arange(top, top + box.shape[0])[:, None] - row
        box &= down**2 + (np.arange(left, left + box.shape[1]) - column) ** 2 > radius**2
    return free


def local_background(
    grey: Floats, free: NDArray[np.bool_], pixels: NDArray[np.int64], half: int, reach: float
) -> Floats:
    """The mean under a box of 2 half + 1 pixels about each, from a paraboloid through the free pixels within reach."""
    cell = max(1, round(reach / _REACH))
    rows, columns = (np.arange(size, dtype=float) for size in grey.shape)
    count, *sums = (_around(part * free, cell, pixels) for part in (np.ones(1), grey, columns, rows[:, None]))
    level, u, v = (total / np.maximum(count, 1) for total in sums)
    u = (u - pixels[:, :1]) / reach
    v = (v - pixels[:, 1:]) / reach
    terms = np.stack([np.ones_like(u), u, v, u * v, u**2, v**2], axis=-1)
    nearness = count * np.exp(-2 * (u**2 + v**2))
    # Where the free pixels lie on one side or on a ring, the ridge leaves the surface flat.
    ridge = np.diag([1e-12, *[1e-4] * 5]) * (nearness.sum(axis=1) + 1e-6)[:, None, None]
    trust = np.ones_like(nearness)
    for _ in range(_ROUNDS):
        weighted = (terms * (nearness * trust)[..., None]).transpose(0, 2, 1)
        surface = np.linalg.solve(weighted @ terms + ridge, weighted @ level[..., None])
        residual = np.abs(level - (terms @ surface)[..., 0]) * np.sqrt(count)
        deviation = 1.5 * _median_where(residual, count > 0) + 1e-30
        trust = np.maximum(1 - (residual / (_STRAY * deviation)) ** 2, 1e-3) ** 2
    mean_square = half * (half + 1) / 3 / reach**2
    return np.asarray(surface[:, 0, 0] + mean_square * (surface[:, 4, 0] + surface[:, 5, 0]))


def _median_where(values: Floats, counts: NDArray[np.bool_]) -> Floats:
    ordered = np.sort(np.where(counts, values, np.inf), axis=1)
    middle = np.take_along_axis(ordered, counts.sum(axis=1, keepdims=True) // 2, axis=1)
    return np.where(np.isfinite(middle), middle, 0)


def _around(values: Floats, cell: int, pixels: NDArray[np.int64]) -> Floats:
    """[spot, cell]: the sums over the cells about each spot."""
    for axis in (0, 1):
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], cell), axis=axis)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(values, _REACH), (2 * _REACH + 1,) * 2)
    return np.asarray(windows[pixels[:, 1] // cell, pixels[:, 0] // cell].reshape(len(pixels), -1))
