"""The JSON form of tones and segments, and the files that hold patterns and sequences."""

import json
from collections.abc import Callable, Iterable, Iterator
from itertools import count
from pathlib import Path
from typing import Any, TypeVar

from aodlab.base.arguments import choice, instance, integer, short_repr, suggestion
from aodlab.base.errors import AodlabError
from aodlab.base.files import MEGABYTE, check_format, decode, parse_json, read_bytes, write_bytes
from aodlab.base.types import PathLike
from aodlab.patterns.balance import checked_balance_ramp
from aodlab.patterns.repeats import MAX_REPEAT_COUNT, MAX_REPEAT_DEPTH, Part, Repeat
from aodlab.patterns.tones import (
    FLAGS,
    PhaseRule,
    Segment,
    Tones,
    is_still,
    unchecked_segment,
    with_marker,
    with_rule,
)

NEWEST_VERSION = {"pattern": 2, "sequence": 3}  # the newest format version of each kind of file
MAX_BYTES = 100 * MEGABYTE
_RULES_BY_NAME = {
    rule.name.lower(): rule for rule in (PhaseRule.SET, PhaseRule.WANTED, PhaseRule.FRESH_ONLY, PhaseRule.STEERED)
}
T = TypeVar("T")


def checked_object(value: object, what: str, required: tuple[str, ...], optional: tuple[str, ...]) -> dict[str, Any]:
    """Return `value` if it is a JSON object with all the required keys and no unknown ones.

    Unknown keys are refused because ignoring a misspelt key would silently change the light. `what` names the object
    in error messages.
    """
    if not isinstance(value, dict):
        raise AodlabError(f"Expected {what}, but found {short_repr(value)}.")
    for key in value:
        if key not in required + optional:
            raise AodlabError(f"{short_repr(key)} is not a key of {what}. {suggestion(key, required + optional)}")
    for key in required:
        if value.get(key) is None:
            raise AodlabError(f"The key {key!r} is missing from {what}.")
    return value


def checked_flag(content: dict[str, Any], key: str) -> bool:
    """Return the boolean under `key`, or False if the key is absent."""
    value = content.get(key, False)
    if not isinstance(value, bool):
        raise AodlabError(f"{key} is {short_repr(value)}; it must be true or false.")
    return value


def axes_to_json(axes: Iterable[Tones], default_rule: PhaseRule | None = None) -> dict[str, Any]:
    """Return the tones under the keys "x" and "y".

    A phase rule is written only if it differs from `default_rule`. Without a default, no rule is written.
    """
    content = {}
    for name, tones in zip("xy", axes, strict=False):
        content[name] = {"frequency": tones.frequency.tolist(), "efficiency": tones.efficiency.tolist()}
        if tones.phase is not None:
            content[name]["phase"] = tones.phase.tolist()
            if default_rule is not None and tones.phase_rule != default_rule:
                content[name]["phase_rule"] = tones.phase_rule.name.lower()
    return content


def axes_from_json(content: dict[str, Any], default_rule: PhaseRule | None = None) -> list[Tones]:
    """Return the tones that `axes_to_json` wrote with the same `default_rule`."""
    optional = ("phase",) if default_rule is None else ("phase", "phase_rule")
    names = ("x",) if content.get("y") is None else ("x", "y")
    axes = []
    for name in names:
        values = dict(checked_object(content[name], f"the {name} tones", ("frequency", "efficiency"), optional))
        rule_name = values.pop("phase_rule", None)
        if rule_name is None:
            rule = default_rule or PhaseRule.SET
        else:
            rule = _RULES_BY_NAME[choice("phase_rule", rule_name, _RULES_BY_NAME)]
        axes.append(with_rule(Tones(**values), rule))
    return axes


def _default_rule(segment_index: int) -> PhaseRule:
    """Return the phase rule that a file need not state. The first segment's phases usually come from a pattern."""
    return PhaseRule.WANTED if segment_index == 0 else PhaseRule.SET


def parts_to_json(parts: Iterable[Part], indices: Iterator[int] | None = None) -> list[dict[str, Any]]:
    """Return segments and repeats as a JSON list. `indices` counts the segments that are stored."""
    indices = indices or count()
    items = []
    for part in parts:
        if isinstance(part, Repeat):
            key = "cycles" if part.is_cycle else "repeat"
            items.append({key: part.count, "segments": parts_to_json(part.parts, indices)})
        else:
            items.append(segment_to_json(next(indices), part))
    return items


