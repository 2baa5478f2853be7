"""Finds what other packages add through entry points. One that is broken never stops the rest."""

from importlib.metadata import entry_points
from typing import Any

from aodlab._errors import AodlabError, nearest, warn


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


def instrument(name: str) -> Any:
    """What the installed factory of this name returns."""
    entries = entry_points(group="aodlab.instruments")
    if name not in entries.names:
        hint = nearest(name, entries.names) if entries else "None is installed."
        raise AodlabError(f"No package provides the instrument {name!r}. {hint}")
    try:
        return entries[name].load()()
    except Exception as error:
        raise AodlabError(f"The instrument {name!r} could not be opened: {type(error).__name__}: {error}") from error
