"""The simulated camera, coarse and quick, for watching."""

from collections.abc import Iterator

from aodlab.base.types import Floats, Samples
from aodlab.simulation.instruments import SimulatedCamera

_SIDE = 390  # pixels at most
_SHARP_BINNING = 2
_FRAMES = 24  # for each step of a long exposure


class PreviewCamera:
    """Without noise, so that watching takes nothing from a seeded measurement."""

    def __init__(self, camera: SimulatedCamera) -> None:
        self._sensor = camera.sensor
        self.window = self._sensor.optics.window
        self._binning = -(-len(self._sensor.edges(1)) // _SIDE)
        edges = self._sensor.edges(self._binning)
        self.low, self.width = float(edges[0]), float(edges[-1] - edges[0])  # Hz

    def sharp(self, samples: Samples) -> Floats:
        """Fine enough to measure each spot."""
        return self._sensor.image(samples, _SHARP_BINNING, self._sensor.optics.frames(len(samples))).astype(float)

    def exposing(self, samples: Samples) -> Iterator[tuple[Floats, float]]:
        """The image so far and the share done, step by step. Spots are widened so that none hides between pixels."""
        from scipy import ndimage

        starts, image = self._sensor.optics.frames(len(samples)), None
        for first in range(0, len(starts), _FRAMES):
            some = starts[first : first + _FRAMES]
            part = len(some) / len(starts) * self._sensor.image(samples, self._binning, some)
            image = part if image is None else image + part
            yield ndimage.gaussian_filter(image, 1.35), (first + len(some)) / len(starts)
