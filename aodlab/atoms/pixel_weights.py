"""The weights with which the pixels around each site are summed, and how they are learnt from frames.

A site's window is a square of pixels that is centred on the pixel nearest to the site. Arrays of windows are indexed
[site, row in the window, column in the window].
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats

_GAUSSIAN_HALF_WIDTH = 1.5  # radii on each side of a site
_LEARNT_HALF_WIDTH = 2.3  # radii on each side of a site
_RADIUS_PER_SIGMA = math.sqrt(2 * math.log(2))
_MAX_SHIFT = 0.15  # of the pitch, by which one round of learning may move a site
_COSMIC_RAY_RATIO = 2  # Values are clipped at this many times the highest one in a typical window.
_NEIGHBOUR_COUNT = 8
_OCCUPANCY_VARIANCE = 0.25  # of a site that is loaded half of the time
# A pixel is noisy if its variance is this many times the expected one in both halves of a stack.
_NOISY_PIXEL_RATIO = 3
_KEPT_INFORMATION = 0.995  # The least useful pixels are left out, which makes reading a frame faster.


class Windows(NamedTuple):
    """Where the sites' windows lie in frames of one shape. The arrays broadcast to [site, row, column]."""

    pixels: NDArray[np.intp]  # indices into the flattened frame
    in_frame: NDArray[np.bool_]
    column_offsets: Floats  # from the site
    row_offsets: Floats

    def gaussian(self, radius: float) -> Floats:
        """Return weights that halve at `radius` from each site, and sum to 1."""
        weights = np.where(self.in_frame, 0.5 ** ((self.column_offsets**2 + self.row_offsets**2) / radius**2), 0)
        return np.asarray(weights / weights.sum(axis=(1, 2), keepdims=True))


class LearntWeights(NamedTuple):
    """The result of one round of learning."""

    sites: Floats  # (column, row)
    radius: float  # pixels
    weights: Floats
    images: Floats  # the mean signal of an atom in each pixel of its window


class _Moments(NamedTuple):
    """What some frames show in each window."""

    image: Floats  # the mean with an atom minus the mean without one
    dark_variance: Floats
    bright_variance: Floats
    precision: Floats  # [site]: the inverse of the image's variance, for pixels whose own variance is 1


def place_windows(sites: Floats, half_width: int, shape: tuple[int, ...]) -> Windows:
    height, width = shape
    site_columns = sites[:, 0, None, None]
    site_rows = sites[:, 1, None, None]
    offsets = np.arange(-half_width, half_width + 1)
    columns = np.rint(site_columns) + offsets
    rows = np.rint(site_rows) + offsets[:, None]
    in_frame = (columns >= 0) & (columns < width) & (rows >= 0) & (rows < height)
    pixels = np.ravel_multi_index((rows.astype(int), columns.astype(int)), shape, mode="clip")
    return Windows(np.asarray(pixels), in_frame, columns - site_columns, rows - site_rows)


def gaussian_half_width(radius: float) -> int:
    return round(_GAUSSIAN_HALF_WIDTH * radius)


def learn_weights(
    stack: NDArray[Any], backgrounds: Floats, occupied: NDArray[np.bool_], sites: Floats, radius: float, pitch: float
) -> LearntWeights:
    """Refine the sites and the radius, and find the weights that best tell an atom from none.

    `backgrounds` has each frame's level, and `occupied` [frame, site] is a guess of where the atoms are.
    """
    shape = stack.shape[1:]
    half_width = max(2, math.ceil(min(_LEARNT_HALF_WIDTH * radius, pitch)))

    def measure(windows: Windows) -> list[_Moments]:
        # The difference between the even and the odd frames shows how much of any estimate is noise.
        halves = [_measure_moments(stack[half::2], backgrounds[half::2], occupied[half::2], windows) for half in (0, 1)]
        if not (halves[0].precision * halves[1].precision).any():
            raise AodlabError("The sites hardly change from frame to frame; the frames must be loaded at random.")
        return halves

    windows = place_windows(sites, half_width, shape)
    shifts = _find_shifts(measure(windows), windows, radius).clip(-_MAX_SHIFT * pitch, _MAX_SHIFT * pitch)
    sites = np.clip(sites + shifts, 0, np.array(shape[::-1]) - 1)
    windows = place_windows(sites, half_width, shape)
    halves = measure(windows)
    images, common_image = _estimate_images(halves, sites, windows)
    # A Gaussian covers an effective area of 4π σ².
    area = common_image.sum() ** 2 / (common_image**2).sum()
    radius = float(np.clip(_RADIUS_PER_SIGMA * math.sqrt(area / (4 * math.pi)), 0.5, min(pitch / 2, 100)))

    weights = _match_filters(images, halves, sites) * windows.in_frame
    # An atom gives the same counts as it does with Gaussian weights, so a threshold means the same with either.
    core = np.abs(np.arange(-half_width, half_width + 1)) <= gaussian_half_width(radius)
    gaussian = windows.gaussian(radius) * core * core[:, None]
    gaussian_signal = _dot(gaussian, images) / gaussian.sum(axis=(1, 2))
    weights *= (gaussian_signal / _dot(weights, images))[:, None, None]
    return LearntWeights(sites, radius, weights, images)


