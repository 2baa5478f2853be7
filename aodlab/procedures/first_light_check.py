"""First light: a weak, known waveform on an oscilloscope, against what was sent."""

import time
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from aodlab.base.arguments import instance, number, positive
from aodlab.base.errors import AodlabError
from aodlab.base.files import as_path
from aodlab.base.types import Floats, PathLike
from aodlab.base.units import time_text, us
from aodlab.engine import Engine
from aodlab.engine.engine import player_of
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.tones import Tones
from aodlab.procedures.common import Metric, generator, measuring, result
from aodlab.procedures.traces import Traces, as_traces, read_table
from aodlab.simulation import oscilloscope

Complex = NDArray[np.complex128]

# One lap, which is longer than a block of the stream: darkness; one tone, in two segments; a second tone beside it;
# a move of both; and a hold. Times are from the end of the darkness.
_DARK = 16 * us
_ALONE = (0.0, 30 * us)
_PAIR = (35 * us, 60 * us)
_MOVE = (60 * us, 90 * us)
_LIT = 112 * us
LAP = _DARK + _LIT

_POWER = 0.01  # of full scale, and at most a tenth of the bench's limit
_SIMULATED_FULL_SCALE = 0.5  # volts
_SMOOTHING = 3.0  # periods of the beat between the two tones
_MARGIN = 2 * us  # from an edge, in which nothing is judged
_POINTS = 1200  # of a curve that the result keeps


class _Line(NamedTuple):
    """What one channel is sent."""

    tone: float  # Hz
    second: float
    shift: float
    power: float

    def turns(self, seconds: Floats) -> Floats:
        """Of the first tone, through a minimum-jerk move."""
        length = _MOVE[1] - _MOVE[0]
        u = np.clip((seconds - _MOVE[0]) / length, 0, 1)
        moved = length * (2.5 * u**4 - 3 * u**5 + u**6) + np.maximum(seconds - _MOVE[1], 0)
        return np.asarray(self.tone * seconds + self.shift * moved)


def _lines(engine: Engine) -> list[_Line]:
    low, high = engine.bench.band
    power = min(_POWER, engine.bench.power_limit / 10)
    step = (high - low) / 42
    both = [
        _Line(low + 8 * step, low + 25 * step, 2 * step, power),
        _Line(low + 31 * step, low + 13 * step, -2 * step, power / 2),
    ]
    return both[: engine.bench.card.axes]


def _waveform(lines: list[_Line]) -> Sequence:
    def pattern(second: float, moved: int) -> Pattern:
        tones = (
            Tones(np.add([one.tone, one.second], moved * one.shift), [one.power, second * one.power]) for one in lines
        )
        return Pattern(*tones, raw=True)

    half = (_ALONE[1] - _ALONE[0]) / 2
    sequence = Sequence.start(pattern(0, 0).scaled(0)).hold(_DARK).ramp(pattern(0, 0), 0).hold(half).hold(half)
    sequence = sequence.ramp(pattern(1, 0), _PAIR[0] - _ALONE[1], "minimum_jerk").hold(_PAIR[1] - _PAIR[0])
    return sequence.move(pattern(1, 1), _MOVE[1] - _MOVE[0]).hold(_LIT - _MOVE[1])


