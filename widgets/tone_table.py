"""The table of the pattern panel, in which single tones are edited."""

from collections.abc import Callable
from functools import partial
from typing import Any

import ipywidgets as w

from aodlab.modules import UNITS
from aodlab.patterns import editing
from aodlab.patterns.pattern import Pattern
from aodlab.plots.live import AxisScale
from aodlab.widgets.controls import InputWatcher, MessageLine, button, field, heading, row
from aodlab.widgets.number_inputs import NumberField
from aodlab.widgets.pattern_settings import ToneEdit

_ROWS_PER_PAGE = 5


class ToneEditor(w.VBox):  # type: ignore[misc]
    """Shows the tones of one axis, a page at a time.

    It calls ``edit_axis(axis, edit)`` when the user changes one, and ``toggle_tone(axis, index)`` for Lit.
    """

    def __init__(
        self,
        inputs: InputWatcher,
        axes: int,
        edit_axis: Callable[[int, ToneEdit], None],
        toggle_tone: Callable[[int, int], None],
    ) -> None:
        self._on_toggle = toggle_tone
        self.message = MessageLine()
        self._inputs = inputs
        self._edit_axis = edit_axis
        self._first_tone = 0
        self._axis = w.ToggleButtons(
            options=[("x tones", 0), ("y tones", 1)][:axes],
            tooltips=["List the columns", "List the rows"][:axes],
            style={"button_width": "auto"},
        )
        inputs.watch(self._axis, self.message, lambda: self._show_page(0))
        self._page_label = w.HTML(layout={"margin": "0 6px"})
        self._position_heading = heading("", width="104px")
        self._light_heading = heading("")
        self._rows = [self._make_row(row_index) for row_index in range(_ROWS_PER_PAGE)]
        pager = row(
            self._axis,
            button(
                "‹",
                lambda: self._show_page(self._first_tone - _ROWS_PER_PAGE),
                self.message,
                "List the tones before these",
            ),
            self._page_label,
            button(
                "›",
                lambda: self._show_page(self._first_tone + _ROWS_PER_PAGE),
                self.message,
                "List the tones after these",
            ),
        )
        headings = row(heading("Lit", width="62px"), self._position_heading, self._light_heading)
        super().__init__([pager, headings, *self._rows, self.message], layout={"flex": "1"})

    def _make_row(self, row_index: int) -> Any:
        lit = field(w.Checkbox, "", 62, indent=False, tooltip="Switch this row or column off, or on again")
        position = field(NumberField, "", 104, tooltip="The position of this row or column")
        light = field(
            NumberField, "", 104, tooltip="The light in this whole row or column, as a percentage of the input"
        )
        self._inputs.watch(lit, self.message, partial(self._toggle_tone, row_index))
        self._inputs.watch(position, self.message, lambda: self._set_position(row_index, position.si_value))
        self._inputs.watch(light, self.message, lambda: self._set_light(row_index, light.si_value))
        return row(lit, position, light)

    def show(self, pattern: Pattern, scale: AxisScale) -> None:
        self._pattern = pattern
        self._scale = scale
        self._position_heading.value = f"At ({scale.name})"
        self._show_page(self._first_tone)

    def _other_axis_level(self) -> float:
        """Return the other axis's total level. A tone's level times this is the light in its whole row or column."""
        if self._pattern.y is None:
            return 1.0
        other_axis = 1 - self._axis.value
        return float(self._pattern.axes[other_axis].efficiency.sum())

    def _show_page(self, first_tone: int) -> None:
        """Show the page that begins with this tone, or the nearest page that exists."""
        tones = self._pattern.axes[self._axis.value]
        last_page_start = (len(tones) - 1) // _ROWS_PER_PAGE * _ROWS_PER_PAGE
        self._first_tone = max(0, min(first_tone, last_page_start))
        self._light_heading.value = f"{('Column', 'Row')[self._axis.value]} light (%)"
        last_tone = min(len(tones), self._first_tone + _ROWS_PER_PAGE) - 1
        self._page_label.value = f"{self._first_tone} to {last_tone}"
        with self._inputs.muted():
            for index, table_row in enumerate(self._rows, self._first_tone):
                table_row.layout.visibility = None if index <= last_tone else "hidden"
                if index <= last_tone:
                    lit, position, light = table_row.children
                    lit.description = str(index)
                    lit.value = bool(tones.efficiency[index] > 0)
                    position.show(tones.frequency[index], self._scale.unit, self._scale.origin)
                    light.show(tones.efficiency[index] * self._other_axis_level(), UNITS["%"])

    def _toggle_tone(self, row_index: int) -> None:
        index = self._first_tone + row_index
        try:
            self._on_toggle(self._axis.value, index)
        finally:
            self._show_page(self._first_tone)

    def _set_position(self, row_index: int, frequency: float) -> None:
        index = self._first_tone + row_index
        self._edit_axis(self._axis.value, lambda tones: editing.with_tone(tones, index, frequency=frequency))

    def _set_light(self, row_index: int, efficiency: float) -> None:
        index = self._first_tone + row_index
        level = efficiency / (self._other_axis_level() or 1)
        self._edit_axis(self._axis.value, lambda tones: editing.with_tone(tones, index, level=level))
