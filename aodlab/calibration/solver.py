"""Solves the spline fit by robust, damped Gauss-Newton steps, and chooses its smoothness by cross-validation."""

import itertools
from typing import NamedTuple

import numpy as np

from aodlab.base.types import Floats
from aodlab.calibration.sample_checks import require_enough_samples
from aodlab.calibration.splines import (
    COUPLING_SLICE,
    XI0_INDEX,
    Penalty,
    Smoothness,
    SplineProblem,
    curve_slice,
    spline_basis,
)

_FOLDS = 5

# These are in units of the square of a typical efficiency, so that the fit does not depend on the readings' scale.
_SMOOTHNESS_CANDIDATES = 10.0 ** np.arange(-3.0, 5.0)
_INITIAL_PRIOR_WEIGHT = 1e-4
# The first steps use a smoothness that is this factor above that unit, and the next ones this factor below it.
_STIFFNESS_FACTOR = 10

_INITIAL_DAMPING = 1e-5
_MAX_DAMPING = 1e6
_DAMPING_FACTOR = 10
_CONVERGED_IMPROVEMENT = 1e-4  # The iteration ends when the cost falls by less than this fraction.

_SIGMAS_AT_80_PERCENT = 1.28  # Of normally distributed values, 80 % are within this many standard deviations.
_MIN_STANDARD_DEVIATION = 1e-5
_HALF_WEIGHT_SIGMAS = 5
_LOG_CURVE_RANGE = (-13, 9)  # This keeps α and β within the range that a calibration accepts.


class SplineFit(NamedTuple):
    """The result of a fit.

    Attributes
    ----------
    problem : SplineProblem
        The samples that were used, which excludes those beyond saturation.
    theta, covariance : ndarray
        The parameters and their covariance matrix.
    residual : ndarray
        The held-out residual of each sample that was used.
    smoothness : tuple of float
        The smoothness of ln α and ln β, in the units in which `fit` takes it.
    fits_coupling : bool
        Whether the coupling was fitted.
    """

    problem: SplineProblem
    theta: Floats
    covariance: Floats
    residual: Floats
    smoothness: Smoothness
    fits_coupling: bool

    @property
    def standard_errors(self) -> Floats:
        return np.sqrt(np.diag(self.covariance))

    @property
    def residual_std(self) -> float:
        return robust_std(self.residual)

    @property
    def efficiency_std(self) -> float:
        """The robust standard deviation of the readings themselves."""
        return robust_std(self.problem.efficiency - np.median(self.problem.efficiency))

    def curve(self, index: int, position: Floats) -> tuple[Floats, Floats]:
        """Return the values and standard errors of αx, βx, αy or βy, which have the indices 0 to 3."""
        basis = spline_basis(position).toarray()
        part = curve_slice(index)
        values = np.exp(np.clip(basis @ self.theta[part], *_LOG_CURVE_RANGE))
        variance_of_log = ((basis @ self.covariance[part, part]) * basis).sum(axis=1)
        return values, values * np.sqrt(variance_of_log)

    @property
    def coupling(self) -> Floats:
        """The values of ξ0, ξx and ξy. Only a fit of two axes has them."""
        return self.theta[COUPLING_SLICE]

    @property
    def coupling_errors(self) -> Floats:
        return self.standard_errors[COUPLING_SLICE]

    @property
    def xi0_variance(self) -> float:
        return float(self.covariance[XI0_INDEX, XI0_INDEX])

    def offset(self) -> tuple[float, float]:
        """Return the value and the standard error of the meter's offset."""
        index = self.problem.offset_index
        return float(self.theta[index]), float(self.standard_errors[index])


def fit_splines(
    problem: SplineProblem, typical_efficiency: float, smoothness: Smoothness | None, fits_coupling: bool
) -> SplineFit:
    """Fit the samples in two passes. If ``smoothness`` is None, cross-validation chooses it."""
    unit = typical_efficiency**2
    stiff = (unit * _STIFFNESS_FACTOR, unit * _STIFFNESS_FACTOR)
    flexible = (unit / _STIFFNESS_FACTOR, unit / _STIFFNESS_FACTOR)

    # The first pass starts with stiff curves, which cannot follow outliers.
    theta = problem.initial_guess()
    if problem.axes == 2 and not fits_coupling:
        theta[XI0_INDEX] = 0
    penalty = Penalty(theta, problem.axes, _INITIAL_PRIOR_WEIGHT * unit, fits_coupling)
    theta = _minimise(problem, theta, penalty, stiff, max_steps=15)
    theta = _minimise(problem, theta, penalty, flexible, max_steps=5)

    # The model holds only up to saturation, so the second pass leaves out the samples that the first puts beyond it.
    below_saturation = np.max(problem.drives(theta), axis=0) <= 1
    qualifier = f" below saturation, of {len(below_saturation):,}"
    require_enough_samples(int(below_saturation.sum()), problem.axes, qualifier)
    problem = problem.subset(below_saturation)
    penalty.prior_weight = robust_std(problem.residual(theta)) ** 2
    theta = _minimise(problem, theta, penalty, flexible, max_steps=10)
    if smoothness is None:
        chosen = _CrossValidation(problem, theta, penalty).best_smoothness(unit)
    else:
        chosen = (smoothness[0] * unit, smoothness[1] * unit)
    theta = _minimise(problem, theta, penalty, chosen, max_steps=20)

    validation = _CrossValidation(problem, theta, penalty)
    residual = validation.held_out_residuals(chosen)
    variance = validation.weight @ residual**2 / validation.weight.sum()
    covariance = variance * np.linalg.inv(validation.hessian + penalty.matrix(chosen))
    return SplineFit(problem, theta, covariance, residual, (chosen[0] / unit, chosen[1] / unit), fits_coupling)


