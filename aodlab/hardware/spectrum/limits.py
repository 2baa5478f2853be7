"""What a card says that it can do, against what the bench file asks of it."""

from collections.abc import Iterator
from typing import Any

from aodlab.base.errors import AodlabError
from aodlab.base.units import MHz
from aodlab.hardware.sequencer import STEPS
from aodlab.hardware.spectrum.settings import SpectrumSettings

FILTER_CUTOFF = 65 * MHz
_CLOCK_GAPS = ((750 * MHz, 757 * MHz), (1125 * MHz, 1145 * MHz))  # of the M4i.66xx and M4x.66xx; no register tells
_LANE_SPEED = {1: 175e6, 2: 350e6, 3: 690e6}  # bytes a second of samples, with a payload of 128 bytes
_LONG_PAYLOAD = 256  # bytes
_LONG_PAYLOAD_GAIN = 1.2


def line_modes(spcm: Any, settings: SpectrumSettings) -> list[tuple[str, int, int]]:
    """The key, the X line and the mode of each line in use."""
    lines = (
        ("trigger_line", settings.trigger_line, spcm.SPCM_XMODE_ASYNCIN),
        ("marker_line", settings.marker_line, spcm.SPCM_XMODE_ASYNCOUT),
    )
    return [(key, line, mode) for key, line, mode in lines if line is not None]


def check_limits(spcm: Any, device: Any, settings: SpectrumSettings, name: str) -> None:
    if problems := [*_of_the_clock(spcm, device, settings), *_of_the_rest(spcm, device, settings)]:
        raise AodlabError(
            f"{name}, an {device.product_name()}, cannot do what the bench file asks. {' '.join(problems)}"
        )


def _of_the_clock(spcm: Any, device: Any, settings: SpectrumSettings) -> Iterator[str]:
    rate = settings.sample_rate
    asked = f"card.sample_rate is {rate / MHz:g} MS/s"
    lowest, highest = device.get_i(spcm.SPC_MIINST_MINADCLOCK), device.get_i(spcm.SPC_MIINST_MAXADCLOCK)
    if not lowest <= rate <= highest:
        yield f"{asked}; the card runs at {lowest / MHz:g} to {highest / MHz:g} MS/s."
    for low, high in _CLOCK_GAPS if device.product_name().startswith(("M4i.66", "M4x.66")) else ():
        if low < rate < high:
            yield f"{asked}; the card's clock has a gap from {low / MHz:g} to {high / MHz:g} MS/s."
    if reference := settings.reference_clock:
        lowest, highest = device.get_i(spcm.SPC_MIINST_MINEXTREFCLOCK), device.get_i(spcm.SPC_MIINST_MAXEXTREFCLOCK)
        if not lowest <= reference <= highest:
            allowed = f"{lowest / MHz:g} to {highest / MHz:g} MHz"
            yield f"card.reference_clock is {reference / MHz:g} MHz; it takes {allowed}."


def _of_the_rest(spcm: Any, device: Any, settings: SpectrumSettings) -> Iterator[str]:
    channels = device.get_i(spcm.SPC_MIINST_MODULES) * device.get_i(spcm.SPC_MIINST_CHPERMODULE)
    if settings.channels > channels:
        yield f"card.channels is {settings.channels}; the card has {channels}."
    least, most = device.get_i(spcm.SPC_READAOGAINMIN), device.get_i(spcm.SPC_READAOGAINMAX)
    if not least <= (settings.full_scale_mv or 0) <= most:
        yield f"card.full_scale_mv is {settings.full_scale_mv}; the card gives {least} to {most} mV."
    for key, line, mode in line_modes(spcm, settings):
        able = [other for other in range(3) if device.get_i(spcm.SPCM_X0_AVAILMODES + other) & mode]
        if line not in able:
            direction = "input" if mode == spcm.SPCM_XMODE_ASYNCIN else "output"
            yield f"card.{key} is {line}, but X{line} cannot be an {direction}; these lines can: {able}."
    if settings.route == "rdma" and not device.features() & spcm.SPCM_FEAT_SCAPP:
        yield 'It lacks the SCAPP option, which route = "rdma" needs. Use route = "pinned".'
    if settings.mode == "replay" and not can_replay(spcm, device):
        yield f'It lacks sequence mode with {STEPS:,} steps, which mode = "replay" needs. Use mode = "stream".'


def can_replay(spcm: Any, device: Any) -> bool:
    has_sequencer = bool(device.features() & spcm.SPCM_FEAT_SEQUENCE)
    return has_sequencer and device.get_i(spcm.SPC_SEQMODE_AVAILMAXSTEPS) >= STEPS - 1


def link_of(spcm: Any, device: Any) -> tuple[str, float]:
    """The PCIe link as it was negotiated, and the bytes a second of samples that it carries."""
    registers = (spcm.SPC_PCIEXPGENERATION, spcm.SPC_PCIEXPLANES, spcm.SPC_PCIEXPPAYLOAD)
    generation, lanes, payload = (device.get_i(register) for register in registers)
    speed = lanes * _LANE_SPEED.get(min(generation, 3), 0) * (_LONG_PAYLOAD_GAIN if payload >= _LONG_PAYLOAD else 1)
    return f"Gen {generation} with {lanes} lanes and a payload of {payload} bytes", speed
