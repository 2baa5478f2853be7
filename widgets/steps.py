"""The types of step that the sequence panel offers, and the form in which a step's parameters are entered."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import ipywidgets as w

from aodlab import modules
from aodlab.base.arguments import integer
from aodlab.base.units import MHz, us
from aodlab.modules import UNITS, Parameter
from aodlab.patterns import generators
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.profiles import MOVE_PROFILES, RAMP_PROFILES
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.transport import Mask
from aodlab.plots.live import AxisScale
from aodlab.widgets.controls import PANEL_WIDTH, field

_GENERATED_PATTERN_HOLD = 100 * us  # A generator may return a pattern, which is then held for this long.
_MAX_EXACT_INTEGER = 2**53  # A number field holds a float.
_LABEL_WIDTH = 102  # pixels
_FIELD_WIDTH = PANEL_WIDTH // 3 - 5


@dataclass(frozen=True)
class StepType:
    """An entry in the sequence panel's menu of steps.

    Attributes
    ----------
    title : str
        The name in the menu.
    parameters : tuple of Parameter
        The values that the user enters.
    extend : callable
        A function ``extend(sequence, **values)`` that returns the sequence with such a step appended.
    code_template : str
        Python code that does the same. It has a format field for each value, or the field ``{all}`` for all of them
        as keyword arguments.
    """

    title: str
    parameters: tuple[Parameter, ...]
    extend: Callable[..., Sequence]
    code_template: str


@dataclass(frozen=True)
class PanelStep:
    """A step in the sequence panel's list.

    Attributes
    ----------
    step_type : StepType
        What the step does.
    values : dict
        The value of each parameter, in SI units.
    code : str
        Python code that appends the step to a variable called ``sequence``.
    file_names : dict
        The name of the uploaded file, for each parameter that has one.
    """

    step_type: StepType
    values: dict[str, Any]
    code: str
    file_names: dict[str, str]


def _append_move(sequence: Sequence, x: float, y: float, duration: float, profile: str) -> Sequence:
    return sequence.move(sequence.end.shifted(x, y), duration, profile)


def _append_ramp(sequence: Sequence, light: float, duration: float, profile: str) -> Sequence:
    return sequence.ramp(light, duration, profile)


def _generator_step_type(name: str, generator: modules.Generator) -> StepType:
    def extend(sequence: Sequence, /, **values: Any) -> Sequence:
        result = generator.build(sequence.end, **values)
        if isinstance(result, Pattern):
            result = Sequence.start(result).hold(_GENERATED_PATTERN_HOLD)
        return sequence + result

    escaped_name = repr(name).replace("{", "{{").replace("}", "}}")
    code_template = (
        f"step = generators()[{escaped_name}].build(sequence.end, {{all}})\n"
        "sequence += Sequence.start(step).hold(1e-4) if isinstance(step, Pattern) else step"
    )
    return StepType(generator.title, generator.parameters, extend, code_template)


def load_step_types() -> list[StepType]:
    """Return the basic steps of a sequence, followed by a step for each installed generator."""
    duration = Parameter("duration", 200 * us, "µs")
    shift = (Parameter("x", 3 * MHz, "MHz"), Parameter("y", 0.0, "MHz"))
    basic_types = [
        StepType(
            "Move",
            (*shift, duration, Parameter("profile", "minimum_jerk")),
            _append_move,
            "sequence = sequence.move(sequence.end.shifted({x}, {y}), {duration}, {profile})",
        ),
        StepType("Hold", (duration,), Sequence.hold, "sequence = sequence.hold({duration})"),
        StepType(
            "Ramp",
            (Parameter("light", 0.5, "%"), duration, Parameter("profile", "linear")),
            _append_ramp,
            "sequence = sequence.ramp({light}, {duration}, {profile})",
        ),
        StepType("Wait for a trigger", (), Sequence.wait_for_trigger, "sequence = sequence.wait_for_trigger()"),
    ]
    return basic_types + [_generator_step_type(name, generator) for name, generator in modules.generators().items()]


def initial_occupancy(step: PanelStep, sites: Pattern) -> Mask | None:
    """Return the random occupancy for which a transport step was planned, or None for any other step."""
    if step.step_type.title != modules.transport.title:
        return None
    return generators.random_occupancy(sites, step.values["loading"], step.values["seed"])


def _unit_name(parameter: Parameter, scale: AxisScale) -> str:
    """Return the unit in which a parameter is shown. Distances and speeds follow the panels' axis scale."""
    return parameter.unit.replace("MHz", scale.name)


def _unit_size(parameter: Parameter, scale: AxisScale) -> float:
    """Return the size of that unit, in SI units."""
    size = UNITS[parameter.unit]
    return size / MHz * scale.unit if parameter.unit.startswith("MHz") else size


def _round_to_digits(value: float, digits: int) -> float:
    """Round to significant digits, which hides the rounding error of a change of unit."""
    return float(f"{value:.{digits}g}")


