"""Chooses the step after which a new request is linked in."""

from collections.abc import Callable
from typing import NamedTuple

from aodlab.core import _native
from aodlab.engine.replay.progress import ProgressTracker
from aodlab.engine.replay.step_graph import Boundary, Node, StepGraph
from aodlab.engine.replay.waveforms import Excerpt
from aodlab.patterns.tones import SAME_FREQUENCY_TOLERANCE


class Junction(NamedTuple):
    """A place at which a request can be linked in.

    Attributes
    ----------
    node : Node
        The step that is pointed at the request.
    follows : Excerpt or None
        The excerpt whose end gives the tone state that the request follows, or None for silence.
    prefix : tuple of Excerpt
        The last samples of earlier requests, which the request's first slot must play first.
    boundaries : tuple of Boundary
        The starts and ends of earlier requests that lie within the prefix.
    releases : tuple of Node
        The trigger waits on the way to the node, which are ended without a trigger.
    """

    node: Node
    follows: Excerpt | None
    prefix: tuple[Excerpt, ...] = ()
    boundaries: tuple[Boundary, ...] = ()
    releases: tuple[Node, ...] = ()

    def tone_state(self) -> _native.ToneState:
        return _native.ToneState() if self.follows is None else self.follows.end_state()


def junction_after(node: Node, releases: tuple[Node, ...] = ()) -> Junction:
    return Junction(node, node.step.exit, releases=releases)


class JunctionFinder:
    """Searches the steps ahead of the card. `lead` is the samples that will pass before the link can be written."""

    def __init__(self, graph: StepGraph, tracker: ProgressTracker, lead: int) -> None:
        self._graph = graph
        self._tracker = tracker
        self._lead = lead

    def for_preemption(self) -> Junction:
        """Return the first place that the card will not have passed."""
        return self._search(self._graph.current, lambda node: True, stops_at_wait=True)

    def for_halt(self, max_delay: int) -> Junction:
        """Return the end of a lap or of the requests if it comes soon, since stopping a move half way jolts atoms."""
        resting = self._search(self._graph.current, _is_resting_place, stops_at_wait=True)
        route = self._graph.intended_route(resting.node) or []
        comes_soon = sum(node.step.samples for node in route) <= max_delay
        return resting if comes_soon else self.for_preemption()

    def after_endless(self, first: Node, lap_end: _native.ToneState, start: _native.ToneState) -> Junction:
        """Return where an endless request gives way to one that starts with the tones of `start`.

        It gives way at the end of a lap. It does so at a trigger wait too, unless the new request was written to
        start from the end of the lap.
        """
        junction = self._search(first, _ends_lap, stops_at_wait=True)
        is_mid_lap = not junction.node.step.ends_lap
        if is_mid_lap and _have_same_tones(lap_end, start) and not _have_same_tones(junction.tone_state(), start):
            return self._search(first, _ends_lap, stops_at_wait=False)
        return junction

    def _search(self, start: Node, is_suitable: Callable[[Node], bool], stops_at_wait: bool) -> Junction:
        """Return the first suitable step from `start` on whose link will come in time."""
        route = list(self._graph.current.onwards())
        final_cycle = list(route[-1].next.onwards())
        repeats_freely = not any(node.step.waits for node in final_cycle)
        never_missed = set(final_cycle) if repeats_freely else set()
        has_reached_start = start not in route
        distance = self._tracker.samples_left_in_step() - route[0].step.samples
        releases: list[Node] = []
        for node in route + final_cycle + final_cycle:
            has_reached_start = has_reached_start or node is start
            if has_reached_start and node.step.waits:
                releases.append(node)
                if stops_at_wait:
                    return junction_after(node.next, tuple(releases))
            elif has_reached_start and _can_be_followed(node) and is_suitable(node):
                is_in_time = distance >= self._lead or bool(releases) or node in never_missed
                if is_in_time:
                    return junction_after(node, tuple(releases))
            distance += node.step.samples
        raise AssertionError("Every cycle has a step after which a request can follow.")


def _can_be_followed(node: Node) -> bool:
    return node.step.exit is not None or node.step.waveform is None


def _ends_lap(node: Node) -> bool:
    return node.step.ends_lap


def _is_resting_place(node: Node) -> bool:
    is_final_hold = node.cycle is not None and node.cycle.exit_linked_at is None and node is node.cycle.nodes[-1]
    return node.step.ends_lap or is_final_hold


def _lit_frequencies(state: _native.ToneState, axis: int) -> list[float]:
    tones = zip(state.frequency(axis), state.level(axis), strict=True)
    return sorted(frequency for frequency, level in tones if level > 0)


def _have_same_tones(first: _native.ToneState, second: _native.ToneState) -> bool:
    for axis in (0, 1):
        frequencies = _lit_frequencies(first, axis)
        others = _lit_frequencies(second, axis)
        if len(frequencies) != len(others):
            return False
        if any(abs(one - other) > SAME_FREQUENCY_TOLERANCE for one, other in zip(frequencies, others, strict=True)):
            return False
    return True
