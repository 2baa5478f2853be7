"""Recognises the kind of a file of samples, and reads it into a Dataset."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from aodlab.base import netcdf
from aodlab.base.arguments import choice, instance, positive, real_array
from aodlab.base.arrays import holds_arrays, read_arrays
from aodlab.base.errors import AodlabError, warn
from aodlab.base.file_types import describe_file_type, is_workbook
from aodlab.base.files import MEGABYTE, as_path, decode, parse_json, read_bytes
from aodlab.base.types import PathLike
from aodlab.calibration.files.advice import Column, ColumnAdviser, heading_or_index
from aodlab.calibration.files.columns import read_variables
from aodlab.calibration.files.folders import NAME_COLUMN, FolderTable, list_sample_files
from aodlab.calibration.files.grids import table_from_arrays, table_from_grid
from aodlab.calibration.files.pydex import PYDEX_FULL_SCALE_MV, read_pydex
from aodlab.calibration.files.source import ColumnSource
from aodlab.calibration.files.tables import NUMBERS_PER_SAMPLE
from aodlab.calibration.files.text_files import read_text_table
from aodlab.calibration.files.units import convert_column
from aodlab.calibration.files.workbooks import read_workbook_table
from aodlab.calibration.samples import as_dataset, sample_columns

MAX_BYTES = 100 * MEGABYTE
_MAX_UNPACKED_WORKBOOK_BYTES = 5 * MAX_BYTES
_MAX_VALUES = 20_000_000
_MAX_LISTED_ROWS = 8
_VARIABLES = ("frequency_x", "power_x", "frequency_y", "power_y", "efficiency")
_RELATIVE = "relative to the largest reading"
_SUPPORTED_FORMATS = "Samples are read from text, xlsx, npy, npz, MATLAB, NetCDF and PyDex files, or a folder of them."


class _LayoutOptions(NamedTuple):
    """The arguments ``decimal``, ``sheet`` and ``rows`` of `read_samples`."""

    decimal_mark: str | None
    sheet: str | None
    row_vector: str | None


def read_samples(
    path: PathLike,
    *,
    full_scale_mv: float | None = None,
    columns: Mapping[str, Column] | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    reference_power: float | None = None,
    rows: str | None = None,
) -> xr.Dataset:
    """Read calibration samples from a file, or from a folder that has a file for each frequency.

    The format is recognised from the content. It may be delimited text, xlsx, npy, npz, MATLAB, NetCDF or a PyDex
    calibration. Columns and their units are recognised from their headings; the manual's page on formats lists the
    headings that are understood. Whatever is ambiguous raises an error that says what to pass.

    Parameters
    ----------
    path : str or path-like
        The file or the folder.
    full_scale_mv : float, optional
        The card's peak output in millivolts. It is needed if the rf level is in volts, watts or dBm. For a PyDex file
        the default is 280.
    columns : mapping, optional
        The columns whose role or unit is not recognised. A key is ``frequency_x``, ``power_x`` or ``amplitude_x``, the
        same with ``_y``, ``efficiency``, ``light`` or ``monitor``. A value is a heading or an index from 0, alone or
        with a unit, as in ``{"frequency_x": ("ch1", "MHz")}``. NetCDF and PyDex files ignore it.
    decimal : {".", ","}, optional
        The decimal mark. It is needed only if no cell shows whether a comma marks decimals or thousands.
    sheet : str, optional
        The sheet of a workbook. It is needed only if several sheets hold tables.
    reference_power : float, optional
        The optical power that enters the AODs, in watts. A column of light in watts is divided by it.
    rows : str, optional
        For arrays with a square matrix, the name of the vector whose value changes from one row to the next.

    Returns
    -------
    xarray.Dataset
        The variables ``frequency_x`` in Hz, ``power_x`` as a power fraction, and ``efficiency``, along the dimension
        ``sample``. Two axes add ``frequency_y`` and ``power_y``.

    Raises
    ------
    AodlabError
        If the file cannot be read, is too large or is ambiguous, or if more than half of its rows are incomplete.

    Warns
    -----
    AodlabWarning
        If incomplete rows or files of a folder are left out, if the full scale or the meaning of a level is assumed,
        or if the input light is unknown, so that the efficiency is only relative to the largest reading.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("scan.csv").write_text('''ch1, Amplitude (mV), Efficiency (%)
    ... 80.5, 140, 41.2
    ... 81.0, 280, 82.0''')
    >>> samples = read_samples("scan.csv", full_scale_mv=280, columns={"frequency_x": ("ch1", "MHz")})
    >>> samples.power_x.values
    array([0.25, 1.  ])
    """
    if full_scale_mv is not None:
        full_scale_mv = positive("full_scale_mv", full_scale_mv)
    if reference_power is not None:
        reference_power = positive("reference_power", reference_power)
    if decimal is not None:
        choice("decimal", decimal, (".", ","))
    layout = _LayoutOptions(decimal, sheet, rows)
    columns = columns or {}
    instance("columns", columns, Mapping)

    content = b"" if as_path(path).is_dir() else read_bytes(path, MAX_BYTES)
    if content.startswith(netcdf.SIGNATURES):
        return _read_netcdf(netcdf.parse(content, path), path, full_scale_mv)

    digest = hashlib.sha256(content)
    describe_row: Callable[[int], str]
    try:
        json_object = _parse_if_json(content)
        if json_object is not None:
            variables, sweep_names = read_pydex(json_object, full_scale_mv or PYDEX_FULL_SCALE_MV)
            describe_row = sweep_names.__getitem__
            is_relative = False
            if full_scale_mv is None:
                full_scale_mv = PYDEX_FULL_SCALE_MV
                warn(
                    f"{path} does not state the card's full scale. Assuming {full_scale_mv:g} mV; pass full_scale_mv "
                    "to be sure."
                )
        else:
            if content:
                source = _parse_file(content, layout)
            else:
                source = _parse_folder(as_path(path), layout, columns, digest.update)
            variables, is_relative = read_variables(source, columns, full_scale_mv, reference_power)
            describe_row = source.describe_row
    except AodlabError as error:
        raise AodlabError(f"{path}: {error}") from None

    samples = as_dataset(
        variables,
        source="measured",
        efficiency_is=_RELATIVE if is_relative else None,
        file=as_path(path).name,
        parent=digest.hexdigest(),
        full_scale_mv=full_scale_mv,
    )
    if is_relative:
        samples.efficiency.attrs["long_name"] = f"light, {_RELATIVE}"
        warn(f"{path} does not tell how much light went in, so its efficiency is {_RELATIVE}.")
    return _drop_incomplete_rows(samples, describe_row, path)


def _parse_if_json(content: bytes) -> Any:
    """Return the JSON object that a file holds, or None if it is another kind of file."""
    if not content or holds_arrays(content) or describe_file_type(content):
        return None
    text = decode(content, "It")
    return parse_json(text, "It") if text.lstrip().startswith("{") else None


def _parse_file(content: bytes, layout: _LayoutOptions, is_in_folder: bool = False) -> ColumnSource:
    """Parse a file into columns. A file in a folder needs no column of frequencies, and is never read as a grid."""
    min_numbers = NUMBERS_PER_SAMPLE - 1 if is_in_folder else NUMBERS_PER_SAMPLE
    if holds_arrays(content):
        return table_from_arrays(read_arrays(content, _MAX_VALUES), layout.row_vector)
    if is_workbook(content):
        table = read_workbook_table(content, layout.sheet, _MAX_UNPACKED_WORKBOOK_BYTES, min_numbers)
    elif kind := describe_file_type(content):
        raise AodlabError(f"It is {kind}. {_SUPPORTED_FORMATS}")
    else:
        table = read_text_table(decode(content, "It"), min_numbers)
    table.decimal_mark = layout.decimal_mark or table.decimal_mark
    if is_in_folder:
        return table
    return table_from_grid(table) or table


def _parse_folder(
    folder: Path, layout: _LayoutOptions, columns: Mapping[str, Column], update_digest: Callable[[bytes], None]
) -> ColumnSource:
    """Parse the files of a folder into one table, and add each file's name and content to the digest."""
    files = list_sample_files(folder, MAX_BYTES)
    tables = []
    cell_count = 0
    for file in files:
        content = read_bytes(file, MAX_BYTES)
        update_digest(file.name.encode(errors="replace") + content)
        try:
            table = _parse_file(content, layout, is_in_folder=True)
        except AodlabError as error:
            raise AodlabError(f"{file.name}: {error}") from None
        tables.append(table)
        cell_count += table.cell_count
        if cell_count > _MAX_VALUES:
            raise AodlabError(f"By {file.name} it holds more than {_MAX_VALUES:,} values, which is the limit.")
    name_column_is_passed = NAME_COLUMN in [heading_or_index(column) for column in columns.values()]
    return FolderTable(files, tables, ColumnAdviser(columns), name_column_is_passed)


