"""Renders each request, uploads it, and links it to what the card is playing."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from aodlab.base.errors import AodlabError, StreamError, WaitTimeoutError
from aodlab.base.types import Samples
from aodlab.base.units import ms, time_text
from aodlab.core import _native
from aodlab.engine.glide_planner import held_pattern
from aodlab.engine.player import Detuning, Player, PlayOptions, Request, Stats
from aodlab.engine.replay import junctions
from aodlab.engine.replay.chain import Chain, Node, linked
from aodlab.engine.replay.junctions import Junction
from aodlab.engine.replay.layout import Layout, Piece, Planner
from aodlab.engine.replay.requests import Mark, ReplayRequest
from aodlab.engine.replay.triggers import Triggers
from aodlab.engine.replay.waves import Pool, Renderer, Wave
from aodlab.hardware.card import Card
from aodlab.hardware.sequencer import SLOTS, STEPS, Sequencer
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.tones import Tones
from aodlab.synthesis.config import CheckedProgram, SynthesisConfig

_SPARE = 48  # slots and steps that queued sequences leave free, so that a show can always cut in
_LEAD = 1.5 * ms  # that a short request takes to render and upload
_RENDER_SLOWNESS = 3.0  # seconds of work for a second of samples; a guess that only decides whether to try
_SLOW_BLANK = 5 * ms  # rather than wait longer than this, a blank stops the card
_HALT_PATIENCE = 50 * ms
_POLL = 0.25 * ms
_LONGEST_NAP = 2 * ms


class _InterruptedError(Exception):
    """A blank is waiting."""


class ReplayPlayer(Player):
    def __init__(
        self, card: Card, device: Sequencer, synthesiser: _native.Synthesiser, config: SynthesisConfig
    ) -> None:
        self._synthesiser = synthesiser
        self._config = config
        self._pool = Pool(device.slot_samples, card.axes)
        self._lock = threading.RLock()
        self._interrupted = threading.Event()
        self._running = True
        self._fault = ""
        self._latency = 0.0
        self._courier: threading.Thread | None = None
        silence = linked([Piece(None, None)], 0, ReplayRequest(self._glance))[0]
        self.chain = Chain(device, card.axes, silence)
        self._triggers = Triggers(self.chain)
        self._requests: list[ReplayRequest] = []  # that are not over
        # What follows the last request: its hold, a place to join it on the exact sample, or its endless loop.
        self._end = _native.ToneState()
        self._hold = Junction(silence, None)
        self._exact: Junction | None = None
        self._loop: Node | None = None
        super().__init__(card)

    def _planner(self, config: SynthesisConfig | None = None) -> Planner:
        return Planner(config or self._config, self.card.frequency_tolerance, self.chain.device.slot_samples)

    def _samples(self, seconds: float) -> int:
        return round(seconds * self._config.rate)

    # Watching the card

    def _look(self) -> None:
        try:
            self.chain.look()
            while self._triggers.deliver():
                self.chain.look()
        except AodlabError as error:
            self._fail(error)
        self._requests = [request for request in self._requests if not request.known_over]

    def _glance(self) -> None:
        """Never waits for a request that is being rendered."""
        if self._lock.acquire(blocking=False):
            try:
                if self._running:
                    self._look()
            finally:
                self._lock.release()

    def _fail(self, error: AodlabError) -> None:
        """With no way to know what the card is doing, it is stopped."""
        self._fault = f"The replay stopped: {error}"
        self._stop()

    @contextmanager
    def _at_the_card(self) -> Iterator[None]:
        with self._lock:
            self.raise_faults()
            self._look()
            self.raise_faults()
            try:
                yield
            finally:
                self.chain.forget_passed()
                if self._running and self._courier is None and self._triggers.pending:
                    self._courier = threading.Thread(target=self._carry_triggers, name="aodlab-triggers", daemon=True)
                    self._courier.start()

    def _carry_triggers(self) -> None:
        while True:
            with self._lock:
                self._glance()
                if not (self._running and self._triggers.pending):
                    self._courier = None
                    return
            time.sleep(_POLL)

    # Requests

    def offer(self, checked: CheckedProgram, order: PlayOptions, requested: float) -> Request | None:
        request = ReplayRequest(self._glance, self._triggers.given)
        request.program = checked.program
        request.endless = order.laps == _native.ENDLESS
        with self._at_the_card():
            try:
                for junction in self._junctions(checked, order):
                    before = junction.tone_state()
                    layout = self._planner().lay_out(checked, order, before, junction.carry)
                    if not self._has_room(layout, order):
                        return None
                    layout = self._rendered(layout, checked, order, junction)
                    if self._linked(request, layout, order, junction, requested):
                        break
            except _InterruptedError:
                request.leave()
        return request

    def _junctions(self, checked: CheckedProgram, order: PlayOptions) -> Iterator[Junction]:
        """The places to try in turn. The card may pass any of them while the request is rendered, but for a hold."""
        lead = self._samples(_LEAD + _RENDER_SLOWNESS * min(checked.seconds, _HALT_PATIENCE))
        if not order.preempts and self._loop is None:
            if self._exact is not None and junctions.is_ahead(self.chain, self._exact.node, lead):
                yield self._exact
            yield self._hold
        while True:
            self._look()
            if order.preempts:
                yield junctions.cutting_in(self.chain, lead)
            else:
                assert self._loop is not None
                start = self._end.after(checked.program, 0)
                yield junctions.out_of_loop(self.chain, lead, self._loop, self._end, start)
            lead *= 2

    def _has_room(self, layout: Layout, order: PlayOptions) -> bool:
        spare = 0 if order.preempts else _SPARE
        slots, steps = len(_waves_of(layout)), len(layout.pieces)
        self._require_fit(layout)
        free_slots, free_steps = self.chain.room()
        return slots + spare <= free_slots and steps + spare <= free_steps

    def _require_fit(self, layout: Layout) -> None:
        slots, steps = len(_waves_of(layout)), len(layout.pieces)
        most_slots, most_steps = SLOTS - 2 * _SPARE, STEPS - 2 * _SPARE  # what it follows is there too
        if slots > most_slots or steps > most_steps:
            longest = time_text(most_slots * self.chain.device.slot_samples / self._config.rate)
            raise AodlabError(
                f"This request needs {slots:,} slots and {steps:,} steps of the card's memory. The limits are "
                f"{most_slots:,} and {most_steps:,}, which is {longest} of changing tones. "
                "Submit it in parts, or stream."
            )

    def _rendered(self, layout: Layout, checked: CheckedProgram, order: PlayOptions, junction: Junction) -> Layout:
        hold = [piece.wave for piece in layout.pieces[layout.returns_to :] if piece.wave and layout.last]
        self._render(hold)
        if any(wave.clipped for wave in hold):
            layout = self._planner().lay_out(checked, order, junction.tone_state(), junction.carry, steer_hold=True)
        self._render([wave for wave in _waves_of(layout) if wave not in hold])
        return layout

    def _render(self, waves: list[Wave], config: SynthesisConfig | None = None) -> None:
        renderer = Renderer(self._synthesiser, config or self._config, self._pool)
        for wave in waves:
            if self._interrupted.is_set():
                raise _InterruptedError
            renderer.render(wave)

    def _linked(
        self, request: ReplayRequest, layout: Layout, order: PlayOptions, junction: Junction, requested: float
    ) -> bool:
        nodes = linked(layout.pieces, layout.returns_to, request)
        offset = sum(excerpt.count for excerpt in junction.carry)
        marks = [*junction.marks, Mark(request, offset, False)]
        _place_marks(request, nodes, layout, marks)
        request.segments = 0 if order.preempts else layout.segments
        request.will_clip = sum(piece.wave.clipped * piece.loops for piece in layout.pieces if piece.wave)
        request.detuning, request.largest_detuning = layout.detuning, layout.largest_detuning
        if order.record:
            request.recording = self.chain.samples_from(nodes[0], order.record, offset).ravel()
        tail = [mark for node in nodes[layout.body :] for mark in node.marks]
        try:
            self.chain.upload(_waves_of(layout))
            self.chain.place(nodes)
        except AodlabError as error:
            raise StreamError(f"{error} The request was dropped, and what was playing goes on.") from None
        if not self._redirect(junction, nodes[0], request, requested, order.preempts):
            return False
        self._end = layout.end
        self._hold = Junction(nodes[-1], nodes[-1].piece.leaves)
        self._loop = nodes[0] if request.endless else None
        self._exact = None
        if layout.last is not None:
            carried = sum(excerpt.count for excerpt in layout.carry)
            tail = [mark._replace(offset=carried) if mark.ends and mark.request is request else mark for mark in tail]
            joint = nodes[layout.body - 1] if layout.body else junction.node
            self._exact = Junction(joint, layout.last, layout.carry, tuple(tail))
        return True

    def _redirect(
        self, junction: Junction, first: Node, request: ReplayRequest, requested: float, preempts: bool
    ) -> bool:
        chain = self.chain
        for wait in junction.releases:
            wait.released = True
        try:
            begins = chain.link(junction.node, first)
        except AodlabError as error:
            self._fail(error)
            self.raise_faults()
        if begins is None:
            for wait in junction.releases:
                wait.released = False
            return False
        request.delivered = time.monotonic()
        request.buffered = max(0, begins - chain.device.position()) / self._config.rate
        self._latency = request.delivered - requested + request.buffered
        if preempts:
            ending = {mark.request for node in chain.way_to(junction.node) or () for mark in node.marks if mark.ends}
            self._drop([one for one in self._requests if one.endless or one not in ending])
        self._requests.append(request)
        self._look()
        return True

    def _drop(self, requests: list[ReplayRequest]) -> None:
        for request in requests:
            request.leave()

    def interrupt(self) -> None:
        self._interrupted.set()

    def blank(self) -> Request:
        self._interrupted.clear()
        request = ReplayRequest(self._glance)
        with self._at_the_card():
            (node,) = linked([Piece(None, None)], 0, request)
            node.marks = [Mark(request, 0, False), Mark(request, 0, True)]
            junction = junctions.cutting_in(self.chain, self._samples(_POLL))
            soon = junctions.samples_until(self.chain, junction.node) <= self._samples(_SLOW_BLANK)
            try:
                self.chain.place([node])
                if not (soon and self._redirect(junction, node, request, time.monotonic(), True)):
                    self._drop(self._requests)
                    self.chain.restart(node)
            except AodlabError as error:
                self._fail(error)
            self._end = _native.ToneState()
            self._hold = Junction(node, None)
            self._exact = self._loop = None
        return request

    def halt(self) -> Request:
        request = ReplayRequest(self._glance)
        order = PlayOptions(preempts=True)
        lead = self._samples(_LEAD)
        with self._at_the_card(), suppress(_InterruptedError):
            while True:
                junction = junctions.at_rest(self.chain, lead, self._samples(_HALT_PATIENCE))
                pattern = held_pattern(junction.tone_state(), self.card.axes) or Pattern(Tones([], []), raw=True)
                checked = self._config.prepare(self._config.single_sample(pattern), still=True)
                layout = self._planner().lay_out(checked, order, junction.tone_state(), ())
                layout = self._rendered(layout, checked, order, junction)
                if self._linked(request, layout, order, junction, time.monotonic()):
                    return request
                lead *= 2
        request.leave()
        return request

    def use(self, config: SynthesisConfig) -> None:
        """The phases do not depend on the calibration, so each slot can be swapped for its like."""
        with self._at_the_card():
            chain = self.chain
            nodes = [node for node in chain.live() if node.piece.wave is not None]
            fresh = {node.piece.wave: replace(node.piece.wave, slot=None) for node in nodes if node.piece.wave}
            if len(fresh) > chain.room()[0]:
                raise AodlabError("The calibration was not applied: the card's memory is too full of queued sequences.")
            try:
                self._render(list(fresh.values()), config)
            except _InterruptedError:
                raise AodlabError("The calibration was not applied, because a blank came between.") from None
            chain.upload(fresh.values())
            try:
                for node in nodes:
                    self._swap(node, fresh)
            except AodlabError as error:
                self._fail(error)
                self.raise_faults()
            self._config = config

    def _swap(self, node: Node, fresh: dict[Wave, Wave]) -> None:
        old = node.piece.wave
        assert old is not None and old.slot is not None
        piece = node.piece._replace(wave=fresh[old])
        if node.next is node:  # the card cannot be seen to enter it anew, so it gets a successor
            (successor,) = linked([piece], 0, node.owner)
            self.chain.place([successor])
            self.chain.link(node, successor)
            self._hold = self._hold._replace(node=successor)
            self._exact = None
        else:
            node.spent_slots.append(old.slot)
            node.piece = piece
            self.chain.write(node)

    def detuning(self, checked: CheckedProgram) -> Detuning:
        layout = self._planner().lay_out(checked, PlayOptions(), self._end, ())
        self._require_fit(layout)
        return Detuning(layout.detuning, layout.largest_detuning)

    def detuning_of(self, request: Request, checked: CheckedProgram) -> Detuning:
        assert isinstance(request, ReplayRequest)
        return Detuning(request.detuning, request.largest_detuning)

    def trigger(self) -> None:
        with self._at_the_card():
            self._triggers.given += 1
            self._look()

    def mark(self, high: bool) -> None:
        with self._at_the_card():
            self.chain.device.mark(high)

    # What the engine asks

    def wait(self, request: Request, timeout: float | None) -> None:
        began = time.monotonic()
        while request.state in (_native.State.QUEUED, _native.State.PLAYING):
            self.raise_faults()
            waited = time.monotonic() - began
            if waited >= (math.inf if timeout is None else timeout):
                raise WaitTimeoutError(self._too_late(request, waited if timeout is None else timeout))
            time.sleep(min(_LONGEST_NAP, _POLL / 4 + waited / 16))

    def has_played(self, request: Request) -> bool:
        return True

    def final_state(self) -> _native.ToneState:
        return self._end

    def remaining(self) -> list[tuple[_native.Program, int]]:
        with self._at_the_card():
            node = self.chain.current
            return [
                (request.program, node.piece.segment if node.owner is request else 0)
                for request in self._requests
                if request.program is not None
            ]

    @property
    def idle(self) -> bool:
        self._glance()
        return not self._requests

    @property
    def running(self) -> bool:
        return self._running

    @property
    def distortion_count(self) -> int:
        return self.chain.clipped

    def stats(self) -> Stats:
        self._glance()
        chain, running = self.chain, self._running
        wave = chain.current.piece.wave
        return Stats(
            samples=chain.device.position() if running else chain.entered,
            segments=chain.segments_played,
            queued=len(self._requests) if running else 0,
            underruns=0,
            restarts=0,
            clipped=chain.clipped,
            capped=0,
            load=0.0,
            latency=self._latency,
            power=wave.power if running and wave else (0.0, 0.0),
            waiting=running and self._triggers.waiting,
            running=running,
            fault=self._fault,
        )

    def raise_faults(self) -> None:
        if not self._running:
            raise self._ended(self._fault)

    def _listen(self, samples: int) -> Samples:
        with self._at_the_card():
            node = self.chain.current
            # A hold that has been told to end is as good as over.
            while node.former is node and node.next is not None:
                node = node.next
            return self.chain.samples_from(node, samples)

    def _stop(self) -> None:
        self._interrupted.set()
        with self._lock:
            if self._running:
                self._running = False
                with suppress(AodlabError):
                    self.chain.device.mark(False)
                with suppress(AodlabError):
                    self.chain.device.stop()


def _waves_of(layout: Layout) -> list[Wave]:
    return list(dict.fromkeys(piece.wave for piece in layout.pieces if piece.wave is not None))


def _place_marks(request: ReplayRequest, nodes: list[Node], layout: Layout, marks: list[Mark]) -> None:
    """`marks` lie in the first step. The request ends in its tail, or with its first lap."""
    nodes[0].marks = marks
    if layout.last is None:
        node = next(node for node in nodes if node.piece.ends_lap)
        node.marks.append(Mark(request, node.samples, True))
    else:
        # The last step before the hold, so that the ticket lasts until any steering is done.
        node = nodes[layout.returns_to - 1]
        earlier = sum(one.samples for one in nodes[layout.body : layout.returns_to - 1])
        node.marks.append(Mark(request, sum(excerpt.count for excerpt in layout.carry) - earlier, True))
