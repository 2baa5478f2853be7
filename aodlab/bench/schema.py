"""The tables and keys of a bench file. The manual's page on hardware says what each key means."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from aodlab.base import plugins
from aodlab.base.files import check_format, parse_toml
from aodlab.base.settings_table import SettingsTable, require, validated
from aodlab.hardware.settings import CardSettings

SIMULATED = "simulated"
Positive = Annotated[float, Field(gt=0)]
_FORMAT_VERSION = 1
_REAL_CARD_KEYS = {
    "path",
    "serial",
    "route",
    "reference_clock",
    "filter",
    "onboard_bytes",
    "full_scale_mv",
    "outputs",
    "trigger_level_mv",
    "trigger_termination",
}


class SimulatedCardSettings(CardSettings):
    """The table [card] of a simulated bench."""

    clock: Literal["virtual", "wall"] = "virtual"

    @model_validator(mode="before")
    @classmethod
    def _refuse_real_card_keys(cls, keys: Any) -> Any:
        for key in sorted(_REAL_CARD_KEYS):
            require(key not in keys, f'card.{key} belongs to a real card, but card.type is "simulated"')
        return keys


class AodTable(SettingsTable):
    """The table [aod]."""

    band: Annotated[list[float], Field(min_length=2, max_length=2)]
    power_limit: Annotated[float, Field(gt=0, le=1)] | None = None
    scan: Positive | None = None
    transit: Annotated[float, Field(ge=2e-8, le=1e-4)] | None = None


class SynthesisTable(SettingsTable):
    """The table [synthesis]."""

    backend: Literal["auto", "cpu", "cuda", "avx512", "avx2", "baseline"] = "auto"
    threads: Annotated[int, Field(ge=1, le=64)] | None = None


class RealTimeTable(SettingsTable):
    """The table [realtime]."""

    cores: list[Annotated[int, Field(ge=0, le=65535)]] = Field(default_factory=list)
    priority: Annotated[int, Field(ge=1, le=99)] | None = None
    lock_memory: bool = False


class MeterTable(SettingsTable):
    """The table [power_meter]."""

    reference_power: Positive
    resource: str | None = None
    wavelength: Annotated[float, Field(ge=150e-9, le=25e-6)] | None = None
    timeout: Positive = 5.0
    library: str = ""
    averages: Annotated[int, Field(ge=1, le=10_000)] = 30
    most_power: Positive | None = None
    plugin: str | None = None
    settle: Annotated[float, Field(ge=0)] = 3.0

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        require(not (self.resource and self.plugin), "give power_meter.resource or power_meter.plugin, not both")
        require(self.wavelength or not self.resource, "power_meter.wavelength is missing, in metres")
        return self


class CameraTable(SettingsTable):
    """The table [camera]."""

    type: Literal["basler", "andor-sdk2", "andor-sdk3", "hamamatsu", "thorlabs"] | None = None
    exposure: Positive | None = None
    region: Annotated[list[int], Field(min_length=4, max_length=4)] | None = None
    trigger: Literal["software", "external"] = "software"
    timeout: Positive = 5.0
    settings: dict[str, Any] = Field(default_factory=dict)
    serial: str | int | None = None
    index: int | None = None
    interface: Literal["usb", "gige", "emulator"] = "usb"
    trigger_line: str = "Line1"
    images: str | None = None
    wait: Annotated[float, Field(ge=0)] = 0.0
    plugin: str | None = None

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        sources = [source for source in (self.type, self.images, self.plugin) if source]
        require(len(sources) == 1, "give either camera.images or camera.plugin or camera.type")
        if self.type is None:
            for key in sorted(self.model_fields_set):
                require(key in ("images", "wait", "plugin"), f"camera.{key} needs camera.type")
            return self
        require(self.exposure, "camera.exposure is missing, in seconds")
        foreign_keys = {"wait", "index"} if self.type == "basler" else {"wait", "interface", "trigger_line"}
        for key in sorted(foreign_keys):
            require(key not in self.model_fields_set, f'camera.{key} does not apply to camera.type = "{self.type}"')
        return self


class BenchFile(SettingsTable):
    """The content of a whole bench file."""

    format_version: int = _FORMAT_VERSION
    name: str = ""
    card: dict[str, Any]  # Each type of card checks its own keys.
    aod: AodTable
    synthesis: SynthesisTable = SynthesisTable()
    realtime: RealTimeTable = RealTimeTable()
    power_meter: MeterTable | None = None
    camera: CameraTable | None = None
    simulation: dict[str, float | int] = Field(default_factory=dict)

    @property
    def card_type(self) -> str:
        """The registered name that matches ``card.type`` in any letter case, or the file's own if none does."""
        written = str(self.card["type"]).strip()
        for name in (SIMULATED, *plugins.names("card")):
            if name.lower() == written.lower():
                return name
        return written

    @property
    def card_keys(self) -> dict[str, Any]:
        """The table [card] without its ``type``."""
        return {key: value for key, value in self.card.items() if key != "type"}

    @property
    def is_simulated(self) -> bool:
        return self.card_type == SIMULATED

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        require("type" in self.card, "card.type is missing")
        if not self.is_simulated:
            require(
                self.aod.power_limit,
                (
                    "aod.power_limit is missing. A real card has no default: state the largest mean rf power that "
                    "the AOD may get, as a fraction of the card's full scale"
                ),
            )
            require(not self.simulation, 'the table [simulation] needs card.type = "simulated"')
        else:
            require(
                not (self.power_meter or self.camera),
                "a simulated card has its own power meter and camera; remove [power_meter] and [camera]",
            )
            require(not self.aod.scan, "a simulated bench takes simulation.scan, not aod.scan")
            require(not self.aod.transit, "a simulated bench has the transit time of its [simulation], not aod.transit")
        return self


def parse_bench_file(text: str) -> BenchFile:
    """Parse and check the text of a bench file. An error names the key that is wrong."""
    content = parse_toml(text)
    check_format("It", "aodlab.bench", content.get("format_version", 1), "bench", _FORMAT_VERSION)
    return validated(BenchFile, content)
