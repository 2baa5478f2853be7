"""The detection of peaks in a frame, and of their heights above their surroundings."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats

# The radius is the median over up to this many peaks, so that the zeroth order and dust do not decide it.
_RADIUS_SAMPLE_SIZE = 9
_DETECTION_THRESHOLD = 5.5  # standard deviations of one pixel's noise
_MIN_FRACTION_OF_HIGHEST = 1e-5  # This is the threshold in a frame that has no noise.
_MIN_FRACTION_OF_TYPICAL = 0.02  # Peaks that are fainter than this fraction of a typical spot are dropped.
_BASELINE_RADII = 4  # A peak's height is measured from the lowest level within this many radii.
_EXTRA_PEAKS = 20
_HOT_PIXEL_RATIO = 3  # A pixel is limited to this many times the level of its brightest neighbour.
_BACKGROUND_PERCENTILE = 20
_STRIDE = 3  # The noise and the background are estimated from a subsample with this step.
# The standard deviation of Gaussian noise, divided by the median absolute difference between two pixels.
_SIGMA_PER_MEDIAN_DIFFERENCE = 1.05

_BAND_PASS_WIDTHS = 0.6 * math.sqrt(2) ** np.arange(12)  # pixels: the standard deviations of Gaussians
_MIN_BAND_PASS_SIGNAL_TO_NOISE = 2.5


class Peaks(NamedTuple):
    """The peaks of a frame, brightest first."""

    places: Floats  # each peak's position as (column, row), in pixels
    heights: Floats  # each peak's height above its surroundings, in the smoothed frame
    typical: float  # the median height of the expected spots
    radius: float  # a spot's half width at half maximum, in pixels
    noise: float  # the standard deviation of one pixel, or of a height if the peaks were found by their width


def find_peaks(grey: Floats, expected: int) -> Peaks:
    """Find the brightest peaks of a frame that should show `expected` spots.

    Up to twice that number and a few more are returned, since ghosts, dust and the zeroth order make peaks too.
    """
    from scipy import ndimage

    cleaned = _remove_hot_pixels(grey)
    radius = _typical_radius(cleaned, min(expected, _RADIUS_SAMPLE_SIZE))
    smooth = ndimage.gaussian_filter(cleaned, radius / 2)
    prominence = smooth - ndimage.minimum_filter(smooth, 2 * round(_BASELINE_RADII * radius) + 1)
    noise = _SIGMA_PER_MEDIAN_DIFFERENCE * float(np.median(np.abs(np.diff(grey[::_STRIDE], axis=1))))
    is_peak = smooth == ndimage.maximum_filter(smooth, 2 * int(radius) + 1)
    is_peak &= prominence > max(_DETECTION_THRESHOLD * noise, _MIN_FRACTION_OF_HIGHEST * prominence.max())
    rows, columns = np.nonzero(is_peak)
    if not len(rows):
        raise AodlabError("The image shows no spots above its noise.")

    # A saturated spot has a flat top with many maxima, so only one pixel of each connected region is kept.
    regions, _ = ndimage.label(is_peak)
    _, distinct = np.unique(regions[rows, columns], return_index=True)
    brightest_first = distinct[np.argsort(-prominence[rows, columns][distinct])]
    kept = brightest_first[: 2 * expected + _EXTRA_PEAKS]
    heights = prominence[rows[kept], columns[kept]].astype(float)
    typical = float(heights[min(expected, len(heights)) // 2])
    is_bright_enough = heights > _MIN_FRACTION_OF_TYPICAL * typical
    kept = kept[is_bright_enough]
    positions = _subpixel_positions(smooth, prominence, rows[kept], columns[kept])
    return Peaks(positions, heights[is_bright_enough], typical, radius, noise)


def find_peaks_by_width(grey: Floats, expected: int, noise: float, keep_hot_pixels: bool = False) -> list[Peaks]:
    """Find the peaks of a frame for each of several widths of spot. The width that shows them most clearly is first.

    Unlike `find_peaks`, this needs no single spot to stand out from the `noise` of one pixel, or from its neighbours.
    Each width has a band-pass filter, which is the difference between two Gaussians, one twice as wide as the other.
    """
    from scipy import ndimage

    haze = ndimage.gaussian_filter(ndimage.minimum_filter(grey, 5), 3)
    cleaned = grey - haze if keep_hot_pixels else _remove_hot_pixels(grey - haze)
    max_width = math.sqrt(grey.size / expected) / 4
    widths = _BAND_PASS_WIDTHS[: np.count_nonzero(max_width >= _BAND_PASS_WIDTHS) + 3]
    blurred = [ndimage.gaussian_filter(cleaned, width) for width in widths]
    found = []
    for width, narrow, wide in zip(widths, blurred, blurred[2:], strict=False):
        filtered = narrow - wide
        # The sum of the squares of this filter's kernel is 9 / (80 π width²).
        filtered_noise = max(noise * math.sqrt(9 / (80 * math.pi)) / width, 1e-6 * float(filtered.max()), 1e-30)
        is_peak = filtered == ndimage.maximum_filter(filtered, 2 * math.ceil(width) + 1)
        rows, columns = np.nonzero(is_peak & (filtered > _MIN_BAND_PASS_SIGNAL_TO_NOISE * filtered_noise))
        if not len(rows):
            continue
        kept = np.argsort(-filtered[rows, columns])[: 2 * expected + _EXTRA_PEAKS]
        heights = filtered[rows[kept], columns[kept]].astype(float)
        positions = _subpixel_positions(filtered, filtered, rows[kept], columns[kept])
        typical = float(heights[min(expected, len(heights)) // 2])
        found.append(Peaks(positions, heights, typical, max(1.0, float(width)), filtered_noise))

    def clarity(peaks: Peaks) -> float:
        return float(np.minimum(peaks.heights[:expected], peaks.typical).sum() / peaks.noise)

    return sorted(found, key=clarity, reverse=True)


def _remove_hot_pixels(grey: Floats) -> NDArray[np.float32]:
    """Subtract the background, and dim the pixels that are far brighter than all their neighbours, as no spot is."""
    from scipy import ndimage

    background = np.percentile(grey[::_STRIDE, ::_STRIDE], _BACKGROUND_PERCENTILE)
    frame = (grey - background).astype(np.float32)
    brightest_neighbour = ndimage.maximum_filter(frame, footprint=[[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    return np.asarray(np.minimum(frame, _HOT_PIXEL_RATIO * np.maximum(brightest_neighbour, 0)))


def _typical_radius(frame: NDArray[np.float32], count: int) -> float:
    """Return the median half width of the `count` brightest peaks, in pixels."""
    from scipy import ndimage

    remaining = ndimage.uniform_filter(frame, 3)
    radii = []
    heights = []
    for _ in range(count):
        row, column = np.unravel_index(remaining.argmax(), remaining.shape)
        radius = min(_half_width(frame[row], int(column)), _half_width(frame[:, column], int(row)))
        radii.append(radius)
        heights.append(remaining[row, column])
        # This peak is masked, so that the next pass finds another.
        margin = round(3 * radius)
        remaining[max(0, row - margin) : row + margin + 1, max(0, column - margin) : column + margin + 1] = -np.inf
    # If there are fewer spots than expected, the last peaks are noise. The reference is the second peak, since the
    # first may be the zeroth order.
    reference_height = heights[min(1, count - 1)]
    is_spot = np.array(heights) > 0.05 * reference_height
    return float(np.percentile(np.array(radii)[is_spot], 50, method="lower")) if is_spot.any() else 1.0


def _half_width(line: NDArray[np.float32], peak: int) -> float:
    """Return the half width at half maximum of the peak at the index `peak`. It is at least one pixel."""
    offsets = np.flatnonzero(line < line[peak] / 2) - peak
    left_distances = -offsets[offsets < 0]
    right_distances = offsets[offsets > 0]
    widths = [distances.min() for distances in (left_distances, right_distances) if distances.size]
    if not widths:
        return 1.0
    # On average the level crosses half the maximum half a pixel before the first pixel that is below it.
    return max(1.0, float(np.mean(widths)) - 0.5)


def _subpixel_positions(
    smooth: NDArray[Any], prominence: NDArray[Any], rows: NDArray[np.intp], columns: NDArray[np.intp]
) -> Floats:
    """Refine the positions with a parabola through the logarithms of three pixels. This is exact for a Gaussian."""
    baseline = (smooth - prominence)[rows, columns]

    def log_level(row_offset: int, column_offset: int) -> Floats:
        row = np.clip(rows + row_offset, 0, smooth.shape[0] - 1)
        column = np.clip(columns + column_offset, 0, smooth.shape[1] - 1)
        return np.asarray(np.log(np.maximum(smooth[row, column] - baseline, 1e-30)), float)

    def vertex_offset(before: Floats, after: Floats) -> Floats:
        curvature = np.maximum(2 * log_level(0, 0) - before - after, 1e-9)
        return np.clip(0.5 * (after - before) / curvature, -1, 1)

    exact_columns = columns + vertex_offset(log_level(0, -1), log_level(0, 1))
    exact_rows = rows + vertex_offset(log_level(-1, 0), log_level(1, 0))
    return np.stack([exact_columns, exact_rows], axis=1)
