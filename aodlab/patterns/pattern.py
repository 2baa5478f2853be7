"""A still pattern of spots."""

import math
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from aodlab import _html
from aodlab._errors import AodlabError, Floats, PathLike, brief, choice, integer, number, real_array
from aodlab._units import MHz
from aodlab.patterns import phases, storage
from aodlab.patterns.tones import MAX_TONES, Tones, check_axes

_NO_Y = "This pattern has no y axis."
Pair = float | tuple[float, float]


def pair(name: str, value: Any) -> tuple[float, float]:
    """One number for both axes, or one for each."""
    if np.iterable(value) and not isinstance(value, str):
        both = list(value)
        if len(both) != 2:
            raise AodlabError(f"{name} must be one number or an (x, y) pair, not {brief(value)}.")
        return number(name, both[0], -1e15, 1e15), number(name, both[1], -1e15, 1e15)
    return (number(name, value, -1e15, 1e15),) * 2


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
        for name, tones in zip("xy", self._axes, strict=False):
            if tones.frequency.ndim + tones.efficiency.ndim > 2:
                if not tones._still:
                    raise AodlabError(f"A Pattern stands still, but its {name} tones change; use a Segment.")
                self.__dict__[name] = Tones(
                    tones._at(0).frequency, tones.efficiency.reshape(len(tones), -1)[:, 0], tones.phase
                )
        if self.trim is not None:
            factors = [real_array("trim", axis) for axis in self.trim] if np.iterable(self.trim) else []
            shapes = [(len(tones),) for tones in self._axes]
            if [f.shape for f in factors] != shapes or not all(((f > 0) & (f < 100)).all() for f in factors):
                raise AodlabError(f"trim needs a factor between 0 and 100 for each of the {self._shape} tones.")
            self.__dict__["trim"] = tuple(tuple(f.tolist()) for f in factors)

    @classmethod
    def grid(cls, nx: int, ny: int | None = None, *, spacing: Pair, center: Pair, efficiency: float) -> "Pattern":
        """nx by ny equal spots that share `efficiency`; without ny, a row for a single AOD.

        `spacing` and `center` are in Hz: one value, or an (x, y) pair.
        """
        counts = [integer("nx", nx, 1, MAX_TONES)] + ([] if ny is None else [integer("ny", ny, 1, MAX_TONES)])
        share = number("efficiency", efficiency, 0) ** (1 / len(counts))
        layout = zip(counts, pair("spacing", spacing), pair("center", center), strict=False)
        axes = []
        for count, step, middle in layout:
            if count > 1 and step == 0:
                raise AodlabError(f"A spacing of 0 puts all {count} tones on one frequency; it must not be 0.")
            axes.append(Tones(middle + step * (np.arange(count) - (count - 1) / 2), share / count))
        return cls(*axes)

    @property
    def _axes(self) -> tuple[Tones, ...]:
        return (self.x,) if self.y is None else (self.x, self.y)

    @property
    def _played(self) -> tuple[Tones, ...]:
        """The axes with the trim applied."""
        if self.trim is None:
            return self._axes
        return tuple(
            Tones._trusted(t.frequency, t.efficiency * f, t.phase) for t, f in zip(self._axes, self.trim, strict=True)
        )

    @property
    def _shape(self) -> str:
        return " × ".join(str(len(tones)) for tones in self._axes)

    @property
    def efficiency(self) -> float:
        """The share of the input light in all spots together."""
        return math.prod(float(tones.efficiency.sum()) for tones in self._axes)

    def _with(self, axes: Iterable[Tones]) -> "Pattern":
        """The same pattern with as many other tones."""
        made = object.__new__(Pattern)
        fields = made.__dict__
        fields["x"], fields["y"] = (*axes, None)[:2]
        fields["raw"], fields["trim"] = self.raw, self.trim
        return made

    def shifted(self, x: float = 0.0, y: float = 0.0) -> "Pattern":
        """The pattern moved by x and y Hz."""
        first, second = self.x, self.y
        if x := number("x", x, -1e12, 1e12):
            first = Tones._trusted(first.frequency + x, first.efficiency, first.phase)
        if y := number("y", y, -1e12, 1e12):
            if second is None:
                raise AodlabError(_NO_Y)
            second = Tones._trusted(second.frequency + y, second.efficiency, second.phase)
        return self._with((first,) if second is None else (first, second))

    def scaled(self, factor: float) -> "Pattern":
        """The pattern with every spot `factor` times as bright; if raw, with that many times the power on each axis."""
        factor = number("factor", factor, 0, 1e12)
        factors = (factor, factor if self.raw else 1.0)
        return self._with(
            [Tones(t.frequency, t.efficiency * f, t.phase) for t, f in zip(self._axes, factors, strict=False)]
        )

    def blanked(self, x: Iterable[int] = (), y: Iterable[int] = ()) -> "Pattern":
        """The pattern with these columns (x) and rows (y) dark. The other spots keep their light."""
        columns, rows = (list(i) if np.iterable(i) else [i] for i in (x, y))
        axes = []
        if rows and self.y is None:
            raise AodlabError(_NO_Y)
        for tones, indices in zip(self._axes, (columns, rows), strict=False):
            level = tones.efficiency.copy()
            level[[integer("The tone to blank", i, -len(tones), len(tones) - 1) for i in indices]] = 0
            axes.append(Tones._trusted(tones.frequency, level, tones.phase))
        return self._with(axes)

    def with_phases(self, kind: str | None) -> "Pattern":
        """The pattern with "narahashi" or "optimised" start phases, or with None to continue those that are playing."""
        name = kind if kind is None else choice("kind of phases", kind, ("narahashi", "optimised"))

        def phase(tones: Tones) -> Floats | None:
            if name == "optimised":
                return phases.optimised(tones.frequency, tones.efficiency)
            return None if name is None else phases.narahashi(tones.frequency)

        return self._with([Tones._trusted(t.frequency, t.efficiency, phase(t)) for t in self._axes])

    def _as_raw(self, powers: Iterable[Floats]) -> "Pattern":
        axes = [Tones(t.frequency, power, t.phase) for t, power in zip(self._axes, powers, strict=True)]
        return replace(self._with(axes), raw=True, trim=None)

    def _to_json(self) -> dict[str, Any]:
        return storage.axes_to_json(self._axes) | {"raw": bool(self.raw), "trim": self.trim}

    @classmethod
    def _from_json(cls, value: object) -> "Pattern":
        found = storage.fields(value, "a pattern", ("x",), ("y", "raw", "trim"))
        return cls(*storage.axes_from_json(found), raw=storage.flag(found, "raw"), trim=found.get("trim"))

    def save(self, path: PathLike) -> Path:
        """Write the pattern as JSON."""
        return storage.save(path, "pattern", self._to_json())

    @classmethod
    def load(cls, path: PathLike) -> "Pattern":
        """Read what `save` wrote."""
        return storage.load(path, "pattern", cls._from_json)

    def __repr__(self) -> str:
        light = "raw power fractions" if self.raw else f"{100 * self.efficiency:.3g} % of the light"
        return f"<Pattern: {self._shape} spots, {light}{', trimmed' if self.trim else ''}>"

    def _repr_html_(self) -> str:
        stems = [
            (a, np.repeat(t.frequency / MHz, 3), np.outer(t.efficiency, [0, 1 - 2 * a, 0]).ravel())
            for a, t in enumerate(self._played)
        ]
        rows = [(name, repr(tones)[8:-1]) for name, tones in zip("xy", self._axes, strict=False)]
        label = ("power fraction" if self.raw else "efficiency") + ("" if self.y is None else ": x up, y down")
        return _html.summary(repr(self)[1:-1], rows, _html.sketch(stems, "MHz", label))
