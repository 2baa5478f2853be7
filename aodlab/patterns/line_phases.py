"""Start phases that keep the crest factor low while the tweezers of one line move by different distances.

Let tone i start on the site a_i of an evenly spaced line, and move by k_i sites. All tones follow one profile, so at
any instant the rf envelope is

    A(X, Y) = Σ amplitude_i · exp(i (φ_i + a_i X + k_i Y))

Here X grows with the time and Y with the integral of the profile. Both pass through many turns, so the peak of a move
is the largest |A| over all X and Y. It does not depend on the move's speed or profile.
"""

import math
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from aodlab.base.types import Floats
from aodlab.patterns.tones import MAX_TONES

# The Rudin-Shapiro phases are π times the number of pairs of adjacent ones in a tone's rank, written in binary. Of the
# usual formulas they have the lowest peaks in random rearrangements, and any number of them from the first is a set.
RUDIN_SHAPIRO = np.array([np.pi * ((rank & (rank >> 1)).bit_count() % 2) for rank in range(MAX_TONES)])

# Sites count as evenly spaced if none is further than this from its place. That is a hundredth of a turn in 1 ms.
_LATTICE_TOLERANCE = 10.0  # Hz
_MAX_GRID_POINTS = 200_000
_GRID_STEP = 0.4  # radians by which the tones' phases spread, as an rms value, from one point of the grid to the next
_GRID_PEAK_FRACTION = 0.94  # The grid finds at least this much of the true peak.
_BEST_CREST = 1.9  # The search does not bring the envelope's peak below this multiple of its rms value.
_STEP_SIZES = 0.35 * 0.9 ** np.arange(16)  # radians, rms


def single_blas_thread() -> AbstractContextManager[Any]:
    """Return a context for searches. Their matrices are small, and a running stream needs the other cores."""
    return cast(AbstractContextManager[Any], _thread_controller().limit(limits=1, user_api="blas"))


@cache
def _thread_controller() -> Any:
    """Return the controller of the loaded libraries' threads. It is kept, since finding them takes milliseconds."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def search_phases(start: Floats, end: Floats, pitch: float, amplitude: Floats, max_peak: float) -> Floats | None:
    """Return phases with which a move's envelope stays below `max_peak`, or None if none are found.

    The tones go from the frequencies `start` to `end`. None is also returned if the sites are not `pitch` Hz
    apart, since the peak is then unknown.
    """
    count = len(start)
    if _BEST_CREST * _norm(amplitude) > max_peak:
        return None
    positions = (np.array((start, end)) - start[0]) / pitch
    if np.abs(positions - np.rint(positions)).max() * pitch > _LATTICE_TOLERANCE:
        return None
    site, end_site = positions - positions.sum(axis=1, keepdims=True) / count
    # The part of k that is proportional to a only shifts X. Without it, Y needs far fewer points.
    distance = end_site - site * (site @ end_site / (site @ site))
    x_count = _count_points(site)
    y_count = _count_points(distance)
    if x_count * y_count > _MAX_GRID_POINTS:
        return None
    x_phasors = _phasors_on_grid(site, x_count)
    y_phasors = _phasors_on_grid(distance, y_count)

    phase = RUDIN_SHAPIRO[:count]
    for step_size in _STEP_SIZES:
        tones = y_phasors * (amplitude * np.exp(1j * phase)).astype(np.complex64)
        envelope = tones @ x_phasors.T
        magnitude = np.abs(envelope)
        if magnitude.max() <= _GRID_PEAK_FRACTION * max_peak:
            return phase
        # This is a step down the gradient of Σ |A|¹⁰, in which the highest peaks dominate.
        weighted = np.square(np.square(np.square(magnitude))) * envelope.conj()
        gradient = -((weighted @ x_phasors) * tones).imag.sum(axis=0)
        phase = phase - step_size * math.sqrt(count) / (_norm(gradient) or 1) * gradient
    return None


def _norm(values: NDArray[np.floating]) -> float:
    return math.sqrt(values @ values)


def _count_points(coordinate: Floats) -> int:
    """Return the number of grid points in one turn, for coordinates whose mean is 0."""
    rms = _norm(coordinate) / math.sqrt(len(coordinate))
    return 1 + math.ceil(2 * np.pi * rms / _GRID_STEP)


def _phasors_on_grid(coordinate: Floats, count: int) -> NDArray[np.complex64]:
    """Return exp(i · coordinate · angle), indexed [angle, tone], for `count` angles spread evenly over one turn."""
    angle = np.arange(count, dtype=np.float32)[:, None] * (coordinate * (2 * np.pi / count)).astype(np.float32)
    phasors = np.empty(angle.shape, np.complex64)
    phasors.real = np.cos(angle)
    phasors.imag = np.sin(angle)
    return phasors
