"""The interface that tables, arrays and folders share, by which their columns are read."""

from typing import NamedTuple, Protocol

from aodlab.base.types import Floats

_MAX_LISTED_NAMES = 12


class ColumnValues(NamedTuple):
    """A column's numbers, with NaN for a cell that holds none, and whether its cells end in a percent sign."""

    values: Floats
    has_percent_signs: bool


class ColumnSource(Protocol):
    """Anything that has ``width`` columns of numbers. Its ``headings`` are an empty list if it has none."""

    headings: list[str]
    width: int

    @property
    def cell_count(self) -> int:
        """The number of values that it holds."""

    def read_columns(self, indices: list[int]) -> list[ColumnValues]:
        """Return these columns, all with the same length."""

    def describe_row(self, row: int) -> str:
        """Say where a row of the columns that were last read is in the file, as in "line 12"."""


def format_names(names: list[str]) -> str:
    """Format headings or file names as a list for a message, and shorten a long one."""
    if len(names) <= _MAX_LISTED_NAMES:
        return str(names)
    return str(names[:_MAX_LISTED_NAMES]).removesuffix("]") + ", …]"
