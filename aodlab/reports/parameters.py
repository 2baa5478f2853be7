"""Values for a notebook's parameters, from a command line or a file. They are parsed, and never evaluated."""

import math
from typing import Any, NamedTuple

from aodlab.base import literals
from aodlab.base.arguments import short_repr, suggestion
from aodlab.base.errors import AodlabError
from aodlab.base.files import MEGABYTE, decode, parse_json, read_bytes
from aodlab.base.types import PathLike
from aodlab.reports.notebooks import NotebookParameter

_WORDS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_YAML_WORDS = {"true": True, "false": False, "yes": True, "no": False, "null": None, "~": None, "": None}
_MOST_VALUES = 1_000_000


class Parsed(NamedTuple):
    """A value whose type its file has settled."""

    value: Any


Given = dict[str, str | Parsed]


def converted(given: Given, known: dict[str, NotebookParameter]) -> dict[str, Any]:
    """Each as the type of its default. Text stays text, whatever it looks like."""
    values = {}
    for name, value in given.items():
        if name not in known:
            hint = suggestion(name, known) if known else "This notebook has none."
            raise AodlabError(f"There is no parameter {name!r}. {hint}")
        default = known[name].default
        if isinstance(value, str):
            values[name] = _from_text(name, value, default)
        elif isinstance(value.value, str) and default is not None:
            values[name] = _from_text(name, value.value, default)
        else:
            values[name] = _like(name, value.value, default)
    return values


def _from_text(name: str, text: str, default: Any) -> Any:
    if isinstance(default, str):
        return text
    if isinstance(default, bool):
        if text.lower() not in _WORDS:
            raise AodlabError(f"The parameter {name} is {text!r}; it must be true or false.")
        return _WORDS[text.lower()]
    if text.lstrip().startswith(("[", "(", "{")) or isinstance(default, list | tuple | dict):
        try:
            value = literals.parse(text)
        except AodlabError as error:
            raise AodlabError(
                f"The parameter {name} is {short_repr(text)}. {error} Text in a list takes quotes."
            ) from None
        return _like(name, value, default)
    number = _number(text)
    if number is None and default is not None:
        raise AodlabError(f"The parameter {name} is {text!r}; it must be a number, such as {default}.")
    if number is None:
        return text
    return int(number) if number == int(number) and not isinstance(default, float) else float(number)


def _number(text: str) -> float | None:
    try:
        finite = math.isfinite(float(text))
    except ValueError:
        return None
    return (int(text) if text.lstrip("+-").isdecimal() else float(text)) if finite else None


def _like(name: str, value: Any, default: Any) -> Any:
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
    return _from_text(name, str(value), default)


def _require_plain(name: str, value: Any) -> None:
    if isinstance(value, list | tuple | dict):
        for inner in [*value, *value.values()] if isinstance(value, dict) else value:
            _require_plain(name, inner)
    elif isinstance(value, set | bytes) or (isinstance(value, float) and not math.isfinite(value)):
        raise AodlabError(
            f"The parameter {name} holds {short_repr(value)}; it takes finite numbers, text, lists and dicts."
        )


def from_file(path: PathLike) -> Given:
    return from_yaml(decode(read_bytes(path, 10 * MEGABYTE), path, legacy=False), path)


def from_yaml(text: str, name: object) -> Given:
    """YAML, or JSON, which is nearly a part of it."""
    import yaml

    if str(name).lower().endswith(".json"):
        content = parse_json(text, name)
        if isinstance(content, dict):
            return {key: Parsed(value) for key, value in content.items()}
    try:
        root = yaml.compose(text, yaml.SafeLoader)
        if not isinstance(root, yaml.MappingNode):
            raise AodlabError("It must hold names with their values.")
        return _Yaml().parameters(root)
    except (yaml.YAMLError, AodlabError, RecursionError) as error:
        raise AodlabError(f"{name} cannot be read as parameters: {' '.join(str(error).split())}") from None


class _Yaml:
    """Builds values from the nodes itself, so that no tag runs anything, 1e6 is a number and 007 may stay text."""

    def __init__(self) -> None:
        self._left = _MOST_VALUES

    def parameters(self, root: Any) -> Given:
        given: Given = {}
        for key, node in root.value:
            if not isinstance(key.value, str) or key.value in given:
                raise AodlabError(f"The name on line {key.start_mark.line + 1} is given twice, or is no name.")
            value = self._value(node, literals.MAX_DEPTH)
            is_bare = isinstance(node.value, str) and not node.style and not isinstance(value, bool | None)
            given[key.value] = node.value if is_bare else Parsed(value)
        return given

    def _value(self, node: Any, depth: int) -> Any:
        self._left -= 1
        if not depth or self._left < 0:
            raise AodlabError(f"The limits are {_MOST_VALUES:,} values, nested {literals.MAX_DEPTH} deep.")
        if "python" in node.tag or node.tag.startswith("!"):
            raise AodlabError(f"Line {node.start_mark.line + 1} has the tag {node.tag}; only plain values are read.")
        if node.id == "sequence":
            return [self._value(inner, depth - 1) for inner in node.value]
        if node.id == "mapping":
            if any(key.id != "scalar" for key, _ in node.value):
                raise AodlabError(f"The keys from line {node.start_mark.line + 1} must be text or numbers.")
            return {self._value(key, depth): self._value(inner, depth - 1) for key, inner in node.value}
        if node.style:
            return node.value
        number = _number(node.value)
        return _YAML_WORDS.get(node.value.lower(), node.value) if number is None else number
