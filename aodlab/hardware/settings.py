"""The keys of the bench file's [card] table that the simulated card and Spectrum's have in common."""

from typing import Annotated, Literal

from pydantic import Field

from aodlab.base.settings_table import SettingsTable
from aodlab.hardware.card import MAX_BLOCK_SAMPLES, MAX_TOLERANCE

# block_samples, blocks, onboard_bytes
BUFFERS = {"desktop": (65536, 512, 2**22), "paper": (65536, 2, 2**18)}
Line = Annotated[int, Field(ge=0, le=2)]


class CardSettings(SettingsTable):
    mode: Literal["stream", "replay"] = "stream"
    frequency_tolerance: Annotated[float, Field(ge=0, le=MAX_TOLERANCE)] | None = None
    channels: Literal[1, 2] = 2
    sample_rate: Annotated[float, Field(ge=1e5, le=1e11)] = 700e6
    buffers: Literal["desktop", "paper"] | None = None
    block_samples: Annotated[int, Field(ge=1, le=MAX_BLOCK_SAMPLES)] | None = None
    blocks: Annotated[int, Field(ge=2)] | None = None
    start: Literal["software", "external"] = "software"
    trigger_line: Line | None = None
    marker_line: Line | None = None
    restart: bool | None = None

    @property
    def ring(self) -> tuple[int, int]:
        """The samples in a block, and the number of blocks."""
        block, blocks, _ = BUFFERS[self.buffers or "desktop"]
        return self.block_samples or block, self.blocks or blocks
