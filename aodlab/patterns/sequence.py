"""The sequence: a series of segments that is built step by step."""

from __future__ import annotations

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
from aodlab.patterns.curves import sample_curves
from aodlab.patterns.packing import MAX_SEGMENTS
from aodlab.patterns.pattern import (
    Pattern,
    has_phases,
    pattern_from_json,
    pattern_to_json,
    trimmed_axes,
    with_inherited_phases,
)
from aodlab.patterns.profiles import ProfilePair, refuse_exponential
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

_TIME_TOLERANCE = 1e-9  # relative; a time may pass the end by this much, since the duration is a rounded sum
_MAX_SUMMARY_ROWS = 6
_MAX_SUMMARY_POINTS = 4000


class Sequence:
    """A series of segments that describes how the spots move and fade.

    Begin with ``start``, and then add the steps ``hold``, ``move``, ``ramp``, ``steer`` and ``wait_for_trigger``.
    A sequence cannot be changed: each step returns a longer one. ``Engine.submit`` plays it.

    A sequence also behaves like a tuple of ``Segment`` objects. It has a length, it can be iterated, indexed and
    sliced, and ``+`` appends another sequence or a list of segments. A sequence without steps appends nothing, so
    ``sequence + Sequence.start(b)`` drops ``b``.

    If a sequence does not start where the previous request, step or lap ends, the tones jump, and there is no warning.
    Start from ``Engine.pattern``, or use ``Engine.glide`` to reach the start first.

    Parameters
    ----------
    segments : iterable of Segment, optional
        Up to 200,000 segments. Either all of them have a y axis, or none has.

    Raises
    ------
    AodlabError
        If an item is not a ``Segment``, only some segments have a y axis, or there are too many.

    Notes
    -----
    ``==`` compares the segments, or the start patterns if both sequences are empty. As for ``Pattern``, it compares the
    values of the phases but not how they are applied.

    Examples
    --------
    >>> array = Pattern.grid(5, 5, spacing=2 * MHz, center=101 * MHz, efficiency=0.3)
    >>> sequence = Sequence.start(array).hold(1 * ms).move(array.shifted(x=3 * MHz), 200 * us).ramp(0, 50 * us)
    >>> sequence
    <Sequence: 3 segments, 1.25 ms>
    >>> sequence[1]
    <Segment: 200 µs, 5 × 5 tones>
    """

    def __init__(self, segments: Iterable[Segment] = ()) -> None:
        self._store = segments if isinstance(segments, SegmentStore) else SegmentStore(_checked_segments(segments))

    @classmethod
    def start(cls, pattern: Pattern) -> Sequence:
        """Begin a sequence at a pattern.

        Parameters
        ----------
        pattern : Pattern
            The pattern from which the first step leads. If it has phases, the first step starts with them.

        Returns
        -------
        Sequence
            A sequence without segments. It needs at least one step before it can play.

        Raises
        ------
        AodlabError
            If ``pattern`` is not a ``Pattern``.
        """
        instance("The start", pattern, Pattern)
        return cls(SegmentStore(end=pattern))

    @property
    def duration(self) -> float:
        """The total length in seconds. Each trigger wait counts with its shortest length."""
        return self._store.duration

    @property
    def end(self) -> Pattern:
        """The pattern on which the sequence ends, and from which the next step leads.

        Raises
        ------
        AodlabError
            If the sequence has neither segments nor a start pattern.
        """
        end = self._store.end
        if self._store.count:
            return _pattern_at(self._store.last, 1) if end is None else with_inherited_phases(end)
        if end is None:
            raise AodlabError("This sequence has no pattern yet; begin with Sequence.start(pattern).")
        return end

    def at(self, time: float) -> Pattern:
        """Return the pattern at one instant of the sequence.

        Parameters
        ----------
        time : float
            The time since the start in seconds, from 0 to ``duration``. Where two segments join, the later one counts.

        Returns
        -------
        Pattern
            The frequencies and efficiencies at that time, with any trim multiplied in and without phases. A sequence
            that has no steps yet returns its start pattern as it is.

        Raises
        ------
        AodlabError
            If the time is outside the sequence.

        Examples
        --------
        >>> spot = Pattern.grid(1, 1, spacing=0, center=100 * MHz, efficiency=0.3)
        >>> Sequence.start(spot).move(spot.shifted(x=4 * MHz), 200 * us).at(100 * us).x.frequency / MHz
        array([102.])
        """
        time = number("time", time, 0, self.duration * (1 + _TIME_TOLERANCE), " s")
        if not len(self):
            return self.end
        end_times = np.cumsum(self._store.packed.durations)
        index = min(int(np.searchsorted(end_times, time, side="right")), len(self) - 1)
        segment = self[index]
        remaining = max(0.0, end_times[index] - time)
        u = 1 - remaining / segment.duration if segment.duration else 1
        return _pattern_at(segment, u)

    def hold(self, duration: float) -> Sequence:
        """Keep the spots as they are for some time.

        Parameters
        ----------
        duration : float
            The length of the hold in seconds. It must be above 0.

        Returns
        -------
        Sequence
            A new sequence with the hold appended.

        Raises
        ------
        AodlabError
            If the duration is out of range, or the sequence has no pattern yet.

        Examples
        --------
        >>> array = Pattern.grid(5, 5, spacing=2 * MHz, center=101 * MHz, efficiency=0.3)
        >>> Sequence.start(array).hold(2 * ms)
        <Sequence: 1 segment, 2 ms>
        """
        current = self.end
        segment = unchecked_segment(checked_duration(duration), trimmed_axes(current), current.raw)
        return self._append((segment,), current)

    def move(self, target: Pattern, duration: float, profile: ProfilePair = "minimum_jerk") -> Sequence:
        """Move every tone to the frequency and efficiency of the target's tone with the same index.

        Parameters
        ----------
        target : Pattern
            Where the move ends. It must have as many tones on each axis as the sequence now ends with.
        duration : float
            The length of the move in seconds. With 0, the tones jump.
        profile : str, callable, Profile or tuple, default "minimum_jerk"
            How the move progresses in time. "minimum_jerk" starts and ends with no speed and no acceleration, "sine"
            follows half a cosine wave, "linear" has a constant speed, and "cruise" has a constant speed between a
            smooth start and stop. You can also give a ``aodlab.patterns.Profile``, or a function of u = t / duration
            that leads from 0 to 1. An (x, y) pair gives one profile for each axis.

        Returns
        -------
        Sequence
            A new sequence with the move appended. The move may consist of several segments.

        Raises
        ------
        AodlabError
            If the target has other numbers of axes or tones, only one of the two patterns is raw, the duration is out
            of range, or the profile is unknown or cannot be followed.

        Warns
        -----
        AodlabWarning
            If the duration is 20 s or more, which suggests that its unit is missing.

        Examples
        --------
        >>> array = Pattern.grid(3, 3, spacing=2 * MHz, center=101 * MHz, efficiency=0.3)
        >>> sequence = Sequence.start(array).move(array.shifted(x=3 * MHz), 200 * us)
        >>> sequence.end.x.frequency / MHz
        array([102., 104., 106.])
        """
        current = self.end
        _check_compatible(current, target)
        start = trimmed_axes(current)
        end = trimmed_axes(target)
        if len(start[0]) != len(end[0]) or len(start[-1]) != len(end[-1]):
            raise AodlabError(
                f"A move keeps its tones, but this one leads from {shape_text(start)} to {shape_text(end)}. "
                "Use ramp() to make tones appear or vanish."
            )
        refuse_exponential(profile)
        return self._append_transition(start, end, target, duration, profile)

    def ramp(self, target: Pattern | float, duration: float, profile: ProfilePair = "linear") -> Sequence:
        """Fade to another brightness or another pattern, without moving any tone.

        Tones are matched by frequency, to within 1 Hz. Those that the target lacks fade out, and those that it adds
        fade in.

        Parameters
        ----------
        target : Pattern or float
            The pattern to fade to, or a factor for the present brightness. A factor of 0 fades to darkness.
        duration : float
            The length of the ramp in seconds. With 0, the light drops or rises at once.
        profile : str, callable, Profile or tuple, default "linear"
            How the light changes in time. Every profile of ``move`` is allowed, and so is "exponential", which changes
            the light by equal factors in equal times. To or from darkness, the exponential spans a factor of 100 and
            is lowered to meet zero. It cannot be part of an (x, y) pair.

        Returns
        -------
        Sequence
            A new sequence with the ramp appended. The ramp may consist of several segments.

        Raises
        ------
        AodlabError
            If the factor is negative, the target has another number of axes, only one of the two patterns is raw,
            they have over 1024 frequencies on an axis together, the duration is out of range, or the profile is
            unknown or cannot be followed.

        Warns
        -----
        AodlabWarning
            If the duration is 20 s or more, which suggests that its unit is missing.

        Examples
        --------
        >>> array = Pattern.grid(5, 5, spacing=2 * MHz, center=101 * MHz, efficiency=0.3)
        >>> Sequence.start(array).ramp(0.5, 100 * us).end
        <Pattern: 5 × 5 spots, 15 % of the light>

        This ramp fades out the first column and leaves the others alone:

        >>> Sequence.start(array).ramp(array.blanked(x=[0]), 50 * us).end
        <Pattern: 5 × 5 spots, 24 % of the light>
        """
        current = self.end
        if not isinstance(target, Pattern):
            target = current.scaled(number("The ramp's target", target, 0))
        _check_compatible(current, target)
        starts_with_own_phases = not len(self) and has_phases(current)
        if _is_dark(current) and not starts_with_own_phases:
            # Starting from a dark copy of the target lets the tones rise with the phases that suit the target.
            current = target.scaled(0)
        pairs = map(transitions.on_common_frequencies, trimmed_axes(current), trimmed_axes(target))
        start, end = zip(*pairs, strict=True)
        return self._append_transition(start, end, target, duration, profile)

    def wait_for_trigger(self, at_least: float = 1 * us) -> Sequence:
        """Keep the spots as they are until a trigger arrives.

        A trigger is an edge on the card's trigger input, or a call of ``Engine.trigger``.

        Parameters
        ----------
        at_least : float, default 1 µs
            The shortest length of the wait, in seconds. It must be above 0.

        Returns
        -------
        Sequence
            A new sequence with the trigger wait appended.

        Raises
        ------
        AodlabError
            If ``at_least`` is out of range, or the sequence has no pattern yet.

        Examples
        --------
        The array moves when the trigger comes:

        >>> array = Pattern.grid(5, 5, spacing=2 * MHz, center=101 * MHz, efficiency=0.3)
        >>> sequence = Sequence.start(array).wait_for_trigger().move(array.shifted(x=3 * MHz), 200 * us)
        >>> sequence[0]
        <Segment: 1 µs, 5 × 5 tones, until_trigger>
        """
        current = self.end
        segment = Segment(at_least, *trimmed_axes(current), raw=current.raw, until_trigger=True)
        return self._append((segment,), current)

    def steer(self, phases: str | Pattern | None = "optimised", duration: float = 0.2 * ms) -> Sequence:
        """Bring the tones to new phases without a phase step, by shifting their frequencies briefly.

        No tone is shifted by more than 0.94 / duration. The crest factor can be higher on the way than at either end,
        so a bright array may clip briefly.

        Parameters
        ----------
        phases : {"optimised", "narahashi", None} or Pattern, default "optimised"
            The kind of phases to reach, as in ``Pattern.with_phases``, or a pattern whose phases are taken. That
            pattern must have as many tones on each axis as the sequence now ends with. With None, or with a pattern
            that has no phases, the tones are steered to Narahashi phases.
        duration : float, default 200 µs
            The length of the step in seconds. It must be above 0.

        Returns
        -------
        Sequence
            A new sequence with the steering segment appended.

        Raises
        ------
        AodlabError
            If the kind of phases is unknown, the pattern has other numbers of tones, or the duration is out of range.

        Warns
        -----
        AodlabWarning
            If the duration is 20 s or more, which suggests that its unit is missing.

        Examples
        --------
        >>> array = Pattern.grid(5, 5, spacing=2 * MHz, center=101 * MHz, efficiency=0.3)
        >>> Sequence.start(array).steer("narahashi", 100 * us)[0]
        <Segment: 100 µs, 5 × 5 tones, steer>
        """
        current = self.end
        source = phases if isinstance(phases, Pattern) else current.with_phases(phases)
        if shape_text(source.axes) != shape_text(current.axes):
            raise AodlabError(
                f"The sequence has {shape_text(current.axes)} tones, but the phases are for {shape_text(source.axes)}."
            )
        axes = [
            unchecked_tones(tones.frequency, tones.efficiency, source_tones.phase)
            for tones, source_tones in zip(trimmed_axes(current), source.axes, strict=True)
        ]
        segment = Segment(duration, *axes, raw=current.raw, steer=True)
        unit_warnings.check_duration("The duration", segment.duration)
        return self._append((segment,), current)

    def _append_transition(
        self, start: tuple[Tones, ...], end: tuple[Tones, ...], target: Pattern, duration: float, profile: ProfilePair
    ) -> Sequence:
        """Return the sequence with the segments of a move or a ramp appended, or with a jump if the duration is 0."""
        seconds = number("The duration", duration, 0, MAX_DURATION, " s")
        unit_warnings.check_duration("The duration", seconds)
        if seconds == 0:
            jump = unchecked_segment(0.0, trimmed_axes(with_inherited_phases(target)), target.raw)
            return self._append((jump,), target)
        return self._append(transitions.transition_segments(start, end, target.raw, seconds, profile), target)

    def _append(self, segments: tuple[Segment, ...], end: Pattern) -> Sequence:
        return type(self)(self._store.extended(segments, end))

    def __add__(self, other: Iterable[Segment]) -> Sequence:
        following = store_of(as_sequence(other))
        if not following.count:
            return Sequence(self._store)
        if self._store.count and len(self._store.last.axes) != len(following.last.axes):
            raise AodlabError(f"Segments 0 and {len(self)} differ in whether they have a y axis.")
        return Sequence(self._store.extended(following.segments, following.end))

    def __len__(self) -> int:
        return self._store.count

    def __iter__(self) -> Iterator[Segment]:
        return iter(self._store)

    @overload
    def __getitem__(self, index: int) -> Segment: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence: ...
    def __getitem__(self, index: int | slice) -> Segment | Sequence:
        if isinstance(index, slice):
            return Sequence(self._store.segments[index])
        # The store finds its last segment without collecting all the others.
        return self._store.last if index == -1 else self._store.segments[index]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Sequence) or self._store.segments != other._store.segments:
            return False
        return len(self) > 0 or self._store.end == other._store.end

    def __hash__(self) -> int:
        return hash(self._store.segments)

    def save(self, path: PathLike) -> Path:
        """Write the sequence to a JSON file.

        Parameters
        ----------
        path : str or os.PathLike
            The file to write. Missing folders are created, and an existing file is replaced in one step.

        Returns
        -------
        pathlib.Path
            The path of the file.

        Raises
        ------
        AodlabError
            If the file cannot be written, or would be larger than 100 MB.
        """
        content = sequence_to_json(self)
        return storage.save(path, "sequence", content, storage.sequence_version(content["segments"]))

    @classmethod
    def load(cls, path: PathLike) -> Sequence:
        """Read a sequence from a file that ``save`` wrote.

        Parameters
        ----------
        path : str or os.PathLike
            The JSON file.

        Returns
        -------
        Sequence
            The stored sequence.

        Raises
        ------
        AodlabError
            If the file cannot be read, holds no valid sequence, or has a newer format than this aodlab reads.
        """
        return cls(store_of(storage.load(path, "sequence", sequence_from_json)))

    def __repr__(self) -> str:
        return f"<Sequence: {sequence_text(self)}>"

    def _repr_html_(self) -> str:
        lines = [
            (axis, times / us, frequency / MHz)
            for axis, times, frequencies in sample_curves(self._store, "frequency", _MAX_SUMMARY_POINTS)
            for frequency in frequencies.T
        ]
        shown = self._store.segments[:_MAX_SUMMARY_ROWS]
        rows = [(str(index), segment_text(segment)) for index, segment in enumerate(shown)]
        if len(self) > _MAX_SUMMARY_ROWS:
            rows.append(("…", f"{len(self) - _MAX_SUMMARY_ROWS} more"))
        return html.summary(repr(self).strip("<>"), rows, html.line_plot_svg(lines, "µs", "MHz"))


