"""Converts a calibration into the tables that the native core reads."""

import math
from weakref import WeakKeyDictionary

import numpy as np

from aodlab.calibration.calibration import Calibration
from aodlab.calibration.model import Model
from aodlab.core import _native

_MAX_FIT_ERROR = 6e-4  # relative, of an amplitude
_FIT_DEGREE = 5
_OVERSAMPLING = 4  # points for each interval of the calibration's tables
_WIDTH_GROWTH = 1.2  # the ratio of each trial width to the one before
_WINDOWS_PER_WIDTH = 8  # Neighbouring trial windows overlap by all but an eighth.
_smooth_sweeps: WeakKeyDictionary[Model, float] = WeakKeyDictionary()


def native_model(calibration: Calibration, rate: float, power_limit: float, power_factor: float = 1.0) -> _native.Model:
    """Return the core's model for one sample rate, with every tone's rf power multiplied by `power_factor`.

    Balanced patterns keep within `power_limit`, which applies to the powers before that factor.
    """
    model = calibration.model
    if model not in _smooth_sweeps:
        _smooth_sweeps[model] = _find_smooth_sweep(model)
    beta = model.beta * power_factor
    ceiling = model.ceiling(power_limit)
    return _native.model(*calibration.band, model.alpha, beta, model.coupling, ceiling, _smooth_sweeps[model], rate)


def _find_smooth_sweep(model: Model) -> float:
    """Return the widest sweep, in Hz, over which a quintic follows a tone's amplitude anywhere in the band.

    The CPU kernel estimates its error at only eight knots of a sweep. Limiting the sweep to this width keeps a narrow
    feature of α or β from lying unnoticed between them.
    """
    points = _OVERSAMPLING * (len(model.frequency) - 1) + 1
    frequency = np.linspace(model.frequency[0], model.frequency[-1], points)
    curves = [model.curves(axis, frequency) for axis in range(len(model.alpha))]
    # A tone's amplitude goes as √(β/α), and it enters the gain of all tones through 1/α.
    amplitudes = np.array([np.sqrt(numerator / alpha) for alpha, beta in curves for numerator in (beta, 1)])
    smooth_width = _native.MAX_TERMS
    while (width := math.ceil(_WIDTH_GROWTH * smooth_width)) < points:
        all_windows = np.lib.stride_tricks.sliding_window_view(amplitudes, width + 1, axis=1)
        stride = max(1, width // _WINDOWS_PER_WIDTH)
        windows = all_windows[:, [*range(0, all_windows.shape[1], stride), -1]]
        polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, width + 1), _FIT_DEGREE)
        basis = np.linalg.qr(polynomials)[0]
        fitted = windows @ basis @ basis.T
        if np.abs(fitted / windows - 1).max() > _MAX_FIT_ERROR:
            break
        smooth_width = width
    return smooth_width * float(frequency[1] - frequency[0])
