"""The timing of a marker against the rf, in an oscilloscope's traces of first light."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aodlab.base.types import Floats
from aodlab.base.units import us
from aodlab.procedures.first_light_waveform import LIT_DURATION, MARKER_DURATIONS
from aodlab.procedures.traces import Traces

_SEARCH_RANGE = 1 * us  # The rf is known to begin within this time of the first estimate.
_FIT_DURATION = 2 * us  # The tone's amplitude and phase are fitted over this time, just after that range.
_JUDGED_DARKNESS = 4 * us  # The marker must be low for this long before its edge.
_MIN_SWING = 0.2  # volts; a trace that varies by less is taken for a line that never rises


class MarkerTiming(NamedTuple):
    """How a marker differs from the one that was sent, in seconds."""

    delay: float  # from the start of the rf to the marker's rising edge, or NaN if it has none
    mismatch: float  # for which its level is wrong in one lap, once the delay has been allowed for


def measure_marker(traces: Traces, line: int, lap_start: int, frequencies: list[float], rate: float) -> MarkerTiming:
    """Compare the traces' marker with the one that is sent on a line.

    `lap_start` is the row near which the darkness ends, and `frequencies` are those of each column's first tone, in Hz
    by the oscilloscope's clock. `rate` is the oscilloscope's sample rate by the card's clock.
    """
    onset = _find_onset(traces, lap_start, frequencies)
    volts = traces.markers[:, 0]
    low, high = np.percentile(volts, [2, 98])
    is_high = volts > (low + high) / 2 if high - low > _MIN_SWING else np.zeros(len(volts), bool)

    rising_edges = np.flatnonzero(is_high[1:] & ~is_high[:-1]) + 1
    rise = int(rising_edges[np.abs(rising_edges - onset).argmin()]) if len(rising_edges) else onset
    delay = (rise - onset) / traces.rate if len(rising_edges) else math.nan

    first = max(0, rise - round(_JUDGED_DARKNESS * rate))
    rows = np.arange(first, min(len(volts), rise + round(LIT_DURATION * rate)))
    should_be_high = (rise <= rows) & (rows < rise + round(MARKER_DURATIONS[line] * rate))
    return MarkerTiming(delay, np.count_nonzero(is_high[rows] != should_be_high) / rate)


def _find_onset(traces: Traces, estimate: int, frequencies: list[float]) -> int:
    """Return the row at which the rf begins.

    Each channel's tone is fitted a little later and continued backwards. The onset is the row before which silence, and
    from which that tone, leaves the least squared error.
    """
    half_range = round(_SEARCH_RANGE * traces.rate)
    searched = np.arange(estimate - half_range, estimate + half_range)
    fitted = searched[-1] + np.arange(round(_FIT_DURATION * traces.rate))
    extra_error = np.zeros(len(searched))  # of taking each row for silence instead of the tone
    for volts, frequency in zip(traces.volts.T, frequencies, strict=True):
        cycles_per_row = frequency / traces.rate
        coefficients, *_ = np.linalg.lstsq(_quadratures(fitted, cycles_per_row), volts[fitted], rcond=None)
        tone = _quadratures(searched, cycles_per_row) @ coefficients
        extra_error += volts[searched] ** 2 - (volts[searched] - tone) ** 2
    last_silent_row = searched[np.cumsum(extra_error).argmin()]
    return int(last_silent_row) + 1


def _quadratures(rows: NDArray[np.int64], cycles_per_row: float) -> Floats:
    phase = 2 * np.pi * cycles_per_row * rows
    return np.column_stack([np.cos(phase), np.sin(phase)])
