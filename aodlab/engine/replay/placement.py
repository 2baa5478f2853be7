"""One request's layout on its way into the card, a chunk at a time."""

import numpy as np

from aodlab.base.types import Samples
from aodlab.engine.replay.junctions import Junction, junction_after
from aodlab.engine.replay.layout import Chunk, Layout, Room
from aodlab.engine.replay.layout_cache import Origin
from aodlab.engine.replay.requests import ReplayRequest
from aodlab.engine.replay.step_graph import Attempt, Boundary, Node, StepGraph, connect
from aodlab.engine.replay.waveforms import total_length
from aodlab.hardware.sequencer import SampleRun, copy_runs


class Placement:
    """A layout that was planned for one junction, with the nodes that have been made of it so far.

    Attributes
    ----------
    origin : Origin or None
        What the layout was planned from, or None if it is not worth remembering.
    predecessor : Placement or None
        The placement that this one follows. It is kept until the request begins, in case the card misses the link.
    open_ends : list of Node
        The nodes to point at the next chunk: the last step so far, and the last of its standby loop.
    exact_junction, hold_junction : Junction or None
        Once the request is complete, the places at which another can follow it on the exact sample, or in its hold.
    starts_early : bool
        Whether each chunk ends at the next pause that the sequence allows, so that it plays while the rest is uploaded.
    """

    def __init__(
        self,
        request: ReplayRequest,
        layout: Layout,
        origin: Origin | None,
        junction: Junction,
        predecessor: "Placement | None",
    ) -> None:
        self.request = request
        self.attempt = Attempt(request)
        self.layout = layout
        self.origin = origin
        self.junction = junction
        self.predecessor = predecessor
        self.open_ends: list[Node] = []
        self.exact_junction: Junction | None = None
        self.hold_junction: Junction | None = None
        self.is_complete = False
        self.starts_early = False
        self.steps_linked = 0
        self._samples_linked = 0

    @property
    def is_linked(self) -> bool:
        return bool(self.attempt.entry_nodes)

    def next_chunk(self, room: Room, graph: StepGraph) -> Chunk | None:
        return self.layout.take_chunk(self.steps_linked, room, graph.staged.keys(), self.starts_early)

    def build_nodes(self, chunk: Chunk, graph: StepGraph) -> list[Node]:
        """Return connected nodes for a chunk whose waveforms are staged."""
        nodes = []
        for step in chunk.steps:
            slot = graph.silence if step.waveform is None else graph.staged[step.waveform]
            nodes.append(Node(step, slot, self.request))
        connect(nodes, len(chunk.cycle))
        for node in nodes[-len(chunk.cycle) :]:
            node.is_standby = not chunk.is_last
        if not self.is_linked:
            start = Boundary(self.attempt, total_length(self.junction.prefix), is_end=False)
            nodes[0].boundaries = [*self.junction.boundaries, start]
        if self.request.is_endless:
            for node in nodes[: len(chunk.body)]:
                if node.step.ends_lap:
                    node.boundaries.append(Boundary(self.attempt, node.step.samples, is_end=True))
        elif chunk.is_last:
            # The end is recorded when the card leaves the tail, so that the ticket lasts until any steering is done.
            offset = total_length(self.layout.remainder) - sum(step.samples for step in chunk.tail[:-1])
            nodes[-len(chunk.cycle) - 1].boundaries.append(Boundary(self.attempt, offset, is_end=True))
        return nodes

    def record_samples(self, chunk: Chunk, nodes: list[Node], axes: int) -> None:
        """Copy a chunk's samples into the request's recording."""
        request = self.request
        if not self.is_linked:
            request.recording = np.empty(request.options.record * axes, np.int16)
        recording: Samples = request.recording.reshape(-1, axes)
        played = nodes[: len(chunk.body) + len(chunk.tail)]
        runs = [SampleRun(node.slot.content.samples, 0, node.step.samples) for node in played]
        start = self._samples_linked - total_length(self.junction.prefix)
        if start < 0:
            runs[0] = SampleRun(runs[0].waveform, -start, runs[0].length + start)
            start = 0
        start += copy_runs(runs, recording[start:])
        cycle = [SampleRun(node.slot.content.samples, 0, node.step.samples) for node in nodes[len(played) :]]
        while chunk.is_last and start < len(recording):
            start += copy_runs(cycle, recording[start:])

    def record_link(self, chunk: Chunk, nodes: list[Node]) -> None:
        """Record that a chunk has been linked, and where the next chunk or the next request can follow it."""
        for boundary in nodes[0].boundaries:
            if not boundary.is_end:
                boundary.attempt.entry_nodes.append(nodes[0])
        last_of_body = nodes[len(chunk.body) - 1] if chunk.body else self.junction.node
        self.steps_linked += len(chunk.body)
        self._samples_linked += sum(step.samples for step in chunk.body)
        self.is_complete = chunk.is_last
        self.open_ends = [] if chunk.is_last else [last_of_body, nodes[-1]]
        if not chunk.is_last or self.request.is_endless:
            return
        self.hold_junction = junction_after(nodes[-1])
        remainder = self.layout.remainder
        boundaries = [boundary for node in nodes[len(chunk.body) :] for boundary in node.boundaries]
        boundaries[-1] = boundaries[-1]._replace(offset=total_length(remainder))
        self.exact_junction = Junction(last_of_body, self.layout.ending, remainder, tuple(boundaries))
