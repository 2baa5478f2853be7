"""The heating in one tweezer's move with an ideal waveform, and the search for the shortest safe duration."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.polynomial.polynomial import polyval

from aodlab.atoms.cloud import NO_AOD, AtomCloud, IntegrationGrid, LightField
from aodlab.atoms.scales import DEFAULT_STATIC_DEPTH, TrapParameters, frequency_per_waist
from aodlab.base.arguments import choice
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.core import _native
from aodlab.patterns.profiles import PEAK_SPEED, ProfileLike, pieces_of

_ATOM_COUNT = 32
_MAX_FINAL_OFFSET = 2  # waists from the tweezer, beyond which an atom has been left behind

# The search's durations are in periods of the radial oscillation.
_FIRST_DURATION = 1 / 4
_MIN_DURATION = 1 / 16
_MAX_DURATION = 500
_COARSE_FACTOR = 1.3
_FINE_FACTOR = 1.03
_SAFE_IN_A_ROW = 3

_MAX_TRANSPORT_HEATING = 0.01  # trap depths
# These moves are simulated, in sites. A short move is the most abrupt, and a longer one passes over static traps.
_TRANSPORT_DISTANCES = (1, 4)


@lru_cache(maxsize=64)
def transport_speed(trap: TrapParameters, pitch: float, profile: str) -> float:
    """Return the highest safe chirp, in Hz per second, for moves between static traps that are `pitch` Hz apart."""
    peak_speed = PEAK_SPEED[choice("profile", profile, PEAK_SPEED)]
    pitch_in_waists = pitch / frequency_per_waist(trap)
    speeds = []
    for sites in _TRANSPORT_DISTANCES:
        static_traps = pitch_in_waists * np.arange(sites + 1.0)
        duration = shortest_safe_duration(trap, static_traps[-1], _MAX_TRANSPORT_HEATING, profile, static_traps)
        speeds.append(peak_speed * sites * pitch / duration)
    if min(speeds) == 0:
        raise AodlabError(f"No {profile} move between these sites is gentle enough for this trap.")
    return min(speeds)


def shortest_safe_duration(
    trap: TrapParameters, distance: float, max_heating: float, profile: ProfileLike, static_traps: Floats
) -> float:
    """Return the seconds needed to move by `distance` waists and heat by at most `max_heating` trap depths.

    `static_traps` are positions along the move, in waists. The result is inf if no duration is safe.
    """

    def is_safe(duration: float) -> bool:
        return _simulate_heating(trap, distance, duration, profile, static_traps) <= max_heating

    return _search_duration(is_safe, 1 / trap.radial_frequency)


def _search_duration(is_safe: Callable[[float], bool], period: float) -> float:
    """Lengthen the move in coarse steps until it is safe several times in a row, then shorten it in fine steps."""
    duration = _FIRST_DURATION * period
    safe_count = 0
    while safe_count < _SAFE_IN_A_ROW:
        if safe_count == 0 and duration > _MAX_DURATION * period:
            return math.inf
        safe_count = safe_count + 1 if is_safe(duration) else 0
        duration *= _COARSE_FACTOR
    # Go back to the second of the safe durations, since the first may lie in a narrow minimum of the heating.
    duration /= _COARSE_FACTOR ** (_SAFE_IN_A_ROW - 1)
    while duration > _MIN_DURATION * period and is_safe(duration / _FINE_FACTOR):
        duration /= _FINE_FACTOR
    return duration


def _simulate_heating(
    trap: TrapParameters, distance: float, duration: float, profile: ProfileLike, static_traps: Floats
) -> float:
    """Return the atoms' mean gain of energy in trap depths, or inf if any atom is lost."""
    grid = IntegrationGrid.for_trap(trap, 1 + DEFAULT_STATIC_DEPTH)
    steps = math.ceil(duration / grid.step) + 2 * grid.margin

    # u runs from 0 to 1 during the move. The sound is needed for a margin beyond each end of the simulation.
    u = (np.arange(steps + 1 + 2 * grid.margin) - 2 * grid.margin) * grid.step / duration
    path = np.where(u < 1, 0.0, distance)
    for piece in pieces_of(profile):
        within = (u >= piece.start) & (u < piece.end)
        path[within] = distance * polyval((u[within] - piece.start) / (piece.end - piece.start), piece.series[0])

    # The tone's phase is the integral of its frequency, by the trapezoidal rule.
    cycles = (np.cumsum(path) - path / 2) * frequency_per_waist(trap) * grid.step
    centres = path[None, grid.margin : -grid.margin]
    zeros = np.zeros_like(centres)
    x = _native.AxisField(np.exp(2j * np.pi * cycles).astype(np.complex64)[None], centres, zeros, static_traps)
    y = _native.AxisField(NO_AOD, zeros, zeros, np.zeros(1))
    light = LightField(x, y, np.arange(_ATOM_COUNT), np.zeros((_ATOM_COUNT, 2), np.int64))

    cloud = AtomCloud(trap, grid, DEFAULT_STATIC_DEPTH)
    cloud.load(light, np.zeros((_ATOM_COUNT, 2)), np.random.default_rng(0))
    initial_energies = cloud.energies
    cloud.propagate(light, 0, steps)
    survived = (cloud.energies < 0) & (np.abs(cloud.states[:, 0] - distance) < _MAX_FINAL_OFFSET)
    return float(np.mean(cloud.energies - initial_energies)) if survived.all() else math.inf
