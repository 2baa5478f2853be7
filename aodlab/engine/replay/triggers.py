"""Software triggers for a card that knows only its trigger input, and forgets a trigger that comes before its wait."""

from typing import NamedTuple

from aodlab.base.errors import AodlabError
from aodlab.engine.replay import progress
from aodlab.engine.replay.progress import ProgressTracker
from aodlab.engine.replay.step_graph import StepGraph


class _ForcedTrigger(NamedTuple):
    steps_entered: int  # This identifies the visit to the wait.
    effective_by: int  # The status has left the wait by this position.


class SoftwareTriggers:
    """Keeps each trigger until the card has reached a wait that was submitted before the trigger came."""

    def __init__(self, graph: StepGraph, tracker: ProgressTracker, rate: float) -> None:
        self.received = 0
        self._used = 0
        self._graph = graph
        self._tracker = tracker
        self._rate = rate
        self._forced: _ForcedTrigger | None = None

    @property
    def is_in_flight(self) -> bool:
        """Whether a trigger has been forced, but the status still shows its wait."""
        return self._forced is not None and self._forced.steps_entered == self._tracker.steps_entered

    @property
    def is_waiting(self) -> bool:
        """Whether the card is in a wait that nothing has ended yet."""
        return self._graph.current.step.waits and not self.is_in_flight

    def reset(self) -> None:
        self._forced = None

    def deliver(self) -> bool:
        """Force a trigger if the card has just been seen in a wait for which one is due, and return whether it was."""
        node = self._graph.current
        if not node.step.waits or not self._last_trigger_has_acted():
            return False
        if not node.is_released:
            if node.owner is None or node.owner.over:
                return False
            spent = max(self._used, node.owner.triggers_before)
            if self.received <= spent:
                return False
            self._used = spent + 1
        device = self._graph.device
        device.force_trigger()
        delay = node.step.length + device.limits.lookahead + device.position_tolerance
        self._forced = _ForcedTrigger(self._tracker.steps_entered, device.position() + delay)
        return True

    def _last_trigger_has_acted(self) -> bool:
        if self._forced is None or not self.is_in_flight:
            return True
        node = self._graph.current
        overdue = self._tracker.position - self._forced.effective_by
        if overdue <= 0:
            return False
        if node.cycle is not None and not node.is_released:
            # The card has been round the cycle between two polls, and is back in the same wait.
            self._tracker.assume_lap()
            return True
        if overdue > progress.STALL_TIMEOUT * self._rate:
            raise AodlabError(f"The card is still in its wait {progress.STALL_TIMEOUT:g} s after it was triggered.")
        if node.cycle is not None:
            # An edge on the trigger input may have sent the card round once more, just before the link was written.
            self._graph.device.force_trigger()
        return False
