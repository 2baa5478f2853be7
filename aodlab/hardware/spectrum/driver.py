"""Imports the vendor's spcm package, and opens a card with it."""

import ctypes
from typing import Any

from aodlab.base.errors import AodlabError
from aodlab.base.extras import install_command
from aodlab.base.platform import IS_WINDOWS, SPECTRUM_DRIVER, process_using


def import_spcm() -> Any:
    """Import and return the spcm package. It is imported only now, because it raises if the driver is missing."""
    try:
        import spcm
    except ModuleNotFoundError:
        raise AodlabError(f"A Spectrum card needs the spcm package: {install_command('spectrum')}") from None
    except Exception:  # spcm raises a bare Exception.
        if IS_WINDOWS:
            advice = "Run Spectrum's installer for the 64-bit Windows driver."
        else:
            advice = "Install the kernel module and the library from Spectrum's Linux driver package."
        raise AodlabError(f"Spectrum's driver, {SPECTRUM_DRIVER}, was not found. {advice}") from None
    return spcm


def connect(path: str | None, serial: int | None) -> Any:
    """Open the waveform generator that has this device path or serial number, and return its ``spcm.Card``."""
    spcm = import_spcm()
    name = f"Spectrum card {path or serial}"
    device = spcm.Card(path or "", serial_number=serial or 0)
    try:
        device.open()
    except spcm.SpcmException as error:
        status = spcm.spcm_dwGetErrorInfo_i32(None, None, None, ctypes.create_string_buffer(spcm.ERRORTEXTLEN))
        if device.handle():
            device.close_handle()
        # Otherwise spcm would try to stop a card that it never opened. It has no public way to prevent that.
        device._closed = True  # noqa: SLF001
        other_process = process_using(path or "/dev/spcm")
        if other_process or status in (spcm.ERR_BOARDINUSE, spcm.ERR_BOARDLOCKED):
            user = other_process or "another process"
            raise AodlabError(f"{name} is in use by {user}. Close its engine, or shut that kernel down.") from None
        raise AodlabError(f"{name} could not be opened: {str(error).rstrip('.')}.") from None
    if device.function_type() != spcm.SPCM_TYPE_AO:
        device.close_handle()
        raise AodlabError(f"{name} is a {device.product_name()}, which is no waveform generator.")
    return device
