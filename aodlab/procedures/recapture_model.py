"""The probability that a thermal atom is recaptured after a release, as a function of its temperature.

This is the model that the procedure `temperature` fits. It shares no code with the simulation in `aodlab.atoms`, so
that each checks the other.

One sample of atoms, which covers all temperatures, is followed through each release. The recapture at one temperature
is then the mean over that sample with Boltzmann weights, which is a smooth function that is cheap to evaluate.

Lengths are in waists, times in units of 1/ω for the radial angular frequency ω, and energies in trap depths.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from aodlab.base.types import Floats

if TYPE_CHECKING:
    from aodlab.atoms import Trap

# The range of temperatures, in trap depths. Above it the atoms evaporate, and a thermal state describes them badly.
MIN_TEMPERATURE = 2e-4
MAX_TEMPERATURE = 0.2

_BOLTZMANN = 1.380649e-23  # J/K
_SAMPLE_TEMPERATURES = np.geomspace(MIN_TEMPERATURE, MAX_TEMPERATURE, 8)
_ATOMS_PER_TEMPERATURE = 1024
_MASS = 4  # because m ω² w² is four trap depths
_EDGE_LENGTH = 2.5  # transit times on each side of a switching edge, beyond which the light has settled
_MAX_STEP = 0.25  # of 1/ω, and of the transit time


class RecaptureModel:
    """The recapture after releases of the durations `times`, in seconds.

    `switched_axes` is the number of AODs that switch the light. With 0, something else switches it at once.
    """

    def __init__(self, trap: Trap, times: Floats, switched_axes: int) -> None:
        omega = math.sqrt(4 * _BOLTZMANN * trap.depth / (trap.mass * trap.waist**2))
        self._rayleigh_range = math.pi * trap.waist / trap.wavelength
        self._transit = omega * trap.transit
        self._switched_axes = switched_axes

        positions, velocities, density = self._draw_sample()
        energies = self._energies(positions, velocities)
        is_bound = energies < 1
        self._initial_energies = energies[is_bound]
        self._log_density = np.log(density[is_bound])
        start = np.array([positions[:, is_bound], velocities[:, is_bound]])
        self._recaptured = np.array(self._follow_releases(start, omega * times), float)

    def __call__(self, temperature: float) -> Floats:
        """Return the probability of recapture after each release, for a temperature in trap depths."""
        weights = np.exp(-self._initial_energies / temperature - self._log_density)
        return np.asarray(self._recaptured @ weights / weights.sum())

    def _draw_sample(self) -> tuple[Floats, Floats, Floats]:
        """Return positions and velocities [coordinate, atom], and the density from which each atom was drawn.

        That density is the sum of a harmonic trap's thermal states at several temperatures. Sobol points cover it more
        evenly than random ones would.
        """
        from scipy.stats import qmc

        temperatures = np.repeat(_SAMPLE_TEMPERATURES, _ATOMS_PER_TEMPERATURE)
        deviates = qmc.MultivariateNormalQMC(np.zeros(6), seed=0).random(len(temperatures)).T * np.sqrt(temperatures)
        spring_constants = np.array([[4], [4], [2 / self._rayleigh_range**2]])
        harmonic_energies = (deviates**2).sum(axis=0) / 2
        density = (np.exp(-harmonic_energies[:, None] / _SAMPLE_TEMPERATURES) / _SAMPLE_TEMPERATURES**3).sum(axis=1)
        return deviates[:3] / np.sqrt(spring_constants), deviates[3:] / math.sqrt(_MASS), density

    def _energies(self, positions: Floats, velocities: Floats) -> Floats:
        """Return the energies above the bottom of the trap. An atom is bound below 1."""
        intensity, _ = self._light(positions, switching=None)
        return np.asarray(1 - intensity + _MASS / 2 * (velocities**2).sum(axis=0))

    def _follow_releases(self, start: Floats, durations: Floats) -> list[NDArray[np.bool_]]:
        """Return which atoms each release leaves bound. A state such as `start` holds the positions and velocities.

        A release begins at time 0, when the first edge in the sound crosses the centre of the input beam.
        """
        edge = _EDGE_LENGTH * self._transit if self._switched_axes else 0.0
        released = self._integrate(start, -edge, edge, math.inf)
        recaptured = []
        for duration in durations.tolist():
            dark_time = duration - 2 * edge
            if dark_time >= 0:
                positions, velocities = released
                after_flight = np.array([positions + dark_time * velocities, velocities])
                end = self._integrate(after_flight, duration - edge, duration + edge, duration)
            else:
                end = self._integrate(start, -edge, duration + edge, duration)
            recaptured.append(self._energies(*end) < 1)
        return recaptured

    def _integrate(self, state: Floats, start: float, end: float, duration: float) -> Floats:
        """Move the atoms from the time `start` to `end` of a release that lasts `duration`, by the leapfrog method."""
        positions, velocities = state.copy()
        steps = math.ceil((end - start) / (_MAX_STEP * min(1, self._transit)))
        for index in range(steps):
            step = (end - start) / steps
            time = start + (index + 0.5) * step
            positions += step / 2 * velocities
            _, gradient = self._light(positions, (time / self._transit, (time - duration) / self._transit))
            velocities += step / _MASS * gradient
            positions += step / 2 * velocities
        return np.array([positions, velocities])

    def _light(self, positions: Floats, switching: tuple[float, float] | None) -> tuple[Floats, Floats]:
        """Return the intensity and its gradient.

        `switching` holds the places s in the input beam, in its waists, at which the sound ends and starts again. Each
        axis contributes the factor |M₀|², where Mₙ is the integral of sⁿ exp(−s² + 2i x s − i z s²) / √π over the parts
        of the beam that have sound, and z is in Rayleigh ranges.
        """
        c = 1 + 1j * positions[2] / self._rayleigh_range
        factors, across, along = np.empty((3, 2, len(c)))
        for axis, x in enumerate(positions[:2]):
            if switching and axis < self._switched_axes:
                first_edge, second_edge = switching
                # The part behind the second edge is the mirror image of a part ahead of an edge.
                m0, m1, m2 = _moments_beyond(first_edge, x, c) + _moments_beyond(-second_edge, -x, c) * [[1], [-1], [1]]
            else:
                m0, m1, m2 = _moments_beyond(-math.inf, x, c)
            factors[axis] = np.abs(m0) ** 2
            across[axis] = -4 * (m0.conj() * m1).imag
            along[axis] = 2 * (m0.conj() * m2).imag / self._rayleigh_range
        gradient = np.vstack([across * factors[::-1], (along * factors[::-1]).sum(axis=0)])
        return factors.prod(axis=0), gradient


def _moments_beyond(edge: float, x: Floats, c: NDArray[np.complexfloating]) -> NDArray[np.complexfloating]:
    """Return the integrals of sⁿ exp(−c s² + 2i x s) / √π from s = `edge` to infinity, for n = 0, 1 and 2.

    The first is given by the Faddeeva function, and the others follow from integration by parts.
    """
    from scipy.special import wofz

    if edge > _EDGE_LENGTH:
        return np.zeros((3, len(x)), complex)
    root = np.sqrt(c)
    if edge < -_EDGE_LENGTH:
        m0 = np.exp(-(x**2) / c) / root
        m1 = 1j * x * m0 / c
        return np.array([m0, m1, (m0 + 2j * x * m1) / (2 * c)])
    at_edge = np.exp(-c * edge**2 + 2j * x * edge) / math.sqrt(math.pi)
    m0 = math.sqrt(math.pi) / (2 * root) * at_edge * wofz(1j * root * edge + x / root)
    m1 = (at_edge + 2j * x * m0) / (2 * c)
    return np.array([m0, m1, (edge * at_edge + m0 + 2j * x * m1) / (2 * c)])
