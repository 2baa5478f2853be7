"""A folder with one file for each frequency, named for it."""

import bisect
import re
from collections import Counter
from pathlib import Path

import numpy as np

from aodlab.base.errors import AodlabError, warn
from aodlab.base.files import MEGABYTE
from aodlab.base.types import Floats
from aodlab.calibration.files.advice import Adviser
from aodlab.calibration.files.columns import Source, brief_list
from aodlab.calibration.files.headings import HERTZ, recognise
from aodlab.calibration.samples import MAX_SAMPLES

NAME = "name"  # the column that holds the number in each file's name
MAX_FILES = 100_000
_NUMBER = r"\d+(?:[.,p]\d+)?(?:e\+?\d+)?"
_WITH_UNIT = re.compile(rf"(?:(?<![a-z\d])(\d{{2,3}})[_-])?({_NUMBER})[ _-]?([kmg]?hz)", re.IGNORECASE)
_NOT_DATA = {".png", ".jpg", ".jpeg", ".pdf", ".svg", ".fig", ".md", ".py", ".m", ".ipynb", ".db", ".ini", ".nc"}


def data_files(folder: Path, most_bytes: int) -> list[Path]:
    """Those that are named for a frequency; if none is, those with the commonest ending."""
    try:
        sizes = {one: one.stat().st_size for one in folder.iterdir() if one.is_file() and one.name[0] not in ".~"}
    except OSError as error:
        raise AodlabError(f"It cannot be read: {error.strerror}.") from None
    candidates = sorted(one for one in sizes if one.suffix.lower() not in _NOT_DATA)
    files = [one for one in candidates if _WITH_UNIT.search(one.name)] or candidates
    if not files:
        raise AodlabError("It is a folder with no files of samples.")
    ending = Counter(one.suffix.lower() for one in files).most_common(1)[0][0]
    files = [one for one in files if one.suffix.lower() == ending]
    total = sum(sizes[one] for one in files)
    if len(files) > MAX_FILES or total > most_bytes:
        raise AodlabError(
            f"It holds {len(files):,} files of {total / MEGABYTE:,.0f} MB in all; the limits are {MAX_FILES:,} and "
            f"{most_bytes / MEGABYTE:g} MB."
        )
    if left_out := sorted(one.name for one in set(candidates) - set(files) if one.suffix.lower() == ending):
        warn(f"{folder}: left out {brief_list(left_out)}, whose names give no frequency.")
    return files


def _value(number: str) -> float:
    return float(re.sub("[,pP]", ".", number))


class Folder:
    """The files' tables end to end, with the frequency from their names as a last column."""

    def __init__(self, files: list[Path], tables: list[Source], advise: Adviser, name_is_given: bool) -> None:
        first = tables[0]
        for file, table in zip(files, tables, strict=True):
            if (table.headings, table.width) != (first.headings, first.width):
                raise AodlabError(
                    f"{file.name} has the columns {table.headings or table.width}, but {files[0].name} has "
                    f"{first.headings or first.width}."
                )
        self._files = files
        self._tables = tables
        self._ends: list[int] = []
        self.width = first.width + 1
        self.cells = sum(table.cells for table in tables)
        self.headings = [*(first.headings or [""] * first.width), NAME]
        self._named = np.full(len(files), np.nan)
        has_a_column = any((known := recognise(name)) and known.quantity == "frequency" for name in first.headings)
        if name_is_given or not has_a_column:
            self._read_names(advise, name_is_given)

    def _read_names(self, advise: Adviser, name_is_given: bool) -> None:
        found = [list(_WITH_UNIT.finditer(file.name)) for file in self._files]
        if not all(found):
            self._read_bare_names()
            return
        # A name may hold other frequencies too, such as a sampling rate.
        hertz = [[_value(one[2]) * HERTZ[one[3].lower()] for one in each] for each in found]
        place = self._place_that_differs(hertz)
        for file, each in zip(self._files, found, strict=True):
            before, number, unit = each[place].groups()
            if before and float(before) > _value(number) and not name_is_given:
                raise AodlabError(
                    f"{file.name} could mean {before}.{number} {unit} or {number} {unit}. For the first, write a point "
                    f"in the names; for the second, pass {advise.columns('frequency_x', repr(NAME), repr(unit))}."
                )
        if name_is_given:
            self._named = np.array([_value(each[place][2]) for each in found])
        else:
            self._named = np.array([each[place] for each in hertz])
            self.headings[-1] = "frequency (Hz)"

    def _read_bare_names(self) -> None:
        numbers = [[_value(number) for number in re.findall(_NUMBER, file.stem)] for file in self._files]
        if all(numbers):
            place = self._place_that_differs(numbers)
            self._named = np.array([each[place] for each in numbers])

    def _place_that_differs(self, numbers: list[list[float]]) -> int:
        count = len(numbers[0])
        same_count = all(len(each) == count for each in numbers)
        differing = [k for k in range(count if same_count else 0) if len({each[k] for each in numbers}) > 1]
        if not same_count or (count > 1 and len(differing) != 1):
            raise AodlabError(
                f"Names such as {self._files[0].name} do not tell which number is the frequency. Give each file just "
                "one with its unit, as in scan_100MHz.csv."
            )
        return differing[0] if differing else 0

    def numbers(self, columns: list[int]) -> list[tuple[Floats, bool]]:
        own = [column for column in columns if column < self.width - 1]
        parts: dict[int, list[Floats]] = {column: [] for column in columns}
        percent: dict[int, set[bool]] = {column: set() for column in columns}
        self._ends = [0]
        for file, table, frequency in zip(self._files, self._tables, self._named, strict=True):
            try:
                read = dict(zip(own, table.numbers(own), strict=True))
            except AodlabError as error:
                raise AodlabError(f"{file.name}: {error}") from None
            count = len(read[own[0]][0])
            self._ends.append(self._ends[-1] + count)
            if self._ends[-1] > MAX_SAMPLES:
                raise AodlabError(f"By {file.name} it holds more than {MAX_SAMPLES:,} samples, which is the limit.")
            for column in parts:
                values, in_percent = read.get(column, (np.full(count, frequency), False))
                parts[column].append(values)
                percent[column].add(in_percent)
        if any(len(kinds) > 1 for kinds in percent.values()):
            raise AodlabError("Some of its files have percent signs and some do not; give all the same form.")
        return [(np.concatenate(parts[column]), True in percent[column]) for column in columns]

    def place(self, row: int) -> str:
        index = bisect.bisect_right(self._ends, row) - 1
        return f"{self._files[index].name} {self._tables[index].place(row - self._ends[index])}"
