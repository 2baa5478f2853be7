"""A card's sequencer with no hardware behind it. It is as strict as the real one is unforgiving."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from aodlab.base.errors import AodlabError
from aodlab.base.types import Samples
from aodlab.hardware.sequencer import GRANULE, MOST_LOOPS, SHORTEST_VALUES, SLOTS, STEPS, Sequencer, SequencerStep

MEMORY = 2**31  # samples, shared by the channels
UPLOAD_SPEED = 2.8e9  # bytes a second
_SLEEP_OVERSHOOT = 100e-6  # seconds


class SimulatedSequencer(Sequencer):
    """Nothing runs between calls: each first works out what has played since the last.

    On the virtual clock, asking for the current step plays on until a step comes round again.
    """

    def __init__(self, axes: int, rate: float, wall: bool, external_start: bool) -> None:
        self.slot_samples = MEMORY // SLOTS // axes
        self.speed: float | None = 1.0 if wall else None  # seconds played in a second
        self.marker = False
        self.running = False
        self.memory: dict[int, Samples] = {}
        self._axes = axes
        self._rate = rate
        self._wall = wall
        self._armed = external_start
        self._steps: dict[
            int, tuple[SequencerStep, int]
        ] = {}  # each with the length that its slot had when it was written
        self._index = 0
        self._step = SequencerStep(0, 0)  # as it was when the card entered it
        self._entered = 0  # samples
        self._position = 0
        self._clock = time.monotonic()
        self._leaves: int | None = None  # None while it waits for a trigger
        self._in_use: set[int] | None = None
        self._lock = threading.RLock()

    @contextmanager
    def _up_to_date(self) -> Iterator[None]:
        with self._lock:
            self._pass_time()
            yield

    def _pass_time(self) -> None:
        now = time.monotonic()
        if self.speed is None or self._armed:
            self._clock = now
            return
        samples = int((now - self._clock) * self.speed * self._rate)
        self._clock += samples / (self.speed * self._rate)
        self.play(samples)

    def play(self, samples: int) -> None:
        """Let that many samples pass."""
        end = self._position + samples
        visited: dict[int, int] = {}
        while self.running and self._leaves is not None and self._leaves <= end:
            self._enter(self._step.next, self._leaves)
            if lap := self._entered - visited.get(self._index, self._entered):
                self._enter(self._index, end - (end - self._entered) % lap)  # whole laps change nothing
                visited.clear()
            visited[self._index] = self._entered
        self._position = end

    def _run_to_a_loop(self) -> None:
        visited = set()
        while self._leaves is not None and self._index not in visited:
            visited.add(self._index)
            self._position = self._leaves
            self._enter(self._step.next, self._leaves)
        if self._leaves is None:
            self._position += len(self.memory[self._step.slot])

    def _enter(self, index: int, sample: int) -> None:
        step, length = self._steps[index]
        if length != len(self.memory[step.slot]):
            raise AodlabError(f"Step {index} was entered, but its slot has changed length since it was written.")
        if (index, step) != (self._index, self._step):
            self._in_use = None
        self._index = index
        self._step = step
        self._entered = sample
        self._leaves = None if step.until_trigger else sample + step.loops * length

    def _slots_in_use(self) -> set[int]:
        if self._in_use is None:
            self._in_use = {self._step.slot}
            index, visited = self._step.next, set()
            while index not in visited and index in self._steps:
                visited.add(index)
                step, _ = self._steps[index]
                self._in_use.add(step.slot)
                index = step.next
        return self._in_use

    def upload(self, slot: int, samples: Samples) -> None:
        began = time.perf_counter()
        length, axes = samples.shape
        fits = length * axes >= SHORTEST_VALUES and length <= self.slot_samples and length % GRANULE == 0
        if not (fits and 0 <= slot < SLOTS and axes == self._axes):
            raise AodlabError(f"Slot {slot} cannot hold {length} samples on {axes} channels.")
        with self._up_to_date():
            if self.running and slot in self._slots_in_use():
                raise AodlabError(f"Slot {slot} was written while it is in use.")
            self.memory[slot] = samples
        done = began + samples.nbytes / UPLOAD_SPEED
        while self._wall and (left := done - time.perf_counter()) > 0:
            if left > _SLEEP_OVERSHOOT:
                time.sleep(left - _SLEEP_OVERSHOOT)

    def write(self, index: int, step: SequencerStep) -> None:
        within = 0 <= index < STEPS and 0 <= step.next < STEPS and 1 <= step.loops <= MOST_LOOPS
        if not within or step.slot not in self.memory:
            raise AodlabError(f"Step {index} cannot be {step}.")
        with self._up_to_date():
            self._steps[index] = step, len(self.memory[step.slot])
            self._in_use = None

    def start(self, index: int) -> None:
        with self._up_to_date():
            self.running = True
            self._enter(index, self._position)

    def stop(self) -> None:
        with self._up_to_date():
            self.running = False

    def current(self) -> int:
        with self._up_to_date():
            if self.speed is None and self.running and not self._armed:
                self._run_to_a_loop()
            return self._index

    def position(self) -> int:
        with self._up_to_date():
            return self._position

    def force_trigger(self) -> None:
        """One that comes while no step waits is lost."""
        with self._up_to_date():
            if self._armed:
                self._armed = False
            elif self._leaves is None:
                length = len(self.memory[self._step.slot])
                self._leaves = self._position + length - (self._position - self._entered) % length

    def mark(self, high: bool) -> None:
        self.marker = high

    # The same controls as the streaming card's.

    def pulse_trigger(self) -> None:
        self.current()
        self.force_trigger()

    def pulse_start(self) -> None:
        self.force_trigger()

    def set_speed(self, speed: float) -> None:
        with self._up_to_date():
            self.speed = 1.0 if self._wall else speed or None

    def step(self, change: int) -> None:
        """Its virtual clock only ever moves on request."""
