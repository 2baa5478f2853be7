"""The classes with which another package adds generators and procedures to aodlab.

The package names its objects as entry points, in the groups ``aodlab.generators`` and ``aodlab.procedures``.
"""

import math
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

# The size of each unit that a panel or a report may show, in SI units.
UNITS = {
    "": 1.0,
    "%": 0.01,
    "MHz": 1e6,
    "kHz": 1e3,
    "µs": 1e-6,
    "ms": 1e-3,
    "MHz/µs": 1e12,
    "dB": 1.0,
    "µK": 1e-6,
    "°": math.pi / 180,
}


@dataclass(frozen=True)
class Parameter:
    """A keyword argument of a generator, for which the sequence panel shows a control.

    Parameters
    ----------
    name : str
        The keyword under which the value is passed to the generator's ``build`` function.
    default : float, int, bool, str or bytes
        The initial value, in SI units. Its type selects the control: a number field, a check box, a text field, or
        for bytes a file upload.
    unit : str
        The unit in which the panel shows a float: ``"%"``, ``"MHz"``, ``"kHz"``, ``"µs"``, ``"ms"``, ``"MHz/µs"``,
        ``"dB"``, or ``""`` for none. The generator still receives SI units.

    Raises
    ------
    AodlabError
        If the unit is not one of these.
    """

    name: str
    default: float | int | bool | str | bytes
    unit: str = ""

    def __post_init__(self) -> None:
        choice("unit", self.unit, UNITS)


@dataclass(frozen=True)
class Generator:
    """A kind of step that the sequence panel offers, with the function that builds it.

    Parameters
    ----------
    title : str
        The name that the panel shows.
    build : callable
        A function ``build(pattern, **values)`` that returns a ``Sequence`` or a ``Pattern``. It receives the pattern
        from which the step starts, and the value of each parameter in SI units.
    parameters : tuple of Parameter
        The keyword arguments of ``build``.

    Raises
    ------
    AodlabError
        If the title is not a string, or one of the parameters is not a ``Parameter``.

    Examples
    --------
    >>> from aodlab.modules import Generator, Parameter
    >>> def build(pattern, distance):
    ...     return Sequence.start(pattern).move(pattern.shifted(x=distance), 100 * us)
    >>> nudge = Generator("Nudge", build, (Parameter("distance", 1 * MHz, "MHz"),))
    """

    title: str
    build: Callable[..., Sequence | Pattern]
    parameters: tuple[Parameter, ...] = ()

    def __post_init__(self) -> None:
        instance("title", self.title, str)
        for parameter in self.parameters:
            instance("A parameter", parameter, Parameter)


@dataclass(frozen=True)
class Procedure:
    """A measurement that ``aodlab run`` and the procedures panel can run.

    Parameters
    ----------
    notebook : pathlib.Path
        The notebook that takes the measurement. It must have a cell that is tagged ``parameters``.
    plot : callable, optional
        A function that takes a run's stored ``xarray.Dataset`` and returns a list of Bokeh figures for the report.
        Without it, the report shows the notebook's own figures.

    Raises
    ------
    FileNotFoundError
        If the notebook does not exist.
    """

    notebook: Path
    plot: Callable[[xr.Dataset], list[Any]] | None = None

    def __post_init__(self) -> None:
        if not Path(self.notebook).is_file():
            raise FileNotFoundError(f"there is no notebook {self.notebook}")


def generators() -> dict[str, Generator]:
    """Load every installed generator, including aodlab's own.

    A generator that fails to load is left out, with a warning.

    Returns
    -------
    dict of str to Generator
        The generators, by the names of their entry points.

    Examples
    --------
    >>> from aodlab.modules import generators
    >>> generators()["circle"].title
    'Circle'
    """
    return plugins.load_all("generators", Generator)


def procedures() -> dict[str, Procedure]:
    """Load every installed procedure, by the name of its entry point. A broken one is left out, with a warning."""
    return plugins.load_all("procedures", Procedure)


# These are aodlab's own generators. They reach the workbench through entry points, as any other package's do.
_PATH_PARAMETERS = (Parameter("duration", 1 * ms, "µs"), Parameter("efficiency", 0.3, "%"))
circle = Generator("Circle", builders.circle, (Parameter("radius", 10 * MHz, "MHz"), *_PATH_PARAMETERS))
lissajous = Generator(
    "Lissajous",
    builders.lissajous,
    (Parameter("radius", 10 * MHz, "MHz"), Parameter("x_turns", 3), Parameter("y_turns", 2), *_PATH_PARAMETERS),
)
polyline = Generator(
    "Polyline", builders.polyline, (Parameter("offsets_mhz", "-8 -6; 8 -6; 0 8; -8 -6"), *_PATH_PARAMETERS)
)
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
