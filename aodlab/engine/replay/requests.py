"""What the replay player knows of one request. Only the card's thread changes it, apart from cancelling it."""

from collections.abc import Callable

import numpy as np

from aodlab.base.types import Floats, Samples
from aodlab.core import _native
from aodlab.engine.player import PlayOptions
from aodlab.engine.replay.threads import Task
from aodlab.patterns.packing import count_plays
from aodlab.synthesis.config import CheckedProgram


class Decision:
    """Settles whether the card's thread commits to a command or its caller cancels it, whichever comes first.

    It takes no lock, so an interrupted caller cannot leave it half done.
    """

    def __init__(self) -> None:
        self._outcome: dict[str, bool] = {}

    def commit(self) -> bool:
        """Commit to the command, and return whether that was still possible."""
        return self._outcome.setdefault("committed", True)

    def cancel(self) -> None:
        self._outcome.setdefault("committed", False)

    @property
    def is_committed(self) -> bool:
        return self._outcome.get("committed") is True

    @property
    def is_cancelled(self) -> bool:
        return self._outcome.get("committed") is False


class ReplayRequest:
    """A request in replay mode. The card reports nothing by itself, so reading its progress first polls the card.

    Parameters
    ----------
    checked : CheckedProgram or None
        What to play. It is None for a halt and for a blank.
    options : PlayOptions
        How to play it.
    requested : float
        When it was asked for, on the monotonic clock.
    refresh : callable
        Brings the player up to date with the card.
    """

    def __init__(
        self, checked: CheckedProgram | None, options: PlayOptions, requested: float, refresh: Callable[[], None]
    ) -> None:
        self.checked = checked
        self.options = options
        self.requested = requested
        self.decision = Decision()
        self.is_blank = False
        self.answer: Task[bool] | None = None  # This tells whether the card's thread has found room for it.
        self.is_endless = options.laps == _native.ENDLESS
        self.triggers_before = 0  # Its waits count only the software triggers after these.
        self.missed_links = 0
        self.final_state = _native.ToneState()
        self.held_detuning: tuple[Floats, ...] = ()
        self.largest_detuning = 0.0
        self.may_distort = False
        self.tone_count = 0 if checked is None else len(checked.packed.level)
        self.uncounted_segments = 0
        if checked is not None and not options.preempts:
            self.uncounted_segments = options.laps * int(
                count_plays(checked.packed)[checked.packed.durations > 0].sum()
            )

        self.known_state = _native.State.QUEUED
        self.known_first = -1
        self.gap_before = 0
        self.paused = 0  # The samples for which the card has waited for a later part of the request.
        self.known_clipped = 0
        self.over = False
        self.end = -1
        self.capped = 0
        self.delivered = 0.0
        self.buffered = 0.0
        self.stopped_at: int | None = None
        self.recording: Samples = np.empty(0, np.int16)
        self._refresh = refresh

    @property
    def accepted(self) -> bool:
        return self.decision.is_committed

    @property
    def state(self) -> _native.State:
        if not self.over:
            self._refresh()
        return self.known_state

    @property
    def first(self) -> int:
        if not self.over and not self.has_begun:
            self._refresh()
        return self.known_first

    @property
    def gap(self) -> int:
        return self.gap_before + self.paused

    @property
    def clipped(self) -> int:
        if self.may_distort:
            self._refresh()
        return self.known_clipped

    @property
    def has_begun(self) -> bool:
        return self.known_first >= 0

    def begin(self, sample: int, gap: int) -> None:
        self.gap_before = gap
        self.known_first = sample
        if self.known_state == _native.State.QUEUED:
            self.known_state = _native.State.PLAYING

    def finish(self, sample: int) -> None:
        """Record that the request has played to its end, or an endless one through its first lap."""
        if self.known_state == _native.State.PLAYING:
            self.end = sample
            self.known_state = _native.State.RENDERED
        if not self.is_endless:
            self.retire()

    def retire(self) -> None:
        """Record that no more of the request is meant to play. Unless it has played, it counts as replaced."""
        if self.known_state != _native.State.RENDERED:
            self.known_state = _native.State.REPLACED
        self.over = True
        self.checked = None
