"""Simulated atoms in static traps: loaded at random, imaged with shot noise, and moved by what the engine plays."""

import numpy as np
from numpy.typing import NDArray

from aodlab.atoms.trajectories import follow
from aodlab.atoms.trap import Trap
from aodlab.engine import Engine
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.transport import Mask

_PITCH = 10  # pixels
_WIDTH = 1.3  # pixels, the standard deviation of an atom's image
_PHOTONS = 120  # from an atom
_STRAY = 1.0  # photons on a pixel
_READ_NOISE, _OFFSET = 1.0, 100
_LOSS = 0.002  # for each image, to the imaging light and the background gas


def fluorescence(atoms: Mask, random: np.random.Generator) -> NDArray[np.uint16]:
    def profiles(sites: int) -> NDArray[np.float64]:
        distance = np.arange(_PITCH * (sites + 1) + 2)[:, None] - _PITCH * (np.arange(sites) + 1.03)
        return np.asarray(np.exp(-((distance / _WIDTH) ** 2) / 2) / (_WIDTH * (2 * np.pi) ** 0.5))

    photons = random.poisson(_PHOTONS * profiles(atoms.shape[0]) @ atoms @ profiles(atoms.shape[1]).T + _STRAY)
    return np.asarray(np.rint(photons + random.normal(_OFFSET, _READ_NOISE, photons.shape)), np.uint16)


class SimulatedShots:
    def __init__(self, sites: Pattern, trap: Trap, loading: float, random: np.random.Generator) -> None:
        self._sites = sites
        self._trap = trap
        self._loading = loading
        self._random = random
        self.atoms: Mask = np.zeros((1 if sites.y is None else len(sites.y), len(sites.x)), bool)

    def image(self, fresh: bool) -> NDArray[np.uint16]:
        """Imaging also cools the atoms again."""
        chance = self._random.random(self.atoms.shape)
        self.atoms = chance < self._loading if fresh else self.atoms & (chance > _LOSS)
        return fluorescence(self.atoms, self._random)

    def play(self, engine: Engine, sequence: Sequence) -> None:
        if not self.atoms.any():
            return
        seed = int(self._random.integers(2**32))
        data = follow(engine, sequence, self._trap, atoms=1, seed=seed, static=self._sites, occupancy=self.atoms)
        end = data.isel(time=-1, atom=data.bound.values)
        columns = np.abs(end.x.values[:, None] - self._sites.x.frequency).argmin(axis=1)
        rows = 0 if self._sites.y is None else np.abs(end.y.values[:, None] - self._sites.y.frequency).argmin(axis=1)
        counts = np.zeros(self.atoms.shape, int)
        np.add.at(counts, (rows, columns), 1)
        self.atoms = counts % 2 == 1  # atoms in one trap are lost in pairs