def _dot(first: Floats, second: Floats) -> Floats:
    return np.asarray((first * second).sum(axis=(1, 2)))


def _measure_moments(
    stack: NDArray[Any], backgrounds: Floats, occupied: NDArray[np.bool_], windows: Windows
) -> _Moments:
    image, dark_variance, bright_variance = np.zeros((3, *windows.pixels.shape))
    precision = np.zeros(len(image))
    rows, columns = np.unravel_index(windows.pixels, stack.shape[1:])

    def above_lowest(site: int) -> Floats:
        values = stack[:, rows[site], columns[site]] - backgrounds[:, None, None]
        return np.asarray(values - values.min(axis=0))

    ceiling = _COSMIC_RAY_RATIO * np.median([above_lowest(site).max() for site in range(len(image))])
    for site, has_atom in enumerate(occupied.T):
        if has_atom.all() or not has_atom.any():
            continue
        values = np.minimum(above_lowest(site), ceiling)
        bright = values[has_atom]
        dark = values[~has_atom]
        image[site] = bright.mean(axis=0) - dark.mean(axis=0)
        bright_variance[site] = bright.var(axis=0)
        dark_variance[site] = dark.var(axis=0)
        precision[site] = len(bright) * len(dark) / len(values)
    return _Moments(image * windows.in_frame, dark_variance, bright_variance, precision)


def _combine(estimates: list[Floats], precisions: list[Floats]) -> tuple[Floats, Floats]:
    """Return the weighted mean of two estimates [site, value], and the variance of its values for each site."""
    first, second = precisions
    total = first + second + 1e-9
    mean = (first[:, None] * estimates[0] + second[:, None] * estimates[1]) / total[:, None]
    unit_variances = ((estimates[0] - estimates[1]) ** 2).mean(axis=1) * first * second / total
    return mean, unit_variances.sum() / max(np.count_nonzero(first * second), 1) / total


def _shrink(deviations: Floats, noise_variance: Floats) -> Floats:
    """Return the part of each site's deviations [site, value] that noise does not explain."""
    weights = 1 / (noise_variance + 1e-30)
    excess = np.average((deviations**2).mean(axis=1) - noise_variance, weights=weights)
    return np.asarray(deviations * (max(excess, 0) / (max(excess, 0) + noise_variance + 1e-30))[:, None])


def _find_shifts(halves: list[_Moments], windows: Windows, radius: float) -> Floats:
    """Return how far each atom's image lies from its site, in (columns, rows)."""
    gaussian = windows.gaussian(radius)
    heights = _dot(gaussian, halves[0].image + halves[1].image) / 2
    heights = np.maximum(heights, max(np.median(heights) / 2, 1e-30))

    def shifts(image: Floats) -> Floats:
        # The product of two equal Gaussians has its centre halfway between theirs.
        moments = [_dot(gaussian * offsets, image) for offsets in (windows.column_offsets, windows.row_offsets)]
        return np.asarray(2 * np.transpose(moments) / heights[:, None])

    return _shrink(*_combine([shifts(half.image) for half in halves], [half.precision for half in halves]))


