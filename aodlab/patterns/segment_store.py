"""The storage of a sequence's segments, in which adding a step costs the same however long the sequence is."""

from collections.abc import Iterator
from typing import Any, Optional

from aodlab.base.errors import AodlabError
from aodlab.patterns.packing import MAX_SEGMENTS, PackedSegments, pack, unpack
from aodlab.patterns.pattern import Pattern, has_phases, trimmed_axes, with_inherited_phases
from aodlab.patterns.tones import Segment, unchecked_segment

# A node of a linked list. It holds the node before it, and the segments that one step added.
ListNode = tuple[Optional["ListNode"], tuple[Segment, ...]]


class SegmentStore:
    """An immutable series of segments, kept as a linked list, as packed arrays, or as both.

    Each form is made from the other when it is first needed. A longer store shares the list of the store that it
    extends.

    Attributes
    ----------
    end : Pattern or None
        The target of the last step, if the segments came from steps.
    count : int
        The number of segments.
    duration : float
        Their total length in seconds.
    """

    def __init__(self, segments: tuple[Segment, ...] = (), end: Pattern | None = None) -> None:
        self.end = end
        self.count = len(segments)
        self.duration = sum([segment.duration for segment in segments], 0.0)
        self._node: ListNode | None = (None, segments)
        self._packed: PackedSegments | None = None

    @classmethod
    def from_packed(cls, packed: PackedSegments) -> "SegmentStore":
        store = cls()
        store.count = len(packed.durations)
        store.duration = float(packed.durations.sum())
        store._node = None
        store._packed = packed
        return store

    def extended(self, segments: tuple[Segment, ...], end: Pattern | None) -> "SegmentStore":
        """Return a new store in which `segments` follow those of this one."""
        check_length(self.count + len(segments))
        longer = SegmentStore(segments, end)
        if self.count:
            longer.count += self.count
            longer.duration += self.duration
            longer._node = (self._last_node(), segments)
        return longer

    def _last_node(self) -> ListNode:
        if self._node is None:
            self._node = (None, unpack(self.packed))
        return self._node

    @property
    def segments(self) -> tuple[Segment, ...]:
        """All segments in order. The first use merges the list into one node, so that later uses are quick."""
        node: ListNode | None = self._last_node()
        parts = []
        while node is not None:
            node, added = node
            parts.append(added)
        if len(parts) == 1:
            return parts[0]
        segments = tuple(segment for added in reversed(parts) for segment in added)
        self._node = (None, segments)
        return segments

    @property
    def last(self) -> Segment:
        _, added = self._last_node()
        return added[-1] if added else self.segments[-1]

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
                final_jump = unchecked_segment(0.0, trimmed_axes(with_inherited_phases(self.end)), self.end.raw)
            self._packed = pack(self.segments, final_jump)
        return self._packed

    def __iter__(self) -> Iterator[Segment]:
        return iter(self.segments)

    def __reduce__(self) -> tuple[Any, ...]:
        """Copy and pickle the segments as one tuple. The nested nodes could exceed Python's recursion limit."""
        return SegmentStore, (self.segments, self.end)


def check_length(segment_count: int) -> None:
    if segment_count > MAX_SEGMENTS:
        raise AodlabError(f"This sequence has more than the limit of {MAX_SEGMENTS:,} segments. Submit it in parts.")
