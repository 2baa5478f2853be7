"""The sequence: a series of segments that is built step by step."""

from __future__ import annotations

import operator
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, overload

import numpy as np

from aodlab.base import html
from aodlab.base.arguments import instance, integer, number, short_repr
from aodlab.base.errors import AodlabError
from aodlab.base.types import PathLike
from aodlab.base.units import MHz, ms, plural, time_text, us
from aodlab.patterns import modulation, repeats, step_warnings, storage, transitions, unit_warnings
from aodlab.patterns.balance import BalanceRamp, balance_at, constant_balance
from aodlab.patterns.curves import sample_curves
from aodlab.patterns.packing import MAX_SEGMENTS
from aodlab.patterns.pattern import (
    Pattern,
    has_phases,
    pattern_from_json,
    pattern_to_json,
    still_segment,
    trimmed_axes,
    with_inherited_phases,
)
from aodlab.patterns.profiles import ProfilePair, refuse_exponential
from aodlab.patterns.repeats import MAX_REPEAT_COUNT, Part, Repeat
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
    with_marker,
)

_TIME_TOLERANCE = 1e-9  # relative; a time may pass the end by this much, since the duration is a rounded sum
_HASHED_SEGMENTS = 16
_PAUSE_HOLD = 1 * us
_MAX_SUMMARY_ROWS = 6
_MAX_SUMMARY_POINTS = 4000


