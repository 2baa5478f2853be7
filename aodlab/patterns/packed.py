"""Many segments in a few flat arrays: the form that the core reads, and that planners can write in bulk."""

from collections.abc import Sequence
from typing import Any, NamedTuple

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
    layout: NDArray[np.int64]  # for each segment: flags, x tones, x has phases, y tones, y has phases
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
    layout: list[int] = []
    every: list[Tones] = []
    durations, rows, phased = [], 0, False
    for s in segments:
        x, y = s.x, s.y
        flags = (RAW if s.raw else 0) | (UNTIL_TRIGGER if s.until_trigger else 0) | (STEER if s.steer else 0)
        nx, ny = len(x.frequency), 0 if y is None else len(y.frequency)
        px, py = 0 if x.phase is None else 1, 0 if y is None or y.phase is None else 1
        layout += flags, nx, px, ny, py
        every += (x,) if y is None else (x, y)
        durations.append(s.duration)
        rows, phased = rows + nx + ny, phased or px + py > 0
    check_size(len(segments), rows)
    frequency, level, end = np.zeros((rows, MAX_TERMS)), np.zeros((rows, MAX_TERMS)), 0
    for tones in every:
        own, f, t = slice(end, end := end + len(tones.frequency)), tones.frequency, tones.efficiency
        frequency[own, 0 if f.ndim == 1 else slice(f.shape[1])] = f
        level[own, 0 if t.ndim == 1 else slice(t.shape[1])] = t
    phase = np.concatenate([np.zeros(len(t)) if t.phase is None else t.phase for t in every]) if phased else None
    table = np.array(layout, np.int64).reshape(-1, 5)
    return Packed(len(every) // len(segments), np.array(durations), table, frequency, level, phase)


def unpack(packed: Packed) -> tuple[Segment, ...]:
    segments, start = [], 0
    for duration, (flags, *counts) in zip(packed.durations.tolist(), packed.layout.tolist(), strict=True):
        axes = []
        for count, has_phase in (counts[:2], counts[2:])[: packed.axes]:
            rows = slice(start, start := start + count)
            phase = None
            if has_phase:
                phase = narahashi(packed.frequency[rows, 0]) if packed.phase is None else packed.phase[rows]
            axes.append(Tones._trusted(packed.frequency[rows], packed.level[rows], phase))
        marks: dict[str, Any] = {
            "raw": bool(flags & RAW),
            "until_trigger": bool(flags & UNTIL_TRIGGER),
            "steer": bool(flags & STEER),
        }
        segments.append(Segment(duration, *axes, **marks))
    return tuple(segments)
