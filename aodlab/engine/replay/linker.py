"""Takes one request into the card: it chooses a junction, plans, renders, uploads, writes the steps and links them."""

import time
from collections.abc import Callable
from functools import partial

from aodlab.base.errors import AodlabError, StreamError
from aodlab.base.units import kHz, ms
from aodlab.core import _native
from aodlab.engine.glide_planner import held_pattern
from aodlab.engine.replay.card_session import CardSession, errors_are_faults
from aodlab.engine.replay.junctions import Junction, JunctionFinder, junction_after
from aodlab.engine.replay.layout import Chunk, Layout, Room, reserved_room, waveforms_of
from aodlab.engine.replay.layout_cache import LayoutCache, Origin
from aodlab.engine.replay.placement import Placement
from aodlab.engine.replay.planner import LayoutPlanner
from aodlab.engine.replay.power_bound import cannot_be_capped
from aodlab.engine.replay.render_pipeline import RenderPipeline
from aodlab.engine.replay.request_queue import RequestQueue
from aodlab.engine.replay.requests import ReplayRequest
from aodlab.engine.replay.step_graph import Node
from aodlab.engine.replay.waveforms import BufferPool, Excerpt, RenderedWaveform, Renderer, Waveform, total_length
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.tones import Tones
from aodlab.synthesis.config import SynthesisConfig

# These three give a first guess of how far ahead of the card to link. A wrong guess costs only another attempt.
_MIN_PREPARATION_TIME = 1.5 * ms
_WORK_PER_PLAYED_SECOND = 3.0
_MAX_GUESSED_DURATION = 50 * ms
_MAX_LEAD_DOUBLINGS = 16
_MAX_HALT_DELAY = 50 * ms
_MIN_HALT_TOLERANCE = 1 * kHz  # A halt stops the tones at arbitrary frequencies, which have no exact loop.
_POOLED_BUFFERS = 6
_UPCOMING_STEPS = 3  # Rendering may run this far into the next chunk.


