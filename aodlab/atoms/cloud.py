"""Classical atoms and their motion, which the native core integrates.

Lengths are in waists across the beam and in Rayleigh ranges along it. Times are in steps, and energies in trap depths.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from aodlab.atoms.scales import BOLTZMANN, TrapParameters, rayleigh_range
from aodlab.base.types import Floats
from aodlab.core import _native

Indices = NDArray[np.int64]

FILTER_CUTOFF = 10.0  # waists from an atom's path, beyond which the acoustic field has been filtered out
NO_AOD = np.empty((0, 0), np.complex64)  # the acoustic field of an axis that has no AOD

_MAX_PHASE_PER_STEP = 0.1  # radians of the radial oscillation
_MAX_POINT_SPACING = 0.2  # transit times between the points of the sum over the beam
_BEAM_HALF_WIDTH = 3.0  # transit times, at which the beam's amplitude has fallen to 10⁻⁴
_METROPOLIS_SWEEPS = 24
_MAX_PROPOSAL_ENERGY = 0.2  # of the local depth; it limits the Metropolis proposals in a shallow trap
# In a harmonic trap at kT = depth, the standard deviations of x and y in waists, and of z in Rayleigh ranges.
_THERMAL_WIDTHS = (0.5, 0.5, 0.5**0.5)


class IntegrationGrid(NamedTuple):
    """The time step, and the points at which the diffraction integral samples the sound across the beam."""

    step: float  # seconds
    stride: int  # steps between neighbouring points
    half_points: int  # points on each side of the beam's centre
    spacing: float  # transit times between neighbouring points

    @classmethod
    def for_trap(cls, trap: TrapParameters, max_depth: float, sample_period: float = 0.0) -> Self:
        """Return a grid that resolves the oscillation in a potential `max_depth` trap depths deep.

        If `sample_period` is given, in seconds, the step is a whole multiple of it.
        """
        max_step = _MAX_PHASE_PER_STEP / (2 * math.pi * trap.radial_frequency * math.sqrt(max_depth))
        stride = max(2, math.ceil(_MAX_POINT_SPACING * trap.transit / max_step))
        step = _MAX_POINT_SPACING * trap.transit / stride
        if sample_period:
            step = max(1, math.floor(step / sample_period)) * sample_period
        spacing = stride * step / trap.transit
        return cls(step, stride, math.ceil(_BEAM_HALF_WIDTH / spacing), spacing)

    @property
    def margin(self) -> int:
        """The number of steps of sound that lie in the beam on each side of its centre."""
        return self.half_points * self.stride


class LightField(NamedTuple):
    """The light during a range of steps, near the paths of some of the atoms."""

    x: _native.AxisField
    y: _native.AxisField
    atoms: Indices  # the indices of those atoms in the cloud
    paths: Indices  # [atom, axis]: which of the axis's paths the atom is near


def find_mirror_images(centres: Floats) -> Indices:
    """Return the atoms that `AtomCloud.load` makes the mirror image of the atom before, given their traps' centres."""
    seconds = np.arange(1, len(centres), 2)
    shares_trap = (centres[seconds] == centres[seconds - 1]).all(axis=1)
    return np.asarray(seconds[shares_trap])


