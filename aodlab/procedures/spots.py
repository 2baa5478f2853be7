"""Finds a pattern's spots in a camera image."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from aodlab.base.arguments import instance
from aodlab.base.errors import AodlabError, warn
from aodlab.base.imaging.background import free_pixels, local_background
from aodlab.base.imaging.lattice import Lattice, find_lattice, pitch_of, points_of
from aodlab.base.imaging.peaks import Peaks, find_peaks
from aodlab.base.pictures import as_grey
from aodlab.base.types import Floats
from aodlab.patterns.pattern import Pattern

_BOX = 3.7  # radii at half height, which hold all but 10⁻⁴ of a Gaussian spot
_CORE = 3.0  # radii
_ENOUGH_TO_COMPARE = 12  # spots
_CLEAR_IN_A_CROWD = 0.56  # of the pitch, which leaves the corners between four spots
_BACKGROUND_REACH = 3.0  # times the distance at which a spot's own light has ended


@dataclass(frozen=True, eq=False)
class Spots:
    """`power` is each spot's summed signal above its local background, indexed [y, x], dark spots included."""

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
    instance("pattern", pattern, Pattern)
    grey = as_grey(image)
    x = pattern.x.frequency
    y, y_level = (np.zeros(1), np.ones(1)) if pattern.y is None else (pattern.y.frequency, pattern.y.efficiency)
    lit_x, lit_y = x[pattern.x.efficiency > 0], y[y_level > 0]
    if len(lit_x) * len(lit_y) < 2:
        raise AodlabError("Finding a grid takes a pattern with at least two lit spots.")
    peaks = find_peaks(grey, len(lit_x) * len(lit_y))
    turn = np.diag([-1.0 if flip_x else 1.0, -1.0 if flip_y else 1.0])[:: -1 if transpose else 1]
    lattice = find_lattice(peaks, lit_x, lit_y, turn)
    power, background = _measure(grey, lattice, lattice.place(points_of(x, y)), peaks)
    coords = {"frequency_x": ("x", x, {"units": "Hz"}), "frequency_y": ("y", y, {"units": "Hz"})}
    return Spots(xr.DataArray(power.reshape(len(y), len(x)), coords, ("y", "x"), "power"), background, *lattice)


def _measure(grey: Floats, lattice: Lattice, places: Floats, peaks: Peaks) -> tuple[Floats, float]:
    """Each spot's sum above its own background, and the typical background."""
    pitch = pitch_of(places)
    # Boxes that just fail to touch, whatever the camera's angle.
    lean = np.abs(lattice.matrix[:, 0]).max() / np.hypot(*lattice.matrix[:, 0])
    half = max(1, int(min(0.47 * pitch * lean - 0.5, _BOX * peaks.radius + 1)))
    pixels = np.rint(places).astype(np.int64)
    inside = ((pixels >= 0) & (pixels < grey.shape[::-1])).all(axis=1)
    boxes = [grey[max(0, r - half) : r + half + 1, max(0, c - half) : c + half + 1] for c, r in pixels[inside]]
    clear = min(_CLEAR_IN_A_CROWD * pitch, _BOX * peaks.radius + 1)
    free = free_pixels(grey.shape, np.concatenate([places, peaks.places]), clear)
    background = local_background(grey, free, pixels[inside], half, _BACKGROUND_REACH * clear)
    power = np.full(len(places), np.nan)
    power[inside] = _summed(grey, places[inside], half, background, _CORE * peaks.radius, peaks.noise)
    _warn_of_saturation(boxes)
    return power, float(np.median(background))


def _summed(grey: Floats, places: Floats, half: int, background: Floats, core: float, noise: float) -> Floats:
    """A spot's wings hold little light and most of the noise. As far as their share of the light differs from spot to
    spot by noise alone, it is taken to be the same."""
    steps = np.arange(-half, half + 1)
    columns = np.rint(places[:, 0, None, None]).astype(int) + steps
    rows = np.rint(places[:, 1, None, None]).astype(int) + steps[:, None]
    light = np.pad(grey, half, constant_values=np.nan)[rows + half, columns + half] - background[:, None, None]
    distance = np.hypot(columns - places[:, 0, None, None], rows - places[:, 1, None, None])
    in_core = np.exp(-((distance / core) ** 4))
    whole, cores = np.nansum(light, axis=(1, 2)), np.nansum(light * in_core, axis=(1, 2))
    if len(places) < _ENOUGH_TO_COMPARE:
        return np.asarray(whole)
    excess = whole - cores * (whole @ cores) / (cores @ cores)
    rounding = 1 / 12 if (grey[::16] % 1 == 0).all() else 0
    by_noise = (noise**2 + rounding) * np.sum((1 - in_core[0]) ** 2)
    return np.asarray(whole - excess * min(1, by_noise / max(excess.var(), 1e-300)))


def _warn_of_saturation(boxes: list[Floats]) -> None:
    tops = np.array([box.max() for box in boxes])
    full = [box == tops.max() for box, top in zip(boxes, tops, strict=True) if top == tops.max()]
    has_a_flat_top = any((at[1:, 1:] & at[:-1, 1:] & at[1:, :-1] & at[:-1, :-1]).any() for at in full)
    if has_a_flat_top and (count := sum(at.sum() for at in full)) > 4:
        warn(f"{count:,} pixels are saturated, so bright spots read low. Shorten the exposure.")


def brightest(image: ArrayLike) -> Floats:
    """The (column, row) of the brightest spot."""
    grey = as_grey(image)
    if min(grey.shape) < 256:
        return np.asarray(find_peaks(grey, 1).places[0])
    # A rough search comes first, since the fine one is slow. The dimmer of two neighbours is no hot pixel.
    calm = np.minimum(grey[:, 1:], grey[:, :-1])
    rows, columns = (size // 3 * 3 for size in calm.shape)
    binned = np.sum([calm[i:rows:3, j:columns:3] for i in range(3) for j in range(3)], axis=0)
    rough = 3 * np.array(np.unravel_index(binned.argmax(), binned.shape))
    reach = np.maximum(np.array(grey.shape) // 8, 128)
    (top, left), (bottom, right) = np.maximum(rough - reach, 0), rough + reach
    return np.asarray(find_peaks(grey[top:bottom, left:right], 1).places[0] + (left, top))
