"""What one shot asks of the AODs: how it is built, stored in the shot's file, and queued. It needs no labscript."""

import json
from typing import Any, NamedTuple, Self

import numpy as np

from aodlab.base.arguments import instance, number
from aodlab.base.errors import AodlabError, WaitTimeoutError
from aodlab.base.files import check_format, parse_json
from aodlab.base.units import time_text
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence, as_sequence, sequence_to_json
from aodlab.remote import wire
from aodlab.remote.client import Client

_VERSION = 1
_PATIENCE = 2.0  # seconds after the shot, for what is still in the card's buffers


class Step(NamedTuple):
    name: str
    time: float  # seconds into the shot
    sequence: Sequence


class Shot:
    """A pattern that is there when the shot starts, and steps that each wait for a trigger."""

    def __init__(self, name: str, start: Pattern) -> None:
        instance("name", name, str)
        instance("pattern", start, Pattern)
        self.name = name
        self.start = start
        self.steps: list[Step] = []

    @property
    def end(self) -> Pattern:
        """Where the steps so far lead."""
        return self.steps[-1].sequence.end if self.steps else self.start.shifted()

    def add(self, time: float, name: str, sequence: Sequence) -> None:
        instance("name", name, str)
        step = Step(name, number("The time", time), as_sequence(sequence))
        if not step.sequence.duration or any(segment.until_trigger for segment in step.sequence):
            raise AodlabError(f"{name!r} must take some time, and have no trigger wait of its own.")
        if self.steps and step.time < (free := self.steps[-1].time + self.steps[-1].sequence.duration):
            raise AodlabError(
                f"{name!r} starts at {time_text(step.time)}, but {self.steps[-1].name!r} lasts until "
                f"{time_text(free)}. Give the steps in order."
            )
        self.steps.append(step)

    def write(self, group: Any) -> None:
        """Into the device's HDF5 group, as JSON text with the fields of the pattern and sequence files."""
        steps = [step._asdict() | {"sequence": sequence_to_json(step.sequence)} for step in self.steps]
        content = {"name": self.name, "start": wire.pattern_to_wire(self.start), "steps": steps}
        group.create_dataset("shot", data=json.dumps({"format": "aodlab.shot", "format_version": _VERSION} | content))

    @classmethod
    def read(cls, group: Any) -> Self | None:
        if "shot" not in group:
            return None
        text = np.asarray(group["shot"][()]).item()
        content = parse_json(text.decode() if isinstance(text, bytes) else text, "The shot")
        check_format("The shot", content.get("format"), content.get("format_version"), "shot", _VERSION)
        shot = cls(content["name"], wire.pattern_from_wire(content["start"]))
        for step in content["steps"]:
            shot.add(step["time"], step["name"], wire.sequence_from_wire(step["sequence"]))
        return shot


class Runner:
    """A shot's life, as BLACS leads a worker through it."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._shot: Shot | None = None
        self._ticket: int | None = None

    def arm(self, shot: Shot | None) -> None:
        self._shot, self._ticket = shot, None
        if shot is None:
            return
        if not self._client.glide(shot.start).wait(60):
            raise AodlabError(f"Another request replaced {shot.name!r} before the shot began.")
        sequence = Sequence.start(shot.start.shifted())
        for step in shot.steps:
            sequence = sequence.wait_for_trigger() + step.sequence
        if shot.steps:
            self._ticket = self._client.submit(sequence)

    def finish(self) -> None:
        """Raises unless every step has played."""
        try:
            played = self._ticket is None or self._client.wait(self._ticket, _PATIENCE)
        except WaitTimeoutError:
            self.abort()
            raise AodlabError("The shot is over, but the AODs still wait for a trigger. Check its cable.") from None
        self._shot = None
        if not played:
            raise AodlabError("The shot's steps were replaced or blanked before they had played.")

    def abort(self) -> None:
        """Drops the steps that are left, so that the next shot's triggers do not release them."""
        shot, self._shot = self._shot, None
        if shot and self._ticket is not None and self._client.call("state", self._ticket) in ("queued", "playing"):
            self._client.glide(shot.start)
