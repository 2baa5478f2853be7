"""Cuts a stretch of samples into the sequencer steps that play it."""

import math
from bisect import bisect_right
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from aodlab.base.types import Floats
from aodlab.base.units import kHz, ms
from aodlab.core import _native
from aodlab.engine.replay.layout import MIN_LOOP_SAMPLES, PlannedStep
from aodlab.engine.replay.loops import LoopFitter
from aodlab.engine.replay.pauses import Pause
from aodlab.engine.replay.phase_closure import close_exactly
from aodlab.engine.replay.still_segments import LoopInsertion, RepeatLoop
from aodlab.engine.replay.waveforms import Excerpt, Loop, Waveform, slice_excerpts
from aodlab.hardware.sequencer import SequencerLimits
from aodlab.patterns import packing
from aodlab.patterns.tones import unchecked_segment, unchecked_tones
from aodlab.synthesis.config import SynthesisConfig, native_program

# A request can preempt only between steps, so repeats are spread over steps of this length, up to this many.
_REPEAT_STEP_DURATION = 1 * ms
_MAX_REPEAT_STEPS = 1024
_MAX_HOLD_MEMORY_SHARE = 1 / 64
_MIN_SPLIT_HOLD = 2**16  # samples
_STANDBY_TOLERANCE = 1 * kHz
_OPENING_DURATION = 0.35 * ms  # A request with pauses begins with a slot this short, so that its upload begins soon.


class UnclosedRepeatError(Exception):
    """A repeat that closed when it was tried on its own does not close after the tones that really precede it."""


@dataclass
class Track:
    """Samples that play one after another, with the loops that are inserted among them."""

    excerpts: tuple[Excerpt, ...]
    insertions: list[LoopInsertion] = field(default_factory=list)
    segment_ends: list[int] = field(default_factory=list)  # These are positions in the track.
    pauses: list[Pause] = field(default_factory=list)


