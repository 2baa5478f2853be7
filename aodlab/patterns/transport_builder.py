"""The segments that pick atoms up, carry them and drop them.

A line is a row or a column of sites. Its atoms move along `axis`, which is 0 for x and 1 for y. `along` holds the
sites' frequencies on that axis, and `across` holds the lines' frequencies on the other axis, or is None for a single
AOD. Masks are indexed [line, site].
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aodlab.base.arguments import choice
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.base.units import us
from aodlab.patterns import unit_warnings
from aodlab.patterns.discards import Release
from aodlab.patterns.line_splitting import (
    Indices,
    ModelLike,
    Moves,
    PhaseSearch,
    max_safe_count,
    order_for_single_line,
    split_evenly,
)
from aodlab.patterns.packing import PackedSegments, concatenate
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.profiles import PEAK_SPEED, PROFILES
from aodlab.patterns.segment_store import SegmentStore
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.sorting import Mask, slides_to_fill
from aodlab.patterns.tones import Tones
from aodlab.patterns.transport_layout import STAGES, MoveLayout, lay_out_moves, lay_out_single_row, standard_phases

_MIN_MOVE_DURATION = 1 * us
_DURATION_MARGIN = 1.001  # This keeps a move within the speed limit when it is rounded to whole samples.
# Each static trap that a tweezer passes heats its atom, and does so less at a lower speed. With this exponent,
# simulated atoms gain no more in a move by 28 sites than in one by 6.
_SLOWDOWN_EXPONENT = 2 / 3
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
        self._parts[-1].durations[STAGES - 1 :: STAGES] = self._release_time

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
        duration = float(self._move_durations(np.abs(end.x.frequency - start.x.frequency)).max())
        fade_out = Sequence.start(row).ramp(start, fade_duration)
        move = Sequence.start(start).move(end, duration, self._profile)
        return fade_out + move, after

    def _needs_balance(self, row: Pattern) -> bool:
        """Return whether a row of lit tweezers could be balanced, and might clip in a move if it were not."""
        if row.balance or row.raw or row.y is None:
            return False
        return len(row.x) * row.efficiency > _MAX_PLAIN_COUNT_TIMES_LIGHT and row.efficiency > _MAX_PLAIN_LIGHT

    def _move_durations(self, distance: Floats) -> Floats:
        """Return the seconds that moves by these distances, in Hz, take."""
        seconds = distance * self._seconds_per_hz
        if self._long_distance < math.inf:
            seconds *= np.maximum(distance / self._long_distance, 1) ** _SLOWDOWN_EXPONENT
        return np.maximum(seconds, _MIN_MOVE_DURATION)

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
        axes = 1 if across is None else 2
        is_single_row = axis == 0 and across_end is None and (across is None or len(across) == 1)
        if is_single_row and (len(start) <= self._safe_count or self._model is None):
            self._add_single_row(start, end, across)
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
        phase = None
        if moves.counts.max() > self._safe_count:
            moves, phase = self._avoid_clipping(moves, along, axis)
        layout = lay_out_moves(moves.counts, axis, axes, self._efficiency, phase)
        self._add_moves(layout, moves.start, moves.end, moves.across_start, moves.across_end)

    def _add_single_row(self, start: Floats, end: Floats, y: Floats | None) -> None:
        """Add the moves of the only row of sites. Their layout depends only on the number of atoms, and is cached."""
        layout = lay_out_single_row(len(start), self._safe_count, 1 if y is None else 2, self._efficiency)
        if len(start) > self._safe_count:
            order = order_for_single_line(start, end, self._safe_count)
            start = start[order]
            end = end[order]
        self._add_moves(layout, start, end, y)

    def _avoid_clipping(self, moves: Moves, along: Floats, axis: int) -> tuple[Moves, Floats]:
        """Return the moves, split where they are too bright, and the start phase of each atom's tweezer."""
        if self._model is not None:
            search = PhaseSearch(moves, axis, along, self._efficiency, self._model, self._power_limit)
            return search.run(self._safe_count)
        moves = split_evenly(moves, self._safe_count)
        return moves, standard_phases(moves.counts)

    def _add_moves(
        self,
        layout: MoveLayout,
        start: Floats,
        end: Floats,
        across_start: Floats | None,
        across_end: Floats | None = None,
    ) -> None:
        """Fill in the frequencies and the durations of moves that have been laid out, and add their segments."""
        pick_up, carry, drop = layout.tweezer_rows
        distance = end - start
        longest_distances = np.maximum.reduceat(np.abs(distance), layout.first_atom)

        frequency = np.zeros((len(layout.level), len(self._profile_series)))
        frequency[carry] = distance[:, None].dot(self._profile_series[None])
        start_frequency = frequency[:, 0]
        start_frequency[pick_up] = start
        start_frequency[carry] = start
        start_frequency[drop] = end
        if layout.lone_rows is not None:
            start_frequency[layout.lone_rows] = across_start
            if across_start is not None and across_end is not None:
                _, lone_carry, lone_drop = layout.lone_rows
                frequency[lone_carry] += np.outer(across_end - across_start, self._profile_series)
                start_frequency[lone_drop] = across_end
                longest_distances = np.hypot(longest_distances, across_end - across_start)

        durations = np.full(len(layout.layout), self.ramp)
        durations[1::STAGES] = self._move_durations(longest_distances)
        axes = 1 if across_start is None else 2
        self._parts.append(PackedSegments(axes, durations, layout.layout, frequency, layout.level, layout.phase))
