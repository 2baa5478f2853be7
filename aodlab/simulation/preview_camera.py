"""A fast, coarse view through the simulated camera, for live display."""

import math
from collections.abc import Iterator

from aodlab.base.types import Floats, Samples
from aodlab.simulation.instruments import SimulatedCamera

_MAX_PIXELS_PER_SIDE = 390
_FINE_BINNING = 2
_FRAMES_PER_UPDATE = 24
_BLUR_PIXELS = 1.35


class PreviewCamera:
    """A view of the simulated camera's sensor without noise.

    It draws no random numbers, so watching does not change the result of a seeded measurement.

    Attributes
    ----------
    window : int
        The number of samples that one frame needs.
    low, width : float
        The lower edge and the width of the coarse image along either axis, in Hz.
    """

    def __init__(self, camera: SimulatedCamera) -> None:
        self._sensor = camera.sensor
        self._binning = math.ceil(len(self._sensor.edges(1)) / _MAX_PIXELS_PER_SIDE)
        edges = self._sensor.edges(self._binning)
        self.window = self._sensor.optics.window
        self.low = float(edges[0])
        self.width = float(edges[-1] - edges[0])

    def fine_image(self, samples: Samples) -> Floats:
        """Return an image of these samples that is fine enough to measure each spot."""
        starts = self._sensor.optics.frame_starts(len(samples))
        return self._sensor.image(samples, _FINE_BINNING, starts).astype(float)

    def expose_in_steps(self, samples: Samples) -> Iterator[tuple[Floats, float]]:
        """Expose a coarse image in steps, and yield the image so far and the fraction that is done after each.

        The image is blurred, so that no spot disappears between the pixels of the screen.
        """
        from scipy import ndimage

        starts = self._sensor.optics.frame_starts(len(samples))
        image = None
        for first in range(0, len(starts), _FRAMES_PER_UPDATE):
            batch = starts[first : first + _FRAMES_PER_UPDATE]
            contribution = len(batch) / len(starts) * self._sensor.image(samples, self._binning, batch)
            image = contribution if image is None else image + contribution
            yield ndimage.gaussian_filter(image, _BLUR_PIXELS), (first + len(batch)) / len(starts)
