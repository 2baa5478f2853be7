"""Cuts a request into steps for the card.

A still pattern is a loop with whole cycles of every tone, so a pass of it leaves every phase as it was. Waits and
long holds are therefore taken out of the program, and loops are put in where they were.
"""

from bisect import bisect_right
from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.base.units import ms, time_text
from aodlab.core import _native
from aodlab.engine.player import PlayOptions
from aodlab.engine.replay import closing
from aodlab.engine.replay.waves import Excerpt, Wave
from aodlab.hardware.sequencer import GRANULE, MOST_LOOPS, SHORTEST_VALUES, STEPS
from aodlab.patterns import packing
from aodlab.patterns.packing import FLAGS, RULE, STEER, UNTIL_TRIGGER, PackedSegments
from aodlab.patterns.tones import PhaseRule, Segment, is_still, tones_at, unchecked_segment, unchecked_tones
from aodlab.synthesis.config import CheckedProgram, SynthesisConfig, native_program

SHORTEST_LOOP = 4096  # samples
_EXACT_LOOP = 1.05 * ms  # up to this length, a loop that moves no tone is preferred
_LONG_HOLD = 4 * ms
_SLOTS_IN_A_HOLD = 16
_STEPS_IN_A_HOLD = 1024  # of one request's long holds together; a request can cut in after each
_STEP_TIME = 1 * ms


class Role(Enum):
    PLAIN = auto()
    WAIT = auto()
    GATE = auto()  # one more pass after a wait. The wait's own step cannot be redirected once it has been entered.


class Piece(NamedTuple):
    """One step. Without a wave it is silent."""

    wave: Wave | None
    leaves: Excerpt | None  # whose end gives the phases after it; None within a loop of several slots
    loops: int = 1
    role: Role = Role.PLAIN
    segment: int = 0  # the first of the request's segments that it or a later step plays
    ends_lap: bool = False

    @property
    def length(self) -> int:
        """Samples in one pass."""
        return SHORTEST_LOOP if self.wave is None else self.wave.length


@dataclass
class Layout:
    pieces: list[Piece]
    returns_to: int  # the piece that follows the last
    end: _native.ToneState
    segments: int
    detuning: tuple[Floats, ...]  # Hz, of each tone that is held
    largest_detuning: float
    # A request that comes in time can follow on the exact sample: after that many pieces, and these samples.
    body: int = 0
    carry: tuple[Excerpt, ...] = ()
    last: Excerpt | None = None  # whose end is the request's


class _Insertion(NamedTuple):
    at: int  # samples
    segment: int
    passes: int
    waits: bool


class _Loop(NamedTuple):
    samples: int
    detuning: tuple[Floats, ...]


@dataclass
class _Track:
    """A program, and the samples that must come before it in its first slot."""

    program: _native.Program
    before: _native.ToneState
    ends: list[int]  # of each segment that takes time, in samples
    carry: tuple[Excerpt, ...] = ()
    insertions: list[_Insertion] = field(default_factory=list)

    @property
    def offset(self) -> int:
        return sum(excerpt.count for excerpt in self.carry)

    def excerpts(self, start: int, end: int) -> tuple[Excerpt, ...]:
        found = []
        at = 0
        for excerpt in (*self.carry, Excerpt(self.program, self.before, 0, end)):
            first, last = max(start - at, 0), min(end - at, excerpt.count)
            if first < last:
                found.append(excerpt._replace(first=excerpt.first + first, count=last - first))
            at += excerpt.count
        return tuple(found)


