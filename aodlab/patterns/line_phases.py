"""Start phases that keep the crest factor low while the tweezers of one line move by different distances.

Let tone i start on the site a_i of an evenly spaced line, and move by k_i sites. All tones follow one profile, so at
any instant the rf envelope is

    A(X, Y) = Σ amplitude_i · exp(i (φ_i + a_i X + k_i Y))

Here X grows with the time and Y with the integral of the profile. Both pass through many turns, so the peak of a move
is the largest |A| over all X and Y. It does not depend on the move's speed or profile.
"""

import math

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


def search_phases(start: Floats, end: Floats, pitch: float, amplitude: Floats, max_peak: float) -> Floats | None:
    """Return phases with which a move's envelope stays below `max_peak`, or None if none are found.

    The tones go from the frequencies `start` to `end`. None is also returned if the sites are not `pitch` Hz
    apart, since the peak is then unknown.
    """
    if _BEST_CREST * np.linalg.norm(amplitude) > max_peak:
        return None
    site = (start - start[0]) / pitch
    distance = (end - start - (end[0] - start[0])) / pitch
    off_lattice = max(np.abs(values - np.rint(values)).max() for values in (site, distance))
    if off_lattice * pitch > _LATTICE_TOLERANCE:
        return None
    # The part of k that is proportional to a only shifts X. Without it, Y needs far fewer points.
    site = site - site.mean()
    distance = distance - distance.mean() - site * (site @ distance) / (site @ site)
    if _count_points(site) * _count_points(distance) > _MAX_GRID_POINTS:
        return None
    x_phasors = _phasors_on_grid(site)
    y_phasors = _phasors_on_grid(distance)

    phase = RUDIN_SHAPIRO[: len(start)]
    for step_size in _STEP_SIZES:
        tones = (amplitude * np.exp(1j * phase)).astype(np.complex64)
        envelope = x_phasors @ (y_phasors * tones).T
        power = envelope.real**2 + envelope.imag**2
        if power.max() <= (_GRID_PEAK_FRACTION * max_peak) ** 2:
            return phase
        # This is a step down the gradient of Σ |A|¹⁰, in which the highest peaks dominate.
        weighted = np.square(np.square(power)) * envelope.conj()
        gradient = -(tones * ((x_phasors.T @ weighted) * y_phasors.T).sum(axis=1)).imag
        phase = phase - step_size * gradient / (gradient.std() or 1)
    return None


def _count_points(coordinate: Floats) -> int:
    return 1 + math.ceil(2 * np.pi * float(coordinate.std()) / _GRID_STEP)


def _phasors_on_grid(coordinate: Floats) -> NDArray[np.complex64]:
    """Return exp(i · coordinate · angle), indexed [angle, tone], for angles that are spread evenly over one turn."""
    count = _count_points(coordinate)
    angle = np.outer(np.arange(count) * (2 * np.pi / count), coordinate).astype(np.float32)
    return np.asarray(np.cos(angle) + 1j * np.sin(angle), np.complex64)
