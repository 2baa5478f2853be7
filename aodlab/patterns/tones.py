"""The tones of one axis, and the segment, in which the tones of both axes play for some time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from enum import IntEnum
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from aodlab.base.arguments import instance, integer, positive, real_array
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.base.units import MHz, time_text
from aodlab.patterns.balance import NO_BALANCE, BalanceRamp, checked_balance_ramp

# This package works without the native core, so it repeats the core's limits. A test checks that they agree.
MAX_TONES = 1024
MAX_TERMS = 6
MAX_MARKERS = 3
SAME_FREQUENCY_TOLERANCE = 1.0  # Hz

MAX_DURATION = 1e7  # seconds, which is about four months
FLAGS = ("raw", "until_trigger", "steer", "may_pause")  # the boolean fields of a Segment
_MAX_MAGNITUDE = 1e15  # of any frequency, level or phase
_UNITS = {"frequency": "Hz", "efficiency": "", "phase": "rad"}


class PhaseRule(IntEnum):
    """How the phases of some tones are applied when they start to play. core/loop/phases.hpp implements the rules."""

    # The tones have no phases. Playing tones continue, and new tones take Narahashi phases.
    CARRY = 0
    # The phases were given in a Segment. All tones restart from them.
    SET = 1
    # The phases were given in a Pattern. All tones restart from them, unless these phases are playing already.
    WANTED = 2
    # The phases were inherited from another pattern. Only new tones take them.
    FRESH_ONLY = 3
    # A trim depends on the phases. New tones take them, and playing tones are steered to them.
    STEERED = 4
    # The phases were computed for a loop in the card's memory. New and dark tones take exactly these.
    PINNED = 5
    # The phases were computed for such a loop, and playing tones are steered to exactly these.
    STEERED_EXACTLY = 6


# How a repr describes each rule.
PHASE_RULE_TEXT = {
    PhaseRule.CARRY: "no phases",
    PhaseRule.SET: "phases that restart playing tones",
    PhaseRule.WANTED: "phases that restart playing tones",
    PhaseRule.FRESH_ONLY: "phases for new tones only",
    PhaseRule.STEERED: "phases to which playing tones are steered",
    PhaseRule.PINNED: "phases for new tones only",
    PhaseRule.STEERED_EXACTLY: "phases to which playing tones are steered",
}


def _checked_values(name: str, values: ArrayLike, count: int | None, max_terms: int) -> Floats:
    """Return a float copy of ``values`` with the shape (N,), or (N, K) with K up to ``max_terms``.

    ``count`` is the required N, if it is known. A scalar is repeated for every tone.
    """
    array = real_array(name, values, _UNITS[name])
    if array.ndim == 0:
        array = np.full(1 if count is None else count, array)
    is_series = array.ndim == 2 and 1 <= array.shape[1] <= max_terms
    if array.ndim != 1 and not is_series:
        allowed = f"(N,), or (N, K) with K from 1 to {max_terms}" if max_terms else "(N,)"
        raise AodlabError(f"{name} has the shape {array.shape}; it must be {allowed}.")
    if count is not None and len(array) != count:
        raise AodlabError(f"There are {count} frequencies but {len(array)} values of {name}.")
    check_tone_count(len(array))
    # The comparisons are negated so that NaN fails them too.
    if not np.abs(array).max(initial=0) < _MAX_MAGNITUDE:
        index = tuple(np.argwhere(~(np.abs(array) < _MAX_MAGNITUDE))[0])
        raise AodlabError(
            f"Tone {index[0]} has the {name} {array[index]}; it must be finite, and under {_MAX_MAGNITUDE:g}."
        )
    return array


def check_tone_count(count: int) -> None:
    if count > MAX_TONES:
        raise AodlabError(f"That is {count:,} tones on one axis; the limit is {MAX_TONES:,}.")


def as_series(values: Floats) -> Floats:
    """Return the values as power series of shape (N, K). Constants of shape (N,) become series of one term."""
    return values if values.ndim == 2 else values[:, None]


def evaluate(values: Floats, u: ArrayLike) -> Floats:
    """Evaluate each tone's power series at ``u``. The tones are along the last dimension of the result."""
    series = as_series(values)
    powers = np.vander(np.ravel(u).astype(float), series.shape[1], increasing=True)
    return np.reshape(powers @ series.T, (*np.shape(u), len(series)))


