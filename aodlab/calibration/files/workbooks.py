"""Finds the table of samples in an xlsx workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from aodlab.base.arguments import short_repr
from aodlab.base.errors import AodlabError
from aodlab.calibration.files.cells import clean_cells
from aodlab.calibration.files.headings import parse_heading
from aodlab.calibration.files.tables import LAYOUT_ROWS, NO_TABLE_MESSAGE, CellTable, Row, find_table

# In a number format, quoted and escaped characters are only labels.
_LITERAL_TEXT = re.compile(r'"[^"]*"|\\.')


def read_workbook_table(content: bytes, sheet: str | None, max_unpacked_bytes: int, min_numbers: int) -> CellTable:
    """Return the table of the named sheet, or of the only sheet that has one.

    If some sheets have known headings, the others are ignored. A row counts as data if it has at least ``min_numbers``
    numbers.
    """
    import openpyxl

    try:
        _check_unpacked_size(content, max_unpacked_bytes)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The warnings are about styles and extensions, which do not matter here.
            workbook = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            if sheet is not None and sheet not in workbook.sheetnames:
                raise AodlabError(f"It has no sheet {short_repr(sheet)}; its sheets are {workbook.sheetnames}.")
            tables = {}
            for worksheet in workbook.worksheets:
                is_wanted = sheet is None or sheet == worksheet.title
                if is_wanted and (table := _read_worksheet(worksheet, min_numbers)):
                    tables[worksheet.title] = table
    except AodlabError:
        raise
    except Exception as error:  # A damaged zip or XML file can raise many kinds of exception.
        raise AodlabError(f"It is not an xlsx workbook, or is damaged or cut short: {error}") from None

    with_known_headings = [title for title, table in tables.items() if any(map(parse_heading, table.headings))]
    titles = with_known_headings or list(tables)
    if not titles:
        raise AodlabError(NO_TABLE_MESSAGE)
    if len(titles) > 1:
        raise AodlabError(f"The sheets {titles} all hold tables; pass sheet={titles[0]!r} or another.")
    return tables[titles[0]]


def _check_unpacked_size(content: bytes, max_bytes: int) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size > max_bytes:
        raise AodlabError(f"It unpacks to {size // 1_000_000:,} MB; the limit is {max_bytes // 1_000_000:,} MB.")


def _read_worksheet(worksheet: Any, min_numbers: int) -> CellTable | None:
    first_rows: dict[int, list[str]] = {}  # These are kept for the search for headings.

    def read_rows() -> Iterator[Row]:
        worksheet.reset_dimensions()  # The size that a file states for a sheet may be wrong.
        for line, cells in enumerate(worksheet.iter_rows(), 1):
            row = clean_cells(_cell_text(cell.value, cell.number_format) for cell in cells)
            if line <= LAYOUT_ROWS:
                first_rows[line] = row
            yield line, row

    return find_table(read_rows(), lambda line: [first_rows.get(line, [])], min_numbers)


def _cell_text(value: object, number_format: str | None) -> str:
    """Return a cell as text. A number is written with an exponent, which leaves no doubt about its decimal mark."""
    if value is None:
        return ""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    is_shown_as_percent = "%" in _LITERAL_TEXT.sub("", number_format or "")  # Such a format shows 0.45 as 45 %.
    return f"{100 * value:.16e}%" if is_shown_as_percent else f"{value:.16e}"
