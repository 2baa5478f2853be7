"""How well the model holds one spot's efficiency: against power, against position, and beside a second tone."""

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
    Metric,
    Photometer,
    Progress,
    as_in_paper,
    axes_of,
    band_of,
    calibration_of,
    counting,
    generator,
    measuring,
    result,
    two_sigma,
    with_y,
)
from aodlab.simulation.instruments import SimulatedMeter

_TARGETS = np.array([0.4, 0.5, 0.6, 0.7, 0.8])
_FLAT = 0.01
_MOST_PLACES = 90  # per cent
_MOST_OF_THE_BAND = 33 / 42  # over which the paper has its 80 %
_MOST = 1_000_000


def _read_all(
    engine: Engine, patterns: list[Pattern], label: str, seed: int, progress: Progress, readings: int = 1
) -> Floats:
    """In random order, so that drift does not pass for a trend."""
    meter, found = Photometer(engine), np.empty(len(patterns))
    with counting(progress, len(patterns), label) as step:
        for index in generator(seed).permutation(len(patterns)):
            found[index] = meter.efficiency(patterns[index], readings)
            step()
    return found


def _fixed_power(engine: Engine) -> float:
    return min(0.9, engine.bench.power_limit)


def linearity(engine: Engine, points: int = 50, *, seed: int = 0, progress: Progress = True) -> xr.Dataset:
    """One spot near the band's upper end, swept from dark to beyond saturation, with control off and on."""
    calibration, level = calibration_of(engine), np.linspace(0, 1, integer("points", points, 3, _MOST))
    x, y = as_in_paper(engine, 116 * MHz), as_in_paper(engine, 101 * MHz)
    off = [with_y(engine, Tones(x, v * engine.bench.power_limit), y, _fixed_power(engine), raw=True) for v in level]
    on = [with_y(engine, Tones(x, v), y, 0.9) for v in level]
    with measuring(engine):
        measured_off, measured = _read_all(engine, off + on, "Linearity", seed, progress, 3).reshape(2, -1)
    target = np.array([p.efficiency for p in on])
    below = target <= calibration.reachable(on[-1])
    power = level * engine.bench.power_limit
    rising = np.arange(len(level)) <= measured_off.argmax()
    line = power[rising] * measured_off.max() / (power[rising][-1] or 1)
    return result(
        engine,
        "linearity",
        {
            "power": ("point", power, "1"),
            "measured_off": ("point", measured_off, "1"),
            "target": ("point", target, "1"),
            "measured": ("point", measured, "1"),
        },
        error=Metric(np.abs(measured - target)[below].max(), "Largest error up to saturation", paper="the identity"),
        error_off=Metric(np.abs(measured_off[rising] - line).max(), "Largest departure from a line, control off"),
        saturation=Metric(measured.max(), "Efficiency at saturation"),
    )


def _top_target(engine: Engine) -> float:
    """The paper's 80 %, or else what the AODs and the power limit allow over most of the band."""
    low, high = band_of(engine)
    line = (low + high) / 2 + (high - low) * _MOST_OF_THE_BAND * np.linspace(-0.5, 0.5, 15)
    calibration = calibration_of(engine)
    places = [with_y(engine, Tones(x, 0.01), y, 1.0) for x in line for y in line]
    full = np.percentile([calibration.reachable(place) for place in places], 100 - _MOST_PLACES)
    for top in np.arange(min(round(100 * _TARGETS[-1]), int(100 * full)), 1, -1) / 100:
        within_reach = [place.scaled(top / 0.01) for place in places if calibration.reachable(place) > top]
        powers = [max(power.sum() for power in calibration.drive(place)) for place in within_reach]
        if np.count_nonzero(np.less_equal(powers, engine.bench.power_limit)) >= _MOST_PLACES / 100 * len(places):
            return float(top)
    return 0.01


