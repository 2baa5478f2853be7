"""Experiments on a card's sequencer, one for each assumption of replay mode that the vendor's manual leaves open.

Every slot holds silence, so the experiments learn everything from the card's status. Each is given a sequencer that has
just been opened, and returns whether the assumption holds and what was observed.
"""

import math
import statistics
from typing import NamedTuple

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.units import ms, time_text
from aodlab.hardware.sequencer import Sequencer, SequencerStep

_TIMEOUT = 250 * ms  # This is how much longer than expected the card may take over anything.
_BYTES_PER_VALUE = 2
_SHORT_SLOT_SAMPLES = 4096

_POLLS_BEFORE_START = 200
_RESTARTS = 20
_EARLY_TRIGGER_WATCH_TIME = 20 * ms

_STEPS_PER_LOOKAHEAD = 16
_CHAIN_STEPS = 256
_MAX_LOOKAHEAD_RATIO = 3  # Links are tried up to this many times the assumed look-ahead before their step.
_CONCLUSIVE_LOOKAHEAD_RATIO = 2  # Some link must take effect from within this many times that look-ahead.
_LOOKAHEAD_SWEEPS = 3

_SHORT_STEP_DURATION = 40 * ms
_LENGTH_RATIO = 3
_TIMING_ATTEMPTS = 3  # A stall of the computer can spoil a timing, so one that looks wrong is repeated.

_UPLOADS = 7
_MAX_UPLOAD_WAITS = 2000
_MIN_UPLOAD_RATE = 1e9  # bytes per second; a slot of 4 MiB then takes about 4 ms
_MAX_TRIGGER_DELAY = 1 * ms  # The upload of a whole slot takes longer than this even at the best rate.


class Outcome(NamedTuple):
    """What an experiment found."""

    passed: bool
    observation: str


class SilentSequencer:
    """A sequencer with the operations that the experiments share. It uploads nothing but silence.

    Slot 0 holds a short loop from the outset.
    """

    def __init__(self, device: Sequencer, axes: int, rate: float) -> None:
        self.device = device
        self.axes = axes
        self.rate = rate
        self._silence = np.zeros((device.limits.slot_samples, axes), np.int16)
        self.upload(0, _SHORT_SLOT_SAMPLES)

    def time(self) -> float:
        """Return the seconds since the card first started."""
        return self.device.position() / self.rate

    def start_upload(self, slot: int, samples: int) -> None:
        self.device.start_upload(slot, self._silence[:samples])

    def finish_upload(self) -> None:
        # The waits are counted, because the sequencer's position stands still until the card has started.
        for _ in range(_MAX_UPLOAD_WAITS):
            if self.device.wait_for_upload():
                return
        raise AodlabError(f"An upload has not finished after {_MAX_UPLOAD_WAITS:,} waits of a millisecond.")

    def upload(self, slot: int, samples: int) -> None:
        self.start_upload(slot, samples)
        self.finish_upload()

    def write_hold(self, index: int) -> None:
        self.device.write(index, SequencerStep(slot=0, next=index))

    def start(self, index: int) -> None:
        self.device.start(index)
        self.wait_until_started()

    def wait_until_started(self) -> None:
        while not self.device.has_started():  # This raises if a forced start does not come.
            pass

    def wait_for_step(self, *indices: int, timeout: float = _TIMEOUT) -> int | None:
        """Return the first of these steps that the status shows, or None if it shows none within the timeout."""
        deadline = self.time() + timeout
        while True:
            is_late = self.time() > deadline
            index = self.device.current()
            if index in indices:
                return index
            if is_late:
                return None

    def expect_step(self, *indices: int, timeout: float = _TIMEOUT) -> int:
        """Return the first of these steps that the status shows, or raise an error if it shows none in time."""
        index = self.wait_for_step(*indices, timeout=timeout)
        if index is None:
            expected = " or ".join(map(str, indices))
            raise AodlabError(f"The status shows step {self.device.current()}, and never showed step {expected}.")
        return index


