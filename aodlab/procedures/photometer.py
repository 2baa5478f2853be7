"""Measurement of a pattern's light with the bench's power meter."""

import time
from collections.abc import Callable

from aodlab.base.arguments import number, positive
from aodlab.base.errors import AodlabError
from aodlab.engine import Engine
from aodlab.engine.ticket import Ticket
from aodlab.hardware.meters import CallableMeter
from aodlab.patterns.pattern import Pattern
from aodlab.procedures.common import require_undisturbed
from aodlab.simulation.card import SimulatedCard
from aodlab.simulation.instruments import SimulatedMeter

_MAX_ATTEMPTS = 3
# A reading outside these limits, as a fraction of the input light, is taken for a fault of the meter.
_MIN_READING = -0.2
_MAX_READING = 3.0
_BASELINE_INTERVAL = 40  # patterns
_BASELINE_READINGS = 3
_WARM_UP_POLL_INTERVAL = 0.2  # seconds


class Photometer:
    """Shows patterns, lets the power meter settle, and reads it.

    After the first pattern, it raises if anything else has changed the light. `settle` is in seconds, and is by default
    the bench's settling time.
    """

    def __init__(self, engine: Engine, settle: float | None = None) -> None:
        self._engine = engine
        self._bench = bench = engine.bench
        self._meter = CallableMeter(bench.power_meter.read)
        if bench.reference_power is None:
            raise AodlabError("The light before the AODs is not known; set bench.reference_power, in watts.")
        self.reference_power = positive("bench.reference_power", bench.reference_power)
        self.settle = number("settle", bench.settle if settle is None else settle, 0, unit=" s")
        self._baseline = 0.0
        self._pattern_count = 0
        self._ticket: Ticket | None = None

    def measure_efficiency(self, pattern: Pattern, readings: int = 1) -> float:
        """Return a pattern's efficiency: the mean reading, minus a dark baseline that is renewed regularly."""
        if self._pattern_count % _BASELINE_INTERVAL == 0:
            self._baseline = self.read(None, _BASELINE_READINGS)
        self._pattern_count += 1
        return self.read(pattern, readings) - self._baseline

    def read(self, pattern: Pattern | None, readings: int = 1) -> float:
        """Show a pattern, or darkness for None, and return the mean reading as a fraction of the input light.

        The meter's offset is not subtracted.
        """
        require_undisturbed(self._engine, self._ticket)
        if pattern is None:
            self._ticket = self._engine.blank()
        else:
            self._ticket = self._engine.show(pattern, scale=not pattern.raw)
        self._ticket.wait()
        self._sleep(self.settle)
        mean = sum(self._read_with_retries() for _ in range(readings)) / readings
        require_undisturbed(self._engine, self._ticket)
        if self._bench.on_reading:
            self._bench.on_reading(pattern, mean)
        return mean

    def warm_up(self, pattern: Pattern, duration: float, is_stopped: Callable[[], bool]) -> None:
        """Show a pattern for `duration` seconds, or until `is_stopped` returns True."""
        self._ticket = self._engine.show(pattern)
        self._ticket.wait()
        remaining = duration
        while remaining > 0 and not is_stopped():
            step = min(remaining, _WARM_UP_POLL_INTERVAL) if self._bench.card.paced else remaining
            self._sleep(step)
            require_undisturbed(self._engine, self._ticket)
            remaining -= step

    def _sleep(self, duration: float) -> None:
        """Wait for `duration` seconds on the bench's own clock, which may be simulated."""
        if not duration:
            return
        meter = self._bench.power_meter
        card = self._bench.card
        if isinstance(meter, SimulatedMeter):
            meter.wait(duration)
        elif isinstance(card, SimulatedCard):
            card.sleep(duration)
        else:
            time.sleep(duration)

    def _read_with_retries(self) -> float:
        for _ in range(_MAX_ATTEMPTS):
            try:
                watts = self._meter.read()
            except AodlabError as error:
                problem = str(error)
                continue
            fraction = watts / self.reference_power
            if _MIN_READING < fraction < _MAX_READING:
                return fraction
            problem = f"The power meter read {watts:g} W, but the light before the AODs is {self.reference_power:g} W."
        raise AodlabError(f"{problem} That happened {_MAX_ATTEMPTS} times in a row.")
