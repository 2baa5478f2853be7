"""The simulated card, which also keeps the simulated bench's time."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from aodlab.base.arguments import integer, positive
from aodlab.base.errors import AodlabError
from aodlab.base.types import Samples
from aodlab.core import _native
from aodlab.hardware.card import Card
from aodlab.hardware.sequencer import M4I_FAMILY
from aodlab.simulation.sequencer import SimulatedSequencer

_FULL_SPEED = 0  # A device takes this speed to mean that there is no slow motion.
_MAX_RECORDED_SAMPLES = 2**26
_SIGN_BIT = 0x8000


class SimulatedCard(Card):
    """A card with no hardware behind it. `Bench.simulated` creates one as ``bench.card``.

    On the wall clock the card plays in real time, so a stream can have underruns. The virtual clock waits for the
    synthesis instead.
    """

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
        markers: int = 0,
    ) -> None:
        """Create the card.

        Parameters
        ----------
        axes : int
            The number of channels, 1 or 2.
        sample_rate : float
            The sample rate, in samples per second.
        block_samples : int
            The number of samples in each block of the ring buffer.
        blocks : int
            The number of blocks in the ring buffer.
        clock : {"virtual", "wall"}
            The clock that paces the output.
        external_start : bool
            Whether the output waits for `pulse_start`.
        restart : bool
            Whether a stream starts again after an underrun.
        mode : {"stream", "replay"}
            The mode in which an engine plays on this card.
        frequency_tolerance : float
            The largest detuning by which a held tone may be made to fit a loop, in Hz.
        markers : int
            The number of digital outputs that `Sequence.marker` drives.
        """
        self.name = f"simulated card, {clock} clock"
        self.axes = axes
        self.sample_rate = sample_rate
        self.block_samples = block_samples
        self.blocks = blocks
        self.paced = clock == "wall"
        self.restart = restart
        self.mode = mode
        self.frequency_tolerance = frequency_tolerance
        self.markers = markers
        if mode == "replay":
            self.output_fifo_samples = M4I_FAMILY.lookahead_samples(axes)
        self._external_start = external_start
        self._device: _native.Card | SimulatedSequencer | None = None  # It exists only while the card is open.
        self._speed: float | None = None
        self._skipped_seconds = 0.0
        self._recording_lock = threading.Lock()

    def open(self) -> _native.Card:
        """Open the card in stream mode, and return the native device."""
        self._device = _native.simulated_card(
            self.axes, self.sample_rate, self.block_samples, self.blocks, self.paced, self._external_start
        )
        self._apply_speed()
        return self._device

    def open_sequencer(self) -> SimulatedSequencer:
        """Open the card in replay mode, and return its sequencer."""
        self._device = SimulatedSequencer(self.axes, self.sample_rate, self.paced, self._external_start)
        self._apply_speed()
        return self._device

    def close(self) -> None:
        """Release the device. The engine calls this when it closes."""
        self._device = None

    def _require_device(self) -> _native.Card | SimulatedSequencer:
        if self._device is None:
            raise AodlabError("No engine is streaming to this card.")
        return self._device

    def _apply_speed(self) -> None:
        if self._device is not None:
            self._device.set_speed(self._speed or _FULL_SPEED)

    @property
    def speed(self) -> float | None:
        """The speed of slow motion, in seconds of a sequence for each second of real time.

        At a speed of 1e-4, a move of 200 µs takes two seconds, which is slow enough to watch. With None, the default,
        sequences play as fast as they are computed. It can be set at any time.

        Raises
        ------
        AodlabError
            If it is set to a number that is not positive, or to any number on the wall clock.
        """
        return self._speed

    @speed.setter
    def speed(self, speed: float | None) -> None:
        if self.paced and speed is not None:
            raise AodlabError('Slow motion needs clock="virtual".')
        self._speed = None if speed is None else positive("speed", speed)
        self._apply_speed()

    @property
    def marker(self) -> bool:
        """Whether the marker output is high. `Engine.mark` sets it, and it is low while the card is closed."""
        return self._device is not None and self._device.marker

    def pulse_start(self) -> None:
        """Send the start trigger, for which a bench with ``start="external"`` waits before it plays anything.

        Raises
        ------
        AodlabError
            If no engine has the card open.
        """
        self._require_device().pulse_start()

    def pulse_trigger(self) -> None:
        """Send a rising edge to the trigger line, as an experiment does to end a `Sequence.wait_for_trigger`.

        Raises
        ------
        AodlabError
            If no engine has the card open.
        """
        self._require_device().pulse_trigger()

    def output(self, samples: int) -> Samples:
        """Return the next samples that the card puts out. The simulated instruments compute their light from these.

        Parameters
        ----------
        samples : int
            The number of samples.

        Returns
        -------
        ndarray of int16
            An array of shape (samples, axes). It is all zeros if no engine has the card open.
        """
        source = self.source  # It is read only once, because another thread may close the engine.
        if source is None:
            return np.zeros((samples, self.axes), np.int16)
        return source(samples)

    def read_connectors(self, samples: int) -> tuple[Samples, NDArray[np.bool_]]:
        """Return the next stretch of the rf together with the marker lines, as an oscilloscope would see them.

        The card takes both from the samples that reach it, as a real card does.

        Parameters
        ----------
        samples : int
            The number of samples.

        Returns
        -------
        rf : ndarray of int16
            An array of shape (samples, axes). It is all zeros if no engine has the card open.
        markers : ndarray of bool
            An array of shape (samples, markers), which is True where a line is high.

        Examples
        --------
        >>> with Engine(Bench.simulated(markers=2)) as engine:
        ...     rf, markers = engine.bench.card.read_connectors(1000)
        >>> rf.shape, markers.shape
        ((1000, 2), (1000, 2))
        """
        samples = integer("samples", samples, 1, _MAX_RECORDED_SAMPLES)
        words = np.zeros((samples, self.axes), np.uint16)
        recorded = np.frombuffer(self._record(samples), np.uint16).reshape(-1, self.axes)
        words[: len(recorded)] = recorded
        # Each line in turn takes the top bit of the next channel, whose other bits then move up.
        markers = np.zeros((samples, self.markers), bool)
        for line in range(self.markers):
            channel = words[:, line % self.axes]
            markers[:, line] = channel >= _SIGN_BIT
            channel <<= 1
        return words.view(np.int16), markers

    def _record(self, samples: int) -> bytes:
        """Return the bytes of the next samples that reach the card. If it stops, they may be fewer."""
        device = self._device
        if device is None:
            return b""
        with self._recording_lock:
            device.start_recording(samples)
            self.output(samples)  # Asking for samples makes the virtual clock run.
            if device.is_recording():
                self.output(1)  # A stream hands its last block to the card only after that block has been tapped.
            return device.finish_recording()

    @contextmanager
    def paused_clock(self) -> Iterator[None]:
        """Return a context in which the virtual clock stands still unless something asks for samples.

        An idle stream otherwise advances by a few blocks each second. A measurement would then depend on the computer's
        timing, and could not be repeated from its seed.

        Raises
        ------
        AodlabError
            If no engine has the card open.
        """
        device = self._require_device()
        device.step(1)  # The device counts the contexts that are open, so they can be nested.
        try:
            yield
        finally:
            device.step(-1)

    def now(self) -> float:
        """Return the bench's time in seconds, from an arbitrary origin.

        On the virtual clock, only `skip` and `sleep` advance it. The microseconds for which sequences play are ignored.
        """
        real_time = time.perf_counter() if self.paced else 0.0
        return self._skipped_seconds + real_time

    def skip(self, seconds: float) -> None:
        """Advance the bench's time at once, on either clock."""
        self._skipped_seconds += seconds

    def sleep(self, seconds: float) -> None:
        """Let the bench's time pass. This really sleeps on the wall clock, and returns at once on the virtual clock."""
        if self.paced:
            time.sleep(seconds)
        else:
            self.skip(seconds)
