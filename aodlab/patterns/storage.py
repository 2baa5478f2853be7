"""The JSON form of tones and segments, and the files that hold them."""

import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

from aodlab.base.arguments import choice, short_repr, suggestion
from aodlab.base.errors import AodlabError
from aodlab.base.files import MEGABYTE, check_format, decode, parse_json, read_bytes, write_bytes
from aodlab.base.types import PathLike
from aodlab.patterns.tones import FLAGS, PhaseRule, Segment, Tones, is_still, unchecked_segment, with_rule

NEWEST = {"pattern": 1, "sequence": 2}
MAX_BYTES = 100 * MEGABYTE
_RULES = {
    rule.name.lower(): rule for rule in (PhaseRule.SET, PhaseRule.WANTED, PhaseRule.FRESH_ONLY, PhaseRule.STEERED)
}
T = TypeVar("T")


def fields(value: object, what: str, required: tuple[str, ...], optional: tuple[str, ...]) -> dict[str, Any]:
    """A JSON object with these keys and no others, since a misspelt key would silently change the light."""
    if not isinstance(value, dict):
        raise AodlabError(f"Expected {what}, but found {short_repr(value)}.")
    for key in value:
        if key not in required + optional:
            raise AodlabError(f"{short_repr(key)} is not a key of {what}. {suggestion(key, required + optional)}")
    for key in required:
        if value.get(key) is None:
            raise AodlabError(f"The key {key!r} is missing from {what}.")
    return value


def flag(found: dict[str, Any], key: str) -> bool:
    value = found.get(key, False)
    if not isinstance(value, bool):
        raise AodlabError(f"{key} is {short_repr(value)}; it must be true or false.")
    return value


def axes_to_json(axes: Iterable[Tones], usual: PhaseRule | None = None) -> dict[str, Any]:
    """If there is a `usual` rule for phases, any other is stated."""
    content = {}
    for name, tones in zip("xy", axes, strict=False):
        content[name] = {"frequency": tones.frequency.tolist(), "efficiency": tones.efficiency.tolist()}
        if tones.phase is not None:
            content[name]["phase"] = tones.phase.tolist()
            if usual not in (None, tones.phase_rule):
                content[name]["phase_rule"] = tones.phase_rule.name.lower()
    return content


def axes_from_json(found: dict[str, Any], usual: PhaseRule | None = None) -> list[Tones]:
    optional = ("phase",) if usual is None else ("phase", "phase_rule")
    axes = []
    for name in "x" if found.get("y") is None else "xy":
        values = dict(fields(found[name], f"the {name} tones", ("frequency", "efficiency"), optional))
        stated = values.pop("phase_rule", None)
        rule = usual if stated is None else _RULES[choice("phase_rule", stated, _RULES)]
        axes.append(with_rule(Tones(**values), rule or PhaseRule.SET))
    return axes


def _usual_rule(index: int) -> PhaseRule:
    """A sequence's first phases are those of the pattern that it starts from."""
    return PhaseRule.WANTED if index == 0 else PhaseRule.SET


def segment_to_json(index: int, segment: Segment) -> dict[str, Any]:
    flags = {name: True for name in FLAGS if getattr(segment, name)}
    return {"duration": segment.duration} | axes_to_json(segment.axes, _usual_rule(index)) | flags


def segment_from_json(index: int, value: object) -> Segment:
    found = fields(value, "a segment", ("duration", "x"), ("y", *FLAGS))
    flags: dict[str, Any] = {name: flag(found, name) for name in FLAGS}
    axes = axes_from_json(found, _usual_rule(index))
    plain = not flags["until_trigger"] and not flags["steer"]
    no_time = found["duration"] == 0 and found["duration"] is not False
    if no_time and plain and all(map(is_still, axes)):
        return unchecked_segment(0.0, axes, flags["raw"])
    return Segment(found["duration"], *axes, **flags)


def sequence_version(segments: list[dict[str, Any]]) -> int:
    """The oldest version that can hold them, so that as many releases as possible can read the file."""
    has_jumps = any(segment["duration"] == 0 for segment in segments)
    has_rules = any("phase_rule" in segment.get(name, ()) for segment in segments for name in "xy")
    return 2 if has_jumps or has_rules else 1


def save(path: PathLike, kind: str, content: dict[str, Any], version: int = 1) -> Path:
    text = json.dumps({"format": f"aodlab.{kind}", "format_version": version} | content, allow_nan=False) + "\n"
    if len(text) > MAX_BYTES:
        size, limit = len(text) // MEGABYTE, MAX_BYTES // MEGABYTE
        raise AodlabError(f"This {kind} takes {size} MB as a file; the limit is {limit} MB. Split it.")
    return write_bytes(path, text.encode())


def load(path: PathLike, kind: str, build: Callable[[dict[str, Any]], T]) -> T:
    content = parse_json(decode(read_bytes(path, MAX_BYTES), path), path)
    content = content if isinstance(content, dict) else {}
    check_format(path, content.pop("format", None), content.pop("format_version", None), kind, NEWEST[kind])
    try:
        return build(content)
    except AodlabError as error:
        raise AodlabError(f"{path}: {error}") from None