def check_first_start(card: SilentSequencer) -> Outcome:
    """Check that the trigger bit is clear until an external start, and that the status is right once it is set."""
    device = card.device
    first_step = device.limits.steps - 2  # The status is unlikely to hold this number by chance.
    card.write_hold(first_step)
    device.start(first_step)
    if any(device.has_started() for _ in range(_POLLS_BEFORE_START)):
        return Outcome(False, "the trigger bit was set before any trigger; is the trigger input disconnected?")
    status_before = device.current()
    device.force_trigger()
    card.wait_until_started()
    status_after = device.current()
    return Outcome(
        status_after == first_step,
        f"starting at step {first_step}, the status was {status_before} before the trigger and {status_after} after it",
    )


def check_restarts(card: SilentSequencer) -> Outcome:
    """Check that each stop is confirmed, and that the status is right as soon as a restart sets the trigger bit."""
    card.write_hold(0)
    card.start(0)
    for index in range(1, _RESTARTS + 1):
        card.device.stop()
        card.write_hold(index)
        card.start(index)
        status = card.device.current()
        if status != index:
            return Outcome(False, f"after a restart at step {index}, the status was {status} with the trigger bit set")
    return Outcome(True, f"{_RESTARTS} stops were confirmed, and the status was right after each restart")


def check_early_trigger(card: SilentSequencer) -> Outcome:
    """Check that a trigger during a step that does not wait is forgotten, and that one during the wait ends it."""
    device = card.device
    before, wait, after = range(3)
    card.write_hold(before)
    card.write_hold(after)
    device.write(wait, SequencerStep(slot=0, next=after, until_trigger=True))
    card.start(before)
    device.force_trigger()
    device.write(before, SequencerStep(slot=0, next=wait))
    card.expect_step(wait, after)
    if card.wait_for_step(after, timeout=_EARLY_TRIGGER_WATCH_TIME) is not None:
        return Outcome(False, "a trigger that came before a wait was remembered, and ended the wait")
    device.force_trigger()
    card.expect_step(after)
    return Outcome(True, "a trigger before a wait is forgotten, and one during the wait ends it")


