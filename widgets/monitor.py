"""What is really played, and how even it is."""

import math
import time
from collections.abc import Iterator
from typing import Any

import ipywidgets as w
import numpy as np
from bokeh.layouts import column

from aodlab.base.errors import AodlabError, StreamError, collected_warnings
from aodlab.base.types import Floats, Samples
from aodlab.base.units import time_text
from aodlab.bench import Bench
from aodlab.engine.offline_render import offline_renderer
from aodlab.engine.ticket import Ticket
from aodlab.hardware.cameras import Camera, SavedImages
from aodlab.patterns.pattern import Pattern, as_continuing
from aodlab.patterns.sequence import Sequence
from aodlab.plots.live import CameraView, Scope
from aodlab.procedures.arrays import equalise, thumbnail
from aodlab.procedures.uniformity import Uniformity, measure_uniformity
from aodlab.simulation.instruments import SimulatedCamera
from aodlab.simulation.preview_camera import PreviewCamera
from aodlab.widgets.controls import LOCK, Note, Picture, button, heading, row, styled, tiles, toggle
from aodlab.widgets.panel import Panel, is_settled
from aodlab.widgets.shared import Preview

_WIDTH = 336
_HELD_REST = 2.0  # seconds between pictures
_LIVE_REST = 0.3
_SURVEY_DELAY = 0.4  # seconds, so that a slider's drag is left alone
_LONGEST = 20e-3  # seconds of a looped sequence that one exposure takes in
_DARKEST_WHITE = 1e-9  # watts on a simulated pixel
_EQUALISING_ROUNDS = 3
_NOWHERE = np.empty(0)


def _camera_of(bench: Bench) -> Camera | None:
    try:
        return bench.camera
    except AodlabError:
        return None


