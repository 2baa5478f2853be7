"""Sequence replay on a Spectrum card that has been opened and set up."""

import ctypes
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.platform import allocate_page_aligned
from aodlab.base.types import Samples
from aodlab.base.units import ms, time_text, us
from aodlab.hardware.sequencer import Sequencer, SequencerLimits, SequencerStep
from aodlab.hardware.spectrum.settings import SpectrumSettings

_UPLOAD_WAIT_MS = 1
_START_TIMEOUT = 2.0  # seconds
_STOP_TIMEOUT = 100 * ms
_STOP_POLL_INTERVAL = 100 * us
_POSITION_TOLERANCE = 1 * ms  # This is a generous bound on how far the card lags behind this computer's clock.
# These are the positions of the fields in the 64 bits of a step.
_NEXT_SHIFT = 16
_LOOPS_SHIFT = 32


def _now() -> float:
    """Return the time in seconds from which the position is computed. The deadlines do not use it."""
    return time.perf_counter()


def wait_until_stopped(spcm: Any, device: Any) -> None:
    """Wait for a card that has been running to confirm a stop, and raise an error if it does not."""
    deadline = time.perf_counter() + _STOP_TIMEOUT
    while True:
        is_late = time.perf_counter() > deadline
        if device.get_i(spcm.SPC_M2STATUS) & spcm.M2STAT_CARD_READY:
            return
        if is_late:
            raise AodlabError(f"The card is still running {time_text(_STOP_TIMEOUT)} after it was told to stop.")
        time.sleep(_STOP_POLL_INTERVAL)


