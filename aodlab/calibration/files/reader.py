"""Reads samples from the files that labs have."""

import hashlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from aodlab.base import netcdf
from aodlab.base.arguments import choice, instance, positive, real_array, short_repr
from aodlab.base.arrays import holds_arrays, read_arrays
from aodlab.base.errors import AodlabError, warn
from aodlab.base.file_types import is_workbook, kind_of
from aodlab.base.files import MEGABYTE, as_path, decode, parse_json, read_bytes
from aodlab.base.types import Floats, PathLike
from aodlab.calibration.files import folders, grids, tables
from aodlab.calibration.files.advice import Adviser, Column
from aodlab.calibration.files.columns import RELATIVE, Scales, Source, samples_in
from aodlab.calibration.files.headings import to_si
from aodlab.calibration.samples import as_dataset, columns_of

MAX_BYTES = 100 * MEGABYTE
_MAX_VALUES = 20_000_000
_PYDEX_FULL_SCALE = 280.0  # mV
_VARIABLES = ("frequency_x", "power_x", "frequency_y", "power_y", "efficiency")
_WHAT_WE_READ = "Samples are read from text, xlsx, npy, npz, MATLAB, NetCDF and PyDex files, or a folder of them."


class _Form(NamedTuple):
    """What settles the things that a file leaves open."""

    decimal: str | None
    sheet: str | None
    rows: str | None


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
    """Single-tone samples from a file, told apart by its content, or from a folder with a file for each frequency.

    The Dataset runs along `sample`, with `frequency_x` (Hz), `power_x`, `efficiency`, and for two axes `frequency_y`
    and `power_y`. `full_scale_mv` is the card's peak output, needed where the rf level is in volts or dBm, and
    `reference_power` the watts of input light, where the light is in watts.
    `columns` names the columns that are not found by themselves: a heading or an index from 0, alone or with a unit,
    as in `{"frequency_x": ("ch1", "MHz")}`. Beside the Dataset's names it takes `amplitude_x`, `amplitude_y`, `light`
    and `monitor`. `decimal` ("." or ","), `sheet`, and `rows`, the vector that runs down a square matrix, settle what
    a file leaves open.
    """
    scale = None if full_scale_mv is None else positive("full_scale_mv", full_scale_mv)
    scales = Scales(scale, None if reference_power is None else positive("reference_power", reference_power))
    form = _Form(None if decimal is None else choice("decimal mark", decimal, (".", ",")), sheet, rows)
    instance("columns", columns or {}, Mapping)
    digest = hashlib.sha256()
    content = b"" if as_path(path).is_dir() else read_bytes(path, MAX_BYTES)
    digest.update(content)
    if content.startswith(netcdf.SIGNATURES):
        return _from_netcdf(netcdf.parse(content, path), path, scale)
    relative = False
    try:
        if pydex := _as_json(content):
            found, places = _from_pydex(pydex, scale or _PYDEX_FULL_SCALE)
            place: Callable[[int], str] = places.__getitem__
            if scale is None:
                warn(f"{path} does not state the card's full scale. Assuming 280 mV; pass full_scale_mv to be sure.")
            scale = scale or _PYDEX_FULL_SCALE
        else:
            source = _source(content, form) if content else _folder(as_path(path), form, columns or {}, digest.update)
            found, relative = samples_in(source, columns or {}, scales)
            place = source.place
    except AodlabError as error:
        raise AodlabError(f"{path}: {error}") from None
    facts = {"file": as_path(path).name, "parent": digest.hexdigest(), "full_scale_mv": scale}
    samples = as_dataset(found, source="measured", efficiency_is=RELATIVE if relative else None, **facts)
    if relative:
        samples.efficiency.attrs["long_name"] = f"light, {RELATIVE}"
        warn(f"{path} does not tell how much light went in, so its efficiency is {RELATIVE}.")
    return _without_gaps(samples, place, path)


def _as_json(content: bytes) -> Any:
    is_text = content and not (holds_arrays(content) or kind_of(content))
    text = decode(content, "It") if is_text else ""
    return (parse_json(text, "It") or {"": None}) if text.lstrip().startswith("{") else None


