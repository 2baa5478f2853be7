"""The distributions of a site's counts with and without an atom, and their fit to a histogram.

Photoelectrons arrive at random. The camera multiplies each by a gain, and the site's counts are the weighted sum over
its pixels, plus Gaussian read noise. The gain has a gamma distribution: it is constant in an sCMOS camera, and
exponential in an EMCCD, which is what gives an empty site its long tail. Such a sum has a closed form only for its
characteristic function, so the distributions are computed from that with a Fourier transform.

Pixels that saturate, as they do if a frame is binarised to count photons, are allowed for only approximately.

Counts are in units of a typical atom's mean signal, above the mean of an empty site.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aodlab.base.types import Floats

_BINS = 384
_BLUR_VARIANCE = 1.0  # bins², by which the distributions are blurred, since a narrower peak would ring
_WEIGHT_LEVELS = 12  # Pixels of similar weight are taken together, in this many groups.
# Readings share a histogram if their sites are alike in noise and in brightness.
_NOISE_GROUPS = 3
_BRIGHTNESS_GROUPS = 4
_MAX_GROUP_CONTRAST = 1.3  # Groups are split further until their sites differ in brightness by less than this factor.
_MIN_GROUP_READINGS = 60
# Only the order of the lowest and the highest readings is fitted, so cosmic rays and pairs of atoms do no harm.
_FITTED_QUANTILES = (0.005, 0.96)
_MAX_FITTED_BINS = 48
_MIN_PROBABILITY = 1e-7  # of a bin, so that a stray reading cannot dominate the fit
_TYPICAL_LOSS = 0.004  # Where the two peaks overlap, the data say little about the loss, and this keeps it plausible.
_TYPICAL_FLICKER = 0.15  # The same for the flicker.
_TYPICAL_SATURATION = 0.2  # The same for the saturation.
_STRONG_SATURATION = 0.75
_MAX_EVALUATIONS = 30


class Parameters(NamedTuple):
    """What determines the two distributions."""

    filling: float  # the probability that a site holds an atom
    dark_mean: float
    dark_width: float  # the standard deviation of an empty site's counts
    shot_fraction: float  # the part of an empty site's variance that comes from photoelectrons and not from read noise
    signal: float  # an atom's mean counts
    shot_width: float  # their standard deviation from shot noise and the gain's noise
    gain_variance: float  # relative to the square of the mean gain: 0 for an sCMOS camera and 1 for an EMCCD
    flicker: float  # the relative standard deviation of an atom's brightness from one frame to the next
    loss: float  # the probability that an atom is lost at a random time during the exposure
    saturation: float  # the part of a photoelectron's counts that is lost among an atom's light, as pixels saturate


_LOWER_BOUNDS = Parameters(1e-3, -1, 1e-4, 0, 0.2, 1e-3, 1e-3, 0.01, 0, 0)
_UPPER_BOUNDS = Parameters(1 - 1e-3, 1, 2, 0.999, 3, 2, 1.5, 0.7, 0.5, 0.9)


class Distributions(NamedTuple):
    """The probability of each bin, as [site, bin]. It includes the probability of the case itself."""

    empty: Floats
    kept: Floats  # an atom that stays for the whole exposure
    lost: Floats  # an atom that is lost during it


class CountModel:
    """Computes and fits the distributions on a grid of counts that covers `counts`.

    `weights` are those of the sites' pixels, and `images` the mean signal of an atom in each of them.
    """

    def __init__(self, weights: Floats, images: Floats, counts: Floats) -> None:
        lowest, highest = np.quantile(counts, [0.001, 0.995])
        span = highest - lowest
        # The margins keep the tails from wrapping around in the Fourier transform.
        self.edges = np.linspace(lowest - 0.25 * span, highest + 0.9 * span, _BINS + 1)
        self._bin_width = self.edges[1] - self.edges[0]
        self._wavenumber = 2 * np.pi * np.fft.rfftfreq(_BINS, self._bin_width)

        in_use = weights != 0
        relative = (weights / weights.max(axis=1, keepdims=True))[in_use]
        pixels, _ = np.histogram(relative, _WEIGHT_LEVELS)
        weight_sums, _ = np.histogram(relative, _WEIGHT_LEVELS, weights=relative)
        light, _ = np.histogram(relative, _WEIGHT_LEVELS, weights=np.maximum(images[in_use], 0))
        self._weight = weight_sums / np.maximum(pixels, 1)
        self._stray_share = pixels / pixels.sum()  # of the stray photoelectrons, for each level of weight
        self._atom_share = light / light.sum()

    def bin_of(self, counts: Floats) -> NDArray[np.intp]:
        return np.clip(np.searchsorted(self.edges, counts) - 1, 0, _BINS - 1)

    def distributions(self, parameters: Parameters, brightness: Floats, noise: Floats) -> Distributions:
        """Return the distributions for some sites.

        Each site has a multiple of the typical `brightness` of an atom, and of the typical variance when it is empty,
        which is its `noise`.
        """
        filling, dark_mean, dark_width, shot_fraction, signal, shot_width, gain_variance, flicker, loss, saturation = (
            parameters
        )
        weight = self._weight
        k = self._wavenumber
        # The gain and the numbers of photoelectrons follow from the means and the variances.
        mean_square = (1 + gain_variance) * weight**2
        gain = shot_width**2 / signal * (self._atom_share @ weight) / (self._atom_share @ mean_square)
        atom_electrons = signal / (gain * self._atom_share @ weight)
        stray_gain = gain / (1 - saturation)
        stray_electrons = shot_fraction * dark_width**2 / (stray_gain**2 * self._stray_share @ mean_square)
        stray_mean = stray_electrons * stray_gain * self._stray_share @ weight
        read_variance = (1 - shot_fraction) * dark_width**2

        # These are characteristic functions, with the sign of NumPy's transform. A Poisson number of terms with the
        # characteristic function φ has exp(mean · (φ - 1)).
        def electron(mean_gain: float) -> NDArray[np.complex128]:
            return np.asarray((1 + 1j * gain_variance * mean_gain * weight[:, None] * k) ** (-1 / gain_variance))

        stray_exponent = stray_electrons * self._stray_share @ (electron(stray_gain) - 1) + 1j * k * stray_mean
        first_centre = self.edges[0] + self._bin_width / 2
        grid_exponent = -1j * k * (dark_mean - first_centre) - _BLUR_VARIANCE * (self._bin_width * k) ** 2 / 2
        dark_exponent = noise[:, None] * (stray_exponent - read_variance * k**2 / 2)
        empty = np.exp(dark_exponent + grid_exponent)
        atom_exponent = atom_electrons * self._atom_share @ (electron(gain) - 1)

        # At an occupied site, saturation compresses the background's noise. It also moves the atom's long tail from
        # above its mean to below it, which a part of the light that is mirrored about the mean imitates.
        background = np.exp((1 - saturation) ** 2 * dark_exponent + grid_exponent)
        mirrored_exponent = atom_exponent.conj() - 2j * k * signal
        exponent = brightness[:, None] * ((1 - saturation) * atom_exponent + saturation * mirrored_exponent)
        # The flicker gives the mean itself a gamma distribution. A loss averages over all shorter exposures.
        base = 1 - flicker**2 * exponent
        kept = base ** (-1 / flicker**2)
        lost = np.ones_like(kept)
        lost[:, 1:] = (kept * base - 1)[:, 1:] / ((1 - flicker**2) * exponent[:, 1:])

        def to_bins(characteristic: NDArray[np.complex128]) -> Floats:
            return np.maximum(np.fft.irfft(characteristic, _BINS), 0)

        return Distributions(
            empty=(1 - filling) * to_bins(empty),
            kept=filling * (1 - loss) * to_bins(background * kept),
            lost=filling * loss * to_bins(empty * lost),
        )

    def fit(self, guess: Parameters, counts: Floats, brightness: Floats, noise: Floats) -> Parameters:
        """Return the most probable parameters for the readings. Each has its site's `brightness` and `noise`."""
        from scipy.optimize import least_squares

        groups = _group_readings(brightness.ravel(), noise.ravel())
        group_noise = np.array([noise.flat[group].mean() for group in groups])
        group_brightness = np.array([brightness.flat[group].mean() for group in groups])
        # The readings are blurred as the distributions are. The bins themselves contribute a variance of 1/12.
        dither = np.random.default_rng(0).normal(0, np.sqrt(_BLUR_VARIANCE - 1 / 12), counts.shape)
        bins = self.bin_of(counts + dither * self._bin_width)
        # Neighbouring bins are merged, the more the higher the counts, since the peak of empty sites is the narrowest.
        first, last = np.quantile(bins, _FITTED_QUANTILES)
        steps = np.linspace(0, 1, _MAX_FITTED_BINS) ** 1.5
        starts = np.unique([0, *np.rint(first + 1 + (last - first) * steps).astype(int).clip(0, _BINS - 1)])
        observed = np.add.reduceat([np.bincount(bins.flat[group], minlength=_BINS) for group in groups], starts, axis=1)
        totals = observed.sum(axis=1, keepdims=True)

        def residuals(values: Floats) -> Floats:
            parameters = Parameters(*values)
            empty, kept, lost = self.distributions(parameters, group_brightness, group_noise)
            expected = totals * (np.add.reduceat(empty + kept + lost, starts, axis=1) + _MIN_PROBABILITY)
            # The squares of these residuals sum to the Poisson deviance, so least squares maximises the likelihood.
            deviance = 2 * (expected - observed + observed * np.log(np.maximum(observed, 1) / expected))
            # These parameters have Cauchy priors, which give way to clear evidence.
            ratios = np.divide(
                [parameters.loss, parameters.flicker, parameters.saturation],
                [_TYPICAL_LOSS, _TYPICAL_FLICKER, _TYPICAL_SATURATION],
            )
            priors = np.sqrt(2 * np.log1p(ratios**2))
            return np.append(np.sign(observed - expected) * np.sqrt(np.abs(deviance)), priors)

        scales = Parameters(0.1, guess.dark_width, guess.dark_width, 1, 0.2, 0.2, 2, 0.2, 0.05, 0.5)
        bounds = (_LOWER_BOUNDS, _UPPER_BOUNDS)

        def fit_from(start: Parameters) -> tuple[float, Parameters]:
            values = np.clip(start, *bounds)
            fit = least_squares(residuals, values, bounds=bounds, x_scale=scales, ftol=3e-4, max_nfev=_MAX_EVALUATIONS)
            return fit.cost, Parameters(*fit.x)

        cost, best = fit_from(guess)
        # Saturation and lost atoms both give an atom's counts a tail downwards, and the fit can stick at the wrong one.
        if best.loss > _TYPICAL_LOSS:
            width = float(np.hypot(best.shot_width, best.dark_width))
            other_cost, other = fit_from(best._replace(loss=0, saturation=_STRONG_SATURATION, shot_width=width))
            if other_cost < cost:
                return other
        return best


def _group_readings(brightness: Floats, noise: Floats) -> list[NDArray[np.intp]]:
    """Return the indices of the readings that share each histogram, because their sites are alike."""

    def split_by_contrast(ordered: NDArray[np.intp]) -> list[NDArray[np.intp]]:
        dimmest, brightest = brightness[ordered[[0, -1]]]
        if brightest < _MAX_GROUP_CONTRAST * dimmest or len(ordered) < 2 * _MIN_GROUP_READINGS:
            return [ordered]
        middle = np.searchsorted(brightness[ordered], np.sqrt(dimmest * brightest))
        cut = np.clip(middle, _MIN_GROUP_READINGS, len(ordered) - _MIN_GROUP_READINGS)
        return split_by_contrast(ordered[:cut]) + split_by_contrast(ordered[cut:])

    groups = []
    for part in np.array_split(np.argsort(brightness), _BRIGHTNESS_GROUPS):
        for similar in split_by_contrast(part):
            groups += np.array_split(similar[np.argsort(noise[similar])], _NOISE_GROUPS)
    return groups
