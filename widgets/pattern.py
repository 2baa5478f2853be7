"""Edits the pattern that is playing."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import ipywidgets as w
import numpy as np
from bokeh.events import Tap

from aodlab.base.arguments import integer
from aodlab.base.errors import AodlabError
from aodlab.base.types import FULL_SCALE
from aodlab.base.units import MHz, um
from aodlab.patterns import editing
from aodlab.patterns.pattern import Pattern, as_raw, with_axes
from aodlab.patterns.tones import MAX_TONES, Tones
from aodlab.plots.live import SpotMap
from aodlab.procedures.common import axes_of
from aodlab.widgets.controls import (
    LOCK,
    WIDTH,
    FileRow,
    Note,
    Picture,
    button,
    field,
    heading,
    row,
    slide_to,
    styled,
    tiles,
)
from aodlab.widgets.panel import Panel, is_settled
from aodlab.widgets.tone_table import ToneTable


class PatternPanel(Panel):
    """Counts, spacing, centre and light; single tones; phases; and model control. Changes play as short glides."""

    def _build(self) -> Any:
        bench, axes = self.engine.bench, axes_of(self.engine)
        self._middle, self._span = sum(bench.band) / 2, bench.band[1] - bench.band[0]
        # The pattern is kept at a total of 1, so that its shape survives the light being turned down to nothing.
        self._shape = Pattern.grid(
            5, 5 if axes == 2 else None, spacing=self._span / 21, center=self._middle, efficiency=1
        )
        self._light, self._steps = 0.3, [self._span / 21] * 2
        self._known: object = None  # the latest request that the controls reflect
        self._measured: object = None
        self._notes: list[Note] = []
        slider = partial(field, w.FloatSlider, width=WIDTH - 10, label_width=100, readout_format=".2f")
        names = "xy"[:axes]
        self._counts = [field(w.IntText, f"Tones {a}", 156 - 40 * i, 100 - 40 * i) for i, a in enumerate(names)]
        self._spacing, self._centre = ([slider("") for _ in names] for _ in range(2))
        self._total = slider("Light (%)", min=0, max=120, step=0.5, readout_format=".1f")
        self._units = w.ToggleButtons(
            options=["MHz", "µm"] if bench.scan else ["MHz"],
            style={"button_width": "auto"},
            layout={"margin": "0 0 0 auto"},
        )
        self._phases = field(
            w.Dropdown, "Phases", 220, 100, options=[("Narahashi", "narahashi"), ("Optimised", "optimised")]
        )
        self._control = field(w.Checkbox, "Model control", 130, value=True, indent=False)
        self._map, self._readings = SpotMap(196), w.HTML()
        self._table = ToneTable(self._inputs, axes, self._edit)
        self._files = FileRow("pattern.json", lambda path: self.pattern.save(path), self._load, self.python)
        self._notes += [self._table.note]

        lines = self._line([(c, partial(self._recount, a)) for a, c in enumerate(self._counts)], self._units)
        for controls in (self._spacing, self._centre):
            for axis, control in enumerate(controls):
                lines += self._line([(control, partial(self._place, axis, control))])
        lines += self._line([(self._total, lambda: self._play(self._shape, self._total.value / 100))])
        replay = lambda: self._play(self._shape, self._light)  # noqa: E731
        shown = Note()
        lines += self._line(
            [(self._phases, replay), (self._control, replay)],
            button("Show", replay, shown, "primary", "Play this pattern"),
            note=shown,
        )
        self._inputs.watch(self._units, Note(), self._display)
        self._map.plot.on_event(Tap, self._tapped)
        self._adopt()
        self._display()
        chooser = w.VBox(
            [heading("Click a handle to blank it"), Picture(self._map.plot)], layout={"width": "225px", "flex": "none"}
        )
        parts = [
            *lines,
            self._readings,
            row(chooser, self._table, align_items="flex-start", margin="6px 0 0"),
            self._files,
        ]
        return styled(w.VBox(parts, layout={"width": f"{WIDTH + 20}px"}), "body")

    def _line(
        self, controls: list[tuple[Any, Callable[[], object]]], *more: Any, note: Note | None = None
    ) -> list[Any]:
        note = note or Note()
        note.layout.margin = "0 0 2px 110px"
        self._notes.append(note)
        for control, action in controls:
            self._inputs.watch(control, note, action)
        return [row(*(control for control, _ in controls), *more), note]

    @property
    def pattern(self) -> Pattern:
        """What the controls describe."""
        return self._shape.scaled(self._light).with_phases(self._phases.value)

    def python(self) -> str:
        """The code that makes the panel's pattern and shows it."""
        played = self._to_play(self._shape, self._light)
        return (
            f"from aodlab import MHz, Pattern, Tones\n\npattern = {editing.source(played)}\n"
            f'engine.show(pattern.with_phases("{self._phases.value}"))'
        )

    def _scale(self) -> tuple[float, float]:
        """The origin and the unit of positions, in Hz."""
        return (self._middle, um / (self.engine.bench.scan or 1)) if self._units.value == "µm" else (0.0, MHz)

    def _to_play(self, shape: Pattern, light: float) -> Pattern:
        pattern, calibration = shape.scaled(light), self.engine.calibration
        if self._control.value:
            return pattern
        # Control off: the same rf power in all, shared out as if the AODs were flat and linear.
        totals = [p.sum() for p in calibration.drive(pattern)] if calibration else [light] * 2
        return as_raw(
            pattern, [t.efficiency / t.efficiency.sum() * total for t, total in zip(shape.axes, totals, strict=False)]
        )

    def _play(self, shape: Pattern, light: float) -> None:
        self._require_free()
        if shape.efficiency <= 0 or min(t.efficiency.min() for t in shape.axes) < 0:
            raise AodlabError("A tone's light must be at least 0, and one tone of each axis must be lit.")
        shape, light = shape.scaled(1 / shape.efficiency), light * shape.efficiency
        target = self._to_play(shape, light)
        phased = shape.with_phases(self._phases.value)
        pairs = zip(target.axes, phased.axes, strict=True)
        ticket = self.engine.glide(with_axes(target, [Tones(t.frequency, t.efficiency, p.phase) for t, p in pairs]))
        self._shape, self._light, self._known = shape, light, ticket
        for note in self._notes:
            note.say()
        self._display()

    def _edit(self, axis: int, change: Callable[[Tones], Tones]) -> None:
        whole = self._shape.scaled(self._light or 1)
        edited = editing.with_axis(whole, axis, change(whole.axes[axis]))
        self._play(edited, 1.0 if self._light else 0.0)

    def _recount(self, axis: int) -> None:
        count = integer("The number of tones", self._counts[axis].value, 1, MAX_TONES)
        middle, (low, high) = editing.centre(self._shape.axes[axis]), self.engine.bench.band
        step = min(
            self._steps[axis], 0.9 * 2 * min(middle - low, high - middle) / max(count - 1, 1)
        )  # closer, if they would not fit
        self._edit(axis, lambda tones: editing.recounted(tones, count, step))

    def _place(self, axis: int, control: Any) -> None:
        (origin, unit), tones = self._scale(), self._shape.axes[axis]
        middle = origin + control.value * unit if control is self._centre[axis] else editing.centre(tones)
        step = control.value * unit if control is self._spacing[axis] else self._steps[axis]
        self._edit(axis, lambda tones: editing.placed(tones, middle, step))

    def _tapped(self, event: Any) -> None:
        with self._table.note.reporting():
            if hit := self._map.hit(event.x, event.y):
                self._edit(hit[0], lambda tones: editing.toggled(tones, hit[1]))

    def _load(self, path: str) -> None:
        loaded = Pattern.load(path)
        if loaded.raw or len(loaded.axes) != len(self._counts):
            raise AodlabError(
                f"This panel edits patterns of efficiencies with {len(self._counts)} axes; show that one from a cell."
            )
        self._play(loaded, 1.0)

    def _adopt(self) -> bool:
        """Take over a pattern that was played from elsewhere."""
        self._known, playing = self.engine.latest, self.engine.pattern
        if playing is None or playing.raw:
            return False
        if len(playing.axes) != len(self._counts) or not all(map(len, playing.axes)):
            return False
        self._light = playing.efficiency
        lit = [Tones(t.frequency, t.efficiency if t.efficiency.any() else 1.0) for t in playing.axes]
        shape = with_axes(playing, lit)
        self._shape = shape.scaled(1 / shape.efficiency)
        with self._inputs.silently():
            self._control.value = True
        return True

    def _display(self) -> None:
        (origin, unit), name = self._scale(), self._units.value
        fine = 10.0 ** np.floor(np.log10(self._span / unit / 1000))
        with self._inputs.silently():
            for axis, tones in enumerate(self._shape.axes):
                self._steps[axis] = editing.spacing(tones) or self._steps[axis]
                widest = max(self._steps[axis], 1.1 * self._span / max(len(tones) - 1, 2))
                ranges: tuple[Any, ...] = (
                    (self._spacing[axis], "Spacing", fine, widest / unit, self._steps[axis] / unit),
                    (
                        self._centre[axis],
                        "Centre",
                        *((f - origin) / unit for f in (*self.engine.bench.band, editing.centre(tones))),
                    ),
                )
                for control, label, low, high, value in ranges:
                    with control.hold_sync(), control.hold_trait_notifications():
                        control.min, control.max, control.step = (
                            np.floor(low / fine + 1e-6) * fine,
                            np.ceil(high / fine - 1e-6) * fine,
                            fine,
                        )
                        control.description = f"{label} {'xy'[axis]} ({name})"
                        slide_to(control, value)
                self._counts[axis].value, self._spacing[axis].disabled = len(tones), len(tones) == 1
            slide_to(self._total, 100 * self._light)
            self._table.show(self._shape.scaled(self._light), origin, unit, name)
            self._map.draw(self._shape)
            self._files.update()

    async def _refresh(self) -> None:
        engine = self.engine
        with LOCK:
            if engine.latest is not self._known and not engine.reserved and self._adopt():
                self._display()
        request = engine.latest
        state = (request, engine.calibration, engine.stats.running)
        if state == self._measured or engine.reserved or not is_settled(request):
            return
        self._measured, reach = state, "unknown"
        samples = await self._aside(lambda: engine.tap(32768)) / FULL_SCALE
        with suppress(AodlabError):
            reach = f"{100 * engine.calibration.reachable(self._shape):.1f} %" if engine.calibration else reach
        power, peak = 2 * (samples**2).mean(axis=0), np.abs(samples).max(axis=0)
        crest = " · ".join(f"{top / np.sqrt(p / 2):.2f}" if p else "–" for top, p in zip(peak, power, strict=True))
        each = ", x · y" * (len(power) == 2)
        facts = [
            ("Reachable light", reach),
            (f"rf power{each}", " · ".join(f"{p:.3f}" for p in power)),
            (f"Crest factor{each}", crest),
            ("Peak of full scale", f"{100 * peak.max():.0f} %"),
        ]
        self._readings.value = tiles(facts, ["Peak of full scale"] * bool(peak.max() >= 1))
