"""An eight-bit oscilloscope on the card's outputs."""

import numpy as np

from aodlab.base.types import FULL_SCALE, Floats, Samples

_OVERSAMPLING = 3.6  # so that its clock has nothing to do with the card's
_STEPS = 100  # of its converter, from zero to the largest voltage
_NOISE = 0.7  # steps, rms


def traces(samples: Samples, rate: float, full_scale: float, random: np.random.Generator) -> Floats:
    """Rows of seconds, and volts for each channel. `full_scale` is the card's, in volts."""
    from scipy import signal

    count = round(len(samples) * _OVERSAMPLING)
    volts = signal.resample(samples * (full_scale / FULL_SCALE), count)
    step = (np.abs(volts).max() or full_scale) / _STEPS
    volts = step * np.rint(volts / step + random.normal(0, _NOISE, volts.shape))
    return np.column_stack([np.arange(count) * len(samples) / (rate * count), volts])
