"""The types of step from which an experiment's sequences are built."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from aodlab import modules
from aodlab.base.arguments import choice, instance, integer, number, short_repr, suggestion
from aodlab.base.errors import AodlabError
from aodlab.base.units import MHz, kHz, ms, us
from aodlab.experiment import rearrangement
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.profiles import MOVE_PROFILES, RAMP_PROFILES
from aodlab.patterns.sequence import Sequence

REPEAT = "repeat"
TRANSPORT = "transport"
GENERATOR_PREFIX = "generator:"
_GENERATED_PATTERN_HOLD = 100 * us  # A generator may return a pattern, which is then held for this long.
_MAX_EXACT_INTEGER = 2**53  # A number field holds a float.
# The meanings of the parameters of aodlab's own generators.
_GENERATOR_MEANINGS = {
    "radius": "How far the spot goes from the centre of the pattern",
    "duration": "The time for the whole path",
    "efficiency": "The brightest light of this step, as a percentage of the input light",
    "x_turns": "How often the spot swings back and forth along x",
    "y_turns": "How often the spot swings back and forth along y",
    "offsets_mhz": "The corners, as pairs of x and y in MHz from the centre of the pattern",
    "picture": "An image file; without one, a test chart is painted",
    "span": "The length of the picture's longer side",
    "lines": "The number of points along the picture's longer side",
    "line_time": "The time for each line",
}


class Upload(NamedTuple):
    """A file that is the value of a parameter."""

    name: str
    content: bytes

    def __repr__(self) -> str:
        return f"Path({self.name!r}).read_bytes()" if self.name else repr(self.content)


class StepParameter(NamedTuple):
    """One value of a step. The default's type is the value's type, and `unit` is the unit in which it is shown."""

    name: str
    label: str
    default: float | int | bool | str | Upload
    unit: str
    meaning: str
    choices: tuple[str, ...] = ()
    is_optional: bool = False  # A file may lack it.

    def checked(self, value: object) -> Any:
        if isinstance(self.default, float):
            return number(self.name, value)
        if type(self.default) is int:  # isinstance would accept a bool too.
            return integer(self.name, value, -_MAX_EXACT_INTEGER, _MAX_EXACT_INTEGER)
        instance(self.name, value, type(self.default))
        return choice(self.name, value, self.choices) if self.choices else value


class Step(NamedTuple):
    """A step of a sequence: the name of its type, and the value of each parameter in SI units."""

    kind: str
    values: Mapping[str, Any]

    def with_value(self, name: str, value: object) -> "Step":
        return Step(self.kind, {**self.values, name: value})


@dataclass(frozen=True)
class StepType:
    """What one kind of step does.

    Attributes
    ----------
    title, description : str
        The name in the workbench's menu, and a sentence that explains it.
    parameters : tuple of StepParameter
        The values that the user enters.
    extend : callable
        A function ``extend(sequence, **values)`` that returns the sequence with such a step appended.
    code : callable
        A function with the same arguments, which returns Python code that does so to a variable called ``sequence``.
    recorded : tuple of str
        The names of further numbers that a step may hold. The workbench fills them in, and they have no control.
    """

    title: str
    description: str
    parameters: tuple[StepParameter, ...]
    extend: Callable[..., Sequence]
    code: Callable[..., str]
    recorded: tuple[str, ...] = ()

    def checked_values(self, step: Step) -> dict[str, Any]:
        """Return a step's values, if there is one of the right type for each parameter and no other."""
        names = [parameter.name for parameter in self.parameters]
        for name in step.values:
            if name not in names and name not in self.recorded:
                advice = suggestion(name, names) if names else "It has none."
                raise AodlabError(f"{short_repr(name)} is not a value of the step {self.title!r}. {advice}")
        is_generator = step.kind.startswith(GENERATOR_PREFIX)  # A later version of a plug-in may have more parameters.
        values = {name: number(name, step.values[name]) for name in self.recorded if name in step.values}
        for parameter in self.parameters:
            if parameter.name not in step.values and not (is_generator or parameter.is_optional):
                raise AodlabError(f"The step {self.title!r} has no value for {parameter.name!r}.")
            values[parameter.name] = parameter.checked(step.values.get(parameter.name, parameter.default))
        return values


def _template(code: str) -> Callable[..., str]:
    return lambda _sequence, **values: code.format_map({name: repr(value) for name, value in values.items()})


def _method_step(method: str, title: str, description: str, *parameters: StepParameter) -> StepType:
    """Return a type of step that calls a method of Sequence, with a keyword for each parameter."""
    arguments = ", ".join(f"{parameter.name}={{{parameter.name}}}" for parameter in parameters)
    return StepType(
        title,
        description,
        parameters,
        lambda sequence, **values: getattr(sequence, method)(**values),
        _template(f"sequence = sequence.{method}({arguments})"),
    )


def _duration(default: float) -> StepParameter:
    return StepParameter("duration", "Duration", default, "µs", "How long the step takes")


def _profile(default: str, choices: Any) -> StepParameter:
    return StepParameter("profile", "Profile", default, "", "How the change progresses over time", tuple(choices))


_FREQUENCY = StepParameter("frequency", "Rate", 100 * kHz, "kHz", "The number of cycles in each millisecond")

