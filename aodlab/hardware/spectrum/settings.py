"""The keys of the bench file's [card] table for a Spectrum card."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from aodlab.base.settings_table import require
from aodlab.hardware.card import MAX_RING_BYTES
from aodlab.hardware.settings import BUFFERS, CardSettings

_NOTIFY_STEP = 4096  # bytes; the driver hands over whole pages


class SpectrumSettings(CardSettings):
    path: str | None = None
    serial: Annotated[int, Field(gt=0)] | None = None
    full_scale_mv: Annotated[int, Field(gt=0, le=12000)] | None = None
    filter: bool = False
    reference_clock: Annotated[float, Field(ge=1e5)] | None = None  # Hz; None for the internal clock
    route: Literal["cpu", "pinned", "rdma"] | None = None
    onboard_bytes: Annotated[int, Field(ge=1024, le=2**32)] | None = None

    @property
    def onboard(self) -> int:
        """Bytes."""
        return self.onboard_bytes or BUFFERS[self.buffers or "desktop"][2]

    @model_validator(mode="before")
    @classmethod
    def _real(cls, keys: Any) -> Any:
        require("clock" not in keys, "card.clock is for a simulated card; a real one has card.reference_clock")
        return keys

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        block, blocks = self.ring
        sample_bytes = 2 * self.channels
        step = _NOTIFY_STEP // sample_bytes
        if self.mode == "replay":
            require(self.route != "rdma", 'card.route = "rdma" is for streaming; replay uploads from host memory')
            require(
                self.trigger_line is None,
                "in replay mode, waits end on the card's trigger input; remove card.trigger_line",
            )
        require(bool(self.path) != bool(self.serial), "give either card.path or card.serial")
        require(self.full_scale_mv, "card.full_scale_mv is missing: the peak output in mV into 50 Ω")
        require(block % step == 0, f"card.block_samples is {block}; it must be a multiple of {step}")
        require(
            sample_bytes * block * blocks <= MAX_RING_BYTES,
            f"card.blocks is {blocks}, which makes a ring above the limit of 4 GiB",
        )
        require(self.onboard.bit_count() == 1, f"card.onboard_bytes is {self.onboard}; it must be a power of two")
        require(
            self.trigger_line is None or self.trigger_line != self.marker_line,
            "card.trigger_line and card.marker_line must differ",
        )
        return self
