"""The reading of traces that an oscilloscope has saved."""

import io
import re
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aodlab.base.arguments import real_array
from aodlab.base.arrays import holds_arrays, main_array, read_arrays
from aodlab.base.errors import AodlabError
from aodlab.base.files import MEGABYTE, decode, read_bytes
from aodlab.base.types import Floats, PathLike

_MAX_BYTES = 500 * MEGABYTE
_MAX_VALUES = 60_000_000
_MIN_ROWS = 1000
_MAX_HEADER_LINES = 500
# The table begins with this many consecutive lines of numbers. An oscilloscope's settings may fill a few such lines.
_MIN_NUMERIC_LINES = 20
_DELIMITER_SEARCH_LENGTH = 2000  # characters at the end of the file
_MIN_RATE = 1e6  # samples per second
_MAX_RATE = 1e12
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"


class Traces(NamedTuple):
    """An oscilloscope's record, with each channel's mean subtracted."""

    rate: float  # samples per second
    volts: Floats  # [sample, channel]


def read_table(path: PathLike) -> Floats:
    """Return the numbers in an array file, or in a text file that may have a header and any common delimiter."""
    content = read_bytes(path, _MAX_BYTES)
    if holds_arrays(content):
        try:
            return real_array(str(path), main_array(read_arrays(content, _MAX_VALUES), "the traces"))
        except AodlabError as error:
            raise AodlabError(f"{path}: {error}") from None
    text = decode(content, path).replace('"', "").replace("\N{MINUS SIGN}", "-")
    tail = text[-_DELIMITER_SEARCH_LENGTH:]
    if ";" in tail or "\t" in tail:
        # Where something else separates the columns, a comma is the decimal mark.
        text = text.replace(",", ".")
    text = text.translate(str.maketrans(",;\t", "   "))
    header_lines = _find_table_start(text)
    if header_lines is None:
        raise AodlabError(f"{path} holds no table of numbers: seconds, and then volts for each channel.")
    try:
        return np.loadtxt(io.StringIO(text), skiprows=header_lines, ndmin=2)
    except ValueError as error:
        raise AodlabError(f"{path} is cut short, or holds more than a table of numbers: {error}") from None


def _find_table_start(text: str) -> int | None:
    """Return the index of the first line of a long run of numbers, or None. Blank lines are ignored."""
    lines = text.split("\n", _MAX_HEADER_LINES)[:_MAX_HEADER_LINES]
    filled = [index for index, line in enumerate(lines) if line.strip()]
    is_numeric = [_holds_only_numbers(lines[index]) for index in filled]
    for start in range(len(filled) - _MIN_NUMERIC_LINES):
        if all(is_numeric[start : start + _MIN_NUMERIC_LINES]):
            return filled[start]
    return None


def _holds_only_numbers(line: str) -> bool:
    return all(re.fullmatch(_NUMBER, word) for word in line.split())


def as_traces(table: ArrayLike, channels: int, rate: float | None, source: object) -> Traces:
    """Check a table and convert it to traces. `source` names the table in error messages.

    The table has a column for each channel, perhaps after a column of times. It may also be transposed.
    """
    values = real_array(f"The traces in {source}", table)
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim == 2 and len(values) < values.shape[1]:
        values = values.T
    if values.ndim != 2 or len(values) < _MIN_ROWS or not np.isfinite(values).all():
        raise AodlabError(f"{source} must hold a table of at least {_MIN_ROWS:,} finite samples; it is {values.shape}.")
    steps = np.diff(values[:, 0])
    has_times = bool((steps >= 0).all() and steps.any())
    volts = values[:, 1:] if has_times else values
    if volts.shape[1] != channels:
        raise AodlabError(
            f"{source} holds {volts.shape[1]} channels, but the card has {channels}. Save just those, x first."
        )
    if rate is None and has_times:
        rate = (len(values) - 1) / float(values[-1, 0] - values[0, 0])
    if rate is None or not _MIN_RATE <= rate <= _MAX_RATE:
        raise AodlabError(f"{source} gives no times in seconds. Pass scope_rate, the oscilloscope's samples a second.")
    return Traces(rate, volts - volts.mean(axis=0))
