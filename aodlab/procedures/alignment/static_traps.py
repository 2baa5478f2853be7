"""Finding the static traps in a picture, and the rows and columns of tweezers that come closest to them."""

import math

import numpy as np

from aodlab.atoms import Detector
from aodlab.base.errors import AodlabError
from aodlab.base.imaging.lattice import find_lattice, grid_points, pitch_of
from aodlab.base.imaging.peaks import Peaks, find_peaks
from aodlab.base.types import Floats
from aodlab.procedures.alignment.pixel_map import PixelMap
from aodlab.procedures.alignment.probing import MATCH_DISTANCE, nearest_peaks

_MIN_HEIGHT = 0.2  # of a typical trap's
_MIN_FOUND_FRACTION = 0.8


def find_traps(picture: Floats, shape: tuple[int, int], detector: Detector | None, pixel_map: PixelMap) -> Floats:
    """Return each trap's (column, row), indexed [y, x], or NaN for one that is not seen.

    The traps are in the order of the detector's sites, or without a detector in the order of rising frequency.
    """
    try:
        peaks = find_peaks(picture, math.prod(shape))
    except AodlabError:
        raise AodlabError("The picture shows no static traps. Switch them on, or pass a picture of them.") from None
    expected = _search_lattice(peaks, shape, pixel_map) if detector is None else detector.sites.reshape(-1, 2)
    bright_peaks = peaks.places[peaks.heights > _MIN_HEIGHT * peaks.typical]
    traps = nearest_peaks(bright_peaks, expected, MATCH_DISTANCE * pitch_of(expected)).reshape(*shape, 2)

    is_found = np.isfinite(traps[..., 0])
    has_empty_line = not (is_found.any(axis=0).all() and is_found.any(axis=1).all())
    if is_found.mean() < _MIN_FOUND_FRACTION or has_empty_line:
        hint = "" if detector is None else " If the detector is for another camera or region, give shape instead."
        raise AodlabError(f"The picture shows a static trap at only {is_found.sum()} of {is_found.size} sites.{hint}")
    if detector is not None:
        _refuse_transposed_order(pixel_map.frequency(traps))
    return traps


def _search_lattice(peaks: Peaks, shape: tuple[int, int], pixel_map: PixelMap) -> Floats:
    """Return the (column, row) of each site of the evenly spaced grid that fits the peaks, row by row."""
    # The search runs on the peaks' frequencies, which are free of distortion, scaled to about the size of pixels.
    undistorted = (pixel_map.frequency(peaks.places) - pixel_map.centre) / pixel_map.hz_per_pixel
    is_mapped = np.isfinite(undistorted[:, 0])
    peaks = peaks._replace(places=undistorted[is_mapped], heights=peaks.heights[is_mapped])
    rows, columns = shape
    x = np.arange(float(columns))
    y = np.arange(float(rows))
    try:
        lattice = find_lattice(peaks, x, y, np.eye(2))
    except AodlabError as error:
        raise AodlabError(
            f"The picture shows no array of {columns} static traps in x by {rows} in y. {error}"
        ) from None
    return pixel_map.position(pixel_map.centre + pixel_map.hz_per_pixel * lattice.place(grid_points(x, y)))


def _refuse_transposed_order(traps: Floats) -> None:
    """Refuse traps [y, x] whose index x runs along the y AOD. A pattern's frequencies cannot follow that order."""
    index_axis, frequency_axis = (1, 0) if traps.shape[1] > 1 else (0, 1)
    extent = np.nanmax(traps, axis=index_axis) - np.nanmin(traps, axis=index_axis)
    if np.median(extent, axis=0).argmax() != frequency_axis:
        raise AodlabError(
            "The detector's x runs along the y AOD. Learn it again with the opposite value of transpose, so that "
            "its rows are the rows of the tweezers."
        )


def closest_lines(traps: Floats) -> tuple[Floats, Floats]:
    """Return the mean x of each column and the mean y of each row, for frequencies indexed [y, x, axis]."""
    return np.nanmean(traps[..., 0], axis=0), np.nanmean(traps[..., 1], axis=1)


def offsets_from_lines(traps: Floats) -> Floats:
    """Return each trap's (x, y) relative to the crossing of its closest lines."""
    return np.asarray(traps - grid_points(*closest_lines(traps)).reshape(traps.shape))


def turned(traps: Floats, angle: float) -> Floats:
    """Return the traps after a turn about their centre, from x towards y."""
    centre = np.nanmean(traps, axis=(0, 1))
    x, y = np.moveaxis(traps - centre, -1, 0)
    cos, sin = math.cos(angle), math.sin(angle)
    return np.asarray(centre + np.stack([x * cos - y * sin, x * sin + y * cos], axis=-1))


def best_turn(traps: Floats) -> float:
    """Return the angle θ by which to turn the traps so that they lie closest to rows and columns.

    After the turn their offsets are a cos θ + b sin θ, whose sum of squares is least at tan 2θ = 2 a·b / (a² − b²).
    """
    a = offsets_from_lines(traps)
    b = offsets_from_lines(turned(traps, math.pi / 2))
    return 0.5 * math.atan2(-2 * np.nansum(a * b), np.nansum(b * b) - np.nansum(a * a))
