"""The calls for scheduling, memory, sockets, processes, files and devices that differ between Linux and Windows."""

import contextlib
import ctypes
import mmap
import os
import select
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NoReturn

import numpy as np
import psutil
from numpy.typing import NDArray

from aodlab.base import windows

IS_WINDOWS = sys.platform == "win32"
SYSTEM = Path("/sys")  # Functions take this as an argument, so that tests can give them a folder of their own.
CUDA_DRIVER = "nvcuda.dll" if IS_WINDOWS else "libcuda.so.1"
SPECTRUM_DRIVER = "spcm_win64.dll" if IS_WINDOWS else "libspcm_linux.so"
_MCL_CURRENT = 1  # the flag with which mlockall locks only the pages that exist now

_KEEPALIVE_IDLE = 30  # seconds of silence before the first probe
_KEEPALIVE_INTERVAL = 10  # seconds between probes
_KEEPALIVE_PROBES = 3
_WINDOWS_KEEPALIVE_PROBES = 10  # Windows always sends this many.
_MAX_COMMAND_LENGTH = 80  # characters of a command line that a message shows
_LOWEST_PRIORITY = 19  # as a niceness
_IN_USE_TIMEOUT = 2.0  # seconds
_IN_USE_RETRY_INTERVAL = 0.02  # seconds


