"""The interface between the engine and a player, which delivers programs to the card in one mode."""

import os
import threading
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from aodlab.base.errors import StreamError
from aodlab.base.platform import request_precise_timers
from aodlab.base.types import Floats, Samples
from aodlab.core import _native
from aodlab.hardware.card import Card
from aodlab.patterns.packing import FLAGS, MAX_SEGMENTS, UNTIL_TRIGGER, count_plays
from aodlab.synthesis.config import CheckedProgram, SynthesisConfig

MarkerLevels = NDArray[np.bool_]  # indexed [sample, line]

_open_players: list["Player"] = []


@dataclass(frozen=True)
class Stats:
    """The engine's counters at one moment, as ``engine.stats`` returns them.

    The counts start from zero whenever the engine opens the card.

    Attributes
    ----------
    samples : int
        The number of samples on each channel that have been handed to the card, or in replay mode, that it has played.
    segments : int
        The number of segments of submitted sequences and glides that have played to their end. Every lap counts.
    queued : int
        The number of requests that are playing or waiting to play. In stream mode, the latest sequence or glide
        counts for as long as its last pattern is held, so use ``engine.latest.wait()`` to wait for an empty queue.
    underruns : int
        How often the card has run out of samples. It is always 0 in replay mode.
    restarts : int
        How often the stream has restarted by itself after an underrun.
    clipped : int
        The number of values that have saturated at full scale. Each channel's values count separately.
    capped : int
        The number of blocks in which the power guard has reduced the rf power to the bench's limit. In replay mode it
        counts slots.
    load : float
        The time that synthesis takes, as a fraction of the duration of the samples, averaged over recent blocks. A
        stream cannot keep up if this stays above 1. It is 0 in replay mode, and when the engine is not running.
    latency : float
        The time in seconds from the call of a request to the output of its first sample, for the request that was
        most recently delivered to the card.
    power : tuple of float
        The power fractions of x and y, averaged over the latest block, or in replay mode over the waveform that is
        playing.
    waiting : bool
        Whether a sequence is waiting for a trigger.
    running : bool
        Whether the engine is playing on the card. It is False once the engine is closed or a fault has stopped it.
    fault : str
        A description of the fault that stopped the engine, or an empty string if none has.
    """

    samples: int
    segments: int
    queued: int
    underruns: int
    restarts: int
    clipped: int
    capped: int
    load: float
    latency: float
    power: tuple[float, float]
    waiting: bool
    running: bool
    fault: str


class PlayOptions(NamedTuple):
    """How a program is to be played."""

    preempts: bool = False  # whether it replaces what is playing and queued, instead of following it
    laps: int = 1  # a count, or _native.ENDLESS
    then_blank: bool = False  # whether the output is blanked instead of held if nothing follows
    record: int = 0  # the number of samples to record from its start


class Detuning(NamedTuple):
    """The shifts in Hz that tones are given to fit a loop."""

    held: tuple[Floats, ...]  # for each tone of the final hold, with one array for each axis
    largest: float  # for any tone at any time


class Assessment(NamedTuple):
    """What playing a program would be like in one mode. `Preview` describes the fields."""

    detuning: Detuning
    trigger_delay: float
    trigger_gaps: tuple[float, ...]


class Request(Protocol):
    """A player's own account of one request. Samples are counted from the moment at which the card was opened."""

    end: int  # the index of the sample after its last one, or -1 until that is known
    capped: int  # the number of blocks that the power guard has capped
    delivered: float  # when it reached the card, on the monotonic clock, or 0 until then
    buffered: float  # the seconds for which its first sample then waited in the buffers
    stopped_at: int | None  # the index of the trigger wait at which an underrun left it
    recording: Samples  # the samples that PlayOptions.record asked for, with the channels interleaved

    @property
    def accepted(self) -> bool:
        """Whether the player has taken it on. From then on it plays, unless it is preempted or a fault intervenes."""

    @property
    def gap(self) -> int:
        """The samples for which the output was held before it began, or while it waited for its own next part."""

    @property
    def state(self) -> _native.State:
        """How far the request has got."""

    @property
    def first(self) -> int:
        """The index of its first sample, or -1 until it has begun."""

    @property
    def over(self) -> bool:
        """Whether none of its segments will be played any more."""

    @property
    def clipped(self) -> int:
        """The number of values that have saturated, including those of its hold."""


