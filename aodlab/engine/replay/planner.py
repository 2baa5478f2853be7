"""Turns a request into a layout of sequencer steps. Planning changes nothing, so any thread may do it."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.units import time_text
from aodlab.core import _native
from aodlab.engine.player import PlayOptions
from aodlab.engine.replay.layout import MIN_LOOP_SAMPLES, Layout, PlannedStep, Section, reserved_room
from aodlab.engine.replay.loops import LoopFitter, samples_until_phases_return
from aodlab.engine.replay.pauses import find_pauses
from aodlab.engine.replay.phase_closure import ClosedLaps, ClosureLimits, close_laps
from aodlab.engine.replay.repeat_loops import MAX_WRITTEN_OUT_DURATION, RepeatShortener
from aodlab.engine.replay.step_builder import StepBuilder, Track, UnclosedRepeatError, mark_as_loop
from aodlab.engine.replay.still_segments import LoopInsertion, extract_loops, has_loops, steer_clipping_holds
from aodlab.engine.replay.threads import stop_if_cancelled
from aodlab.engine.replay.waveforms import RENDER_BLOCK, Excerpt, slice_excerpts, total_length
from aodlab.hardware.sequencer import SequencerLimits
from aodlab.patterns import packing, write_out
from aodlab.patterns.packing import UNTIL_TRIGGER, PackedSegments
from aodlab.synthesis.config import CheckedProgram, SynthesisConfig, native_program

_CLIPPING_WINDOW = 16384  # These samples cover many periods of any usual grid.
_MAX_WRITTEN_OUT_LAPS = 500  # More laps than this are looped even if that adds a pause of some samples to them.
_MAX_PROGRAM_SEGMENTS = 128
_SLOTS_PER_INSERTION = 3
_MAX_CYCLE_MEMORY_SHARE = 1 / 3
_ENDLESS_SAMPLES = 2**61  # An excerpt of this length runs on into its program's hold.


class _Laps(NamedTuple):
    """The parts of a repeated sequence: a first lap, which may differ from the others, and laps that can repeat."""

    first: Track
    closed: ClosedLaps
    lap_samples: int
    insertions: list[LoopInsertion]  # These belong to the closed laps, as do the segment ends.
    segment_ends: list[int]


def _as_laps(packed: PackedSegments, options: PlayOptions) -> tuple[PackedSegments, PlayOptions]:
    """If a whole request is one repeat with loops in it, turn its passes into laps, of which the card can play many."""
    outer, *inner = packed.repeats
    rest = packing.slice_segments(packed, outer.end, len(packed.durations))
    is_whole = outer.first == 0 and not rest.durations.any() and not packing.count_marker_lines(rest)
    if not is_whole or outer.is_cycle or options.laps == _native.ENDLESS or not (inner or has_loops(packed)):
        return packed, options
    return packed._replace(repeats=tuple(inner)), options._replace(laps=options.laps * outer.passes)


class LayoutPlanner:
    """Plans one request.

    Parameters
    ----------
    config : SynthesisConfig
        The calibration and the bench's limits.
    tolerance : float
        The most that a tone may be moved to fit a loop, in Hz.
    limits : SequencerLimits
        The card's limits.
    synthesiser : Synthesiser
        Renders short windows, to find the holds that would clip.
    """

    def __init__(
        self, config: SynthesisConfig, tolerance: float, limits: SequencerLimits, synthesiser: _native.Synthesiser
    ) -> None:
        self._config = config
        self._rate = config.rate
        self._tolerance = tolerance
        self._limits = limits
        self._synthesiser = synthesiser
        self._fitter = LoopFitter(config.rate, tolerance, limits)
        self._builder = StepBuilder(config, self._fitter, limits)
        self._shortener = RepeatShortener(config, tolerance, limits)
        self._may_clip = True
        self._start: _native.ToneState | None = None  # The hold is to begin with these phases, if it can.

    def plan(
        self, checked: CheckedProgram, options: PlayOptions, before: _native.ToneState, prefix: tuple[Excerpt, ...] = ()
    ) -> Layout:
        """Return the layout of a request that follows a tone state, or raise if the card could never play it.

        `prefix` holds the last samples of the request before, if the two are to share a slot.
        """
        self._may_clip = checked.may_clip
        self._start = None if options.preempts or prefix else before
        if not checked.packed.repeats:
            return self._plan_laps(checked, options, before, prefix)
        packed, options = _as_laps(checked.packed, options)
        try:
            try:
                return self._plan_laps(
                    self._with_segments(checked, self._shortener.shorten(packed)), options, before, prefix
                )
            except UnclosedRepeatError:
                written_out = write_out.write_out(packed, self._rate)
                return self._plan_laps(self._with_segments(checked, written_out), options, before, prefix)
        except AodlabError as refusal:
            raise AodlabError(f"{self._shortener.obstacle} {refusal}".strip()) from None

    def _with_segments(self, checked: CheckedProgram, packed: PackedSegments) -> CheckedProgram:
        return checked._replace(packed=packed, program=self._compile(packed))

    def _plan_laps(
        self, checked: CheckedProgram, options: PlayOptions, before: _native.ToneState, prefix: tuple[Excerpt, ...]
    ) -> Layout:
        """Plan a request that has no repeats within its laps."""
        if options.laps == _native.ENDLESS:
            return self._require_fit(self._plan_endless(checked.packed, before, prefix))
        is_brief = options.laps * checked.packed.durations.sum() <= MAX_WRITTEN_OUT_DURATION
        if options.laps == 1 or (is_brief and not has_loops(checked.packed)):
            return self._plan_written_out(checked, options, before, prefix)
        return self._plan_counted(checked, options, before, prefix)

    # Requests that play once

    def _plan_written_out(
        self, checked: CheckedProgram, options: PlayOptions, before: _native.ToneState, prefix: tuple[Excerpt, ...]
    ) -> Layout:
        self._builder.largest_detuning = 0.0
        packed = packing.repeat_laps(checked.packed, options.laps, first_lap=True)
        return self._require_fit(self._plan_ending(packed, options, before, prefix, checked))

    def _plan_ending(
        self,
        packed: PackedSegments,
        options: PlayOptions,
        before: _native.ToneState,
        prefix: tuple[Excerpt, ...],
        checked: CheckedProgram,
    ) -> Layout:
        """Plan segments that play once, and the hold that follows them."""
        limits = self._limits
        offset = total_length(prefix)
        if options.then_blank:
            packed = packing.append_blank(packed)
        packed, insertions = self._extract_loops(self._steer_clipping_holds(packed, before), before, offset)
        segment_ends = self._segment_ends(packed, offset)
        pauses = find_pauses(packed, offset, self._rate, limits)
        leading, packed, before = self._split_long_program(packed, before)
        program = checked.program if packed is checked.packed else self._compile(packed)
        length = packing.count_samples(packed, self._rate)
        steers_hold = self._may_clip and before.can_improve_hold(program) and self._clips(program, before, length)
        if steers_hold:
            program = native_program(packed, self._rate, self._config.model, steer_hold=True)
        settling = before.hold_settling_samples(program)

        excerpts = (*prefix, *leading, Excerpt(program, before, 0, _ENDLESS_SAMPLES))
        track = Track(excerpts, insertions, segment_ends, pauses)
        end = offset + total_length(leading) + length
        last_cut = insertions[-1].next_cut if insertions else 0
        body_end = end // limits.granule * limits.granule - limits.min_slot_samples
        if body_end < last_cut + limits.min_slot_samples:
            body_end = last_cut
        tail_end = limits.round_up(max(end + max(1, settling), body_end + limits.min_slot_samples))
        body = self._builder.build_steps(track, 0, body_end)
        tail, final_state = self._build_tail(track, body_end, tail_end)
        assert tail[-1].exit is not None
        hold, held_detuning = self._builder.build_hold(tail[-1].exit, final_state)
        return Layout(
            body=[Section(body)],
            tail=tail,
            cycle=hold,
            remainder=slice_excerpts(excerpts, body_end, end),
            ending=Excerpt(program, before, 0, length),
            final_state=final_state,
            held_detuning=held_detuning,
            largest_detuning=self._builder.largest_detuning,
        )

    def _build_tail(self, track: Track, start: int, end: int) -> tuple[list[PlannedStep], _native.ToneState]:
        """Return the steps of the tail, and the tone state after them.

        If the tones soon return to the phases that the request started from, the tail lasts until then. The hold is
        then left on those phases, so that the same sequence can play again from the same slots.
        """
        (last_sample,) = slice_excerpts(track.excerpts, end - 1, end)
        state = last_sample.end_state()
        if self._start is not None:
            extension = samples_until_phases_return(state, self._start, self._rate, self._limits.granule)
            if extension:
                end += extension
                state = last_sample._replace(length=1 + extension).end_state()
        return self._builder.build_plain_steps(track, start, end), state

    def _split_long_program(
        self, packed: PackedSegments, before: _native.ToneState
    ) -> tuple[tuple[Excerpt, ...], PackedSegments, _native.ToneState]:
        """Return excerpts for the earlier segments of a long program, its last segments, and the state between them.

        Finding the phases at a sample takes a pass over its program up to there, so programs are kept short.
        """
        timed = np.flatnonzero(packed.durations)
        if len(timed) <= 2 * _MAX_PROGRAM_SEGMENTS:
            return (), packed, before  # Compiling it again would take longer than the passes.
        cuts = (timed[_MAX_PROGRAM_SEGMENTS - 1 : -1 : _MAX_PROGRAM_SEGMENTS] + 1).tolist()
        leading = []
        for start, end in pairwise([0, *cuts]):
            stop_if_cancelled()
            part = packing.slice_segments(packed, start, end)
            leading.append(Excerpt(self._compile(part), before, 0, packing.count_samples(part, self._rate)))
            before = leading[-1].end_state()
        rest = packing.slice_segments(packed, cuts[-1], len(packed.durations))
        return tuple(leading), rest, before

    # Repeated requests

    def _plan_endless(self, packed: PackedSegments, before: _native.ToneState, prefix: tuple[Excerpt, ...]) -> Layout:
        laps = self._close_laps(packed, before, prefix, keep_length=False)
        body = self._builder.build_steps(laps.first, 0, total_length(laps.first.excerpts))
        body[-1] = body[-1]._replace(ends_lap=True)
        *settling, repeating = laps.closed.passes
        for excerpt in settling:
            body += self._build_endless_pass(laps, excerpt)
        final_state = repeating.before
        return Layout(
            body=[Section(body)],
            tail=[],
            cycle=self._build_endless_pass(laps, repeating),
            remainder=(),
            ending=None,
            final_state=final_state,
            held_detuning=tuple(np.zeros(len(final_state.frequency(axis))) for axis in range(packed.axes)),
            largest_detuning=max(self._builder.largest_detuning, laps.closed.largest_detuning),
        )

    def _build_endless_pass(self, laps: _Laps, excerpt: Excerpt) -> list[PlannedStep]:
        """Return the steps of one pass through the closed laps, cut wherever a lap ends on a whole granule."""
        track = Track((excerpt,), laps.insertions, laps.segment_ends)
        lap_length = laps.lap_samples if laps.insertions else excerpt.length
        steps: list[PlannedStep] = []
        for start, end in pairwise(range(0, excerpt.length + 1, lap_length)):
            steps += self._builder.build_steps(track, start, end)
            steps[-1] = steps[-1]._replace(ends_lap=True)
        return steps

    def _plan_counted(
        self, checked: CheckedProgram, options: PlayOptions, before: _native.ToneState, prefix: tuple[Excerpt, ...]
    ) -> Layout:
        """Repeat closed laps where that saves memory and keeps the timing, and otherwise write the laps out."""
        looped = None
        closure_refusal = None
        try:
            laps = self._close_laps(checked.packed, before, prefix, keep_length=True)
            looped = self._plan_looped(laps, checked, options)
            has_many_laps = options.laps > _MAX_WRITTEN_OUT_LAPS
            if looped is not None and (has_many_laps or self._keeps_timing(laps, checked.packed)):
                return looped
        except AodlabError as refusal:
            closure_refusal = refusal
        try:
            return self._plan_written_out(checked, options, before, prefix)
        except AodlabError as refusal:
            if looped is None:
                raise closure_refusal or refusal from None
            return looped

    def _keeps_timing(self, laps: _Laps, packed: PackedSegments) -> bool:
        """Return whether closing the laps has added no pause. Between trigger waits, a pause does not matter."""
        if packing.any_flag(packed, UNTIL_TRIGGER):
            return True
        closed = laps.closed
        whole_lap = packing.count_samples(packed, self._rate)
        if laps.insertions:
            first_is_aligned = laps.first.segment_ends[-1] == total_length(laps.first.excerpts)
            return first_is_aligned and laps.segment_ends[-1] == closed.samples
        return closed.samples == closed.laps * whole_lap

    def _plan_looped(self, laps: _Laps, checked: CheckedProgram, options: PlayOptions) -> Layout | None:
        """Plan a first lap, repeats of the closed laps, any laps left over, and a last lap with its hold.

        The result is None if there are too few laps to repeat the closed ones.
        """
        builder = self._builder
        closed = laps.closed
        *settling, repeating = closed.passes
        # The repeats must start on a whole granule, so they start this far into the closed laps, and wrap round.
        opening = (*laps.first.excerpts, *settling)
        opening_length = total_length(opening)
        rotation = self._limits.round_up(max(opening_length, self._limits.min_slot_samples)) - opening_length
        laps_in_rotation = math.ceil(rotation / laps.lap_samples)
        middle_laps = options.laps - 2 - closed.laps * len(settling)
        repeats = (middle_laps - laps_in_rotation) // closed.laps
        if repeats < 2 or (laps.insertions and rotation):
            return None
        whole_passes, odd_laps = divmod(middle_laps - repeats * closed.laps, closed.laps)
        leftover_end = whole_passes * closed.samples + odd_laps * laps.lap_samples
        last_state = repeating.before
        if odd_laps:
            last_state = repeating._replace(length=odd_laps * laps.lap_samples).end_state()

        first_length = total_length(laps.first.excerpts)
        settling_insertions = [insertion.shifted(first_length) for insertion in laps.insertions] if settling else []
        opening_track = Track((*opening, repeating), laps.first.insertions + settling_insertions)
        opening_steps = builder.build_steps(opening_track, 0, opening_length + rotation)

        later_ends = [end + closed.samples for end in laps.segment_ends]
        track = Track((repeating,) * 3, laps.insertions, laps.segment_ends + later_ends)
        repeated_steps = builder.build_steps(track, rotation, rotation + closed.samples)
        if len(repeated_steps) == 1:
            repeated = Section(builder.repeat_step(mark_as_loop(repeated_steps)[0], repeats))
        else:
            repeated = Section(builder.with_standby(repeated_steps), repeats)

        # Laps with loops in them fill whole granules. Other laps share a slot with the last lap.
        leftover_steps = builder.build_steps(track, 0, leftover_end) if laps.insertions else []
        leftover = () if laps.insertions else slice_excerpts(track.excerpts, rotation, leftover_end)
        last_lap = packing.repeat_laps(checked.packed, 1, first_lap=False)
        layout = self._plan_ending(last_lap, options, last_state, leftover, checked)
        layout.body[:0] = [Section(opening_steps), repeated, Section(leftover_steps)]
        layout.largest_detuning = max(layout.largest_detuning, closed.largest_detuning)
        return self._require_fit(layout)

    def _close_laps(
        self, packed: PackedSegments, before: _native.ToneState, prefix: tuple[Excerpt, ...], keep_length: bool
    ) -> _Laps:
        """Plan the first lap, and close the phases of the later ones.

        With `keep_length`, the laps are not padded to whole granules unless they have loops in them.
        """
        offset = total_length(prefix)
        lap = self._steer_clipping_holds(packing.without_last_jumps(packed), before)
        first, first_insertions = self._extract_loops(lap, before, offset)
        first_ends = self._segment_ends(first, offset)
        if first_insertions or not keep_length:
            first = self._pad_to_granule(first, first_insertions, offset)
        first_lap = Excerpt(self._compile(first), before, 0, packing.count_samples(first, self._rate))
        state = first_lap.end_state()

        lap = self._steer_clipping_holds(lap, state)
        later, insertions = self._extract_loops(lap, state, 0)
        ends = self._segment_ends(later, 0)
        if insertions:
            later = self._pad_to_granule(later, insertions, 0)
        lap_samples = packing.count_samples(later, self._rate)
        slots_per_lap = _SLOTS_PER_INSERTION * len(insertions) + 1
        max_laps = max(1, int(self._limits.slots * _MAX_CYCLE_MEMORY_SHARE) // slots_per_lap) if insertions else None
        closure_limits = ClosureLimits(self._tolerance, MIN_LOOP_SAMPLES, self._limits.granule, max_laps, keep_length)
        closed = close_laps(later, state, self._config, closure_limits)
        lap_starts = range(0, closed.laps * lap_samples, lap_samples)
        return _Laps(
            first=Track((*prefix, first_lap), first_insertions, first_ends),
            closed=closed,
            lap_samples=lap_samples,
            insertions=[insertion.shifted(start) for start in lap_starts for insertion in insertions],
            segment_ends=[start + end for start in lap_starts for end in ends],
        )

    def _pad_to_granule(self, packed: PackedSegments, insertions: list[LoopInsertion], offset: int) -> PackedSegments:
        """Hold a lap's end until its last slot is long enough and has whole granules."""
        end = offset + packing.count_samples(packed, self._rate)
        last_cut = insertions[-1].next_cut if insertions else 0
        if end == last_cut:
            return packed
        padded_end = self._limits.round_up(max(end, last_cut + self._limits.min_slot_samples))
        return packing.append_hold(packed, (padded_end - end) / self._rate)

    # Shared steps

    def _compile(self, packed: PackedSegments) -> _native.Program:
        return native_program(packed, self._rate, self._config.model)

    def _segment_ends(self, packed: PackedSegments, offset: int) -> list[int]:
        lengths = np.rint(packed.durations[packed.durations > 0] * self._rate).astype(np.int64)
        return list((offset + lengths.cumsum()).tolist())

    def _extract_loops(
        self, packed: PackedSegments, before: _native.ToneState, offset: int
    ) -> tuple[PackedSegments, list[LoopInsertion]]:
        return extract_loops(packed, before, offset, self._rate, self._fitter, self._limits, self._shortener.loops)

    def _steer_clipping_holds(self, packed: PackedSegments, before: _native.ToneState) -> PackedSegments:
        return steer_clipping_holds(packed, before, self._config, self._clips) if self._may_clip else packed

    def _clips(self, program: _native.Program, before: _native.ToneState, start: int) -> bool:
        window = np.empty((_CLIPPING_WINDOW, self._config.axes), np.int16)
        try:
            return self._synthesiser.render(program, self._config.model, start, RENDER_BLOCK, window, before) > 0
        except RuntimeError as error:
            raise AodlabError(f"Rendering stopped: {error}") from None

    def _require_fit(self, layout: Layout) -> Layout:
        """Refuse a layout that needs more memory than the card has beside the reserve and the hold that it follows."""
        limits = self._limits
        reserve = reserved_room(limits.slots)
        max_slots = limits.slots - 2 * reserve.slots
        max_steps = limits.steps - 2 * reserve.steps
        if layout.count_steps() <= min(max_slots, max_steps):
            return layout  # It fits as a whole, which is quicker to find out.
        needed = layout.room_needed()
        if needed.slots > max_slots or needed.steps > max_steps:
            seconds = (max_slots - _SLOTS_PER_INSERTION) * limits.slot_samples / self._rate
            longest = time_text(math.floor(100 * seconds) / 100)
            raise AodlabError(
                f"This request needs {needed.slots:,} slots and {needed.steps:,} steps of the card's memory at once. "
                f"The limits are {max_slots:,} and {max_steps:,}, which is {longest} of changing tones. "
                "Submit it in parts, or stream."
            )
        return layout
