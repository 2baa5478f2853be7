"""Reading files as people save them, and writing them so that a failure loses nothing."""

import codecs
import json
import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from aodlab.base.arguments import short_repr
from aodlab.base.errors import AodlabError
from aodlab.base.types import PathLike

MEGABYTE = 1_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike) or not str(path) or "\0" in str(path):
        raise AodlabError(f"Expected the path of a file, not {short_repr(path)}.")
    return Path(os.path.expanduser(path))  # noqa: PTH111 - Path.expanduser raises for names such as ~$book.xlsx


def read_bytes(path: PathLike, limit: int) -> bytes:
    """A whole file of at most `limit` bytes."""
    file = as_path(path)
    try:
        status = file.stat()
        if not stat.S_ISREG(status.st_mode):
            raise AodlabError(f"{file} is not a file.")
        if status.st_size > limit:
            raise AodlabError(f"{file} is {status.st_size / MEGABYTE:,.1f} MB; the limit is {limit / MEGABYTE:g} MB.")
        content = file.read_bytes()
    except OSError as error:
        raise AodlabError(f"Cannot read {file}: {error.strerror}.") from None
    if not content:
        raise AodlabError(f"{file} is empty.")
    return content


def decode(content: bytes, name: object, legacy: bool = True) -> str:
    """Text with plain newlines, from UTF-8, UTF-16, UTF-32 or, if allowed, a legacy code page."""
    encoding = next((known for mark, known in _MARKS if content.startswith(mark)), "utf-8")
    head = content[:4096]
    if encoding == "utf-8" and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise AodlabError(f"{name} is not text, or is cut short.") from None
        if not legacy:
            raise AodlabError(f"{name} is in a code page that it does not name. Save it as UTF-8.") from None
        # Legacy code pages agree on digits and on every name that the readers look for.
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.rstrip("\x1a\0").replace("\ufeff", "")
    if "\0" in text or not text.strip():
        raise AodlabError(f"{name} holds no text.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def parse_json(text: str, name: object) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if key in found:
                raise AodlabError(f"{name} gives {short_repr(key)} twice; keep one.")
            found[key] = value
        return found

    try:
        return json.loads(text, object_pairs_hook=without_repeats)
    except (ValueError, RecursionError) as error:
        raise AodlabError(f"{name} is not valid JSON, or is cut short: {error}.") from None


def check_format(name: object, found: object, version: object, wanted: str, newest: int) -> None:
    """Refuse another kind of file, or a version from the future."""
    if not isinstance(found, str) or not found.startswith("aodlab."):
        raise AodlabError(f"{name} is not an aodlab {wanted} file.")
    if found != f"aodlab.{wanted}":
        raise AodlabError(f"{name} is a {short_repr(found.removeprefix('aodlab.'))} file, not a {wanted} file.")
    if not isinstance(version, int | float) or not version >= 1 or version % 1:
        raise AodlabError(f"{name} has the format version {short_repr(version)}; it must be a whole number from 1.")
    if version > newest:
        raise AodlabError(f"{name} has format version {version}; this aodlab reads up to {newest}. Upgrade aodlab.")


def write_bytes(path: PathLike, content: bytes) -> Path:
    """Replace a file in one step, so that it is always either the old one or the new one."""
    target = as_path(path)
    real = Path(os.path.realpath(target))
    draft = real.parent / f".aodlab-{uuid.uuid4().hex}.tmp"
    try:
        with saving(target):
            real.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if real.is_file():
                draft.chmod(stat.S_IMODE(real.stat().st_mode))
            draft.replace(real)
    finally:
        with suppress(OSError):
            draft.unlink()
    return target


@contextmanager
def saving(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise AodlabError(f"Cannot write {path}: {error.strerror}. What was stored before is unchanged.") from None
