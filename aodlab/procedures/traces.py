"""The reading of traces that an oscilloscope has saved."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aodlab.base.arguments import real_array
from aodlab.base.arrays import Arrays, holds_arrays, read_arrays
from aodlab.base.errors import AodlabError
from aodlab.base.file_types import describe_file_type
from aodlab.base.files import MEGABYTE, decode, natural_sort_key, read_bytes
from aodlab.base.types import Floats, PathLike
from aodlab.procedures.trace_labels import (
    MARKER_NAME,
    counts_samples,
    is_ramp,
    order_channels,
    seconds_per_unit,
    stated_interval,
    volts_per_unit,
)
from aodlab.procedures.trace_text import LabelledColumns, parse_text

_MAX_BYTES = 500 * MEGABYTE
_MAX_VALUES = 60_000_000
_MIN_ROWS = 1000
_MIN_RATE = 1e6  # samples per second
_MAX_RATE = 1e12
_MAX_CLOCK_MISMATCH = 1.0  # samples, by which the files of two channels may drift apart


class Traces(NamedTuple):
    """An oscilloscope's record."""

    rate: float  # samples per second
    volts: Floats  # [sample, channel], with each channel's mean subtracted
    markers: Floats  # [sample, marker], in volts as they were recorded


class _Record(NamedTuple):
    """What one file holds."""

    times: Floats | None  # seconds
    channels: list[Floats]  # volts


def read_table(paths: PathLike | Sequence[PathLike]) -> Floats:
    """Return the table in a file, or in one file for each channel. It has seconds if they are known, and then volts."""
    files = list(paths) if isinstance(paths, list | tuple) else [paths]
    if not files:
        raise AodlabError("The list of the oscilloscope's files is empty.")
    records = [_read_record(file) for file in files]  # type: ignore[arg-type]
    times, channels = records[0] if len(records) == 1 else _join_records(records, ", ".join(map(str, files)))
    return np.column_stack(channels if times is None else [times, *channels])


def _read_record(path: PathLike) -> _Record:
    content = read_bytes(path, _MAX_BYTES)
    try:
        if holds_arrays(content):
            return _interpret(_columns_of_arrays(read_arrays(content, _MAX_VALUES)))
        if kind := describe_file_type(content):
            raise AodlabError(f"It is {kind}. Traces are read from text, npy, npz, MATLAB and HDF5 files.")
        return _interpret(parse_text(decode(content, "It")))
    except AodlabError as error:
        raise AodlabError(f"{path}: {error}") from None


def _columns_of_arrays(arrays: Arrays) -> LabelledColumns:
    """Return the columns of a file's table, or else its longest vectors in the order of their names, markers last."""
    length = max(max(array.shape, default=1) for array in arrays.values())
    names = [name for name, array in arrays.items() if length in array.shape]
    names.sort(key=lambda name: (MARKER_NAME.search(name) is not None, natural_sort_key(name)))
    tables = [name for name in names if arrays[name].size > length]
    if len(tables) > 1:
        raise AodlabError(f"It holds the tables {', '.join(tables)}; save the traces alone.")
    columns = []
    headings = []
    for name in names:
        array = real_array(name or "Its array", np.squeeze(arrays[name]))
        if array.ndim > 2:
            raise AodlabError(f"It holds an array of the shape {array.shape}; traces are a table.")
        is_beside_table = bool(tables) and name not in tables
        if is_beside_table and not is_ramp(array):
            continue
        for column in np.atleast_2d(array.T if array.shape[:1] == (length,) else array):
            columns.append(column)
            headings.append([name])
    settings = {re.split("[./]", name)[-1]: array.item() for name, array in arrays.items() if array.size == 1}
    intervals = (stated_interval(name, repr(value)) for name, value in settings.items())
    return LabelledColumns(columns, headings, next(filter(None, intervals), None))


