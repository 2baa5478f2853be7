"""What to pass when a file leaves something open, for Python and for those who type `name=column:unit`."""

import re
from collections.abc import Iterable, Mapping

from aodlab.base import literals
from aodlab.base.errors import AodlabError

Column = str | int | tuple[str | int, str]
UNITS_FOR = {
    "frequency": "Hz, kHz, MHz or GHz",
    "amplitude": "mV or V for the peak, Vpp, Vrms, or fraction or % of the full scale's amplitude",
    "power": "dBm, mW, W, or fraction or % of the full scale's power",
    "efficiency": "fraction or %",
    "light": "W, mW, uW, nW, V or mV",
}
_ADVICE = re.compile(r"columns=(\{.*?\})(?=[,.; ]|$)")
_BLANKS = ("column", "unit")  # for the reader to fill in


class Adviser:
    """Each piece of advice repeats what has been passed already, so that it can be followed as it stands."""

    def __init__(self, given: Mapping[str, Column] | None = None) -> None:
        self._given = dict(given or {})

    def columns(self, target: str, label: str, unit: str = "unit") -> str:
        """`label` and `unit` are as they would be typed."""
        replaced = roles_like(target)
        entries = [
            f"{name!r}: {column!r}"
            for name, column in self._given.items()
            if name not in replaced and repr(column[0] if isinstance(column, tuple | list) else column) != label
        ]
        entries.append(f"{target!r}: ({label}, {unit})" if unit else f"{target!r}: {label}")
        return f"columns={{{', '.join(entries)}}}"

    def with_units(self, target: str, label: str) -> str:
        return f"{self.columns(target, label)}, where unit is {UNITS_FOR[target.split('_')[0]]}"

    def for_target(self, target: str, label: str) -> str:
        quantity, _, axis = target.partition("_")
        if quantity in ("amplitude", "power"):
            amplitude, power = (self.with_units(f"{kind}_{axis}", label) for kind in ("amplitude", "power"))
            return f"If it is the rf amplitude, pass {amplitude}. If it is the rf power, pass {power}."
        if quantity == "efficiency":
            share, light = self.with_units("efficiency", label), self.with_units("light", label)
            return f"If it is a share of the input light, pass {share}. If it is the light itself, pass {light}."
        return f"Pass {self.with_units(target, label)}."


def roles_like(target: str) -> tuple[str, ...]:
    """The names of columns that give the same thing."""
    quantity, _, axis = target.partition("_")
    if quantity in ("amplitude", "power"):
        return f"amplitude_{axis}", f"power_{axis}"
    return ("efficiency", "light") if quantity in ("efficiency", "light") else (target,)


def parse_column_options(entries: Iterable[str]) -> dict[str, Column]:
    """From words such as `light=power:mW` and `monitor=2`."""
    columns: dict[str, Column] = {}
    for entry in filter(str.strip, entries):
        name, equals, rest = (part.strip() for part in entry.partition("="))
        if not equals:
            raise AodlabError(f"Cannot read {entry!r}; a column is given as NAME=COLUMN or NAME=COLUMN:UNIT.")
        where, unit = (part.strip() for part in (rest if ":" in rest else rest + ":").rsplit(":", 1))
        place = int(where) if where.isdecimal() else where
        columns[name] = (place, unit) if unit else place
    return columns


def format_advice(message: str, each: str, between: str, words: Mapping[str, str]) -> str:
    """The advice in an error, for a command line or a panel. `each` formats one column."""

    def retold(found: re.Match[str]) -> str:
        filled = re.sub(rf"(?<=[( ])({'|'.join(_BLANKS)})(?=[,)}}])", lambda blank: repr(blank[1].upper()), found[1])
        try:
            columns = literals.parse(filled).items()
        except AodlabError:
            return found[0]
        parts = ((name, column if isinstance(column, tuple | list) else (column,)) for name, column in columns)
        return between.join(each.format(f"{name}={':'.join(map(str, column))}") for name, column in parts)

    message = _ADVICE.sub(retold, message).replace("where unit is", "where UNIT is")
    for python, typed in words.items():
        message = message.replace(python, typed)
    return message