def flatness(
    engine: Engine, samples: int = 1000, *, seed: int = 0, progress: Progress = True, efficiency: float | None = None
) -> xr.Dataset:
    """Single spots at random places, for targets of 40 to 80 % and at a fixed power.

    Where 80 % is out of reach, or `efficiency` names another top target, the targets and the tolerance shrink in
    proportion. A spot that cannot have its target gets all that it can, and counts against the span.
    """
    calibration, (low, high), axes = calibration_of(engine), band_of(engine), axes_of(engine)
    places = generator(seed).uniform(low, high, (integer("samples", samples, 20, _MOST), 2))
    top = _top_target(engine) if efficiency is None else positive("efficiency", efficiency, 1)
    targets, tolerance = _TARGETS * (top / _TARGETS[-1]), _FLAT * top / _TARGETS[-1]
    patterns = [with_y(engine, Tones(x, target), y, 1.0) for target in targets for x, y in places]
    power = _fixed_power(engine)
    patterns += [with_y(engine, Tones(x, power), y, power, raw=True) for x, y in places]
    with measuring(engine):
        readings = _read_all(engine, patterns, "Flatness", seed, progress).reshape(len(_TARGETS) + 1, -1)
    measured, off = readings[:-1], readings[-1]
    error = measured - targets[:, None]
    reach = 2 * np.abs(places[:, :axes] - (low + high) / 2).max(axis=1)
    spans = np.linspace(0, high - low, 85)[1:]
    band = np.array(
        [[two_sigma(e[reach <= span]) if (reach <= span).sum() >= 10 else np.nan for span in spans] for e in error]
    )
    flat = [max(spans[row <= tolerance], default=0.0) for row in band]
    reachable = np.array([calibration.reachable(p) for p in patterns[: len(places)]]) >= top
    names = [f"{100 * target:.3g} %" for target in targets]
    within = f"Span within {100 * tolerance:.2g} % at"
    return result(
        engine,
        "flatness",
        {
            "target": ("target", targets, "1"),
            "frequency_x": ("point", places[:, 0], "Hz"),
            "frequency_y": ("point", places[:, 1], "Hz"),
            "measured": (("target", "point"), measured, "1"),
            "measured_off": ("point", off, "1"),
            "span": ("span", spans, "Hz"),
            "error_within": (("target", "span"), band, "1"),
        },
        error=Metric(two_sigma(error[-1, reachable]), f"Error at {names[4]}, 95th percentile", paper="79.2 to 80.9 %"),
        error_off=Metric(two_sigma(off[reachable] - np.median(off)), "The same variation, control off"),
        span_80=Metric(flat[4], f"{within} {names[4]}", "MHz", "33 MHz"),
        span_70=Metric(flat[3], f"{within} {names[3]}", "MHz", "37 MHz"),
        span_60=Metric(flat[2], f"{within} {names[2]}", "MHz", "40 MHz"),
    )


@contextmanager
def _blocked_below(engine: Engine, frequency: float) -> Iterator[None]:
    """Places the simulated beam block. A real one is the user's to place."""
    meter = engine.bench.power_meter
    if not isinstance(meter, SimulatedMeter):
        yield
        return
    before, meter.aperture = meter.aperture, (frequency, np.inf)
    try:
        yield
    finally:
        meter.aperture = before


def crosstalk(engine: Engine, samples: int = 400, *, seed: int = 0, progress: Progress = True) -> xr.Dataset:
    """One spot's efficiency beside a second, random tone whose light is blocked, with control off and on."""
    static, y, lowest, highest = (as_in_paper(engine, f * MHz) for f in (116, 101, 82, 106))
    random, count = generator(seed), integer("samples", samples, 8, _MOST)
    other, shares = random.uniform(lowest, highest, count), random.dirichlet(np.ones(3), count)[:, :2]
    # Two tones peak at twice their mean power, so they must stay under half the full scale.
    top = min(0.499, engine.bench.power_limit)
    power, fixed = top * shares, np.arange(count) < count // 4
    power[fixed] = np.stack([np.full(fixed.sum(), top / 2), np.linspace(0, top / 2, fixed.sum())], axis=1)

    def pattern(frequency: float, levels: Floats, raw: bool) -> Pattern:
        return with_y(engine, Tones([static, frequency], levels, [0, 0]), y, _fixed_power(engine) if raw else 0.9, raw)

    # The same limit on the peak, for control on: a pair that would clip is dimmed until it does not.
    on = [_unclipped(engine, pattern(f, 0.75 * s, False)) for f, s in zip(other, shares, strict=True)]
    off = [pattern(f, p, True) for f, p in zip(other, power, strict=True)]
    with measuring(engine), _blocked_below(engine, (highest + static) / 2):
        leak, passed = _read_all(
            engine, [pattern(highest, p, True) for p in np.array([[0, top], [top, 0]])], "", seed, False
        )
        if leak > 0.05 * passed:
            raise AodlabError(
                f"The beam block is not in place: the meter gets {100 * leak:.1f} % of the light from "
                f"{highest / MHz:g} MHz, "
                f"and {100 * passed:.1f} % from {static / MHz:g} MHz. Block the first and pass the second."
            )
        measured_off, measured = _read_all(engine, off + on, "Crosstalk", seed, progress).reshape(2, -1)
    target = np.array([p.efficiency * s[0] / s.sum() for p, s in zip(on, shares, strict=True)])
    return result(
        engine,
        "crosstalk",
        {
            "frequency": ("point", other, "Hz"),
            "power": ("point", power[:, 0], "1"),
            "power_other": ("point", power[:, 1], "1"),
            "measured_off": ("point", measured_off, "1"),
            "target": ("point", target, "1"),
            "measured": ("point", measured, "1"),
        },
        error=Metric(two_sigma(measured - target), "Error, 95th percentile", paper="0.5 %"),
        worst=Metric(np.abs(measured - target).max(), "Largest error", paper="1 %"),
        lowest_off=Metric(measured_off[fixed].min(), "Lowest at a fixed power, control off", paper="35 %"),
        highest_off=Metric(measured_off[fixed].max(), "Highest at a fixed power, control off", paper="47 %"),
    )


def _unclipped(engine: Engine, pattern: Pattern) -> Pattern:
    calibration = calibration_of(engine)
    while pattern.efficiency > calibration.reachable(pattern) or np.sqrt(calibration.drive(pattern)[0]).sum() > 0.999:
        pattern = pattern.scaled(0.97)
    return pattern
