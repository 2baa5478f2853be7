"""Many segments in a few flat arrays. The native core reads this form, and planners can write it in bulk."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.patterns.balance import BALANCE_STEPS
from aodlab.patterns.repeats import Part, Repeat
from aodlab.patterns.tones import (
    MAX_MARKERS,
    MAX_TERMS,
    PhaseRule,
    Segment,
    Tones,
    tones_at,
    unchecked_segment,
    unchecked_tones,
    with_marker,
)

MAX_SEGMENTS = 200_000
MAX_ROWS = 4_000_000  # tones, summed over the segments and axes of one sequence

# The bits of a segment's flags.
RAW = 1
UNTIL_TRIGGER = 2
STEER = 4
STEER_TO_BEST = 8
BLANK = 16
MAY_PAUSE = 32  # The core ignores this one.
# Further bits give the marker lines that go high, and those that go low. Line 0 has the bit with this number.
MARKERS_HIGH_SHIFT = 8
MARKERS_LOW_SHIFT = 12
_ALL_LINES = (1 << MAX_MARKERS) - 1
_MARKER_BITS = _ALL_LINES << MARKERS_HIGH_SHIFT | _ALL_LINES << MARKERS_LOW_SHIFT

# The columns of a layout: the flags, then for x and for y the number of tones and their PhaseRule, and then the
# balance at the segment's start and end, multiplied by BALANCE_STEPS.
FLAGS = 0
TONES = (1, 3)
RULE = (2, 4)
BALANCE = slice(5, 7)
COLUMNS = 7


class RepeatRange(NamedTuple):
    """The packed form of a `Repeat`, with the segments from `first` up to, but not including, `end`."""

    first: int
    end: int
    passes: int
    is_cycle: bool = False

    def shifted(self, segments: int) -> "RepeatRange":
        return self._replace(first=self.first + segments, end=self.end + segments)


class PackedSegments(NamedTuple):
    """Segments as arrays. The tone tables have a row for each tone, segment by segment, with x before y.

    The segments of a repeat are stored once. The module ``write_out`` gives the form that has no repeats.
    """

    axes: int  # 1 or 2
    durations: Floats  # seconds for each segment; a segment of duration 0 is a jump
    layout: NDArray[np.int64]  # indexed [segment, column]
    frequency: Floats  # power series, indexed [tone, term]
    level: Floats  # power series, indexed [tone, term]
    phase: Floats | None  # radians for each tone, or None if no tone has a phase
    repeats: tuple[RepeatRange, ...] = ()  # in the order in which they begin, each before those within it


def _check_size(segment_count: int, row_count: int) -> None:
    if segment_count > MAX_SEGMENTS or row_count > MAX_ROWS:
        raise AodlabError(
            f"This sequence has {segment_count:,} segments with {row_count:,} tones in all; the limits are "
            f"{MAX_SEGMENTS:,} and {MAX_ROWS:,}. Submit it in parts."
        )


def _collect(parts: Sequence[Part], segments: list[Segment], repeats: list[RepeatRange]) -> None:
    """Append the stored segments of the parts, and the ranges of their repeats."""
    for part in parts:
        if isinstance(part, Repeat):
            first = len(segments)
            repeats.append(RepeatRange(first, first + part.stored_length, part.count, part.is_cycle))
            _collect(part.parts, segments, repeats)
        else:
            segments.append(part)


def pack(parts: Sequence[Part], final_jump: Segment | None = None) -> PackedSegments:
    """Pack segments and repeats into arrays. `final_jump` is appended, and does not count against the size limits."""
    segments: list[Segment] = []
    repeats: list[RepeatRange] = []
    _collect(parts, segments, repeats)
    flat_layout: list[int] = []
    all_tones: list[Tones] = []
    durations = []
    for segment in segments if final_jump is None else (*segments, final_jump):
        flags = RAW if segment.raw else 0
        if segment.until_trigger:
            flags |= UNTIL_TRIGGER
        if segment.steer:
            flags |= STEER
        if segment.may_pause:
            flags |= MAY_PAUSE
        if segment.marker is not None:
            line, high = segment.marker
            flags |= 1 << (line + (MARKERS_HIGH_SHIFT if high else MARKERS_LOW_SHIFT))
        flat_layout += (flags, len(segment.x.frequency), segment.x.phase_rule)
        flat_layout += (0, 0) if segment.y is None else (len(segment.y.frequency), segment.y.phase_rule)
        start_balance, end_balance = segment.balance
        flat_layout += (round(start_balance * BALANCE_STEPS), round(end_balance * BALANCE_STEPS))
        all_tones += segment.axes
        durations.append(segment.duration)
    row_count = sum(flat_layout[TONES[0] :: COLUMNS]) + sum(flat_layout[TONES[1] :: COLUMNS])
    jump_row_count = 0 if final_jump is None else sum(map(len, final_jump.axes))
    _check_size(len(segments), row_count - jump_row_count)

    frequency = np.zeros((row_count, MAX_TERMS))
    level = np.zeros((row_count, MAX_TERMS))
    phase = None
    next_row = 0
    for tones in all_tones:
        rows = slice(next_row, next_row + len(tones.frequency))
        next_row = rows.stop
        for table, values in ((frequency, tones.frequency), (level, tones.efficiency)):
            if values.ndim == 1:
                table[rows, 0] = values
            else:
                table[rows, : values.shape[1]] = values
        if tones.phase is not None:
            if phase is None:
                phase = np.zeros(row_count)
            phase[rows] = tones.phase
    layout = np.array(flat_layout, np.int64).reshape(-1, COLUMNS)
    axis_count = len(all_tones) // len(durations)
    return PackedSegments(axis_count, np.array(durations), layout, frequency, level, phase, tuple(repeats))


def unpack(packed: PackedSegments) -> tuple[Segment, ...]:
    """Return the stored segments as Segment objects, whose arrays are views of the tables."""
    segments = []
    next_row = 0
    for duration, layout in zip(packed.durations.tolist(), packed.layout.tolist(), strict=True):
        axes = []
        for axis in range(packed.axes):
            rows = slice(next_row, next_row + layout[TONES[axis]])
            next_row = rows.stop
            rule = PhaseRule(layout[RULE[axis]])
            phase = None if packed.phase is None or rule == PhaseRule.CARRY else packed.phase[rows]
            axes.append(unchecked_tones(packed.frequency[rows], packed.level[rows], phase, rule))
        flags = layout[FLAGS]
        raw = bool(flags & RAW)
        start_steps, end_steps = layout[BALANCE]
        balance = (start_steps / BALANCE_STEPS, end_steps / BALANCE_STEPS)
        if duration:
            until_trigger = bool(flags & UNTIL_TRIGGER)
            steer = bool(flags & STEER)
            may_pause = bool(flags & MAY_PAUSE)
            segments.append(
                Segment(
                    duration,
                    *axes,
                    raw=raw,
                    until_trigger=until_trigger,
                    steer=steer,
                    balance=balance,
                    may_pause=may_pause,
                )
            )
        elif flags & _MARKER_BITS:
            high_lines = flags >> MARKERS_HIGH_SHIFT & _ALL_LINES
            line = (high_lines or flags >> MARKERS_LOW_SHIFT & _ALL_LINES).bit_length() - 1
            segments.append(with_marker(unchecked_segment(0.0, axes, raw, balance), line, high_lines > 0))
        else:
            segments.append(unchecked_segment(0.0, axes, raw, balance))
    return tuple(segments)


def unpack_parts(packed: PackedSegments) -> tuple[Part, ...]:
    """Undo `pack`."""
    segments = unpack(packed)
    pending = list(reversed(packed.repeats))

    def take_parts(start: int, end: int) -> tuple[Part, ...]:
        parts: list[Part] = []
        while pending and pending[-1].first < end:
            repeat = pending.pop()
            parts += segments[start : repeat.first]
            parts.append(Repeat(take_parts(repeat.first, repeat.end), repeat.passes, repeat.is_cycle))
            start = repeat.end
        return (*parts, *segments[start:end])

    return take_parts(0, len(segments))


def count_marker_lines(packed: PackedSegments) -> int:
    """Return how many marker lines a card needs for these segments."""
    flags = int(np.bitwise_or.reduce(packed.layout[:, FLAGS], axis=None))
    return ((flags >> MARKERS_HIGH_SHIFT | flags >> MARKERS_LOW_SHIFT) & _ALL_LINES).bit_length()


def count_plays(packed: PackedSegments) -> NDArray[np.int64]:
    """Return how often each stored segment plays."""
    plays = np.ones(len(packed.durations), np.int64)
    for repeat in packed.repeats:
        plays[repeat.first : repeat.end] *= repeat.passes
    return plays


def cycle_samples(durations: Floats, count: int, rate: float) -> int:
    """Return the length in samples of `count` cycles, each of which has segments of these durations."""
    return round(count * float(durations.sum()) * rate)


def divide_cycle(durations: Floats, count: int, samples: int) -> tuple[NDArray[np.int64], int]:
    """Share samples among cycles. Return each segment's length, and how many of the cycles need one sample more."""
    pass_samples, long_passes = divmod(samples, count)
    ends = np.rint(np.cumsum(durations) / durations.sum() * samples / count).astype(np.int64)
    ends[-1] = pass_samples
    return np.diff(ends, prepend=0), long_passes