class AtomCloud:
    """Atoms that do not interact, in tweezers and in static traps that are `static_depth` trap depths deep."""

    def __init__(self, trap: TrapParameters, grid: IntegrationGrid, static_depth: float) -> None:
        self._trap = trap
        self._static_depth = static_depth
        # The discrete sum over the beam repeats itself every π / spacing waists. The light ends before that alias.
        alias_free_range = math.pi / grid.spacing - FILTER_CUTOFF
        self._aperture = _native.Aperture(grid.half_points, grid.stride, grid.spacing, alias_free_range)
        length_units = np.array([trap.waist, trap.waist, rayleigh_range(trap)])
        # The acceleration along x, y and z for a unit slope of the potential.
        self._inverse_mass = BOLTZMANN * trap.depth / trap.mass * (grid.step / length_units) ** 2
        self.states = np.empty((0, 6))  # [atom]: x, y and z, and then the velocities along them
        self.potentials = np.empty(0)

    @property
    def energies(self) -> Floats:
        """Each atom's total energy, which is negative if the atom is bound."""
        kinetic = 0.5 * (self.states[:, 3:] ** 2 / self._inverse_mass).sum(axis=1)
        return np.asarray(self.potentials + kinetic)

    def propagate(self, light: LightField, first: int, last: int) -> None:
        """Move the light field's atoms from its step `first` to its step `last`."""
        states = self.states[light.atoms]
        self.potentials[light.atoms] = self._integrate(light, first, last, states)
        self.states[light.atoms] = states

    def propagate_freely(self, atoms: Indices, steps: int) -> None:
        """Move these atoms in straight lines, as they do far from any light."""
        self.states[atoms, :3] += steps * self.states[atoms, 3:]

    def potential_at(self, light: LightField, step: int, positions: Floats) -> Floats:
        """Return the potential at one position for each atom: (x, y, z), or (x, y) in the focal plane."""
        states = np.pad(positions, ((0, 0), (0, 6 - positions.shape[1])))
        return self._integrate(light, step, step, states)

    def _integrate(self, light: LightField, first: int, last: int, states: Floats) -> Floats:
        """Advance `states` in place, and return the potential at each final position."""
        potentials = np.empty(len(states))
        _native.propagate_atoms(
            (light.x, light.y),
            self._aperture,
            self._static_depth,
            self._inverse_mass.tolist(),
            light.paths,
            first,
            last,
            states,
            potentials,
        )
        return potentials

    def load(self, light: LightField, centres: Floats, random: np.random.Generator) -> None:
        """Put one bound, thermal atom into the trap at each (x, y) of `centres`.

        Consecutive atoms in the same trap form antithetic pairs: the second is the first's mirror image. The part of a
        kick's energy that depends on the oscillation's phase then cancels within the pair, which greatly reduces the
        statistical noise of the mean heating.
        """
        centres = np.pad(centres, ((0, 0), (0, 1)))
        offsets, velocities = self._draw_thermal_states(light, centres, random)
        mirrored = find_mirror_images(centres)
        offsets[mirrored] = -offsets[mirrored - 1]
        velocities[mirrored] = -velocities[mirrored - 1]
        self.states = np.hstack([centres + offsets, velocities * np.sqrt(self._inverse_mass)])
        self.potentials = self.potential_at(light, 0, centres + offsets)

    def _draw_thermal_states(
        self, light: LightField, centres: Floats, random: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Return offsets from the centres, and velocities for a unit mass, from the thermal state of bound atoms.

        The first sweep draws from the thermal state of a harmonic trap. The others are Metropolis steps in the true
        potential.
        """
        thermal_energy = self._trap.temperature / self._trap.depth
        depths = np.maximum(-self.potential_at(light, 0, centres), 1e-12)
        widths = np.sqrt(np.minimum(thermal_energy / depths, _MAX_PROPOSAL_ENERGY))[:, None] * _THERMAL_WIDTHS
        offsets = np.zeros(centres.shape)
        velocities = np.zeros(centres.shape)
        if not thermal_energy:
            return offsets, velocities
        potentials = -depths
        for sweep in range(_METROPOLIS_SWEEPS):
            trial_offsets = offsets + widths * random.standard_normal(centres.shape)
            trial_potentials = self.potential_at(light, 0, centres + trial_offsets)
            if sweep == 0:
                max_potentials = np.zeros(len(centres))
            else:
                # This accepts a rise ΔU with the probability exp(−ΔU / kT).
                max_potentials = potentials - thermal_energy * np.log1p(-random.random(len(centres)))
            is_bound = trial_potentials + 0.5 * (velocities**2).sum(axis=1) < 0
            accepted = (trial_potentials < max_potentials) & is_bound
            offsets[accepted] = trial_offsets[accepted]
            potentials[accepted] = trial_potentials[accepted]

            trial_velocities = math.sqrt(thermal_energy) * random.standard_normal(centres.shape)
            is_bound = potentials + 0.5 * (trial_velocities**2).sum(axis=1) < 0
            velocities[is_bound] = trial_velocities[is_bound]
        return offsets, velocities
