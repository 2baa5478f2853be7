"""A table of single tones, a page at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import ipywidgets as w

from aodlab.patterns import editing
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.tones import Tones
from aodlab.widgets.controls import Inputs, Note, button, field, heading, row

_ROWS = 5


class ToneTable(w.VBox):  # type: ignore[misc]
    """`edit(axis, change)` applies a change of one axis's tones. Positions are shown as (frequency − origin) / unit."""

    def __init__(self, inputs: Inputs, axes: int, edit: Callable[[int, Callable[[Tones], Tones]], None]) -> None:
        self.note, self._inputs, self._edit, self._first = Note(), inputs, edit, 0
        self._axis = w.ToggleButtons(options=[("x tones", 0), ("y tones", 1)][:axes], style={"button_width": "auto"})
        self._page, self._unit_name = w.HTML(layout={"margin": "0 6px"}), heading("", width="104px")
        self._rows: list[Any] = []
        for line in range(_ROWS):
            lit, place, light = (
                field(w.Checkbox, "", 62, indent=False),
                field(w.FloatText, "", 104, step=None),
                field(w.FloatText, "", 104, step=None),
            )
            self._rows.append(row(lit, place, light))
            for control, action in ((lit, self._toggle), (place, self._place), (light, self._dim)):
                inputs.watch(control, self.note, partial(action, line, control))
        inputs.watch(self._axis, self.note, lambda: self._turn(-self._first))
        pager = row(
            self._axis,
            button("‹", lambda: self._turn(-_ROWS), self.note),
            self._page,
            button("›", lambda: self._turn(_ROWS), self.note),
        )
        super().__init__(
            [pager, row(heading("Lit", width="62px"), self._unit_name, heading("Light (%)")), *self._rows, self.note],
            layout={"flex": "1"},
        )

    def show(self, pattern: Pattern, origin: float, unit: float, unit_name: str) -> None:
        self._pattern, self._origin, self._unit = pattern, origin, unit
        self._unit_name.value = f"At ({unit_name})"
        self._turn(0)

    def _others(self) -> float:
        """A tone's level times this is the light in its whole row or column."""
        return 1.0 if self._pattern.y is None else float(self._pattern.axes[1 - self._axis.value].efficiency.sum())

    def _turn(self, rows: int) -> None:
        tones = self._pattern.axes[self._axis.value]
        self._first = max(0, min(self._first + rows, (len(tones) - 1) // _ROWS * _ROWS))
        self._page.value = f"{self._first} to {min(len(tones), self._first + _ROWS) - 1}"
        with self._inputs.silently():
            for index, line in enumerate(self._rows, self._first):
                line.layout.visibility = None if index < len(tones) else "hidden"
                if index < len(tones):
                    lit, place, light = line.children
                    lit.description, lit.value = str(index), bool(tones.efficiency[index] > 0)
                    place.value = round((tones.frequency[index] - self._origin) / self._unit, 4)
                    light.value = float(f"{100 * tones.efficiency[index] * self._others():.4g}")

    def _toggle(self, line: int, _: Any) -> None:
        try:
            self._edit(self._axis.value, lambda tones: editing.toggle_tone(tones, self._first + line))
        finally:
            self._turn(0)

    def _place(self, line: int, control: Any) -> None:
        self._edit(
            self._axis.value,
            lambda tones: editing.with_tone(
                tones, self._first + line, frequency=self._origin + control.value * self._unit
            ),
        )

    def _dim(self, line: int, control: Any) -> None:
        self._edit(
            self._axis.value,
            lambda tones: editing.with_tone(
                tones, self._first + line, level=control.value / 100 / (self._others() or 1)
            ),
        )
