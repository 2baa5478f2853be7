"""How fast one tweezer may move, from an ideal waveform."""

import math
from collections.abc import Callable, Iterable
from functools import lru_cache

import numpy as np
import xarray as xr
from numpy.polynomial.polynomial import polyval

from aodlab.atoms.cloud import NO_AOD, Cloud, Floats, Grid, Stage
from aodlab.atoms.trap import STATIC_SHARE, Trap, hertz_in_a_waist
from aodlab.base.arguments import choice, instance, number, positive
from aodlab.base.errors import AodlabError
from aodlab.core import _native
from aodlab.patterns import unit_warnings
from aodlab.patterns.profiles import MOVE_PROFILES, PEAK_SPEED, ProfileLike, pieces_of

_ATOMS = 32
_LONGEST = 500  # radial periods
_COARSE, _FINE = 1.3, 1.03  # factors between the durations that are tried
_SAFE_IN_A_ROW = 3
_TRANSPORT_HEATING = 0.01  # of the depth
_TRANSPORT_SITES = (1, 4)


def shortest_move(
    trap: Trap, distance: float, heating: float, profiles: ProfileLike | Iterable[str] = MOVE_PROFILES
) -> xr.DataArray:
    """The seconds in which one axis can move `distance` Hz, losing no atom and heating by under `heating` kelvin.

    Simulated, with the chirp's lens. Heating rises and falls with the duration, so this is the shortest after which
    longer moves were safe too; inf if none within 500 radial periods is. It runs along `profile`, or for one profile
    is a scalar.
    """
    instance("trap", trap, Trap)
    unit_warnings.check_distance("distance", number("distance", distance))
    waists = positive("distance", abs(distance)) / hertz_in_a_waist(trap)
    allowed = positive("heating", heating, trap.depth, " K") / trap.depth
    facts = {"units": "s", "long_name": "shortest safe move (simulated)"}

    def shortest(profile: ProfileLike) -> float:
        return _shortest(trap, lambda seconds: _heating(trap, waists, seconds, profile, np.empty(0)) <= allowed)

    if not isinstance(profiles, Iterable) or isinstance(profiles, str):
        return xr.DataArray(shortest(profiles), attrs=facts)
    names = [choice("profile", name, MOVE_PROFILES) for name in profiles]
    return xr.DataArray([shortest(name) for name in names], {"profile": names}, attrs=facts)


@lru_cache(maxsize=64)
def transport_speed(trap: Trap, pitch: float, profile: str) -> float:
    """Hz a second. Short moves are the most abrupt, and longer ones pass over static traps."""
    step = pitch / hertz_in_a_waist(trap)
    speeds = []
    for sites in _TRANSPORT_SITES:
        lines = step * np.arange(sites + 1.0)

        def is_safe(seconds: float, lines: Floats = lines) -> bool:
            return _heating(trap, lines[-1], seconds, profile, lines) <= _TRANSPORT_HEATING

        speeds.append(PEAK_SPEED[choice("profile", profile, PEAK_SPEED)] * sites * pitch / _shortest(trap, is_safe))
    if not min(speeds):
        raise AodlabError(f"No {profile} move between these sites is gentle enough for this trap.")
    return min(speeds)


def _shortest(trap: Trap, is_safe: Callable[[float], bool]) -> float:
    period = 1 / trap.radial_frequency
    seconds, in_a_row = period / 4, 0
    while in_a_row < _SAFE_IN_A_ROW:
        if not in_a_row and seconds > _LONGEST * period:
            return math.inf
        in_a_row = in_a_row + 1 if is_safe(seconds) else 0
        seconds *= _COARSE
    seconds /= _COARSE ** (_SAFE_IN_A_ROW - 1)  # the second of them, in case the first was a lucky one
    while seconds > period / 16 and is_safe(seconds / _FINE):
        seconds /= _FINE
    return seconds


def _heating(trap: Trap, waists: float, seconds: float, profile: ProfileLike, static_lines: Floats) -> float:
    """In depths; inf if an atom is lost."""
    grid = Grid.of(trap, 1 + STATIC_SHARE)
    steps = math.ceil(seconds / grid.step) + 2 * grid.margin
    u = (np.arange(steps + 1 + 2 * grid.margin) - 2 * grid.margin) * grid.step / seconds
    path = np.where(u < 1, 0.0, waists)
    for piece in pieces_of(profile):
        within = (u >= piece.start) & (u < piece.end)
        path[within] = waists * polyval((u[within] - piece.start) / (piece.end - piece.start), piece.series[0])
    turns = (np.cumsum(path) - path / 2) * hertz_in_a_waist(trap) * grid.step
    centres = path[None, grid.margin : -grid.margin]
    still = np.zeros_like(centres)
    x = _native.AxisField(np.exp(2j * np.pi * turns)[None], centres, still, static_lines)
    y = _native.AxisField(NO_AOD, still, still, np.zeros(1))
    stage = Stage(x, y, np.arange(_ATOMS), np.zeros((_ATOMS, 2), np.int64))
    cloud = Cloud(trap, grid, STATIC_SHARE)
    cloud.load(stage, np.zeros((_ATOMS, 2)), np.random.default_rng(0))
    before = cloud.energies
    cloud.carry(stage, 0, steps)
    kept = (cloud.energies < 0) & (np.abs(cloud.states[:, 0] - waists) < 2)
    return float(np.mean(cloud.energies - before)) if kept.all() else math.inf
