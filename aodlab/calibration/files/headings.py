"""Works out a column's quantity, axis and unit from its heading.

All the patterns are matched against normalised text, so "Frequency (MHz)" is seen as "frequencymhz".
"""

import re
from typing import NamedTuple

from aodlab.calibration.files.units import (
    ALL_UNITS,
    FREQUENCY_UNITS,
    RF_AMPLITUDE_UNITS,
    VOLT_UNITS,
    WATT_UNITS,
    is_unit_or_blank,
    normalise,
)

_MAX_HEADING_LENGTH = 80

_FRACTION_WORDS = "frac|factor|multiplier|mult|scale"
_QUANTITY_NAMES = {
    "frequency": "frequency|frequencies|frequenz|freqs?|nu|ν|f",
    "amplitude": "amplitudes?|ampl|amps?|voltages?",
    "power": "powers?|pwr|level|p",
    "efficiency": "efficiency|efficiencies|effic|effs?|eta|η|de",
}
_FILLER_WORDS = "(?:rf|aod|awg|drive|tone|set|diffraction|diff|relative|rel|measured)*"
_EXPLICIT_PATTERNS = {
    quantity: re.compile(
        f"{_FILLER_WORDS}(?P<axis_before_name>[xy])?{_FILLER_WORDS}"
        f"(?:{names})(?P<axis_after_name>[xy])?"
        f"(?:in)?(?P<unit>{'|'.join(ALL_UNITS)}|{_FRACTION_WORDS})?(?P<axis_after_unit>[xy])?"
    )
    for quantity, names in _QUANTITY_NAMES.items()
}

_AXIS = "(?P<axis>[xy])?"
_RF_WORDS = "(?:rf|awg|drive|aod)+(?:in|input|out|output)?"
_DETECTOR_WORDS = "(?:photodiode|pd|laser|light)?"
_READING_WORDS = "(?:power|pwr|p|voltage|signal|mean|avg)*"
_MONITOR_WORDS = "(?:monitor|mon|reference|ref)"
_LIGHT_WORDS = "(?:light|signal|photodiode|pd|optical|firstorder|1storder)"
_LIGHT_UNIT = f"(?P<unit>{'|'.join([*WATT_UNITS, *VOLT_UNITS])})?"
_SUGGESTIVE_PATTERNS = [
    (quantity, re.compile(pattern))
    for quantity, pattern in (
        ("frequency", f"(?:{_RF_WORDS})?{_AXIS}(?P<unit>{'|'.join(FREQUENCY_UNITS)})"),
        ("power", f"(?:{_RF_WORDS})?{_AXIS}(?P<unit>dbm)"),
        ("amplitude", f"{_RF_WORDS}{_AXIS}(?P<unit>{'|'.join(RF_AMPLITUDE_UNITS)})"),
        ("power", f"(?:{_RF_WORDS})?(?:{_FRACTION_WORDS}|gain|fraction){_AXIS}(?P<unit>%)?"),
        ("monitor", f"{_DETECTOR_WORDS}{_READING_WORDS}{_MONITOR_WORDS}{_DETECTOR_WORDS}{_READING_WORDS}{_LIGHT_UNIT}"),
        ("light", f"{_LIGHT_WORDS}{_READING_WORDS}{_LIGHT_UNIT}"),
        ("light", f"(?:measured)?(?:power|pwr|p)(?:in)?(?P<unit>{'|'.join(WATT_UNITS)})"),
    )
]


class Heading(NamedTuple):
    """What a heading says. The axis and the unit are empty strings if it does not state them."""

    quantity: str
    axis: str
    unit: str


def parse_heading(text: str) -> Heading | None:
    """Parse a heading that explicitly names a frequency, an rf level or an efficiency. Return None for any other."""
    if len(text) > _MAX_HEADING_LENGTH:
        return None
    for quantity, pattern in _EXPLICIT_PATTERNS.items():
        if match := pattern.fullmatch(normalise(text)):
            axis = match["axis_before_name"] or match["axis_after_name"] or match["axis_after_unit"] or ""
            unit = match["unit"] or ""
            return Heading(quantity, axis, "fraction" if re.fullmatch(_FRACTION_WORDS, unit) else unit)
    return None


def guess_heading(text: str) -> Heading | None:
    """Parse a heading that only suggests its quantity, such as "RF in/dBm" or "Power (µW)", or return None."""
    if len(text) > _MAX_HEADING_LENGTH:
        return None
    for quantity, pattern in _SUGGESTIVE_PATTERNS:
        if match := pattern.fullmatch(normalise(text)):
            return Heading(quantity, match.groupdict().get("axis") or "", match["unit"] or "")
    return None


def names_quantity(text: str, quantity: str) -> bool:
    """Return whether a heading explicitly names this quantity."""
    heading = parse_heading(text)
    return heading is not None and heading.quantity == quantity


def stated_unit(text: str) -> str:
    """Return the unit of any heading, even of one whose quantity is unknown, or an empty string if it has none."""
    if heading := parse_heading(text) or guess_heading(text):
        return heading.unit
    words = re.split(r"[(\[/_ ]", text.strip(")] "))
    last_word = normalise(words[-1])
    # A final 1, as in "channel 1", is more likely to be a number than a unit.
    return last_word if last_word != "1" and is_unit_or_blank(last_word) else ""
