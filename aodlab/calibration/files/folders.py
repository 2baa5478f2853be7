"""A folder of samples with one file for each frequency, which the file's name gives."""

import bisect
import re
from collections import Counter
from pathlib import Path

import numpy as np

from aodlab.base.errors import AodlabError, warn
from aodlab.base.files import MEGABYTE
from aodlab.base.types import Floats
from aodlab.calibration.files.advice import ColumnAdviser
from aodlab.calibration.files.headings import names_quantity
from aodlab.calibration.files.source import ColumnSource, ColumnValues, format_names
from aodlab.calibration.files.units import FREQUENCY_UNITS
from aodlab.calibration.samples import MAX_SAMPLES

NAME_COLUMN = "name"  # This is the heading of the column that holds the number in each file's name.
_MAX_FILES = 100_000
_NUMBER = r"\d+(?:[.,p]\d+)?(?:e\+?\d+)?"  # In a file's name, a "p" may stand for the decimal point.
# In "100_5MHz", the prefix 100 may be a counter, or the whole part of 100.5 MHz.
_FREQUENCY = re.compile(
    rf"(?:(?<![a-z\d])(?P<prefix>\d{{2,3}})[_-])?(?P<number>{_NUMBER})[ _-]?(?P<unit>[kmg]?hz)", re.IGNORECASE
)
_HIDDEN_PREFIXES = (".", "~")
_IGNORED_SUFFIXES = {
    *(".png", ".jpg", ".jpeg", ".pdf", ".svg", ".fig"),
    *(".md", ".py", ".m", ".ipynb", ".db", ".ini", ".nc"),
}


def list_sample_files(folder: Path, max_bytes: int) -> list[Path]:
    """Return the files in a folder that hold samples.

    If some names give a frequency, only those files count. Of these, only the ones with the commonest suffix are used.
    """
    try:
        visible = (file for file in folder.iterdir() if file.is_file() and not file.name.startswith(_HIDDEN_PREFIXES))
        sizes = {file: file.stat().st_size for file in visible}
    except OSError as error:
        raise AodlabError(f"It cannot be read: {error.strerror}.") from None
    candidates = sorted(file for file in sizes if file.suffix.lower() not in _IGNORED_SUFFIXES)
    files = [file for file in candidates if _FREQUENCY.search(file.name)] or candidates
    if not files:
        raise AodlabError("It is a folder with no files of samples.")
    suffix, _ = Counter(file.suffix.lower() for file in files).most_common(1)[0]
    files = [file for file in files if file.suffix.lower() == suffix]
    total_bytes = sum(sizes[file] for file in files)
    if len(files) > _MAX_FILES or total_bytes > max_bytes:
        raise AodlabError(
            f"It holds {len(files):,} files of {total_bytes / MEGABYTE:,.0f} MB in all; the limits are {_MAX_FILES:,} "
            f"and {max_bytes / MEGABYTE:g} MB."
        )
    if left_out := sorted(file.name for file in set(candidates) - set(files) if file.suffix.lower() == suffix):
        warn(f"{folder}: left out {format_names(left_out)}, whose names give no frequency.")
    return files


