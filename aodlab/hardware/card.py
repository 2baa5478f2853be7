"""The interface that the engine needs from an arbitrary waveform generator."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from aodlab.base.errors import AodlabError
from aodlab.base.types import Samples
from aodlab.core import _native
from aodlab.hardware.sequencer import Sequencer

MAX_BLOCK_SAMPLES = 2**22
MAX_RING_BYTES = 2**32
MAX_MARKERS = 3
DEFAULT_TOLERANCES = {"stream": 0.0, "replay": 1000.0}  # each mode's default frequency tolerance, in Hz
MAX_FREQUENCY_TOLERANCE = 1e5  # the largest frequency tolerance, in Hz
_TYPICAL_LOOP_DURATION = 1e-3  # seconds
_TOP_BIT = 15


class Card(ABC):
    """The base class of every arbitrary waveform generator, real or simulated.

    In stream mode, the card reads its samples from a ring buffer of `blocks` blocks. Each block has `block_samples`
    samples for each of `axes` channels.

    To support another make of card, write a subclass. Its constructor receives the keys of the bench file's ``[card]``
    table, except ``type``, as keyword arguments. It must set `name`, `axes`, `sample_rate`, `block_samples` and
    `blocks`; the other attributes have defaults.

    Attributes
    ----------
    name : str
        What the card is called in messages.
    axes : int
        The number of output channels in use, 1 or 2.
    sample_rate : float
        Samples per second on each channel. Once the card is open, this is the rate at which it really runs.
    block_samples : int
        The number of samples on each channel in one block.
    blocks : int
        The number of blocks in the ring buffer.
    onboard_samples : int
        The number of samples on each channel that the card buffers in its own memory, beyond the ring buffer.
    output_fifo_samples : int
        The number of samples on each channel that wait between the card's memory and its output, in either mode.
    full_scale_mv : float or None
        The peak output at full scale, in mV into 50 Ω, if it is known.
    bandwidth : float or None
        The frequency in Hz above which a filter weakens the output, or None if there is no filter.
    restart : bool
        Whether the stream restarts after an underrun, instead of stopping.
    route : str or None
        How the samples reach the card: "cpu" if the CPU synthesises them, "pinned" if the GPU copies them to the
        computer's memory, or "rdma" if the card reads the GPU's memory. None leaves the choice to the back end.
    mode : str
        "stream", or "replay" for a card that is to play from its own memory with a sequencer.
    frequency_tolerance : float
        The largest detuning in Hz that a tone of constant frequency may be given to fit a loop.
    markers : int
        The number of digital outputs that `Sequence.marker` drives, from 0 to 3. Their levels reach the card in the top
        bits of the samples, which the manual's page on hardware describes.
    paced : bool
        Whether the card takes samples in real time. It is False for a simulated card on the virtual clock.
    source : callable or None
        While an engine plays on the card, this is a function that takes a number of samples and returns the next ones
        that go out, without any marker bits. The engine sets it, and the simulated instruments read it.
    """

    name: str
    axes: int
    sample_rate: float
    block_samples: int
    blocks: int
    onboard_samples = 0
    output_fifo_samples = 0
    full_scale_mv: float | None = None
    bandwidth: float | None = None
    restart = False
    route: str | None = None
    mode = "stream"
    frequency_tolerance = 0.0
    markers = 0
    paced = True
    source: Callable[[int], Samples] | None = None

    @abstractmethod
    def open(self) -> int | _native.Card:
        """Set the device up for stream mode.

        Returns
        -------
        int
            The address of a C++ ``aod::Card`` that was made with ``new``. From then on aodlab owns it, and deletes it.
            The cards that come with aodlab return an object of the native core instead.
        """

    @abstractmethod
    def close(self) -> None:
        """Release the device, and leave its output at zero."""

    def open_sequencer(self) -> Sequencer:
        """Set the device up for replay mode. The engine calls this instead of `open` if `mode` is "replay".

        Returns
        -------
        Sequencer
            The interface to the card's memory and its table of sequencer steps.

        Raises
        ------
        AodlabError
            If the card has no replay mode, which is the default.
        """
        raise AodlabError(f"{self.name} has no replay mode.")

    def host_ring(self) -> tuple[int, int] | None:
        """Return where the open card's ring buffer lies, so that a GPU can page-lock it and copy into it directly.

        Returns
        -------
        tuple of int, or None
            The buffer's address and its size in bytes. None, the default, means that there is nothing to page-lock.
        """
        return None

    def same_device(self, other: "Card") -> bool:
        """Return whether another card object has the device open that this one would open.

        A new engine uses this to close an older one on the same device.

        Parameters
        ----------
        other : Card
            A card that is open.

        Returns
        -------
        bool
            True if both stand for the same device. By default that is so only if they are the same object.
        """
        return self is other

    @property
    def latency_bounds(self) -> tuple[float, float]:
        """The shortest and the longest delay, in seconds, that the buffers put between a request and its first sample.

        Both count the card's output FIFO. In replay mode the delay depends on the loop that is playing, so the longest
        is a typical value.
        """
        if self.mode == "replay":
            fifo_delay = self.output_fifo_samples / self.sample_rate
            return fifo_delay, fifo_delay + 2 * _TYPICAL_LOOP_DURATION
        min_samples = (self.blocks - 1) * self.block_samples + self.onboard_samples + self.output_fifo_samples
        max_samples = min_samples + self.block_samples
        return min_samples / self.sample_rate, max_samples / self.sample_rate

    def __repr__(self) -> str:
        return f"<{card_text(self)}>"


def card_text(card: Card) -> str:
    """Return a line that gives a card's name, channels, sample rate and buffers."""
    buffers = "replay" if card.mode == "replay" else f"{card.blocks} blocks of {card.block_samples:,}"
    text = f"{card.name}: {card.axes} × {card.sample_rate / 1e6:g} MS/s, {buffers}"
    if card.markers:
        text += ", 1 marker" if card.markers == 1 else f", {card.markers} markers"
    return text


def marker_bit(line: int, axes: int) -> tuple[int, int]:
    """Return the channel whose samples carry a marker line, and the number of the bit in them."""
    earlier_on_channel, channel = divmod(line, axes)
    return channel, _TOP_BIT - earlier_on_channel


def open_for_streaming(card: Card) -> _native.Card:
    """Open a card and return its native half, after checking that its Python and C++ classes agree on the sizes."""
    opened = card.open()
    try:
        native_card = _native.adopt_card(opened) if isinstance(opened, int) else opened
        if native_card.sizes != [card.axes, card.sample_rate, card.block_samples]:
            raise ValueError("its two classes disagree on the channels, the sample rate or the block's length")
    except ValueError as error:
        card.close()
        raise AodlabError(f"{card.name} could not be set up: {error}.") from None
    return native_card
