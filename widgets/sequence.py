"""The sequence panel, which builds, checks, previews and plays a sequence."""

import time
from typing import Any, NamedTuple

import ipywidgets as w
import xarray as xr

from aodlab.base.errors import AodlabError, warn
from aodlab.base.units import time_text, us
from aodlab.engine.ticket import Ticket, record_of
from aodlab.patterns import editing
from aodlab.patterns.pattern import Pattern, pattern_text, with_axes, with_inherited_phases
from aodlab.patterns.sequence import Sequence, sequence_text
from aodlab.patterns.tones import Tones
from aodlab.plots.live import Timeline
from aodlab.procedures.arrays import centred_grid
from aodlab.synthesis.preview import Preview, preview_facts
from aodlab.widgets.controls import (
    PANEL_LOCK,
    PANEL_WIDTH,
    FigureWidget,
    MessageLine,
    accordion,
    button,
    field,
    panel_body,
    row,
    set_visible,
    tiles_html,
    toggle_button,
)
from aodlab.widgets.file_controls import FileControls
from aodlab.widgets.panel import Panel, has_real_time_deadline, is_finished
from aodlab.widgets.shared_state import PreviewFrame
from aodlab.widgets.steps import PanelStep, StepForm, describe_step, initial_occupancy, load_step_types
from aodlab.widgets.survival import SurvivalForm
from aodlab.widgets.undo import UndoHistory

_TIME_SLIDER_STEPS = 500
_REWIND_THRESHOLD = 0.99  # Slow motion starts from the beginning if the slider is beyond this fraction.
# These times are in seconds.
_SLOW_MOTION_DURATION = 6.0
_FRAME_INTERVAL = 0.08
_MAX_FRAME_INTERVAL = 4 * _FRAME_INTERVAL  # After a longer stall, slow motion skips no more than this.
_MIN_ADOPTION_INTERVAL = 1.0  # An experiment may submit hundreds of sequences in a second.


class _BaseSequence(NamedTuple):
    """What the steps are appended to: a starting pattern, a loaded file, or a sequence that was submitted elsewhere."""

    sequence: Sequence
    label: str
    code: str
    is_adopted: bool = False


class _SequenceRecipe(NamedTuple):
    """Everything from which the panel builds its sequence. Undo restores one of these."""

    base: _BaseSequence | None = None
    steps: tuple[PanelStep, ...] = ()


