"""Edits of a pattern that keep what else was done to it, and the Python that makes one."""

from dataclasses import replace

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.base.units import MHz
from aodlab.patterns.pattern import Pattern, with_axes
from aodlab.patterns.tones import Tones


def centre(tones: Tones) -> float:
    return float(tones.frequency.min() + tones.frequency.max()) / 2


def spacing(tones: Tones) -> float:
    return float(np.ptp(tones.frequency)) / max(len(tones) - 1, 1)


def with_axis(pattern: Pattern, axis: int, tones: Tones) -> Pattern:
    axes = list(pattern.axes)
    resized = len(tones) != len(axes[axis])
    axes[axis] = tones
    edited = with_axes(pattern, axes)
    return replace(edited, trim=None) if resized else edited


def with_centre_and_spacing(tones: Tones, middle: float, step: float) -> Tones:
    """Stretched to this mean spacing, about this centre."""
    stretch = step / spacing(tones) if spacing(tones) else 1.0
    return Tones(middle + (tones.frequency - centre(tones)) * stretch, tones.efficiency)


def with_count(tones: Tones, count: int, step: float) -> Tones:
    """With the same centre and total. Tones come and go at the end, and the others keep what was done to them."""
    even = Pattern.grid(count, spacing=step, center=centre(tones), efficiency=float(tones.efficiency.sum())).x
    kept = min(count, len(tones))
    levels = np.full(count, np.median(tones.efficiency[tones.efficiency > 0]) if tones.efficiency.any() else 0.0)
    levels[:kept] = tones.efficiency[:kept]
    if not levels.any():
        return even
    offsets = np.zeros(count)
    if kept > 1:  # from an even row, in spacings
        offsets[:kept] = (tones.frequency[:kept] - _even_row(tones.frequency)[:kept]) / spacing(tones)
    moved = even.frequency + step * np.where(np.abs(offsets) > 1e-9, offsets, 0)
    return Tones(moved, levels * tones.efficiency.sum() / levels.sum())


def _even_row(frequency: Floats) -> Floats:
    """The one that most of the tones lie on."""
    line = np.median(np.diff(frequency)) * np.arange(len(frequency))
    return np.asarray(line + np.median(frequency - line))


def has_own_phases(pattern: Pattern) -> bool:
    """Other than Narahashi's, which it would get anyway."""
    usual = pattern.with_phases("narahashi")
    return any(
        tones.phase is not None and not np.allclose(tones.phase, other.phase if other.phase is not None else 0)
        for tones, other in zip(pattern.axes, usual.axes, strict=True)
    )


def with_tone(tones: Tones, index: int, frequency: float | None = None, level: float | None = None) -> Tones:
    frequencies, levels = tones.frequency.copy(), tones.efficiency.copy()
    frequencies[index] = frequencies[index] if frequency is None else frequency
    levels[index] = levels[index] if level is None else level
    return Tones(frequencies, levels)


def toggle_tone(tones: Tones, index: int) -> Tones:
    """A lit tone goes dark, and a dark one as bright as the others."""
    lit = tones.efficiency[tones.efficiency > 0]
    if len(lit) == 1 and tones.efficiency[index] > 0:
        raise AodlabError("That is the last lit tone of its axis; use Blank to switch everything off.")
    if tones.efficiency[index] > 0 or not lit.size:
        return with_tone(tones, index, level=0.0)
    return with_tone(tones, index, level=float(np.median(lit)))


def source(pattern: Pattern) -> str:
    """A Python expression for the pattern, with any phases of its own."""
    phased = has_own_phases(pattern)
    is_grid = pattern.efficiency > 0 and all(map(_is_even_row, pattern.axes))
    if is_grid and not pattern.raw and not pattern.trim and not phased:
        return _grid_source(pattern)
    fields = ((t.frequency, t.efficiency, t.phase if phased else None) for t in pattern.axes)
    parts = [f"Tones({', '.join(str(one.tolist()) for one in own if one is not None)})" for own in fields]
    if pattern.raw:
        parts.append("raw=True")
    if pattern.trim:
        parts.append(f"trim={pattern.trim}")
    return "Pattern(\n" + "".join(f"    {part},\n" for part in parts) + ")"


def _is_even_row(tones: Tones) -> bool:
    evenly_spaced = np.allclose(np.diff(tones.frequency), spacing(tones), rtol=1e-9)
    equally_bright = np.allclose(tones.efficiency[tones.efficiency > 0], tones.efficiency.max(), rtol=1e-9, atol=0)
    return evenly_spaced and equally_bright


def _grid_source(pattern: Pattern) -> str:
    def argument(values: list[float]) -> str:
        texts = [f"{value / MHz:.10g} * MHz" for value in values]
        return texts[0] if len(set(texts)) == 1 else f"({', '.join(texts)})"

    counts = ", ".join(str(len(tones)) for tones in pattern.axes)
    step = argument([spacing(tones) for tones in pattern.axes])
    middle = argument([centre(tones) for tones in pattern.axes])
    unblanked = float(np.prod([tones.efficiency.max() * len(tones) for tones in pattern.axes]))
    text = f"Pattern.grid({counts}, spacing={step}, center={middle}, efficiency={unblanked:.10g})"
    dark = [np.flatnonzero(tones.efficiency == 0).tolist() for tones in pattern.axes]
    blanks = ", ".join(f"{name}={indices}" for name, indices in zip("xy", dark, strict=False) if indices)
    return f"{text}.blanked({blanks})" if blanks else text