def _interpret(table: LabelledColumns) -> _Record:
    """Tell the times from the channels, and convert them to seconds and volts, and put the channels in order."""

    def stated_size(size_of: Callable[[str], float | None], headings: list[str]) -> float | None:
        return next(filter(None, map(size_of, headings)), None)

    times: Floats | None = None
    channels: list[Floats] = []
    channel_headings = []
    for column, headings in zip(table.columns, table.headings, strict=True):
        seconds = stated_size(seconds_per_unit, headings)
        if not is_ramp(column):
            if seconds and times is None and not channels:
                raise AodlabError("Its times do not rise steadily. Save one acquisition, with all its samples.")
            channels.append(column * (stated_size(volts_per_unit, headings) or 1))
            channel_headings.append(headings)
        # Some files number their rows, and some repeat the times beside each channel.
        elif times is None and (seconds or not counts_samples(column)):
            times = column * (seconds or 1)
    if not channels:
        raise AodlabError("It holds times, but no volts.")
    if times is None and table.interval:
        times = np.arange(len(channels[0]), dtype=np.float64) * table.interval
    return _Record(times, [channels[index] for index in order_channels(channel_headings)])


def _join_records(records: list[_Record], source: str) -> _Record:
    """Put the channels of several files side by side, for the time that they all cover."""
    all_times = [record.times for record in records if record.times is not None]
    if len(all_times) < len(records):
        channels = [channel for record in records for channel in record.channels]
        if len({len(channel) for channel in channels}) > 1:
            raise AodlabError(f"{source} hold different numbers of samples. Save them from one acquisition.")
        return _Record(all_times[0] if all_times else None, channels)
    intervals = [_fit_interval(times) for times in all_times]
    latest_start = max(times[0] for times in all_times)
    offsets = [round((latest_start - times[0]) / intervals[0]) for times in all_times]
    length = min(len(times) - offset for times, offset in zip(all_times, offsets, strict=True))
    if length <= 0 or length * np.ptp(intervals) > _MAX_CLOCK_MISMATCH * intervals[0]:
        raise AodlabError(f"{source} have different times. Save them from one acquisition.")
    windows = [slice(offset, offset + length) for offset in offsets]
    channels = [channel[window] for record, window in zip(records, windows, strict=True) for channel in record.channels]
    return _Record(all_times[0][windows[0]], channels)


def _fit_interval(times: Floats) -> float:
    """Return the time between samples by least squares, since a file may round its times to a few digits."""
    index = np.arange(len(times)) - (len(times) - 1) / 2
    return float(index @ (times - times[0]) / (index @ index))


def as_traces(table: ArrayLike, channels: int, rate: float | None, source: object, *, markers: int = 0) -> Traces:
    """Check a table and convert it to traces. `source` names the table in error messages.

    The table has a column for each channel, perhaps after a column of times, and then up to `markers` further columns.
    It may also be transposed.
    """
    values = real_array(f"The traces in {source}", table, "V")
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim == 2 and len(values) < values.shape[1]:
        values = values.T
    if values.ndim != 2 or len(values) < _MIN_ROWS or not values.size or not np.isfinite(values).all():
        raise AodlabError(f"{source} must hold a table of at least {_MIN_ROWS:,} finite samples; it is {values.shape}.")
    times = values[:, 0]
    has_times = is_ramp(times)
    volts = values[:, 1:] if has_times else values
    if not channels <= volts.shape[1] <= channels + markers:
        advice = "Save just those, x first" + (", and then the marker if you want it checked." if markers else ".")
        raise AodlabError(f"{source} holds {volts.shape[1]} channels, but the card has {channels}. {advice}")
    if has_times:
        _refuse_gaps(times, source)
    if rate is None:
        if not has_times or counts_samples(times):
            raise AodlabError(f"{source} gives no times. Pass scope_rate, the oscilloscope's samples a second.")
        rate = 1 / _fit_interval(times)
    if not _MIN_RATE <= rate <= _MAX_RATE:
        fault = "too slow; use 1 GS/s or more" if rate < _MIN_RATE else "more than any oscilloscope takes"
        raise AodlabError(
            f"{source} has {rate / 1e3:,.6g} kS/s, which is {fault}. Pass scope_rate if its times are not in seconds."
        )
    signals = volts[:, :channels]
    return Traces(rate, signals - signals.mean(axis=0), volts[:, channels:])


def _refuse_gaps(times: Floats, source: object) -> None:
    """Refuse times from which rows are missing, since the gap would look like a jump of the card's phase."""
    steps = np.diff(times)
    usual = np.median(steps)
    gaps = np.flatnonzero(steps > 1.5 * usual)
    # Times that are rounded coarsely have short steps too, or very many long ones.
    is_rounded = steps.min() <= 0.5 * usual or len(gaps) > 0.01 * len(steps)
    if len(gaps) and not is_rounded:
        raise AodlabError(f"{source} lacks samples after its row {gaps[0] + 1:,}. Save the whole acquisition.")
