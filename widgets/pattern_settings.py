"""The state of the pattern panel, and the edits that lead from one state to the next."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.patterns import editing
from aodlab.patterns.pattern import Pattern, trimmed_axes
from aodlab.patterns.tones import Tones
from aodlab.widgets.shared_state import SpotDrag

ToneEdit = Callable[[Tones], Tones]
GIVEN_PHASES = "given"
_MAX_FILL_OF_BAND = 0.9  # When tones are added, the spacing shrinks so that they fill at most this much of the room.
_DRAG_STEP = 1e3  # Hz; it keeps the positions after a drag short enough to read
_MIN_GAP_IN_SPACINGS = 0.25  # A dragged row or column stops at this distance from its neighbour.


class PatternSettings(NamedTuple):
    """Everything that the panel's controls describe. Undo restores one of these.

    Attributes
    ----------
    shape : Pattern
        The pattern at an efficiency of 1, so that the relative levels survive when the light is turned down to zero.
    spacings : tuple of float
        The spacing that was last chosen for each axis. It returns when the number of tones allows it again.
    unlit_levels : mapping
        For the axis and the index of each tone that was switched off, the level in `shape` to which it returns.
    """

    shape: Pattern
    efficiency: float
    spacings: tuple[float, ...]
    phases: str = "narahashi"
    model_control: bool = True
    is_balanced: bool = False
    unlit_levels: Mapping[tuple[int, int], float] = MappingProxyType({})

    @classmethod
    def of(cls, pattern: Pattern, default_spacing: float) -> "PatternSettings":
        spacings = tuple(editing.spacing(tones) or default_spacing for tones in pattern.axes)
        phases = GIVEN_PHASES if editing.has_own_phases(pattern) else "narahashi"
        return cls(
            pattern.scaled(1 / pattern.efficiency),
            pattern.efficiency,
            spacings,
            phases,
            is_balanced=bool(pattern.balance),
        )

    def to_pattern(self) -> Pattern:
        scaled = self.shape.scaled(self.efficiency)
        return scaled if self.phases == GIVEN_PHASES else scaled.with_phases(self.phases)

    def to_phased_shape(self) -> Pattern:
        """Return the pattern at an efficiency of 1, with phases that do not depend on the light that is asked for."""
        return self._replace(efficiency=1.0).to_pattern()

    def _lit_pattern(self) -> Pattern:
        return self.shape.scaled(self.efficiency or 1)

    def with_tones(self, axis: int, edit: ToneEdit) -> "PatternSettings":
        """Apply a function to the tones of one axis. If the light is turned down to zero, it stays there."""
        pattern = self._lit_pattern()
        old_tones = pattern.axes[axis]
        new_tones = edit(old_tones)
        keeps_count = len(new_tones) == len(old_tones)
        tone_phases = old_tones.phase if keeps_count else None
        edited = editing.with_axis(pattern, axis, Tones(new_tones.frequency, new_tones.efficiency, tone_phases))
        if edited.efficiency <= 0 or new_tones.efficiency.min() < 0:
            raise AodlabError("A tone's light must be at least 0, and one tone of each axis must be lit.")
        spacings = list(self.spacings)
        has_stretched = keeps_count and not np.isclose(editing.spacing(new_tones), editing.spacing(old_tones))
        if has_stretched:
            spacings[axis] = editing.spacing(new_tones)
        loses_given_phases = self.phases == GIVEN_PHASES and not keeps_count
        return self.with_shape(edited.scaled(1 / edited.efficiency))._replace(
            efficiency=edited.efficiency if self.efficiency else 0.0,
            spacings=tuple(spacings),
            phases="narahashi" if loses_given_phases else self.phases,
        )

    def with_shape(self, shape: Pattern) -> "PatternSettings":
        """Return the settings with another shape, in which each dark tone remembers its level among the lit ones."""
        unlit_levels = {}
        for axis, (old_tones, new_tones) in enumerate(zip(self.shape.axes, shape.axes, strict=True)):
            count = min(len(old_tones), len(new_tones))
            old = old_tones.efficiency[:count]
            new = new_tones.efficiency[:count]
            stays_lit = (old > 0) & (new > 0)
            factor = float(np.median(new[stays_lit] / old[stays_lit])) if stays_lit.any() else 0.0
            for index in np.flatnonzero(new == 0).tolist():
                unlit_levels[axis, index] = factor * (old[index] or self.unlit_levels.get((axis, index), 0.0))
        return self._replace(shape=shape, unlit_levels=unlit_levels)

    def with_tone_toggled(self, axis: int, index: int) -> "PatternSettings":
        remembered = self.unlit_levels.get((axis, index))
        if not remembered:
            return self.with_tones(axis, lambda tones: editing.toggle_tone(tones, index))
        share = remembered / self.shape.axes[axis].efficiency.sum()
        return self.with_tones(
            axis, lambda tones: editing.with_tone(tones, index, level=share * tones.efficiency.sum())
        )

    def with_count(self, axis: int, count: int, band: tuple[float, float]) -> "PatternSettings":
        center = editing.centre(self.shape.axes[axis])
        available_width = 2 * min(center - band[0], band[1] - center)
        spacing = min(self.spacings[axis], _MAX_FILL_OF_BAND * available_width / max(count - 1, 1))
        resized = self.with_tones(axis, lambda tones: editing.with_count(tones, count, spacing))
        return resized.with_balance(self.is_balanced)

    def with_balance(self, is_balanced: bool) -> "PatternSettings":
        """Choose the balance for the present numbers of tones. That of a square array is 0, so the wish is stored."""
        shape = self.shape.balanced() if is_balanced else replace(self.shape, balance=0.0)
        return self._replace(shape=shape, is_balanced=is_balanced)

    def with_spacing(self, axis: int, spacing: float) -> "PatternSettings":
        if spacing <= 0:
            raise AodlabError("The spacing must be above 0.")
        return self.with_tones(
            axis, lambda tones: editing.with_centre_and_spacing(tones, editing.centre(tones), spacing)
        )

    def with_center(self, axis: int, center: float) -> "PatternSettings":
        return self.with_tones(
            axis, lambda tones: editing.with_centre_and_spacing(tones, center, editing.spacing(tones))
        )

    def is_near(self, point: tuple[float, float], margin: float) -> bool:
        """Return whether a point is inside the array, or at most `margin` outside it on each axis. Both are in Hz."""
        return all(
            tones.frequency.min() - margin <= coordinate <= tones.frequency.max() + margin
            for tones, coordinate in zip(self.shape.axes, point, strict=False)
        )

    def dragged(self, drag: SpotDrag) -> "PatternSettings":
        """Return the settings after a drag that began with these."""
        shifts = _DRAG_STEP * np.round(np.subtract(drag.present, drag.start) / _DRAG_STEP)
        if drag.part == "array":
            settings = self
            for axis, tones in enumerate(self.shape.axes):
                settings = settings.with_center(axis, editing.centre(tones) + shifts[axis])
            return settings
        axis = 0 if drag.part == "column" else 1
        tones = self.shape.axes[axis]
        distances = np.where(tones.efficiency > 0, np.abs(tones.frequency - drag.start[axis]), np.inf)
        index = int(distances.argmin())
        # The atoms of two tones that meet would be lost, so a tone cannot be dragged past its neighbours.
        origin = tones.frequency[index]
        gap = _MIN_GAP_IN_SPACINGS * editing.spacing(tones)
        low = min(origin, tones.frequency[tones.frequency < origin].max(initial=-np.inf) + gap)
        high = max(origin, tones.frequency[tones.frequency > origin].min(initial=np.inf) - gap)
        frequency = float(np.clip(origin + shifts[axis], low, high))
        return self.with_tones(axis, lambda tones: editing.with_tone(tones, index, frequency=frequency))


def gives_same_light(first: Pattern | None, second: Pattern) -> bool:
    """Return whether two patterns have the same spots with the same light, apart from rounding."""
    if (
        first is None
        or (first.raw, first.balance) != (second.raw, second.balance)
        or list(map(len, first.axes)) != list(map(len, second.axes))
    ):
        return False
    return bool(np.isclose(first.efficiency, second.efficiency)) and all(
        np.allclose(one.frequency, other.frequency, rtol=1e-12)
        and np.allclose(one.efficiency * other.efficiency.sum(), other.efficiency * one.efficiency.sum(), atol=0)
        for one, other in zip(trimmed_axes(first), trimmed_axes(second), strict=True)
    )
