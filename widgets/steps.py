"""The steps that the sequence panel offers, and a form for each one's parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import ipywidgets as w

from aodlab import modules
from aodlab.base.units import MHz, us
from aodlab.modules import UNITS, Parameter
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.profiles import MOVE_PROFILES, RAMP_PROFILES
from aodlab.patterns.sequence import Sequence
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
    label: str
    python: str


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


class Form(w.HBox):  # type: ignore[misc]
    def __init__(self, kind: Kind) -> None:
        self.kind, self.controls = kind, {p.name: _control(p) for p in kind.parameters}
        super().__init__(list(self.controls.values()), layout={"flex_flow": "row wrap"})

    def step(self) -> Step:
        values: dict[str, Any] = {}
        words, code = [], {}
        for parameter in self.kind.parameters:
            name, shown = parameter.name, self.controls[parameter.name].value
            if isinstance(parameter.default, bytes):
                values[name] = bytes(shown[0]["content"]) if shown else parameter.default
                code[name] = f"Path({shown[0]['name']!r}).read_bytes()" if shown else repr(parameter.default)
                words += [shown[0]["name"]] if shown else []
            elif isinstance(parameter.default, float):
                values[name] = float(f"{shown * UNITS[parameter.unit]:.12g}")
                words.append(f"{name.replace('_', ' ')} {shown:g} {parameter.unit}".strip())
            else:
                values[name] = shown
                words.append(f"{name.replace('_', ' ')} {shown}")
            code.setdefault(name, repr(values[name]))
        python = self.kind.python.format_map(code | {"all": ", ".join(f"{k}={v}" for k, v in code.items())})
        return Step(self.kind, values, self.kind.title + ": " * bool(words) + ", ".join(words), python)


def _control(parameter: Parameter) -> Any:
    default = parameter.default
    label = parameter.name.replace("_", " ").capitalize().replace("mhz", "(MHz)") + f" ({parameter.unit})" * bool(
        parameter.unit
    )
    third = WIDTH // 3 - 6
    if isinstance(default, bytes):
        return w.FileUpload(description=label, layout={"width": f"{third}px"})
    if isinstance(default, bool):
        return field(w.Checkbox, label, third, value=default, indent=False)
    if isinstance(default, int):
        return field(w.IntText, label, third, 100, value=default)
    if isinstance(default, float):
        return field(w.FloatText, label, third, 100, value=round(default / UNITS[parameter.unit], 9), step=None)
    if parameter.name == "profile" and default in MOVE_PROFILES:
        names = RAMP_PROFILES if default == "linear" else MOVE_PROFILES
        return field(
            w.Dropdown,
            label,
            third + 50,
            100,
            value=default,
            options=[(name.replace("_", " "), name) for name in names],
        )
    return field(w.Text, label, 2 * third + 4, 100, value=default)
