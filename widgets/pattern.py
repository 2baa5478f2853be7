"""The pattern panel, which edits the pattern that is playing."""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import ipywidgets as w
import numpy as np
from bokeh.events import Tap

from aodlab.base.arguments import integer
from aodlab.base.errors import AodlabError
from aodlab.base.types import FULL_SCALE
from aodlab.base.units import um
from aodlab.engine.headroom import max_efficiency
from aodlab.engine.ticket import Ticket
from aodlab.patterns import editing
from aodlab.patterns.pattern import Pattern, as_raw, with_axes
from aodlab.patterns.tones import MAX_TONES, Tones
from aodlab.plots.live import AxisScale, SpotMap
from aodlab.procedures.common import count_axes
from aodlab.widgets.controls import (
    PANEL_LOCK,
    PANEL_WIDTH,
    FigureWidget,
    MessageLine,
    button,
    field,
    heading,
    panel_body,
    row,
    set_slider,
    set_visible,
    styled,
    tiles_html,
)
from aodlab.widgets.file_controls import FileControls
from aodlab.widgets.panel import Panel, is_finished
from aodlab.widgets.tone_table import ToneEdit, ToneEditor
from aodlab.widgets.undo import UndoHistory

_Input = tuple[Any, Callable[[], object]]  # a control, and the action for its changes
_AXIS_NAMES = "xy"
_GIVEN_PHASES = "given"
_PHASE_OPTIONS = [("Narahashi", "narahashi"), ("Optimised", "optimised"), ("As given", _GIVEN_PHASES)]
_READINGS_JOB = "readings"
_READINGS_DELAY = 0.15  # The readings wait this many seconds after a change, so that they do not slow a drag down.
_READINGS_SAMPLES = 32768
_DEFAULT_SPACINGS_PER_BAND = 21
_MIN_SLIDER_STEPS_PER_BAND = 1000
_MAX_FILL_OF_BAND = 0.9  # When tones are added, the spacing shrinks so that they fill at most this much of the room.
_SPACING_SLIDER_MARGIN = 1.1  # The slider goes this far beyond the spacing at which the tones span the band.


class _PatternSettings(NamedTuple):
    """Everything that the panel's controls describe. Undo restores one of these."""

    shape: Pattern  # Its efficiency is 1, so the relative levels survive when the light is turned down to zero.
    efficiency: float
    phases: str = "narahashi"
    model_control: bool = True

    def to_pattern(self) -> Pattern:
        scaled = self.shape.scaled(self.efficiency)
        return scaled if self.phases == _GIVEN_PHASES else scaled.with_phases(self.phases)

    def to_phased_shape(self) -> Pattern:
        """Return the pattern at an efficiency of 1, with phases that do not depend on the light that is asked for."""
        return self._replace(efficiency=1.0).to_pattern()


def _settings_of(pattern: Pattern) -> _PatternSettings:
    phases = _GIVEN_PHASES if editing.has_own_phases(pattern) else "narahashi"
    return _PatternSettings(pattern.scaled(1 / pattern.efficiency), pattern.efficiency, phases)


