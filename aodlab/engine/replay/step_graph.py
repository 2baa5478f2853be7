"""The steps and slots that are in the card, and the ways that it can take through them.

The sequencer copies a step before the status shows it, so after a step is rewritten the card may follow either
version. Each node therefore keeps its earlier versions until they can no longer be in use. A step or a slot is free
when no version of any step leads to it from the step that the status last showed. Nothing else keeps account of the
memory, so nothing can leak. A free slot may be kept with its waveform for later use, and is then the last to be reused.
"""

import heapq
from collections import deque
from collections.abc import Iterable, Iterator, Set
from dataclasses import dataclass, field
from itertools import count, pairwise
from typing import NamedTuple

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.engine.replay.layout import MIN_LOOP_SAMPLES, PlannedStep, Room
from aodlab.engine.replay.requests import ReplayRequest
from aodlab.engine.replay.waveforms import RenderedWaveform, Waveform
from aodlab.hardware.sequencer import Sequencer, SequencerStep


@dataclass(eq=False)
class Slot:
    index: int
    content: RenderedWaveform


@dataclass(eq=False)
class Attempt:
    """One attempt to link a request. It is cancelled if the card misses the link, and another attempt follows."""

    request: ReplayRequest
    # The request begins in any of these. There are several if a successor has taken it into its own first slot.
    entry_nodes: list["Node"] = field(default_factory=list)
    is_cancelled: bool = False

    @property
    def is_valid(self) -> bool:
        return not (self.is_cancelled or self.request.over)


class Boundary(NamedTuple):
    """The start or the end of a request, some samples into a step."""

    attempt: Attempt
    offset: int
    is_end: bool


@dataclass(eq=False)
class Cycle:
    """Steps that come round again and again, until one of them is linked to something else."""

    nodes: list["Node"]
    exit_linked_at: int | None = None  # The card's position when a way out was written.

    def __post_init__(self) -> None:
        self.samples = sum(node.step.samples for node in self.nodes)
        self.has_wait = any(node.step.waits for node in self.nodes)

    def successor(self, node: "Node") -> "Node":
        return self.nodes[(self.nodes.index(node) + 1) % len(self.nodes)]


class EarlierVersion(NamedTuple):
    slot: Slot
    next: "Node"
    played_by: int  # Unless it waits for a trigger, any copy of it has left the output by this position.


@dataclass(eq=False)
class Node:
    """A planned step with its place in the card."""

    step: PlannedStep
    slot: Slot
    owner: ReplayRequest | None
    index: int = -1
    next: "Node" = field(init=False, repr=False)
    cycle: Cycle | None = field(default=None, repr=False)
    is_standby: bool = False
    boundaries: list[Boundary] = field(default_factory=list)
    earlier_versions: list[EarlierVersion] = field(default_factory=list, repr=False)
    released_by: Attempt | None = None  # This attempt is not to be held up by the node's trigger wait.

    def __post_init__(self) -> None:
        self.next = self

    @property
    def is_released(self) -> bool:
        return self.released_by is not None and self.released_by.is_valid

    def successors(self) -> list["Node"]:
        """Return every node that the card may enter after this one, the intended one first."""
        return [self.next, *(version.next for version in self.earlier_versions)]

    def forget_replaced_slots(self, position: int) -> None:
        """Drop earlier versions that differ only in their slot and have had time to play.

        A version with another link stays, because only the status can confirm a link.
        """
        self.earlier_versions = [
            version
            for version in self.earlier_versions
            if version.next is not self.next or position <= version.played_by
        ]

    def onwards(self) -> Iterator["Node"]:
        """Yield this node and those that are meant to follow it, each once."""
        visited = set()
        node = self
        while node not in visited:
            visited.add(node)
            yield node
            node = node.next


def connect(nodes: list[Node], cycle_length: int) -> None:
    """Point each node at the next, and make a cycle of the last ones."""
    cycle = Cycle(nodes[-cycle_length:])
    for node, following in pairwise([*nodes, cycle.nodes[0]]):
        node.next = following
    for node in cycle.nodes:
        node.cycle = cycle


