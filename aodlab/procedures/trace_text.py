"""The search for the table of samples, its headings and its settings in an oscilloscope's text file."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aodlab.base.arguments import short_repr
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.procedures.trace_labels import NUMBER, split_after_units, stated_interval

_DELIMITERS = (";", "\t", "|", ",", None)  # None stands for any white space.
_NUMBER = re.compile(NUMBER)
# The table begins with this many consecutive rows of numbers. An oscilloscope's settings may fill a few such rows.
_MIN_NUMERIC_ROWS = 20
_MAX_SETTINGS_LINES = 500
_HEADING_LINES = 2  # the names of the columns, and their units
_LETTER = re.compile(r"(?![eE][+-]?\d)[^\W\d_]")  # any but that of an exponent
_BLANK_LINE = re.compile(r"[\s,;|]*")
_COMMENT_MARKER = re.compile(r"^\s*(?:#+|%+|//|!)\s*")
_QUOTED_DECIMAL_COMMA = re.compile(r'"([+-]?\d+),(\d+(?:[eE][+-]?\d+)?)"')
_TO_ASCII = str.maketrans({"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " ", '"': None, "'": None})


class LabelledColumns(NamedTuple):
    """The columns of numbers in a file, with whatever it says about them."""

    columns: list[Floats]
    headings: list[list[str]]  # the texts above each column, nearest first
    interval: float | None  # seconds between samples, if the file states them


class _Layout(NamedTuple):
    delimiter: str | None
    columns: list[int]  # the cells of a line that belong to the table; some files keep settings in the others

    def is_row(self, line: str) -> bool:
        cells = _split(line, self.delimiter)
        return len(cells) > self.columns[-1] and all(_NUMBER.fullmatch(cells[index]) for index in self.columns)


def parse_text(text: str) -> LabelledColumns:
    """Return the table in a text. Rows at either end that lack a value are left out."""
    text = _QUOTED_DECIMAL_COMMA.sub(r"\1.\2", text).translate(_TO_ASCII)
    layout = _find_layout(text)
    if layout.delimiter != ",":
        # Where something else separates the columns, a comma between digits is the decimal mark.
        text = re.sub(r",(?=\d)", ".", text)
    lines = [line for line in text.split("\n") if not _BLANK_LINE.fullmatch(line)]
    start = _find_start(lines, layout)
    stop = next(index for index in range(len(lines), start, -1) if layout.is_row(lines[index - 1]))
    try:
        table = np.loadtxt(lines[start:stop], delimiter=layout.delimiter, usecols=layout.columns, ndmin=2)
    except ValueError:
        table = None
    if table is None or not np.isfinite(table).all():
        broken = next((line for line in lines[start:stop] if not layout.is_row(line)), "")
        raise AodlabError(
            f"Its table is broken by the line {short_repr(broken)}. Every row must have {len(layout.columns)} numbers, "
            "and the signal must stay on the oscilloscope's screen."
        )
    above = [_COMMENT_MARKER.sub("", line) for line in lines[: min(start, _MAX_SETTINGS_LINES)]]
    header = [line for line in above if _LETTER.search(line) and not stated_interval(line.rstrip(",; "))]
    return LabelledColumns(list(table.T), _find_headings(header, layout), _find_interval(above, layout))


def _split(line: str, delimiter: str | None) -> list[str]:
    return [cell.strip() for cell in line.split(delimiter)]


def _no_table_error() -> AodlabError:
    return AodlabError("It holds no table of numbers: seconds, and then volts for each channel.")


def _find_layout(text: str) -> _Layout:
    """Choose the delimiter and the columns from some lines in the middle of the text."""
    middle = text[len(text) // 2 :].split("\n", 2 * _MIN_NUMERIC_ROWS)[1:-1]
    lines = [line for line in middle if not _BLANK_LINE.fullmatch(line)]
    for delimiter in _DELIMITERS:
        if not lines or (delimiter is not None and not all(delimiter in line for line in lines)):
            continue
        rows = [_split(line if delimiter == "," else line.replace(",", "."), delimiter) for line in lines]
        has_numbers_with_spaces = any(re.search(r"\d\s+[+-]?\d", cell) for row in rows for cell in row)
        numeric = [index for row in rows for index, cell in enumerate(row) if _NUMBER.fullmatch(cell)]
        columns = sorted(index for index in set(numeric) if numeric.count(index) > len(rows) / 2)
        if columns and not (delimiter == "," and has_numbers_with_spaces):
            return _Layout(delimiter, columns)
    raise _no_table_error()


def _find_start(lines: list[str], layout: _Layout) -> int:
    run_length = 0
    for index, line in enumerate(lines):
        run_length = run_length + 1 if layout.is_row(line) else 0
        if run_length == _MIN_NUMERIC_ROWS:
            return index + 1 - run_length
    raise _no_table_error()


def _find_headings(header: list[str], layout: _Layout) -> list[list[str]]:
    """Return the texts above each column. The search upwards ends at a setting, which has a number beside its name."""
    headings: list[list[str]] = [[] for _ in layout.columns]
    for distance, line in enumerate(reversed(header[-_HEADING_LINES:])):
        cells = _split_headings(line, layout)
        if distance and any(_NUMBER.fullmatch(cell) for cell in cells):
            break
        for texts, cell in zip(headings, cells, strict=False):
            texts.append(cell)
    return headings


def _split_headings(line: str, layout: _Layout) -> list[str]:
    """Return the part of a line that stands above each column."""
    with_units = split_after_units(line)
    if len(with_units) == len(layout.columns):
        return with_units
    cells = _split(line, layout.delimiter)
    if layout.delimiter is None:
        # Headings may hold spaces themselves, and need not be separated as the numbers are.
        splits = [re.split(pattern, line.strip()) for pattern in (r"[,;\t]", r"\s{2,}", r"(?<![\s])\s+(?![\s(\[/])")]
        cells = next((split for split in [cells, *splits] if len(split) == len(layout.columns)), [])
        if with_units and not cells:
            raise AodlabError(f"It is unclear to which columns the units in {short_repr(line)} belong. Give each one.")
    return [cells[index] if index < len(cells) else "" for index in layout.columns]


def _find_interval(header: list[str], layout: _Layout) -> float | None:
    rows = [_split(line, layout.delimiter) if layout.delimiter else [line] for line in header]

    def candidates() -> Iterator[float | None]:
        # A setting's value is to the right of its name, or below it.
        for row, below in zip(rows, [*rows[1:], []], strict=False):
            for index, cell in enumerate(row):
                has_name_to_left = index == 0 and bool(below) and _LETTER.search(below[0]) is not None
                value_below = [] if has_name_to_left else below[index : index + 1]
                value_to_right = [text for text in row[index + 1 : index + 2] if re.match(NUMBER, text)]
                yield stated_interval(cell, *value_to_right, *value_below)

    return next(filter(None, candidates()), None)
