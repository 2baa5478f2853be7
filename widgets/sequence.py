"""The sequence panel, which builds, checks, previews and plays a sequence."""

import threading
import time
from collections.abc import Callable
from typing import Any

import ipywidgets as w
import xarray as xr

from aodlab.atoms import follow
from aodlab.atoms.parameter_scan import scan
from aodlab.base.errors import AodlabError, warn
from aodlab.base.units import time_text, us
from aodlab.engine.ticket import Ticket, record_of
from aodlab.experiment import rearrangement, sequence_files
from aodlab.experiment.steps import TRANSPORT, Step
from aodlab.patterns.pattern import Pattern, with_axes
from aodlab.patterns.sequence import Sequence, start_pattern
from aodlab.patterns.tones import Tones
from aodlab.plots.live import Timeline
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
    tiles_html,
    toggle_button,
)
from aodlab.widgets.file_controls import FileControls
from aodlab.widgets.filling import is_loop_active
from aodlab.widgets.panel import Panel, PanelWork, has_real_time_deadline, is_finished
from aodlab.widgets.scan_form import ScanForm
from aodlab.widgets.sequence_editor import SequenceEditor, holds_work
from aodlab.widgets.shared_state import PreviewFrame
from aodlab.widgets.survival import SurvivalForm

_SCAN_JOB = "scan"
_TIME_SLIDER_STEPS = 500
_REWIND_THRESHOLD = 0.99  # Slow motion starts from the beginning if the slider is beyond this fraction.
# These times are in seconds.
_SLOW_MOTION_DURATION = 6.0
_FRAME_INTERVAL = 0.08
_MAX_FRAME_INTERVAL = 4 * _FRAME_INTERVAL  # After a longer stall, slow motion skips no more than this.
_MIN_ADOPTION_INTERVAL = 1.0  # An experiment may submit hundreds of sequences in a second.


