"""Finds out what a sequence will do, before it plays."""

import time
from dataclasses import dataclass, field

import numpy as np

from aodlab.base import html
from aodlab.base.types import Floats, Samples
from aodlab.base.units import MHz, time_text, us
from aodlab.core import _native
from aodlab.patterns.packing import PackedSegments, count_samples, raw_rows
from aodlab.patterns.sequence import Sequence, store_of
from aodlab.patterns.tones import Segment, as_series, evaluate, is_still_segment
from aodlab.synthesis.config import SynthesisConfig, native_program
from aodlab.synthesis.model_tables import native_model
from aodlab.synthesis.windows import window_starts

_BLOCK = 65536  # samples
_WINDOW = 2**18  # samples
_MAX_WINDOWS = 96
_ATTENUATION = 8  # The amplitude is divided by this, so that peaks beyond full scale can be measured.
_INSTANTS_PER_SEGMENT = 129  # A segment that changes is evaluated at this many instants.


@dataclass(frozen=True)
class Preview:
    """What a sequence would do if it were played, as `Engine.check` reports it.

    It prints as a table with units, and displays as one in a notebook. If the engine would put a lead-in before the
    sequence, the figures include it.

    Attributes
    ----------
    duration : float
        The length of the sequence, in seconds.
    peak : float
        The largest sample on either axis, as a fraction of the card's full scale. Above 1, the waveform clips. Peaks
        are measured up to 8.
    clipped : int
        About how many values would clip, counting both axes.
    power : float
        The largest rf power on either axis, as a power fraction.
    closest : float
        The smallest distance between two lit tones of one axis, in Hz. It is 0 if tones meet or cross, and infinite if
        no axis has two lit tones.
    chirp : float
        The fastest change of a lit tone's frequency, in Hz per second.
    load : float
        The time that this computer takes to synthesise the sequence, divided by the sequence's duration. Above 1,
        synthesis is slower than real time.
    in_time : bool
        Whether this computer would stream the sequence without an underrun, given the card's buffers. It is always
        True in replay mode, which renders in advance. A simulated bench on the virtual clock waits for its samples, so
        there False only says what would happen with a real card.
    coverage : float
        The fraction of the samples that was rendered to find `peak`, `clipped`, `load` and `in_time`. It is below 1
        for a long sequence, of which only parts are rendered.
    detuning : tuple of numpy.ndarray
        For each axis, the shift of each tone's frequency in the hold that follows the sequence, in Hz. Tones are
        shifted so that their waveform repeats after a whole number of samples.
    largest_detuning : float
        The size of the largest such shift of any tone anywhere in the sequence, in Hz.
    defocus : float or None
        How far the fastest chirp moves the focus along the beam, in Rayleigh ranges. It is None if the bench does not
        give the transit time.
    trigger_delay : float
        The longest time from an edge on the trigger input until the step after the wait leaves the card, in seconds.
        It is 0 if the sequence has no trigger wait.
    trigger_gaps : tuple of float
        For each trigger wait that another follows, the time in seconds that must pass between their two edges. An edge
        that comes sooner may be lost.
    modulation_transfer : float or None
        The fraction of a modulation's depth, or of a shake's amplitude, that reaches the atoms through the AOD. If
        there are several, it is that of the fastest. It is None if there is none, or if the bench does not give the
        transit time.

    Examples
    --------
    >>> array = Pattern.grid(3, 3, spacing=2 * MHz, center=101 * MHz, efficiency=0.3)
    >>> with Engine() as engine:
    ...     preview = engine.check(Sequence.start(array).move(array.shifted(x=1 * MHz), 100 * us, "linear"))
    >>> print(f"{preview.closest / MHz:.1f} MHz apart, {preview.chirp * us / MHz:.2f} MHz/µs")
    2.0 MHz apart, 0.01 MHz/µs
    >>> preview.clipped
    0
    """

    duration: float
    peak: float
    clipped: int
    power: float
    closest: float
    chirp: float
    load: float
    in_time: bool
    coverage: float
    detuning: tuple[Floats, ...] = field(default=(), compare=False)
    largest_detuning: float = 0.0
    defocus: float | None = None
    trigger_delay: float = 0.0
    trigger_gaps: tuple[float, ...] = ()
    modulation_transfer: float | None = None

    def __str__(self) -> str:
        facts = preview_facts(self)
        label_width = max(len(label) for label, _ in facts)
        lines = [self._title()]
        for label, text in facts:
            first_line, *more_lines = text.splitlines()
            lines.append(f"  {label:{label_width}}  {first_line}")
            lines += [f"  {'':{label_width}}  {line}" for line in more_lines]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return html.summary(self._title(), preview_facts(self))

    def _title(self) -> str:
        return f"Check of {time_text(self.duration)}"


