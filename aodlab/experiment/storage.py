"""The JSON form of the parts of an experiment."""

import base64
import tempfile
from functools import lru_cache
from pathlib import Path
from typing import Any

from aodlab.base import netcdf
from aodlab.base.arguments import choice, instance, short_repr
from aodlab.base.errors import AodlabError
from aodlab.calibration.calibration import Calibration, calibration_digest, calibration_text
from aodlab.experiment.recipe import Recipe
from aodlab.experiment.steps import BUILT_IN_STEPS, GENERATOR_PREFIX, Step, Upload
from aodlab.patterns.pattern import Pattern, pattern_from_json, pattern_to_json
from aodlab.patterns.sequence import Sequence, sequence_from_json, sequence_to_json
from aodlab.patterns.storage import checked_object


def _decode_base64(name: str, text: Any) -> bytes:
    instance(name, text, str)
    try:
        return base64.b64decode(text, validate=True)
    except ValueError:
        raise AodlabError(f"{name} is damaged: it is not valid Base64.") from None


def _value_to_json(value: object) -> object:
    if isinstance(value, Upload):
        return {"name": value.name, "base64": base64.b64encode(value.content).decode()}
    return value


def _value_from_json(value: object) -> object:
    if not isinstance(value, dict):
        return value
    content = checked_object(value, "a step's file", required=("name", "base64"), optional=())
    instance("The name of a step's file", content["name"], str)
    return Upload(content["name"], _decode_base64("A step's file", content["base64"]))


def _step_from_json(value: object) -> Step:
    content = checked_object(value, "a step", required=("type", "values"), optional=())
    instance("A step's type", content["type"], str)
    instance("A step's values", content["values"], dict)
    step = Step(content["type"], {name: _value_from_json(item) for name, item in content["values"].items()})
    if step.kind.startswith(GENERATOR_PREFIX):  # The file must open even where the generator is not installed.
        return step
    step_type = BUILT_IN_STEPS[choice("a step's type", step.kind, BUILT_IN_STEPS)]
    return Step(step.kind, step_type.checked_values(step))


def recipe_to_json(recipe: Recipe) -> dict[str, Any]:
    content: dict[str, Any] = {}
    if isinstance(recipe.start, Pattern):
        content["start"] = pattern_to_json(recipe.start)
    elif recipe.start is not None:
        content["start_sequence"] = sequence_to_json(recipe.start)
        content["start_file"] = recipe.start_file
    content["steps"] = [
        {"type": step.kind, "values": {name: _value_to_json(value) for name, value in step.values.items()}}
        for step in recipe.steps
    ]
    return content


def recipe_from_json(value: object) -> Recipe:
    content = checked_object(value, "a sequence", ("steps",), optional=("start", "start_sequence", "start_file"))
    instance("steps", content["steps"], list)
    instance("start_file", content.get("start_file", ""), str)
    if ("start" in content) == ("start_sequence" in content):
        raise AodlabError("A sequence needs either the key 'start' or the key 'start_sequence'.")
    start: Pattern | Sequence
    start = pattern_from_json(content["start"]) if "start" in content else sequence_from_json(content["start_sequence"])
    return Recipe(start, tuple(map(_step_from_json, content["steps"])), content.get("start_file", ""))


@lru_cache(maxsize=1)  # The automatic copy stores the same calibration again and again.
def calibration_to_json(calibration: Calibration) -> dict[str, str]:
    with tempfile.TemporaryDirectory(prefix="aodlab-") as folder:
        content = calibration.save(Path(folder) / "calibration.nc").read_bytes()
    return {
        "description": f"{calibration_text(calibration)}, made {calibration.provenance.get('created', 'by hand')}",
        "sha256": calibration_digest(calibration),
        "base64": base64.b64encode(content).decode(),
    }


def calibration_from_json(value: object) -> Calibration:
    content = checked_object(value, "the calibration", required=("sha256", "base64"), optional=("description",))
    name = "The calibration"
    dataset = netcdf.parse(_decode_base64(name, content["base64"]), name)
    calibration = Calibration(netcdf.require(dataset, name, "calibration"))
    if calibration_digest(calibration) != content["sha256"]:
        raise AodlabError(f"The calibration is damaged: its hash is not {short_repr(content['sha256'])}.")
    return calibration
