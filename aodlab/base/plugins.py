"""Finds what other packages add through entry points. One that is broken never stops the rest."""

import inspect
from collections.abc import Mapping
from importlib.metadata import entry_points
from typing import Any

from aodlab.base.arguments import short_repr, suggestion
from aodlab.base.errors import AodlabError, warn


def load_all(group: str, kind: type) -> dict[str, Any]:
    """Every entry of `aodlab.<group>` that is a `kind`, by name. aodlab's own come first, and keep their names."""
    found: dict[str, Any] = {}
    for entry in sorted(entry_points(group=f"aodlab.{group}"), key=lambda e: not e.value.startswith("aodlab.")):
        try:
            if entry.name in found:
                raise ValueError("that name is taken")
            loaded = entry.load()
            if not isinstance(loaded, kind):
                raise TypeError(f"it is a {type(loaded).__name__}, not a {kind.__name__}")
            found[entry.name] = loaded
        except (Exception, SystemExit) as error:
            warn(
                f"The module {entry.name!r} ({entry.value}) is broken, and is left out: {type(error).__name__}: {error}"
            )
    return found


def names(kind: str) -> list[str]:
    """Of the installed things of this kind, such as "card"."""
    return sorted(entry_points(group=f"aodlab.{kind}s").names)


def instrument(name: str) -> Any:
    """What the installed factory of this name returns."""
    entries = entry_points(group="aodlab.instruments")
    if name not in entries.names:
        hint = suggestion(name, entries.names) if entries else "None is installed."
        raise AodlabError(f"No package provides the instrument {name!r}. {hint}")
    try:
        return entries[name].load()()
    except Exception as error:
        raise AodlabError(f"The instrument {name!r} could not be opened: {type(error).__name__}: {error}") from error


def create_from_table(table: str, name: str, kind: type, keys: dict[str, Any], also: tuple[str, ...] = ()) -> Any:
    """An object of the installed class that a table's `type` names, made with the table's other keys.

    `also` holds the further names that the caller knows.
    """
    entries = entry_points(group=f"aodlab.{table}s")
    if name not in entries.names:
        raise AodlabError(f"{table}.type is {short_repr(name)}. {suggestion(name, (*also, *sorted(entries.names)))}")
    try:
        maker = entries[name].load()
        if not issubclass(maker, kind):
            raise TypeError(f"it is no {kind.__name__}")
        _check_keys(table, inspect.signature(maker).parameters, keys)
        return maker(**keys)
    except AodlabError:
        raise
    except Exception as error:
        raise AodlabError(f"The {table} {name!r} could not be made: {type(error).__name__}: {error}") from error


def _check_keys(table: str, parameters: Mapping[str, inspect.Parameter], keys: dict[str, Any]) -> None:
    if any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values()):
        return
    for key in keys:
        if key not in parameters:
            raise AodlabError(f"{table}.{key} is not a known key. {suggestion(key, parameters)}")
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and key not in keys:
            raise AodlabError(f"{table}.{key} is missing.")
