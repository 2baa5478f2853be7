"""The callers' side of replay mode. It only sends commands to the card's thread and waits for their answers."""

import logging
import math
import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from aodlab.base.errors import AodlabError, StreamError, WaitTimeoutError, warn
from aodlab.base.types import Samples
from aodlab.base.units import ms, us
from aodlab.core import _native
from aodlab.engine.player import Assessment, Detuning, Player, PlayOptions, Request, Stats, count_trigger_gaps
from aodlab.engine.replay import progress
from aodlab.engine.replay.card_session import CardFaultError, CardSession
from aodlab.engine.replay.planner import LayoutPlanner
from aodlab.engine.replay.requests import Decision, ReplayRequest
from aodlab.engine.replay.scheduler import Scheduler
from aodlab.engine.replay.threads import Task
from aodlab.engine.replay.waveforms import BufferPool, Renderer
from aodlab.hardware.card import Card
from aodlab.hardware.sequencer import Sequencer
from aodlab.synthesis.config import CheckedProgram, SynthesisConfig

T = TypeVar("T")

_ANSWER_CHECK_INTERVAL = 20 * ms
_MIN_WAIT_INTERVAL = 60 * us
_MAX_WAIT_INTERVAL = 2 * ms
_WAIT_INTERVAL_SHARE = 1 / 16  # of the time waited so far
_MAX_TAP_DELAY = 50 * ms
_UNCONFIRMED_STOP = "The card has not confirmed that it stopped, so the rf may still be on. Switch the amplifier off."


class _CloseRequestedError(Exception):
    """Ends the card's thread."""


