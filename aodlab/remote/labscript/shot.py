"""The AODs' part of one shot: how it is built and stored in the shot's file. It does not import labscript."""

import json
from typing import Any, NamedTuple, Self

import numpy as np

from aodlab.base.arguments import instance, number, positive
from aodlab.base.errors import AodlabError
from aodlab.base.files import check_format, parse_json
from aodlab.base.units import time_text
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence, as_sequence, store_of
from aodlab.patterns.storage import sequence_version
from aodlab.remote.serialisation import pattern_from_wire, pattern_to_wire, sequence_from_wire, sequence_to_wire

_NEWEST_VERSION = 2
_NEWEST_SEQUENCE_IN_VERSION_1 = 2


class ShotStep(NamedTuple):
    """A sequence that starts on a trigger pulse, ``time`` seconds into the shot."""

    name: str
    time: float
    sequence: Sequence

    @property
    def end_time(self) -> float:
        return self.time + self.sequence.duration


class Shot:
    """A pattern that holds when the shot starts, followed by steps that each wait for a trigger.

    ``pulse`` is the length of the trigger pulses in seconds, or None if the shot's file does not give it.
    """

    def __init__(self, name: str, start: Pattern, pulse: float | None = None) -> None:
        instance("name", name, str)
        instance("pattern", start, Pattern)
        self.name = name
        self.start = start
        self.pulse = None if pulse is None else positive("pulse", pulse)
        self.steps: list[ShotStep] = []

    @property
    def end(self) -> Pattern:
        """The pattern that holds after the steps that have been added so far."""
        return self.steps[-1].sequence.end if self.steps else _continuation_of(self.start)

    @property
    def sequence(self) -> Sequence:
        """All the steps, each behind a trigger wait."""
        sequence = Sequence.start(_continuation_of(self.start))
        for step in self.steps:
            sequence = sequence.wait_for_trigger() + step.sequence
        return sequence

    @property
    def final_markers(self) -> Sequence:
        """A sequence that stays on the starting pattern, and sets the marker lines as the whole shot leaves them."""
        levels = dict(segment.marker for segment in store_of(self.sequence).stored_segments() if segment.marker)
        sequence = Sequence.start(_continuation_of(self.start))
        for line, high in levels.items():
            sequence = sequence.marker(high, line)
        return sequence

    def add(self, time: float, name: str, sequence: Sequence) -> None:
        """Append a step, which must not begin before the previous one has ended."""
        instance("name", name, str)
        step = ShotStep(name, number("The time", time), as_sequence(sequence))
        has_wait = any(segment.until_trigger for segment in store_of(step.sequence).stored_segments())
        if has_wait or not step.sequence.duration:
            raise AodlabError(f"{name!r} must take some time, and have no trigger wait of its own.")
        if self.steps and step.time < self.steps[-1].end_time:
            previous = self.steps[-1]
            raise AodlabError(
                f"{name!r} starts at {time_text(step.time)}, but {previous.name!r} lasts until "
                f"{time_text(previous.end_time)}. Give the steps in order."
            )
        self.steps.append(step)

    def write(self, group: Any) -> None:
        """Store the shot in the device's HDF5 group, as JSON text with the fields of pattern and sequence files."""
        sequences = [sequence_to_wire(step.sequence) for step in self.steps]
        needs_newest = any(sequence_version(item["segments"]) > _NEWEST_SEQUENCE_IN_VERSION_1 for item in sequences)
        content = {
            "format": "aodlab.shot",
            "format_version": _NEWEST_VERSION if needs_newest else 1,
            "name": self.name,
            "start": pattern_to_wire(self.start),
            "pulse": self.pulse,
            "steps": [
                {"name": step.name, "time": step.time, "sequence": sequence}
                for step, sequence in zip(self.steps, sequences, strict=True)
            ],
        }
        group.create_dataset("shot", data=json.dumps(content))

    @classmethod
    def read(cls, group: Any) -> Self | None:
        """Return the shot in the device's HDF5 group, or None if the shot's script did not use the AODs."""
        if "shot" not in group:
            return None
        text = np.asarray(group["shot"][()]).item()
        content = parse_json(text.decode() if isinstance(text, bytes) else text, "The shot")
        check_format("The shot", content.get("format"), content.get("format_version"), "shot", _NEWEST_VERSION)
        shot = cls(content["name"], pattern_from_wire(content["start"]), content.get("pulse"))
        for step in content["steps"]:
            shot.add(step["time"], step["name"], sequence_from_wire(step["sequence"]))
        return shot


def _continuation_of(pattern: Pattern) -> Pattern:
    """Return the same tones as a derived pattern, whose phases are only inherited and so restart no tone."""
    return pattern.shifted()