def parts_from_json(value: object, indices: Iterator[int] | None = None, depth: int = 0) -> tuple[Part, ...]:
    """Undo `parts_to_json`. `depth` is the number of repeats around the list."""
    if not isinstance(value, tuple):  # A remote client may send a tuple.
        instance("segments", value, list)
    assert isinstance(value, list | tuple)
    if depth > MAX_REPEAT_DEPTH:
        raise AodlabError(f"Repeats are nested more than {MAX_REPEAT_DEPTH} deep, which is the limit.")
    indices = indices or count()
    parts: list[Part] = []
    for item in value:
        if isinstance(item, dict) and item.keys() & {"repeat", "cycles", "segments"}:
            key = "cycles" if "cycles" in item else "repeat"
            content = checked_object(item, "a repeat", required=(key, "segments"), optional=())
            passes = integer(key, content[key], 1, MAX_REPEAT_COUNT)
            parts.append(Repeat(parts_from_json(content["segments"], indices, depth + 1), passes, key == "cycles"))
        else:
            parts.append(segment_from_json(next(indices), item))
    return tuple(parts)


def segment_to_json(index: int, segment: Segment) -> dict[str, Any]:
    flags: dict[str, Any] = {name: True for name in FLAGS if getattr(segment, name)}
    if any(segment.balance):
        flags["balance"] = list(segment.balance)
    if segment.marker is not None:
        flags["marker"] = dict(zip(("line", "high"), segment.marker, strict=True))
    return {"duration": segment.duration} | axes_to_json(segment.axes, _default_rule(index)) | flags


def segment_from_json(index: int, value: object) -> Segment:
    content = checked_object(
        value, "a segment", required=("duration", "x"), optional=("y", "marker", "balance", *FLAGS)
    )
    flags: dict[str, Any] = {name: checked_flag(content, name) for name in FLAGS}
    axes = axes_from_json(content, _default_rule(index))
    balance = checked_balance_ramp(content.get("balance", 0), flags["raw"], len(axes))
    duration = content["duration"]
    takes_no_time = duration == 0 and duration is not False  # In Python, False equals 0.
    needs_time = flags["until_trigger"] or flags["steer"] or flags["may_pause"]
    is_jump = takes_no_time and not needs_time and all(map(is_still, axes)) and balance[0] == balance[1]
    if "marker" in content:
        if not is_jump:
            raise AodlabError("A segment that changes a marker must have the duration 0 and constant tones.")
        marker = checked_object(content["marker"], "a marker", required=("line", "high"), optional=())
        return with_marker(
            unchecked_segment(0.0, axes, flags["raw"], balance), marker["line"], checked_flag(marker, "high")
        )
    if is_jump:
        return unchecked_segment(0.0, axes, flags["raw"], balance)
    return Segment(duration, *axes, balance=balance, **flags)


def sequence_version(segments: list[dict[str, Any]]) -> int:
    """Return the oldest format version that can hold the segments, so that older releases can read the file too."""
    if any(item.keys() & {"segments", "marker", "balance", "may_pause"} for item in segments):
        return 3
    has_jumps = any(segment["duration"] == 0 for segment in segments)
    has_rules = any("phase_rule" in segment.get(name, ()) for segment in segments for name in "xy")
    return 2 if has_jumps or has_rules else 1


def save(path: PathLike, kind: str, content: dict[str, Any], version: int = 1) -> Path:
    """Write `content` as a JSON file of the given kind, which is "pattern" or "sequence"."""
    header = {"format": f"aodlab.{kind}", "format_version": version}
    text = json.dumps(header | content, allow_nan=False) + "\n"
    if len(text) > MAX_BYTES:
        size = len(text) // MEGABYTE
        limit = MAX_BYTES // MEGABYTE
        raise AodlabError(f"This {kind} takes {size} MB as a file; the limit is {limit} MB. Split it.")
    return write_bytes(path, text.encode())


def load(path: PathLike, kind: str, build: Callable[[dict[str, Any]], T]) -> T:
    """Read a JSON file of the given kind, and return what `build` makes of its content. Errors name the file."""
    content = parse_json(decode(read_bytes(path, MAX_BYTES), path), path)
    if not isinstance(content, dict):
        content = {}  # The check of the format refuses this.
    check_format(path, content.pop("format", None), content.pop("format_version", None), kind, NEWEST_VERSION[kind])
    try:
        return build(content)
    except AodlabError as error:
        raise AodlabError(f"{path}: {error}") from None
