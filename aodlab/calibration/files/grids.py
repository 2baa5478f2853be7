"""Samples that are stored as arrays: vectors, and matrices over them."""

import math
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aodlab.base.arguments import choice
from aodlab.base.arrays import Arrays
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.calibration.files.headings import guess, is_unit, recognise, stated_unit
from aodlab.calibration.files.tables import Table
from aodlab.calibration.samples import MAX_SAMPLES

_NUMBER_AND_UNIT = re.compile(r"([+-]?[\d.,]+(?:[eE][+-]?\d+)?) ?([A-Za-z%]*)")
_MOST_COLUMNS_OF_A_LIST = 8


class ArrayTable:
    """Each array is a column. A vector runs along the axis of the others that has its length."""

    def __init__(self, headings: list[str], arrays: list[NDArray[Any]], rows: str | None = None) -> None:
        self.headings = headings
        self.width = len(arrays)
        self.cells = sum(array.size for array in arrays)
        self._arrays = arrays
        self._rows = None if rows is None else headings.index(choice("array", rows, headings))
        self._shape: tuple[int, ...] = ()

    def numbers(self, columns: list[int]) -> list[tuple[Floats, bool]]:
        self._shape = max((np.squeeze(self._arrays[column]).shape for column in columns), key=math.prod)
        if math.prod(self._shape) > MAX_SAMPLES:
            raise AodlabError(f"It holds {math.prod(self._shape):,} samples; the limit is {MAX_SAMPLES:,}.")
        return [
            (np.broadcast_to(self._fitted(one, columns), self._shape).astype(float).ravel(), False) for one in columns
        ]

    def _fitted(self, column: int, chosen: list[int]) -> NDArray[Any]:
        array = np.squeeze(self._arrays[column])
        if array.shape in ((), self._shape):
            return array
        axes = [axis for axis, length in enumerate(self._shape) if array.shape == (length,)]
        if not axes:
            raise AodlabError(f"{self.headings[column]!r} has the shape {array.shape}, but the rest has {self._shape}.")
        axis = axes[0] if len(axes) == 1 else self._axis_of_a_square(column, chosen)
        return array.reshape([-1 if other == axis else 1 for other in range(len(self._shape))])

    def _axis_of_a_square(self, column: int, chosen: list[int]) -> int:
        vectors = [one for one in chosen if np.squeeze(self._arrays[one]).ndim == 1]
        if len(self._shape) > 2:
            raise AodlabError(f"{self.headings[column]!r} fits several axes of {self._shape}; save it at that shape.")
        if self._rows in vectors:
            return int(column != self._rows)
        if {self._arrays[one].shape for one in vectors} == {(self._shape[0], 1), (1, self._shape[0])}:
            return int(self._arrays[column].shape[0] == 1)
        ways = " or ".join(f"rows={self.headings[one]!r}" for one in vectors)
        raise AodlabError(f"The matrix is square. Say what changes from one of its rows to the next: pass {ways}.")

    def place(self, row: int) -> str:
        return f"entry {[int(index) for index in np.unravel_index(row, self._shape)]}"


def from_arrays(arrays: Arrays, rows: str | None) -> ArrayTable:
    sizeable = [np.squeeze(array) for array in arrays.values() if array.size > 1]
    if len(sizeable) != 1:
        short = [name.rpartition(".")[2] for name in arrays]
        return ArrayTable(short if len(set(short)) == len(short) else list(arrays), list(arrays.values()), rows)
    (matrix,) = sizeable
    if matrix.ndim == 2 and _has_borders(matrix.astype(float)):
        return _bordered(matrix, "", "")
    if matrix.ndim != 2 or min(matrix.shape) > _MOST_COLUMNS_OF_A_LIST:
        raise AodlabError(
            f"It holds one array of the shape {matrix.shape}, with no frequencies or rf levels. Save those with it, "
            "as vectors in an npz or MATLAB file."
        )
    is_upright = len(matrix) >= matrix.shape[1] or matrix.shape[1] <= _MOST_COLUMNS_OF_A_LIST
    return ArrayTable([], list(matrix.T if is_upright else matrix))


def _in_order(values: Floats) -> bool:
    steps = np.diff(values)
    return len(values) > 2 and bool((steps > 0).all() or (steps < 0).all())


def _has_borders(matrix: Floats) -> bool:
    """A frequency or a level at the head of each row and column."""
    corner_is_empty = np.isnan(matrix[0, 0]) or matrix[0, 0] == 0
    return bool(corner_is_empty) and _in_order(matrix[0, 1:]) and _in_order(matrix[1:, 0])


def _bordered(matrix: NDArray[Any], down: str, across: str) -> ArrayTable:
    def heading(text: str, otherwise: str) -> str:
        known = guess(f"rf {text}") if text and is_unit(text) else None
        return f"{known.quantity} ({text})" if known else text or otherwise

    headings = [heading(down, "first column"), heading(across, "first row"), "efficiency"]
    return ArrayTable(headings, [matrix[1:, :1], matrix[:1, 1:], matrix[1:, 1:]])


def unfolded(table: Table) -> ArrayTable | None:
    """A table with frequency down and rf level across, or the other way round, as three columns."""
    if table.width < 4 or not table.rows:
        return None
    for head, rows in ((table.headings, table.rows), (table.rows[0][1], table.rows[1:]), (table.above, table.rows)):
        across = head[1 - table.width :]
        cells = [found for cell in across if (found := _NUMBER_AND_UNIT.fullmatch(cell))]
        corner = " ".join(head[: 1 - table.width])
        corner_is_a_value = bool(_NUMBER_AND_UNIT.fullmatch(corner)) and bool(corner.strip("0.,e+"))
        if len(cells) != table.width - 1 or len({cell[2] for cell in cells}) > 1 or corner_is_a_value:
            continue
        whole = Table([], [(0, ["", *(cell[1] for cell in cells)]), *rows], table.width, table.decimal)
        columns = whole.numbers(list(range(table.width)))
        matrix = np.transpose([values / (100 if percent and k else 1) for k, (values, percent) in enumerate(columns)])
        matrix = matrix[np.isfinite(matrix).any(axis=1)]
        if _in_order(matrix[0, 1:]) and len(np.unique(matrix[1:, 0])) == len(matrix) - 1:
            down, along = _names_in(corner if corner.strip("0.,e+").lower() != "nan" else "")
            unit = cells[0][2]
            return _bordered(matrix, down, along if stated_unit(along) or not unit else f"{along} {unit}".strip())
    return None


def _names_in(corner: str) -> tuple[str, str]:
    """What runs down and what runs across, from a corner such as `MHz \\ mV`."""
    for mark in ("\\", "|", "/", " vs ", ","):
        for place in re.finditer(re.escape(mark), corner):
            names = corner[: place.start()].strip(), corner[place.end() :].strip()
            if all(name and (is_unit(name) or recognise(name)) for name in names) and not recognise(corner):
                return names
    return corner if corner.strip("0.,e+") else "", ""
