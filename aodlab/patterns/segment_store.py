"""The storage of a sequence's segments, in which adding a step costs the same however long the sequence is."""

from collections.abc import Iterator
from typing import Any, Optional

from aodlab.base.errors import AodlabError
from aodlab.patterns import repeats
from aodlab.patterns.packing import MAX_SEGMENTS, PackedSegments, pack, unpack_parts
from aodlab.patterns.pattern import Pattern, has_phases, still_segment, with_inherited_phases
from aodlab.patterns.repeats import Part, Repeat
from aodlab.patterns.tones import Segment

# A node of a linked list. It holds the node before it, and the parts that one step added.
ListNode = tuple[Optional["ListNode"], tuple[Part, ...]]


class SegmentStore:
    """An immutable series of segments and repeats, kept as a linked list, as packed arrays, or as both.

    Each form is made from the other when it is first needed. A longer store shares the list of the store that it
    extends.

    Attributes
    ----------
    end : Pattern or None
        The target of the last step, if the segments came from steps.
    count : int
        The number of segments that play, in which each pass of a repeat counts.
    stored_count : int
        The number of segments that are stored.
    duration : float
        The total length in seconds.
    has_only_markers : bool
        Whether there is no segment other than changes of markers, so that the next step is the first to play tones.
    """

    def __init__(self, parts: tuple[Part, ...] = (), end: Pattern | None = None) -> None:
        self.end = end
        self.count = self.stored_count = len(parts)
        self.duration = 0.0
        self.has_only_markers = True
        for part in parts:
            self.duration += part.duration
            if isinstance(part, Repeat):
                self.count += part.length - 1
                self.stored_count += part.stored_length - 1
            if isinstance(part, Repeat) or part.marker is None:
                self.has_only_markers = False
        self._node: ListNode | None = (None, parts)
        self._packed: PackedSegments | None = None

    @classmethod
    def from_packed(cls, packed: PackedSegments) -> "SegmentStore":
        if packed.repeats:
            return cls(unpack_parts(packed))
        store = cls()
        store.count = store.stored_count = len(packed.durations)
        store.duration = float(packed.durations.sum())
        store.has_only_markers = False
        store._node = None
        store._packed = packed
        return store

    def extended(self, parts: tuple[Part, ...], end: Pattern | None) -> "SegmentStore":
        """Return a new store in which `parts` follow those of this one."""
        longer = SegmentStore(parts, end)
        check_length(self.stored_count + longer.stored_count)
        if self.count:
            longer.count += self.count
            longer.stored_count += self.stored_count
            longer.duration += self.duration
            longer.has_only_markers &= self.has_only_markers
            longer._node = (self._last_node(), parts)
        return longer

    def _last_node(self) -> ListNode:
        if self._node is None:
            self._node = (None, unpack_parts(self.packed))
        return self._node

    @property
    def parts(self) -> tuple[Part, ...]:
        """All parts in order. The first use merges the list into one node, so that later uses are quick."""
        node: ListNode | None = self._last_node()
        steps = []
        while node is not None:
            node, added = node
            steps.append(added)
        if len(steps) == 1:
            return steps[0]
        parts = tuple(part for added in reversed(steps) for part in added)
        self._node = (None, parts)
        return parts

    def reversed_parts(self) -> Iterator[Part]:
        """Yield the parts from the last to the first, at a cost that does not depend on how many there are."""
        node: ListNode | None = self._last_node()
        while node is not None:
            node, added = node
            yield from reversed(added)

    @property
    def last(self) -> Segment:
        _, added = self._last_node()
        return repeats.last_segment(added or self.parts)

    def segment(self, index: int) -> Segment:
        """Return the segment with this index, from 0 to `count` − 1."""
        if index == self.count - 1:
            return self.last
        parts = self.parts
        if self.count == len(parts):
            return repeats.last_segment(parts[index : index + 1])
        return repeats.segment_with_index(parts, index)

    def stored_segments(self) -> Iterator[Segment]:
        """Yield each segment once, however often it is repeated."""
        return repeats.stored_segments(self.parts)

    def written_index(self, stored_index: int) -> int:
        """Convert an index into the packed arrays to the index at which that segment first plays."""
        return stored_index if self.count == self.stored_count else repeats.written_index(self.parts, stored_index)

    @property
    def packed(self) -> PackedSegments:
        """The segments as packed arrays.

        If the end pattern has phases, a jump to that pattern is appended. It passes the phases on to the hold that
        follows the sequence.
        """
        if self._packed is None:
            if not self.count:
                raise AodlabError("This sequence has no segments; add a step such as .hold(duration).")
            final_jump = None
            if self.end is not None and has_phases(self.end):
                final_jump = still_segment(with_inherited_phases(self.end), 0.0)
            self._packed = pack(self.parts, final_jump)
        return self._packed

    def __iter__(self) -> Iterator[Segment]:
        return repeats.written_segments(self.parts)

    def __reduce__(self) -> tuple[Any, ...]:
        """Copy and pickle the parts as one tuple. The nested nodes could exceed Python's recursion limit."""
        return SegmentStore, (self.parts, self.end)


def check_length(segment_count: int) -> None:
    if segment_count > MAX_SEGMENTS:
        raise AodlabError(f"This sequence has more than the limit of {MAX_SEGMENTS:,} segments. Submit it in parts.")