class StepGraph:
    """Allocates and writes the card's steps and slots.

    Attributes
    ----------
    current : Node
        The step that the status last showed.
    staged : dict
        The slots that are kept for steps that have yet to be linked, by their waveforms.
    """

    def __init__(self, device: Sequencer, axes: int) -> None:
        self.device = device
        self.silence = Slot(0, RenderedWaveform(np.zeros((MIN_LOOP_SAMPLES, axes), np.int16)))
        self.current = Node(PlannedStep(None, None), self.silence, None)
        self.staged: dict[Waveform, Slot] = {}
        self._limits = device.limits
        self._nodes: set[Node] = set()
        self._slots: set[Slot] = set()
        self._kept: dict[Waveform, Slot] = {}  # The latest to be used comes last.
        self._spare: dict[Waveform, Slot] = {}  # These are the kept slots that are free.
        self._rewritten: set[Node] = set()
        self._unlinked: list[Node] = []
        self._last_route: list[Node] = []  # The same route is asked for many times while a request is prepared.
        self._free_slots = list(range(1, self._limits.slots))  # This is a heap, so the lowest is used first.
        # A step is reused as late as possible, so that a status that names a freed step can be told for a fault.
        self._free_steps = deque(range(self._limits.steps))

    # Memory

    @property
    def has_free_slot(self) -> bool:
        return bool(self._free_slots or self._spare)

    @property
    def steps_in_use(self) -> int:
        return len(self._nodes)

    def reachable(self) -> dict[Node, None]:
        """Return every node that the card can reach, roughly in the order in which they play."""
        found: dict[Node, None] = {}
        branches = [self.current]
        while branches:
            node = branches.pop()
            while node not in found:
                found[node] = None
                for version in node.earlier_versions:
                    branches.append(version.next)
                node = node.next
        return found

    def free_unreachable(self) -> Room:
        """Free what the card can no longer reach and what is not staged, and return the free memory."""
        reachable = self.reachable()
        for node in sorted(self._nodes.difference(reachable, self._unlinked), key=lambda node: node.index):
            self._free_steps.append(node.index)
            self._dispose(node)
        used = {node.slot for node in reachable}
        used.update(version.slot for node in self._rewritten for version in node.earlier_versions)
        used.update(self.staged.values())
        self._spare = {waveform: slot for waveform, slot in self._kept.items() if slot not in used}
        used.update(self._spare.values())
        for slot in self._slots - used:
            heapq.heappush(self._free_slots, slot.index)
        self._slots &= used
        return Room(len(self._free_slots) + len(self._spare), len(self._free_steps))

    def release_all(self) -> None:
        """Let go of all samples, once the card has stopped for good."""
        self.current = Node(PlannedStep(None, None), self.silence, None)
        self._kept.clear()
        self.unstage()
        self.free_unreachable()

    def _dispose(self, node: Node) -> None:
        """Drop a node's references, so that its samples are released at once and not by the garbage collector."""
        self._nodes.discard(node)
        self._rewritten.discard(node)
        node.step = node.step._replace(waveform=None, exit=None, standby=())
        node.slot = self.silence
        node.next = node
        node.owner = None
        node.cycle = None
        node.released_by = None
        node.boundaries = []
        node.earlier_versions = []

    def allocate_slot(self, content: RenderedWaveform) -> Slot:
        if not self._free_slots:
            oldest = next(iter(self._spare))
            self._kept.pop(oldest, None)
            evicted = self._spare.pop(oldest)
            self._slots.remove(evicted)
            self._free_slots.append(evicted.index)
        slot = Slot(heapq.heappop(self._free_slots), content)
        self._slots.add(slot)
        return slot

    def keep(self, waveforms: Iterable[Waveform]) -> None:
        """Keep the slots of staged waveforms after they have played, until their room is needed."""
        for waveform in waveforms:
            slot = self.staged[waveform]
            if not slot.content.is_capped:
                self._kept[waveform] = slot

    def stage_kept(self, waveforms: Iterable[Waveform]) -> None:
        """Stage those of the waveforms that are still in the card."""
        for waveform in waveforms:
            if slot := self._kept.pop(waveform, None):
                self._spare.pop(waveform, None)
                self._kept[waveform] = slot
                self.staged[waveform] = slot

    def stop_keeping(self, waveforms: Iterable[Waveform]) -> None:
        for waveform in waveforms:
            self._kept.pop(waveform, None)

    def allocate_steps(self, nodes: list[Node]) -> None:
        """Give each node a step. They are kept until the next `unstage`, and after that only if they are reachable."""
        for node in nodes:
            node.index = self._free_steps.popleft()
        self._nodes.update(nodes)
        self._unlinked = nodes

    def unstage(self, keep: Set[Waveform] = frozenset()) -> None:
        """Stop keeping steps and slots for a later link, apart from the slots of some waveforms."""
        self._unlinked = []
        self.staged = {waveform: slot for waveform, slot in self.staged.items() if waveform in keep}

    # Writing

    def write(self, node: Node) -> None:
        step = SequencerStep(node.slot.index, node.next.index, node.step.loops, node.step.waits)
        self.device.write(node.index, step)

    def link(self, node: Node, following: Node) -> None:
        """Point a step that the card may already have entered at another one."""
        self._last_route = []
        self._rewrite(node, node.slot, following)
        if node.cycle is not None:
            has_exit = any(member.next.cycle is not node.cycle for member in node.cycle.nodes)
            node.cycle.exit_linked_at = self.device.position() if has_exit else None

    def replace_slot(self, node: Node, slot: Slot) -> None:
        self._rewrite(node, slot, node.next)

    def _rewrite(self, node: Node, slot: Slot, following: Node) -> None:
        earlier_slot = node.slot
        earlier_next = node.next
        node.slot = slot
        node.next = following
        self.write(node)
        margin = self._limits.lookahead + self.device.position_tolerance
        played_by = self.device.position() + margin + node.step.samples
        node.earlier_versions.append(EarlierVersion(earlier_slot, earlier_next, played_by))
        self._rewritten.add(node)

    def forget_versions(self, position: int) -> None:
        """Drop the earlier versions that the card cannot be using. The status must be newer than the last write."""
        if not self._rewritten:
            return
        within_lookahead = self._within_lookahead()
        for node in list(self._rewritten):
            if node not in within_lookahead:
                node.earlier_versions = []
            elif not (node is self.current and node.step.waits):
                node.forget_replaced_slots(position)
            if not node.earlier_versions:
                self._rewritten.remove(node)

    def _within_lookahead(self) -> set[Node]:
        """Return the nodes that the sequencer may have entered, if the output is at the very end of the current one."""
        found = {self.current}
        order = count()
        frontier = [(0, next(order), node) for node in self.current.successors()]
        while frontier:
            distance, _, node = heapq.heappop(frontier)
            if node in found or distance > self._limits.lookahead:
                continue
            found.add(node)
            for following in node.successors():
                heapq.heappush(frontier, (distance + node.step.samples, next(order), following))
        return found

    # Routes

    def route_to_status(self, index: int) -> list[Node]:
        """Return the nodes that the card has entered since the current one, if it is now at this step."""
        came_from = {self.current: self.current}
        frontier = deque([self.current])
        while frontier:
            node = frontier.popleft()
            if node.index == index:
                route = []
                while node is not self.current:
                    route.append(node)
                    node = came_from[node]
                return route[::-1]
            for following in node.successors():
                if following not in came_from:
                    came_from[following] = node
                    frontier.append(following)
        raise AodlabError(f"The card reports step {index}, to which nothing leads from step {self.current.index}.")

    def intended_route(self, target: Node) -> list[Node] | None:
        """Return the nodes from the current one to the target, with both, if the card is meant to get there."""
        route = self._last_route
        if route and route[0] is self.current and route[-1] is target:
            return route
        route = []
        for node in self.current.onwards():
            route.append(node)
            if node is target:
                self._last_route = route
                return route
        return None

    def is_ahead(self, node: Node) -> bool:
        """Return whether the card is meant to enter a node again. It may have copied it already."""
        if node is self.current:
            return node.cycle is not None and node.cycle.exit_linked_at is None
        return node in self._nodes and self.intended_route(node) is not None
