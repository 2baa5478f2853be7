"""The pattern: the tones of both axes at one instant."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from aodlab.base import html
from aodlab.base.arguments import choice, integer, number, real_array, short_repr
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats, PathLike
from aodlab.base.units import MHz, rounded_text
from aodlab.patterns import phases, storage, unit_warnings
from aodlab.patterns.balance import balance_for, checked_balance, constant_balance
from aodlab.patterns.tones import (
    MAX_TONES,
    PHASE_RULE_TEXT,
    PhaseRule,
    Segment,
    Tones,
    as_series,
    check_axes,
    is_still,
    shape_text,
    tones_text,
    unchecked_segment,
    unchecked_tones,
    with_rule,
)

_NO_Y_AXIS = "This pattern has no y axis."
_MAX_PAIR_VALUE = 1e15
_MAX_SHIFT = 1e12  # Hz
_MAX_FACTOR = 1e12
_MAX_TRIM = 100
Pair = float | tuple[float, float]


def checked_pair(name: str, value: Any, unit: str = " Hz") -> tuple[float, float]:
    """Return an argument as an (x, y) pair of numbers. A single number is used for both axes."""
    values = list(value) if np.iterable(value) and not isinstance(value, str) else [value, value]
    if len(values) != 2:
        raise AodlabError(f"{name} must be one number or an (x, y) pair, not {short_repr(value)}.")
    x, y = (number(name, item, -_MAX_PAIR_VALUE, _MAX_PAIR_VALUE, unit) for item in values)
    return x, y


@dataclass(frozen=True)
class Pattern:
    """An array of spots that stand still, given by the tones of each axis.

    Every x tone makes a column of spots and every y tone a row. The spot in column i and row j gets the fraction
    ``x.efficiency[i] * y.efficiency[j]`` of the input light, and only this product matters. Positions are frequencies
    in Hz. A pattern cannot be changed; its methods return new ones.

    Parameters
    ----------
    x : Tones
        The tones of the x axis. They must be constant.
    y : Tones, optional
        The tones of the y axis. Leave them out for a single AOD.
    raw : bool, default False
        If True, the model is bypassed and the efficiencies are power fractions.
    trim : tuple of tuple of float, optional
        One factor for each tone of each axis, above 0 and below 100, as ``aodlab.procedures.equalise`` finds them.
        The efficiencies are multiplied by these factors when the pattern plays.
    balance : float, default 0
        How the drive is shared between the axes, from −0.9 to 0.9. With 0 both are driven equally hard, and a positive
        value drives x more gently and y harder. The light is the same for every value. ``balanced`` chooses one.

    Raises
    ------
    AodlabError
        If an axis is not a ``Tones``, its tones change in time, or the trim does not fit the tones. Also if the balance
        is out of range, or is given for a raw pattern or a single axis.

    Notes
    -----
    ``==`` compares each tone's frequency, efficiency and phase exactly, and also ``raw``, ``trim`` and ``balance``. It
    does not compare how the phases are applied, so two equal patterns can play differently. The repr of a pattern that
    has phases says which of these rules it follows:

    "phases that restart playing tones"
        The pattern has no trim, and you set its phases with ``with_phases``, with ``Tones`` or in a file. When it is
        shown or starts a sequence, the tones step to these phases, unless they are playing with them already.
    "phases for new tones only"
        The pattern has no trim, and inherited its phases through ``shifted``, ``scaled``, ``blanked``,
        ``Sequence.end`` or ``Engine.pattern``. Tones that are playing continue without a step. To make the phases apply
        to all tones, call ``with_phases`` last.
    "phases to which playing tones are steered"
        The pattern has a trim, which is valid only with these phases. Playing tones reach them without a step. This
        rule holds wherever the phases came from, so also after ``shifted``, ``scaled``, ``blanked`` or ``with_phases``.

    Copying and pickling keep the rule.

    Examples
    --------
    >>> Pattern(Tones([90 * MHz, 95 * MHz], [0.1, 0.2]), Tones(100 * MHz, 1.0))
    <Pattern: 2 × 1 spots, 30 % of the light>

    These two patterns are equal, but only the first one restarts tones that are playing:

    >>> array = Pattern.grid(5, 5, spacing=2 * MHz, center=101 * MHz, efficiency=0.3).with_phases("narahashi")
    >>> array
    <Pattern: 5 × 5 spots, 30 % of the light, with phases that restart playing tones>
    >>> array.scaled(1)
    <Pattern: 5 × 5 spots, 30 % of the light, with phases for new tones only>
    >>> array == array.scaled(1)
    True
    """

    x: Tones
    y: Tones | None = None
    _: KW_ONLY
    raw: bool = False
    trim: tuple[tuple[float, ...], ...] | None = None
    balance: float = 0.0

    def __post_init__(self) -> None:
        check_axes(self.x, self.y)
        for name, tones in zip("xy", self.axes, strict=False):
            vars(self)[name] = _as_pattern_axis(name, tones)
        if self.trim is not None:
            vars(self)["trim"] = _checked_trim(self.trim, self.axes)
        vars(self)["balance"] = checked_balance(self.balance, self.raw, len(self.axes))

    @classmethod
    def grid(cls, nx: int, ny: int | None = None, *, spacing: Pair, center: Pair, efficiency: float) -> "Pattern":
        """Make a rectangular array of evenly spaced, equally bright spots.

        Parameters
        ----------
        nx : int
            The number of columns, from 1 to 1024.
        ny : int, optional
            The number of rows, from 1 to 1024. Leave it out for a single AOD.
        spacing : float or tuple of float
            The distance between neighbouring tones in Hz, as one value for both axes or an (x, y) pair.
        center : float or tuple of float
            The frequency at the middle of the array in Hz, as one value for both axes or an (x, y) pair.
        efficiency : float
            The fraction of the input light in all spots together.

        Returns
        -------
        Pattern
            The array, without phases.

        Raises
        ------
        AodlabError
            If a count is out of range, the efficiency is negative, or several tones have a spacing of 0.

        Warns
        -----
        AodlabWarning
            If the spacing is under 1 kHz, which suggests that its unit is missing or that it is a length.

        Examples
        --------
        >>> array = Pattern.grid(3, 2, spacing=2 * MHz, center=101 * MHz, efficiency=0.3)
        >>> array.x.frequency / MHz
        array([ 99., 101., 103.])
        """
        counts = [integer("nx", nx, 1, MAX_TONES)]
        if ny is not None:
            counts.append(integer("ny", ny, 1, MAX_TONES))
        axis_efficiency = number("efficiency", efficiency, 0) ** (1 / len(counts))
        steps = checked_pair("spacing", spacing)
        axes = []
        for count, step, middle in zip(counts, steps, checked_pair("center", center), strict=False):
            if count > 1 and step == 0:
                raise AodlabError(f"A spacing of 0 puts all {count} tones on one frequency; it must not be 0.")
            frequency = middle + step * (np.arange(count) - (count - 1) / 2)
            axes.append(Tones(frequency, axis_efficiency / count))
        steps_in_use = {step for count, step in zip(counts, steps, strict=False) if count > 1}
        for step in steps_in_use:
            unit_warnings.check_distance("spacing", step)
        return cls(*axes)

    @property
    def axes(self) -> tuple[Tones, ...]:
        """The tones of each axis: ``(x, y)``, or ``(x,)`` for a single AOD."""
        return (self.x,) if self.y is None else (self.x, self.y)

    @property
    def efficiency(self) -> float:
        """The fraction of the input light in all spots together, without the trim.

        For a raw pattern this is the product of the axes' total power fractions, which is not an amount of light.
        """
        return math.prod(float(tones.efficiency.sum()) for tones in self.axes)

    def shifted(self, x: float = 0.0, y: float = 0.0) -> "Pattern":
        """Return the pattern with all spots moved by the same amount.

        The shifts are frequencies. To move by a length in metres, divide it by ``Bench.scan``.

        Parameters
        ----------
        x : float, default 0
            The change of every x frequency, in Hz.
        y : float, default 0
            The change of every y frequency, in Hz.

        Returns
        -------
        Pattern
            The moved pattern. It keeps the trim, and inherits any phases.

        Raises
        ------
        AodlabError
            If a shift is not a finite number, or ``y`` is not 0 and the pattern has no y axis.

        Warns
        -----
        AodlabWarning
            If a shift is between 3e-7 and 200 Hz in size, which suggests that its unit is missing or that it is a
            length.
        """
        shifts = (number("x", x, -_MAX_SHIFT, _MAX_SHIFT, " Hz"), number("y", y, -_MAX_SHIFT, _MAX_SHIFT, " Hz"))
        if shifts[1] and self.y is None:
            raise AodlabError(_NO_Y_AXIS)
        axes = []
        for name, tones, shift in zip(("The shift in x", "The shift in y"), self.axes, shifts, strict=False):
            unit_warnings.check_shift(name, shift)
            frequency = tones.frequency + shift if shift else tones.frequency
            axes.append(_with_inherited_phases(tones, frequency, tones.efficiency))
        return with_axes(self, axes)

    def scaled(self, factor: float) -> "Pattern":
        """Return the pattern with every spot brighter or dimmer by the same factor.

        Parameters
        ----------
        factor : float
            The factor for each spot's light, at least 0. It is applied to the x tones. In a raw pattern it multiplies
            the rf power of both axes instead.

        Returns
        -------
        Pattern
            The scaled pattern. It keeps the trim, and inherits any phases.

        Raises
        ------
        AodlabError
            If the factor is negative or not a finite number.
        """
        factor = number("factor", factor, 0, _MAX_FACTOR)
        y_factor = factor if self.raw else 1.0
        axes = []
        for tones, axis_factor in zip(self.axes, (factor, y_factor), strict=False):
            checked = Tones(tones.frequency, tones.efficiency * axis_factor)
            axes.append(_with_inherited_phases(tones, tones.frequency, checked.efficiency))
        return with_axes(self, axes)

    def blanked(self, x: Iterable[int] = (), y: Iterable[int] = ()) -> "Pattern":
        """Return the pattern with some columns and rows dark.

        The other tones keep their levels. The dark tones stay in the pattern, so no index changes.

        Parameters
        ----------
        x : iterable of int, optional
            The indices of the columns to switch off. Negative indices count from the end.
        y : iterable of int, optional
            The indices of the rows to switch off.

        Returns
        -------
        Pattern
            The pattern with those tones at a level of 0. It keeps the trim, and inherits any phases.

        Raises
        ------
        AodlabError
            If an index is out of range or is a boolean, or rows are given and the pattern has no y axis.

        Examples
        --------
        >>> Pattern.grid(4, 4, spacing=2 * MHz, center=101 * MHz, efficiency=0.4).blanked(x=[0, -1])
        <Pattern: 4 × 4 spots, 20 % of the light>
        """
        columns, rows = (list(indices) if np.iterable(indices) else [indices] for indices in (x, y))
        if rows and self.y is None:
            raise AodlabError(_NO_Y_AXIS)
        if any(isinstance(index, bool | np.bool_) for index in columns + rows):
            raise AodlabError("blanked takes the indices of the tones, not a boolean mask. Pass np.flatnonzero(mask).")
        axes = []
        for tones, indices in zip(self.axes, (columns, rows), strict=False):
            dark = [integer("The tone to blank", index, -len(tones), len(tones) - 1) for index in indices]
            level = tones.efficiency.copy()
            level[dark] = 0
            axes.append(_with_inherited_phases(tones, tones.frequency, level))
        return with_axes(self, axes)

    def balanced(self) -> "Pattern":
        """Return a pattern with the same light, in which the axis that has fewer tones is driven harder.

        Ghosts, uneven spots and clipping all come from an axis with many tones, and they fall with its rf power. A lone
        tone causes none of them. A single row or column therefore gains the most, and a square array nothing. The
        harder axis is never driven beyond the bench's power limit. If it has several tones, its own peak rises, so a
        bright array of two or three rows can clip a little sooner.

        The balance is chosen from the numbers of tones that are lit now. It stays with the pattern through ``shifted``,
        ``scaled``, ``blanked``, sequences and files. Ghosts change with it, so measure a trim after this call.

        Returns
        -------
        Pattern
            The pattern with its ``balance`` set. A pattern for a single AOD has nothing to share, and is unchanged.

        Raises
        ------
        AodlabError
            If the pattern is raw.

        Examples
        --------
        >>> Pattern.grid(18, 1, spacing=1.2 * MHz, center=101 * MHz, efficiency=0.25).balanced()
        <Pattern: 18 × 1 spots, 25 % of the light, balanced>
        """
        if self.raw:
            raise AodlabError("A raw pattern gives each axis's rf power itself, so it cannot be balanced.")
        if self.y is None:
            return self
        # An axis that is wholly dark counts with all its tones, since those are what a ramp will light.
        x_count, y_count = (int(np.count_nonzero(tones.efficiency)) or len(tones) for tones in self.axes)
        return replace(self, balance=balance_for(x_count, y_count))

    def with_phases(self, kind: str | None) -> "Pattern":
        """Return the pattern with start phases that keep the crest factor low, or without phases.

        Tones that are playing step to these phases when the pattern is shown or starts a sequence. ``Engine.glide`` and
        ``Sequence.steer`` reach them without a step, and so does a pattern that has a trim.

        Parameters
        ----------
        kind : {"narahashi", "optimised", None}
            "narahashi" uses a formula that suits evenly spaced, equal tones. "optimised" searches for the phases that
            minimise the mean fourth power of the rf envelope, which lowers both peaks and ghosts; it works for any
            spacing and levels, and its results are cached. None removes the phases, so that playing tones continue.

        Returns
        -------
        Pattern
            The same spots with the new phases.

        Raises
        ------
        AodlabError
            If ``kind`` is none of these.
        """
        if kind is not None:
            choice("the kind of phases", kind, ("narahashi", "optimised"))
        axes = []
        for tones in self.axes:
            if kind is None:
                phase = None
            elif kind == "optimised":
                phase = phases.optimised(tones.frequency, tones.efficiency)
            else:
                phase = phases.narahashi(tones.frequency)
            axes.append(unchecked_tones(tones.frequency, tones.efficiency, phase, PhaseRule.WANTED))
        return with_axes(self, axes)

    def save(self, path: PathLike) -> Path:
        """Write the pattern to a JSON file.

        The file holds the phases, but not whether they were inherited. Once loaded, they count as phases that you set.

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
            If the file cannot be written.
        """
        return storage.save(path, "pattern", pattern_to_json(self), version=2 if self.balance else 1)

    @classmethod
    def load(cls, path: PathLike) -> "Pattern":
        """Read a pattern from a file that ``save`` wrote.

        Parameters
        ----------
        path : str or os.PathLike
            The JSON file.

        Returns
        -------
        Pattern
            The stored pattern.

        Raises
        ------
        AodlabError
            If the file cannot be read, holds no valid pattern, or has a newer format than this aodlab reads.
        """
        return storage.load(path, "pattern", pattern_from_json)

    def __repr__(self) -> str:
        return f"<Pattern: {pattern_text(self)}{_phase_rule_text(self)}>"

    def _repr_html_(self) -> str:
        stems = []
        for axis, tones in enumerate(trimmed_axes(self)):
            # Each tone is a stem of three points that leaves the baseline and returns: upwards for x, downwards for y.
            direction = 1 if axis == 0 else -1
            heights = np.outer(tones.efficiency, [0, direction, 0]).ravel()
            stems.append((axis, np.repeat(tones.frequency / MHz, 3), heights))
        rows = [(name, tones_text(tones)) for name, tones in zip("xy", self.axes, strict=False)]
        label = "power fraction" if self.raw else "efficiency"
        if self.y is not None:
            label += ": x up, y down"
        return html.summary(repr(self).strip("<>"), rows, html.line_plot_svg(stems, "MHz", label))


def _as_pattern_axis(name: str, tones: Tones) -> Tones:
    """Return the tones with one-dimensional arrays and a pattern's phase rule. Tones that change are refused."""
    if tones.frequency.ndim > 1 or tones.efficiency.ndim > 1:
        if not is_still(tones):
            raise AodlabError(f"A Pattern stands still, but its {name} tones change; use a Segment.")
        frequency = as_series(tones.frequency)[:, 0].copy()
        level = as_series(tones.efficiency)[:, 0].copy()
        tones = unchecked_tones(frequency, level, tones.phase, tones.phase_rule)
    inherited = tones.phase_rule in (PhaseRule.FRESH_ONLY, PhaseRule.STEERED)
    return with_rule(tones, PhaseRule.FRESH_ONLY if inherited else PhaseRule.WANTED)


