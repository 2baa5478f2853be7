"""Edits of a pattern that keep what else was done to it, and the glide that takes the light there."""

from dataclasses import replace

import numpy as np

from aodlab._errors import AodlabError
from aodlab._units import MHz, us
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.profiles import TOP_SPEED
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.tones import Tones

GLIDE = 200 * us  # the shortest
GLIDE_SPEED = 0.03 * MHz / us


def centre(tones: Tones) -> float:
    return float(tones.frequency.min() + tones.frequency.max()) / 2


def spacing(tones: Tones) -> float:
    return float(np.ptp(tones.frequency)) / max(len(tones) - 1, 1)


def with_axis(pattern: Pattern, axis: int, tones: Tones) -> Pattern:
    axes = list(pattern._axes)
    resized, axes[axis] = len(tones) != len(axes[axis]), tones
    return replace(pattern._with(axes), trim=None) if resized else pattern._with(axes)


def placed(tones: Tones, middle: float, step: float) -> Tones:
    """Stretched to this mean spacing, about this centre."""
    stretch = step / spacing(tones) if spacing(tones) else 1.0
    return Tones(middle + (tones.frequency - centre(tones)) * stretch, tones.efficiency)


def recounted(tones: Tones, count: int, step: float) -> Tones:
    """An even row with the same centre and total."""
    row = Pattern.grid(count, spacing=step, center=centre(tones), efficiency=float(tones.efficiency.sum()))
    return row.x


def with_tone(tones: Tones, index: int, frequency: float | None = None, level: float | None = None) -> Tones:
    frequencies, levels = tones.frequency.copy(), tones.efficiency.copy()
    frequencies[index] = frequencies[index] if frequency is None else frequency
    levels[index] = levels[index] if level is None else level
    return Tones(frequencies, levels)


def toggled(tones: Tones, index: int) -> Tones:
    """A lit tone goes dark, and a dark one as bright as the others."""
    lit = tones.efficiency[tones.efficiency > 0]
    if len(lit) == 1 and tones.efficiency[index] > 0:
        raise AodlabError("That is the last lit tone of its axis; use Blank to switch everything off.")
    return with_tone(
        tones, index, level=0.0 if tones.efficiency[index] > 0 else float(np.median(lit)) if lit.size else 0.0
    )


def glide(start: Pattern, end: Pattern) -> Sequence:
    """Gently enough for an atom: a minimum-jerk move, or a cross-fade if the tones differ in number."""
    sequence = Sequence.start(start.with_phases(None))
    if start._shape != end._shape:
        return sequence.ramp(end, GLIDE)
    farthest = max(
        np.abs(a.frequency - b.frequency).max(initial=0) for a, b in zip(start._axes, end._axes, strict=True)
    )
    return sequence.move(end, max(GLIDE, TOP_SPEED["minimum_jerk"] * farthest / GLIDE_SPEED))


def source(pattern: Pattern) -> str:
    """A Python expression for the pattern, leaving out its phases."""
    dark = [np.flatnonzero(t.efficiency == 0).tolist() for t in pattern._axes]
    full = float(np.prod([t.efficiency.max(initial=0) * len(t) for t in pattern._axes]))
    if (
        full
        and not pattern.raw
        and not pattern.trim
        and all(
            np.allclose(np.diff(t.frequency), spacing(t), rtol=1e-9)
            and np.allclose(t.efficiency[t.efficiency > 0], t.efficiency.max(), rtol=1e-9, atol=0)
            for t in pattern._axes
        )
    ):
        both = [[f"{measure(t) / MHz:.10g} * MHz" for t in pattern._axes] for measure in (spacing, centre)]
        step, middle = (texts[0] if len(set(texts)) == 1 else f"({', '.join(texts)})" for texts in both)
        text = (
            f"Pattern.grid({pattern._shape.replace(' × ', ', ')}, spacing={step}, center={middle}, "
            f"efficiency={full:.10g})"
        )
        blanks = ", ".join(f"{name}={indices}" for name, indices in zip("xy", dark, strict=False) if indices)
        return f"{text}.blanked({blanks})" if blanks else text
    parts = [f"Tones({t.frequency.tolist()}, {t.efficiency.tolist()})" for t in pattern._axes]
    parts += ["raw=True"] * pattern.raw + [f"trim={pattern.trim}"] * bool(pattern.trim)
    return "Pattern(\n" + "".join(f"    {part},\n" for part in parts) + ")"
