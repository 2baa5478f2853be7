"""The player that computes every sample as the card needs it, on a native thread."""

import math
import time
from typing import cast

import numpy as np

from aodlab.base.errors import AodlabError, StreamError, WaitTimeoutError
from aodlab.base.types import Samples
from aodlab.base.units import plural, time_text
from aodlab.core import _native
from aodlab.engine.player import Detuning, Player, PlayOptions, Request, Stats
from aodlab.hardware.card import Card
from aodlab.synthesis.config import CheckedProgram, SynthesisConfig

_TURN = 0.05  # seconds; Python gets a turn this often during a wait, so that a cell can be interrupted
_NAP = 1e-3


class StreamPlayer(Player):
    def __init__(
        self, card: Card, opened: _native.Card, synthesiser: _native.Synthesiser, config: SynthesisConfig
    ) -> None:
        try:
            self.stream = _native.Stream(opened, synthesiser, config.model, config.power_limit, card.restart)
        except RuntimeError as error:
            raise AodlabError(f"The stream could not start: {error}") from None
        self._underruns_told = 0
        super().__init__(card)

    def offer(self, checked: CheckedProgram, order: PlayOptions, requested: float) -> Request | None:
        kind = _native.Kind.SHOW if order.preempts else _native.Kind.PLAY
        return self.stream.offer(kind, requested, checked.program, order.laps, order.then_blank, order.record)

    def blank(self) -> Request:
        return self._send(_native.Kind.BLANK)

    def halt(self) -> Request:
        return self._send(_native.Kind.HALT)

    def use(self, config: SynthesisConfig) -> None:
        self._send(_native.Kind.CALIBRATE, model=config.model)

    def detuning(self, checked: CheckedProgram) -> Detuning:
        held, largest = checked.program.detuning()
        return Detuning(tuple(map(np.array, held[: checked.packed.axes])), largest)

    def detuning_of(self, request: Request, checked: CheckedProgram) -> Detuning:
        return self.detuning(checked)

    def trigger(self) -> None:
        self.stream.trigger()

    def mark(self, high: bool) -> None:
        self.stream.mark(high)

    def _send(self, kind: _native.Kind, model: _native.Model | None = None, record: int = 0) -> _native.Request:
        """Hand over a request that has no program, waiting for room if need be."""
        while not (request := self.stream.offer(kind, time.monotonic(), record=record, model=model)):
            if self.stream.ended:
                self.raise_faults()
            time.sleep(_NAP)
        return request

    def wait(self, request: Request, timeout: float | None) -> None:
        stream = self.stream
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        underruns = stream.underruns
        while not stream.wait(cast(_native.Request, request), max(0, min(_TURN, deadline - time.monotonic()))):
            self.raise_faults()
            if stream.underruns > underruns:
                self._raise_underrun()
            if time.monotonic() >= deadline:
                raise WaitTimeoutError(self._too_late(request, timeout or 0))
        if request.state == _native.State.FAILED or stream.underruns > min(underruns, self._underruns_told):
            self._raise_underrun()

    def has_played(self, request: Request) -> bool:
        return self.stream.played >= request.end

    def final_state(self) -> _native.ToneState:
        return self.stream.final_state()

    def remaining(self) -> list[tuple[_native.Program, int]]:
        return self.stream.remaining()

    @property
    def idle(self) -> bool:
        return self.stream.idle

    @property
    def running(self) -> bool:
        return not self.stream.ended

    @property
    def distortion_count(self) -> int:
        return self.stream.clipped + self.stream.capped

    def stats(self) -> Stats:
        stream = self.stream
        running = self.running
        return Stats(
            samples=stream.samples,
            segments=stream.segments,
            queued=stream.queued if running else 0,
            underruns=stream.underruns,
            restarts=stream.restarts,
            clipped=stream.clipped,
            capped=stream.capped,
            load=stream.load if running else 0.0,
            latency=stream.latency,
            power=stream.power if running else (0.0, 0.0),
            waiting=running and stream.waiting,
            running=running,
            fault="" if running else self._fault(),
        )

    def _fault(self) -> str:
        fault = self.stream.fault
        if fault == "underrun":
            return f"The stream stopped after an underrun: {self._advice()}"
        return fault and f"The stream stopped: {fault.rstrip('.')}."

    def _advice(self) -> str:
        return (
            f"the card ran out of samples, with {time_text(self.card.latency_bounds[1])} of buffer and synthesis "
            f"taking {100 * self.stream.load:.0f} % of real time. Use more blocks, fewer tones or a lower sample rate."
        )

    def raise_faults(self) -> None:
        if self.stream.ended:
            raise self._ended(self._fault())
        if self.stream.underruns > self._underruns_told:
            self._raise_underrun()

    def _raise_underrun(self) -> None:
        # The loop fails its requests a moment before it counts the underrun, and counts it a moment before it ends.
        while not self.stream.ended and not (self.card.restart and self.stream.underruns):
            time.sleep(_NAP)
        if self.stream.ended:
            self.raise_faults()
        underruns = self.stream.underruns
        count = max(1, underruns - self._underruns_told)
        self._underruns_told = underruns
        raise StreamError(
            f"{plural(count, 'underrun')}: {self._advice()} What was queued was dropped, and the stream restarted."
        )

    def _listen(self, samples: int) -> Samples:
        request = self._send(_native.Kind.RECORD, record=samples)
        while not self.stream.wait(request, _TURN):
            if self.stream.ended:
                self.raise_faults()
        return request.recording.reshape(samples, self.card.axes)

    def _stop(self) -> None:
        self.stream.close()
