"""Calls into Linux for scheduling, memory, sockets, processes and devices."""

import contextlib
import ctypes
import mmap
import os
import select
import signal
import socket
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

SYSTEM = Path("/sys")  # Functions take this as an argument, so that tests can give them a folder of their own.
CUDA_DRIVER = "libcuda.so.1"
_MCL_CURRENT = 1  # the flag with which mlockall locks only the pages that exist now

_KEEPALIVE_IDLE = 30  # seconds of silence before the first probe
_KEEPALIVE_INTERVAL = 10  # seconds between probes
_KEEPALIVE_PROBES = 3
_MAX_COMMAND_LENGTH = 80  # characters of a command line that a message shows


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
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, _KEEPALIVE_IDLE)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, _KEEPALIVE_INTERVAL)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPCNT, _KEEPALIVE_PROBES)


def interrupt(process: int) -> None:
    """Send SIGINT to a process's children and then to the process. A child such as a kernel would miss it otherwise."""
    with contextlib.suppress(OSError):
        for children_file in Path(f"/proc/{process}/task").glob("*/children"):
            for child in children_file.read_text().split():
                os.kill(int(child), signal.SIGINT)
    with contextlib.suppress(OSError):
        os.kill(process, signal.SIGINT)


def is_disconnected(connection: socket.socket) -> bool:
    """Return whether the other end has closed the connection. This neither reads nor waits."""
    poll = select.poll()
    poll.register(connection, select.POLLRDHUP)
    return bool(poll.poll(0))


def _require_os_function(name: str) -> None:
    if not hasattr(os, name):
        raise OSError("this system does not offer it")


def pin_thread(thread: int, core: int) -> None:
    """Let the thread with this native id run only on one core."""
    _require_os_function("sched_setaffinity")
    os.sched_setaffinity(thread, {core})


def prioritise_thread(thread: int, priority: int) -> None:
    """Give the thread with this native id real-time scheduling, with the policy SCHED_FIFO."""
    _require_os_function("sched_setscheduler")
    os.sched_setscheduler(thread, os.SCHED_FIFO, os.sched_param(priority))


def may_prioritise() -> bool:
    """Return whether this user is allowed real-time scheduling."""
    import resource

    if is_root():
        return True
    if not hasattr(resource, "RLIMIT_RTPRIO"):
        return False
    soft_limit, _ = resource.getrlimit(resource.RLIMIT_RTPRIO)
    return soft_limit != 0


def lock_memory() -> None:
    """Keep the process's present memory from being swapped out.

    Future allocations are not locked, since that would include every array that the notebook makes.
    """
    if ctypes.CDLL(None, use_errno=True).mlockall(_MCL_CURRENT):
        raise OSError(os.strerror(ctypes.get_errno()))


def allocate_page_aligned(size: int) -> NDArray[np.uint8]:
    """Return an array of `size` zero bytes that starts on a page boundary."""
    return np.frombuffer(mmap.mmap(-1, size), np.uint8)


def resident_megabytes() -> float:
    """Return the physical memory that this process uses, in MB."""
    resident_pages = int(Path("/proc/self/statm").read_text().split()[1])
    return resident_pages * mmap.PAGESIZE / 1e6


def sleep_with_the_gil(seconds: float) -> None:
    """Sleep without releasing the GIL, so that no other Python thread can run meanwhile."""
    ctypes.PyDLL(None).usleep(round(1e6 * seconds))


def process_using(device: str) -> str:
    """Describe another process that has a file open whose path starts with `device`. Return "" if none is visible."""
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
        int((device / "numa_node").read_text())
        for device in (system / "bus" / "pci" / "devices").glob("*")
        if int((device / "vendor").read_text(), 16) == vendor
    }


def module_uses(user: str, used: str, system: Path = SYSTEM) -> bool:
    """Return whether a loaded kernel module whose name starts with `user` depends on the module `used`."""
    return any((system / "module" / used / "holders").glob(f"{user}*"))


def usb_devices(vendor: int, system: Path = SYSTEM, devices: Path = Path("/dev")) -> dict[Path, bool]:
    """Return the files of the USB devices that have this vendor id, and whether this user may read and write each."""
    is_accessible = {}
    for vendor_file in (system / "bus" / "usb" / "devices").glob("*/idVendor"):
        if int(vendor_file.read_text(), 16) == vendor:
            bus = int(vendor_file.with_name("busnum").read_text())
            number = int(vendor_file.with_name("devnum").read_text())
            path = devices / "bus" / "usb" / f"{bus:03}" / f"{number:03}"
            is_accessible[path] = os.access(path, os.R_OK | os.W_OK)
    return is_accessible


@contextlib.contextmanager
def preserve_locale() -> Iterator[None]:
    """Restore this thread's locale after the block.

    NVRTC 12.1 leaves its thread in the C locale, after which Python would open every text file as ASCII.
    """
    uselocale = ctypes.CDLL(None).uselocale
    uselocale.argtypes = [ctypes.c_void_p]
    uselocale.restype = ctypes.c_void_p
    previous = uselocale(None)
    try:
        yield
    finally:
        uselocale(previous)