def core_count() -> int:
    """Return the number of processor cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def is_root() -> bool:
    return hasattr(os, "geteuid") and os.geteuid() == 0


def enable_keepalive(connection: socket.socket) -> None:
    """Make a connection fail within about a minute if the computer at the other end is switched off."""
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    if sys.platform == "win32":
        interval = _KEEPALIVE_INTERVAL * _KEEPALIVE_PROBES // _WINDOWS_KEEPALIVE_PROBES
        connection.ioctl(socket.SIO_KEEPALIVE_VALS, (True, 1000 * _KEEPALIVE_IDLE, 1000 * interval))
        return
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, _KEEPALIVE_IDLE)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, _KEEPALIVE_INTERVAL)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPCNT, _KEEPALIVE_PROBES)


def is_disconnected(connection: socket.socket) -> bool:
    """Return whether the other end has closed the connection. This neither reads nor waits.

    Windows cannot tell that while there are bytes left to read.
    """
    if sys.platform == "win32":
        is_readable = select.select([connection], [], [], 0)[0]
        try:
            # The base class's method also works on a TLS socket, which would refuse the flag.
            return bool(is_readable) and not socket.socket.recv(connection, 1, socket.MSG_PEEK)
        except OSError:
            return True
    else:
        poll = select.poll()
        poll.register(connection, select.POLLRDHUP)
        return bool(poll.poll(0))


def interrupt_this_process() -> None:
    """Do what Ctrl-C would, from any thread. On Linux the children get it first, since a kernel would miss it."""
    if sys.platform == "win32":
        signal.raise_signal(signal.SIGINT)  # os.kill would end the process at once.
        return
    this_process = psutil.Process()
    for process in (*this_process.children(), this_process):
        with contextlib.suppress(psutil.Error):
            process.send_signal(signal.SIGINT)


def watch_process(process_id: int) -> Callable[[], bool]:
    """Return a function that tells whether a process is still running, even if its id is later given to another."""
    try:
        process = psutil.Process(process_id)
    except psutil.NoSuchProcess:
        return lambda: False

    def is_running() -> bool:
        with contextlib.suppress(psutil.NoSuchProcess):
            # A zombie has ended, but its parent has not yet asked for its exit status. Windows has none.
            return bool(process.is_running() and (IS_WINDOWS or process.status() != psutil.STATUS_ZOMBIE))
        return False

    return is_running


def on_stop_request(callback: Callable[[], None]) -> None:
    """Call `callback` instead of exiting on Ctrl-C, on a request to terminate, or when the terminal is closed."""
    if sys.platform == "win32":
        signals = (signal.SIGTERM, signal.SIGINT, signal.SIGBREAK)
        windows.on_console_closed(callback)
    else:
        signals = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
    for stop_signal in signals:
        signal.signal(stop_signal, lambda *_: callback())


def hand_over_to(command: list[str]) -> NoReturn:
    """Run a command in the place of this process. On Windows, which cannot, run it and then exit with its status."""
    if sys.platform == "win32":
        signal.signal(signal.SIGINT, lambda *_: None)  # The command gets Ctrl-C too, and decides what it means.
        sys.exit(subprocess.call(command))
    os.execv(command[0], command)


def _retry_while_in_use(change: Callable[[], object]) -> None:
    """Replace or remove a file by calling `change`.

    Windows refuses both while any program has the file open. Virus scanners and readers do so only for a moment, so it
    is tried again for a while.
    """
    deadline = time.perf_counter() + _IN_USE_TIMEOUT
    while True:
        try:
            change()
            return
        except PermissionError as error:
            if not IS_WINDOWS:
                raise
            if time.perf_counter() > deadline:
                raise PermissionError(error.errno, "it is open in another program, or may not be changed") from None
        time.sleep(_IN_USE_RETRY_INTERVAL)


def replace_file(source: Path, target: Path) -> None:
    """Rename `source` to `target` atomically. This process must have neither of them open."""
    _retry_while_in_use(lambda: source.replace(target))


def remove_file(file: Path) -> None:
    """Remove a file, which this process must not keep open."""
    _retry_while_in_use(file.unlink)


def request_precise_timers() -> None:
    """Make time-outs precise to about a millisecond. Linux needs no such request, but Windows rounds to 15.6 ms."""
    if IS_WINDOWS:
        windows.request_precise_timers()


def pin_thread(thread: int, core: int) -> None:
    """Let the thread with this native id run only on one core."""
    if sys.platform == "win32":
        windows.pin_thread(thread, core)
    elif sys.platform == "linux":
        os.sched_setaffinity(thread, {core})
    else:
        raise OSError("this system does not offer it")


def prioritise_thread(thread: int, priority: int) -> None:
    """Give the thread with this native id real-time scheduling.

    On Linux that is the policy SCHED_FIFO with this priority. Windows has one level for it, "time critical".
    """
    if sys.platform == "win32":
        windows.prioritise_thread(thread)
    elif sys.platform == "linux":
        os.sched_setscheduler(thread, os.SCHED_FIFO, os.sched_param(priority))
    else:
        raise OSError("this system does not offer it")


def may_prioritise() -> bool:
    """Return whether this user is allowed real-time scheduling."""
    if sys.platform == "linux":
        import resource

        soft_limit, _ = resource.getrlimit(resource.RLIMIT_RTPRIO)
        return is_root() or soft_limit != 0
    return IS_WINDOWS


def lower_priority() -> None:
    """Let this process run only when the others leave a core idle."""
    psutil.Process().nice(psutil.IDLE_PRIORITY_CLASS if IS_WINDOWS else _LOWEST_PRIORITY)


def lock_memory() -> None:
    """Keep the process's present memory from being swapped out.

    Future allocations are not locked, since that would include every array that the notebook makes.
    """
    if IS_WINDOWS:
        raise OSError("Windows cannot lock all the memory of a process")
    if ctypes.CDLL(None, use_errno=True).mlockall(_MCL_CURRENT):
        raise OSError(os.strerror(ctypes.get_errno()))


def allocate_page_aligned(size: int) -> NDArray[np.uint8]:
    """Return an array of `size` zero bytes that starts on a page boundary."""
    return np.frombuffer(mmap.mmap(-1, size), np.uint8)


def resident_megabytes() -> float:
    """Return the physical memory that this process uses, in MB."""
    return float(psutil.Process().memory_info().rss) / 1e6


def sleep_with_the_gil(seconds: float) -> None:
    """Sleep without releasing the GIL, so that no other Python thread can run meanwhile."""
    if IS_WINDOWS:
        ctypes.PyDLL("kernel32").Sleep(round(1e3 * seconds))
    else:
        ctypes.PyDLL(None).usleep(round(1e6 * seconds))


def process_using(device: str) -> str:
    """Describe another process that has a file open whose path starts with `device`. Return "" if none is visible."""
    if IS_WINDOWS:
        return ""
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            open_files = (str(descriptor.readlink()) for descriptor in (process / "fd").iterdir())
            if int(process.name) != os.getpid() and any(path.startswith(device) for path in open_files):
                arguments = (process / "cmdline").read_bytes().replace(b"\0", b" ").decode(errors="replace").split()
                command = " ".join(arguments)[:_MAX_COMMAND_LENGTH]
                return f"process {process.name} ({command})"
    return ""


def iommu_is_on(system: Path = SYSTEM) -> bool:
    return any((system / "kernel" / "iommu_groups").glob("*"))


def numa_nodes(system: Path = SYSTEM) -> dict[int, set[int]]:
    """Return the set of cores of each NUMA node."""
    return {
        int(node.name.removeprefix("node")): {int(cpu.name.removeprefix("cpu")) for cpu in node.glob("cpu[0-9]*")}
        for node in (system / "devices" / "system" / "node").glob("node[0-9]*")
    }


def nodes_of_vendor(vendor: int, system: Path = SYSTEM) -> set[int]:
    """Return the NUMA nodes of the PCI devices that have this vendor id."""
    return {
        int((device / "numa_node").read_text("ascii"))
        for device in (system / "bus" / "pci" / "devices").glob("*")
        if int((device / "vendor").read_text("ascii"), 16) == vendor
    }


def module_uses(user: str, used: str, system: Path = SYSTEM) -> bool:
    """Return whether a loaded kernel module whose name starts with `user` depends on the module `used`."""
    return any((system / "module" / used / "holders").glob(f"{user}*"))


def usb_devices(vendor: int, system: Path = SYSTEM, devices: Path = Path("/dev")) -> dict[Path, bool]:
    """Return the files of the USB devices that have this vendor id, and whether this user may read and write each."""
    is_accessible = {}
    for vendor_file in (system / "bus" / "usb" / "devices").glob("*/idVendor"):
        if int(vendor_file.read_text("ascii"), 16) == vendor:
            bus = int(vendor_file.with_name("busnum").read_text("ascii"))
            number = int(vendor_file.with_name("devnum").read_text("ascii"))
            path = devices / "bus" / "usb" / f"{bus:03}" / f"{number:03}"
            is_accessible[path] = os.access(path, os.R_OK | os.W_OK)
    return is_accessible


@contextlib.contextmanager
def preserve_locale() -> Iterator[None]:
    """Restore this thread's locale after the block.

    NVRTC 12.1 leaves its thread in the C locale, after which Python would open every text file as ASCII.
    """
    if IS_WINDOWS:  # There, Python takes the encoding from the system's code page.
        yield
        return
    uselocale = ctypes.CDLL(None).uselocale
    uselocale.argtypes = [ctypes.c_void_p]
    uselocale.restype = ctypes.c_void_p
    previous = uselocale(None)
    try:
        yield
    finally:
        uselocale(previous)
