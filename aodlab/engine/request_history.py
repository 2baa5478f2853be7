"""The engine's recent requests, from which it knows the final pattern and the warnings that are still due."""

import threading
from collections import deque

from aodlab.base.errors import warn
from aodlab.core import _native
from aodlab.engine.player import Player
from aodlab.engine.request_record import RequestRecord, capping_message
from aodlab.engine.ticket import Ticket
from aodlab.patterns.pattern import Pattern, as_continuing
from aodlab.patterns.sequence import Sequence
from aodlab.synthesis.rendering import clipping_message


class RequestHistory:
    """The records of the last request that has finished playing and of all later ones, oldest first."""

    def __init__(self, player: Player) -> None:
        self.latest: Ticket | None = None
        self._player = player
        self._records: deque[RequestRecord] = deque()
        self._last_distortion_count = 0
        self._due_warnings: list[str] = []
        self._lock = threading.Lock()

    def add(self, record: RequestRecord) -> Ticket:
        """Append a request, drop the records that are no longer needed, and return the request's ticket."""
        ticket = Ticket(record)
        with self._lock:
            self._records.append(record)
            self.latest = ticket
            while len(self._records) > 2 and self._records[1].request.over:
                # If the second request never began, the card may still be holding the end of the first.
                second_began = self._records[1].request.first >= 0
                self._drop(0 if second_began else 1)
        return ticket

    def _drop(self, index: int) -> None:
        record = self._records[index]
        del self._records[index]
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
            for record in self._records:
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
            records = list(self._records)
        last_preempting = max((index for index, record in enumerate(records) if record.options.preempts), default=0)
        return [record for record in records[last_preempting:] if not record.request.over]

    def final_pattern(self) -> Pattern | None:
        """Return the pattern that the card will hold once everything has played, or None if the output ends blank."""
        with self._lock:
            record = next((record for record in reversed(self._records) if not _failed_before_start(record)), None)
        if record is None or record.asked is None or record.options.then_blank or not self._player.running:
            return None
        pattern = _end_pattern(record.asked, record.request.stopped_at)
        if record.scale == 1:
            return pattern
        if pattern.raw:
            # Scaling a raw pattern multiplies the power of every axis, and the record's scale is their product.
            return pattern.scaled(record.scale ** (1 / len(pattern.axes)))
        return pattern.scaled(record.scale)


def _failed_before_start(record: RequestRecord) -> bool:
    return record.request.state == _native.State.FAILED and record.request.first < 0


def _end_pattern(asked: Pattern | Sequence, stopped_at: int | None) -> Pattern:
    """Return the pattern that a request ends on. `stopped_at` is the trigger wait at which an underrun left it."""
    if isinstance(asked, Pattern):
        return as_continuing(asked)
    return asked.end if stopped_at is None else Sequence([asked[stopped_at]]).end
