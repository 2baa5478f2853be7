"""The operations of the thread that owns the card: polling it, uploading to it, and serving callers meanwhile."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

from aodlab.base.errors import AodlabError
from aodlab.base.units import ms, us
from aodlab.engine.replay import progress
from aodlab.engine.replay.layout import MIN_LOOP_SAMPLES, PlannedStep
from aodlab.engine.replay.progress import ProgressTracker
from aodlab.engine.replay.step_graph import Node, Slot, StepGraph, connect
from aodlab.engine.replay.threads import Inbox, RenderThread, Task
from aodlab.engine.replay.triggers import SoftwareTriggers
from aodlab.hardware.sequencer import OutputCapture, SampleRun, Sequencer

T = TypeVar("T")

_MIN_POLL_INTERVAL = 250 * us
_WAIT_POLL_INTERVAL = 2 * ms  # A trigger may arrive at any time.
_MAX_POLL_INTERVAL = 100 * ms
_STOP_ATTEMPTS = 3


class CardFaultError(Exception):
    """Ends the replay, because there is no telling what the card is doing."""


class WorkInterruptedError(Exception):
    """Abandons the work in progress, because a command that was served meanwhile has made it pointless."""


@contextmanager
def errors_are_faults() -> Iterator[None]:
    try:
        yield
    except AodlabError as error:
        raise CardFaultError(str(error)) from None


class CardSession:
    """Everything that touches the card. Each method that waits goes on serving callers, and has a deadline.

    Attributes
    ----------
    after_poll : callable
        Called after each reading of the status, before any trigger is delivered.
    silent_hold : Node
        The silent loop that the card was last started into.
    """

    def __init__(self, device: Sequencer, axes: int, rate: float) -> None:
        self.device = device
        self.graph = StepGraph(device, axes)
        self.tracker = ProgressTracker(self.graph, rate)
        self.triggers = SoftwareTriggers(self.graph, self.tracker, rate)
        self.inbox = Inbox()
        self.render_thread = RenderThread(self.inbox.wake)
        self.after_poll: Callable[[], None] = lambda: None
        self.silent_hold = self.graph.current
        self.is_interrupted = False
        self._rate = rate
        self._next_poll = 0.0

    # Starting and stopping

    def start(self) -> None:
        self.render_thread.thread.start()
        self.upload(self.graph.silence)
        self._start_silent()

    def restart_silent(self) -> None:
        """Stop the card, and start it again on silence with all its memory free. This needs no link to take effect."""
        with errors_are_faults():
            self.device.abort_upload()
            self.device.stop()
            self._start_silent()

    def _start_silent(self) -> None:
        # The sequencer reads ahead even before its start trigger. The second step outlasts that, so the third has not
        # been entered and a request that is linked before the start is certain to play.
        lead_loops = math.ceil((self.device.limits.lookahead + 1) / MIN_LOOP_SAMPLES)
        graph = self.graph
        nodes = [Node(PlannedStep(None, None, loops), graph.silence, None) for loops in (1, lead_loops, 1)]
        connect(nodes, cycle_length=1)
        graph.current = nodes[0]
        graph.unstage()
        graph.free_unreachable()
        graph.allocate_steps(nodes)
        for node in reversed(nodes):
            graph.write(node)
        self.device.start(nodes[0].index)
        self.tracker.restart(nodes[0])
        self.triggers.reset()
        self.silent_hold = nodes[-1]

    def stop(self) -> bool:
        """Stop the card for good with the marker low, and return whether it has confirmed that."""
        has_stopped = False
        for _ in range(_STOP_ATTEMPTS):
            with suppress(AodlabError):
                self.device.stop()
                has_stopped = True
                break
        for clean_up in (self.device.abort_upload, lambda: self.device.mark(False)):
            with suppress(AodlabError):
                clean_up()
        return has_stopped

    # Watching the card

    def poll(self) -> bool:
        """Catch up with the card, and return whether a trigger was forced."""
        with errors_are_faults():
            self.tracker.poll()
            self.after_poll()
            has_triggered = self.triggers.deliver()
        self._next_poll = time.perf_counter() + self._poll_interval()
        return has_triggered

    def advance_virtual_clock(self) -> bool:
        """Let a simulated card's virtual clock run on, and return whether it has further to go."""
        node = self.graph.current
        is_endless = node.owner is not None and node.owner.is_endless
        if node.step.waits:
            is_holding = True
            is_ending = self.triggers.is_in_flight
        elif node.cycle is not None:
            is_holding = not is_endless
            is_ending = node.cycle.exit_linked_at is not None
        else:
            is_holding = node.owner is None  # This is the silence that the card starts with.
            is_ending = True
        with errors_are_faults():
            return self.device.advance_virtual_clock() or (is_holding and self.device.skip_hold(is_ending))

    def _poll_interval(self) -> float:
        """Return the seconds until something may have happened. A hold is only watched for faults."""
        node = self.graph.current
        if not self.tracker.has_started or self.triggers.is_waiting:
            return _WAIT_POLL_INTERVAL
        if node.cycle is not None and not node.cycle.has_wait and node.cycle.exit_linked_at is None:
            return _MAX_POLL_INTERVAL
        return min(_MAX_POLL_INTERVAL, max(_MIN_POLL_INTERVAL, self.tracker.samples_left_in_step() / self._rate))

    def sleep(self) -> None:
        """Wait for a command, a finished task or the time of the next poll, and run any commands."""
        with errors_are_faults():
            self.inbox.serve(self._next_poll - time.perf_counter())

    def run_commands(self) -> None:
        with errors_are_faults():
            self.inbox.serve(0)

    def serve(self, may_sleep: bool = False) -> None:
        """Serve callers and poll the card in the midst of other work, and abandon that work if they ask for it."""
        if may_sleep:
            self.sleep()
        else:
            self.run_commands()
        if self.is_interrupted:
            raise WorkInterruptedError
        if time.perf_counter() >= self._next_poll:
            self.poll()

    # Work that takes time

    def wait_for(self, task: Task[T]) -> T:
        """Return the result of a task of the render thread."""
        try:
            while not task.is_done:
                self.serve(may_sleep=True)
        finally:
            task.is_cancelled = True
        return task.result()

    def upload(self, slot: Slot) -> None:
        """Transfer a slot's samples. An AodlabError means that the slot is unusable, but that the card plays on."""
        self.serve()
        deadline = time.perf_counter() + progress.STALL_TIMEOUT
        try:
            self.device.start_upload(slot.index, slot.content.samples)
            while True:
                is_late = time.perf_counter() > deadline
                if self.device.wait_for_upload():
                    return
                if is_late:
                    raise AodlabError(f"An upload has not finished after {progress.STALL_TIMEOUT:g} s.")
                self.serve()
        except (AodlabError, WorkInterruptedError):
            with errors_are_faults():
                self.device.abort_upload()
            raise

    # Reading the output

    def capture(self, samples: int) -> OutputCapture:
        """Begin to collect the output. A real card cannot read it back, so there it is taken from what was uploaded."""
        capture = self.device.capture(samples)
        if capture is not None:
            return capture
        capture = OutputCapture(samples if self.tracker.has_started else 0)
        node = self.graph.current
        slot = node.slot
        if node.step.waits and node.earlier_versions:
            slot = node.earlier_versions[0].slot  # The card entered the wait before its slot was replaced.
        while capture.missing:
            stays = node.next is node or (node.step.waits and not node.is_released)
            capture.add(SampleRun(slot.content.samples, 0, capture.missing if stays else node.step.samples))
            node = node.next
            slot = node.slot
        return capture
