"""The measurement of where tweezers appear in the camera's frames."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aodlab.base.errors import AodlabError
from aodlab.base.imaging.lattice import grid_points, pitch_of
from aodlab.base.imaging.peaks import Peaks, find_peaks
from aodlab.base.pictures import as_grey
from aodlab.base.types import Floats
from aodlab.base.units import MHz
from aodlab.engine import Engine
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.tones import Tones
from aodlab.procedures.alignment.pixel_map import PixelMap
from aodlab.procedures.common import count_axes, usable_band
from aodlab.procedures.imager import FrameGrabber

MATCH_DISTANCE = 0.3  # A peak belongs to a spot that is within this fraction of the pitch.
_FIRST_STEP = 0.03  # of the band's width
_MAX_TOTAL_EFFICIENCY = 0.2  # More light would make ghosts that disturb the spots.
_MAX_PROBE_LINES = 13
_MIN_PROBE_LINES = 3
_MIN_PROBE_PITCH = 10  # radii, where a spot's radius is its half width at half maximum
_EDGE_MARGIN = 3  # radii, within which the frame's edge would shift a spot's centre
_MIN_HEIGHT = 0.2  # A spot must have this fraction of the height that its light should give.
_MIN_FOUND_FRACTION = 0.8
_DIGITISER_LIMITS = {2**bits - 1 for bits in (8, 10, 12, 14, 16)}
_FLAT_TOP_PIXELS = 4
# The map grows outwards over these fractions of the probes, so that distortion cannot mix up neighbours.
_GROWTH = (0.2, 0.4, 0.6, 0.8, 1.0, 1.0)
_ADVICE = (
    "Check that the camera sees the tweezers around `center`, and that `efficiency` makes them about as bright as the "
    "static traps."
)


class ProbeGrid(NamedTuple):
    """The probe spots that were found, and the map that was fitted to them."""

    pixel_map: PixelMap
    frequencies: Floats  # [probe, x or y]
    positions: Floats  # [probe, column or row]
    spot_waist: float  # pixels


class TweezerLocator:
    """Shows grids of tweezers, and finds them in the difference from a frame without tweezers.

    The light must be off when it is made. With a single AOD, every y is 0.
    """

    def __init__(self, engine: Engine, efficiency: float, averages: int) -> None:
        self._grabber = FrameGrabber(engine)
        self._band = usable_band(engine)
        self._efficiency = efficiency
        self._averages = averages
        self._axes = count_axes(engine)
        self._height_per_efficiency = 0.0  # of a peak, as the first single spot shows it
        self._difference = np.empty((0, 0))
        self.background = self._average(self._grabber.snap())

    def measure_map(self, centre: Floats) -> ProbeGrid:
        """Find the map roughly from single spots near `centre`, and then exactly from a grid that fills the frame."""
        rough_map, radius = self._measure_rough_map(centre)
        x, y = self._choose_probe_lines(rough_map, radius)
        probes = grid_points(x, y)
        probes = probes[np.argsort(np.hypot(*(probes - centre).T))]
        probes = probes[self._is_in_frame(rough_map.position(probes), 0)]
        peaks = self._find_tweezers(x, y, len(probes))
        max_distance = MATCH_DISTANCE * pitch_of(rough_map.position(probes))

        pixel_map = rough_map
        for fraction in _GROWTH:
            candidates = probes[: max(math.ceil(fraction * len(probes)), _MIN_PROBE_LINES**self._axes)]
            predicted = pixel_map.position(candidates)
            positions = nearest_peaks(peaks.places, predicted, max_distance)
            is_found = self._is_in_frame(positions, _EDGE_MARGIN * radius)
            expected_count = np.count_nonzero(self._is_in_frame(predicted, _EDGE_MARGIN * radius))
            if is_found.sum() < max(_MIN_FOUND_FRACTION * expected_count, 2 * self._axes + 1):
                raise AodlabError(
                    f"Only {is_found.sum()} of {expected_count} probe spots were found where they should be. {_ADVICE}"
                )
            pixel_map = PixelMap.fit(candidates[is_found], positions[is_found], self._axes)
        found = positions[is_found]
        return ProbeGrid(pixel_map, candidates[is_found], found, _estimate_waist(self._difference, found, radius))

    def locate(self, x: Floats, y: Floats, pixel_map: PixelMap) -> Floats:
        """Show a grid, and return each spot's (column, row), indexed [y, x]. A spot that is not seen gets NaN."""
        predicted = pixel_map.position(grid_points(x, y))
        peaks = self._find_tweezers(x, y, len(predicted))
        return nearest_peaks(peaks.places, predicted, MATCH_DISTANCE * pitch_of(predicted)).reshape(len(y), len(x), 2)

    def count_saturated(self, positions: Floats) -> int:
        """Return at how many of these (column, row) the last frame has a flat top, or a digitiser's highest value."""
        frame = as_grey(self._grabber.last_frame)
        highest = frame.max()
        min_pixels = 1 if highest in _DIGITISER_LIMITS else _FLAT_TOP_PIXELS
        pixels = np.rint(positions[self._is_in_frame(positions, 1)]).astype(int)
        boxes = (frame[row - 1 : row + 2, column - 1 : column + 2] for column, row in pixels)
        return sum(int(np.count_nonzero(box == highest) >= min_pixels) for box in boxes)

    def _average(self, first_frame: ArrayLike) -> Floats:
        """Return the mean of a frame and of further ones of the same light."""
        total = np.array(as_grey(first_frame), float)
        for _ in range(self._averages - 1):
            total += as_grey(self._grabber.snap())
        total /= self._averages
        return total

    def _find_tweezers(self, x: Floats, y: Floats, expected: int) -> Peaks:
        """Show a grid, and return the peaks that are bright enough to be its spots."""
        efficiency = min(self._efficiency, _MAX_TOTAL_EFFICIENCY / (len(x) * len(y)))
        level = efficiency ** (1 / self._axes)
        pattern = Pattern(*(Tones(frequencies, level) for frequencies in (x, y)[: self._axes]))
        frame = self._average(self._grabber.capture(pattern.with_phases("narahashi")))
        if frame.shape != self.background.shape:
            raise AodlabError(f"The camera's frames have changed their shape from {self.background.shape}.")
        self._difference = frame - self.background
        try:
            peaks = find_peaks(self._difference, expected)
        except AodlabError:
            raise AodlabError(f"The camera shows no tweezers. {_ADVICE}") from None
        if not self._height_per_efficiency:
            self._height_per_efficiency = peaks.heights[0] / efficiency
        # A change in the static traps' light also leaves peaks, which must not pass for tweezers that hit them.
        is_bright = peaks.heights > _MIN_HEIGHT * self._height_per_efficiency * efficiency
        return peaks._replace(places=peaks.places[is_bright], heights=peaks.heights[is_bright])

    def _measure_rough_map(self, centre: Floats) -> tuple[PixelMap, float]:
        """Return the linear map that a step along each axis shows, and a spot's radius in pixels."""
        low, high = self._band
        steps = _FIRST_STEP * (high - low) * np.where(centre < (low + high) / 2, 1, -1)
        points = np.vstack([centre, centre + np.diag(steps)[: self._axes]])
        spots = [self._find_tweezers(point[:1], point[1:], 1) for point in points]
        if not all(len(spot.places) for spot in spots):
            raise AodlabError(f"A single tweezer was not seen after a step of {abs(steps[0]) / MHz:.3g} MHz. {_ADVICE}")
        radius = spots[0].radius
        rough_map = PixelMap.fit(points, np.array([spot.places[0] for spot in spots]), self._axes)
        smallest_shift = np.linalg.svd(rough_map.matrix, compute_uv=False).min() * abs(steps[0])
        if smallest_shift < radius:
            raise AodlabError(f"The brightest spot does not follow the frequency of each axis. {_ADVICE}")
        return rough_map, radius

    def _choose_probe_lines(self, rough_map: PixelMap, radius: float) -> tuple[Floats, Floats]:
        """Return the x and the y frequencies of a grid that covers as much of the band as the camera sees."""
        height, width = self.background.shape
        margin = 2 * _EDGE_MARGIN * radius
        corners = grid_points(np.array([margin, width - 1 - margin]), np.array([margin, height - 1 - margin]))
        seen = np.clip(rough_map.frequency(corners), *self._band)
        lines = [np.zeros(1), np.zeros(1)]
        for axis in range(self._axes):
            low, high = seen[:, axis].min(), seen[:, axis].max()
            count = 1 + int((high - low) / (_MIN_PROBE_PITCH * radius * rough_map.hz_per_pixel))
            if count < _MIN_PROBE_LINES:
                raise AodlabError(
                    f"The camera sees only {(high - low) / MHz:.3g} MHz of the band in {'xy'[axis]}, which is too "
                    f"little for {_MIN_PROBE_LINES} separate spots. Widen its region."
                )
            lines[axis] = np.linspace(low, high, min(count, _MAX_PROBE_LINES))
        return lines[0], lines[1]

    def _is_in_frame(self, positions: Floats, margin: float) -> NDArray[np.bool_]:
        last_pixel = np.array(self.background.shape[::-1]) - 1
        return np.asarray(((positions >= margin) & (positions <= last_pixel - margin)).all(axis=-1))


def nearest_peaks(peaks: Floats, expected: Floats, max_distance: float) -> Floats:
    """Return the peak that is nearest to each expected position, or NaN if none is within `max_distance`."""
    from scipy import spatial

    # The tree answers with the index after the last peak where it finds none.
    _, nearest = spatial.KDTree(peaks).query(expected, distance_upper_bound=max_distance)
    return np.asarray(np.vstack([peaks, [np.nan, np.nan]])[nearest])


def _estimate_waist(frame: Floats, positions: Floats, radius: float) -> float:
    """Return the spots' median 1/e² radius w in pixels. A Gaussian spot's sum is π w² / 2 times its peak."""
    reach = int(_EDGE_MARGIN * radius)
    boxes = [
        frame[row - reach : row + reach + 1, column - reach : column + reach + 1]
        for column, row in np.rint(positions).astype(int)
    ]
    return math.sqrt(2 / math.pi * np.median([box.sum() / box.max() for box in boxes]))
