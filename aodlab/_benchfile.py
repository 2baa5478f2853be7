"""The keys of bench.toml, and errors that name them."""

import tomllib
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from aodlab._errors import AodlabError, brief, nearest
from aodlab._files import check_format

# block_samples, blocks, onboard_bytes
BUFFERS = {"desktop": (65536, 512, 2**22), "paper": (65536, 2, 2**18)}
Positive = Annotated[float, Field(gt=0)]
Line = Annotated[int, Field(ge=0, le=2)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)


def _need(condition: object, message: str) -> None:
    if not condition:
        raise ValueError(message)


class CardTable(Table):
    type: Literal["spectrum", "simulated"]
    path: str | None = None
    serial: Annotated[int, Field(gt=0)] | None = None
    channels: Literal[1, 2] = 2
    sample_rate: Annotated[float, Field(ge=1e5, le=1e11)] = 700e6
    full_scale_mv: Annotated[int, Field(gt=0, le=12000)] | None = None
    filter: bool = False
    reference_clock: Annotated[float, Field(ge=1e5)] | None = None
    route: Literal["cpu", "pinned", "rdma"] | None = None
    buffers: Literal["desktop", "paper"] | None = None
    block_samples: Annotated[int, Field(ge=1, le=2**22)] | None = None
    blocks: Annotated[int, Field(ge=2)] | None = None
    onboard_bytes: Annotated[int, Field(ge=1024, le=2**32)] | None = None
    start: Literal["software", "external"] = "software"
    trigger_line: Line | None = None
    marker_line: Line | None = None
    restart: bool | None = None
    clock: Literal["virtual", "wall"] = "virtual"

    @property
    def sizes(self) -> tuple[int, int, int]:
        block, blocks, onboard = BUFFERS[self.buffers or "desktop"]
        return self.block_samples or block, self.blocks or blocks, self.onboard_bytes or onboard

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.type == "simulated":
            real = self.model_fields_set & {
                "path",
                "serial",
                "route",
                "reference_clock",
                "filter",
                "onboard_bytes",
                "full_scale_mv",
            }
            _need(not real, f'card.{min(real, default="")} belongs to a real card, but card.type is "simulated"')
            return self
        block, blocks, onboard = self.sizes
        _need(
            "clock" not in self.model_fields_set,
            "card.clock is for a simulated card; a real one has card.reference_clock",
        )
        _need(bool(self.path) != bool(self.serial), "give either card.path or card.serial")
        _need(self.full_scale_mv, "card.full_scale_mv is missing: the peak output in mV into 50 Ω")
        _need(
            2 * self.channels * block % 4096 == 0,
            f"card.block_samples is {block}; it must be a multiple of {2048 // self.channels}",
        )
        _need(
            2 * self.channels * block * blocks <= 2**32,
            f"card.blocks is {blocks}, which makes a ring above the limit of 4 GiB",
        )
        _need(onboard & (onboard - 1) == 0, f"card.onboard_bytes is {onboard}; it must be a power of two")
        _need(
            self.trigger_line is None or self.trigger_line != self.marker_line,
            "card.trigger_line and card.marker_line must differ",
        )
        return self


class AodTable(Table):
    band: Annotated[list[float], Field(min_length=2, max_length=2)]
    power_limit: Annotated[float, Field(gt=0, le=1)] | None = None
    scan: Positive | None = None


class SynthesisTable(Table):
    backend: Literal["auto", "cpu", "cuda", "avx512", "avx2", "baseline"] = "auto"
    threads: Annotated[int, Field(ge=1, le=64)] | None = None


class RealTimeTable(Table):
    cores: list[Annotated[int, Field(ge=0, le=65535)]] = []
    priority: Annotated[int, Field(ge=1, le=99)] | None = None
    lock_memory: bool = False


class MeterTable(Table):
    reference_power: Positive
    resource: str | None = None
    wavelength: Annotated[float, Field(ge=150e-9, le=25e-6)] | None = None
    timeout: Positive = 5.0
    library: str = ""
    plugin: str | None = None
    settle: Annotated[float, Field(ge=0)] = 3.0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _need(not (self.resource and self.plugin), "give power_meter.resource or power_meter.plugin, not both")
        _need(self.wavelength or not self.resource, "power_meter.wavelength is missing, in metres")
        return self


class CameraTable(Table):
    images: str | None = None
    wait: Annotated[float, Field(ge=0)] = 0.0
    plugin: str | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _need(bool(self.images) != bool(self.plugin), "give either camera.images or camera.plugin")
        return self


class BenchFile(Table):
    format_version: int = 1
    name: str = ""
    card: CardTable
    aod: AodTable
    synthesis: SynthesisTable = SynthesisTable()
    realtime: RealTimeTable = RealTimeTable()
    power_meter: MeterTable | None = None
    camera: CameraTable | None = None
    simulation: dict[str, float | int] = {}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.card.type == "spectrum":
            _need(
                self.aod.power_limit,
                (
                    "aod.power_limit is missing. A real card has no default: state the largest mean rf power that "
                    "the AOD may get, as a fraction of the card's full scale"
                ),
            )
            _need(not self.simulation, 'the table [simulation] needs card.type = "simulated"')
        else:
            _need(
                not (self.power_meter or self.camera),
                "a simulated card has its own power meter and camera; remove [power_meter] and [camera]",
            )
            _need(not self.aod.scan, "a simulated bench takes simulation.scan, not aod.scan")
        return self


_TABLES: dict[str, type[Table]] = {
    "card": CardTable,
    "aod": AodTable,
    "synthesis": SynthesisTable,
    "realtime": RealTimeTable,
    "power_meter": MeterTable,
    "camera": CameraTable,
}


def parse(text: str) -> BenchFile:
    try:
        content = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError, ValueError) as error:
        hint = " Use straight quotes." if set(text) & set("“”‘’") else ""
        raise AodlabError(f"It is not valid TOML: {error}.{hint}") from None
    check_format("It", "aodlab.bench", content.get("format_version", 1), "bench", 1)
    try:
        return BenchFile.model_validate(content)
    except ValidationError as error:
        raise AodlabError(" ".join(dict.fromkeys(map(_sentence, error.errors())))) from None


def _sentence(error: Any) -> str:
    place = [str(part) for part in error["loc"][:2]]
    key = ".".join(place)
    if error["type"] == "extra_forbidden":
        known = (_TABLES[place[0]] if len(place) == 2 else BenchFile).model_fields
        return f"{key} is not a known key. {nearest(place[-1], known)}"
    if error["type"] == "missing":
        return f"{key} is missing." if len(place) == 2 else f"The table [{key}] is missing."
    if error["type"] == "value_error":
        return f"{error['ctx']['error']}."
    return f"{key} is {brief(error['input'])}; {error['msg'].replace('Input', 'it').replace('List', 'it')}."
