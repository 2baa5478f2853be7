"""Finds a pattern's spots in a camera image."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from aodlab.base.arguments import instance
from aodlab.base.errors import AodlabError, warn
from aodlab.base.pictures import as_grey
from aodlab.base.types import Floats
from aodlab.patterns.pattern import Pattern


@dataclass(frozen=True, eq=False)
class Spots:
    """`power` is each spot's summed signal above the background, indexed [y, x], dark spots included."""

    power: xr.DataArray
    background: float
    _matrix: Floats  # pixels (column, row) for each Hz of (x, y)
    _origin: Floats

    def position(self, x: ArrayLike, y: ArrayLike = 0.0) -> tuple[Floats, Floats]:
        """The (column, row) in the image of the spot at these frequencies, in Hz."""
        column, row = np.moveaxis(np.stack(np.broadcast_arrays(x, y), axis=-1) @ self._matrix.T + self._origin, -1, 0)
        return column, row

    def frequency(self, column: ArrayLike, row: ArrayLike) -> tuple[Floats, Floats]:
        """The (x, y) frequencies in Hz that put a spot on this pixel."""
        pixel = np.stack(np.broadcast_arrays(column, row), axis=-1) - self._origin
        x, y = np.moveaxis(pixel @ np.linalg.inv(self._matrix).T, -1, 0)
        return x, y

    def __repr__(self) -> str:
        return (
            f"<Spots: {self.power.shape[1]} × {self.power.shape[0]}, "
            f"{1e6 * np.hypot(*self._matrix[:, 0]):.4g} pixels a MHz>"
        )


