"""The simulated camera's sensor: the light on each pixel in the focal plane, without noise."""

import math

import numpy as np
from numpy.typing import NDArray

from aodlab.base.types import Floats, Samples
from aodlab.simulation.optics import Optics

FRAMES_PER_BATCH = 16  # This many frames are solved together.
_MAX_PIXELS_PER_SIDE = 4096  # A sensor that would need more is binned.
_FIELD_OF_VIEW = 1.05  # This is the sensor's width, in widths of the band.
_UPSAMPLING = 4  # The far field is interpolated by this factor before it is summed into pixels.


class Sensor:
    """A square sensor that is centred on the band. Positions on it are given as frequencies, in Hz."""

    def __init__(self, optics: Optics) -> None:
        self.optics = optics

    def edges(self, binning: int) -> Floats:
        """Return the boundaries of the pixels along either axis, in Hz."""
        optics = self.optics
        width = _FIELD_OF_VIEW * optics.span
        unbinned_pitch = optics.physics.pixel / optics.physics.scan
        min_binning = math.ceil(width / unbinned_pitch / _MAX_PIXELS_PER_SIDE)
        pitch = unbinned_pitch * max(binning, min_binning)
        pixel_count = math.ceil(width / pitch)
        centre = sum(optics.band) / 2
        return np.asarray(centre + pitch * (np.arange(pixel_count + 1) - pixel_count / 2))

    def _sum_into_pixels(self, light: Floats, edges: Floats) -> NDArray[np.float32]:
        """Sum each row of a far field into pixels, after a Gaussian blur has widened the spots to ``spot_waist``."""
        from scipy import fft

        physics = self.optics.physics
        diffraction_limit = physics.wavelength * physics.focal_length / (np.pi * physics.beam_waist)
        blur_waist = math.sqrt(max(physics.spot_waist**2 - diffraction_limit**2, 0))
        blur_sigma = blur_waist / 2 / physics.scan

        angles = self.optics.far_field_frequency
        step = angles[1] - angles[0]
        blur = np.exp(-2 * (np.pi * blur_sigma * fft.rfftfreq(len(angles), step)) ** 2)
        fine_count = _UPSAMPLING * len(angles)
        fine_light = np.maximum(fft.irfft(fft.rfft(light) * blur, fine_count), 0)

        # A pixel's light is the difference between the running sums at its two edges.
        running_sums = np.cumsum(fine_light, axis=-1)
        fine_edges = angles[0] + step / _UPSAMPLING * (np.arange(fine_count) + 0.5)
        return np.diff([np.interp(edges, fine_edges, row) for row in running_sums]).astype(np.float32)

    def _vertical_profiles(self, y: Floats, edges: Floats) -> NDArray[np.float32]:
        """Return the light on each row of pixels, for each row of the factor Y of `Optics.light_factors`."""
        optics = self.optics
        if optics.axes == 1:
            # With no y AOD, every spot lies in the middle of the sensor.
            metres_from_centre = (edges[:-1] + edges[1:] - sum(optics.band)) / 2 * optics.physics.scan
            spot = np.exp(-2 * (metres_from_centre / optics.physics.spot_waist) ** 2)
            return np.asarray(y * spot / spot.sum(), np.float32)
        # Y holds interpolation weights, which can be negative, but the sum into pixels drops negative light.
        return self._sum_into_pixels(np.maximum(y, 0), edges) - self._sum_into_pixels(np.maximum(-y, 0), edges)

    def image(self, samples: Samples, binning: int, starts: NDArray[np.int64]) -> NDArray[np.float32]:
        """Return the watts on each pixel, averaged over the frames that start at these samples."""
        edges = self.edges(binning)
        side = len(edges) - 1
        image = np.zeros((side, side), np.float32)
        for first in range(0, len(starts), FRAMES_PER_BATCH):
            x, y = self.optics.light_factors(samples, starts[first : first + FRAMES_PER_BATCH])
            # The matrix product sums over both terms and frames.
            horizontal = self._sum_into_pixels(x.reshape(-1, x.shape[-1]), edges)
            vertical = self._vertical_profiles(y.reshape(-1, y.shape[-1]), edges)
            image += vertical.T @ horizontal
        image *= self.optics.physics.reference_power / len(starts)
        return np.maximum(image, 0, out=image)
