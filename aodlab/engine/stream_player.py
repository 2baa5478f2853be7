"""The player for stream mode, in which a native thread computes every sample just before the card needs it."""

import math
import time
from typing import cast

import numpy as np

from aodlab.base.errors import AodlabError, StreamError, WaitTimeoutError
from aodlab.base.types import Samples
from aodlab.base.units import plural, time_text
from aodlab.core import _native
from aodlab.engine.player import Assessment, Detuning, Player, PlayOptions, Request, Stats, count_trigger_gaps
from aodlab.hardware.card import Card
from aodlab.synthesis.config import CheckedProgram, SynthesisConfig

# A native wait returns to Python after this many seconds at most, so that a notebook cell can be interrupted.
_MAX_NATIVE_WAIT = 0.05
_POLL_INTERVAL = 1e-3  # seconds


class StreamPlayer(Player):
    """Hands requests to the native stream, and turns its counters and faults into statistics and errors."""

    def __init__(
        self, card: Card, native_card: _native.Card, synthesiser: _native.Synthesiser, config: SynthesisConfig
    ) -> None:
        self._restarts_after_underrun = card.restart
        try:
            self.stream = _native.Stream(
                native_card, synthesiser, config.model, config.power_limit, card.restart, card.markers
            )
        except RuntimeError as error:
            raise AodlabError(f"The stream could not start: {error}") from None
        self._config = config
        self._reported_underruns = 0
        super().__init__(card)

    def create_request(self, checked: CheckedProgram, options: PlayOptions, request_time: float) -> Request:
        kind = _native.Kind.SHOW if options.preempts else _native.Kind.PLAY
        return self.stream.make_request(
            kind, request_time, checked.program, options.laps, options.then_blank, options.record
        )

    def create_blank(self) -> Request:
        return self.stream.make_request(_native.Kind.BLANK, time.perf_counter())

    def create_halt(self) -> Request:
        return self.stream.make_request(_native.Kind.HALT, time.perf_counter())

    def offer(self, request: Request) -> None:
        self.stream.offer(cast(_native.Request, request))

    @property
    def config(self) -> SynthesisConfig:
        return self._config

    def set_config(self, config: SynthesisConfig) -> None:
        request = self.stream.make_request(_native.Kind.CALIBRATE, time.perf_counter(), model=config.model)
        try:
            self._send_control(request)
        finally:
            if request.accepted:
                self._config = config

    def assess(self, checked: CheckedProgram, options: PlayOptions, synthesiser: _native.Synthesiser) -> Assessment:
        # The trigger line is read once a block, and must be seen low between two pulses.
        block_duration = self.card.block_samples / self.card.sample_rate
        delay = block_duration + self.card.latency_bounds[1] if checked.program.waits else 0.0
        gaps = (2 * block_duration,) * count_trigger_gaps(checked, options)
        return Assessment(_program_detuning(checked), delay, gaps)

    def detuning_of(self, request: Request, checked: CheckedProgram) -> Detuning:
        return _program_detuning(checked)

    def trigger(self) -> None:
        self.stream.trigger()

    def mark(self, high: bool) -> None:
        self.stream.mark(high)

    def _send_control(self, request: _native.Request) -> None:
        """Hand the stream a request that has no program, and wait for room in its queue if there is none."""
        while not self.stream.offer(request):
            if self.stream.ended:
                self.raise_faults()
            time.sleep(_POLL_INTERVAL)

    def wait(self, request: Request, timeout: float | None) -> None:
        stream = self.stream
        native_request = cast(_native.Request, request)
        deadline = time.perf_counter() + (math.inf if timeout is None else timeout)
        underruns_before = stream.underruns
        while not stream.wait(native_request, max(0, min(_MAX_NATIVE_WAIT, deadline - time.perf_counter()))):
            self.raise_faults()
            # An underrun during the wait is raised here even if another thread has reported it already.
            if stream.underruns > underruns_before:
                self._raise_underrun()
            if time.perf_counter() >= deadline:
                raise WaitTimeoutError(self._describe_timeout(request, timeout or 0))
        has_failed = request.state == _native.State.FAILED
        if has_failed or stream.underruns > min(underruns_before, self._reported_underruns):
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
            fault="" if running else self._describe_fault(),
        )

    def _describe_fault(self) -> str:
        """Describe the fault that has ended the stream, or return an empty string if it was simply closed."""
        # A stream that does not restart ends at its first underrun, and one that restarts never ends because of one.
        if self.stream.underruns and not self._restarts_after_underrun:
            return f"The stream stopped after an underrun: {self._explain_underrun()}"
        fault = self.stream.fault
        return f"The stream stopped: {fault.rstrip('.')}." if fault else ""

    def _explain_underrun(self) -> str:
        return (
            f"the card ran out of samples, with {time_text(self.card.latency_bounds[1])} of buffer and synthesis "
            f"taking {100 * self.stream.load:.0f} % of real time. Use more blocks, fewer tones or a lower sample rate."
        )

    def raise_faults(self) -> None:
        if self.stream.ended:
            raise self._make_stopped_error(self._describe_fault())
        if self.stream.underruns > self._reported_underruns:
            self._raise_underrun()

    def _raise_underrun(self) -> None:
        """Raise the error for an underrun, as soon as it is known whether the stream has survived it."""
        # The native thread fails its requests a moment before it counts the underrun, and counts it a moment before
        # the stream ends.
        while not self.stream.ended and not (self._restarts_after_underrun and self.stream.underruns):
            time.sleep(_POLL_INTERVAL)
        if self.stream.ended:
            self.raise_faults()
        underruns = self.stream.underruns
        new_underruns = max(1, underruns - self._reported_underruns)
        self._reported_underruns = underruns
        raise StreamError(
            f"{plural(new_underruns, 'underrun')}: {self._explain_underrun()} "
            "What was queued was dropped, and the stream restarted."
        )

    def _tap_running(self, samples: int) -> Samples:
        request = self.stream.make_request(_native.Kind.RECORD, time.perf_counter(), record=samples)
        self._send_control(request)
        while not self.stream.wait(request, _MAX_NATIVE_WAIT):
            if self.stream.ended:
                self.raise_faults()
        return request.recording.reshape(samples, self.card.axes)

    def _stop(self) -> None:
        self.stream.close()
        self.card.close()


def _program_detuning(checked: CheckedProgram) -> Detuning:
    held, largest = checked.program.detuning()
    return Detuning(tuple(np.array(shifts) for shifts in held[: checked.packed.axes]), largest)
