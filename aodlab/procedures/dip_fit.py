"""The fit of a dip in the survival against the frequency of a drive."""

import math

import numpy as np
from numpy.typing import ArrayLike

from aodlab.base.types import Floats
from aodlab.base.units import kHz
from aodlab.procedures.survival_fit import CurveFit, SurvivalCurve, fit_curve, require_enough_values

PARAMETER_COUNT = 4
_FIT_POINTS = 400
_MAX_BASELINE = 1.5
_MAX_LOSS_EXPONENT = 20
_GUESSED_LOSSES = (0.1, 0.4, 1.5)
_GUESSED_WIDTHS = 8
_MAX_GUESSED_CENTRES = 200
_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_MIN_SIGNIFICANCE = 3  # A dip of fewer standard errors than this is not reported as a resonance.
_MIN_NEIGHBOUR_LOSS = 0.1  # A point beside the centre of a dip must have this fraction of the loss at the centre.


class Dip:
    """The fit of baseline · exp(−loss · exp(−(f − centre)² / 2σ²)), a Gaussian resonance whose loss saturates.

    The fit's own frequencies run from 0 to 1 across the scan.
    """

    def __init__(self, curve: SurvivalCurve) -> None:
        require_enough_values(curve.values, PARAMETER_COUNT)
        self._first = float(curve.values[0])
        self._span = float(np.ptp(curve.values))
        self._curve = curve
        self._positions = (curve.values - self._first) / self._span
        self.fit = self._fit()

        baseline, loss, centre, sigma = self.fit.parameters.tolist()
        self.centre = self._first + self._span * centre
        self.centre_uncertainty = self._span * float(self.fit.uncertainties[2])
        self.width = _FWHM_PER_SIGMA * self._span * sigma
        self.contrast = -math.expm1(-loss)
        fitted = self._survival(self.fit.parameters, self._positions)
        self.significance = self._find_significance(fitted)
        self.misfit = self._find_misfit(fitted, baseline * self.contrast)
        holds_both_sides = min(fitted[0], fitted[-1]) > baseline * (1 - self.contrast / 2)
        self.doubt = ""  # This says why the dip cannot be taken for a resonance, and is empty if it can.
        if self.significance < _MIN_SIGNIFICANCE:
            self.doubt = (
                f"The survival has no single dip of {_MIN_SIGNIFICANCE} standard errors. Widen the scan, drive the "
                "traps harder, or take more shots."
            )
        elif not holds_both_sides:
            self.doubt = "The scan does not hold both sides of a dip. Widen it."
        elif self._rests_on_one_frequency(baseline):
            self.doubt = (
                f"The dip at {self.centre / kHz:.4g} kHz rests on a single frequency, so it may be a faulty "
                "measurement. Measure at more closely spaced frequencies around it."
            )

    @property
    def is_found(self) -> bool:
        return not self.doubt

    def _rests_on_one_frequency(self, baseline: float) -> bool:
        """Return whether the frequencies on either side of the dip's centre show next to none of its loss."""
        distinct = np.unique(self._positions)
        centre = int(np.abs(distinct - self.fit.parameters[2]).argmin())
        is_neighbour = np.isin(self._positions, distinct[np.abs(np.arange(len(distinct)) - centre) == 1])
        survival = self._curve.survival
        central_loss = baseline - survival[self._positions == distinct[centre]].mean()
        return bool(baseline - survival[is_neighbour].min() < _MIN_NEIGHBOUR_LOSS * central_loss)

    @staticmethod
    def _survival(parameters: ArrayLike, positions: Floats) -> Floats:
        baseline, loss, centre, sigma = np.asarray(parameters)
        return np.asarray(baseline * np.exp(-loss * np.exp(-(((positions - centre) / sigma) ** 2) / 2)))

    def _fit(self) -> CurveFit:
        survival = self._curve.survival
        distinct = np.unique(self._positions)
        min_sigma = float(np.median(np.diff(distinct))) / 2  # A narrower dip could rest on a single point.
        baseline = float(np.quantile(survival, 0.75))
        centres = distinct[:: math.ceil(len(distinct) / _MAX_GUESSED_CENTRES)]
        guesses = [
            [baseline, loss, centre, sigma]
            for loss in _GUESSED_LOSSES
            for centre in centres
            for sigma in np.geomspace(min_sigma, 0.5, _GUESSED_WIDTHS)
        ]
        guess = min(guesses, key=lambda trial: np.sum((self._survival(trial, self._positions) - survival) ** 2))
        bounds = [(0, _MAX_BASELINE), (0, _MAX_LOSS_EXPONENT), (0, 1), (min_sigma, 1.0)]
        return fit_curve(self._curve, lambda trial: self._survival(trial, self._positions), guess, bounds)

    def _find_significance(self, fitted: Floats) -> float:
        """Return the square root of the χ² by which the dip fits better than a constant does."""
        survival = self._curve.survival
        variances = self.fit.point_errors**2 * max(1.0, self.fit.reduced_chi_square or 1.0)
        if not variances.all():
            return math.inf if np.ptp(survival) else 0.0
        constant = np.average(survival, weights=1 / variances)
        improvement = np.sum(((survival - constant) ** 2 - (survival - fitted) ** 2) / variances)
        return math.sqrt(max(0.0, improvement))

    def _find_misfit(self, fitted: Floats, depth: float) -> float | None:
        """Return the rms of the residuals beyond their noise, as a fraction of the dip's depth.

        The dip's shape is only an approximation, so precise data can have a large χ² and still give a good centre. The
        noise is taken two standard deviations of χ² above its mean. If it is unknown, the result is None.
        """
        chi_square = self.fit.reduced_chi_square
        if chi_square is None:
            return None
        from_noise = 1 + 2 * math.sqrt(2 / (len(fitted) - PARAMETER_COUNT))
        if chi_square <= from_noise:
            return 0.0
        excess = np.mean((self._curve.survival - fitted) ** 2) * (1 - from_noise / chi_square)
        return math.sqrt(excess) / depth if depth else math.inf

    def smooth_curve(self) -> SurvivalCurve:
        positions = np.linspace(0, 1, _FIT_POINTS)
        return SurvivalCurve(self._first + self._span * positions, self._survival(self.fit.parameters, positions))
