"""Refuses a shot if the card could miss one of its trigger pulses."""

import math
from itertools import pairwise

from aodlab.base.errors import AodlabError
from aodlab.base.units import time_text
from aodlab.patterns.sequence import Sequence
from aodlab.remote.client import Client
from aodlab.remote.labscript.shot import Shot

_TIME_TOLERANCE = 1e-11  # seconds; far below one sample, and far above the rounding error of a shot's times
_DIGITS_SHOWN = 4  # by time_text


def check_trigger_timing(shot: Shot, sequence: Sequence, client: Client) -> None:
    """Raise an error if the server would refuse the sequence, or if the shot's pulses are too short or too close.

    The sequence has one trigger wait for each of the shot's steps.
    """
    needed_gaps = client.check(sequence).trigger_gaps
    trigger_input = client.call("trigger_input")
    min_pulse = trigger_input["min_pulse"]
    if shot.pulse is not None and shot.pulse <= min_pulse:
        raise AodlabError(
            f"The trigger pulses last {time_text(shot.pulse)}, but a stream reads its trigger line once for each "
            f"block, so they must last longer than {time_text(min_pulse)}. Raise the device's pulse, lower "
            "card.block_samples, or use replay mode."
        )
    # The line must also be seen low between two pulses.
    pulse_period = (shot.pulse or 0.0) + min_pulse
    for (first, second), card_gap in zip(pairwise(shot.steps), needed_gaps, strict=True):
        gap = second.time - first.time
        needed_gap = max(card_gap, pulse_period)
        if gap < needed_gap - _TIME_TOLERANCE:
            raise AodlabError(
                f"The trigger of {second.name!r} comes {time_text(gap)} after that of {first.name!r}, but the card "
                f"needs {time_text(_round_up(needed_gap))} between them. Start {second.name!r} later. "
                + _advice(trigger_input["mode"], first.name)
            )


def _round_up(seconds: float) -> float:
    """Round a time up to the digits that a message shows, so that the time in the message is long enough."""
    last_digit = 10.0 ** (math.floor(math.log10(seconds)) + 1 - _DIGITS_SHOWN)
    return math.ceil((seconds - _TIME_TOLERANCE / 2) / last_digit) * last_digit


def _advice(mode: str, first_name: str) -> str:
    if mode == "replay":
        return (
            f"In replay mode, the gap must cover {first_name!r} and one loop of the pattern before it. Tones that are "
            "multiples of a coarser frequency have a shorter loop: at 700 MS/s, whole kHz give up to 1 ms, multiples "
            "of 10 kHz up to 200 µs, and multiples of 100 kHz up to 40 µs."
        )
    return (
        "A stream must see its trigger line high for one block, and then low for one. To shorten the gap, lower the "
        "device's pulse or card.block_samples."
    )
