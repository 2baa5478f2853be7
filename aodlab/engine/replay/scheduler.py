"""The main loop of the thread that owns the card, and the commands that callers send to it."""

import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from aodlab.base.errors import AodlabError, StreamError
from aodlab.base.units import ms
from aodlab.core import _native
from aodlab.engine.replay import progress
from aodlab.engine.replay.card_session import CardFaultError, CardSession, WorkInterruptedError, errors_are_faults
from aodlab.engine.replay.linker import Linker
from aodlab.engine.replay.request_queue import RequestQueue
from aodlab.engine.replay.requests import Decision, ReplayRequest
from aodlab.engine.replay.step_graph import Node
from aodlab.engine.replay.threads import Task
from aodlab.engine.replay.waveforms import RenderedWaveform, Waveform
from aodlab.synthesis.config import SynthesisConfig

_ATTEMPTS = 3  # Work that has been promised is tried this often before a driver's error becomes a fault.
# When the card's memory is full, the backlog is tried again once this many steps, or this share of those in the
# card, have played, or else after this much time.
_RETRY_STEPS = 32
_RETRY_SHARE = 1 / 32
_RETRY_INTERVAL = 200 * ms
_MAX_VIRTUAL_CLOCK_RUNS = 16


class Scheduler:
    """Decides what the card's thread does next.

    Quick commands run as soon as they arrive, even in the midst of other work. Requests and new calibrations are slow,
    and take turns with the backlog. Once a request has been accepted, it plays unless it is preempted or the card is
    stopped with a fault.
    """

    def __init__(
        self, session: CardSession, synthesiser: _native.Synthesiser, config: SynthesisConfig, tolerance: float
    ) -> None:
        self.queue = RequestQueue(session)
        self.linker = Linker(session, self.queue, synthesiser, config, tolerance)
        self._session = session
        self._graph = session.graph
        self._slow_commands: deque[tuple[Task[bool], ReplayRequest | None]] = deque()
        self._is_idle = False
        self._is_working_on_backlog = False
        self._is_silent = True  # Nothing has been offered since the card was last started.
        self._full_at_step = 0
        self._retry_time = 0.0
        session.after_poll = self._after_poll

    def run(self) -> None:
        """Work until a command or a fault ends the thread with an exception."""
        while True:
            if self._slow_commands and not self._must_finish_upload():
                self._do(self._run_slow_command)
            if self._should_try_backlog():
                self._do(self._work_on_backlog)
            elif not self._slow_commands:
                self._idle()

    def _must_finish_upload(self) -> bool:
        """Return whether the next command is a request that would only hold up one that has started early."""
        _, request = self._slow_commands[0]
        if request is None or request.options.preempts or request.over or request.decision.is_cancelled:
            return False
        unfinished = self.queue.partly_linked
        return unfinished is not None and unfinished.starts_early and self._should_try_backlog()

    def _do(self, work: Callable[[], None]) -> None:
        self._session.is_interrupted = False
        with suppress(WorkInterruptedError):
            work()
        self._is_working_on_backlog = False
        unfinished = self.queue.partly_linked
        if unfinished is None:
            self._graph.unstage()
        else:
            self._graph.unstage(keep=unfinished.layout.waveforms_needed_from(unfinished.steps_linked))

    def _run_slow_command(self) -> None:
        """Run the oldest slow command. If it is interrupted, it stays in line and runs again."""
        task, _ = self._slow_commands[0]
        task.run(expected=AodlabError)
        self._slow_commands.popleft()

    def _idle(self) -> None:
        self._is_idle = True
        steps_entered = self._session.tracker.steps_entered
        has_further_to_go = self._catch_up()
        has_settled = self._graph.current.cycle is not None and not self.queue.length
        if has_settled and self._session.tracker.steps_entered != steps_entered:
            self._graph.free_unreachable()  # This releases the samples that have played.
        if has_further_to_go or self._should_try_backlog():
            self._session.run_commands()
        else:
            self._session.sleep()
        self._is_idle = False

    def _catch_up(self) -> bool:
        """Poll the card. A virtual clock runs on first, unless there is work that it should wait for.

        Returns whether a virtual clock has further to go.
        """
        for _ in range(_MAX_VIRTUAL_CLOCK_RUNS):
            may_advance = self._is_idle and not self._should_try_backlog()
            has_further_to_go = may_advance and self._session.advance_virtual_clock()
            has_triggered = self._session.poll()
            if not (has_further_to_go or has_triggered):
                return False
        return True

    def _after_poll(self) -> None:
        if self.queue.update():
            self._retry_time = 0.0

    # Quick commands

    def refresh(self) -> None:
        self._catch_up()

    def trigger(self) -> None:
        self._session.triggers.received += 1
        self._catch_up()

    def blank(self, request: ReplayRequest) -> None:
        session = self._session
        request.decision.commit()
        session.poll()
        if not self._is_silent:
            session.restart_silent()
            self._is_silent = True
        self.queue.clear()
        self.linker.forget_plan()
        for _, waiting in self._slow_commands:
            if waiting is not None:
                waiting.retire()
        session.tracker.record_blank(request)
        request.delivered = time.perf_counter()
        session.is_interrupted = True

    def add_request(self, request: ReplayRequest, task: Task[bool]) -> None:
        request.triggers_before = self._session.triggers.received
        self._slow_commands.append((task, request))
        if request.options.preempts and self._is_working_on_backlog:
            self._session.is_interrupted = True

    def drop_withdrawn(self) -> None:
        """Abandon the work on a request whose caller has been interrupted."""
        _, request = self._slow_commands[0] if self._slow_commands else (None, None)
        if request is not None and request.decision.is_cancelled:
            self._session.is_interrupted = True

    def add_config_change(self, task: Task[bool]) -> None:
        self._slow_commands.append((task, None))

    def remaining(self) -> list[tuple[_native.Program, int]]:
        self._catch_up()
        current = self._graph.current
        programs = []
        for request in self.queue.requests():
            if request.checked is not None:
                has_repeats = request.options.laps != 1 or request.checked.packed.repeats
                is_playing_once = current.owner is request and not has_repeats
                programs.append((request.checked.program, current.step.first_segment if is_playing_once else 0))
        return programs

    # Slow commands

    def admit(self, request: ReplayRequest) -> bool:
        """Accept a request, or raise its refusal. Return False if the queue is full."""
        if request.over or request.decision.is_cancelled:
            return True
        if not self.queue.has_room_for(request):
            return False
        self._is_silent = False
        try:
            if request.options.preempts:
                self._preempt(request)
            elif self.linker.place(request):
                self._retry_time = 0.0
            elif not request.decision.is_cancelled:
                self.linker.plan_for_backlog(request)
                if request.decision.commit():
                    self.queue.add_to_backlog(request)
        except StreamError as error:
            raise StreamError(f"{error} The request was dropped, and what was playing goes on.") from None
        return True

    def _preempt(self, request: ReplayRequest) -> None:
        deadline = time.perf_counter() + progress.STALL_TIMEOUT
        while not self.linker.place(request) and not request.decision.is_cancelled:
            if time.perf_counter() > deadline:
                raise StreamError("The card's memory is full of requests that are about to play.")
            self._wait_for_room()

    def _wait_for_room(self) -> None:
        self._session.advance_virtual_clock()
        self._session.poll()
        self._session.serve(may_sleep=True)

    def change_config(self, config: SynthesisConfig, decision: Decision) -> bool:
        """Render everything in the card again with another calibration, and exchange the slots.

        The phases do not depend on the calibration, so every step keeps its place.
        """
        session = self._session
        session.poll()
        users: dict[Waveform, list[Node]] = {}
        for node in self._graph.reachable():
            if node.step.waveform is not None:
                users.setdefault(node.step.waveform, []).append(node)
        # Everything is rendered first, so that a refusal leaves the old calibration whole.
        renderer = self.linker.make_renderer(config, may_cap=False)
        rendered = {}
        for waveform in users:
            if decision.is_cancelled:
                return False
            rendered[waveform] = session.wait_for(session.render_thread.submit(partial(renderer.render, waveform)))
        if not decision.commit():
            return False
        self.linker.change_config(config)
        self._graph.unstage()
        self._graph.free_unreachable()  # This releases the samples of the calibrations before.
        for waveform, nodes in users.items():
            self._keep_trying(partial(self._replace_slot, waveform, rendered.pop(waveform), nodes))
        return True

    def _replace_slot(self, waveform: Waveform, content: RenderedWaveform, nodes: list[Node]) -> None:
        self._graph.unstage()
        deadline = time.perf_counter() + progress.STALL_TIMEOUT
        while not (self._graph.has_free_slot or self._graph.free_unreachable().slots):
            if time.perf_counter() > deadline:
                raise StreamError("The card's memory has no free slot for the new calibration.")
            self._wait_for_room()
        self.linker.stage(waveform, content)
        with errors_are_faults():
            for node in nodes:
                is_still_in_card = node.step.waveform is waveform
                if is_still_in_card:
                    self._graph.replace_slot(node, self._graph.staged[waveform])
                    if node.owner is not None and content.is_distorted:
                        node.owner.may_distort = True
        self._session.poll()

    # The backlog

    def _should_try_backlog(self) -> bool:
        if not self.queue.has_unlinked:
            return False
        steps_since_full = self._session.tracker.steps_entered - self._full_at_step
        has_moved_on = steps_since_full >= max(1, min(_RETRY_STEPS, self._graph.steps_in_use * _RETRY_SHARE))
        has_run_dry = steps_since_full > 0 and self._graph.current.cycle is not None
        return has_moved_on or has_run_dry or time.perf_counter() >= self._retry_time

    def _work_on_backlog(self) -> None:
        self._is_working_on_backlog = True
        self._keep_trying(self._link_next_chunk)

    def _link_next_chunk(self) -> None:
        unfinished = self.queue.partly_linked
        if unfinished is not None:
            had_room = self.linker.extend(unfinished)
        else:
            request = self.queue.backlog[0]
            # A missed link may put other requests in front of this one meanwhile, and those should be tried at once.
            had_room = self.linker.place(request) or self.queue.backlog[0] is not request
        self._full_at_step = self._session.tracker.steps_entered
        self._retry_time = 0.0 if had_room else time.perf_counter() + _RETRY_INTERVAL

    def _keep_trying(self, work: Callable[[], None]) -> None:
        """Do work that a caller has been promised. If it cannot be done, the card is stopped."""
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                work()
                return
            except AodlabError as error:
                if attempt == _ATTEMPTS:
                    raise CardFaultError(f"What was queued could not be put into the card. {error}") from None
