"""Edits the pattern that is playing."""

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
from aodlab.procedures.common import axes_of
from aodlab.widgets import controls
from aodlab.widgets.controls import LOCK, WIDTH, FileRow, Note, Picture, button, field, heading, row, styled, tiles
from aodlab.widgets.history import History
from aodlab.widgets.panel import Panel, is_settled
from aodlab.widgets.tone_table import ToneTable

_AS_GIVEN = "given"
_PHASES = [("Narahashi", "narahashi"), ("Optimised", "optimised"), ("As given", _AS_GIVEN)]
_READING_DELAY = 0.15  # seconds, so that a slider's drag is left alone


class _Draft(NamedTuple):
    shape: Pattern  # at a total of 1, so that it survives the light being turned down to nothing
    light: float
    phases: str = "narahashi"
    control: bool = True

    @property
    def pattern(self) -> Pattern:
        dimmed = self.shape.scaled(self.light)
        return dimmed if self.phases == _AS_GIVEN else dimmed.with_phases(self.phases)


def _draft_of(pattern: Pattern) -> _Draft:
    shape = pattern.scaled(1 / pattern.efficiency)
    return _Draft(shape, pattern.efficiency, _AS_GIVEN if editing.has_own_phases(pattern) else "narahashi")


class PatternPanel(Panel):
    """Counts, spacing, centre and light; single tones; phases; and model control. Changes play as short glides."""

    def _build(self) -> Any:
        bench, axes = self.engine.bench, axes_of(self.engine)
        self._middle, self._span = sum(bench.band) / 2, bench.band[1] - bench.band[0]
        self._steps = [self._span / 21] * 2
        grid = Pattern.grid(5, 5 if axes == 2 else None, spacing=self._steps[0], center=self._middle, efficiency=0.3)
        self._axes = axes
        self._draft = _draft_of(self._editable() or grid)
        self._known = self.engine.latest  # the latest request that has been looked at
        self._own: Ticket | None = self._known if self._editable() else None
        self._measured: object = None
        self._changed = 0.0
        self._notes: list[Note] = []
        self._unshown = Note()
        slider = partial(field, w.FloatSlider, width=WIDTH - 6, label_width=100, readout_format=".2f")
        names = "xy"[:axes]
        self._counts = [
            field(w.FloatText, f"Tones {a}", 160 - 45 * i, 100 - 45 * i, step=1) for i, a in enumerate(names)
        ]
        self._spacing, self._centre = ([slider("") for _ in names] for _ in range(2))
        self._total = slider("Light (%)", min=0, max=120, step=0.5, readout_format=".1f")
        self._units = w.ToggleButtons(
            options=["MHz", "µm"] if bench.scan else ["MHz"],
            value=self._shared.ruler.name,
            style={"button_width": "auto"},
            layout={"margin": "0 0 0 auto"},
        )
        self._phases = field(w.Dropdown, "Phases", 205, 100, options=_PHASES)
        self._control = field(w.Checkbox, "Model control", 112, value=True, indent=False)
        self._map, self._readings = SpotMap(176), w.HTML()
        self._table = ToneTable(self._inputs, axes, self._edit)
        self._files = FileRow("pattern.json", lambda path: self.pattern.save(path), self._load, self.python)
        self._notes.append(self._table.note)
        shown = Note()
        self._history = History(self._draft, self._play, shown)
        self._take = button("Edit that instead", self._take_over, shown)
        self._elsewhere = row(styled(w.HTML("Something else is playing."), "hint"), self._take, display="none")

        lines = self._line([(c, partial(self._recount, a)) for a, c in enumerate(self._counts)], self._units)
        for sliders in (self._spacing, self._centre):
            for axis, control in enumerate(sliders):
                lines += self._line([(control, partial(self._place, axis, control))])
        lines += self._line([(self._total, lambda: self._change(self._total, light=self._total.value / 100))])
        lines += self._line(
            [
                (self._phases, lambda: self._change(phases=self._phases.value)),
                (self._control, lambda: self._change(control=self._control.value)),
            ],
            button("Show", lambda: self._play(self._draft), shown, "primary", "Play this pattern"),
            self._history.undo,
            self._history.redo,
            note=shown,
        )
        self._inputs.watch(self._units, self._unshown, self._change_units)
        self._map.plot.on_event(Tap, self._tapped)
        self._display()
        chooser = w.VBox(
            [heading("Click a handle to blank it"), Picture(self._map.plot)], layout={"width": "205px", "flex": "none"}
        )
        below = row(chooser, self._table, align_items="flex-start", margin="4px 0 0")
        parts = [*lines, self._elsewhere, self._readings, below, self._files]
        return styled(w.VBox(parts, layout={"width": f"{WIDTH + 20}px"}), "body")

    def _line(self, inputs: list[tuple[Any, Callable[[], object]]], *more: Any, note: Note | None = None) -> list[Any]:
        note = note or Note()
        note.layout.margin = "0 0 2px 110px"
        self._notes.append(note)
        for control, action in inputs:
            self._inputs.watch(control, note, action)
        return [row(*(control for control, _ in inputs), *more), note]

    @property
    def pattern(self) -> Pattern:
        """What the controls describe."""
        return self._draft.pattern

    def python(self) -> str:
        """The code that makes the panel's pattern and shows it."""
        played, phases = self._to_play(self._draft), self._draft.phases
        shown = "pattern" if phases == _AS_GIVEN else f'pattern.with_phases("{phases}")'
        source = editing.source(played if phases == _AS_GIVEN else played.with_phases(None))
        return f"from aodlab import MHz, Pattern, Tones\n\npattern = {source}\nengine.glide({shown})"

    def _to_play(self, draft: _Draft) -> Pattern:
        phased = draft._replace(light=1.0).pattern
        pattern, calibration = phased.scaled(draft.light), self.engine.calibration
        if not draft.control:  # the same rf power in all, shared out as if the AODs were flat and linear
            totals = [p.sum() for p in calibration.drive(pattern)] if calibration else [draft.light] * 2
            shares = (tones.efficiency / tones.efficiency.sum() for tones in phased.axes)
            pattern = as_raw(pattern, [share * total for share, total in zip(shares, totals, strict=False)])
        return with_axes(pattern, [Tones(t.frequency, t.efficiency, t.phase) for t in pattern.axes])

    def _play(self, draft: _Draft) -> None:
        self._require_free()
        self._known = self._own = self.engine.glide(self._to_play(draft))
        self._draft, self._changed = draft, time.monotonic()
        for note in self._notes:
            note.say()
        self._display()

    def _change(self, gesture: object = None, **changes: Any) -> None:
        self._play(self._draft._replace(**changes))
        self._history.add(self._draft, gesture)

    def _edit(self, axis: int, change: Callable[[Tones], Tones], gesture: object = None) -> None:
        shape, light, phases, _ = self._draft
        whole = shape.scaled(light or 1)
        old, new = whole.axes[axis], change(whole.axes[axis])
        same_count = len(new) == len(old)
        edited = editing.with_axis(whole, axis, Tones(new.frequency, new.efficiency, old.phase if same_count else None))
        if edited.efficiency <= 0 or new.efficiency.min() < 0:
            raise AodlabError("A tone's light must be at least 0, and one tone of each axis must be lit.")
        phases = "narahashi" if phases == _AS_GIVEN and not same_count else phases
        shape = edited.scaled(1 / edited.efficiency)
        self._change(gesture, shape=shape, light=edited.efficiency if light else 0.0, phases=phases)

    def _recount(self, axis: int) -> None:
        count = integer("The number of tones", self._counts[axis].value, 1, MAX_TONES)
        middle, (low, high) = editing.centre(self._draft.shape.axes[axis]), self.engine.bench.band
        widest = 0.9 * 2 * min(middle - low, high - middle) / max(count - 1, 1)
        self._edit(axis, lambda tones: editing.with_count(tones, count, min(self._steps[axis], widest)))

    def _place(self, axis: int, control: Any) -> None:
        (_, origin, unit), tones = self._shared.ruler, self._draft.shape.axes[axis]
        middle = origin + control.value * unit if control is self._centre[axis] else editing.centre(tones)
        step = control.value * unit if control is self._spacing[axis] else self._steps[axis]
        self._edit(axis, lambda tones: editing.with_centre_and_spacing(tones, middle, step), control)

    def _change_units(self) -> None:
        in_microns = self._units.value == "µm"
        self._shared.ruler = (
            AxisScale("µm", self._middle, um / (self.engine.bench.scan or 1)) if in_microns else AxisScale()
        )
        self._display()

    def _tapped(self, event: Any) -> None:
        with self._table.note.reporting():
            if hit := self._map.hit(event.x, event.y):
                self._edit(hit[0], lambda tones: editing.toggle_tone(tones, hit[1]))

    def _load(self, path: str) -> None:
        loaded = Pattern.load(path)
        if loaded.raw or len(loaded.axes) != self._axes or not loaded.efficiency:
            raise AodlabError(
                f"This panel edits lit patterns of efficiencies with {self._axes} axes; show that one from a cell."
            )
        self._change(**_draft_of(loaded)._asdict())

    def _editable(self) -> Pattern | None:
        playing = self.engine.pattern
        suits = playing is not None and not playing.raw and len(playing.axes) == self._axes and playing.efficiency > 0
        return playing if suits else None

    def _take_over(self, gesture: object = None) -> None:
        """What it replaces is one Undo away."""
        if playing := self._editable():
            self._draft, self._own = _draft_of(playing), self.engine.latest
            self._history.add(self._draft, gesture)
            self._display()

    def _display(self) -> None:
        ruler, draft = self._shared.ruler, self._draft
        fine = 10.0 ** np.floor(np.log10(self._span / ruler.unit / 1000))
        self._shared.pattern = draft._replace(light=1.0).pattern.scaled(draft.light)
        self._elsewhere.layout.display = "none"
        with self._inputs.silently():
            for axis, tones in enumerate(draft.shape.axes):
                step = self._steps[axis] = editing.spacing(tones) or self._steps[axis]
                widest = max(step, 1.1 * self._span / max(len(tones) - 1, 2))
                ranges: tuple[Any, ...] = (
                    (self._spacing[axis], "Spacing", fine, widest / ruler.unit, step / ruler.unit),
                    (self._centre[axis], "Centre", *map(ruler.place, (*self.engine.bench.band, editing.centre(tones)))),
                )
                for control, label, low, high, value in ranges:
                    with control.hold_sync(), control.hold_trait_notifications():
                        control.min = np.floor(low / fine + 1e-6) * fine
                        control.max = np.ceil(high / fine - 1e-6) * fine
                        control.step = fine
                        control.description = f"{label} {'xy'[axis]} ({ruler.name})"
                        controls.slide_to(control, value)
                self._counts[axis].value, self._spacing[axis].disabled = len(tones), len(tones) == 1
            controls.slide_to(self._total, 100 * draft.light)
            self._phases.value, self._control.value, self._units.value = draft.phases, draft.control, ruler.name
            self._table.show(draft.shape.scaled(draft.light), ruler.origin, ruler.unit, ruler.name)
            self._map.draw(draft.shape)
            self._files.update()

    async def _refresh(self) -> None:
        engine = self.engine
        with LOCK:
            request = engine.latest
            if request is not self._known and not engine.reserved:
                self._known, self._changed = request, time.monotonic()
                # A sequence only passes through, so its patterns do not replace the one that is being edited.
                if request and isinstance(request.asked, Pattern) and request is not self._shared.from_a_sequence:
                    self._take_over("elsewhere")
                self._elsewhere.layout.display = None if request is not self._own and self._editable() else "none"
        state = (request, engine.calibration, engine.stats.running, self._draft)
        is_due = is_settled(request) and time.monotonic() - self._changed > _READING_DELAY
        if state != self._measured and is_due and not engine.reserved and not self._is_busy("readings"):
            self._measured = state
            self._in_background("readings", self._read, partial(setattr, self._readings, "value"), self._unshown)

    def _read(self) -> str:
        samples = self.engine.tap(32768) / FULL_SCALE
        reach = "unknown"
        with suppress(AodlabError):
            light, limit = max_efficiency(self.engine, self._draft._replace(light=1.0).pattern)
            reach = f"{100 * light:.1f} %, by {limit}"
        power, peak = 2 * (samples**2).mean(axis=0), np.abs(samples).max(axis=0)
        crest = " · ".join(f"{top / np.sqrt(p / 2):.2f}" if p else "–" for top, p in zip(peak, power, strict=True))
        each = ", x · y" * (len(power) == 2)
        facts = [
            ("Reachable light", reach),
            (f"rf power{each}", " · ".join(f"{p:.3f}" for p in power)),
            (f"Crest factor{each}", crest),
            ("Peak of full scale", f"{100 * peak.max():.0f} %"),
        ]
        return tiles(facts, ["Peak of full scale"] * bool(peak.max() >= 1))
