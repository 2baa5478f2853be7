"""The calls into Windows that `aodlab.base.platform` makes. No other module imports this one."""

import ctypes
import functools
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from ctypes import wintypes
from typing import Any

# These numbers are defined by the Windows API.
_THREAD_SET_AND_QUERY_INFORMATION = 0x20 | 0x40
_THREAD_PRIORITY_TIME_CRITICAL = 15
_PROCESS_POWER_THROTTLING = 4
_THROTTLING_VERSION = 1
_THROTTLE_SPEED_AND_TIMERS = 0x1 | 0x4
_CTRL_CLOSE_EVENT = 2  # Higher numbers are for logging off and shutting down, and lower ones for keys.

_CORES_PER_GROUP = 64
_TIMER_PERIOD = 1  # milliseconds
_CLOSE_GRACE_PERIOD = 20.0  # seconds; Windows may end the process sooner

_console_handlers: list[object] = []  # Windows calls these, so they must never be freed.


def _library(name: str) -> Any:
    if sys.platform == "win32":
        return ctypes.WinDLL(name, use_last_error=True)
    raise OSError(f"{name} is a part of Windows")


def _check(result: int) -> int:
    """Return the result of a function that returns zero when it fails, or raise its error as an OSError."""
    if sys.platform == "win32" and not result:
        raise ctypes.WinError(ctypes.get_last_error())
    return result


@contextmanager
def _open_thread(thread: int) -> Iterator[wintypes.HANDLE]:
    kernel = _library("kernel32")
    kernel.OpenThread.restype = wintypes.HANDLE
    handle = wintypes.HANDLE(_check(kernel.OpenThread(_THREAD_SET_AND_QUERY_INFORMATION, False, thread)))
    try:
        yield handle
    finally:
        kernel.CloseHandle(handle)


def pin_thread(thread: int, core: int) -> None:
    if core >= _CORES_PER_GROUP:
        raise OSError(f"on Windows, only the first {_CORES_PER_GROUP} cores can be chosen")
    kernel = _library("kernel32")
    kernel.SetThreadAffinityMask.restype = ctypes.c_size_t
    with _open_thread(thread) as handle:
        _check(kernel.SetThreadAffinityMask(handle, ctypes.c_size_t(1 << core)))


def prioritise_thread(thread: int) -> None:
    """Give the thread the highest priority that needs no administrator."""
    with _open_thread(thread) as handle:
        _check(_library("kernel32").SetThreadPriority(handle, _THREAD_PRIORITY_TIME_CRITICAL))


@functools.cache
def request_precise_timers() -> None:
    """Make the time-outs of this process precise to a millisecond, from now until it ends."""
    _library("winmm").timeBeginPeriod(_TIMER_PERIOD)
    # Windows 11 ignores that request, and slows the process down, while its window is hidden. This switches both off.
    # Earlier versions refuse the call, which does no harm.
    kernel = _library("kernel32")
    kernel.GetCurrentProcess.restype = wintypes.HANDLE
    process = wintypes.HANDLE(kernel.GetCurrentProcess())
    throttling = (wintypes.ULONG * 3)(_THROTTLING_VERSION, _THROTTLE_SPEED_AND_TIMERS, 0)
    if hasattr(kernel, "SetProcessInformation"):
        kernel.SetProcessInformation(process, _PROCESS_POWER_THROTTLING, throttling, ctypes.sizeof(throttling))


def on_console_closed(callback: Callable[[], None]) -> None:
    """Call `callback` when the console's window is closed, and give the main thread time to finish."""

    def handle(event: int) -> bool:
        if event < _CTRL_CLOSE_EVENT:
            return False  # Python turns Ctrl-C and Ctrl-Break into signals.
        callback()
        time.sleep(_CLOSE_GRACE_PERIOD)  # Windows ends the process as soon as this function returns.
        return True

    # On 64-bit Windows, callbacks have the same calling convention as any C function.
    handler = ctypes.CFUNCTYPE(wintypes.BOOL, wintypes.DWORD)(handle)
    _console_handlers.append(handler)
    _check(_library("kernel32").SetConsoleCtrlHandler(handler, True))