def _granules(samples: int) -> int:
    return -(-samples // GRANULE) * GRANULE


class Planner:
    def __init__(self, config: SynthesisConfig, tolerance: float, slot_samples: int) -> None:
        self.config = config
        self.shortest = SHORTEST_VALUES // config.axes
        self._rate = config.rate
        self._tolerance = tolerance
        self._slot = slot_samples // GRANULE * GRANULE
        self._largest = 0.0

    def lay_out(
        self,
        checked: CheckedProgram,
        order: PlayOptions,
        before: _native.ToneState,
        carry: tuple[Excerpt, ...],
        steer_hold: bool = False,
    ) -> Layout:
        """With `steer_hold`, the hold is first steered to its best phases."""
        self._largest = 0.0
        if order.laps == _native.ENDLESS:
            return self._endless(packing.without_last_jumps(checked.packed), before, carry)
        packed = packing.repeat_laps(checked.packed, order.laps, first_lap=True)
        if order.then_blank:
            packed = packing.append_blank(packed)
        shorter, insertions = self._shortened(packed, before, sum(excerpt.count for excerpt in carry))
        unchanged = shorter is checked.packed and not steer_hold
        program = (
            checked.program
            if unchanged
            else native_program(shorter, self._rate, self.config.model, steer_hold=steer_hold)
        )
        track = _Track(program, before, self._ends(shorter), carry, insertions)
        own = max([1, *track.ends[-1:]])
        ends = track.offset + own
        may_steer = steer_hold or (shorter.layout[-1, RULE] == PhaseRule.STEERED).any()
        settled = ends + max(1, before.hold_steering_samples(program) if may_steer else 0)

        # The tail runs on into the hold as far as it takes to fill whole granules.
        last_cut = insertions[-1].at if insertions else 0
        body_end = ends // GRANULE * GRANULE - self.shortest
        if body_end < last_cut + self.shortest:
            body_end = last_cut
        pieces = self._pieces(track, body_end)
        body = len(pieces)
        pieces += self._plain(track, body_end, _granules(max(settled, body_end + self.shortest)))
        leaves = pieces[-1].leaves
        assert leaves is not None
        end = leaves.state_after()
        hold, detuning = self._loop_pieces(end, leaves, _SLOTS_IN_A_HOLD * self._slot, len(shorter.durations))
        return Layout(
            pieces=pieces + hold,
            returns_to=len(pieces),
            end=end,
            segments=int(np.count_nonzero(packed.durations)),
            detuning=detuning,
            largest_detuning=self._largest,
            body=body,
            carry=track.excerpts(body_end, ends),
            last=Excerpt(program, before, 0, own),
        )

    def _ends(self, packed: PackedSegments) -> list[int]:
        return list(accumulate(round(seconds * self._rate) for seconds in packed.durations.tolist() if seconds))

    def _endless(self, lap: PackedSegments, before: _native.ToneState, carry: tuple[Excerpt, ...]) -> Layout:
        """A first lap, which may differ from the others, and then a ring of laps."""
        offset = sum(excerpt.count for excerpt in carry)
        first, insertions, samples = self._whole_granules(lap, before, offset)
        program = native_program(first, self._rate, self.config.model)
        pieces = self._pieces(_Track(program, before, self._ends(first), carry, insertions), samples)
        pieces[-1] = pieces[-1]._replace(ends_lap=True)
        end = before.after(program, samples - offset)

        later, insertions = self._shortened(lap, end, 0)
        if insertions:
            later, insertions, _ = self._whole_granules(lap, end, 0)
        each = packing.count_samples(later, self._rate)
        ring = closing.close(later, end, self.config, self._tolerance, SHORTEST_LOOP)
        self._largest = max(self._largest, ring.detuning)
        repeated = [
            one._replace(at=one.at + k * each) for k in range(ring.laps * bool(insertions)) for one in insertions
        ]
        # A ring has two steps at least, so that the card can be seen to have left each.
        lap_ends = range(each, ring.samples + 1, each) if insertions else [ring.samples]
        edges = [*lap_ends] if insertions else [_granules(ring.samples // 2), ring.samples]
        for program, start in ring.passes:
            returns_to = len(pieces)
            track = _Track(program, start, [], (), repeated)
            for low, high in pairwise([0, *edges]):
                pieces += self._pieces(track, high, low)
                pieces[-1] = pieces[-1]._replace(ends_lap=high in lap_ends)
        pieces = [piece._replace(segment=0) for piece in pieces]
        held = tuple(np.zeros(len(end.frequency(axis))) for axis in range(lap.axes))
        return Layout(pieces, returns_to, ring.passes[-1].before, len(lap.durations), held, self._largest)

    def _whole_granules(
        self, lap: PackedSegments, before: _native.ToneState, offset: int
    ) -> tuple[PackedSegments, list[_Insertion], int]:
        shorter, insertions = self._shortened(lap, before, offset)
        ends = offset + packing.count_samples(shorter, self._rate)
        last_cut = insertions[-1].at if insertions else 0
        samples = ends if ends == last_cut else _granules(max(ends, last_cut + self.shortest))
        return packing.append_hold(shorter, (samples - ends) / self._rate), insertions, samples

    def _shortened(
        self, packed: PackedSegments, before: _native.ToneState, offset: int
    ) -> tuple[PackedSegments, list[_Insertion]]:
        """Without the time that loops will take, and where those go in."""
        flags = packed.layout[:, FLAGS]
        candidates = np.flatnonzero(
            (flags & UNTIL_TRIGGER > 0) | ((packed.durations >= _LONG_HOLD) & (flags & STEER == 0))
        )
        if not candidates.size:
            return packed, []
        lengths = np.rint(packed.durations * self._rate).astype(np.int64)
        starts = offset + np.cumsum(lengths) - lengths
        steering = self._steering(packed, before)
        insertions: list[_Insertion] = []
        removed = 0
        for index in candidates.tolist():
            segment = packing.segment_at(packed, index)
            loop = self._fit(segment, self._slot) if all(map(is_still, segment.axes)) else None
            if loop is None and segment.until_trigger:
                raise self._no_loop(f"the trigger wait in segment {index}", self._slot)
            if loop is None:
                continue
            start, length = int(starts[index]) - removed, int(lengths[index])
            least = length if length < _LONG_HOLD * self._rate else 1
            cut = _granules(
                max(start + max(least, steering[index]), (insertions[-1].at if insertions else 0) + self.shortest)
            )
            rest = length - (cut - start)
            if segment.until_trigger:
                passes, lengths[index] = max(0, -(-rest // loop.samples)), cut - start
            else:
                passes = max(0, rest // loop.samples)
                lengths[index] = length - passes * loop.samples
            removed += length - int(lengths[index])
            if passes or segment.until_trigger:
                insertions.append(
                    _Insertion(cut, int(np.count_nonzero(lengths[:index])), passes, segment.until_trigger)
                )
        return packed._replace(durations=lengths / self._rate), insertions

    def _steering(self, packed: PackedSegments, before: _native.ToneState) -> list[int]:
        """For each segment, the samples in which a trim's phases are reached. They cannot be looped."""
        found = [0] * len(packed.durations)
        if (packed.layout[:, RULE] == PhaseRule.STEERED).any():
            timed = np.flatnonzero(packed.durations).tolist()
            program = native_program(packed, self._rate, None)
            # A later lap may have to steer where the first does not.
            for start in (before, before.after(program)):
                for index, entries in zip(timed, start.entries(program, len(timed)), strict=False):
                    found[index] = max(found[index], *(entry.steering_samples for entry in entries))
        return found

    def _pieces(self, track: _Track, end: int, start: int = 0) -> list[Piece]:
        pieces: list[Piece] = []
        long_holds = max(1, sum(one.passes > 0 for one in track.insertions))
        for insertion in (one for one in track.insertions if start < one.at <= end):
            pieces += self._plain(track, start, insertion.at)
            start = insertion.at
            leaves = pieces[-1].leaves
            assert leaves is not None
            (loop,), _ = self._loop_pieces(leaves.state_after(), leaves, self._slot, insertion.segment)
            brief = max(1, int(_STEP_TIME * self._rate) // loop.length)
            each = min(MOST_LOOPS, max(brief, -(-insertion.passes * long_holds // _STEPS_IN_A_HOLD)))
            whole, rest = divmod(insertion.passes, each)
            if whole > STEPS:
                longest = time_text(STEPS * MOST_LOOPS * loop.length / self._rate)
                raise AodlabError(
                    f"In replay mode the limit for a hold within a sequence is {longest} here; end on it."
                )
            pieces += [loop._replace(loops=each)] * whole + [loop._replace(loops=rest)] * (rest > 0)
            if insertion.waits:
                pieces += [loop._replace(role=Role.WAIT), loop._replace(role=Role.GATE)]
        return pieces + self._plain(track, start, end)

    def _plain(self, track: _Track, start: int, end: int) -> list[Piece]:
        """In equal parts, so that none is too short."""
        parts = -(-(end - start) // self._slot)
        edges = [start + _granules((end - start) * k // parts) for k in range(parts)] + [end]
        pieces = []
        for low, high in pairwise(edges):
            wave = Wave(track.excerpts(low, high))
            segment = bisect_right(track.ends, low - track.offset)
            pieces.append(Piece(wave, wave.excerpts[-1], segment=segment))
        return pieces

    def _loop_pieces(
        self, tone_state: _native.ToneState, leaves: Excerpt, longest: int, segment: int
    ) -> tuple[list[Piece], tuple[Floats, ...]]:
        axes = [
            unchecked_tones(np.array(tone_state.frequency(axis)), np.array(tone_state.level(axis)))
            for axis in range(self.config.axes)
        ]
        if not any(tones.efficiency.any() for tones in axes):
            return [Piece(None, leaves, segment=segment)], tuple(np.zeros(len(tones)) for tones in axes)
        loop = self._fit(unchecked_segment(0.0, axes, tone_state.raw), longest)
        if loop is None:
            raise self._no_loop("the pattern that it ends on", longest)
        packed = packing.pack([unchecked_segment(loop.samples / self._rate, axes, tone_state.raw)])
        detuning = np.concatenate(loop.detuning)
        self._largest = max(self._largest, float(np.abs(detuning).max()))
        track = _Track(native_program(packed, self._rate, self.config.model, detuning), tone_state, [])
        pieces = [piece._replace(leaves=None, segment=segment) for piece in self._plain(track, 0, loop.samples)]
        pieces[-1] = pieces[-1]._replace(leaves=leaves)
        for piece in pieces:
            assert piece.wave is not None
            piece.wave.is_loop = len(pieces) == 1
        return pieces, loop.detuning

    def _fit(self, segment: Segment, longest: int) -> _Loop | None:
        axes = [tones_at(tones, 0) if tones.frequency.ndim > 1 else tones for tones in segment.axes]
        lit = [tones.efficiency > 0 for tones in axes]
        dark = not segment.raw and not all(own.any() for own in lit if len(own))
        tone_state: list[list[float]] = [[], []]
        for axis in range(0 if dark else len(axes)):
            tone_state[axis] = axes[axis].frequency[lit[axis]].tolist()
        x, y = tone_state
        exact = min(longest, max(SHORTEST_LOOP, int(_EXACT_LOOP * self._rate)))
        fit = _native.fit_loop(x, y, self._rate, self._tolerance, SHORTEST_LOOP, exact, longest)
        if fit is None:
            return None
        detuning = tuple(np.zeros(len(tones)) for tones in axes)
        for moved, own, found in zip(detuning, lit, fit[1], strict=False):
            moved[own] = found or 0
        return _Loop(fit[0], detuning)

    def _no_loop(self, what: str, longest: int) -> AodlabError:
        return AodlabError(
            f"In replay mode, {what} must repeat within {time_text(longest / self._rate)}, with no tone moved by more "
            f"than {self._tolerance:g} Hz, and it does not. Use whole kHz, or raise card.frequency_tolerance."
        )
