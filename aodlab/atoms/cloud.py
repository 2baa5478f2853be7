"""Atoms and their motion. Lengths are in waists, or along the beam in Rayleigh ranges, and energies in depths."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aodlab.atoms.trap import BOLTZMANN, Trap, rayleigh_range
from aodlab.core import _native

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
_STEP = 0.1  # radians of the radial oscillation, at most
_SPACING = 0.2  # transit times between the points of the sum over the beam, at most
_BEAM = 3.0  # transit times to each side, where the beam has fallen to 10⁻⁴
PASSED = 10.0  # waists from a path, beyond which its sound has been filtered out
_SWEEPS = 24
NO_AOD = np.empty((0, 0), complex)  # the field of an axis that has none


class Grid(NamedTuple):
    """The steps in time, and the points across the beam."""

    step: float  # seconds
    stride: int
    half: int
    spacing: float

    @classmethod
    def of(cls, trap: Trap, deepest: float, tick: float = 0.0) -> "Grid":
        """`deepest` is in depths. A step is a whole number of `tick` seconds, if that is given."""
        longest = _STEP / (2 * math.pi * trap.radial_frequency * math.sqrt(deepest))
        stride = max(2, math.ceil(_SPACING * trap.transit / longest))
        step = _SPACING * trap.transit / stride
        step = max(1, math.floor(step / tick)) * tick if tick else step
        spacing = stride * step / trap.transit
        return cls(step, stride, math.ceil(_BEAM / spacing), spacing)

    @property
    def margin(self) -> int:
        """Steps of sound that the beam sees on each side of the present."""
        return self.half * self.stride


class Stage(NamedTuple):
    """The light over some steps, for some of the atoms."""

    x: _native.AxisField
    y: _native.AxisField
    atoms: Indices
    paths: Indices  # [atom, axis]


class Cloud:
    def __init__(self, trap: Trap, grid: Grid, static_depth: float) -> None:
        self._trap = trap
        self._static_depth = static_depth
        self._aperture = _native.Aperture(grid.half, grid.stride, grid.spacing, math.pi / grid.spacing - PASSED)
        lengths = np.array([trap.waist, trap.waist, rayleigh_range(trap)])
        self._pull = BOLTZMANN * trap.depth / trap.mass * (grid.step / lengths) ** 2
        self.states = np.empty((0, 6))  # place and velocity
        self.potentials = np.empty(0)

    def carry(self, stage: Stage, first: int, last: int) -> None:
        states = self.states[stage.atoms]
        self.potentials[stage.atoms] = self._carried(stage, first, last, states)
        self.states[stage.atoms] = states

    def fly(self, atoms: Indices, steps: int) -> None:
        """Far from any light."""
        self.states[atoms, :3] += steps * self.states[atoms, 3:]

    def _carried(self, stage: Stage, first: int, last: int, states: Floats) -> Floats:
        potentials = np.empty(len(states))
        scene = (stage.x, stage.y), self._aperture, self._static_depth, self._pull.tolist()
        _native.propagate_atoms(*scene, stage.paths, first, last, states, potentials)
        return potentials

    def potential_at(self, stage: Stage, step: int, places: Floats) -> Floats:
        """`places` are (x, y) in the focal plane, or (x, y, z)."""
        return self._carried(stage, step, step, np.pad(places, ((0, 0), (0, 6 - places.shape[1]))))

    @property
    def energies(self) -> Floats:
        return np.asarray(self.potentials + 0.5 * (self.states[:, 3:] ** 2 / self._pull).sum(axis=1))

    def load(self, stage: Stage, centres: Floats, random: np.random.Generator) -> None:
        """Draws bound atoms from the thermal state, by Metropolis steps from that of a harmonic trap.

        Where two in a row share a trap, the second mirrors the first. That halves the noise many times over, since
        what a push adds to one's energy by its phase alone, it takes from the other's.
        """
        warmth = self._trap.temperature / self._trap.depth
        centres = np.pad(centres, ((0, 0), (0, 1)))
        depths = np.maximum(-self.potential_at(stage, 0, centres), 1e-12)
        spread = np.sqrt(np.minimum(warmth / depths, 0.2))[:, None] * [0.5, 0.5, 0.5**0.5]
        offsets, speeds = np.zeros((2, *centres.shape))
        potentials = -depths
        for sweep in range(_SWEEPS if warmth else 0):
            tried = offsets + spread * random.standard_normal(centres.shape)
            there = self.potential_at(stage, 0, centres + tried)
            allowed = potentials - warmth * np.log1p(-random.random(len(there))) if sweep else 0
            taken = (there < allowed) & (there + 0.5 * (speeds**2).sum(axis=1) < 0)
            offsets[taken], potentials[taken] = tried[taken], there[taken]
            tried = math.sqrt(warmth) * random.standard_normal(centres.shape)
            taken = potentials + 0.5 * (tried**2).sum(axis=1) < 0
            speeds[taken] = tried[taken]
        firsts = np.arange(0, len(centres) - 1, 2)
        firsts = firsts[(centres[firsts] == centres[firsts + 1]).all(axis=1)]
        offsets[firsts + 1], speeds[firsts + 1] = -offsets[firsts], -speeds[firsts]
        self.states = np.hstack([centres + offsets, speeds * np.sqrt(self._pull)])
        self.potentials = self.potential_at(stage, 0, centres + offsets)
