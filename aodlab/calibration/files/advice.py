"""The advice that an error gives when a file is ambiguous.

Advice is written as the Python argument ``columns={...}``. The command line and the calibration panel take a column as
``name=column:unit`` instead, so this module also translates between the two forms.
"""

import re
from collections.abc import Iterable, Mapping

from aodlab.base import literals
from aodlab.base.errors import AodlabError

# A user names a column by its heading or its index, alone or with a unit.
Column = str | int | tuple[str | int, str]

_UNITS_OF_QUANTITY = {
    "frequency": "Hz, kHz, MHz or GHz",
    "amplitude": "mV or V for the peak, Vpp, Vrms, or fraction or % of the full scale's amplitude",
    "power": "dBm, mW, W, or fraction or % of the full scale's power",
    "efficiency": "fraction or %",
    "light": "W, mW, uW, nW, V or mV",
}
_COLUMNS_ARGUMENT = re.compile(r"columns=(\{.*?\})(?=[,.; ]|$)")
# Advice has these bare words where the user must fill something in.
_PLACEHOLDER = re.compile(r"(?<=[( ])(column|unit)(?=[,)}])")


class ColumnAdviser:
    """Writes advice on what to pass as ``columns``.

    The advice repeats the columns that were passed already, so that it can be followed exactly as it is written. In
    every method, ``label`` is a column's heading or index as it would be typed in Python.
    """

    def __init__(self, passed_columns: Mapping[str, Column]) -> None:
        self._passed_columns = dict(passed_columns)

    def argument(self, role: str, label: str, unit: str = "unit") -> str:
        """Return the argument ``columns={...}`` that gives a column this role. An empty unit is left out."""
        entries = []
        for passed_role, column in self._passed_columns.items():
            is_replaced = passed_role in equivalent_roles(role) or repr(heading_or_index(column)) == label
            if not is_replaced:
                entries.append(f"{passed_role!r}: {column!r}")
        entries.append(f"{role!r}: ({label}, {unit})" if unit else f"{role!r}: {label}")
        return "columns={" + ", ".join(entries) + "}"

    def argument_with_units(self, role: str, label: str) -> str:
        """Return that argument, followed by the units from which the user can choose."""
        quantity = role.partition("_")[0]
        return f"{self.argument(role, label)}, where unit is {_UNITS_OF_QUANTITY[quantity]}"

    def instructions(self, role: str, label: str) -> str:
        """Return whole sentences that cover this role and the one that is equivalent to it."""
        quantity, _, axis = role.partition("_")
        if quantity in ("amplitude", "power"):
            as_amplitude = self.argument_with_units(f"amplitude_{axis}", label)
            as_power = self.argument_with_units(f"power_{axis}", label)
            return f"If it is the rf amplitude, pass {as_amplitude}. If it is the rf power, pass {as_power}."
        if quantity == "efficiency":
            as_efficiency = self.argument_with_units("efficiency", label)
            as_light = self.argument_with_units("light", label)
            return (
                f"If it is a share of the input light, pass {as_efficiency}. "
                f"If it is the light itself, pass {as_light}."
            )
        return f"Pass {self.argument_with_units(role, label)}."


def heading_or_index(column: Column) -> object:
    """Return what a user passed for a column, without its unit."""
    return column[0] if isinstance(column, tuple | list) and column else column


def equivalent_roles(role: str) -> tuple[str, ...]:
    """Return the roles that supply the same variable as this one, including itself."""
    quantity, _, axis = role.partition("_")
    if quantity in ("amplitude", "power"):
        return f"amplitude_{axis}", f"power_{axis}"
    if quantity in ("efficiency", "light"):
        return "efficiency", "light"
    return (role,)


def parse_column_options(entries: Iterable[str]) -> dict[str, Column]:
    """Turn entries such as ``light=power:mW`` and ``monitor=2`` into the argument ``columns``."""
    columns: dict[str, Column] = {}
    for entry in entries:
        if not entry.strip():
            continue
        if "=" not in entry:
            raise AodlabError(f"Cannot read {entry!r}; a column is given as NAME=COLUMN or NAME=COLUMN:UNIT.")
        role, _, heading = entry.partition("=")
        unit = ""
        if ":" in heading:
            heading, _, unit = heading.rpartition(":")
        heading = heading.strip()
        unit = unit.strip()
        location = int(heading) if heading.isdecimal() else heading
        columns[role.strip()] = (location, unit) if unit else location
    return columns


def format_advice(message: str, column_format: str, separator: str, replacements: Mapping[str, str]) -> str:
    """Rewrite the advice in an error message for a command line or a panel.

    Each column is written as ``name=column:unit`` and put into ``column_format``, and ``separator`` joins them.
    ``replacements`` maps any other Python in the message to what is typed in its place.
    """

    def rewrite_argument(argument: re.Match[str]) -> str:
        with_quoted_placeholders = _PLACEHOLDER.sub(lambda word: repr(word[1].upper()), argument[1])
        try:
            columns = literals.parse(with_quoted_placeholders)
        except AodlabError:
            return argument[0]
        options = []
        for role, column in columns.items():
            fields = column if isinstance(column, tuple | list) else (column,)
            options.append(column_format.format(f"{role}={':'.join(map(str, fields))}"))
        return separator.join(options)

    message = _COLUMNS_ARGUMENT.sub(rewrite_argument, message).replace("where unit is", "where UNIT is")
    for python_text, typed_text in replacements.items():
        message = message.replace(python_text, typed_text)
    return message
