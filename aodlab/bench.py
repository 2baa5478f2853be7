"""The instruments and their limits."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from aodlab import _html, _plugins
from aodlab._errors import AodlabError, PathLike, choice, integer, number, positive
from aodlab._files import MEGABYTE, as_path, decode, read_bytes
from aodlab._units import band_text, time_text
from aodlab.hardware.cameras import Camera, SavedImages, as_camera
from aodlab.hardware.card import Card
from aodlab.hardware.meters import PowerMeter, ThorlabsPM100, as_meter
from aodlab.hardware.realtime import RealTime
from aodlab.hardware.spectrum import SpectrumCard
from aodlab.patterns.pattern import Pattern, pair
from aodlab.simulation.card import SimulatedCard
from aodlab.simulation.instruments import SimulatedCamera, SimulatedMeter, SimulatedPhotodiode
from aodlab.simulation.optics import Optics
from aodlab.simulation.physics import PAPER_BAND, Physics
from aodlab.synthesis.prepare import nyquist

if TYPE_CHECKING:
    from aodlab._benchfile import BenchFile

_WALL_BUFFER = 0.1  # seconds; rides out a busy desktop
_MAX_RING_BYTES = 2**32


class Bench:
    """A card, the limits of the AODs behind it, and the instruments that see the light.

    Make one with `Bench.load` or `Bench.simulated`. `power_meter` and `camera` can be set to any function that
    returns watts or an image; `reference_power` is the watts before the AODs, and `settle` the seconds that the
    meter needs after a change.
    """

    def __init__(self, card: Card, band: tuple[float, float], power_limit: float) -> None:
        low, high = pair("band", band)
        if not 1e4 <= low < high:
            hint = " Frequencies are in Hz." if low < 1e4 else ""
            raise AodlabError(f"The band is {low:g} to {high:g} Hz; it must rise, from 10 kHz or more.{hint}")
        if high >= card.sample_rate / 2:
            raise AodlabError(nyquist(card.sample_rate, (low, high)))
        self._card, self._band, self._power_limit = card, (low, high), positive("power_limit", power_limit, 1)
        self.name = ""
        self.reference_power: float | None = None
        self.settle = 0.0
        self.scan: float | None = None  # metres in the focal plane for each Hz
        self.photodiode: SimulatedPhotodiode | None = None
        self._meter: PowerMeter | None = None
        self._camera: Camera | None = None
        self._optics: Optics | None = None
        self._realtime, self._backend = RealTime(), "auto"
        self._threads: int | None = None
        self._description = ""
        self._seed: int | None = None
        self._on_reading: Callable[[Pattern | None, float], None] | None = None  # of a procedure

    @classmethod
    def simulated(
        cls,
        *,
        sample_rate: float = 700e6,
        band: tuple[float, float] = PAPER_BAND,
        clock: str = "virtual",
        block_samples: int | None = None,
        blocks: int | None = None,
        seed: int | None = 0,
        axes: int = 2,
        power_limit: float = 1.0,
        start: str = "software",
        restart: bool = True,
        **physics: float,
    ) -> "Bench":
        """The paper's bench, simulated. Further keywords set its physics, as docs/model.md lists them.

        The "virtual" clock never underruns; the "wall" clock drains in real time. With `start="external"` the card
        waits for `bench.card.pulse_start()`.
        """
        rate, axes = number("sample_rate", sample_rate, 1e5, 1e11, " samples a second"), integer("axes", axes, 1, 2)
        wall = choice("clock", clock, ("virtual", "wall")) == "wall"
        size = 65536 if block_samples is None else integer("block_samples", block_samples, 1, 2**22)
        default = max(2, round(_WALL_BUFFER * min(rate, 1e9) / size)) if wall else 2
        count = integer("blocks", default if blocks is None else blocks, 2, _MAX_RING_BYTES // (2 * axes * size))
        external = choice("start", start, ("software", "external")) == "external"
        card = SimulatedCard(axes, rate, size, count, clock, external, restart)
        bench = cls(card, band, power_limit)
        parameters = Physics.of(physics)
        bench._seed = int(np.random.default_rng().integers(2**31)) if seed is None else integer("seed", seed, 0, 2**53)
        randoms = np.random.default_rng(bench._seed).spawn(2)
        optics = bench._optics = Optics(parameters, bench.band, rate, axes)
        bench._meter, bench._camera = (
            SimulatedMeter(optics, card, randoms[0]),
            SimulatedCamera(optics, card, randoms[1]),
        )
        bench.photodiode = SimulatedPhotodiode(optics, card)
        bench.reference_power, bench.scan = parameters.reference_power, parameters.scan
        bench.settle = max(0.0, 8 * parameters.meter_lag - parameters.meter_interval)
        settings = {"sample_rate": rate, "band": bench.band, "axes": axes, "power_limit": power_limit} | physics
        bench._description = f"Bench.simulated({', '.join(f'{k}={v}' for k, v in settings.items())})"
        return bench

    @classmethod
    def load(cls, path: PathLike) -> "Bench":
        """The bench that a TOML file describes. Hardware is opened when it is first used."""
        return cls._load(path, None)

    @classmethod
    def _load(cls, path: PathLike, seed: int | None) -> "Bench":
        from aodlab import _benchfile  # late, so that `import aodlab` stays quick

        text = decode(read_bytes(path, MEGABYTE), path)
        try:
            file = _benchfile.parse(text)
            bench = (
                cls._simulated_from(file, seed)
                if file.card.type == "simulated"
                else cls._real_from(file, as_path(path).parent)
            )
        except AodlabError as error:
            raise AodlabError(f"{path}: {error}".replace("The band", "aod.band")) from None
        bench.name, bench._description = file.name, text
        bench._backend, bench._threads = file.synthesis.backend, file.synthesis.threads
        bench._realtime = RealTime(tuple(file.realtime.cores), file.realtime.priority, file.realtime.lock_memory)
        return bench

    @classmethod
    def _simulated_from(cls, file: "BenchFile", seed: int | None) -> "Bench":
        card, physics = file.card, dict[str, Any](file.simulation)
        stated = physics.pop("seed", seed or 0)
        Physics.of(physics)
        block, blocks = card.sizes[:2] if card.buffers else (card.block_samples, card.blocks)
        return cls.simulated(
            sample_rate=card.sample_rate,
            band=pair("aod.band", file.aod.band),
            clock=card.clock,
            block_samples=block,
            blocks=blocks,
            seed=stated,
            axes=card.channels,
            power_limit=file.aod.power_limit or 1.0,
            start=card.start,
            restart=card.restart is not False,
            **physics,
        )

    @classmethod
    def _real_from(cls, file: "BenchFile", folder: Path) -> "Bench":
        table, meter, camera = file.card, file.power_meter, file.camera
        block, blocks, onboard = table.sizes
        card = SpectrumCard(
            path=table.path,
            serial=table.serial,
            axes=table.channels,
            sample_rate=table.sample_rate,
            full_scale_mv=table.full_scale_mv,
            filter=table.filter,
            reference_clock=table.reference_clock,
            block_samples=block,
            blocks=blocks,
            onboard_bytes=onboard,
            route=table.route,
            external_start=table.start == "external",
            trigger_line=table.trigger_line,
            marker_line=table.marker_line,
            restart=bool(table.restart),
        )
        bench = cls(card, pair("aod.band", file.aod.band), file.aod.power_limit or 0.0)
        bench.scan = file.aod.scan
        if meter:
            bench.reference_power, bench.settle = meter.reference_power, meter.settle
            if meter.resource:
                bench.power_meter = ThorlabsPM100(
                    meter.resource, meter.wavelength or 0, timeout=meter.timeout, library=meter.library
                )
            elif meter.plugin:
                bench.power_meter = _plugins.instrument(meter.plugin)
        if camera:
            bench.camera = (
                SavedImages(folder / as_path(camera.images), wait=camera.wait)
                if camera.images
                else _plugins.instrument(camera.plugin or "")
            )
        return bench

    @property
    def card(self) -> Card:
        return self._card

    @property
    def band(self) -> tuple[float, float]:
        """The lowest and highest frequency that may be played, in Hz."""
        return self._band

    @property
    def power_limit(self) -> float:
        """The largest mean rf power on each axis, as a fraction of the card's full scale."""
        return self._power_limit

    @property
    def is_simulated(self) -> bool:
        return self._optics is not None

    @property
    def power_meter(self) -> PowerMeter:
        if self._meter is None:
            raise AodlabError(
                "This bench has no power meter. Add one to the bench file, or set bench.power_meter to a function."
            )
        return self._meter

    @power_meter.setter
    def power_meter(self, meter: PowerMeter | Callable[[], float]) -> None:
        self._meter = as_meter(meter)

    @property
    def camera(self) -> Camera:
        if self._camera is None:
            raise AodlabError("This bench has no camera. Add one to the bench file, or set bench.camera to a function.")
        return self._camera

    @camera.setter
    def camera(self, camera: Camera | Callable[[], ArrayLike]) -> None:
        self._camera = as_camera(camera)

    def _wait(self, seconds: float) -> None:
        """Let the bench's time pass, which on the virtual clock takes none."""
        if isinstance(self._meter, SimulatedMeter):
            if seconds:
                self._meter._wait(seconds)
        elif isinstance(self._card, SimulatedCard) and not self._card.paced:
            self._card._slept += seconds
        else:
            time.sleep(seconds)

    def _provenance(self) -> dict[str, Any]:
        source = "simulated" if self.is_simulated else "measured"
        return {
            "source": source,
            "bench": self._description,
            "bench_seed": self._seed,
            "full_scale_mv": self.card.full_scale_mv,
        }

    def _facts(self) -> list[tuple[str, str]]:
        least, most = self.card.latency_bounds
        return [
            ("Card", repr(self.card)[1:-1]),
            ("Buffer latency", f"{time_text(least)} to {time_text(most)}"),
            ("Band", band_text(self.band)),
            ("Power limit", f"{self.power_limit:g} of full scale"),
        ]

    def __repr__(self) -> str:
        return (
            f"<Bench: {self.name + ', ' if self.name else ''}{'simulated' if self.is_simulated else 'real'}, "
            f"{band_text(self.band)}>"
        )

    def _repr_html_(self) -> str:
        return _html.summary(repr(self)[1:-1], self._facts())
