"""Settings of the operating system that keep the streaming threads from being delayed."""

from dataclasses import dataclass

from aodlab.base import platform
from aodlab.base.errors import warn


def _advice(setting: str, limit: str) -> str:
    """Say what to do when the system refuses a setting. `limit` is the resource limit that governs it on Linux."""
    if platform.IS_WINDOWS:
        return f"Leave out realtime.{setting}."
    return f"Raise {limit} in /etc/security/limits.conf."


@dataclass(frozen=True)
class RealTime:
    """The settings in the bench file's ``[realtime]`` table."""

    cores: tuple[int, ...] = ()  # The streaming thread is pinned to the first, and its workers to the next in turn.
    priority: int | None = None  # the SCHED_FIFO priority, from 1 to 99; on Windows, any means "time critical"
    lock_memory: bool = False  # whether the process's memory is kept from being swapped out

    def apply(self, threads: list[int]) -> None:
        """Apply the settings to the threads with these IDs, of which the first is the streaming thread.

        A setting that is not permitted gives only a warning, since the stream may well keep up without it.
        """
        if self.cores:
            try:
                for index, thread in enumerate(threads):
                    platform.pin_thread(thread, self.cores[index % len(self.cores)])
            except OSError as error:
                warn(
                    f"Could not pin the stream to cores {list(self.cores)}: {error}. "
                    f"This process has {platform.core_count()}."
                )
        if self.priority:
            try:
                for thread in threads:
                    platform.prioritise_thread(thread, self.priority)
            except OSError as error:
                warn(f"Could not set real-time priority {self.priority}: {error}. {_advice('priority', 'rtprio')}")
        if self.lock_memory:
            try:
                platform.lock_memory()
            except OSError as error:
                warn(f"Could not lock memory: {error}. {_advice('lock_memory', 'memlock')}")