class SequencePanel(Panel):
    """A panel that builds a sequence step by step, and checks, previews, plays or loops it.

    The steps are moves, holds, ramps, trigger waits and the installed generators. They start from the pattern that
    is playing when the first step is added. The panel can also simulate atoms in the sequence. Previews appear on a
    monitor panel of the same engine, and do not change the light.

    Parameters
    ----------
    engine : Engine
        The engine to control.
    """

    # In the list of steps, line 0 is the base sequence, and line n is the step with the index n - 1.

    def _build(self) -> Any:
        self._recipe = _SequenceRecipe()
        self._sequence = Sequence()
        self._check_result: Preview | None = None
        self._atoms: xr.Dataset | None = None
        self._last_seen_ticket = self.engine.latest
        self._unreported_ticket: Ticket | None = None  # Its clipping and capping are reported once it has finished.
        self._scale = self._shared.axis_scale
        self._last_update_time = 0.0  # This is the time of the last frame of slow motion, or of the last adoption.

        editing_rows = self._build_editing_rows()
        playing_rows = self._build_playing_rows()
        self._files = FileControls(
            "sequence.json", lambda path: self._require_sequence().save(path), self._load, self.python
        )
        self._show_chosen_form()
        self._redraw()
        return panel_body([*editing_rows, *playing_rows, self._files])

    def _build_editing_rows(self) -> list[Any]:
        self._note = MessageLine()
        message = self._note
        with message.catching_errors():
            step_types = load_step_types()
        self._forms = [StepForm(step_type, self._scale) for step_type in step_types]
        options = [(step_type.title, index) for index, step_type in enumerate(step_types)]
        self._kind = field(w.Dropdown, "Step", 190, options=options)
        self._kind.observe(lambda _: self._show_chosen_form(), "value")
        self._step_list = w.Select(rows=4, layout={"flex": "1", "min_width": "0"})
        self._inputs.watch(self._step_list, message, self._on_step_selected)
        self._add = button("Add", self._append_step, message, "primary", "Add this step at the end")
        self._update_button = button("Update", self._update_step, message, tooltip="Give the chosen step these values")
        self._duplicate_button = button("Duplicate", self._duplicate_step, message, tooltip="Repeat the chosen step")
        self._remove_button = button("Remove", self._remove_step, message, tooltip="Remove the chosen step")
        self._up_button = button("↑", lambda: self._move_step(-1), message, tooltip="Move the chosen step earlier")
        self._down_button = button("↓", lambda: self._move_step(1), message, tooltip="Move the chosen step later")
        clear_button = button("Clear", lambda: self._change(_SequenceRecipe()), message)
        self._history = UndoHistory(self._recipe, self._rebuild, message)
        return [
            row(self._kind, self._add, self._update_button, self._duplicate_button, self._remove_button, clear_button),
            w.VBox(self._forms, layout={"min_height": "56px"}),
            message,
            row(
                self._step_list,
                w.VBox([self._up_button, self._down_button]),
                w.VBox([self._history.undo_button, self._history.redo_button]),
            ),
        ]

    def _build_playing_rows(self) -> list[Any]:
        self._play_message = MessageLine()
        message = self._play_message
        self._timeline = Timeline(PANEL_WIDTH)
        # The slider holds an integer, so that the page has nothing to round.
        self._time_slider = field(w.IntSlider, "Time", 255, max=_TIME_SLIDER_STEPS, readout=False)
        self._time_label = w.HTML(layout={"width": "66px"})
        self._slow_motion_toggle = toggle_button("Slow motion", "Preview it on the monitor; the light is left alone")
        self._loop_toggle = toggle_button("Loop", "Play it again and again")
        self._inputs.watch(self._time_slider, message, self._preview_selected_time)
        self._inputs.watch(self._slow_motion_toggle, message, self._on_slow_motion_toggled)
        self._inputs.watch(self._loop_toggle, message, self._on_loop_toggled)
        self._play_button = button("Play", self._play, message, "primary")
        self._hold_button = button("Hold here", self._hold_here, message, tooltip="Glide the light to this instant")
        trigger_button = button("Trigger", self.engine.trigger, message)
        self._check_tiles = w.HTML()
        self._survival = SurvivalForm(self.engine.bench.transit, self._simulate_atoms, lambda: self._set_atoms(None))
        return [
            FigureWidget(self._timeline.layout),
            row(self._time_slider, self._time_label, self._slow_motion_toggle, self._hold_button),
            row(self._play_button, self._loop_toggle, trigger_button, self._survival.result),
            message,
            self._check_tiles,
            accordion({"Atoms": self._survival}),
        ]

    @property
    def sequence(self) -> Sequence:
        """The sequence that the steps make. It is empty until a step is added, or a sequence is loaded or adopted."""
        return self._sequence

    def python(self) -> str:
        """Return Python code that makes the panel's sequence and submits it.

        Returns
        -------
        str
            The code, which expects a variable called ``engine``.
        """
        base, steps = self._recipe
        if base is None:
            return "# There are no steps yet."
        body = "\n".join([base.code, *(step.code for step in steps), "engine.submit(sequence)"])
        imports = ["from aodlab import MHz, Pattern, Sequence, Tones"]
        if "Path(" in body:
            imports.insert(0, "from pathlib import Path")
        if "generators()" in body:
            imports.append("from aodlab.modules import generators")
        return "\n".join([*imports, "", body])

    def _require_sequence(self) -> Sequence:
        if not len(self._sequence):
            raise AodlabError("There are no steps yet; add one.")
        return self._sequence

    # Editing

    def _chosen_form(self) -> StepForm:
        return self._forms[int(self._kind.value)]

    def _show_chosen_form(self) -> None:
        for index, form in enumerate(self._forms):
            set_visible(form, index == self._kind.value)

    def _on_step_selected(self) -> None:
        if line := self._step_list.index:
            step = self._recipe.steps[line - 1]
            self._kind.value = next(index for index, form in enumerate(self._forms) if form.step_type is step.step_type)
            self._chosen_form().show_step(step)
        self._update_buttons()

    def _set_steps(self, steps: list[PanelStep], selected_line: int) -> None:
        self._change(self._recipe._replace(steps=tuple(steps)), selected_line)

    def _append_step(self) -> None:
        steps = [*self._recipe.steps, self._chosen_form().read_step()]
        self._set_steps(steps, len(steps))

    def _update_step(self) -> None:
        line = self._step_list.index
        steps = list(self._recipe.steps)
        steps[line - 1] = self._chosen_form().read_step()
        self._set_steps(steps, line)

    def _duplicate_step(self) -> None:
        line = self._step_list.index
        steps = list(self._recipe.steps)
        steps.insert(line, steps[line - 1])
        self._set_steps(steps, line + 1)

    def _remove_step(self) -> None:
        """Remove the selected step. If the base is selected, the steps start from what is playing now instead."""
        if line := self._step_list.index:
            steps = list(self._recipe.steps)
            del steps[line - 1]
            self._set_steps(steps, line)
        else:
            self._change(self._recipe._replace(base=None))

    def _move_step(self, offset: int) -> None:
        line = self._step_list.index
        steps = list(self._recipe.steps)
        step = steps.pop(line - 1)
        steps.insert(line - 1 + offset, step)
        self._set_steps(steps, line + offset)

    def _load(self, path: str) -> None:
        sequence = Sequence.load(path)
        base = _BaseSequence(sequence, f"{path}: {sequence_text(sequence)}", f"sequence = Sequence.load({path!r})")
        self._change(_SequenceRecipe(base))

    def _starting_base(self) -> _BaseSequence:
        """Start from the engine's pattern if it is lit, or else from the pattern panel's, or else from one spot."""
        candidates = (self.engine.pattern, self._shared.edited_pattern)
        lit_patterns = [pattern for pattern in candidates if pattern is not None and pattern.efficiency]
        start = with_inherited_phases(lit_patterns[0] if lit_patterns else centred_grid(self.engine, 1, 0, 0.3))
        code = f"sequence = Sequence.start({editing.python_source(start)})"
        return _BaseSequence(Sequence.start(start), f"Start: {pattern_text(start)}", code)

    def _change(self, recipe: _SequenceRecipe, selected_line: int | None = None, gesture: object = None) -> None:
        """Build the sequence from a new recipe, and add the recipe to the undo history."""
        if recipe.base is None and recipe.steps:
            recipe = recipe._replace(base=self._starting_base())
        self._rebuild(recipe, selected_line)
        self._history.add(self._recipe, gesture)

    def _rebuild(self, recipe: _SequenceRecipe, selected_line: int | None = None) -> None:
        """Build, check and show a recipe's sequence. If the engine would refuse it, the panel does not change."""
        sequence = recipe.base.sequence if recipe.base else Sequence()
        for step in recipe.steps:
            sequence = step.step_type.extend(sequence, **step.values)
        is_empty = len(sequence) == 0
        self._check_result = None if is_empty else self.engine.check(sequence)
        self._recipe = _SequenceRecipe() if is_empty else recipe
        self._sequence = sequence
        self._set_atoms(None)
        self._redraw(selected_line)

    # Drawing

    def _redraw(self, selected_line: int | None = None) -> None:
        """Show the recipe, and end any preview. By default the last line is selected."""
        base, steps = self._recipe
        self._shared.preview = None
        labels = [base.label if base else "Steps start from the pattern that is playing."]
        labels += [describe_step(step, self._scale) for step in steps]
        last_line = len(steps)
        with self._inputs.muted():
            self._step_list.options = [(label, line) for line, label in enumerate(labels)]
            self._step_list.index = last_line if selected_line is None else min(selected_line, last_line)
            self._slow_motion_toggle.value = False
            self._time_slider.value = 0
            self._time_label.value = time_text(0)
            self._timeline.draw(self._sequence, self._scale)
            self._timeline.move_cursor(0)
            self._files.update_code()
            self._update_buttons()
        self._check_tiles.value = self._check_html(self._check_result) if self._check_result else ""

    def _check_html(self, result: Preview) -> str:
        readings = preview_facts(result, self._scale.name, self._scale.unit)
        if not has_real_time_deadline(self.engine):
            readings = [(label, value) for label, value in readings if label != "Synthesis"]
        alarms = {
            "Peak amplitude": result.clipped > 0,
            "Closest tones": result.closest == 0,
            "Synthesis": not result.in_time,
        }
        return tiles_html(readings, (label for label, is_raised in alarms.items() if is_raised))

    def _update_buttons(self) -> None:
        line = self._step_list.index or 0
        is_step_selected = line > 0
        self._update_button.disabled = not is_step_selected
        self._duplicate_button.disabled = not is_step_selected
        self._remove_button.disabled = self._recipe.base is None
        self._up_button.disabled = line <= 1
        self._down_button.disabled = not is_step_selected or line >= len(self._recipe.steps)

    # Previewing

    def _selected_time(self) -> float:
        """Return the instant that the time slider selects, in seconds from the start of the sequence."""
        return float(self._time_slider.value / _TIME_SLIDER_STEPS * self._require_sequence().duration)

    def _preview_selected_time(self) -> None:
        instant = self._selected_time()
        self._timeline.move_cursor(instant)
        self._time_label.value = time_text(instant)
        self._shared.preview = PreviewFrame(self._sequence, instant, self._atoms, self.engine.latest)

    def _on_slow_motion_toggled(self) -> None:
        if not self._slow_motion_toggle.value:
            return
        if self._selected_time() > _REWIND_THRESHOLD * self._sequence.duration:
            with self._inputs.muted():
                self._time_slider.value = 0
        self._last_update_time = time.monotonic()
        self._preview_selected_time()

    def _advance_slow_motion(self) -> None:
        elapsed = time.monotonic() - self._last_update_time
        if elapsed < _FRAME_INTERVAL:
            return
        self._last_update_time += elapsed
        with self._inputs.muted():
            preview = self._shared.preview
            # The monitor's button Back to live ends a preview, and so does any new request.
            if preview is None or preview.latest_ticket is not self.engine.latest:
                self._slow_motion_toggle.value = False
                return
            fraction = min(elapsed, _MAX_FRAME_INTERVAL) / _SLOW_MOTION_DURATION
            self._time_slider.value += max(1, round(_TIME_SLIDER_STEPS * fraction))
            self._slow_motion_toggle.value = self._time_slider.value < self._time_slider.max
        self._preview_selected_time()

    def _set_atoms(self, atoms: xr.Dataset | None) -> None:
        self._atoms = atoms
        self._survival.show_result(atoms)

    def _simulate_atoms(self) -> None:
        """Simulate atoms in the background, and then show them in slow motion."""
        sequence = self._require_sequence()
        base, steps = self._recipe
        assert base is not None
        sites = base.sequence.at(0)
        occupancy = initial_occupancy(steps[0], sites) if steps else None

        def on_simulated(atoms: xr.Dataset) -> None:
            if sequence is not self._sequence:  # The sequence has been edited in the meantime.
                return
            self._set_atoms(atoms)
            with self._inputs.muted():
                self._time_slider.value = 0
                self._slow_motion_toggle.value = True
            self._on_slow_motion_toggled()

        simulate = self._survival.prepare_simulation(self.engine, sequence, sites, occupancy)
        self._start_job("atoms", simulate, on_simulated, self._survival.message)
        self._survival.message.show_info("Following…")

    # Playing

    def _mark_latest_as_seen(self, is_looping: bool) -> None:
        """Note that the engine's latest request needs no adoption, and set the Loop button."""
        self._last_seen_ticket = self.engine.latest
        with self._inputs.muted():
            self._loop_toggle.value = is_looping

    def _glide(self, pattern: Pattern) -> None:
        self._require_unreserved()
        self._shared.sequence_glide = self.engine.glide(pattern)

    def _hold_here(self) -> None:
        self._glide(self._require_sequence().at(self._selected_time()))
        self._mark_latest_as_seen(is_looping=False)

    def _starting_pattern(self) -> Pattern:
        """Return the sequence's pattern at time zero, with the phases of its first segment."""
        start = self._require_sequence().at(0)
        axes = []
        for tones, segment_tones in zip(start.axes, self._sequence[0].axes, strict=True):
            phases = segment_tones.phase if len(segment_tones) == len(tones) else None
            axes.append(Tones(tones.frequency, tones.efficiency, phases))
        return with_axes(start, axes)

    def _play(self, repeat: bool = False) -> None:
        self._glide(self._starting_pattern())
        self._unreported_ticket = self.engine.submit(self._sequence, repeat=repeat)
        self._mark_latest_as_seen(is_looping=repeat)
        if self._check_result and self._check_result.clipped:
            record_of(self._unreported_ticket).clipping_warned = True
            warn(f"About {self._check_result.clipped:,} values of this sequence are clipped. Ask for less light.")

    def _on_loop_toggled(self) -> None:
        try:
            if self._loop_toggle.value:
                self._play(repeat=True)
            elif self._is_engine_repeating():
                # Any queued request ends the repetition after the present lap. This one holds the lap's last pattern.
                last_pattern = self.engine.pattern or self._require_sequence().end
                self.engine.submit(Sequence.start(last_pattern).hold(1 * us))
        finally:
            self._mark_latest_as_seen(is_looping=self._is_engine_repeating())

    def _is_engine_repeating(self) -> bool:
        ticket = self.engine.latest
        return ticket is not None and ticket.repeating

    async def _refresh(self) -> None:
        with PANEL_LOCK:
            if self._scale != self._shared.axis_scale:
                self._scale = self._shared.axis_scale
                for form in self._forms:
                    form.set_scale(self._scale)
                self._redraw(self._step_list.index)
            if self._slow_motion_toggle.value:
                self._advance_slow_motion()
            self._report_clipping()
            if self.engine.latest is not self._last_seen_ticket:
                self._follow_request(self.engine.latest)

    def _report_clipping(self) -> None:
        """Once the panel's own request has finished, show any warning that it was clipped or capped."""
        ticket = self._unreported_ticket
        if ticket is None or not is_finished(ticket):
            return
        self._unreported_ticket = None
        if ticket.capped or (ticket.clipped and not record_of(ticket).clipping_warned):
            with self._play_message.catching_errors():
                ticket.wait(0)  # Waiting emits the ticket's warnings.

    def _follow_request(self, ticket: Ticket | None) -> None:
        """Adopt a sequence that was submitted elsewhere, unless it would replace one that was built or loaded here."""
        requested = ticket.asked if ticket else None
        base, steps = self._recipe
        has_own_work = bool(steps) or (base is not None and not base.is_adopted)
        can_adopt = not has_own_work and not self.engine.reserved
        if isinstance(requested, Sequence) and can_adopt and requested is not self._sequence:
            if time.monotonic() - self._last_update_time < _MIN_ADOPTION_INTERVAL:
                return  # A later refresh tries again.
            self._last_update_time = time.monotonic()
            with self._note.catching_errors():
                label = f"Submitted: {sequence_text(requested)}"
                code = "sequence = ...  # the one that was submitted"
                adopted = _BaseSequence(requested, label, code, is_adopted=True)
                self._change(_SequenceRecipe(adopted), gesture="elsewhere")
        self._mark_latest_as_seen(is_looping=self._is_engine_repeating() and requested is self._sequence)
