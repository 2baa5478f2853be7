"""Sequence replay on a Spectrum card that has been opened and set up."""

import ctypes
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.platform import page_aligned
from aodlab.base.types import Samples
from aodlab.hardware.sequencer import SLOTS, Sequencer, SequencerStep

_OUTPUT_DELAY = 1e-3  # seconds; a generous bound on how far the steps lag behind this computer's clock


class SpectrumSequencer(Sequencer):
    def __init__(self, spcm: Any, device: Any, axes: int, rate: float, external_start: bool, marker_line: int | None):
        self._spcm = spcm
        self._device = device
        self._rate = rate
        self._awaits_start = external_start
        self._marker_line = marker_line
        self._started: float | None = None
        sample_bytes = axes * device.get_i(spcm.SPC_MIINST_BYTESPERSAMPLE)
        self.slot_samples = device.get_i(spcm.SPC_PCIMEMSIZE) // sample_bytes // SLOTS
        self.slack = round(_OUTPUT_DELAY * rate)
        self._buffer = page_aligned(self.slot_samples * sample_bytes).view(np.int16)

    @contextmanager
    def _driver(self, doing: str) -> Iterator[None]:
        """spcm reads the driver's error as it raises, which is what lets the driver take further calls."""
        try:
            yield
        except (self._spcm.SpcmException, self._spcm.SpcmTimeout) as error:
            raise AodlabError(f"The card's driver failed to {doing}: {str(error).rstrip('.')}.") from None

    def upload(self, slot: int, samples: Samples) -> None:
        spcm, device = self._spcm, self._device
        self._buffer[: samples.size] = samples.ravel()
        address = self._buffer.ctypes.data_as(ctypes.c_void_p)
        with self._driver("upload a waveform"):
            device.set_i(spcm.SPC_SEQMODE_WRITESEGMENT, slot)
            device.set_i(spcm.SPC_SEQMODE_SEGMENTSIZE, len(samples))
            try:
                where = (spcm.SPCM_BUF_DATA, spcm.SPCM_DIR_PCTOCARD)
                if spcm.spcm_dwDefTransfer_i64(device.handle(), *where, 0, address, 0, samples.nbytes):
                    raise spcm.SpcmException(spcm.SpcmError(device.handle()))
                device.cmd(spcm.M2CMD_DATA_STARTDMA, spcm.M2CMD_DATA_WAITDMA)
            except BaseException:
                with suppress(spcm.SpcmException, spcm.SpcmTimeout):
                    device.cmd(spcm.M2CMD_DATA_STOPDMA)
                raise

    def write(self, index: int, step: SequencerStep) -> None:
        flags = self._spcm.SPCSEQ_ENDLOOPONTRIG if step.until_trigger else self._spcm.SPCSEQ_ENDLOOPALWAYS
        with self._driver("write a step"):
            entry = step.slot | step.next << 16 | (step.loops | flags) << 32
            self._device.set_i(self._spcm.SPC_SEQMODE_STEPMEM0 + index, entry)

    def start(self, index: int) -> None:
        spcm = self._spcm
        with self._driver("start"):
            self._device.set_i(spcm.SPC_SEQMODE_STARTSTEP, index)
            self._device.cmd(spcm.M2CMD_CARD_START, spcm.M2CMD_CARD_ENABLETRIGGER)
            # The trigger input is kept for the waits, so a start without it must be forced.
            if not self._awaits_start:
                self._device.cmd(spcm.M2CMD_CARD_FORCETRIGGER)
                self._started = self._started or time.monotonic()

    def stop(self) -> None:
        with self._driver("stop"):
            self._device.cmd(self._spcm.M2CMD_CARD_STOP)

    def current(self) -> int:
        spcm = self._spcm
        with self._driver("tell which step is playing"):
            if self._awaits_start and self._device.get_i(spcm.SPC_M2STATUS) & spcm.M2STAT_CARD_TRIGGER:
                self._awaits_start = False
                self._started = time.monotonic()
            return int(self._device.get_i(spcm.SPC_SEQMODE_STATUS))

    def position(self) -> int:
        """By this computer's clock, since the card does not count its loops."""
        return 0 if self._started is None else round((time.monotonic() - self._started) * self._rate)

    def force_trigger(self) -> None:
        with self._driver("force a trigger"):
            self._device.cmd(self._spcm.M2CMD_CARD_FORCETRIGGER)

    def mark(self, high: bool) -> None:
        if self._marker_line is not None:
            with self._driver("set the marker"):
                self._device.set_i(self._spcm.SPCM_XX_ASYNCIO, int(high) << self._marker_line)
