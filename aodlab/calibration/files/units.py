"""The units that a file of samples may use, and their conversion to Hz, power fractions and efficiencies."""

import re
import unicodedata

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.calibration.files.advice import ColumnAdviser
from aodlab.calibration.samples import MAX_POWER_FRACTION

# Each table gives the size of a unit. Its keys are spelt as `normalise` returns them.
FREQUENCY_UNITS = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
FRACTION_UNITS = {"fraction": 1.0, "1": 1.0, "%": 0.01, "percent": 0.01, "pct": 0.01}
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "μ": 1e-6, "n": 1e-9}
WATT_UNITS = {prefix + "w": size for prefix, size in _PREFIXES.items()}
VOLT_UNITS = {prefix + "v": size for prefix, size in _PREFIXES.items()}
_PEAK_FACTORS = {"": 1.0, "p": 1.0, "pk": 1.0, "peak": 1.0, "pp": 0.5, "rms": 2**0.5}
# These sizes are in millivolts peak.
RF_AMPLITUDE_UNITS = {
    unit + suffix: millivolts * factor
    for unit, millivolts in (("mv", 1.0), ("v", 1e3))
    for suffix, factor in _PEAK_FACTORS.items()
}
ALL_UNITS = (*FREQUENCY_UNITS, *RF_AMPLITUDE_UNITS, *FRACTION_UNITS, *WATT_UNITS, *VOLT_UNITS, "dbm")

MAX_EFFICIENCY = 2  # The light may be stronger than its reference reading, but not by more than this factor.
_MAX_MAGNITUDE = 1e100
_MIN_AOD_FREQUENCY = 1e4
_MAX_AOD_FREQUENCY = 2e10
_MIN_UNITLESS_FREQUENCY = 1e6  # Only values at least this large can be assumed to be in Hz.
_LOAD_OHMS = 50
_MAX_DBM = 1000  # A higher level is cut to this, so that its conversion does not overflow.
_FULL_SCALE_TOLERANCE = 1.001  # A level that was rounded in the file may exceed the full scale by this factor.


def normalise(text: str) -> str:
    """Return a heading or a unit in lower case, with only its letters, digits and percent signs."""
    return re.sub(r"[^\w%]|_", "", unicodedata.normalize("NFKC", text).casefold())


def is_unit_or_blank(text: str) -> bool:
    unit = normalise(text)
    return not unit or unit in ALL_UNITS


def replace_huge_by_nan(values: Floats) -> Floats:
    """Mark as missing the values that are infinite, or so large that arithmetic with them would overflow."""
    return np.where(np.abs(values) < _MAX_MAGNITUDE, values, np.nan)


def typical_value(values: Floats) -> float:
    """Return a value near the top of a column that a few outliers do not affect, or 0 if it has no finite value."""
    finite = values[np.isfinite(values)]
    return float(np.percentile(finite, 90)) if finite.size else 0.0


def convert_column(
    role: str, label: str, values: Floats, unit: str, full_scale_mv: float | None, adviser: ColumnAdviser | None = None
) -> Floats:
    """Convert a column to Hz, to power fractions or to efficiencies, according to its role.

    A column without a unit is accepted only if its values leave no doubt. Errors call the column ``label``.
    """
    quantity = role.partition("_")[0]
    unit = normalise(unit)
    advice = adviser.instructions(role, label) if adviser else "Correct its unit in the file."
    values = replace_huge_by_nan(values)
    finite = values[np.isfinite(values)]
    largest = float(finite.max()) if finite.size else 0.0
    typical = typical_value(values)
    # An amplitude without a unit may be in volts, so it is never taken for a fraction.
    may_be_fraction = unit in FRACTION_UNITS or (not unit and quantity != "amplitude")
    to_fraction = FRACTION_UNITS.get(unit, 1.0)

    if quantity == "frequency":
        if unit in FREQUENCY_UNITS or (not unit and typical >= _MIN_UNITLESS_FREQUENCY):
            to_hz = FREQUENCY_UNITS.get(unit, 1.0)
            if finite.size and not _MIN_AOD_FREQUENCY <= typical * to_hz <= _MAX_AOD_FREQUENCY:
                raise AodlabError(
                    f"{label} holds values near {typical:g} {unit}, which is no AOD's frequency. {advice}"
                )
            return values * to_hz
    elif quantity == "efficiency":
        if may_be_fraction and typical * to_fraction <= MAX_EFFICIENCY:
            return values * to_fraction
    elif quantity in ("power", "amplitude"):
        is_within_full_scale = finite.min(initial=0) >= 0 and largest * to_fraction <= MAX_POWER_FRACTION
        if may_be_fraction and is_within_full_scale:
            fraction = values * to_fraction
            return fraction**2 if quantity == "amplitude" else fraction
        if unit in RF_AMPLITUDE_UNITS or unit in WATT_UNITS or unit == "dbm":
            return _rf_level_to_power_fraction(label, values, unit, full_scale_mv)

    if quantity == "amplitude" and adviser:
        advice = f"Pass {adviser.argument_with_units(role, label)}."
    raise AodlabError(f"The unit of {label}, which reaches {largest:g}, is unclear. {advice}")


def _rf_level_to_power_fraction(label: str, values: Floats, unit: str, full_scale_mv: float | None) -> Floats:
    """Convert an rf level in volts, watts or dBm to a fraction of the card's full-scale power."""
    if full_scale_mv is None:
        raise AodlabError(
            f"{label} is an rf level, so the card's full scale is needed: pass full_scale_mv, its peak in mV."
        )
    if unit != "dbm" and (values < 0).any():
        raise AodlabError(f"{label} holds {np.nanmin(values):g}; it must be at least 0.")
    if unit in RF_AMPLITUDE_UNITS:
        peak_mv = values * RF_AMPLITUDE_UNITS[unit]
    else:
        milliwatts = 10 ** (np.minimum(values, _MAX_DBM) / 10) if unit == "dbm" else 1e3 * values * WATT_UNITS[unit]
        peak_mv = np.sqrt(2 * _LOAD_OHMS * milliwatts * 1e3)  # V = √(2 R P), and P in µW gives V in mV.
    largest = peak_mv[np.isfinite(peak_mv)].max(initial=0)
    if largest > full_scale_mv * _FULL_SCALE_TOLERANCE:
        raise AodlabError(f"{label} reaches {largest:.4g} mV peak, above the full scale of {full_scale_mv:g} mV.")
    return np.where(np.isfinite(peak_mv), np.minimum(peak_mv / full_scale_mv, 1) ** 2, np.nan)
