"""Puts together the bench that a file describes."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aodlab.base import plugins
from aodlab.base.errors import AodlabError
from aodlab.base.files import MEGABYTE, as_path, decode, read_bytes
from aodlab.base.settings_table import validated
from aodlab.base.types import PathLike
from aodlab.bench.schema import SIMULATED, BenchFile, SimulatedSettings, parse
from aodlab.hardware.cameras import SavedImages
from aodlab.hardware.card import Card
from aodlab.hardware.meters import ThorlabsPM100
from aodlab.hardware.realtime import RealTime
from aodlab.patterns.pattern import pair
from aodlab.simulation.physics import Physics

if TYPE_CHECKING:
    from aodlab.bench.bench import Bench


def load(kind: "type[Bench]", path: PathLike, seed: int = 0) -> "Bench":
    """`seed` is for a simulated bench whose file gives none."""
    text = decode(read_bytes(path, MEGABYTE), path)
    try:
        file = parse(text)
        keys = {key: value for key, value in file.card.items() if key != "type"}
        if file.card_type == SIMULATED:
            bench = _simulated(kind, file, keys, seed)
        else:
            bench = _real(kind, file, keys, as_path(path).parent)
    except AodlabError as error:
        raise AodlabError(f"{path}: {error}".replace("The band", "aod.band")) from None
    bench.name = file.name
    bench.options = replace(
        bench.options,
        description=text,
        path=as_path(path).absolute(),
        backend=file.synthesis.backend,
        threads=file.synthesis.threads,
        realtime=RealTime(tuple(file.realtime.cores), file.realtime.priority, file.realtime.lock_memory),
    )
    return bench


def _simulated(kind: "type[Bench]", file: BenchFile, keys: dict[str, Any], seed: int) -> "Bench":
    card = validated(SimulatedSettings, keys, "card")
    physics = dict[str, Any](file.simulation)
    seed = physics.pop("seed", seed)
    Physics.of(physics)  # so that no key of [simulation] is taken for another argument
    block_samples, blocks = card.ring if card.buffers else (card.block_samples, card.blocks)
    return kind.simulated(
        sample_rate=card.sample_rate,
        band=pair("aod.band", file.aod.band),
        clock=card.clock,
        block_samples=block_samples,
        blocks=blocks,
        seed=seed,
        axes=card.channels,
        power_limit=file.aod.power_limit or 1.0,
        start=card.start,
        restart=card.restart is not False,
        mode=card.mode,
        frequency_tolerance=card.frequency_tolerance,
        **physics,
    )


def _real(kind: "type[Bench]", file: BenchFile, keys: dict[str, Any], folder: Path) -> "Bench":
    card = plugins.create_from_table("card", file.card_type, Card, keys, also=(SIMULATED,))
    bench = kind(card, pair("aod.band", file.aod.band), file.aod.power_limit or 0.0)
    bench.scan = file.aod.scan
    bench.transit = file.aod.transit
    if meter := file.power_meter:
        bench.reference_power = meter.reference_power
        bench.settle = meter.settle
        if meter.resource:
            bench.power_meter = ThorlabsPM100(
                meter.resource,
                meter.wavelength or 0,
                timeout=meter.timeout,
                library=meter.library,
                averages=meter.averages,
                most_power=meter.most_power,
            )
        elif meter.plugin:
            bench.power_meter = plugins.instrument(meter.plugin)
    if camera := file.camera:
        if camera.images:
            bench.camera = SavedImages(folder / as_path(camera.images), wait=camera.wait)
        else:
            bench.camera = plugins.instrument(camera.plugin or "")
    return bench