def preview_facts(result: Preview, unit_name: str = "MHz", unit: float = MHz) -> list[tuple[str, str]]:
    """Return the rows of a preview's table as (label, text). Distances are shown in a unit of `unit` Hz."""
    clipping = f", {result.clipped:,} clip" if result.clipped else ""
    if result.closest == 0:
        closest = "tones meet"
    elif result.closest == np.inf:
        closest = "single tones"
    else:
        closest = f"{result.closest / unit:.3g} {unit_name}"
    synthesis = f"takes {100 * result.load:.0f} % of real time"
    if not result.in_time:
        synthesis += ".\nA real stream would underrun on this computer; replay mode would not."

    facts = [
        ("Peak amplitude", f"{100 * result.peak:.0f} %{clipping}"),
        ("rf power", f"{result.power:.3f}"),
        ("Closest tones", closest),
        ("Fastest chirp", f"{result.chirp * us / unit:.3g} {unit_name}/µs"),
    ]
    if result.defocus:
        facts.append(("Defocus", f"{result.defocus:.2g} Rayleigh ranges"))
    if result.modulation_transfer is not None:
        facts.append(("Modulation", f"{100 * result.modulation_transfer:.3g} % reaches the atoms"))
    if result.trigger_delay:
        facts.append(("Trigger to rf", f"{time_text(result.trigger_delay)} at most"))
    if result.trigger_gaps:
        facts.append(("Between triggers", f"{time_text(max(result.trigger_gaps))} at least"))
    facts.append(("Synthesis", synthesis))
    if result.largest_detuning:
        facts.append(("Moved to fit a loop", f"{result.largest_detuning:.0f} Hz at most"))
    if result.coverage < 1:
        facts.append(("Rendered", f"{100 * result.coverage:.2g} % of the samples"))
    return facts


def preview(
    sequence: Sequence,
    before: _native.ToneState,
    config: SynthesisConfig,
    synthesiser: _native.Synthesiser,
    buffer: float,
) -> Preview:
    """Render and time a sequence, or parts of a long one, and return what was found.

    `before` is the tone state that the sequence follows. `buffer` is the time in seconds by which synthesis may fall
    behind the card, which is infinite if there is no deadline.
    """
    packed = config.prepare(sequence).packed
    total_samples = count_samples(packed, config.rate)
    program, model = _attenuate(packed, config)

    def time_render(start: int, window: Samples) -> float:
        start_time = time.perf_counter()
        synthesiser.render(program, model, start, _BLOCK, window, before)
        return time.perf_counter() - start_time

    peak = 0
    clipped = 0
    rendered_samples = 0
    render_time = 0.0
    lag = 0.0  # seconds by which synthesis is behind the card
    max_lag = 0.0
    for start in window_starts(packed, config.rate, total_samples, _WINDOW, _MAX_WINDOWS):
        # Filling the array first keeps page faults out of the timing, and the faster of two runs is the less disturbed.
        window = np.ones((min(_WINDOW, total_samples - start), packed.axes), np.int16)
        seconds = min(time_render(start, window), time_render(start, window))
        magnitude = np.abs(window)
        peak = max(peak, int(magnitude.max()))
        clipped += int((magnitude > _native.FULL_SCALE / _ATTENUATION + 1).sum())
        render_time += seconds
        rendered_samples += len(window)
        lag = max(0.0, lag + seconds - len(window) / config.rate)
        max_lag = max(max_lag, lag)
    load = render_time * config.rate / rendered_samples
    final_lag = (load - 1) * sequence.duration
    distinct_segments = dict.fromkeys(store_of(sequence).stored_segments())
    power, closest, chirp = np.array([_find_extremes(segment, config) for segment in distinct_segments]).T
    return Preview(
        duration=sequence.duration,
        peak=peak * _ATTENUATION / _native.FULL_SCALE,
        clipped=round(clipped * total_samples / rendered_samples),
        power=float(power.max()),
        closest=float(closest.min()),
        chirp=float(chirp.max()),
        load=load,
        in_time=bool(max(max_lag, final_lag) <= buffer),
        coverage=min(1.0, rendered_samples / total_samples),
    )


def _attenuate(packed: PackedSegments, config: SynthesisConfig) -> tuple[_native.Program, _native.Model | None]:
    """Return a program and a model that give the same waveform, divided by `_ATTENUATION`."""
    power_factor = _ATTENUATION**-2.0
    model = (
        None
        if config.calibration is None
        else native_model(config.calibration, config.rate, config.power_limit, power_factor)
    )
    level = packed.level * np.where(raw_rows(packed), power_factor, 1)[:, None]
    return native_program(packed._replace(level=level), config.rate, model), model


def _find_extremes(segment: Segment, config: SynthesisConfig) -> tuple[float, float, float]:
    """Return a segment's largest power fraction, smallest distance between lit tones and fastest chirp."""
    u = np.linspace(0, 1, 1 if is_still_segment(segment) else _INSTANTS_PER_SEGMENT)
    frequencies = [evaluate(tones.frequency, u) for tones in segment.axes]
    levels = [np.maximum(evaluate(tones.efficiency, u), 0) for tones in segment.axes]
    if segment.raw or config.calibration is None:
        powers = levels
    else:
        balance = np.interp(u, (0, 1), segment.balance)[:, None]
        powers = config.calibration.model.powers(frequencies, levels, balance, config.power_limit)
    closest = np.inf
    chirp = 0.0
    for tones, frequency, level in zip(segment.axes, frequencies, levels, strict=True):
        lit = level.max(axis=0) > 0
        paths = frequency[:, lit]
        # With the tones in the order in which they start, a crossing shows as a negative gap.
        gaps = np.diff(paths[:, np.argsort(paths[0])])
        closest = min(closest, gaps.min(initial=np.inf))
        series = as_series(tones.frequency)[lit]
        slope = evaluate(series[:, 1:] * np.arange(1, series.shape[1]), u)
        chirp = max(chirp, np.abs(slope).max(initial=0) / (segment.duration or np.inf))
    return max(power.sum(axis=1).max() for power in powers), max(closest, 0.0), chirp
