"""How a sequence keeps its segments, so that adding a step costs the same however many came before."""

from collections.abc import Iterator
from typing import Any, Optional

from aodlab.base.errors import AodlabError
from aodlab.patterns.packing import MAX_SEGMENTS, PackedSegments, pack, unpack
from aodlab.patterns.pattern import Pattern, as_continuing, has_phases, trimmed_axes
from aodlab.patterns.tones import Segment, unchecked_segment

Link = tuple[Optional["Link"], tuple[Segment, ...]]  # the links before, and the segments that this one adds


class SegmentStore:
    """Segments that never change, as links or as packed arrays. Each form is made when it is first needed.

    `end` is the pattern that the last step was told to reach, where that is known.
    """

    def __init__(self, segments: tuple[Segment, ...] = (), end: Pattern | None = None) -> None:
        self.end = end
        self.count = len(segments)
        self.duration = sum([segment.duration for segment in segments], 0.0)  # seconds
        self._link: Link | None = (None, segments)
        self._packed: PackedSegments | None = None

    @classmethod
    def of_packed(cls, packed: PackedSegments) -> "SegmentStore":
        chain = cls()
        chain.count = len(packed.durations)
        chain.duration = float(packed.durations.sum())
        chain._link = None
        chain._packed = packed
        return chain

    def then(self, segments: tuple[Segment, ...], end: Pattern | None) -> "SegmentStore":
        check_length(self.count + len(segments))
        longer = SegmentStore(segments, end)
        if self.count:
            longer.count += self.count
            longer.duration += self.duration
            longer._link = (self._last_link(), segments)
        return longer

    def _last_link(self) -> Link:
        if self._link is None:
            self._link = (None, unpack(self.packed))
        return self._link

    @property
    def segments(self) -> tuple[Segment, ...]:
        link: Link | None = self._last_link()
        parts = []
        while link is not None:
            link, added = link
            parts.append(added)
        if len(parts) == 1:
            return parts[0]
        segments = tuple(segment for added in reversed(parts) for segment in added)
        self._link = (None, segments)
        return segments

    @property
    def last(self) -> Segment:
        added = self._last_link()[1]
        return (added or self.segments)[-1]

    @property
    def packed(self) -> PackedSegments:
        """If the end has phases, a jump to it follows the segments, so that the hold knows them."""
        if self._packed is None:
            if not self.count:
                raise AodlabError("This sequence has no segments; add a step such as .hold(duration).")
            held = None
            if self.end is not None and has_phases(self.end):
                held = unchecked_segment(0.0, trimmed_axes(as_continuing(self.end)), self.end.raw)
            self._packed = pack(self.segments, held)
        return self._packed

    def __iter__(self) -> Iterator[Segment]:
        return iter(self.segments)

    def __reduce__(self) -> tuple[Any, ...]:
        """Copying the links one inside the other would pass Python's limit on recursion."""
        return SegmentStore, (self.segments, self.end)


def check_length(segments: int) -> None:
    if segments > MAX_SEGMENTS:
        raise AodlabError(f"This sequence has more than the limit of {MAX_SEGMENTS:,} segments. Submit it in parts.")
