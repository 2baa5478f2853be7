"""A card's sequencer with no hardware behind it, which punishes the same mistakes as a real one."""

import math
import threading
import time
from collections import deque
from contextlib import AbstractContextManager
from dataclasses import dataclass

from aodlab.base.errors import AodlabError
from aodlab.base.types import Samples
from aodlab.base.units import ms, us
from aodlab.hardware.sequencer import M4I_FAMILY, OutputCapture, SampleRun, Sequencer, SequencerLimits, SequencerStep

MEMORY_BYTES = 2**32
UPLOAD_SPEED = 2.8e9  # bytes per second
_UPLOAD_WAIT = 1 * ms
_SLEEP_OVERSHOOT = 100 * us
_MAX_VIRTUAL_STEPS = 256  # The virtual clock pauses after this many steps, so that the player can write more.
_FIRST_STALE_STATUS = 7


@dataclass
class _EnteredStep:
    """The copy of a step that the sequencer made when it entered it, and the samples during which it is output."""

    index: int
    step: SequencerStep
    waveform: Samples
    start: int
    end: float  # This is infinite until a wait's trigger has arrived.


class SimulatedSequencer(Sequencer):
    """Simulates the sequencer of a Spectrum M4i card.

    Nothing runs between calls: each call first works out what has played since the last one. On the virtual clock,
    time passes only in `advance_virtual_clock` and `capture`.

    Attributes
    ----------
    lookahead : int
        The samples by which the sequencer runs ahead of the output and of the status, up to ``limits.lookahead``.
    upload_speed : float or None
        Bytes per second, or None for uploads that take no time.
    stalled : bool
        While this is set, the clock runs on but the card never leaves its step.
    failures : dict
        For the name of a method, the number of the coming call that fails, counting from 1.
    violations : list of str
        The rules of the card that have been broken.
    """

    def __init__(self, axes: int, rate: float, wall_clock: bool, external_start: bool) -> None:
        self.limits = SequencerLimits.for_card(M4I_FAMILY, MEMORY_BYTES, axes, rate)
        self.lookahead = self.limits.lookahead
        self.upload_speed: float | None = UPLOAD_SPEED if wall_clock else None
        self.stalled = False
        self.failures: dict[str, int] = {}
        self.violations: list[str] = []
        self.speed: float | None = 1.0 if wall_clock else None  # The seconds that are played in a second.
        self.marker = False
        self.running = False
        self.memory: dict[int, Samples] = {}
        self._axes = axes
        self._rate = rate
        self._wall_clock = wall_clock
        self._awaits_start = external_start
        self._steps: dict[int, SequencerStep] = {}
        self._length_when_written: dict[int, int] = {}
        self._fifo: deque[_EnteredStep] = deque()  # The first is at the output, and the sequencer is in the last.
        self._status = _FIRST_STALE_STATUS
        self._last_entries: dict[int, int] = {}
        self._position = 0
        self._clock = time.perf_counter()
        self._pulse_times: deque[float] = deque()
        self._captures: list[OutputCapture] = []
        self._recording = OutputCapture(missing=0)
        self._requested_recordings: deque[OutputCapture] = deque()
        self._upload: tuple[int, Samples] | None = None
        self._upload_end = 0.0
        self._last_slots_in_use: set[int] | None = None
        self._lock = threading.RLock()

    # The passage of time

    def play(self, samples: int) -> None:
        """Let a number of samples pass."""
        with self._lock:
            if self._awaits_start:
                return
            while samples > 0 and self._captures:
                captured = min(samples, *(capture.missing for capture in self._captures))
                self._play_until(self._position + captured, may_skip=False)
                samples -= captured
            self._play_until(self._position + samples, may_skip=True)

    def _play_until(self, end: int, may_skip: bool) -> None:
        if not self.running:
            self._position = end
            return
        if self.stalled:
            self._postpone_steps(end - self._position)
        elif may_skip:
            self._skip_passes_of_hold(end)
        self._read_ahead(end, may_skip)
        while self._position < end:
            entered = self._fifo[0]
            run_end = int(min(end, entered.end))
            self._output(SampleRun(entered.waveform, self._position - entered.start, run_end - self._position))
            self._position = run_end
            if run_end == entered.end:
                self._fifo.popleft()
                self._report_output_step()

    def _postpone_steps(self, samples: int) -> None:
        for entered in self._fifo:
            entered.end += samples
            if entered is not self._fifo[0]:
                entered.start += samples

    def _skip_passes_of_hold(self, end: int) -> None:
        """If the FIFO holds nothing but a step that leads to itself, skip whole passes of it, which change nothing."""
        first = self._fifo[0]
        step = self._steps[first.index]
        if first.step is not step or step.next != first.index or step.until_trigger:
            return
        period = step.loops * len(first.waveform)
        skipped = (end - self._position) // period * period
        for entered in self._fifo:
            entered.start += skipped
            entered.end += skipped
        self._position += skipped

    def _read_ahead(self, position: int, may_skip: bool) -> None:
        """Enter every step that the sequencer reaches by the time that the output is at `position`."""
        starts: dict[int, int] = {}
        while (last := self._fifo[-1]).end <= position + self.lookahead:
            index = last.step.next
            start = int(last.end)
            if may_skip and index in starts and start < position:
                # Whole rounds of a cycle change nothing, so all but the last are skipped.
                period = start - starts[index]
                start += max(0, (position - start) // period - 1) * period
                last.end = start
                starts.clear()
            starts[index] = start
            self._enter(index, start)

    def _enter(self, index: int, start: int) -> None:
        if index not in self._steps:
            raise self._violation(f"The card reached step {index}, which was never written.")
        step = self._steps[index]
        waveform = self.memory.get(step.slot)
        if waveform is None or len(waveform) != self._length_when_written[index]:
            raise self._violation(f"Step {index} was entered, but its slot has changed since the step was written.")
        end = math.inf if step.until_trigger else start + step.loops * len(waveform)
        self._fifo.append(_EnteredStep(index, step, waveform, start, end))

    def _report_output_step(self) -> None:
        entered = self._fifo[0]
        self._status = entered.index
        self._last_entries[entered.index] = entered.start

    def _output(self, run: SampleRun) -> None:
        if self._captures:
            for capture in self._captures:
                capture.add(run)
            self._captures = [capture for capture in self._captures if capture.missing]

    def _catch_up(self) -> None:
        """Play up to the present, and apply each trigger pulse at the time when it was sent."""
        while self._pulse_times:
            self._play_until_time(self._pulse_times.popleft())
            self.advance_virtual_clock()
            self._trigger()
        self._play_until_time(time.perf_counter())

    def _play_until_time(self, instant: float) -> None:
        if self.speed is None or self._awaits_start:
            self._clock = instant
            return
        samples_per_second = self.speed * self._rate
        samples = max(0, int((instant - self._clock) * samples_per_second))
        self._clock += samples / samples_per_second
        self.play(samples)

    def _trigger(self) -> None:
        """Start the card or end its wait. A trigger that arrives while the sequencer is in another step is lost."""
        if not self.running:
            return
        if self._awaits_start:
            self._awaits_start = False
            self._report_output_step()
            return
        last = self._fifo[-1]
        if last.end == math.inf:
            length = len(last.waveform)
            loops_read = (self._position + self.lookahead - last.start) // length
            last.end = last.start + (max(0, loops_read) + 1) * length

    def _driver_call(self, name: str) -> AbstractContextManager[object]:
        """Catch up and fail if told to, as every call to the driver does, and return the lock for the rest of it."""
        with self._lock:
            self._catch_up()
            while self._requested_recordings:
                recording = self._requested_recordings.popleft()
                if self.running and not self._awaits_start:
                    self._captures.append(recording)
            if name in self.failures:
                self.failures[name] -= 1
                if self.failures[name] <= 0:
                    del self.failures[name]
                    raise AodlabError(f"The simulated card was told to fail in {name}().")
        return self._lock

    def _violation(self, message: str) -> AodlabError:
        self.violations.append(message)
        return AodlabError(message)

    # The sequencer's interface

    def start_upload(self, slot: int, samples: Samples) -> None:
        length, axes = samples.shape
        limits = self.limits
        has_valid_length = limits.min_slot_samples <= length <= limits.slot_samples and length % limits.granule == 0
        with self._driver_call("start_upload"):
            if not (has_valid_length and 0 <= slot < limits.slots and axes == self._axes):
                raise self._violation(f"Slot {slot} cannot hold {length} samples on {axes} channels.")
            if self._upload is not None:
                raise self._violation("An upload was started before the last one had ended.")
            if self.running and self._is_in_use(slot):
                raise self._violation(f"Slot {slot} was written while it is in use.")
            self.memory.pop(slot, None)
            self._upload = (slot, samples)
            duration = 0.0 if self.upload_speed is None else samples.nbytes / self.upload_speed
            self._upload_end = time.perf_counter() + duration

    def _is_in_use(self, slot: int) -> bool:
        # Until a step is written, slots can only fall out of use, so an earlier search can clear a slot.
        if self._last_slots_in_use is None or slot in self._last_slots_in_use:
            self._last_slots_in_use = self._find_slots_in_use()
        return slot in self._last_slots_in_use

    def _find_slots_in_use(self) -> set[int]:
        slots = {entered.step.slot for entered in self._fifo}
        visited = set()
        index = self._fifo[-1].step.next
        while index in self._steps and index not in visited:
            visited.add(index)
            slots.add(self._steps[index].slot)
            index = self._steps[index].next
        return slots

    def wait_for_upload(self) -> bool:
        remaining = self._upload_end - time.perf_counter()
        if remaining > _SLEEP_OVERSHOOT:
            time.sleep(min(_UPLOAD_WAIT, remaining - _SLEEP_OVERSHOOT))
        while 0 < self._upload_end - time.perf_counter() <= _SLEEP_OVERSHOOT:
            pass  # A sleep would overshoot the end of the transfer.
        with self._driver_call("wait_for_upload"):
            if self._upload is not None and time.perf_counter() >= self._upload_end:
                slot, samples = self._upload
                self.memory[slot] = samples
                self._upload = None
            return self._upload is None

    def abort_upload(self) -> None:
        with self._driver_call("abort_upload"):
            self._upload = None

    def write(self, index: int, step: SequencerStep) -> None:
        limits = self.limits
        has_valid_indices = 0 <= index < limits.steps and 0 <= step.next < limits.steps
        with self._driver_call("write"):
            if not (has_valid_indices and 1 <= step.loops <= limits.max_loops and step.slot in self.memory):
                raise self._violation(f"Step {index} cannot be {step}.")
            self._steps[index] = step
            self._last_slots_in_use = None
            self._length_when_written[index] = len(self.memory[step.slot])

    def start(self, index: int) -> None:
        with self._driver_call("start"):
            if self.running:
                raise self._violation("The card was started twice.")
            self.running = True
            self._last_slots_in_use = None
            self._fifo.clear()
            self._enter(index, self._position)
            self._read_ahead(self._position, may_skip=False)
            if not self._awaits_start:
                self._report_output_step()

    def stop(self) -> None:
        with self._driver_call("stop"):
            self.running = False
            for capture in self._captures:
                capture.missing = 0
            self._captures.clear()

    def has_started(self) -> bool:
        with self._driver_call("has_started"):
            return self.running and not self._awaits_start

    def current(self) -> int:
        with self._driver_call("current"):
            return self._status

    def position(self) -> int:
        """Return the position at the time of the latest call, so that it agrees with the status."""
        return self._position

    def force_trigger(self) -> None:
        with self._driver_call("force_trigger"):
            self._trigger()

    def mark(self, high: bool) -> None:
        with self._driver_call("mark"):
            self.marker = high

    def last_entry(self, index: int) -> int | None:
        return self._last_entries.get(index)

    def advance_virtual_clock(self) -> bool:
        """Play until the output is in a wait, or has been once round a cycle of steps.

        It always stops at the start of a loop, so what `capture` then collects does not depend on how often this ran.
        """
        with self._lock:
            if self.speed is not None or self._awaits_start or not self.running:
                return False
            if self.stalled:
                self.play(round(self._rate))
                return False
            visited: set[int] = set()
            for _ in range(_MAX_VIRTUAL_STEPS):
                entered = self._fifo[0]
                played = self._position - entered.start
                if entered.end == math.inf:
                    self.play(len(entered.waveform) - played % len(entered.waveform))
                    return False
                if entered.index in visited:
                    return False
                is_up_to_date = entered.step == self._steps[entered.index]
                if not is_up_to_date:
                    visited.clear()
                elif played == 0:
                    visited.add(entered.index)
                self.play(int(entered.end) - self._position)
            return True

    def skip_hold(self, is_ending: bool) -> bool:
        with self._lock:
            is_slow_motion = self.speed is not None and not self._wall_clock
            if not is_slow_motion or self._awaits_start or not self.running or self.stalled:
                return False
            end = self._fifo[0].end
            if is_ending and end != math.inf:
                self.play(int(end) - self._position)
                return True
            self.play(max((capture.missing for capture in self._captures), default=0))
            return False

    def capture(self, samples: int) -> OutputCapture:
        with self._driver_call("capture"):
            if not self.running or self._awaits_start:
                return OutputCapture(missing=0)
            capture = OutputCapture(samples)
            self._captures.append(capture)
            if self.speed is None:
                self.play(samples)
            return capture

    # The controls that the streaming card has too. The user's thread calls them, and may be interrupted at any point,
    # so they leave the work to the player's thread.

    def pulse_trigger(self) -> None:
        self._pulse_times.append(time.perf_counter())
        if self.on_input is not None:
            self.on_input()

    def pulse_start(self) -> None:
        self.pulse_trigger()

    def start_recording(self, samples: int) -> None:
        """Collect the next samples of the output as they are in the card's memory, without advancing the clock."""
        self._recording = OutputCapture(samples)
        self._requested_recordings.append(self._recording)

    def is_recording(self) -> bool:
        return self._recording.missing > 0

    def finish_recording(self) -> bytes:
        """Return the samples that were collected. They may be fewer than were asked for."""
        recording = self._recording
        self._recording = OutputCapture(missing=0)
        return recording.to_array(sum(run.length for run in recording.runs), self._axes).tobytes()

    def set_speed(self, speed: float) -> None:
        if not self._wall_clock:
            self._clock = time.perf_counter()
            self.speed = speed or None

    def step(self, change: int) -> None:
        """Do nothing, because what this virtual clock outputs never depends on real time."""
