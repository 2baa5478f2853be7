"""The steps that the sequence panel offers, and a form for each one's parameters."""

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
from aodlab.widgets.controls import WIDTH, field


@dataclass(frozen=True)
class Kind:
    title: str
    parameters: tuple[Parameter, ...]
    extend: Callable[..., Sequence]  # (sequence, **values)
    python: str  # the same as a statement, with a field for each value or one for them all


@dataclass(frozen=True)
class Step:
    kind: Kind
    values: dict[str, Any]
    python: str
    files: dict[str, str]  # the name of each that was uploaded


def _generated(generator: modules.Generator) -> Callable[..., Sequence]:
    def extend(sequence: Sequence, /, **values: Any) -> Sequence:
        made = generator.build(sequence.end, **values)
        return sequence + (Sequence.start(made).hold(100 * us) if isinstance(made, Pattern) else made)

    return extend


def kinds() -> list[Kind]:
    time = Parameter("duration", 200 * us, "µs")
    own = [
        Kind(
            "Move",
            (Parameter("x", 3 * MHz, "MHz"), Parameter("y", 0.0, "MHz"), time, Parameter("profile", "minimum_jerk")),
            lambda s, x, y, duration, profile: s.move(s.end.shifted(x, y), duration, profile),
            "sequence = sequence.move(sequence.end.shifted({x}, {y}), {duration}, {profile})",
        ),
        Kind("Hold", (time,), Sequence.hold, "sequence = sequence.hold({duration})"),
        Kind(
            "Ramp",
            (Parameter("light", 0.5, "%"), time, Parameter("profile", "linear")),
            lambda s, light, duration, profile: s.ramp(light, duration, profile),
            "sequence = sequence.ramp({light}, {duration}, {profile})",
        ),
        Kind("Wait for a trigger", (), Sequence.wait_for_trigger, "sequence = sequence.wait_for_trigger()"),
    ]
    statement = (
        "step = generators()[%s].build(sequence.end, {all})\nsequence += Sequence.start(step).hold(1e-4) "
        "if isinstance(step, Pattern) else step"
    )
    installed = modules.generators().items()
    return own + [
        Kind(g.title, g.parameters, _generated(g), statement % repr(name).replace("{", "{{").replace("}", "}}"))
        for name, g in installed
    ]


def occupancy(step: Step, sites: Pattern) -> Mask | None:
    """Where a step of transport takes the atoms to be."""
    is_transport = step.kind.title == modules.transport.title
    return generators.random_occupancy(sites, step.values["loading"], step.values["seed"]) if is_transport else None


def _unit(parameter: Parameter, ruler: AxisScale) -> tuple[str, float]:
    """Its name, and its size. Distances and speeds follow the ruler."""
    if parameter.unit.startswith("MHz"):
        return parameter.unit.replace("MHz", ruler.name), UNITS[parameter.unit] / MHz * ruler.unit
    return parameter.unit, UNITS[parameter.unit]


def label(step: Step, ruler: AxisScale) -> str:
    words = list(step.files.values())
    for parameter in step.kind.parameters:
        name, value = parameter.name.replace("_", " "), step.values[parameter.name]
        unit, size = _unit(parameter, ruler)
        if isinstance(parameter.default, float):
            words.append(f"{name} {value / size:.5g} {unit}".strip())
        elif not isinstance(value, bytes):
            words.append(f"{name} {str(value).replace('_', ' ')}")
    return step.kind.title + ": " * bool(words) + ", ".join(words)


class Form(w.HBox):  # type: ignore[misc]
    def __init__(self, kind: Kind, ruler: AxisScale) -> None:
        self.kind, self.controls = kind, {p.name: _control(p) for p in kind.parameters}
        self._ruler = AxisScale()
        self._loaded: Step | None = None  # whose files count, unless others are uploaded
        super().__init__(list(self.controls.values()), layout={"flex_flow": "row wrap"})
        self.measure_with(ruler)

    def measure_with(self, ruler: AxisScale) -> None:
        for parameter in self.kind.parameters:
            control, (unit, size) = self.controls[parameter.name], _unit(parameter, ruler)
            name = parameter.name.replace("_", " ").capitalize().replace("mhz", "(MHz)")
            control.description = name + f" ({unit})" * bool(unit)
            if isinstance(parameter.default, float):
                control.value = float(f"{control.value * _unit(parameter, self._ruler)[1] / size:.7g}")
        self._ruler = ruler

    def load(self, step: Step) -> None:
        self._loaded = step
        for parameter in self.kind.parameters:
            value = step.values[parameter.name]
            if isinstance(parameter.default, float):
                value = float(f"{value / _unit(parameter, self._ruler)[1]:.7g}")
            self.controls[parameter.name].value = () if isinstance(value, bytes) else value

    def step(self) -> Step:
        values: dict[str, Any] = {}
        files = {}
        for parameter in self.kind.parameters:
            name, default, shown = parameter.name, parameter.default, self.controls[parameter.name].value
            if isinstance(default, bytes) and shown:
                values[name], files[name] = bytes(shown[0]["content"]), shown[0]["name"]
            elif isinstance(default, bytes) and self._loaded and name in self._loaded.files:
                values[name], files[name] = self._loaded.values[name], self._loaded.files[name]
            elif isinstance(default, float):
                values[name] = float(f"{shown * _unit(parameter, self._ruler)[1]:.12g}")
            elif type(default) is int:
                values[name] = integer(name, shown, -(2**53), 2**53)
            else:
                values[name] = default if isinstance(default, bytes) else shown
        code = {name: f"Path({files[name]!r}).read_bytes()" if name in files else repr(values[name]) for name in values}
        python = self.kind.python.format_map(code | {"all": ", ".join(f"{k}={v}" for k, v in code.items())})
        return Step(self.kind, values, python, files)


def _control(parameter: Parameter) -> Any:
    default, third = parameter.default, WIDTH // 3 - 5
    if isinstance(default, bytes):
        return w.FileUpload(layout={"width": f"{third}px"})
    if isinstance(default, bool):
        return field(w.Checkbox, "", third, value=default, indent=False)
    if isinstance(default, int):  # a field for whole numbers would drop the point, and read 2.5 as 25
        return field(w.FloatText, "", third, 102, value=default, step=1)
    if isinstance(default, float):
        return field(w.FloatText, "", third, 102, value=default / UNITS[parameter.unit], step=None)
    if parameter.name == "profile" and default in MOVE_PROFILES:
        names = RAMP_PROFILES if default == "linear" else MOVE_PROFILES
        options = [(name.replace("_", " "), name) for name in names]
        return field(w.Dropdown, "", third + 70, 102, value=default, options=options)
    return field(w.Text, "", 2 * third + 4, 102, value=default)
