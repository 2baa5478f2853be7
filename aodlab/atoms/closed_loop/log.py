"""The closed loop's log. Each shot is appended to a journal on disk, so memory stays flat and a crash loses nothing.

The journal has one JSON object on each line. The first describes the loop, and each further one is a shot.
"""

import base64
import json
import math
import os
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from aodlab.atoms.closed_loop.shot import BAD_FRAME, UNKNOWN, Shot, ShotLayout
from aodlab.atoms.prepared_transport import PreparedTransport
from aodlab.base import netcdf
from aodlab.base.errors import AodlabError
from aodlab.base.files import as_path, check_format, parse_json, translate_write_errors, write_bytes
from aodlab.base.platform import remove_file
from aodlab.base.types import PathLike

_KIND = "shots"
_JOURNAL_KIND = "shot_journal"
_JOURNAL_VERSION = 1
_JOURNAL_SUFFIX = ".journal"
_MAX_LINE_BYTES = 50_000_000

# The dimensions after "shot", and the unit, of the variable that each field of a Shot becomes.
_VARIABLES: dict[str, tuple[tuple[str, ...], str]] = {
    "time": ((), "s"),
    "status": ((), ""),
    "message": ((), ""),
    "occupancy": (("frame", "y", "x"), "1"),
    "planned": (("round", "y", "x"), "1"),
    "moves": (("round",), "1"),
    "missing": (("round",), "1"),
    "duration": (("round",), "s"),
    "reaction": (("round",), "s"),
    "filling": ((), "1"),
    "planned_filling": ((), "1"),
}
_OCCUPANCIES = ("occupancy", "planned")


class ShotLog:
    """Appends shots to a journal, which `finish` turns into a NetCDF file.

    Without a path the journal is a temporary file, which lasts as long as this object.
    """

    def __init__(
        self, path: PathLike | None, transport: PreparedTransport, layout: ShotLayout, provenance: dict[str, Any]
    ) -> None:
        self.path = None if path is None else require_unused(path)
        if self.path is None:
            descriptor, name = tempfile.mkstemp(_JOURNAL_SUFFIX, "aodlab-shots-")
            os.close(descriptor)
            self._journal = Path(name)
            weakref.finalize(self, self._journal.unlink, missing_ok=True)
        else:
            self._journal = _journal_of(self.path)
        header = {
            "format": f"aodlab.{_JOURNAL_KIND}",
            "format_version": _JOURNAL_VERSION,
            "layout": {"frames": layout.frames, "rounds": layout.rounds, "shape": layout.shape},
            "sites": [tones.frequency.tolist() for tones in transport.sites.axes],
            "target": _pack(transport.target.astype(np.int8)),
            "attributes": netcdf.standard_attributes(_KIND, **provenance),
        }
        write_bytes(self._journal, _as_line(header))

    def append(self, shot: Shot) -> None:
        entry = {name: _field_to_json(name, getattr(shot, name)) for name in _VARIABLES}
        with translate_write_errors(self._journal), self._journal.open("ab") as file:
            file.write(_as_line(entry))

    def read(self) -> xr.Dataset:
        """Return every shot so far. Another thread may be appending or finishing meanwhile."""
        if self.path is None:
            return _read_journal(self._journal)
        try:
            return _read_journal(self._journal)
        except AodlabError:
            if not self.path.exists():
                raise
            return netcdf.load(self.path, _KIND)

    def finish(self) -> None:
        """Write the NetCDF file, if there is to be one. The journal is removed only when that has succeeded."""
        if self.path is not None:
            netcdf.save(_read_journal(self._journal), self.path)
            with translate_write_errors(self._journal):
                remove_file(self._journal)


def require_unused(path: PathLike) -> Path:
    """Return the path for a new log, or refuse it if there is an earlier one."""
    target = as_path(path)
    if not is_unused(target):
        raise AodlabError(f"{target} or its journal exists, and a log is never overwritten. Choose another name.")
    return target


def is_unused(path: Path) -> bool:
    return not path.exists() and not _journal_of(path).exists()


