"""The model of single-tone samples in terms of splines, with its residuals, its Jacobian and its penalty.

A sample's reading is modelled as::

    Π α · saturation(P / β) · Ξ + offset

The saturation law and Ξ are those of model.py. The product runs over the axes, and ln α and ln β are cubic B-splines.
The parameter vector θ holds the coefficients of ln α and ln β for each axis in turn, then the meter's offset, and for
two axes ξ0, ξx and ξy. Frequencies, including ξx and ξy, are given as positions that run from 0 to 1 over the band.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.interpolate import BSpline

from aodlab.base.types import Floats
from aodlab.calibration.model import root_coupling_factor, saturation, saturation_exponent

_DEGREE = 3
_INTERVALS = 40
_COEFFICIENTS = _INTERVALS + _DEGREE  # Each curve has this many.
_COEFFICIENTS_PER_SAMPLE = _DEGREE + 1  # Only this many basis functions are nonzero at any position.
_KNOTS = np.arange(-_DEGREE, _INTERVALS + _DEGREE + 1) / _INTERVALS
_SAMPLES_PER_CHUNK = 4096

# For two axes, ξ0, ξx and ξy are the last entries of θ.
XI0_INDEX = -3
COUPLING_SLICE = slice(XI0_INDEX, None)

_INITIAL_COUPLING = [0.3, 0.5, 0.5]
_INITIAL_GUESS_SAMPLES = 5000
_INITIAL_BETA_RATIOS = np.geomspace(0.15, 4, 24)  # These are the trial values of β, over the highest sampled power.

_SECOND_DIFFERENCE_WEIGHT = 0.01  # It is relative to the weight of the third differences.
_OFFSET_PRIOR_WEIGHT = 1.0
_COUPLING_PRIOR_WEIGHTS = [0.1, 4.0, 4.0]
_EQUAL_ALPHA_WEIGHT = 1e3
_FIXED_XI0_WEIGHT = 1e6

Smoothness = tuple[float, float]  # These are the weights of the roughness of ln α and of ln β.


def spline_basis(position: Floats) -> Any:
    """Return the sparse matrix that turns a curve's coefficients into its values at these positions."""
    return BSpline.design_matrix(np.clip(position, 0, 1), _KNOTS, _DEGREE)


def curve_slice(curve: int) -> slice:
    """Return the part of θ that belongs to a curve. The curves 0 to 3 are ln αx, ln βx, ln αy and ln βy."""
    return slice(curve * _COEFFICIENTS, (curve + 1) * _COEFFICIENTS)


class _ModelTerms(NamedTuple):
    uncoupled: Floats  # Π α · saturation(P / β)
    drives: list[Floats]  # P / β of each axis
    root_coupling: Floats  # √Ξ