def _read_netcdf(dataset: xr.Dataset, path: PathLike, full_scale_mv: float | None) -> xr.Dataset:
    """Check the samples in a NetCDF file, and convert them from the units that it states."""
    if "format" in dataset.attrs:
        netcdf.require(dataset, path, "samples")
    elif "efficiency" not in dataset:
        raise AodlabError(
            f"{path} is an HDF5 or NetCDF file that holds no samples: frequency_x, power_x and efficiency along "
            "the dimension 'sample'. Save its arrays with np.savez instead."
        )
    try:
        for name in _VARIABLES:
            if name not in dataset:
                continue
            if dataset[name].dims != ("sample",):
                raise AodlabError(f"{name} must run along the dimension 'sample'.")
            unit = str(dataset[name].attrs.get("units", ""))
            values = convert_column(name, repr(name), real_array(name, dataset[name]), unit, full_scale_mv)
            dataset[name] = as_dataset({name: values})[name]
        sample_columns(dataset)  # Checking here puts the path into the message.
    except AodlabError as error:
        raise AodlabError(f"{path}: {error}") from None
    return _drop_incomplete_rows(dataset, lambda row: f"sample {row}", path)


def _drop_incomplete_rows(samples: xr.Dataset, describe_row: Callable[[int], str], path: PathLike) -> xr.Dataset:
    """Drop the samples that lack a value, with a warning. Refuse the file if they are more than half."""
    frequencies, powers, efficiency = sample_columns(samples)
    is_complete = np.asarray(np.isfinite([*frequencies, *powers, efficiency]).all(axis=0))
    total = len(is_complete)
    incomplete = np.flatnonzero(~is_complete)
    locations = ", ".join(describe_row(int(row)) for row in incomplete[:_MAX_LISTED_ROWS])
    if len(incomplete) > _MAX_LISTED_ROWS:
        locations += ", …"
    if total == 0 or len(incomplete) > total / 2:
        raise AodlabError(
            f"{path}: only {is_complete.sum():,} of {total:,} rows hold numbers throughout; see {locations}."
        )
    if len(incomplete):
        warn(f"{path}: dropped {len(incomplete):,} of {total:,} rows for a missing or unreadable value: {locations}.")
    return samples.isel(sample=is_complete).assign_attrs(dropped_rows=len(incomplete))
