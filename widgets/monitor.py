"""What is really streamed."""

import math
import time
from collections.abc import Iterator
from typing import Any

import ipywidgets as w
import numpy as np

from aodlab.base.errors import AodlabError, StreamError
from aodlab.base.types import Floats
from aodlab.base.units import MHz, time_text
from aodlab.bench import Bench
from aodlab.hardware.cameras import Camera, SavedImages
from aodlab.patterns.sequence import Sequence
from aodlab.plots.live import Scope
from aodlab.procedures.arrays import thumbnail
from aodlab.simulation.instruments import SimulatedCamera
from aodlab.simulation.viewfinder import Viewfinder
from aodlab.widgets.controls import LOCK, Picture, heading, styled, tiles
from aodlab.widgets.panel import Panel, is_settled

_WIDTH = 380
_HELD_REST = 2.0  # seconds between pictures
_LIVE_REST = 0.3
_LONGEST = 20e-3  # seconds of a looped sequence that one exposure takes in


def _camera_of(bench: Bench) -> Camera | None:
    try:
        return bench.camera
    except AodlabError:
        return None


class MonitorPanel(Panel):
    """The camera, the spectrum and waveform of the card's samples, and the stream's counters."""

    def _build(self) -> Any:
        bench = self.engine.bench
        camera = _camera_of(bench)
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
        ticket = engine.latest
        running = engine.stats.running
        settled = is_settled(ticket)
        state = (ticket, settled, running, engine.calibration)
        looping = ticket is not None and ticket.repeating
        lap = ticket.asked.duration if ticket and looping and isinstance(ticket.asked, Sequence) else math.inf
        try:
            if engine.reserved and now < self._next_picture:
                return
            if state != self._seen or (now > self._next_picture and not self._exposure):
                whole_lap = self._finder is not None and settled and lap <= _LONGEST
                await self._look(lap if whole_lap else 0.0)
                self._seen = state
                self._pictured = ticket if settled else None
                # A held pattern's simulated picture stays as it is, and a loop's once it is fully exposed.
                held = self._finder is not None and settled and not engine.reserved and not looping
                rest = _HELD_REST if held else _LIVE_REST
                self._next_picture = math.inf if whole_lap else time.monotonic() + rest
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
        camera = _camera_of(engine.bench)
        if finder:
            self._exposure, self._long = finder.exposing(samples), exposure
            await self._develop()
        elif camera is None or isinstance(camera, SavedImages) or engine.reserved:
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
