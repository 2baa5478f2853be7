"""The edits that the pattern panel makes, and the Python source that reproduces their result.

Each edit changes one property of a pattern and keeps the effect of earlier edits.
"""

from dataclasses import replace

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.base.units import MHz
from aodlab.patterns.pattern import Pattern, with_axes
from aodlab.patterns.phases import narahashi
from aodlab.patterns.tones import Tones

_RELATIVE_TOLERANCE = 1e-9  # Smaller differences are rounding errors.


def centre(tones: Tones) -> float:
    """Return the frequency half way between the lowest and the highest tone."""
    return float(tones.frequency.min() + tones.frequency.max()) / 2


def spacing(tones: Tones) -> float:
    """Return the mean distance between neighbouring tones in Hz, or 0 for a single tone."""
    return float(np.ptp(tones.frequency)) / max(len(tones) - 1, 1)


def with_axis(pattern: Pattern, axis: int, tones: Tones) -> Pattern:
    """Return the pattern with one axis replaced. The trim is dropped if the number of tones changes.

    A balanced pattern is balanced again for its new numbers of tones, unless its balance was chosen by hand.
    """
    axes = list(pattern.axes)
    resized = len(tones) != len(axes[axis])
    axes[axis] = tones
    edited = with_axes(pattern, axes)
    if resized:
        edited = replace(edited, trim=None)
    return edited.balanced() if _has_usual_balance(pattern) else edited


def _has_usual_balance(pattern: Pattern) -> bool:
    """Return whether the pattern has a balance, and that is the one which `Pattern.balanced` would choose."""
    return bool(pattern.balance) and pattern.balance == pattern.balanced().balance


def with_centre_and_spacing(tones: Tones, middle: float, step: float) -> Tones:
    """Return the tones moved to the centre `middle` and stretched to the mean spacing `step`."""
    stretch = step / spacing(tones) if spacing(tones) else 1.0
    return Tones(middle + (tones.frequency - centre(tones)) * stretch, tones.efficiency)


def with_count(tones: Tones, count: int, step: float) -> Tones:
    """Return `count` tones with the spacing `step`, and with the same centre and total level.

    Tones are added or removed at the end. The others keep their relative levels and their offsets from an even row.
    """
    even_row = Pattern.grid(count, spacing=step, center=centre(tones), efficiency=float(tones.efficiency.sum())).x
    kept = min(count, len(tones))
    new_level = np.median(tones.efficiency[tones.efficiency > 0]) if tones.efficiency.any() else 0.0
    levels = np.full(count, new_level)
    levels[:kept] = tones.efficiency[:kept]
    if not levels.any():
        return even_row
    offsets = np.zeros(count)  # in units of the spacing
    if kept > 1:
        offsets[:kept] = (tones.frequency[:kept] - _fit_even_row(tones.frequency)[:kept]) / spacing(tones)
    frequency = even_row.frequency + step * np.where(np.abs(offsets) > _RELATIVE_TOLERANCE, offsets, 0)
    return Tones(frequency, levels * tones.efficiency.sum() / levels.sum())


def _fit_even_row(frequency: Floats) -> Floats:
    """Return the evenly spaced frequencies on which most of the tones lie."""
    line = np.median(np.diff(frequency)) * np.arange(len(frequency))
    return np.asarray(line + np.median(frequency - line))


def has_own_phases(pattern: Pattern) -> bool:
    """Return whether the pattern has phases other than the Narahashi phases, which it would get by default."""
    return any(
        tones.phase is not None and not np.allclose(tones.phase, narahashi(tones.frequency)) for tones in pattern.axes
    )


def with_tone(tones: Tones, index: int, frequency: float | None = None, level: float | None = None) -> Tones:
    """Return the tones with the frequency or the level of one of them replaced."""
    frequencies = tones.frequency.copy()
    levels = tones.efficiency.copy()
    if frequency is not None:
        frequencies[index] = frequency
    if level is not None:
        levels[index] = level
    return Tones(frequencies, levels)


def toggle_tone(tones: Tones, index: int) -> Tones:
    """Switch a lit tone off, or switch a dark tone on at the median level of the lit ones."""
    lit_levels = tones.efficiency[tones.efficiency > 0]
    is_lit = tones.efficiency[index] > 0
    if is_lit and len(lit_levels) == 1:
        raise AodlabError("That is the last lit tone of its axis; use Blank to switch everything off.")
    if is_lit or not lit_levels.size:
        return with_tone(tones, index, level=0.0)
    return with_tone(tones, index, level=float(np.median(lit_levels)))


def python_source(pattern: Pattern) -> str:
    """Return a Python expression that makes the pattern. It includes the phases unless they are the default ones."""
    include_phases = has_own_phases(pattern)
    is_grid = pattern.efficiency > 0 and all(map(_is_uniform_row, pattern.axes))
    has_usual_balance = _has_usual_balance(pattern)
    has_own_balance = bool(pattern.balance) and not has_usual_balance
    suffix = ".balanced()" if has_usual_balance else ""
    if is_grid and not (pattern.raw or pattern.trim or include_phases or has_own_balance):
        return _grid_source(pattern) + suffix
    arguments = [_tones_source(tones, include_phases) for tones in pattern.axes]
    if pattern.raw:
        arguments.append("raw=True")
    if pattern.trim:
        arguments.append(f"trim={pattern.trim}")
    if has_own_balance:
        arguments.append(f"balance={pattern.balance}")
    return "Pattern(\n" + "".join(f"    {argument},\n" for argument in arguments) + ")" + suffix


def _tones_source(tones: Tones, include_phases: bool) -> str:
    arrays = [tones.frequency, tones.efficiency]
    if include_phases and tones.phase is not None:
        arrays.append(tones.phase)
    return f"Tones({', '.join(str(array.tolist()) for array in arrays)})"


def _is_uniform_row(tones: Tones) -> bool:
    """Return whether the tones are evenly spaced, and the lit ones are equally bright."""
    lit_levels = tones.efficiency[tones.efficiency > 0]
    evenly_spaced = np.allclose(np.diff(tones.frequency), spacing(tones), rtol=_RELATIVE_TOLERANCE)
    equally_bright = np.allclose(lit_levels, tones.efficiency.max(), rtol=_RELATIVE_TOLERANCE, atol=0)
    return evenly_spaced and equally_bright


def _grid_source(pattern: Pattern) -> str:
    """Return a call of Pattern.grid that makes the pattern, followed by a call of `blanked` if any tones are dark."""

    def pair_source(frequencies: list[float]) -> str:
        texts = [f"{frequency / MHz:.10g} * MHz" for frequency in frequencies]
        return texts[0] if len(set(texts)) == 1 else f"({', '.join(texts)})"

    counts = ", ".join(str(len(tones)) for tones in pattern.axes)
    step = pair_source([spacing(tones) for tones in pattern.axes])
    middle = pair_source([centre(tones) for tones in pattern.axes])
    full_efficiency = float(np.prod([tones.efficiency.max() * len(tones) for tones in pattern.axes]))
    grid = f"Pattern.grid({counts}, spacing={step}, center={middle}, efficiency={full_efficiency:.10g})"
    dark = [np.flatnonzero(tones.efficiency == 0).tolist() for tones in pattern.axes]
    blanked = ", ".join(f"{name}={indices}" for name, indices in zip("xy", dark, strict=False) if indices)
    return f"{grid}.blanked({blanked})" if blanked else grid
