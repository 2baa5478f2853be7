"""A simulated eight-bit oscilloscope on the card's outputs."""

import numpy as np
from numpy.typing import NDArray

from aodlab.base.types import FULL_SCALE, Floats, Samples

_OVERSAMPLING = 3.6  # It is not a whole number, because a real oscilloscope's clock is independent of the card's.
_STEPS_TO_PEAK = 100  # The converter has this many steps between zero and the largest voltage.
_NOISE_STEPS = 0.7  # This is the rms noise, in steps of the converter.
_LOGIC_HIGH = 3.3  # volts


def record_traces(
    samples: Samples,
    rate: float,
    full_scale: float,
    random: np.random.Generator,
    marker: NDArray[np.bool_] | None = None,
) -> Floats:
    """Return a table whose columns are the time in seconds, the voltage of each channel, and that of a marker line.

    ``rate`` is the card's sample rate, and ``full_scale`` its peak output in volts. ``marker`` holds the line's level
    at each sample, or is None if no line is connected.
    """
    from scipy import signal

    count = round(len(samples) * _OVERSAMPLING)
    seconds = np.arange(count) * len(samples) / (rate * count)
    volts = signal.resample(samples * (full_scale / FULL_SCALE), count)
    columns = [seconds, _digitise(volts, np.abs(volts).max() or full_scale, random)]
    if marker is not None:
        # The line takes one sample to change its level.
        marker_volts = np.interp(seconds, np.arange(len(marker)) / rate, np.where(marker, _LOGIC_HIGH, 0.0))
        columns.append(_digitise(marker_volts, _LOGIC_HIGH, random))
    return np.column_stack(columns)


def _digitise(volts: Floats, peak: float, random: np.random.Generator) -> Floats:
    step = peak / _STEPS_TO_PEAK
    return np.asarray(step * np.rint(volts / step + random.normal(0, _NOISE_STEPS, volts.shape)))
