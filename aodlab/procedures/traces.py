"""Reads the traces that an oscilloscope has saved."""

import io
import re
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aodlab.base.arguments import real_array
from aodlab.base.arrays import holds_arrays, only_array, read_arrays
from aodlab.base.errors import AodlabError
from aodlab.base.files import MEGABYTE, decode, read_bytes
from aodlab.base.types import Floats, PathLike

MAX_BYTES = 500 * MEGABYTE
_MOST_VALUES = 60_000_000
_LEAST_ROWS = 1000
_HEAD_LINES = 500  # within which the numbers must begin
_RUN = 20  # lines of numbers in a row; an oscilloscope's own settings may take a few
_RATES = (1e6, 1e12)  # samples a second
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"


class Traces(NamedTuple):
    rate: float  # samples a second
    volts: Floats  # [sample, channel]


def read_table(path: PathLike) -> Floats:
    content = read_bytes(path, MAX_BYTES)
    if holds_arrays(content):
        try:
            return real_array(str(path), only_array(read_arrays(content, _MOST_VALUES), "the traces"))
        except AodlabError as error:
            raise AodlabError(f"{path}: {error}") from None
    text = decode(content, path).replace('"', "").replace("\u2212", "-")
    tail = text[-2000:]
    if ";" in tail or "\t" in tail:
        text = text.replace(",", ".")  # where something else parts the columns, a comma marks decimals
    text = text.translate(str.maketrans(",;\t", "   "))
    head = text.split("\n", _HEAD_LINES)[:_HEAD_LINES]
    numeric = [(index, _is_numbers(line)) for index, line in enumerate(head) if line.strip()]
    first = next(
        (numeric[k][0] for k in range(len(numeric) - _RUN) if all(yes for _, yes in numeric[k : k + _RUN])), None
    )
    if first is None:
        raise AodlabError(f"{path} holds no table of numbers: seconds, and then volts for each channel.")
    try:
        return np.loadtxt(io.StringIO(text), skiprows=first, ndmin=2)
    except ValueError as error:
        raise AodlabError(f"{path} is cut short, or holds more than a table of numbers: {error}") from None


def _is_numbers(line: str) -> bool:
    return all(re.fullmatch(_NUMBER, word) for word in line.split())


def as_traces(table: ArrayLike, channels: int, rate: float | None, name: object) -> Traces:
    """The table has a column for each channel, perhaps after one for the time; or the same in rows."""
    values = real_array(f"The traces in {name}", table)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim == 2 and len(values) < values.shape[1]:
        values = values.T
    if values.ndim != 2 or len(values) < _LEAST_ROWS or not np.isfinite(values).all():
        raise AodlabError(f"{name} must hold a table of at least {_LEAST_ROWS:,} finite samples; it is {values.shape}.")
    steps = np.diff(values[:, 0])
    has_time = bool((steps >= 0).all() and steps.any())
    volts = values[:, 1:] if has_time else values
    if volts.shape[1] != channels:
        raise AodlabError(
            f"{name} holds {volts.shape[1]} channels, but the card has {channels}. Save just those, x first."
        )
    if rate is None and has_time:
        rate = (len(values) - 1) / float(values[-1, 0] - values[0, 0])
    if rate is None or not _RATES[0] <= rate <= _RATES[1]:
        raise AodlabError(f"{name} gives no times in seconds. Pass scope_rate, the oscilloscope's samples a second.")
    return Traces(rate, volts - volts.mean(axis=0))