def read_log(path: PathLike) -> xr.Dataset:
    """Read a finished log, or the journal of a loop that is still running or has crashed."""
    file = as_path(path)
    if file.suffix == _JOURNAL_SUFFIX:
        return _read_journal(file)
    if not file.exists() and _journal_of(file).exists():
        return _read_journal(_journal_of(file))
    return netcdf.load(file, _KIND)


def _journal_of(path: Path) -> Path:
    return path.with_name(path.name + _JOURNAL_SUFFIX)


def _as_line(entry: dict[str, Any]) -> bytes:
    return (json.dumps(entry, allow_nan=False) + "\n").encode("utf-8")


def _pack(occupancy: NDArray[np.int8]) -> str | None:
    """Return one occupancy as base64 with a bit for each site, row by row, or None if it is unknown."""
    if occupancy.flat[0] == UNKNOWN:
        return None
    return base64.b64encode(np.packbits(occupancy).tobytes()).decode("ascii")


def _unpack(text: str | None, shape: tuple[int, int]) -> NDArray[np.int8]:
    if text is None:
        return np.full(shape, UNKNOWN, np.int8)
    bits = np.unpackbits(np.frombuffer(base64.b64decode(text, validate=True), np.uint8))
    return bits[: math.prod(shape)].astype(np.int8).reshape(shape)


def _field_to_json(name: str, value: Any) -> Any:
    """Return a field of a Shot as JSON's plain values, with null for NaN."""
    if name in _OCCUPANCIES:
        return [_pack(occupancy) for occupancy in value]
    if isinstance(value, np.ndarray):
        return [_field_to_json(name, item) for item in value.tolist()]
    return None if isinstance(value, float) and math.isnan(value) else value


def _complete_lines(journal: Path) -> Iterator[str]:
    """Yield the journal's lines, but for a last one that was cut short."""
    try:
        with journal.open("rb") as file:
            while (line := file.readline(_MAX_LINE_BYTES)).endswith(b"\n"):
                if line.strip():
                    yield line.decode("utf-8-sig", errors="replace")
    except OSError as error:
        raise AodlabError(f"Cannot read {journal}: {error.strerror}.") from None


def _read_journal(journal: Path) -> xr.Dataset:
    lines = _complete_lines(journal)
    header = parse_json(next(lines, "{}"), journal)
    fields = header if isinstance(header, dict) else {}
    check_format(journal, fields.get("format"), fields.get("format_version"), _JOURNAL_KIND, _JOURNAL_VERSION)
    try:
        return _build_dataset(fields, (json.loads(line) for line in lines))
    except (KeyError, TypeError, ValueError) as error:
        raise AodlabError(f"{journal} is damaged: {type(error).__name__}: {error}") from None


def _build_dataset(header: dict[str, Any], entries: Iterator[dict[str, Any]]) -> xr.Dataset:
    layout = ShotLayout.from_json(**header["layout"])
    columns: dict[str, list[Any]] = {name: [] for name in _VARIABLES}
    for entry in entries:
        for name, column in columns.items():
            value = entry[name]
            column.append([_unpack(text, layout.shape) for text in value] if name in _OCCUPANCIES else value)

    count = len(columns["time"])
    template = layout.new_shot(0, 0.0)
    data = xr.Dataset(coords={"shot": np.arange(count)}, attrs=header["attributes"])
    for name, (dims, unit) in _VARIABLES.items():
        example = np.asarray(getattr(template, name))
        is_text = example.dtype.kind == "U"
        values = np.array(columns.pop(name), str if is_text else example.dtype).reshape(count, *example.shape)
        data[name] = (("shot", *dims), values, {} if is_text else {"units": unit})
    data["target"] = (("y", "x"), _unpack(header["target"], layout.shape), {"units": "1"})
    for axis, frequencies in zip("xy", header["sites"], strict=False):
        data[f"site_{axis}"] = (axis, np.array(frequencies, float), {"units": "Hz"})
    data["bad_frames"] = ((), np.count_nonzero(data.status.values == BAD_FRAME), {"units": "1"})
    return data
