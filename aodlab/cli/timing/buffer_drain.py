"""Watches a stream's buffer, and records what its threads were doing while the buffer drained furthest.

The threads' figures come from Linux's /proc. On other systems they are zero.
"""

import time
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aodlab.base.units import ms, us
from aodlab.core import _native

_READING_INTERVAL = 2 * ms
_MAX_CALM_DRAIN = 1.5 * ms  # The loop's own sleeps leave the buffer this far from full.
_NANOSECOND = 1e-9
_CLOCK_TICK = 10 * ms  # This is the unit of /proc/stat.
_STEAL_COLUMN = 8
_FAULT_COLUMNS = (7, 9)  # These hold the minor and major faults, counted from the field after a thread's name.


class _ThreadTimes(NamedTuple):
    running: float = 0.0  # seconds
    queued: float = 0.0  # the seconds for which it was ready, but another thread had the core
    page_faults: int = 0


class _Reading(NamedTuple):
    time: float
    blocks: int
    stream: _ThreadTimes
    helpers: _ThreadTimes
    stolen: float  # the seconds for which a hypervisor has withheld any of the cores


def _find_threads(name: str) -> list[Path]:
    folders = []
    for path in Path("/proc/self/task").glob("*/comm"):
        with suppress(OSError):  # The thread may have ended.
            if path.read_text(encoding="utf-8").strip() == name:
                folders.append(path.parent)
    return folders


def _read_thread_times(folders: list[Path]) -> _ThreadTimes:
    """Return the sums over some threads."""
    running = 0.0
    queued = 0.0
    page_faults = 0
    for folder in folders:
        with suppress(OSError):
            nanoseconds = (folder / "schedstat").read_bytes().split()
            fields = (folder / "stat").read_bytes().rpartition(b")")[2].split()
            running += int(nanoseconds[0]) * _NANOSECOND
            queued += int(nanoseconds[1]) * _NANOSECOND
            page_faults += sum(int(fields[column]) for column in _FAULT_COLUMNS)
    return _ThreadTimes(running, queued, page_faults)


def _read_stolen_time() -> float:
    try:
        return int(Path("/proc/stat").read_bytes().split()[_STEAL_COLUMN]) * _CLOCK_TICK
    except OSError:
        return 0.0


class DrainWatcher:
    """Finds the episode in which a running stream fell furthest behind. An underrun ends the last episode.

    Attributes
    ----------
    worst : dict
        The figures of that episode, from the last reading with a full buffer until just after the deepest drain.
    longest_oversleep : float
        The longest delay, in seconds, with which the watching thread itself has woken up.
    """

    def __init__(self, stream: _native.Stream, rate: float) -> None:
        self.worst: dict[str, float] = {}
        self.longest_oversleep = 0.0
        self._stream = stream
        self._rate = rate
        stream.thread_id()  # This waits until the thread has its name.
        self._stream_threads = _find_threads("aodlab-stream")
        self._helper_threads = _find_threads("aodlab-helper")
        self._lag_when_full = np.inf
        self._deepest_drain = _MAX_CALM_DRAIN
        self._is_at_record = False
        self._last_calm = self._read()

    def watch(self, duration: float) -> bool:
        """Take readings for this many seconds, and return False as soon as there has been an underrun."""
        end = time.perf_counter() + duration
        while (now := time.perf_counter()) < end:
            time.sleep(_READING_INTERVAL)
            self.longest_oversleep = max(self.longest_oversleep, time.perf_counter() - now - _READING_INTERVAL)
            if not self.update():
                return False
        return True

    def update(self) -> bool:
        """Take one reading, and return False if there has been an underrun."""
        # The stream's own count of played samples stands still while its thread does, so the clock is used instead.
        lag = time.perf_counter() - self._stream.samples / self._rate
        has_underrun = self._stream.underruns > 0
        reading = self._read()
        self._lag_when_full = min(self._lag_when_full, lag)
        drain = lag - self._lag_when_full
        is_deeper = drain > self._deepest_drain
        self._deepest_drain = max(self._deepest_drain, drain)
        if has_underrun or (self._is_at_record and not is_deeper):
            self.worst = self._describe(self._last_calm, reading)
        self._is_at_record = is_deeper
        if drain < _MAX_CALM_DRAIN:
            self._last_calm = reading
        return not has_underrun

    def _read(self) -> _Reading:
        return _Reading(
            time.perf_counter(),
            self._stream.blocks,
            _read_thread_times(self._stream_threads),
            _read_thread_times(self._helper_threads),
            _read_stolen_time(),
        )

    def _describe(self, start: _Reading, end: _Reading) -> dict[str, float]:
        blocks_now = self._stream.blocks
        history = self._stream.block_times()
        first_block = blocks_now - len(history)
        block_times = history[max(0, start.blocks - first_block) : end.blocks - first_block] or [0.0]
        # The blocks that were filled as one have the same time each.
        fill_times = [sum(fill) for _, fill in groupby(block_times)]
        page_faults = end.stream.page_faults + end.helpers.page_faults
        page_faults -= start.stream.page_faults + start.helpers.page_faults
        return {
            "deepest drain ms": self._deepest_drain / ms,
            "over ms": (end.time - start.time) / ms,
            "filling ms": sum(block_times) / ms,
            "slowest fill ms": max(fill_times) / ms,
            "blocks": end.blocks - start.blocks,
            "median block µs": float(np.median(block_times)) / us,
            "usual block µs": float(np.median(history)) / us,
            "stream ran ms": (end.stream.running - start.stream.running) / ms,
            "stream queued ms": (end.stream.queued - start.stream.queued) / ms,
            "helpers ran ms": (end.helpers.running - start.helpers.running) / ms,
            "helpers queued ms": (end.helpers.queued - start.helpers.queued) / ms,
            "stolen ms": (end.stolen - start.stolen) / ms,
            "page faults": page_faults,
        }
