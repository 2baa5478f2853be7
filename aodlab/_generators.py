"""aodlab's own generators, which reach the workbench by the same entry points as any other package's."""

import re

import numpy as np

from aodlab import patterns
from aodlab._errors import AodlabError, number
from aodlab._units import MHz, ms, us
from aodlab.modules import Generator, Parameter
from aodlab.patterns.painting import chart
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.transport import central_target


def _middle(pattern: Pattern) -> tuple[float, float]:
    if pattern.y is None:
        raise AodlabError("This needs two axes.")
    x, y = (float(t.frequency.min() + t.frequency.max()) / 2 for t in pattern._axes)
    return x, y


def _circle(pattern: Pattern, radius: float, duration: float, efficiency: float) -> Sequence:
    return patterns.circle(center=_middle(pattern), radius=radius, duration=duration, efficiency=efficiency)


def _lissajous(
    pattern: Pattern, radius: float, x_turns: int, y_turns: int, duration: float, efficiency: float
) -> Sequence:
    return patterns.lissajous(
        center=_middle(pattern), radius=radius, turns=(x_turns, y_turns), duration=duration, efficiency=efficiency
    )


def _polyline(pattern: Pattern, offsets_mhz: str, duration: float, efficiency: float) -> Sequence:
    try:
        points = np.array(
            [
                [float(v) for v in re.split(r"[ ,]+", corner.strip())]
                for corner in offsets_mhz.split(";")
                if corner.strip()
            ]
        )
        corners = points.reshape(len(points), 2) * MHz + _middle(pattern)
    except ValueError:
        raise AodlabError("Give the corners as pairs in MHz from the centre, such as 0 0; 5 0; 5 5.") from None
    return patterns.polyline(corners, duration=duration, efficiency=efficiency)


def _raster(pattern: Pattern, picture: bytes, span: float, lines: int, line_time: float, efficiency: float) -> Sequence:
    return patterns.raster(
        picture or chart(), center=_middle(pattern), span=span, lines=lines, line_time=line_time, efficiency=efficiency
    )


def _transport(pattern: Pattern, loading: float, seed: int, speed: float, efficiency: float) -> Sequence:
    shape = (1 if pattern.y is None else len(pattern.y), len(pattern.x))
    atoms = np.random.default_rng(abs(seed)).random(shape) < number("loading", loading, 0, 1)
    plan = patterns.plan_transport(pattern, atoms, central_target(shape, 0.35), speed=speed, efficiency=efficiency)
    if not plan.filled:
        raise AodlabError(f"This loading is {plan.missing} atoms short of filling the middle of the array.")
    return plan.sequence


_PATH = (Parameter("duration", 1 * ms, "µs"), Parameter("efficiency", 0.3, "%"))
circle = Generator("Circle", _circle, (Parameter("radius", 10 * MHz, "MHz"), *_PATH))
lissajous = Generator(
    "Lissajous",
    _lissajous,
    (Parameter("radius", 10 * MHz, "MHz"), Parameter("x_turns", 3), Parameter("y_turns", 2), *_PATH),
)
polyline = Generator("Polyline", _polyline, (Parameter("offsets_mhz", "-8 -6; 8 -6; 0 8; -8 -6"), *_PATH))
raster = Generator(
    "Paint a picture",
    _raster,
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
    _transport,
    (
        Parameter("loading", 0.55, "%"),
        Parameter("seed", 0),
        Parameter("speed", 0.1 * MHz / us, "MHz/µs"),
        Parameter("efficiency", 1e-3, "%"),
    ),
)
