"""The engine's memory of its recent requests: what the card ends on, and what has yet to be told."""

import threading
from collections import deque

from aodlab.base.errors import warn
from aodlab.core import _native
from aodlab.engine.player import Player
from aodlab.engine.ticket import Ticket, capping
from aodlab.patterns.pattern import Pattern, as_continuing
from aodlab.patterns.sequence import Sequence
from aodlab.synthesis.rendering import clipping_message


class RequestHistory:
    """It keeps the tickets from the last one that has finished playing."""

    def __init__(self, player: Player) -> None:
        self.latest: Ticket | None = None
        self._player = player
        self._tickets: deque[Ticket] = deque()
        self._capping_told: set[Ticket] = set()
        self._mishaps_seen = 0
        self._untold: list[str] = []
        self._lock = threading.Lock()

    def add(self, ticket: Ticket) -> Ticket:
        with self._lock:
            self._tickets.append(ticket)
            self.latest = ticket
            while len(self._tickets) > 2 and self._tickets[1].request.over:
                self._forget(0 if self._tickets[1].request.first >= 0 else 1)
        return ticket

    def _forget(self, index: int) -> None:
        ticket = self._tickets[index]
        del self._tickets[index]
        if self._player.distortion_count:
            self._look_at(ticket)
            self._capping_told.discard(ticket)

    def _look_at(self, ticket: Ticket) -> None:
        if ticket.clipped and not ticket.clipping_told:
            ticket.clipping_told = True
            self._untold.append(clipping_message(ticket.clipped))
        if ticket.capped and ticket not in self._capping_told:
            self._capping_told.add(ticket)
            self._untold.append(capping(ticket.capped))

    def tell(self, but: Ticket | None = None) -> None:
        """Warn of what was done to earlier requests. `but` is the one just made, which speaks for itself."""
        distortion_count = self._player.distortion_count
        if distortion_count == self._mishaps_seen and not self._untold:
            return
        with self._lock:
            for ticket in self._tickets:
                if ticket is not but:
                    self._look_at(ticket)
            if but is None or not (but.clipped or but.capped):
                self._mishaps_seen = distortion_count
            untold, self._untold = self._untold, []
        for message in untold:
            warn(f"In a request before this one, {message}")

    def pending(self) -> list[Ticket]:
        """Those that have segments left to play, and that no later request has cut in on."""
        with self._lock:
            tickets = list(self._tickets)
        last_cut = max((index for index, ticket in enumerate(tickets) if ticket.order.preempts), default=0)
        return [ticket for ticket in tickets[last_cut:] if not ticket.request.over]

    def pattern(self) -> Pattern | None:
        with self._lock:
            ticket = next((ticket for ticket in reversed(self._tickets) if not _never_plays(ticket)), None)
        if ticket is None or ticket.asked is None or ticket.order.then_blank or not self._player.running:
            return None
        pattern = _ends_on(ticket.asked, ticket.request.stopped_at)
        if ticket.scale == 1:
            return pattern
        return pattern.scaled(ticket.scale ** (1 / len(pattern.axes)) if pattern.raw else ticket.scale)


def _never_plays(ticket: Ticket) -> bool:
    return ticket.request.state == _native.State.FAILED and ticket.request.first < 0


def _ends_on(asked: Pattern | Sequence, stopped_at: int | None) -> Pattern:
    if isinstance(asked, Pattern):
        return as_continuing(asked)
    return asked.end if stopped_at is None else Sequence([asked[stopped_at]]).end
