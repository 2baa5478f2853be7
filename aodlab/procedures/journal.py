"""An append-only file of readings, so that a run of several hours survives being killed.

The first line is a JSON object that holds the run's settings. Each further line is a JSON list of numbers.
"""

import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from filelock import FileLock, Timeout

from aodlab.base.errors import AodlabError
from aodlab.base.files import MEGABYTE, check_format, parse_json, read_bytes, translate_write_errors, write_bytes
from aodlab.base.platform import remove_file

_FORMAT_VERSION = 1
# Each line reaches the operating system at once. This interval, in seconds, limits what a power cut can lose.
_SYNC_INTERVAL = 0.2


class Journal:
    """The rows of readings so far. If there is a file, each new row is written to it as well."""

    def __init__(self, path: Path | None, rows: list[list[float]], file: IO[bytes] | None) -> None:
        self.rows = rows
        self._path = path
        self._file = file
        self._last_sync = 0.0

    def append(self, row: list[float]) -> None:
        if self._file and self._path:
            with translate_write_errors(self._path):
                # The file is unbuffered, so one write may take only a part of the line.
                unwritten = json.dumps(row).encode() + b"\n"
                while unwritten:
                    written = self._file.write(unwritten)
                    unwritten = unwritten[written:]
                if time.perf_counter() - self._last_sync > _SYNC_INTERVAL:
                    os.fsync(self._file.fileno())
                    self._last_sync = time.perf_counter()
        self.rows.append(row)

    def remove(self) -> None:
        """Remove the file, once its rows are stored elsewhere. It is closed first, as Windows requires."""
        if self._file and self._path:
            self._file.close()
            with translate_write_errors(self._path):
                remove_file(self._path)


@contextmanager
def open_journal(path: Path | None, settings: dict[str, Any], row_length: int) -> Iterator[Journal]:
    """Start a journal, or resume one that has the same settings. Without a path, it is kept in memory only."""
    if path is None:
        yield Journal(None, [], None)
        return
    header = {"format": "aodlab.journal", "format_version": _FORMAT_VERSION} | settings
    lock = FileLock(path.with_name(f".{path.name}.lock"))
    with translate_write_errors(path):
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise AodlabError(f"Another run is writing to {path}.") from None
    try:
        if not path.exists():
            write_bytes(path, json.dumps(header).encode() + b"\n")
        rows, valid_size = _read_rows(path, header, row_length)
        with translate_write_errors(path):
            os.truncate(path, valid_size)  # A killed run may have left an incomplete last line.
            file = path.open("ab", buffering=0)
        with file:
            yield Journal(path, rows, file)
    finally:
        lock.release()


def require_same_settings(path: Path, stored: dict[Any, Any], wanted: dict[str, Any]) -> None:
    """Raise unless the run that is stored at `path` has each of the wanted settings."""
    for key, value in wanted.items():
        if stored.get(key) != value:
            difference = "another bench" if key == "bench" else f"{key} = {stored.get(key)}, not {value}"
            raise AodlabError(
                f"{path} holds a run with {difference}. Resume with the same settings, or choose another path."
            )


def _read_rows(path: Path, header: dict[str, Any], row_length: int) -> tuple[list[list[float]], int]:
    """Return a journal's rows, and the number of bytes up to the end of its last complete line."""
    content = read_bytes(path, 1000 * MEGABYTE)
    valid_size = content.rfind(b"\n") + 1
    first_line, *lines = content[:valid_size].decode(errors="replace").splitlines() or [""]
    stored = parse_json(first_line, path)
    if not isinstance(stored, dict):
        stored = {}
    check_format(path, stored.get("format"), stored.get("format_version"), "journal", _FORMAT_VERSION)
    require_same_settings(path, stored, header)
    rows = [parse_json(line, f"Line {number} of {path}") for number, line in enumerate(lines, 2)]
    for number, row in enumerate(rows, 2):
        is_numeric = isinstance(row, list) and all(isinstance(value, int | float) for value in row)
        if not is_numeric or len(row) != row_length:
            raise AodlabError(f"Line {number} of {path} is damaged; remove that line and all after it to resume.")
    return rows, valid_size