class Sequence:
    """A series of segments that describes how the spots move and fade.

    Begin with ``start``, and then add the steps ``hold``, ``move``, ``ramp``, ``modulate``, ``shake``, ``release``,
    ``marker``, ``steer``, ``wait_for_trigger`` and ``allow_pause``. A sequence cannot be changed: each step returns a
    longer one. ``Engine.submit`` plays it.

    A sequence also behaves like a tuple of ``Segment`` objects. It has a length, it can be iterated, indexed and
    sliced, and ``+`` appends another sequence or a list of segments. A sequence without steps appends nothing, so
    ``sequence + Sequence.start(b)`` drops ``b``.

    ``sequence * n`` plays the sequence n times over, for n from 0 to 10⁹. It is stored once, with its count, and it can
    be part of a longer sequence. The length, iteration and indices count every pass. Start phases apply only to the
    first pass.

    If a sequence does not start where the previous request, step or lap ends, the tones jump, and there is no warning.
    Start from ``Engine.pattern``, or use ``Engine.glide`` to reach the start first.

    Parameters
    ----------
    segments : iterable of Segment, optional
        Up to 200,000 segments, where a repeated part counts once. Either all of them have a y axis, or none has.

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
    >>> Sequence.start(array).hold(4 * us).release(1 * us) * 1000
    <Sequence: 3,000 segments, 5 ms>
    """

    def __init__(self, segments: Iterable[Segment] = ()) -> None:
        self._store: SegmentStore
        if isinstance(segments, SegmentStore):
            self._store = segments
        elif isinstance(segments, Sequence):
            self._store = SegmentStore(store_of(segments).parts)
        else:
            self._store = SegmentStore(_checked_segments(segments))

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
        if end is not None:
            return end if self._store.has_only_markers else with_inherited_phases(end)
        if not self._store.count:
            raise AodlabError("This sequence has no pattern yet; begin with Sequence.start(pattern).")
        return _pattern_at(self._store.last, 1)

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
        return _pattern_at(*repeats.locate(self._store.parts, time))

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
        segment = still_segment(current, checked_duration(duration))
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
            If the duration is 20 s or more, which suggests that its unit is missing, or if two tones come within 1 kHz
            of each other but do not merge.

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
        step_warnings.check_near_merge(start, end)
        return self._append_transition(start, end, target, duration, profile, balance_between(current, target))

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
        starts_with_own_phases = self._store.has_only_markers and has_phases(current)
        if _is_dark(current) and not starts_with_own_phases:
            # Starting from a dark copy of the target lets the tones rise with the phases that suit the target.
            current = target.scaled(0)
        pairs = map(transitions.on_common_frequencies, trimmed_axes(current), trimmed_axes(target))
        start, end = zip(*pairs, strict=True)
        return self._append_transition(start, end, target, duration, profile, balance_between(current, target))

    def modulate(self, depth: float, frequency: float, duration: float) -> Sequence:
        """Multiply every spot's light by 1 + depth · sin(2π · frequency · t), for a whole number of cycles.

        One cycle is stored, with its count, so a long modulation costs no more to build, check or save than a short
        one. The AOD filters out a modulation that is fast compared with its transit time; ``Engine.check`` says how
        much reaches the atoms.

        Parameters
        ----------
        depth : float
            The amplitude of the modulation as a fraction of the light, from 0 to 1. In a raw pattern, the rf power of
            the x axis is modulated.
        frequency : float
            The frequency of the modulation, in Hz.
        duration : float
            The length in seconds. It is rounded to the nearest whole number of cycles.

        Returns
        -------
        Sequence
            A new sequence with the modulation appended. It ends on the pattern that it began with.

        Raises
        ------
        AodlabError
            If a value is out of range, the duration rounds to no cycle, or the sequence has no pattern yet.

        Warns
        -----
        AodlabWarning
            If the duration is 20 s or more, which suggests that its unit is missing.

        Examples
        --------
        >>> spot = Pattern.grid(1, 1, spacing=0, center=100 * MHz, efficiency=0.3)
        >>> modulated = Sequence.start(spot).modulate(0.1, 50e3, 20 * ms)
        >>> modulated.at(5 * us)
        <Pattern: 1 × 1 spots, 33 % of the light>
        """
        current = self.end
        depth = number("The depth", depth, 0, 1)
        cycles = modulation.make_cycles(current, frequency, duration, depth, (0, 0))
        return self._append((cycles,), current)

    def shake(self, frequency: float, duration: float, *, x: float = 0, y: float = 0) -> Sequence:
        """Shift every spot by (x, y) · sin(2π · frequency · t), for a whole number of cycles.

        As in ``modulate``, one cycle is stored with its count, and the AOD filters out fast shaking.

        Parameters
        ----------
        frequency : float
            The frequency of the shaking, in Hz.
        duration : float
            The length in seconds. It is rounded to the nearest whole number of cycles.
        x, y : float, default 0
            The amplitudes along the two axes, in Hz. To give a length in metres, divide it by ``Bench.scan``.

        Returns
        -------
        Sequence
            A new sequence with the shaking appended. It ends on the pattern that it began with.

        Raises
        ------
        AodlabError
            If a value is out of range, the duration rounds to no cycle, the sequence has no pattern yet, or ``y`` is
            given for a single AOD.

        Warns
        -----
        AodlabWarning
            If an amplitude is so small that it is probably a length in metres, or the duration is 20 s or more.

        Examples
        --------
        >>> spot = Pattern.grid(1, 1, spacing=0, center=100 * MHz, efficiency=0.3)
        >>> Sequence.start(spot).shake(50e3, 20 * ms, x=0.01 * MHz).at(5 * us).x.frequency / MHz
        array([100.01])
        """
        current = self.end
        amplitudes = (number("x", x, unit=" Hz"), number("y", y, unit=" Hz"))
        if current.y is None and amplitudes[1]:
            raise AodlabError("This sequence has no y axis to shake.")
        for name, amplitude in zip("xy", amplitudes, strict=True):
            unit_warnings.check_amplitude(name, amplitude)
        cycles = modulation.make_cycles(current, frequency, duration, 0, amplitudes)
        return self._append((cycles,), current)

    def release(self, duration: float) -> Sequence:
        """Switch all tones off for some time, and then back on.

        If the darkness lasts for under 50 µs, the tones continue with the phases that they would have had without it.
        At the atoms, the light takes about twice the AOD's transit time to go and to return.

        Parameters
        ----------
        duration : float
            The length of the darkness in seconds. With 0, the light stays on.

        Returns
        -------
        Sequence
            A new sequence with the darkness appended. It ends on the pattern that it began with.

        Raises
        ------
        AodlabError
            If the duration is out of range, or the sequence has no pattern yet.

        Warns
        -----
        AodlabWarning
            If the duration is 1 s or more, which suggests that its unit is missing.

        Examples
        --------
        >>> array = Pattern.grid(5, 5, spacing=2 * MHz, center=101 * MHz, efficiency=0.3)
        >>> released = Sequence.start(array).hold(100 * us).release(20 * us).hold(100 * us)
        >>> released.at(110 * us).efficiency
        0.0
        """
        current = with_inherited_phases(self.end)
        seconds = number("The duration", duration, 0, MAX_DURATION, " s")
        unit_warnings.check_duration("The duration", seconds, longest_likely=1.0)
        jump = still_segment(current, 0.0)
        if seconds == 0:
            return self._append((jump,), current)
        dark = [unchecked_tones(tones.frequency, np.zeros(len(tones))) for tones in jump.axes]
        segments = (unchecked_segment(seconds, dark, current.raw, jump.balance), jump)
        # A sequence that begins in darkness still has to say which pattern it releases.
        return self._append(segments if len(self) else (jump, *segments), current)

    def marker(self, high: bool, line: int = 0) -> Sequence:
        """Make a digital output of the card high or low, from this sample on.

        The line stays that way until another marker step changes it, even through later requests. A blank, a fault and
        closing the engine make every line low. The bench's ``card.markers`` must be greater than ``line``.

        Parameters
        ----------
        high : bool
            True for high and False for low.
        line : int, default 0
            Which output changes: 0, 1 or 2, for the card's connectors X0, X1 and X2.

        Returns
        -------
        Sequence
            A new sequence with the change appended. It takes no time.

        Raises
        ------
        AodlabError
            If ``high`` is not True, False, 1 or 0, the line does not exist, or the sequence has no pattern yet.

        Warns
        -----
        AodlabWarning
            If the line goes low at the instant at which it went high, so that it makes no pulse.

        Examples
        --------
        This is a square wave of 1 MHz that lasts for 1 ms:

        >>> array = Pattern.grid(5, 5, spacing=2 * MHz, center=101 * MHz, efficiency=0.3)
        >>> Sequence.start(array).marker(True).hold(0.5 * us).marker(False).hold(0.5 * us) * 1000
        <Sequence: 4,000 segments, 1 ms>
        """
        if not isinstance(high, int | np.integer | np.bool_) or high not in (0, 1):
            raise AodlabError(f"high is {short_repr(high)}; it must be True or False.")
        current = self.end
        segment = with_marker(still_segment(with_inherited_phases(current), 0.0), line, bool(high))
        if not high:
            step_warnings.check_empty_pulse(self._store.reversed_parts(), line)
        return self._append((segment,), current)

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
        segment = Segment(
            at_least,
            *trimmed_axes(current),
            raw=current.raw,
            until_trigger=True,
            balance=constant_balance(current.balance),
        )
        return self._append((segment,), current)

    def allow_pause(self) -> Sequence:
        """Keep the spots as they are for 1 µs, and let replay mode keep them so for longer if it needs the time.

        Replay mode normally uploads a whole sequence before it starts to play it. With this step, it starts once the
        part before the step is in the card, and pauses here if the next part has not arrived. ``Ticket.gap`` includes
        the time of any pause. A stream never pauses.

        Returns
        -------
        Sequence
            A new sequence with the short hold appended.

        Raises
        ------
        AodlabError
            If the sequence has no pattern yet.

        Examples
        --------
        The move can start while the long ramp is still being uploaded:

        >>> array = Pattern.grid(5, 5, spacing=2 * MHz, center=101 * MHz, efficiency=0.3)
        >>> sequence = Sequence.start(array).move(array.shifted(x=3 * MHz), 1 * ms).allow_pause().ramp(0.1, 50 * ms)
        >>> sequence[1]
        <Segment: 1 µs, 5 × 5 tones, may_pause>
        """
        current = self.end
        return self._append((replace(still_segment(current, _PAUSE_HOLD), may_pause=True),), current)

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
        segment = Segment(duration, *axes, raw=current.raw, steer=True, balance=constant_balance(current.balance))
        unit_warnings.check_duration("The duration", segment.duration)
        return self._append((segment,), current)

    def _append_transition(
        self,
        start: tuple[Tones, ...],
        end: tuple[Tones, ...],
        target: Pattern,
        duration: float,
        profile: ProfilePair,
        balance: BalanceRamp,
    ) -> Sequence:
        """Return the sequence with the segments of a move or a ramp appended, or with a jump if the duration is 0."""
        seconds = number("The duration", duration, 0, MAX_DURATION, " s")
        unit_warnings.check_duration("The duration", seconds)
        if seconds == 0:
            jump = still_segment(with_inherited_phases(target), 0.0)
            return self._append((jump,), target)
        return self._append(transitions.transition_segments(start, end, target.raw, seconds, profile, balance), target)

    def _append(self, parts: tuple[Part, ...], end: Pattern) -> Sequence:
        return type(self)(self._store.extended(parts, end))

    def __add__(self, other: Iterable[Segment]) -> Sequence:
        following = store_of(as_sequence(other))
        if not following.count:
            return Sequence(self._store)
        if self._store.count and len(self._store.last.axes) != len(following.last.axes):
            raise AodlabError(f"Segments 0 and {len(self)} differ in whether they have a y axis.")
        return Sequence(self._store.extended(following.parts, following.end))

    def __mul__(self, count: int) -> Sequence:
        count = integer("The number of repeats", count, 0, MAX_REPEAT_COUNT)
        if count == 0 and len(self):
            return type(self).start(start_pattern(self))
        if count == 1 or not len(self):
            return self
        return type(self)(SegmentStore((Repeat(self._store.parts, count),), self._store.end))

    __rmul__ = __mul__
    __array_ufunc__ = None  # Without this, a NumPy integer times a sequence would multiply its segments one by one.

    def __len__(self) -> int:
        return self._store.count

    def __iter__(self) -> Iterator[Segment]:
        return iter(self._store)

    @overload
    def __getitem__(self, index: int) -> Segment: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence: ...
    def __getitem__(self, index: int | slice) -> Segment | Sequence:
        indices = range(len(self))[index]
        if isinstance(indices, int):
            return self._store.segment(indices)
        check_length(len(indices))
        return Sequence(map(self._store.segment, indices))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Sequence) or len(self) != len(other):
            return False
        if not len(self):
            return self._store.end == other._store.end
        return self._store.parts == other._store.parts or all(map(operator.eq, self, other))

    def __hash__(self) -> int:
        return hash((len(self), *islice(self, _HASHED_SEGMENTS)))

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
        ends_balanced = "balance" in (content["end"] or ())
        version = 3 if ends_balanced else storage.sequence_version(content["segments"])
        return storage.save(path, "sequence", content, version)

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
        rows = []
        index = 0
        for part in self._store.parts[:_MAX_SUMMARY_ROWS]:
            rows.append((str(index), _part_text(part)))
            index += repeats.written_length(part)
        if index < len(self):
            rows.append(("…", f"{len(self) - index:,} more"))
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


