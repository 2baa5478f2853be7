"""Many segments in a few flat arrays: the form that the core reads, and that planners can write in bulk."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aodlab._errors import AodlabError, Floats
from aodlab.patterns.phases import narahashi
from aodlab.patterns.tones import MAX_TERMS, Segment, Tones

MAX_SEGMENTS = 200_000
MAX_ROWS = 4_000_000  # tones, summed over the segments and axes of one sequence
RAW, UNTIL_TRIGGER, STEER = 1, 2, 4


class Packed(NamedTuple):
    """Tones are listed segment by segment, x before y."""

    axes: int
    durations: Floats
    layout: NDArray[np.int64]  # for each segment: spare, flags, x tones, x has phases, y tones, y has phases
    frequency: Floats
    level: Floats
    phase: Floats | None  # if None, the tones that have phases have Narahashi's


def check_size(segments: int, rows: int) -> None:
    if segments > MAX_SEGMENTS or rows > MAX_ROWS:
        raise AodlabError(
            f"This sequence has {segments:,} segments with {rows:,} tones in all; the limits are "
            f"{MAX_SEGMENTS:,} and {MAX_ROWS:,}. Submit it in parts."
        )


def pack(segments: Sequence[Segment]) -> Packed:
    layout, every, rows = [], [], 0
    for s in segments:
        x, y = s.x, s.y
        flags = RAW * bool(s.raw) | UNTIL_TRIGGER * bool(s.until_trigger) | STEER * bool(s.steer)
        nx, ny = len(x.frequency), 0 if y is None else len(y.frequency)
        layout.append((0, flags, nx, x.phase is not None, ny, y is not None and y.phase is not None))
        every.append((rows, rows + nx, x))
        if y is not None:
            every.append((rows + nx, rows + nx + ny, y))
        rows += nx + ny
    check_size(len(segments), rows)
    frequency, level, phase = np.zeros((rows, MAX_TERMS)), np.zeros((rows, MAX_TERMS)), None
    for start, end, tones in every:
        for table, values in ((frequency, tones.frequency), (level, tones.efficiency)):
            table[start:end, 0 if values.ndim == 1 else slice(values.shape[1])] = values
        if tones.phase is not None:
            phase = np.zeros(rows) if phase is None else phase
            phase[start:end] = tones.phase
    durations = np.array([s.duration for s in segments])
    return Packed(1 if segments[0].y is None else 2, durations, np.array(layout, np.int64), frequency, level, phase)


def unpack(packed: Packed) -> tuple[Segment, ...]:
    segments, start = [], 0
    for duration, (_, flags, *counts) in zip(packed.durations.tolist(), packed.layout.tolist(), strict=True):
        axes = []
        for count, has_phase in (counts[:2], counts[2:])[: packed.axes]:
            rows = slice(start, start := start + count)
            phase = None
            if has_phase:
                phase = narahashi(packed.frequency[rows, 0]) if packed.phase is None else packed.phase[rows]
            axes.append(Tones._trusted(packed.frequency[rows], packed.level[rows], phase))
        marks = {"raw": bool(flags & RAW), "until_trigger": bool(flags & UNTIL_TRIGGER), "steer": bool(flags & STEER)}
        segments.append(Segment(duration, *axes, **marks))
    return tuple(segments)
