"""Reading files in any common encoding, and writing them atomically so that a failure loses nothing."""

import codecs
import json
import math
import os
import re
import stat
import tomllib
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from aodlab.base.arguments import short_repr
from aodlab.base.errors import AodlabError
from aodlab.base.platform import IS_WINDOWS, replace_file
from aodlab.base.types import PathLike

MEGABYTE = 1_000_000
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ENCODING_SAMPLE_BYTES = 4096
_SORT_DIGITS = 20  # Numbers in names are padded to this width for sorting.
_END_PADDING = "\x1a\0"  # Old programs end a file with Ctrl-Z, or pad it with zeros.
_CURLY_QUOTES = "“”‘’"


def as_path(path: PathLike) -> Path:
    """Return a user's path as a Path, with a leading "~" expanded."""
    if not isinstance(path, str | os.PathLike) or not str(path) or "\0" in str(path):
        raise AodlabError(f"Expected the path of a file, not {short_repr(path)}.")
    if IS_WINDOWS and re.search(r"[\x01-\x1f]", str(path)):
        raise AodlabError(
            f"The path {str(path)!r} holds a control character, which a backslash has probably made of the letter "
            "after it. Write the path with forward slashes."
        )
    return Path(os.path.expanduser(path))  # noqa: PTH111 - Path.expanduser raises for names such as ~$book.xlsx


def natural_sort_key(name: str) -> str:
    """Return a key that sorts names without regard to case, and the numbers in them by value."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(_SORT_DIGITS), name.lower())


def open_binary(path: PathLike, limit: float = math.inf) -> IO[bytes]:
    """Open a regular file for reading. It must not be empty, nor larger than `limit` bytes."""
    file = as_path(path)
    with _translate_read_errors(file):
        status = file.stat()
        if not stat.S_ISREG(status.st_mode):
            raise AodlabError(f"{file} is not a file.")
        if status.st_size > limit:
            raise AodlabError(f"{file} is {status.st_size / MEGABYTE:,.1f} MB; the limit is {limit / MEGABYTE:g} MB.")
        if not status.st_size:
            raise AodlabError(f"{file} is empty.")
        return file.open("rb")


def read_bytes(path: PathLike, limit: int) -> bytes:
    """Return the content of a regular file. It must not be empty, nor larger than `limit` bytes."""
    with open_binary(path, limit) as file, _translate_read_errors(as_path(path)):
        return file.read()


@contextmanager
def _translate_read_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise AodlabError(f"Cannot read {path}: {error.strerror}.") from None


def decode(content: bytes, name: object, legacy: bool = True) -> str:
    """Decode text from UTF-8, UTF-16 or UTF-32, and convert its line endings to newlines.

    If `legacy` is true, text that is not valid UTF-8 is read as Windows-1252. `name` stands for the file in errors.
    """
    encoding = _detect_encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise AodlabError(f"{name} is not text, or is cut short.") from None
        if not legacy:
            raise AodlabError(f"{name} is in a code page that it does not name. Save it as UTF-8.") from None
        # Any legacy code page will do, since they agree on the digits and on every name that the readers look for.
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.rstrip(_END_PADDING).replace("\N{BYTE ORDER MARK}", "")
    if "\0" in text or not text.strip():
        raise AodlabError(f"{name} holds no text.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _detect_encoding(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    # UTF-16 without a mark is recognised by its zeros: every second byte of an ASCII character is zero.
    sample = content[:_ENCODING_SAMPLE_BYTES]
    if sample.count(0) <= len(sample) / 3:
        return "utf-8"
    zeros_come_second = sample[1::2].count(0) > sample[::2].count(0)
    return "utf-16-le" if zeros_come_second else "utf-16-be"


def parse_json(text: str, name: object) -> Any:
    """Parse JSON, and refuse an object that has the same key twice. `name` stands for the file in errors."""

    def refuse_duplicate_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        content: dict[str, Any] = {}
        for key, value in pairs:
            if key in content:
                raise AodlabError(f"{name} gives {short_repr(key)} twice; keep one.")
            content[key] = value
        return content

    try:
        return json.loads(text, object_pairs_hook=refuse_duplicate_keys)
    except (ValueError, RecursionError) as error:
        raise AodlabError(f"{name} is not valid JSON, or is cut short: {error}.") from None


def parse_toml(text: str) -> dict[str, Any]:
    """Parse TOML. An error calls the file "It", and has a hint for each common mistake that may be the cause."""
    try:
        return tomllib.loads(text)
    except (RecursionError, ValueError) as error:
        message = f"It is not valid TOML: {error}."
        if any(quote in text for quote in _CURLY_QUOTES):
            message += " Use straight quotes."
        if "\\" in text:
            message += " Put a path with backslashes in single quotes, or write it with forward slashes."
        raise AodlabError(message) from None


def check_format(name: object, file_format: object, version: object, kind: str, newest: int) -> None:
    """Refuse a file unless its stated format is "aodlab.<kind>" and its version is from 1 to `newest`."""
    if not isinstance(file_format, str) or not file_format.startswith("aodlab."):
        raise AodlabError(f"{name} is not an aodlab {kind} file.")
    if file_format != f"aodlab.{kind}":
        raise AodlabError(f"{name} is a {short_repr(file_format.removeprefix('aodlab.'))} file, not a {kind} file.")
    if not (isinstance(version, int | float) and version >= 1 and version % 1 == 0):
        raise AodlabError(f"{name} has the format version {short_repr(version)}; it must be a whole number from 1.")
    if version > newest:
        raise AodlabError(f"{name} has format version {version}; this aodlab reads up to {newest}. Upgrade aodlab.")


def write_bytes(path: PathLike, content: bytes) -> Path:
    """Write a file atomically, so that it always has either its old content or all of the new content.

    Missing folders are created. A symbolic link is followed, and an existing file keeps its permissions.
    """
    target = as_path(path)
    resolved = Path(os.path.realpath(target))
    temporary = resolved.parent / f".aodlab-{uuid.uuid4().hex}.tmp"
    try:
        with translate_write_errors(target):
            resolved.parent.mkdir(parents=True, exist_ok=True)
            with temporary.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if resolved.is_file():
                temporary.chmod(stat.S_IMODE(resolved.stat().st_mode))
            replace_file(temporary, resolved)
    finally:
        with suppress(OSError):
            temporary.unlink()
    return target


@contextmanager
def translate_write_errors(path: Path) -> Iterator[None]:
    """Turn an OSError inside the block into an AodlabError which says that `path` could not be written."""
    try:
        yield
    except OSError as error:
        raise AodlabError(f"Cannot write {path}: {error.strerror}. What was stored before is unchanged.") from None
