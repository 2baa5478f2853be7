"""A series of segments, built step by step."""

from collections.abc import Iterable, Iterator
from itertools import islice, starmap
from pathlib import Path
from typing import Any, overload

import numpy as np

from aodlab.base import html
from aodlab.base.arguments import instance, number
from aodlab.base.errors import AodlabError
from aodlab.base.types import PathLike
from aodlab.base.units import MHz, ms, plural, time_text, us
from aodlab.patterns import storage, transitions, unit_warnings
from aodlab.patterns.curves import curves
from aodlab.patterns.packing import MAX_SEGMENTS
from aodlab.patterns.pattern import Pattern, as_continuing, has_phases, pattern_from_json, pattern_to_json, trimmed_axes
from aodlab.patterns.profiles import EXPONENTIAL, ProfilePair, for_each_axis
from aodlab.patterns.segment_store import SegmentStore, check_length
from aodlab.patterns.tones import (
    MAX_DURATION,
    Segment,
    Tones,
    checked_duration,
    segment_text,
    shape_text,
    tones_at,
    unchecked_segment,
    unchecked_tones,
)

_ROWS_SHOWN = 6


class Sequence:
    """An immutable series of segments. Each step returns a longer sequence.

    >>> Sequence.start(array).hold(1 * ms).move(array.shifted(x=3 * MHz), 200 * us).ramp(0, 50 * us)

    Durations are in seconds. A profile is "linear", "minimum_jerk", "sine", "cruise", a function of u or a
    `Profile`; or an (x, y) pair of those; or, for a ramp, "exponential".
    """

    def __init__(self, segments: Iterable[Segment] = ()) -> None:
        self._store = segments if isinstance(segments, SegmentStore) else SegmentStore(_checked_segments(segments))

    @classmethod
    def start(cls, pattern: Pattern) -> "Sequence":
        """An empty sequence that stands at `pattern`. Its phases, if it has any, start the first step."""
        instance("The start", pattern, Pattern)
        return cls(SegmentStore(end=pattern))

    @property
    def duration(self) -> float:
        """Seconds, with each trigger wait at its shortest."""
        return self._store.duration

    @property
    def end(self) -> Pattern:
        """The pattern that the sequence ends on."""
        end = self._store.end
        if self._store.count:
            return _pattern_at(self._store.last, 1) if end is None else as_continuing(end)
        if end is None:
            raise AodlabError("This sequence has no pattern yet; begin with Sequence.start(pattern).")
        return end

    def at(self, time: float) -> Pattern:
        """The pattern `time` seconds after the start."""
        time = number("time", time, 0, self.duration * (1 + 1e-9), " s")
        if not len(self):
            return self.end
        ends = np.cumsum(self._store.packed.durations)
        index = min(int(np.searchsorted(ends, time, side="right")), len(self) - 1)
        segment = self[index]
        left = max(0.0, ends[index] - time)
        return _pattern_at(segment, 1 - left / segment.duration if segment.duration else 1)

    def hold(self, duration: float) -> "Sequence":
        """Stand still."""
        here = self.end
        return self._then((unchecked_segment(checked_duration(duration), trimmed_axes(here), here.raw),), here)

    def move(self, target: Pattern, duration: float, profile: ProfilePair = "minimum_jerk") -> "Sequence":
        """Take each tone to the frequency and efficiency of the tone with the same index in `target`."""
        here = self.end
        _check_reachable(here, target)
        start, end = trimmed_axes(here), trimmed_axes(target)
        if len(start[0]) != len(end[0]) or len(start[-1]) != len(end[-1]):
            raise AodlabError(
                f"A move keeps its tones, but this one leads from {shape_text(start)} to {shape_text(end)}. "
                "Use ramp() to make tones appear or vanish."
            )
        if isinstance(profile, str) and profile == EXPONENTIAL:
            for_each_axis(profile, len(start))  # which refuses it
        return self._lead(start, end, target, duration, profile)

    def ramp(self, target: Pattern | float, duration: float, profile: ProfilePair = "linear") -> "Sequence":
        """Fade to `target` without moving: tones that it lacks vanish, and tones that it adds appear.

        A number fades the present pattern to that many times its brightness. A duration of 0 is a sudden drop or rise.
        """
        here = self.end
        pattern = target if isinstance(target, Pattern) else here.scaled(number("The ramp's target", target, 0))
        _check_reachable(here, pattern)
        dark = not any(tones.efficiency.any() for tones in here.axes) if here.raw else here.efficiency == 0
        if dark and (len(self) or not has_phases(here)):
            here = pattern.scaled(0)  # so that it rises with the phases that suit it
        before, after = zip(
            *map(transitions.on_common_frequencies, trimmed_axes(here), trimmed_axes(pattern)), strict=True
        )
        return self._lead(before, after, pattern, duration, profile)

    def wait_for_trigger(self, at_least: float = 1 * us) -> "Sequence":
        """Stand still until a trigger: an edge on the card's trigger line, or `Engine.trigger()`."""
        here = self.end
        return self._then((Segment(at_least, *trimmed_axes(here), raw=here.raw, until_trigger=True),), here)

    def steer(self, phases: str | Pattern = "optimised", duration: float = 0.2 * ms) -> "Sequence":
        """Bring the tones to new phases with no step, by detuning each by at most 0.94 / duration.

        `phases` is "optimised", "narahashi", or a pattern whose phases are to be taken.
        """
        here = self.end
        source = phases if isinstance(phases, Pattern) else here.with_phases(phases)
        if shape_text(source.axes) != shape_text(here.axes):
            raise AodlabError(
                f"The sequence has {shape_text(here.axes)} tones, but the phases are for {shape_text(source.axes)}."
            )
        axes = [
            unchecked_tones(t.frequency, t.efficiency, s.phase)
            for t, s in zip(trimmed_axes(here), source.axes, strict=True)
        ]
        segment = Segment(duration, *axes, raw=here.raw, steer=True)
        unit_warnings.check_duration("The duration", segment.duration)
        return self._then((segment,), here)

    def _lead(
        self, start: tuple[Tones, ...], end: tuple[Tones, ...], target: Pattern, duration: float, profile: ProfilePair
    ) -> "Sequence":
        seconds = number("The duration", duration, 0, MAX_DURATION, " s")
        unit_warnings.check_duration("The duration", seconds)
        if seconds == 0:
            return self._then((unchecked_segment(0.0, trimmed_axes(as_continuing(target)), target.raw),), target)
        return self._then(transitions.transition_segments(start, end, target.raw, seconds, profile), target)

    def _then(self, segments: tuple[Segment, ...], end: Pattern) -> "Sequence":
        return type(self)(self._store.then(segments, end))

    def __add__(self, other: Iterable[Segment]) -> "Sequence":
        following = store_of(as_sequence(other))
        if not following.count:
            return Sequence(self._store)
        if self._store.count and len(self._store.last.axes) != len(following.last.axes):
            raise AodlabError(f"Segments 0 and {len(self)} differ in whether they have a y axis.")
        return Sequence(self._store.then(following.segments, following.end))

    def __len__(self) -> int:
        return self._store.count

    def __iter__(self) -> Iterator[Segment]:
        return iter(self._store)

    @overload
    def __getitem__(self, index: int) -> Segment: ...
    @overload
    def __getitem__(self, index: slice) -> "Sequence": ...
    def __getitem__(self, index: int | slice) -> "Segment | Sequence":
        if isinstance(index, slice):
            return Sequence(self._store.segments[index])
        return self._store.last if index == -1 else self._store.segments[index]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Sequence) or self._store.segments != other._store.segments:
            return False
        return len(self) > 0 or self._store.end == other._store.end

    def __hash__(self) -> int:
        return hash(self._store.segments)

    def save(self, path: PathLike) -> Path:
        """Write the sequence as JSON."""
        content = sequence_to_json(self)
        return storage.save(path, "sequence", content, storage.sequence_version(content["segments"]))

    @classmethod
    def load(cls, path: PathLike) -> "Sequence":
        """Read what `save` wrote."""
        return cls(store_of(storage.load(path, "sequence", sequence_from_json)))

    def __repr__(self) -> str:
        return f"<Sequence: {sequence_text(self)}>"

    def _repr_html_(self) -> str:
        lines = [(a, t / us, tone / MHz) for a, t, tones in curves(self._store, "frequency", 4000) for tone in tones.T]
        rows = [(str(i), segment_text(segment)) for i, segment in enumerate(self._store.segments[:_ROWS_SHOWN])]
        if len(self) > _ROWS_SHOWN:
            rows.append(("…", f"{len(self) - _ROWS_SHOWN} more"))
        return html.summary(repr(self)[1:-1], rows, html.line_plot_svg(lines, "µs", "MHz"))


