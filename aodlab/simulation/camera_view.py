"""How the simulated camera sees the focal plane: turned, sheared and distorted, with the static traps in it."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aodlab.base.types import Floats
from aodlab.simulation.optics import Optics
from aodlab.simulation.physics import Physics

_NEWTON_STEPS = 8
_SPOT_EXTENT = 5  # standard deviations, beyond which a spot has no light


def _rotation(angle: float) -> Floats:
    return np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])


def static_trap_frequencies(optics: Optics) -> Floats:
    """Return the (x, y) frequencies of the static traps in Hz, indexed [y, x, axis]."""
    physics = optics.physics
    columns = physics.lattice_columns
    rows = physics.lattice_rows or (columns if optics.axes == 2 else 1)
    x = physics.lattice_spacing * (np.arange(columns) - (columns - 1) / 2)
    y = physics.lattice_spacing * (np.arange(rows) - (rows - 1) / 2)
    centre = sum(optics.band) / 2 + np.array([physics.lattice_offset_x, physics.lattice_offset_y])
    return np.asarray(centre + np.stack(np.meshgrid(x, y), axis=-1) @ _rotation(physics.lattice_rotation).T)


class CameraView:
    """The map between the (column, row) of a pixel and the (x, y) frequencies of the point that it sees.

    Let u be the pixel's distance from the sensor's centre, in half widths of the sensor. It sees the point
    M u (1 + k |u|²), where the matrix M turns and shears, and k is the distortion.

    Attributes
    ----------
    side : int
        The number of pixels along each side of the sensor.
    pitch : float
        The size of a pixel at the centre, in Hz.
    """

    def __init__(self, physics: Physics, edges: Floats) -> None:
        self.side = len(edges) - 1
        self.pitch = float(edges[1] - edges[0])
        self._centre_frequency = float(edges[0] + edges[-1]) / 2
        self._centre_pixel = (self.side - 1) / 2
        self._matrix = _rotation(physics.camera_rotation) @ np.array([[1, physics.camera_shear], [0, 1]])
        self._distortion = physics.camera_distortion
        self._is_ideal = not (physics.camera_rotation or physics.camera_shear or physics.camera_distortion)

    def position(self, frequencies: Floats) -> Floats:
        """Return the (column, row) at which each point (x, y) appears."""
        half_width = self.side / 2
        seen = (frequencies - self._centre_frequency) @ np.linalg.inv(self._matrix).T / (self.pitch * half_width)
        # Newton's method finds the factor s in u = s · seen, from s (1 + k s² |seen|²) = 1.
        stretch = self._distortion * np.sum(seen**2, axis=-1, keepdims=True)
        stretch = np.maximum(stretch, -1 / 7)  # Further out there is no solution, and the point is off the sensor.
        s = np.ones_like(stretch)
        for _ in range(_NEWTON_STEPS):
            s -= (s + stretch * s**3 - 1) / (1 + 3 * stretch * s**2)
        return np.asarray(self._centre_pixel + half_width * s * seen)

    def distort(self, image: NDArray[np.float32]) -> NDArray[np.float32]:
        """Return what this camera records of the light that an ideal one records as `image`."""
        from scipy import ndimage

        if self._is_ideal:
            return image
        half_width = self.side / 2
        across = ((np.arange(self.side) - self._centre_pixel) / half_width).astype(np.float32)
        down = across[:, None]
        stretch = self._distortion * (across**2 + down**2)
        x, y = (
            self._centre_pixel + half_width * (1 + stretch) * (float(row[0]) * across + float(row[1]) * down)
            for row in self._matrix
        )
        area_of_pixel = (1 + stretch) * (1 + 3 * stretch)
        # Linear interpolation would shift small spots by several hundredths of a pixel.
        seen = ndimage.map_coordinates(image, [y, x], order=3)
        return np.asarray(np.maximum(seen, 0) * area_of_pixel, np.float32)


def spot_shares(shape: tuple[int, ...], positions: Floats, sigma: float) -> tuple[NDArray[np.intp], Floats]:
    """Return the pixels around Gaussian spots at these (column, row), and the share of its spot's light on each.

    Both are indexed [spot, pixel]. The pixels are indices into the flattened image.
    """
    from scipy import special

    reach = math.ceil(_SPOT_EXTENT * sigma)
    # These arrays are indexed [spot, column or row, offset].
    centres = positions[:, :, None]
    pixels = np.rint(centres).astype(np.intp) + np.arange(-reach, reach + 1)
    shares = special.ndtr((pixels + 0.5 - centres) / sigma) - special.ndtr((pixels - 0.5 - centres) / sigma)
    shares[(pixels < 0) | (pixels >= np.array(shape[::-1])[:, None])] = 0
    flat_pixels = np.ravel_multi_index((pixels[:, 1, :, None], pixels[:, 0, None, :]), shape, mode="clip")
    flat_shares = shares[:, 1, :, None] * shares[:, 0, None, :]
    size = (len(positions), (2 * reach + 1) ** 2)
    return flat_pixels.reshape(size), flat_shares.reshape(size)


def add_spots(image: NDArray[Any], positions: Floats, power: float, sigma: float) -> None:
    """Add a Gaussian spot with this total power at each (column, row) of an image, in place."""
    if len(positions):
        pixels, shares = spot_shares(image.shape, positions, sigma)
        np.add.at(image, np.unravel_index(pixels, image.shape), (power * shares).astype(image.dtype))