def robust_std(residual: Floats) -> float:
    """Estimate the standard deviation from a percentile, so that outliers do not affect it."""
    return max(float(np.percentile(np.abs(residual), 80)) / _SIGMAS_AT_80_PERCENT, _MIN_STANDARD_DEVIATION)


def _robust_weights(residual: Floats) -> Floats:
    """Return weights that are near 1 within three standard deviations, and negligible for an outlier."""
    return 1 / (1 + (residual / (_HALF_WEIGHT_SIGMAS * robust_std(residual))) ** 4)


def _minimise(
    problem: SplineProblem, theta: Floats, penalty: Penalty, smoothness: Smoothness, max_steps: int
) -> Floats:
    """Improve θ by the Levenberg-Marquardt method. The samples are weighted anew before each step."""
    penalty_matrix = penalty.matrix(smoothness)

    def cost(parameters: Floats, weight: Floats) -> float:
        deviation = parameters - penalty.centre
        with np.errstate(all="ignore"):  # A step that is too long may overflow, and is then rejected.
            return float(weight @ problem.residual(parameters) ** 2 + deviation @ penalty_matrix @ deviation)

    damping = _INITIAL_DAMPING
    for _ in range(max_steps):
        weight = _robust_weights(problem.residual(theta))
        hessian, gradient = problem.normal_equations(theta, weight)
        gradient -= penalty_matrix @ (theta - penalty.centre)
        damping_matrix = np.diag(np.diag(hessian) + 1e-9)
        old_cost = cost(theta, weight)
        while True:
            if damping >= _MAX_DAMPING:
                return theta  # Not even a very short step lowers the cost.
            trial = theta + np.linalg.solve(hessian + penalty_matrix + damping * damping_matrix, gradient)
            new_cost = cost(trial, weight)
            if new_cost <= old_cost:
                break
            damping *= _DAMPING_FACTOR
        theta = trial
        damping /= _DAMPING_FACTOR
        if old_cost - new_cost < _CONVERGED_IMPROVEMENT * old_cost:
            break
    return theta


class _CrossValidation:
    """Five-fold cross-validation near a solution θ.

    The fit without a fold is approximated by one linear step from θ, so trying many smoothnesses costs little.
    """

    def __init__(self, problem: SplineProblem, theta: Floats, penalty: Penalty) -> None:
        self._theta = theta
        self._penalty = penalty
        self.weight = _robust_weights(problem.residual(theta))
        fold_of_sample = np.random.default_rng(0).permutation(len(problem.efficiency)) % _FOLDS
        self._fold_masks = [fold_of_sample == fold for fold in range(_FOLDS)]
        self._folds = [problem.subset(mask) for mask in self._fold_masks]
        self._fold_equations = [
            fold.normal_equations(theta, self.weight[mask])
            for fold, mask in zip(self._folds, self._fold_masks, strict=True)
        ]
        self.hessian = np.sum([hessian for hessian, _ in self._fold_equations], axis=0)
        self._gradient = np.sum([gradient for _, gradient in self._fold_equations], axis=0)

    def _steps_without_each_fold(self, smoothness: Smoothness) -> list[Floats]:
        """Return, for each fold, the step from θ to the fit of all the other folds."""
        penalty_matrix = self._penalty.matrix(smoothness)
        gradient = self._gradient - penalty_matrix @ (self._theta - self._penalty.centre)
        return [
            np.linalg.solve(self.hessian - fold_hessian + penalty_matrix, gradient - fold_gradient)
            for fold_hessian, fold_gradient in self._fold_equations
        ]

    def _held_out_error(self, smoothness: Smoothness) -> float:
        """Return the weighted sum of the squared held-out residuals, apart from a constant."""
        steps = self._steps_without_each_fold(smoothness)
        return sum(
            float(step @ hessian @ step - 2 * step @ gradient)
            for step, (hessian, gradient) in zip(steps, self._fold_equations, strict=True)
        )

    def best_smoothness(self, unit: float) -> Smoothness:
        """Return the pair of candidates, multiplied by ``unit``, that predicts the held-out samples best."""
        candidates = unit * _SMOOTHNESS_CANDIDATES
        return min(itertools.product(candidates, candidates), key=self._held_out_error)

    def held_out_residuals(self, smoothness: Smoothness) -> Floats:
        """Return each sample's residual under the fit that did not use it."""
        residuals = np.empty(len(self.weight))
        steps = self._steps_without_each_fold(smoothness)
        for mask, fold, step in zip(self._fold_masks, self._folds, steps, strict=True):
            residuals[mask] = fold.residual(self._theta) - fold.jacobian(self._theta) @ step
        return residuals
