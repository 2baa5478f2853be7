"""The functions behind the workbench's built-in generators.

Each takes the pattern that is playing and the values of a form, and builds a sequence around that pattern.
"""

import re

import numpy as np

from aodlab.base.arguments import number
from aodlab.base.errors import AodlabError
from aodlab.base.units import MHz, plural
from aodlab.patterns import editing, paths, raster_scan
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.transport import Mask, central_target, plan_transport

_TARGET_SHARE = 0.35  # the fraction of the sites that the transport generator fills


def _centre_of(pattern: Pattern) -> tuple[float, float]:
    if pattern.y is None:
        raise AodlabError("This needs two axes.")
    return editing.centre(pattern.x), editing.centre(pattern.y)


def circle(pattern: Pattern, radius: float, duration: float, efficiency: float) -> Sequence:
    return paths.circle(center=_centre_of(pattern), radius=radius, duration=duration, efficiency=efficiency)


def lissajous(
    pattern: Pattern, radius: float, x_turns: int, y_turns: int, duration: float, efficiency: float
) -> Sequence:
    return paths.lissajous(
        center=_centre_of(pattern), radius=radius, turns=(x_turns, y_turns), duration=duration, efficiency=efficiency
    )


def polyline(pattern: Pattern, offsets_mhz: str, duration: float, efficiency: float) -> Sequence:
    """Return a path through corners that are given in MHz from the pattern's centre, as in "0 0; 5 0; 5 5"."""
    corner_texts = [text.strip() for text in offsets_mhz.split(";") if text.strip()]
    try:
        offsets = np.array([[float(value) for value in re.split(r"[ ,]+", text)] for text in corner_texts])
        corners = offsets.reshape(len(offsets), 2) * MHz + _centre_of(pattern)
    except ValueError:
        raise AodlabError("Give the corners as pairs in MHz from the centre, such as 0 0; 5 0; 5 5.") from None
    return paths.polyline(corners, duration=duration, efficiency=efficiency)


def raster(pattern: Pattern, picture: bytes, span: float, lines: int, line_time: float, efficiency: float) -> Sequence:
    """Return a raster of the picture file's bytes, or of the example picture if they are empty."""
    return raster_scan.raster(
        picture or raster_scan.example_picture(),
        center=_centre_of(pattern),
        span=span,
        lines=lines,
        line_time=line_time,
        efficiency=efficiency,
    )


def random_occupancy(pattern: Pattern, loading: float, seed: int) -> Mask:
    """Return an occupancy in which each of the pattern's sites holds an atom with the probability `loading`."""
    shape = (1 if pattern.y is None else len(pattern.y), len(pattern.x))
    return np.random.default_rng(abs(seed)).random(shape) < number("loading", loading, 0, 1)


def transport(pattern: Pattern, loading: float, seed: int, speed: float, efficiency: float) -> Sequence:
    """Return the moves that fill the middle of the pattern's sites, starting from a random occupancy."""
    atoms = random_occupancy(pattern, loading, seed)
    rows, columns = atoms.shape
    target = central_target((rows, columns), _TARGET_SHARE)
    plan = plan_transport(pattern, atoms, target, speed=speed, efficiency=efficiency)
    if not plan.filled:
        raise AodlabError(f"This loading is {plural(plan.missing, 'atom')} short of filling the middle of the array.")
    return plan.sequence
