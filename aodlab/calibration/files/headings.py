"""What a column's heading says about its quantity, axis and unit."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats

_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_PEAK_MV = {
    prefix + "v" + kind: size * factor
    for prefix, size in (("m", 1.0), ("", 1e3))
    for kind, factor in (("", 1.0), ("p", 1.0), ("pk", 1.0), ("peak", 1.0), ("pp", 0.5), ("rms", 2**0.5))
}
_PLAIN = {"fraction": 1.0, "1": 1.0, "%": 0.01, "percent": 0.01, "pct": 0.01}
_MILLIWATTS = {"mw": 1.0, "w": 1e3}
_NAMES = {
    "frequency": "frequency|frequencies|frequenz|freq|nu|ν|f",
    "amplitude": "amplitude|ampl|amp|voltage",
    "power": "power|pwr|level|p",
    "efficiency": "efficiency|effic|eff|eta|η|de",
}
_FILLER = "(?:rf|aod|awg|drive|tone|set|diffraction|diff|relative|rel|measured)*"
_UNITS = "|".join([*_HERTZ, *_PEAK_MV, *_PLAIN, *_MILLIWATTS, "dbm", "frac"])
_PATTERNS = {
    quantity: re.compile(f"{_FILLER}([xy])?{_FILLER}(?:{names})([xy])?(?:in)?({_UNITS})?([xy])?")
    for quantity, names in _NAMES.items()
}
UNITS_FOR = {
    "frequency": "Hz, kHz, MHz or GHz",
    "power": "fraction, %, mV, V, Vpp, Vrms, dBm, mW or W",
    "efficiency": "fraction or %",
}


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
    if len(text) > 80:
        return None
    for quantity, pattern in _PATTERNS.items():
        if found := pattern.fullmatch(squeeze(text)):
            unit = "fraction" if found[3] == "frac" else found[3] or ""
            return Heading(quantity, found[1] or found[2] or found[4] or "", unit)
    return None


def to_si(target: str, label: str, values: Floats, unit: str, full_scale_mv: float | None) -> Floats:
    """A column in Hz, or as a fraction. `target` is its name in the Dataset, and `label` its name in the file."""
    quantity, unit = target.split("_")[0], squeeze(unit)
    values = np.where(np.abs(values) < 1e100, values, np.nan)
    finite = values[np.isfinite(values)]
    top, typical = (float(finite.max()), float(np.percentile(finite, 90))) if finite.size else (0.0, 0.0)
    if quantity == "frequency" and (unit in _HERTZ or (not unit and typical >= 1e6)):
        if not 1e4 <= typical * _HERTZ.get(unit, 1.0) <= 2e10 and finite.size:
            raise AodlabError(
                f"{label} holds values near {typical:g} {unit}, which is no AOD's frequency. {advice(target, label)}"
            )
        return values * _HERTZ.get(unit, 1.0)
    if quantity == "efficiency" and (unit in _PLAIN or not unit):
        if typical * _PLAIN.get(unit, 1.0) <= 2:
            return values * _PLAIN.get(unit, 1.0)
    elif quantity == "power" and (unit in _PLAIN or not unit):
        if top * _PLAIN.get(unit, 1.0) <= 1 + 1e-9 and finite.min(initial=0) >= 0:
            return values * _PLAIN.get(unit, 1.0)
    elif quantity == "power" and (unit in _PEAK_MV or unit in _MILLIWATTS or unit == "dbm"):
        return _power_fraction(label, values, unit, full_scale_mv)
    raise AodlabError(f"The unit of {label}, which reaches {top:g}, is unclear. {advice(target, label)}")


def advice(target: str, label: str) -> str:
    return f"Pass columns={{{target!r}: ({label}, unit)}}, where unit is {UNITS_FOR[target.split('_')[0]]}."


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
        milliwatts = 10 ** (np.minimum(values, 1000) / 10) if unit == "dbm" else values * _MILLIWATTS[unit]
        peak = np.sqrt(2 * 50 * milliwatts * 1e3)  # into 50 Ω
    if (top := peak[np.isfinite(peak)].max(initial=0)) > full_scale_mv * 1.001:
        raise AodlabError(f"{label} reaches {top:.4g} mV peak, above the full scale of {full_scale_mv:g} mV.")
    return np.where(np.isfinite(peak), np.minimum(peak / full_scale_mv, 1) ** 2, np.nan)
