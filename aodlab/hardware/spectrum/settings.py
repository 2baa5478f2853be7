"""The keys of the bench file's [card] table for a Spectrum card."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from aodlab.base.platform import IS_WINDOWS
from aodlab.base.settings_table import require
from aodlab.hardware.card import MAX_RING_BYTES
from aodlab.hardware.settings import CardSettings

BYTES_PER_VALUE = 2  # A sample has one 16-bit value for each channel.
_PAGE_BYTES = 4096  # The driver hands over whole pages, so a block must be a whole number of them.
_MAX_OUTPUTS = 8  # No Spectrum card has more. The card's own number is checked when it is opened.
_REMOTE_PATH_PREFIX = "TCPIP"  # A card on the network is opened by its VISA address.


class SpectrumSettings(CardSettings):
    """The common keys, together with those that only a Spectrum card has."""

    path: str | None = None
    serial: Annotated[int, Field(gt=0)] | None = None
    full_scale_mv: Annotated[int, Field(gt=0, le=12000)] | None = None
    filter: bool = False
    reference_clock: Annotated[float, Field(ge=1e5)] | None = None  # in Hz, or None for the internal clock
    route: Literal["cpu", "pinned", "rdma"] | None = None
    onboard_bytes: Annotated[int, Field(ge=1024, le=2**32)] | None = None
    outputs: list[Annotated[int, Field(ge=0, le=_MAX_OUTPUTS - 1)]] | None = None
    trigger_level_mv: int = 1500
    trigger_termination: Literal["high", "50ohm"] = "high"

    @property
    def sample_bytes(self) -> int:
        """The size of one sample of all the channels in use."""
        return BYTES_PER_VALUE * self.channels

    @property
    def active_outputs(self) -> list[int]:
        """The numbers of the card's outputs that carry x and y: the bench file's, or else the first ones."""
        return list(range(self.channels)) if self.outputs is None else self.outputs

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
        page_samples = _PAGE_BYTES // self.sample_bytes
        require(
            not (IS_WINDOWS and self.route == "rdma"),
            'card.route = "rdma" needs Linux, because Windows has no GPUDirect RDMA. Use route = "pinned"',
        )
        if self.mode == "replay":
            require(self.route != "rdma", 'card.route = "rdma" is for streaming; replay uploads from host memory')
            require(
                self.trigger_line is None,
                "in replay mode, waits end on the card's trigger input; remove card.trigger_line",
            )
        else:
            require(
                not is_remote_path(self.path or ""),
                f'card.path is "{self.path}", a remote card, and a network is too slow to stream. Use mode = "replay"',
            )
        require(
            not (self.markers and self.route == "rdma"),
            'card.markers cannot be used with card.route = "rdma", because markers are added to the samples in the '
            'computer\'s memory. Use route = "pinned"',
        )
        require(bool(self.path) != bool(self.serial), "give either card.path or card.serial")
        require(self.full_scale_mv, "card.full_scale_mv is missing: the peak output in mV into 50 Ω")
        require(
            block_samples % page_samples == 0,
            f"card.block_samples is {block_samples}; it must be a multiple of {page_samples}",
        )
        require(
            self.sample_bytes * block_samples * blocks <= MAX_RING_BYTES,
            f"card.blocks is {blocks}, which makes a ring above the limit of 4 GiB",
        )
        onboard_bytes = self.onboard_buffer_bytes
        require(onboard_bytes.bit_count() == 1, f"card.onboard_bytes is {onboard_bytes}; it must be a power of two")
        require(
            self.trigger_line is None or self.trigger_line != self.marker_line,
            "card.trigger_line and card.marker_line must differ",
        )
        return self

    @model_validator(mode="after")
    def _check_outputs(self) -> Self:
        outputs = self.active_outputs
        require(
            len(outputs) == self.channels,
            f"card.outputs is {outputs}, but card.channels is {self.channels}; give one output for each channel",
        )
        require(len(set(outputs)) == len(outputs), f"card.outputs is {outputs}; x and y need an output each")
        require(
            outputs == sorted(outputs),
            f"card.outputs is {outputs}, but the card always plays x on the output with the lower number. "
            f"Write {sorted(outputs)}, and swap the two cables",
        )
        return self


def is_remote_path(path: str) -> bool:
    """Return whether a device path is the address of a card on the network, such as one in a NETBOX."""
    return path.strip().upper().startswith(_REMOTE_PATH_PREFIX)
