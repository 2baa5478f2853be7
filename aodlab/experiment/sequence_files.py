"""Saving one sequence so that ``Sequence.load`` reads it, and the workbench can still edit its steps.

The steps go into a second file beside it, which is an experiment file with that one sequence.
"""

from pathlib import Path

from aodlab.base.errors import AodlabError, warn
from aodlab.base.files import as_path
from aodlab.experiment.experiment import FORMAT, ExperimentContent, load_content, read_json_object, save_content
from aodlab.experiment.recipe import Recipe, StepTypes
from aodlab.patterns.sequence import Sequence, sequence_to_json


def steps_path(path: str) -> Path:
    file = as_path(path)
    return file.with_name(f"{file.stem}.steps.json")


def save_with_steps(path: str, sequence: Sequence, name: str, recipe: Recipe) -> None:
    sequence.save(path)
    save_content(steps_path(path), ExperimentContent(recipes={name: recipe}))


def load_recipes(path: str, step_types: StepTypes) -> dict[str, Recipe]:
    """Return the sequences in an experiment file or a sequence file by name, with their steps if those are known."""
    if read_json_object(path).get("format") == FORMAT:
        return dict(load_content(path).recipes)
    sequence = Sequence.load(path)
    if steps_path(path).exists():
        try:
            recipes = dict(load_content(steps_path(path)).recipes)
            built = [sequence_to_json(recipe.build(step_types))["segments"] for recipe in recipes.values()]
            if built == [sequence_to_json(sequence)["segments"]]:
                return recipes
            warn(f"The steps in {steps_path(path)} do not give this sequence any more, so it is loaded without them.")
        except AodlabError as error:
            warn(f"The sequence is loaded without its steps. {error}")
    return {as_path(path).stem: Recipe(sequence, start_file=path)}
