"""Parts of a sequence that play several times over, and are stored only once."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from aodlab.base.errors import AodlabError
from aodlab.base.units import time_text
from aodlab.patterns.tones import MAX_DURATION, PhaseRule, Segment, with_axes, with_rule

# These are the core's limits, and a test checks that they agree.
MAX_REPEAT_COUNT = 10**9
MAX_REPEAT_DEPTH = 8
_MAX_WRITTEN_OUT_LENGTH = 10**15  # segments, including those that take no time


@dataclass(frozen=True)
class Repeat:
    """Segments and further repeats that play `count` times over. Each time is a pass.

    Ordinarily each segment is rounded to whole samples, and every pass has the same length. With `is_cycle`, the parts
    are one cycle of a modulation, and passes differ by a sample where that keeps its frequency exact.
    """

    parts: tuple["Part", ...]
    count: int
    is_cycle: bool = False

    def __post_init__(self) -> None:
        if self.pass_duration == 0:
            raise AodlabError("A part that takes no time cannot be repeated; add a step such as .hold(duration).")
        if self.duration > MAX_DURATION:
            raise AodlabError(
                f"{self.count:,} times {time_text(self.pass_duration)} is longer than the limit of {MAX_DURATION:g} s."
            )
        if self.length > _MAX_WRITTEN_OUT_LENGTH:
            raise AodlabError(f"That repeat has {self.length:.3g} segments; the limit is {_MAX_WRITTEN_OUT_LENGTH:g}.")
        if self.depth > MAX_REPEAT_DEPTH:
            raise AodlabError(f"Repeats and modulations are nested {self.depth} deep; the limit is {MAX_REPEAT_DEPTH}.")
        if self.is_cycle and not all(map(_is_plain_segment, self.parts)):
            raise AodlabError("A cycle must consist of segments that take time, and that neither wait nor steer.")

    @cached_property
    def pass_duration(self) -> float:
        return sum(part.duration for part in self.parts)

    @cached_property
    def pass_length(self) -> int:
        """The number of segments in one pass, if it is written out."""
        return sum(map(written_length, self.parts))

    @cached_property
    def stored_length(self) -> int:
        """The number of segments that are stored."""
        return sum(map(stored_length, self.parts))

    @cached_property
    def depth(self) -> int:
        return 1 + max((part.depth for part in self.parts if isinstance(part, Repeat)), default=0)

    @cached_property
    def later_parts(self) -> tuple["Part", ...]:
        """The parts as they play after the first pass, when start phases no longer restart the tones."""
        return _without_restart(self.parts)

    @property
    def duration(self) -> float:
        return self.count * self.pass_duration

    @property
    def length(self) -> int:
        return self.count * self.pass_length


Part = Segment | Repeat


def _is_plain_segment(part: Part) -> bool:
    return isinstance(part, Segment) and part.duration > 0 and not (part.until_trigger or part.steer)


def _without_restart(parts: tuple[Part, ...]) -> tuple[Part, ...]:
    index, first = next((index, part) for index, part in enumerate(parts) if part.duration)
    if isinstance(first, Repeat):
        first = Repeat(first.later_parts, first.count, first.is_cycle)
    elif not first.steer and any(tones.phase_rule in (PhaseRule.SET, PhaseRule.WANTED) for tones in first.axes):
        first = with_axes(first, [with_rule(tones, PhaseRule.FRESH_ONLY) for tones in first.axes])
    return (*parts[:index], first, *parts[index + 1 :])


def written_length(part: Part) -> int:
    return part.length if isinstance(part, Repeat) else 1


def stored_length(part: Part) -> int:
    return part.stored_length if isinstance(part, Repeat) else 1


def written_segments(parts: tuple[Part, ...]) -> Iterator[Segment]:
    """Yield the segments in the order in which they play. Every later pass yields the same objects."""
    for part in parts:
        if isinstance(part, Repeat):
            yield from written_segments(part.parts)
            for _ in range(part.count - 1):
                yield from written_segments(part.later_parts)
        else:
            yield part


def stored_segments(parts: tuple[Part, ...]) -> Iterator[Segment]:
    """Yield each segment once, however often it plays."""
    for part in parts:
        if isinstance(part, Repeat):
            yield from stored_segments(part.parts)
        else:
            yield part


def all_repeats(parts: tuple[Part, ...]) -> Iterator[Repeat]:
    """Yield every repeat, including those within others."""
    for part in parts:
        if isinstance(part, Repeat):
            yield part
            yield from all_repeats(part.parts)


def last_segment(parts: tuple[Part, ...]) -> Segment:
    last = parts[-1]
    return segment_with_index((last,), last.length - 1) if isinstance(last, Repeat) else last


def segment_with_index(parts: tuple[Part, ...], index: int) -> Segment:
    """Return the segment that would have this index if the repeats were written out."""
    for part in parts:
        if index >= written_length(part):
            index -= written_length(part)
        elif isinstance(part, Repeat):
            passes, index = divmod(index, part.pass_length)
            return segment_with_index(part.later_parts if passes else part.parts, index)
        else:
            return part
    raise IndexError(index)


def written_index(parts: tuple[Part, ...], stored_index: int) -> int:
    """Return the index at which a stored segment first plays. An index beyond the end gives the written-out length."""
    index = 0
    for part in parts:
        if stored_index < stored_length(part):
            return index + (written_index(part.parts, stored_index) if isinstance(part, Repeat) else 0)
        stored_index -= stored_length(part)
        index += written_length(part)
    return index


def locate(parts: tuple[Part, ...], time: float) -> tuple[Segment, float]:
    """Return the segment that plays at a time in seconds, and the value of u. At a join, the later segment counts."""
    end_time = 0.0
    for part in parts:
        start_time = end_time
        end_time += part.duration
        if time < end_time:
            break
    if isinstance(part, Repeat):
        passes = min(part.count - 1, int((time - start_time) / part.pass_duration))
        return locate(part.parts, max(0.0, time - start_time - passes * part.pass_duration))
    return part, 1 - max(0.0, end_time - time) / part.duration if part.duration else 1.0
