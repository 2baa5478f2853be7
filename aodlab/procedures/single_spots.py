"""How accurately the model sets one spot's efficiency: at each level, at each position, and beside a second tone."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import xarray as xr

from aodlab.base.arguments import integer, positive
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.base.units import MHz
from aodlab.engine import Engine
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.tones import Tones
from aodlab.procedures.common import (
    Progress,
    count_axes,
    make_generator,
    require_calibration,
    reserve_engine,
    track_progress,
    usable_band,
)
from aodlab.procedures.photometer import Photometer
from aodlab.procedures.results import Metric, build_result
from aodlab.simulation.instruments import SimulatedMeter
from aodlab.simulation.physics import PAPER_BAND

_MAX_POINTS = 1_000_000
_FIXED_POWER = 0.9  # the power fraction of a tone that is not varied, with control off
_FIXED_Y_EFFICIENCY = 0.9  # the y tone's level in linearity and crosstalk, with control on

_FLATNESS_TARGETS = np.array([0.4, 0.5, 0.6, 0.7, 0.8])
_FLATNESS_TOLERANCE = 0.01
_SPAN_COUNT = 84
_MIN_POINTS_IN_SPAN = 10
# The top target must be reachable at this percentage of the positions in the middle of the band.
_MIN_REACHABLE_PERCENT = 90
_CENTRAL_SPAN = 33 / 42  # of the band's width; the paper reaches its 80 % over this span
_PROBE_EFFICIENCY = 0.01

# Two tones peak at twice their mean power, so that must stay under half of the full scale.
_MAX_PAIR_POWER = 0.499
_MAX_PAIR_AMPLITUDE = 0.999  # of the full scale
_MAX_PAIR_LEVEL = 0.75  # the sum of the two x tones' levels, with control on
_DIMMING_FACTOR = 0.97
_MAX_LEAK = 0.05  # the light that passes the beam block, as a fraction of the measured spot's


def linearity(engine: Engine, points: int = 50, *, seed: int = 0, progress: Progress = True) -> xr.Dataset:
    """Measure one spot's efficiency from darkness to beyond saturation, with control off and on.

    The spot lies near the upper end of the band in x. With control off, its x tone's power is stepped up to the bench's
    limit. With control on, the model is asked for evenly spaced efficiencies.

    Parameters
    ----------
    engine : Engine
        An engine with a calibration, on a bench with a power meter.
    points : int
        The number of points in each of the two sweeps.
    seed : int
        The seed for the random order of the readings.
    progress : bool or callable
        Whether to show a progress bar, or a function to call as ``progress(done, total)`` after each point.

    Returns
    -------
    xarray.Dataset
        The variables all have the dimension ``point``:

        - ``power``, ``measured_off``: the x tone's power fraction and the measured efficiency, with control off.
        - ``target``, ``measured``: the requested and the measured efficiency, with control on.

        The metrics are scalar variables of the Dataset, and are all fractions of the input light:

        - ``error``: the largest difference between ``measured`` and a ``target`` that is within reach.
        - ``error_off``: the largest departure of ``measured_off`` from a straight line between zero and its peak.
        - ``saturation``: the highest efficiency that was measured with control on.

    Raises
    ------
    AodlabError
        If there is no calibration, the power meter fails, or something else changes the light.
    """
    calibration = require_calibration(engine)
    levels = np.linspace(0, 1, integer("points", points, 3, _MAX_POINTS))
    powers = levels * engine.bench.power_limit
    x = _map_from_paper_band(engine, 116 * MHz)
    y = _map_from_paper_band(engine, 101 * MHz)
    patterns_off = [_add_y_tone(engine, Tones(x, power), y, _fixed_power(engine), raw=True) for power in powers]
    patterns_on = [_add_y_tone(engine, Tones(x, level), y, _FIXED_Y_EFFICIENCY) for level in levels]
    with reserve_engine(engine):
        efficiencies = _measure_shuffled(engine, patterns_off + patterns_on, "Linearity", seed, progress, readings=3)
    measured_off, measured = efficiencies.reshape(2, -1)

    targets = np.array([pattern.efficiency for pattern in patterns_on])
    is_reachable = targets <= calibration.reachable(patterns_on[-1])
    largest_error = np.abs(measured - targets)[is_reachable].max()
    peak = measured_off.argmax()
    straight_line = powers[: peak + 1] * measured_off[peak] / (powers[peak] or 1)
    largest_departure = np.abs(measured_off[: peak + 1] - straight_line).max()
    return build_result(
        engine,
        "linearity",
        {
            "power": ("point", powers, "1"),
            "measured_off": ("point", measured_off, "1"),
            "target": ("point", targets, "1"),
            "measured": ("point", measured, "1"),
        },
        error=Metric(largest_error, "Largest error up to saturation", paper="the identity"),
        error_off=Metric(largest_departure, "Largest departure from a line, control off"),
        saturation=Metric(measured.max(), "Efficiency at saturation"),
    )


def flatness(
    engine: Engine, samples: int = 1000, *, seed: int = 0, progress: Progress = True, efficiency: float | None = None
) -> xr.Dataset:
    """Measure single spots at random positions in the band, for five target efficiencies and at a fixed rf power.

    The targets are 40, 50, 60, 70 and 80 %, and the tolerance is 1 % of the input light. With another top target, the
    targets and the tolerance change in proportion. A spot that cannot reach its target gets as much light as it can,
    and its error counts against the spans.

    Parameters
    ----------
    engine : Engine
        An engine with a calibration, on a bench with a power meter.
    samples : int
        The number of positions. Each is measured six times.
    seed : int
        The seed for the positions, and for the order of the readings.
    progress : bool or callable
        Whether to show a progress bar, or a function to call as ``progress(done, total)`` after each reading.
    efficiency : float, optional
        The top target, as a fraction of the input light. By default it is 0.8, or less if the AODs and the power limit
        do not allow that over most of the band.

    Returns
    -------
    xarray.Dataset
        The variables are:

        - ``target`` (target): the target efficiencies.
        - ``frequency_x``, ``frequency_y`` (point): the positions, in Hz. With one axis, ``frequency_y`` is not played.
        - ``measured`` (target, point), ``measured_off`` (point): the efficiency with control on and off.
        - ``span`` (span): the side of a square that is centred in the band, in Hz.
        - ``error_within`` (target, span): the 95th percentile of the error's magnitude within that square, as a
          fraction of the input light. It is NaN where the square has fewer than 10 positions.

        The metrics are scalar variables of the Dataset:

        - ``error``: that percentile for the top target, over all the positions at which it is within reach.
        - ``error_off``: the same with control off, as a deviation from the median efficiency.
        - ``span_80``, ``span_70``, ``span_60``: for the three highest targets, the widest span whose
          ``error_within`` is within the tolerance, in Hz.

    Raises
    ------
    AodlabError
        If there is no calibration, the power meter fails, or something else changes the light.
    """
    calibration = require_calibration(engine)
    low, high = usable_band(engine)
    positions = make_generator(seed).uniform(low, high, (integer("samples", samples, 20, _MAX_POINTS), 2))
    top_target = _find_top_target(engine) if efficiency is None else positive("efficiency", efficiency, 1)
    targets = _FLATNESS_TARGETS * (top_target / _FLATNESS_TARGETS[-1])
    tolerance = _FLATNESS_TOLERANCE * top_target / _FLATNESS_TARGETS[-1]
    power = _fixed_power(engine)
    patterns_on = [_add_y_tone(engine, Tones(x, target), y, 1.0) for target in targets for x, y in positions]
    patterns_off = [_add_y_tone(engine, Tones(x, power), y, power, raw=True) for x, y in positions]
    with reserve_engine(engine):
        efficiencies = _measure_shuffled(engine, patterns_on + patterns_off, "Flatness", seed, progress)
    measured = efficiencies[: len(patterns_on)].reshape(len(targets), -1)
    measured_off = efficiencies[len(patterns_on) :]

    errors = measured - targets[:, None]
    spans = np.linspace(0, high - low, _SPAN_COUNT + 1)[1:]
    offsets = positions[:, : count_axes(engine)] - (low + high) / 2
    error_within = _error_within_spans(errors, offsets, spans)
    *_, span_60, span_70, span_80 = (max(spans[row <= tolerance], default=0.0) for row in error_within)
    *_, name_60, name_70, name_80 = (f"{100 * target:.3g} %" for target in targets)
    span_label = f"Span within {100 * tolerance:.2g} % at"

    is_reachable = np.array([calibration.reachable(pattern) for pattern in patterns_on[: len(positions)]]) >= top_target
    error = _percentile_95(errors[-1, is_reachable])
    error_off = _percentile_95(measured_off[is_reachable] - np.median(measured_off))
    return build_result(
        engine,
        "flatness",
        {
            "target": ("target", targets, "1"),
            "frequency_x": ("point", positions[:, 0], "Hz"),
            "frequency_y": ("point", positions[:, 1], "Hz"),
            "measured": (("target", "point"), measured, "1"),
            "measured_off": ("point", measured_off, "1"),
            "span": ("span", spans, "Hz"),
            "error_within": (("target", "span"), error_within, "1"),
        },
        error=Metric(error, f"Error at {name_80}, 95th percentile", paper="79.2 to 80.9 %"),
        error_off=Metric(error_off, "The same variation, control off"),
        span_80=Metric(span_80, f"{span_label} {name_80}", "MHz", "33 MHz"),
        span_70=Metric(span_70, f"{span_label} {name_70}", "MHz", "37 MHz"),
        span_60=Metric(span_60, f"{span_label} {name_60}", "MHz", "40 MHz"),
    )


def _find_top_target(engine: Engine) -> float:
    """Return the paper's 80 %, or the highest whole percentage that the AODs and the power limit mostly allow."""
    calibration = require_calibration(engine)
    low, high = usable_band(engine)
    frequencies = (low + high) / 2 + (high - low) * _CENTRAL_SPAN * np.linspace(-0.5, 0.5, 15)
    probes = [_add_y_tone(engine, Tones(x, _PROBE_EFFICIENCY), y, 1.0) for x in frequencies for y in frequencies]
    limits = [calibration.reachable(probe) for probe in probes]
    common_limit = np.percentile(limits, 100 - _MIN_REACHABLE_PERCENT)
    highest_percent = min(round(100 * _FLATNESS_TARGETS[-1]), int(100 * common_limit))
    for percent in range(highest_percent, 1, -1):
        target = percent / 100
        reachable = [probe for probe, limit in zip(probes, limits, strict=True) if limit > target]
        drives = [calibration.drive(probe.scaled(target / _PROBE_EFFICIENCY)) for probe in reachable]
        highest_powers = [max(power.sum() for power in drive) for drive in drives]
        allowed_count = np.count_nonzero(np.less_equal(highest_powers, engine.bench.power_limit))
        if allowed_count >= _MIN_REACHABLE_PERCENT / 100 * len(probes):
            return target
    return 0.01


