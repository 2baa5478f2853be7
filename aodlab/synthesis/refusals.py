"""Turns the core's refusals into messages that name the tone, the value and the limit."""

import math
from typing import Protocol

from aodlab.base.units import MHz, format_distinct, rounded_text, time_text
from aodlab.calibration.calibration import Calibration, out_of_band_message, unreachable_message
from aodlab.core import _native
from aodlab.patterns.sequence import Sequence, store_of
from aodlab.patterns.tones import evaluate

# The panels leave this sentence out, since it is advice for Python code.
DIMMING_ADVICE = " Ask for less light, or pass scale=True to show, submit or check, which then dim it as a whole."

_AXIS_NAMES = ("x", "y")
_TIME_DECIMALS = 9  # Times are given to the nanosecond.


class PlaybackLimits(Protocol):
    """The limits that a program was checked against. A ``SynthesisConfig`` has them."""

    calibration: Calibration | None
    band: tuple[float, float]
    power_limit: float


def describe_for_request(refusal: _native.Refusal, sequence: Sequence, is_pattern: bool, limits: PlaybackLimits) -> str:
    """Explain why a request is refused. With `is_pattern`, the message speaks of a pattern, and names no time."""
    # A refusal beyond the last segment concerns the hold that follows, which is that segment's end.
    refused_index = store_of(sequence).written_index(refusal.segment)
    index = min(refused_index, len(sequence) - 1)
    segment = sequence[index]
    u = refusal.u if index == refused_index else 1.0
    when = "" if is_pattern else f", {time_text(round(u * segment.duration, _TIME_DECIMALS))} into segment {index}"
    if refusal.kind != _native.Violation.UNREACHABLE:
        return _describe_violation(refusal, when, segment.raw, limits)
    efficiency = math.prod(float(evaluate(tones.efficiency, u).sum()) for tones in segment.axes)
    subject = "This pattern" if is_pattern else f"This sequence{when},"
    too_bright = unreachable_message(subject, efficiency, refusal.value, len(segment.axes))
    return f"{too_bright} The brightest is {_tone_name(refusal)}.{DIMMING_ADVICE}"


def describe_for_playing(refusal: _native.Refusal, limits: PlaybackLimits) -> str:
    """Explain why what is playing cannot go on under a new calibration."""
    if refusal.kind != _native.Violation.UNREACHABLE:
        return _describe_violation(refusal, "", False, limits)
    return (
        f"It needs {rounded_text(100 * refusal.value, 4)} % of the AODs' peak; the limit is 100 %. "
        f"The brightest is {_tone_name(refusal)}."
    )


def _tone_name(refusal: _native.Refusal) -> str:
    return f"{_AXIS_NAMES[refusal.axis]} tone {refusal.tone}"


def _describe_violation(refusal: _native.Refusal, when: str, is_raw: bool, limits: PlaybackLimits) -> str:
    """Describe any violation except unreachable light. `when` is a phrase that gives the time, or is empty."""
    axis = _AXIS_NAMES[refusal.axis]
    tone = _tone_name(refusal)
    value = refusal.value
    if refusal.kind == _native.Violation.FREQUENCY:
        subject = f"{tone} {'reaches' if when else 'is at'}"
        calibration = None if is_raw else limits.calibration
        if calibration is not None and not calibration.band[0] <= value <= calibration.band[1]:
            return out_of_band_message(subject, value, when, calibration.band, "the calibration covers")
        return out_of_band_message(subject, value, when, limits.band, "the bench allows")
    if refusal.kind == _native.Violation.NEGATIVE:
        return f"{tone} has the {'power' if is_raw else 'efficiency'} {value:.3g}{when}; it must be at least 0."
    if refusal.kind == _native.Violation.INTERFERENCE:
        return (
            f"{tone} shares its frequency with {refusal.other - 1} others, and their shares of the spot change{when}. "
            f"No phases suit that, and the spot would have {100 * value:.3g} % of its light. Change the light of "
            "all of them by one factor, or give the spot at most two tones."
        )
    needed, limit = format_distinct(value, limits.power_limit)
    if refusal.kind == _native.Violation.POWER:
        return (
            f"The {axis} tones need an rf power fraction of {needed}{when}; the bench's power limit is {limit}. "
            f"The strongest is {tone}."
        )
    low, high = (f"{frequency / MHz:.9g}" for frequency in refusal.frequencies)
    return (
        f"{axis} tones {refusal.tone} and {refusal.other}, at {low} and {high} MHz{when}, beat so slowly that the rf "
        f"power fraction can stay at {needed}; the bench's power limit is {limit}. A beat may exceed it only briefly, "
        f"with an excess energy of at most the limit times {time_text(_native.POWER_ALLOWANCE)}. "
        "Move them apart, or dim them."
    )
