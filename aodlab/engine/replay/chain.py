"""The steps that are in the card, and where it has got to among them.

A slot or a step is free as soon as the card can no longer reach it. Nothing else keeps account, so nothing can leak.
"""

import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice, pairwise

import numpy as np

from aodlab.base.types import Samples
from aodlab.engine.replay.layout import SHORTEST_LOOP, Piece, Role
from aodlab.engine.replay.requests import Mark, ReplayRequest
from aodlab.engine.replay.waves import Wave
from aodlab.hardware.sequencer import SLOTS, STEPS, Sequencer, SequencerStep

_SILENT_SLOT = 0
_NAP = 50e-6


@dataclass(eq=False)
class Node:
    """A piece in its step."""

    piece: Piece
    owner: ReplayRequest
    in_ring: bool  # it comes round again
    marks: list[Mark] = field(default_factory=list)
    index: int = 0
    next: "Node | None" = None
    former: "Node | None" = None  # where the card may still go, if it entered before `next` was changed
    released: bool = False  # a wait that is to end as soon as it is reached
    spent_slots: list[int] = field(default_factory=list)  # that the card may be playing, though its step names another

    @property
    def samples(self) -> int:
        return self.piece.length * self.piece.loops

    @property
    def waits(self) -> bool:
        return self.piece.role == Role.WAIT

    def onwards(self) -> Iterator["Node"]:
        """This one and those that follow it, each once."""
        seen = set()
        node: Node | None = self
        while node is not None and node not in seen:
            seen.add(node)
            yield node
            node = node.next


def linked(pieces: list[Piece], returns_to: int, owner: ReplayRequest) -> list[Node]:
    nodes = [Node(piece, owner, index >= returns_to) for index, piece in enumerate(pieces)]
    for node, following in pairwise([*nodes, nodes[returns_to]]):
        node.next = following
    return nodes


