"""How another package adds to aodlab: entry points in the groups `aodlab.generators` and `aodlab.procedures`."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from aodlab import _plugins
from aodlab._errors import choice, instance
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence

__all__ = ["Generator", "Parameter", "Procedure", "generators"]
UNITS = {"": 1.0, "%": 0.01, "MHz": 1e6, "kHz": 1e3, "µs": 1e-6, "ms": 1e-3, "MHz/µs": 1e12, "dB": 1.0}


@dataclass(frozen=True)
class Parameter:
    """A keyword of a generator. Its default's type picks the control: float, int, bool, str, or bytes for a file.

    The default is SI; `unit` is how the panel shows it.
    """

    name: str
    default: float | int | bool | str | bytes
    unit: str = ""

    def __post_init__(self) -> None:
        choice("unit", self.unit, UNITS)


@dataclass(frozen=True)
class Generator:
    """`build(pattern, **parameters)` makes a Sequence or a Pattern from the pattern that is playing."""

    title: str
    build: Callable[..., Sequence | Pattern]
    parameters: tuple[Parameter, ...] = ()

    def __post_init__(self) -> None:
        instance("title", self.title, str)
        for parameter in self.parameters:
            instance("A parameter", parameter, Parameter)


@dataclass(frozen=True)
class Procedure:
    """A notebook with a parameters cell. `plot(data)` gives Bokeh figures; without it, reports show the notebook's."""

    notebook: Path
    plot: Callable[[xr.Dataset], list[Any]] | None = None

    def __post_init__(self) -> None:
        if not Path(self.notebook).is_file():
            raise FileNotFoundError(f"there is no notebook {self.notebook}")


def generators() -> dict[str, Generator]:
    """Every installed generator, by name."""
    return _plugins.load_all("generators", Generator)


def procedures() -> dict[str, Procedure]:
    return _plugins.load_all("procedures", Procedure)
