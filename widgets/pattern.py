"""The pattern panel, which edits the pattern that is playing."""

import time
from contextlib import suppress
from functools import partial
from typing import Any

import ipywidgets as w
import numpy as np
from bokeh.events import Tap

from aodlab.base.arguments import integer, number
from aodlab.base.errors import AodlabError
from aodlab.base.types import FULL_SCALE
from aodlab.base.units import MHz, um
from aodlab.engine.headroom import max_efficiency
from aodlab.engine.ticket import Ticket
from aodlab.modules import UNITS
from aodlab.patterns import editing
from aodlab.patterns.pattern import Pattern, as_raw, with_axes
from aodlab.patterns.tones import MAX_TONES, Tones
from aodlab.plots.live import AxisScale, SpotMap
from aodlab.procedures.common import count_axes
from aodlab.widgets.controls import (
    PANEL_LOCK,
    FigureWidget,
    MessageLine,
    accordion,
    button,
    field,
    heading,
    hint,
    panel_body,
    row,
    set_visible,
    tiles_html,
)
from aodlab.widgets.file_controls import FileControls
from aodlab.widgets.named_patterns import NamedPatterns
from aodlab.widgets.number_inputs import NumberSlider
from aodlab.widgets.panel import Panel, PanelWork, is_finished
from aodlab.widgets.pattern_settings import GIVEN_PHASES, PatternSettings, ToneEdit, gives_same_light
from aodlab.widgets.shared_state import SpotDrag
from aodlab.widgets.tone_table import ToneEditor
from aodlab.widgets.undo import UndoHistory

