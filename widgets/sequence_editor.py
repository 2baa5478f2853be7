"""The upper part of the sequence panel, in which named sequences and their steps are edited."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import ipywidgets as w

from aodlab.base.errors import AodlabError, warn
from aodlab.engine import Engine
from aodlab.experiment.recipe import Recipe
from aodlab.experiment.steps import TRANSPORT, Step, load_step_types
from aodlab.patterns.pattern import Pattern, pattern_text, with_inherited_phases
from aodlab.patterns.sequence import Sequence, sequence_text
from aodlab.procedures.arrays import centred_grid
from aodlab.synthesis.preview import Preview
from aodlab.widgets.controls import InputWatcher, MessageLine, button, error_text, field, row, set_visible
from aodlab.widgets.shared_state import shared_state_of
from aodlab.widgets.step_form import StepForm, describe_step
from aodlab.widgets.undo import UndoHistory

# This receives a step, the pattern from which it starts, and a function to call with the step once it is complete.
StepCompleter = Callable[[Step, Pattern, Callable[[Step], None]], None]
_DEFAULT_NAME = "sequence"
_START_PROMPT = "Start from…"
_START_FROM_PLAYING = "what is playing"
_FIXED_START_OPTIONS = 2


class _EditorState(NamedTuple):
    """All the recipes, and the name of the one that is shown. Undo restores one of these."""

    recipes: Mapping[str, Recipe]
    name: str

    @property
    def recipe(self) -> Recipe:
        return self.recipes[self.name]

    def with_recipe(self, recipe: Recipe, name: str | None = None) -> "_EditorState":
        return _EditorState({**self.recipes, name or self.name: recipe}, name or self.name)

    def unused_name(self, stem: str) -> str:
        candidates = (stem, *(f"{stem} {number}" for number in range(2, len(self.recipes) + 2)))
        return next(name for name in candidates if name not in self.recipes)


_EMPTY_STATE = _EditorState({_DEFAULT_NAME: Recipe()}, _DEFAULT_NAME)


def holds_work(recipe: Recipe) -> bool:
    """Return whether the user has made a recipe. One that only shows what was submitted elsewhere is not kept."""
    return bool(recipe.steps or recipe.start_file) or isinstance(recipe.start, Pattern)


class SequenceEditor(w.VBox):  # type: ignore[misc]
    """Edits recipes, and calls ``on_change()`` whenever the shown one has been built and checked again.

    In the list, line 0 is the start, and line n is the step with the index n - 1.

    Attributes
    ----------
    sequence : Sequence
        What the shown recipe builds. It is empty if the recipe is, or if it cannot be built.
    check_result : Preview or None
        What the engine's check says of the sequence.
    """

    def __init__(self, engine: Engine, complete_step: StepCompleter, on_change: Callable[[], object]) -> None:
        self._engine = engine
        self._shared = shared_state_of(engine)
        self._complete_step = complete_step
        self._on_change = on_change
        self._inputs = InputWatcher()
        self._state = _EMPTY_STATE
        self._stages: list[Sequence] = []
        self._scale = self._shared.axis_scale
        self._listed_patterns: Mapping[str, Pattern] | None = None
        self._form_sources: tuple[object, ...] = ()
        self.sequence = Sequence()
        self.check_result: Preview | None = None
        self.message = MessageLine()
        self._defect = MessageLine()  # It says why the shown recipe cannot be played, for as long as that is so.
        with self.message.catching_errors(lasting=True):
            self.step_types = load_step_types()
        self._forms = {kind: StepForm(kind, step_type, self._scale) for kind, step_type in self.step_types.items()}
        self._history = UndoHistory(self._state, self._show_state, self.message)
        name_row = self._build_name_row()
        step_row, list_row = self._build_step_rows()
        forms = w.VBox(list(self._forms.values()), layout={"min_height": "50px"})
        super().__init__([name_row, step_row, forms, self.message, list_row, self._defect])
        self._show_chosen_form()
        self._redraw()
        self.refresh()

    def _build_name_row(self) -> Any:
        message = self.message
        self._name_menu = field(w.Dropdown, "Sequence", 178, tooltip="The sequence that is shown")
        self._name = field(w.Text, "Name", 136, continuous_update=False, tooltip="Type here to rename this sequence")
        self._inputs.watch(self._name_menu, message, self._choose_sequence)
        self._inputs.watch(self._name, message, self._rename)
        return row(
            self._name_menu,
            self._name,
            button("New", lambda: self.add_recipe(Recipe(), _DEFAULT_NAME), message, "Begin another sequence"),
            button("Copy", lambda: self.add_recipe(self.recipe, self.name), message, "Go on with a copy of this one"),
            button("Delete", self._delete, message, "Delete this sequence. Undo brings it back."),
        )

    def _build_step_rows(self) -> tuple[Any, Any]:
        message = self.message
        options = [(step_type.title, kind) for kind, step_type in self.step_types.items()]
        self._kind = field(w.Dropdown, "Step", 178, options=options, tooltip="The type of step to add")
        self._kind.observe(lambda _: self._show_chosen_form(), "value")
        self._step_list = w.Select(rows=5, tooltip="Choose a step to edit it", layout={"flex": "1", "min_width": "0"})
        self._inputs.watch(self._step_list, message, self._on_step_selected)
        self._start_menu = field(w.Dropdown, "", 112, tooltip="Choose the pattern from which the first step leads")
        self._inputs.watch(self._start_menu, message, self._change_start, "index")
        self._update_button = button("Update", self._update_step, message, "Give the chosen step these values")
        self._duplicate_button = button("Duplicate", self._duplicate_step, message, "Add a copy of the chosen step")
        self._remove_button = button("Remove", self._remove_step, message, "Remove the chosen step")
        self._up_button = button("↑", lambda: self._move_step(-1), message, "Move the chosen step earlier")
        self._down_button = button("↓", lambda: self._move_step(1), message, "Move the chosen step later")
        step_row = row(
            self._kind,
            button("Add", self._append_step, message, "Add this step at the end", "primary"),
            self._update_button,
            self._duplicate_button,
            self._remove_button,
            button("Clear", lambda: self._change_recipe(Recipe()), message, "Remove all steps of this sequence"),
        )
        side = [
            self._start_menu,
            row(self._up_button, self._down_button),
            row(self._history.undo_button, self._history.redo_button),
        ]
        return step_row, row(self._step_list, w.VBox(side, layout={"flex": "none"}), align_items="flex-start")

    @property
    def recipe(self) -> Recipe:
        return self._state.recipe

    @property
    def name(self) -> str:
        return self._state.name

    @property
    def kept_recipes(self) -> dict[str, Recipe]:
        """The recipes that hold the user's work, by name."""
        return {name: recipe for name, recipe in self._state.recipes.items() if holds_work(recipe)}

    # Sequences

    def open_recipes(self, recipes: Mapping[str, Recipe]) -> None:
        """Replace all the recipes, and show the first."""
        self._change(_EditorState(dict(recipes), next(iter(recipes))) if recipes else _EMPTY_STATE)

    def add_recipe(self, recipe: Recipe, name: str) -> None:
        """Show another recipe under an unused name. It takes the place of the shown one if that holds no work."""
        state = self._state
        if not holds_work(state.recipe):
            state = state._replace(recipes=self._other_recipes())
        self._change(state.with_recipe(recipe, state.unused_name(name)))

    def adopt(self, sequence: Sequence) -> None:
        """Show a sequence that was submitted elsewhere."""
        self._change(self._state.with_recipe(Recipe(sequence)), gesture="elsewhere")

    def _other_recipes(self) -> dict[str, Recipe]:
        return {name: recipe for name, recipe in self._state.recipes.items() if name != self.name}

    def _choose_sequence(self) -> None:
        self._change(self._state._replace(name=self._name_menu.value))

    def _rename(self) -> None:
        new_name = self._name.value.strip()
        if not new_name or new_name in self._other_recipes():
            raise AodlabError("Each sequence needs a name of its own.")
        recipes = {new_name if name == self.name else name: recipe for name, recipe in self._state.recipes.items()}
        self._change(_EditorState(recipes, new_name))

    def _delete(self) -> None:
        self.open_recipes(self._other_recipes())

    def _present_pattern(self) -> Pattern:
        """Return the engine's pattern if it is lit, or else the pattern panel's, or else one spot."""
        candidates = (self._engine.pattern, self._shared.edited_pattern)
        lit_patterns = [pattern for pattern in candidates if pattern is not None and pattern.efficiency]
        return with_inherited_phases(lit_patterns[0] if lit_patterns else centred_grid(self._engine, 1, 0, 0.3))

    def _change_start(self) -> None:
        index = self._start_menu.index
        if not index:
            return
        named = list(self._shared.named_patterns.values())
        start = named[index - _FIXED_START_OPTIONS] if index >= _FIXED_START_OPTIONS else self._present_pattern()
        state = self._state.with_recipe(Recipe(start, self.recipe.steps))
        self._change(state, selected_line=0)  # The steps may need changes that are possible only after this one.

    # Steps

    def _show_chosen_form(self) -> None:
        for kind, form in self._forms.items():
            set_visible(form, kind == self._kind.value)
        self._form_sources = ()

    def _on_step_selected(self) -> None:
        self._update_buttons()
        if line := self._step_list.index:
            step = self.recipe.steps[line - 1]
            if step.kind in self._forms:
                self._kind.value = step.kind
                self._update_form_sites()
                self._forms[step.kind].show_step(step)

    def _pattern_before(self, index: int) -> Pattern:
        """Return the pattern from which the step with this index starts."""
        start = self.recipe.start
        if self._stages and start is not None:
            return self._stages[index].end
        if isinstance(start, Sequence):
            return start.end
        return start or self._present_pattern()

    def _update_form_sites(self) -> None:
        """Give the chosen form the sites of the selected step if that is of its type, or else those of a new step."""
        steps = self.recipe.steps
        line = self._step_list.index
        edits_selected = bool(line) and steps[line - 1].kind == self._kind.value
        self._forms[self._kind.value].set_sites(self._pattern_before(line - 1 if edits_selected else len(steps)))

    def _put_step(self, index: int) -> None:
        """Put the form's step in the place of the step with this index, or at the end."""
        state = self._state

        def put(step: Step) -> None:
            if self._state is not state:
                raise AodlabError("The sequence was changed in the meantime. Enter the step again.")
            steps = state.recipe.steps
            self._set_steps([*steps[:index], step, *steps[index + 1 :]], index + 1)

        self._complete_step(self._forms[self._kind.value].read_step(), self._pattern_before(index), put)

    def _append_step(self) -> None:
        self._put_step(len(self.recipe.steps))

    def _update_step(self) -> None:
        self._put_step(self._step_list.index - 1)

    def _duplicate_step(self) -> None:
        line = self._step_list.index
        steps = list(self.recipe.steps)
        steps.insert(line, steps[line - 1])
        self._set_steps(steps, line + 1)

    def _remove_step(self) -> None:
        line = self._step_list.index
        steps = list(self.recipe.steps)
        del steps[line - 1]
        self._set_steps(steps, line)

    def _move_step(self, offset: int) -> None:
        line = self._step_list.index
        steps = list(self.recipe.steps)
        step = steps.pop(line - 1)
        steps.insert(line - 1 + offset, step)
        self._set_steps(steps, line + offset)

    def _set_steps(self, steps: list[Step], selected_line: int) -> None:
        start = self._present_pattern() if self.recipe.start is None else self.recipe.start
        self._change_recipe(self.recipe._replace(start=start, steps=tuple(steps)), selected_line)

    # Building

    def _change_recipe(self, recipe: Recipe, selected_line: int | None = None) -> None:
        """Edit the shown recipe. An edit is refused if it would make a playable recipe unplayable."""
        self._change(self._state.with_recipe(recipe), selected_line, must_play=not self._defect.value)

    def _change(
        self, state: _EditorState, selected_line: int | None = None, must_play: bool = False, gesture: object = None
    ) -> None:
        self._show_state(state, selected_line, must_play)
        self._history.add(state, gesture)

    def _show_state(self, state: _EditorState, selected_line: int | None = None, must_play: bool = False) -> None:
        stages: list[Sequence] = []
        try:
            stages = state.recipe.build_in_stages(self.step_types)
            self.check_result = self._engine.check(stages[-1]) if len(stages[-1]) else None
            self._defect.clear()
        except Exception as error:  # A generator of another package may raise anything.
            if must_play:
                raise
            self.check_result = None
            self._defect.show_problem(f"This sequence cannot play as it is. {error_text(error)}")
        self._state = state
        self._stages = stages
        self.sequence = stages[-1] if stages else Sequence()
        if must_play and self.check_result and self.check_result.closest == 0:
            warn("Two tones meet in this sequence, so their atoms would be lost.")
        steps_and_stages = zip(state.recipe.steps, stages, strict=False)
        if must_play and any(step.kind == TRANSPORT and stage.end.efficiency for step, stage in steps_and_stages):
            warn("The transport switches off the spots that are lit before it, so only atoms in static traps stay.")
        self._redraw(selected_line)
        self._on_change()

    # Drawing

    def _describe_start(self) -> str:
        start = self.recipe.start
        if start is None:
            return "Steps start from the pattern that is playing."
        if isinstance(start, Pattern):
            return f"Start: {pattern_text(start)}"
        return f"{self.recipe.start_file or 'Submitted'}: {sequence_text(start)}"

    def _redraw(self, selected_line: int | None = None) -> None:
        """Show the state. By default the last line is selected."""
        steps = self.recipe.steps
        labels = [self._describe_start()]
        labels += [f"{line}. {describe_step(step, self.step_types, self._scale)}" for line, step in enumerate(steps, 1)]
        with self._inputs.muted():
            self._name_menu.options = list(self._state.recipes)
            self._name_menu.value = self.name
            self._name.value = self.name
            self._start_menu.index = 0 if self._start_menu.options else None
            self._step_list.options = [(label, line) for line, label in enumerate(labels)]
            self._step_list.index = len(steps) if selected_line is None else min(selected_line, len(steps))
        self._update_buttons()
        if selected_line is None:  # Update must not give the selected step the values of some other one.
            with suppress(AodlabError):
                self._on_step_selected()

    def _update_buttons(self) -> None:
        line = self._step_list.index or 0
        for control in (self._update_button, self._duplicate_button, self._remove_button):
            control.disabled = line == 0
        self._up_button.disabled = line <= 1
        self._down_button.disabled = line in (0, len(self.recipe.steps))

    def refresh(self) -> None:
        """Follow the unit, the named patterns and the light, which other panels change."""
        if self._scale != self._shared.axis_scale:
            self._scale = self._shared.axis_scale
            for form in self._forms.values():
                form.set_scale(self._scale)
            self._redraw(self._step_list.index)
        if self._listed_patterns is not self._shared.named_patterns:
            self._listed_patterns = self._shared.named_patterns
            with self._inputs.muted():
                names = [f"“{name}”" for name in self._listed_patterns]
                self._start_menu.options = [_START_PROMPT, _START_FROM_PLAYING, *names]
                self._start_menu.index = 0
        sources = (self._state, self._step_list.index, self._engine.latest)
        if self._kind.value == TRANSPORT and sources != self._form_sources:
            self._form_sources = sources
            self._update_form_sites()
