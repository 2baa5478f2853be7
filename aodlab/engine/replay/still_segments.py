"""Prepares the holds and trigger waits within a sequence for the card.

A still pattern is a loop with whole cycles of every tone, so a pass of it leaves every phase as it was. Waits and
long holds are therefore taken out of the program, and loops are inserted where they were.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from aodlab.base.units import ms
from aodlab.core import _native
from aodlab.engine.replay.loops import LoopFitter
from aodlab.engine.replay.threads import stop_if_cancelled
from aodlab.hardware.sequencer import SequencerLimits
from aodlab.patterns import packing
from aodlab.patterns.packing import FLAGS, RULE, STEER, TONES, UNTIL_TRIGGER, PackedSegments
from aodlab.patterns.tones import PhaseRule, tones_at
from aodlab.synthesis.config import SynthesisConfig, native_program

_MIN_LOOPED_HOLD = 4 * ms

# Tells whether a program clips from a given sample on, when it follows a given tone state.
ClippingTest = Callable[[_native.Program, _native.ToneState, int], bool]


class LoopInsertion(NamedTuple):
    """A loop that plays at one sample of a shortened program."""

    position: int
    segment: int  # This counts only the segments that take time.
    passes: int  # A wait begins to listen for its trigger after these.
    waits: bool
    next_cut: int  # The slot after a wait is short and ends here, so that another request can be linked to it.

    def shifted(self, samples: int) -> "LoopInsertion":
        return self._replace(position=self.position + samples, next_cut=self.next_cut + samples)


def _still_segments(packed: PackedSegments, min_duration: float) -> Iterator[int]:
    """Yield the indices of the trigger waits, and of the holds that last for `min_duration` seconds or more."""
    flags = packed.layout[:, FLAGS]
    is_wait = flags & UNTIL_TRIGGER > 0
    is_long = (packed.durations >= min_duration) & (flags & STEER == 0)
    candidates = np.flatnonzero(is_wait | is_long).tolist()
    if not candidates:
        return
    row_edges = [0, *np.cumsum(packed.layout[:, TONES].sum(axis=1)).tolist()]
    for index in candidates:
        rows = slice(row_edges[index], row_edges[index + 1])
        if not (packed.frequency[rows, 1:].any() or packed.level[rows, 1:].any()):
            yield index


def steer_clipping_holds(
    packed: PackedSegments, before: _native.ToneState, config: SynthesisConfig, clips: ClippingTest
) -> PackedSegments:
    """Flag each hold and wait that would clip, so that it steers to its best phases, as it does in a stream."""
    state = before
    start = 0
    for index in _still_segments(packed, _native.STEERING_TIME):
        stop_if_cancelled()
        stretch = packing.slice_segments(packed, start, index + 1)
        program = native_program(stretch, config.rate, config.model)
        hold_start = int(np.rint(stretch.durations[:-1] * config.rate).sum())
        if clips(program, state, hold_start):
            layout = packed.layout.copy()
            layout[index, FLAGS] |= _native.Flag.STEER_TO_BEST
            packed = packed._replace(layout=layout)
            program = native_program(packing.slice_segments(packed, start, index + 1), config.rate, None)
        state = state.after(program)
        start = index + 1
    return packed


def _steering_samples(packed: PackedSegments, before: _native.ToneState, rate: float) -> list[int]:
    """Return, for each segment, the samples at its start in which it may steer. They cannot be looped."""
    may_steer = packed.layout[:, FLAGS] & _native.Flag.STEER_TO_BEST > 0
    samples: list[int] = np.where(may_steer, round(_native.STEERING_TIME * rate), 0).tolist()
    has_trim = (packed.layout[:, RULE] == PhaseRule.STEERED).any()
    if has_trim:
        timed = np.flatnonzero(packed.durations).tolist()
        program = native_program(packed, rate, None)
        # A later lap may have to steer where the first does not.
        for state in (before, before.after(program)):
            for index, entries in zip(timed, state.entries(program, len(timed)), strict=False):
                samples[index] = max(samples[index], *(entry.steering_samples for entry in entries))
    return samples


def extract_loops(
    packed: PackedSegments,
    before: _native.ToneState,
    offset: int,
    rate: float,
    fitter: LoopFitter,
    limits: SequencerLimits,
) -> tuple[PackedSegments, list[LoopInsertion]]:
    """Shorten the waits and long holds by the time that loops will fill, and return where those loops go.

    The program starts `offset` samples into its first slot, and the insertions' positions count those samples too.
    """
    candidates = list(_still_segments(packed, _MIN_LOOPED_HOLD))
    if not candidates:
        return packed, []
    lengths = np.rint(packed.durations * rate).astype(np.int64)
    starts = offset + np.cumsum(lengths) - lengths
    timed_before = np.cumsum(lengths > 0) - 1
    steering = _steering_samples(packed, before, rate)
    insertions: list[LoopInsertion] = []
    removed = 0
    last_cut = 0
    for index in candidates:
        segment = packing.segment_at(packed, index)
        axes = [tones_at(tones, 0) for tones in segment.axes]
        loop = fitter.fit(axes, segment.raw, limits.slot_samples)
        if loop is None and segment.until_trigger:
            raise fitter.refusal(f"the trigger wait in segment {index}", limits.slot_samples)
        if loop is None:
            continue
        start = int(starts[index]) - removed
        length = int(lengths[index])
        rendered_length = length if length < _MIN_LOOPED_HOLD * rate else 1
        cut = limits.round_up(max(start + max(rendered_length, steering[index]), last_cut + limits.min_slot_samples))
        after_cut = length - (cut - start)
        if segment.until_trigger:
            passes = max(0, math.ceil(after_cut / loop.samples))
            next_cut = cut + limits.min_slot_samples
            lengths[index] = next_cut - start
        else:
            passes = max(0, after_cut // loop.samples)
            next_cut = cut
            lengths[index] = length - passes * loop.samples
        removed += length - int(lengths[index])
        if passes or segment.until_trigger:
            insertions.append(LoopInsertion(cut, int(timed_before[index]), passes, segment.until_trigger, next_cut))
            last_cut = next_cut
    return packed._replace(durations=lengths / rate), insertions