_AXIS_NAMES = "xy"
_PHASE_OPTIONS = [("Narahashi", "narahashi"), ("Optimised", "optimised"), ("As given", GIVEN_PHASES)]
_READINGS_JOB = "readings"
_READINGS_DELAY = 0.15  # The readings wait this many seconds after a change, so that they do not slow a drag down.
_READINGS_SAMPLES = 32768
_DEFAULT_SPACINGS_PER_BAND = 21
_MIN_SPACING_IN_RANGE = 0.01  # The spacing slider begins at this fraction of its highest value.
_GRAB_MARGIN = 0.04  # A drag must begin within this fraction of the band from the array.
_LIGHT_SLIDER_LIMITS = (0, 100)  # percent
_SPACING_SLIDER_MARGIN = 1.1  # The slider goes this far beyond the spacing at which the tones span the band.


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
        self._default_spacing = self._band_width / _DEFAULT_SPACINGS_PER_BAND
        rows = 5 if self._axis_count == 2 else None
        default_grid = Pattern.grid(5, rows, spacing=self._default_spacing, center=self._band_center, efficiency=0.3)
        playing = self._editable_pattern()
        self._settings = self._settings_of(playing or default_grid)
        self._last_seen_ticket = self.engine.latest
        self._own_ticket: Ticket | None = self._last_seen_ticket if playing else None  # It plays these settings.
        self._drag_gesture: object = None
        self._drag_origin: PatternSettings | None = None  # This is None if the drag has missed the array.
        self._measured_state: object = None
        self._last_change_time = 0.0
        self._hidden_message = MessageLine()  # It is not on the page, so errors that go to it are ignored.

        self._table = ToneEditor(self._inputs, self._axis_count, self._edit_axis, self._toggle_tone)
        # All the controls share one line below them, so that no slider moves away while it is being dragged.
        self._message = MessageLine()
        self._history = UndoHistory(self._settings, self._play, self._message)
        control_rows = [*self._build_geometry_rows(), *self._build_light_rows()]
        control_rows.insert(0, row(*self._count_fields, self._balance_checkbox, self._unit_buttons))
        adopt_button = button(
            "Edit that instead", self._adopt_playing_pattern, self._message, "Set the controls to what is playing"
        )
        self._adopt_row = row(hint("Something else is playing."), adopt_button, display="none")
        self._readings = w.HTML()
        self._spot_map = SpotMap(176)
        self._spot_map.plot.on_event(Tap, self._on_map_click)
        self._named_patterns = NamedPatterns(self._shared, lambda: self.pattern, self._recall)
        self._files = FileControls(
            "pattern.json",
            lambda path: self.pattern.save(path),
            lambda path: self._recall(Pattern.load(path)),
            self.python,
            ".json",
        )
        self._redraw()
        spot_map = FigureWidget(self._spot_map.plot, tooltip="Each cell is a spot, and a fainter one has less light")
        map_box = w.VBox([heading("Click a handle to switch it"), spot_map], layout={"width": "205px", "flex": "none"})
        tones_row = row(map_box, self._table, align_items="flex-start", margin="4px 0 0")
        storage = accordion({"Named patterns, files and code": w.VBox([self._named_patterns, self._files])})
        return panel_body([*control_rows, self._message, self._adopt_row, self._readings, tones_row, storage])

    def _build_geometry_rows(self) -> list[Any]:
        """Create the controls for the number of tones, the unit, the spacing and the centre."""
        self._count_fields = [field(w.FloatText, "Tones x", 160, 100, step=1, tooltip="The number of columns")]
        if self._axis_count == 2:
            self._count_fields.append(field(w.FloatText, "Tones y", 115, 55, step=1, tooltip="The number of rows"))
        units = {"MHz": "Show positions as rf frequencies"}
        self._plane_hint = hint(margin="0 0 0 auto")
        if scan := self.engine.bench.scan:
            units["µm"] = "Show positions in the focal plane of the lens after the AODs, from the middle of the band"
            self._plane_hint.value = (
                f"µm are in the focal plane of the lens after the AODs, not at the atoms: {scan * MHz / um:.4g} µm/MHz."
            )
        self._unit_buttons = w.ToggleButtons(
            options=list(units),
            tooltips=list(units.values()),
            value=self._shared.axis_scale.name,
            style={"button_width": "auto"},
            layout={"margin": "0 0 0 auto"},
        )
        self._inputs.watch(self._unit_buttons, self._message, self._change_unit)
        self._spacing_sliders = []
        self._center_sliders = []
        for axis, lines in enumerate(("columns", "rows")[: self._axis_count]):
            self._inputs.watch(self._count_fields[axis], self._message, partial(self._change_count, axis))
            tooltip = f"The mean distance between neighbouring {lines}"
            self._spacing_sliders.append(self._make_slider(partial(self._change_spacing, axis), tooltip))
            tooltip = f"The position half way between the outermost {lines}"
            self._center_sliders.append(self._make_slider(partial(self._change_center, axis), tooltip))
        return [self._plane_hint, *self._spacing_sliders, *self._center_sliders]

    def _build_light_rows(self) -> list[Any]:
        """Create the controls for the light, the phases and model control, with Show, Undo and Redo."""
        tooltip = "The light in all spots together, as a percentage of the light that enters the AODs"
        self._light_slider = self._make_slider(self._change_light, tooltip)
        tooltip = "The tones' phases set the waveform's peaks. Optimised ones leave room for the most light."
        self._phases_menu = field(w.Dropdown, "Phases", 205, 100, options=_PHASE_OPTIONS, tooltip=tooltip)
        tooltip = "Use the calibration to give each spot its light. Without it, all tones get rf power alike."
        self._model_checkbox = field(w.Checkbox, "Model control", 112, value=True, indent=False, tooltip=tooltip)
        self._inputs.watch(self._phases_menu, self._message, self._change_options)
        self._inputs.watch(self._model_checkbox, self._message, self._change_options)
        tooltip = "Drive the axis with fewer tones harder. The same light then has fewer ghosts and clips less."
        self._balance_checkbox = field(w.Checkbox, "Balance axes", 105, indent=False, tooltip=tooltip)
        set_visible(self._balance_checkbox, self._axis_count == 2)
        self._inputs.watch(self._balance_checkbox, self._message, self._change_balance)
        show_button = button("Show", lambda: self._play(self._settings), self._message, "Play this pattern", "primary")
        buttons = (show_button, self._history.undo_button, self._history.redo_button)
        return [self._light_slider, row(self._phases_menu, self._model_checkbox, *buttons)]

    def _make_slider(self, action: Any, tooltip: str) -> NumberSlider:
        return NumberSlider(self._inputs, self._message, action, tooltip)

    def _settings_of(self, pattern: Pattern) -> PatternSettings:
        return PatternSettings.of(pattern, self._default_spacing)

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
        if phases == GIVEN_PHASES:
            source = editing.python_source(pattern)
            argument = "pattern"
        else:
            source = editing.python_source(pattern.with_phases(None))
            argument = f'pattern.with_phases("{phases}")'
        return f"from aodlab import MHz, Pattern, Tones\n\npattern = {source}\nengine.glide({argument})"

    # Playing

    def _pattern_to_play(self, settings: PatternSettings) -> Pattern:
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

    def _play(self, settings: PatternSettings) -> None:
        """Glide to the settings' pattern, and make them the panel's. If the glide is refused, nothing changes."""
        self._require_light_available()
        self._own_ticket = self.engine.glide(self._pattern_to_play(settings))
        self._last_seen_ticket = self._own_ticket
        self._settings = settings
        self._last_change_time = time.perf_counter()
        self._redraw()

    # Editing

    def _change(self, settings: PatternSettings, gesture: object = None) -> None:
        """Play new settings, and add them to the undo history."""
        self._play(settings)
        self._history.add(settings, gesture)

    def _edit_axis(self, axis: int, edit: ToneEdit) -> None:
        self._change(self._settings.with_tones(axis, edit))

    def _toggle_tone(self, axis: int, index: int) -> None:
        self._change(self._settings.with_tone_toggled(axis, index))

    def _change_count(self, axis: int) -> None:
        count = integer("The number of tones", self._count_fields[axis].value, 1, MAX_TONES)
        self._change(self._settings.with_count(axis, count, self.engine.bench.band))

    def _change_spacing(self, axis: int, spacing: float) -> None:
        self._change(self._settings.with_spacing(axis, spacing), self._spacing_sliders[axis])

    def _change_center(self, axis: int, center: float) -> None:
        self._change(self._settings.with_center(axis, center), self._center_sliders[axis])

    def _change_light(self, efficiency: float) -> None:
        number("The total light", 100 * efficiency, 0, unit=" %")
        self._change(self._settings._replace(efficiency=efficiency), self._light_slider)

    def _change_options(self) -> None:
        self._change(self._settings._replace(phases=self._phases_menu.value, model_control=self._model_checkbox.value))

    def _change_balance(self) -> None:
        self._change(self._settings.with_balance(self._balance_checkbox.value))

    def _follow_drag(self, drag: SpotDrag) -> None:
        """Glide to where the user has dragged the array, a row or a column on the monitor."""
        if drag.gesture is not self._drag_gesture:
            self._drag_gesture = drag.gesture
            self._drag_origin = None
            self._require_light_available()
            if self.engine.latest is not self._own_ticket:
                if self._editable_pattern() is None or not is_finished(self.engine.latest):
                    raise AodlabError("Only a pattern that stands still can be dragged. Press Show first.")
                self._adopt_playing_pattern()
            if self._settings.is_near(drag.start, _GRAB_MARGIN * self._band_width):
                self._drag_origin = self._settings
        if self._drag_origin is not None:
            self._play(self._drag_origin.dragged(drag))
            self._history.add(self._settings, drag.gesture, may_pause=True)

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
                self._toggle_tone(*handle)

    def _is_editable(self, pattern: Pattern) -> bool:
        return not pattern.raw and len(pattern.axes) == self._axis_count and pattern.efficiency > 0

    def _editable_pattern(self) -> Pattern | None:
        """Return the engine's pattern, or None if it has none that this panel can edit."""
        pattern = self.engine.pattern
        return pattern if pattern is not None and self._is_editable(pattern) else None

    def _recall(self, pattern: Pattern) -> None:
        if not self._is_editable(pattern):
            raise AodlabError(
                f"This panel edits lit patterns of efficiencies with {self._axis_count} axes; "
                "show that one from a cell."
            )
        self._change(self._settings_of(pattern))

    def _adopt_playing_pattern(self, gesture: object = None) -> None:
        """Set the controls to the engine's pattern. Undo brings the previous settings back."""
        if playing := self._editable_pattern():
            self._settings = self._settings_of(playing)
            self._own_ticket = self.engine.latest
            self._history.add(self._settings, gesture)
            self._redraw()

    def _collect_work(self, work: PanelWork) -> None:
        work.content = work.content._replace(patterns=self._shared.named_patterns, edited_pattern=self._stored_pattern)

    def _open_work(self, work: PanelWork) -> None:
        pattern = work.content.edited_pattern
        self._shared.named_patterns = work.content.patterns
        self._named_patterns.refresh()
        if pattern is None:
            return
        if not self._is_editable(pattern):  # It was made for another bench, and must not get lost on this one.
            self._shared.named_patterns = {"edited on another bench": pattern, **work.content.patterns}
            return
        self._settings = self._settings_of(pattern)
        self._own_ticket = self.engine.latest if gives_same_light(self.engine.pattern, pattern) else None
        self._history.add(self._settings)
        self._redraw()
        self._offer_adoption()

    # Drawing

    def _redraw(self) -> None:
        settings = self._settings
        scale = self._shared.axis_scale
        shape = settings.to_phased_shape()
        self._shared.edited_pattern = shape.scaled(settings.efficiency)
        if settings.efficiency:  # A dark pattern would have lost its relative levels, so the last lit one is stored.
            self._stored_pattern = self._shared.edited_pattern
        set_visible(self._plane_hint, scale.name == "µm")
        set_visible(self._adopt_row, False)
        with self._inputs.muted():
            for axis, tones in enumerate(settings.shape.axes):
                self._redraw_axis(axis, tones)
            self._light_slider.show("Total light (%)", settings.efficiency, _LIGHT_SLIDER_LIMITS, UNITS["%"])
            self._phases_menu.value = settings.phases
            self._model_checkbox.value = settings.model_control
            self._balance_checkbox.value = settings.is_balanced
            self._unit_buttons.value = scale.name
            self._table.show(settings.shape.scaled(settings.efficiency), scale)
            self._spot_map.draw(settings.shape)
            self._files.update_code()

    def _redraw_axis(self, axis: int, tones: Tones) -> None:
        scale = self._shared.axis_scale
        suffix = f"{_AXIS_NAMES[axis]} ({scale.name})"

        spacing = editing.spacing(tones) or self._settings.spacings[axis]
        max_spacing = max(spacing, _SPACING_SLIDER_MARGIN * self._band_width / max(len(tones) - 1, 2))
        spacing_range = (_MIN_SPACING_IN_RANGE * max_spacing / scale.unit, max_spacing / scale.unit)
        self._spacing_sliders[axis].show(f"Spacing {suffix}", spacing, spacing_range, scale.unit)

        low, high = self.engine.bench.band
        center_range = (scale.place(low), scale.place(high))
        center = editing.centre(tones)
        self._center_sliders[axis].show(f"Centre {suffix}", center, center_range, scale.unit, scale.origin)

        self._count_fields[axis].value = len(tones)
        self._spacing_sliders[axis].set_disabled(len(tones) == 1)

    async def _refresh(self) -> None:
        engine = self.engine
        with PANEL_LOCK:
            if drag := self._shared.drag:
                self._shared.drag = None
                with self._message.catching_errors():
                    self._follow_drag(drag)
            self._named_patterns.refresh()
            ticket = engine.latest
            if ticket is not self._last_seen_ticket and not engine.reserved:
                self._follow_request(ticket)
        state = (ticket, engine.calibration, engine.stats.running, self._settings)
        is_steady = is_finished(ticket) and time.perf_counter() - self._last_change_time > _READINGS_DELAY
        if state != self._measured_state and is_steady and not engine.reserved and not self._is_busy(_READINGS_JOB):
            self._measured_state = state
            self._start_job(_READINGS_JOB, self._measure_readings, self._show_readings, self._hidden_message)

    def _follow_request(self, ticket: Ticket | None) -> None:
        """Adopt a pattern that was requested elsewhere. After a sequence, only offer to adopt its last pattern."""
        self._last_seen_ticket = ticket
        self._last_change_time = time.perf_counter()
        if ticket and isinstance(ticket.asked, Pattern) and ticket is not self._shared.sequence_glide:
            self._adopt_playing_pattern(gesture="elsewhere")
        self._offer_adoption()

    def _offer_adoption(self) -> None:
        is_other = self.engine.latest is not self._own_ticket
        set_visible(self._adopt_row, is_other and self._editable_pattern() is not None)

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
