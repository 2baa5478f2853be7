"""The card class for Spectrum's AWGs."""

import contextlib
import ctypes
from collections.abc import Iterator
from typing import Any

from aodlab.base.errors import AodlabError, warn
from aodlab.base.platform import allocate_page_aligned
from aodlab.base.settings_table import validated
from aodlab.core import _native
from aodlab.hardware.card import DEFAULT_TOLERANCES, Card
from aodlab.hardware.sequencer import M4I_FAMILY, Sequencer, SequencerLimits
from aodlab.hardware.spectrum.driver import connect, import_spcm
from aodlab.hardware.spectrum.limits import FILTER_CUTOFF, check_limits, sequencer_family
from aodlab.hardware.spectrum.lines import line_uses
from aodlab.hardware.spectrum.rdma import allocate_gpu_ring
from aodlab.hardware.spectrum.sequencer import SpectrumSequencer, wait_until_stopped
from aodlab.hardware.spectrum.settings import SpectrumSettings

_STREAM_TIMEOUT_MS = 100  # This limits each wait of the streaming thread, and so the time that closing takes.
# The output FIFO lies behind the on-board buffer. Its size is known only for the M4i, and assumed for other cards.
_OUTPUT_FIFO_BYTES = M4I_FAMILY.lookahead_bytes
_SAMPLE_RATE_TOLERANCE = 1  # Hz; the driver takes and reports whole numbers


