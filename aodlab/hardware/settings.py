"""The keys of the bench file's [card] table that the simulated card and Spectrum's have in common."""

from typing import Annotated, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from aodlab.base.settings_table import SettingsTable, require
from aodlab.hardware.card import MAX_BLOCK_SAMPLES, MAX_FREQUENCY_TOLERANCE, MAX_MARKERS

DIGITAL_LINES = 3  # A card's digital lines are called X0, X1 and X2.
DigitalLine = Annotated[int, Field(ge=0, le=DIGITAL_LINES - 1)]


class BufferPreset(NamedTuple):
    """The buffer sizes that a value of the key ``buffers`` stands for."""

    block_samples: int
    blocks: int
    onboard_bytes: int


_BUFFER_PRESETS = {
    "desktop": BufferPreset(block_samples=65536, blocks=512, onboard_bytes=2**22),
    "paper": BufferPreset(block_samples=65536, blocks=2, onboard_bytes=2**18),
}


class CardSettings(SettingsTable):
    """The common keys. A key that the bench file leaves out is None if its default depends on something else."""

    mode: Literal["stream", "replay"] = "stream"
    frequency_tolerance: Annotated[float, Field(ge=0, le=MAX_FREQUENCY_TOLERANCE)] | None = None
    channels: Literal[1, 2] = 2
    sample_rate: Annotated[float, Field(ge=1e5, le=1e11)] = 700e6
    buffers: Literal["desktop", "paper"] | None = None
    block_samples: Annotated[int, Field(ge=1, le=MAX_BLOCK_SAMPLES)] | None = None
    blocks: Annotated[int, Field(ge=2)] | None = None
    start: Literal["software", "external"] = "software"
    trigger_line: DigitalLine | None = None
    marker_line: DigitalLine | None = None
    markers: Annotated[int, Field(ge=0, le=MAX_MARKERS)] = 0
    restart: bool | None = None

    @property
    def buffer_preset(self) -> BufferPreset:
        """The buffer sizes that apply where the bench file gives none of its own."""
        return _BUFFER_PRESETS[self.buffers or "desktop"]

    @property
    def ring(self) -> tuple[int, int]:
        """The number of samples in a block, and the number of blocks in the ring buffer."""
        preset = self.buffer_preset
        return self.block_samples or preset.block_samples, self.blocks or preset.blocks

    @model_validator(mode="after")
    def _check_digital_lines(self) -> Self:
        has_free_line = self.markers < DIGITAL_LINES
        remedy = f"Use line {self.markers}, or fewer markers" if has_free_line else "Use fewer markers"
        for key, line in (("trigger_line", self.trigger_line), ("marker_line", self.marker_line)):
            require(
                line is None or line >= self.markers,
                f"card.{key} is {line}, but card.markers is {self.markers}, so X{line} already carries marker {line}. "
                f"{remedy}",
            )
        return self
