"""What the procedures share: taking over the engine, reading the meter, and showing progress."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, NamedTuple, SupportsFloat

import numpy as np
import xarray as xr

from aodlab.base import netcdf
from aodlab.base.arguments import instance, integer, number, positive
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.bench.bench import provenance
from aodlab.calibration.calibration import Calibration, digest
from aodlab.engine import Engine
from aodlab.engine.engine import player_of
from aodlab.engine.ticket import Ticket
from aodlab.hardware.meters import CallableMeter
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.tones import Tones
from aodlab.simulation.card import SimulatedCard
from aodlab.simulation.instruments import SimulatedMeter
from aodlab.simulation.physics import PAPER_BAND

Progress = bool | Callable[[int, int], None]
_TRIES = 3
_PLAUSIBLE = (-0.2, 3.0)  # a reading, over the light before the AODs
_BASELINE_EVERY = 40  # patterns


@contextmanager
def measuring(engine: Engine) -> Iterator[None]:
    """However the measurement ends, the light is left off."""
    instance("engine", engine, Engine)
    player_of(engine).raise_faults()
    card = engine.bench.card
    with engine.reserve(), card.stepping() if isinstance(card, SimulatedCard) else nullcontext():
        try:
            engine.blank().wait()
            yield
        finally:
            with suppress(AodlabError):
                engine.blank()


@contextmanager
def counting(progress: Progress, total: int, label: str, done: int = 0) -> Iterator[Callable[[], None]]:
    """Yields a function to call after each step. `progress` is a switch for the bar, or takes (done, total)."""
    from tqdm import tqdm

    with tqdm(
        total=total,
        initial=done,
        desc=label,
        disable=progress is not True,
        mininterval=0.5,
        smoothing=0.05,
        file=sys.stdout,
        ncols=88,
    ) as bar:

        def step() -> None:
            nonlocal done
            done += 1
            bar.update()
            if callable(progress):
                progress(done, total)

        yield step


def require_undisturbed(engine: Engine, ticket: Ticket | None) -> None:
    """`ticket` is the measurement's own latest."""
    player_of(engine).raise_faults()
    if ticket and engine.latest is not ticket:
        raise AodlabError("Something else changed or blanked the light, so the measurement has stopped.")


class Photometer:
    """Shows a pattern, lets the meter settle, and reads it. From then on, nothing else may change the light."""

    def __init__(self, engine: Engine, settle: float | None = None) -> None:
        self.engine, self.bench = engine, engine.bench
        self._meter = CallableMeter(self.bench.power_meter.read)
        if self.bench.reference_power is None:
            raise AodlabError("The light before the AODs is not known; set bench.reference_power, in watts.")
        self.reference = positive("bench.reference_power", self.bench.reference_power)
        self.settle = number("settle", self.bench.settle if settle is None else settle, 0, unit=" s")
        self._baseline, self._since_baseline = 0.0, 0
        self._ticket: Ticket | None = None

    def share(self, pattern: Pattern | None, readings: int = 1) -> float:
        """The meter's mean reading as a share of the input light, with its offset still in it."""
        self._require_undisturbed()
        self._ticket = self.engine.blank() if pattern is None else self.engine.show(pattern, scale=not pattern.raw)
        self._ticket.wait()
        self._let_time_pass(self.settle)
        share = sum(self._read() for _ in range(readings)) / readings
        self._require_undisturbed()
        if self.bench.on_reading:
            self.bench.on_reading(pattern, share)
        return share

    def warm_up(self, pattern: Pattern, seconds: float, stopped: Callable[[], bool]) -> None:
        self._ticket = self.engine.show(pattern)
        self._ticket.wait()
        while seconds > 0 and not stopped():
            step = min(seconds, 0.2) if self.bench.card.paced else seconds
            self._let_time_pass(step)
            self._require_undisturbed()
            seconds -= step

    def _let_time_pass(self, seconds: float) -> None:
        meter, card = self.bench.power_meter, self.bench.card
        if not seconds:
            return
        if isinstance(meter, SimulatedMeter):
            meter.wait(seconds)
        elif isinstance(card, SimulatedCard):
            card.sleep(seconds)
        else:
            time.sleep(seconds)

    def _require_undisturbed(self) -> None:
        require_undisturbed(self.engine, self._ticket)

    def _read(self) -> float:
        for _ in range(_TRIES):
            try:
                watts = self._meter.read()
                if _PLAUSIBLE[0] < watts / self.reference < _PLAUSIBLE[1]:
                    return watts / self.reference
                problem = f"The power meter read {watts:g} W, but the light before the AODs is {self.reference:g} W."
            except AodlabError as error:
                problem = str(error)
        raise AodlabError(f"{problem} That happened {_TRIES} times in a row.")

    def efficiency(self, pattern: Pattern, readings: int = 1) -> float:
        """With the offset taken out, by a baseline that is renewed now and then."""
        if self._since_baseline % _BASELINE_EVERY == 0:
            self._baseline = self.share(None, 3)
        self._since_baseline += 1
        return self.share(pattern, readings) - self._baseline


def with_y(engine: Engine, x: Tones, y_frequency: float, y_level: float, raw: bool = False) -> Pattern:
    """`x` with a single y tone, if there is a y axis."""
    return Pattern(x, Tones(y_frequency, y_level) if axes_of(engine) == 2 else None, raw=raw)


def axes_of(engine: Engine) -> int:
    return engine.calibration.axes if engine.calibration else engine.bench.card.axes


def calibration_of(engine: Engine) -> Calibration:
    instance("engine", engine, Engine)
    if engine.calibration is None:
        raise AodlabError("This procedure needs a calibration; run `calibrate` first.")
    return engine.calibration


def band_of(engine: Engine) -> tuple[float, float]:
    own, calibrated = engine.bench.band, calibration_of(engine).band
    return max(own[0], calibrated[0]), min(own[1], calibrated[1])


def as_in_paper(engine: Engine, frequency: float) -> float:
    """The frequency that lies in this band where `frequency` lies in the paper's."""
    return float(np.interp(frequency, PAPER_BAND, band_of(engine)))


def generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(integer("seed", seed, 0, 2**53))


class Metric(NamedTuple):
    value: SupportsFloat  # SI, or a fraction
    label: str
    shown_in: str = "%"  # or "µs", "ms", "MHz", "dB", ""
    paper: str = ""


def result(engine: Engine, procedure: str, variables: dict[str, Any], **metrics: Metric) -> xr.Dataset:
    """A procedure's data, with its metrics as scalar variables. Variables are (dimensions, values, unit)."""
    data = xr.Dataset({name: (dims, values, {"units": unit}) for name, (dims, values, unit) in variables.items()})
    for name, metric in metrics.items():
        unit = {"µs": "s", "ms": "s", "MHz": "Hz", "dB": "dB", "MHz/µs": "Hz/s"}.get(metric.shown_in, "1")
        data[name] = (
            (),
            float(metric.value),
            {"units": unit, "long_name": metric.label, "shown_in": metric.shown_in, "paper": metric.paper},
        )
    parent = digest(engine.calibration) if engine.calibration else None
    return data.assign_attrs(
        netcdf.standard_attributes(
            "result", procedure=procedure, **provenance(engine.bench), parent=parent, backend=engine.backend
        )
    )


def two_sigma(error: Floats) -> float:
    """The 95th percentile of the size, as the paper quotes errors."""
    return float(np.percentile(np.abs(error), 95)) if np.size(error) else float("nan")
