"""Spectrum AWGs in FIFO replay. The vendor's spcm package sets the card up; the native loop then feeds it."""

import contextlib
import ctypes
import io
from typing import Any

from aodlab.base.errors import AodlabError, warn
from aodlab.base.platform import page_aligned
from aodlab.base.tables import validated
from aodlab.core import _native
from aodlab.hardware.card import Card
from aodlab.hardware.spectrum.driver import connect, driver
from aodlab.hardware.spectrum.settings import SpectrumSettings

_TIMEOUT_MS = 100  # of each wait in the loop, and so the longest that closing takes
_TRIGGER_LEVEL_MV = 1500


class SpectrumCard(Card):
    def __init__(self, **keys: Any) -> None:
        self.settings = settings = validated(SpectrumSettings, keys, "card")
        self.path = settings.path
        self.serial = settings.serial
        self.name = f"Spectrum card {self.path or self.serial}"
        self.axes = settings.channels
        self.sample_rate = settings.sample_rate
        self.block_samples, self.blocks = settings.ring
        self.onboard_samples = settings.onboard // (2 * self.axes)
        self.full_scale_mv = settings.full_scale_mv
        self.route = settings.route
        self.restart = bool(settings.restart)
        self.device: Any = None  # spcm's, while it is open
        self._ring: Any = None
        self._address = 0
        self._bytes = 2 * self.axes * self.block_samples * self.blocks

    def same_device(self, other: Card) -> bool:
        if not isinstance(other, SpectrumCard) or other.device is None:
            return self is other
        return bool(self.path == other.device.device_identifier or self.serial == other.device.sn())

    def host_ring(self) -> tuple[int, int] | None:
        return None if self.route == "rdma" else (self._address, self._bytes)

    def open(self) -> _native.Card:
        spcm = driver()
        self.device = connect(self.path, self.serial)
        try:
            self._configure(spcm)
            self._allocate(spcm)
            self.device.cmd(spcm.M2CMD_CARD_WRITESETUP)
            self._read_rate(spcm)
            handle = ctypes.cast(self.device.handle(), ctypes.c_void_p).value or 0
            return _native.spectrum_card(
                axes=self.axes,
                rate=self.sample_rate,
                block_samples=self.block_samples,
                handle=handle,
                ring=self._address,
                ring_bytes=self._bytes,
                onboard_bytes=self.settings.onboard,
                on_gpu=self.route == "rdma",
                trigger_line=self.settings.trigger_line,
                marker_line=self.settings.marker_line,
            )
        except BaseException as error:
            self.close()
            if isinstance(error, spcm.SpcmException | spcm.SpcmTimeout | RuntimeError | ImportError | MemoryError):
                raise AodlabError(f"{self.name} could not be set up: {error}") from None
            raise

    def _configure(self, spcm: Any) -> None:
        device = self.device
        settings = self.settings
        external_start = settings.start == "external"
        if self.route == "rdma" and not device.features() & spcm.SPCM_FEAT_SCAPP:
            raise AodlabError(f'{self.name} lacks the SCAPP option, which route = "rdma" needs. Use route = "pinned".')
        device.reset()
        device.set_i(spcm.SPC_CHENABLE, 2**self.axes - 1)
        device.set_i(spcm.SPC_CARDMODE, spcm.SPC_REP_FIFO_SINGLE)
        device.set_i(spcm.SPC_LOOPS, 0)
        device.set_i(spcm.SPC_TIMEOUT, _TIMEOUT_MS)
        device.set_i(spcm.SPC_CLOCKMODE, spcm.SPC_CM_EXTREFCLOCK if settings.reference_clock else spcm.SPC_CM_INTPLL)
        if settings.reference_clock:
            device.set_i(spcm.SPC_REFERENCECLOCK, round(settings.reference_clock))
        device.set_i(spcm.SPC_SAMPLERATE, round(self.sample_rate))
        for channel in range(self.axes):
            device.set_i(getattr(spcm, f"SPC_CH{channel}_STOPLEVEL"), spcm.SPCM_STOPLVL_ZERO)
            device.set_i(getattr(spcm, f"SPC_AMP{channel}"), round(self.full_scale_mv or 0))
            device.set_i(getattr(spcm, f"SPC_FILTER{channel}"), int(settings.filter))
            device.set_i(getattr(spcm, f"SPC_ENABLEOUT{channel}"), 1)
        device.set_i(spcm.SPC_TRIG_ORMASK, spcm.SPC_TMASK_EXT0 if external_start else spcm.SPC_TMASK_SOFTWARE)
        if external_start:
            device.set_i(spcm.SPC_TRIG_EXT0_MODE, spcm.SPC_TM_POS)
            device.set_i(spcm.SPC_TRIG_EXT0_LEVEL0, _TRIGGER_LEVEL_MV)
        for line, mode in (
            (settings.trigger_line, spcm.SPCM_XMODE_ASYNCIN),
            (settings.marker_line, spcm.SPCM_XMODE_ASYNCOUT),
        ):
            if line is not None:
                device.set_i(getattr(spcm, f"SPCM_X{line}_MODE"), mode)
        # Without this the card buffers in all its memory, and a request takes seconds to come out.
        device.set_i(spcm.SPC_DATA_OUTBUFSIZE, settings.onboard)

    def _read_rate(self, spcm: Any) -> None:
        given = float(self.device.get_i(spcm.SPC_SAMPLERATE))
        if abs(given - self.sample_rate) > 1:
            warn(
                f"{self.name} runs at {given / 1e6:.9g} MS/s, not {self.sample_rate / 1e6:.9g}; tones are "
                "computed for that."
            )
        self.sample_rate = given

    def _allocate(self, spcm: Any) -> None:
        if self.route != "rdma":
            self._ring = page_aligned(self._bytes)
            self._address = self._ring.ctypes.data
            return
        self._ring = spcm.SCAPPTransfer(self.device, direction=spcm.Direction.Generation)
        self._ring.notify_samples(self.block_samples)
        with contextlib.redirect_stdout(io.StringIO()):  # spcm prints the sizes
            self._ring.allocate_buffer(self.block_samples * self.blocks)
        # The array is twice the size that was asked for; the transfer knows the real one.
        self._address, self._bytes = self._ring.buffer.data.ptr, int(self._ring.buffer_size)

    def close(self) -> None:
        device, self.device = self.device, None
        if device is None:
            return
        spcm = driver()
        # The reset also switches the outputs off.
        for command in (spcm.M2CMD_CARD_STOP | spcm.M2CMD_DATA_STOPDMA, spcm.M2CMD_CARD_RESET):
            with contextlib.suppress(spcm.SpcmException, spcm.SpcmTimeout):  # a faulty card must still be let go
                device.cmd(command)
        device.close_handle()
        self._ring = None
