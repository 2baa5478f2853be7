"""Asks the operating system to keep out of the streaming threads' way."""

import ctypes
import os
from dataclasses import dataclass

from aodlab._errors import warn

_LOCK_CURRENT = 1


@dataclass(frozen=True)
class RealTime:
    cores: tuple[int, ...] = ()  # the loop takes the first, and its helpers the others in turn
    priority: int | None = None  # SCHED_FIFO, 1 to 99
    lock_memory: bool = False

    def apply(self, threads: list[int]) -> None:
        """What is not permitted is a warning, since the stream may well survive without it."""
        try:
            for index, thread in enumerate(threads if self.cores else ()):
                os.sched_setaffinity(thread, {self.cores[index % len(self.cores)]})
        except (OSError, AttributeError) as error:
            warn(f"Could not pin the stream to cores {list(self.cores)}: {error}. This computer has {os.cpu_count()}.")
        try:
            for thread in threads if self.priority else ():
                os.sched_setscheduler(thread, os.SCHED_FIFO, os.sched_param(self.priority or 0))
        except (OSError, AttributeError) as error:
            warn(
                f"Could not set real-time priority {self.priority}: {error}. Raise rtprio in /etc/security/limits.conf."
            )
        # Only what exists now: locking future pages too would pin every array that the notebook makes.
        if self.lock_memory and ctypes.CDLL(None, use_errno=True).mlockall(_LOCK_CURRENT):
            reason = os.strerror(ctypes.get_errno())
            warn(f"Could not lock memory: {reason}. Raise memlock in /etc/security/limits.conf.")