def _checked_trim(trim: Any, axes: Sequence[Tones]) -> tuple[tuple[float, ...], ...]:
    arrays = [real_array("trim", factors) for factors in trim] if np.iterable(trim) else []
    shapes_match = [factors.shape for factors in arrays] == [(len(tones),) for tones in axes]
    in_range = all(((factors > 0) & (factors < _MAX_TRIM)).all() for factors in arrays)
    if not (shapes_match and in_range):
        raise AodlabError(f"trim needs a factor between 0 and {_MAX_TRIM} for each of the {shape_text(axes)} tones.")
    return tuple(tuple(factors.tolist()) for factors in arrays)


def _with_inherited_phases(tones: Tones, frequency: Floats, efficiency: Floats) -> Tones:
    """Return new tones that inherit the phases of ``tones``. Inherited phases do not restart a playing tone."""
    return unchecked_tones(frequency, efficiency, tones.phase, PhaseRule.FRESH_ONLY)


def _phase_rule_text(pattern: Pattern) -> str:
    """Return the part of the repr that says how the phases are applied, or "" if the pattern has none."""
    if not has_phases(pattern):
        return ""
    texts = [PHASE_RULE_TEXT[tones.phase_rule] for tones in trimmed_axes(pattern)]
    if len(set(texts)) == 1:
        return f", with {texts[0]}"
    return f", x with {texts[0]}, y with {texts[1]}"