class Linker:
    """Places requests in the card.

    Attributes
    ----------
    config : SynthesisConfig
        The calibration with which waveforms are rendered from now on.
    latency : float
        The seconds from the latest linked request to its first sample.
    """

    def __init__(
        self,
        session: CardSession,
        queue: RequestQueue,
        synthesiser: _native.Synthesiser,
        config: SynthesisConfig,
        tolerance: float,
    ) -> None:
        self.config = config
        self.latency = 0.0
        self._session = session
        self._graph = session.graph
        self._limits = session.device.limits
        self._queue = queue
        self._synthesiser = synthesiser
        self._tolerance = tolerance
        self._pool = BufferPool(config.axes, _POOLED_BUFFERS)
        self._pipeline = RenderPipeline(session)
        self._cache = LayoutCache(session.graph, self._limits)
        self._planned: Placement | None = None  # The plan is kept for a request that had no room.

    def make_renderer(self, config: SynthesisConfig, may_cap: bool) -> Renderer:
        return Renderer(self._synthesiser, config, self._pool, may_cap)

    def place(self, request: ReplayRequest) -> bool:
        """Link the first chunk of a request, and return False if there is no room or it is not the request's turn."""
        while self._is_next(request):
            if self._queue.length:
                self._session.poll()
            placement = self._planned
            if placement is None or placement.request is not request or not self._is_open(placement):
                placement = self._plan(request)
            self._planned = placement
            self._pipeline.cancel()
            self._cache.stage_slots(placement.layout)
            placement.starts_early = self._may_start_early(placement)
            chunk = placement.next_chunk(self._room_for(request), self._graph)
            if chunk is None:
                return False
            self._planned = None
            if not (chunk.is_last or request.accepted or placement.starts_early):
                self._check_samples(placement.layout)
            nodes = self._prepare(placement, chunk, partial(self._is_open, placement))
            if nodes is not None and self._link_first_chunk(placement, chunk, nodes):
                return True
            request.missed_links += 1
            self._graph.unstage()
        return False

    def extend(self, placement: Placement) -> bool:
        """Link the next chunk of a request, and return False if there is no room for it yet."""
        self._cache.stage_slots(placement.layout)
        chunk = placement.next_chunk(self._room_for(placement.request), self._graph)
        if chunk is None:
            return False
        nodes = self._prepare(placement, chunk, lambda: placement.attempt.is_valid)
        if nodes is not None:
            # Both ways lead to the same samples, so it does not matter which of these links the card follows.
            reachable = self._graph.reachable()
            with errors_are_faults():
                for node in reversed(placement.open_ends):
                    if node in reachable:
                        self._graph.link(node, nodes[0])
            placement.record_link(chunk, nodes)
            self._cache.keep_slots(placement.layout, waveforms_of(chunk.steps))
        return True

    def plan_for_backlog(self, request: ReplayRequest) -> None:
        """Refuse a request that the card could never play, and predict the tone state that it ends on."""
        if self._planned is not None and self._planned.request is request:
            self._check_samples(self._planned.layout)
        else:
            layout, _ = self._find_layout(request, self._queue.final_state, ())
            self._check_samples(layout)

    def _check_samples(self, layout: Layout) -> None:
        """Render a request that will be uploaded only after it has been accepted, to see whether it is refused."""
        self._cache.stage_slots(layout)
        waveforms = layout.waveforms()
        if self._unstaged(waveforms):
            renderer = self.make_renderer(self.config, may_cap=False)
            self._session.wait_for(self._session.render_thread.submit(partial(renderer.check, waveforms)))

    def forget_plan(self) -> None:
        self._planned = None
        self._pipeline.cancel()

    def change_config(self, config: SynthesisConfig) -> None:
        """Render with another calibration from now on, and drop the samples that were kept for later."""
        self.config = config
        self._pipeline.cancel()
        self._cache.clear()

    # Planning

    def _is_next(self, request: ReplayRequest) -> bool:
        if request.over or request.decision.is_cancelled:
            return False
        if not request.accepted:
            return request.options.preempts or not self._queue.has_unlinked
        backlog = self._queue.backlog
        return bool(backlog) and backlog[0] is request and self._queue.partly_linked is None

    def _plan(self, request: ReplayRequest) -> Placement:
        predecessor = self._queue.last
        junction = self._choose_junction(request, predecessor)
        layout, origin = self._find_layout(request, junction.tone_state(), junction.prefix)
        return Placement(request, layout, origin, junction, predecessor)

    def _find_layout(
        self, request: ReplayRequest, before: _native.ToneState, prefix: tuple[Excerpt, ...]
    ) -> tuple[Layout, Origin | None]:
        """Return a remembered or a new layout. For a sequence, return what it was planned from as well."""
        origin = None
        layout = None
        if request.checked is not None and not request.options.preempts:
            origin = Origin(request.checked, request.options, before, self._render_prefix(prefix))
            layout = self._cache.find(origin)
        layout = layout or self._plan_layout(request, before, prefix)
        request.final_state = layout.final_state
        request.held_detuning = layout.held_detuning
        request.largest_detuning = layout.largest_detuning
        return layout, origin

    def _render_prefix(self, prefix: tuple[Excerpt, ...]) -> bytes:
        if not prefix:
            return b""
        render = partial(self.make_renderer(self.config, may_cap=True).render, Waveform(prefix, total_length(prefix)))
        return self._session.wait_for(self._session.render_thread.submit(render)).samples.tobytes()

    def _plan_layout(self, request: ReplayRequest, before: _native.ToneState, prefix: tuple[Excerpt, ...]) -> Layout:
        config = self.config
        checked = request.checked
        tolerance = max(self._tolerance, _MIN_HALT_TOLERANCE) if checked is None else self._tolerance
        planner = LayoutPlanner(config, tolerance, self._limits, self._synthesiser)
        if checked is None:
            # A halt holds the tones as they are at the junction.
            pattern = held_pattern(before, config.axes) or Pattern(Tones([], []), raw=True)
            checked = config.prepare(config.single_sample(pattern), still=True)
        task = self._session.render_thread.submit(partial(planner.plan, checked, request.options, before, prefix))
        return self._session.wait_for(task)

    def _may_start_early(self, placement: Placement) -> bool:
        """Return whether a request is to be linked as soon as the part before its first pause is in the card.

        What follows a trigger is uploaded whole, so that its timing is exact and no edge is lost in a pause.
        """
        request = placement.request
        layout = placement.layout
        if request.checked is None or not (layout.pause_loops() and self._unstaged(layout.waveforms())):
            return False
        route = self._graph.intended_route(placement.junction.node) or []
        follows_wait = any(node.step.waits and not node.is_released for node in route)
        if follows_wait or request.checked.program.waits or not self._session.tracker.has_started:
            return False
        return request.accepted or cannot_be_capped(request.checked, request.options.laps, self.config)

    def _choose_junction(self, request: ReplayRequest, predecessor: Placement | None) -> Junction:
        rate = self.config.rate
        duration = 0.0 if request.checked is None else min(request.checked.seconds, _MAX_GUESSED_DURATION)
        lead = (_MIN_PREPARATION_TIME + _WORK_PER_PLAYED_SECOND * duration) * rate
        lead *= 2 ** min(request.missed_links, _MAX_LEAD_DOUBLINGS)
        if not self._session.tracker.has_started:
            lead = 0
        finder = JunctionFinder(self._graph, self._session.tracker, round(lead) + self._limits.lookahead)
        if request.checked is None:
            return finder.for_halt(round(_MAX_HALT_DELAY * rate))
        if request.options.preempts:
            return finder.for_preemption()
        if predecessor is None:
            return junction_after(self._session.silent_hold)
        if predecessor.exact_junction is None or predecessor.hold_junction is None:
            lap_end = predecessor.layout.final_state
            start = lap_end.after(request.checked.program, 0)
            return finder.after_endless(predecessor.attempt.entry_nodes[0], lap_end, start)
        can_join_exactly = not predecessor.request.over and self._graph.is_ahead(predecessor.exact_junction.node)
        return predecessor.exact_junction if can_join_exactly else predecessor.hold_junction

    def _is_open(self, placement: Placement) -> bool:
        """Return whether a link at the placement's junction could still take the card to the request."""
        request = placement.request
        junction = placement.junction
        predecessor = placement.predecessor
        if not (self._is_next(request) and self._graph.is_ahead(junction.node)):
            return False
        if not request.options.preempts and predecessor is not self._queue.last:
            return False
        endless = predecessor.request if predecessor is not None and predecessor.request.is_endless else None
        if not request.options.preempts and endless is None:
            return True
        route = self._graph.intended_route(junction.node) or []
        waits = [node for node in route if node.step.waits and node not in junction.releases]
        return not any(request.options.preempts or wait.owner is endless for wait in waits)

    def _room_for(self, request: ReplayRequest) -> Room:
        free = self._graph.free_unreachable()
        if request.options.preempts:
            return free
        reserve = reserved_room(self._limits.slots)
        return Room(free.slots - reserve.slots, free.steps - reserve.steps)

    # Uploading and linking

    def _prepare(self, placement: Placement, chunk: Chunk, is_wanted: Callable[[], bool]) -> list[Node] | None:
        """Put a chunk into the card without linking it. Return its nodes, or None if it is no longer wanted."""
        session = self._session
        request = placement.request
        if not self._render_and_upload(placement, chunk, is_wanted):
            return None
        nodes = placement.build_nodes(chunk, self._graph)
        request.may_distort = request.may_distort or any(node.slot.content.is_distorted for node in nodes)
        if request.options.record:
            record = partial(placement.record_samples, chunk, nodes, self.config.axes)
            session.wait_for(session.render_thread.submit(record))
        self._graph.allocate_steps(nodes)
        for node in reversed(nodes):
            try:
                self._graph.write(node)
            except AodlabError as error:
                raise StreamError(str(error)) from None
            session.serve()
        session.poll()
        return nodes if is_wanted() else None

    def _render_and_upload(self, placement: Placement, chunk: Chunk, is_wanted: Callable[[], bool]) -> bool:
        """Stage the waveforms of a chunk, and return False if it is no longer wanted."""
        upcoming = []
        if placement.starts_early and not chunk.is_last:
            upcoming = placement.layout.next_waveforms(placement.steps_linked + len(chunk.body), _UPCOMING_STEPS)
        renderer = self.make_renderer(self.config, placement.request.accepted)
        renders = self._pipeline.render(self._unstaged(waveforms_of(chunk.steps)), self._unstaged(upcoming), renderer)
        is_complete = False
        try:
            for waveform, content in renders:
                self.stage(waveform, content)
                if not is_wanted():
                    return False
            is_complete = True
        finally:
            if not is_complete:
                self._pipeline.cancel()
        return True

    def _unstaged(self, waveforms: list[Waveform]) -> list[Waveform]:
        return [waveform for waveform in waveforms if waveform not in self._graph.staged]

    def stage(self, waveform: Waveform, content: RenderedWaveform) -> None:
        """Upload a waveform into a free slot, and keep that slot for the steps that will use it."""
        slot = self._graph.allocate_slot(content)
        self._graph.staged[waveform] = slot
        is_uploaded = False
        try:
            self._session.upload(slot)
            is_uploaded = True
        except AodlabError as error:
            raise StreamError(str(error)) from None
        finally:
            if not is_uploaded:
                self._graph.staged.pop(waveform, None)

    def _link_first_chunk(self, placement: Placement, chunk: Chunk, nodes: list[Node]) -> bool:
        request = placement.request
        junction = placement.junction
        if not request.decision.commit():
            return False
        with errors_are_faults():
            self._graph.link(junction.node, nodes[0])
        linked_at = time.perf_counter()
        for wait in junction.releases:
            wait.released_by = placement.attempt
        placement.record_link(chunk, nodes)
        self._queue.add_linked(placement)
        samples_to_start = self._session.tracker.predict_end(junction.node) - self._session.device.position()
        request.buffered = max(0, samples_to_start) / self.config.rate
        request.delivered = linked_at
        self.latency = request.delivered - request.requested + request.buffered
        if placement.origin is not None:
            self._cache.add(placement.origin, placement.layout)
            self._cache.keep_slots(placement.layout, waveforms_of(chunk.steps))
            placement.origin = None  # It would keep the sequence's arrays alive.
        return True
