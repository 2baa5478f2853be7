"""The accepted requests in the order in which they play, and which of them are in the card."""

from collections import deque

from aodlab.core import _native
from aodlab.engine.replay.card_session import CardSession
from aodlab.engine.replay.placement import Placement
from aodlab.engine.replay.requests import ReplayRequest

_MAX_QUEUED_TONES = 4_000_000  # This is summed over all segments, and takes about a gigabyte.


class RequestQueue:
    """Keeps the requests that are not over. Those that are linked come first, and the backlog follows them.

    Attributes
    ----------
    backlog : deque of ReplayRequest
        The requests that wait for room in the card, or whose link the card has missed.
    last : Placement or None
        The latest request that has been linked, even if it is over. It is None if the card holds its initial silence.
    final_state : ToneState
        What will be held once everything has played.
    length : int
        The number of requests.
    """

    def __init__(self, session: CardSession) -> None:
        self.backlog: deque[ReplayRequest] = deque()
        self.last: Placement | None = None
        self.final_state = _native.ToneState()
        self.length = 0
        self._linked: deque[Placement] = deque()
        self._graph = session.graph
        self._tracker = session.tracker
        self._steps_checked = 0

    def requests(self) -> list[ReplayRequest]:
        return [*(placement.request for placement in self._linked), *self.backlog]

    @property
    def partly_linked(self) -> Placement | None:
        """The placement that has more chunks to be linked, if there is one."""
        last = self.last
        return last if last is not None and not last.is_complete and last.attempt.is_valid else None

    @property
    def has_unlinked(self) -> bool:
        return bool(self.backlog) or self.partly_linked is not None

    @property
    def is_about_to_change(self) -> bool:
        """Whether the output will very soon be that of a request which has not begun."""
        if not (self.length and self._tracker.has_started):
            return False
        requests = self.requests()
        preempts_soon = any(request.options.preempts and not request.has_begun for request in requests)
        return preempts_soon or not requests[0].has_begun

    def has_room_for(self, request: ReplayRequest) -> bool:
        if request.options.preempts or not self.length:
            return True
        if self.length >= _native.MAX_QUEUED:
            return False
        return request.tone_count + sum(queued.tone_count for queued in self.requests()) <= _MAX_QUEUED_TONES

    def add_to_backlog(self, request: ReplayRequest) -> None:
        self.backlog.append(request)
        self.final_state = request.final_state
        self._count()

    def add_linked(self, placement: Placement) -> None:
        """Record the link of a request's first chunk. The request is either new, or the first of the backlog."""
        request = placement.request
        is_new = not (self.backlog and self.backlog[0] is request)
        if not is_new:
            self.backlog.popleft()
        if request.options.preempts:
            self._drop_preempted(placement, is_new)
        self._linked.append(placement)
        self.last = placement
        if not self.backlog:
            self.final_state = request.final_state
        self._count()

    def _drop_preempted(self, placement: Placement, drops_backlog: bool) -> None:
        """Retire the requests that will not have ended when the card gets to a preempting request."""
        route = self._graph.intended_route(placement.junction.node) or []
        ending = {boundary.attempt for node in route for boundary in node.boundaries if boundary.is_end}
        for earlier in self._linked:
            if earlier.request.is_endless or earlier.attempt not in ending:
                earlier.request.retire()
        self._linked = deque(earlier for earlier in self._linked if not earlier.request.over)
        while drops_backlog and self.backlog:
            self.backlog.pop().retire()

    def clear(self) -> None:
        for request in self.requests():
            request.retire()
        self._linked.clear()
        self.backlog.clear()
        self.last = None
        self.final_state = _native.ToneState()
        self._count()

    def update(self) -> bool:
        """Account for the card's progress, and return whether it has missed a link."""
        if self._steps_checked == self._tracker.steps_entered:
            return False
        self._steps_checked = self._tracker.steps_entered
        while self._linked and self._linked[0].request.over:
            self._linked.popleft().predecessor = None
        missed = self._find_bypassed() or self._find_blocked()
        if missed is not None:
            self._return_to_backlog(missed)
        elif self._linked and self._linked[0].request.has_begun:
            self._linked[0].predecessor = None
        self._count()
        return missed is not None

    def _not_begun(self) -> list[Placement]:
        return [placement for placement in self._linked if not placement.request.has_begun]

    def _find_bypassed(self) -> Placement | None:
        """Return the first request that the card can no longer reach, because it followed an earlier link."""
        if not self._tracker.has_branched:
            return None
        self._tracker.has_branched = False
        waiting = self._not_begun()
        reachable = self._graph.reachable() if waiting else {}
        for placement in waiting:
            if not any(node in reachable for node in placement.attempt.entry_nodes):
                return placement
        return None

    def _find_blocked(self) -> Placement | None:
        """Return a request whose link the card has missed in a cycle, and which is now behind a trigger wait."""
        wait = self._graph.current
        may_block = wait.step.waits and wait.cycle is not None and not wait.is_released
        if not may_block:
            return None
        for placement in self._not_begun():
            predecessor = placement.predecessor
            ends_this_cycle = predecessor is not None and predecessor.request is wait.owner
            if placement.request.options.preempts or ends_this_cycle:
                junction = placement.junction.node
                if junction.cycle is not None:
                    self._graph.link(junction, junction.cycle.successor(junction))
                return placement
        return None

    def _return_to_backlog(self, missed: Placement) -> None:
        """Cancel a placement and all that were planned to follow it, so that they are planned again."""
        missed.request.missed_links += 1
        is_preempted = False
        while True:
            placement = self._linked.pop()
            placement.attempt.is_cancelled = True
            if is_preempted:
                placement.request.retire()
            elif not placement.request.over:
                self.backlog.appendleft(placement.request)
            is_preempted = is_preempted or placement.request.options.preempts
            if placement is missed:
                break
        self.last = missed.predecessor

    def _count(self) -> None:
        self.length = len(self._linked) + len(self.backlog)