def _checked_segments(segments: Iterable[Segment]) -> tuple[Segment, ...]:
    if not np.iterable(segments):
        hint = " A Pattern goes to show(), or to Sequence.start()." if isinstance(segments, Pattern) else ""
        raise AodlabError(f"Expected a Sequence or a list of Segments, not {type(segments).__name__}.{hint}")
    # The iterable may be endless, so only one item more than the limit is taken.
    items = tuple(islice(segments, MAX_SEGMENTS + 1))
    check_length(len(items))
    for index, segment in enumerate(items):
        instance(f"Item {index}", segment, Segment)
        if (segment.y is None) != (items[0].y is None):
            raise AodlabError(f"Segments 0 and {index} differ in whether they have a y axis.")
    return items


def _check_compatible(current: Pattern, target: Pattern) -> None:
    """Refuse a target that is not a pattern with the same axes and the same kind of levels as the current one."""
    instance("The target", target, Pattern)
    if (target.y is None) != (current.y is None):
        raise AodlabError(f"The sequence has {len(current.axes)} axes, but the target has {len(target.axes)}.")
    if target.raw != current.raw:
        raise AodlabError("One step cannot lead between raw power fractions and efficiencies.")


def _is_dark(pattern: Pattern) -> bool:
    """Return whether the pattern plays no rf. Unless it is raw, one dark axis silences the other too."""
    if pattern.raw:
        return not any(tones.efficiency.any() for tones in pattern.axes)
    return pattern.efficiency == 0