class SpectrumSequencer(Sequencer):
    """The sequencer of an open Spectrum card in sequence mode. It has never run on a real device.

    Parameters
    ----------
    spcm : module
        The vendor's package.
    device : spcm.Card
        The card, whose memory has been divided as `limits` says.
    settings : SpectrumSettings
        The bench file's keys.
    limits : SequencerLimits
        The limits of the sequencer.
    rate : float
        The samples per second at which the card really runs.
    """

    def __init__(
        self, spcm: Any, device: Any, settings: SpectrumSettings, limits: SequencerLimits, rate: float
    ) -> None:
        self.limits = limits
        self.position_tolerance = round(_POSITION_TOLERANCE * rate)
        self._spcm = spcm
        self._device = device
        self._rate = rate
        self._marker_line = settings.marker_line
        self._awaits_external_start = settings.start == "external"
        self._may_be_running = False  # This is set from the command to start until the card confirms a stop.
        self._has_started = False
        self._start_deadline: float | None = None  # Only a forced start has one.
        self._first_start_time: float | None = None
        self._may_be_uploading = False
        self._buffer = allocate_page_aligned(limits.slot_samples * settings.sample_bytes).view(np.int16)
        device.set_i(spcm.SPC_TIMEOUT, _UPLOAD_WAIT_MS)

    @contextmanager
    def _driver_call(self, action: str) -> Iterator[None]:
        """Turn the driver's errors into ours. spcm reads an error as it raises it, which unlocks the driver."""
        try:
            yield
        except (self._spcm.SpcmException, self._spcm.SpcmTimeout) as error:
            raise AodlabError(f"The card's driver failed to {action}: {str(error).rstrip('.')}.") from None

    def _has_status_bit(self, bit: int) -> bool:
        with self._driver_call("report the card's status"):
            return bool(self._device.get_i(self._spcm.SPC_M2STATUS) & bit)

    # Uploads

    def start_upload(self, slot: int, samples: Samples) -> None:
        spcm = self._spcm
        device = self._device
        self.abort_upload()  # The card must not be reading the buffer while it is overwritten.
        self._buffer[: samples.size] = samples.ravel()
        address = self._buffer.ctypes.data_as(ctypes.c_void_p)
        with self._driver_call("upload a waveform"):
            device.set_i(spcm.SPC_SEQMODE_WRITESEGMENT, slot)
            device.set_i(spcm.SPC_SEQMODE_SEGMENTSIZE, len(samples))
            self._may_be_uploading = True
            notify_bytes = 0  # The driver then reports only the end of the whole transfer.
            status = spcm.spcm_dwDefTransfer_i64(
                device.handle(), spcm.SPCM_BUF_DATA, spcm.SPCM_DIR_PCTOCARD, notify_bytes, address, 0, samples.nbytes
            )
            if status != spcm.ERR_OK:
                raise spcm.SpcmException(device.get_error_info())
            device.cmd(spcm.M2CMD_DATA_STARTDMA)

    def wait_for_upload(self) -> bool:
        if not self._may_be_uploading:
            return True
        with self._driver_call("upload a waveform"):
            try:
                self._device.cmd(self._spcm.M2CMD_DATA_WAITDMA)
            except self._spcm.SpcmTimeout:  # Unlike an error, a timeout does not lock the driver.
                return False
        self._may_be_uploading = False
        return True

    def abort_upload(self) -> None:
        if self._may_be_uploading:
            with self._driver_call("abort an upload"):
                self._device.cmd(self._spcm.M2CMD_DATA_STOPDMA)
            self._may_be_uploading = False

    # Starting and stopping

    def start(self, index: int) -> None:
        spcm = self._spcm
        self._has_started = False
        self._start_deadline = None
        with self._driver_call("start"):
            self._device.set_i(spcm.SPC_SEQMODE_STARTSTEP, index)
            self._may_be_running = True
            self._device.cmd(spcm.M2CMD_CARD_START, spcm.M2CMD_CARD_ENABLETRIGGER)
        # The trigger input stays selected for the waits, so a start without it must be forced.
        if not self._awaits_external_start:
            self.force_trigger()

    def has_started(self) -> bool:
        if self._has_started or not self._may_be_running:
            return self._has_started
        is_late = self._start_deadline is not None and time.perf_counter() > self._start_deadline
        if self._has_status_bit(self._spcm.M2STAT_CARD_TRIGGER):
            self._has_started = True
            self._record_start()
        elif is_late:
            raise AodlabError(f"The card has not started {_START_TIMEOUT:g} s after it was told to; check its clock.")
        return self._has_started

    def _record_start(self) -> None:
        self._awaits_external_start = False
        if self._first_start_time is None:
            self._first_start_time = _now()

    def stop(self) -> None:
        if self._awaits_external_start:
            # The start trigger may have come since the last poll, and a restart must not wait for a second one.
            with suppress(AodlabError):
                self.has_started()
        with self._driver_call("stop"):
            self._device.cmd(self._spcm.M2CMD_CARD_STOP)
        if self._may_be_running:
            with self._driver_call("report the card's status"):
                wait_until_stopped(self._spcm, self._device)
        self._may_be_running = False
        self._has_started = False

    # While it plays

    def write(self, index: int, step: SequencerStep) -> None:
        spcm = self._spcm
        flags = spcm.SPCSEQ_ENDLOOPONTRIG if step.until_trigger else spcm.SPCSEQ_ENDLOOPALWAYS
        entry = step.slot | step.next << _NEXT_SHIFT | (step.loops | flags) << _LOOPS_SHIFT
        with self._driver_call("write a step"):
            self._device.set_i(spcm.SPC_SEQMODE_STEPMEM0 + index, entry)

    def current(self) -> int:
        with self._driver_call("tell which step is playing"):
            return int(self._device.get_i(self._spcm.SPC_SEQMODE_STATUS))

    def position(self) -> int:
        """Return the samples since the first start by this computer's clock, because the card does not count them."""
        if self._first_start_time is None:
            return 0
        return round((_now() - self._first_start_time) * self._rate)

    def force_trigger(self) -> None:
        with self._driver_call("force a trigger"):
            self._device.cmd(self._spcm.M2CMD_CARD_FORCETRIGGER)
        starts_the_card = self._may_be_running and not self._has_started and self._start_deadline is None
        if starts_the_card:
            self._start_deadline = time.perf_counter() + _START_TIMEOUT
            self._record_start()

    def mark(self, high: bool) -> None:
        if self._marker_line is not None:
            with self._driver_call("set the marker"):
                self._device.set_i(self._spcm.SPCM_XX_ASYNCIO, int(high) << self._marker_line)