def segment_lengths(packed: PackedSegments, rate: float) -> tuple[NDArray[np.int64], list[int]]:
    """Return each stored segment's length in samples, and each repeat's number of passes that have one sample more."""
    lengths = np.rint(packed.durations * rate).astype(np.int64)
    long_passes = [0] * len(packed.repeats)
    for position, (first, end, count, is_cycle) in enumerate(packed.repeats):
        if is_cycle:
            durations = packed.durations[first:end]
            samples = cycle_samples(durations, count, rate)
            lengths[first:end], long_passes[position] = divide_cycle(durations, count, samples)
    return lengths, long_passes


def raw_rows(packed: PackedSegments) -> NDArray[np.bool_]:
    """Return, for each row of the tone tables, whether its level is a power fraction."""
    tone_counts = packed.layout[:, TONES[0]] + packed.layout[:, TONES[1]]
    is_raw = (packed.layout[:, FLAGS] & RAW) > 0
    return np.repeat(is_raw, tone_counts)


def any_flag(packed: PackedSegments, flag: int) -> bool:
    """Return whether any segment has the flag."""
    return bool((packed.layout[:, FLAGS] & flag).any())


def all_raw(packed: PackedSegments) -> bool:
    return bool((packed.layout[:, FLAGS] & RAW).all())