def _pattern_at(segment: Segment, u: float) -> Pattern:
    return Pattern(*(tones_at(tones, u) for tones in segment.axes), raw=segment.raw)


def store_of(sequence: Sequence) -> SegmentStore:
    """Return the object in which a sequence keeps its segments."""
    return sequence._store  # noqa: SLF001


def as_sequence(segments: Iterable[Segment] | Segment) -> Sequence:
    """Return a sequence, one segment or an iterable of segments as a sequence."""
    if isinstance(segments, Sequence):
        return segments
    return Sequence([segments] if isinstance(segments, Segment) else segments)


def sequence_text(sequence: Sequence) -> str:
    """Describe the sequence, as in "3 segments, 1.25 ms"."""
    return f"{plural(len(sequence), 'segment')}, {time_text(sequence.duration)}"


def sequence_to_json(sequence: Sequence) -> dict[str, Any]:
    end = store_of(sequence).end
    return {
        "segments": list(starmap(storage.segment_to_json, enumerate(sequence))),
        "end": None if end is None else pattern_to_json(end),
    }


def sequence_from_json(value: object) -> Sequence:
    content = storage.checked_object(value, "a sequence", required=("segments",), optional=("end",))
    instance("segments", content["segments"], list)
    segments = _checked_segments(starmap(storage.segment_from_json, enumerate(content["segments"])))
    end = None if content.get("end") is None else pattern_from_json(content["end"])
    if segments and end is not None:
        _check_compatible(_pattern_at(segments[-1], 1), end)
    return Sequence(SegmentStore(segments, end))
