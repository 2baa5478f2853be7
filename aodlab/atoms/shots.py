"""Simulated shots of an experiment: atoms are loaded into static traps at random, imaged, and moved by a sequence."""

import numpy as np
from numpy.typing import NDArray

from aodlab.atoms.trajectories import follow
from aodlab.atoms.trap import Trap
from aodlab.base.types import Floats
from aodlab.engine import Engine
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.transport import Mask

_SITE_PITCH = 10  # pixels
_FIRST_SITE = 1.03  # pitches from the frame's edge, so that the sites are not centred on pixels
_PSF_WIDTH = 1.3  # pixels: the standard deviation of the point-spread function
_PHOTONS_PER_ATOM = 120
_STRAY_PHOTONS_PER_PIXEL = 1.0
_READ_NOISE = 1.0  # counts
_CAMERA_OFFSET = 100  # counts
_LOSS_PER_IMAGE = 0.002  # the probability of losing an atom to the imaging light or the background gas


def simulate_frame(atoms: Mask, random: np.random.Generator) -> NDArray[np.uint16]:
    """Return a camera's frame of the occupancy `atoms` [y, x], with shot noise and read noise."""
    rows, columns = atoms.shape
    mean_photons = _PHOTONS_PER_ATOM * _point_spread(rows) @ atoms @ _point_spread(columns).T
    photons = random.poisson(mean_photons + _STRAY_PHOTONS_PER_PIXEL)
    return np.asarray(np.rint(photons + random.normal(_CAMERA_OFFSET, _READ_NOISE, photons.shape)), np.uint16)


def _point_spread(sites: int) -> Floats:
    """Return the normalised Gaussian image of each site along one axis, as [pixel, site]."""
    pixels = np.arange(_SITE_PITCH * (sites + 1) + 2)
    distance = pixels[:, None] - _SITE_PITCH * (np.arange(sites) + _FIRST_SITE)
    return np.asarray(np.exp(-((distance / _PSF_WIDTH) ** 2) / 2) / (_PSF_WIDTH * (2 * np.pi) ** 0.5))


class SimulatedShots:
    """Static traps at `sites`, each of which loads an atom with the probability `loading`."""

    def __init__(self, sites: Pattern, trap: Trap, loading: float, random: np.random.Generator) -> None:
        self._sites = sites
        self._trap = trap
        self._loading = loading
        self._random = random
        rows = 1 if sites.y is None else len(sites.y)
        self.occupancy: Mask = np.zeros((rows, len(sites.x)), bool)

    def take_image(self, fresh: bool) -> NDArray[np.uint16]:
        """Return a frame, after loading new atoms if `fresh`. Imaging also cools the atoms again."""
        draws = self._random.random(self.occupancy.shape)
        if fresh:
            self.occupancy = draws < self._loading
        else:
            self.occupancy = self.occupancy & (draws > _LOSS_PER_IMAGE)
        return simulate_frame(self.occupancy, self._random)

    def apply(self, engine: Engine, sequence: Sequence) -> None:
        """Move the atoms by a sequence. Each atom that stays bound ends on the nearest site."""
        if not self.occupancy.any():
            return
        sites = self._sites
        seed = int(self._random.integers(2**32))
        data = follow(engine, sequence, self._trap, atoms=1, seed=seed, static=sites, occupancy=self.occupancy)
        end = data.isel(time=-1, atom=data.bound.values)
        columns = np.abs(end.x.values[:, None] - sites.x.frequency).argmin(axis=1)
        rows = 0 if sites.y is None else np.abs(end.y.values[:, None] - sites.y.frequency).argmin(axis=1)
        atom_counts = np.zeros(self.occupancy.shape, int)
        np.add.at(atom_counts, (rows, columns), 1)
        # Atoms that share a trap are lost in pairs.
        self.occupancy = atom_counts % 2 == 1
