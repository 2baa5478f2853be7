"""The card, the instruments and the options of a simulated bench."""

import numpy as np

from aodlab.base.arguments import choice, integer, number
from aodlab.bench.instruments import Instruments
from aodlab.bench.options import BenchOptions
from aodlab.hardware.card import (
    DEFAULT_TOLERANCES,
    MAX_BLOCK_SAMPLES,
    MAX_FREQUENCY_TOLERANCE,
    MAX_MARKERS,
    MAX_RING_BYTES,
)
from aodlab.simulation.card import SimulatedCard
from aodlab.simulation.instruments import SimulatedCamera, SimulatedMeter, SimulatedPhotodiode
from aodlab.simulation.optics import Optics
from aodlab.simulation.physics import Physics

_DEFAULT_BLOCK_SAMPLES = 65536
_MIN_BLOCKS = 2
_BYTES_PER_VALUE = 2
# The duration of the ring buffer on the wall clock, in seconds. It outlasts the stalls of a busy desktop.
_WALL_CLOCK_BUFFER = 0.1
# No computer keeps up with more samples per second than this, so a larger ring buffer would be wasted.
_MAX_BUFFERED_RATE = 1e9
# The power meter has settled after this many of its time constants.
_SETTLING_TIME_CONSTANTS = 8


def create_simulated_card(
    *,
    sample_rate: float,
    axes: int,
    clock: str,
    block_samples: int | None,
    blocks: int | None,
    start: str,
    restart: bool,
    mode: str,
    frequency_tolerance: float | None,
    markers: int,
) -> SimulatedCard:
    """Check the arguments of `Bench.simulated` that concern the card, fill in their defaults, and create it."""
    sample_rate = number("sample_rate", sample_rate, 1e5, 1e11, " samples a second")
    axes = integer("axes", axes, 1, 2)
    clock = choice("clock", clock, ("virtual", "wall"))

    if block_samples is None:
        block_samples = _DEFAULT_BLOCK_SAMPLES
    block_samples = integer("block_samples", block_samples, 1, MAX_BLOCK_SAMPLES)
    if blocks is None:
        blocks = _default_block_count(clock, sample_rate, block_samples)
    block_bytes = _BYTES_PER_VALUE * axes * block_samples
    blocks = integer("blocks", blocks, _MIN_BLOCKS, MAX_RING_BYTES // block_bytes)

    external_start = choice("start", start, ("software", "external")) == "external"
    mode = choice("mode", mode, DEFAULT_TOLERANCES)
    if frequency_tolerance is None:
        frequency_tolerance = DEFAULT_TOLERANCES[mode]
    frequency_tolerance = number("frequency_tolerance", frequency_tolerance, 0, MAX_FREQUENCY_TOLERANCE, " Hz")
    markers = integer("markers", markers, 0, MAX_MARKERS)
    return SimulatedCard(
        axes, sample_rate, block_samples, blocks, clock, external_start, restart, mode, frequency_tolerance, markers
    )


def _default_block_count(clock: str, sample_rate: float, block_samples: int) -> int:
    if clock == "virtual":
        return _MIN_BLOCKS
    buffered_samples = _WALL_CLOCK_BUFFER * min(sample_rate, _MAX_BUFFERED_RATE)
    return max(_MIN_BLOCKS, round(buffered_samples / block_samples))


def resolve_seed(seed: int | None) -> int:
    """Check a seed, or draw one at random in place of None, so that it can be recorded."""
    if seed is None:
        return int(np.random.default_rng().integers(2**31))
    return integer("seed", seed, 0, 2**53)


def create_simulated_instruments(
    card: SimulatedCard, band: tuple[float, float], physics: Physics, seed: int
) -> Instruments:
    """Create the simulated AODs, and return the instruments that measure their light."""
    meter_random, camera_random = np.random.default_rng(seed).spawn(2)
    optics = Optics(physics, band, card.sample_rate, card.axes)
    # A reading itself takes meter_interval, which counts towards the settling time.
    settle = max(0.0, _SETTLING_TIME_CONSTANTS * physics.meter_lag - physics.meter_interval)
    return Instruments(
        power_meter=SimulatedMeter(optics, card, meter_random),
        camera=SimulatedCamera(optics, card, camera_random),
        photodiode=SimulatedPhotodiode(optics),
        reference_power=physics.reference_power,
        settle=settle,
        scan=physics.scan,
        transit=physics.transit,
    )


def create_simulated_options(
    card: SimulatedCard, band: tuple[float, float], power_limit: float, seed: int, physics_keywords: dict[str, float]
) -> BenchOptions:
    """Return options that describe the bench twice: as a call of `Bench.simulated`, and as a bench file."""
    keywords: dict[str, object] = {
        "sample_rate": card.sample_rate,
        "band": band,
        "axes": card.axes,
        "power_limit": power_limit,
    }
    if card.mode != "stream":
        keywords["mode"] = repr(card.mode)
    if card.markers:
        keywords["markers"] = card.markers
    keywords.update(physics_keywords)
    arguments = ", ".join(f"{name}={value}" for name, value in keywords.items())

    physics = Physics.from_keywords(physics_keywords)
    file_lines = [
        "[card]",
        'type = "simulated"',
        f'mode = "{card.mode}"',
        f"channels = {card.axes}",
        f"sample_rate = {card.sample_rate}",
        *([f"markers = {card.markers}"] if card.markers else []),
        "[aod]",
        f"band = {list(band)}",
        f"power_limit = {power_limit}",
        "[simulation]",
        f"seed = {seed}",
        *(f"{name} = {getattr(physics, name)}" for name in physics_keywords),
    ]
    return BenchOptions(
        description=f"Bench.simulated({arguments})", equivalent_file="\n".join(file_lines), simulated=True, seed=seed
    )
