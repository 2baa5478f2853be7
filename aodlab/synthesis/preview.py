"""What a sequence will do, found before it plays."""

import time
from dataclasses import dataclass

import numpy as np

from aodlab import _html
from aodlab._units import MHz, time_text, us
from aodlab.calibration.calibration import Calibration
from aodlab.core import _native
from aodlab.patterns.packed import RAW
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.tones import Segment, as_series, evaluate
from aodlab.synthesis.prepare import Setting
from aodlab.synthesis.reference import FULL_SCALE
from aodlab.synthesis.rendering import length

_HEADROOM = 8  # the samples are rendered this much smaller, so that peaks beyond full scale can be seen
_WINDOW, _MOST_WINDOWS = 2**18, 96


@dataclass(frozen=True)
class Preview:
    """The outcome of `Engine.check`."""

    duration: float  # seconds
    peak: float  # the largest sample, in full scales; above 1 it clips
    clipped: int  # about how many values clip
    power: float  # the largest rf power fraction on either axis
    closest: float  # Hz between two lit tones of one axis; 0 if they cross, inf for single tones
    chirp: float  # the fastest, in Hz a second
    load: float  # the share of real time that synthesis takes here, on average
    in_time: bool  # whether this computer keeps ahead of the card, given its buffers
    coverage: float  # the share of the samples that was rendered for peak, clipped and load

    def _facts(self) -> list[tuple[str, str]]:
        clips = f", {self.clipped:,} clip" if self.clipped else ""
        closest = (
            "tones meet"
            if self.closest == 0
            else "single tones"
            if np.isinf(self.closest)
            else f"{self.closest / MHz:.3g} MHz"
        )
        facts = [
            ("Peak amplitude", f"{100 * self.peak:.0f} %{clips}"),
            ("rf power", f"{self.power:.3f}"),
            ("Closest tones", closest),
            ("Fastest chirp", f"{self.chirp * us / MHz:.3g} MHz/µs"),
            ("Synthesis", f"{100 * self.load:.0f} % load, {'keeps up' if self.in_time else 'too slow here'}"),
        ]
        return facts + [("Rendered", f"{100 * self.coverage:.2g} % of the samples")] * (self.coverage < 1)

    def _repr_html_(self) -> str:
        return _html.summary(f"Check of {time_text(self.duration)}", self._facts())


def preview(sequence: Sequence, setting: Setting, synthesiser: _native.Synthesiser, buffer: float) -> Preview:
    """`buffer` is the seconds by which synthesis may fall behind."""
    setting.prepare(sequence)
    total = length(sequence, setting.rate, 2**62)
    program, model = _quieter(sequence, setting)
    starts = (
        list(range(0, total, _WINDOW)) if total <= _WINDOW * _MOST_WINDOWS else _spread(sequence, setting.rate, total)
    )
    peak = clipped = rendered = 0
    spent = behind = worst = 0.0
    for start in starts:
        out = np.ones((min(_WINDOW, total - start), sequence._packed.axes), np.int16)
        seconds = min(_timed(synthesiser, program, model, start, out) for _ in range(2))
        size = np.abs(out)
        peak, clipped = (
            max(peak, int(size.max())),
            clipped + int((size > FULL_SCALE / _HEADROOM + 1).sum()),
        )
        spent, rendered = spent + seconds, rendered + len(out)
        behind = max(0.0, behind + seconds - len(out) / setting.rate)
        worst = max(worst, behind)
    load = spent * setting.rate / rendered
    power, closest, chirp = np.array([_extremes(s, setting) for s in dict.fromkeys(sequence)]).T
    in_time = max(worst, (load - 1) * sequence.duration) <= buffer
    return Preview(
        sequence.duration,
        peak * _HEADROOM / FULL_SCALE,
        round(clipped * total / rendered),
        float(power.max()),
        float(closest.min()),
        float(chirp.max()),
        load,
        bool(in_time),
        min(1.0, rendered / total),
    )


def _spread(sequence: Sequence, rate: float, total: int) -> list[int]:
    """Windows for a sequence too long to render: some evenly in time, and some where segments start."""
    edges = np.cumsum(np.rint(sequence._packed.durations * rate))[:-1]
    starts = np.r_[np.linspace(0, total - _WINDOW, _MOST_WINDOWS // 2), edges[:: 1 + 2 * len(edges) // _MOST_WINDOWS]]
    return sorted({int(start) // _WINDOW * _WINDOW for start in starts})


def _timed(
    synthesiser: _native.Synthesiser,
    program: _native.Program,
    model: _native.Model | None,
    start: int,
    out: np.typing.NDArray[np.int16],
) -> float:
    began = time.perf_counter()
    synthesiser.render(program, model, start, 65536, out)
    return time.perf_counter() - began


def _quieter(sequence: Sequence, setting: Setting) -> tuple[_native.Program, _native.Model | None]:
    packed, calibration = sequence._packed, setting.calibration
    if calibration is not None:
        data = calibration.dataset
        calibration = Calibration(data.assign({k: data[k] / _HEADROOM**2 for k in ("beta_x", "beta_y") if k in data}))
    raw = np.repeat(packed.layout[:, 0] & RAW, packed.layout[:, 1] + packed.layout[:, 3])
    level = packed.level * np.where(raw, _HEADROOM**-2.0, 1)[:, None]
    quiet = Setting(calibration, setting.rate, setting.band)
    return quiet.prepare(Sequence._of(None, None, packed._replace(level=level)))[0], quiet.model


def _extremes(segment: Segment, setting: Setting) -> tuple[float, float, float]:
    """A segment's largest power, closest approach and fastest chirp."""
    u = np.linspace(0, 1, 1 if all(t._still for t in segment._axes) else 129)
    frequency = [evaluate(t.frequency, u) for t in segment._axes]
    level = [np.maximum(evaluate(t.efficiency, u), 0) for t in segment._axes]
    power = level if segment.raw or setting.calibration is None else setting.calibration._model.powers(frequency, level)
    closest, chirp = np.inf, 0.0
    for tones, path, light in zip(segment._axes, frequency, level, strict=True):
        lit = light.max(axis=0) > 0
        path, series = path[:, lit], as_series(tones.frequency)[lit]
        # In their order at the start, a crossing shows as a negative gap.
        closest = min(closest, np.diff(path[:, np.argsort(path[0])]).min(initial=np.inf))
        slope = evaluate(series[:, 1:] * np.arange(1, series.shape[1]), u)
        chirp = max(chirp, np.abs(slope).max(initial=0) / segment.duration)
    return max(p.sum(axis=1).max() for p in power), max(closest, 0.0), chirp
