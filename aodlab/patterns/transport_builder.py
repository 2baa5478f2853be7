"""The segments that pick atoms up, carry them and drop them.

A line is a row or a column of sites. Its atoms move along `axis`, which is 0 for x and 1 for y. `along` holds the
sites' frequencies on that axis, and `across` holds the lines' frequencies on the other axis, or is None for a single
AOD. Masks are indexed [line, site].
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from aodlab.base.arguments import choice
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.base.units import us
from aodlab.patterns import unit_warnings
from aodlab.patterns.packing import COLUMNS, TONES, PackedSegments
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.profiles import PEAK_SPEED, PROFILES
from aodlab.patterns.segment_store import SegmentStore
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.sorting import Mask, slides_to_fill
from aodlab.patterns.tones import Tones

_MIN_MOVE_DURATION = 1 * us
_DURATION_MARGIN = 1.001  # This keeps a move within the speed limit when it is rounded to whole samples.
_STAGES = 3  # The atoms of a line are picked up, carried and dropped, with one segment for each stage.


class TransportBuilder:
    """Collects the moves of atoms and builds their sequence.

    Atoms wait while a plan is made, so the segments are written straight into packed arrays, without Segment objects.
    """

    def __init__(self, efficiency: float, speed: float, ramp: float, profile: str) -> None:
        unit_warnings.check_speed(speed)
        unit_warnings.check_duration("ramp", ramp, longest_likely=1.0)
        self.ramp = ramp
        self.moves = 0
        self._efficiency = efficiency
        self._profile = profile
        self._profile_series = PROFILES[choice("profile", profile, PROFILES)]
        self._seconds_per_hz = _DURATION_MARGIN * PEAK_SPEED[profile] / speed
        self._parts: list[PackedSegments] = []

    def add_slide(self, before: Mask, after: Mask, along: Floats, across: Floats | None, axis: int) -> None:
        """Add the moves that turn `before` into `after`. The n-th atom of a line goes to its n-th occupied site."""
        line, source = before.nonzero()
        _, destination = after.nonzero()
        moving = (source != destination).nonzero()[0]
        self._add_moves(along[source[moving]], along[destination[moving]], line[moving], across, axis)

    def add_discards(self, spare: Mask, x: Floats, y: Floats | None) -> None:
        """Add moves that release the spare atoms half way to the next site, where no static trap holds them."""
        if len(x) > 1:
            self._add_releases(spare, x, y, axis=0)
        elif y is not None and len(y) > 1:
            self._add_releases(spare.T, y, x, axis=1)

    def build(self) -> Sequence:
        """Return the sequence of all moves that were added. There must be at least one."""
        packed = self._parts[0]
        if len(self._parts) > 1:
            packed = PackedSegments(
                axes=2,
                durations=np.concatenate([part.durations for part in self._parts]),
                layout=np.concatenate([part.layout for part in self._parts]),
                frequency=np.concatenate([part.frequency for part in self._parts]),
                level=np.concatenate([part.level for part in self._parts]),
                phase=None,
            )
        return Sequence(SegmentStore.from_packed(packed))

    def compact_row(
        self, row: Pattern, atoms: Mask, wanted: Mask, discard: bool, only_hold: bool
    ) -> tuple[Sequence, Mask]:
        """Rearrange a row of tweezers that hold the atoms themselves, and return the sequence and the new occupancy.

        The empty tweezers fade out, and then the others move together. With `only_hold`, the row stays as it is.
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
        start = Pattern(Tones(row.x.frequency[source], levels), y, raw=row.raw)
        end = Pattern(Tones(row.x.frequency[destination], levels), y, raw=row.raw)
        duration = self._move_duration(np.abs(end.x.frequency - start.x.frequency).max())
        fade_out = Sequence.start(row).ramp(start, self.ramp)
        move = Sequence.start(start).move(end, duration, self._profile)
        return fade_out + move, after

    def _move_duration(self, distance: float) -> float:
        return max(distance * self._seconds_per_hz, _MIN_MOVE_DURATION)

    def _add_releases(self, spare: Mask, along: Floats, across: Floats | None, axis: int) -> None:
        midpoints = (along[1:] + along[:-1]) / 2
        line, site = spare.nonzero()
        # An atom on the last site has no next site. It goes backwards, and so it needs a move of its own.
        on_last_site = site == len(along) - 1
        for selected, midpoint in ((~on_last_site, site), (on_last_site, site - 1)):
            self._add_moves(along[site[selected]], midpoints[midpoint[selected]], line[selected], across, axis)

    def _add_moves(self, start: Floats, end: Floats, line: NDArray[np.int64], across: Floats | None, axis: int) -> None:
        """Add a move from the frequency `start` to `end` for each atom. The atoms must be sorted by their `line`."""
        self.moves += len(start)
        if not len(start):
            return
        if axis == 0 and (across is None or len(across) == 1):
            self._parts.append(self._pack_single_row(start, end, None if across is None else across[0]))
        else:
            assert across is not None
            self._parts.append(self._pack_lines(start, end, line, across, axis))

    def _pack_single_row(self, start: Floats, end: Floats, y_frequency: float | None) -> PackedSegments:
        """Pack the three segments for an array that has only one row. This is a faster form of `_pack_lines`."""
        x_count = len(start)
        y_count = 0 if y_frequency is None else 1
        tones_per_segment = x_count + y_count
        row_count = _STAGES * tones_per_segment
        tweezer_rows = [slice(first, first + x_count) for first in range(0, row_count, tones_per_segment)]
        y_rows = slice(0, 0) if y_frequency is None else slice(x_count, row_count, tones_per_segment)
        frequency, level = self._tone_tables(start, end, tweezer_rows, y_rows, y_frequency or 0, row_count)
        longest_distance = max(map(abs, (end - start).tolist()))
        durations = np.array((self.ramp, self._move_duration(longest_distance), self.ramp))
        layout = np.array([(0, x_count, 0, y_count, 0)] * _STAGES)
        return PackedSegments(1 + y_count, durations, layout, frequency, level, None)

    def _pack_lines(
        self, start: Floats, end: Floats, line: NDArray[np.int64], across: Floats, axis: int
    ) -> PackedSegments:
        """Pack three segments for each line in which atoms move."""
        atoms_per_line = np.bincount(line)
        active_lines = atoms_per_line.nonzero()[0]
        counts = atoms_per_line[active_lines]
        line_count = len(active_lines)
        first_atom = counts.cumsum() - counts

        longest_distances = np.maximum.reduceat(np.abs(end - start), first_atom)
        durations = np.full((line_count, _STAGES), self.ramp)
        durations[:, 1] = np.maximum(longest_distances * self._seconds_per_hz, _MIN_MOVE_DURATION)

        layout = np.zeros((line_count, _STAGES, COLUMNS), np.int64)
        layout[:, :, TONES[axis]] = counts[:, None]
        layout[:, :, TONES[1 - axis]] = 1

        # A segment takes one table row for each tweezer, and one for the steady tone of the other axis. The x tones
        # come first. These arrays of row numbers are indexed [stage, line].
        line_starts = _STAGES * (first_atom + np.arange(line_count))
        segment_starts = line_starts + np.arange(_STAGES)[:, None] * (counts + 1)
        if axis == 0:
            first_tweezer_rows = segment_starts
            steady_rows = segment_starts + counts
        else:
            first_tweezer_rows = segment_starts + 1
            steady_rows = segment_starts
        # This one is indexed [stage, atom].
        tweezer_rows = (first_tweezer_rows - first_atom).repeat(counts, axis=1) + np.arange(len(line))

        row_count = _STAGES * (len(line) + line_count)
        frequency, level = self._tone_tables(
            start, end, list(tweezer_rows), steady_rows, across[active_lines], row_count
        )
        return PackedSegments(2, durations.ravel(), layout.reshape(-1, COLUMNS), frequency, level, None)

    def _tone_tables(
        self,
        start: Floats,
        end: Floats,
        tweezer_rows: list[Any],
        steady_rows: Any,
        steady_frequency: Floats | float,
        row_count: int,
    ) -> tuple[Floats, Floats]:
        """Return the tables of power series for the frequencies and the levels.

        `tweezer_rows` selects the tweezers' rows for each stage. `steady_rows` selects those of the other axis's tone.
        """
        pick_up, carry, drop = tweezer_rows

        frequency = np.zeros((row_count, len(self._profile_series)))
        frequency[carry] = (end - start)[:, None].dot(self._profile_series[None])
        start_frequency = frequency[:, 0]
        start_frequency[pick_up] = start
        start_frequency[carry] = start
        start_frequency[drop] = end
        start_frequency[steady_rows] = steady_frequency

        # With the efficiency e, a tweezer's level is e u as it picks up, e as it carries, and e − e u as it drops.
        level = np.zeros((row_count, 2))
        start_level = level[:, 0]
        slope = level[:, 1]
        slope[pick_up] = self._efficiency
        start_level[carry] = self._efficiency
        start_level[drop] = self._efficiency
        slope[drop] = -self._efficiency
        start_level[steady_rows] = 1
        return frequency, level
