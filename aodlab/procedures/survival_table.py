"""The reading of a table of survival against a release time or a frequency, from a file or from columns in memory."""

import os
import re
import unicodedata
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from aodlab.base.arguments import real_array, short_repr
from aodlab.base.errors import AodlabError, warn
from aodlab.base.file_types import describe_file_type, is_workbook
from aodlab.base.files import MEGABYTE, decode, read_bytes
from aodlab.base.types import Floats, PathLike
from aodlab.base.units import plural
from aodlab.calibration.files.tables import NO_TABLE_MESSAGE
from aodlab.calibration.files.text_files import read_text_table
from aodlab.calibration.files.workbooks import read_workbook_table
from aodlab.procedures.survival_fit import SurvivalCurve, pool_repeats

_MAX_BYTES = 20 * MEGABYTE
_MIN_COLUMNS = 2
_MAX_SURVIVAL = 1.5  # A survival that was divided by a reference can be somewhat above 1.
_MAX_LISTED_ROWS = 5


class Quantity(NamedTuple):
    """The parameter against which the survival is measured."""

    name: str
    unit: str  # the SI unit
    words: str  # a regular expression for the words that name it in a heading
    units: dict[str, float]  # the size of each unit, in lower case
    example: str  # a heading
    limits: tuple[float, float]  # A value outside these was probably given in another unit.


RELEASE_TIME = Quantity(
    "time",
    "s",
    "times?|t|release|durations?|tof|delay",
    {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "μs": 1e-6, "microseconds": 1e-6, "ns": 1e-9},
    "time (us)",
    (0.0, 0.01),
)
DRIVE_FREQUENCY = Quantity(
    "frequency",
    "Hz",
    "frequency|frequencies|freq|f",
    {"hz": 1.0, "khz": 1e3, "mhz": 1e6},
    "frequency (kHz)",
    (500, 1e7),
)

# The words that name the other columns. A heading has the first role that it matches, so "survival error" is an error.
_ROLE_WORDS = {
    "error": "errors?|err|sem|stderr|sigma|uncertainty",
    # A standard deviation may be that of single shots, and the atoms that are lost or left are not those loaded.
    "ignored": "std|stdev|sd|deviation|variance|lost|left|remaining",
    "survivors": "survived|surviving|survivors|recaptured",
    "survival": "survival|recapture|retention",
    "atoms": "atoms|loaded|trials",
}
_PERCENT_WORDS = {"%", "percent", "pct"}


class _Column(NamedTuple):
    heading: str
    values: Floats
    is_percent: bool


def read_survival_table(table: Any, quantity: Quantity) -> SurvivalCurve:
    """Read a text file, an xlsx workbook, or a mapping from headings to columns such as a DataFrame or a Dataset."""
    if not isinstance(table, str | os.PathLike):
        return _read_mapping(table, quantity)
    content = read_bytes(table, _MAX_BYTES)
    try:
        return _read_file(content, table, quantity)
    except AodlabError as error:
        is_empty = str(error) == NO_TABLE_MESSAGE
        reason = f"It holds no rows of plain numbers. {_layout_advice(quantity)}" if is_empty else error
        raise AodlabError(f"{table}: {reason}") from None


def _layout_advice(quantity: Quantity) -> str:
    return f"The table needs columns with headings such as {quantity.example!r} and 'survival'."


def _read_file(content: bytes, path: PathLike, quantity: Quantity) -> SurvivalCurve:
    if is_workbook(content):
        cells = read_workbook_table(content, None, 5 * _MAX_BYTES, _MIN_COLUMNS)
    elif kind := describe_file_type(content):
        raise AodlabError(f"It is {kind}. Save the table as text or as an xlsx workbook.")
    else:
        cells = read_text_table(decode(content, "It"), _MIN_COLUMNS)
    if not cells.headings:
        raise AodlabError(
            f"No line above the numbers has exactly one heading for each of the {cells.width} columns that hold any. "
            + _layout_advice(quantity)
        )
    indices = _find_columns(cells.headings, quantity)
    for line, row in cells.rows:
        if len(row) > cells.width:
            raise AodlabError(f"Line {line} has {len(row)} values, but the table has {cells.width} headings.")
    columns = {}
    for (role, index), (values, has_percent_signs) in zip(
        indices.items(), cells.read_columns(list(indices.values())), strict=True
    ):
        heading = cells.headings[index]
        columns[role] = _Column(heading, values, has_percent_signs or _names_percent(heading))
    unit = _find_unit(columns["value"].heading, quantity)
    if unit is None:
        raise AodlabError(f"The heading {columns['value'].heading!r} gives no unit. Write it as {quantity.example!r}.")
    return _to_curve(columns, unit, quantity, cells.describe_row, str(path))


def _read_mapping(table: Any, quantity: Quantity) -> SurvivalCurve:
    if not hasattr(table, "keys"):
        raise AodlabError(
            f"table must be a file's path, or a mapping from headings to columns, not {short_repr(table)}."
        )
    keys = list(getattr(table, "variables", table).keys())  # A Dataset's own keys leave out its coordinates.
    headings = [f"{key} {getattr(table[key], 'attrs', {}).get('units', '')}".strip() for key in keys]
    # The result of a scan also has the error of the heating.
    headings = ["" if "heating" in heading else heading for heading in headings]
    columns = {
        role: _Column(headings[index], real_array(headings[index], table[keys[index]]), _names_percent(headings[index]))
        for role, index in _find_columns(headings, quantity).items()
    }
    shapes = [column.values.shape for column in columns.values()]
    if len(set(shapes)) > 1 or len(shapes[0]) != 1:
        raise AodlabError(f"The table's columns must be lists of one length, but they have the shapes {shapes}.")
    unit = _find_unit(columns["value"].heading, quantity) or 1.0
    return _to_curve(columns, unit, quantity, lambda row: f"row {row}", "The table")


