"""Follows the card's status through the steps, and derives each request's progress and the counters from it."""

import math

from aodlab.base.errors import AodlabError
from aodlab.engine.replay.requests import ReplayRequest
from aodlab.engine.replay.step_graph import Boundary, Cycle, Node, StepGraph

STALL_TIMEOUT = 2.0  # seconds
# A computer that was suspended may find the card in the same step of a later lap, so one late poll is not a stall.
_OVERDUE_POLLS = 20


class ProgressTracker:
    """Keeps track of where the card is.

    The card reports only its step. The time that it spends in a loop comes from its clock, which on a real card is
    this computer's.

    Attributes
    ----------
    has_started : bool
        Whether the card is playing. Before that, it waits for its start trigger.
    position : int
        The samples that had been played at the last poll.
    entered : int
        The sample at which the current step began.
    steps_entered : int
        How many steps the card has been seen to enter.
    has_branched : bool
        Set when the card leaves a step whose link was still a guess. Whoever checks the outcome clears it.
    """

    def __init__(self, graph: StepGraph, rate: float) -> None:
        self.has_started = False
        self.position = 0
        self.entered = 0
        self.steps_entered = 0
        self.has_branched = False
        self.segments_played = 0
        self.clipped = 0
        self.capped = 0
        self._graph = graph
        self._device = graph.device
        self._lookahead = graph.device.limits.lookahead
        self._rate = rate
        self._previous_position = 0
        self._passes_begun = 1  # These two count the passes of the current step's waveform.
        self._passes_ended = 0
        self._playing: ReplayRequest | None = None
        self._still_since: int | None = None  # The end of the last request, if no other has begun since.
        self._standby_since = 0
        self._seen_since = 0
        self._overdue_polls = 0

    def restart(self, node: Node) -> None:
        """Record that the card has been started afresh at a node."""
        self._graph.current = node
        self.has_started = False
        self.position = self._device.position()
        self.entered = self.position
        self._seen_since = self.position
        self._passes_begun = 1
        self._passes_ended = 0

    def poll(self) -> None:
        """Read the card's status, and account for everything that it has played since the last poll."""
        graph = self._graph
        self.has_started = self.has_started or self._device.has_started()
        if self.has_started:
            index = self._device.current()
            self._previous_position = self.position
            self.position = self._device.position()
            if index != graph.current.index:
                for node in graph.route_to_status(index):
                    self._enter(node)
            elif self._has_gone_round():
                self.assume_lap()
            self._count_current_step()
            self._check_for_stall()
        graph.forget_versions(self.position)

    def assume_lap(self) -> None:
        """Record that the card has been round the current cycle since the status last showed the current step."""
        current = self._graph.current
        assert current.cycle is not None
        nodes = current.cycle.nodes
        after_current = nodes.index(current) + 1
        for node in nodes[after_current:] + nodes[:after_current]:
            self._enter(node)

    def record_blank(self, request: ReplayRequest) -> None:
        self._begin_request(request, self.position)
        self._end_request(request, self.position + 1)

    def predict_end(self, node: Node) -> int:
        """Return the sample at which the card will leave a node that was just rewritten, if no wait delays it."""
        route = self._graph.intended_route(node) or [node]
        entry = self.entered + sum(earlier.step.samples for earlier in route[:-1])
        if node.cycle is not None:
            entry = _next_in_series(entry, node.cycle.samples, self._device.position() + self._lookahead)
        return entry + node.step.samples

    def samples_left_in_step(self) -> int:
        """Return the samples until the current step ends. A wait may end at any time."""
        step = self._graph.current.step
        return 0 if step.waits else max(0, self.entered + step.samples - self.position)

    def _has_gone_round(self) -> bool:
        current = self._graph.current
        if current.cycle is None or not current.cycle.has_wait:
            return False
        entry = self._device.last_entry(current.index)
        return entry is not None and entry > self.entered

    # Steps

    def _enter(self, node: Node) -> None:
        left = self._graph.current
        earliest = self.entered + left.step.samples
        entry = max(earliest, self._entry_sample(left, node, earliest))
        delay = entry - earliest
        self._count_passes(left.step.loops + (delay // left.step.length if left.step.waits else 0), has_ended=True)
        if left.cycle is not None and not left.cycle.has_wait:
            self._count_rounds(left.cycle, delay // left.cycle.samples)
        self._record_standby(left, node, earliest, entry)
        for boundary in left.boundaries:
            if boundary.is_end:
                self._cross(boundary)
        self.has_branched = self.has_branched or bool(left.earlier_versions)

        node.forget_replaced_slots(entry)
        self._graph.current = node
        self.entered = entry
        self.steps_entered += 1
        self._passes_begun = 0
        self._passes_ended = 0
        self._count_passes(1, has_ended=False)
        if node.cycle is None or node.cycle is not left.cycle or node.cycle.has_wait:
            self._seen_since = self.position
            self._overdue_polls = 0
        for boundary in node.boundaries:
            if not boundary.is_end:
                self._cross(boundary)

    def _entry_sample(self, left: Node, node: Node, earliest: int) -> int:
        """Return when the card entered a node. After a loop, that may be any number of passes later than `earliest`."""
        leaves_cycle = left.cycle is not None and node.cycle is not left.cycle
        may_have_stood_by = bool(left.step.standby and left.earlier_versions) and not node.is_standby
        if not (left.step.waits or leaves_cycle or may_have_stood_by):
            return earliest
        known = self._device.last_entry(node.index)
        if known is not None:
            return known
        if left.step.waits:
            between_polls = (self._previous_position + self.position - left.step.length) // 2
            return _next_in_series(earliest, left.step.length, between_polls)
        if left.cycle is not None and left.cycle.exit_linked_at is not None and not left.cycle.has_wait:
            after_link = left.cycle.exit_linked_at + self._lookahead + left.step.samples
            return _next_in_series(earliest, left.cycle.samples, min(after_link, self.position))
        return earliest

    def _record_standby(self, left: Node, node: Node, earliest: int, entry: int) -> None:
        """Count the time for which the card waited for the rest of a request."""
        if node.is_standby and not left.is_standby:
            self._standby_since = entry
        elif left.owner is not None and not node.is_standby:
            if left.is_standby:
                left.owner.paused += entry - self._standby_since
            elif left.step.standby and not left.step.waits:
                left.owner.paused += entry - earliest

    def _count_current_step(self) -> None:
        node = self._graph.current
        if node.cycle is not None and not node.cycle.has_wait:
            rounds = max(0, self.position - self.entered) // node.cycle.samples
            self._count_rounds(node.cycle, rounds)
            self.entered += rounds * node.cycle.samples
        passes = max(0, self.position - self.entered) // node.step.length + 1
        self._count_passes(passes if node.step.waits else min(passes, node.step.loops), has_ended=False)

    def _count_passes(self, passes_begun: int, has_ended: bool) -> None:
        """Count the clipping of each pass of the current step as it begins, and its segments as it ends."""
        node = self._graph.current
        passes_ended = passes_begun if has_ended else passes_begun - 1
        self._count(node, max(0, passes_begun - self._passes_begun), max(0, passes_ended - self._passes_ended))
        self._passes_begun = max(self._passes_begun, passes_begun)
        self._passes_ended = max(self._passes_ended, passes_ended)

    def _count_rounds(self, cycle: Cycle, rounds: int) -> None:
        for node in cycle.nodes if rounds else ():
            self._count(node, rounds * node.step.loops, rounds * node.step.loops)

    def _count(self, node: Node, passes_begun: int, passes_ended: int) -> None:
        request = node.owner
        if request is None:
            return
        clipped = passes_begun * node.slot.content.clipped
        request.known_clipped += clipped
        self.clipped += clipped
        if node.slot.content.is_capped:
            request.capped += passes_begun
            self.capped += passes_begun
        segments = passes_ended * node.step.segments
        if not request.is_endless:
            segments = min(segments, request.uncounted_segments)
            request.uncounted_segments -= segments
        self.segments_played += segments

    # Requests

    def _cross(self, boundary: Boundary) -> None:
        if not boundary.attempt.is_valid:
            return
        request = boundary.attempt.request
        sample = self.entered + boundary.offset
        if boundary.is_end:
            self._end_request(request, sample)
        else:
            self._begin_request(request, sample)

    def _begin_request(self, request: ReplayRequest, sample: int) -> None:
        if self._playing is not None and self._playing.is_endless:
            self._playing.retire()
        request.begin(sample, gap=0 if self._still_since is None else max(0, sample - self._still_since))
        self._playing = request
        self._still_since = None

    def _end_request(self, request: ReplayRequest, sample: int) -> None:
        request.finish(sample)
        if not request.is_endless:
            self.segments_played += request.uncounted_segments
            request.uncounted_segments = 0
            if request is self._playing:
                self._still_since = sample

    # Stalls

    def _check_for_stall(self) -> None:
        node = self._graph.current
        cycle = node.cycle
        if node.step.waits:
            return
        if cycle is None or cycle.has_wait:
            due = self._seen_since + node.step.samples
        elif cycle.exit_linked_at is not None:
            due = max(self._seen_since, cycle.exit_linked_at) + 2 * cycle.samples
        else:
            return
        if self.position > due + self._lookahead + STALL_TIMEOUT * self._rate:
            self._overdue_polls += 1
        if self._overdue_polls >= _OVERDUE_POLLS:
            raise AodlabError(f"The card should have left step {node.index} over {STALL_TIMEOUT:g} s ago, but has not.")


def _next_in_series(first: int, period: int, lower_bound: int) -> int:
    """Return the first of `first`, `first + period` and so on that is not below a bound."""
    return first + max(0, math.ceil((lower_bound - first) / period)) * period
