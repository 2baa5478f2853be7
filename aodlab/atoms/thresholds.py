"""Thresholds that separate the counts of empty sites from those of occupied sites."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aodlab.atoms.count_model import CountModel, Parameters
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats

_OUTLIER_PERCENTILE = 99  # Higher counts are clipped, except in the histograms.
_FIRST_GUESS_ROUNDS = 5
_FIT_ROUNDS = 3
# A split into two groups explains this part of the variance only if there are two peaks. For one Gaussian it is 0.64.
_MIN_EXPLAINED_VARIANCE = 0.8
_MAX_OFFSET_DEVIATIONS = 6  # median absolute deviations
_MIN_CHANCE_ALWAYS_LOADED = 5e-3  # Below this, a hot pixel is the likelier reason for a site that is never dark.
_MAX_GUESSED_CONTRAST = 2  # The first guess takes no site for more than this many times as bright, or as dim, as usual.
_MIN_DIM_SIGNAL_TO_NOISE = 2.5  # A site may be dimmer than that if its counts vary this much more than an empty site's.
_MIN_NOISE = 0.1
_MIN_BRIGHTNESS = 0.1
# Every threshold whose error rate is within these margins of the lowest one is as good. The middle one is taken, since
# it leaves the most room for drifts.
_RELATIVE_ERROR_MARGIN = 0.1
_ABSOLUTE_ERROR_MARGIN = 1e-5


class _SiteMeans(NamedTuple):
    """The mean counts of each site in one of its two states."""

    overall: Floats  # [site]
    held_out: Floats  # [frame, site]: the same, but estimated without that frame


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


def guess_occupancy(counts: Floats) -> NDArray[np.bool_]:
    """Return a first guess of which readings [frame, site] show an atom, or refuse sites that do not load at random."""
    counts = _clip_outliers(counts)
    if not np.ptp(counts, axis=0).any():
        raise AodlabError("The frames do not differ; they must be loaded at random.")
    # If the sites' backgrounds differ much, the two groups show more clearly above each site's own lowest counts.
    lowest = counts.min(axis=0)
    filling = _split_square_roots(counts - lowest).mean()
    if filling ** len(counts) > _MIN_CHANCE_ALWAYS_LOADED:
        usual = np.median(lowest)
        is_plausible = lowest <= usual + _MAX_OFFSET_DEVIATIONS * np.median(np.abs(lowest - usual))
        lowest = np.where(is_plausible, lowest, usual)
    occupied = max(map(_split_square_roots, (counts, counts - lowest)), key=lambda split: _explained(counts, split))
    for _ in range(_FIRST_GUESS_ROUNDS):
        dark = _fit_site_means(counts, (~occupied).astype(float)).overall
        signal = _fit_site_means(counts - dark, occupied.astype(float)).overall
        typical = max(np.median(signal), 1e-30)
        brightness = np.clip(signal / typical, 1 / _MAX_GUESSED_CONTRAST, _MAX_GUESSED_CONTRAST)
        occupied = _split_square_roots((counts - dark) / brightness)
    is_never_dark = np.median(dark) > typical
    if is_never_dark and _explained(counts, occupied) < _MIN_EXPLAINED_VARIANCE:
        raise AodlabError("The sites are bright in every frame; the frames must be loaded at random.")
    return _add_dim_atoms(counts, occupied, typical)


def _add_dim_atoms(counts: Floats, occupied: NDArray[np.bool_], typical_signal: float) -> NDArray[np.bool_]:
    """Add the atoms of sites that are too dim for the common threshold, such as those in a vignetted corner."""
    filling = np.median(occupied.mean(axis=0))
    # If a site loads as often as the others, these are the medians of its empty and of its occupied readings.
    dark, bright = np.quantile(counts, [(1 - filling) / 2, 1 - filling / 2], axis=0)
    noise = np.sqrt(np.median(_fit_site_means((counts - dark) ** 2, (~occupied).astype(float)).overall))
    shows_atoms = bright - dark > _MIN_DIM_SIGNAL_TO_NOISE * noise
    is_dim = np.quantile(counts, 1 - filling / 10, axis=0) - dark < typical_signal / _MAX_GUESSED_CONTRAST
    return np.asarray(occupied | (shows_atoms & is_dim & (counts > (dark + bright) / 2)))


def _clip_outliers(counts: Floats) -> Floats:
    """Limit how far the counts rise above each site's lowest, which tames cosmic rays."""
    lowest = counts.min(axis=0)
    return np.asarray(np.minimum(counts, lowest + np.percentile(counts - lowest, _OUTLIER_PERCENTILE)))


def _split_square_roots(counts: Floats) -> NDArray[np.bool_]:
    """Split the counts by Otsu's method. Their square roots have about the same shot noise in both groups."""
    roots = np.sqrt(np.maximum(counts - np.percentile(counts, 1), 0))
    return np.asarray(roots > otsu_threshold(roots.ravel()))


