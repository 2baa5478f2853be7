"""What replay mode needs from a card: memory in equal slots, and steps that say which slot plays next."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from aodlab.base.types import Samples
from aodlab.base.units import kHz

_BYTES_PER_VALUE = 2
_PREFERRED_SLOTS = 1024
_MIN_SLOTS = 256


class SequencerFamily(NamedTuple):
    """The limits that a vendor's manual gives for the sequencers of one family of cards."""

    steps: int
    max_loops: int
    granule: int  # A slot's length is a multiple of this many samples.
    min_slot_values: int  # This counts the samples of all channels together.
    lookahead_bytes: int  # The sequencer reads this far ahead of the output, to fill the output FIFO.

    def lookahead_samples(self, axes: int) -> int:
        return self.lookahead_bytes // (_BYTES_PER_VALUE * axes)


M4I_FAMILY = SequencerFamily(
    steps=4096, max_loops=2**20 - 1, granule=32, min_slot_values=384, lookahead_bytes=96 * 1024
)


@dataclass(frozen=True)
class SequencerLimits:
    """The limits of one sequencer as it has been set up. Lengths are in samples on each channel."""

    slots: int
    slot_samples: int
    min_slot_samples: int
    granule: int
    steps: int
    max_loops: int
    lookahead: int

    @classmethod
    def for_card(cls, family: SequencerFamily, memory_bytes: int, axes: int, rate: float) -> "SequencerLimits":
        """Divide a card's memory into slots that can each hold the loop of any pattern in whole kHz.

        A trigger wait must loop within one slot, so some sample rates need fewer and longer slots than others.
        """
        bytes_per_sample = _BYTES_PER_VALUE * axes
        memory_samples = memory_bytes // bytes_per_sample
        wanted_samples = whole_kilohertz_period(rate, family.granule) or 0
        slots = _PREFERRED_SLOTS
        if wanted_samples <= memory_samples // _MIN_SLOTS:
            while memory_samples // slots < wanted_samples:
                slots //= 2
        return cls(
            slots=slots,
            slot_samples=memory_samples // slots // family.granule * family.granule,
            min_slot_samples=family.min_slot_values // axes,
            granule=family.granule,
            steps=family.steps,
            max_loops=family.max_loops,
            lookahead=family.lookahead_samples(axes),
        )

    def round_up(self, samples: int) -> int:
        """Round a number of samples up to whole granules."""
        return math.ceil(samples / self.granule) * self.granule


def whole_kilohertz_period(rate: float, granule: int) -> int | None:
    """Return the samples, in whole granules, after which every tone in whole kHz repeats.

    The result is None if the sample rate is not itself a whole number of kHz.
    """
    if rate % kHz:
        return None
    return math.lcm(round(rate / kHz), granule)


class SequencerStep(NamedTuple):
    """One entry of the sequencer's table. With `until_trigger`, the slot repeats until a trigger arrives."""

    slot: int
    next: int
    loops: int = 1
    until_trigger: bool = False


class SampleRun(NamedTuple):
    """A stretch of output that repeats one waveform, starting `offset` samples into it."""

    waveform: Samples
    offset: int
    length: int


def copy_runs(runs: list[SampleRun], out: Samples) -> int:
    """Write runs one after another until `out` is full, and return the number of samples written."""
    written = 0
    for waveform, offset, length in runs:
        end = min(len(out), written + length)
        offset %= len(waveform)
        while written < end:
            part = waveform[offset : offset + end - written]
            out[written : written + len(part)] = part
            written += len(part)
            offset = 0
    return written


@dataclass(eq=False)
class OutputCapture:
    """A stretch of the output that is being collected. It is complete when no samples are missing."""

    missing: int
    runs: list[SampleRun] = field(default_factory=list)

    def add(self, run: SampleRun) -> None:
        length = min(run.length, self.missing)
        self.runs.append(run._replace(length=length))
        self.missing -= length

    def to_array(self, samples: int, axes: int) -> Samples:
        """Return the collected samples, followed by zeros for any that were never played."""
        out = np.zeros((samples, axes), np.int16)
        copy_runs(self.runs, out)
        return out


class Sequencer(ABC):
    """A card's sequencer. Only one thread calls it, and a call that fails raises an AodlabError.

    The sequencer copies a step when it enters it, up to ``limits.lookahead`` samples before that step reaches the
    output. A step may be rewritten at any time, but the change has no effect on a copy that was already made. A slot
    may be written only while no step that the card can reach uses it.
    """

    limits: SequencerLimits
    position_tolerance = 0  # This is the number of samples by which `position` may be wrong over a short time.
    on_input: Callable[[], None] | None = None  # A simulated card calls this after a simulated trigger pulse.

    @abstractmethod
    def start_upload(self, slot: int, samples: Samples) -> None:
        """Begin to transfer a waveform into a slot. The caller does not change the samples afterwards."""

    @abstractmethod
    def wait_for_upload(self) -> bool:
        """Wait for about a millisecond at most, and return whether the transfer has finished."""

    @abstractmethod
    def abort_upload(self) -> None:
        """End the transfer if there is one. The slot's content is then undefined."""

    @abstractmethod
    def write(self, index: int, step: SequencerStep) -> None:
        """Write one entry of the step table."""

    @abstractmethod
    def start(self, index: int) -> None:
        """Start at a step. If the card has an external start trigger and has yet to see it, it waits for that."""

    @abstractmethod
    def stop(self) -> None:
        """Stop with the output at zero, and raise unless the card reports that it has stopped."""

    @abstractmethod
    def has_started(self) -> bool:
        """Return whether the output has begun since the last `start`. Until then, `current` may be stale."""

    @abstractmethod
    def current(self) -> int:
        """Return the index of the step that is at the output."""

    @abstractmethod
    def position(self) -> int:
        """Return the samples since the first start, as well as they are known."""

    @abstractmethod
    def force_trigger(self) -> None:
        """End the trigger wait that the sequencer is in, at the end of its present loop."""

    @abstractmethod
    def mark(self, high: bool) -> None:
        """Set the marker output."""

    # Only a simulated card can do the rest.

    def last_entry(self, index: int) -> int | None:
        """Return the sample at which a step last reached the output, or None if the card cannot tell."""
        return None

    def advance_virtual_clock(self) -> bool:
        """Let a virtual clock run on towards the next loop or wait, and return whether it has further to go."""
        return False

    def skip_hold(self, is_ending: bool) -> bool:
        """Let a hold pass at once even in slow motion, and return whether there may be more of it to skip."""
        return False

    def capture(self, samples: int) -> OutputCapture | None:
        """Begin to collect the next samples of the output, or return None if the card cannot read them back."""
        return None