def describe_step(step: PanelStep, scale: AxisScale) -> str:
    """Return the step's line in the panel's list."""
    details = list(step.file_names.values())
    for parameter in step.step_type.parameters:
        name = parameter.name.replace("_", " ")
        value = step.values[parameter.name]
        if isinstance(parameter.default, float):
            details.append(f"{name} {value / _unit_size(parameter, scale):.5g} {_unit_name(parameter, scale)}".strip())
        elif not isinstance(value, bytes):
            details.append(f"{name} {str(value).replace('_', ' ')}")
    title = step.step_type.title
    return f"{title}: {', '.join(details)}" if details else title


class StepForm(w.HBox):  # type: ignore[misc]
    """A control for each parameter of one type of step."""

    def __init__(self, step_type: StepType, scale: AxisScale) -> None:
        self.step_type = step_type
        self.controls = {parameter.name: _make_control(parameter) for parameter in step_type.parameters}
        self._scale = AxisScale()  # The controls are made with their values in MHz.
        self._shown_step: PanelStep | None = None  # Its files are used again, unless others are uploaded.
        super().__init__(list(self.controls.values()), layout={"flex_flow": "row wrap"})
        self.set_scale(scale)

    def set_scale(self, scale: AxisScale) -> None:
        """Convert the labels and the values to the unit of another axis scale."""
        for parameter in self.step_type.parameters:
            control = self.controls[parameter.name]
            name = parameter.name.replace("_", " ").capitalize().replace("mhz", "(MHz)")
            unit = _unit_name(parameter, scale)
            control.description = f"{name} ({unit})" if unit else name
            if isinstance(parameter.default, float):
                si_value = control.value * _unit_size(parameter, self._scale)
                control.value = _round_to_digits(si_value / _unit_size(parameter, scale), 7)
        self._scale = scale

    def show_step(self, step: PanelStep) -> None:
        """Set the controls to a step's values."""
        self._shown_step = step
        for parameter in self.step_type.parameters:
            value = step.values[parameter.name]
            if isinstance(parameter.default, float):
                value = _round_to_digits(value / _unit_size(parameter, self._scale), 7)
            self.controls[parameter.name].value = () if isinstance(value, bytes) else value

    def read_step(self) -> PanelStep:
        """Return the step that the controls describe."""
        values: dict[str, Any] = {}
        file_names = {}
        value_code = {}
        for parameter in self.step_type.parameters:
            name = parameter.name
            if isinstance(parameter.default, bytes) and (file := self._read_file(name)):
                file_names[name], values[name] = file
                value_code[name] = f"Path({file_names[name]!r}).read_bytes()"
            else:
                values[name] = self._read_value(parameter)
                value_code[name] = repr(values[name])
        keywords = ", ".join(f"{name}={code}" for name, code in value_code.items())
        code = self.step_type.code_template.format_map(value_code | {"all": keywords})
        return PanelStep(self.step_type, values, code, file_names)

    def _read_file(self, name: str) -> tuple[str, bytes] | None:
        """Return the name and the content of a parameter's file, or None if it has none."""
        if uploads := self.controls[name].value:
            return uploads[0]["name"], bytes(uploads[0]["content"])
        if self._shown_step and name in self._shown_step.file_names:
            return self._shown_step.file_names[name], self._shown_step.values[name]
        return None

    def _read_value(self, parameter: Parameter) -> Any:
        entered = self.controls[parameter.name].value
        if isinstance(parameter.default, bytes):
            return parameter.default
        if isinstance(parameter.default, float):
            return _round_to_digits(entered * _unit_size(parameter, self._scale), 12)
        if type(parameter.default) is int:  # isinstance would accept a bool too.
            return integer(parameter.name, entered, -_MAX_EXACT_INTEGER, _MAX_EXACT_INTEGER)
        return entered


def _make_control(parameter: Parameter) -> Any:
    default = parameter.default
    if isinstance(default, bytes):
        return w.FileUpload(layout={"width": f"{_FIELD_WIDTH}px"})
    if isinstance(default, bool):
        return field(w.Checkbox, "", _FIELD_WIDTH, value=default, indent=False)
    if isinstance(default, int):  # An IntText would drop a typed point, and read 2.5 as 25.
        return field(w.FloatText, "", _FIELD_WIDTH, _LABEL_WIDTH, value=default, step=1)
    if isinstance(default, float):
        return field(w.FloatText, "", _FIELD_WIDTH, _LABEL_WIDTH, value=default / UNITS[parameter.unit], step=None)
    if parameter.name == "profile" and default in MOVE_PROFILES:
        names = RAMP_PROFILES if default == "linear" else MOVE_PROFILES
        options = [(name.replace("_", " "), name) for name in names]
        return field(w.Dropdown, "", _FIELD_WIDTH + 70, _LABEL_WIDTH, value=default, options=options)
    return field(w.Text, "", 2 * _FIELD_WIDTH + 4, _LABEL_WIDTH, value=default)
