"""The location and measurement of a pattern's spots in a camera's frame."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from aodlab.base.arguments import instance, real_array
from aodlab.base.errors import AodlabError, warn
from aodlab.base.imaging.background import free_pixels, local_background
from aodlab.base.imaging.lattice import Lattice, find_lattice, grid_points, pitch_of
from aodlab.base.imaging.peaks import Peaks, find_peaks
from aodlab.base.pictures import as_grey
from aodlab.base.types import Floats
from aodlab.base.units import MHz
from aodlab.patterns.pattern import Pattern

# A spot's radius is its half width at half maximum.
_SPOT_EXTENT = 3.7  # radii, which hold all but 10⁻⁴ of a Gaussian spot's light
_CORE_EXTENT = 3.0  # radii, beyond which a spot's wings begin
_MAX_BOX_HALF_WIDTH = 0.47  # of the pitch, so that neighbouring boxes do not touch
_MAX_EXCLUSION_RADIUS = 0.56  # of the pitch, which leaves the corners between four spots for the background
_BACKGROUND_RANGE = 3.0  # exclusion radii, within which a spot's background is fitted
_MIN_SPOTS_TO_POOL_WINGS = 12
_QUANTISATION_VARIANCE = 1 / 12  # of a pixel's value, from rounding it to a whole number
_MAX_SATURATED_PIXELS = 4

_MIN_SIDE_FOR_COARSE_SEARCH = 256  # pixels
_COARSE_BINNING = 3
_MIN_FINE_SEARCH_RANGE = 128  # pixels on each side


@dataclass(frozen=True, eq=False)
class Spots:
    """The spots that `find_spots` found, and the map between frequencies and pixels.

    Attributes
    ----------
    power : xarray.DataArray
        Each spot's summed signal above its local background, in the image's units and indexed [y, x]. Dark spots are
        included, and a spot outside the image gets NaN. The coordinates ``frequency_x`` and ``frequency_y`` are in Hz.
    background : float
        The median of the spots' backgrounds, for one pixel.
    """

    power: xr.DataArray
    background: float
    _matrix: Floats  # the change of (column, row) per Hz of (x, y)
    _origin: Floats  # the (column, row) for zero frequency

    def position(self, x: ArrayLike, y: ArrayLike = 0.0) -> tuple[Floats, Floats]:
        """Return where in the image a spot with these frequencies lies.

        Parameters
        ----------
        x, y : array_like
            The frequencies, in Hz. They are broadcast against each other.

        Returns
        -------
        column, row : numpy.ndarray
            The position, in pixels.
        """
        frequencies = np.stack(np.broadcast_arrays(real_array("x", x, "Hz"), real_array("y", y, "Hz")), axis=-1)
        column, row = np.moveaxis(frequencies @ self._matrix.T + self._origin, -1, 0)
        return column, row

    def frequency(self, column: ArrayLike, row: ArrayLike) -> tuple[Floats, Floats]:
        """Return the frequencies that put a spot on a pixel.

        Parameters
        ----------
        column, row : array_like
            The position, in pixels. They are broadcast against each other.

        Returns
        -------
        x, y : numpy.ndarray
            The frequencies, in Hz.
        """
        pixels = np.broadcast_arrays(real_array("column", column, "pixels"), real_array("row", row, "pixels"))
        offsets = np.stack(pixels, axis=-1) - self._origin
        x, y = np.moveaxis(offsets @ np.linalg.inv(self._matrix).T, -1, 0)
        return x, y

    def __repr__(self) -> str:
        rows, columns = self.power.shape
        pixels_per_mhz = MHz * np.hypot(*self._matrix[:, 0])
        return f"<Spots: {columns} × {rows}, {pixels_per_mhz:.4g} pixels a MHz>"


def find_spots(
    image: ArrayLike, pattern: Pattern, *, flip_x: bool = False, flip_y: bool = False, transpose: bool = False
) -> Spots:
    """Find a pattern's grid of spots in an image, and measure each spot's light.

    The camera may be rotated by up to 30°. A mirrored grid can look the same as the original, so the camera's
    orientation must be given. By default the x frequency rises with the column, and the y frequency with the row.

    Parameters
    ----------
    image : array_like
        One frame, indexed [row, column]. A colour image is converted to grey.
    pattern : Pattern
        The pattern that was playing. It must have at least two lit spots.
    flip_x, flip_y : bool
        Whether x, or y, runs in the opposite direction in the image.
    transpose : bool
        Whether x changes with the row and y with the column.

    Returns
    -------
    Spots
        An object with these members:

        - ``power``: a DataArray (y, x) of each spot's summed signal above its local background, in the image's units.
          Dark spots are included, and a spot outside the image gets NaN.
        - ``background``: the typical background of one pixel.
        - ``position(x, y)``: the (column, row) of the spot with these frequencies in Hz.
        - ``frequency(column, row)``: the (x, y) in Hz that put a spot on this pixel.

    Raises
    ------
    AodlabError
        If the pattern has fewer than two lit spots, too few of them are found, or the image shows a larger grid.

    Warns
    -----
    AodlabWarning
        If spots saturate the camera.
    """
    instance("pattern", pattern, Pattern)
    grey = as_grey(image)
    x = pattern.x.frequency
    y = np.zeros(1) if pattern.y is None else pattern.y.frequency
    lit_x = x[pattern.x.efficiency > 0]
    lit_y = y if pattern.y is None else y[pattern.y.efficiency > 0]
    lit_count = len(lit_x) * len(lit_y)
    if lit_count < 2:
        raise AodlabError("Finding a grid takes a pattern with at least two lit spots.")
    peaks = find_peaks(grey, lit_count)
    orientation = np.diag([-1.0 if flip_x else 1.0, -1.0 if flip_y else 1.0])
    if transpose:
        orientation = orientation[::-1]
    lattice = find_lattice(peaks, lit_x, lit_y, orientation)
    power, background = _measure_spots(grey, lattice, lattice.place(grid_points(x, y)), peaks)
    coords = {"frequency_x": ("x", x, {"units": "Hz"}), "frequency_y": ("y", y, {"units": "Hz"})}
    return Spots(xr.DataArray(power.reshape(len(y), len(x)), coords, ("y", "x"), "power"), background, *lattice)


def _measure_spots(grey: Floats, lattice: Lattice, positions: Floats, peaks: Peaks) -> tuple[Floats, float]:
    """Return the light in a box around each (column, row), above its local background, and the median background."""
    pitch = pitch_of(positions)
    spot_extent = _SPOT_EXTENT * peaks.radius + 1
    # The boxes are aligned with the pixels, so they must be smaller when the grid is rotated.
    cos_rotation = np.abs(lattice.matrix[:, 0]).max() / np.hypot(*lattice.matrix[:, 0])
    half_width = max(1, int(min(_MAX_BOX_HALF_WIDTH * pitch * cos_rotation - 0.5, spot_extent)))
    height, width = grey.shape
    pixels = np.rint(positions).astype(np.int64)
    in_image = ((pixels >= 0) & (pixels < (width, height))).all(axis=1)

    exclusion_radius = min(_MAX_EXCLUSION_RADIUS * pitch, spot_extent)
    is_background = free_pixels(grey.shape, np.concatenate([positions, peaks.places]), exclusion_radius)
    background_range = _BACKGROUND_RANGE * exclusion_radius
    background = local_background(grey, is_background, pixels[in_image], half_width, background_range)
    power = np.full(len(positions), np.nan)
    power[in_image] = _sum_boxes(grey, positions[in_image], half_width, background, peaks)
    _warn_of_saturation(grey, pixels[in_image], half_width)
    return power, float(np.median(background))


def _sum_boxes(grey: Floats, positions: Floats, half_width: int, background: Floats, peaks: Peaks) -> Floats:
    """Return the sum of each spot's box above its background, with the noise of the spot's wings reduced.

    The wings hold little of a spot's light and most of its noise. So each sum is drawn towards what the spot's core
    predicts if all the spots have the same shape, to the extent that noise explains the differences from that.
    """
    # These arrays broadcast to [spot, row in the box, column in the box].
    spot_columns = positions[:, 0, None, None]
    spot_rows = positions[:, 1, None, None]
    offsets = np.arange(-half_width, half_width + 1)
    columns = np.rint(spot_columns).astype(int) + offsets
    rows = np.rint(spot_rows).astype(int) + offsets[:, None]
    padded = np.pad(grey, half_width, constant_values=np.nan)
    light = padded[rows + half_width, columns + half_width] - background[:, None, None]
    sums = np.nansum(light, axis=(1, 2))
    if len(positions) < _MIN_SPOTS_TO_POOL_WINGS:
        return np.asarray(sums)

    distance = np.hypot(columns - spot_columns, rows - spot_rows)
    core_weights = np.exp(-((distance / (_CORE_EXTENT * peaks.radius)) ** 4))
    core_sums = np.nansum(light * core_weights, axis=(1, 2))
    predicted_sums = core_sums * (sums @ core_sums) / (core_sums @ core_sums)  # by least squares
    residuals = sums - predicted_sums

    is_quantised = (grey[::16] % 1 == 0).all()
    pixel_variance = peaks.noise**2 + (_QUANTISATION_VARIANCE if is_quantised else 0)
    wing_noise_variance = pixel_variance * np.sum((1 - core_weights[0]) ** 2)
    noise_fraction = min(1, wing_noise_variance / max(residuals.var(), 1e-300))
    return np.asarray(sums - residuals * noise_fraction)


def _warn_of_saturation(grey: Floats, pixels: NDArray[np.int64], half_width: int) -> None:
    """Warn if the boxes around these pixels have a flat top: a square of 2 × 2 pixels at their highest value."""
    boxes = [
        grey[max(0, row - half_width) : row + half_width + 1, max(0, column - half_width) : column + half_width + 1]
        for column, row in pixels
    ]
    maxima = np.array([box.max() for box in boxes])
    highest = maxima.max()
    masks = [box == highest for box, maximum in zip(boxes, maxima, strict=True) if maximum == highest]
    has_flat_top = any((mask[1:, 1:] & mask[:-1, 1:] & mask[1:, :-1] & mask[:-1, :-1]).any() for mask in masks)
    count = sum(np.count_nonzero(mask) for mask in masks)
    if has_flat_top and count > _MAX_SATURATED_PIXELS:
        warn(f"{count:,} pixels are saturated, so bright spots read low. Shorten the exposure.")


def find_brightest_spot(image: ArrayLike) -> Floats:
    """Return the (column, row) of the brightest spot in an image."""
    grey = as_grey(image)
    if min(grey.shape) < _MIN_SIDE_FOR_COARSE_SEARCH:
        return np.asarray(find_peaks(grey, 1).places[0])

    # The fine search is slow, so a coarse search of a binned image first chooses a region for it.
    without_hot_pixels = np.minimum(grey[:, 1:], grey[:, :-1])
    step = _COARSE_BINNING
    rows, columns = (size - size % step for size in without_hot_pixels.shape)
    parts = [without_hot_pixels[i:rows:step, j:columns:step] for i in range(step) for j in range(step)]
    binned = np.sum(parts, axis=0)
    centre = step * np.array(np.unravel_index(binned.argmax(), binned.shape))
    search_range = np.maximum(np.array(grey.shape) // 8, _MIN_FINE_SEARCH_RANGE)
    top, left = np.maximum(centre - search_range, 0)
    bottom, right = centre + search_range
    return np.asarray(find_peaks(grey[top:bottom, left:right], 1).places[0] + (left, top))