def _estimate_images(halves: list[_Moments], sites: Floats, windows: Windows) -> tuple[Floats, Floats]:
    """Return each site's image of an atom, and the image that they have in common, centred in its window.

    A site keeps its differences from the common image only as far as they stand out from the noise.
    """
    from scipy import ndimage

    shape = halves[0].image.shape
    estimates = [half.image.reshape(len(sites), -1) for half in halves]
    measured, noise_variance = _combine(estimates, [half.precision for half in halves])
    measured = measured.reshape(shape)
    fractions = (sites - np.rint(sites))[:, ::-1]
    centred = [ndimage.shift(image, -step, mode="nearest") for image, step in zip(measured, fractions, strict=True)]
    common = np.average(centred, axis=0, weights=1 / (noise_variance + 1e-30))
    shapes = np.array([ndimage.shift(common, step, mode="nearest") for step in fractions]) * windows.in_frame
    brightness = np.maximum(_dot(shapes, measured) / _dot(shapes, shapes), 0.3)
    expected = shapes * brightness[:, None, None]
    differences = _shrink((measured - expected).reshape(len(sites), -1), noise_variance)
    return expected + differences.reshape(shape), common


def _match_filters(images: Floats, halves: list[_Moments], sites: Floats) -> Floats:
    """Return Fisher's linear discriminant for each site, at any scale.

    The noise has two parts: each pixel's own, and the light of neighbouring sites, which come and go.
    """
    from scipy import spatial

    light = np.maximum(images, 0)
    precision = np.concatenate([half.precision for half in halves]) + 1e-9
    dark = np.average(np.concatenate([half.dark_variance for half in halves]), axis=0, weights=precision)
    bright = np.average(np.concatenate([half.bright_variance for half in halves]), axis=0, weights=precision)
    mean_light = light.mean(axis=0)
    variance_per_count = max(((bright - dark) * mean_light).sum() / (mean_light**2).sum(), 0)
    floor = max(np.median(dark), 1e-6 * light.max() ** 2)
    steady_variance = np.minimum(halves[0].dark_variance, halves[1].dark_variance)

    centres = np.rint(sites).astype(int)
    _, nearest = spatial.KDTree(sites).query(sites, min(_NEIGHBOUR_COUNT + 1, len(sites)))
    weights = np.zeros_like(images)
    for site, (_, *others) in enumerate(nearest):
        neighbours = np.array([_move(light[other], centres[other] - centres[site]).ravel() for other in others])
        dark_variance = floor + variance_per_count * neighbours.sum(axis=0) / 2
        expected = dark_variance + _OCCUPANCY_VARIANCE * (neighbours**2).sum(axis=0)
        measured = steady_variance[site].ravel()
        dark_variance = np.where(measured > _NOISY_PIXEL_RATIO * expected, measured, dark_variance)
        # With the logarithmic mean of the two variances, the weights are the best ones for Poisson noise too.
        ratio = variance_per_count * light[site].ravel() / dark_variance + 1e-9
        variance = dark_variance * ratio / np.log1p(ratio)
        # Woodbury's identity inverts the covariance, which is a diagonal plus one term for each neighbour.
        plain = images[site].ravel() / variance
        scaled = neighbours / variance
        coupling = np.eye(len(others)) / _OCCUPANCY_VARIANCE + scaled @ neighbours.T
        best = plain - np.linalg.solve(coupling, neighbours @ plain) @ scaled
        weights[site].flat = _keep_most_useful(best, best**2 * (variance + expected - dark_variance).clip(variance))
    return weights


def _move(window: Floats, step: NDArray[np.intp]) -> Floats:
    """Return a window moved by (columns, rows), with zeros where it has no values."""
    side = len(window)
    moved = np.zeros_like(window)
    if np.abs(step).max() < side:
        target = tuple(slice(max(offset, 0), side + min(offset, 0)) for offset in step[::-1])
        source = tuple(slice(max(-offset, 0), side + min(-offset, 0)) for offset in step[::-1])
        moved[target] = window[source]
    return moved


def _keep_most_useful(weights: Floats, usefulness: Floats) -> Floats:
    ordered = np.sort(usefulness)
    dropped = np.searchsorted(ordered.cumsum(), (1 - _KEPT_INFORMATION) * ordered.sum())
    return np.where(usefulness >= ordered[dropped], weights, 0)
