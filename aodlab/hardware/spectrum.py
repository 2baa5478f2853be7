"""Spectrum AWGs in FIFO replay. The vendor's spcm package sets the card up; the native loop then feeds it."""

import contextlib
import ctypes
import io
import mmap
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from aodlab._errors import AodlabError, warn
from aodlab.core import _native
from aodlab.hardware.card import Card

_TIMEOUT_MS = 100  # of each wait in the loop, and so the longest that closing takes
_TRIGGER_LEVEL_MV = 1500


def driver() -> Any:
    """The spcm package, imported late because it raises when the vendor's driver is missing."""
    try:
        import spcm
    except ModuleNotFoundError:
        raise AodlabError(
            'A Spectrum card needs the spcm package. In aodlab\'s folder, run pip install ".[spectrum]".'
        ) from None
    except Exception:  # spcm raises a bare Exception
        raise AodlabError(
            "Spectrum's driver, libspcm_linux.so, was not found. Install the kernel module and the library from "
            "Spectrum's Linux driver package."
        ) from None
    return spcm


def connect(path: str | None, serial: int | None) -> Any:
    """The open spcm.Card at a path, or with a serial number."""
    spcm, name = driver(), f"Spectrum card {path or serial}"
    device = spcm.Card(path or "", serial_number=serial or 0)
    try:
        device.open()
    except spcm.SpcmException as error:
        status = spcm.spcm_dwGetErrorInfo_i32(None, None, None, ctypes.create_string_buffer(spcm.ERRORTEXTLEN))
        if device.handle():
            device.close_handle()
        device._closed = True  # or spcm would try to stop a card that it never opened
        holder = _holder(path or "/dev/spcm")
        if holder or status in (spcm.ERR_BOARDINUSE, spcm.ERR_BOARDLOCKED):
            user = holder or "another process"
            raise AodlabError(f"{name} is in use by {user}. Close its engine, or shut that kernel down.") from None
        raise AodlabError(f"{name} could not be opened: {str(error).rstrip('.')}.") from None
    if device.function_type() != spcm.SPCM_TYPE_AO:
        device.close_handle()
        raise AodlabError(f"{name} is a {device.product_name()}, which is no waveform generator.")
    return device


