"""The sequencer steps of one request, before they have places in the card."""

import math
from collections.abc import Iterable, Iterator, Set
from dataclasses import dataclass
from itertools import chain, islice
from typing import NamedTuple

from aodlab.base.types import Floats
from aodlab.core import _native
from aodlab.engine.replay.waveforms import Excerpt, Waveform

MIN_LOOP_SAMPLES = 4096  # This is also the length of the silent slot.


class PlannedStep(NamedTuple):
    """One sequencer step of a request.

    Attributes
    ----------
    waveform : Waveform or None
        What it plays, or None for silence.
    exit : Excerpt or None
        The excerpt whose end gives the tone state after this step. It is None where no request may follow.
    loops : int
        How often the waveform plays.
    waits : bool
        Whether the waveform repeats until a trigger arrives.
    first_segment : int
        The first of the request's segments that this step or a later one plays.
    segments : int
        The number of segments that end in one pass of the waveform.
    ends_lap : bool
        Whether a lap of an endless request ends with this step.
    standby : tuple of PlannedStep
        A loop that leaves every phase as it is, in which the card can wait after this step for the rest of the request.
    may_pause : bool
        Whether the sequence itself allows that wait, so that the request can start before the rest is uploaded.
    """

    waveform: Waveform | None
    exit: Excerpt | None
    loops: int = 1
    waits: bool = False
    first_segment: int = 0
    segments: int = 0
    ends_lap: bool = False
    standby: tuple["PlannedStep", ...] = ()
    may_pause: bool = False

    @property
    def length(self) -> int:
        """The samples in one pass of the waveform."""
        return MIN_LOOP_SAMPLES if self.waveform is None else self.waveform.length

    @property
    def samples(self) -> int:
        """The samples in the whole step, or for a wait in one loop."""
        return self.length * self.loops


class Section(NamedTuple):
    """Steps that play in order, a number of times over. The card has no nested loops, so each time takes new steps."""

    steps: list[PlannedStep]
    repeats: int = 1


class Room(NamedTuple):
    """An amount of the card's memory."""

    slots: int
    steps: int


class Chunk(NamedTuple):
    """The steps that are written to the card together. The card goes round `cycle` until something else is linked."""

    body: list[PlannedStep]
    tail: list[PlannedStep]
    cycle: list[PlannedStep]
    is_last: bool

    @property
    def steps(self) -> list[PlannedStep]:
        return self.body + self.tail + self.cycle


def waveforms_of(steps: Iterable[PlannedStep]) -> list[Waveform]:
    """Return the distinct waveforms of some steps, in the order in which they first play."""
    return list(dict.fromkeys(step.waveform for step in steps if step.waveform is not None))


