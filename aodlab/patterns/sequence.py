"""A series of segments, built step by step."""

from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, overload

import numpy as np

from aodlab import _html
from aodlab._errors import AodlabError, Floats, PathLike, instance, number
from aodlab._units import MHz, ms, time_text, us
from aodlab.patterns import storage
from aodlab.patterns.packed import MAX_SEGMENTS, Packed, pack, unpack
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.phases import narahashi
from aodlab.patterns.profiles import between, profile_named
from aodlab.patterns.tones import Segment, Tones, check_count, evaluate

_SAME_TONE = 1.0  # Hz, as in the core
_FLAGS = ("raw", "until_trigger", "steer")


class Sequence:
    """An immutable series of segments. Each step returns a longer sequence.

    >>> Sequence.start(array).hold(1 * ms).move(array.shifted(x=3 * MHz), 200 * us).ramp(0, 50 * us)

    Durations are in seconds. Profiles are "linear", "minimum_jerk" and "sine".
    """

    _end: Pattern | None = None
    _listed: tuple[Segment, ...] | None = None
    _flat: Packed | None = None
    _prepared: tuple[object, Any] = (None, None)  # the last engine setting to check this, and what it made

    def __init__(self, segments: Iterable[Segment] = ()) -> None:
        if not np.iterable(segments):
            hint = " A Pattern goes to show(), or to Sequence.start()." if isinstance(segments, Pattern) else ""
            raise AodlabError(f"Expected a Sequence or a list of Segments, not {type(segments).__name__}.{hint}")
        listed = tuple(islice(segments, MAX_SEGMENTS + 1))
        if len(listed) > MAX_SEGMENTS:
            raise AodlabError(
                f"This sequence has more than the limit of {MAX_SEGMENTS:,} segments. Submit it in parts."
            )
        for index, segment in enumerate(listed):
            instance(f"Item {index}", segment, Segment)
            if (segment.y is None) != (listed[0].y is None):
                raise AodlabError(f"Segments 0 and {index} differ in whether they have a y axis.")
        self._listed = listed

    @classmethod
    def _of(cls, end: Pattern | None, listed: tuple[Segment, ...] | None, flat: Packed | None = None) -> "Sequence":
        """From either form; the other is made when it is first needed."""
        made = object.__new__(cls)
        made._end, made._listed, made._flat = end, listed, flat
        return made

    @property
    def _segments(self) -> tuple[Segment, ...]:
        if self._listed is None:
            self._listed = unpack(self._packed)
        return self._listed

    @property
    def _packed(self) -> Packed:
        if self._flat is None:
            if not self._listed:
                raise AodlabError("This sequence has no segments; add a step such as .hold(duration).")
            self._flat = pack(self._listed)
        return self._flat

    @classmethod
    def start(cls, pattern: Pattern) -> "Sequence":
        """An empty sequence that stands at `pattern`. Its phases, if it has any, start the first step."""
        instance("The start", pattern, Pattern)
        return cls._of(pattern, ())

    @property
    def duration(self) -> float:
        """Seconds, with each trigger wait at its shortest."""
        return float(self._packed.durations.sum()) if len(self) else 0.0

    @property
    def end(self) -> Pattern:
        """The pattern that the sequence ends on."""
        if self._end is None:
            if not len(self):
                raise AodlabError("This sequence has no pattern yet; begin with Sequence.start(pattern).")
            self._end = Pattern(*(tones._at(1) for tones in self[-1]._axes), raw=self[-1].raw)
        return self._end

    def at(self, time: float) -> Pattern:
        """The pattern `time` seconds after the start."""
        time = number("time", time, 0, self.duration * (1 + 1e-9), " s")
        if not len(self):
            return self.end
        ends = np.cumsum(self._packed.durations)
        index = min(int(np.searchsorted(ends, time, side="right")), len(ends) - 1)
        segment = self[index]
        u = min(1.0, 1 - (ends[index] - time) / segment.duration)
        return Pattern(*(tones._at(u) for tones in segment._axes), raw=segment.raw)

    def _here(self) -> tuple[Tones, ...]:
        """The tones that the next step starts from. Only the first step sets phases."""
        axes = self.end._played
        return tuple(Tones._trusted(t.frequency, t.efficiency) for t in axes) if self._segments else axes

    def _then(self, duration: float, axes: list[Tones] | tuple[Tones, ...], end: Pattern, **flags: Any) -> "Sequence":
        segment = Segment(duration, *axes, raw=end.raw, **flags) if flags else Segment._trusted(duration, axes, end.raw)
        return self._of(end, (*self._segments, segment))

    def _reachable(self, target: Pattern) -> tuple[Tones, ...]:
        instance("The target", target, Pattern)
        here = self.end
        if (target.y is None) != (here.y is None):
            raise AodlabError(f"The sequence has {len(self.end._axes)} axes, but the target has {len(target._axes)}.")
        if target.raw != here.raw:
            raise AodlabError("One step cannot lead between raw power fractions and efficiencies.")
        return target._played

    def _glide(
        self, start: tuple[Tones, ...], end: tuple[Tones, ...], target: Pattern, duration: float, profile: str
    ) -> "Sequence":
        shape = profile_named(profile)
        levels = [(start[0].efficiency, end[0].efficiency), (start[-1].efficiency, end[-1].efficiency)]
        if len(start) == 2 and not target.raw and levels[1][0] is not levels[1][1]:
            levels = _with_steady_y(*levels[0], *levels[1])
        axes = []
        for axis, a in enumerate(start):
            frequency = between(a.frequency, end[axis].frequency, shape)
            axes.append(Tones._trusted(frequency, between(*levels[axis], shape), a.phase))
        return self._then(duration, axes, target)

    def hold(self, duration: float) -> "Sequence":
        """Stand still."""
        return self._then(duration, self._here(), self.end)

    def move(self, target: Pattern, duration: float, profile: str = "minimum_jerk") -> "Sequence":
        """Take each tone to the frequency and efficiency of the tone with the same index in `target`."""
        end, start = self._reachable(target), self._here()
        for axis in (0, -1):
            if len(start[axis].frequency) != len(end[axis].frequency):
                raise AodlabError(
                    f"A move keeps its tones, but this one leads from {self.end._shape} to {target._shape}. "
                    "Use ramp() to make tones appear or vanish."
                )
        return self._glide(start, end, target, duration, profile)

    def ramp(self, target: Pattern | float, duration: float, profile: str = "linear") -> "Sequence":
        """Fade to `target` without moving: tones that it lacks vanish, and tones that it adds appear.

        A number fades the present pattern to that many times its brightness.
        """
        pattern = target if isinstance(target, Pattern) else self.end.scaled(number("The ramp's target", target, 0))
        merged = [_merge(a, b) for b, a in zip(self._reachable(pattern), self._here(), strict=True)]
        before, after = zip(*merged, strict=True)
        return self._glide(before, after, pattern, duration, profile)

    def wait_for_trigger(self, at_least: float = 1 * us) -> "Sequence":
        """Stand still until a trigger: an edge on the card's trigger line, or `Engine.trigger()`."""
        return self._then(at_least, self._here(), self.end, until_trigger=True)

    def steer(self, phases: str | Pattern = "optimised", duration: float = 0.2 * ms) -> "Sequence":
        """Bring the tones to new phases with no step, by detuning each by at most 0.94 / duration.

        `phases` is "optimised", "narahashi", or a pattern whose phases are to be taken.
        """
        source = phases if isinstance(phases, Pattern) else self.end.with_phases(phases)
        if source._shape != self.end._shape:
            raise AodlabError(f"The sequence has {self.end._shape} tones, but the phases are for {source._shape}.")
        axes = [
            Tones._trusted(t.frequency, t.efficiency, s.phase) for t, s in zip(self._here(), source._axes, strict=True)
        ]
        return self._then(duration, axes, self.end, steer=True)

    def __add__(self, other: Iterable[Segment]) -> "Sequence":
        following = as_sequence(other)
        joined = Sequence((*self, *following))
        joined._end = following._end if len(following) else self._end
        return joined

    def __len__(self) -> int:
        return len(self._packed.durations if self._listed is None else self._listed)

    def __iter__(self) -> Iterator[Segment]:
        return iter(self._segments)

    @overload
    def __getitem__(self, index: int) -> Segment: ...
    @overload
    def __getitem__(self, index: slice) -> "Sequence": ...
    def __getitem__(self, index: int | slice) -> "Segment | Sequence":
        return Sequence(self._segments[index]) if isinstance(index, slice) else self._segments[index]

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Sequence)
            and self._segments == other._segments
            and (len(self) > 0 or self._end == other._end)
        )

    def __hash__(self) -> int:
        return hash(self._segments)

    def __getstate__(self) -> dict[str, Any]:
        return {"_listed": self._segments, "_end": self._end}

    def save(self, path: PathLike) -> Path:
        """Write the sequence as JSON."""
        segments = [
            {"duration": s.duration}
            | storage.axes_to_json(s._axes)
            | {name: True for name in _FLAGS if getattr(s, name)}
            for s in self
        ]
        return storage.save(path, "sequence", {"segments": segments, "end": self._end and self._end._to_json()})

    @classmethod
    def load(cls, path: PathLike) -> "Sequence":
        """Read what `save` wrote."""

        def segment(value: object) -> Segment:
            found = storage.fields(value, "a segment", ("duration", "x"), ("y", *_FLAGS))
            flags: dict[str, Any] = {name: storage.flag(found, name) for name in _FLAGS}
            return Segment(found["duration"], *storage.axes_from_json(found), **flags)

        def build(content: dict[str, Any]) -> Sequence:
            found = storage.fields(content, "a sequence", ("segments",), ("end",))
            instance("segments", found["segments"], list)
            sequence = cls(map(segment, found["segments"]))
            if found.get("end") is not None:
                end = Pattern._from_json(found["end"])
                if len(sequence):
                    sequence._reachable(end)
                sequence._end = end
            return sequence

        return storage.load(path, "sequence", build)

    def _curves(self, quantity: str, most: int = 40_000) -> list[tuple[int, Floats, Floats]]:
        """(axis, seconds, values with a column for each tone), thinned to about `most` points, for drawing."""
        if not len(self):
            return []
        starts = np.cumsum(self._packed.durations) - self._packed.durations
        rows = max(1, len(self._packed.level))
        points, every = int(np.clip(most / rows, 2, 25)), max(1, 2 * rows // most)
        found = []
        for start, segment in zip(starts[::every], self._segments[::every], strict=True):
            for axis, tones in enumerate(segment._axes):
                u = np.linspace(0, 1, 2 if all(t._still for t in segment._axes) else points)
                level = evaluate(tones.efficiency, u)
                if segment.y is not None and not segment.raw:
                    level = level * evaluate(segment._axes[1 - axis].efficiency, u).sum(axis=1, keepdims=True)
                values = evaluate(tones.frequency, u) if quantity == "frequency" else level
                found.append((axis, start + u * segment.duration, values[:, level.max(axis=0) > 0]))
        return found

    def __repr__(self) -> str:
        return f"<Sequence: {len(self)} segment{'s' * (len(self) != 1)}, {time_text(self.duration)}>"

    def _repr_html_(self) -> str:
        lines = [(a, t / us, tone / MHz) for a, t, tones in self._curves("frequency", 4000) for tone in tones.T]
        rows = [(str(i), repr(segment)[10:-1]) for i, segment in enumerate(self._segments[:6])]
        rows += [("…", f"{len(self) - 6} more")] * (len(self) > 6)
        return _html.summary(repr(self)[1:-1], rows, _html.sketch(lines, "µs", "MHz"))


def as_sequence(segments: Iterable[Segment] | Segment) -> Sequence:
    if isinstance(segments, Sequence):
        return segments
    return Sequence([segments] if isinstance(segments, Segment) else segments)


def _with_steady_y(x0: Floats, x1: Floats, y0: Floats, y1: Floats) -> list[tuple[Floats, Floats]]:
    """Put all change of the total on x, so that the light follows the profile rather than its square.

    Only the product of the axes matters to the model, so both ends stay the patterns that were asked for.
    """
    if min(x0.min(initial=0), x1.min(initial=0), y0.min(initial=0), y1.min(initial=0)) < 0:
        return [(x0, x1), (y0, y1)]  # left as they are, to be refused
    if not (x0.any() and y0.any()):
        return [(0 * x0, x1), (y1, y1)]
    if not (x1.any() and y1.any()):
        return [(x0, 0 * x1), (y0, y0)]
    ratio = y1.sum() / y0.sum()
    return [(x0, x1 * ratio), (y0, y1 / ratio)]


def _merge(start: Tones, end: Tones) -> tuple[Tones, Tones]:
    """Both sets on the union of their frequencies, with the tones that each lacks dark."""
    if np.array_equal(start.frequency, end.frequency):
        return start, Tones._trusted(start.frequency, end.efficiency)
    level, added, free = np.zeros(len(start)), [], np.ones(len(start), bool)
    for index, frequency in enumerate(end.frequency):
        same = np.flatnonzero(free & (np.abs(start.frequency - frequency) <= _SAME_TONE))
        if same.size:
            level[same[0]], free[same[0]] = end.efficiency[index], False
        else:
            added.append(index)
    union = np.concatenate([start.frequency, end.frequency[added]])
    check_count(len(union))
    phase = None if start.phase is None else np.concatenate([start.phase, narahashi(union)[len(start) :]])
    before = Tones._trusted(union, np.concatenate([start.efficiency, np.zeros(len(added))]), phase)
    return before, Tones._trusted(union, np.concatenate([level, end.efficiency[added]]))
