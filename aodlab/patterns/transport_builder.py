"""The segments that pick atoms up, carry them and drop them.

A line is a row or a column of sites. Its atoms move along `axis`, which is 0 for x and 1 for y. `along` holds the
sites' frequencies on that axis, and `across` holds the lines' frequencies on the other axis, or is None for a single
AOD. Masks are indexed [line, site].
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from aodlab.base.arguments import choice
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.base.units import us
from aodlab.patterns import unit_warnings
from aodlab.patterns.balance import BALANCE_STEPS, MAX_BALANCE
from aodlab.patterns.discards import Release
from aodlab.patterns.line_splitting import Indices, ModelLike, Moves, PhaseSearch, max_safe_count, split_evenly
from aodlab.patterns.packing import BALANCE, COLUMNS, RULE, TONES, PackedSegments, concatenate
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.profiles import PEAK_SPEED, PROFILES
from aodlab.patterns.segment_store import SegmentStore
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.sorting import Mask, slides_to_fill
from aodlab.patterns.tones import MAX_TONES, PhaseRule, Tones

_MIN_MOVE_DURATION = 1 * us
_DURATION_MARGIN = 1.001  # This keeps a move within the speed limit when it is rounded to whole samples.
# Each static trap that a tweezer passes heats its atom, and does so less at a lower speed. With this exponent,
# simulated atoms gain no more in a move by 28 sites than in one by 6.
_SLOWDOWN_EXPONENT = 2 / 3
_STAGES = 3  # The atoms of a line are picked up, carried and dropped, with one segment for each stage.
# This is the balance of several tweezers along x, and along y, as a layout holds it. Each move begins and ends in
# darkness, so its balance need not match that of the move before it.
_LINE_BALANCE = (round(MAX_BALANCE * BALANCE_STEPS), -round(MAX_BALANCE * BALANCE_STEPS))
_MIN_BALANCING_TIME = 100 * us  # Lit tweezers take at least this long to go from plain to balanced.
# A plain row cannot be expected to clip if it has less light than this, or if its light times its number of tones is
# below the second number.
_MAX_PLAIN_LIGHT = 0.03
_MAX_PLAIN_COUNT_TIMES_LIGHT = 0.5


class TweezerSettings(NamedTuple):
    """How bright the tweezers are, and how fast they act."""

    efficiency: float
    speed: float  # the highest chirp, in Hz per second
    ramp: float  # seconds in which a tweezer picks an atom up or sets it down
    release_time: float  # seconds in which a tweezer lets go of a spare atom
    long_distance: float = math.inf  # Hz; a move that is longer than this goes more slowly


class TransportBuilder:
    """Collects the moves of atoms and builds their sequence.

    Atoms wait while a plan is made, so the segments are written straight into packed arrays, without Segment objects.
    """

    def __init__(self, settings: TweezerSettings, profile: str, model: ModelLike | None, power_limit: float) -> None:
        efficiency, speed, ramp, self._release_time, self._long_distance = settings
        unit_warnings.check_speed(speed)
        unit_warnings.check_duration("ramp", ramp, longest_likely=1.0)
        self.ramp = ramp
        self.moves = 0
        self._efficiency = efficiency
        self._profile = profile
        self._profile_series = PROFILES[choice("profile", profile, PROFILES)]
        self._seconds_per_hz = _DURATION_MARGIN * PEAK_SPEED[profile] / speed
        self._model = model
        self._power_limit = power_limit
        self._safe_count = max_safe_count(efficiency, model, power_limit)
        self._parts: list[PackedSegments] = []

    def add_slide(self, before: Mask, after: Mask, along: Floats, across: Floats | None, axis: int) -> None:
        """Add the moves that turn `before` into `after`. The n-th atom of a line goes to its n-th occupied site."""
        line, source = before.nonzero()
        _, destination = after.nonzero()
        moving = (source != destination).nonzero()[0]
        self._add_lines(along[source[moving]], along[destination[moving]], line[moving], along, axis, across)

    def add_release(self, release: Release, along: Floats, across: Floats | None, axis: int) -> None:
        """Add the moves that carry spare atoms away from their sites, and let them go where no static trap is."""
        line, site = release.atoms.nonzero()
        lines_move = across is not None and not np.array_equal(release.across, across)
        across_end = release.across if lines_move else None
        self._add_lines(along[site], release.along[site], line, along, axis, across, across_end)
        self._parts[-1].durations[_STAGES - 1 :: _STAGES] = self._release_time

    def build(self) -> Sequence:
        """Return the sequence of all moves that were added. There must be at least one."""
        packed = self._parts[0] if len(self._parts) == 1 else concatenate(self._parts)
        return Sequence(SegmentStore.from_packed(packed))

    def compact_row(
        self, row: Pattern, atoms: Mask, wanted: Mask, discard: bool, only_hold: bool
    ) -> tuple[Sequence, Mask]:
        """Rearrange a row of tweezers that hold the atoms themselves, and return the sequence and the new occupancy.

        The empty tweezers fade out, and then the others move together. With `only_hold`, the row stays as it is. The
        row keeps its balance, unless it has none and is so bright that the move could clip.
        """
        if len(atoms) > 1:
            raise AodlabError(
                f"Without static traps the tweezers must be one row, along x; these have {len(atoms)} rows, whose "
                "atoms cannot be moved one by one."
            )
        if row.efficiency == 0:
            row = Pattern(Tones(row.x.frequency, self._efficiency), row.y and Tones(row.y.frequency, 1.0))
        if only_hold:
            return Sequence.start(row).hold(self.ramp), atoms

        slides = slides_to_fill(atoms, wanted)
        rearranged = slides[0].after if slides else atoms
        source = np.flatnonzero(atoms)
        destination = np.flatnonzero(rearranged)
        if discard:
            in_target = wanted[0, destination]
            source = source[in_target]
            destination = destination[in_target]
        after = np.zeros_like(atoms)
        after[0, destination] = True
        self.moves = int(np.count_nonzero(source != destination))
        if not self.moves:
            unused = np.setdiff1d(np.arange(len(row.x)), source)
            return Sequence.start(row).ramp(row.blanked(x=unused), self.ramp), after

        # A trim belongs to a site, so the tones that move play without it.
        y = row.y and Tones(row.y.frequency, row.y.efficiency)
        levels = row.x.efficiency[source]
        start = Pattern(Tones(row.x.frequency[source], levels), y, raw=row.raw, balance=row.balance)
        fade_duration = self.ramp
        if self._needs_balance(start):
            start = start.balanced()
            fade_duration = max(self.ramp, _MIN_BALANCING_TIME)
        end = replace(start, x=Tones(row.x.frequency[destination], levels))
        duration = self._move_duration(np.abs(end.x.frequency - start.x.frequency).max())
        fade_out = Sequence.start(row).ramp(start, fade_duration)
        move = Sequence.start(start).move(end, duration, self._profile)
        return fade_out + move, after

    def _needs_balance(self, row: Pattern) -> bool:
        """Return whether a row of lit tweezers could be balanced, and might clip in a move if it were not."""
        if row.balance or row.raw or row.y is None:
            return False
        return len(row.x) * row.efficiency > _MAX_PLAIN_COUNT_TIMES_LIGHT and row.efficiency > _MAX_PLAIN_LIGHT

    def _move_duration(self, distance: float) -> float:
        slowdown = max(1.0, distance / self._long_distance) ** _SLOWDOWN_EXPONENT
        return float(max(distance * self._seconds_per_hz * slowdown, _MIN_MOVE_DURATION))

    def _add_lines(
        self,
        start: Floats,
        end: Floats,
        line: Indices,
        along: Floats,
        axis: int,
        across: Floats | None,
        across_end: Floats | None = None,
    ) -> None:
        """Add a move from the frequency `start` to `end` for each atom. The atoms must be sorted by their `line`.

        With `across_end`, the lines themselves move too, from `across` to these frequencies.
        """
        self.moves += len(start)
        if not len(start):
            return
        is_single_row = axis == 0 and across_end is None and (across is None or len(across) == 1)
        if is_single_row and len(start) <= self._safe_count:
            self._parts.append(self._pack_single_row(start, end, None if across is None else across[0]))
            return
        atoms_per_line = np.bincount(line)
        active_lines = atoms_per_line.nonzero()[0]
        moves = Moves(
            start,
            end,
            atoms_per_line[active_lines],
            None if across is None else across[active_lines],
            None if across_end is None else across_end[active_lines],
        )
        if moves.counts.max() > self._safe_count:
            moves = self._avoid_clipping(moves, along, axis)
        self._parts.append(self._pack_moves(moves, axis))

    def _avoid_clipping(self, moves: Moves, along: Floats, axis: int) -> Moves:
        if self._model is None:
            return split_evenly(moves, self._safe_count)
        return PhaseSearch(moves, axis, along, self._efficiency, self._model, self._power_limit).run(self._safe_count)

    def _pack_single_row(self, start: Floats, end: Floats, y_frequency: float | None) -> PackedSegments:
        """Pack the three segments of one move along x, without phases. This is a faster form of `_pack_moves`."""
        x_count = len(start)
        y_count = 0 if y_frequency is None else 1
        tones_per_segment = x_count + y_count
        row_count = _STAGES * tones_per_segment
        tweezer_rows = [slice(first, first + x_count) for first in range(0, row_count, tones_per_segment)]
        y_rows = slice(0, 0) if y_frequency is None else slice(x_count, row_count, tones_per_segment)
        frequency, level = self._tone_tables(start, end, tweezer_rows, y_rows, y_frequency or 0, row_count)
        longest_distance = max(map(abs, (end - start).tolist()))
        durations = np.array((self.ramp, self._move_duration(longest_distance), self.ramp))
        layout = _single_row_layout(x_count, y_count)
        return PackedSegments(1 + y_count, durations, layout, frequency, level, None)

    def _pack_moves(self, moves: Moves, axis: int) -> PackedSegments:
        """Pack three segments for each move."""
        start, end, counts, across_start, across_end, start_phase = moves
        move_count = len(counts)
        lone_tones = 0 if across_start is None else 1
        first_atom = counts.cumsum() - counts

        longest_distances = np.maximum.reduceat(np.abs(end - start), first_atom)
        if across_start is not None and across_end is not None:
            longest_distances = np.hypot(longest_distances, across_end - across_start)
        durations = np.full((move_count, _STAGES), self.ramp)
        durations[:, 1] = [self._move_duration(distance) for distance in longest_distances.tolist()]

        layout = np.zeros((move_count, _STAGES, COLUMNS), np.int64)
        layout[:, :, TONES[axis]] = counts[:, None]
        if lone_tones:
            layout[:, :, TONES[1 - axis]] = 1
            layout[counts > 1, :, BALANCE] = _LINE_BALANCE[axis]

        # A segment takes one table row for each tweezer, and one for the lone tone of the other axis. The x tones come
        # first. These arrays of row numbers are indexed [stage, move].
        move_starts = _STAGES * (first_atom + lone_tones * np.arange(move_count))
        segment_starts = move_starts + np.arange(_STAGES)[:, None] * (counts + lone_tones)
        if axis == 0:
            first_tweezer_rows = segment_starts
            lone_rows = segment_starts + counts
        else:
            first_tweezer_rows = segment_starts + 1
            lone_rows = segment_starts
        # This one is indexed [stage, atom].
        tweezer_rows = (first_tweezer_rows - first_atom).repeat(counts, axis=1) + np.arange(len(start))

        row_count = _STAGES * (len(start) + lone_tones * move_count)
        if across_start is None:
            frequency, level = self._tone_tables(start, end, list(tweezer_rows), slice(0, 0), 0, row_count)
        else:
            frequency, level = self._tone_tables(start, end, list(tweezer_rows), lone_rows, across_start, row_count)
        if across_start is not None and across_end is not None:
            frequency[lone_rows[1]] += np.outer(across_end - across_start, self._profile_series)
            frequency[lone_rows[2], 0] = across_end

        phase = None
        if start_phase is not None:
            # The phases must be set, or a tone would continue from one that has just dropped an atom at its frequency.
            layout[:, 0, RULE[axis]] = PhaseRule.SET
            phase = np.zeros(row_count)
            phase[tweezer_rows[0]] = start_phase
        return PackedSegments(1 + lone_tones, durations.ravel(), layout.reshape(-1, COLUMNS), frequency, level, phase)

    def _tone_tables(
        self,
        start: Floats,
        end: Floats,
        tweezer_rows: list[Any],
        lone_rows: Any,
        lone_frequency: Floats | float,
        row_count: int,
    ) -> tuple[Floats, Floats]:
        """Return the tables of power series for the frequencies and the levels.

        `tweezer_rows` selects the tweezers' rows for each stage. `lone_rows` selects those of the other axis's tone.
        """
        pick_up, carry, drop = tweezer_rows

        frequency = np.zeros((row_count, len(self._profile_series)))
        frequency[carry] = (end - start)[:, None].dot(self._profile_series[None])
        start_frequency = frequency[:, 0]
        start_frequency[pick_up] = start
        start_frequency[carry] = start
        start_frequency[drop] = end
        start_frequency[lone_rows] = lone_frequency

        # With the efficiency e, a tweezer's level is e u as it picks up, e as it carries, and e − e u as it drops.
        level = np.zeros((row_count, 2))
        start_level = level[:, 0]
        slope = level[:, 1]
        slope[pick_up] = self._efficiency
        start_level[carry] = self._efficiency
        start_level[drop] = self._efficiency
        slope[drop] = -self._efficiency
        start_level[lone_rows] = 1
        return frequency, level


@lru_cache(maxsize=2 * MAX_TONES)
def _single_row_layout(x_count: int, y_count: int) -> Indices:
    """Return the layout of the three segments of one move along x. It is shared between plans, and so read-only."""
    layout = np.zeros((_STAGES, COLUMNS), np.int64)
    layout[:, TONES] = (x_count, y_count)
    if x_count > 1 and y_count:
        layout[:, BALANCE] = _LINE_BALANCE[0]
    layout.setflags(write=False)
    return layout