def _error_within_spans(errors: Floats, offsets: Floats, spans: Floats) -> Floats:
    """Return the 95th percentile of `errors` [target, point] within each centred square, as [target, span].

    `offsets` [point, axis] are from the centre of the band. A square that has too few points gets NaN.
    """
    enclosing_spans = 2 * np.abs(offsets).max(axis=1)
    percentiles = np.full((len(errors), len(spans)), np.nan)
    for index, span in enumerate(spans):
        inside = enclosing_spans <= span
        if np.count_nonzero(inside) >= _MIN_POINTS_IN_SPAN:
            percentiles[:, index] = [_percentile_95(row[inside]) for row in errors]
    return percentiles


def crosstalk(engine: Engine, samples: int = 400, *, seed: int = 0, progress: Progress = True) -> xr.Dataset:
    """Measure one spot's efficiency while a second x tone, of random frequency and power, competes for the light.

    A beam block must keep the second spot from the power meter. In the paper's band of 80 to 122 MHz, it must stop x
    frequencies up to 106 MHz and pass 116 MHz. In another band, those lie 62 % and 86 % of the way up. A simulated
    bench places its own beam block.

    Parameters
    ----------
    engine : Engine
        An engine with a calibration, on a bench with a power meter.
    samples : int
        The number of pairs of tones. Each is measured with control off and with control on.
    seed : int
        The seed for the pairs, and for the order of the readings.
    progress : bool or callable
        Whether to show a progress bar, or a function to call as ``progress(done, total)`` after each reading.

    Returns
    -------
    xarray.Dataset
        The variables all have the dimension ``point``:

        - ``frequency``: the second tone's frequency, in Hz.
        - ``power``, ``power_other``: the power fractions of the measured tone and of the second tone, with control
          off. In the first quarter of the points, ``power`` is fixed.
        - ``measured_off``: the spot's efficiency with control off.
        - ``target``, ``measured``: its requested and its measured efficiency, with control on.

        The metrics are scalar variables of the Dataset, and are all fractions of the input light:

        - ``error``, ``worst``: the 95th percentile and the maximum of the magnitude of ``measured`` minus ``target``.
        - ``lowest_off``, ``highest_off``: the range of ``measured_off`` at the fixed power.

    Raises
    ------
    AodlabError
        If the beam block is not in place, there is no calibration, the power meter fails, or something else changes
        the light.
    """
    x, y, other_low, other_high = (_map_from_paper_band(engine, mhz * MHz) for mhz in (116, 101, 82, 106))
    random = make_generator(seed)
    count = integer("samples", samples, 8, _MAX_POINTS)
    other_frequencies = random.uniform(other_low, other_high, count)
    # The two tones' fractions of the total are uniform over all pairs whose sum is at most 1.
    fractions = random.dirichlet(np.ones(3), count)[:, :2]
    max_power = min(_MAX_PAIR_POWER, engine.bench.power_limit)
    powers = max_power * fractions
    # In the first quarter, the measured tone's power is fixed and the other's is swept.
    fixed_count = count // 4
    powers[:fixed_count, 0] = max_power / 2
    powers[:fixed_count, 1] = np.linspace(0, max_power / 2, fixed_count)

    def build_pair(other_frequency: float, levels: Floats, raw: bool) -> Pattern:
        y_level = _fixed_power(engine) if raw else _FIXED_Y_EFFICIENCY
        return _add_y_tone(engine, Tones([x, other_frequency], levels, [0, 0]), y, y_level, raw)

    patterns_on = []
    patterns_off = []
    for frequency, pair_fractions, pair_powers in zip(other_frequencies, fractions, powers, strict=True):
        patterns_on.append(_dim_to_fit(engine, build_pair(frequency, _MAX_PAIR_LEVEL * pair_fractions, raw=False)))
        patterns_off.append(build_pair(frequency, pair_powers, raw=True))
    with reserve_engine(engine), _simulate_beam_block(engine, (other_high + x) / 2):
        only_blocked = build_pair(other_high, np.array([0, max_power]), raw=True)
        only_passed = build_pair(other_high, np.array([max_power, 0]), raw=True)
        leak, passed = _measure_shuffled(engine, [only_blocked, only_passed], "", seed, progress=False)
        if leak > _MAX_LEAK * passed:
            raise AodlabError(
                f"The beam block is not in place: the meter gets {100 * leak:.1f} % of the light from "
                f"{other_high / MHz:g} MHz, and {100 * passed:.1f} % from {x / MHz:g} MHz. "
                "Block the first and pass the second."
            )
        efficiencies = _measure_shuffled(engine, patterns_off + patterns_on, "Crosstalk", seed, progress)
    measured_off, measured = efficiencies.reshape(2, -1)
    pair_efficiencies = np.array([pattern.efficiency for pattern in patterns_on])
    targets = pair_efficiencies * fractions[:, 0] / fractions.sum(axis=1)
    return build_result(
        engine,
        "crosstalk",
        {
            "frequency": ("point", other_frequencies, "Hz"),
            "power": ("point", powers[:, 0], "1"),
            "power_other": ("point", powers[:, 1], "1"),
            "measured_off": ("point", measured_off, "1"),
            "target": ("point", targets, "1"),
            "measured": ("point", measured, "1"),
        },
        error=Metric(_percentile_95(measured - targets), "Error, 95th percentile", paper="0.5 %"),
        worst=Metric(np.abs(measured - targets).max(), "Largest error", paper="1 %"),
        lowest_off=Metric(measured_off[:fixed_count].min(), "Lowest at a fixed power, control off", paper="35 %"),
        highest_off=Metric(measured_off[:fixed_count].max(), "Highest at a fixed power, control off", paper="47 %"),
    )