class PatternPanel(Panel):
    """A panel that edits a pattern: its number of tones, spacing, centre, light and phases, and single tones.

    Each change plays as a short glide, and can be undone. The panel adopts a pattern that a cell or a remote client
    shows.

    Parameters
    ----------
    engine : Engine
        The engine to control. The panel starts with its pattern, or with a grid of five tones on each axis if it is
        playing nothing that the panel can edit.
    """

    def _build(self) -> Any:
        low, high = self.engine.bench.band
        self._axis_count = count_axes(self.engine)
        self._band_center = (low + high) / 2
        self._band_width = high - low
        default_spacing = self._band_width / _DEFAULT_SPACINGS_PER_BAND
        self._spacings = [default_spacing, default_spacing]  # An axis with one tone keeps the spacing that it last had.
        rows = 5 if self._axis_count == 2 else None
        default_grid = Pattern.grid(5, rows, spacing=default_spacing, center=self._band_center, efficiency=0.3)
        playing = self._editable_pattern()
        self._settings = _settings_of(playing or default_grid)
        self._last_seen_ticket = self.engine.latest
        self._own_ticket: Ticket | None = self._last_seen_ticket if playing else None  # It plays these settings.
        self._measured_state: object = None
        self._last_change_time = 0.0
        self._hidden_message = MessageLine()  # It is not on the page, so errors that go to it are ignored.

        self._table = ToneEditor(self._inputs, self._axis_count, self._edit_axis)
        self._messages = [self._table.message]
        show_message = MessageLine()
        self._history = UndoHistory(self._settings, self._play, show_message)
        control_rows = self._build_geometry_rows() + self._build_light_rows(show_message)
        self._adopt_button = button("Edit that instead", self._adopt_playing_pattern, show_message)
        hint = styled(w.HTML("Something else is playing."), "hint")
        self._adopt_row = row(hint, self._adopt_button, display="none")
        self._readings = w.HTML()
        self._spot_map = SpotMap(176)
        self._spot_map.plot.on_event(Tap, self._on_map_click)
        self._files = FileControls("pattern.json", lambda path: self.pattern.save(path), self._load, self.python)
        self._redraw()
        map_box = w.VBox(
            [heading("Click a handle to blank it"), FigureWidget(self._spot_map.plot)],
            layout={"width": "205px", "flex": "none"},
        )
        tones_row = row(map_box, self._table, align_items="flex-start", margin="4px 0 0")
        return panel_body([*control_rows, self._adopt_row, self._readings, tones_row, self._files])

    def _build_geometry_rows(self) -> list[Any]:
        """Create the controls for the number of tones, the unit, the spacing and the centre."""
        axes = range(self._axis_count)
        self._count_fields = [field(w.FloatText, "Tones x", 160, 100, step=1)]
        if self._axis_count == 2:
            self._count_fields.append(field(w.FloatText, "Tones y", 115, 55, step=1))
        self._unit_buttons = w.ToggleButtons(
            options=["MHz", "µm"] if self.engine.bench.scan else ["MHz"],
            value=self._shared.axis_scale.name,
            style={"button_width": "auto"},
            layout={"margin": "0 0 0 auto"},
        )
        self._inputs.watch(self._unit_buttons, self._hidden_message, self._change_unit)
        self._spacing_sliders = [_make_slider("", readout_format=".2f") for _ in axes]
        self._center_sliders = [_make_slider("", readout_format=".2f") for _ in axes]
        count_inputs: list[_Input] = [(self._count_fields[axis], partial(self._change_count, axis)) for axis in axes]
        rows = self._watched_row(count_inputs, self._unit_buttons)
        for axis in axes:
            rows += self._watched_row([(self._spacing_sliders[axis], partial(self._change_spacing, axis))])
        for axis in axes:
            rows += self._watched_row([(self._center_sliders[axis], partial(self._change_center, axis))])
        return rows

    def _build_light_rows(self, show_message: MessageLine) -> list[Any]:
        """Create the controls for the light, the phases and model control, with Show, Undo and Redo."""
        self._light_slider = _make_slider("Light (%)", min=0, max=120, step=0.5, readout_format=".1f")
        self._phases_menu = field(w.Dropdown, "Phases", 205, 100, options=_PHASE_OPTIONS)
        self._model_checkbox = field(w.Checkbox, "Model control", 112, value=True, indent=False)
        rows = self._watched_row([(self._light_slider, self._change_light)])
        rows += self._watched_row(
            [
                (self._phases_menu, lambda: self._change(phases=self._phases_menu.value)),
                (self._model_checkbox, lambda: self._change(model_control=self._model_checkbox.value)),
            ],
            button("Show", lambda: self._play(self._settings), show_message, "primary", "Play this pattern"),
            self._history.undo_button,
            self._history.redo_button,
            message=show_message,
        )
        return rows

    def _watched_row(self, inputs: list[_Input], *other_widgets: Any, message: MessageLine | None = None) -> list[Any]:
        """Connect each control to its action. Return a row of the controls, and the line for its errors."""
        message = message or MessageLine()
        message.layout.margin = "0 0 2px 110px"
        self._messages.append(message)
        for control, action in inputs:
            self._inputs.watch(control, message, action)
        return [row(*(control for control, _ in inputs), *other_widgets), message]

    @property
    def pattern(self) -> Pattern:
        """The pattern that the controls describe. Its levels are efficiencies, even if model control is off."""
        return self._settings.to_pattern()

    def python(self) -> str:
        """Return Python code that makes the panel's pattern and glides to it.

        Returns
        -------
        str
            The code, which expects a variable called ``engine``.
        """
        pattern = self._pattern_to_play(self._settings)
        phases = self._settings.phases
        if phases == _GIVEN_PHASES:
            source = editing.python_source(pattern)
            argument = "pattern"
        else:
            source = editing.python_source(pattern.with_phases(None))
            argument = f'pattern.with_phases("{phases}")'
        return f"from aodlab import MHz, Pattern, Tones\n\npattern = {source}\nengine.glide({argument})"

    # Playing

    def _pattern_to_play(self, settings: _PatternSettings) -> Pattern:
        shape = settings.to_phased_shape()
        pattern = shape.scaled(settings.efficiency)
        if not settings.model_control:
            # Each axis keeps its total rf power, but shares it out as if the AODs were linear and equally efficient
            # at all frequencies.
            calibration = self.engine.calibration
            if calibration:
                total_powers = [powers.sum() for powers in calibration.drive(pattern)]
            else:
                total_powers = [settings.efficiency] * len(shape.axes)
            fractions = [tones.efficiency / tones.efficiency.sum() for tones in shape.axes]
            powers = [fraction * total for fraction, total in zip(fractions, total_powers, strict=False)]
            pattern = as_raw(pattern, powers)
        # Scaling marks the phases as only inherited. New Tones mark them as asked for, so the glide steers to them.
        return with_axes(pattern, [Tones(tones.frequency, tones.efficiency, tones.phase) for tones in pattern.axes])

    def _play(self, settings: _PatternSettings) -> None:
        """Glide to the settings' pattern, and make them the panel's. If the glide is refused, nothing changes."""
        self._require_unreserved()
        self._own_ticket = self.engine.glide(self._pattern_to_play(settings))
        self._last_seen_ticket = self._own_ticket
        self._settings = settings
        self._last_change_time = time.monotonic()
        for message in self._messages:
            message.clear()
        self._redraw()

    # Editing

    def _change(self, gesture: object = None, **changes: Any) -> None:
        """Play the settings with some of their fields changed, and add them to the undo history."""
        self._play(self._settings._replace(**changes))
        self._history.add(self._settings, gesture)

    def _edit_axis(self, axis: int, edit: ToneEdit, gesture: object = None) -> None:
        """Apply a function to the tones of one axis. If the light is turned down to zero, it stays there."""
        settings = self._settings
        pattern = settings.shape.scaled(settings.efficiency or 1)
        old_tones = pattern.axes[axis]
        new_tones = edit(old_tones)
        keeps_count = len(new_tones) == len(old_tones)
        tone_phases = old_tones.phase if keeps_count else None
        edited = editing.with_axis(pattern, axis, Tones(new_tones.frequency, new_tones.efficiency, tone_phases))
        if edited.efficiency <= 0 or new_tones.efficiency.min() < 0:
            raise AodlabError("A tone's light must be at least 0, and one tone of each axis must be lit.")
        loses_given_phases = settings.phases == _GIVEN_PHASES and not keeps_count
        self._change(
            gesture,
            shape=edited.scaled(1 / edited.efficiency),
            efficiency=edited.efficiency if settings.efficiency else 0.0,
            phases="narahashi" if loses_given_phases else settings.phases,
        )

    def _change_count(self, axis: int) -> None:
        count = integer("The number of tones", self._count_fields[axis].value, 1, MAX_TONES)
        center = editing.centre(self._settings.shape.axes[axis])
        low, high = self.engine.bench.band
        available_width = 2 * min(center - low, high - center)
        max_spacing = _MAX_FILL_OF_BAND * available_width / max(count - 1, 1)
        spacing = min(self._spacings[axis], max_spacing)
        self._edit_axis(axis, lambda tones: editing.with_count(tones, count, spacing))

    def _change_spacing(self, axis: int) -> None:
        slider = self._spacing_sliders[axis]
        center = editing.centre(self._settings.shape.axes[axis])
        spacing = slider.value * self._shared.axis_scale.unit
        self._edit_axis(axis, lambda tones: editing.with_centre_and_spacing(tones, center, spacing), gesture=slider)

    def _change_center(self, axis: int) -> None:
        slider = self._center_sliders[axis]
        scale = self._shared.axis_scale
        center = scale.origin + slider.value * scale.unit
        spacing = self._spacings[axis]
        self._edit_axis(axis, lambda tones: editing.with_centre_and_spacing(tones, center, spacing), gesture=slider)

    def _change_light(self) -> None:
        self._change(gesture=self._light_slider, efficiency=self._light_slider.value / 100)

    def _change_unit(self) -> None:
        if self._unit_buttons.value == "µm":
            hz_per_micrometre = um / (self.engine.bench.scan or 1)
            self._shared.axis_scale = AxisScale("µm", self._band_center, hz_per_micrometre)
        else:
            self._shared.axis_scale = AxisScale()
        self._redraw()

    def _on_map_click(self, event: Any) -> None:
        with self._table.message.catching_errors():
            if handle := self._spot_map.hit(event.x, event.y):
                axis, index = handle
                self._edit_axis(axis, lambda tones: editing.toggle_tone(tones, index))

    def _is_editable(self, pattern: Pattern) -> bool:
        return not pattern.raw and len(pattern.axes) == self._axis_count and pattern.efficiency > 0

    def _editable_pattern(self) -> Pattern | None:
        """Return the engine's pattern, or None if it has none that this panel can edit."""
        pattern = self.engine.pattern
        return pattern if pattern is not None and self._is_editable(pattern) else None

    def _load(self, path: str) -> None:
        pattern = Pattern.load(path)
        if not self._is_editable(pattern):
            raise AodlabError(
                f"This panel edits lit patterns of efficiencies with {self._axis_count} axes; "
                "show that one from a cell."
            )
        self._change(**_settings_of(pattern)._asdict())

    def _adopt_playing_pattern(self, gesture: object = None) -> None:
        """Set the controls to the engine's pattern. Undo brings the previous settings back."""
        if playing := self._editable_pattern():
            self._settings = _settings_of(playing)
            self._own_ticket = self.engine.latest
            self._history.add(self._settings, gesture)
            self._redraw()

    # Drawing

    def _redraw(self) -> None:
        settings = self._settings
        scale = self._shared.axis_scale
        self._shared.edited_pattern = settings.to_phased_shape().scaled(settings.efficiency)
        set_visible(self._adopt_row, False)
        with self._inputs.muted():
            for axis, tones in enumerate(settings.shape.axes):
                self._redraw_axis(axis, tones)
            set_slider(self._light_slider, 100 * settings.efficiency)
            self._phases_menu.value = settings.phases
            self._model_checkbox.value = settings.model_control
            self._unit_buttons.value = scale.name
            self._table.show(settings.shape.scaled(settings.efficiency), scale)
            self._spot_map.draw(settings.shape)
            self._files.update_code()

    def _redraw_axis(self, axis: int, tones: Tones) -> None:
        scale = self._shared.axis_scale
        step = 10.0 ** np.floor(np.log10(self._band_width / scale.unit / _MIN_SLIDER_STEPS_PER_BAND))
        suffix = f"{_AXIS_NAMES[axis]} ({scale.name})"

        spacing = editing.spacing(tones) or self._spacings[axis]
        self._spacings[axis] = spacing
        max_spacing = max(spacing, _SPACING_SLIDER_MARGIN * self._band_width / max(len(tones) - 1, 2))
        spacing_range = (step, max_spacing / scale.unit)
        _configure_slider(self._spacing_sliders[axis], f"Spacing {suffix}", spacing_range, step, spacing / scale.unit)

        low, high = self.engine.bench.band
        center_range = (scale.place(low), scale.place(high))
        center = scale.place(editing.centre(tones))
        _configure_slider(self._center_sliders[axis], f"Centre {suffix}", center_range, step, center)

        self._count_fields[axis].value = len(tones)
        self._spacing_sliders[axis].disabled = len(tones) == 1

    async def _refresh(self) -> None:
        engine = self.engine
        with PANEL_LOCK:
            ticket = engine.latest
            if ticket is not self._last_seen_ticket and not engine.reserved:
                self._follow_request(ticket)
        state = (ticket, engine.calibration, engine.stats.running, self._settings)
        is_steady = is_finished(ticket) and time.monotonic() - self._last_change_time > _READINGS_DELAY
        if state != self._measured_state and is_steady and not engine.reserved and not self._is_busy(_READINGS_JOB):
            self._measured_state = state
            self._start_job(_READINGS_JOB, self._measure_readings, self._show_readings, self._hidden_message)

    def _follow_request(self, ticket: Ticket | None) -> None:
        """Adopt a pattern that was requested elsewhere. After a sequence, only offer to adopt its last pattern."""
        self._last_seen_ticket = ticket
        self._last_change_time = time.monotonic()
        if ticket and isinstance(ticket.asked, Pattern) and ticket is not self._shared.sequence_glide:
            self._adopt_playing_pattern(gesture="elsewhere")
        set_visible(self._adopt_row, ticket is not self._own_ticket and self._editable_pattern() is not None)

    def _measure_readings(self) -> str:
        """Return tiles with the most light that the pattern could have, and the levels of the card's samples."""
        samples = self.engine.tap(_READINGS_SAMPLES) / FULL_SCALE
        reachable = "unknown"
        with suppress(AodlabError):
            efficiency, limit = max_efficiency(self.engine, self._settings.to_phased_shape())
            reachable = f"{100 * efficiency:.1f} %, by {limit}"
        mean_squares = (samples**2).mean(axis=0)
        powers = 2 * mean_squares  # One tone at full scale has a mean square of 1/2.
        peaks = np.abs(samples).max(axis=0)
        crest_factors = [
            f"{peak / np.sqrt(mean_square):.2f}" if mean_square else "–"
            for peak, mean_square in zip(peaks, mean_squares, strict=True)
        ]
        axes_suffix = ", x · y" if len(powers) == 2 else ""
        readings = [
            ("Reachable light", reachable),
            (f"rf power{axes_suffix}", " · ".join(f"{power:.3f}" for power in powers)),
            (f"Crest factor{axes_suffix}", " · ".join(crest_factors)),
            ("Peak of full scale", f"{100 * peaks.max():.0f} %"),
        ]
        return tiles_html(readings, alarms=["Peak of full scale"] if peaks.max() >= 1 else [])

    def _show_readings(self, html: str) -> None:
        self._readings.value = html


def center_slider_of(panel: PatternPanel, axis: int) -> Any:
    """Return the slider for the centre of one axis, which the benchmark moves in place of a user."""
    return panel._center_sliders[axis]  # noqa: SLF001


def _make_slider(label: str, **options: Any) -> Any:
    return field(w.FloatSlider, label, PANEL_WIDTH - 6, 100, **options)


def _configure_slider(slider: Any, label: str, limits: tuple[float, float], step: float, value: float) -> None:
    """Set all of a slider at once. Its limits are widened to whole steps."""
    low, high = limits
    rounding_tolerance = 1e-6  # in steps
    with slider.hold_sync(), slider.hold_trait_notifications():
        slider.min = np.floor(low / step + rounding_tolerance) * step
        slider.max = np.ceil(high / step - rounding_tolerance) * step
        slider.step = step
        slider.description = label
        set_slider(slider, value)
