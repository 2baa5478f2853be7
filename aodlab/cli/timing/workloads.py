"""The patterns, sequences and calibration that the parts of the benchmark share."""

from functools import cache
from typing import Any

from aodlab.base.units import MHz, us
from aodlab.calibration.calibration import Calibration
from aodlab.engine.factory import packaged_calibration
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence
from aodlab.simulation.physics import PAPER_BAND

Rows = list[dict[str, Any]]
SAMPLE_RATE = 700e6
BLOCK_SAMPLES = 65536
# The probability that a site holds an atom, and the fraction of the sites that a transport's target covers.
LOADING_PROBABILITY = 0.55
TARGET_FRACTION = 0.4
PAPER_SPACING = 0.75 * MHz
_PAPER_BAND_WIDTH_MHZ = 42
_MINIMUM_JERK_PEAK_SPEED = 1.875  # as a multiple of the mean speed


@cache
def cached_calibration() -> Calibration:
    return packaged_calibration()


def square_array(tones: int, band: tuple[float, float] = PAPER_BAND) -> Pattern:
    """Return a square grid. In the paper's band it is 36 MHz wide around 99.5 MHz, and it scales with other bands."""
    scaled_mhz = (band[1] - band[0]) / _PAPER_BAND_WIDTH_MHZ
    center = band[0] + 19.5 * scaled_mhz
    return Pattern.grid(tones, tones, spacing=36 * scaled_mhz / tones, center=center, efficiency=0.3)


def paper_grid() -> Pattern:
    """Return the 50 × 50 grid of the paper."""
    return Pattern.grid(50, 50, spacing=PAPER_SPACING, center=101 * MHz, efficiency=0.5)


def steady_move(tones: int, band: tuple[float, float] = PAPER_BAND) -> Sequence:
    """Return a minimum-jerk move of every tone there and back, 200 µs each way. It covers 3 MHz in the paper's band."""
    home = square_array(tones, band)
    distance = (band[1] - band[0]) / 14
    return Sequence.start(home).move(home.shifted(distance, distance), 200 * us).move(home, 200 * us)


def stretching_move(tones: int) -> Sequence:
    """Return a move like the steady one in which the array also shrinks by a twelfth, so no two tones chirp alike."""
    home = square_array(tones)
    smaller = Pattern.grid(tones, tones, spacing=33 * MHz / tones, center=102 * MHz, efficiency=0.3)
    return Sequence.start(home).move(smaller, 200 * us).move(home, 200 * us)


def rearrangement() -> Sequence:
    """Return a sequence in which 50 × 50 tones ramp up from dark, move for 50 µs at up to 0.2 MHz/µs, and ramp down."""
    home = Pattern.grid(50, 50, spacing=0.66 * MHz, center=98 * MHz, efficiency=0.3)
    duration = 50 * us
    distance = 0.2 * MHz / us * duration / _MINIMUM_JERK_PEAK_SPEED
    pick_up = Sequence.start(home.scaled(0)).ramp(home, 20 * us)
    return pick_up.move(home.shifted(distance, distance), duration).ramp(0, 20 * us)


def trigger_gate() -> Sequence:
    """Return a trigger wait on one spot. Requests that are submitted after it are queued, but not played."""
    return Sequence.start(square_array(1)).wait_for_trigger()
