"""Shortens the repeats within a request by the passes that the card can loop by itself.

A few passes, slightly detuned, end on the phases that they start with. Like the loop of a hold, they can therefore be
inserted into a program any number of times without changing anything after them.
"""

import math
from typing import NamedTuple

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.units import ms, time_text
from aodlab.core import _native
from aodlab.engine.replay.layout import MIN_LOOP_SAMPLES
from aodlab.engine.replay.phase_closure import ClosureLimits, close_exactly, close_laps
from aodlab.engine.replay.still_segments import RepeatLoop, has_loops, with_repeat_loop
from aodlab.hardware.sequencer import SequencerLimits
from aodlab.patterns import packing, write_out
from aodlab.patterns.packing import PackedSegments, RepeatRange
from aodlab.synthesis.config import SynthesisConfig, native_program

MAX_WRITTEN_OUT_DURATION = 3 * ms  # Passes that are this short in all are quicker to render than to close.
_SETTLING_PASSES = 2
_MAX_CYCLES_IN_BLOCK = 1024
_MIN_BLOCKS = 4
_NEGLIGIBLE_DRIFT = 1.0  # samples, over a whole modulation
_MAX_STRETCH = 1e-3  # The cycles after a loop may be this much longer or shorter, to make up for its drift.
_MAX_LOOP_STEPS = 100_000
_MAX_LOOP_SEGMENTS = 4096
_ATTEMPTS = 4


class _Block(NamedTuple):
    """The passes that are closed as one lap."""

    packed: PackedSegments
    passes: int
    samples: int


class RepeatShortener:
    """Replaces the repeats of one request by plain segments. `loops` holds the loops that those segments refer to."""

    def __init__(self, config: SynthesisConfig, tolerance: float, limits: SequencerLimits) -> None:
        self.loops: list[RepeatLoop] = []
        self.obstacle = ""  # This explains why a long repeat has had to be written out.
        self._config = config
        self._rate = config.rate
        self._limits = limits
        self._closure_limits = ClosureLimits(tolerance, MIN_LOOP_SAMPLES, limits.granule, None, keep_length=True)

    def shorten(self, packed: PackedSegments) -> PackedSegments:
        return write_out.replace_repeats(packed, self._write_repeat)

    def _write_repeat(self, body: PackedSegments, repeat: RepeatRange) -> PackedSegments:
        duration = repeat.passes * float(body.durations.sum())
        if has_loops(body):
            self.obstacle = "The card cannot loop a repeated part that has a trigger wait or a loop of its own in it."
        elif duration > MAX_WRITTEN_OUT_DURATION and (shortened := self._shorten_repeat(body, repeat)):
            return shortened
        return write_out.write_passes(body, repeat, self._rate)

    def _shorten_repeat(self, body: PackedSegments, repeat: RepeatRange) -> PackedSegments | None:
        """Return a few passes with a loop among them, or None if the repeat has too few passes or does not close."""
        if repeat.is_cycle:
            total_samples = packing.cycle_samples(body.durations, repeat.passes, self._rate)
        else:
            total_samples = repeat.passes * packing.count_samples(body, self._rate)
        pass_samples = total_samples / repeat.passes
        # The loop needs the state of a steady pass, and a slot of its own before it.
        settling_samples = max(_native.PHASE_MEMORY * self._rate, self._limits.min_slot_samples + self._limits.granule)
        leading_passes = _SETTLING_PASSES + math.ceil(settling_samples / pass_samples)
        if leading_passes + _MIN_BLOCKS > repeat.passes:
            return None
        leading = self._write(body, repeat, leading_passes, round(leading_passes * pass_samples), first_lap=True)
        leading_samples = packing.count_samples(leading, self._rate)

        block = self._choose_block(body, repeat, pass_samples)
        laps = self._count_closing_laps(leading, block)
        if laps is None:
            return None
        loop_passes = laps * block.passes
        loop_samples = laps * block.samples
        drift = abs(block.samples - block.passes * pass_samples) * repeat.passes / block.passes
        trailing_passes = math.ceil(max(self._limits.granule, drift / _MAX_STRETCH) / pass_samples)
        loops = (repeat.passes - leading_passes - trailing_passes) // loop_passes
        steps = loops * math.ceil(loop_samples / self._limits.slot_samples)
        if loops < 2 or (steps > loops and steps > _MAX_LOOP_STEPS):
            return None

        trailing_passes = repeat.passes - leading_passes - loops * loop_passes
        trailing_samples = total_samples - leading_samples - loops * loop_samples
        trailing = self._write(body, repeat, trailing_passes, trailing_samples, first_lap=False)
        self.loops.append(RepeatLoop(block.packed, laps, loops, self._closure_limits.tolerance))
        return packing.concatenate([leading, with_repeat_loop(trailing, len(self.loops) - 1)])

    def _write(
        self, body: PackedSegments, repeat: RepeatRange, passes: int, samples: int, first_lap: bool
    ) -> PackedSegments:
        if repeat.is_cycle:
            return write_out.write_cycles(body, passes, samples, self._rate, first_lap)
        return packing.repeat_laps(body, passes, first_lap)

    def _choose_block(self, body: PackedSegments, repeat: RepeatRange, pass_samples: float) -> _Block:
        """Return one pass, or for a modulation the number of cycles that comes closest to filling whole granules."""
        if not repeat.is_cycle:
            return _Block(packing.with_final_markers_first(body), 1, round(pass_samples))
        granule = self._limits.granule
        most = min(_MAX_CYCLES_IN_BLOCK, self._limits.slot_samples / pass_samples, repeat.passes / _MIN_BLOCKS)
        cycles = np.arange(1, max(1, int(most)) + 1)
        samples = granule * np.maximum(1, np.rint(cycles * pass_samples / granule))
        drift = np.abs(samples / cycles - pass_samples) * repeat.passes
        best = int(np.maximum(drift, _NEGLIGIBLE_DRIFT).argmin())
        block_cycles = int(cycles[best])
        block_samples = int(samples[best])
        packed = write_out.write_cycles(body, block_cycles, block_samples, self._rate, first_lap=False)
        return _Block(packed, block_cycles, block_samples)

    def _count_closing_laps(self, leading: PackedSegments, block: _Block) -> int | None:
        """Return how many blocks make a loop that keeps both the phases and the timing, or None if no number does."""
        leading_program = native_program(leading, self._rate, None)
        state = _native.ToneState().after(leading_program, packing.count_samples(leading, self._rate))
        tolerance = self._closure_limits.tolerance
        # Closing takes time in proportion to the segments, so the search among short passes is bounded.
        max_laps = max(self._limits.granule, _MAX_LOOP_SEGMENTS // len(block.packed.durations))
        limits = self._closure_limits._replace(max_laps=max_laps, attempts=_ATTEMPTS if tolerance else 1)
        try:
            closed = close_laps(block.packed, state, self._config, limits)
        except AodlabError:
            closed = None
        if closed is not None and closed.samples != closed.laps * block.samples:
            self.obstacle = (
                f"The card could loop the repeated part of {time_text(block.samples / self._rate)} if it were a "
                f"multiple of {self._limits.granule} samples long."
            )
            return None
        needs_no_settling = closed is not None and (
            len(closed.passes) == 1 or close_exactly(block.packed, closed.laps, state, self._config, tolerance)
        )
        if closed is None or not needs_no_settling:
            self.obstacle = (
                "The card cannot loop a repeated part, because its phases do not come round within the frequency "
                f"tolerance of {tolerance:g} Hz."
            )
            return None
        return closed.laps
