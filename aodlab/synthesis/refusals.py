"""The core's refusals, in words that name the tone, the value and the limit."""

import math
from typing import TYPE_CHECKING

from aodlab.base.units import MHz, format_distinct, time_text
from aodlab.calibration.calibration import out_of_band_message, unreachable_message
from aodlab.core import _native
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.tones import evaluate

if TYPE_CHECKING:
    from aodlab.synthesis.config import SynthesisConfig


def describe_for_request(refusal: _native.Refusal, sequence: Sequence, still: bool, config: "SynthesisConfig") -> str:
    index = min(refusal.segment, len(sequence) - 1)
    segment = sequence[index]
    u = refusal.u if index == refusal.segment else 1.0
    when = "" if still else f", {time_text(round(u * segment.duration, 9))} into segment {index}"
    if refusal.kind != _native.Violation.UNREACHABLE:
        return _describe(refusal, when, segment.raw, config)
    light = math.prod(float(evaluate(tones.efficiency, u).sum()) for tones in segment.axes)
    too_bright = unreachable_message(
        f"This sequence{when}," if when else "This pattern", light, refusal.value, len(segment.axes)
    )
    return f"{too_bright} The brightest is {_tone(refusal)}. Pass scale=True to dim it as a whole."


def describe_for_playing(refusal: _native.Refusal, config: "SynthesisConfig") -> str:
    """Why it cannot go on under another calibration."""
    if refusal.kind != _native.Violation.UNREACHABLE:
        return _describe(refusal, "", False, config)
    return (
        f"It needs {100 * refusal.value:.4g} % of the AODs' peak; the limit is 100 %. "
        f"The brightest is {_tone(refusal)}."
    )


def _tone(refusal: _native.Refusal) -> str:
    return f"{'xy'[refusal.axis]} tone {refusal.tone}"


def _describe(refusal: _native.Refusal, when: str, raw: bool, config: "SynthesisConfig") -> str:
    axis, tone, value = "xy"[refusal.axis], _tone(refusal), refusal.value
    if refusal.kind == _native.Violation.FREQUENCY:
        where = f"{tone} {'reaches' if when else 'is at'}"
        calibration = None if raw else config.calibration
        if calibration is not None and not calibration.band[0] <= value <= calibration.band[1]:
            return out_of_band_message(where, value, when, calibration.band, "the calibration covers")
        return out_of_band_message(where, value, when, config.band, "the bench allows")
    if refusal.kind == _native.Violation.NEGATIVE:
        return f"{tone} has the {'power' if raw else 'efficiency'} {value:.3g}{when}; it must be at least 0."
    needed, limit = format_distinct(value, config.power_limit)
    if refusal.kind == _native.Violation.POWER:
        return (
            f"The {axis} tones need an rf power fraction of {needed}{when}; the bench's power limit is {limit}. "
            f"The strongest is {tone}."
        )
    low, high = (f"{frequency / MHz:.9g}" for frequency in refusal.frequencies)
    return (
        f"{axis} tones {refusal.tone} and {refusal.other}, at {low} and {high} MHz{when}, beat so slowly that the rf "
        f"power fraction can stay at {needed}; the bench's power limit is {limit}, which a beat may pass by "
        f"the energy of {time_text(_native.POWER_ALLOWANCE)} at most. Move them apart, or dim them."
    )
