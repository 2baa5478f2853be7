"""Values for a notebook's parameters, from a command line or a file. They are parsed, and never evaluated."""

import math
from typing import Any, NamedTuple

from aodlab.base import literals
from aodlab.base.arguments import short_repr, suggestion
from aodlab.base.errors import AodlabError
from aodlab.base.files import MEGABYTE, decode, parse_json, read_bytes
from aodlab.base.types import PathLike
from aodlab.reports.notebooks import NotebookParameter

_BOOLEAN_WORDS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_YAML_CONSTANTS = {"true": True, "false": False, "yes": True, "no": False, "null": None, "~": None, "": None}
_MAX_YAML_VALUES = 1_000_000


class TypedValue(NamedTuple):
    """A value that already has a type from its file, unlike text from a command line."""

    value: Any


GivenValues = dict[str, str | TypedValue]  # what the user gave for each parameter, before it is converted


def convert_values(given: GivenValues, known: dict[str, NotebookParameter]) -> dict[str, Any]:
    """Convert each value to the type of its parameter's default. Where that is text, nothing is interpreted."""
    values = {}
    for name, value in given.items():
        if name not in known:
            hint = suggestion(name, known) if known else "This notebook has none."
            raise AodlabError(f"There is no parameter {name!r}. {hint}")
        default = known[name].default
        if isinstance(value, str):
            values[name] = _convert_text(name, value, default)
        elif isinstance(value.value, str) and default is not None:
            values[name] = _convert_text(name, value.value, default)
        else:
            values[name] = _convert_typed(name, value.value, default)
    return values


def _convert_text(name: str, text: str, default: Any) -> Any:
    """Convert text to the type of `default`. If that is None, the text's own form decides."""
    if isinstance(default, str):
        return text
    if isinstance(default, bool):
        if text.lower() not in _BOOLEAN_WORDS:
            raise AodlabError(f"The parameter {name} is {text!r}; it must be true or false.")
        return _BOOLEAN_WORDS[text.lower()]
    if text.lstrip().startswith(("[", "(", "{")) or isinstance(default, list | tuple | dict):
        try:
            value = literals.parse(text)
        except AodlabError as error:
            raise AodlabError(
                f"The parameter {name} is {short_repr(text)}. {error} Text in a list takes quotes."
            ) from None
        return _convert_typed(name, value, default)
    number = _parse_number(text)
    if number is None and default is not None:
        raise AodlabError(f"The parameter {name} is {text!r}; it must be a number, such as {default}.")
    if number is None:
        return text
    is_whole = number == int(number)
    return int(number) if is_whole and not isinstance(default, float) else float(number)


def _parse_number(text: str) -> float | None:
    """Return the finite number that the text holds, or None. Plain digits give an exact int."""
    try:
        value = float(text)
    except ValueError:
        return None
    if not math.isfinite(value):
        return None
    return int(text) if text.lstrip("+-").isdecimal() else value


def _convert_typed(name: str, value: Any, default: Any) -> Any:
    """Convert a parsed value to the type of `default`, or refuse it if it is of another kind."""
    _require_plain(name, value)
    if default is None or value is None:
        return value
    if isinstance(default, list | tuple) and isinstance(value, list | tuple):
        return tuple(value) if isinstance(default, tuple) else value
    if isinstance(default, dict) and isinstance(value, dict):
        return value
    if isinstance(default, list | tuple | dict) or isinstance(value, list | tuple | dict):
        raise AodlabError(
            f"The parameter {name} is {short_repr(value)}; it must be of the kind of {short_repr(default)}."
        )
    return _convert_text(name, str(value), default)


def _require_plain(name: str, value: Any) -> None:
    """Refuse sets, bytes and numbers that are not finite, at any depth."""
    if isinstance(value, list | tuple | dict):
        items = [*value.keys(), *value.values()] if isinstance(value, dict) else value
        for item in items:
            _require_plain(name, item)
    elif isinstance(value, set | bytes) or (isinstance(value, float) and not math.isfinite(value)):
        raise AodlabError(
            f"The parameter {name} holds {short_repr(value)}; it takes finite numbers, text, lists and dicts."
        )


def from_file(path: PathLike) -> GivenValues:
    """Read parameters from a YAML or a JSON file."""
    return from_yaml(decode(read_bytes(path, 10 * MEGABYTE), path, legacy=False), path)


def from_yaml(text: str, name: object) -> GivenValues:
    """Parse parameters from YAML, or from JSON if `name` ends in ".json". Errors call the text by `name`."""
    import yaml

    # JSON is almost a subset of YAML, but not quite: it allows tabs, for example.
    if str(name).lower().endswith(".json"):
        content = parse_json(text, name)
        if isinstance(content, dict):
            return {key: TypedValue(value) for key, value in content.items()}
    try:
        root = yaml.compose(text, yaml.SafeLoader)
        if not isinstance(root, yaml.MappingNode):
            raise AodlabError("It must hold names with their values.")
        return _YamlReader().read_parameters(root)
    except (yaml.YAMLError, AodlabError, RecursionError) as error:
        raise AodlabError(f"{name} cannot be read as parameters: {' '.join(str(error).split())}") from None


class _YamlReader:
    """Builds values from YAML's nodes, in place of PyYAML's own constructor.

    This way no tag can run anything, 1e6 is a number, and 007 can stay text.
    """

    def __init__(self) -> None:
        self._value_count = 0

    def read_parameters(self, root: Any) -> GivenValues:
        given: GivenValues = {}
        for key, node in root.value:
            if not isinstance(key.value, str) or key.value in given:
                raise AodlabError(f"The name on line {key.start_mark.line + 1} is given twice, or is no name.")
            value = self._read_value(node, literals.MAX_DEPTH)
            # An unquoted word or number is kept as text, so that the parameter's default decides its type.
            is_unquoted = isinstance(node.value, str) and not node.style
            is_constant = isinstance(value, bool | None)
            given[key.value] = node.value if is_unquoted and not is_constant else TypedValue(value)
        return given

    def _read_value(self, node: Any, depth_left: int) -> Any:
        self._value_count += 1
        if depth_left == 0 or self._value_count > _MAX_YAML_VALUES:
            raise AodlabError(f"The limits are {_MAX_YAML_VALUES:,} values, nested {literals.MAX_DEPTH} deep.")
        if "python" in node.tag or node.tag.startswith("!"):
            raise AodlabError(f"Line {node.start_mark.line + 1} has the tag {node.tag}; only plain values are read.")
        if node.id == "sequence":
            return [self._read_value(item, depth_left - 1) for item in node.value]
        if node.id == "mapping":
            if any(key.id != "scalar" for key, _ in node.value):
                raise AodlabError(f"The keys from line {node.start_mark.line + 1} must be text or numbers.")
            return {
                self._read_value(key, depth_left): self._read_value(item, depth_left - 1) for key, item in node.value
            }
        if node.style:  # The scalar is quoted, or is a block of text.
            return node.value
        number = _parse_number(node.value)
        return _YAML_CONSTANTS.get(node.value.lower(), node.value) if number is None else number
