"""Cleans the cells of a table and reads their numbers, with either decimal mark."""

import math
import re
import unicodedata
from collections.abc import Iterable

OTHER_DECIMAL_MARK = {".": ",", ",": "."}

# A number may have thousands separators, an exponent (which Fortran writes with a d) and a percent sign.
_NUMBER = re.compile(r"[+-]?(\d[\d.,' ]*|[.,]\d+)([eEdD][+-]?\d+)? ?%?")
_SEPARATOR = re.compile("[.,' ]")
_GROUPED_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ]\d{3})+")
# In a number such as 1,234 or 1.234, the mark may stand for decimals or for thousands.
_AMBIGUOUS_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3} ?%?")
_TO_ASCII = str.maketrans(
    {
        "\N{MINUS SIGN}": "-",
        "\N{EN DASH}": "-",
        "\N{NO-BREAK SPACE}": " ",
        "\N{NARROW NO-BREAK SPACE}": " ",
        "\N{THIN SPACE}": " ",
        "\N{RIGHT SINGLE QUOTATION MARK}": "'",
        "\N{ZERO WIDTH SPACE}": None,
    }
)


def clean_cells(cells: Iterable[str]) -> list[str]:
    """Return a row without quotes, padding, typographic characters and empty cells at its end."""
    row = []
    for cell in cells:
        plain = cell if cell.isascii() else unicodedata.normalize("NFKC", cell.translate(_TO_ASCII))
        row.append(plain.strip().strip('"').lstrip("'").strip())
    while row and not row[-1]:
        row.pop()
    return row


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def count_numbers(cells: list[str]) -> int:
    return len([cell for cell in cells if _NUMBER.fullmatch(cell)])


def find_decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of the first cell that leaves no doubt about it, or None if there is no such cell."""
    for cell in cells:
        has_mark = "," in cell or "." in cell
        if not has_mark or not is_number(cell):
            continue
        marks: list[str] = re.findall("[.,]", cell)
        if marks[0] != marks[-1]:
            return marks[-1]  # An example is 1,234.5.
        if len(marks) > 1:
            return OTHER_DECIMAL_MARK[marks[0]]  # A repeated mark separates thousands, as in 1,234,567.
        if not _AMBIGUOUS_NUMBER.fullmatch(cell):
            return marks[0]
    return None


def parse_number(cell: str, decimal_mark: str) -> float:
    """Return the number in a cell, or NaN if it holds none. A percent sign is ignored."""
    if not _NUMBER.fullmatch(cell):
        return math.nan
    before_mark, mark, after_mark = cell.rstrip("% ").partition(decimal_mark)
    if _SEPARATOR.search(before_mark):
        if not _GROUPED_THOUSANDS.fullmatch(before_mark):
            return math.nan
        before_mark = _SEPARATOR.sub("", before_mark)
    text = f"{before_mark}.{after_mark}" if mark else before_mark
    try:
        return float(text.lower().replace("d", "e"))
    except ValueError:
        return math.nan
