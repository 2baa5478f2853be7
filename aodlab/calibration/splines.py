"""Penalised splines for ln α and ln β, fitted by damped Gauss-Newton steps with an analytic sparse Jacobian.

The parameters are the spline coefficients of ln α and ln β for each axis in turn, the meter's offset, and for two
axes ξ0, ξx and ξy. Positions, ξx and ξy included, run from 0 to 1 over the band.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.interpolate import BSpline

from aodlab.base.types import Floats

INTERVALS = 40
SIZE = INTERVALS + 3
FOLDS = 5
_CHUNK = 4096
SMOOTHNESS = 10.0 ** np.arange(-3.0, 5.0)
_KNOTS = np.arange(-3, INTERVALS + 4) / INTERVALS


def basis(position: Floats) -> Any:
    return BSpline.design_matrix(np.clip(position, 0, 1), _KNOTS, 3)


@dataclass
class Problem:
    position: list[Floats]
    power: list[Floats]
    efficiency: Floats

    def __post_init__(self) -> None:
        self.bases = [basis(p) for p in self.position]
        self.axes = len(self.position)
        self.offset = 2 * SIZE * self.axes
        self.size = self.offset + (4 if self.axes == 2 else 1)

    def part(self, keep: NDArray[np.bool_] | slice) -> "Problem":
        return Problem([p[keep] for p in self.position], [p[keep] for p in self.power], self.efficiency[keep])

    def start(self) -> Floats:
        """The best flat α and β."""
        few = slice(None, None, 1 + len(self.efficiency) // 5000)
        light = np.clip(self.efficiency[few], *np.percentile(self.efficiency, [1, 98]))
        trials = []
        for ratio in np.geomspace(0.15, 4, 24):
            beta = [ratio * p.max() for p in self.power]
            shape = np.prod(
                [np.sin(np.pi / 2 * np.sqrt(p[few] / b)) ** 2 for p, b in zip(self.power, beta, strict=True)], axis=0
            )
            alpha = max(shape @ light / (shape @ shape + 1e-30), 1e-6)
            trials.append((np.sum((alpha * shape - light) ** 2), alpha, beta))
        _, alpha, beta = min(trials)
        curves = np.repeat([np.log([alpha ** (1 / self.axes), b]) for b in beta], SIZE)
        return np.concatenate([curves, [0.0, 0.3, 0.5, 0.5][: self.size - self.offset]])

    def saturation(self, theta: Floats) -> list[Floats]:
        """P / β for each axis."""
        curves = theta[: self.offset].reshape(self.axes, 2, SIZE)
        return [p * np.exp(-(b @ c[1])) for p, b, c in zip(self.power, self.bases, curves, strict=True)]

    def _terms(self, theta: Floats) -> tuple[Floats, list[Floats], Floats]:
        """The light without Ξ, each axis's angle π/2 √(P/β), and √Ξ."""
        curves = theta[: self.offset].reshape(self.axes, 2, SIZE)
        angles = [np.pi / 2 * np.sqrt(s) for s in self.saturation(theta)]
        light = np.prod(
            [np.exp(b @ c[0]) * np.sin(a) ** 2 for b, c, a in zip(self.bases, curves, angles, strict=True)], axis=0
        )
        if self.axes == 1:
            return light, angles, np.ones(1)
        return light, angles, 1 - theta[-3] * ((self.position[0] - theta[-2]) * (self.position[1] - theta[-1])) ** 2

    def residual(self, theta: Floats) -> Floats:
        light, _, root = self._terms(theta)
        return np.asarray(self.efficiency - light * root**2 - theta[self.offset])

    def jacobian(self, theta: Floats) -> Any:
        light, angles, root = self._terms(theta)
        model = light * root**2
        slopes = [slope for angle in angles for slope in (model, -model * np.cos(angle) / np.sinc(angle / np.pi))]
        # Each sample touches four coefficients of each curve.
        values = [slope[:, None] * self.bases[k // 2].data.reshape(-1, 4) for k, slope in enumerate(slopes)]
        columns = [k * SIZE + self.bases[k // 2].indices.reshape(-1, 4) for k in range(len(slopes))]
        dense = [np.ones_like(model)]
        if self.axes == 2:
            u, v, pull = self.position[0] - theta[-2], self.position[1] - theta[-1], 2 * light * root
            dense += [-pull * (u * v) ** 2, 2 * pull * theta[-3] * u * v**2, 2 * pull * theta[-3] * u**2 * v]
        table = np.column_stack([*values, *dense])
        where = np.hstack([*columns, np.tile(np.arange(self.offset, self.size, dtype=np.int32), (len(model), 1))])
        starts = np.arange(0, table.size + 1, table.shape[1])
        return sparse.csr_array((table.ravel(), where.ravel(), starts), shape=(len(model), self.size))

    @cached_property
    def _chunks(self) -> list[tuple[slice, "Problem"]]:
        """Pieces that fit the cache, which keeps the cost in proportion to the samples."""
        cuts = [slice(start, start + _CHUNK) for start in range(0, len(self.efficiency), _CHUNK)]
        return [(cut, self.part(cut)) for cut in cuts]

    def normal(self, theta: Floats, weight: Floats) -> tuple[Floats, Floats]:
        """JᵀWJ and JᵀWr."""
        hessian, gradient = np.zeros((self.size, self.size)), np.zeros(self.size)
        for cut, part in self._chunks:
            jacobian = part.jacobian(theta)
            weighted = (sparse.diags_array(weight[cut]) @ jacobian).T
            hessian += (weighted @ jacobian).toarray()
            gradient += weighted @ part.residual(theta)
        return hessian, gradient


@dataclass
class Penalty:
    """(θ − centre)ᵀ M (θ − centre): roughness, a weak pull on what the data may leave open, and αx(νc) = αy(νc)."""

    centre: Floats
    axes: int
    pull: float  # the readings' variance, so that the pull counts as one observation
    coupled: bool = True  # or else ξ0 is held at its centre

    def matrix(self, smoothness: tuple[float, float]) -> Floats:
        third, second = (np.diff(np.eye(SIZE), order, axis=0) for order in (3, 2))
        rough = third.T @ third + 0.01 * second.T @ second
        curves = [s * rough + self.pull / SIZE * np.eye(SIZE) for s in smoothness] * self.axes
        matrix = linalg.block_diag(*curves, self.pull * np.diag([1.0, 0.1, 4, 4][: 1 + 3 * (self.axes - 1)]))
        if self.axes == 2:
            gauge = np.zeros(len(matrix))
            gauge[:SIZE] = basis(np.array([0.5])).toarray()[0]
            gauge[2 * SIZE : 3 * SIZE] = -gauge[:SIZE]
            matrix += 1e3 * np.outer(gauge, gauge)
            matrix[-3, -3] += 0 if self.coupled else 1e6
        return np.asarray(matrix)


def spread(residual: Floats) -> float:
    """A standard deviation that wild readings do not move."""
    return max(float(np.percentile(np.abs(residual), 80)) / 1.28, 1e-5)


def weights(residual: Floats) -> Floats:
    """Near 1 within three deviations, and falling fast enough beyond for a wild reading to count for nothing."""
    return 1 / (1 + (residual / (5 * spread(residual))) ** 4)


def solve(problem: Problem, theta: Floats, penalty: Penalty, smoothness: tuple[float, float], steps: int) -> Floats:
    matrix, damping = penalty.matrix(smoothness), 1e-5

    def cost(at: Floats, weight: Floats) -> float:
        with np.errstate(all="ignore"):
            return float(weight @ problem.residual(at) ** 2 + (at - penalty.centre) @ matrix @ (at - penalty.centre))

    for _ in range(steps):
        weight = weights(problem.residual(theta))
        hessian, gradient = problem.normal(theta, weight)
        gradient -= matrix @ (theta - penalty.centre)
        before = cost(theta, weight)
        while damping < 1e6:
            trial = theta + np.linalg.solve(hessian + matrix + damping * np.diag(np.diag(hessian) + 1e-9), gradient)
            if (after := cost(trial, weight)) <= before:
                break
            damping *= 10
        else:
            break
        theta, damping = trial, damping / 10
        if before - after < 1e-4 * before:
            break
    return theta


class CrossValidation:
    """Five-fold validation about a solution. Each fold's fit is one linear step, so many smoothnesses cost little."""

    def __init__(self, problem: Problem, theta: Floats, penalty: Penalty) -> None:
        self.theta, self.penalty = theta, penalty
        self.fold = np.random.default_rng(0).permutation(len(problem.efficiency)) % FOLDS
        self.weight = weights(problem.residual(theta))
        self.parts = [problem.part(self.fold == k) for k in range(FOLDS)]
        self.normals = [part.normal(theta, self.weight[self.fold == k]) for k, part in enumerate(self.parts)]
        self.hessian, self.gradient = (np.sum([n[k] for n in self.normals], axis=0) for k in (0, 1))

    def _steps(self, smoothness: tuple[float, float]) -> list[Floats]:
        matrix = self.penalty.matrix(smoothness)
        gradient = self.gradient - matrix @ (self.theta - self.penalty.centre)
        return [np.linalg.solve(self.hessian - h + matrix, gradient - g) for h, g in self.normals]

    def _score(self, smoothness: tuple[float, float]) -> float:
        return sum(
            float(d @ h @ d - 2 * d @ g) for d, (h, g) in zip(self._steps(smoothness), self.normals, strict=True)
        )

    def best(self, unit: float) -> tuple[float, float]:
        return min(((a * unit, b * unit) for a in SMOOTHNESS for b in SMOOTHNESS), key=self._score)

    def residuals(self, smoothness: tuple[float, float]) -> Floats:
        """Each sample's residual under the fit that did not see it."""
        found = np.empty(len(self.fold))
        for k, (part, step) in enumerate(zip(self.parts, self._steps(smoothness), strict=True)):
            found[self.fold == k] = part.residual(self.theta) - part.jacobian(self.theta) @ step
        return found