class MonitorPanel(Panel):
    """The camera and its spots, the spectrum and waveform of the card's samples, and the engine's counters."""

    def _build(self) -> Any:
        bench = self.engine.bench
        self._view, self._scope = CameraView(_WIDTH), Scope(bench.band, bench.card.sample_rate, _WIDTH)
        self._title, self._counters, self._note = heading("Camera", flex="1"), w.HTML(), Note()
        self._unshown = Note()
        self._fixed = toggle("Fix scale", "Keep the present white level")
        self._log = toggle("Log", "Show 40 dB, for ghosts")
        tip = "Trim rows and columns from the camera. The light is switched meanwhile, so atoms are lost."
        self._equalise = button("Equalise", self._start_equalising, self._note, tooltip=tip)
        self._live = button("Back to live", lambda: setattr(self._shared, "preview", None), self._note)
        self._live.layout.display = "none"
        for control in (self._fixed, self._log):
            self._inputs.watch(control, self._note, self._redraw)
        self._finders: dict[object, PreviewCamera] = {}
        self._pictured: object = None  # the request that the picture shows, once it has settled
        self._previewed: Preview | None = None
        self._seen: tuple[object, ...] = ()
        self._exposure: Iterator[tuple[Floats, float]] | None = None
        self._shown: tuple[Floats, PreviewCamera | tuple[int, ...]] | None = None  # with its finder, or its full shape
        self._white = 0.0
        self._unsurveyed: Samples | Floats | None = None  # what the next survey is made from
        self._survey: Uniformity | None = None
        self._next_picture = self._next_count = self._next_survey = 0.0
        self._count()
        parts = [
            row(self._title, self._live, height="22px"),
            Picture(column(self._view.plot, self._scope.layout)),
            row(self._fixed, self._log, self._equalise),
            self._note,
            self._counters,
        ]
        return styled(w.VBox(parts, layout={"width": f"{_WIDTH + 22}px"}), "body")

    def _finder(self, twin: bool = False) -> PreviewCamera | None:
        """A real bench's `twin` is a simulated one, for previews."""
        bench = self.engine.bench
        camera = _camera_of(bench)
        key = camera if isinstance(camera, SimulatedCamera) else None
        if key not in self._finders and (key or twin):
            like = (
                key or Bench.simulated(sample_rate=bench.card.sample_rate, band=bench.band, axes=bench.card.axes).camera
            )
            assert isinstance(like, SimulatedCamera)
            self._finders[key] = PreviewCamera(like)
        return self._finders[key] if key or twin else None

    def _count(self) -> None:
        stats, card = self.engine.stats, self.engine.bench.card
        has_deadline = card.paced and card.mode == "stream"
        facts = [
            ("Spread, rms", "–" if self._survey is None else f"{100 * self._survey.spread:.1f} %"),
            *[("Load", f"{100 * stats.load:.0f} %")] * has_deadline,
            ("Underruns", f"{stats.underruns:,}"),
            ("Clipped", f"{stats.clipped:,}"),
            ("Capped", f"{stats.capped:,}"),
            ("Latency", time_text(float(f"{stats.latency:.3g}"))),
        ]
        alarms = {
            "Load": stats.load > 0.9,
            "Underruns": stats.underruns,
            "Clipped": stats.clipped,
            "Capped": stats.capped,
        }
        self._counters.value = tiles(facts, (name for name, raised in alarms.items() if raised))

    async def _refresh(self) -> None:
        engine, now = self.engine, time.monotonic()
        if now > self._next_count:
            self._next_count = now + 0.5
            self._count()
        ticket, preview = engine.latest, self._shared.preview
        if preview is not None and preview.during is not ticket:
            preview = self._shared.preview = None
        self._live.layout.display = "none" if preview is None else None
        if preview is not None:
            return await self._show_preview(preview)
        try:
            await self._watch(ticket, now)
        except StreamError:  # closed or faulted meanwhile, which the bar shows
            self._seen = ()

    async def _watch(self, ticket: Ticket | None, now: float) -> None:
        engine = self.engine
        settled, finder = is_settled(ticket), self._finder()
        state = (ticket, settled, engine.stats.running, engine.calibration, self._shared.ruler, finder, engine.reserved)
        looping = ticket is not None and ticket.repeating
        lap = ticket.asked.duration if ticket and looping and isinstance(ticket.asked, Sequence) else math.inf
        if engine.reserved and now < self._next_picture:
            return
        if state != self._seen or (now > self._next_picture and not self._exposure):
            changed = state != self._seen
            if changed:
                self._forget_survey()
            whole_lap = finder is not None and settled and lap <= _LONGEST
            raw = await self._look(finder, lap if whole_lap else 0.0)
            self._seen, self._previewed = state, None
            self._pictured = ticket if settled else None
            still = settled and not engine.reserved and not looping
            self._unsurveyed = (raw if changed or not finder else self._unsurveyed) if still else None
            # A held pattern's simulated picture stays as it is, and a loop's once it is fully exposed.
            rest = _HELD_REST if still and finder else _LIVE_REST
            self._next_picture = math.inf if whole_lap else time.monotonic() + rest
        elif self._exposure and finder:
            await self._develop(finder)
        if self._unsurveyed is not None and now > self._next_survey and not self._is_busy("survey"):
            self._start_survey(finder, self._unsurveyed)

    async def _look(self, finder: PreviewCamera | None, exposure: float) -> Samples | Floats | None:
        engine = self.engine
        window = finder.window if finder else 16384
        samples = await self._aside(lambda: engine.tap(window + round(exposure * engine.bench.card.sample_rate)))
        with LOCK:
            self._scope.draw(samples[:window])
            self._view.draw_atoms(_NOWHERE, _NOWHERE, [])
        camera = _camera_of(engine.bench)
        if finder:
            self._exposure, self._long = finder.exposing(samples), exposure
            await self._develop(finder)
            return samples
        if camera is None or isinstance(camera, SavedImages) or engine.reserved:
            self._title.value = "Camera: " + ("none on this bench" if camera is None else "left to the procedures")
            self._show(np.zeros((1, 1)), (1, 1))
            return None
        image = np.asarray(await self._aside(camera.snap))
        small = thumbnail(image)
        self._title.value = "Camera"
        self._show(small - np.median(small), image.shape)
        return image

    async def _develop(self, finder: PreviewCamera) -> None:
        exposure = self._exposure
        assert exposure
        image, done = await self._aside(lambda: next(exposure))
        self._show(image, finder)
        span = f", one loop of {time_text(self._long)}" if self._long else ""
        self._title.value = "Simulated camera" + (f", exposing: {100 * done:.0f} %" if done < 1 else span)
        self._exposure = exposure if done < 1 else None

    async def _show_preview(self, preview: Preview) -> None:
        if preview is self._previewed:
            return
        finder, rate = self._finder(twin=True), self.engine.bench.card.sample_rate
        assert finder

        def look() -> tuple[Samples, Floats]:
            with offline_renderer(self.engine, preview.sequence, finder.window) as recording:
                samples = recording(round(preview.time * rate) - finder.window // 2, finder.window)
            both = np.pad(samples, ((0, 0), (0, self.engine.bench.card.axes - samples.shape[1])))
            return samples, next(finder.exposing(both))[0]

        first = self._previewed is None or self._previewed.sequence is not preview.sequence
        self._previewed, self._seen = preview, ()
        self._forget_survey()
        samples, image = await self._aside(look)
        with LOCK:
            self._scope.draw(samples)
            self._show(image, finder, keep_white=not first)  # so that a ramp is seen to dim
            self._title.value = f"Simulated preview at {time_text(float(f'{preview.time:.3g}'))}"
            if preview.atoms is None:
                self._view.draw_atoms(_NOWHERE, _NOWHERE, [])
            else:
                atoms = preview.atoms.sel(time=preview.time, method="nearest")
                y = atoms.y.values + (finder.low + finder.width / 2) * (samples.shape[1] == 1)
                place = self._shared.ruler.place
                self._view.draw_atoms(place(atoms.x.values), place(y), atoms.survived.values.tolist())

    def _show(self, image: Floats, source: PreviewCamera | tuple[int, ...], keep_white: bool = False) -> None:
        with LOCK:
            self._shown = image, source
            if not (self._fixed.value and self._white):
                self._white = max(float(image.max()), _DARKEST_WHITE, self._white * keep_white)
            self._draw()

    def _redraw(self) -> None:
        if self._shown:
            self._show(*self._shown)

    def _draw(self) -> None:
        assert self._shown
        (image, source), ruler = self._shown, self._shared.ruler
        if isinstance(source, PreviewCamera):
            start, size = ruler.place(source.low), source.width / ruler.unit
            self._view.draw(image, (start, start, size, size), ruler.name, self._white, self._log.value)
        else:
            self._view.draw(image, (0, 0, source[1], source[0]), "pixels", self._white, self._log.value)

    def _forget_survey(self) -> None:
        self._survey, self._unsurveyed = None, None
        self._next_survey = time.monotonic() + _SURVEY_DELAY
        with LOCK:
            self._view.label(_NOWHERE, _NOWHERE, [])

    def _start_survey(self, finder: PreviewCamera | None, raw: Any) -> None:
        pattern, seen = self.engine.pattern, self._seen
        self._unsurveyed, self._next_survey = None, time.monotonic() + _HELD_REST

        def measure() -> Uniformity | None:
            with collected_warnings():
                try:
                    return (
                        measure_uniformity(finder.sharp(raw) if finder else raw, pattern, bool(finder))
                        if pattern
                        else None
                    )
                except AodlabError:  # it shows no grid
                    return None

        def measured(found: Uniformity | None) -> None:
            if seen == self._seen:
                self._survey, self._next_count = found, 0.0
                texts = [f"{100 * value:.1f} % of the mean" for value in found.relative] if found else []
                self._view.label(found.across if found else _NOWHERE, found.down if found else _NOWHERE, texts)

        self._in_background("survey", measure, measured, self._unshown)

    def _start_equalising(self) -> None:
        self._require_free()
        engine, pattern = self.engine, self.engine.pattern
        if pattern is None or pattern.raw or not pattern.efficiency:
            raise AodlabError("Show a pattern first, with model control on.")
        halt = self._halt()

        def work() -> tuple[Pattern, Any]:
            try:
                trimmed, data = equalise(engine, pattern, _EQUALISING_ROUNDS)
            except AodlabError:
                if not halt.is_set():
                    engine.glide(as_continuing(pattern))
                raise
            return trimmed, data

        def done(found: tuple[Pattern, Any]) -> None:
            trimmed, data = found
            if not halt.is_set():
                engine.glide(trimmed)
                before, after = (100 * float(data[name]) for name in ("spread_before", "spread"))
                self._note.say(f"The spread went from {before:.1f} to {after:.1f} %.", quiet=True)

        self._in_background("equalise", work, done, self._note)
        self._note.say("Equalising…", quiet=True)
