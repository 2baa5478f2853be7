"""Many segments in a few flat arrays: the form that the core reads, and that planners can write in bulk."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.patterns.tones import MAX_TERMS, PhaseRule, Segment, Tones, tones_at, unchecked_segment, unchecked_tones

MAX_SEGMENTS = 200_000
MAX_ROWS = 4_000_000  # tones, summed over the segments and axes of one sequence
RAW, UNTIL_TRIGGER, STEER = 1, 2, 4

# The columns of a layout. TONES and RULE have one for each axis.
FLAGS = 0
TONES = (1, 3)
RULE = (2, 4)
COLUMNS = 5


class PackedSegments(NamedTuple):
    """Tones are listed segment by segment, x before y."""

    axes: int
    durations: Floats
    layout: NDArray[np.int64]  # a row for each segment
    frequency: Floats
    level: Floats
    phase: Floats | None


def _check_size(segments: int, rows: int) -> None:
    if segments > MAX_SEGMENTS or rows > MAX_ROWS:
        raise AodlabError(
            f"This sequence has {segments:,} segments with {rows:,} tones in all; the limits are "
            f"{MAX_SEGMENTS:,} and {MAX_ROWS:,}. Submit it in parts."
        )


def pack(segments: Sequence[Segment], held: Segment | None = None) -> PackedSegments:
    """`held` is a jump after the last segment, which does not count against the limits."""
    layout: list[int] = []
    every: list[Tones] = []
    durations = []
    for s in segments if held is None else (*segments, held):
        flags = (RAW if s.raw else 0) | (UNTIL_TRIGGER if s.until_trigger else 0) | (STEER if s.steer else 0)
        layout += flags, len(s.x.frequency), s.x.phase_rule
        layout += (0, 0) if s.y is None else (len(s.y.frequency), s.y.phase_rule)
        every += s.axes
        durations.append(s.duration)
    rows = sum(layout[TONES[0] :: COLUMNS]) + sum(layout[TONES[1] :: COLUMNS])
    _check_size(len(segments), rows if held is None else rows - sum(map(len, held.axes)))
    frequency = np.zeros((rows, MAX_TERMS))
    level = np.zeros((rows, MAX_TERMS))
    phase = None
    end = 0
    for tones in every:
        own = slice(end, end + len(tones.frequency))
        end = own.stop
        for table, values in ((frequency, tones.frequency), (level, tones.efficiency)):
            table[own, 0 if values.ndim == 1 else slice(values.shape[1])] = values
        if tones.phase is not None:
            phase = np.zeros(rows) if phase is None else phase
            phase[own] = tones.phase
    grid = np.array(layout, np.int64).reshape(-1, COLUMNS)
    return PackedSegments(len(every) // len(durations), np.array(durations), grid, frequency, level, phase)


def unpack(packed: PackedSegments) -> tuple[Segment, ...]:
    segments = []
    end = 0
    for duration, row in zip(packed.durations.tolist(), packed.layout.tolist(), strict=True):
        axes = []
        for axis in range(packed.axes):
            own = slice(end, end + row[TONES[axis]])
            end = own.stop
            rule = PhaseRule(row[RULE[axis]])
            phase = None if packed.phase is None or rule == PhaseRule.CARRY else packed.phase[own]
            axes.append(unchecked_tones(packed.frequency[own], packed.level[own], phase, rule))
        marks: dict[str, Any] = {"until_trigger": bool(row[FLAGS] & UNTIL_TRIGGER), "steer": bool(row[FLAGS] & STEER)}
        raw = bool(row[FLAGS] & RAW)
        segments.append(Segment(duration, *axes, raw=raw, **marks) if duration else unchecked_segment(0.0, axes, raw))
    return tuple(segments)


def raw_rows(packed: PackedSegments) -> NDArray[np.bool_]:
    """For each tone, whether its level is a power fraction."""
    tones = packed.layout[:, TONES[0]] + packed.layout[:, TONES[1]]
    return np.repeat(packed.layout[:, FLAGS] & RAW > 0, tones)


def any_flag(packed: PackedSegments, flag: int) -> bool:
    return bool((packed.layout[:, FLAGS] & flag).any())


def all_raw(packed: PackedSegments) -> bool:
    return bool((packed.layout[:, FLAGS] & RAW).all())


def count_samples(packed: PackedSegments, rate: float) -> int:
    return max(1, int(np.rint(packed.durations * rate).sum()))


def slice_segments(packed: PackedSegments, start: int, end: int) -> PackedSegments:
    """Those segments."""
    counts = packed.layout[:end, TONES].sum(axis=1)
    rows = slice(int(counts[:start].sum()), int(counts.sum()))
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
    def table(tables: list[Floats]) -> Floats:
        terms = max(one.shape[1] for one in tables)
        return np.concatenate(
            [one if one.shape[1] == terms else np.pad(one, ((0, 0), (0, terms - one.shape[1]))) for one in tables]
        )

    phase = None
    if any(one.phase is not None for one in parts):
        phase = np.concatenate([np.zeros(len(one.level)) if one.phase is None else one.phase for one in parts])
    return PackedSegments(
        parts[0].axes,
        np.concatenate([one.durations for one in parts]),
        np.concatenate([one.layout for one in parts]),
        table([one.frequency for one in parts]),
        table([one.level for one in parts]),
        phase,
    )


def repeat_laps(packed: PackedSegments, laps: int, first_lap: bool) -> PackedSegments:
    """That many laps. Only a first lap starts with phases of its own."""
    if laps == 1 and first_lap:
        return packed
    _check_size(laps * len(packed.durations), laps * len(packed.level))
    layout = packed.layout.copy()
    first = int((packed.durations > 0).argmax())
    for column in RULE:
        if layout[first, column] in (PhaseRule.SET, PhaseRule.WANTED):
            layout[first, column] = PhaseRule.FRESH_ONLY
    later = packed._replace(layout=layout)
    return concatenate([packed if first_lap else later] + [later] * (laps - 1))


def without_last_jumps(packed: PackedSegments) -> PackedSegments:
    timed = np.flatnonzero(packed.durations)
    return slice_segments(packed, 0, int(timed[-1]) + 1) if timed.size else packed


def append_hold(packed: PackedSegments, seconds: float) -> PackedSegments:
    """With its end held for that long."""
    if seconds == 0:
        return packed
    last = segment_at(packed, len(packed.durations) - 1)
    return concatenate(
        [packed, pack([unchecked_segment(seconds, [tones_at(tones, 1) for tones in last.axes], last.raw)])]
    )


def append_blank(packed: PackedSegments) -> PackedSegments:
    nothing = unchecked_tones(np.empty(0), np.empty(0))
    return concatenate([packed, pack([unchecked_segment(0.0, [nothing] * packed.axes, True)])])
