"""What replay mode needs from a card: memory in equal slots, and steps that say which slot plays next."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from aodlab.base.types import Samples

SLOTS = 1024
STEPS = 4096
MOST_LOOPS = 2**20 - 1
GRANULE = 32  # samples
SHORTEST_VALUES = 384  # in a slot, summed over the channels


class SequencerStep(NamedTuple):
    slot: int
    next: int
    loops: int = 1
    until_trigger: bool = False  # it then loops on until a trigger, which is remembered to the end of the loop


class Sequencer(ABC):
    """A step may be rewritten at any time, and takes effect when it is next entered.

    A slot may be written only while no step that the card can reach uses it. A call that fails raises an
    AodlabError, and leaves the card playing.
    """

    slot_samples: int  # on each channel
    slack = 0  # samples by which `position` may be ahead of the steps

    @abstractmethod
    def upload(self, slot: int, samples: Samples) -> None: ...

    @abstractmethod
    def write(self, index: int, step: SequencerStep) -> None: ...

    @abstractmethod
    def start(self, index: int) -> None:
        """At that step; at once, or for the first time at the start trigger if there is to be one."""

    @abstractmethod
    def stop(self) -> None:
        """Leaves the output at zero."""

    @abstractmethod
    def current(self) -> int:
        """The step that is playing."""

    @abstractmethod
    def position(self) -> int:
        """Samples since the first start, as well as they are known."""

    @abstractmethod
    def force_trigger(self) -> None: ...

    @abstractmethod
    def mark(self, high: bool) -> None: ...
