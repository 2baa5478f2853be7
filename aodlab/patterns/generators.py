"""Paths, pictures and transport about the pattern that is playing: what aodlab's own generators build."""

import re

import numpy as np

from aodlab.base.arguments import number
from aodlab.base.errors import AodlabError
from aodlab.base.units import MHz
from aodlab.patterns import paths, raster_scan
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.transport import Mask, central_target, plan_transport


def _middle(pattern: Pattern) -> tuple[float, float]:
    if pattern.y is None:
        raise AodlabError("This needs two axes.")
    x, y = (float(t.frequency.min() + t.frequency.max()) / 2 for t in pattern.axes)
    return x, y


def circle(pattern: Pattern, radius: float, duration: float, efficiency: float) -> Sequence:
    return paths.circle(center=_middle(pattern), radius=radius, duration=duration, efficiency=efficiency)


def lissajous(
    pattern: Pattern, radius: float, x_turns: int, y_turns: int, duration: float, efficiency: float
) -> Sequence:
    return paths.lissajous(
        center=_middle(pattern), radius=radius, turns=(x_turns, y_turns), duration=duration, efficiency=efficiency
    )


def polyline(pattern: Pattern, offsets_mhz: str, duration: float, efficiency: float) -> Sequence:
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
    return paths.polyline(corners, duration=duration, efficiency=efficiency)


def raster(pattern: Pattern, picture: bytes, span: float, lines: int, line_time: float, efficiency: float) -> Sequence:
    return raster_scan.raster(
        picture or raster_scan.example_picture(),
        center=_middle(pattern),
        span=span,
        lines=lines,
        line_time=line_time,
        efficiency=efficiency,
    )


def random_occupancy(pattern: Pattern, loading: float, seed: int) -> Mask:
    shape = (1 if pattern.y is None else len(pattern.y), len(pattern.x))
    return np.random.default_rng(abs(seed)).random(shape) < number("loading", loading, 0, 1)


def transport(pattern: Pattern, loading: float, seed: int, speed: float, efficiency: float) -> Sequence:
    atoms = random_occupancy(pattern, loading, seed)
    plan = plan_transport(
        pattern, atoms, central_target((len(atoms), len(atoms.T)), 0.35), speed=speed, efficiency=efficiency
    )
    if not plan.filled:
        raise AodlabError(f"This loading is {plan.missing} atoms short of filling the middle of the array.")
    return plan.sequence
