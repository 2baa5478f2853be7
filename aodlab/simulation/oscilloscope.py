"""A simulated eight-bit oscilloscope on the card's outputs."""

import numpy as np

from aodlab.base.types import FULL_SCALE, Floats, Samples

_OVERSAMPLING = 3.6  # It is not a whole number, because a real oscilloscope's clock is independent of the card's.
_STEPS_TO_PEAK = 100  # The converter has this many steps between zero and the largest voltage.
_NOISE_STEPS = 0.7  # This is the rms noise, in steps of the converter.


def record_traces(samples: Samples, rate: float, full_scale: float, random: np.random.Generator) -> Floats:
    """Return a table whose columns are the time in seconds and the voltage of each channel.

    ``rate`` is the card's sample rate, and ``full_scale`` its peak output in volts.
    """
    from scipy import signal

    count = round(len(samples) * _OVERSAMPLING)
    seconds = np.arange(count) * len(samples) / (rate * count)
    volts = signal.resample(samples * (full_scale / FULL_SCALE), count)
    step = (np.abs(volts).max() or full_scale) / _STEPS_TO_PEAK
    digitised = step * np.rint(volts / step + random.normal(0, _NOISE_STEPS, volts.shape))
    return np.column_stack([seconds, digitised])