@dataclass
class Layout:
    """All steps of a request. A request that follows on the exact sample replaces the tail and the cycle.

    Attributes
    ----------
    body : list of Section
        The steps up to a few hundred samples before the request's end.
    tail : list of PlannedStep
        The rest of the request, and the start of its hold up to a whole granule. An endless request has none.
    cycle : list of PlannedStep
        The loop of the final hold, or the laps of an endless request.
    remainder : tuple of Excerpt
        The request's own samples in the tail, which an exact successor must play first.
    ending : Excerpt or None
        The excerpt whose end is the request's end, or None for an endless request.
    final_state : ToneState
        The tone state at the start of the cycle.
    held_detuning : tuple of ndarray
        For each axis, the Hz by which each tone of the final hold is moved.
    largest_detuning : float
        The most that any tone is moved at any time, in Hz.
    """

    body: list[Section]
    tail: list[PlannedStep]
    cycle: list[PlannedStep]
    remainder: tuple[Excerpt, ...]
    ending: Excerpt | None
    final_state: _native.ToneState
    held_detuning: tuple[Floats, ...]
    largest_detuning: float

    def take_chunk(self, start: int, room: Room, uploaded: Set[Waveform], to_next_pause: bool) -> Chunk | None:
        """Return as many steps from `start` on as fit, or None if not even those up to the first standby loop do.

        With `to_next_pause`, the chunk ends at the latest where the sequence next allows a pause.
        """
        body: list[PlannedStep] = []
        needed: set[Waveform] = set()
        best_length = 0

        def fits(ending: Iterable[PlannedStep]) -> bool:
            ending = list(ending)
            further = set(waveforms_of(ending)) - needed - uploaded
            return len(needed) + len(further) <= room.slots and len(body) + len(ending) <= room.steps

        for step in self._body_from(start):
            if body and body[-1].standby and fits(body[-1].standby):
                best_length = len(body)
                if to_next_pause and body[-1].may_pause:
                    return Chunk(body, [], list(body[-1].standby), is_last=False)
            body.append(step)
            if step.waveform is not None and step.waveform not in uploaded:
                needed.add(step.waveform)
            if len(needed) > room.slots or len(body) > room.steps:
                break
        if fits(self.tail + self.cycle):
            return Chunk(body, self.tail, self.cycle, is_last=True)
        if best_length == 0:
            return None
        return Chunk(body[:best_length], [], list(body[best_length - 1].standby), is_last=False)

    def waveforms_needed_from(self, start: int) -> set[Waveform]:
        """Return the waveforms that the body's steps from `start` on may use."""
        rest = chain.from_iterable(
            steps[first:] if repeats == 1 else steps for steps, repeats, first in self._rest(start)
        )
        return set(waveforms_of(chain.from_iterable((step, *step.standby) for step in rest)))

    def next_waveforms(self, start: int, steps: int) -> list[Waveform]:
        """Return the waveforms of some of the body's steps from `start` on."""
        return waveforms_of(islice(self._body_from(start), steps))

    def pause_loops(self) -> list[PlannedStep]:
        """Return the loops in which the card waits at the pauses that the sequence allows."""
        return [loop for steps, _ in self.body for step in steps if step.may_pause for loop in step.standby]

    def waveforms(self) -> list[Waveform]:
        """Return the request's distinct waveforms, in the order in which they first play."""
        return waveforms_of(chain(self._distinct_body(), self.tail, self.cycle))

    def count_steps(self) -> int:
        """Return the number of steps, with those of every standby loop."""
        body = sum(repeats * sum(1 + len(step.standby) for step in steps) for steps, repeats in self.body)
        return body + len(self.tail) + len(self.cycle)

    def room_needed(self) -> Room:
        """Return the most memory that must be in the card at once, since it can pause only at standby loops."""
        repeated = {
            waveform for section in self.body if section.repeats > 1 for waveform in waveforms_of(section.steps)
        }
        slots = 0
        steps = 0
        for stretch in self._stretches():
            waveforms = set(waveforms_of(stretch))
            slots = max(slots, len(repeated) + len(waveforms - repeated))
            steps = max(steps, len(stretch))
        return Room(slots, steps)

    def trigger_gaps(self, count: int) -> list[int]:
        """Return, for each of the first waits, the samples after its trigger until the next wait is sure to listen."""
        gaps = []
        since_trigger = None
        for step in chain(self._distinct_body(), self.tail, self.cycle, self.cycle):
            if step.waits:
                if since_trigger is not None:
                    gaps.append(since_trigger)
                since_trigger = 0
            if since_trigger is not None:
                since_trigger += step.samples
        return gaps[:count]

    def longest_wait_loop(self) -> int:
        """Return the samples in the longest loop of any trigger wait, or 0 if there is no wait."""
        return max((step.length for step in chain(self._distinct_body(), self.cycle) if step.waits), default=0)

    def _rest(self, start: int) -> Iterator[tuple[list[PlannedStep], int, int]]:
        """Yield each remaining section's steps, how many rounds are left, and the first step of the first round."""
        for steps, repeats in self.body:
            if start >= len(steps) * repeats:
                start -= len(steps) * repeats
                continue
            rounds_done, first = divmod(start, len(steps))
            yield steps, repeats - rounds_done, first
            start = 0

    def _body_from(self, start: int) -> Iterator[PlannedStep]:
        for steps, repeats, first in self._rest(start):
            yield from islice(steps, first, None)
            for _ in range(repeats - 1):
                yield from steps

    def _distinct_body(self) -> list[PlannedStep]:
        """Return the body with no section more than twice, which still has every kind of join."""
        return [step for steps, repeats in self.body for step in steps * min(repeats, 2)]

    def _stretches(self) -> Iterator[list[PlannedStep]]:
        """Yield the smallest chunks into which the request can be cut."""
        stretch: list[PlannedStep] = []
        for step in self._distinct_body():
            if stretch and stretch[-1].standby:
                yield [*stretch, *stretch[-1].standby]
                stretch = []
            stretch.append(step)
        yield stretch + self.tail + self.cycle


def reserved_room(slots: int) -> Room:
    """Return the memory that queued requests leave free, so that a preempting request always has room."""
    return Room(slots=math.ceil(slots * 3 / 64), steps=48)
