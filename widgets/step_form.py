"""The form in which a step's values are entered, and the line that describes a step."""

from typing import Any

import ipywidgets as w

from aodlab.base.units import MHz
from aodlab.experiment.rearrangement import TYPICAL_PACE
from aodlab.experiment.recipe import StepTypes
from aodlab.experiment.steps import TRANSPORT, Step, StepParameter, StepType, Upload
from aodlab.modules import UNITS
from aodlab.patterns.pattern import Pattern
from aodlab.plots.live import AxisScale
from aodlab.widgets.controls import PANEL_WIDTH, field, hint, row
from aodlab.widgets.number_inputs import NumberField
from aodlab.widgets.site_painter import SitePainter

_LABEL_WIDTH = 100  # pixels
_FIELD_WIDTH = PANEL_WIDTH // 3 - 5


def unit_name(parameter: StepParameter, scale: AxisScale) -> str:
    """Return the unit in which a parameter is shown. Distances and speeds follow the panels' axis scale."""
    return parameter.unit.replace("MHz", scale.name)


def unit_size(parameter: StepParameter, scale: AxisScale) -> float:
    """Return the size of that unit, in SI units."""
    size = UNITS[parameter.unit]
    return size / MHz * scale.unit if parameter.unit.startswith("MHz") else size


def parameter_label(parameter: StepParameter, scale: AxisScale) -> str:
    unit = unit_name(parameter, scale)
    return f"{parameter.label} ({unit})" if unit else parameter.label


def describe_step(step: Step, step_types: StepTypes, scale: AxisScale) -> str:
    """Return the step's line in the panel's list."""
    step_type = step_types.get(step.kind)
    if step_type is None:
        return f"{step.kind}, which is not installed"
    details = []
    for parameter in step_type.parameters:
        name = parameter.label.lower()
        value = step.values.get(parameter.name, parameter.default)
        if step.kind == TRANSPORT and parameter.name in TYPICAL_PACE and not value:
            details.append(f"safe {name}")
        elif isinstance(value, float):
            details.append(f"{name} {value / unit_size(parameter, scale):.9g} {unit_name(parameter, scale)}".strip())
        elif isinstance(value, Upload):
            details.append(value.name)
        elif isinstance(value, bool):
            if value or not parameter.is_optional:
                details.append(name if value else f"not {name}")
        elif parameter.choices:
            details.append(str(value).replace("_", " "))
        elif not _is_target(step.kind, parameter):
            details.append(f"{name} {str(value).replace('_', ' ')}")
    text = ", ".join(filter(None, details))
    return f"{step_type.title}: {text}" if text else step_type.title


def _is_target(kind: str, parameter: StepParameter) -> bool:
    return kind == TRANSPORT and parameter.name == "target"


class StepForm(w.VBox):  # type: ignore[misc]
    """A control for each parameter of one type of step."""

    def __init__(self, kind: str, step_type: StepType, scale: AxisScale) -> None:
        self._kind = kind
        self._step_type = step_type
        self._scale = scale
        self._uploads: dict[str, Upload] = {}  # These files are used, unless others are uploaded.
        self._painter = SitePainter() if kind == TRANSPORT else None
        self._controls: dict[str, Any] = {
            parameter.name: self._painter if _is_target(kind, parameter) else _make_control(parameter)
            for parameter in step_type.parameters
        }
        fields = [control for control in self._controls.values() if control is not self._painter]
        self._show_values({parameter.name: parameter.default for parameter in step_type.parameters})
        parts = [w.VBox([row(*fields, flex_flow="row wrap"), hint(step_type.description)], layout={"flex": "1"})]
        if self._painter:
            parts.append(self._painter)
            self._controls["loading"].observe(lambda _: self._show_loading(), "value")
            self._controls["seed"].observe(lambda _: self._show_loading(), "value")
        super().__init__([row(*parts, align_items="flex-start")])

    def set_scale(self, scale: AxisScale) -> None:
        """Convert the labels and the values to the unit of another axis scale."""
        self._scale = scale
        numbers = {
            name: control.si_value for name, control in self._controls.items() if isinstance(control, NumberField)
        }
        self._show_values(numbers)

    def set_sites(self, sites: Pattern) -> None:
        """Tell the form the pattern from which its step would start."""
        if self._painter:
            self._painter.set_sites(sites)
            self._show_loading()

    def _show_loading(self) -> None:
        assert self._painter
        self._painter.show_loading(self._controls["loading"].si_value, self._controls["seed"].value)

    def show_step(self, step: Step) -> None:
        self._show_values(self._step_type.checked_values(step))

    def _show_values(self, values: dict[str, Any]) -> None:
        for parameter in self._step_type.parameters:
            if parameter.name not in values:
                continue
            control = self._controls[parameter.name]
            value = values[parameter.name]
            if isinstance(control, SitePainter):
                control.show_target(value)
                continue
            control.description = parameter_label(parameter, self._scale)
            if isinstance(control, NumberField):
                control.show(value, unit_size(parameter, self._scale))
            elif isinstance(value, Upload):
                self._uploads[parameter.name] = value
                control.value = ()
            else:
                control.value = value

    def read_step(self) -> Step:
        """Return the step that the controls describe."""
        values = {parameter.name: self._read_value(parameter.name) for parameter in self._step_type.parameters}
        return Step(self._kind, self._step_type.checked_values(Step(self._kind, values)))

    def _read_value(self, name: str) -> Any:
        control = self._controls[name]
        if isinstance(control, NumberField):
            return control.si_value
        if isinstance(control, w.FileUpload):
            uploads = control.value
            return Upload(uploads[0]["name"], bytes(uploads[0]["content"])) if uploads else self._uploads[name]
        return control.target if isinstance(control, SitePainter) else control.value


def _make_control(parameter: StepParameter) -> Any:
    default = parameter.default
    tooltip = parameter.meaning
    if isinstance(default, Upload):
        return w.FileUpload(tooltip=tooltip, layout={"width": f"{_FIELD_WIDTH}px"})
    if isinstance(default, bool):
        return field(w.Checkbox, "", _FIELD_WIDTH, indent=False, tooltip=tooltip)
    if isinstance(default, int):  # An IntText would drop a typed point, and read 2.5 as 25.
        return field(w.FloatText, "", _FIELD_WIDTH, _LABEL_WIDTH, step=1, tooltip=tooltip)
    if isinstance(default, float):
        return field(NumberField, "", _FIELD_WIDTH, _LABEL_WIDTH, tooltip=tooltip)
    if parameter.choices:
        options = [(name.replace("_", " "), name) for name in parameter.choices]
        return field(w.Dropdown, "", _FIELD_WIDTH + 60, _LABEL_WIDTH, options=options, tooltip=tooltip)
    return field(w.Text, "", 2 * _FIELD_WIDTH + 4, _LABEL_WIDTH, tooltip=tooltip)
