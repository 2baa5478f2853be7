"""Converts patterns and sequences to and from the dicts that a client and a server exchange."""

from collections.abc import Iterable
from typing import Any

from aodlab.base.arguments import instance
from aodlab.base.files import check_format
from aodlab.patterns import storage
from aodlab.patterns.pattern import Pattern, pattern_from_json, pattern_to_json
from aodlab.patterns.sequence import Sequence, as_sequence, sequence_from_json, sequence_to_json
from aodlab.patterns.tones import PhaseRule, Segment


def pattern_to_wire(pattern: Pattern) -> dict[str, Any]:
    """Return the fields of a pattern's file.

    Phases that the pattern has only inherited are marked with their rule, so that they do not restart a tone.
    """
    instance("pattern", pattern, Pattern)
    return pattern_to_json(pattern, PhaseRule.WANTED)


def pattern_from_wire(value: object) -> Pattern:
    return pattern_from_json(_strip_header(value, "pattern"), PhaseRule.WANTED)


def sequence_to_wire(segments: Iterable[Segment]) -> dict[str, Any]:
    return sequence_to_json(as_sequence(segments))


def sequence_from_wire(value: object) -> Sequence:
    return sequence_from_json(_strip_header(value, "sequence"))


def pattern_or_sequence_to_wire(request: Pattern | Iterable[Segment]) -> dict[str, Any]:
    return pattern_to_wire(request) if isinstance(request, Pattern) else sequence_to_wire(request)


def pattern_or_sequence_from_wire(value: object) -> Pattern | Sequence:
    is_sequence = isinstance(value, dict) and "segments" in value
    return sequence_from_wire(value) if is_sequence else pattern_from_wire(value)


def _strip_header(value: object, kind: str) -> object:
    """Check a dict's optional format and version, and return a copy without them. Any other value is unchanged."""
    if not isinstance(value, dict):
        return value
    fields = dict(value)
    format_name = fields.pop("format", f"aodlab.{kind}")
    version = fields.pop("format_version", 1)
    check_format("That", format_name, version, kind, storage.NEWEST_VERSION[kind])
    return fields
