"""The cycles of a sinusoidal modulation of the light or of the position."""

from collections.abc import Sequence

import numpy as np

from aodlab.base.arguments import positive
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.base.units import time_text
from aodlab.patterns import unit_warnings
from aodlab.patterns.balance import constant_balance
from aodlab.patterns.pattern import Pattern, trimmed_axes
from aodlab.patterns.repeats import MAX_REPEAT_COUNT, Repeat
from aodlab.patterns.tones import checked_duration, unchecked_segment, unchecked_tones

# With w = 4u(1 − u), the polynomial (1 − b) w + b w² is within 0.1 % of sin(πu), and has exactly its zeros and its
# peak. Two segments therefore make a cycle. A stream pays for every join, so the fewer there are the better.
_B = 0.224
_HALF_SINE = np.array([0, 4 * (1 - _B), 16 * _B - 4 * (1 - _B), -32 * _B, 16 * _B])


def make_cycles(
    pattern: Pattern, frequency: float, duration: float, depth: float, amplitudes: Sequence[float]
) -> Repeat:
    """Return the whole number of cycles that lasts closest to `duration` seconds.

    The levels of the x tones are multiplied by 1 + depth · sin(2π · frequency · t), and each axis's frequencies are
    shifted by its amplitude in Hz times the same sine.
    """
    frequency = positive("The frequency", frequency, unit=" Hz")
    duration = checked_duration(duration)
    count = round(frequency * duration)
    if not 1 <= count <= MAX_REPEAT_COUNT:
        raise AodlabError(
            f"{time_text(duration)} at {frequency:g} Hz is {frequency * duration:.3g} cycles; it must round to "
            f"between 1 and {MAX_REPEAT_COUNT:,}. The frequency is in Hz, so write 200 * kHz for example."
        )
    unit_warnings.check_duration("The duration", duration)
    halves = []
    for sign in (1, -1):
        half_axes = []
        for axis, (tones, amplitude) in enumerate(zip(trimmed_axes(pattern), amplitudes, strict=False)):
            position = _add_half_sine(tones.frequency, np.full(len(tones), sign * amplitude))
            level = _add_half_sine(tones.efficiency, sign * depth * tones.efficiency) if axis == 0 else tones.efficiency
            # Only the first half applies the start phases, as the first segment of a move does.
            phase = tones.phase if sign == 1 else None
            half_axes.append(unchecked_tones(position, level, phase, tones.phase_rule))
        halves.append(unchecked_segment(0.5 / frequency, half_axes, pattern.raw, constant_balance(pattern.balance)))
    return Repeat(tuple(halves), count, is_cycle=True)


def _add_half_sine(values: Floats, amplitudes: Floats) -> Floats:
    if not amplitudes.any():
        return values
    series = np.outer(amplitudes, _HALF_SINE)
    series[:, 0] = values
    return series
