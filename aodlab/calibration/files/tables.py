"""A table of text cells, and the search for it and its headings among the rows of a file."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.calibration.files.cells import (
    OTHER_DECIMAL_MARK,
    count_numbers,
    find_decimal_mark,
    is_number,
    parse_number,
)
from aodlab.calibration.files.headings import guess_heading, parse_heading
from aodlab.calibration.files.source import ColumnValues
from aodlab.calibration.files.units import is_unit_or_blank, normalise
from aodlab.calibration.samples import MAX_SAMPLES

NUMBERS_PER_SAMPLE = 3  # They are a frequency, an rf level and an efficiency.
MAX_COLUMNS = 256
LAYOUT_ROWS = 2000  # The layout of a table is worked out from this many rows at its start.
NO_TABLE_MESSAGE = (
    "It holds no rows of three or more plain numbers: a frequency, an rf level and an efficiency. "
    "Units belong in the headings."
)
_MAX_CELLS = 20_000_000
_MAX_HEADING_DISTANCE = 200  # The headings are fewer than this many lines above the first numbers.

# A row is its line number, counted from 1, and its cells. It is a plain tuple because a file can have millions.
Row = tuple[int, list[str]]
# Given a line number, this returns the ways in which that line can be split into headings.
HeadingSplitter = Callable[[int], Iterable[list[str]]]


@dataclass
class CellTable:
    """The cells of a text file or a worksheet, as a `ColumnSource`.

    Attributes
    ----------
    headings : list of str
        The headings, or an empty list if the file has none.
    rows : list of Row
        The rows below the headings.
    width : int
        The number of columns.
    decimal_mark : str or None
        The decimal mark, or None if it must be worked out from the cells.
    row_above_numbers : list of str
        The cells of the row before the first row of numbers.
    """

    headings: list[str]
    rows: list[Row]
    width: int
    decimal_mark: str | None = None
    row_above_numbers: list[str] = field(default_factory=list)

    @property
    def cell_count(self) -> int:
        return len(self.rows) * self.width

    def describe_row(self, row: int) -> str:
        line, _ = self.rows[row]
        return f"line {line}"

    def read_columns(self, indices: list[int]) -> list[ColumnValues]:
        """Parse these columns. A row that lacks any of them is NaN in all of them."""
        for line, cells in self.rows:
            if len(cells) > self.width and count_numbers(cells) >= NUMBERS_PER_SAMPLE:
                raise AodlabError(f"Line {line} has {len(cells)} values, but the table has {self.width} columns.")
        last_index = max(indices)
        columns = [[cells[index] if len(cells) > last_index else "" for _, cells in self.rows] for index in indices]

        @cache
        def find_mark_in_any_column() -> str | None:
            return find_decimal_mark(itertools.chain(*columns))

        parsed = []
        for column in columns:
            has_percent_signs = _has_percent_signs(column)
            if self.decimal_mark:
                values = [parse_number(cell, self.decimal_mark) for cell in column]
            else:
                mark = find_decimal_mark(column) or find_mark_in_any_column() or self._assume_decimal_point(column)
                values = _parse_with_usual_mark(column, mark)
            parsed.append(ColumnValues(np.array(values), has_percent_signs))
        return parsed

    def _assume_decimal_point(self, column: list[str]) -> str:
        """Return the mark for a column in which no cell settles it, unless an ambiguous comma makes that unsafe."""
        for (line, _), cell in zip(self.rows, column, strict=True):
            if "," in cell and is_number(cell):
                raise AodlabError(
                    f"Line {line}: the comma in {cell!r} may mark decimals or thousands. "
                    "Pass decimal=',' or decimal='.'."
                )
        return "."


def _has_percent_signs(column: list[str]) -> bool:
    forms = {cell.endswith("%") for cell in column if is_number(cell)}
    if len(forms) > 1:
        raise AodlabError("A column has some values with a percent sign and some without; give all the same form.")
    return forms == {True}


def _parse_with_usual_mark(column: list[str], usual_mark: str) -> list[float]:
    """Parse a column. A cell that was typed with the other decimal mark is accepted if it leaves no doubt."""
    other_mark = OTHER_DECIMAL_MARK[usual_mark]
    values = []
    for cell in column:
        own_mark = find_decimal_mark([cell]) if other_mark in cell else None
        values.append(parse_number(cell, own_mark or usual_mark))
    return values


class _HeadingLine(NamedTuple):
    line: int
    names: list[str]


def find_table(rows: Iterable[Row], split_headings: HeadingSplitter, min_numbers: int) -> CellTable | None:
    """Find the table among a file's rows, or return None if no row near the start has ``min_numbers`` numbers."""
    all_rows = _collect_rows(rows)
    first_rows = all_rows[:LAYOUT_ROWS]
    data_rows = [(line, cells) for line, cells in first_rows if count_numbers(cells) >= min_numbers]
    if not data_rows:
        return None
    width, _ = Counter(len(cells) for _, cells in data_rows).most_common(1)[0]
    first_data_line = next(line for line, cells in data_rows if len(cells) == width)
    row_above = next((cells for line, cells in reversed(first_rows) if line < first_data_line), [])

    headings = _find_headings(split_headings, first_data_line, width, min_numbers)
    if headings is None:
        body = [(line, cells) for line, cells in all_rows if line >= first_data_line]
        return CellTable([], body, width, row_above_numbers=row_above)
    last_heading_line, names = _merge_unit_row(headings, split_headings)
    # Files that were joined end to end repeat their headings.
    body = [(line, cells) for line, cells in all_rows if line > last_heading_line and cells != headings.names]
    return CellTable(names, body, len(names), row_above_numbers=row_above)


