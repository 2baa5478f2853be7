"""A still pattern of spots."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from aodlab.base import html
from aodlab.base.arguments import choice, integer, number, real_array, short_repr
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats, PathLike
from aodlab.base.units import MHz
from aodlab.patterns import phases, storage, unit_warnings
from aodlab.patterns.tones import (
    MAX_TONES,
    PhaseRule,
    Tones,
    as_series,
    check_axes,
    is_still,
    shape_text,
    tones_text,
    unchecked_tones,
    with_rule,
)

_NO_Y = "This pattern has no y axis."
_LARGEST = 1e12  # of a shift or a factor
_LARGEST_TRIM = 100
Pair = float | tuple[float, float]


def pair(name: str, value: Any) -> tuple[float, float]:
    """One number for both axes, or one for each."""
    both = list(value) if np.iterable(value) and not isinstance(value, str) else [value, value]
    if len(both) != 2:
        raise AodlabError(f"{name} must be one number or an (x, y) pair, not {short_repr(value)}.")
    x, y = (number(name, one, -1e15, 1e15) for one in both)
    return x, y


@dataclass(frozen=True)
class Pattern:
    """Spots that stand still: spot (i, j) is to get `x.efficiency[i] * y.efficiency[j]` of the input light.

    With `raw`, the efficiencies are the card's power fractions and the model is bypassed. `trim` holds a factor for
    each tone of each axis, as `equalise` finds them; it multiplies the efficiencies when the pattern plays.
    """

    x: Tones
    y: Tones | None = None
    _: KW_ONLY
    raw: bool = False
    trim: tuple[tuple[float, ...], ...] | None = None

    def __post_init__(self) -> None:
        check_axes(self.x, self.y)
        for name, tones in zip("xy", self.axes, strict=False):
            vars(self)[name] = _for_a_pattern(name, tones)
        if self.trim is not None:
            vars(self)["trim"] = _checked_trim(self.trim, self.axes)

    @classmethod
    def grid(cls, nx: int, ny: int | None = None, *, spacing: Pair, center: Pair, efficiency: float) -> "Pattern":
        """nx by ny equal spots that share `efficiency`; without ny, a row for a single AOD.

        `spacing` and `center` are in Hz: one value, or an (x, y) pair.
        """
        counts = [integer("nx", nx, 1, MAX_TONES)]
        if ny is not None:
            counts.append(integer("ny", ny, 1, MAX_TONES))
        share = number("efficiency", efficiency, 0) ** (1 / len(counts))
        steps = pair("spacing", spacing)
        axes = []
        for count, step, middle in zip(counts, steps, pair("center", center), strict=False):
            if count > 1 and step == 0:
                raise AodlabError(f"A spacing of 0 puts all {count} tones on one frequency; it must not be 0.")
            axes.append(Tones(middle + step * (np.arange(count) - (count - 1) / 2), share / count))
        for step in {step for count, step in zip(counts, steps, strict=False) if count > 1}:
            unit_warnings.check_distance("spacing", step)
        return cls(*axes)

    @property
    def axes(self) -> tuple[Tones, ...]:
        """(x,) or (x, y)."""
        return (self.x,) if self.y is None else (self.x, self.y)

    @property
    def efficiency(self) -> float:
        """The share of the input light in all spots together."""
        return math.prod(float(tones.efficiency.sum()) for tones in self.axes)

    def shifted(self, x: float = 0.0, y: float = 0.0) -> "Pattern":
        """The pattern moved by x and y Hz."""
        shifts = number("x", x, -_LARGEST, _LARGEST), number("y", y, -_LARGEST, _LARGEST)
        if shifts[1] and self.y is None:
            raise AodlabError(_NO_Y)
        axes = []
        for name, tones, shift in zip(("The shift in x", "The shift in y"), self.axes, shifts, strict=False):
            unit_warnings.check_shift(name, shift)
            axes.append(_derived(tones, tones.frequency + shift if shift else tones.frequency, tones.efficiency))
        return with_axes(self, axes)

    def scaled(self, factor: float) -> "Pattern":
        """The pattern with every spot `factor` times as bright; if raw, with that many times the power on each axis."""
        factor = number("factor", factor, 0, _LARGEST)
        axes = []
        for tones, own in zip(self.axes, (factor, factor if self.raw else 1.0), strict=False):
            checked = Tones(tones.frequency, tones.efficiency * own)
            axes.append(_derived(tones, tones.frequency, checked.efficiency))
        return with_axes(self, axes)

    def blanked(self, x: Iterable[int] = (), y: Iterable[int] = ()) -> "Pattern":
        """The pattern with these columns (x) and rows (y) dark. The other spots keep their light."""
        columns, rows = (list(i) if np.iterable(i) else [i] for i in (x, y))
        if rows and self.y is None:
            raise AodlabError(_NO_Y)
        axes = []
        for tones, indices in zip(self.axes, (columns, rows), strict=False):
            level = tones.efficiency.copy()
            level[[integer("The tone to blank", i, -len(tones), len(tones) - 1) for i in indices]] = 0
            axes.append(_derived(tones, tones.frequency, level))
        return with_axes(self, axes)

    def with_phases(self, kind: str | None) -> "Pattern":
        """The pattern with "narahashi" or "optimised" start phases, or with None to continue those that are playing."""
        name = kind if kind is None else choice("kind of phases", kind, ("narahashi", "optimised"))

        def phase(tones: Tones) -> Floats | None:
            if name == "optimised":
                return phases.optimised(tones.frequency, tones.efficiency)
            return None if name is None else phases.narahashi(tones.frequency)

        return with_axes(
            self, [unchecked_tones(t.frequency, t.efficiency, phase(t), PhaseRule.WANTED) for t in self.axes]
        )

    def save(self, path: PathLike) -> Path:
        """Write the pattern as JSON."""
        return storage.save(path, "pattern", pattern_to_json(self))

    @classmethod
    def load(cls, path: PathLike) -> "Pattern":
        """Read what `save` wrote."""
        return storage.load(path, "pattern", pattern_from_json)

    def __repr__(self) -> str:
        return f"<Pattern: {pattern_text(self)}>"

    def _repr_html_(self) -> str:
        stems = [
            (a, np.repeat(t.frequency / MHz, 3), np.outer(t.efficiency, [0, 1 - 2 * a, 0]).ravel())
            for a, t in enumerate(trimmed_axes(self))
        ]
        rows = [(name, tones_text(tones)) for name, tones in zip("xy", self.axes, strict=False)]
        label = ("power fraction" if self.raw else "efficiency") + ("" if self.y is None else ": x up, y down")
        return html.summary(repr(self)[1:-1], rows, html.line_plot_svg(stems, "MHz", label))


def _for_a_pattern(name: str, tones: Tones) -> Tones:
    if tones.frequency.ndim > 1 or tones.efficiency.ndim > 1:
        if not is_still(tones):
            raise AodlabError(f"A Pattern stands still, but its {name} tones change; use a Segment.")
        frequency, level = (as_series(values)[:, 0].copy() for values in (tones.frequency, tones.efficiency))
        tones = unchecked_tones(frequency, level, tones.phase, tones.phase_rule)
    inherited = tones.phase_rule in (PhaseRule.FRESH_ONLY, PhaseRule.STEERED)
    return with_rule(tones, PhaseRule.FRESH_ONLY if inherited else PhaseRule.WANTED)


def _checked_trim(trim: Any, axes: Sequence[Tones]) -> tuple[tuple[float, ...], ...]:
    factors = [real_array("trim", axis) for axis in trim] if np.iterable(trim) else []
    one_each = [f.shape for f in factors] == [(len(tones),) for tones in axes]
    if not one_each or not all(((f > 0) & (f < _LARGEST_TRIM)).all() for f in factors):
        raise AodlabError(
            f"trim needs a factor between 0 and {_LARGEST_TRIM} for each of the {shape_text(axes)} tones."
        )
    return tuple(tuple(f.tolist()) for f in factors)


def _derived(tones: Tones, frequency: Floats, efficiency: Floats) -> Tones:
    return unchecked_tones(frequency, efficiency, tones.phase, PhaseRule.FRESH_ONLY)


def with_axes(pattern: Pattern, axes: Sequence[Tones]) -> Pattern:
    """The same pattern with as many other still tones."""
    made = object.__new__(Pattern)
    vars(made).update(x=axes[0], y=axes[1] if len(axes) == 2 else None, raw=pattern.raw, trim=pattern.trim)
    return made


def has_phases(pattern: Pattern) -> bool:
    return pattern.x.phase is not None or (pattern.y is not None and pattern.y.phase is not None)


def as_continuing(pattern: Pattern) -> Pattern:
    """The pattern as something that is playing already: its phases no longer restart a lit tone."""
    if not has_phases(pattern):
        return pattern
    return with_axes(pattern, [with_rule(tones, PhaseRule.FRESH_ONLY) for tones in pattern.axes])


def trimmed_axes(pattern: Pattern) -> tuple[Tones, ...]:
    """The axes with the trim applied. Ghosts depend on the phases, so a trim holds only with its own."""
    if pattern.trim is None:
        return pattern.axes
    return tuple(
        unchecked_tones(tones.frequency, tones.efficiency * factors, tones.phase, PhaseRule.STEERED)
        for tones, factors in zip(pattern.axes, pattern.trim, strict=True)
    )


def as_raw(pattern: Pattern, powers: Iterable[Floats]) -> Pattern:
    """The same tones, at these power fractions."""
    pairs = zip(pattern.axes, powers, strict=True)
    return Pattern(*(with_rule(Tones(t.frequency, power, t.phase), t.phase_rule) for t, power in pairs), raw=True)


def pattern_text(pattern: Pattern) -> str:
    light = "raw power fractions" if pattern.raw else f"{100 * pattern.efficiency:.3g} % of the light"
    return f"{shape_text(pattern.axes)} spots, {light}{', trimmed' if pattern.trim else ''}"


def pattern_to_json(pattern: Pattern) -> dict[str, Any]:
    return storage.axes_to_json(pattern.axes) | {"raw": bool(pattern.raw), "trim": pattern.trim}


def pattern_from_json(value: object) -> Pattern:
    found = storage.fields(value, "a pattern", ("x",), ("y", "raw", "trim"))
    return Pattern(*storage.axes_from_json(found), raw=storage.flag(found, "raw"), trim=found.get("trim"))
