"""Reads the columns of a file, and converts them to the variables of calibration samples."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from aodlab.base.arguments import instance
from aodlab.base.errors import AodlabError, warn
from aodlab.base.types import Floats
from aodlab.calibration.files.advice import Column
from aodlab.calibration.files.headings import guess_heading, names_quantity, parse_heading
from aodlab.calibration.files.roles import ColumnRoles
from aodlab.calibration.files.source import ColumnSource
from aodlab.calibration.files.units import (
    MAX_EFFICIENCY,
    VOLT_UNITS,
    WATT_UNITS,
    convert_column,
    normalise,
    replace_huge_by_nan,
    typical_value,
)


class _Reading(NamedTuple):
    """A column's values as they are in the file, with their unit and the column's name in messages."""

    values: Floats
    unit: str
    label: str


def read_variables(
    source: ColumnSource, columns: Mapping[str, Column], full_scale_mv: float | None, reference_power: float | None
) -> tuple[dict[str, Floats], bool]:
    """Return the variables of the samples, and whether the efficiency is only relative to the largest reading."""
    instance("columns", columns, Mapping)
    roles = ColumnRoles(source, columns)
    required = roles.required_roles()
    has_monitor = "monitor" in roles.assigned
    if "efficiency" in required and (has_monitor or reference_power):
        label = roles.label("efficiency")
        raise AodlabError(
            f"{label} is an efficiency already, which takes no monitor and no reference_power. Leave those out, "
            f"or if it is the light itself, pass {roles.adviser.argument_with_units('light', label)}."
        )

    readings = _read_roles(source, roles, [*required, "monitor"] if has_monitor else required)
    variables = {}
    is_relative = False
    for role in required:
        if role == "light":
            variables["efficiency"], is_relative = _light_to_efficiency(readings, roles, reference_power)
        else:
            variables[role.replace("amplitude", "power")] = _convert(role, readings[role], roles, full_scale_mv)
    return variables, is_relative


def _read_roles(source: ColumnSource, roles: ColumnRoles, wanted: list[str]) -> dict[str, _Reading]:
    columns = source.read_columns([roles.assigned[role].column for role in wanted])
    readings = {}
    for role, column in zip(wanted, columns, strict=True):
        unit = "%" if column.has_percent_signs else roles.assigned[role].unit
        readings[role] = _Reading(replace_huge_by_nan(column.values), unit, roles.label(role))
    return readings


def _convert(role: str, reading: _Reading, roles: ColumnRoles, full_scale_mv: float | None) -> Floats:
    """Convert a frequency, an rf level or an efficiency."""
    if role.startswith("power"):
        if names_quantity(roles.heading(role), "amplitude"):
            role = role.replace("power", "amplitude")
        elif role not in roles.passed and reading.unit in ("", "%"):
            _check_fraction_is_of_power(role, reading, roles)
    return convert_column(role, reading.label, reading.values, reading.unit, full_scale_mv, roles.adviser)


def _check_fraction_is_of_power(role: str, reading: _Reading, roles: ColumnRoles) -> None:
    """Refuse, or warn about, a fraction whose heading does not say whether it scales the power or the amplitude."""
    heading = roles.heading(role)
    label = reading.label
    if not parse_heading(heading) and guess_heading(heading):
        advice = roles.adviser.instructions(role, label)
        raise AodlabError(f"{label} could be a factor on the rf amplitude or on its power. {advice}")
    if "level" in normalise(heading):
        advice = roles.adviser.argument(role.replace("power", "amplitude"), label, repr(reading.unit or "fraction"))
        warn(f"{label} is taken as a share of the rf power. If it is one of the amplitude, pass {advice}.")


def _light_to_efficiency(
    readings: Mapping[str, _Reading], roles: ColumnRoles, reference_power: float | None
) -> tuple[Floats, bool]:
    """Return the efficiency, and whether it is only relative to the largest reading.

    The light is divided by the reference power if there is one, or else by the monitor.
    """
    light = readings["light"]
    if not (light.values > 0).any():
        raise AodlabError(
            f"{light.label} has no reading above 0. If the detector inverts, change the sign in the file."
        )
    monitor = readings.get("monitor")
    if monitor is not None:
        if not (monitor.values > 0).any():
            raise AodlabError(f"The monitor {monitor.label} has no reading above 0.")
        monitor = monitor._replace(values=np.where(monitor.values > 0, monitor.values, np.nan))

    if reference_power:
        return _divide_by_reference(light, monitor, reference_power, roles), False
    signal = light.values
    if monitor is not None:
        signal = light.values / monitor.values
        unit_ratio = _unit_ratio(light.unit, monitor.unit)
        # A larger ratio means that the monitor sees only a part of the input beam.
        if unit_ratio is not None and typical_value(unit_ratio * signal) <= MAX_EFFICIENCY:
            return unit_ratio * signal, False
    largest = np.max(signal, initial=1e-300, where=np.isfinite(signal))
    return np.asarray(signal / largest), True


def _divide_by_reference(
    light: _Reading, monitor: _Reading | None, reference_power: float, roles: ColumnRoles
) -> Floats:
    """Return the light as a fraction of the reference power. A monitor takes out the laser's drift."""
    if light.unit not in WATT_UNITS:
        unit = light.unit or "no stated unit"
        raise AodlabError(
            f"reference_power is in watts, but {light.label} is in {unit}. "
            f"Pass {roles.adviser.argument('light', light.label)}, where unit is W, mW, uW or nW; for a photodiode's "
            "volts, leave reference_power out."
        )
    watts = light.values * WATT_UNITS[light.unit]
    drift = 1 if monitor is None else monitor.values / np.nanmedian(monitor.values)
    efficiency = np.asarray(watts / reference_power / drift)
    if typical_value(efficiency) > MAX_EFFICIENCY:
        raise AodlabError(
            f"{light.label} reaches {np.nanmax(watts):.3g} W, but reference_power is {reference_power:g} W."
        )
    return efficiency


def _unit_ratio(light_unit: str, monitor_unit: str) -> float | None:
    """Return the size of the light's unit in the monitor's, or None if they measure different things.

    A column without a unit is assumed to have the other's.
    """
    for sizes in (WATT_UNITS, VOLT_UNITS):
        if light_unit in sizes and monitor_unit in sizes:
            return sizes[light_unit] / sizes[monitor_unit]
    if light_unit == monitor_unit or not light_unit or not monitor_unit:
        return 1.0
    return None