def _collect_rows(rows: Iterable[Row]) -> list[Row]:
    """Return the rows that are not empty, and refuse a table as soon as it is too large."""
    collected: list[Row] = []
    cell_count = 0
    for line, cells in rows:
        cell_count += len(cells)
        if len(cells) > MAX_COLUMNS or len(collected) > MAX_SAMPLES or cell_count > _MAX_CELLS:
            raise AodlabError(
                f"By line {line:,} the table is past its limits: {MAX_COLUMNS} columns, {MAX_SAMPLES:,} rows "
                f"and {_MAX_CELLS:,} cells."
            )
        if cells:
            collected.append((line, cells))
    return collected


def _find_headings(
    split_headings: HeadingSplitter, first_data_line: int, width: int, min_numbers: int
) -> _HeadingLine | None:
    """Return the line above the numbers that is most likely to hold the headings.

    The best is one that names two quantities. Failing that, it is one that has a name for each column and suggests two
    quantities, and then any that has a name for each column. Among equals, the nearest wins.
    """
    candidates = []
    for line in range(first_data_line - 1, max(0, first_data_line - _MAX_HEADING_DISTANCE), -1):
        for names in split_headings(line):
            if count_numbers(names) < min_numbers and not all(map(is_unit_or_blank, names)):
                candidates.append(_HeadingLine(line, names))

    explicit = [candidate for candidate in candidates if _count_explicit(candidate.names) >= 2]
    if explicit:
        # A line with too few names comes last, but it still counts so that the mismatch is reported.
        exact = [candidate for candidate in explicit if len(candidate.names) == width]
        longer = [candidate for candidate in explicit if len(candidate.names) > width]
        return (exact or longer or explicit)[0]
    full_width = [candidate for candidate in candidates if len(candidate.names) == width]
    suggestive = [candidate for candidate in full_width if _count_meaningful(candidate.names) >= 2]
    return next(iter(suggestive or full_width), None)


def _count_explicit(names: list[str]) -> int:
    return len([name for name in names if parse_heading(name)])


def _count_meaningful(names: list[str]) -> int:
    return len([name for name in names if parse_heading(name) or guess_heading(name)])


def _merge_unit_row(headings: _HeadingLine, split_headings: HeadingSplitter) -> _HeadingLine:
    """If the line below the headings holds units, return that line with the units added to the headings."""
    next_line = headings.line + 1
    for units in split_headings(next_line):
        holds_only_units = any(units) and all(map(is_unit_or_blank, units))
        is_data = count_numbers(units) >= NUMBERS_PER_SAMPLE  # The cell "1" is both a unit and a number.
        if holds_only_units and not is_data and len(units) <= len(headings.names):
            pairs = itertools.zip_longest(headings.names, units, fillvalue="")
            return _HeadingLine(next_line, [_append_unit(name, unit) for name, unit in pairs])
    return headings


def _append_unit(name: str, unit: str) -> str:
    """Add a unit to a heading, unless the heading states it already."""
    heading = parse_heading(name)
    is_stated = heading is not None and heading.unit == normalise(unit)
    return name if is_stated or not normalise(unit) else f"{name} {unit}"