def _words(heading: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", heading)  # as in "ReleaseTime", but not "kHz"
    return re.findall(r"[^\W\d_]+|%", unicodedata.normalize("NFKC", spaced).casefold())


def _names_percent(heading: str) -> bool:
    return not _PERCENT_WORDS.isdisjoint(_words(heading))


def _find_unit(heading: str, quantity: Quantity) -> float | None:
    """Return the size of the unit in a heading, or None if it has none."""
    units = [quantity.units[word] for word in _words(heading) if word in quantity.units]
    has_factor = re.search(r"\d|π|\brad\b|\bpi\b", heading) is not None
    if len(set(units)) > 1 or has_factor:
        raise AodlabError(f"The unit in the heading {heading!r} is unclear. Write it as {quantity.example!r}.")
    return units[0] if units else None


def _find_columns(headings: list[str], quantity: Quantity) -> dict[str, int]:
    """Return the index of the column for each role that the table has. The quantity's role is "value"."""
    matches: dict[str, list[int]] = {}
    for index, heading in enumerate(headings):
        words = _words(heading)
        roles = [role for role, names in _ROLE_WORDS.items() if any(re.fullmatch(names, word) for word in words)]
        names_quantity = any(re.fullmatch(quantity.words, word) for word in words)
        has_unit = not quantity.units.keys().isdisjoint(words)
        if names_quantity and has_unit and "error" in roles:
            continue  # This is the error of the time or the frequency.
        if names_quantity and (has_unit or not roles):
            roles = ["value"]
        if roles and roles[0] != "ignored":
            matches.setdefault(roles[0], []).append(index)

    is_counted = "survival" not in matches and {"survivors", "atoms"} <= matches.keys()
    if not is_counted:
        matches.pop("survivors", None)
    for role, name in {"value": quantity.name, "survivors" if is_counted else "survival": "survival"}.items():
        if role not in matches:
            found = [heading for heading in headings if heading]
            raise AodlabError(
                f"The headings are {found}, so no column is known to hold the {name}. {_layout_advice(quantity)}"
            )
    for role, indices in matches.items():
        if len(indices) > 1:
            name = quantity.name if role == "value" else role
            rivals = [headings[index] for index in indices]
            raise AodlabError(f"The columns {rivals} could each hold the {name}. Rename or remove all but one.")
    return {role: indices[0] for role, indices in matches.items()}


def _to_curve(
    columns: dict[str, _Column], unit: float, quantity: Quantity, describe_row: Callable[[int], str], source: str
) -> SurvivalCurve:
    """Convert the columns to SI units and fractions, check them, and leave out the rows that lack a number."""
    is_complete = np.all([np.isfinite(column.values) for column in columns.values()], axis=0)
    incomplete = [describe_row(row) for row in np.flatnonzero(~is_complete).tolist()]
    if incomplete:
        listed = ", ".join(incomplete[:_MAX_LISTED_ROWS])
        warn(
            f"{source} has {plural(len(incomplete), 'row')} with a number missing, which the fit leaves out: {listed}."
        )

    def checked(role: str, scale: float, limits: tuple[float, float], advice: str) -> Floats:
        column = columns[role]
        scaled = column.values * scale
        outside = np.flatnonzero(is_complete & ((scaled < limits[0]) | (scaled > limits[1]))).tolist()
        if outside:
            raise AodlabError(
                f"{column.heading!r} is {column.values[outside[0]]:g} in {describe_row(outside[0])}; it must be from "
                f"{limits[0] / scale:g} to {limits[1] / scale:g}. {advice}".rstrip()
            )
        return scaled[is_complete]

    values = checked(
        "value", unit, quantity.limits, f"Check its unit, which a heading gives as in {quantity.example!r}."
    )

    def counts(role: str, meaning: str) -> Floats:
        numbers = checked(role, 1.0, (0, np.inf), "")
        if (numbers % 1).any() or columns[role].is_percent:
            raise AodlabError(f"{columns[role].heading!r} must hold whole numbers: the atoms that {meaning}.")
        return numbers

    if "survivors" in columns:
        atoms = counts("atoms", "were loaded")
        survivors = counts("survivors", "survived")
        if (survivors > atoms).any():
            row = int(np.flatnonzero(is_complete)[(survivors > atoms).argmax()])
            raise AodlabError(f"More atoms survived than were loaded in {describe_row(row)}.")
        return _counted_curve(values, survivors / np.maximum(atoms, 1), atoms)
    survival_scale = 0.01 if columns["survival"].is_percent else 1.0
    survival = checked("survival", survival_scale, (0, _MAX_SURVIVAL), "Percentages need a % in the heading.")
    if "atoms" in columns:
        return _counted_curve(values, survival, counts("atoms", "were loaded"))
    if "error" in columns:
        errors = checked("error", 0.01 if columns["error"].is_percent else survival_scale, (0, 1), "")
        if errors.any():
            return pool_repeats(SurvivalCurve(values, survival, errors=errors))
    return pool_repeats(SurvivalCurve(values, survival))


def _counted_curve(values: Floats, survival: Floats, atoms: Floats) -> SurvivalCurve:
    is_loaded = atoms > 0
    return pool_repeats(SurvivalCurve(values[is_loaded], survival[is_loaded], atoms[is_loaded]))
