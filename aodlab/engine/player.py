"""What the engine needs from whatever gets its programs out of the card."""

import os
import threading
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from aodlab.base.errors import StreamError
from aodlab.base.types import Floats, Samples
from aodlab.core import _native
from aodlab.hardware.card import Card
from aodlab.synthesis.config import CheckedProgram, SynthesisConfig

_open: list["Player"] = []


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


class PlayOptions(NamedTuple):
    """How a program is to be played."""

    preempts: bool = False  # instead of what is playing and queued, rather than after it
    laps: int = 1  # or ENDLESS
    then_blank: bool = False  # rather than hold, if nothing follows
    record: int = 0  # samples


class Detuning(NamedTuple):
    """Hz by which tones are moved to fit a loop."""

    held: tuple[Floats, ...]  # for each axis, each tone of the pattern that is held at the end
    largest: float  # of any tone at any time


class Request(Protocol):
    """A player's own account of one request. core/loop/request.hpp explains each."""

    end: int
    capped: int
    delivered: float
    buffered: float
    stopped_at: int | None
    recording: Samples

    @property
    def state(self) -> _native.State: ...
    @property
    def first(self) -> int: ...
    @property
    def over(self) -> bool: ...
    @property
    def clipped(self) -> int: ...


class Player(ABC):
    """Owns an open card until it is closed. Every error says what became of the output."""

    def __init__(self, card: Card) -> None:
        self.card = card
        self.why_closed = ""
        self._process = os.getpid()
        self._closing = threading.RLock()
        card.source = self.tap
        _open.append(self)

    @abstractmethod
    def offer(self, checked: CheckedProgram, order: PlayOptions, requested: float) -> Request | None:
        """None while there is no room for it. `requested` is when it was asked for, on the monotonic clock."""

    @abstractmethod
    def blank(self) -> Request: ...

    @abstractmethod
    def halt(self) -> Request:
        """Drop what is playing and queued, and hold the tones where they have got to."""

    @abstractmethod
    def use(self, config: SynthesisConfig) -> None:
        """Go on under another calibration."""

    @abstractmethod
    def detuning(self, checked: CheckedProgram) -> Detuning:
        """If it were offered now. Raises if it could never be played."""

    @abstractmethod
    def detuning_of(self, request: Request, checked: CheckedProgram) -> Detuning: ...

    def interrupt(self) -> None:  # noqa: B027 - a player whose offers are quick has nothing to do
        """A blank is coming, so give up any request that is still being made ready."""

    @abstractmethod
    def trigger(self) -> None: ...

    @abstractmethod
    def mark(self, high: bool) -> None: ...

    @abstractmethod
    def wait(self, request: Request, timeout: float | None) -> None:
        """Until the request has played, or never will."""

    @abstractmethod
    def has_played(self, request: Request) -> bool:
        """Whether a request that has been rendered has also left the card."""

    @abstractmethod
    def final_state(self) -> _native.ToneState:
        """What will be held once everything has played."""

    @abstractmethod
    def remaining(self) -> list[tuple[_native.Program, int]]:
        """The programs that have segments left to play, each with the first of those."""

    @property
    @abstractmethod
    def idle(self) -> bool:
        """Whether only a hold is left."""

    @property
    @abstractmethod
    def running(self) -> bool: ...

    @property
    @abstractmethod
    def distortion_count(self) -> int:
        """A count that rises whenever samples are clipped or capped."""

    @abstractmethod
    def stats(self) -> Stats: ...

    @abstractmethod
    def raise_faults(self) -> None:
        """A fault that ended the output is raised every time; one that it survived, once."""

    @abstractmethod
    def _listen(self, samples: int) -> Samples: ...

    @abstractmethod
    def _stop(self) -> None: ...

    def tap(self, samples: int) -> Samples:
        """The next samples that go to the card. Faults that it survives are left for the next request to report."""
        return self._listen(samples) if self.running else np.zeros((samples, self.card.axes), np.int16)

    def _ended(self, fault: str) -> StreamError:
        cause = fault or self.why_closed or "The engine is closed."
        return StreamError(f"{cause} The output is at zero; engine.start() starts it again.")

    def _too_late(self, request: Request, timeout: float) -> str:
        doing = "it is queued" if request.state == _native.State.QUEUED else "it is playing"
        why = "it waits for a trigger" if self.stats().waiting else doing
        return f"The request has not played after {timeout:g} s: {why}. The stream plays on."

    def close(self, reason: str = "") -> None:
        if os.getpid() != self._process:  # a forked child has no thread to stop, and must leave the card alone
            return
        with self._closing:
            if self not in _open:
                return
            self.why_closed = reason
            self._stop()
            _open.remove(self)
            self.card.source = None
            self.card.close()


def release(card: Card) -> None:
    """Close whatever plays on this device from this process, so that running a cell again just works."""
    for player in list(_open):
        if card.same_device(player.card):
            player.close("A newer Engine has taken over this card.")