class SpectrumCard(Card):
    """A Spectrum AWG, made from the keys of the bench file's ``[card]`` table.

    The vendor's spcm package sets the card up. After that, the native streaming thread or the sequencer feeds it.
    """

    def __init__(self, **keys: Any) -> None:
        settings = validated(SpectrumSettings, keys, "card")
        self.settings = settings
        self.path = settings.path
        self.serial = settings.serial
        self.name = f"Spectrum card {self.path or self.serial}"
        self.axes = settings.channels
        self.sample_rate = settings.sample_rate
        self.block_samples, self.blocks = settings.ring
        self.onboard_samples = settings.onboard_buffer_bytes // settings.sample_bytes
        self.output_fifo_samples = _OUTPUT_FIFO_BYTES // settings.sample_bytes
        self.full_scale_mv = settings.full_scale_mv
        self.route = settings.route
        self.bandwidth = FILTER_CUTOFF if settings.filter else None
        self.mode = settings.mode
        tolerance = settings.frequency_tolerance
        self.frequency_tolerance = DEFAULT_TOLERANCES[self.mode] if tolerance is None else tolerance
        self.markers = settings.markers
        self.restart = bool(settings.restart)
        self.device: Any = None  # the spcm.Card, while the card is open
        self._is_set_up = False
        self._ring: Any = None  # the array that owns the ring buffer's memory
        self._ring_address = 0
        self._ring_bytes = settings.sample_bytes * self.block_samples * self.blocks

    def same_device(self, other: Card) -> bool:
        if not isinstance(other, SpectrumCard) or other.device is None:
            return self is other
        return bool(self.path == other.device.device_identifier or self.serial == other.device.sn())

    def host_ring(self) -> tuple[int, int] | None:
        return None if self.route == "rdma" else (self._ring_address, self._ring_bytes)

    @contextlib.contextmanager
    def _open_device(self) -> Iterator[Any]:
        """Open and configure the device, and yield the spcm package. If the block fails, close the device again."""
        spcm = import_spcm()
        self.device = connect(self.path, self.serial)
        try:
            self._configure(spcm)
            yield spcm
            self._is_set_up = True
        except BaseException as error:
            self.close()
            if isinstance(error, spcm.SpcmException | spcm.SpcmTimeout | RuntimeError | ImportError | MemoryError):
                raise AodlabError(f"{self.name} could not be set up: {error}") from None
            raise

    def open(self) -> _native.Card:
        with self._open_device() as spcm:
            device = self.device
            settings = self.settings
            device.set_i(spcm.SPC_CARDMODE, spcm.SPC_REP_FIFO_SINGLE)
            device.set_i(spcm.SPC_LOOPS, 0)  # 0 means without end.
            device.set_i(spcm.SPC_TIMEOUT, _STREAM_TIMEOUT_MS)
            self._select_trigger(spcm, external=settings.start == "external")
            # Without this the card buffers in all its memory, and a request takes seconds to come out.
            device.set_i(spcm.SPC_DATA_OUTBUFSIZE, settings.onboard_buffer_bytes)
            self._allocate_ring()
            device.cmd(spcm.M2CMD_CARD_WRITESETUP)
            self._read_back_sample_rate(spcm)
            return _native.spectrum_card(
                axes=self.axes,
                rate=self.sample_rate,
                block_samples=self.block_samples,
                handle=ctypes.cast(device.handle(), ctypes.c_void_p).value or 0,
                ring=self._ring_address,
                ring_bytes=self._ring_bytes,
                onboard_bytes=settings.onboard_buffer_bytes + _OUTPUT_FIFO_BYTES,  # Both add to the reported latency.
                on_gpu=self.route == "rdma",
                trigger_line=settings.trigger_line,
                marker_line=settings.marker_line,
            )

    def open_sequencer(self) -> Sequencer:
        with self._open_device() as spcm:
            device = self.device
            family = sequencer_family(spcm, device)
            memory_bytes = device.get_i(spcm.SPC_PCIMEMSIZE)
            device.set_i(spcm.SPC_CARDMODE, spcm.SPC_REP_STD_SEQUENCE)
            # Trigger waits end on the card's trigger input, so it is selected however the card is started.
            self._select_trigger(spcm, external=True)
            # The slots depend on the sample rate, and the card settles on its rate only when the set-up is written.
            for _ in range(2):
                limits = SequencerLimits.for_card(family, memory_bytes, self.axes, self.sample_rate)
                device.set_i(spcm.SPC_SEQMODE_MAXSEGMENTS, limits.slots)
                device.cmd(spcm.M2CMD_CARD_WRITESETUP)
                self._read_back_sample_rate(spcm)
            return SpectrumSequencer(spcm, device, self.settings, limits, self.sample_rate)

    def _configure(self, spcm: Any) -> None:
        """Check the card's limits, and set up what both modes share: the clock, the outputs and the digital lines."""
        device = self.device
        settings = self.settings
        device.reset()
        check_limits(spcm, device, settings, self.name)
        # The card takes any one or two outputs, and gives each sample's values to them in ascending order.
        channel_mask = sum(1 << output for output in settings.active_outputs)
        device.set_i(spcm.SPC_CHENABLE, channel_mask)
        device.set_i(spcm.SPC_CLOCKMODE, spcm.SPC_CM_EXTREFCLOCK if settings.reference_clock else spcm.SPC_CM_INTPLL)
        if settings.reference_clock:
            device.set_i(spcm.SPC_REFERENCECLOCK, round(settings.reference_clock))
        device.set_i(spcm.SPC_SAMPLERATE, round(self.sample_rate))
        for channel in settings.active_outputs:
            device.set_i(getattr(spcm, f"SPC_CH{channel}_STOPLEVEL"), spcm.SPCM_STOPLVL_ZERO)
            device.set_i(getattr(spcm, f"SPC_AMP{channel}"), settings.full_scale_mv)
            device.set_i(getattr(spcm, f"SPC_FILTER{channel}"), int(settings.filter))
            device.set_i(getattr(spcm, f"SPC_ENABLEOUT{channel}"), 1)
        for use in line_uses(spcm, settings):
            device.set_i(getattr(spcm, f"SPCM_X{use.line}_MODE"), use.mode | use.source)

    def _select_trigger(self, spcm: Any, external: bool) -> None:
        device = self.device
        device.set_i(spcm.SPC_TRIG_ORMASK, spcm.SPC_TMASK_EXT0 if external else spcm.SPC_TMASK_SOFTWARE)
        if external:
            device.set_i(spcm.SPC_TRIG_EXT0_MODE, spcm.SPC_TM_POS)
            # The input is AC-coupled after a reset, which would make the level depend on the pulses' duty cycle.
            device.set_i(spcm.SPC_TRIG_EXT0_ACDC, spcm.COUPLING_DC)
            device.set_i(spcm.SPC_TRIG_TERM, int(self.settings.trigger_termination == "50ohm"))
            device.set_i(spcm.SPC_TRIG_EXT0_LEVEL0, self.settings.trigger_level_mv)

    def _read_back_sample_rate(self, spcm: Any) -> None:
        """Adopt the sample rate at which the card really runs, and warn if it is not the one that was asked for."""
        actual_rate = float(self.device.get_i(spcm.SPC_SAMPLERATE))
        if abs(actual_rate - self.sample_rate) > _SAMPLE_RATE_TOLERANCE:
            warn(
                f"{self.name} runs at {actual_rate / 1e6:.9g} MS/s, not {self.sample_rate / 1e6:.9g}; tones are "
                "computed for that."
            )
        self.sample_rate = actual_rate

    def _allocate_ring(self) -> None:
        if self.route == "rdma":
            self._ring, self._ring_address = allocate_gpu_ring(self._ring_bytes)
        else:
            self._ring = allocate_page_aligned(self._ring_bytes)
            self._ring_address = self._ring.ctypes.data

    def close(self) -> None:
        device = self.device
        self.device = None
        if device is None:
            return
        spcm = import_spcm()
        # A reset switches the outputs off, but it also pulls the X lines up, and markers must stay low.
        keeps_markers_low = self.markers > 0 and self._is_set_up
        self._is_set_up = False
        needs_reset = not (keeps_markers_low and self._switch_off(spcm, device))
        if needs_reset:
            for command in (spcm.M2CMD_CARD_STOP | spcm.M2CMD_DATA_STOPDMA, spcm.M2CMD_CARD_RESET):
                with contextlib.suppress(spcm.SpcmException, spcm.SpcmTimeout):  # A faulty card must be released too.
                    device.cmd(command)
        device.close_handle()
        self._ring = None
        if keeps_markers_low and needs_reset:
            warn(f"{self.name} did not stop properly and was reset, which pulls its marker lines up to 3.3 V.")

    def _switch_off(self, spcm: Any, device: Any) -> bool:
        """Stop the card and switch its outputs off, leaving the X lines low. Return whether that has worked."""
        try:
            device.cmd(spcm.M2CMD_CARD_STOP | spcm.M2CMD_DATA_STOPDMA)
            has_played = device.get_i(spcm.SPC_M2STATUS) & spcm.M2STAT_CARD_TRIGGER
            if has_played:
                wait_until_stopped(spcm, device)
            for channel in self.settings.active_outputs:
                device.set_i(getattr(spcm, f"SPC_ENABLEOUT{channel}"), 0)
            if self.settings.marker_line is not None:
                device.set_i(spcm.SPCM_XX_ASYNCIO, 0)
            device.cmd(spcm.M2CMD_CARD_WRITESETUP)
        except (spcm.SpcmException, spcm.SpcmTimeout, AodlabError):
            return False
        return True
