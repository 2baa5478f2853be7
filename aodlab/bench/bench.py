"""The instruments and their limits."""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from aodlab.base import html
from aodlab.base.arguments import positive
from aodlab.base.errors import AodlabError, warn
from aodlab.base.types import PathLike
from aodlab.base.units import MHz, band_text, time_text
from aodlab.bench import simulated
from aodlab.bench.options import BenchOptions
from aodlab.hardware.cameras import Camera, as_camera
from aodlab.hardware.card import Card, card_text
from aodlab.hardware.meters import PowerMeter, as_meter
from aodlab.patterns.pattern import Pattern, pair
from aodlab.simulation.instruments import SimulatedPhotodiode
from aodlab.simulation.physics import PAPER_BAND
from aodlab.synthesis.config import nyquist_message

_LOWEST_FREQUENCY = 1e4  # Hz; anything lower has lost its unit


class Bench:
    """A card, the limits of the AODs behind it, and the instruments that see the light.

    Make one with `Bench.load` or `Bench.simulated`. `power_meter` and `camera` can be set to any function that
    returns watts or an image; `reference_power` is the watts before the AODs, and `settle` the seconds that the
    meter needs after a change.
    """

    def __init__(self, card: Card, band: tuple[float, float], power_limit: float) -> None:
        low, high = pair("band", band)
        if not _LOWEST_FREQUENCY <= low < high:
            hint = " Frequencies are in Hz." if low < _LOWEST_FREQUENCY else ""
            raise AodlabError(f"The band is {low:g} to {high:g} Hz; it must rise, from 10 kHz or more.{hint}")
        if high >= card.sample_rate / 2:
            raise AodlabError(nyquist_message(card.sample_rate, (low, high)))
        if card.bandwidth is not None and high > card.bandwidth:
            warn(
                f"The card's output filter cuts off at {card.bandwidth / MHz:g} MHz, but the AODs' band reaches "
                f"{high / MHz:g} MHz, so its tones will be weakened. Set card.filter = false."
            )
        self._card, self._band, self._power_limit = card, (low, high), positive("power_limit", power_limit, 1)
        self.name = ""
        self.reference_power: float | None = None
        self.settle = 0.0
        self.scan: float | None = None  # metres in the focal plane for each Hz
        self.transit: float | None = None  # seconds in which the sound crosses the beam's waist
        self.photodiode: SimulatedPhotodiode | None = None
        self._meter: PowerMeter | None = None
        self._camera: Camera | None = None
        self.options = BenchOptions()
        self.on_reading: Callable[[Pattern | None, float], None] | None = None  # called by the procedures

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
        mode: str = "stream",
        frequency_tolerance: float | None = None,
        **physics: float,
    ) -> "Bench":
        """The paper's bench, simulated. Further keywords set its physics, as docs/model.md lists them.

        The "virtual" clock never underruns; the "wall" clock drains in real time. With `start="external"` the card
        waits for `bench.card.pulse_start()`. `mode` is "stream" or "replay", and `frequency_tolerance` the Hz by
        which a still tone may be moved to fit a loop: by default 0 and 1,000.
        """
        card = simulated.simulated_card(
            sample_rate, axes, clock, block_samples, blocks, start, restart, mode, frequency_tolerance
        )
        bench = cls(card, band, power_limit)
        simulated.add_optics(bench, card, seed, physics)
        return bench

    @classmethod
    def load(cls, path: PathLike) -> "Bench":
        """The bench that a TOML file describes. Hardware is opened when it is first used."""
        from aodlab.bench import loader  # late, so that `import aodlab` stays quick

        return loader.load(cls, path)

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
        return self.options.simulated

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

    def __repr__(self) -> str:
        parts = (self.name, "simulated" if self.is_simulated else "real", band_text(self.band))
        return f"<Bench: {', '.join(filter(None, parts))}>"

    def _repr_html_(self) -> str:
        return html.summary(repr(self)[1:-1], bench_facts(self))


def bench_facts(bench: Bench) -> list[tuple[str, str]]:
    least, most = bench.card.latency_bounds
    return [
        ("Card", card_text(bench.card)),
        ("Buffer latency", f"{time_text(least)} to {time_text(most)}"),
        ("Band", band_text(bench.band)),
        ("Power limit", f"{bench.power_limit:g} of full scale"),
    ]


def provenance(bench: Bench) -> dict[str, Any]:
    """What stored data says of the bench that it came from."""
    return {
        "source": "simulated" if bench.is_simulated else "measured",
        "bench": bench.options.description,
        "bench_seed": bench.options.seed,
        "full_scale_mv": bench.card.full_scale_mv,
    }
