"""Keeps the moves of a rearrangement from clipping, by choosing their phases and by splitting bright lines.

The atoms of a line move together unless their tones would clip. They then go in several moves, each of which takes the
atoms that are furthest ahead, so that no tweezer meets an atom that is still waiting.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from aodlab.base.types import Floats
from aodlab.patterns.balance import MAX_BALANCE
from aodlab.patterns.line_phases import RUDIN_SHAPIRO, search_phases, single_blas_thread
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
_TYPICAL_AMPLE_POWER_LIMIT = 0.6  # Below this power limit, both numbers fall in proportion to it.
_PROBED_PROGRESS = np.linspace(0, 1, 5)[:, None, None]  # The tones' powers are computed at these points of a move.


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

    def regrouped(self, order: Indices, counts: Indices, origin: Indices) -> "Moves":
        """Return the atoms in another order and in other moves. `origin` says from which move each new one comes."""
        across_start = None if self.across_start is None else self.across_start[origin]
        across_end = None if self.across_end is None else self.across_end[origin]
        return Moves(self.start[order], self.end[order], counts, across_start, across_end)


@lru_cache(maxsize=64)
def max_safe_count(efficiency: float, model: ModelLike | None, power_limit: float) -> int:
    """Return how many tweezers can move together without a search for their phases."""
    if model is None:
        # A lower power limit leaves less room to balance, so the tweezers' axis needs more power for the same light.
        allowance = min(1, power_limit / _TYPICAL_AMPLE_POWER_LIMIT)
        dim_enough = allowance * _TYPICAL_MAX_LIGHT / efficiency
        few_enough = math.sqrt(allowance * _TYPICAL_MAX_COUNT_TIMES_LIGHT / efficiency)
        return max(1, int(min(max(dim_enough, few_enough), MAX_TONES)))
    counts = np.arange(1, MAX_TONES + 1, dtype=np.float64)
    power = model.line_power_bound(np.asarray(counts * efficiency), MAX_BALANCE, power_limit)
    is_safe = (np.minimum(counts, _WORST_CREST**2) * power <= _MAX_PEAK**2) & (power <= power_limit)
    return max(1, int(np.count_nonzero(is_safe)))


def _front_first(start: Floats, end: Floats, counts: Indices) -> Indices:
    """Return the indices of each move's atoms, sorted by how many atoms go the same way ahead of them.

    Forwards is the order of the sites. An atom can be blocked only by one ahead of it that goes the same way, so the
    sorted atoms may be cut into parts anywhere.
    """
    last = counts.cumsum() - 1
    first = last - counts + 1
    sites_rise = start[last] > start[first]
    goes_forwards = (end > start) == sites_rise.repeat(counts)
    forwards_so_far = goes_forwards.cumsum()
    forwards_in_earlier_moves = forwards_so_far[first] - goes_forwards[first]
    # Each key is the number of atoms ahead plus the index of the move's first atom, which keeps the moves apart.
    forwards_key = (first + forwards_so_far[last]).repeat(counts)
    backwards_key = forwards_in_earlier_moves.repeat(counts) + np.arange(len(start))
    keys: Indices = np.where(goes_forwards, forwards_key, backwards_key) - forwards_so_far
    return keys.argsort(kind="stable")


def split_counts(counts: Indices, max_count: int) -> tuple[Indices, Indices]:
    """Split moves evenly into parts of at most `max_count` atoms, and return each part's size and its move's index."""
    part_counts = -(-counts // max_count)
    origin = np.arange(len(counts)).repeat(part_counts)
    parts_left = part_counts.cumsum()[origin] - 1 - np.arange(len(origin))
    return (counts[origin] + parts_left) // part_counts[origin], origin


def _part_offsets(counts: Indices) -> Indices:
    """Return a number for each atom that, added to any atom's index, sorts it after those of the earlier parts."""
    return np.repeat(np.arange(len(counts)) * int(counts.sum()), counts)


def _sorted_within_parts(order: Indices, offsets: Indices) -> Indices:
    keys = order + offsets
    keys.sort()
    return keys - offsets


def split_evenly(moves: Moves, max_count: int) -> Moves:
    """Return the moves with at most `max_count` atoms in each."""
    counts, origin = split_counts(moves.counts, max_count)
    order = _front_first(moves.start, moves.end, moves.counts)
    return moves.regrouped(_sorted_within_parts(order, _part_offsets(counts)), counts, origin)


def order_for_single_line(start: Floats, end: Floats, max_count: int) -> Indices:
    """Return the order into which `split_evenly` puts the atoms of a single move, in fewer array operations."""
    goes_forwards = end > start if start[-1] > start[0] else end < start
    forwards_so_far = goes_forwards.cumsum()
    atoms_ahead = np.where(goes_forwards, forwards_so_far[-1], np.arange(len(start))) - forwards_so_far
    return _sorted_within_parts(atoms_ahead.argsort(kind="stable"), _single_line_offsets(len(start), max_count))


