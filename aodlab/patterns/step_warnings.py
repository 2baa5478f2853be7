"""Warnings about steps that are allowed, but most likely do not do what was meant."""

from collections.abc import Iterable

import numpy as np

from aodlab.base.errors import warn
from aodlab.base.units import MHz, kHz, time_text
from aodlab.patterns.repeats import Part, Repeat
from aodlab.patterns.tones import SAME_FREQUENCY_TOLERANCE, Tones

_MIN_RESOLVED_DISTANCE = 1 * kHz  # This is about a hundredth of a spot's waist.


def check_near_merge(start: tuple[Tones, ...], end: tuple[Tones, ...]) -> None:
    """Warn if a move brings two lit tones to one spot but not to one frequency, so that they are not merged."""
    for name, before, after in zip("xy", start, end, strict=False):
        order = np.argsort(after.frequency)
        order = order[after.efficiency[order] > 0]
        final_gaps = np.diff(after.frequency[order])
        is_near = (final_gaps > SAME_FREQUENCY_TOLERANCE) & (final_gaps < _MIN_RESOLVED_DISTANCE)
        for position in np.flatnonzero(is_near).tolist():
            first, second = sorted(order[position : position + 2].tolist())
            if abs(before.frequency[first] - before.frequency[second]) < _MIN_RESOLVED_DISTANCE:
                continue
            gap = float(final_gaps[position])
            warn(
                f"The move ends with {name} tones {first} and {second} only {gap:.3g} Hz apart, at "
                f"{after.frequency[first] / MHz:.6g} MHz. Their spot will beat once every {time_text(1 / gap)}, and "
                "can go dark. To merge them, give them exactly the same frequency."
            )
            return


def check_empty_pulse(latest_parts: Iterable[Part], line: int) -> None:
    """Warn if a marker line that now goes low went high at the same instant. The parts are in reverse order."""
    for part in latest_parts:
        if isinstance(part, Repeat) or part.duration or part.marker == (line, False):
            return
        if part.marker == (line, True):
            warn(
                f"Marker line {line} goes high and low at the same instant, so it makes no pulse. Put a step that "
                "takes time between the two, such as .hold(duration)."
            )
            return
