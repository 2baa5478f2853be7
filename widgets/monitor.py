"""What is really streamed."""

import time
from collections.abc import Iterator
from typing import Any

import ipywidgets as w
import numpy as np

from aodlab._errors import Floats, StreamError
from aodlab._units import MHz, time_text
from aodlab.hardware.cameras import SavedImages
from aodlab.patterns.sequence import Sequence
from aodlab.plots.live import Scope
from aodlab.procedures.arrays import thumbnail
from aodlab.simulation.instruments import SimulatedCamera
from aodlab.simulation.viewfinder import Viewfinder
from aodlab.widgets.controls import LOCK, Picture, heading, styled, tiles
from aodlab.widgets.panel import Panel

_WIDTH = 380
_LONGEST = 20e-3  # seconds of a looped sequence that one exposure takes in


class MonitorPanel(Panel):
    """The camera, the spectrum and waveform of the card's samples, and the stream's counters."""

    def _build(self) -> Any:
        bench = self.engine.bench
        camera = bench._camera
        self._finder = Viewfinder(camera) if isinstance(camera, SimulatedCamera) else None
        self._scope = Scope(bench.band, bench.card.sample_rate, self._finder is not None, _WIDTH)
        self._title, self._counters = heading("Camera"), w.HTML()
        self._pictured: object = None  # the request that the picture shows, once it has settled
        self._seen: tuple[object, ...] = ()
        self._exposure: Iterator[tuple[Floats, float]] | None = None
        self._next_picture = self._next_count = 0.0
        self._count()
        return styled(
            w.VBox([self._title, Picture(self._scope.layout), self._counters], layout={"width": f"{_WIDTH + 24}px"}),
            "body",
        )

    def _count(self) -> None:
        stats, paced = self.engine.stats, self.engine.bench.card.paced
        facts = [
            ("Load", f"{100 * stats.load:.0f} %" if paced else "no deadline"),
            ("Underruns", f"{stats.underruns:,}"),
            ("Clipped", f"{stats.clipped:,}"),
            ("Capped", f"{stats.capped:,}"),
            ("Latency", time_text(float(f"{stats.latency:.3g}"))),
        ]
        alarms = {
            "Load": paced and stats.load > 0.9,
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
        request, asked, running = engine._latest, engine._asked, engine._output.running
        settled = request is None or request.state >= 2 or not running
        state = (request, settled, running, engine.calibration)
        looping = engine._repeating and running and isinstance(asked, Sequence)
        try:
            if engine._measuring and now < self._next_picture:
                return
            if state != self._seen or (now > self._next_picture and not self._exposure):
                long = bool(
                    self._finder and looping and settled and isinstance(asked, Sequence) and asked.duration <= _LONGEST
                )
                await self._look(asked.duration if long and isinstance(asked, Sequence) else 0.0)
                self._seen, self._pictured = state, request if settled else None
                # A held pattern's simulated picture stays as it is, and a loop's once it is fully exposed.
                still = self._finder and settled and not engine._measuring and (long or not looping)
                self._next_picture = time.monotonic() + (1e9 if long else 2.0 if still else 0.3)
            elif self._exposure:
                await self._develop()
        except StreamError:  # closed or faulted meanwhile, which the bar shows
            self._seen = ()

    async def _look(self, exposure: float) -> None:
        engine, finder = self.engine, self._finder
        window = finder.window if finder else 16384
        samples = await self._aside(lambda: engine.tap(window + round(exposure * engine.bench.card.sample_rate)))
        with LOCK:
            self._scope.draw_samples(samples[:window])
        camera = engine.bench._camera
        if finder:
            self._exposure, self._long = finder.exposing(samples), exposure
            await self._develop()
        elif camera is None or isinstance(camera, SavedImages) or engine._measuring:
            self._title.value = "Camera: " + ("none on this bench" if camera is None else "left to the procedures")
        else:
            image = await self._aside(camera.snap)
            with LOCK:
                self._title.value = "Camera"
                self._scope.draw_image(thumbnail(image), (0, 0, np.shape(image)[1], np.shape(image)[0]))

    async def _develop(self) -> None:
        exposure, finder = self._exposure, self._finder
        assert exposure and finder
        image, done = await self._aside(lambda: next(exposure))
        with LOCK:
            self._scope.draw_image(
                image, (finder.low / MHz, finder.low / MHz, finder.width / MHz, finder.width / MHz), 1e-9
            )
        span = f", one loop of {time_text(self._long)}" if self._long else ""
        self._title.value = "Simulated camera" + (f", exposing: {100 * done:.0f} %" if done < 1 else span)
        self._exposure = exposure if done < 1 else None
