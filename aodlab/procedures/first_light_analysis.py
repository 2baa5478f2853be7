"""The comparison of an oscilloscope's traces with the test waveform of first light."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.base.units import time_text, us
from aodlab.engine import Engine
from aodlab.procedures.first_light_marker import measure_marker
from aodlab.procedures.first_light_waveform import (
    DARK_DURATION,
    LAP_DURATION,
    LIT_DURATION,
    ONE_TONE,
    TWO_TONES,
    ChannelSignal,
    TimeWindow,
)
from aodlab.procedures.results import Metric, build_result
from aodlab.procedures.traces import Traces

_MIN_SAMPLES_PER_CYCLE = 2.2  # at the top of the band
_EDGE_MARGIN = 2 * us  # from each end of a time window, in which nothing is judged
_SMOOTHING_BEATS = 3.0  # periods of the beat between the two tones, over which the demodulated tone is smoothed
_MAIN_LOBE_BINS = 5  # on each side of a tone, in a spectrum with a Blackman-Harris window
_ZERO_PADDING = 4
_MIN_SPUR = 1e-9  # keeps the logarithm finite
_STORED_POINTS = 1200  # A curve is decimated to no fewer points than this.


class _DemodulatedTone(NamedTuple):
    """A channel's first tone, relative to what was sent."""

    level: Floats  # the amplitude divided by the one that was sent
    phase: Floats  # degrees from the first point, at the points that are stored
    max_phase_step: float  # radians


