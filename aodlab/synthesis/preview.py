"""What a sequence will do, found before it plays."""

import time
from dataclasses import dataclass, field

import numpy as np

from aodlab.base import html
from aodlab.base.types import Floats, Samples
from aodlab.base.units import MHz, time_text, us
from aodlab.core import _native
from aodlab.patterns.packing import PackedSegments, count_samples, raw_rows
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.tones import Segment, as_series, evaluate, is_still
from aodlab.synthesis.clipping_predictor import windows
from aodlab.synthesis.config import SynthesisConfig, native_model, native_program

BLOCK = 65536
_HEADROOM = 8  # the samples are rendered this much smaller, so that peaks beyond full scale can be seen
_WINDOW = 2**18
_MOST_WINDOWS = 96
_INSTANTS = 129  # at which a changing segment is looked at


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
    detuning: tuple[Floats, ...] = field(default=(), compare=False)  # Hz by which each held tone is moved to fit a loop
    largest_detuning: float = 0.0  # the same, of any tone anywhere in the sequence
    defocus: float | None = None  # Rayleigh ranges by which the fastest chirp moves the focus, if the transit is known

    def _repr_html_(self) -> str:
        return html.summary(f"Check of {time_text(self.duration)}", preview_facts(self))


def preview_facts(found: Preview, name: str = "MHz", unit: float = MHz) -> list[tuple[str, str]]:
    """Distances are shown in the unit of this name, which is so many Hz."""
    clips = f", {found.clipped:,} clip" if found.clipped else ""
    closest = {0.0: "tones meet", np.inf: "single tones"}.get(found.closest, f"{found.closest / unit:.3g} {name}")
    facts = [
        ("Peak amplitude", f"{100 * found.peak:.0f} %{clips}"),
        ("rf power", f"{found.power:.3f}"),
        ("Closest tones", closest),
        ("Fastest chirp", f"{found.chirp * us / unit:.3g} {name}/µs"),
        ("Synthesis", f"{100 * found.load:.0f} % load, {'keeps up' if found.in_time else 'too slow here'}"),
    ]
    if found.defocus:
        facts.insert(4, ("Defocus", f"{found.defocus:.2g} Rayleigh ranges"))
    if found.largest_detuning:
        facts.append(("Moved to fit a loop", f"{found.largest_detuning:.0f} Hz at most"))
    if found.coverage < 1:
        facts.append(("Rendered", f"{100 * found.coverage:.2g} % of the samples"))
    return facts


def preview(
    sequence: Sequence,
    before: _native.ToneState,
    config: SynthesisConfig,
    synthesiser: _native.Synthesiser,
    buffer: float,
) -> Preview:
    """`before` is what the sequence follows, and `buffer` the seconds by which synthesis may fall behind."""
    packed = config.prepare(sequence).packed
    total = count_samples(packed, config.rate)
    program, model = _quieter(packed, config)

    def timed(start: int, out: Samples) -> float:
        began = time.perf_counter()
        synthesiser.render(program, model, start, BLOCK, out, before)
        return time.perf_counter() - began

    peak = clipped = rendered = 0
    spent = behind = most_behind = 0.0
    for start in windows(packed, config.rate, total, _WINDOW, _MOST_WINDOWS):
        out = np.ones((min(_WINDOW, total - start), packed.axes), np.int16)
        seconds = min(timed(start, out), timed(start, out))
        size = np.abs(out)
        peak = max(peak, int(size.max()))
        clipped += int((size > _native.FULL_SCALE / _HEADROOM + 1).sum())
        spent += seconds
        rendered += len(out)
        behind = max(0.0, behind + seconds - len(out) / config.rate)
        most_behind = max(most_behind, behind)
    load = spent * config.rate / rendered
    power, closest, chirp = np.array([_extremes(s, config) for s in dict.fromkeys(sequence)]).T
    return Preview(
        duration=sequence.duration,
        peak=peak * _HEADROOM / _native.FULL_SCALE,
        clipped=round(clipped * total / rendered),
        power=float(power.max()),
        closest=float(closest.min()),
        chirp=float(chirp.max()),
        load=load,
        in_time=bool(max(most_behind, (load - 1) * sequence.duration) <= buffer),
        coverage=min(1.0, rendered / total),
    )


def _quieter(packed: PackedSegments, config: SynthesisConfig) -> tuple[_native.Program, _native.Model | None]:
    factor = _HEADROOM**-2.0
    model = None if config.calibration is None else native_model(config.calibration, config.rate, factor)
    level = packed.level * np.where(raw_rows(packed), factor, 1)[:, None]
    return native_program(packed._replace(level=level), config.rate, model), model


def _extremes(segment: Segment, config: SynthesisConfig) -> tuple[float, float, float]:
    """A segment's largest power, closest approach and fastest chirp."""
    u = np.linspace(0, 1, 1 if all(map(is_still, segment.axes)) else _INSTANTS)
    frequency = [evaluate(t.frequency, u) for t in segment.axes]
    level = [np.maximum(evaluate(t.efficiency, u), 0) for t in segment.axes]
    power = level if segment.raw or config.calibration is None else config.calibration.model.powers(frequency, level)
    closest, chirp = np.inf, 0.0
    for tones, path, light in zip(segment.axes, frequency, level, strict=True):
        lit = light.max(axis=0) > 0
        path, series = path[:, lit], as_series(tones.frequency)[lit]
        # In their order at the start, a crossing shows as a negative gap.
        closest = min(closest, np.diff(path[:, np.argsort(path[0])]).min(initial=np.inf))
        slope = evaluate(series[:, 1:] * np.arange(1, series.shape[1]), u)
        chirp = max(chirp, np.abs(slope).max(initial=0) / (segment.duration or np.inf))
    return max(p.sum(axis=1).max() for p in power), max(closest, 0.0), chirp