def without_balance(packed: PackedSegments) -> PackedSegments:
    layout = packed.layout.copy()
    layout[:, BALANCE] = 0
    return packed._replace(layout=layout)


def count_samples(packed: PackedSegments, rate: float) -> int:
    """Return the length in samples, which is at least 1. Each segment is rounded to whole samples."""
    if not packed.repeats:
        return max(1, int(np.rint(packed.durations * rate).sum()))
    lengths, long_passes = segment_lengths(packed, rate)
    plays = count_plays(packed)
    extra_samples = sum(
        long * int(plays[repeat.first]) // repeat.passes
        for repeat, long in zip(packed.repeats, long_passes, strict=True)
    )
    return int(lengths @ plays) + extra_samples


def slice_segments(packed: PackedSegments, start: int, end: int) -> PackedSegments:
    """Return the stored segments from the index `start` up to, but not including, `end`, without any repeats."""
    tone_counts = packed.layout[:end, TONES].sum(axis=1)
    rows = slice(int(tone_counts[:start].sum()), int(tone_counts.sum()))
    phase = None if packed.phase is None else packed.phase[rows]
    return PackedSegments(
        packed.axes,
        packed.durations[start:end],
        packed.layout[start:end],
        packed.frequency[rows],
        packed.level[rows],
        phase,
    )


def segment_at(packed: PackedSegments, index: int) -> Segment:
    return unpack(slice_segments(packed, index, index + 1))[0]