# Files store these names and those of the parameters, so neither may change.
BUILT_IN_STEPS = {
    "move": StepType(
        "Move",
        "Moves all spots by the same distance.",
        (
            StepParameter("x", "X", 3 * MHz, "MHz", "How far the spots move along x"),
            StepParameter("y", "Y", 0.0, "MHz", "How far the spots move along y"),
            _duration(200 * us),
            _profile("minimum_jerk", MOVE_PROFILES),
        ),
        lambda sequence, x, y, duration, profile: sequence.move(sequence.end.shifted(x, y), duration, profile),
        _template("sequence = sequence.move(sequence.end.shifted({x}, {y}), {duration}, {profile})"),
    ),
    "hold": _method_step("hold", "Hold", "Keeps the spots as they are.", _duration(200 * us)),
    "ramp": _method_step(
        "ramp",
        "Ramp",
        "Fades every spot to a percentage of the light that it has before this step.",
        StepParameter("target", "Scale to", 0.5, "%", "The light afterwards, as a percentage of the light before"),
        _duration(200 * us),
        _profile("linear", RAMP_PROFILES),
    ),
    "wait_for_trigger": _method_step(
        "wait_for_trigger", "Wait for a trigger", "Keeps the spots as they are until a trigger arrives."
    ),
    "modulate": _method_step(
        "modulate",
        "Modulate",
        "Varies the light of every spot as a sine, for the nearest whole number of cycles.",
        StepParameter("depth", "Depth", 0.05, "%", "The amplitude of the sine, as a percentage of the light"),
        _FREQUENCY,
        _duration(1 * ms),
    ),
    "shake": _method_step(
        "shake",
        "Shake",
        "Moves every spot back and forth as a sine, for the nearest whole number of cycles.",
        StepParameter("x", "X", 0.01 * MHz, "MHz", "The amplitude of the motion along x"),
        StepParameter("y", "Y", 0.0, "MHz", "The amplitude of the motion along y"),
        _FREQUENCY,
        _duration(1 * ms),
    ),
    "release": _method_step(
        "release", "Release", "Switches the light off for a moment, and then on again.", _duration(10 * us)
    ),
    "marker": _method_step(
        "marker",
        "Marker",
        "Sets a digital output of the card from this sample on. The bench must have markers.",
        StepParameter("high", "High", True, "", "Whether the output goes high or low"),
        StepParameter("line", "Line", 0, "", "Which marker output is set, counted from 0"),
    ),
    # A recipe joins the repeated part to what comes before it.
    REPEAT: StepType(
        "Repeat",
        "Plays the steps just before this one several times in all.",
        (
            StepParameter("steps", "Last steps", 1, "", "How many of the steps before this one are repeated"),
            StepParameter("count", "Times", 2, "", "How often they play in all"),
        ),
        lambda part, steps, count: part * count,
        _template("sequence = sequence * {count}"),
    ),
    TRANSPORT: StepType(
        "Transport atoms",
        "Fills the painted sites from a random loading. With a speed and fade of 0, the moves suit your trap.",
        (
            StepParameter("loading", "Loading", 0.55, "%", "The probability that a site starts with an atom"),
            StepParameter("seed", "Seed", 0, "", "Another number gives another random loading"),
            StepParameter("speed", "Speed", 0.0, "MHz/µs", "The top speed; 0 gives each move one that suits the trap"),
            StepParameter("ramp", "Fade", 0.0, "µs", "The time to pick an atom up or drop it; 0 finds the safe one"),
            StepParameter("efficiency", "Tweezer", 1e-3, "%", "Each tweezer's light, as a percentage of the input"),
            StepParameter("discard", "Discard", False, "", "Release the spare atoms between sites", is_optional=True),
            StepParameter("target", "Target", "", "", "The sites to fill"),
        ),
        rearrangement.append_transport,
        rearrangement.transport_code,
        rearrangement.RECORDED_VALUES,
    ),
}


def _generator_parameter(parameter: modules.Parameter, is_own: bool) -> StepParameter:
    default = parameter.default
    label = parameter.name.replace("_", " ").capitalize().replace("mhz", "(MHz)")
    meaning = f"The value that the generator receives as {parameter.name}"
    choices: Any = ()
    if parameter.name == "profile" and default in MOVE_PROFILES:
        choices = RAMP_PROFILES if default == "linear" else MOVE_PROFILES
    return StepParameter(
        parameter.name,
        label,
        Upload("", default) if isinstance(default, bytes) else default,
        parameter.unit,
        _GENERATOR_MEANINGS.get(parameter.name, meaning) if is_own else meaning,
        tuple(choices),
    )


def _generator_step(name: str, generator: modules.Generator) -> StepType:
    def extend(sequence: Sequence, /, **values: Any) -> Sequence:
        arguments = {key: value.content if isinstance(value, Upload) else value for key, value in values.items()}
        result = generator.build(sequence.end, **arguments)
        if isinstance(result, Pattern):
            result = Sequence.start(result).hold(_GENERATED_PATTERN_HOLD)
        return sequence + result

    def code(_sequence: Sequence, /, **values: Any) -> str:
        keywords = "".join(f", {key}={value!r}" for key, value in values.items())
        return (
            f"step = generators()[{name!r}].build(sequence.end{keywords})\n"
            "sequence += Sequence.start(step).hold(1e-4) if isinstance(step, Pattern) else step"
        )

    is_own = generator is getattr(modules, name, None)
    parameters = tuple(_generator_parameter(parameter, is_own) for parameter in generator.parameters)
    return StepType(generator.title, "Builds a path or a picture from the pattern before it.", parameters, extend, code)


def load_step_types() -> dict[str, StepType]:
    """Return the built-in types of step, followed by one for each installed generator."""
    generated = {
        GENERATOR_PREFIX + name: _generator_step(name, generator)
        for name, generator in modules.generators().items()
        if generator is not modules.transport  # The built-in step does the same, with a target and a trap.
    }
    return BUILT_IN_STEPS | generated
