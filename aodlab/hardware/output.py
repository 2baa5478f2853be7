"""A native stream on an open card: requests in, faults out."""

import os
import threading
import time
from dataclasses import dataclass, fields, replace
from typing import Any

from aodlab._errors import Samples, StreamError, WaitTimeoutError
from aodlab._units import time_text
from aodlab.core import _native
from aodlab.hardware.card import Card

PLAY, SHOW, CALIBRATE, RECORD = range(4)
STATES = ("queued", "playing", "played", "replaced", "failed")
_open: list["Output"] = []


@dataclass(frozen=True)
class Stats:
    """The stream's counters at one moment. Samples are counted for one channel."""

    samples: int  # handed to the card
    segments: int  # played to their end
    queued: int  # submissions playing, held or waiting
    underruns: int
    restarts: int
    clipped: int  # values saturated at full scale
    capped: int  # blocks turned down to keep the power limit
    load: float  # the share of real time that synthesis takes
    latency: float  # seconds from the latest request to its first sample
    power: tuple[float, float]  # mean rf power fraction of the latest block, x and y
    waiting: bool  # for a trigger
    running: bool
    fault: str


class Output:
    """Owns the card until it is closed. Every error says what became of the output."""

    def __init__(self, card: Card, stream: _native.Stream) -> None:
        self.card, self.stream = card, stream
        self._closed, self._reported, self._process = "", 0, os.getpid()
        self._closing = threading.RLock()
        self.clips_told = -1  # the first sample of the last request whose clipping was reported
        card._output = self
        _open.append(self)

    @staticmethod
    def release(card: Card) -> None:
        """Close whatever streams to this device from this process, so that running a cell again just works."""
        for output in list(_open):
            if card._is(output.card):
                output.close("A newer Engine has taken over this card.")

    @property
    def running(self) -> bool:
        return not self.stream.ended

    def stats(self) -> Stats:
        stream = self.stream
        values: dict[str, Any] = {f.name: getattr(stream, f.name) for f in fields(Stats) if f.name != "running"}
        stats = replace(Stats(**values, running=self.running), fault=self._fault())
        return stats if stats.running else replace(stats, power=(0.0, 0.0), load=0.0, queued=0, waiting=False)

    def _fault(self) -> str:
        fault = self.stream.fault
        if fault != "underrun":
            return fault and f"The stream stopped: {fault.rstrip('.')}."
        return f"The stream stopped after an underrun: {self._advice()}"

    def _advice(self) -> str:
        return (
            f"the card ran out of samples, with {time_text(self.card.latency_bounds[1])} of buffer and synthesis "
            f"taking {100 * self.stream.load:.0f} % of real time. Use more blocks, fewer tones or a lower sample rate."
        )

    def raise_faults(self) -> None:
        """A fault that ended the stream is raised every time; an underrun that it survived, once."""
        if self.stream.ended:
            cause = self._fault() or self._closed or "The engine is closed."
            raise StreamError(f"{cause} The output is at zero; engine.start() starts it again.")
        if self.stream.underruns > self._reported:
            self._raise_underrun()

    def _raise_underrun(self) -> None:
        if not self.card.restart:
            # The loop counts an underrun a moment before it ends, and no later call may find it still running.
            while not self.stream.ended:
                time.sleep(1e-4)
            self.raise_faults()
        count, self._reported = max(1, self.stream.underruns - self._reported), self.stream.underruns
        raise StreamError(
            f"{count} underrun{'s' * (count > 1)}: {self._advice()} "
            "What was queued was dropped, and the stream restarted."
        )

    def send(self, kind: int, model: _native.Model | None = None, record: int = 0) -> _native.Request:
        """Hand over a request that has no program, waiting for room if need be."""
        while not (request := self.stream.offer(kind, None, model, False, record, time.monotonic())):
            if self.stream.ended:
                self.raise_faults()
            time.sleep(1e-3)
        return request

    def wait(self, request: _native.Request, timeout: float | None, loud: bool = True) -> None:
        """Until the request is settled. Python gets a turn every 50 ms, so that a cell can be interrupted."""
        stream, deadline = self.stream, time.monotonic() + (1e9 if timeout is None else timeout)
        underruns = stream.underruns
        while not stream.wait(request, max(0, min(0.05, deadline - time.monotonic()))):
            if loud or stream.ended:
                self.raise_faults()
            if loud and stream.underruns > underruns:
                self._raise_underrun()
            if time.monotonic() >= deadline:
                why = "it waits for a trigger" if stream.waiting else f"it is {STATES[min(request.state, 1)]}"
                raise WaitTimeoutError(f"The request has not played after {timeout:g} s: {why}. The stream plays on.")
        if loud and (STATES[request.state] == "failed" or stream.underruns > min(underruns, self._reported)):
            self._raise_underrun()

    def tap(self, samples: int) -> Samples:
        """Faults that the stream survives are left for the engine's next call to report."""
        request = self.send(RECORD, record=samples)
        self.wait(request, None, loud=False)
        return request.recording.reshape(samples, self.card.axes)

    def close(self, reason: str = "") -> None:
        if os.getpid() != self._process:  # a forked child has no thread to stop, and must leave the card alone
            return
        with self._closing:
            if self not in _open:
                return
            self._closed = reason
            self.stream.close()
            _open.remove(self)
            self.card._output = None
            self.card._close()
