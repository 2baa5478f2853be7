"""The JSON form of patterns and sequences."""

import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

from aodlab._errors import AodlabError, PathLike, brief, nearest
from aodlab._files import MEGABYTE, check_format, decode, parse_json, read_bytes, write_bytes
from aodlab.patterns.tones import Tones

VERSION = 1
MAX_BYTES = 100 * MEGABYTE
T = TypeVar("T")


def fields(value: object, what: str, required: tuple[str, ...], optional: tuple[str, ...]) -> dict[str, Any]:
    """A JSON object with these keys and no others, since a misspelt key would silently change the light."""
    if not isinstance(value, dict):
        raise AodlabError(f"Expected {what}, but found {brief(value)}.")
    for key in value:
        if key not in required + optional:
            raise AodlabError(f"{brief(key)} is not a key of {what}. {nearest(key, required + optional)}")
    for key in required:
        if value.get(key) is None:
            raise AodlabError(f"The key {key!r} is missing from {what}.")
    return value


def flag(found: dict[str, Any], key: str) -> bool:
    value = found.get(key, False)
    if not isinstance(value, bool):
        raise AodlabError(f"{key} is {brief(value)}; it must be true or false.")
    return value


def axes_to_json(axes: Iterable[Tones]) -> dict[str, Any]:
    return {
        name: {key: values.tolist() for key, values in vars(tones).items() if values is not None}
        for name, tones in zip("xy", axes, strict=False)
    }


def axes_from_json(found: dict[str, Any]) -> tuple[Tones, Tones | None]:
    def tones(name: str) -> Tones:
        return Tones(**fields(found[name], f"the {name} tones", ("frequency", "efficiency"), ("phase",)))

    return tones("x"), None if found.get("y") is None else tones("y")


def save(path: PathLike, kind: str, content: dict[str, Any]) -> Path:
    text = json.dumps({"format": f"aodlab.{kind}", "format_version": VERSION} | content, allow_nan=False) + "\n"
    if len(text) > MAX_BYTES:
        raise AodlabError(f"This {kind} takes {len(text) // MEGABYTE} MB as a file; the limit is 100 MB. Split it.")
    return write_bytes(path, text.encode())


def load(path: PathLike, kind: str, build: Callable[[dict[str, Any]], T]) -> T:
    content = parse_json(decode(read_bytes(path, MAX_BYTES), path), path)
    content = content if isinstance(content, dict) else {}
    check_format(path, content.pop("format", None), content.pop("format_version", None), kind, VERSION)
    try:
        return build(content)
    except AodlabError as error:
        raise AodlabError(f"{path}: {error}") from None
