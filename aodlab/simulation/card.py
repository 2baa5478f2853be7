"""A card with no hardware behind it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from aodlab._errors import AodlabError, positive
from aodlab.core import _native
from aodlab.hardware.card import Card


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
    ) -> None:
        self.name = f"simulated card, {clock} clock"
        self.axes, self.sample_rate, self.block_samples, self.blocks = axes, sample_rate, block_samples, blocks
        self.paced, self.restart, self._external_start = clock == "wall", restart, external_start
        self._native: _native.Card | None = None
        self._speed: float | None = None
        self._slept = 0.0

    def _open(self) -> _native.Card:
        self._native = _native.simulated_card(
            self.axes, self.sample_rate, self.block_samples, self.blocks, self.paced, self._external_start
        )
        self._native.set_speed(self._speed or 0)
        return self._native

    def _close(self) -> None:
        self._native = None

    def _opened(self) -> _native.Card:
        if self._native is None:
            raise AodlabError("No engine is streaming to this card.")
        return self._native

    @property
    def speed(self) -> float | None:
        """Slow motion on the virtual clock: the seconds of a sequence played in a second. None is flat out."""
        return self._speed

    @speed.setter
    def speed(self, speed: float | None) -> None:
        if self.paced and speed is not None:
            raise AodlabError('Slow motion needs clock="virtual".')
        self._speed = None if speed is None else positive("speed", speed)
        if self._native is not None:
            self._native.set_speed(self._speed or 0)

    @property
    def marker(self) -> bool:
        """The level of the marker output."""
        return self._native is not None and self._native.marker

    def pulse_start(self) -> None:
        """Send the external start trigger."""
        self._opened().pulse_start()

    def pulse_trigger(self) -> None:
        """Send a rising edge to the trigger line."""
        self._opened().pulse_trigger()

    @contextmanager
    def _repeatable(self) -> Iterator[None]:
        native = self._opened()
        native.step(1)
        try:
            yield
        finally:
            native.step(-1)

    def _now(self) -> float:
        """The bench's time in seconds. Virtual waits cost nothing, and microseconds of stream count for nothing."""
        return self._slept + (time.monotonic() if self.paced else 0.0)
