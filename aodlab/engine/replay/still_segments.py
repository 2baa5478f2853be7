"""Prepares the holds and trigger waits within a sequence for the card.

A still pattern is a loop with whole cycles of every tone, so a pass of it leaves every phase as it was. Waits and
long holds are therefore taken out of the program, and loops are inserted where they were.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aodlab.base.units import ms
from aodlab.core import _native
from aodlab.engine.replay.loops import LoopFitter
from aodlab.engine.replay.threads import stop_if_cancelled
from aodlab.hardware.sequencer import SequencerLimits
from aodlab.patterns import packing
from aodlab.patterns.packing import BALANCE, FLAGS, RULE, STEER, TONES, UNTIL_TRIGGER, PackedSegments
from aodlab.patterns.tones import PhaseRule, tones_at
from aodlab.synthesis.config import SynthesisConfig, native_program

_MIN_LOOPED_HOLD = 4 * ms
# The core ignores the flags from this bit on. Here they number, from 1, the repeat's loop that goes before a segment.
_REPEAT_LOOP_SHIFT = 16

# Tells whether a program clips from a given sample on, when it follows a given tone state.
ClippingTest = Callable[[_native.Program, _native.ToneState, int], bool]


class RepeatLoop(NamedTuple):
    """The passes that have been taken out of a repeat. They are `loops` times `laps` laps."""

    lap: PackedSegments
    laps: int  # These end on the phases that they start with, if they are detuned by up to `tolerance` Hz.
    loops: int
    tolerance: float


class LoopInsertion(NamedTuple):
    """A loop that plays at one sample of a shortened program."""

    position: int
    segment: int  # This counts only the segments that take time.
    passes: int  # A wait begins to listen for its trigger after these.
    waits: bool
    next_cut: int  # The slot after a wait is short and ends here, so that another request can be linked to it.
    repeat: RepeatLoop | None = None  # Without this, the loop holds the tones as they are.
    lag: int = 0  # A repeat's loop plays this many samples after the start of a pass, to start on a whole granule.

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
        start_balance, end_balance = packed.layout[index, BALANCE]
        tones_change = packed.frequency[rows, 1:].any() or packed.level[rows, 1:].any()
        if not tones_change and start_balance == end_balance:
            yield index


def with_repeat_loop(packed: PackedSegments, index: int) -> PackedSegments:
    """Note in the first segment that takes time that the repeat's loop with this index goes there."""
    layout = packed.layout.copy()
    layout[(packed.durations > 0).argmax(), FLAGS] |= (index + 1) << _REPEAT_LOOP_SHIFT
    return packed._replace(layout=layout)


def _repeat_loop_numbers(packed: PackedSegments) -> NDArray[np.int64]:
    return packed.layout[:, FLAGS] >> _REPEAT_LOOP_SHIFT


def has_loops(packed: PackedSegments) -> bool:
    """Return whether the segments have a trigger wait, a long hold or a shortened repeat in them."""
    return bool(_repeat_loop_numbers(packed).any()) or next(_still_segments(packed, _MIN_LOOPED_HOLD), None) is not None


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


def _settling_samples(packed: PackedSegments, before: _native.ToneState, rate: float) -> list[int]:
    """Return, for each segment, the samples at its start that cannot be looped.

    In those, tones may be steered, or a dark tone may still keep its phase.
    """
    may_steer = packed.layout[:, FLAGS] & _native.Flag.STEER_TO_BEST > 0
    samples = np.where(may_steer, round(_native.STEERING_TIME * rate), 0)
    timed = np.flatnonzero(packed.durations)
    program = native_program(packed, rate, None)
    states = [before]
    has_trim = (packed.layout[:, RULE] == PhaseRule.STEERED).any()
    if has_trim:
        states.append(before.after(program))  # A later lap may have to steer where the first does not.
    for state in states:
        samples[timed] = np.maximum(samples[timed], state.settling_samples(program))
    return list(samples.tolist())


def extract_loops(
    packed: PackedSegments,
    before: _native.ToneState,
    offset: int,
    rate: float,
    fitter: LoopFitter,
    limits: SequencerLimits,
    repeat_loops: list[RepeatLoop],
) -> tuple[PackedSegments, list[LoopInsertion]]:
    """Shorten the waits and long holds by the time that loops will fill, and return where those loops go.

    The program starts `offset` samples into its first slot, and the insertions' positions count those samples too.
    """
    loop_numbers = _repeat_loop_numbers(packed)
    still_segments = list(_still_segments(packed, _MIN_LOOPED_HOLD))
    candidates = sorted(still_segments + np.flatnonzero(loop_numbers).tolist())
    if not candidates:
        return packed, []
    lengths = np.rint(packed.durations * rate).astype(np.int64)
    starts = offset + np.cumsum(lengths) - lengths
    timed_before = np.cumsum(lengths > 0) - 1
    settling = _settling_samples(packed, before, rate) if still_segments else []
    insertions: list[LoopInsertion] = []
    removed = 0
    last_cut = 0
    for index in candidates:
        start = int(starts[index]) - removed
        if loop_numbers[index]:
            repeat = repeat_loops[loop_numbers[index] - 1]
            last_cut = limits.round_up(start)
            insertions.append(
                LoopInsertion(
                    last_cut, int(timed_before[index]), repeat.loops, False, last_cut, repeat, last_cut - start
                )
            )
            continue
        segment = packing.segment_at(packed, index)
        axes = [tones_at(tones, 0) for tones in segment.axes]
        loop = fitter.fit(axes, segment.raw, limits.slot_samples)
        if loop is None and segment.until_trigger:
            raise fitter.refusal(f"the trigger wait in segment {index}", limits.slot_samples)
        if loop is None:
            continue
        length = int(lengths[index])
        rendered_length = length if length < _MIN_LOOPED_HOLD * rate else 1
        cut = limits.round_up(max(start + max(rendered_length, settling[index]), last_cut + limits.min_slot_samples))
        after_cut = length - (cut - start)
        if segment.until_trigger:
            passes = max(0, math.ceil(after_cut / loop.samples))
            next_cut = cut + limits.min_slot_samples
            lengths[index] = next_cut - start
        else:
            # A sample of the hold stays after the loop, so that whatever ends with the hold comes after the loop too.
            passes = max(0, (after_cut - 1) // loop.samples)
            next_cut = cut
            lengths[index] = length - passes * loop.samples
        removed += length - int(lengths[index])
        if passes or segment.until_trigger:
            insertions.append(LoopInsertion(cut, int(timed_before[index]), passes, segment.until_trigger, next_cut))
            last_cut = next_cut
    return packed._replace(durations=lengths / rate), insertions
