"""The search for a grid of sites in frames of atoms, whose mean may be noisy, crowded or covered by haze."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aodlab.base.errors import AodlabError
from aodlab.base.imaging.lattice import LargerGridError, find_lattice, grid_points
from aodlab.base.imaging.peaks import Peaks, find_peaks_by_width
from aodlab.base.types import Floats

_EDGE_TOLERANCE = 1.5  # pixels
_COSMIC_RAY_PERCENTILE = 99
_MAX_ATTEMPTS = 3  # The widths of spot that fit the frames best are tried in turn.
# A further line of sites is refused if it is this bright, relative to a typical site and to the noise.
_MIN_EXTRA_HEIGHT = 0.25
_MIN_EXTRA_SIGNAL_TO_NOISE = 4.5


def find_sites(stack: NDArray[Any], columns: int, rows: int, orientation: Floats) -> tuple[Floats, float]:
    """Return the (column, row) of each site of an evenly spaced grid, and a rough radius of an atom's image."""
    x = np.arange(float(columns))
    y = np.arange(float(rows))
    even, odd = (_mean_without_cosmic_rays(stack[half::2]) for half in (0, 1))
    # The halves differ by noise and by their loading. Taking the difference between neighbouring pixels too leaves
    # mostly the noise, with √8 times the standard deviation that it has in the mean frame.
    noise = float(np.diff(even - odd, axis=1).std()) / math.sqrt(8)
    errors = []
    for peaks in _candidate_peaks((even + odd) / 2, columns * rows, noise):
        min_extra_height = max(_MIN_EXTRA_HEIGHT, _MIN_EXTRA_SIGNAL_TO_NOISE * peaks.noise / peaks.typical)
        try:
            lattice = find_lattice(peaks, x, y, orientation, min_extra_height)
        except LargerGridError:
            raise
        except AodlabError as error:
            errors.append(error)
        else:
            sites = lattice.place(grid_points(x, y))
            # A peak at the frame's edge is located poorly, and may put its site just outside.
            inside = np.clip(sites, 0, np.array(even.shape[::-1]) - 1)
            return np.where(np.abs(sites - inside) <= _EDGE_TOLERANCE, inside, sites), peaks.radius
    reason = errors[0] if errors else "The frames show no spots above their noise."
    raise AodlabError(f"{reason} Check the shape, or take more frames.")


def _candidate_peaks(mean_frame: Floats, count: int, noise: float) -> Iterator[Peaks]:
    yield from find_peaks_by_width(mean_frame, count, noise)[:_MAX_ATTEMPTS]
    # A camera may bin so coarsely that each atom lights a single pixel.
    yield from find_peaks_by_width(mean_frame, count, noise, keep_hot_pixels=True)[:1]


def _mean_without_cosmic_rays(stack: NDArray[Any]) -> Floats:
    """Return the mean frame, after limiting how far each pixel's highest value exceeds its second highest."""
    second, highest = np.sort(stack[:2], axis=0)
    for frame in stack[2:]:
        second = np.maximum(second, np.minimum(highest, frame))
        highest = np.maximum(highest, frame)
    excess = highest.astype(float) - second
    limit = np.percentile(excess, _COSMIC_RAY_PERCENTILE)
    return np.asarray((stack.sum(axis=0, dtype=float) - np.maximum(excess - limit, 0)) / len(stack))