def with_axes(pattern: Pattern, axes: Sequence[Tones]) -> Pattern:
    """Return the pattern with other tones, without checking them.

    The tones must be constant. The trim is kept, so it fits only if each axis keeps its number of tones.
    """
    result = object.__new__(Pattern)
    vars(result).update(vars(pattern), x=axes[0], y=axes[1] if len(axes) == 2 else None)
    return result


def has_phases(pattern: Pattern) -> bool:
    return pattern.x.phase is not None or (pattern.y is not None and pattern.y.phase is not None)


def with_inherited_phases(pattern: Pattern) -> Pattern:
    """Return the pattern with its phases marked as inherited, so that they no longer restart a lit tone."""
    if not has_phases(pattern):
        return pattern
    return with_axes(pattern, [with_rule(tones, PhaseRule.FRESH_ONLY) for tones in pattern.axes])


def trimmed_axes(pattern: Pattern) -> tuple[Tones, ...]:
    """Return the axes with the trim applied to their levels.

    Ghosts depend on the phases, so a trim is valid only with the phases for which it was measured. The trimmed tones
    are therefore marked to be steered to those phases.
    """
    if pattern.trim is None:
        return pattern.axes
    return tuple(
        unchecked_tones(tones.frequency, tones.efficiency * factors, tones.phase, PhaseRule.STEERED)
        for tones, factors in zip(pattern.axes, pattern.trim, strict=True)
    )