@lru_cache(maxsize=MAX_TONES)
def _single_line_offsets(atom_count: int, max_count: int) -> Indices:
    counts, _ = split_counts(np.array([atom_count]), max_count)
    return _part_offsets(counts)


class _Part(NamedTuple):
    """Atoms of one move that are to go together."""

    first: int  # the range that they take in the order of `_front_first`
    end: int
    move: int


class PhaseSearch:
    """Finds phases with which a calibration says that each move does not clip, and halves the moves that have none."""

    def __init__(
        self, moves: Moves, axis: int, sites: Floats, efficiency: float, model: ModelLike, power_limit: float
    ) -> None:
        self._moves = moves
        self._order = _front_first(moves.start, moves.end, moves.counts)
        self._axis = axis
        self._pitch = float(np.ptp(sites)) / (len(sites) - 1)
        self._efficiency = efficiency
        self._model = model
        self._power_limit = power_limit

    def run(self, safe_count: int) -> tuple[Moves, Floats]:
        """Return the new moves, and the start phase of each atom's tweezer. Up to `safe_count` atoms need no search."""
        bounds = [0, *self._moves.counts.cumsum().tolist()]
        waiting = [_Part(first, end, move) for move, (first, end) in enumerate(pairwise(bounds))]
        found: dict[_Part, Floats] = {}
        with single_blas_thread():
            while waiting:
                found |= {part: RUDIN_SHAPIRO[: _size(part)] for part in waiting if _size(part) <= safe_count}
                bright = [part for part in waiting if part not in found]
                found |= self._find_phases(bright) if bright else {}
                waiting = [half for part in bright if part not in found for half in _halves(part)]
        parts = sorted(found)
        counts = np.array([_size(part) for part in parts])
        order = _sorted_within_parts(self._order, _part_offsets(counts))
        moves = self._moves.regrouped(order, counts, np.array([part.move for part in parts]))
        return moves, np.concatenate([found[part] for part in parts])

    def _find_phases(self, parts: list[_Part]) -> dict[_Part, Floats]:
        """Return the phases of those parts that can play as they are, in the order of the sites."""
        # All parts are handled in arrays that are indexed [part, tone]. Dark tones fill up the shorter parts.
        counts = np.array([_size(part) for part in parts])
        is_lit = np.arange(counts.max()) < counts[:, None]
        atoms = np.zeros(is_lit.shape, np.int64)
        lit_atoms = np.concatenate([self._order[part.first : part.end] for part in parts])
        atoms[is_lit] = _sorted_within_parts(lit_atoms, (np.arange(len(parts)) * len(self._order)).repeat(counts))
        start = self._moves.start[atoms]
        end = self._moves.end[atoms]

        powers = self._powers_on_the_way(np.array([part.move for part in parts]), start, end, is_lit)
        within_limit = np.max([power.sum(axis=2) for power in powers], axis=(0, 1)) <= self._power_limit
        amplitude = np.sqrt(powers[self._axis].max(axis=0))
        rms = np.linalg.norm(amplitude, axis=1)
        any_phases_do = np.minimum(amplitude.sum(axis=1), _WORST_CREST * rms) <= _MAX_PEAK
        found = {}
        for index in within_limit.nonzero()[0].tolist():
            part = parts[index]
            tones = (index, slice(_size(part)))
            if any_phases_do[index]:
                found[part] = RUDIN_SHAPIRO[: _size(part)]
            elif (
                phase := search_phases(start[tones], end[tones], self._pitch, amplitude[tones], _MAX_PEAK)
            ) is not None:
                found[part] = phase
        return found

    def _powers_on_the_way(self, move: Indices, start: Floats, end: Floats, is_lit: NDArray[np.bool_]) -> list[Floats]:
        """Return each axis's power fractions during the parts of these moves, indexed [instant, part, tone]."""
        paths = start + (end - start) * _PROBED_PROGRESS
        levels = np.broadcast_to(np.where(is_lit, self._efficiency, 0.0), paths.shape)
        across_start = self._moves.across_start
        across_end = self._moves.across_end
        if across_start is None:
            return self._model.powers([paths], [levels], 0.0, self._power_limit)
        across_distance = 0 if across_end is None else (across_end - across_start)[move, None]
        lone_path = across_start[move, None] + across_distance * _PROBED_PROGRESS
        direction = 1 if self._axis == 0 else -1
        frequency = [paths, lone_path][::direction]
        target = [levels, np.ones_like(lone_path)][::direction]
        return self._model.powers(frequency, target, direction * MAX_BALANCE, self._power_limit)


def _size(part: _Part) -> int:
    return part.end - part.first


def _halves(part: _Part) -> tuple[_Part, _Part]:
    middle = (part.first + part.end + 1) // 2
    return part._replace(end=middle), part._replace(first=middle)
