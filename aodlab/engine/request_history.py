"""The engine's recent requests, from which it knows the final pattern and the warnings that are still due."""

import threading
from collections import deque
from contextlib import suppress
from typing import NamedTuple

from aodlab.base.errors import AodlabError, warn
from aodlab.core import _native
from aodlab.engine.glide_planner import held_pattern
from aodlab.engine.player import Player
from aodlab.engine.request_record import RequestRecord, capping_message
from aodlab.engine.ticket import Ticket
from aodlab.patterns.pattern import Pattern, with_inherited_phases
from aodlab.patterns.sequence import Sequence, store_of
from aodlab.synthesis.rendering import clipping_message

_HALT_TIMEOUT = 1.0  # seconds


class _Entry(NamedTuple):
    record: RequestRecord
    ticket: Ticket


class RequestHistory:
    """The tickets of the last request that has finished playing and of all later ones, oldest first.

    A request is added before it is offered to the player, so that no interruption can leave an accepted request
    unrecorded. Until the player has accepted it, every query ignores it.
    """

    def __init__(self, player: Player) -> None:
        self._player = player
        self._entries: deque[_Entry] = deque()
        self._last_offered: _Entry | None = None  # This is never a blank, which may overtake it.
        self._last_distortion_count = 0
        self._due_warnings: list[str] = []
        self._lock = threading.Lock()

    @property
    def latest(self) -> Ticket | None:
        """The ticket of the latest accepted request."""
        with self._lock:
            return next((ticket for record, ticket in reversed(self._entries) if record.request.accepted), None)

    def add(self, record: RequestRecord, is_blank: bool = False) -> Ticket:
        """Append a request, drop those that are no longer needed, and return the request's ticket.

        Apart from blanks, a request may be added only when the offer of the one before has had its answer.
        """
        entry = _Entry(record, Ticket(record))
        with self._lock:
            if not is_blank:
                last = self._last_offered
                if last is not None and not last.record.request.accepted and self._entries[-1] is last:
                    self._entries.pop()
                self._last_offered = entry
            self._entries.append(entry)
            while len(self._entries) > 2 and self._is_spent(self._entries[1]):
                # If the second request never began, the card may still be holding the end of the first.
                second_began = self._entries[1].record.request.first >= 0
                self._drop(0 if second_began else 1)
        return entry.ticket

    def _is_spent(self, entry: _Entry) -> bool:
        """Return whether a request has nothing left to play, or was never accepted and never will be."""
        request = entry.record.request
        if request.accepted or entry is self._last_offered:
            return request.over
        self._player.refresh()
        return not request.accepted

    def _drop(self, index: int) -> None:
        record = self._entries[index].record
        del self._entries[index]
        if self._player.distortion_count:
            self._collect_warnings(record)

    def _collect_warnings(self, record: RequestRecord) -> None:
        request = record.request
        if request.clipped and not record.clipping_warned:
            record.clipping_warned = True
            self._due_warnings.append(clipping_message(request.clipped))
        if request.capped and not record.capping_warned_by_engine:
            record.capping_warned_by_engine = True
            self._due_warnings.append(capping_message(request.capped))

    def emit_warnings(self, exclude: RequestRecord | None = None) -> None:
        """Warn of any clipping and capping in earlier requests that has not been reported yet.

        `exclude` is the request that has just been made. Its own ticket or a later call will report on it.
        """
        distortion_count = self._player.distortion_count
        if distortion_count == self._last_distortion_count and not self._due_warnings:
            return
        with self._lock:
            for record, _ in self._entries:
                if record is not exclude:
                    self._collect_warnings(record)
            excluded_is_distorted = exclude is not None and (exclude.request.clipped or exclude.request.capped)
            if not excluded_is_distorted:
                self._last_distortion_count = distortion_count
            messages = self._due_warnings
            self._due_warnings = []
        for message in messages:
            warn(f"In a request before this one, {message}")

    def pending(self) -> list[RequestRecord]:
        """Return the requests that have segments left to play, and that no later request has preempted."""
        with self._lock:
            records = [record for record, _ in self._entries if record.request.accepted]
        last_preempting = max((index for index, record in enumerate(records) if record.options.preempts), default=0)
        return [record for record in records[last_preempting:] if not record.request.over]

    def final_pattern(self) -> Pattern | None:
        """Return the pattern that the card will hold once everything has played, or None if the output ends blank."""
        self._player.refresh()
        with self._lock:
            record = next((record for record, _ in reversed(self._entries) if _will_play(record)), None)
        if record is not None and record.is_halt and record.asked is None:
            with suppress(AodlabError):
                self._player.wait(record.request, _HALT_TIMEOUT)
                record.asked = held_pattern(self._player.final_state(), self._player.card.axes)
        if record is None or record.asked is None or record.options.then_blank or not self._player.running:
            return None
        pattern = _end_pattern(record.asked, record.request.stopped_at)
        if record.scale == 1:
            return pattern
        if pattern.raw:
            # Scaling a raw pattern multiplies the power of every axis, and the record's scale is their product.
            return pattern.scaled(record.scale ** (1 / len(pattern.axes)))
        return pattern.scaled(record.scale)


def _will_play(record: RequestRecord) -> bool:
    request = record.request
    failed_before_start = request.over and request.state == _native.State.FAILED and request.first < 0
    return request.accepted and not failed_before_start


def _end_pattern(asked: Pattern | Sequence, stopped_at: int | None) -> Pattern:
    """Return the pattern that a request ends on. `stopped_at` is the trigger wait at which an underrun left it."""
    if isinstance(asked, Pattern):
        return with_inherited_phases(asked)
    return asked.end if stopped_at is None else Sequence([asked[store_of(asked).written_index(stopped_at)]]).end
