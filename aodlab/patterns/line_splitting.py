"""Keeps the moves of a rearrangement from clipping, by choosing their phases and by splitting bright lines.

The atoms of a line move together unless their tones would clip. They then go in several moves, each of which takes the
atoms that are furthest ahead, so that no tweezer meets an atom that is still waiting.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from aodlab.base.types import Floats
from aodlab.patterns.balance import MAX_BALANCE
from aodlab.patterns.line_phases import RUDIN_SHAPIRO, search_phases
from aodlab.patterns.tones import MAX_TONES

Indices = NDArray[np.int64]

_MAX_PEAK = 0.99  # of full scale
# Whatever the phases, the envelope of a line's move hardly ever exceeds this multiple of its rms value. With
# Rudin-Shapiro phases, half of the lines of 50 × 50 sites stay below 2.4 and 99 % below 3.0.
_WORST_CREST = 4.0
# Without a calibration, the AODs are taken to be like those of the paper. A move is safe for them if it has at most
# this much of the input light, or if its number of tweezers times its light is at most the second number.
_TYPICAL_MAX_LIGHT = 0.15
_TYPICAL_MAX_COUNT_TIMES_LIGHT = 1.5
_PROBED_PROGRESS = np.linspace(0, 1, 5)[:, None]  # The tones' powers are computed at these points of their paths.


class ModelLike(Protocol):
    """The part of ``aodlab.calibration.model.Model`` that is used here."""

    def __hash__(self) -> int: ...

    def powers(
        self, frequency: Sequence[Floats], target: Sequence[Floats], balance: float, power_limit: float
    ) -> list[Floats]: ...

    def line_power_bound(self, light: Floats, balance: float, power_limit: float) -> Floats: ...


class CalibrationLike(Protocol):
    """The part of ``aodlab.Calibration`` that the planner uses. That class is in a layer that it cannot import."""

    @property
    def model(self) -> ModelLike: ...
    @property
    def band(self) -> tuple[float, float]: ...
    @property
    def axes(self) -> int: ...


class Moves(NamedTuple):
    """Atoms that move along one axis. Those of one move are adjacent, and in the order of their sites."""

    start: Floats  # Hz, for each atom
    end: Floats
    counts: Indices  # the number of atoms in each move
    across_start: Floats | None  # Hz, for each move: the frequency of the other axis's tone, or None for a single AOD
    across_end: Floats | None = None  # It is None if that tone stands still.
    phase: Floats | None = None  # radians, for each atom

    def regrouped(self, order: Indices, counts: Indices, origin: Indices, phase: Floats) -> "Moves":
        """Return the atoms in another order and in other moves. `origin` says from which move each new one comes."""
        across_start = None if self.across_start is None else self.across_start[origin]
        across_end = None if self.across_end is None else self.across_end[origin]
        return Moves(self.start[order], self.end[order], counts, across_start, across_end, phase)


@lru_cache(maxsize=64)
def max_safe_count(efficiency: float, model: ModelLike | None, power_limit: float) -> int:
    """Return how many tweezers can move together without a search for their phases."""
    if model is None:
        few_enough = math.sqrt(_TYPICAL_MAX_COUNT_TIMES_LIGHT / efficiency)
        return max(2, int(max(_TYPICAL_MAX_LIGHT / efficiency, few_enough)))
    counts = np.arange(1, MAX_TONES + 1, dtype=np.float64)
    power = model.line_power_bound(np.asarray(counts * efficiency), MAX_BALANCE, power_limit)
    is_safe = (np.minimum(counts, _WORST_CREST**2) * power <= _MAX_PEAK**2) & (power <= power_limit)
    return max(1, int(np.count_nonzero(is_safe)))


def _assign_parts(start: Floats, end: Floats, counts: Indices, part_counts: Indices) -> Indices:
    """Divide each move into parts that can play one after another, and return the number of each atom's new move.

    The atoms that go forwards, in the order of the sites, are shared evenly among the parts from the last one on. Those
    that go backwards are shared from the first one on. A part exceeds its share, rounded up, by one at most.
    """
    last = counts.cumsum() - 1
    first = last - counts + 1
    sites_rise = start[last] > start[first]
    goes_forwards = (end > start) == sites_rise.repeat(counts)
    forwards_so_far = goes_forwards.cumsum()
    forwards_at_last = forwards_so_far[last]
    forwards_count = np.add.reduceat(goes_forwards, first, dtype=np.int64)
    per_move = np.array([forwards_at_last, forwards_count, counts, first, part_counts, part_counts.cumsum()])
    at_last, forwards, count, first_atom, parts, parts_so_far = per_move.repeat(counts, axis=1)

    forwards_ahead = at_last - forwards_so_far
    backwards_ahead = np.arange(len(start)) - first_atom - (forwards - forwards_ahead)
    # The two directions round opposite ways, so that two lone atoms end in different parts.
    numerator = np.where(goes_forwards, forwards_ahead * parts, (backwards_ahead + 1) * parts - 1)
    part = numerator // np.where(goes_forwards, forwards, count - forwards)
    return np.asarray(parts_so_far - parts + part)


def split_evenly(moves: Moves, max_count: int) -> Moves:
    """Return the moves with at most `max_count` atoms in each, and with Rudin-Shapiro phases."""
    part_counts = np.where(moves.counts > max_count, -(-moves.counts // (max_count - 1)), 1)
    new_move = _assign_parts(moves.start, moves.end, moves.counts, part_counts)
    counts = np.bincount(new_move)
    used = counts.nonzero()[0]
    counts = counts[used]
    origin = np.arange(len(part_counts)).repeat(part_counts)[used]
    rank = np.arange(len(new_move)) - (counts.cumsum() - counts).repeat(counts)
    return moves.regrouped(new_move.argsort(kind="stable"), counts, origin, RUDIN_SHAPIRO[rank])


class PhaseSearch:
    """Finds phases with which a calibration says that each move does not clip, and halves the moves that have none."""

    def __init__(
        self, moves: Moves, axis: int, sites: Floats, efficiency: float, model: ModelLike, power_limit: float
    ) -> None:
        self._moves = moves
        self._axis = axis
        self._pitch = float(np.ptp(sites)) / (len(sites) - 1)
        self._efficiency = efficiency
        self._model = model
        self._power_limit = power_limit

    def run(self, safe_count: int) -> Moves:
        """Return the new moves. Those with up to `safe_count` atoms need no search."""
        moves = self._moves
        atoms_by_move = np.split(np.arange(len(moves.start)), moves.counts.cumsum()[:-1])
        waiting = list(enumerate(atoms_by_move))[::-1]
        found = []
        while waiting:
            move, atoms = waiting.pop()
            phase = RUDIN_SHAPIRO[: len(atoms)] if len(atoms) <= safe_count else self._find_phases(move, atoms)
            if phase is None:
                part = _assign_parts(moves.start[atoms], moves.end[atoms], np.array([len(atoms)]), np.array([2]))
                waiting += [(move, atoms[part == 1]), (move, atoms[part == 0])]
            else:
                found.append((move, atoms, phase))
        origin, parts, phases = zip(*found, strict=True)
        counts = np.array([len(atoms) for atoms in parts])
        return moves.regrouped(np.concatenate(parts), counts, np.array(origin), np.concatenate(phases))

    def _find_phases(self, move: int, atoms: Indices) -> Floats | None:
        start = self._moves.start[atoms]
        end = self._moves.end[atoms]
        powers = self._powers_on_the_way(move, start, end)
        if any(power.sum(axis=1).max() > self._power_limit for power in powers):
            return None
        amplitude = np.sqrt(powers[self._axis].max(axis=0))
        if min(amplitude.sum(), _WORST_CREST * math.sqrt(amplitude @ amplitude)) <= _MAX_PEAK:
            return RUDIN_SHAPIRO[: len(atoms)]
        return search_phases(start, end, self._pitch, amplitude, _MAX_PEAK)

    def _powers_on_the_way(self, move: int, start: Floats, end: Floats) -> list[Floats]:
        """Return each axis's power fractions during a move, indexed [instant, tone]."""
        paths = start + (end - start) * _PROBED_PROGRESS
        levels = np.full(paths.shape, self._efficiency)
        _, _, _, across_start, across_end, _ = self._moves
        if across_start is None:
            return self._model.powers([paths], [levels], 0.0, self._power_limit)
        across_distance = 0 if across_end is None else across_end[move] - across_start[move]
        lone_path = across_start[move] + across_distance * _PROBED_PROGRESS
        direction = 1 if self._axis == 0 else -1
        frequency = [paths, lone_path][::direction]
        target = [levels, np.ones_like(lone_path)][::direction]
        return self._model.powers(frequency, target, direction * MAX_BALANCE, self._power_limit)
