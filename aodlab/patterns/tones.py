"""The tones of one axis, and a segment of both."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from enum import IntEnum
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from aodlab.base.arguments import instance, positive, real_array
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.base.units import MHz, time_text

# This package works without the native core, so it states the core's limits itself. A test holds them equal.
MAX_TONES = 1024
MAX_TERMS = 6
SAME_FREQUENCY_TOLERANCE = 1.0  # Hz
MAX_DURATION = 1e7  # seconds; about four months
FLAGS = ("raw", "until_trigger", "steer")
_LARGEST = 1e15


class PhaseRule(IntEnum):
    """What tones' phases ask for. core/loop/phases.hpp has the rule that obeys them."""

    CARRY = 0  # they have none
    SET = 1  # given in a Segment
    WANTED = 2  # given in a Pattern
    FRESH_ONLY = 3  # inherited from another pattern
    STEERED = 4  # a trim depends on them
    PINNED = 5  # found for a loop in the card's memory
    STEERED_EXACTLY = 6  # the same, where the loop steers


def _checked(name: str, values: ArrayLike, count: int | None, terms: int) -> Floats:
    array = real_array(name, values)
    if array.ndim == 0:
        array = np.full(1 if count is None else count, array)
    is_series = array.ndim == 2 and 1 <= array.shape[1] <= terms
    if array.ndim != 1 and not is_series:
        allowed = f"(N,), or (N, K) with K from 1 to {terms}" if terms else "(N,)"
        raise AodlabError(f"{name} has the shape {array.shape}; it must be {allowed}.")
    if count is not None and len(array) != count:
        raise AodlabError(f"There are {count} frequencies but {len(array)} values of {name}.")
    check_count(len(array))
    if not np.abs(array).max(initial=0) < _LARGEST:
        where = tuple(np.argwhere(~(np.abs(array) < _LARGEST))[0])
        raise AodlabError(f"Tone {where[0]} has the {name} {array[where]}; it must be finite, and under {_LARGEST:g}.")
    return array


def check_count(tones: int) -> None:
    if tones > MAX_TONES:
        raise AodlabError(f"That is {tones:,} tones on one axis; the limit is {MAX_TONES:,}.")


def as_series(values: Floats) -> Floats:
    """(N,) or (N, K) as (N, K)."""
    return values if values.ndim == 2 else values[:, None]


def evaluate(values: Floats, u: ArrayLike) -> Floats:
    """Each tone's series at u, with the tones along the last dimension."""
    series = as_series(values)
    powers = np.vander(np.ravel(u).astype(float), series.shape[1], increasing=True)
    return np.reshape(powers @ series.T, (*np.shape(u), len(series)))


@dataclass(frozen=True, eq=False, init=False)
class Tones:
    """The tones of one axis.

    `frequency` (Hz) and `efficiency` are each (N,) for constants, or (N, K) with K ≤ 6 for a power series in
    u = t / duration. `phase` is (N,) radians at the start. With None, each lit tone continues its phase from the
    segment before, and a fresh tone gets its Narahashi phase.
    """

    frequency: Floats
    efficiency: Floats
    phase: Floats | None

    def __init__(self, frequency: ArrayLike, efficiency: ArrayLike, phase: ArrayLike | None = None) -> None:
        hertz = _checked("frequency", frequency, None, MAX_TERMS)
        radians = None if phase is None else _checked("phase", phase, len(hertz), 0)
        level = _checked("efficiency", efficiency, len(hertz), MAX_TERMS)
        self.phase_rule: PhaseRule
        vars(self).update(vars(unchecked_tones(hertz, level, radians)))

    @classmethod
    def from_derivatives(
        cls, frequency: ArrayLike, efficiency: ArrayLike, duration: float, phase: ArrayLike | None = None
    ) -> Self:
        """Tones from start values and time derivatives: column k is the k-th derivative, per second^k."""
        seconds = positive("duration", duration, MAX_DURATION, " s")

        def series(name: str, values: ArrayLike) -> Floats:
            array = real_array(name, values)
            if array.ndim != 2 or array.shape[1] > MAX_TERMS:
                return array
            return np.asarray(array * [seconds**k / math.factorial(k) for k in range(array.shape[1])])

        return cls(series("frequency", frequency), series("efficiency", efficiency), phase)

    def __len__(self) -> int:
        return len(self.frequency)

    def __eq__(self, other: Any) -> bool:
        if not isinstance(other, Tones):
            return False
        names = ("frequency", "efficiency", "phase")
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)

    def __hash__(self) -> int:
        return hash((self.frequency + 0.0).tobytes())

    def __repr__(self) -> str:
        return f"<Tones: {tones_text(self)}>"


