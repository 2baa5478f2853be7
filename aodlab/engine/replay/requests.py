"""The replay player's account of one request."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aodlab.base.types import Floats, Samples
from aodlab.core import _native


class ReplayRequest:
    """The card reports nothing by itself, so reading a request's progress first has the player `look` at the card."""

    def __init__(self, look: Callable[[], None], triggers_before: int = 0) -> None:
        self._look = look
        self.triggers_before = triggers_before
        self.program: _native.Program | None = None
        self.endless = False
        self.segments = 0  # that count as played once it ends
        self.will_clip = 0
        self.detuning: tuple[Floats, ...] = ()
        self.largest_detuning = 0.0
        self.known_state = _native.State.QUEUED
        self.known_first = -1
        self.known_over = False
        self.end = -1
        self.capped = 0  # what would be is refused
        self.delivered = 0.0
        self.buffered = 0.0
        self.stopped_at: int | None = None
        self.recording: Samples = np.empty(0, np.int16)

    @property
    def state(self) -> _native.State:
        self._catch_up()
        return self.known_state

    @property
    def first(self) -> int:
        self._catch_up()
        return self.known_first

    @property
    def over(self) -> bool:
        self._catch_up()
        return self.known_over

    @property
    def clipped(self) -> int:
        return self.will_clip if self.first >= 0 else 0

    def _catch_up(self) -> None:
        if not self.known_over:
            self._look()

    def begin(self, sample: int) -> None:
        self.known_first = sample
        if self.known_state == _native.State.QUEUED:
            self.known_state = _native.State.PLAYING

    def finish(self, sample: int) -> None:
        if self.known_state == _native.State.PLAYING:
            self.end = sample
            self.known_state = _native.State.RENDERED
        if not self.endless:
            self.leave()

    def leave(self) -> None:
        if self.known_state != _native.State.RENDERED:
            self.known_state = _native.State.REPLACED
        self.known_over = True
        self.program = None


class Mark(NamedTuple):
    """Where in a step a request begins or ends."""

    request: ReplayRequest
    offset: int  # samples
    ends: bool
