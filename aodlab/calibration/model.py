"""The efficiency model and its inverse, in float64. Tones run along the last dimension of every array."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aodlab.base.types import Floats


@dataclass(frozen=True, eq=False)
class Model:
    """Peak efficiency α and saturation power β, a row for each axis, on an even grid of frequencies (Hz)."""

    frequency: Floats
    alpha: Floats
    beta: Floats
    coupling: tuple[float, float, float]  # ξ0, and ξx and ξy in Hz

    def curves(self, axis: int, frequency: Floats) -> tuple[Floats, Floats]:
        return np.interp(frequency, self.frequency, self.alpha[axis]), np.interp(
            frequency, self.frequency, self.beta[axis]
        )

    def distance(self, axis: int, frequency: Floats) -> Floats:
        """u or v: how far a tone is from ξ, in spans of the band."""
        return np.asarray((frequency - self.coupling[1 + axis]) / (self.frequency[-1] - self.frequency[0]))

    def cross_term(self, frequency_x: Floats, frequency_y: Floats) -> Floats:
        """Ξ = (1 − ξ0 u² v²)²."""
        return (1 - self.coupling[0] * (self.distance(0, frequency_x) * self.distance(1, frequency_y)) ** 2) ** 2

    def peak(self, x: Floats, y: Floats | None = None) -> Floats:
        """A single spot's peak efficiency, indexed [y, x]."""
        peak = self.curves(0, x)[0]
        return peak if y is None else peak * self.curves(1, y)[0][:, None] * self.cross_term(x, y[:, None])

    def axis_efficiency(self, axis: int, frequency: Floats, power: Floats) -> Floats:
        """η_i = α_i (P_i / β_i) / s · sin²(π/2 √s), with s = Σ P / β."""
        alpha, beta = self.curves(axis, frequency)
        s = (power / beta).sum(axis=-1, keepdims=True)
        return np.asarray(alpha * power / beta * (np.pi / 2 * np.sinc(np.sqrt(s) / 2)) ** 2)

    def loads(self, frequency: Sequence[Floats], target: Sequence[Floats]) -> tuple[list[Floats], Floats]:
        """Each tone's load l, and the fraction L of their peak at which both AODs must run.

        l_i = T_i / (S_i α_i) and L = √(W Σlx Σly), where S_i = Σ_j T_j Ξ_ij over the other axis and W = Σ Tx Sx.
        Ξ is a polynomial, so S comes from three moments, in linear time.
        """
        load = [t / self.curves(axis, f)[0] for axis, (f, t) in enumerate(zip(frequency, target, strict=True))]
        if len(load) == 1:
            return load, load[0].sum(axis=-1, keepdims=True)
        xi0, square = self.coupling[0], [self.distance(axis, f) ** 2 for axis, f in enumerate(frequency)]
        sums = []
        for axis in (0, 1):
            m0, m2, m4 = ((target[1 - axis] * square[1 - axis] ** k).sum(axis=-1, keepdims=True) for k in range(3))
            sums.append(m0 - 2 * xi0 * m2 * square[axis] + xi0**2 * m4 * square[axis] ** 2)
            load[axis] = _ratio(load[axis], sums[axis])
        w, x, y = (part.sum(axis=-1, keepdims=True) for part in (target[0] * sums[0], *load))
        return load, np.sqrt(w * x * y)

    def powers(self, frequency: Sequence[Floats], target: Sequence[Floats]) -> list[Floats]:
        """P_i = β_i l_i / Σl · (4/π²) arcsin²√L, with L held at 1."""
        loads, total = self.loads(frequency, target)
        drive = (2 / np.pi * np.arcsin(np.sqrt(np.minimum(total, 1)))) ** 2
        return [
            self.curves(axis, f)[1] * _ratio(load, load.sum(axis=-1, keepdims=True)) * drive
            for axis, (f, load) in enumerate(zip(frequency, loads, strict=True))
        ]


def _ratio(top: Floats, bottom: Floats) -> Floats:
    """Zero where there is no light."""
    return top / np.where(bottom > 0, bottom, np.inf)