@dataclass(frozen=True, eq=False, init=False)
class Tones:
    """The tones of one axis, each with a frequency, an efficiency and optionally a start phase.

    A frequency or an efficiency is either constant, or a power series in u = t / duration, where the duration is
    that of the segment in which the tones play. The row ``[a, b, c]`` means a + b u + c u².

    The arguments are copied into read-only arrays, and ``len(tones)`` is the number of tones.

    Parameters
    ----------
    frequency : array_like
        The frequencies in Hz. The shape is (N,) for N constant tones, or (N, K) for power series of K terms. N is at
        most 1024, and K at most 6. A single number makes one tone.
    efficiency : array_like
        Each tone's factor in the efficiency of its spots, with the shape (N,) or (N, K). A single number is used for
        every tone. Only the product of an x and a y factor matters, so a factor may be above 1. In a raw pattern or
        segment these are power fractions.
    phase : array_like, optional
        The start phases in radians, with the shape (N,), or one number for every tone. By default a tone that is
        already playing keeps its phase, and a new tone gets its Narahashi phase.

    Attributes
    ----------
    phase_rule : enum
        How the phases apply to tones that are already playing. aodlab sets it, and you can only read it.

        - ``CARRY``: there are no phases, so playing tones keep theirs.
        - ``SET``: "phases that restart playing tones", as given to ``Tones`` for a segment.
        - ``WANTED``: the same in a pattern, where tones that already play with these phases do not restart.
        - ``FRESH_ONLY``: "phases for new tones only", which were inherited from another pattern.
        - ``STEERED``: "phases to which playing tones are steered", in the segments made from a pattern with a trim.
          That pattern's own ``x`` and ``y`` do not show this value, but its repr states the rule.

        Replay mode uses two more values internally.

    Raises
    ------
    AodlabError
        If a value is not a finite real number, the shapes do not fit, or there are too many tones or terms.

    Notes
    -----
    ``==`` compares the arrays ``frequency``, ``efficiency`` and ``phase`` exactly. It ignores whether the phases
    restart tones that are playing, which the repr states. The notes of ``Pattern`` explain the difference.

    Examples
    --------
    >>> Tones([90 * MHz, 95 * MHz], [0.1, 0.2])
    <Tones: 2 from 90 to 95 MHz, 0.3 in all>

    This tone sweeps from 90 to 95 MHz during its segment:

    >>> Tones([[90 * MHz, 5 * MHz]], 0.2)
    <Tones: 1 at 90 MHz, 0.2 in all, changing>
    """

    frequency: Floats
    efficiency: Floats
    phase: Floats | None

    def __init__(self, frequency: ArrayLike, efficiency: ArrayLike, phase: ArrayLike | None = None) -> None:
        frequencies = _checked_values("frequency", frequency, None, MAX_TERMS)
        phases = None if phase is None else _checked_values("phase", phase, len(frequencies), max_terms=0)
        levels = _checked_values("efficiency", efficiency, len(frequencies), MAX_TERMS)
        self.phase_rule: PhaseRule
        # The dataclass is frozen, so its attributes are written through vars().
        vars(self).update(vars(unchecked_tones(frequencies, levels, phases)))

    @classmethod
    def from_derivatives(
        cls, frequency: ArrayLike, efficiency: ArrayLike, duration: float, phase: ArrayLike | None = None
    ) -> Self:
        """Make tones from their start values and time derivatives.

        Parameters
        ----------
        frequency : array_like
            An array of shape (N, K), with K at most 6. Column k is the k-th time derivative of the frequency at the
            start, in Hz per second to the power k. The shape (N,) gives constant frequencies.
        efficiency : array_like
            The efficiencies and their time derivatives, in the same form.
        duration : float
            The duration of the segment in which the tones will play, in seconds.
        phase : array_like, optional
            The start phases in radians, as for ``Tones``.

        Returns
        -------
        Tones
            The tones, with power series in u = t / duration.

        Raises
        ------
        AodlabError
            If the duration is not positive, or ``Tones`` refuses the values.

        Examples
        --------
        A chirp of 0.2 MHz/µs covers 2 MHz in 10 µs:

        >>> tones = Tones.from_derivatives([[100 * MHz, 0.2 * MHz / us]], 0.1, 10 * us)
        >>> tones.frequency / MHz
        array([[100.,   2.]])
        """
        seconds = positive("duration", duration, MAX_DURATION, " s")

        def taylor_series(name: str, derivatives: ArrayLike) -> Floats:
            array = real_array(name, derivatives, _UNITS[name])
            if array.ndim != 2 or array.shape[1] > MAX_TERMS:
                return array  # The constructor accepts constants, and refuses the other shapes.
            return np.asarray(array * [seconds**k / math.factorial(k) for k in range(array.shape[1])])

        return cls(taylor_series("frequency", frequency), taylor_series("efficiency", efficiency), phase)

    def __len__(self) -> int:
        return len(self.frequency)

    def __eq__(self, other: Any) -> bool:
        if not isinstance(other, Tones):
            return False
        names = ("frequency", "efficiency", "phase")
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)

    def __hash__(self) -> int:
        # Adding 0.0 turns -0.0 into 0.0. The two are equal, so they must have the same hash.
        return hash((self.frequency + 0.0).tobytes())

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore copied or unpickled tones. NumPy makes the new arrays writeable, so they are locked again here."""
        vars(self).update(state)
        for array in (self.frequency, self.efficiency, self.phase):
            if array is not None:
                array.setflags(write=False)

    def __repr__(self) -> str:
        phases = "" if self.phase is None else f", with {PHASE_RULE_TEXT[self.phase_rule]}"
        return f"<Tones: {tones_text(self)}{phases}>"


def unchecked_tones(
    frequency: Floats, efficiency: Floats, phase: Floats | None = None, rule: PhaseRule = PhaseRule.SET
) -> Tones:
    """Make tones without checking or copying the arrays, which must derive from checked ones.

    The arrays become read-only. ``rule`` is ignored if there are no phases.
    """
    frequency.setflags(write=False)
    efficiency.setflags(write=False)
    if phase is None:
        rule = PhaseRule.CARRY
    else:
        phase.setflags(write=False)
    tones = object.__new__(Tones)
    vars(tones).update(frequency=frequency, efficiency=efficiency, phase=phase, phase_rule=rule)
    return tones


def with_rule(tones: Tones, rule: PhaseRule) -> Tones:
    """Return the same tones with another phase rule. Tones without phases are returned unchanged."""
    if tones.phase is None or tones.phase_rule == rule:
        return tones
    return unchecked_tones(tones.frequency, tones.efficiency, tones.phase, rule)


def is_still(tones: Tones) -> bool:
    """Return whether every frequency and level is constant."""
    return not any(values.ndim == 2 and values[:, 1:].any() for values in (tones.frequency, tones.efficiency))


def tones_at(tones: Tones, u: float) -> Tones:
    """Return constant tones with the frequencies and levels at u = t / duration, and without phases."""
    return unchecked_tones(evaluate(tones.frequency, u), np.maximum(evaluate(tones.efficiency, u), 0))


def tones_text(tones: Tones) -> str:
    """Describe the tones at their start, as in "2 from 90 to 95 MHz, 0.3 in all"."""
    if not len(tones):
        return "none"
    start = tones_at(tones, 0)
    low = start.frequency.min() / MHz
    high = start.frequency.max() / MHz
    frequencies = f"at {low:g}" if low == high else f"from {low:g} to {high:g}"
    changing = "" if is_still(tones) else ", changing"
    return f"{len(tones)} {frequencies} MHz, {start.efficiency.sum():.3g} in all{changing}"


def shape_text(axes: Sequence[Tones]) -> str:
    """Return the number of tones on each axis, as in "5 × 3"."""
    return " × ".join(str(len(tones)) for tones in axes)


def check_axes(x: Tones, y: Tones | None) -> None:
    instance("x", x, Tones)
    if y is not None:
        instance("y", y, Tones)


@dataclass(frozen=True)
class Segment:
    """A stretch of time in which each tone's frequency and efficiency follow a polynomial.

    The spot in column i and row j gets the fraction ``x.efficiency[i] * y.efficiency[j]`` of the input light. The steps
    of ``Sequence`` build the usual segments; write your own for anything that they do not offer. A segment cannot be
    changed.

    Parameters
    ----------
    duration : float
        The length of the segment in seconds. It must be above 0.
    x : Tones
        The tones of the x axis. If they have phases, they restart from those when the segment begins.
    y : Tones, optional
        The tones of the y axis. Leave them out for a single AOD.
    raw : bool, default False
        If True, the model is bypassed and the efficiencies are power fractions.
    until_trigger : bool, default False
        If True, the segment plays for its duration and then goes on until a trigger arrives. Its tones must be
        constant.
    steer : bool, default False
        If True, the tones' phases are reached at the end of the segment by steering, instead of being set at its start.
        They are reached up to a delay and a common phase. The tones must be constant, and those without phases are
        steered to Narahashi phases.
    balance : float or tuple of float, default 0
        How the drive is shared between the axes, as in ``Pattern``. A (start, end) pair makes it change linearly, which
        a segment that waits or steers cannot do. It is always stored as a pair.
    may_pause : bool, default False
        If True, replay mode may pause at the end of the segment; see ``Sequence.allow_pause``. It does so only if the
        segment is still or ends in darkness.

    Attributes
    ----------
    marker : tuple of (int, bool), or None
        For a segment that ``Sequence.marker`` made, the line and whether it goes high. Such a segment takes no time.

    Raises
    ------
    AodlabError
        If the duration is out of range, an axis is not a ``Tones``, both ``until_trigger`` and ``steer`` are set, or
        one of them is set and the tones change.

    Examples
    --------
    One spot sweeps from 90 to 95 MHz in x:

    >>> Segment(20 * us, Tones([[90 * MHz, 5 * MHz]], 0.2), Tones(100 * MHz, 1.0))
    <Segment: 20 µs, 1 × 1 tones>
    """

    duration: float
    x: Tones
    y: Tones | None = None
    _: KW_ONLY
    raw: bool = False
    until_trigger: bool = False
    steer: bool = False
    balance: BalanceRamp = NO_BALANCE
    may_pause: bool = False
    marker: tuple[int, bool] | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        vars(self)["duration"] = checked_duration(self.duration)
        check_axes(self.x, self.y)
        if self.balance is not NO_BALANCE:
            vars(self)["balance"] = checked_balance_ramp(self.balance, self.raw, len(self.axes))
        if (self.until_trigger or self.steer) and not is_still_segment(self):
            raise AodlabError("A segment that waits for a trigger or steers phases must be still.")
        if self.until_trigger and self.steer:
            raise AodlabError("A segment cannot both steer phases and wait for a trigger; use two.")

    @property
    def axes(self) -> tuple[Tones, ...]:
        """The tones of each axis: ``(x, y)``, or ``(x,)`` for a single AOD."""
        return (self.x,) if self.y is None else (self.x, self.y)

    def __repr__(self) -> str:
        return f"<Segment: {segment_text(self)}>"


def is_still_segment(segment: Segment) -> bool:
    """Return whether every frequency and level is constant, and the balance too."""
    start_balance, end_balance = segment.balance
    return start_balance == end_balance and all(map(is_still, segment.axes))


def checked_duration(seconds: float) -> float:
    return positive("The duration", seconds, MAX_DURATION, " s")


def unchecked_segment(duration: float, axes: Sequence[Tones], raw: bool, balance: BalanceRamp = NO_BALANCE) -> Segment:
    """Make a segment that neither waits nor steers, from values that have already been checked.

    The duration may be 0. Such a segment is called a jump, and its tones must be constant.
    """
    segment = object.__new__(Segment)
    vars(segment).update(duration=duration, x=axes[0], y=axes[1] if len(axes) == 2 else None, raw=raw, balance=balance)
    return segment


def with_marker(jump: Segment, line: int, high: bool) -> Segment:
    """Return a copy of a jump that also changes a marker line. Its tones are those that play at the time."""
    segment = with_axes(jump, jump.axes)
    vars(segment)["marker"] = (integer("line", line, 0, MAX_MARKERS - 1), high)
    return segment


def with_axes(segment: Segment, axes: Sequence[Tones]) -> Segment:
    """Return a copy of the segment with other tones, which are not checked."""
    copy = object.__new__(Segment)
    vars(copy).update(vars(segment), x=axes[0], y=axes[1] if len(axes) == 2 else None)
    return copy


def segment_text(segment: Segment) -> str:
    if segment.marker is not None:
        line, high = segment.marker
        return f"marker {line} {'high' if high else 'low'}"
    flags = "".join(f", {name}" for name in FLAGS if getattr(segment, name))
    if any(segment.balance):
        flags += ", balanced"
    return f"{time_text(segment.duration)}, {shape_text(segment.axes)} tones{flags}"
