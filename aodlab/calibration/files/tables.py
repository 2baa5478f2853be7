"""Finds the table of numbers in a text file or a workbook."""

import csv
import io
import itertools
import math
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from aodlab.base.arguments import short_repr
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.calibration.files.headings import guess, is_unit, recognise, squeeze
from aodlab.calibration.samples import MAX_SAMPLES

Row = tuple[int, list[str]]  # line number and cells
_MAX_COLUMNS, _MAX_CELLS, _LOOK_AHEAD = 256, 20_000_000, 2000
_LEAST = 3  # numbers in a row
_NO_TABLE = (
    "It holds no rows of three or more plain numbers: a frequency, an rf level and an efficiency. "
    "Units belong in the headings."
)
_COMMENT = re.compile(r'\s*"?(#+|%+ |//|!)')
_NUMERIC = re.compile(r"[+-]?(\d[\d.,' ]*|[.,]\d+)([eEdD][+-]?\d+)? ?%?")
_TIDY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'", "\u200b": None}
)


@dataclass
class Table:
    headings: list[str]  # empty if the file has none
    rows: list[Row]
    width: int
    decimal: str | None = None
    above: list[str] = field(default_factory=list)  # the row before the first that is all numbers

    @property
    def cells(self) -> int:
        return len(self.rows) * self.width

    def place(self, row: int) -> str:
        return f"line {self.rows[row][0]}"

    def numbers(self, columns: list[int]) -> list[tuple[Floats, bool]]:
        """For each column its values, NaN where a cell is no number, and whether the cells end in a percent sign."""
        last = max(columns)
        cells = [[row[c] if len(row) > last else "" for _, row in self.rows] for c in columns]
        for line, row in self.rows:
            if len(row) > self.width and _is_data(row):
                raise AodlabError(f"Line {line} has {len(row)} values, but the table has {self.width} columns.")
        found = []
        mark_of_all = cache(lambda: _decimal_mark(itertools.chain(*cells)))
        for column in cells:
            marked = {cell.endswith("%") for cell in column if _NUMERIC.fullmatch(cell)}
            if len(marked) > 1:
                raise AodlabError(
                    "A column has some values with a percent sign and some without; give all the same form."
                )
            mark = self.decimal or _decimal_mark(column) or mark_of_all() or self._guess(column)
            # A cell that was typed with the other mark counts if it leaves no doubt.
            other = "" if self.decimal else ",."[mark == ","]
            values = [_number(c, (other and other in c and _decimal_mark([c])) or mark) for c in column]
            found.append((np.array(values), marked == {True}))
        return found

    def _guess(self, column: list[str]) -> str:
        for (line, _), cell in zip(self.rows, column, strict=True):
            if "," in cell and _NUMERIC.fullmatch(cell):
                raise AodlabError(
                    f"Line {line}: the comma in {cell!r} may mark decimals or thousands. "
                    "Pass decimal=',' or decimal='.'."
                )
        return "."


