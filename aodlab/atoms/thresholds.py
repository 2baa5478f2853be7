"""Thresholds that separate the counts of empty sites from those of occupied sites."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats

_OUTLIER_PERCENTILE = 99.5  # counts above it are clipped for the first guess
_FIT_ITERATIONS = 20
_PRIOR_FRAMES = 3  # the weight of the mean over all sites in one site's mean; its square is the weight in the variance


class _GaussianComponent(NamedTuple):
    """The distribution of the counts of empty sites, or that of occupied sites."""

    mean: Floats  # [site]
    width: Floats  # [site]: the standard deviation
    probability: float  # that a reading belongs to this component

    def log_density(self, counts: NDArray[Any]) -> Floats:
        """Return the logarithm of this component's part of the probability density, up to a constant."""
        return np.asarray(np.log(self.probability / self.width) - ((counts - self.mean) / self.width) ** 2 / 2)


def otsu_threshold(counts: NDArray[Any]) -> float:
    """Return the midpoint between the means of the two groups that have the largest variance between them."""
    ordered = np.sort(counts).astype(float)
    if len(ordered) < 2:
        return float(ordered[0])
    lower_sizes = np.arange(1, len(ordered))
    upper_sizes = len(ordered) - lower_sizes
    lower_deviations = np.cumsum(ordered - ordered.mean())[:-1]
    variance_between = lower_deviations**2 / (lower_sizes * upper_sizes)
    cut = lower_sizes[np.argmax(variance_between)]
    return float(ordered[:cut].mean() + ordered[cut:].mean()) / 2


def fit_thresholds(counts: NDArray[Any]) -> tuple[Floats, Floats]:
    """Return each site's threshold and error rate, from two Gaussians that are fitted to its counts [frame, site].

    The fit is by expectation maximisation. The threshold is the same number of standard deviations from both means.
    """
    from scipy.special import expit, ndtr

    clipped = np.minimum(counts, np.percentile(counts, _OUTLIER_PERCENTILE))
    occupied_probability = (counts > otsu_threshold(clipped.ravel())).astype(float)
    if not 0 < occupied_probability.mean() < 1:
        raise AodlabError("The frames do not differ; they must be loaded at random.")
    for _ in range(_FIT_ITERATIONS):
        dark = _fit_component(counts, 1 - occupied_probability)
        bright = _fit_component(counts, occupied_probability)
        posterior = expit(bright.log_density(counts) - dark.log_density(counts))
        # The wider Gaussian wins in both tails, but counts below the dark mean never come from an atom.
        occupied_probability = np.where(counts < dark.mean, 0, posterior)
    if np.median(dark.mean) > np.median(bright.mean) / 2:
        raise AodlabError("The sites are bright in every frame; the frames must be loaded at random.")
    gap = bright.mean - dark.mean
    total_width = dark.width + bright.width
    return dark.mean + gap * dark.width / total_width, ndtr(-gap / total_width)


def _fit_component(counts: NDArray[Any], weights: Floats) -> _GaussianComponent:
    """Fit a Gaussian to each site's weighted counts. A site with few frames is drawn towards the mean of all sites."""
    frames = weights.sum(axis=0)
    sums = (weights * counts).sum(axis=0)
    # Sites really differ in brightness, so the prior on the mean vanishes as soon as a site has a few frames.
    mean_prior = _PRIOR_FRAMES * np.exp(-frames)
    mean = (sums + mean_prior * sums.sum() / frames.sum()) / (frames + mean_prior)
    squares = (weights * (counts - mean) ** 2).sum(axis=0)
    pooled_variance = squares.sum() / frames.sum() + 1e-12 * counts.var()
    variance_prior = _PRIOR_FRAMES**2
    width = np.sqrt((squares + variance_prior * pooled_variance) / (frames + variance_prior))
    return _GaussianComponent(mean, width, frames.sum() / counts.size)
