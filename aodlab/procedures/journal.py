"""An append-only file of readings, so that a run of hours survives being killed."""

import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from filelock import FileLock, Timeout

from aodlab.base.errors import AodlabError
from aodlab.base.files import MEGABYTE, check_format, parse_json, read_bytes, saving, write_bytes

_SYNC_EVERY = 0.2  # seconds. Each line reaches the system at once; this bounds what a power cut can take.


class Journal:
    """One JSON object of settings, then one JSON list of numbers a line."""

    def __init__(self, path: Path | None, rows: list[list[float]], file: IO[bytes] | None) -> None:
        self.rows, self._path, self._file, self._synced = rows, path, file, 0.0

    def append(self, row: list[float]) -> None:
        if self._file and self._path:
            with saving(self._path):
                line = json.dumps(row).encode() + b"\n"
                while line:
                    line = line[self._file.write(line) :]
                if time.monotonic() - self._synced > _SYNC_EVERY:
                    os.fsync(self._file.fileno())
                    self._synced = time.monotonic()
        self.rows.append(row)


@contextmanager
def opened(path: Path | None, settings: dict[str, Any], width: int) -> Iterator[Journal]:
    """Start a journal, or go on with one that has the same settings. With no path it lives in memory."""
    if path is None:
        yield Journal(None, [], None)
        return
    header = {"format": "aodlab.journal", "format_version": 1} | settings
    lock = FileLock(path.with_name(f".{path.name}.lock"))
    with saving(path):
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise AodlabError(f"Another run is writing to {path}.") from None
    try:
        if not path.exists():
            write_bytes(path, json.dumps(header).encode() + b"\n")
        rows, whole = _read(path, header, width)
        with saving(path):
            os.truncate(path, whole)  # a line that a kill cut short
            file = path.open("ab", buffering=0)
        with file:
            yield Journal(path, rows, file)
    finally:
        lock.release()


def require_same(path: Path, stored: dict[Any, Any], wanted: dict[str, Any]) -> None:
    for key, value in wanted.items():
        if stored.get(key) != value:
            what = "another bench" if key == "bench" else f"{key} = {stored.get(key)}, not {value}"
            raise AodlabError(f"{path} holds a run with {what}. Resume with the same settings, or choose another path.")


def _read(path: Path, header: dict[str, Any], width: int) -> tuple[list[list[float]], int]:
    content = read_bytes(path, 1000 * MEGABYTE)
    whole = content.rfind(b"\n") + 1
    first, *lines = content[:whole].decode(errors="replace").splitlines() or [""]
    stored = parse_json(first, path)
    stored = stored if isinstance(stored, dict) else {}
    check_format(path, stored.get("format"), stored.get("format_version"), "journal", 1)
    require_same(path, stored, header)
    rows = [parse_json(line, f"Line {number} of {path}") for number, line in enumerate(lines, 2)]
    for number, row in enumerate(rows, 2):
        if not isinstance(row, list) or len(row) != width or not all(isinstance(v, int | float) for v in row):
            raise AodlabError(f"Line {number} of {path} is damaged; remove that line and all after it to resume.")
    return rows, whole
