"""The Experiment class, and its file."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from aodlab.base.arguments import choice, instance, number, short_repr
from aodlab.base.errors import AodlabError
from aodlab.base.files import MEGABYTE, check_format, decode, parse_json, read_bytes, write_bytes
from aodlab.base.types import PathLike
from aodlab.base.units import plural
from aodlab.calibration.calibration import Calibration
from aodlab.experiment import storage
from aodlab.experiment.recipe import Recipe
from aodlab.experiment.steps import load_step_types
from aodlab.experiment.trap_values import DEFAULT_TRAP_VALUES, trap_for
from aodlab.patterns.pattern import Pattern, pattern_from_json, pattern_to_json
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.storage import MAX_BYTES, checked_object

if TYPE_CHECKING:
    from aodlab.atoms import Trap

FORMAT = "aodlab.experiment"
_FORMAT_VERSION = 1
_OPTIONAL_KEYS = ("edited_pattern", "trap", "calibration")
T = TypeVar("T")


class ExperimentContent(NamedTuple):
    """Everything in an experiment file. ``edited_pattern`` is the one on the workbench's pattern tab."""

    patterns: Mapping[str, Pattern] = MappingProxyType({})
    recipes: Mapping[str, Recipe] = MappingProxyType({})
    edited_pattern: Pattern | None = None
    trap_values: Mapping[str, float] = DEFAULT_TRAP_VALUES
    calibration: Calibration | None = None


class Experiment:
    """The named patterns and sequences, the trap and the calibration that were saved from the workbench.

    Loading an experiment plays nothing, and needs no Jupyter.

    Parameters
    ----------
    content : ExperimentContent
        What the file holds. Use `load` instead of passing this yourself.

    Examples
    --------
    >>> from aodlab.experiment import Experiment
    >>> experiment = Experiment.load("experiment.json")  # doctest: +SKIP
    >>> with Engine(calibration=experiment.calibration) as engine:  # doctest: +SKIP
    ...     engine.glide(experiment.patterns["array"])
    ...     engine.submit(experiment.sequence("there and back")).wait()
    """

    def __init__(self, content: ExperimentContent) -> None:
        self._content = content
        self._sequences: dict[str, Sequence] = {}

    @classmethod
    def load(cls, path: PathLike) -> "Experiment":
        """Read an experiment file.

        Parameters
        ----------
        path : str or path-like
            A file that the workbench's Experiment tab has saved, or the workbench's automatic copy.

        Returns
        -------
        Experiment
            The experiment.

        Raises
        ------
        AodlabError
            If the file cannot be read, is damaged, or comes from a newer aodlab.
        """
        return cls(load_content(path))

    @property
    def patterns(self) -> dict[str, Pattern]:
        """The patterns, by name."""
        return dict(self._content.patterns)

    @property
    def sequence_names(self) -> list[str]:
        """The names of the sequences."""
        return list(self._content.recipes)

    @property
    def calibration(self) -> Calibration | None:
        """The calibration that was in use when the file was saved, or None if there was none."""
        return self._content.calibration

    def sequence(self, name: str) -> Sequence:
        """Build a sequence from its steps. The result is kept, so a second call returns the same object.

        Parameters
        ----------
        name : str
            One of `sequence_names`.

        Returns
        -------
        Sequence
            The sequence, ready for ``engine.submit``. It does not lead from the light that is playing to its own start.

        Raises
        ------
        AodlabError
            If there is no such sequence, or a step is invalid or needs a generator that is not installed.
        """
        if not self._content.recipes:
            raise AodlabError("This experiment has no sequences.")
        recipe = self._content.recipes[choice("the sequence", name, self._content.recipes)]
        if name not in self._sequences:
            try:
                self._sequences[name] = recipe.build(load_step_types())
            except AodlabError as error:
                raise AodlabError(f"The sequence {short_repr(name)} cannot be built. {error}") from None
        return self._sequences[name]

    def trap(self, name: str) -> "Trap":
        """Return the trap with which the workbench simulates atoms in a sequence. This needs the native core.

        Parameters
        ----------
        name : str
            One of `sequence_names`.

        Returns
        -------
        aodlab.atoms.Trap
            The trap. Its depth is that of the sequence's brightest spot at the start, or if the sequence starts
            dark, that of its brightest spot at any time.

        Raises
        ------
        AodlabError
            If the sequence cannot be built or has no light, or the trap's values are implausible.
        """
        return trap_for(self.sequence(name), self._content.trap_values)

    def __repr__(self) -> str:
        return f"<Experiment: {content_text(self._content)}>"


def content_text(content: ExperimentContent) -> str:
    """Describe an experiment, as in "2 patterns, 1 sequence"."""
    return f"{plural(len(content.patterns), 'pattern')}, {plural(len(content.recipes), 'sequence')}"


def save_content(path: PathLike, content: ExperimentContent) -> Path:
    values = {
        "format": FORMAT,
        "format_version": _FORMAT_VERSION,
        "patterns": {name: pattern_to_json(pattern) for name, pattern in content.patterns.items()},
        "sequences": {name: storage.recipe_to_json(recipe) for name, recipe in content.recipes.items()},
        "edited_pattern": content.edited_pattern and pattern_to_json(content.edited_pattern),
        "trap": dict(content.trap_values),
        "calibration": content.calibration and storage.calibration_to_json(content.calibration),
    }
    encoded = (json.dumps(values, allow_nan=False, indent=1) + "\n").encode()
    if len(encoded) > MAX_BYTES:
        raise AodlabError(
            f"This experiment takes {len(encoded) // MEGABYTE} MB as a file; the limit is {MAX_BYTES // MEGABYTE} MB."
        )
    return write_bytes(path, encoded)


def read_json_object(path: PathLike) -> dict[str, Any]:
    """Return the object in a JSON file, or an empty one if the file holds something else."""
    values = parse_json(decode(read_bytes(path, MAX_BYTES), path), path)
    return values if isinstance(values, dict) else {}


def load_content(path: PathLike) -> ExperimentContent:
    values = read_json_object(path)
    check_format(path, values.pop("format", None), values.pop("format_version", None), "experiment", _FORMAT_VERSION)
    try:
        checked_object(values, "an experiment", required=("patterns", "sequences"), optional=_OPTIONAL_KEYS)
        pattern, trap, calibration = (values.get(key) for key in _OPTIONAL_KEYS)
        return ExperimentContent(
            _read_named("pattern", values["patterns"], pattern_from_json),
            _read_named("sequence", values["sequences"], storage.recipe_from_json),
            None if pattern is None else pattern_from_json(pattern),
            DEFAULT_TRAP_VALUES if trap is None else _read_trap(trap),
            None if calibration is None else storage.calibration_from_json(calibration),
        )
    except AodlabError as error:
        raise AodlabError(f"{path}: {error}") from None


def _read_trap(value: object) -> dict[str, float]:
    values = checked_object(value, "the trap", required=tuple(DEFAULT_TRAP_VALUES), optional=())
    return {name: number(f"The trap's {name}", values[name]) for name in DEFAULT_TRAP_VALUES}


def _read_named(kind: str, values: Any, read: Callable[[object], T]) -> dict[str, T]:
    instance(f"{kind}s", values, dict)
    items = {}
    for name, value in values.items():
        try:
            items[name] = read(value)
        except AodlabError as error:
            raise AodlabError(f"In the {kind} {short_repr(name)}: {error}") from None
    return items
