"""Puts the simulated bench together."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from aodlab.base.arguments import choice, integer, number
from aodlab.hardware.card import MAX_BLOCK_SAMPLES, MAX_RING_BYTES, MAX_TOLERANCE, MODES
from aodlab.simulation.card import SimulatedCard
from aodlab.simulation.instruments import SimulatedCamera, SimulatedMeter, SimulatedPhotodiode
from aodlab.simulation.optics import Optics
from aodlab.simulation.physics import Physics

if TYPE_CHECKING:
    from aodlab.bench.bench import Bench

_BLOCK_SAMPLES = 65536
_WALL_BUFFER = 0.1  # seconds; rides out a busy desktop
_FASTEST_BUFFERED = 1e9  # samples a second; no computer keeps up with more, so a larger ring would be wasted
_SETTLING_LAGS = 8


def simulated_card(
    sample_rate: float,
    axes: int,
    clock: str,
    block_samples: int | None,
    blocks: int | None,
    start: str,
    restart: bool,
    mode: str,
    frequency_tolerance: float | None,
) -> SimulatedCard:
    rate = number("sample_rate", sample_rate, 1e5, 1e11, " samples a second")
    axes = integer("axes", axes, 1, 2)
    wall = choice("clock", clock, ("virtual", "wall")) == "wall"
    size = _BLOCK_SAMPLES if block_samples is None else integer("block_samples", block_samples, 1, MAX_BLOCK_SAMPLES)
    if blocks is None:
        blocks = max(2, round(_WALL_BUFFER * min(rate, _FASTEST_BUFFERED) / size)) if wall else 2
    count = integer("blocks", blocks, 2, MAX_RING_BYTES // (2 * axes * size))
    external = choice("start", start, ("software", "external")) == "external"
    usual = MODES[choice("mode", mode, MODES)]
    tolerance = (
        usual
        if frequency_tolerance is None
        else number("frequency_tolerance", frequency_tolerance, 0, MAX_TOLERANCE, " Hz")
    )
    return SimulatedCard(axes, rate, size, count, clock, external, restart, mode, tolerance)


def add_optics(bench: "Bench", card: SimulatedCard, seed: int | None, physics: dict[str, float]) -> None:
    """The simulated AODs, and the instruments that look at their light."""
    parameters = Physics.of(physics)
    seed = int(np.random.default_rng().integers(2**31)) if seed is None else integer("seed", seed, 0, 2**53)
    meter_noise, camera_noise = np.random.default_rng(seed).spawn(2)
    optics = Optics(parameters, bench.band, card.sample_rate, card.axes)
    bench.power_meter = SimulatedMeter(optics, card, meter_noise)
    bench.camera = SimulatedCamera(optics, card, camera_noise)
    bench.photodiode = SimulatedPhotodiode(optics)
    bench.reference_power = parameters.reference_power
    bench.scan = parameters.scan
    bench.transit = parameters.transit
    bench.settle = max(0.0, _SETTLING_LAGS * parameters.meter_lag - parameters.meter_interval)
    settings = {
        "sample_rate": card.sample_rate,
        "band": bench.band,
        "axes": card.axes,
        "power_limit": bench.power_limit,
    }
    if card.mode != "stream":
        settings["mode"] = repr(card.mode)
    call = ", ".join(f"{key}={value}" for key, value in (settings | physics).items())
    lines = [
        f'[card]\ntype = "simulated"\nmode = "{card.mode}"\nchannels = {card.axes}\nsample_rate = {card.sample_rate}',
        f"[aod]\nband = {list(bench.band)}\npower_limit = {bench.power_limit}",
        f"[simulation]\nseed = {seed}",
        *(f"{key} = {getattr(parameters, key)}" for key in physics),
    ]
    bench.options = replace(
        bench.options, description=f"Bench.simulated({call})", as_file="\n".join(lines), simulated=True, seed=seed
    )
