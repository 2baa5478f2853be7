"""What the engine needs from an arbitrary waveform generator."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from aodlab._errors import Samples
from aodlab.core import _native

if TYPE_CHECKING:
    from aodlab.hardware.output import Output


class Card(ABC):
    """A ring of `blocks` blocks, each of `block_samples` samples on each of `axes` channels."""

    name: str
    axes: int
    sample_rate: float  # samples a second; once open, what the card really gives
    block_samples: int
    blocks: int
    onboard_samples = 0  # buffered on the card itself, beyond the ring
    full_scale_mv: float | None = None
    restart = False  # after an underrun
    route: str | None = None  # "cpu", "pinned" or "rdma", where the card insists on one
    paced = True  # by a real clock
    _output: "Output | None" = None

    @abstractmethod
    def _open(self) -> _native.Card: ...

    @abstractmethod
    def _close(self) -> None: ...

    def _host_ring(self) -> tuple[int, int] | None:
        """The address and size of a ring that a GPU should pin."""
        return None

    def _is(self, other: "Card") -> bool:
        """Whether both objects stand for one device."""
        return self is other

    @property
    def latency_bounds(self) -> tuple[float, float]:
        """The least and most seconds from a request to its first sample that the buffers impose."""
        least = (self.blocks - 1) * self.block_samples + self.onboard_samples
        return least / self.sample_rate, (least + self.block_samples) / self.sample_rate

    def _tap(self, samples: int) -> Samples:
        """The next samples that go out."""
        output = self._output
        return output.tap(samples) if output and output.running else np.zeros((samples, self.axes), np.int16)

    @contextmanager
    def _repeatable(self) -> Iterator[None]:
        """While inside, a simulated clock moves only on request, so that a seed repeats a measurement."""
        yield

    def __repr__(self) -> str:
        return (
            f"<{self.name}: {self.axes} × {self.sample_rate / 1e6:g} MS/s, {self.blocks} blocks of "
            f"{self.block_samples:,}>"
        )
