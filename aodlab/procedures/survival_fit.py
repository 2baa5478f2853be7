"""Survival against one parameter, and the fit of a curve to it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats

_REWEIGHTING_ROUNDS = 4
_MIN_SPARE_POINTS = 2  # beyond the number of parameters
# A survival closer than this to 0 or 1 is weighted as if it were this far away. Otherwise, a single atom that is lost
# where the curve allows no loss would decide the fit.
_MIN_PROBABILITY = 0.02


class SurvivalCurve(NamedTuple):
    """The survival at several values of a parameter. Its noise is known if either `atoms` or `errors` is given."""

    values: Floats  # seconds or Hz, in ascending order
    survival: Floats
    atoms: Floats | None = None  # the number of atoms behind each point
    errors: Floats | None = None  # the standard error of each point


class CurveFit(NamedTuple):
    """The result of `fit_curve`."""

    parameters: Floats
    uncertainties: Floats  # standard errors; infinite if the data do not determine the parameters
    point_errors: Floats  # the standard error of each point
    reduced_chi_square: float | None  # None if the noise was estimated from the residuals


def pool_repeats(curve: SurvivalCurve) -> SurvivalCurve:
    """Return the curve in ascending order, with one point for each distinct value.

    If its noise is unknown, the repeats are kept, since their scatter is what shows it.
    """
    values, group = np.unique(curve.values, return_inverse=True)
    if curve.errors is not None:
        repeats = np.bincount(group)
        errors = np.sqrt(np.bincount(group, curve.errors**2)) / repeats
        return SurvivalCurve(values, np.bincount(group, curve.survival) / repeats, errors=errors)
    if curve.atoms is not None:
        atoms = np.bincount(group, curve.atoms).astype(float)
        return SurvivalCurve(values, np.bincount(group, curve.survival * curve.atoms) / atoms, atoms)
    order = np.argsort(curve.values, kind="stable")
    return SurvivalCurve(curve.values[order], curve.survival[order])


def require_enough_values(values: Floats, parameter_count: int) -> None:
    distinct = len(np.unique(values))
    needed = parameter_count + _MIN_SPARE_POINTS
    if distinct < needed:
        raise AodlabError(f"The fit needs the survival at {needed} or more different values, but there are {distinct}.")


def fit_curve(
    curve: SurvivalCurve, model: Callable[[Floats], Floats], guess: list[float], bounds: list[tuple[float, float]]
) -> CurveFit:
    """Fit ``model(parameters)``, which gives the survival at each of the curve's values.

    Unless the curve states its errors, the points are weighted by the binomial variance of the model, again and again,
    which converges to the fit of maximum likelihood. The uncertainties are widened if the points scatter more than
    their noise explains.
    """
    from scipy.optimize import least_squares

    require_enough_values(curve.values, len(guess))
    low, high = np.transpose(bounds)
    parameters = np.clip(guess, low, high)

    def residuals(trial: Floats, errors: Floats) -> Floats:
        return (model(trial) - curve.survival) / errors

    for _ in range(_REWEIGHTING_ROUNDS):
        errors = _standard_errors(curve, model(parameters))
        solution = least_squares(residuals, parameters, bounds=(low, high), args=(errors,))
        parameters = solution.x

    reduced_chi_square = float(2 * solution.cost / (len(errors) - len(parameters)))
    is_noise_known = curve.atoms is not None or curve.errors is not None
    noise_factor = math.sqrt(max(1.0, reduced_chi_square) if is_noise_known else reduced_chi_square)
    uncertainties = np.full(len(parameters), np.inf)
    if np.linalg.matrix_rank(solution.jac) == len(parameters):
        uncertainties = noise_factor * np.linalg.norm(np.linalg.pinv(solution.jac), axis=1)
    if is_noise_known:
        return CurveFit(parameters, uncertainties, errors, reduced_chi_square)
    return CurveFit(parameters, uncertainties, noise_factor * errors, None)


def _standard_errors(curve: SurvivalCurve, expected: Floats) -> Floats:
    """Return each point's standard error. If the noise is unknown, they are right only up to a common factor."""
    if curve.errors is not None:
        # The usual formula gives no error where every atom survived, but such a point is not exact.
        return np.asarray(np.maximum(curve.errors, curve.errors[curve.errors > 0].min()))
    probability = np.clip(expected, _MIN_PROBABILITY, 1 - _MIN_PROBABILITY)
    return np.asarray(np.sqrt(probability * (1 - probability) / (1 if curve.atoms is None else curve.atoms)))