def unchecked_tones(
    frequency: Floats, efficiency: Floats, phase: Floats | None = None, rule: PhaseRule = PhaseRule.SET
) -> Tones:
    """For arrays derived from ones that have been checked. `rule` matters only if there are phases."""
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
    if tones.phase is None or tones.phase_rule == rule:
        return tones
    return unchecked_tones(tones.frequency, tones.efficiency, tones.phase, rule)


def is_still(tones: Tones) -> bool:
    return not any(values.ndim == 2 and values[:, 1:].any() for values in (tones.frequency, tones.efficiency))


def tones_at(tones: Tones, u: float) -> Tones:
    """Still tones, without phases."""
    return unchecked_tones(evaluate(tones.frequency, u), np.maximum(evaluate(tones.efficiency, u), 0))


def tones_text(tones: Tones) -> str:
    if not len(tones):
        return "none"
    start = tones_at(tones, 0)
    low = start.frequency.min() / MHz
    high = start.frequency.max() / MHz
    where = f"at {low:g}" if low == high else f"from {low:g} to {high:g}"
    changing = "" if is_still(tones) else ", changing"
    return f"{len(tones)} {where} MHz, {start.efficiency.sum():.3g} in all{changing}"


def shape_text(axes: Sequence[Tones]) -> str:
    return " × ".join(str(len(tones)) for tones in axes)


def check_axes(x: Tones, y: Tones | None) -> None:
    instance("x", x, Tones)
    if y is not None:
        instance("y", y, Tones)


@dataclass(frozen=True)
class Segment:
    """`duration` seconds in which spot (i, j) is to get `x.efficiency[i] * y.efficiency[j]` of the input light.

    With `raw`, the efficiencies are the card's power fractions and the model is bypassed. With `until_trigger`, a
    still segment lasts for its duration and then until a trigger. With `steer`, the tones' phases are those to be
    reached at the end (up to a delay and a common phase), by a slight detuning, rather than those to start from.
    """

    duration: float
    x: Tones
    y: Tones | None = None
    _: KW_ONLY
    raw: bool = False
    until_trigger: bool = False
    steer: bool = False

    def __post_init__(self) -> None:
        vars(self)["duration"] = checked_duration(self.duration)
        check_axes(self.x, self.y)
        if (self.until_trigger or self.steer) and not all(map(is_still, self.axes)):
            raise AodlabError("A segment that waits for a trigger or steers phases must be still.")
        if self.until_trigger and self.steer:
            raise AodlabError("A segment cannot both steer phases and wait for a trigger; use two.")

    @property
    def axes(self) -> tuple[Tones, ...]:
        """(x,) or (x, y)."""
        return (self.x,) if self.y is None else (self.x, self.y)

    def __repr__(self) -> str:
        return f"<Segment: {segment_text(self)}>"


def checked_duration(seconds: float) -> float:
    return positive("The duration", seconds, MAX_DURATION, " s")


def unchecked_segment(duration: float, axes: Sequence[Tones], raw: bool) -> Segment:
    """A plain segment of values that have been checked. With no duration, it is a jump to still tones."""
    segment = object.__new__(Segment)
    vars(segment).update(duration=duration, x=axes[0], y=axes[1] if len(axes) == 2 else None, raw=raw)
    return segment


def segment_text(segment: Segment) -> str:
    marks = "".join(f", {name}" for name in FLAGS if getattr(segment, name))
    return f"{time_text(segment.duration)}, {shape_text(segment.axes)} tones{marks}"
