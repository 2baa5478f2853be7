"""The modes that a bench file gives to a Spectrum card's multipurpose lines, X0 to X2."""

from typing import Any, NamedTuple

from aodlab.hardware.card import marker_bit
from aodlab.hardware.spectrum.settings import SpectrumSettings


class LineUse(NamedTuple):
    """What one line is used for."""

    line: int
    setting: str  # the key of the bench file that asks for it, with its value
    role: str
    mode: int  # one of the driver's SPCM_XMODE values
    source: int = 0  # the driver's flags for the channel and the bit that a marker follows


def line_uses(spcm: Any, settings: SpectrumSettings) -> list[LineUse]:
    """Return the use of each line that has one."""
    uses = [_marker_use(spcm, settings, line) for line in range(settings.markers)]
    if (line := settings.trigger_line) is not None:
        uses.append(LineUse(line, f"card.trigger_line is {line}", "an input", spcm.SPCM_XMODE_ASYNCIN))
    if (line := settings.marker_line) is not None:
        uses.append(LineUse(line, f"card.marker_line is {line}", "an output", spcm.SPCM_XMODE_ASYNCOUT))
    return uses


def _marker_use(spcm: Any, settings: SpectrumSettings, line: int) -> LineUse:
    channel, bit = marker_bit(line, settings.channels)
    # The driver names a source by the output's number on the card, not by its place among the outputs in use.
    output_flag = getattr(spcm, f"SPCM_XMODE_DIGOUTSRC_CH{settings.active_outputs[channel]}")
    bit_flag = getattr(spcm, f"SPCM_XMODE_DIGOUTSRC_BIT{bit}")
    setting = f"card.markers is {settings.markers}"
    return LineUse(line, setting, "an output in step with the rf", spcm.SPCM_XMODE_DIGOUT, output_flag | bit_flag)