def _decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark, if any cell settles it. 1,234 does not."""
    for cell in cells:
        if ("," in cell or "." in cell) and _NUMERIC.fullmatch(cell):
            marks = re.findall("[.,]", cell)
            if len(marks) > 1:
                return marks[-1] if marks[0] != marks[-1] else ",."[marks[0] == ","]
            if not re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3} ?%?", cell):
                return str(marks[0])
    return None


def _number(cell: str, mark: str) -> float:
    if not _NUMERIC.fullmatch(cell):
        return math.nan
    whole, point, rest = cell.rstrip("% ").partition(mark)
    if re.search("[.,' ]", whole):
        if not re.fullmatch(r"[+-]?[1-9]\d{0,2}([.,' ]\d{3})+", whole):
            return math.nan
        whole = re.sub("[.,' ]", "", whole)
    try:
        return float((whole + "." * bool(point) + rest).lower().replace("d", "e"))
    except ValueError:
        return math.nan


def _tidy(cells: Iterable[str]) -> list[str]:
    row = [
        (cell if cell.isascii() else unicodedata.normalize("NFKC", cell.translate(_TIDY)))
        .strip()
        .strip('"')
        .lstrip("'")
        .strip()
        for cell in cells
    ]
    while row and not row[-1]:
        row.pop()
    return row


def _is_data(cells: list[str], least: int = _LEAST) -> bool:
    return sum(bool(_NUMERIC.fullmatch(cell)) for cell in cells) >= least


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return _tidy(re.split(r"[ \t]+", line.strip()))
    if '"' not in line:
        return _tidy(line.split(delimiter))
    try:
        return _tidy(next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)))
    except csv.Error:
        return [line]


def _words(line: str) -> list[str]:
    """Headings that only spaces separate, some of which hold spaces themselves."""
    words = re.sub(r"\s+(?=[(\[/%])|(?<=/)\s+", "\0", line.strip()).split()[: 4 * _MAX_COLUMNS]
    words, found = [word.replace("\0", " ") for word in words], []
    while words:
        length = next((n for n in (4, 3, 2) if n <= len(words) and recognise(" ".join(words[:n]))), 1)
        found.append(" ".join(words[:length]))
        del words[:length]
    return found


def _with_unit(name: str, unit: str) -> str:
    """A heading joined to the unit under it, unless it says the same already."""
    known = recognise(name)
    return name if squeeze(unit) in ("", known and known.unit) else f"{name} {unit}"


def _is_telling(name: str) -> bool:
    return bool(recognise(name) or guess(name))


def _assemble(rows: Iterable[Row], candidates: Callable[[int], Iterable[list[str]]], least: int) -> Table | None:
    """`candidates` gives the ways to read a line as headings."""
    body: list[Row] = []
    cells = 0
    for line, row in rows:
        cells += len(row)
        if len(row) > _MAX_COLUMNS or len(body) > MAX_SAMPLES or cells > _MAX_CELLS:
            raise AodlabError(
                f"By line {line:,} the table is past its limits: {_MAX_COLUMNS} columns, {MAX_SAMPLES:,} rows "
                f"and {_MAX_CELLS:,} cells."
            )
        if row:
            body.append((line, row))
    data = [(line, row) for line, row in body[:_LOOK_AHEAD] if _is_data(row, least)]
    if not data:
        return None
    width = Counter(len(row) for _, row in data).most_common(1)[0][0]
    first = next(line for line, row in data if len(row) == width)
    # The headings are the nearest line above with names that we know, or failing that with a name for each column.
    options = [
        (line, h)
        for line in range(first - 1, max(0, first - 200), -1)
        for h in candidates(line)
        if not _is_data(h, least)
    ]
    options = [(line, h) for line, h in options if not all(map(is_unit, h))]
    known = [(line, h) for line, h in options if sum(bool(recognise(name)) for name in h) >= 2]
    known = known or [(line, h) for line, h in options if len(h) == width and sum(map(_is_telling, h)) >= 2]
    # Headings that are too few for the values still count, so that the mismatch is reported.
    ranked = sorted(known, key=lambda o: (len(o[1]) != width, len(o[1]) < width)) or [
        o for o in options if len(o[1]) == width
    ]
    above = next((row for line, row in reversed(body[:_LOOK_AHEAD]) if line < first), [])
    if not ranked:
        return Table([], [r for r in body if r[0] >= first], width, above=above)
    start, headings = ranked[0]
    repeated = headings
    for units in candidates(start + 1):
        if any(units) and len(units) <= len(headings) and all(map(is_unit, units)) and not _is_data(units):
            pairs = itertools.zip_longest(headings, units, fillvalue="")
            start, headings = start + 1, [_with_unit(name, unit) for name, unit in pairs]
            break
    rest = [(line, row) for line, row in body if line > start and row != repeated]
    return Table(headings, rest, len(headings), above=above)


def from_text(text: str, least: int = _LEAST) -> Table:
    """`least` is how many numbers make a row."""
    if text.count("\n") > 2 * MAX_SAMPLES:
        raise AodlabError(f"It has {text.count(chr(10)):,} lines; the limit is {MAX_SAMPLES:,} samples.")
    lines = text.split("\n")
    if max(map(len, lines)) > 100_000:
        raise AodlabError("It has a line of over 100,000 characters, so it is no table of samples.")
    content = [
        (n, line.partition(" #")[0]) for n, line in enumerate(lines, 1) if line.strip() and not _COMMENT.match(line)
    ]
    delimiter = max(";\t,| ", key=lambda d: sum(_is_data(_split(line, d), least) for _, line in content[:_LOOK_AHEAD]))

    def candidates(number: int) -> Iterator[list[str]]:
        line = lines[number - 1]
        if marker := _COMMENT.match(line):
            line = re.sub(r"(?i)^\s*columns?\s*[:=]", "", line[marker.end() :])
        yield from (_split(line, d) for d in dict.fromkeys(delimiter + "\t;,") if d != " ")
        yield _tidy(re.split(r"\s{2,}", line.strip()))
        yield _tidy(_words(line))

    table = _assemble(((n, _split(line, delimiter)) for n, line in content), candidates, least)
    if table is None:
        raise AodlabError(_NO_TABLE)
    if delimiter == "," and not any("," in cell for _, row in table.rows for cell in row):
        table.decimal = "."
    return table


def from_workbook(content: bytes, sheet: str | None, limit: int, least: int = _LEAST) -> Table:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if (size := sum(item.file_size for item in archive.infolist())) > limit:
                raise AodlabError(f"It unpacks to {size // 1_000_000:,} MB; the limit is {limit // 1_000_000:,} MB.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            if sheet is not None and sheet not in book.sheetnames:
                raise AodlabError(f"It has no sheet {short_repr(sheet)}; its sheets are {book.sheetnames}.")
            found = {page.title: _from_sheet(page, least) for page in book.worksheets if sheet in (None, page.title)}
    except AodlabError:
        raise
    except Exception as error:  # zip and XML damage comes as many kinds of exception
        raise AodlabError(f"It is not an xlsx workbook, or is damaged or cut short: {error}") from None
    tables = {name: table for name, table in found.items() if table}
    tables = {name: t for name, t in tables.items() if any(map(recognise, t.headings))} or tables
    if len(tables) > 1:
        raise AodlabError(f"The sheets {list(tables)} all hold tables; pass sheet={next(iter(tables))!r} or another.")
    if not tables:
        raise AodlabError(_NO_TABLE)
    return next(iter(tables.values()))


def _from_sheet(page: object, least: int) -> Table | None:
    def text(value: object, style: str | None) -> str:
        if isinstance(value, bool) or not isinstance(value, int | float):
            return "" if value is None else str(value)
        # The exponent settles the decimal mark. A percent format shows 0.45 as 45 %; a quoted sign is only a label.
        return f"{100 * value:.16e}%" if "%" in re.sub(r'"[^"]*"|\\.', "", style or "") else f"{value:.16e}"

    head: dict[int, list[str]] = {}

    def rows() -> Iterator[Row]:
        page.reset_dimensions()  # type: ignore[attr-defined]
        for line, cells in enumerate(page.iter_rows(), 1):  # type: ignore[attr-defined]
            row = _tidy(text(cell.value, cell.number_format) for cell in cells)
            if line <= _LOOK_AHEAD:
                head[line] = row
            yield line, row

    return _assemble(rows(), lambda line: [head.get(line, [])], least)
