"""Samples that are stored as arrays or as a grid, with frequency along one side and the rf level along the other."""

import math
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aodlab.base.arguments import choice
from aodlab.base.arrays import Arrays
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.calibration.files.headings import guess_heading, parse_heading, stated_unit
from aodlab.calibration.files.source import ColumnValues
from aodlab.calibration.files.tables import CellTable, Row
from aodlab.calibration.files.units import is_unit_or_blank
from aodlab.calibration.samples import MAX_SAMPLES

_NUMBER_AND_UNIT = re.compile(r"(?P<number>[+-]?[\d.,]+(?:[eE][+-]?\d+)?) ?(?P<unit>[A-Za-z%]*)")
_ZERO_CHARACTERS = "0.,e+"  # A zero such as 0,0 or 0.000e+00 consists of these.
_CORNER_SEPARATORS = ("\\", "|", "/", " vs ", ",")
_MAX_PLAIN_TABLE_COLUMNS = 8  # A lone matrix that is larger than this both ways is not a list of samples.
_MIN_GRID_WIDTH = 4


class ArrayTable:
    """Arrays as a `ColumnSource`, with one array for each column.

    The columns that are read are broadcast to the shape of the largest. A vector runs along the dimension that has its
    length. For a square matrix, ``row_vector`` names the vector whose value changes from one row to the next.
    """

    def __init__(self, headings: list[str], arrays: list[NDArray[Any]], row_vector: str | None = None) -> None:
        self.headings = headings
        self.width = len(arrays)
        self.cell_count = sum(array.size for array in arrays)
        self._arrays = arrays
        self._row_vector = None if row_vector is None else headings.index(choice("rows", row_vector, headings))
        self._shape: tuple[int, ...] = ()

    def read_columns(self, indices: list[int]) -> list[ColumnValues]:
        self._shape = max((np.squeeze(self._arrays[index]).shape for index in indices), key=math.prod)
        sample_count = math.prod(self._shape)
        if sample_count > MAX_SAMPLES:
            raise AodlabError(f"It holds {sample_count:,} samples; the limit is {MAX_SAMPLES:,}.")
        columns = []
        for index in indices:
            values = np.broadcast_to(self._align(index, indices), self._shape)
            columns.append(ColumnValues(values.astype(float).ravel(), has_percent_signs=False))
        return columns

    def describe_row(self, row: int) -> str:
        return f"entry {[int(index) for index in np.unravel_index(row, self._shape)]}"

    def _align(self, index: int, all_indices: list[int]) -> NDArray[Any]:
        """Reshape one array so that it can be broadcast to the common shape."""
        array = np.squeeze(self._arrays[index])
        if array.shape in ((), self._shape):
            return array
        matching = [dimension for dimension, length in enumerate(self._shape) if array.shape == (length,)]
        if not matching:
            raise AodlabError(f"{self.headings[index]!r} has the shape {array.shape}, but the rest has {self._shape}.")
        dimension = matching[0] if len(matching) == 1 else self._dimension_in_square(index, all_indices)
        shape = [1] * len(self._shape)
        shape[dimension] = len(array)
        return array.reshape(shape)

    def _dimension_in_square(self, index: int, all_indices: list[int]) -> int:
        """Return 0 if a vector runs down a square matrix, and 1 if it runs across."""
        if len(self._shape) > 2:
            raise AodlabError(f"{self.headings[index]!r} fits several axes of {self._shape}; save it at that shape.")
        vectors = [other for other in all_indices if np.squeeze(self._arrays[other]).ndim == 1]
        if self._row_vector in vectors:
            return 0 if index == self._row_vector else 1
        column_shape = (self._shape[0], 1)
        row_shape = (1, self._shape[0])
        if {self._arrays[vector].shape for vector in vectors} == {column_shape, row_shape}:
            is_saved_as_row = self._arrays[index].shape[0] == 1
            return 1 if is_saved_as_row else 0
        options = " or ".join(f"rows={self.headings[vector]!r}" for vector in vectors)
        raise AodlabError(f"The matrix is square. Say what changes from one of its rows to the next: pass {options}.")


def table_from_arrays(arrays: Arrays, row_vector: str | None) -> ArrayTable:
    """Arrange the arrays of a NumPy or MATLAB file as columns. A lone matrix is read as a grid or a plain table."""
    non_scalars = [np.squeeze(array) for array in arrays.values() if array.size > 1]
    if len(non_scalars) != 1:
        # The field "scan.freq" of a struct is called "freq", unless that makes two names the same.
        short_names = [name.rpartition(".")[2] for name in arrays]
        are_unique = len(set(short_names)) == len(short_names)
        return ArrayTable(short_names if are_unique else list(arrays), list(arrays.values()), row_vector)

    (matrix,) = non_scalars
    if matrix.ndim == 2 and _is_bordered(matrix.astype(float)):
        return _table_from_bordered(matrix, "", "")
    if matrix.ndim != 2 or min(matrix.shape) > _MAX_PLAIN_TABLE_COLUMNS:
        raise AodlabError(
            f"It holds one array of the shape {matrix.shape}, with no frequencies or rf levels. Save those with it, "
            "as vectors in an npz or MATLAB file."
        )
    has_a_row_per_sample = matrix.shape[1] <= _MAX_PLAIN_TABLE_COLUMNS
    return ArrayTable([], list(matrix.T if has_a_row_per_sample else matrix))


