"""What a column's heading says about its quantity, axis and unit."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.calibration.files.advice import Adviser

HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_PEAK_MV = {
    prefix + "v" + kind: size * factor
    for prefix, size in (("m", 1.0), ("", 1e3))
    for kind, factor in (("", 1.0), ("p", 1.0), ("pk", 1.0), ("peak", 1.0), ("pp", 0.5), ("rms", 2**0.5))
}
_PLAIN = {"fraction": 1.0, "1": 1.0, "%": 0.01, "percent": 0.01, "pct": 0.01}
_PLAIN_WORDS = "frac|factor|multiplier|mult|scale"
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "μ": 1e-6, "n": 1e-9}
WATTS = {prefix + "w": size for prefix, size in _PREFIXES.items()}
VOLTS = {prefix + "v": size for prefix, size in _PREFIXES.items()}
_NAMES = {
    "frequency": "frequency|frequencies|frequenz|freqs?|nu|ν|f",
    "amplitude": "amplitudes?|ampl|amps?|voltages?",
    "power": "powers?|pwr|level|p",
    "efficiency": "efficiency|efficiencies|effic|effs?|eta|η|de",
}
_FILLER = "(?:rf|aod|awg|drive|tone|set|diffraction|diff|relative|rel|measured)*"
_UNITS = "|".join([*HERTZ, *_PEAK_MV, *_PLAIN, *WATTS, *VOLTS, "dbm"])
_PATTERNS = {
    quantity: re.compile(f"{_FILLER}([xy])?{_FILLER}(?:{names})([xy])?(?:in)?({_UNITS}|{_PLAIN_WORDS})?([xy])?")
    for quantity, names in _NAMES.items()
}
_OF_LIGHT = "|".join([*WATTS, *VOLTS])
_MEASURE = "(?:power|pwr|p|voltage|signal|mean|avg)*"
_DETECTOR = "(?:photodiode|pd|laser|light)?"
_RF = "(?:rf|awg|drive|aod)+(?:in|input|out|output)?"
_AXIS = "(?P<axis>[xy])?"
_GUESSES = [
    (quantity, re.compile(pattern))
    for quantity, pattern in (
        ("frequency", f"(?:{_RF})?{_AXIS}(?P<unit>{'|'.join(HERTZ)})"),
        ("power", f"(?:{_RF})?{_AXIS}(?P<unit>dbm)"),
        ("amplitude", f"{_RF}{_AXIS}(?P<unit>{'|'.join(_PEAK_MV)})"),
        ("power", f"(?:{_RF})?(?:{_PLAIN_WORDS}|gain|fraction){_AXIS}(?P<unit>%)?"),
        ("monitor", f"{_DETECTOR}{_MEASURE}(?:monitor|mon|reference|ref){_DETECTOR}{_MEASURE}(?P<unit>{_OF_LIGHT})?"),
        ("light", f"(?:light|signal|photodiode|pd|optical|firstorder|1storder){_MEASURE}(?P<unit>{_OF_LIGHT})?"),
        ("light", f"(?:measured)?(?:power|pwr|p)(?:in)?(?P<unit>{'|'.join(WATTS)})"),
    )
]
_LONGEST = 80  # characters


class Heading(NamedTuple):
    quantity: str
    axis: str
    unit: str


def squeeze(text: str) -> str:
    """Lower case, with nothing but letters, digits and the percent sign."""
    return re.sub(r"[^\w%]|_", "", unicodedata.normalize("NFKC", text).casefold())


def is_unit(text: str) -> bool:
    return bool(re.fullmatch(f"({_UNITS})?", squeeze(text)))


def recognise(text: str) -> Heading | None:
    """A heading that names a frequency, an rf level or an efficiency."""
    for quantity, pattern in _PATTERNS.items() if len(text) <= _LONGEST else ():
        if found := pattern.fullmatch(squeeze(text)):
            unit = "fraction" if re.fullmatch(_PLAIN_WORDS, found[3] or "") else found[3] or ""
            return Heading(quantity, found[1] or found[2] or found[4] or "", unit)
    return None


def guess(text: str) -> Heading | None:
    """A heading that only suggests what it is, such as `RF in/dBm` or `Power (µW)`."""
    for quantity, pattern in _GUESSES if len(text) <= _LONGEST else ():
        if found := pattern.fullmatch(squeeze(text)):
            return Heading(quantity, found.groupdict().get("axis") or "", found["unit"] or "")
    return None


def stated_unit(text: str) -> str:
    """The unit that any heading ends on."""
    if known := recognise(text) or guess(text):
        return known.unit
    last = squeeze(re.split(r"[(\[/_ ]", text.strip(")] "))[-1])
    return last if last != "1" and is_unit(last) else ""


def to_si(
    target: str, label: str, values: Floats, unit: str, full_scale_mv: float | None, advise: Adviser | None = None
) -> Floats:
    """A column in Hz, or as a fraction. `target` is its role, and `label` its name in the file."""
    quantity, unit = target.split("_")[0], squeeze(unit)
    advice = advise.for_target(target, label) if advise else "Correct its unit in the file."
    values = np.where(np.abs(values) < 1e100, values, np.nan)
    finite = values[np.isfinite(values)]
    top, typical = (float(finite.max()), float(np.percentile(finite, 90))) if finite.size else (0.0, 0.0)
    is_plain = unit in _PLAIN or (not unit and quantity != "amplitude")
    plain = _PLAIN.get(unit, 1.0)
    is_rf = quantity in ("power", "amplitude")
    if quantity == "frequency" and (unit in HERTZ or (not unit and typical >= 1e6)):
        if not 1e4 <= typical * HERTZ.get(unit, 1.0) <= 2e10 and finite.size:
            raise AodlabError(f"{label} holds values near {typical:g} {unit}, which is no AOD's frequency. {advice}")
        return values * HERTZ.get(unit, 1.0)
    if quantity == "efficiency" and is_plain and typical * plain <= 2:
        return values * plain
    if is_rf and is_plain and top * plain <= 1 + 1e-9 and finite.min(initial=0) >= 0:
        return (values * plain) ** (2 if quantity == "amplitude" else 1)
    if is_rf and (unit in _PEAK_MV or unit in WATTS or unit == "dbm"):
        return _power_fraction(label, values, unit, full_scale_mv)
    if quantity == "amplitude" and advise:
        advice = f"Pass {advise.with_units(target, label)}."
    raise AodlabError(f"The unit of {label}, which reaches {top:g}, is unclear. {advice}")


def _power_fraction(label: str, values: Floats, unit: str, full_scale_mv: float | None) -> Floats:
    if full_scale_mv is None:
        raise AodlabError(
            f"{label} is an rf level, so the card's full scale is needed: pass full_scale_mv, its peak in mV."
        )
    if unit != "dbm" and (values < 0).any():
        raise AodlabError(f"{label} holds {np.nanmin(values):g}; it must be at least 0.")
    if unit in _PEAK_MV:
        peak = values * _PEAK_MV[unit]
    else:
        milliwatts = 10 ** (np.minimum(values, 1000) / 10) if unit == "dbm" else 1e3 * values * WATTS[unit]
        peak = np.sqrt(2 * 50 * milliwatts * 1e3)  # into 50 Ω
    if (top := peak[np.isfinite(peak)].max(initial=0)) > full_scale_mv * 1.001:
        raise AodlabError(f"{label} reaches {top:.4g} mV peak, above the full scale of {full_scale_mv:g} mV.")
    return np.where(np.isfinite(peak), np.minimum(peak / full_scale_mv, 1) ** 2, np.nan)