def find_spots(
    image: ArrayLike, pattern: Pattern, *, flip_x: bool = False, flip_y: bool = False, transpose: bool = False
) -> Spots:
    """Find the grid of `pattern` in an image, and measure each spot.

    The camera may be turned by up to 30°. A grid looks the same mirrored, so say if it is: by default x frequency
    rises with the column and y with the row. `transpose` puts x along the rows.
    """
    from scipy import ndimage, spatial

    instance("pattern", pattern, Pattern)
    grey = as_grey(image)
    y, y_level = (np.zeros(1), np.ones(1)) if pattern.y is None else (pattern.y.frequency, pattern.y.efficiency)
    grid = np.stack(np.meshgrid(pattern.x.frequency, y), axis=-1)
    wanted = grid[np.outer(y_level, pattern.x.efficiency) > 0]
    if len(wanted) < 2:
        raise AodlabError("Finding a grid takes a pattern with at least two lit spots.")
    seen = _peaks(grey, len(wanted))
    turn = np.diag([-1.0 if flip_x else 1.0, -1.0 if flip_y else 1.0])[:: -1 if transpose else 1]
    matrix, origin = _first_guess(wanted, seen, turn)
    tree, every = spatial.KDTree(seen), grid.reshape(-1, 2)
    for _ in range(3):
        placed = every @ matrix.T
        pitch = float(spatial.KDTree(placed).query(placed, 2)[0][:, 1].min())
        distance, nearest = tree.query(wanted @ matrix.T + origin)
        matched = distance < 0.3 * pitch
        if matched.sum() < max(2, 0.8 * len(wanted)):
            raise AodlabError(
                f"Only {matched.sum()} of the pattern's {len(wanted)} lit spots were found where a grid would put them."
            )
        middle, centre = wanted[matched].mean(axis=0), seen[nearest[matched]].mean(axis=0)
        offsets = wanted[matched] - middle
        # Solved as a correction, so that a single row keeps the guess across itself.
        matrix = (
            matrix + np.linalg.lstsq(offsets, seen[nearest[matched]] - centre - offsets @ matrix.T, rcond=1e-9)[0].T
        )
        origin = centre - matrix @ middle

    # Boxes that just fail to touch, whatever the camera's angle.
    lean = np.abs(matrix[:, 0]).max() / np.hypot(*matrix[:, 0])
    half = max(1, int(min(0.47 * pitch * lean - 0.5, 8 * _spot_size(grey, seen[0]))))
    pixels = np.rint(every @ matrix.T + origin).astype(int)
    inside = ((pixels >= 0) & (pixels < grey.shape[::-1])).all(axis=1)
    boxes = [np.s_[max(0, r - half) : r + half + 1, max(0, c - half) : c + half + 1] for c, r in pixels[inside]]
    between = np.ones(grey.shape, bool)
    for box in boxes:
        between[box] = False
    dark = grey[between if between.any() else ~between]
    background = float(np.mean(np.clip(dark, *np.percentile(dark[:: 1 + dark.size // 200_000], [2, 98]))))
    power = np.full(len(every), np.nan)
    power[inside] = [grey[box].sum() - background * grey[box].size for box in boxes]
    if ndimage.binary_erosion(grey == grey.max(), np.ones((2, 2))).any() and (grey == grey.max()).sum() > 4:
        warn(f"{(grey == grey.max()).sum():,} pixels are saturated, so bright spots read low. Shorten the exposure.")
    coords = {"frequency_x": ("x", pattern.x.frequency, {"units": "Hz"}), "frequency_y": ("y", y, {"units": "Hz"})}
    return Spots(xr.DataArray(power.reshape(grid.shape[:2]), coords, ("y", "x"), "power"), background, matrix, origin)


def brightest(image: ArrayLike) -> Floats:
    """The (column, row) of the brightest spot."""
    grey = as_grey(image)
    if min(grey.shape) < 256:
        return np.asarray(_peaks(grey, 1)[0])
    # A rough search comes first, since the fine one is slow. The dimmer of two neighbours is no hot pixel.
    calm = np.minimum(grey[:, 1:], grey[:, :-1])
    rows, columns = (size // 3 * 3 for size in calm.shape)
    binned = np.sum([calm[i:rows:3, j:columns:3] for i in range(3) for j in range(3)], axis=0)
    rough = 3 * np.array(np.unravel_index(binned.argmax(), binned.shape))
    reach = np.maximum(np.array(grey.shape) // 8, 128)
    (top, left), (bottom, right) = np.maximum(rough - reach, 0), rough + reach
    return np.asarray(_peaks(grey[top:bottom, left:right], 1)[0] + (left, top))


def _spot_size(grey: Floats, at: Floats) -> float:
    """A spot's radius at half its height, in pixels."""
    column, row = np.rint(at).astype(int)
    line = grey[row] - np.median(grey[::4, ::4])
    dim = np.flatnonzero(line < line[column] / 2)
    return float(max(1, np.abs(dim - column).min())) if dim.size else 1.0


def _peaks(grey: Floats, count: int) -> Floats:
    """The centres of up to `count` spots, brightest first."""
    from scipy import ndimage

    calm = grey.astype(np.float32)
    # A hot pixel is brighter than all its neighbours by far; a spot is not.
    around = ndimage.maximum_filter(calm, footprint=[[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    floor = float(np.percentile(grey[::3, ::3], 20))
    calm = np.minimum(calm, floor + 3 * np.maximum(around - floor, 0))
    size = _spot_size(calm, np.array(np.unravel_index(ndimage.uniform_filter(calm, 3).argmax(), grey.shape)[::-1]))
    smooth = ndimage.gaussian_filter(calm - floor, size / 2)
    noise = 1.5 * float(np.median(np.abs(np.diff(grey[::3], axis=1))))
    rows, columns = np.nonzero(
        (smooth == ndimage.maximum_filter(smooth, 2 * int(size) + 1)) & (smooth > max(4 * noise, 0.01 * smooth.max()))
    )
    if not len(rows):
        raise AodlabError("The image shows no spots above its noise.")
    order = np.argsort(-smooth[rows, columns])[:count]
    order = order[smooth[rows[order], columns[order]] > 0.1 * smooth[rows[order], columns[order]][len(order) // 3]]
    rows, columns = rows[order], columns[order]
    padded = np.log(np.pad(np.maximum(smooth, 1e-30), 1, mode="edge"))

    def vertex(before: Floats, after: Floats) -> Floats:
        top = padded[rows + 1, columns + 1]
        return np.asarray(0.5 * (after - before) / np.maximum(2 * top - before - after, 1e-9))

    across, down = (
        vertex(padded[rows + 1, columns], padded[rows + 1, columns + 2]),
        vertex(padded[rows, columns + 1], padded[rows + 2, columns + 1]),
    )
    return np.stack([columns + across, rows + down], axis=1).astype(float)


def _first_guess(wanted: Floats, seen: Floats, turn: Floats) -> tuple[Floats, Floats]:
    """The angle from the directions to nearest neighbours, and the scale from the grid's outline."""
    from scipy import spatial

    if len(seen) < 2:
        raise AodlabError(f"The image shows one spot, but the pattern has {len(wanted)}.")
    step = (seen[spatial.KDTree(seen).query(seen, 2)[1][:, 1]] - seen) @ [1, 1j]
    angle = np.angle(np.mean(np.exp(4j * np.angle(step)))) / 4
    rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) @ turn
    upright = seen @ rotation
    extent, pixels = np.ptp(wanted, axis=0), np.ptp(upright, axis=0)
    scale = np.where(extent > 0, pixels / np.maximum(extent, 1e-9), pixels.max() / extent.max())
    return rotation * scale, rotation @ (upright.min(axis=0) - scale * wanted.min(axis=0))
