"""Reading and writing NetCDF files that carry a format version and provenance."""

import hashlib
import io
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from aodlab.base.errors import AodlabError
from aodlab.base.files import MEGABYTE, check_format, read_bytes, write_bytes
from aodlab.base.types import PathLike

_HDF5_SIGNATURE = b"\x89HDF"
SIGNATURES = (_HDF5_SIGNATURE, b"CDF\x01", b"CDF\x02")  # NetCDF 4, and the two classic formats
MAX_BYTES = 500 * MEGABYTE
_FORMAT_VERSION = 1
_MAX_UNCOMPRESSED_VALUES = 100_000  # A variable with more values is stored compressed.


def standard_attributes(kind: str, **provenance: Any) -> dict[str, Any]:
    """Return the attributes that every stored dataset carries, and the items of `provenance` that are not None."""
    return {
        "format": f"aodlab.{kind}",
        "format_version": _FORMAT_VERSION,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "aodlab_version": version("aodlab"),
        **{key: value for key, value in provenance.items() if value is not None},
    }


def digest(dataset: xr.Dataset) -> str:
    """Return the SHA-256 of a dataset's numeric variables. Results store it to identify their source data."""
    checksum = hashlib.sha256()
    for name in sorted(map(str, dataset.variables)):
        if dataset[name].dtype.kind in "fiub":
            checksum.update(name.encode() + np.ascontiguousarray(dataset[name], dtype="<f8").tobytes())
    return checksum.hexdigest()


def save(dataset: xr.Dataset, path: PathLike) -> Path:
    """Write a dataset atomically, and return the file's path."""
    encoding = {
        name: {"zlib": True, "complevel": 1}
        for name, variable in dataset.data_vars.items()
        if variable.size > _MAX_UNCOMPRESSED_VALUES
    }
    # The file is built in memory, because HDF5 can crash the interpreter if the disk fills while it writes.
    content = io.BytesIO()
    dataset.drop_encoding().to_netcdf(content, engine="h5netcdf", encoding=encoding)
    return write_bytes(path, content.getvalue())


def _check_decompressed_size(content: bytes, name: object) -> None:
    """Refuse an HDF5 file whose variables are too large.

    This asks h5py for the sizes, because xarray already loads the coordinates when it opens a file.
    """
    import h5py

    with h5py.File(io.BytesIO(content)) as file:
        size = sum(int(item.nbytes) for item in file.values() if isinstance(item, h5py.Dataset))
    if size > MAX_BYTES:
        raise AodlabError(f"{name} unpacks to {size // MEGABYTE:,} MB; the limit is {MAX_BYTES // MEGABYTE:,} MB.")


def parse(content: bytes, name: object) -> xr.Dataset:
    """Load a dataset from the bytes of any NetCDF file. `name` stands for the file in errors."""
    if not content.startswith(SIGNATURES):
        raise AodlabError(f"{name} is not a NetCDF file.")
    options: dict[str, Any]
    try:
        if content.startswith(_HDF5_SIGNATURE):
            _check_decompressed_size(content, name)
            options = {"engine": "h5netcdf", "phony_dims": "access"}
        else:
            options = {"engine": "scipy"}
        with xr.open_dataset(io.BytesIO(content), decode_times=False, decode_timedelta=False, **options) as opened:
            dataset = opened.load()
    except AodlabError:
        raise
    except Exception as error:  # HDF5 reports damage through many kinds of exception.
        raise AodlabError(f"{name} is damaged or cut short: {error}") from None
    dataset.attrs = {
        key: value.item() if isinstance(value, np.generic) else value for key, value in dataset.attrs.items()
    }
    return dataset


def require(dataset: xr.Dataset, name: object, kind: str) -> xr.Dataset:
    """Return the dataset, if it has the format "aodlab.<kind>" in a version that this aodlab reads."""
    check_format(name, dataset.attrs.get("format"), dataset.attrs.get("format_version"), kind, _FORMAT_VERSION)
    return dataset


def load(path: PathLike, kind: str) -> xr.Dataset:
    """Read a dataset that has the format "aodlab.<kind>"."""
    return require(parse(read_bytes(path, MAX_BYTES), path), path, kind)
