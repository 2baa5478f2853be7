"""A sequence in the form in which it can be edited: a start and a list of steps."""

from collections.abc import Mapping
from typing import NamedTuple

from aodlab.base.arguments import integer, short_repr
from aodlab.base.errors import AodlabError
from aodlab.experiment.steps import GENERATOR_PREFIX, REPEAT, TRANSPORT, Step, StepType
from aodlab.patterns import editing
from aodlab.patterns.pattern import Pattern, with_inherited_phases
from aodlab.patterns.sequence import Sequence

StepTypes = Mapping[str, StepType]
_IDLE_STEPS = ("hold", "wait_for_trigger", "marker")
# Each of these imports is needed if the code contains the text.
_OPTIONAL_IMPORTS = {
    "Path(": "from pathlib import Path",
    "np.": "import numpy as np",
    "Trap(": "from aodlab.atoms import Trap",
    "generators()": "from aodlab.modules import generators",
    "plan_transport(": "from aodlab.patterns import plan_transport",
}


class Recipe(NamedTuple):
    """What a sequence is built from.

    Attributes
    ----------
    start : Pattern, Sequence or None
        The pattern from which the first step leads, or a finished sequence to which the steps are appended.
    steps : tuple of Step
        The steps, in order.
    start_file : str
        The file from which a finished sequence was loaded, if it was.
    """

    start: Pattern | Sequence | None = None
    steps: tuple[Step, ...] = ()
    start_file: str = ""

    def with_value(self, index: int, name: str, value: object) -> "Recipe":
        """Return the recipe with one value of one step replaced."""
        steps = list(self.steps)
        steps[index] = steps[index].with_value(name, value)
        return self._replace(steps=tuple(steps))

    def _start_pattern(self, start: Pattern) -> Pattern:
        """Return the start, without light if the sequence only waits for a transport and so uses it only as sites."""
        kinds = [step.kind for step in self.steps if step.kind not in _IDLE_STEPS]
        return start.scaled(0) if kinds[:1] == [TRANSPORT] else start

    def build(self, step_types: StepTypes) -> Sequence:
        return self.build_in_stages(step_types)[-1]

    def build_in_stages(self, step_types: StepTypes) -> list[Sequence]:
        """Return the sequence to which each step is appended, and lastly the whole sequence."""
        if isinstance(self.start, Pattern):
            sequence = Sequence.start(with_inherited_phases(self._start_pattern(self.start)))
        else:
            sequence = Sequence() if self.start is None else self.start
        if [step.kind for step in self.steps].count(TRANSPORT) > 1:
            raise AodlabError("A sequence can have only one transport, since each begins with a loading of its own.")
        repeat_starts = self._find_repeat_starts()
        before_repeats = []
        stages = []
        for index, step in enumerate(self.steps):
            for _ in range(repeat_starts.count(index)):
                before_repeats.append(sequence)
                sequence = Sequence.start(sequence.end)
            stages.append(sequence)
            step_type = type_of(step, step_types)
            try:
                sequence = step_type.extend(sequence, **step_type.checked_values(step))
            except AodlabError as error:
                raise AodlabError(f"Step {index + 1}: {error}") from None
            if step.kind == REPEAT:
                sequence = before_repeats.pop() + sequence
        return [*stages, sequence]

    def _find_repeat_starts(self) -> list[int]:
        """Return the index of the first step of each repeated part. One part may lie wholly inside another."""
        first_by_repeat: dict[int, int] = {}
        for index, step in enumerate(self.steps):
            if step.kind != REPEAT:
                continue
            if index == 0:
                raise AodlabError("Repeat must come after the steps that it repeats.")
            first = index - integer("The number of steps to repeat", step.values.get("steps"), 1, index)
            for other_index, other_first in first_by_repeat.items():
                if other_first < first <= other_index:
                    raise AodlabError(
                        f"Step {index + 1} repeats only a part of steps {other_first + 1} to {other_index + 1}, which "
                        "are themselves a repetition. It must repeat all of them or none."
                    )
            first_by_repeat[index] = first
        return list(first_by_repeat.values())

    def python(self, step_types: StepTypes) -> str:
        """Return Python code that builds the sequence in a variable called ``sequence``."""
        if isinstance(self.start, Pattern):
            lines = [f"sequence = Sequence.start({editing.python_source(self._start_pattern(self.start))})"]
        elif self.start_file:
            lines = [f"sequence = Sequence.load({self.start_file!r})"]
        else:
            lines = ["sequence = ...  # the one that was submitted"]
        repeat_starts = self._find_repeat_starts()
        depth = 0
        for index, (step, stage) in enumerate(zip(self.steps, self.build_in_stages(step_types), strict=False)):
            for _ in range(repeat_starts.count(index)):
                depth += 1
                lines += [f"before_{depth} = sequence", "sequence = Sequence.start(sequence.end)"]
            step_type = step_types[step.kind]
            lines.append(step_type.code(stage, **step_type.checked_values(step)))
            if step.kind == REPEAT:
                lines.append(f"sequence = before_{depth} + sequence")
                depth -= 1
        body = "\n".join(lines)
        imports = [line for text, line in _OPTIONAL_IMPORTS.items() if text in body]
        return "\n".join([*imports, "from aodlab import MHz, Pattern, Sequence, Tones", "", body])


def type_of(step: Step, step_types: StepTypes) -> StepType:
    if step.kind not in step_types:
        name = short_repr(step.kind.removeprefix(GENERATOR_PREFIX))
        raise AodlabError(f"A step needs the generator {name}, which is not installed.")
    return step_types[step.kind]
