"""Everything that aodlab's Python asks of Linux. A port to another system changes this file alone."""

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

SYSTEM = Path("/sys")
CUDA_DRIVER = "libcuda.so.1"
_LOCK_CURRENT = 1  # MCL_CURRENT


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_root() -> bool:
    return hasattr(os, "geteuid") and os.geteuid() == 0


def enable_keepalive(connection: socket.socket) -> None:
    """Within a minute, if the computer at the other end is switched off."""
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for option, value in ((socket.TCP_KEEPIDLE, 30), (socket.TCP_KEEPINTVL, 10), (socket.TCP_KEEPCNT, 3)):
        connection.setsockopt(socket.IPPROTO_TCP, option, value)


def interrupt(process: int) -> None:
    """Its children first, such as a kernel, which would not hear of it otherwise."""
    with contextlib.suppress(OSError):
        for listed in Path(f"/proc/{process}/task").glob("*/children"):
            for child in listed.read_text().split():
                os.kill(int(child), signal.SIGINT)
    with contextlib.suppress(OSError):
        os.kill(process, signal.SIGINT)


def is_disconnected(connection: socket.socket) -> bool:
    poll = select.poll()
    poll.register(connection, select.POLLRDHUP)
    return bool(poll.poll(0))


def _require(name: str) -> None:
    if not hasattr(os, name):
        raise OSError("this system does not offer it")


def pin_thread(thread: int, core: int) -> None:
    _require("sched_setaffinity")
    os.sched_setaffinity(thread, {core})


def prioritise_thread(thread: int, priority: int) -> None:
    _require("sched_setscheduler")
    os.sched_setscheduler(thread, os.SCHED_FIFO, os.sched_param(priority))


def may_prioritise() -> bool:
    import resource

    return is_root() or (hasattr(resource, "RLIMIT_RTPRIO") and resource.getrlimit(resource.RLIMIT_RTPRIO)[0] != 0)


def lock_memory() -> None:
    """Only what exists now: locking future pages too would pin every array that the notebook makes."""
    if ctypes.CDLL(None, use_errno=True).mlockall(_LOCK_CURRENT):
        raise OSError(os.strerror(ctypes.get_errno()))


def page_aligned(size: int) -> NDArray[np.uint8]:
    """That many zero bytes."""
    return np.frombuffer(mmap.mmap(-1, size), np.uint8)


def resident_megabytes() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE / 1e6


def sleep_with_the_gil(seconds: float) -> None:
    ctypes.PyDLL(None).usleep(round(1e6 * seconds))


def process_using(device: str) -> str:
    """The other process, if one can be seen, that has a device open whose path starts so."""
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            opened = (str(descriptor.readlink()) for descriptor in (process / "fd").iterdir())
            if int(process.name) != os.getpid() and any(path.startswith(device) for path in opened):
                command = (process / "cmdline").read_bytes().replace(b"\0", b" ").decode(errors="replace")
                return f"process {process.name} ({' '.join(command.split())[:80]})"
    return ""


def iommu_is_on(system: Path = SYSTEM) -> bool:
    return any((system / "kernel" / "iommu_groups").glob("*"))


def numa_nodes(system: Path = SYSTEM) -> dict[int, set[int]]:
    """Each node's cores."""
    return {
        int(node.name.removeprefix("node")): {int(cpu.name.removeprefix("cpu")) for cpu in node.glob("cpu[0-9]*")}
        for node in (system / "devices" / "system" / "node").glob("node[0-9]*")
    }


def nodes_of_vendor(vendor: int, system: Path = SYSTEM) -> set[int]:
    """The NUMA nodes of one vendor's PCI devices."""
    devices = (system / "bus" / "pci" / "devices").glob("*")
    return {int((one / "numa_node").read_text()) for one in devices if int((one / "vendor").read_text(), 16) == vendor}


def module_uses(user: str, used: str, system: Path = SYSTEM) -> bool:
    """Whether a loaded kernel module whose name starts so calls another."""
    return any((system / "module" / used / "holders").glob(f"{user}*"))


def usb_devices(vendor: int, system: Path = SYSTEM, devices: Path = Path("/dev")) -> dict[Path, bool]:
    """One vendor's device files, and whether this user may read and write each."""
    found = {}
    for file in (system / "bus" / "usb" / "devices").glob("*/idVendor"):
        if int(file.read_text(), 16) == vendor:
            bus, number = (int(file.with_name(name).read_text()) for name in ("busnum", "devnum"))
            path = devices / "bus" / "usb" / f"{bus:03}" / f"{number:03}"
            found[path] = os.access(path, os.R_OK | os.W_OK)
    return found


@contextlib.contextmanager
def preserve_locale() -> Iterator[None]:
    """NVRTC 12.1 leaves its thread in the C locale, after which Python would open every text file as ASCII."""
    use = ctypes.CDLL(None).uselocale
    use.argtypes = [ctypes.c_void_p]
    use.restype = ctypes.c_void_p
    before = use(None)
    try:
        yield
    finally:
        use(before)