class Player(ABC):
    """Owns an open card until it is closed, and delivers programs to it.

    Every error that a player raises says what has become of the output. A request is first created, then offered and
    then confirmed. The engine records it before offering it, so whenever a caller is interrupted, the request's
    `accepted` still tells whether it will play.
    """

    _process_id: int | None = None  # It stays None if Ctrl-C interrupts the constructor, and there is nothing to close.

    def __init__(self, card: Card) -> None:
        self.card = card
        self._close_reason = ""
        request_precise_timers()
        self._close_lock = threading.RLock()
        self._process_id = os.getpid()
        card.source = self.tap
        _open_players.append(self)

    @abstractmethod
    def create_request(self, checked: CheckedProgram, options: PlayOptions, request_time: float) -> Request:
        """Return a request to play a program. `request_time` is when the user asked, on the monotonic clock."""

    @abstractmethod
    def create_blank(self) -> Request:
        """Return a request to drop what is playing and queued, and switch all tones off."""

    @abstractmethod
    def create_halt(self) -> Request:
        """Return a request to drop what is playing and queued, and hold the tones where they have got to."""

    @abstractmethod
    def offer(self, request: Request) -> None:
        """Hand a request over without waiting. Requests take effect in the order of these calls."""

    def confirm(self, request: Request) -> bool:
        """Wait for the answer to an offer. Return False if the queue had no room, and raise if it was refused."""
        return request.accepted

    def withdraw(self, request: Request) -> None:  # noqa: B027 - A player that answers at once has nothing to do here.
        """Make sure that a request which has not been accepted yet never will be, unless it is a blank."""

    def refresh(self) -> None:  # noqa: B027 - A player whose requests report by themselves has nothing to do here.
        """Bring the state of all requests up to date."""

    @property
    @abstractmethod
    def config(self) -> SynthesisConfig:
        """The configuration with which the samples are made."""

    @abstractmethod
    def set_config(self, config: SynthesisConfig) -> None:
        """Continue playing with another calibration."""

    @abstractmethod
    def assess(self, checked: CheckedProgram, options: PlayOptions, synthesiser: _native.Synthesiser) -> Assessment:
        """Return what a program would be like if it were offered now, or raise if it could never play."""

    @abstractmethod
    def detuning_of(self, request: Request, checked: CheckedProgram) -> Detuning:
        """Return the detuning that an accepted request was given."""

    def paused_samples(self, request: Request) -> int:
        """Return the samples for which the card has waited for a later part of a request. A stream never does."""
        return 0

    @abstractmethod
    def trigger(self) -> None:
        """Send one software trigger."""

    @abstractmethod
    def mark(self, high: bool) -> None:
        """Set the card's marker output."""

    @abstractmethod
    def wait(self, request: Request, timeout: float | None) -> None:
        """Wait until the request has played or never will. Raise for a fault, or after `timeout` seconds."""

    @abstractmethod
    def has_played(self, request: Request) -> bool:
        """Return whether a request that has been rendered has also left the card."""

    @abstractmethod
    def final_state(self) -> _native.ToneState:
        """Return the tone state that will be held once everything has played."""

    @abstractmethod
    def remaining(self) -> list[tuple[_native.Program, int]]:
        """Return each program that has segments left to play, with the index of the first of those segments."""

    @property
    @abstractmethod
    def idle(self) -> bool:
        """Whether nothing but a hold is left to play."""

    @property
    @abstractmethod
    def running(self) -> bool:
        """Whether the player has been neither closed nor stopped by a fault."""

    @property
    @abstractmethod
    def distortion_count(self) -> int:
        """A count that rises whenever samples are clipped or capped."""

    @abstractmethod
    def stats(self) -> Stats:
        """Return the counters. This never raises."""

    @abstractmethod
    def raise_faults(self) -> None:
        """Raise a StreamError if the player is closed or has met a fault.

        A fault that stopped the output is raised at every call. One from which the player recovered is raised once.
        """

    @abstractmethod
    def _tap_running(self, samples: int) -> Samples:
        """Return the next samples that go to the running card, with their marker bits."""

    @abstractmethod
    def _stop(self) -> None:
        """Stop playing, leave the output at zero, and close the card."""

    def tap(self, samples: int) -> Samples:
        """Return the rf of the next samples that go to the card, or zeros if the player is not running.

        A fault from which the player has recovered is left for the next request to report.
        """
        if not self.running:
            return np.zeros((samples, self.card.axes), np.int16)
        rf, _ = split_markers(self._tap_running(samples), self.card.markers)
        return rf

    def _make_stopped_error(self, fault: str) -> StreamError:
        """Return the error for a call that comes after the player has stopped."""
        cause = fault or self._close_reason or "The engine is closed."
        return StreamError(f"{cause} The output is at zero; engine.start() starts it again.")

    def _describe_timeout(self, request: Request, timeout: float) -> str:
        """Return the message for a wait that has timed out."""
        status = "it is queued" if request.state == _native.State.QUEUED else "it is playing"
        if self.stats().waiting:
            status = "it waits for a trigger"
        return f"The request has not played after {timeout:g} s: {status}. The engine goes on playing."

    def close(self, reason: str = "") -> None:
        """Stop playing and release the card. Later calls raise an error that gives the `reason`."""
        if os.getpid() != self._process_id:  # A forked child has no thread to stop, and must leave the card alone.
            return
        with self._close_lock:
            if self not in _open_players:
                return
            self._close_reason = reason
            self._stop()
            _open_players.remove(self)
            self.card.source = None


def split_markers(samples: Samples, lines: int) -> tuple[Samples, MarkerLevels]:
    """Return the rf of samples that carry this many marker lines, and the levels of those lines."""
    levels = np.empty((len(samples), lines), bool)
    if lines:
        samples = samples.copy()
        _native.decode_markers(samples, levels)
    return samples, levels


def count_trigger_gaps(checked: CheckedProgram, options: PlayOptions) -> int:
    """Return how many of a program's trigger waits are followed by another, in the same lap or the next."""
    is_wait = checked.packed.layout[:, FLAGS] & UNTIL_TRIGGER > 0
    waits = int(count_plays(checked.packed)[is_wait].sum())
    return min(MAX_SEGMENTS, max(0, waits - 1) if options.laps == 1 else waits)


def close_players_on(card: Card) -> None:
    """Close every player in this process that uses the card's device, so that a notebook cell can be run again."""
    for player in list(_open_players):
        if card.same_device(player.card):
            player.close("A newer Engine has taken over this card.")
