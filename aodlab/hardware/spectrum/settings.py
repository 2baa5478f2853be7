"""The keys of the bench file's [card] table for a Spectrum card."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from aodlab.base.settings_table import require
from aodlab.hardware.card import MAX_RING_BYTES
from aodlab.hardware.settings import CardSettings

BYTES_PER_VALUE = 2  # A sample has one 16-bit value for each channel.
_PAGE_BYTES = 4096  # The driver hands over whole pages, so a block must be a whole number of them.


class SpectrumSettings(CardSettings):
    """The common keys, together with those that only a Spectrum card has."""

    path: str | None = None
    serial: Annotated[int, Field(gt=0)] | None = None
    full_scale_mv: Annotated[int, Field(gt=0, le=12000)] | None = None
    filter: bool = False
    reference_clock: Annotated[float, Field(ge=1e5)] | None = None  # in Hz, or None for the internal clock
    route: Literal["cpu", "pinned", "rdma"] | None = None
    onboard_bytes: Annotated[int, Field(ge=1024, le=2**32)] | None = None

    @property
    def onboard_buffer_bytes(self) -> int:
        """The size of the card's own output buffer: the bench file's value, or else the preset's."""
        return self.onboard_bytes or self.buffer_preset.onboard_bytes

    @model_validator(mode="before")
    @classmethod
    def _refuse_simulation_keys(cls, keys: Any) -> Any:
        require("clock" not in keys, "card.clock is for a simulated card; a real one has card.reference_clock")
        return keys

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        block_samples, blocks = self.ring
        sample_bytes = BYTES_PER_VALUE * self.channels
        page_samples = _PAGE_BYTES // sample_bytes
        if self.mode == "replay":
            require(self.route != "rdma", 'card.route = "rdma" is for streaming; replay uploads from host memory')
            require(
                self.trigger_line is None,
                "in replay mode, waits end on the card's trigger input; remove card.trigger_line",
            )
        require(bool(self.path) != bool(self.serial), "give either card.path or card.serial")
        require(self.full_scale_mv, "card.full_scale_mv is missing: the peak output in mV into 50 Ω")
        require(
            block_samples % page_samples == 0,
            f"card.block_samples is {block_samples}; it must be a multiple of {page_samples}",
        )
        require(
            sample_bytes * block_samples * blocks <= MAX_RING_BYTES,
            f"card.blocks is {blocks}, which makes a ring above the limit of 4 GiB",
        )
        onboard_bytes = self.onboard_buffer_bytes
        require(onboard_bytes.bit_count() == 1, f"card.onboard_bytes is {onboard_bytes}; it must be a power of two")
        require(
            self.trigger_line is None or self.trigger_line != self.marker_line,
            "card.trigger_line and card.marker_line must differ",
        )
        return self
