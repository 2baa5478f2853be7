"""Reads samples from the files that labs have."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from aodlab.base import netcdf
from aodlab.base.arguments import brief, choice, instance, nearest, positive, real_array
from aodlab.base.errors import AodlabError, warn
from aodlab.base.files import MEGABYTE, as_path, decode, parse_json, read_bytes
from aodlab.base.types import Floats, PathLike
from aodlab.calibration.files import tables
from aodlab.calibration.files.headings import advice, recognise, squeeze, to_si
from aodlab.calibration.samples import as_dataset, columns_of

MAX_BYTES = 100 * MEGABYTE
_PYDEX_FULL_SCALE = 280.0  # mV
_TARGETS = ("frequency_x", "power_x", "frequency_y", "power_y", "efficiency")
Column = str | int | tuple[str | int, str]


def read_samples(
    path: PathLike,
    *,
    full_scale_mv: float | None = None,
    columns: Mapping[str, Column] | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> xr.Dataset:
    """Single-tone samples from NetCDF, PyDex JSON, delimited text or xlsx, told apart by their content.

    The Dataset runs along `sample`, with `frequency_x` (Hz), `power_x`, `efficiency`, and for two axes `frequency_y`
    and `power_y`. `full_scale_mv` is the card's peak output, needed where the rf level is in volts or dBm.
    `columns` names the columns that are not found by themselves: a heading or an index from 0, alone or with a unit,
    as in `{"frequency_x": ("ch1", "MHz")}`. `decimal` ("." or ",") and `sheet` settle what a file leaves open.
    """
    scale = None if full_scale_mv is None else positive("full_scale_mv", full_scale_mv)
    mark = None if decimal is None else choice("decimal mark", decimal, (".", ","))
    content = read_bytes(path, MAX_BYTES)
    if content.startswith(netcdf.SIGNATURES):
        return _from_netcdf(netcdf.parse(content, path), path, scale)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise AodlabError(f"{path} is an old or encrypted Excel file; save it as xlsx or CSV.")
    text = "" if content.startswith(b"PK\x03\x04") else decode(content, path)
    pydex = parse_json(text, path) if text.lstrip().startswith("{") else None
    try:
        if pydex is not None:
            found, places = _from_pydex(pydex, scale or _PYDEX_FULL_SCALE)
            if scale is None:
                warn(f"{path} does not state the card's full scale. Assuming 280 mV; pass full_scale_mv to be sure.")
            scale = scale or _PYDEX_FULL_SCALE
        else:
            table = tables.from_text(text) if text else tables.from_workbook(content, sheet, 5 * MAX_BYTES)
            table.decimal = mark or table.decimal
            found, places = _from_table(table, columns or {}, scale), [f"line {line}" for line, _ in table.rows]
    except AodlabError as error:
        raise AodlabError(f"{path}: {error}") from None
    name, parent = as_path(path).name, hashlib.sha256(content).hexdigest()
    return _without_gaps(
        as_dataset(found, source="measured", file=name, parent=parent, full_scale_mv=scale), places, path
    )


def _without_gaps(samples: xr.Dataset, places: list[str] | None, path: PathLike) -> xr.Dataset:
    frequency, power, efficiency = columns_of(samples)
    good = np.asarray(np.isfinite([*frequency, *power, efficiency]).all(axis=0))
    bad = np.flatnonzero(~good)
    listed = ", ".join(places[i] if places else f"sample {i}" for i in bad[:8]) + ", …" * (len(bad) > 8)
    if len(bad) > len(good) / 2 or not len(good):
        raise AodlabError(f"{path}: only {good.sum():,} of {len(good):,} rows hold numbers throughout; see {listed}.")
    if len(bad):
        warn(f"{path}: dropped {len(bad):,} of {len(good):,} rows for a missing or unreadable value: {listed}.")
    return samples.isel(sample=good).assign_attrs(dropped_rows=len(bad))


def _from_netcdf(data: xr.Dataset, path: PathLike, scale: float | None) -> xr.Dataset:
    if "format" in data.attrs:
        netcdf.require(data, path, "samples")
    try:
        for name in _TARGETS:
            if name in data:
                if data[name].dims != ("sample",):
                    raise AodlabError(f"{name} must run along the dimension 'sample'.")
                unit = str(data[name].attrs.get("units", ""))
                values = to_si(name, repr(name), real_array(name, data[name]), unit, scale)
                data[name] = as_dataset({name: values})[name]
        columns_of(data)
    except AodlabError as error:
        raise AodlabError(f"{path}: {error}") from None
    return _without_gaps(data, None, path)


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
                f"The entry {brief(key)} must be a frequency in MHz with two lists of numbers of equal length, "
                "'RF Amplitude (mV)' and 'Diffraction Efficiency'."
            ) from None
        places += [f"{key} MHz"] * len(level)
    units = {"frequency_x": "MHz", "power_x": "mV", "efficiency": ""}
    rows = zip(units.items(), np.concatenate(parts, axis=1), strict=True)
    return {name: to_si(name, repr(name), values, unit, scale) for (name, unit), values in rows}, places


def _from_table(table: tables.Table, mapping: Mapping[str, Column], scale: float | None) -> dict[str, Floats]:
    instance("columns", mapping, Mapping)
    chosen = {choice("column", target, _TARGETS): _locate(table, column) for target, column in mapping.items()}
    taken = {index for index, _ in chosen.values()}
    headings = {i: h for i, name in enumerate(table.headings) if i not in taken and (h := recognise(name))}
    only_y = not chosen and not any(h.axis != "y" for h in headings.values() if h.quantity != "efficiency")
    for index, known in headings.items():
        quantity = "power" if known.quantity == "amplitude" else known.quantity
        target = quantity if quantity == "efficiency" else f"{quantity}_{'x' if only_y else known.axis or 'x'}"
        if target in mapping or known.unit in ("w", "mw"):  # watts may be light as well as rf
            continue
        if target in chosen:
            first = table.headings[chosen[target][0]]
            raise AodlabError(
                f"Both {first!r} and {table.headings[index]!r} could be {target}. {advice(target, repr(first))}"
            )
        chosen[target] = index, known.unit
    wanted = [t for t in _TARGETS if not t.endswith("_y") or "frequency_y" in chosen or "power_y" in chosen]
    for target in wanted:
        if target not in chosen:
            seen = f"among {table.headings}" if table.headings else "and the file has no headings; count columns from 0"
            raise AodlabError(f"There is no column for {target} {seen}. {advice(target, 'column')}")
    found = {}
    for target, (values, percent) in zip(wanted, table.numbers([chosen[t][0] for t in wanted]), strict=True):
        index, unit = chosen[target]
        name = table.headings[index] if table.headings else ""
        label, heading = repr(name or index), recognise(name)
        unit = "%" if percent else unit
        stated = not isinstance(mapping.get(target, ""), str | int)
        if heading and heading.quantity == "amplitude" and "v" not in unit.lower() and unit != "dbm" and not stated:
            raise AodlabError(f"The unit of {label} is unclear. {advice(target, label)}")
        if heading and heading.quantity == "amplitude" and squeeze(unit) in ("fraction", "%"):
            found[target] = to_si(target, label, values, unit, scale) ** 2
        else:
            found[target] = to_si(target, label, values, unit, scale)
    return found


def _locate(table: tables.Table, column: Column) -> tuple[int, str]:
    where, unit = column if isinstance(column, tuple | list) and len(column) == 2 else (column, None)
    if isinstance(where, str):
        matches = [i for i, name in enumerate(table.headings) if name == where]
        matches = matches or [i for i, name in enumerate(table.headings) if squeeze(name) == squeeze(where)]
        if len(matches) != 1:
            hint = nearest(where, table.headings) if table.headings and not matches else "Give its index, from 0."
            raise AodlabError(f"{len(matches) or 'No'} columns are called {where!r}. {hint}")
        where = matches[0]
    if not isinstance(where, int) or not 0 <= where < table.width:
        raise AodlabError(f"There is no column {brief(where)}; the table has columns 0 to {table.width - 1}.")
    if unit is None:
        name = table.headings[where] if table.headings else ""
        heading = recognise(name) or recognise("f " + name.replace("[", "(").replace("/", "(").rpartition("(")[2])
        unit = heading.unit if heading else ""
    return where, str(unit)
