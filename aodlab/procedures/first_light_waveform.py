"""The test waveform of first light.

One lap is darkness, one tone, a second tone beside it, a move of both, and a hold. A lap is longer than a block of the
stream, so it also tests the joins between blocks. The card's markers all rise as the darkness ends, and each falls at a
time of its own, which tells the lines apart.
"""

from typing import NamedTuple

import numpy as np

from aodlab.base.types import Floats
from aodlab.base.units import us
from aodlab.bench import Bench
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.tones import Tones


class TimeWindow(NamedTuple):
    """A part of the lap, in seconds from the end of the darkness."""

    start: float
    end: float

    @property
    def duration(self) -> float:
        return self.end - self.start


DARK_DURATION = 16 * us
ONE_TONE = TimeWindow(0.0, 30 * us)
TWO_TONES = TimeWindow(35 * us, 60 * us)
MOVE = TimeWindow(60 * us, 90 * us)
LIT_DURATION = 112 * us
LAP_DURATION = DARK_DURATION + LIT_DURATION
MARKER_DURATIONS = (ONE_TONE.end / 2, MOVE.start, MOVE.end)  # for which each line is high

_MAX_POWER = 0.01  # a power fraction
_BAND_DIVISIONS = 42  # The frequencies are on a grid of this many steps, which are 1 MHz each in the paper's band.


class ChannelSignal(NamedTuple):
    """What one channel of the card is sent."""

    first_frequency: float  # Hz
    second_frequency: float  # Hz
    shift: float  # Hz, by which both tones move
    power: float  # each tone's power fraction

    def first_tone_cycles(self, times: Floats) -> Floats:
        """Return the phase of the first tone in cycles, at these seconds from the end of the darkness."""
        u = np.clip((times - MOVE.start) / MOVE.duration, 0, 1)
        # This is the integral of the minimum-jerk profile, 10 u³ − 15 u⁴ + 6 u⁵.
        during_move = MOVE.duration * (2.5 * u**4 - 3 * u**5 + u**6)
        after_move = np.maximum(times - MOVE.end, 0)
        return np.asarray(self.first_frequency * times + self.shift * (during_move + after_move))


def choose_signals(bench: Bench) -> list[ChannelSignal]:
    """Return a signal for each channel. The first tone of x is below that of y, which tells the channels apart."""
    low, high = bench.band
    power = min(_MAX_POWER, bench.power_limit / 10)
    step = (high - low) / _BAND_DIVISIONS
    x = ChannelSignal(low + 8 * step, low + 25 * step, shift=2 * step, power=power)
    y = ChannelSignal(low + 31 * step, low + 13 * step, shift=-2 * step, power=power / 2)
    return [x, y][: bench.card.axes]


def build_lap(signals: list[ChannelSignal], markers: int = 0) -> Sequence:
    """Return one lap of the waveform, as a raw sequence that drives this many markers."""

    def build_pattern(second_is_lit: bool, is_moved: bool) -> Pattern:
        axes = []
        for signal in signals:
            frequency = np.array([signal.first_frequency, signal.second_frequency])
            shift = signal.shift if is_moved else 0.0
            axes.append(Tones(frequency + shift, [signal.power, signal.power if second_is_lit else 0.0]))
        return Pattern(*axes, raw=True)

    def lower_marker(sequence: Sequence, line: int) -> Sequence:
        return sequence.marker(False, line) if line < markers else sequence

    one_tone = build_pattern(second_is_lit=False, is_moved=False)
    two_tones = build_pattern(second_is_lit=True, is_moved=False)
    moved = build_pattern(second_is_lit=True, is_moved=True)
    lap = Sequence.start(one_tone.scaled(0)).hold(DARK_DURATION).ramp(one_tone, 0)
    for line in range(markers):
        lap = lap.marker(True, line)
    # The single tone is held in two segments, so that a join between segments is tested.
    lap = lower_marker(lap.hold(ONE_TONE.duration / 2), 0).hold(ONE_TONE.duration / 2)
    lap = lap.ramp(two_tones, TWO_TONES.start - ONE_TONE.end, "minimum_jerk").hold(TWO_TONES.duration)
    lap = lower_marker(lap, 1).move(moved, MOVE.duration)
    return lower_marker(lap, 2).hold(LIT_DURATION - MOVE.end)