def concatenate(parts: Sequence[PackedSegments]) -> PackedSegments:
    """Return the segments of all parts, one part after another."""
    phase = None
    if any(part.phase is not None for part in parts):
        phase = np.concatenate([np.zeros(len(part.level)) if part.phase is None else part.phase for part in parts])
    repeats: list[RepeatRange] = []
    segments_before = 0
    for part in parts:
        repeats += [repeat.shifted(segments_before) for repeat in part.repeats]
        segments_before += len(part.durations)
    return PackedSegments(
        parts[0].axes,
        np.concatenate([part.durations for part in parts]),
        np.concatenate([part.layout for part in parts]),
        _concatenate_series([part.frequency for part in parts]),
        _concatenate_series([part.level for part in parts]),
        phase,
        tuple(repeats),
    )


def _concatenate_series(tables: list[Floats]) -> Floats:
    """Concatenate tables of power series, padding the shorter series with zeros."""
    terms = max(table.shape[1] for table in tables)
    padded = []
    for table in tables:
        missing_terms = terms - table.shape[1]
        padded.append(np.pad(table, ((0, 0), (0, missing_terms))) if missing_terms else table)
    return np.concatenate(padded)


def repeat_laps(packed: PackedSegments, laps: int, first_lap: bool) -> PackedSegments:
    """Return the segments repeated `laps` times.

    Start phases restart the tones only in the first lap of a request. `first_lap` says whether the result begins with
    that lap.
    """
    if laps == 1 and first_lap:
        return packed
    _check_size(laps * len(packed.durations), laps * len(packed.level))
    layout = packed.layout.copy()
    first_timed_segment = int((packed.durations > 0).argmax())
    for column in RULE:
        if layout[first_timed_segment, column] in (PhaseRule.SET, PhaseRule.WANTED):
            layout[first_timed_segment, column] = PhaseRule.FRESH_ONLY
    later_lap = packed._replace(layout=layout)
    return concatenate([packed if first_lap else later_lap] + [later_lap] * (laps - 1))


def without_last_jumps(packed: PackedSegments) -> PackedSegments:
    """Make the segments end on the tones of the last one that takes time. Only changes of markers stay after it."""
    timed = np.flatnonzero(packed.durations)
    if not timed.size:
        return packed
    last = int(timed[-1])
    marker_flags = packed.layout[last + 1 :, FLAGS] & _MARKER_BITS
    parts = [slice_segments(packed, 0, last + 1)]
    for flags in marker_flags[marker_flags > 0].tolist():
        parts.append(_hold_of_end(parts[0], 0.0))
        parts[-1].layout[0, FLAGS] |= flags
    return concatenate(parts)


def with_final_markers_first(packed: PackedSegments) -> PackedSegments:
    """Return a pass that begins by repeating the changes of markers with which it ends.

    Its levels are then right even if it continues from the last sample of another pass, which precedes those changes.
    """
    after_last_timed = int(np.flatnonzero(packed.durations)[-1]) + 1
    final_jumps = slice_segments(packed, after_last_timed, len(packed.durations))
    return concatenate([final_jumps, packed]) if count_marker_lines(final_jumps) else packed


def _hold_of_end(packed: PackedSegments, seconds: float) -> PackedSegments:
    last = segment_at(packed, len(packed.durations) - 1)
    _, balance = last.balance
    return pack([unchecked_segment(seconds, [tones_at(tones, 1) for tones in last.axes], last.raw, (balance, balance))])


def append_hold(packed: PackedSegments, seconds: float) -> PackedSegments:
    """Return the segments followed by a hold of the pattern on which they end."""
    return concatenate([packed, _hold_of_end(packed, seconds)]) if seconds else packed


def append_blank(packed: PackedSegments) -> PackedSegments:
    """Return the segments followed by a jump to silence, with the markers low."""
    no_tones = unchecked_tones(np.empty(0), np.empty(0))
    jump = pack([unchecked_segment(0.0, [no_tones] * packed.axes, raw=True)])
    jump.layout[0, FLAGS] |= BLANK
    return concatenate([packed, jump])
