"""Asks the operating system to keep out of the streaming threads' way."""

from dataclasses import dataclass

from aodlab.base import platform
from aodlab.base.errors import warn

_LIMITS = "/etc/security/limits.conf"


@dataclass(frozen=True)
class RealTime:
    cores: tuple[int, ...] = ()  # the loop takes the first, and its helpers the others in turn
    priority: int | None = None  # SCHED_FIFO, 1 to 99
    lock_memory: bool = False

    def apply(self, threads: list[int]) -> None:
        """What is not permitted is a warning, since the stream may well survive without it."""
        try:
            for index, thread in enumerate(threads if self.cores else ()):
                platform.pin_thread(thread, self.cores[index % len(self.cores)])
        except OSError as error:
            warn(f"Could not pin the stream to cores {list(self.cores)}: {error}. This process has {platform.cores()}.")
        try:
            for thread in threads if self.priority else ():
                platform.prioritise_thread(thread, self.priority or 0)
        except OSError as error:
            warn(f"Could not set real-time priority {self.priority}: {error}. Raise rtprio in {_LIMITS}.")
        try:
            if self.lock_memory:
                platform.lock_memory()
        except OSError as error:
            warn(f"Could not lock memory: {error}. Raise memlock in {_LIMITS}.")
