"""The efficiency model and its inverse, in float64.

The symbols are those of docs/model.md:

=======  =============================================================================
α, β     an axis's peak efficiency and saturation power, as functions of frequency
P        a tone's power fraction
s        an axis's drive, which is the sum of P / β over its tones
η        a tone's efficiency on its own axis
T        a tone's target, which is the efficiency that a pattern asks of it
Ξ        the coupling factor, which multiplies the efficiency of a spot
ux, uy   the distances of an x and a y tone from ξx and ξy, in widths of the band
l        a tone's load, which sets its share of its axis's drive
L        the total load, which is the fraction of their peak at which the AODs run
b        the balance, which moves load from one axis to the other
C        the ceiling, which is the load up to which the balance may drive an axis
=======  =============================================================================

Axis 0 is x and axis 1 is y. Tones run along the last dimension of an array, and frequencies are in Hz.

The functions at the top are the only statement of the saturation law and of the coupling in Python, and the fit uses
them too. core/loop/model.hpp is their counterpart in C++.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aodlab.base.types import Floats

Coupling = tuple[float, float, float]

# Closer to saturation, much more rf power gains little light, and a calibration is least certain there.
_MAX_CEILING = 0.95
_CEILING_POWER_MARGIN = 0.98  # The ceiling stays within this fraction of the power limit.


def saturation(s: Floats) -> Floats:
    """Return sin²(π/2 · √s), the fraction of its peak efficiency that an axis reaches at the drive s."""
    return np.asarray(np.sin(_rotation_angle(s)) ** 2)


def saturation_exponent(s: Floats) -> Floats:
    """Return the derivative of ln(saturation) by ln s, which is φ cot φ with φ = π/2 · √s."""
    angle = _rotation_angle(s)
    return np.asarray(np.cos(angle) / np.sinc(angle / np.pi))  # This form is finite at s = 0.


def inverse_saturation(load: Floats) -> Floats:
    """Return the drive s = (2/π · arcsin √L)² at which an axis has the load L. A load above 1 is taken as 1."""
    return np.asarray((2 / np.pi * np.arcsin(np.sqrt(np.minimum(load, 1)))) ** 2)


def _rotation_angle(s: Floats) -> Floats:
    return np.asarray(np.pi / 2 * np.sqrt(s))


def root_coupling_factor(xi0: float, u_x: Floats, u_y: Floats) -> Floats:
    """Return 1 − ξ0 ux² uy², whose square is the coupling factor Ξ."""
    return 1 - xi0 * (u_x * u_y) ** 2


def axis_loads(total_load: Floats, balance: Floats | float, ceiling: float) -> tuple[Floats, Floats]:
    """Return the loads of x and of y, whose product is L² whatever the balance.

    One axis runs at q L and the other at L / q, where q = 1 − |b| (1 − L / C). A positive balance relieves x. From the
    ceiling on, both run at L.
    """
    q = 1 - np.abs(balance) * np.maximum(1 - total_load / ceiling, 0)
    x_factor = q ** np.sign(balance)
    return total_load * x_factor, total_load / x_factor


@dataclass(frozen=True, eq=False)
class Model:
    """The parameters of the model, with the equations that use them.

    Attributes
    ----------
    frequency : ndarray
        An evenly spaced grid of frequencies that covers the band.
    alpha, beta : ndarray
        The tables of α and β on that grid, with one row for each axis.
    coupling : tuple of float
        The parameters (ξ0, ξx, ξy) of the coupling. The last two are in Hz.
    """

    frequency: Floats
    alpha: Floats
    beta: Floats
    coupling: Coupling

    def alpha_at(self, axis: int, frequency: Floats) -> Floats:
        """Interpolate the peak efficiency α linearly."""
        return np.asarray(np.interp(frequency, self.frequency, self.alpha[axis]))

    def beta_at(self, axis: int, frequency: Floats) -> Floats:
        """Interpolate the saturation power β linearly."""
        return np.asarray(np.interp(frequency, self.frequency, self.beta[axis]))

    def curves(self, axis: int, frequency: Floats) -> tuple[Floats, Floats]:
        """Return α and β at these frequencies."""
        return self.alpha_at(axis, frequency), self.beta_at(axis, frequency)

    def distances(self, frequency_x: Floats, frequency_y: Floats) -> tuple[Floats, Floats]:
        """Return ux = (νx − ξx) / B and uy = (νy − ξy) / B, where B is the width of the band."""
        _, xi_x, xi_y = self.coupling
        band_width = self.frequency[-1] - self.frequency[0]
        u_x = (frequency_x - xi_x) / band_width
        u_y = (frequency_y - xi_y) / band_width
        return u_x, u_y

    def coupling_factor(self, frequency_x: Floats, frequency_y: Floats) -> Floats:
        """Return the coupling factor Ξ = (1 − ξ0 ux² uy²)². The two arrays are broadcast together."""
        return root_coupling_factor(self.coupling[0], *self.distances(frequency_x, frequency_y)) ** 2

    def peak(self, frequency_x: Floats, frequency_y: Floats | None = None) -> Floats:
        """Return the peak efficiency αx αy Ξ of a single spot, indexed [y, x]. For one axis it is αx."""
        alpha_x = self.alpha_at(0, frequency_x)
        if frequency_y is None:
            return alpha_x
        y_column = frequency_y[:, None]
        alpha_y = self.alpha_at(1, y_column)
        return alpha_x * alpha_y * self.coupling_factor(frequency_x, y_column)

    def axis_efficiency(self, axis: int, frequency: Floats, power: Floats) -> Floats:
        """Return each tone's efficiency η_i = α_i · (P_i / β_i) / s · saturation(s), where s = Σ P / β."""
        alpha, beta = self.curves(axis, frequency)
        s = _sum_over_tones(power / beta)
        return alpha * _divide_or_zero(power / beta, s) * saturation(s)

    def loads(self, frequency: Sequence[Floats], target: Sequence[Floats]) -> tuple[list[Floats], Floats]:
        """Return the loads l of each axis's tones, and the total load L. The light is reachable while L ≤ 1.

        With one axis, l_i = T_i / α_i and L = Σ l. With two axes the equations for x are these, and those for y
        are alike::

            Sx_i = Σ_j Ty_j Ξ_ij
            lx_i = Tx_i / (αx_i Sx_i)
            L    = √(Σ Tx Sx · Σ lx · Σ ly)
        """
        if len(frequency) == 1:
            (target_x,) = target
            load_x = target_x / self.alpha_at(0, frequency[0])
            return [load_x], _sum_over_tones(load_x)

        frequency_x, frequency_y = frequency
        target_x, target_y = target
        xi0 = self.coupling[0]
        u_x, u_y = self.distances(frequency_x, frequency_y)
        s_x = _sum_coupling_factors(xi0, u_x, u_y, target_y)
        s_y = _sum_coupling_factors(xi0, u_y, u_x, target_x)
        load_x = _divide_or_zero(target_x / self.alpha_at(0, frequency_x), s_x)
        load_y = _divide_or_zero(target_y / self.alpha_at(1, frequency_y), s_y)
        total_load = np.sqrt(_sum_over_tones(target_x * s_x) * _sum_over_tones(load_x) * _sum_over_tones(load_y))
        return [load_x, load_y], total_load

    def ceiling(self, power_limit: float) -> float:
        """Return the load C up to which an axis stays within the power limit and full scale, anywhere in the band."""
        max_drive = _CEILING_POWER_MARGIN * min(power_limit, 1) / self.beta.max()
        return min(float(saturation(np.minimum(max_drive, 1))), _MAX_CEILING)

    def powers(
        self,
        frequency: Sequence[Floats],
        target: Sequence[Floats],
        balance: Floats | float = 0.0,
        power_limit: float = 1.0,
    ) -> list[Floats]:
        """Return the power fractions P_i = β_i · l_i / Σ l · s of each axis's tones.

        Here s is the drive that gives the axis its load. A total load L above 1 is taken as 1. The power limit only
        bounds the effect of the balance.
        """
        loads, total_load = self.loads(frequency, target)
        load_of_axis = axis_loads(total_load, balance, self.ceiling(power_limit))
        powers = []
        for axis, load in enumerate(loads):
            s = inverse_saturation(load_of_axis[axis])
            beta = self.beta_at(axis, frequency[axis])
            powers.append(beta * _divide_or_zero(load, _sum_over_tones(load)) * s)
        return powers

    def line_power_bound(self, light: Floats, balance: float, power_limit: float) -> Floats:
        """Return an upper bound on the power fraction of the relieved axis, for a line with this light anywhere."""
        worst_peak = self.alpha.min(axis=1).prod()
        if len(self.alpha) == 2:
            edges = self.frequency[[0, -1]]
            worst_peak *= min(1, self.coupling_factor(edges, edges[:, None]).min())
            load, _ = axis_loads(np.sqrt(light / worst_peak), balance, self.ceiling(power_limit))
        else:
            load = light / worst_peak
        return np.asarray(self.beta.max() * inverse_saturation(load))


def _sum_coupling_factors(xi0: float, u: Floats, v: Floats, target: Floats) -> Floats:
    """Return S_i = Σ_j T_j (1 − ξ0 u_i² v_j²)², where the index j runs over the tones of the other axis.

    Here u stands for this axis's distances, ux or uy, and v for the other's. Expanding the square leaves only the
    moments m_k = Σ_j T_j v_j^k, so the cost is linear in the number of tones.
    """
    u_squared = u**2
    v_squared = v**2
    m0 = _sum_over_tones(target)
    m2 = _sum_over_tones(target * v_squared)
    m4 = _sum_over_tones(target * v_squared**2)
    return m0 - 2 * xi0 * m2 * u_squared + xi0**2 * m4 * u_squared**2


def _sum_over_tones(values: Floats) -> Floats:
    return np.asarray(values.sum(axis=-1, keepdims=True))


def _divide_or_zero(numerator: Floats, denominator: Floats) -> Floats:
    """Divide, but return zero where the denominator is not positive. That happens when an axis asks for no light."""
    return numerator / np.where(denominator > 0, denominator, np.inf)