def first_light(
    engine: Engine,
    traces: PathLike | Callable[[], ArrayLike] | None = None,
    *,
    wait: float = 0.0,
    scope_rate: float | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """With the amplifier off, loop a weak waveform, and judge an oscilloscope's traces of it.

    `traces` is a CSV or npy file with seconds, and then volts into 50 Ω for x and y; or a function that returns such a
    table. They must cover two laps of 128 µs. With `wait`, the waveform plays for up to that many seconds, until the
    file is saved anew. `scope_rate` is for traces without times. A simulated bench makes its own.
    """
    instance("engine", engine, Engine)
    card, lines = engine.bench.card, _lines(engine)
    rate = None if scope_rate is None else positive("scope_rate", scope_rate)
    full_scale = card.full_scale_mv / 1e3 if card.full_scale_mv else _SIMULATED_FULL_SCALE
    if traces is None and not engine.bench.is_simulated:
        raise AodlabError("On a real bench, pass traces: the file in which the oscilloscope will save them.")
    with measuring(engine):
        engine.submit(_waveform(lines), repeat=True).wait()
        if traces is None:
            samples = engine.tap(round(2.2 * LAP * card.sample_rate))
            table: ArrayLike = oscilloscope.traces(samples, card.sample_rate, full_scale, generator(seed))
        else:
            table = traces() if callable(traces) else _saved(traces, number("wait", wait, 0, unit=" s"))
        player_of(engine).raise_faults()
    name = "the oscilloscope's table" if traces is None or callable(traces) else traces
    return _judged(engine, as_traces(table, card.axes, rate, name), lines, full_scale)


def _saved(path: PathLike, wait: float) -> Floats:
    file = as_path(path)
    if not wait:
        return read_table(file)

    def stamp() -> tuple[int, int] | None:
        return (file.stat().st_mtime_ns, file.stat().st_size) if file.exists() else None

    print(f"The waveform is playing. Save at least {time_text(2 * LAP)} of it as {file}.", flush=True)
    old = last = stamp()
    deadline = time.monotonic() + wait
    while time.monotonic() < deadline:
        time.sleep(0.5)
        last, before = stamp(), last
        if last == before and last not in (old, None):  # it has stopped growing
            return read_table(file)
    raise AodlabError(f"No new traces were saved as {file} within {wait:g} s.")


def _smooth(values: NDArray[np.inexact], seconds: float, rate: float) -> NDArray[np.inexact]:
    """Three running means, which together are close to a Gaussian of this width."""
    from scipy import ndimage

    for _ in range(3):
        values = ndimage.uniform_filter1d(values, max(1, round(2 * seconds * rate)) | 1, mode="nearest")
    return values


def _one_lap(traces: Traces) -> Floats:
    """From the end of the darkness. The card's clock may be well off, so the lap's own length is not relied on."""
    power = _smooth((traces.volts**2).sum(axis=1), 0.1 * us, traces.rate).real
    lit = power > np.percentile(power, 75) / 4  # half of what the first tones have alone
    edges = np.flatnonzero(np.diff(lit.astype(int)))
    gaps = [(rise - fall, rise) for fall, rise in pairwise(edges) if not lit[rise]]
    long_enough = [rise for length, rise in gaps if length > _DARK * traces.rate / 2]
    starts = [rise for rise in long_enough if rise + _LIT * traces.rate <= len(lit)]
    if not starts:
        raise AodlabError(
            f"The traces, {time_text(len(lit) / traces.rate)} long, show no whole lap of the waveform: "
            f"{time_text(_DARK)} of silence and then {time_text(_LIT)} of tones. Save {time_text(2 * LAP)} or more, "
            "with the tones well above the noise."
        )
    return traces.volts[starts[0] :]


def _spectrum(volts: Floats, rate: float, span: tuple[float, float]) -> tuple[Floats, Floats]:
    """Hz, and peak volts."""
    from scipy.signal import windows

    part = volts[round((span[0] + _MARGIN) * rate) : round((span[1] - _MARGIN) * rate)]
    window = windows.blackmanharris(len(part))
    points = 4 * len(part)
    amplitude = 2 * np.abs(np.fft.rfft(part * window, points)) / window.sum()
    return np.asarray(np.fft.rfftfreq(points, 1 / rate), float), amplitude


def _frequency(volts: Floats, rate: float) -> float:
    """Of the lone tone, from the slope of its phase."""
    frequency, size = _spectrum(volts, rate, (_ALONE[0], _ALONE[1] / 2))
    rough = float(frequency[size.argmax()])
    seconds = np.arange(round(_ALONE[1] / 2 * rate)) / rate
    phase = np.angle(_smooth(volts[: len(seconds)] * np.exp(-2j * np.pi * rough * seconds), 0.2 * us, rate))
    inside = (seconds > _MARGIN) & (seconds < seconds[-1] - _MARGIN)
    return rough + float(np.polyfit(seconds[inside], np.unwrap(phase[inside]), 1)[0]) / (2 * np.pi)


def _spur(volts: Floats, rate: float, line: _Line, band: tuple[float, float]) -> float:
    """The largest within the band, over the tone."""
    worst = 0.0
    for span, tones in ((_ALONE, [line.tone]), (_PAIR, [line.tone, line.second])):
        frequency, size = _spectrum(volts, rate, span)
        skirt = 5 / (span[1] - span[0] - 2 * _MARGIN)  # the window's main lobe
        elsewhere = (
            (np.abs(frequency[:, None] - tones).min(axis=1) > skirt) & (band[0] < frequency) & (frequency < band[1])
        )
        worst = max(worst, float(size[elsewhere].max(initial=0) / (size.max() or 1)))
    return worst


def _steps(amplitude: Complex, reach: int) -> Floats:
    """Radians by which the phase changes across each point, beyond what its slopes to either side explain."""
    earlier, before, _, after, later = (amplitude[k * reach : len(amplitude) - (4 - k) * reach] for k in range(5))
    return np.abs(np.angle(after**2 * before.conj() ** 2 * later.conj() * earlier))


def _judged(engine: Engine, traces: Traces, lines: list[_Line], full_scale: float) -> xr.Dataset:
    if traces.rate < 2.2 * engine.bench.band[1]:
        raise AodlabError(
            f"The oscilloscope's {traces.rate / 1e6:g} MS/s is too slow for the band; use 1 GS/s or more."
        )
    volts = _one_lap(traces)
    found = [_frequency(channel, traces.rate) for channel in volts.T]
    in_order = len(lines) == 1 or found[0] < found[1]
    if not in_order:
        volts, found = volts[:, ::-1], found[::-1]
    ratios = np.divide(found, [line.tone for line in lines])
    # From here on in the card's own time, so that a wrong rate is not taken for other faults too.
    rate = traces.rate / float(np.clip(ratios[0], 0.25, 4))
    seconds = np.arange(min(len(volts), round(_LIT * rate))) / rate
    inside = (seconds > _MARGIN) & (seconds < seconds[-1] - _MARGIN)
    kept = slice(None, None, max(1, int(inside.sum()) // _POINTS))
    level, spur, step, dip, amplitudes = [], [], [], [], []
    for channel, line in zip(volts[: len(seconds)].T, lines, strict=True):
        smoothing = _SMOOTHING / abs(line.second - line.tone)
        amplitude = 2 * _smooth(channel * np.exp(-2j * np.pi * line.turns(seconds)), smoothing / 2, rate)[inside]
        size = np.abs(amplitude) / (full_scale * np.sqrt(line.power))
        level.append(np.median(size) - 1)
        dip.append(1 - size.min() / (np.median(size) or 1))
        step.append(_steps(amplitude.astype(complex), round(4 * smoothing * rate)).max())
        spur.append(_spur(channel, rate, line, engine.bench.band))
        amplitudes.append((size[kept], np.degrees(np.unwrap(np.angle(amplitude[kept] / amplitude[0])))))
    spectra = [_spectrum(channel, rate, _PAIR) for channel in volts.T]
    frequency = spectra[0][0]
    in_band = (engine.bench.band[0] <= frequency) & (frequency <= engine.bench.band[1])
    variables = {
        "time": ("point", seconds[inside][kept], "s"),
        "level": (("channel", "point"), [size for size, _ in amplitudes], "1"),
        "phase": (("channel", "point"), [phase for _, phase in amplitudes], "degree"),
        "frequency": ("bin", frequency[in_band], "Hz"),
        "spectrum": (("channel", "bin"), [size[in_band] for _, size in spectra], "V"),
    }
    return result(
        engine,
        "first_light",
        variables,
        frequency_error=Metric(1e6 * np.abs(ratios - 1).max(), "Error of frequency, in parts per million", ""),
        level_error=Metric(np.abs(level).max(), "Error of amplitude"),
        channels_swapped=Metric(not in_order, "Channels swapped (1) or in order (0)", ""),
        spur_db=Metric(20 * np.log10(max(*spur, 1e-9)), "Largest spur in the band", "dB"),
        phase_step=Metric(np.degrees(max(step)), "Largest phase step, in degrees", ""),
        dropout=Metric(max(dip), "Deepest dip of a steady tone"),
    )
