"""The light on each pixel in the focal plane, without noise."""

import math

import numpy as np
from numpy.typing import NDArray

from aodlab.base.types import Floats, Samples
from aodlab.simulation.optics import Optics

BATCH = 16  # frames solved together
_MAX_SIDE = 4096  # pixels; a wider field is binned
_FIELD = 1.05  # of the band


class Sensor:
    def __init__(self, optics: Optics) -> None:
        self.optics = optics

    def edges(self, binning: int) -> Floats:
        """Of the pixels along an axis, in Hz."""
        optics = self.optics
        pitch, width = optics.physics.pixel / optics.physics.scan, _FIELD * optics.span
        pitch *= max(binning, math.ceil(width / pitch / _MAX_SIDE))
        count = math.ceil(width / pitch)
        return np.asarray(sum(optics.band) / 2 + pitch * (np.arange(count + 1) - count / 2))

    def _profile(self, light: Floats, edges: Floats) -> NDArray[np.float32]:
        """Each row of `light` summed into pixels, after the lens has widened the spots to their measured waist."""
        from scipy import fft

        optics, p = self.optics, self.optics.physics
        ideal = p.wavelength * p.focal_length / (np.pi * p.beam_waist)
        blur = math.sqrt(max(p.spot_waist**2 - ideal**2, 0)) / 2 / p.scan
        step, count = optics.frequency[1] - optics.frequency[0], len(optics.frequency)
        spectrum = fft.rfft(light) * np.exp(-2 * (np.pi * blur * fft.rfftfreq(count, step)) ** 2)
        fine = np.cumsum(np.maximum(fft.irfft(spectrum, 4 * count), 0), axis=-1)
        places = optics.frequency[0] + step / 4 * (np.arange(4 * count) + 0.5)
        return np.diff([np.interp(edges, places, row) for row in fine]).astype(np.float32)

    def image(self, samples: Samples, binning: int, starts: NDArray[np.int64]) -> NDArray[np.float32]:
        """Watts on each pixel, without noise, averaged over the frames that start at these samples."""
        optics, edges = self.optics, self.edges(binning)
        image = np.zeros((len(edges) - 1,) * 2, np.float32)
        for first in range(0, len(starts), BATCH):
            x, y = (part.reshape(-1, part.shape[-1]) for part in optics.light(samples, starts[first : first + BATCH]))
            if optics.axes == 1:  # undeflected: the middle of the sensor
                off_centre = (edges[:-1] + edges[1:] - sum(optics.band)) / 2 * optics.physics.scan
                spot = np.exp(-2 * (off_centre / optics.physics.spot_waist) ** 2)
                rows = (y * spot / spot.sum()).astype(np.float32)
            else:
                rows = self._profile(np.maximum(y, 0), edges) - self._profile(np.maximum(-y, 0), edges)
            image += rows.T @ self._profile(x, edges)
        image *= optics.physics.reference_power / len(starts)
        return np.maximum(image, 0, out=image)
