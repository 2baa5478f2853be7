"""The loading of plug-ins, which installed packages offer through entry points."""

import inspect
from collections.abc import Mapping
from importlib.metadata import entry_points
from typing import Any

from aodlab.base.arguments import short_repr, suggestion
from aodlab.base.errors import AodlabError, warn


def load_all(group: str, kind: type) -> dict[str, Any]:
    """Load the entry points of the group `aodlab.<group>`, and return their objects by name.

    An entry that fails to load, is not an instance of `kind` or repeats a name is skipped with a warning. aodlab's own
    entries are loaded first, so that no other package can take their names.
    """
    entries = entry_points(group=f"aodlab.{group}")
    own_entries = [entry for entry in entries if entry.value.startswith("aodlab.")]
    other_entries = [entry for entry in entries if not entry.value.startswith("aodlab.")]
    plugins: dict[str, Any] = {}
    for entry in own_entries + other_entries:
        try:
            if entry.name in plugins:
                raise ValueError("that name is taken")
            plugin = entry.load()
            if not isinstance(plugin, kind):
                raise TypeError(f"it is a {type(plugin).__name__}, not a {kind.__name__}")
            plugins[entry.name] = plugin
        except (Exception, SystemExit) as error:
            warn(
                f"The module {entry.name!r} ({entry.value}) is broken, and is left out: {type(error).__name__}: {error}"
            )
    return plugins


def names(kind: str) -> list[str]:
    """Return the sorted names of the installed plug-ins of one kind, such as "card"."""
    return sorted(entry_points(group=f"aodlab.{kind}s").names)


def open_instrument(name: str) -> Any:
    """Call the factory that is installed under this name in `aodlab.instruments`, and return its result."""
    entries = entry_points(group="aodlab.instruments")
    if name not in entries.names:
        hint = suggestion(name, entries.names) if entries else "None is installed."
        raise AodlabError(f"No package provides the instrument {name!r}. {hint}")
    try:
        factory = entries[name].load()
        return factory()
    except Exception as error:
        raise AodlabError(f"The instrument {name!r} could not be opened: {type(error).__name__}: {error}") from error


def create_from_table(table: str, name: str, kind: type, keys: dict[str, Any], also: tuple[str, ...] = ()) -> Any:
    """Construct the plug-in that a table of a bench file describes.

    `table` is the table's name, such as "card", and `name` is the value of its key "type". The plug-in must be a
    subclass of `kind`, and gets `keys` as its arguments. `also` lists the types that the caller handles itself, so that
    an error can suggest them too.
    """
    entries = entry_points(group=f"aodlab.{table}s")
    if name not in entries.names:
        known_types = (*also, *sorted(entries.names))
        raise AodlabError(f"{table}.type is {short_repr(name)}. {suggestion(name, known_types)}")
    try:
        plugin_class = entries[name].load()
        if not issubclass(plugin_class, kind):
            raise TypeError(f"it is no {kind.__name__}")
        _check_keys(table, inspect.signature(plugin_class).parameters, keys)
        return plugin_class(**keys)
    except AodlabError:
        raise
    except Exception as error:
        raise AodlabError(f"The {table} {name!r} could not be made: {type(error).__name__}: {error}") from error


def _check_keys(table: str, parameters: Mapping[str, inspect.Parameter], keys: dict[str, Any]) -> None:
    """Refuse unknown and missing keys. A constructor that takes any keyword is left to check them itself."""
    if any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values()):
        return
    for key in keys:
        if key not in parameters:
            raise AodlabError(f"{table}.{key} is not a known key. {suggestion(key, parameters)}")
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and key not in keys:
            raise AodlabError(f"{table}.{key} is missing.")
