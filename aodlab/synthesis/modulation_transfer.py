"""How much of a modulation passes through an AOD, which averages it over the sound's transit time."""

import math

from aodlab.base.errors import warn
from aodlab.base.units import kHz, time_text
from aodlab.patterns.repeats import all_repeats
from aodlab.patterns.sequence import Sequence, store_of

_MIN_USEFUL_TRANSFER = 0.5


def check_modulation_transfer(sequence: Sequence, transit: float | None) -> float | None:
    """Return the fraction of the fastest modulation that reaches the focus, and warn if it is less than half.

    For a Gaussian beam with the transit time τ, a modulation at the angular frequency Ω is reduced by exp(−Ω²τ²/4).
    The result is None if there is no modulation, or if the transit time is unknown.
    """
    periods = [repeat.pass_duration for repeat in all_repeats(store_of(sequence).parts) if repeat.is_cycle]
    if not transit or not periods:
        return None
    frequency = 1 / min(periods)
    transfer = math.exp(-((math.pi * frequency * transit) ** 2))
    if transfer < _MIN_USEFUL_TRANSFER:
        half_frequency = math.sqrt(-math.log(_MIN_USEFUL_TRANSFER)) / (math.pi * transit)
        warn(
            f"Only {100 * transfer:.2g} % of the modulation at {frequency / kHz:g} kHz reaches the atoms, because the "
            f"sound takes {time_text(transit)} to cross the beam's waist. Half of it passes at "
            f"{half_frequency / kHz:.3g} kHz. Drive the traps harder, or use a modulator before the AODs."
        )
    return transfer