def still_segment(pattern: Pattern, duration: float) -> Segment:
    """Return a segment that holds the pattern for a duration that has been checked. With 0, it is a jump."""
    return unchecked_segment(duration, trimmed_axes(pattern), pattern.raw, constant_balance(pattern.balance))


def as_raw(pattern: Pattern, powers: Iterable[Floats]) -> Pattern:
    """Return a raw pattern with the same frequencies and phases, and the given power fractions for each axis."""
    axes = [
        with_rule(Tones(tones.frequency, power, tones.phase), tones.phase_rule)
        for tones, power in zip(pattern.axes, powers, strict=True)
    ]
    return Pattern(*axes, raw=True)


def pattern_text(pattern: Pattern) -> str:
    """Describe the spots, as in "5 × 5 spots, 30 % of the light"."""
    light = "raw power fractions" if pattern.raw else f"{rounded_text(100 * pattern.efficiency)} % of the light"
    trimmed = ", trimmed" if pattern.trim else ""
    balanced = ", balanced" if pattern.balance else ""
    return f"{shape_text(pattern.axes)} spots, {light}{trimmed}{balanced}"


def pattern_to_json(pattern: Pattern, default_rule: PhaseRule | None = None) -> dict[str, Any]:
    """Return the pattern as a JSON object. Phase rules are written only if they differ from a given default."""
    content = storage.axes_to_json(pattern.axes, default_rule) | {"raw": bool(pattern.raw), "trim": pattern.trim}
    if pattern.balance:  # Without this key, older releases can read the object too.
        content["balance"] = pattern.balance
    return content


def pattern_from_json(value: object, default_rule: PhaseRule | None = None) -> Pattern:
    content = storage.checked_object(value, "a pattern", required=("x",), optional=("y", "raw", "trim", "balance"))
    return Pattern(
        *storage.axes_from_json(content, default_rule),
        raw=storage.checked_flag(content, "raw"),
        trim=content.get("trim"),
        balance=content.get("balance", 0.0),
    )
