"""The section of the sequence panel that plots the atoms' survival against one number of a step."""

from collections.abc import Callable
from typing import NamedTuple

import ipywidgets as w
import numpy as np
import xarray as xr

from aodlab.base.arguments import integer
from aodlab.experiment.rearrangement import TYPICAL_PACE
from aodlab.experiment.recipe import Recipe, StepTypes
from aodlab.experiment.steps import TRANSPORT, StepParameter
from aodlab.plots.live import AxisScale, SurvivalCurve
from aodlab.widgets.controls import (
    PANEL_WIDTH,
    FigureWidget,
    InputWatcher,
    MessageLine,
    button,
    field,
    row,
    set_visible,
)
from aodlab.widgets.number_inputs import NumberField
from aodlab.widgets.step_form import parameter_label, unit_size

_MAX_POINTS = 200
_DEFAULT_RANGE = (0.5, 2.0)  # times the step's own value
_LOADING_PARAMETERS = ("loading", "seed")  # They choose the atoms, which are the same throughout a scan.


class ScanChoice(NamedTuple):
    """One number of one step."""

    step_index: int
    parameter: StepParameter


class ScanForm(w.VBox):  # type: ignore[misc]
    """Lets the user choose a number and its range, and plots the result of the scan."""

    def __init__(self, on_scan: Callable[[], object], on_cancel: Callable[[], object]) -> None:
        self.message = MessageLine()
        self._inputs = InputWatcher()
        self._recipe = Recipe()
        self._scale = AxisScale()
        self._menu = field(w.Dropdown, "Vary", 340, 40, tooltip="The number that the scan changes")
        self._first = field(NumberField, "From", 140, 40, tooltip="The first value, in the unit of the chosen number")
        self._last = field(NumberField, "To", 130, 30, tooltip="The last value, in the unit of the chosen number")
        self._points = field(
            w.FloatText, "Points", 110, value=8, step=1, tooltip="How many evenly spaced values to try"
        )
        self._scan_button = button("Scan", on_scan, self.message, "Simulate atoms for each value", "primary")
        self._cancel_button = button("Cancel", on_cancel, self.message, "End the scan")
        self._curve = SurvivalCurve(PANEL_WIDTH)
        self._figure = FigureWidget(self._curve.plot, tooltip="The bars are the standard errors of the simulation")
        self._inputs.watch(self._menu, self.message, self._suggest_range)
        self.hide_result()
        self.set_running(False)
        range_row = row(self._first, self._last, self._points, self._scan_button, self._cancel_button)
        super().__init__([self._menu, range_row, self.message, self._figure])

    def set_running(self, is_running: bool) -> None:
        self._scan_button.disabled = is_running or self._menu.value is None
        self._cancel_button.disabled = not is_running

    def show_recipe(self, recipe: Recipe, step_types: StepTypes, scale: AxisScale) -> None:
        """Offer the numbers of a recipe's steps. The choice and its range stay if they still apply."""
        options = []
        for index, step in enumerate(recipe.steps):
            step_type = step_types.get(step.kind)
            for parameter in step_type.parameters if step_type else ():
                chooses_atoms = step.kind == TRANSPORT and parameter.name in _LOADING_PARAMETERS
                if step_type and type(parameter.default) in (float, int) and not chooses_atoms:
                    label = f"{index + 1}. {step_type.title}: {parameter_label(parameter, scale)}"
                    options.append((label, ScanChoice(index, parameter)))
        chosen = self._menu.value
        choices = [choice for _, choice in options]
        keeps_choice = chosen in choices and scale == self._scale
        if recipe != self._recipe:
            self.hide_result()
        self._recipe = recipe
        self._scale = scale
        with self._inputs.muted():
            self._menu.options = options
            self._menu.value = chosen if chosen in choices else next(iter(choices), None)
        if choices and not keeps_choice:
            self._suggest_range()

    def _suggest_range(self) -> None:
        index, parameter = self._menu.value
        step = self._recipe.steps[index]
        value = step.values.get(parameter.name, parameter.default)
        if step.kind == TRANSPORT and not value:
            value = TYPICAL_PACE.get(parameter.name, value)
        for control, factor in zip((self._first, self._last), _DEFAULT_RANGE, strict=True):
            control.show(factor * value, unit_size(parameter, self._scale))

    def read(self) -> tuple[ScanChoice, list[float]]:
        """Return the chosen number, and its values in SI units."""
        choice: ScanChoice = self._menu.value
        points = integer("The number of points", self._points.value, 2, _MAX_POINTS)
        values = np.linspace(self._first.si_value, self._last.si_value, points)
        if isinstance(choice.parameter.default, int):
            values = np.unique(np.ceil(values))
        return choice, values.tolist()

    def hide_result(self) -> None:
        set_visible(self._figure, False)

    def show_result(self, choice: ScanChoice, data: xr.Dataset) -> None:
        values = data["value"].values / unit_size(choice.parameter, self._scale)
        label = f"{parameter_label(choice.parameter, self._scale)} of step {choice.step_index + 1}"
        self._curve.draw(values, data.survival.values, data.survival_error.values, label)
        set_visible(self._figure, True)
