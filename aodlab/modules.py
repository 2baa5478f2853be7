"""How another package adds to aodlab: entry points in the groups `aodlab.generators` and `aodlab.procedures`."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from aodlab.base import plugins
from aodlab.base.arguments import choice, instance
from aodlab.base.units import MHz, ms, us
from aodlab.patterns import generators as builders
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
    return plugins.load_all("generators", Generator)


def procedures() -> dict[str, Procedure]:
    return plugins.load_all("procedures", Procedure)


# aodlab's own generators, which reach the workbench by the same entry points as any other package's.
_PATH = (Parameter("duration", 1 * ms, "µs"), Parameter("efficiency", 0.3, "%"))
circle = Generator("Circle", builders.circle, (Parameter("radius", 10 * MHz, "MHz"), *_PATH))
lissajous = Generator(
    "Lissajous",
    builders.lissajous,
    (Parameter("radius", 10 * MHz, "MHz"), Parameter("x_turns", 3), Parameter("y_turns", 2), *_PATH),
)
polyline = Generator("Polyline", builders.polyline, (Parameter("offsets_mhz", "-8 -6; 8 -6; 0 8; -8 -6"), *_PATH))
raster = Generator(
    "Paint a picture",
    builders.raster,
    (
        Parameter("picture", b""),
        Parameter("span", 36 * MHz, "MHz"),
        Parameter("lines", 184),
        Parameter("line_time", 20 * us, "µs"),
        Parameter("efficiency", 0.1, "%"),
    ),
)
transport = Generator(
    "Transport atoms",
    builders.transport,
    (
        Parameter("loading", 0.55, "%"),
        Parameter("seed", 0),
        Parameter("speed", 0.1 * MHz / us, "MHz/µs"),
        Parameter("efficiency", 1e-3, "%"),
    ),
)
