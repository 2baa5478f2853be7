"""Measurement of a pattern's spots with the bench's camera."""

from typing import Any

import numpy as np

from aodlab.engine import Engine
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.tones import Tones
from aodlab.procedures.common import require_undisturbed, usable_band
from aodlab.procedures.spots import Spots, find_brightest_spot, find_spots

_MIN_PROBE_STEP = 0.02  # of the band's width
_MAX_PROBE_EFFICIENCY = 0.1


class FrameGrabber:
    """Shows patterns and takes a frame of each. It raises if anything else changes the light meanwhile."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._ticket = engine.latest
        self.last_frame = np.empty((0, 0))

    def capture(self, pattern: Pattern) -> Any:
        require_undisturbed(self._engine, self._ticket)
        self._ticket = self._engine.show(pattern)
        self._ticket.wait()
        return self.snap()

    def snap(self) -> Any:
        """Take a frame of the light as it is."""
        self.last_frame = self._engine.bench.camera.snap()
        require_undisturbed(self._engine, self._ticket)
        return self.last_frame


class Imager(FrameGrabber):
    """Shows patterns and finds their spots in the camera's frames.

    It first finds the camera's orientation, from single spots that lie within or close to the pattern `near`.
    """

    def __init__(self, engine: Engine, near: Pattern) -> None:
        super().__init__(engine)
        self._orientation = self._find_orientation(near)

    def measure_spots(self, pattern: Pattern) -> Spots:
        return find_spots(self.capture(pattern), pattern, **self._orientation)

    def _find_orientation(self, near: Pattern) -> dict[str, bool]:
        """Return the keywords for `find_spots`, from how one spot moves when each axis's frequency is stepped."""
        low, high = usable_band(self._engine)
        origin = np.array([tones.frequency.mean() for tones in near.axes])
        step_sizes = [max(np.ptp(tones.frequency) / 3, _MIN_PROBE_STEP * (high - low)) for tones in near.axes]
        towards_centre = np.where(origin < (low + high) / 2, 1, -1)
        steps = towards_centre * np.array(step_sizes)
        # The probe is no brighter than the pattern's mean spot, so that it does not saturate the camera.
        spot_efficiency = near.efficiency / np.prod([len(tones) for tones in near.axes])
        level = min(spot_efficiency, _MAX_PROBE_EFFICIENCY) ** (1 / len(near.axes))

        frames = []
        for frequencies in (origin, *(origin + np.diag(steps))):
            probe = Pattern(*(Tones(frequency, level) for frequency in frequencies))
            frames.append(np.array(self.capture(probe), np.float32))
        stationary_light = np.minimum.reduce(frames)  # such as the zeroth order
        start, *ends = (find_brightest_spot(frame - stationary_light) for frame in frames)

        # For each axis, the change of the spot's (column, row) per Hz.
        slopes = [(end - start) / step for end, step in zip(ends, steps, strict=True)]
        transpose = bool(abs(slopes[0][1]) > abs(slopes[0][0]))
        x_coordinate, y_coordinate = (1, 0) if transpose else (0, 1)
        return {
            "transpose": transpose,
            "flip_x": bool(slopes[0][x_coordinate] < 0),
            "flip_y": len(slopes) > 1 and bool(slopes[1][y_coordinate] < 0),
        }