class ReplayPlayer(Player):
    """Plays requests from the card's memory. An interrupted caller leaves at most a command that nobody waits for."""

    def __init__(
        self, card: Card, device: Sequencer, synthesiser: _native.Synthesiser, config: SynthesisConfig
    ) -> None:
        self.session = CardSession(device, card.axes, config.rate)
        self._scheduler = Scheduler(self.session, synthesiser, config, card.frequency_tolerance)
        self._config = config
        self._running = True
        self._is_closing = False
        self._fault = ""
        self._may_be_emitting = False
        start = Task(self.session.start)
        # Ctrl-C in Thread.is_alive() or join() can mark a running thread as ended, so its end is signalled by a task.
        self._end: Task[None] = Task(lambda: None)
        self._thread = threading.Thread(target=self._own_card, args=(start,), name="aodlab-card", daemon=True)
        device.on_input = self.refresh
        try:
            super().__init__(card)
            self._thread.start()
            self._await(start)
        except BaseException:
            self._stop()
            self.close()
            raise

    # The card's thread

    def _own_card(self, start: Task[None]) -> None:
        fault = ""
        try:
            start.run(expected=())
            self._scheduler.run()
        except _CloseRequestedError:
            pass
        except (CardFaultError, AodlabError) as error:
            fault = f"The replay stopped: {error}"
        except Exception as error:
            logging.getLogger("aodlab").exception("The thread that owns the card has met an internal error.")
            fault = f"The replay stopped for an internal error: {error!r}."
        finally:
            self._may_be_emitting = not self.session.stop()
            self.session.device.on_input = None
            with suppress(AodlabError):
                self.card.close()
            self._fault = self._fault or fault
            self._running = False
            self.session.render_thread.close(progress.STALL_TIMEOUT)
            self.session.graph.release_all()
            self._end.run()

    def _request_close(self) -> None:
        raise _CloseRequestedError

    # Commands

    def _call(self, function: Callable[[], T]) -> T:
        """Have the card's thread run a quick command, and return its result."""
        task = Task(function)
        self.session.inbox.send(partial(task.run, ()))
        return self._await(task)

    def _await(self, task: Task[T]) -> T:
        """Wait for an answer for as long as the card's thread shows signs of life."""
        heartbeat = self.session.inbox.heartbeat
        missed_beats = 0
        while not task.is_done:
            self.raise_faults()
            if task.wait(_ANSWER_CHECK_INTERVAL):
                break
            # Beats are counted instead of seconds, so that suspending the whole process is not taken for a stall.
            missed_beats = missed_beats + 1 if self.session.inbox.heartbeat == heartbeat else 0
            heartbeat = self.session.inbox.heartbeat
            if missed_beats * _ANSWER_CHECK_INTERVAL > progress.STALL_TIMEOUT:
                self._give_up_on_driver()
        return task.result()

    def _give_up_on_driver(self) -> None:
        """Report a driver call that does not return. The card's thread stops the card if it ever gets free."""
        self._fault = f"The replay stopped: the card's driver has not answered for {progress.STALL_TIMEOUT:g} s."
        self._may_be_emitting = True
        self._running = False
        self.session.inbox.send(self._request_close)

    def refresh(self) -> None:
        # A forked child has no such thread.
        has_thread = self._thread.ident is not None and os.getpid() == self._process_id
        if self._running and has_thread and threading.current_thread() is not self._thread:
            with suppress(StreamError):
                self._call(self._scheduler.refresh)

    def create_request(self, checked: CheckedProgram, options: PlayOptions, request_time: float) -> Request:
        return ReplayRequest(checked, options, request_time, self.refresh)

    def create_halt(self) -> Request:
        return ReplayRequest(None, PlayOptions(preempts=True), time.perf_counter(), self.refresh)

    def create_blank(self) -> Request:
        request = ReplayRequest(None, PlayOptions(preempts=True), time.perf_counter(), self.refresh)
        request.is_blank = True
        return request

    def offer(self, request: Request) -> None:
        assert isinstance(request, ReplayRequest)
        task: Task[Any]
        if request.is_blank:
            task = Task(partial(self._scheduler.blank, request))
            command = partial(task.run, ())
        else:
            task = Task(partial(self._scheduler.admit, request))
            command = partial(self._scheduler.add_request, request, task)
        request.answer = task
        self.session.inbox.send(command)

    def confirm(self, request: Request) -> bool:
        assert isinstance(request, ReplayRequest) and request.answer is not None
        has_room = self._await(request.answer)
        return request.is_blank or has_room

    def withdraw(self, request: Request) -> None:
        assert isinstance(request, ReplayRequest)
        if not request.is_blank:
            request.decision.cancel()
            self.session.inbox.send(self._scheduler.drop_withdrawn)

    @property
    def config(self) -> SynthesisConfig:
        return self._config

    def set_config(self, config: SynthesisConfig) -> None:
        decision = Decision()
        task = Task(partial(self._scheduler.change_config, config, decision))
        try:
            self.session.inbox.send(partial(self._scheduler.add_config_change, task))
            self._await(task)
        finally:
            decision.cancel()
            if decision.is_committed:
                self._config = config

    def trigger(self) -> None:
        self._call(self._scheduler.trigger)

    def mark(self, high: bool) -> None:
        self._call(partial(self.session.device.mark, high))

    # Queries

    def assess(self, checked: CheckedProgram, options: PlayOptions, synthesiser: _native.Synthesiser) -> Assessment:
        config = self.config
        limits = self.session.device.limits
        planner = LayoutPlanner(config, self.card.frequency_tolerance, limits, synthesiser)
        layout = planner.plan(checked, options, self.final_state())
        Renderer(synthesiser, config, BufferPool(config.axes, buffers=0), may_cap=False).check(layout.waveforms())
        # A wait ends with the loop that the sequencer is reading, and a short slot and the output FIFO follow that.
        loop = layout.longest_wait_loop()
        delay = (loop + limits.min_slot_samples + limits.lookahead) / config.rate if loop else 0.0
        gaps = tuple(gap / config.rate for gap in layout.trigger_gaps(count_trigger_gaps(checked, options)))
        return Assessment(Detuning(layout.held_detuning, layout.largest_detuning), delay, gaps)

    def detuning_of(self, request: Request, checked: CheckedProgram) -> Detuning:
        assert isinstance(request, ReplayRequest)
        return Detuning(request.held_detuning, request.largest_detuning)

    def paused_samples(self, request: Request) -> int:
        assert isinstance(request, ReplayRequest)
        if not request.over:
            self.refresh()
        return request.paused

    def wait(self, request: Request, timeout: float | None) -> None:
        start = time.perf_counter()
        limit = math.inf if timeout is None else timeout
        while request.state in (_native.State.QUEUED, _native.State.PLAYING):
            self.raise_faults()
            waited = time.perf_counter() - start
            if waited >= limit:
                raise WaitTimeoutError(self._describe_timeout(request, limit))
            time.sleep(min(_MAX_WAIT_INTERVAL, _MIN_WAIT_INTERVAL + _WAIT_INTERVAL_SHARE * waited))

    def has_played(self, request: Request) -> bool:
        return True

    def final_state(self) -> _native.ToneState:
        return self._scheduler.queue.final_state

    def remaining(self) -> list[tuple[_native.Program, int]]:
        return self._call(self._scheduler.remaining)

    @property
    def idle(self) -> bool:
        if self._scheduler.queue.length:
            self.refresh()
        return not self._scheduler.queue.length

    @property
    def running(self) -> bool:
        return self._running and not self._is_closing

    @property
    def distortion_count(self) -> int:
        return self.session.tracker.clipped + self.session.tracker.capped

    def stats(self) -> Stats:
        self.refresh()
        session = self.session
        running = self.running
        is_playing = running and session.tracker.has_started
        return Stats(
            samples=session.tracker.position,
            segments=session.tracker.segments_played,
            queued=self._scheduler.queue.length if running else 0,
            underruns=0,
            restarts=0,
            clipped=session.tracker.clipped,
            capped=session.tracker.capped,
            load=0.0,
            latency=self._scheduler.linker.latency,
            power=session.graph.current.slot.content.power if is_playing else (0.0, 0.0),
            waiting=is_playing and session.triggers.is_waiting,
            running=running,
            fault=self._fault,
        )

    def raise_faults(self) -> None:
        if self.running:
            return
        if self._may_be_emitting:
            raise StreamError(f"{self._fault} {_UNCONFIRMED_STOP}".strip())
        raise self._make_stopped_error(self._fault)

    def _is_about_to_change(self) -> bool:
        self._scheduler.refresh()
        return self._scheduler.queue.is_about_to_change or self.session.triggers.is_in_flight

    def _tap_running(self, samples: int) -> Samples:
        # As in a stream, the samples are those that follow the requests and triggers that have been sent.
        deadline = time.perf_counter() + _MAX_TAP_DELAY
        while self._call(self._is_about_to_change) and time.perf_counter() < deadline:
            time.sleep(_MIN_WAIT_INTERVAL)
        capture = self._call(partial(self.session.capture, samples))
        while capture.missing:
            time.sleep(min(_MAX_WAIT_INTERVAL, capture.missing / self.card.sample_rate))
            self._call(self._scheduler.refresh)
        return capture.to_array(samples, self.card.axes)

    def _stop(self) -> None:
        self._is_closing = True
        self.session.inbox.send(self._request_close)
        # The garbage collector may close an engine from any thread, even from one that the card's thread waits for.
        if threading.current_thread() in (self._thread, self.session.render_thread.thread):
            return
        if self._thread.ident is not None and not self._end.is_done:
            self._end.wait(2 * progress.STALL_TIMEOUT)
            if self._running:
                self._give_up_on_driver()
        if self._may_be_emitting:
            warn(_UNCONFIRMED_STOP)
