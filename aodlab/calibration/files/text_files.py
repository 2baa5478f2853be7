"""Splits a text file into cells, and finds the table of samples in it."""

import csv
import re
from collections.abc import Iterator

from aodlab.base.errors import AodlabError
from aodlab.calibration.files.cells import clean_cells, count_numbers
from aodlab.calibration.files.headings import parse_heading
from aodlab.calibration.files.tables import LAYOUT_ROWS, MAX_COLUMNS, NO_TABLE_MESSAGE, CellTable, find_table
from aodlab.calibration.samples import MAX_SAMPLES

_DELIMITERS = (";", "\t", ",", "|", " ")  # If two split a file equally well, the earlier one is used.
_HEADING_DELIMITERS = ("\t", ";", ",")
_MAX_LINE_LENGTH = 100_000
_MAX_WORDS_PER_HEADING = 4
_COMMENT_MARKER = re.compile(r'\s*"?(#+|%+ |//|!)')
_COLUMNS_LABEL = re.compile(r"(?i)^\s*columns?\s*[:=]")
# These spaces belong inside a heading: those before a bracket, a slash or a percent sign, and those after a slash.
_SPACE_BEFORE_UNIT = re.compile(r"\s+(?=[(\[/%])|(?<=/)\s+")
_PROTECTED_SPACE = "\0"


def read_text_table(text: str, min_numbers: int) -> CellTable:
    """Find the table in a text file. A row counts as data if it has at least ``min_numbers`` numbers."""
    line_breaks = text.count("\n")
    if line_breaks > 2 * MAX_SAMPLES:
        raise AodlabError(f"It has {line_breaks:,} lines; the limit is {MAX_SAMPLES:,} samples.")
    lines = text.split("\n")
    if max(map(len, lines)) > _MAX_LINE_LENGTH:
        raise AodlabError(f"It has a line of over {_MAX_LINE_LENGTH:,} characters, so it is no table of samples.")

    uncommented = [
        (number, line.partition(" #")[0])
        for number, line in enumerate(lines, 1)
        if line.strip() and not _COMMENT_MARKER.match(line)
    ]
    delimiter = _choose_delimiter([line for _, line in uncommented[:LAYOUT_ROWS]], min_numbers)
    rows = ((number, _split_line(line, delimiter)) for number, line in uncommented)
    table = find_table(rows, lambda number: _split_headings(lines[number - 1], delimiter), min_numbers)
    if table is None:
        raise AodlabError(NO_TABLE_MESSAGE)
    if delimiter == "," and not any("," in cell for _, cells in table.rows for cell in cells):
        table.decimal_mark = "."
    return table


def _choose_delimiter(lines: list[str], min_numbers: int) -> str:
    """Return the delimiter that turns the most lines into rows of numbers."""

    def count_data_rows(delimiter: str) -> int:
        return len([line for line in lines if count_numbers(_split_line(line, delimiter)) >= min_numbers])

    return max(_DELIMITERS, key=count_data_rows)


def _split_line(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return clean_cells(re.split(r"[ \t]+", line.strip()))
    if '"' not in line:
        return clean_cells(line.split(delimiter))
    try:
        return clean_cells(next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)))
    except csv.Error:
        return [line]


def _split_headings(line: str, data_delimiter: str) -> Iterator[list[str]]:
    """Yield the ways to split a line into headings. They may be in a comment, and need not use the data's delimiter."""
    if marker := _COMMENT_MARKER.match(line):
        line = _COLUMNS_LABEL.sub("", line[marker.end() :])
    if data_delimiter != " ":
        yield _split_line(line, data_delimiter)
    for delimiter in _HEADING_DELIMITERS:
        if delimiter != data_delimiter:
            yield _split_line(line, delimiter)
    yield clean_cells(re.split(r"\s{2,}", line.strip()))
    yield clean_cells(_split_at_single_spaces(line))


def _split_at_single_spaces(line: str) -> list[str]:
    """Split headings that may contain spaces themselves, as in "Frequency (MHz) RF amplitude [mV]"."""
    protected = _SPACE_BEFORE_UNIT.sub(_PROTECTED_SPACE, line.strip())
    words = [word.replace(_PROTECTED_SPACE, " ") for word in protected.split()[: _MAX_WORDS_PER_HEADING * MAX_COLUMNS]]
    headings = []
    while words:
        # The longest run of words that is a known heading is kept together.
        length = min(_MAX_WORDS_PER_HEADING, len(words))
        while length > 1 and not parse_heading(" ".join(words[:length])):
            length -= 1
        headings.append(" ".join(words[:length]))
        del words[:length]
    return headings