class StepBuilder:
    """Builds the steps of one request, and keeps the largest detuning that any of its loops has needed."""

    def __init__(self, config: SynthesisConfig, fitter: LoopFitter, limits: SequencerLimits) -> None:
        self.largest_detuning = 0.0
        self._config = config
        self._fitter = fitter
        self._limits = limits

    def build_steps(self, track: Track, start: int, end: int) -> list[PlannedStep]:
        """Return the steps for the samples from `start` to `end`, with the loops that lie between them."""
        steps: list[PlannedStep] = []
        long_holds = sum(insertion.passes > 0 for insertion in track.insertions)
        for insertion in [insertion for insertion in track.insertions if start < insertion.position <= end]:
            steps += self._build_with_pauses(track, start, insertion.position)
            if insertion.repeat is None:
                steps += self._build_insertion(insertion, steps[-1].exit, long_holds)
            else:
                steps += self._build_repeat_loop(insertion, insertion.repeat, track, long_holds)
            steps += self.build_plain_steps(track, insertion.position, insertion.next_cut)
            start = insertion.next_cut
        return steps + self._build_with_pauses(track, start, end)

    def _build_with_pauses(self, track: Track, start: int, end: int) -> list[PlannedStep]:
        """Return steps that each play once, of which one ends at each pause."""
        steps: list[PlannedStep] = []
        shortest = self._limits.min_slot_samples
        opening = max(shortest, self._limits.round_up(round(_OPENING_DURATION * self._config.rate)))
        for pause in track.pauses:
            if not start + shortest <= pause.position <= end - shortest:
                continue
            if loop := self._build_pause_loop(track, pause):
                if start == 0 and pause.position >= 2 * opening:
                    steps += self.build_plain_steps(track, 0, opening)
                    start = opening
                steps += self.build_plain_steps(track, start, pause.position)
                steps[-1] = steps[-1]._replace(standby=(loop,), may_pause=True)
                start = pause.position
        return steps + self.build_plain_steps(track, start, end)

    def _build_pause_loop(self, track: Track, pause: Pause) -> PlannedStep | None:
        """Return the step in which the card waits at a pause, or None if its tones have no loop."""
        # Darkness is that of the segment's end, and lit tones need the phases at which the card leaves them.
        position = pause.position + pause.lead if pause.is_dark else pause.position
        (ending,) = slice_excerpts(track.excerpts, position - 1, position)
        if pause.is_dark and not self._config.markers:
            loop = PlannedStep(None, ending)
        elif found := self._build_loop(ending, ending.end_state(), self._limits.slot_samples, split=False):
            (loop,), detuning = found
            self._note_detuning(detuning)
        else:
            return None
        # A dark tone's phase does not advance in the loop, so the pause must outlast the memory of that phase.
        loops = math.ceil(_native.PHASE_MEMORY * self._config.rate / loop.length)
        return loop._replace(loops=loops, first_segment=bisect_right(track.segment_ends, position - 1))

    def build_plain_steps(self, track: Track, start: int, end: int) -> list[PlannedStep]:
        """Return steps that each play once. They have equal lengths, so that none is too short for a slot."""
        count = math.ceil((end - start) / self._limits.slot_samples)
        edges = [start + self._limits.round_up((end - start) * part // count) for part in range(count)]
        steps = []
        for first, last in pairwise([*edges, end]):
            excerpts = slice_excerpts(track.excerpts, first, last)
            segments_before = bisect_right(track.segment_ends, first)
            segments = bisect_right(track.segment_ends, last) - segments_before
            waveform = Waveform(excerpts, last - first)
            steps.append(PlannedStep(waveform, excerpts[-1], first_segment=segments_before, segments=segments))
        return steps

    def repeat_step(self, step: PlannedStep, passes: int, sharers: int = 1) -> list[PlannedStep]:
        """Return steps that play a waveform `passes` times by their loop counters.

        `sharers` is the number of such repeats in the request, which divide the allowance of steps among them.
        """
        brief_loops = max(1, int(_REPEAT_STEP_DURATION * self._config.rate) // step.length)
        loops = min(self._limits.max_loops, max(brief_loops, math.ceil(passes * sharers / _MAX_REPEAT_STEPS)))
        full_steps, remaining_loops = divmod(passes, loops)
        steps = [step._replace(loops=loops)] * full_steps
        if remaining_loops:
            steps.append(step._replace(loops=remaining_loops))
        return steps

    def build_hold(self, ending: Excerpt, state: _native.ToneState) -> tuple[list[PlannedStep], tuple[Floats, ...]]:
        """Return the cycle that holds the tone state at the end of an excerpt, and the detuning of its tones."""
        max_samples = int(self._limits.slots * _MAX_HOLD_MEMORY_SHARE) * self._limits.slot_samples
        found = self._build_loop(ending, state, max_samples, split=True)
        if found is None:
            raise self._fitter.refusal("the pattern that it ends on", max_samples)
        self._note_detuning(found[1])
        return found

    def build_standby(self, ending: Excerpt) -> tuple[PlannedStep, ...]:
        """Return a loop in which the card can wait after an excerpt, or nothing if its tones have none.

        The card enters it only if this computer stalls, so its detuning is not limited by the bench's tolerance.
        """
        found = self._build_loop(ending, ending.end_state(), self._limits.slot_samples, False, _STANDBY_TOLERANCE)
        return () if found is None else tuple(found[0])

    def _build_insertion(self, insertion: LoopInsertion, ending: Excerpt | None, long_holds: int) -> list[PlannedStep]:
        assert ending is not None
        found = self._build_loop(ending, ending.end_state(), self._limits.slot_samples, split=False)
        if found is None:
            raise self._fitter.refusal(f"the hold in segment {insertion.segment}", self._limits.slot_samples)
        (loop,), detuning = found
        self._note_detuning(detuning)
        loop = loop._replace(first_segment=insertion.segment)
        loop = loop._replace(standby=(loop,))
        steps = self.repeat_step(loop, insertion.passes, long_holds)
        if insertion.waits:
            steps.append(loop._replace(waits=True))
        return steps

    def _build_repeat_loop(
        self, insertion: LoopInsertion, repeat: RepeatLoop, track: Track, sharers: int
    ) -> list[PlannedStep]:
        """Return the steps that play the passes which were taken out of a repeat."""
        pass_start = insertion.position - insertion.lag
        (last_sample,) = slice_excerpts(track.excerpts, pass_start - 1, pass_start)
        closed = close_exactly(repeat.lap, repeat.laps, last_sample.end_state(), self._config, repeat.tolerance)
        if closed is None:
            raise UnclosedRepeatError
        self.largest_detuning = max(self.largest_detuning, closed.largest_detuning)
        # The loop starts `lag` samples into its first pass and wraps round. In those few samples, the detuning adds a
        # negligible phase.
        loop_track = Track((closed.passes[0],) * 2)
        steps = self.build_plain_steps(loop_track, insertion.lag, insertion.lag + closed.samples)
        segments = repeat.laps * int(np.count_nonzero(repeat.lap.durations))
        steps = mark_as_loop([step._replace(first_segment=insertion.segment) for step in steps])
        steps[-1] = steps[-1]._replace(segments=segments)
        if len(steps) == 1:
            return self.repeat_step(steps[0], repeat.loops, sharers)
        return self.with_standby(steps) * repeat.loops

    def with_standby(self, steps: list[PlannedStep]) -> list[PlannedStep]:
        """Make sure that the card can wait somewhere in steps that are written again and again as it plays."""
        last = steps[-1]
        if any(step.standby for step in steps) or last.exit is None:
            return steps
        return [*steps[:-1], last._replace(standby=self.build_standby(last.exit))]

    def _build_loop(
        self, ending: Excerpt, state: _native.ToneState, max_samples: int, split: bool, min_tolerance: float = 0.0
    ) -> tuple[list[PlannedStep], tuple[Floats, ...]] | None:
        """Return the steps of the loop for a tone state, and the detuning of its tones.

        A link takes effect when its step is next entered, and that step then plays once more. With `split`, a long
        loop therefore ends with a short step, which halves the time that a request waits for it.
        """
        config = self._config
        axes = [
            unchecked_tones(np.array(state.frequency(axis)), np.array(state.level(axis))) for axis in range(config.axes)
        ]
        if not state.markers and not any(tones.efficiency.any() for tones in axes):
            return [PlannedStep(None, ending)], tuple(np.zeros(len(tones)) for tones in axes)
        loop = self._fitter.fit(axes, state.raw, max_samples, min_tolerance)
        if loop is None:
            return None
        balance = (state.balance, state.balance)
        packed = packing.pack([unchecked_segment(loop.samples / config.rate, axes, state.raw, balance)])
        program = native_program(packed, config.rate, config.model, np.concatenate(loop.detuning))
        track = Track((Excerpt(program, state, 0, loop.samples),))
        last_start = loop.samples - MIN_LOOP_SAMPLES if split and loop.samples >= _MIN_SPLIT_HOLD else 0
        steps = self.build_plain_steps(track, 0, last_start) + self.build_plain_steps(track, last_start, loop.samples)
        steps = [step._replace(exit=None) for step in steps]
        steps[-1] = steps[-1]._replace(exit=ending)
        return mark_as_loop(steps), loop.detuning

    def _note_detuning(self, detuning: tuple[Floats, ...]) -> None:
        for shifts in detuning:
            self.largest_detuning = max(self.largest_detuning, float(np.abs(shifts).max(initial=0)))


def mark_as_loop(steps: list[PlannedStep]) -> list[PlannedStep]:
    """Mark the waveforms of steps that repeat together, so that their mean power is held to the limit."""
    loop = Loop(sum(step.length for step in steps))
    return [step._replace(waveform=step.waveform and replace(step.waveform, loop=loop)) for step in steps]
