"""NetCDF files with a format version and provenance."""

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

SIGNATURES = (b"\x89HDF", b"CDF\x01", b"CDF\x02")
MAX_BYTES = 500 * MEGABYTE
_VERSION = 1


def standard_attributes(kind: str, **provenance: Any) -> dict[str, Any]:
    """The attributes that every stored dataset carries."""
    return {
        "format": f"aodlab.{kind}",
        "format_version": _VERSION,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "aodlab_version": version("aodlab"),
        **{key: value for key, value in provenance.items() if value is not None},
    }


def digest(dataset: xr.Dataset) -> str:
    """The SHA-256 of a dataset's numbers, by which what is made from it names its parent."""
    found = hashlib.sha256()
    for name in sorted(map(str, dataset.variables)):
        if dataset[name].dtype.kind in "fiub":
            found.update(name.encode() + np.ascontiguousarray(dataset[name], dtype="<f8").tobytes())
    return found.hexdigest()


def save(dataset: xr.Dataset, path: PathLike) -> Path:
    # Built in memory, since HDF5 can crash the interpreter when the disk fills under it.
    content = io.BytesIO()
    large = {name: {"zlib": True, "complevel": 1} for name, v in dataset.data_vars.items() if v.size > 100_000}
    dataset.drop_encoding().to_netcdf(content, engine="h5netcdf", encoding=large)
    return write_bytes(path, content.getvalue())


def _unpacked_size(content: bytes) -> int:
    """Asked of HDF5 itself, since xarray reads the coordinates as it opens a file."""
    import h5py

    with h5py.File(io.BytesIO(content)) as file:
        return sum(int(item.nbytes) for item in file.values() if isinstance(item, h5py.Dataset))


def parse(content: bytes, name: object) -> xr.Dataset:
    if not content.startswith(SIGNATURES):
        raise AodlabError(f"{name} is not a NetCDF file.")
    engine = "h5netcdf" if content.startswith(SIGNATURES[0]) else "scipy"
    try:
        if engine == "h5netcdf" and (size := _unpacked_size(content)) > MAX_BYTES:
            raise AodlabError(f"{name} unpacks to {size // MEGABYTE:,} MB; the limit is {MAX_BYTES // MEGABYTE:,} MB.")
        options: dict[str, Any] = {"phony_dims": "access"} if engine == "h5netcdf" else {}
        options |= {"decode_times": False, "decode_timedelta": False}
        with xr.open_dataset(io.BytesIO(content), engine=engine, **options) as data:
            loaded = data.load()
    except AodlabError:
        raise
    except Exception as error:  # HDF5 reports damage through many kinds of exception
        raise AodlabError(f"{name} is damaged or cut short: {error}") from None
    loaded.attrs = {k: v.item() if isinstance(v, np.generic) else v for k, v in loaded.attrs.items()}
    return loaded


def require(dataset: xr.Dataset, name: object, kind: str) -> xr.Dataset:
    check_format(name, dataset.attrs.get("format"), dataset.attrs.get("format_version"), kind, _VERSION)
    return dataset


def load(path: PathLike, kind: str) -> xr.Dataset:
    return require(parse(read_bytes(path, MAX_BYTES), path), path, kind)
