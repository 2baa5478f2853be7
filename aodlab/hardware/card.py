"""What the engine needs from an arbitrary waveform generator."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from aodlab.base.errors import AodlabError
from aodlab.base.types import Samples
from aodlab.core import _native
from aodlab.hardware.sequencer import Sequencer

MAX_BLOCK_SAMPLES = 2**22
MAX_RING_BYTES = 2**32
MODES = {"stream": 0.0, "replay": 1000.0}  # with the frequency tolerance of each, in Hz
MAX_TOLERANCE = 1e5
_USUAL_LOOP = 1e-3  # seconds


class Card(ABC):
    """A ring of `blocks` blocks, each of `block_samples` samples on each of `axes` channels.

    A subclass is made with the keys of the bench file's [card] table, but for `type`, and sets these attributes.
    """

    name: str
    axes: int
    sample_rate: float  # samples a second; once open, what the card really gives
    block_samples: int
    blocks: int
    onboard_samples = 0  # buffered on the card itself, beyond the ring
    full_scale_mv: float | None = None
    bandwidth: float | None = None  # Hz above which a filter weakens the output
    restart = False  # after an underrun
    route: str | None = None  # "cpu", "pinned" or "rdma", where the card insists on one
    mode = "stream"  # or "replay", for a card that has a sequencer
    frequency_tolerance = 0.0  # Hz by which a still tone may be moved to fit a loop
    paced = True  # by a real clock
    source: Callable[[int], Samples] | None = None  # while an engine plays on it: gives the next samples that go out

    @abstractmethod
    def open(self) -> int | _native.Card:
        """Set the device up. Returns the address of an `aod::Card` made with `new`, which aodlab then owns."""

    @abstractmethod
    def close(self) -> None:
        """Let go of the device, with its output at zero."""

    def open_sequencer(self) -> Sequencer:
        """Set the device up for replay, in place of `open`."""
        raise AodlabError(f"{self.name} has no replay mode.")

    def host_ring(self) -> tuple[int, int] | None:
        """The address and size of a ring that a GPU should pin."""
        return None

    def same_device(self, other: "Card") -> bool:
        """Whether `other`, which is open, stands for the device that this one would open."""
        return self is other

    @property
    def latency_bounds(self) -> tuple[float, float]:
        """The least and most seconds from a request to its first sample that the buffers impose."""
        if self.mode == "replay":
            return 0.0, 2 * _USUAL_LOOP
        least = (self.blocks - 1) * self.block_samples + self.onboard_samples
        return least / self.sample_rate, (least + self.block_samples) / self.sample_rate

    def __repr__(self) -> str:
        return f"<{card_text(self)}>"


def card_text(card: Card) -> str:
    buffers = "replay" if card.mode == "replay" else f"{card.blocks} blocks of {card.block_samples:,}"
    return f"{card.name}: {card.axes} × {card.sample_rate / 1e6:g} MS/s, {buffers}"


def open_for_streaming(card: Card) -> _native.Card:
    opened = card.open()
    try:
        native = _native.adopt_card(opened) if isinstance(opened, int) else opened
        if native.sizes != [card.axes, card.sample_rate, card.block_samples]:
            raise ValueError("its two classes disagree on the channels, the sample rate or the block's length")
    except ValueError as error:
        card.close()
        raise AodlabError(f"{card.name} could not be set up: {error}.") from None
    return native