class Chain:
    def __init__(self, device: Sequencer, axes: int, silence: Node) -> None:
        self.device = device
        self.current = silence
        self.entered = 0  # the sample at which the current step began
        self.segments_played = 0
        self.clipped = 0
        self._silence = np.zeros((SHORTEST_LOOP, axes), np.int16)
        self._leaves_at: dict[Node, int] = {}  # foreseen for the open-ended steps that have been told to end
        self._placed = [silence]
        device.upload(_SILENT_SLOT, self._silence)
        self.write(silence)
        device.start(silence.index)

    def live(self) -> dict[Node, Node | None]:
        """Every step that the card can reach, with the one that it comes from."""
        found: dict[Node, Node | None] = {}
        branches: list[tuple[Node | None, Node | None]] = [(self.current, None)]
        while branches:
            node, before = branches.pop()
            while node is not None and node not in found:
                found[node] = before
                if node.former is not None:
                    branches.append((node.former, node))
                node, before = node.next, node
        return found

    def room(self) -> tuple[int, int]:
        """Free slots and steps."""
        live = self.live()
        return SLOTS - len(_slots_of(live)), STEPS - len(live)

    def look(self) -> None:
        """Catch up with the card."""
        index = self.device.current()
        if index == self.current.index:
            return
        live = self.live()
        node = next((node for node in live if node.index == index), None)
        path = []
        while node is not None and node is not self.current:
            path.append(node)
            node = live[node]
        for node in reversed(path):
            self._step_to(node)
        for node in live:
            if node is not self.current:
                node.spent_slots.clear()

    def _step_to(self, node: Node) -> None:
        left = self.current
        self._pass_marks(left, True)
        open_ended = left.waits or (left.in_ring and node.owner is not left.owner) or left in self._leaves_at
        foreseen = self._leaves_at.pop(left, None)
        self.entered += left.samples
        if open_ended:
            self.entered = max(self.entered, self.device.position() if foreseen is None else foreseen)
        if left.owner.endless and node.owner is not left.owner:
            left.owner.leave()
        left.released = False
        self.current = node
        self._pass_marks(node, False)

    def _pass_marks(self, node: Node, leaving: bool) -> None:
        """A request begins when its step is entered, and ends when its step has been left."""
        due = [mark for mark in node.marks if leaving or not mark.ends or (node.in_ring and not mark.request.endless)]
        node.marks = [mark for mark in node.marks if mark not in due]
        for request, offset, ends in due:
            if ends:
                request.finish(self.entered + offset)
                self.segments_played += request.segments
            elif request.known_first < 0:
                request.begin(self.entered + offset)
                self.clipped += request.will_clip

    def upload(self, waves: Iterable[Wave]) -> None:
        """Into free slots. They must be linked before more are uploaded."""
        taken = _slots_of(self.live())
        free = (slot for slot in range(SLOTS) if slot not in taken)
        for wave, slot in zip(waves, free, strict=False):
            self.device.upload(slot, wave.samples)
            wave.slot = slot

    def place(self, nodes: list[Node]) -> None:
        """Give each a free step, and write them last to first."""
        taken = {node.index for node in self.live()}
        free = (index for index in range(STEPS) if index not in taken)
        for node, index in zip(nodes, islice(free, len(nodes)), strict=True):
            node.index = index
        self._placed += nodes
        for node in reversed(nodes):
            self.write(node)

    def forget_passed(self) -> None:
        """Steps point in circles, which would keep their samples in memory until Python's collector came by."""
        live = self.live()
        for node in self._placed:
            if node not in live:
                node.next = None
                node.former = None
        self._placed = list(live)

    def write(self, node: Node) -> None:
        wave = node.piece.wave
        slot = _SILENT_SLOT if wave is None else wave.slot
        assert node.next is not None and slot is not None
        self.device.write(node.index, SequencerStep(slot, node.next.index, node.piece.loops, node.waits))

    def link(self, node: Node, following: Node) -> int | None:
        """Redirect a step. Returns about when `following` will begin, or None if the card had passed it."""
        old = node.next
        ring = list(old.onwards()) if old and node.in_ring else []
        comes_round = node in ring and not any(one.waits for one in ring)
        node.former = node.former if node.former not in (None, node) and comes_round else old
        node.next = following
        try:
            self.write(node)
        except BaseException:
            node.next = old
            self.write(node)
            raise
        if comes_round:
            return self._foresee_exit(node, ring)
        self.look()
        while self.current is node:  # there is no telling yet which way it will go
            time.sleep(_NAP)
            self.look()
        node.former = None
        if self.current in set(following.onwards()):
            return self.entered
        way = self.way_to(node)
        # In a ring, the step may lie ahead only because it has just been passed, and then behind another wait.
        if way is not None and not any(one.in_ring and one.waits and not one.released for one in way[:-2]):
            return self.entered + sum(one.samples for one in way)
        node.next = old
        self.write(node)
        return None

    def _foresee_exit(self, node: Node, ring: list[Node]) -> int:
        """The change takes effect when the step is next entered, and it then plays once more."""
        position = self.device.position()
        way = self.way_to(node) or [node]
        entry = self.entered + sum(one.samples for one in way[:-1])
        lap = sum(one.samples for one in ring)
        if entry <= position and self.current.in_ring:
            entry += ((position - entry) // lap + 1) * lap
        if self.current in ring:
            self._leaves_at = {node: entry + node.samples}
        return entry + node.samples

    def way_to(self, node: Node) -> list[Node] | None:
        """From the current step to that one, with both."""
        way = []
        for one in self.current.onwards():
            way.append(one)
            if one is node:
                return way
        return None

    def restart(self, node: Node) -> None:
        """Stop the card, and start it at that step."""
        self.device.stop()
        self.current = node
        self.entered = self.device.position()
        self._leaves_at.clear()
        self.device.start(node.index)
        self._pass_marks(node, False)

    def samples_from(self, node: Node, count: int, skip: int = 0) -> Samples:
        """What the card plays from the start of that step, if no trigger comes."""
        out = np.empty((skip + count, self._silence.shape[1]), np.int16)
        done = 0
        while done < len(out):
            wave = node.piece.wave
            samples = self._silence if wave is None else wave.samples
            stays = node.next is node or (node.waits and not node.released)
            end = len(out) if stays else min(len(out), done + node.samples)
            for start in range(done, end, len(samples)):
                out[start : min(end, start + len(samples))] = samples[: end - start]
            assert node.next is not None
            done, node = end, node.next
        return out[skip:]


def _slots_of(nodes: Iterable[Node]) -> set[int]:
    slots = {_SILENT_SLOT}
    for node in nodes:
        slots.update(node.spent_slots)
        if node.piece.wave is not None and node.piece.wave.slot is not None:
            slots.add(node.piece.wave.slot)
    return slots