class FolderTable:
    """The tables of a folder's files joined end to end, as a `ColumnSource`.

    An extra last column holds the number in each file's name. If the names have units, it is converted to Hz and gets
    the heading of a frequency. If the user passed that column (``name_column_is_passed``), it is left as it is written.
    """

    def __init__(
        self, files: list[Path], tables: list[ColumnSource], adviser: ColumnAdviser, name_column_is_passed: bool
    ) -> None:
        first = tables[0]
        for file, table in zip(files, tables, strict=True):
            if table.headings != first.headings or table.width != first.width:
                raise AodlabError(
                    f"{file.name} has the columns {table.headings or table.width}, but {files[0].name} has "
                    f"{first.headings or first.width}."
                )
        self.width = first.width + 1
        self.cell_count = sum(table.cell_count for table in tables)
        self.headings = [*(first.headings or [""] * first.width), NAME_COLUMN]
        self._files = files
        self._tables = tables
        self._first_rows: list[int] = []  # This is the row at which each file starts.
        self._name_values = np.full(len(files), np.nan)
        has_frequency_column = any(names_quantity(heading, "frequency") for heading in first.headings)
        if name_column_is_passed or not has_frequency_column:
            if all(_FREQUENCY.search(file.name) for file in files):
                self._read_names_with_units(adviser, name_column_is_passed)
            else:
                self._read_names_without_units()

    def _read_names_with_units(self, adviser: ColumnAdviser, name_column_is_passed: bool) -> None:
        # A name may hold other frequencies too, such as a sample rate.
        all_matches = [list(_FREQUENCY.finditer(file.name)) for file in self._files]
        position = self._find_varying_number([[_to_hz(match) for match in in_name] for in_name in all_matches])
        matches = [in_name[position] for in_name in all_matches]
        if name_column_is_passed:
            self._name_values = np.array([_parse_number(match["number"]) for match in matches])
            return
        for file, match in zip(self._files, matches, strict=True):
            prefix, number, unit = match.groups()
            if prefix and float(prefix) > _parse_number(number):
                advice = adviser.argument("frequency_x", repr(NAME_COLUMN), repr(unit))
                raise AodlabError(
                    f"{file.name} could mean {prefix}.{number} {unit} or {number} {unit}. For the first, write a point "
                    f"in the names; for the second, pass {advice}."
                )
        self._name_values = np.array([_to_hz(match) for match in matches])
        self.headings[-1] = "frequency (Hz)"

    def _read_names_without_units(self) -> None:
        numbers = [[_parse_number(text) for text in re.findall(_NUMBER, file.stem)] for file in self._files]
        if all(numbers):
            position = self._find_varying_number(numbers)
            self._name_values = np.array([in_name[position] for in_name in numbers])

    def _find_varying_number(self, numbers: list[list[float]]) -> int:
        """Given the numbers in each name, return the position of the only one, or of the only one that varies."""
        count = len(numbers[0])
        if all(len(in_name) == count for in_name in numbers):
            if count == 1:
                return 0
            varying = [position for position in range(count) if len({in_name[position] for in_name in numbers}) > 1]
            if len(varying) == 1:
                return varying[0]
        raise AodlabError(
            f"Names such as {self._files[0].name} do not tell which number is the frequency. Give each file just "
            "one with its unit, as in scan_100MHz.csv."
        )

    def read_columns(self, indices: list[int]) -> list[ColumnValues]:
        name_index = self.width - 1
        file_indices = [index for index in indices if index != name_index]
        if not file_indices:
            raise AodlabError(
                f"columns gives every role to {NAME_COLUMN!r}, the number in each file's name. "
                "The rf level and the light must come from columns in the files."
            )
        parts: dict[int, list[Floats]] = {index: [] for index in indices}
        percent_forms: dict[int, set[bool]] = {index: set() for index in indices}
        self._first_rows = []
        total_rows = 0
        for file, table, name_value in zip(self._files, self._tables, self._name_values, strict=True):
            try:
                columns = dict(zip(file_indices, table.read_columns(file_indices), strict=True))
            except AodlabError as error:
                raise AodlabError(f"{file.name}: {error}") from None
            row_count = len(columns[file_indices[0]].values)
            self._first_rows.append(total_rows)
            total_rows += row_count
            if total_rows > MAX_SAMPLES:
                raise AodlabError(f"By {file.name} it holds more than {MAX_SAMPLES:,} samples, which is the limit.")
            columns[name_index] = ColumnValues(np.full(row_count, name_value), has_percent_signs=False)
            for index in parts:
                parts[index].append(columns[index].values)
                percent_forms[index].add(columns[index].has_percent_signs)
        if any(len(forms) > 1 for forms in percent_forms.values()):
            raise AodlabError("Some of its files have percent signs and some do not; give all the same form.")
        return [ColumnValues(np.concatenate(parts[index]), any(percent_forms[index])) for index in indices]

    def describe_row(self, row: int) -> str:
        file_index = bisect.bisect_right(self._first_rows, row) - 1
        row_in_file = row - self._first_rows[file_index]
        return f"{self._files[file_index].name} {self._tables[file_index].describe_row(row_in_file)}"


def _parse_number(text: str) -> float:
    return float(re.sub("[,pP]", ".", text))


def _to_hz(match: re.Match[str]) -> float:
    return _parse_number(match["number"]) * FREQUENCY_UNITS[match["unit"].lower()]