def check_lookahead(card: SilentSequencer) -> Outcome:
    """Find how far ahead of the status the sequencer reads, by rewriting steps at various distances ahead of it.

    The card plays a chain of short steps, so its status is a ruler. The status is read before and after each rewrite,
    which gives bounds that hold however slow the computer is.
    """
    device = card.device
    assumed = device.limits.lookahead
    step_samples = device.limits.round_up(assumed // _STEPS_PER_LOOKAHEAD)
    old_end = _CHAIN_STEPS
    new_end = _CHAIN_STEPS + 1
    card.upload(0, step_samples)
    card.write_hold(old_end)
    card.write_hold(new_end)
    for index in range(_CHAIN_STEPS):
        device.write(index, SequencerStep(slot=0, next=index + 1))

    lower_bound = 0
    upper_bound = math.inf
    distances = list(range(1, _MAX_LOOKAHEAD_RATIO * _STEPS_PER_LOOKAHEAD + 1))
    for distance in distances * _LOOKAHEAD_SWEEPS:
        card.start(0)
        target = device.current() + distance
        if target < _CHAIN_STEPS:
            device.write(target, SequencerStep(slot=0, next=new_end))
            status_after = device.current()
            if card.expect_step(old_end, new_end) == new_end:
                upper_bound = min(upper_bound, distance * step_samples)
            else:
                lower_bound = max(lower_bound, (target - status_after - 1) * step_samples)
            device.write(target, SequencerStep(slot=0, next=target + 1))
        device.stop()

    def size_text(samples: float) -> str:
        return f"{samples * card.axes * _BYTES_PER_VALUE / 1024:.0f} KiB"

    assumption = f"replay mode assumes at most {size_text(assumed)}"
    if lower_bound >= assumed:
        return Outcome(False, f"more than {size_text(lower_bound)}; {assumption}")
    if upper_bound > _CONCLUSIVE_LOOKAHEAD_RATIO * assumed:
        return Outcome(False, "not measured, because the driver's calls take too long")
    return Outcome(True, f"between {size_text(lower_bound)} and {size_text(upper_bound)}; {assumption}")


def check_slot_length(card: SilentSequencer) -> Outcome:
    """Check that a slot can be made longer and then shorter while the card runs, by timing a step that loops it."""
    loops = round(_SHORT_STEP_DURATION * card.rate / _SHORT_SLOT_SAMPLES)
    card.write_hold(0)
    card.start(0)
    hold = 0
    for samples in (_SHORT_SLOT_SAMPLES, _LENGTH_RATIO * _SHORT_SLOT_SAMPLES, _SHORT_SLOT_SAMPLES):
        card.upload(1, samples)
        expected = loops * samples / card.rate
        for _ in range(_TIMING_ATTEMPTS):
            duration, hold = _time_step(card, hold, loops)
            if abs(duration - expected) < _SHORT_STEP_DURATION / 2:
                break
        else:
            return Outcome(
                False,
                f"{loops:,} loops of {samples:,} samples took {time_text(duration)}, not {time_text(expected)}",
            )
    return Outcome(True, "a slot can be made longer and shorter while the card runs")


def _time_step(card: SilentSequencer, hold: int, loops: int) -> tuple[float, int]:
    """Go from a hold through loops of slot 1 to a new hold, and return the seconds that it took and the new hold."""
    timed_step = hold + 1
    new_hold = hold + 2
    card.write_hold(new_hold)
    card.device.write(timed_step, SequencerStep(slot=1, next=new_hold, loops=loops))
    start_time = card.time()
    card.device.write(hold, SequencerStep(slot=0, next=timed_step))
    card.expect_step(new_hold, timeout=_LENGTH_RATIO * _SHORT_STEP_DURATION + _TIMEOUT)
    return card.time() - start_time, new_hold


def check_upload_rate(card: SilentSequencer) -> Outcome:
    """Time the upload of whole slots while the card runs."""
    slot_samples = card.device.limits.slot_samples
    card.write_hold(0)
    card.start(0)
    durations = []
    for slot in range(1, _UPLOADS + 1):
        start_time = card.time()
        card.upload(slot, slot_samples)
        durations.append(card.time() - start_time)
    duration = statistics.median(durations)
    upload_rate = slot_samples * card.axes * _BYTES_PER_VALUE / duration
    return Outcome(
        upload_rate >= _MIN_UPLOAD_RATE,
        f"{upload_rate / 1e9:.2g} GB/s, or {time_text(duration)} for a slot; at least {_MIN_UPLOAD_RATE / 1e9:g} GB/s "
        "is expected",
    )


def check_calls_during_upload(card: SilentSequencer) -> Outcome:
    """Check that a forced trigger ends a wait, and that the status shows it, while a whole slot is being uploaded."""
    device = card.device
    for index in range(_UPLOADS):
        device.write(index, SequencerStep(slot=0, next=index + 1, until_trigger=True))
    card.write_hold(_UPLOADS)
    card.start(0)
    delays = []
    for index in range(_UPLOADS):
        card.start_upload(1, device.limits.slot_samples)
        start_time = card.time()
        device.force_trigger()
        was_seen = card.wait_for_step(index + 1) is not None
        delays.append(card.time() - start_time)
        card.finish_upload()
        if not was_seen:
            if card.wait_for_step(index + 1) is None:
                return Outcome(False, "a trigger that was forced during an upload was lost")
            return Outcome(False, "the status did not change until the upload had been waited for")
    max_delay = _MAX_TRIGGER_DELAY + (device.limits.lookahead + _SHORT_SLOT_SAMPLES) / card.rate
    delay = statistics.median(delays)
    return Outcome(
        delay <= max_delay,
        f"the status showed a forced trigger after {time_text(delay)}; at most {time_text(max_delay)} is expected",
    )