def _source(content: bytes, form: _Form, of_one_frequency: bool = False) -> Source:
    least = 2 if of_one_frequency else 3
    if holds_arrays(content):
        return grids.from_arrays(read_arrays(content, _MAX_VALUES), form.rows)
    if is_workbook(content):
        table = tables.from_workbook(content, form.sheet, 5 * MAX_BYTES, least)
    elif kind := kind_of(content):
        raise AodlabError(f"It is {kind}. {_WHAT_WE_READ}")
    else:
        table = tables.from_text(decode(content, "It"), least)
    table.decimal = form.decimal or table.decimal
    return table if of_one_frequency else grids.unfolded(table) or table


def _folder(folder: Path, form: _Form, given: Mapping[str, Column], note: Callable[[bytes], None]) -> Source:
    files = folders.data_files(folder, MAX_BYTES)
    sources = []
    unpacked = 0
    for file in files:
        content = read_bytes(file, MAX_BYTES)
        note(file.name.encode(errors="replace") + content)
        try:
            sources.append(_source(content, form, of_one_frequency=True))
        except AodlabError as error:
            raise AodlabError(f"{file.name}: {error}") from None
        unpacked += sources[-1].cells
        if unpacked > _MAX_VALUES:
            raise AodlabError(f"By {file.name} it holds more than {_MAX_VALUES:,} values, which is the limit.")
    named = [column[0] if isinstance(column, tuple | list) and column else column for column in given.values()]
    return folders.Folder(files, sources, Adviser(given), folders.NAME in named)


def _without_gaps(samples: xr.Dataset, place: Callable[[int], str], path: PathLike) -> xr.Dataset:
    frequency, power, efficiency = columns_of(samples)
    good = np.asarray(np.isfinite([*frequency, *power, efficiency]).all(axis=0))
    bad = np.flatnonzero(~good)
    listed = ", ".join(place(int(row)) for row in bad[:8]) + ", …" * (len(bad) > 8)
    if len(bad) > len(good) / 2 or not len(good):
        raise AodlabError(f"{path}: only {good.sum():,} of {len(good):,} rows hold numbers throughout; see {listed}.")
    if len(bad):
        warn(f"{path}: dropped {len(bad):,} of {len(good):,} rows for a missing or unreadable value: {listed}.")
    return samples.isel(sample=good).assign_attrs(dropped_rows=len(bad))


def _from_netcdf(data: xr.Dataset, path: PathLike, scale: float | None) -> xr.Dataset:
    if "format" in data.attrs:
        netcdf.require(data, path, "samples")
    elif "efficiency" not in data:
        raise AodlabError(
            f"{path} is an HDF5 or NetCDF file that holds no samples: {', '.join(_VARIABLES[:2])} and efficiency along "
            "the dimension 'sample'. Save its arrays with np.savez instead."
        )
    try:
        for name in _VARIABLES:
            if name in data:
                if data[name].dims != ("sample",):
                    raise AodlabError(f"{name} must run along the dimension 'sample'.")
                unit = str(data[name].attrs.get("units", ""))
                values = to_si(name, repr(name), real_array(name, data[name]), unit, scale)
                data[name] = as_dataset({name: values})[name]
        columns_of(data)
    except AodlabError as error:
        raise AodlabError(f"{path}: {error}") from None
    return _without_gaps(data, "sample {}".format, path)


def _from_pydex(content: dict[str, Any], scale: float) -> tuple[dict[str, Floats], list[str]]:
    sweeps = content.get("DE_RF_calibration")
    if not isinstance(sweeps, dict) or not sweeps:
        raise AodlabError("It is JSON, but has no DE_RF_calibration, as a PyDex calibration does.")
    parts, places = [], []
    for key, sweep in sweeps.items():
        try:
            level, light = (
                np.array(sweep[name], dtype=float) for name in ("RF Amplitude (mV)", "Diffraction Efficiency")
            )
            parts.append(np.stack([np.full(len(level), float(key)), level, light]).reshape(3, len(level)))
        except (KeyError, TypeError, ValueError, IndexError, OverflowError):
            raise AodlabError(
                f"The entry {short_repr(key)} must be a frequency in MHz with two lists of numbers of equal length, "
                "'RF Amplitude (mV)' and 'Diffraction Efficiency'."
            ) from None
        places += [f"{key} MHz"] * len(level)
    units = {"frequency_x": "MHz", "power_x": "mV", "efficiency": ""}
    rows = zip(units.items(), np.concatenate(parts, axis=1), strict=True)
    return {name: to_si(name, repr(name), values, unit, scale) for (name, unit), values in rows}, places