def analyse_traces(
    engine: Engine, traces: Traces, signals: list[ChannelSignal], full_scale: float, line: int
) -> xr.Dataset:
    """Return the result of first light. `full_scale` is the card's, in volts, and `line` is the marker's."""
    band = engine.bench.band
    if traces.rate < _MIN_SAMPLES_PER_CYCLE * band[1]:
        raise AodlabError(
            f"The oscilloscope's {traces.rate / 1e6:g} MS/s is too slow for the band; use 1 GS/s or more."
        )
    lap_start = _find_lap_start(traces)
    volts = traces.volts[lap_start:]
    recorded_frequencies = [_measure_frequency(channel, traces.rate) for channel in volts.T]
    frequencies = list(recorded_frequencies)
    in_order = len(signals) == 1 or frequencies[0] < frequencies[1]
    if not in_order:
        volts = volts[:, ::-1]
        frequencies.reverse()
    frequency_ratios = np.divide(frequencies, [signal.first_frequency for signal in signals])

    # From here on, times are by the card's clock, so that a wrong sample rate does not show as other faults too.
    rate = traces.rate / float(np.clip(frequency_ratios[0], 0.25, 4))
    times = np.arange(min(len(volts), round(LIT_DURATION * rate))) / rate
    judged = _away_from_edges(times)
    stored = slice(None, None, max(1, np.count_nonzero(judged) // _STORED_POINTS))
    tones = []
    spurs = []
    for channel, signal in zip(volts[: len(times)].T, signals, strict=True):
        tones.append(_demodulate(channel, rate, signal, full_scale, stored))
        spurs.append(_find_largest_spur(channel, rate, signal, band))
    level_errors = [np.median(tone.level) - 1 for tone in tones]
    dropouts = [1 - tone.level.min() / (np.median(tone.level) or 1) for tone in tones]
    max_phase_step = max(tone.max_phase_step for tone in tones)

    marker_metrics = {}
    if traces.markers.size:
        timing = measure_marker(traces, line, lap_start, recorded_frequencies, rate)
        marker_metrics = {
            "marker_delay": Metric(1e9 * timing.delay, f"Delay of marker {line} behind the rf, in ns", ""),
            "marker_mismatch": Metric(1e9 * timing.mismatch, f"Time for which marker {line} is wrong, in ns", ""),
        }

    spectra = [_compute_spectrum(channel, rate, TWO_TONES) for channel in volts.T]
    frequency, _ = spectra[0]
    in_band = (band[0] <= frequency) & (frequency <= band[1])
    return build_result(
        engine,
        "first_light",
        {
            "time": ("point", times[judged][stored], "s"),
            "level": (("channel", "point"), [tone.level[stored] for tone in tones], "1"),
            "phase": (("channel", "point"), [tone.phase for tone in tones], "degree"),
            "frequency": ("bin", frequency[in_band], "Hz"),
            "spectrum": (("channel", "bin"), [amplitude[in_band] for _, amplitude in spectra], "V"),
        },
        frequency_error=Metric(
            1e6 * np.abs(frequency_ratios - 1).max(), "Error of frequency, in parts per million", ""
        ),
        level_error=Metric(np.abs(level_errors).max(), "Error of amplitude"),
        channels_swapped=Metric(not in_order, "Channels swapped (1) or in order (0)", ""),
        spur_db=Metric(20 * np.log10(max(*spurs, _MIN_SPUR)), "Largest spur in the band", "dB"),
        phase_step=Metric(np.degrees(max_phase_step), "Largest phase step, in degrees", ""),
        dropout=Metric(max(dropouts), "Deepest dip of a steady tone"),
        **marker_metrics,
    )


def _away_from_edges(times: Floats) -> NDArray[np.bool_]:
    return np.asarray((times > _EDGE_MARGIN) & (times < times[-1] - _EDGE_MARGIN))


def _smooth(values: NDArray[np.inexact], sigma: float, rate: float) -> NDArray[np.inexact]:
    """Apply three running means, which together approximate a Gaussian filter with a deviation of `sigma` seconds."""
    from scipy import ndimage

    length = round(2 * sigma * rate)
    odd_length = length if length % 2 else length + 1
    for _ in range(3):
        values = ndimage.uniform_filter1d(values, odd_length, mode="nearest")
    return values


def _find_lap_start(traces: Traces) -> int:
    """Return the row of the first end of a darkness that a whole lit part follows.

    The card's clock may be far off, so the search does not rely on the length of a lap.
    """
    power = _smooth((traces.volts**2).sum(axis=1), 0.1 * us, traces.rate).real
    two_tone_power = np.percentile(power, 75)
    is_lit = power > two_tone_power / 4  # half of the power with one tone
    edges = np.flatnonzero(is_lit[1:] != is_lit[:-1])
    for previous_edge, edge in pairwise(edges):
        ends_darkness = not is_lit[edge] and edge - previous_edge > DARK_DURATION * traces.rate / 2
        if ends_darkness and edge + LIT_DURATION * traces.rate <= len(is_lit):
            return int(edge)
    raise AodlabError(
        f"The traces, {time_text(len(is_lit) / traces.rate)} long, show no whole lap of the waveform: "
        f"{time_text(DARK_DURATION)} of silence and then {time_text(LIT_DURATION)} of tones. "
        f"Save {time_text(2 * LAP_DURATION)} or more, with the tones well above the noise."
    )


def _compute_spectrum(volts: Floats, rate: float, window: TimeWindow) -> tuple[Floats, Floats]:
    """Return the frequencies in Hz, and the amplitudes in peak volts, of the signal in a time window."""
    from scipy.signal import windows

    part = volts[round((window.start + _EDGE_MARGIN) * rate) : round((window.end - _EDGE_MARGIN) * rate)]
    taper = windows.blackmanharris(len(part))
    points = _ZERO_PADDING * len(part)
    amplitude = 2 * np.abs(np.fft.rfft(part * taper, points)) / taper.sum()
    return np.asarray(np.fft.rfftfreq(points, 1 / rate), float), amplitude


def _measure_frequency(volts: Floats, rate: float) -> float:
    """Return the single tone's frequency in Hz: the spectrum's peak, refined by the slope of the tone's phase."""
    window = TimeWindow(ONE_TONE.start, ONE_TONE.end / 2)
    frequency, amplitude = _compute_spectrum(volts, rate, window)
    peak = float(frequency[amplitude.argmax()])
    times = np.arange(round(window.end * rate)) / rate
    phase = np.angle(_smooth(volts[: len(times)] * np.exp(-2j * np.pi * peak * times), 0.2 * us, rate))
    judged = _away_from_edges(times)
    slope, _ = np.polyfit(times[judged], np.unwrap(phase[judged]), 1)
    return peak + float(slope) / (2 * np.pi)


def _demodulate(
    volts: Floats, rate: float, signal: ChannelSignal, full_scale: float, stored: slice
) -> _DemodulatedTone:
    """Mix one channel with the first tone that it was sent, and filter out the second tone."""
    times: Floats = np.arange(len(volts), dtype=np.float64) / rate
    smoothing_time = _SMOOTHING_BEATS / abs(signal.second_frequency - signal.first_frequency)
    mixed = volts * np.exp(-2j * np.pi * signal.first_tone_cycles(times))
    amplitude = 2 * _smooth(mixed, smoothing_time / 2, rate)[_away_from_edges(times)]
    phase_steps = _measure_phase_steps(amplitude.astype(complex), lag=round(4 * smoothing_time * rate))
    return _DemodulatedTone(
        level=np.abs(amplitude) / (full_scale * np.sqrt(signal.power)),
        phase=np.degrees(np.unwrap(np.angle(amplitude[stored] / amplitude[0]))),
        max_phase_step=phase_steps.max(),
    )


def _measure_phase_steps(amplitude: NDArray[np.complex128], lag: int) -> Floats:
    """Return the radians by which the phase changes across each point, beyond what its slopes on both sides explain.

    With φ(k) the phase k × `lag` points later, that is |[φ(1) − φ(−1)] − [φ(2) − φ(1)] − [φ(−1) − φ(−2)]|.
    """

    def shifted(k: int) -> NDArray[np.complex128]:
        return amplitude[(2 + k) * lag : len(amplitude) - (2 - k) * lag]

    return np.abs(np.angle(shifted(1) ** 2 * shifted(-1).conj() ** 2 * shifted(2).conj() * shifted(-2)))


def _find_largest_spur(volts: Floats, rate: float, signal: ChannelSignal, band: tuple[float, float]) -> float:
    """Return the amplitude of the largest spur in the band, as a fraction of the spectrum's peak."""
    largest = 0.0
    for window, tones in (
        (ONE_TONE, [signal.first_frequency]),
        (TWO_TONES, [signal.first_frequency, signal.second_frequency]),
    ):
        frequency, amplitude = _compute_spectrum(volts, rate, window)
        main_lobe = _MAIN_LOBE_BINS / (window.duration - 2 * _EDGE_MARGIN)
        away_from_tones = np.abs(frequency[:, None] - tones).min(axis=1) > main_lobe
        in_band = (band[0] < frequency) & (frequency < band[1])
        spur = amplitude[away_from_tones & in_band].max(initial=0)
        largest = max(largest, float(spur / (amplitude.max() or 1)))
    return largest
