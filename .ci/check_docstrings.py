"""Checks that everything public has a complete NumPy-style docstring.

Ruff checks the form of every docstring. This script checks the content of the public ones against the code: each
parameter, each field, the return value, and the exceptions. Any arguments restrict it to names that contain them.
"""

import ast
import functools
import inspect
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from numpydoc.docscrape import NumpyDocString

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from public_api import exported_objects, public_members, result_classes

IMPLICIT_PARAMETERS = ("self", "cls")


def parse(value: Any) -> NumpyDocString:
    """Parse an object's own docstring, without inheriting one."""
    return NumpyDocString(inspect.cleandoc(value.__doc__ or ""))


def described_names(docstring: NumpyDocString, section: str) -> list[str]:
    """Return the names in a section that have both a type and a description."""
    complete = [entry for entry in docstring[section] if entry.type and entry.desc]
    return [name.strip().lstrip("\\*") for entry in complete for name in entry.name.split(",")]


def parameter_names(function: Any) -> list[str]:
    """Return the names of the parameters that a caller may pass."""
    names = inspect.signature(function).parameters
    return [name for name in names if name not in IMPLICIT_PARAMETERS and not name.startswith("_")]


def has_raise_statement(function: Any) -> bool:
    """Return whether the function's own body raises an exception."""
    tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
    return any(isinstance(node, ast.Raise) and node.exc is not None for node in ast.walk(tree))


def check_parameters(docstring: NumpyDocString, function: Any) -> Iterator[str]:
    """Yield a problem unless the docstring describes exactly the function's parameters."""
    expected = parameter_names(function)
    described = described_names(docstring, "Parameters")
    if sorted(described) != sorted(expected):
        yield f"Parameters must describe {expected}, each with a type, but describes {described}."


def check_function(function: Any) -> Iterator[str]:
    """Yield the problems of a function's or a method's docstring."""
    docstring = parse(function)
    if not function.__doc__:
        yield "It has no docstring."
        return
    yield from check_parameters(docstring, function)
    returns_value = inspect.signature(function).return_annotation not in (None, "None", inspect.Signature.empty)
    if returns_value and not (docstring["Returns"] or docstring["Yields"]):
        yield "It has no Returns or Yields section."
    if has_raise_statement(function) and not docstring["Raises"]:
        yield "It has no Raises section."


def check_class(cls: type, is_constructed_by_users: bool) -> Iterator[str]:
    """Yield the problems of a class's docstring, and of those of its public members."""
    docstring = parse(cls)
    if not cls.__doc__:
        yield "It has no docstring."
    if issubclass(cls, BaseException):
        return
    if is_constructed_by_users:
        yield from check_parameters(docstring, cls)
    described_fields = described_names(docstring, "Attributes") + described_names(docstring, "Parameters")
    for name in public_members(cls):
        member = inspect.getattr_static(cls, name, None)
        if isinstance(member, property | functools.cached_property):
            if not member.__doc__:
                yield f"The property {name} has no docstring."
        elif inspect.isfunction(member) or isinstance(member, classmethod | staticmethod):
            for problem in check_function(getattr(cls, name)):
                yield f"{name}(): {problem}"
        elif name not in described_fields:
            yield f"Attributes does not describe {name}."


def find_problems() -> Iterator[str]:
    """Yield every problem, with the public name that has it."""
    for name, value in exported_objects():
        if inspect.isclass(value):
            yield from (f"{name}: {problem}" for problem in check_class(value, True))
        elif callable(value):
            yield from (f"{name}: {problem}" for problem in check_function(value))
    for name, cls in result_classes():
        yield from (f"{name}: {problem}" for problem in check_class(cls, False))


if __name__ == "__main__":
    filters = sys.argv[1:] or [""]
    problems = [problem for problem in find_problems() if any(word in problem for word in filters)]
    sys.exit("\n".join(problems) or None)