def _is_monotonic(values: Floats) -> bool:
    """Return whether there are at least three values, which all rise or all fall."""
    steps = np.diff(values)
    return len(values) > 2 and bool((steps > 0).all() or (steps < 0).all())


def _is_bordered(matrix: Floats) -> bool:
    """Return whether the first row and the first column look like the frequencies and rf levels of a grid."""
    corner_is_empty = bool(np.isnan(matrix[0, 0]) or matrix[0, 0] == 0)
    return corner_is_empty and _is_monotonic(matrix[0, 1:]) and _is_monotonic(matrix[1:, 0])


def _table_from_bordered(matrix: NDArray[Any], name_down: str, name_across: str) -> ArrayTable:
    """Turn a grid into three columns: its first column, its first row, and the efficiencies."""
    headings = [_border_heading(name_down, "first column"), _border_heading(name_across, "first row"), "efficiency"]
    return ArrayTable(headings, [matrix[1:, :1], matrix[:1, 1:], matrix[1:, 1:]])


def _border_heading(name: str, default: str) -> str:
    """Return the heading for a grid's border. A bare unit such as "MHz" becomes "frequency (MHz)"."""
    if not name:
        return default
    heading = guess_heading(f"rf {name}") if is_unit_or_blank(name) else None
    return f"{heading.quantity} ({name})" if heading else name


def table_from_grid(table: CellTable) -> ArrayTable | None:
    """Turn a table of cells that is laid out as a grid into three columns, or return None if it is not a grid."""
    if table.width < _MIN_GRID_WIDTH or not table.rows:
        return None
    # The grid's top row may have been taken for the headings, for the first row of data, or for neither.
    _, first_row = table.rows[0]
    return (
        _read_grid(table, table.headings, table.rows)
        or _read_grid(table, first_row, table.rows[1:])
        or _read_grid(table, table.row_above_numbers, table.rows)
    )


def _read_grid(table: CellTable, top_row: list[str], body: list[Row]) -> ArrayTable | None:
    """Read a grid with this top row and body, or return None if they do not form one."""
    across_count = table.width - 1
    corner = " ".join(top_row[:-across_count])  # A corner that contains spaces may have been split into several cells.
    across = [match for cell in top_row[-across_count:] if (match := _NUMBER_AND_UNIT.fullmatch(cell))]
    units = {match["unit"] for match in across}
    corner_without_zeros = corner.strip(_ZERO_CHARACTERS)
    corner_is_a_value = bool(corner_without_zeros) and _NUMBER_AND_UNIT.fullmatch(corner) is not None
    if len(across) != across_count or len(units) > 1 or corner_is_a_value:
        return None

    numeric_top_row = ["", *(match["number"] for match in across)]
    grid = CellTable([], [(0, numeric_top_row), *body], table.width, table.decimal_mark)
    border, *efficiencies = grid.read_columns(list(range(table.width)))
    fractions = [column.values / 100 if column.has_percent_signs else column.values for column in efficiencies]
    matrix = np.transpose([border.values, *fractions])
    matrix = matrix[np.isfinite(matrix).any(axis=1)]
    if not _is_monotonic(matrix[0, 1:]):
        return None
    first_column = matrix[1:, 0]
    if len(np.unique(first_column)) != len(first_column):
        return None

    corner_is_empty = corner_without_zeros.lower() in ("", "nan")
    name_down, name_across = ("", "") if corner_is_empty else _split_corner(corner)
    (unit,) = units
    if unit and not stated_unit(name_across):
        name_across = f"{name_across} {unit}".strip()
    return _table_from_bordered(matrix, name_down, name_across)


def _split_corner(corner: str) -> tuple[str, str]:
    """Return what runs down a grid and what runs across it, from a corner such as "MHz | mV".

    A corner that is a single heading, such as "f/MHz", names only what runs down.
    """
    if parse_heading(corner):
        return corner, ""
    for separator in _CORNER_SEPARATORS:
        for match in re.finditer(re.escape(separator), corner):
            name_down = corner[: match.start()].strip()
            name_across = corner[match.end() :].strip()
            if _is_border_name(name_down) and _is_border_name(name_across):
                return name_down, name_across
    return corner, ""


def _is_border_name(text: str) -> bool:
    return bool(text) and (is_unit_or_blank(text) or parse_heading(text) is not None)