@contextmanager
def _simulate_beam_block(engine: Engine, edge: float) -> Iterator[None]:
    """Keep x frequencies below `edge` from a simulated meter. On a real bench, the user places the beam block."""
    meter = engine.bench.power_meter
    if not isinstance(meter, SimulatedMeter):
        yield
        return
    original_aperture = meter.aperture
    meter.aperture = (edge, np.inf)
    try:
        yield
    finally:
        meter.aperture = original_aperture


def _dim_to_fit(engine: Engine, pattern: Pattern) -> Pattern:
    """Dim a pattern until it is within the AODs' reach and its x tones cannot clip."""
    calibration = require_calibration(engine)
    while True:
        if pattern.efficiency <= calibration.reachable(pattern):
            peak_amplitude = np.sqrt(calibration.drive(pattern)[0]).sum()
            if peak_amplitude <= _MAX_PAIR_AMPLITUDE:
                return pattern
        pattern = pattern.scaled(_DIMMING_FACTOR)


def _measure_shuffled(
    engine: Engine, patterns: list[Pattern], label: str, seed: int, progress: Progress, readings: int = 1
) -> Floats:
    """Return each pattern's efficiency. They are measured in random order, so that drift does not look like a trend."""
    meter = Photometer(engine)
    efficiencies = np.empty(len(patterns))
    with track_progress(progress, len(patterns), label) as count_step:
        for index in make_generator(seed).permutation(len(patterns)):
            efficiencies[index] = meter.measure_efficiency(patterns[index], readings)
            count_step()
    return efficiencies


def _fixed_power(engine: Engine) -> float:
    return min(_FIXED_POWER, engine.bench.power_limit)


def _add_y_tone(engine: Engine, x: Tones, y_frequency: float, y_level: float, raw: bool = False) -> Pattern:
    """Return a pattern of these x tones and, if there is a y axis, of a single y tone."""
    return Pattern(x, Tones(y_frequency, y_level) if count_axes(engine) == 2 else None, raw=raw)


def _map_from_paper_band(engine: Engine, frequency: float) -> float:
    """Return the frequency that has the same relative position in this band as `frequency` has in the paper's."""
    return float(np.interp(frequency, PAPER_BAND, usable_band(engine)))


def _percentile_95(errors: Floats) -> float:
    """Return the 95th percentile of the errors' magnitude, which is how the paper quotes them. It is NaN for none."""
    return float(np.percentile(np.abs(errors), 95)) if np.size(errors) else float("nan")
