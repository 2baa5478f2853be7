"""Spectrum AWGs. The vendor's spcm package sets the card up; the native loop or the sequencer then feeds it."""

import contextlib
import ctypes
from collections.abc import Iterator
from typing import Any

from aodlab.base.errors import AodlabError, warn
from aodlab.base.platform import page_aligned
from aodlab.base.settings_table import validated
from aodlab.core import _native
from aodlab.hardware.card import MODES, Card
from aodlab.hardware.sequencer import SLOTS, Sequencer
from aodlab.hardware.spectrum.driver import connect, driver
from aodlab.hardware.spectrum.limits import FILTER_CUTOFF, check_limits, line_modes
from aodlab.hardware.spectrum.rdma import gpu_ring
from aodlab.hardware.spectrum.sequencer import SpectrumSequencer
from aodlab.hardware.spectrum.settings import SpectrumSettings

_TIMEOUT_MS = 100  # of each wait in the loop, and so the longest that closing takes
_UPLOAD_TIMEOUT_MS = 2000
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
        self.bandwidth = FILTER_CUTOFF if settings.filter else None
        self.mode = settings.mode
        stated = settings.frequency_tolerance
        self.frequency_tolerance = MODES[self.mode] if stated is None else stated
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

    @contextlib.contextmanager
    def _setting_up(self) -> Iterator[Any]:
        spcm = driver()
        self.device = connect(self.path, self.serial)
        try:
            self._configure(spcm)
            yield spcm
        except BaseException as error:
            self.close()
            if isinstance(error, spcm.SpcmException | spcm.SpcmTimeout | RuntimeError | ImportError | MemoryError):
                raise AodlabError(f"{self.name} could not be set up: {error}") from None
            raise

    def open(self) -> _native.Card:
        with self._setting_up() as spcm:
            device, settings = self.device, self.settings
            device.set_i(spcm.SPC_CARDMODE, spcm.SPC_REP_FIFO_SINGLE)
            device.set_i(spcm.SPC_LOOPS, 0)
            device.set_i(spcm.SPC_TIMEOUT, _TIMEOUT_MS)
            self._choose_trigger(spcm, settings.start == "external")
            # Without this the card buffers in all its memory, and a request takes seconds to come out.
            device.set_i(spcm.SPC_DATA_OUTBUFSIZE, settings.onboard)
            self._allocate()
            device.cmd(spcm.M2CMD_CARD_WRITESETUP)
            self._read_rate(spcm)
            return _native.spectrum_card(
                axes=self.axes,
                rate=self.sample_rate,
                block_samples=self.block_samples,
                handle=ctypes.cast(device.handle(), ctypes.c_void_p).value or 0,
                ring=self._address,
                ring_bytes=self._bytes,
                onboard_bytes=settings.onboard,
                on_gpu=self.route == "rdma",
                trigger_line=settings.trigger_line,
                marker_line=settings.marker_line,
            )

    def open_sequencer(self) -> Sequencer:
        with self._setting_up() as spcm:
            device, settings = self.device, self.settings
            device.set_i(spcm.SPC_CARDMODE, spcm.SPC_REP_STD_SEQUENCE)
            device.set_i(spcm.SPC_SEQMODE_MAXSEGMENTS, SLOTS)
            device.set_i(spcm.SPC_TIMEOUT, _UPLOAD_TIMEOUT_MS)
            self._choose_trigger(spcm, True)
            device.cmd(spcm.M2CMD_CARD_WRITESETUP)
            self._read_rate(spcm)
            external = settings.start == "external"
            return SpectrumSequencer(spcm, device, self.axes, self.sample_rate, external, settings.marker_line)

    def _configure(self, spcm: Any) -> None:
        """What both modes have in common."""
        device, settings = self.device, self.settings
        device.reset()
        check_limits(spcm, device, settings, self.name)
        device.set_i(spcm.SPC_CHENABLE, 2**self.axes - 1)
        device.set_i(spcm.SPC_CLOCKMODE, spcm.SPC_CM_EXTREFCLOCK if settings.reference_clock else spcm.SPC_CM_INTPLL)
        if settings.reference_clock:
            device.set_i(spcm.SPC_REFERENCECLOCK, round(settings.reference_clock))
        device.set_i(spcm.SPC_SAMPLERATE, round(self.sample_rate))
        for channel in range(self.axes):
            device.set_i(getattr(spcm, f"SPC_CH{channel}_STOPLEVEL"), spcm.SPCM_STOPLVL_ZERO)
            device.set_i(getattr(spcm, f"SPC_AMP{channel}"), settings.full_scale_mv)
            device.set_i(getattr(spcm, f"SPC_FILTER{channel}"), int(settings.filter))
            device.set_i(getattr(spcm, f"SPC_ENABLEOUT{channel}"), 1)
        for _, line, mode in line_modes(spcm, settings):
            device.set_i(getattr(spcm, f"SPCM_X{line}_MODE"), mode)

    def _choose_trigger(self, spcm: Any, external: bool) -> None:
        self.device.set_i(spcm.SPC_TRIG_ORMASK, spcm.SPC_TMASK_EXT0 if external else spcm.SPC_TMASK_SOFTWARE)
        if external:
            self.device.set_i(spcm.SPC_TRIG_EXT0_MODE, spcm.SPC_TM_POS)
            self.device.set_i(spcm.SPC_TRIG_EXT0_LEVEL0, _TRIGGER_LEVEL_MV)

    def _read_rate(self, spcm: Any) -> None:
        given = float(self.device.get_i(spcm.SPC_SAMPLERATE))
        if abs(given - self.sample_rate) > 1:
            warn(
                f"{self.name} runs at {given / 1e6:.9g} MS/s, not {self.sample_rate / 1e6:.9g}; tones are "
                "computed for that."
            )
        self.sample_rate = given

    def _allocate(self) -> None:
        if self.route == "rdma":
            self._ring, self._address = gpu_ring(self._bytes)
        else:
            self._ring = page_aligned(self._bytes)
            self._address = self._ring.ctypes.data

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