class SequencePanel(Panel):
    """A panel that builds a sequence step by step, and checks, previews, plays or loops it.

    The steps start from the pattern that is playing when the first step is added, or from a named pattern. The panel
    holds several sequences by name. It can simulate atoms in one, and scan any number of its steps. Previews appear on
    a monitor panel of the same engine, and do not change the light.

    Parameters
    ----------
    engine : Engine
        The engine to control.
    """

    def _build(self) -> Any:
        self._atoms: xr.Dataset | None = None
        self._last_seen_ticket = self.engine.latest
        self._unreported_ticket: Ticket | None = None  # Its clipping and capping are reported once it has finished.
        self._scale = self._shared.axis_scale
        self._last_update_time = 0.0  # This is the time of the last frame of slow motion, or of the last adoption.
        self._scan_cancelled = threading.Event()

        self._editor = SequenceEditor(self.engine, self._complete_step, self._on_sequence_changed)
        playing_rows = self._build_playing_rows()
        self._scan = ScanForm(self._start_scan, self._scan_cancelled.set)
        self._files = FileControls("sequence.json", self._save, self._load, self.python, ".json")
        self._redraw()
        sections = accordion({"Atoms": self._survival, "Scan": self._scan, "Files and code": self._files})
        return panel_body([self._editor, *playing_rows, sections])

    def _build_playing_rows(self) -> list[Any]:
        self._play_message = MessageLine()
        message = self._play_message
        self._timeline = Timeline(PANEL_WIDTH)
        # The slider holds an integer, so that the page has nothing to round.
        self._time_slider = field(
            w.IntSlider,
            "Time",
            255,
            max=_TIME_SLIDER_STEPS,
            readout=False,
            tooltip="Preview an instant on the monitor; the light is left alone",
        )
        self._time_label = w.HTML(layout={"width": "66px"})
        self._slow_motion_toggle = toggle_button("Slow motion", "Preview it on the monitor; the light is left alone")
        self._loop_toggle = toggle_button("Loop", "Play it again and again")
        self._inputs.watch(self._time_slider, message, self._preview_selected_time)
        self._inputs.watch(self._slow_motion_toggle, message, self._on_slow_motion_toggled)
        self._inputs.watch(self._loop_toggle, message, self._on_loop_toggled)
        self._play_button = button(
            "Play", self._play, message, "Glide to the start, and play the sequence once", "primary"
        )
        self._hold_button = button("Hold here", self._hold_here, message, tooltip="Glide the light to this instant")
        trigger_button = button("Trigger", self.engine.trigger, message, "Send a software trigger, which ends one wait")
        self._check_tiles = w.HTML()
        self._trap_warning = MessageLine()
        self._survival = SurvivalForm(self.engine.bench.transit, self._simulate_atoms, self._on_trap_changed)
        return [
            self._trap_warning,
            FigureWidget(self._timeline.layout, tooltip="The position of each row and column, and the light in it"),
            row(self._time_slider, self._time_label, self._slow_motion_toggle, self._hold_button),
            row(self._play_button, self._loop_toggle, trigger_button, self._survival.result),
            message,
            self._check_tiles,
        ]

    @property
    def sequence(self) -> Sequence:
        """The sequence that the steps make. It is empty until a step is added, or a sequence is loaded or adopted."""
        return self._editor.sequence

    def python(self) -> str:
        """Return Python code that makes the panel's sequence and submits it.

        Returns
        -------
        str
            The code, which expects a variable called ``engine``.
        """
        if not len(self.sequence):
            return "# There are no steps yet."
        return f"{self._editor.recipe.python(self._editor.step_types)}\nengine.submit(sequence)"

    def _require_sequence(self) -> Sequence:
        if not len(self.sequence):
            raise AodlabError("There is nothing to play yet. Add a step that takes some time.")
        return self.sequence

    # Editing, saving and loading

    def _complete_step(self, step: Step, sites: Pattern, on_complete: Callable[[Step], None]) -> None:
        """Give a transport the trap and the bench's limit, and find its safe pace in the background."""
        if step.kind == TRANSPORT:
            power_limit = self.engine.bench.power_limit
            step = Step(step.kind, rearrangement.with_setup(step.values, self._survival.trap_values, power_limit))
        if step.kind != TRANSPORT or not rearrangement.depends_on_trap(step.values):
            on_complete(step)
            return

        def complete() -> Step:
            rearrangement.find_safe_pace(step.values, sites)
            return step

        self._start_job("pace", complete, on_complete, self._editor.message)
        self._editor.message.show_info("Finding the safe speed for the trap…")

    def _on_sequence_changed(self) -> None:
        self._set_atoms(None)
        self._redraw()

    def _on_trap_changed(self) -> None:
        self._set_atoms(None)
        self._scan.hide_result()
        self._warn_of_another_trap()

    def _warn_of_another_trap(self) -> None:
        self._trap_warning.clear()
        for line, step in enumerate(self._editor.recipe.steps, 1):
            if step.kind == TRANSPORT and rearrangement.is_for_another_trap(step.values, self._survival.trap_values):
                self._trap_warning.show_warning(
                    f"Step {line} was planned for another trap, and may lose atoms. Choose it and press Update."
                )
                return

    def _save(self, path: str) -> None:
        sequence_files.save_with_steps(path, self._require_sequence(), self._editor.name, self._editor.recipe)

    def _load(self, path: str) -> None:
        recipes = sequence_files.load_recipes(path, self._editor.step_types)
        if not recipes:
            raise AodlabError(f"{path} holds no sequences.")
        for name, recipe in recipes.items():
            self._editor.add_recipe(recipe, name)

    def _collect_work(self, work: PanelWork) -> None:
        work.content = work.content._replace(recipes=self._editor.kept_recipes, trap_values=self._survival.trap_values)

    def _open_work(self, work: PanelWork) -> None:
        self._survival.show_trap(work.content.trap_values)
        self._editor.open_recipes(work.content.recipes)

    # Drawing

    def _redraw(self) -> None:
        """Show the sequence, and end any preview."""
        editor = self._editor
        self._shared.preview = None
        with self._inputs.muted():
            self._slow_motion_toggle.value = False
            self._time_slider.value = 0
            self._time_label.value = time_text(0)
            self._timeline.draw(self.sequence, self._scale)
            self._timeline.move_cursor(0)
            self._files.update_code()
        self._warn_of_another_trap()
        self._scan.show_recipe(editor.recipe, editor.step_types, self._scale)
        self._check_tiles.value = self._check_html(editor.check_result) if editor.check_result else ""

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

    # Previewing

    def _selected_time(self) -> float:
        """Return the instant that the time slider selects, in seconds from the start of the sequence."""
        return float(self._time_slider.value / _TIME_SLIDER_STEPS * self._require_sequence().duration)

    def _preview_selected_time(self) -> None:
        instant = self._selected_time()
        self._timeline.move_cursor(instant)
        self._time_label.value = time_text(instant)
        self._shared.preview = PreviewFrame(self.sequence, instant, self._atoms, self.engine.latest)

    def _on_slow_motion_toggled(self) -> None:
        if not self._slow_motion_toggle.value:
            return
        if self._selected_time() > _REWIND_THRESHOLD * self.sequence.duration:
            with self._inputs.muted():
                self._time_slider.value = 0
        self._last_update_time = time.perf_counter()
        self._preview_selected_time()

    def _advance_slow_motion(self) -> None:
        elapsed = time.perf_counter() - self._last_update_time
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
        options = self._survival.simulation_options(self._editor.recipe, sequence)

        def on_simulated(atoms: xr.Dataset) -> None:
            if sequence is not self.sequence:  # The sequence has been edited in the meantime.
                return
            self._set_atoms(atoms)
            with self._inputs.muted():
                self._time_slider.value = 0
                self._slow_motion_toggle.value = True
            self._on_slow_motion_toggled()

        self._start_job("atoms", lambda: follow(self.engine, sequence, **options), on_simulated, self._survival.message)
        self._survival.message.show_info("Following…")

    def _start_scan(self) -> None:
        recipe = self._editor.recipe
        step_types = self._editor.step_types
        options = self._survival.simulation_options(recipe, self._require_sequence())
        trap_values = self._survival.trap_values
        choice, values = self._scan.read()
        message = self._scan.message
        self._scan_cancelled.clear()

        def build(value: float) -> Sequence:
            return recipe.with_value(choice.step_index, choice.parameter.name, value).build(step_types)

        def report_progress(done: int, total: int) -> None:
            if self._scan_cancelled.is_set() or self.comm is None:
                raise AodlabError("The scan was cancelled.")
            with PANEL_LOCK:
                message.show_info(f"Simulated {done} of {total}…")

        def on_scanned(data: xr.Dataset) -> None:
            if recipe is not self._editor.recipe or trap_values != self._survival.trap_values:
                raise AodlabError("The sequence or the trap was changed during the scan. Scan again.")
            self._scan.show_result(choice, data)

        def run() -> xr.Dataset:
            return scan(self.engine, build, values, progress=report_progress, **options)

        self._start_job(_SCAN_JOB, run, on_scanned, message)
        message.show_info("Scanning…")

    # Playing

    def _mark_latest_as_seen(self, is_looping: bool) -> None:
        """Note that the engine's latest request needs no adoption, and set the Loop button."""
        self._last_seen_ticket = self.engine.latest
        with self._inputs.muted():
            self._loop_toggle.value = is_looping

    def _glide(self, pattern: Pattern) -> None:
        self._require_light_available()
        self._shared.sequence_glide = self.engine.glide(pattern)

    def _hold_here(self) -> None:
        self._glide(self._require_sequence().at(self._selected_time()))
        self._mark_latest_as_seen(is_looping=False)

    def _starting_pattern(self) -> Pattern:
        """Return the sequence's pattern at time zero, with the phases of its first segment."""
        start = start_pattern(self._require_sequence())
        axes = []
        for tones, segment_tones in zip(start.axes, self.sequence[0].axes, strict=True):
            phases = segment_tones.phase if len(segment_tones) == len(tones) else None
            axes.append(Tones(tones.frequency, tones.efficiency, phases))
        return with_axes(start, axes)

    def _play(self, repeat: bool = False) -> None:
        self._glide(self._starting_pattern())
        self._unreported_ticket = self.engine.submit(self.sequence, repeat=repeat)
        self._mark_latest_as_seen(is_looping=repeat)
        check_result = self._editor.check_result
        if check_result and check_result.clipped:
            record_of(self._unreported_ticket).clipping_warned = True
            warn(f"About {check_result.clipped:,} values of this sequence are clipped. Ask for less light.")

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
                self._redraw()
            self._editor.refresh()
            self._scan.set_running(self._is_busy(_SCAN_JOB))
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
        can_adopt = not holds_work(self._editor.recipe) and not self.engine.reserved and not is_loop_active(self.engine)
        if isinstance(requested, Sequence) and can_adopt and requested is not self.sequence:
            if time.perf_counter() - self._last_update_time < _MIN_ADOPTION_INTERVAL:
                return  # A later refresh tries again.
            self._last_update_time = time.perf_counter()
            with self._editor.message.catching_errors(lasting=True):
                self._editor.adopt(requested)
        self._mark_latest_as_seen(is_looping=self._is_engine_repeating() and requested is self.sequence)
