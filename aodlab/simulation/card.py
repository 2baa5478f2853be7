"""A card with no hardware behind it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from aodlab.base.arguments import positive
from aodlab.base.errors import AodlabError
from aodlab.base.types import Samples
from aodlab.core import _native
from aodlab.hardware.card import Card
from aodlab.simulation.sequencer import SimulatedSequencer


class SimulatedCard(Card):
    """On the wall clock it drains in real time and counts underruns. The virtual clock waits for the synthesiser."""

    def __init__(
        self,
        axes: int,
        sample_rate: float,
        block_samples: int,
        blocks: int,
        clock: str,
        external_start: bool,
        restart: bool,
        mode: str,
        frequency_tolerance: float,
    ) -> None:
        self.name = f"simulated card, {clock} clock"
        self.axes = axes
        self.sample_rate = sample_rate
        self.block_samples = block_samples
        self.blocks = blocks
        self.paced = clock == "wall"
        self.restart = restart
        self.mode = mode
        self.frequency_tolerance = frequency_tolerance
        self._external_start = external_start
        self._device: _native.Card | SimulatedSequencer | None = None
        self._speed: float | None = None
        self._skipped = 0.0

    def open(self) -> _native.Card:
        self._device = _native.simulated_card(
            self.axes, self.sample_rate, self.block_samples, self.blocks, self.paced, self._external_start
        )
        self._device.set_speed(self._speed or 0)
        return self._device

    def open_sequencer(self) -> SimulatedSequencer:
        self._device = SimulatedSequencer(self.axes, self.sample_rate, self.paced, self._external_start)
        self._device.set_speed(self._speed or 0)
        return self._device

    def close(self) -> None:
        self._device = None

    def _opened(self) -> _native.Card | SimulatedSequencer:
        if self._device is None:
            raise AodlabError("No engine is streaming to this card.")
        return self._device

    @property
    def speed(self) -> float | None:
        """Slow motion on the virtual clock: the seconds of a sequence played in a second. None is flat out."""
        return self._speed

    @speed.setter
    def speed(self, speed: float | None) -> None:
        if self.paced and speed is not None:
            raise AodlabError('Slow motion needs clock="virtual".')
        self._speed = None if speed is None else positive("speed", speed)
        if self._device is not None:
            self._device.set_speed(self._speed or 0)

    @property
    def marker(self) -> bool:
        """The level of the marker output."""
        return self._device is not None and self._device.marker

    def pulse_start(self) -> None:
        """Send the external start trigger."""
        self._opened().pulse_start()

    def pulse_trigger(self) -> None:
        """Send a rising edge to the trigger line."""
        self._opened().pulse_trigger()

    def output(self, samples: int) -> Samples:
        """The next samples that go out."""
        source = self.source
        return source(samples) if source else np.zeros((samples, self.axes), np.int16)

    @contextmanager
    def stepping(self) -> Iterator[None]:
        """While inside, the virtual clock moves only on request, so that a seed repeats a measurement."""
        device = self._opened()
        device.step(1)
        try:
            yield
        finally:
            device.step(-1)

    def now(self) -> float:
        """The bench's time in seconds. Virtual waits cost nothing, and microseconds of stream count for nothing."""
        return self._skipped + (time.monotonic() if self.paced else 0.0)

    def skip(self, seconds: float) -> None:
        """Put the bench's time forward."""
        self._skipped += seconds

    def sleep(self, seconds: float) -> None:
        """Let the bench's time pass, which on the virtual clock takes none."""
        if self.paced:
            time.sleep(seconds)
        else:
            self.skip(seconds)