def _checked_segments(segments: Iterable[Segment]) -> tuple[Segment, ...]:
    if not np.iterable(segments):
        hint = " A Pattern goes to show(), or to Sequence.start()." if isinstance(segments, Pattern) else ""
        raise AodlabError(f"Expected a Sequence or a list of Segments, not {type(segments).__name__}.{hint}")
    listed = tuple(islice(segments, MAX_SEGMENTS + 1))
    check_length(len(listed))
    for index, segment in enumerate(listed):
        instance(f"Item {index}", segment, Segment)
        if (segment.y is None) != (listed[0].y is None):
            raise AodlabError(f"Segments 0 and {index} differ in whether they have a y axis.")
    return listed


def _check_reachable(here: Pattern, target: Pattern) -> None:
    instance("The target", target, Pattern)
    if (target.y is None) != (here.y is None):
        raise AodlabError(f"The sequence has {len(here.axes)} axes, but the target has {len(target.axes)}.")
    if target.raw != here.raw:
        raise AodlabError("One step cannot lead between raw power fractions and efficiencies.")


def _pattern_at(segment: Segment, u: float) -> Pattern:
    return Pattern(*(tones_at(tones, u) for tones in segment.axes), raw=segment.raw)


def store_of(sequence: Sequence) -> SegmentStore:
    """Return the object in which a sequence keeps its segments."""
    return sequence._store  # noqa: SLF001


def as_sequence(segments: Iterable[Segment] | Segment) -> Sequence:
    if isinstance(segments, Sequence):
        return segments
    return Sequence([segments] if isinstance(segments, Segment) else segments)


def sequence_text(sequence: Sequence) -> str:
    return f"{plural(len(sequence), 'segment')}, {time_text(sequence.duration)}"


def sequence_to_json(sequence: Sequence) -> dict[str, Any]:
    end = store_of(sequence).end
    return {
        "segments": list(starmap(storage.segment_to_json, enumerate(sequence))),
        "end": end and pattern_to_json(end),
    }


def sequence_from_json(content: object) -> Sequence:
    found = storage.fields(content, "a sequence", ("segments",), ("end",))
    instance("segments", found["segments"], list)
    segments = _checked_segments(starmap(storage.segment_from_json, enumerate(found["segments"])))
    end = None if found.get("end") is None else pattern_from_json(found["end"])
    if segments and end is not None:
        _check_reachable(_pattern_at(segments[-1], 1), end)
    return Sequence(SegmentStore(segments, end))