def _explained(counts: Floats, occupied: NDArray[np.bool_]) -> float:
    """Return the part of the counts' variance from frame to frame that an occupancy explains."""
    deviations = counts - counts.mean(axis=0)
    changes = occupied - occupied.mean(axis=0)
    covariance = (deviations * changes).sum(axis=0)
    explained = covariance**2 / np.maximum((changes**2).sum(axis=0), 1e-9)
    return float(explained.sum() / (deviations**2).sum())


def _fit_site_means(counts: Floats, weights: Floats) -> _SiteMeans:
    """Return each site's weighted mean, drawn towards the mean of all sites as far as noise explains the difference."""
    frames = weights.sum(axis=0)
    total = max(frames.sum(), 1e-9)
    common = (weights * counts).sum() / total
    terms = weights * (counts - common)
    sums = terms.sum(axis=0)
    # This is an analysis of variance, which separates the variance within sites from that between them.
    site_count = np.count_nonzero(frames > 0.5)
    squares_between = (sums**2 / np.maximum(frames, 1e-9)).sum()
    within = ((terms * (counts - common)).sum() - squares_between) / max(total - site_count, 1)
    between = (squares_between - (site_count - 1) * within) / total
    prior_frames = max(within / between, 1e-3) if between > 0 else np.inf
    return _SiteMeans(
        overall=common + sums / (frames + prior_frames),
        held_out=common + (sums - terms) / (frames - weights + prior_frames),
    )


def fit_thresholds(counts: Floats, weights: Floats, images: Floats) -> tuple[Floats, Floats]:
    """Return each site's threshold and error rate, from its counts [frame, site].

    `weights` and `images` are those of `CountModel`. All sites share one model, and differ in their background, their
    noise and the brightness of their atoms. Each reading is compared with what the other frames say about its site, so
    that the error rate holds for new frames.
    """
    occupied = guess_occupancy(counts)
    unit = counts[occupied].mean() - counts[~occupied].mean()
    scaled = counts / unit
    clipped = _clip_outliers(scaled)
    probability = occupied.astype(float)
    parameters = None
    for _ in range(_FIT_ROUNDS):
        dark = _fit_site_means(clipped, 1 - probability)
        signal = _fit_site_means(clipped - dark.overall, probability)
        readings = scaled - dark.held_out
        brightness = np.maximum(signal.held_out, _MIN_BRIGHTNESS)
        variance = _fit_site_means((clipped - dark.overall) ** 2, 1 - probability)
        typical_variance = max(variance.overall.mean(), 1e-30)
        noise = np.maximum(variance.held_out / typical_variance, _MIN_NOISE)
        model = CountModel(weights, images, readings)
        guess = parameters or _guess_parameters(readings, brightness, occupied)
        parameters = model.fit(guess, readings, brightness, noise)

        empty, kept, lost = model.distributions(parameters, brightness.mean(axis=0), noise.mean(axis=0))
        posterior = (kept + lost) / (empty + kept + lost + 1e-12)
        probability = posterior[np.arange(len(posterior)), model.bin_of(readings)]
        # Far out in the tails both distributions vanish, and the side decides.
        probability[readings < -parameters.dark_width] = 0
        probability[readings > brightness] = 1

    thresholds, error_rates = _choose_thresholds(model.edges, empty, kept, lost)
    return unit * (dark.overall + thresholds), error_rates


def _guess_parameters(readings: Floats, brightness: Floats, occupied: NDArray[np.bool_]) -> Parameters:
    return Parameters(
        filling=float(occupied.mean()),
        dark_mean=0,
        dark_width=max(float(readings[~occupied].std()), 1e-3),
        shot_fraction=0.7,
        signal=1,
        shot_width=float(np.minimum(readings / brightness, 2)[occupied].std()),
        gain_variance=0.5,
        flicker=0.05,
        loss=0.003,
        saturation=0.1,
    )


def _choose_thresholds(edges: Floats, empty: Floats, kept: Floats, lost: Floats) -> tuple[Floats, Floats]:
    """Return the best threshold and its error rate for each row of the distributions.

    An atom that is lost during the exposure counts as an error if it is missed. Yet its site is empty by the time that
    the frame is read, so the threshold lies halfway between the best ones with and without such atoms.
    """

    def middle_of_best(errors: Floats) -> Floats:
        limit = (1 + _RELATIVE_ERROR_MARGIN) * errors.min(axis=1, keepdims=True) + _ABSOLUTE_ERROR_MARGIN
        is_good = errors <= limit
        return np.asarray(is_good @ np.arange(errors.shape[1]) / is_good.sum(axis=1))

    # These arrays are for a threshold at the upper edge of each bin.
    without_losses = empty.sum(axis=1, keepdims=True) - empty.cumsum(axis=1) + kept.cumsum(axis=1)
    with_losses = without_losses + lost.cumsum(axis=1)
    chosen = np.rint((middle_of_best(without_losses) + middle_of_best(with_losses)) / 2).astype(int)
    return edges[chosen + 1], np.maximum(with_losses[np.arange(len(chosen)), chosen], 0)