@dataclass
class SplineProblem:
    """The samples to be fitted. ``position`` and ``power`` have one array for each axis."""

    position: list[Floats]
    power: list[Floats]
    efficiency: Floats

    def __post_init__(self) -> None:
        self.axes = len(self.position)
        self.offset_index = 2 * _COEFFICIENTS * self.axes
        coupling_parameters = len(_INITIAL_COUPLING) if self.axes == 2 else 0
        self._parameter_count = self.offset_index + 1 + coupling_parameters
        self._bases = [spline_basis(position) for position in self.position]

    def subset(self, selection: NDArray[np.bool_] | slice) -> "SplineProblem":
        """Return the problem for some of the samples."""
        return SplineProblem(
            [position[selection] for position in self.position],
            [power[selection] for power in self.power],
            self.efficiency[selection],
        )

    def initial_guess(self) -> Floats:
        """Return the θ of the flat α and β that fit best. It tries a range of β, and solves for α at each."""
        stride = 1 + len(self.efficiency) // _INITIAL_GUESS_SAMPLES
        # Clipping keeps outliers from spoiling the guess.
        efficiency = np.clip(self.efficiency[::stride], *np.percentile(self.efficiency, [1, 98]))
        trials = []
        for ratio in _INITIAL_BETA_RATIOS:
            betas = [ratio * power.max() for power in self.power]
            shape = np.ones(len(efficiency))
            for power, beta in zip(self.power, betas, strict=True):
                shape *= saturation(power[::stride] / beta)
            peak = max(float(shape @ efficiency / (shape @ shape + 1e-30)), 1e-6)
            squared_error = np.sum((peak * shape - efficiency) ** 2)
            trials.append((squared_error, peak, betas))
        _, peak, betas = min(trials)

        alpha = peak ** (1 / self.axes)
        curves = np.repeat([np.log([alpha, beta]) for beta in betas], _COEFFICIENTS)
        offset = 0.0
        coupling = _INITIAL_COUPLING if self.axes == 2 else []
        return np.concatenate([curves, [offset, *coupling]])

    def _log_alpha(self, theta: Floats, axis: int) -> Floats:
        return np.asarray(self._bases[axis] @ theta[curve_slice(2 * axis)])

    def _log_beta(self, theta: Floats, axis: int) -> Floats:
        return np.asarray(self._bases[axis] @ theta[curve_slice(2 * axis + 1)])

    def drives(self, theta: Floats) -> list[Floats]:
        """Return P / β of every sample, for each axis."""
        return [self.power[axis] * np.exp(-self._log_beta(theta, axis)) for axis in range(self.axes)]

    def _coupling_variables(self, theta: Floats) -> tuple[float, Floats, Floats]:
        """Return ξ0, and the ux and uy of every sample."""
        xi0, xi_x, xi_y = theta[COUPLING_SLICE]
        return xi0, self.position[0] - xi_x, self.position[1] - xi_y

    def _terms(self, theta: Floats) -> _ModelTerms:
        drives = self.drives(theta)
        factors = [np.exp(self._log_alpha(theta, axis)) * saturation(drive) for axis, drive in enumerate(drives)]
        uncoupled = np.prod(factors, axis=0)
        if self.axes == 1:
            return _ModelTerms(uncoupled, drives, np.ones(1))
        return _ModelTerms(uncoupled, drives, root_coupling_factor(*self._coupling_variables(theta)))

    def residual(self, theta: Floats) -> Floats:
        """Return each sample's reading minus the model's."""
        uncoupled, _, root_coupling = self._terms(theta)
        return np.asarray(self.efficiency - uncoupled * root_coupling**2 - theta[self.offset_index])

    def jacobian(self, theta: Floats) -> Any:
        """Return the sparse matrix of the derivatives of the model's readings by θ, with a row for each sample."""
        uncoupled, drives, root_coupling = self._terms(theta)
        light = uncoupled * root_coupling**2
        sample_count = len(light)

        # Every row has the same number of entries, so the values and their column indices are built as dense tables.
        values = []
        columns = []
        for axis, drive in enumerate(drives):
            basis_values = self._bases[axis].data.reshape(-1, _COEFFICIENTS_PER_SAMPLE)
            basis_columns = self._bases[axis].indices.reshape(-1, _COEFFICIENTS_PER_SAMPLE)
            by_log_alpha = light
            by_log_beta = -light * saturation_exponent(drive)
            for curve, derivative in ((2 * axis, by_log_alpha), (2 * axis + 1, by_log_beta)):
                values.append(derivative[:, None] * basis_values)
                columns.append(curve_slice(curve).start + basis_columns)

        by_offset = np.ones(sample_count)
        values.append(by_offset)
        if self.axes == 2:
            xi0, u, v = self._coupling_variables(theta)
            by_root = 2 * uncoupled * root_coupling
            by_xi0 = -by_root * (u * v) ** 2
            by_xi_x = 2 * by_root * xi0 * u * v**2
            by_xi_y = 2 * by_root * xi0 * u**2 * v
            values += [by_xi0, by_xi_x, by_xi_y]
        scalar_columns = np.arange(self.offset_index, self._parameter_count, dtype=np.int32)
        columns.append(np.tile(scalar_columns, (sample_count, 1)))

        table = np.column_stack(values)
        row_starts = np.arange(0, table.size + 1, table.shape[1])
        return sparse.csr_array(
            (table.ravel(), np.hstack(columns).ravel(), row_starts), shape=(sample_count, self._parameter_count)
        )

    @cached_property
    def _chunks(self) -> list[tuple[slice, "SplineProblem"]]:
        """Subsets that fit the processor's cache, which keeps the cost proportional to the number of samples."""
        starts = range(0, len(self.efficiency), _SAMPLES_PER_CHUNK)
        selections = [slice(start, start + _SAMPLES_PER_CHUNK) for start in starts]
        return [(selection, self.subset(selection)) for selection in selections]

    def normal_equations(self, theta: Floats, weight: Floats) -> tuple[Floats, Floats]:
        """Return JᵀWJ and JᵀWr, where J is the Jacobian, W holds the samples' weights, and r is the residual."""
        hessian = np.zeros((self._parameter_count, self._parameter_count))
        gradient = np.zeros(self._parameter_count)
        for selection, chunk in self._chunks:
            jacobian = chunk.jacobian(theta)
            weighted_transpose = (sparse.diags_array(weight[selection]) @ jacobian).T
            hessian += (weighted_transpose @ jacobian).toarray()
            gradient += weighted_transpose @ chunk.residual(theta)
        return hessian, gradient


@dataclass
class Penalty:
    """The penalty (θ − centre)ᵀ M (θ − centre), which is added to the sum of squared residuals.

    It has three parts. The roughness of each curve is penalised. A weak prior holds the parameters that the samples
    leave undetermined. Finally, the samples fix only the product αx αy, so the two are made equal in mid-band.

    Attributes
    ----------
    centre : ndarray
        The θ towards which the prior pulls.
    axes : int
        The number of axes.
    prior_weight : float
        The strength of the prior. When it equals the variance of the readings, the prior counts as one observation.
    fits_coupling : bool
        If this is false, ξ0 is held at its value in ``centre``.
    """

    centre: Floats
    axes: int
    prior_weight: float
    fits_coupling: bool

    def matrix(self, smoothness: Smoothness) -> Floats:
        """Return M."""
        identity = np.eye(_COEFFICIENTS)
        second = np.diff(identity, 2, axis=0)
        third = np.diff(identity, 3, axis=0)
        roughness = third.T @ third + _SECOND_DIFFERENCE_WEIGHT * second.T @ second
        blocks_of_an_axis = [weight * roughness + self.prior_weight / _COEFFICIENTS * identity for weight in smoothness]

        coupling_weights = _COUPLING_PRIOR_WEIGHTS if self.axes == 2 else []
        scalar_block = self.prior_weight * np.diag([_OFFSET_PRIOR_WEIGHT, *coupling_weights])
        matrix = linalg.block_diag(*(blocks_of_an_axis * self.axes), scalar_block)

        if self.axes == 2:
            # The scalar product of this vector with θ is ln αx − ln αy in the middle of the band.
            alpha_difference = np.zeros(len(matrix))
            mid_band = spline_basis(np.array([0.5])).toarray()[0]
            alpha_difference[curve_slice(0)] = mid_band
            alpha_difference[curve_slice(2)] = -mid_band
            matrix += _EQUAL_ALPHA_WEIGHT * np.outer(alpha_difference, alpha_difference)
            if not self.fits_coupling:
                matrix[XI0_INDEX, XI0_INDEX] += _FIXED_XI0_WEIGHT
        return np.asarray(matrix)