@dataclass(eq=False, repr=False, kw_only=True)
class SpectrumCard(Card):
    path: str | None
    serial: int | None
    axes: int
    sample_rate: float
    full_scale_mv: float | None
    filter: bool
    reference_clock: float | None  # Hz; None for the internal clock
    block_samples: int
    blocks: int
    onboard_bytes: int
    route: str | None
    external_start: bool
    trigger_line: int | None
    marker_line: int | None
    restart: bool

    def __post_init__(self) -> None:
        self.name = f"Spectrum card {self.path or self.serial}"
        self.onboard_samples = self.onboard_bytes // (2 * self.axes)
        self._device: Any = None
        self._ring: Any = None
        self._address, self._bytes = 0, 2 * self.axes * self.block_samples * self.blocks

    def _is(self, other: Card) -> bool:
        if not isinstance(other, SpectrumCard) or other._device is None:
            return self is other
        return bool(self.path == other._device.device_identifier or self.serial == other._device.sn())

    def _host_ring(self) -> tuple[int, int] | None:
        return None if self.route == "rdma" else (self._address, self._bytes)

    def _open(self) -> _native.Card:
        spcm = driver()
        self._device = connect(self.path, self.serial)
        try:
            self._configure(spcm)
            self._allocate(spcm)
            self._device.cmd(spcm.M2CMD_CARD_WRITESETUP)
            self._read_rate(spcm)
            handle = ctypes.cast(self._device.handle(), ctypes.c_void_p).value or 0
            lines = (-1 if line is None else line for line in (self.trigger_line, self.marker_line))
            return _native.spectrum_card(
                self.axes,
                self.sample_rate,
                self.block_samples,
                handle,
                self._address,
                self._bytes,
                self.onboard_bytes,
                self.route == "rdma",
                *lines,
            )
        except BaseException as error:
            self._close()
            if isinstance(error, spcm.SpcmException | spcm.SpcmTimeout | RuntimeError | ImportError | MemoryError):
                raise AodlabError(f"{self.name} could not be set up: {error}") from None
            raise

    def _configure(self, spcm: Any) -> None:
        device = self._device
        if self.route == "rdma" and not device.features() & spcm.SPCM_FEAT_SCAPP:
            raise AodlabError(f'{self.name} lacks the SCAPP option, which route = "rdma" needs. Use route = "pinned".')
        device.reset()
        device.set_i(spcm.SPC_CHENABLE, 2**self.axes - 1)
        device.set_i(spcm.SPC_CARDMODE, spcm.SPC_REP_FIFO_SINGLE)
        device.set_i(spcm.SPC_LOOPS, 0)
        device.set_i(spcm.SPC_TIMEOUT, _TIMEOUT_MS)
        device.set_i(spcm.SPC_CLOCKMODE, spcm.SPC_CM_EXTREFCLOCK if self.reference_clock else spcm.SPC_CM_INTPLL)
        if self.reference_clock:
            device.set_i(spcm.SPC_REFERENCECLOCK, round(self.reference_clock))
        device.set_i(spcm.SPC_SAMPLERATE, round(self.sample_rate))
        for channel in range(self.axes):
            device.set_i(getattr(spcm, f"SPC_CH{channel}_STOPLEVEL"), spcm.SPCM_STOPLVL_ZERO)
            device.set_i(getattr(spcm, f"SPC_AMP{channel}"), round(self.full_scale_mv or 0))
            device.set_i(getattr(spcm, f"SPC_FILTER{channel}"), int(self.filter))
            device.set_i(getattr(spcm, f"SPC_ENABLEOUT{channel}"), 1)
        device.set_i(spcm.SPC_TRIG_ORMASK, spcm.SPC_TMASK_EXT0 if self.external_start else spcm.SPC_TMASK_SOFTWARE)
        if self.external_start:
            device.set_i(spcm.SPC_TRIG_EXT0_MODE, spcm.SPC_TM_POS)
            device.set_i(spcm.SPC_TRIG_EXT0_LEVEL0, _TRIGGER_LEVEL_MV)
        for line, mode in ((self.trigger_line, spcm.SPCM_XMODE_ASYNCIN), (self.marker_line, spcm.SPCM_XMODE_ASYNCOUT)):
            if line is not None:
                device.set_i(getattr(spcm, f"SPCM_X{line}_MODE"), mode)
        # Without this the card buffers in all its memory, and a request takes seconds to come out.
        device.set_i(spcm.SPC_DATA_OUTBUFSIZE, self.onboard_bytes)

    def _read_rate(self, spcm: Any) -> None:
        given = float(self._device.get_i(spcm.SPC_SAMPLERATE))
        if abs(given - self.sample_rate) > 1:
            warn(
                f"{self.name} runs at {given / 1e6:.9g} MS/s, not {self.sample_rate / 1e6:.9g}; tones are "
                "computed for that."
            )
        self.sample_rate = given

    def _allocate(self, spcm: Any) -> None:
        if self.route != "rdma":
            self._ring = np.frombuffer(mmap.mmap(-1, self._bytes), np.uint8)  # page-aligned
            self._address = self._ring.ctypes.data
            return
        self._ring = spcm.SCAPPTransfer(self._device, direction=spcm.Direction.Generation)
        self._ring.notify_samples(self.block_samples)
        with contextlib.redirect_stdout(io.StringIO()):  # spcm prints the sizes
            self._ring.allocate_buffer(self.block_samples * self.blocks)
        # The array is twice the size that was asked for; the transfer knows the real one.
        self._address, self._bytes = self._ring.buffer.data.ptr, int(self._ring.buffer_size)

    def _close(self) -> None:
        device, self._device = self._device, None
        if device is None:
            return
        spcm = driver()
        # The reset also switches the outputs off.
        for command in (spcm.M2CMD_CARD_STOP | spcm.M2CMD_DATA_STOPDMA, spcm.M2CMD_CARD_RESET):
            with contextlib.suppress(spcm.SpcmException, spcm.SpcmTimeout):  # a faulty card must still be let go
                device.cmd(command)
        device.close_handle()
        self._ring = None


def _holder(path: str) -> str:
    """The other process, if one can be seen, that has a device open whose path starts so."""
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if int(process.name) != os.getpid() and any(
                str(fd.readlink()).startswith(path) for fd in (process / "fd").iterdir()
            ):
                command = (process / "cmdline").read_bytes().replace(b"\0", b" ").decode(errors="replace")
                return f"process {process.name} ({' '.join(command.split())[:80]})"
    return ""