def balance_between(start: Pattern, end: Pattern) -> BalanceRamp:
    """Return the balance at both ends of a step. A fade to or from darkness keeps that of its lit end."""
    if start.balance == end.balance or _is_dark(end):
        return constant_balance(start.balance)
    return (end.balance if _is_dark(start) else start.balance, end.balance)


def _pattern_at(segment: Segment, u: float) -> Pattern:
    return Pattern(
        *(tones_at(tones, u) for tones in segment.axes), raw=segment.raw, balance=balance_at(segment.balance, u)
    )


def _part_text(part: Part) -> str:
    if isinstance(part, Segment):
        return segment_text(part)
    if part.is_cycle:
        return f"{plural(part.count, 'cycle')} of {time_text(part.pass_duration)}"
    return f"{part.count:,} times {plural(part.pass_length, 'segment')} of {time_text(part.pass_duration)} in all"


def start_pattern(sequence: Sequence) -> Pattern:
    """Return the pattern from which a sequence leads. Unlike ``at(0)``, it is lit if the first step is a release."""
    return _pattern_at(sequence[0], 0) if len(sequence) else sequence.end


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
        "segments": storage.parts_to_json(store_of(sequence).parts),
        "end": None if end is None else pattern_to_json(end),
    }


def sequence_from_json(value: object) -> Sequence:
    content = storage.checked_object(value, "a sequence", required=("segments",), optional=("end",))
    parts = storage.parts_from_json(content["segments"])
    segments = _checked_segments(repeats.stored_segments(parts))
    end = None if content.get("end") is None else pattern_from_json(content["end"])
    if segments and end is not None:
        _check_compatible(_pattern_at(segments[-1], 1), end)
    return Sequence(SegmentStore(parts, end))
