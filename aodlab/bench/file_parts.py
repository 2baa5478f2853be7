"""The card, the instruments and the options that a bench file describes."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from aodlab.base import plugins
from aodlab.base.files import as_path
from aodlab.base.settings_table import validated
from aodlab.bench.instruments import Instruments
from aodlab.bench.options import BenchOptions
from aodlab.bench.schema import SIMULATED, BenchFile, CameraTable, MeterTable, SimulatedCardSettings
from aodlab.hardware.basler import BaslerCamera
from aodlab.hardware.cameras import Camera, SavedImages, as_camera
from aodlab.hardware.card import Card
from aodlab.hardware.meters import PowerMeter, ThorlabsPM100, as_meter
from aodlab.hardware.pylablib_cameras import PylablibCamera
from aodlab.hardware.realtime import RealTime
from aodlab.patterns.pattern import checked_pair
from aodlab.simulation.physics import Physics


def simulated_bench_arguments(file: BenchFile, default_seed: int) -> dict[str, Any]:
    """Return the keywords with which `Bench.simulated` creates the bench that the file describes."""
    card = validated(SimulatedCardSettings, file.card_keys, "card")
    physics = dict(file.simulation)
    seed = physics.pop("seed", default_seed)
    # Checking the keys now keeps one such as simulation.axes from being taken for another argument.
    Physics.from_keywords(physics)
    block_samples, blocks = card.ring if card.buffers else (card.block_samples, card.blocks)
    return {
        "sample_rate": card.sample_rate,
        "band": checked_pair("aod.band", file.aod.band),
        "clock": card.clock,
        "block_samples": block_samples,
        "blocks": blocks,
        "seed": seed,
        "axes": card.channels,
        "power_limit": file.aod.power_limit or 1.0,
        "start": card.start,
        "restart": True if card.restart is None else card.restart,
        "mode": card.mode,
        "frequency_tolerance": card.frequency_tolerance,
        "markers": card.markers,
        **physics,
    }


def create_card(file: BenchFile) -> Card:
    """Create the real card that the file names, without opening it."""
    card: Card = plugins.create_from_table("card", file.card_type, Card, file.card_keys, also=(SIMULATED,))
    return card


def create_instruments(file: BenchFile, folder: Path) -> Instruments:
    """Create the instruments of a real bench. Paths in the file are relative to ``folder``."""
    meter = file.power_meter
    return Instruments(
        power_meter=_create_meter(meter) if meter else None,
        camera=_create_camera(file.camera, folder) if file.camera else None,
        photodiode=None,
        reference_power=meter.reference_power if meter else None,
        settle=meter.settle if meter else 0.0,
        scan=file.aod.scan,
        transit=file.aod.transit,
    )


def _create_meter(table: MeterTable) -> PowerMeter | None:
    """Create the power meter, or return None if the table leaves it to be set from Python."""
    if table.resource:
        return ThorlabsPM100(
            table.resource,
            table.wavelength or 0,
            timeout=table.timeout,
            library=table.library,
            averages=table.averages,
            most_power=table.most_power,
        )
    if table.plugin:
        return as_meter(plugins.open_instrument(table.plugin))
    return None


def _create_camera(table: CameraTable, folder: Path) -> Camera:
    if table.type:
        keys = table.model_dump(exclude_unset=True, exclude={"type", "images", "plugin"})
        return BaslerCamera(**keys) if table.type == "basler" else PylablibCamera(table.type, **keys)
    if table.images:
        return SavedImages(folder / as_path(table.images), wait=table.wait)
    return as_camera(plugins.open_instrument(table.plugin or ""))


def update_options(options: BenchOptions, file: BenchFile, text: str, path: Path) -> BenchOptions:
    """Return a copy of the options that holds the file's text, path and settings."""
    return replace(
        options,
        description=text,
        path=path.absolute(),
        backend=file.synthesis.backend,
        threads=file.synthesis.threads,
        realtime=RealTime(tuple(file.realtime.cores), file.realtime.priority, file.realtime.lock_memory),
    )
