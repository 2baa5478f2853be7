"""The tones of one axis, and a segment of both."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from aodlab._errors import AodlabError, Floats, instance, positive, real_array
from aodlab._units import MHz, time_text

MAX_TONES = 1024
MAX_TERMS = 6
MAX_DURATION = 1e7  # seconds; about four months
_LARGEST = 1e15


def _checked(name: str, values: ArrayLike, count: int | None, terms: int) -> Floats:
    array = real_array(name, values)
    if array.ndim == 0:
        array = np.full(1 if count is None else count, array)
    if array.ndim > 2 or (array.ndim == 2 and not 1 <= array.shape[1] <= terms):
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
    u = t / duration. `phase` is (N,) radians at the start. With None, each tone continues its phase from the
    segment before, and a fresh tone gets its Narahashi phase.
    """

    frequency: Floats
    efficiency: Floats
    phase: Floats | None

    def __init__(self, frequency: ArrayLike, efficiency: ArrayLike, phase: ArrayLike | None = None) -> None:
        hertz = _checked("frequency", frequency, None, MAX_TERMS)
        radians = None if phase is None else _checked("phase", phase, len(hertz), 0)
        level = _checked("efficiency", efficiency, len(hertz), MAX_TERMS)
        self.__dict__.update(vars(Tones._trusted(hertz, level, radians)))

    @staticmethod
    def _trusted(frequency: Floats, efficiency: Floats, phase: Floats | None = None) -> "Tones":
        """For arrays derived from ones that have been checked."""
        frequency.setflags(write=False)
        efficiency.setflags(write=False)
        if phase is not None:
            phase.setflags(write=False)
        tones = object.__new__(Tones)
        fields = tones.__dict__
        fields["frequency"], fields["efficiency"], fields["phase"] = frequency, efficiency, phase
        return tones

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

    @property
    def _still(self) -> bool:
        return not any(values.ndim == 2 and values[:, 1:].any() for values in (self.frequency, self.efficiency))

    def _at(self, u: float) -> "Tones":
        return Tones._trusted(evaluate(self.frequency, u), np.maximum(evaluate(self.efficiency, u), 0))

    def __len__(self) -> int:
        return len(self.frequency)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Tones) and all(np.array_equal(v, vars(other)[k]) for k, v in vars(self).items())

    def __hash__(self) -> int:
        return hash((self.frequency + 0.0).tobytes())

    def __repr__(self) -> str:
        if not len(self):
            return "<Tones: none>"
        start = self._at(0)
        low, high = start.frequency.min() / MHz, start.frequency.max() / MHz
        where = f"at {low:g}" if low == high else f"from {low:g} to {high:g}"
        return (
            f"<Tones: {len(self)} {where} MHz, {start.efficiency.sum():.3g} in "
            f"all{'' if self._still else ', changing'}>"
        )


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
        self.__dict__["duration"] = positive("The duration", self.duration, MAX_DURATION, " s")
        check_axes(self.x, self.y)
        if (self.until_trigger or self.steer) and not all(tones._still for tones in self._axes):
            raise AodlabError("A segment that waits for a trigger or steers phases must be still.")
        if self.until_trigger and self.steer:
            raise AodlabError("A segment cannot both steer phases and wait for a trigger; use two.")

    @staticmethod
    def _trusted(duration: float, axes: Sequence[Tones], raw: bool) -> "Segment":
        """For a plain segment of tones that have been checked."""
        segment = object.__new__(Segment)
        fields = segment.__dict__
        fields["duration"], fields["raw"] = positive("The duration", duration, MAX_DURATION, " s"), raw
        fields["x"], fields["y"] = axes[0], axes[1] if len(axes) == 2 else None
        return segment

    @property
    def _axes(self) -> tuple[Tones, ...]:
        return (self.x,) if self.y is None else (self.x, self.y)

    def __repr__(self) -> str:
        marks = "".join(f", {name}" for name in ("raw", "until_trigger", "steer") if getattr(self, name))
        return f"<Segment: {time_text(self.duration)}, {' × '.join(str(len(t)) for t in self._axes)} tones{marks}>"
