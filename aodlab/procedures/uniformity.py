"""Each spot's light in one picture, with no say over what is shown: for watching."""

from itertools import product
from typing import NamedTuple

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.patterns.pattern import Pattern
from aodlab.procedures.spots import Spots, find_spots

_MOUNTINGS = [
    dict(zip(("transpose", "flip_y", "flip_x"), bits, strict=True)) for bits in product((False, True), repeat=3)
]


class Uniformity(NamedTuple):
    """Of the lit spots."""

    across: Floats  # as shares of the picture's width and height
    down: Floats
    relative: Floats  # light over target, about a mean of 1
    spread: float


def measure_uniformity(image: Floats, pattern: Pattern, upright: bool = False) -> Uniformity:
    """Unless the camera is known to be `upright`, it is taken to be mounted in the way that fits best."""
    target = np.outer(1.0 if pattern.y is None else pattern.y.efficiency, pattern.x.efficiency)
    is_symmetric = np.allclose(target, target[::-1]) and np.allclose(target, target[:, ::-1])
    found, refusals = [], []
    for mounting in _MOUNTINGS[: 1 if upright else None]:
        try:
            found.append(_surveyed(find_spots(image, pattern, **mounting), target, np.shape(image)))
        except AodlabError as error:
            refusals.append(error)
        if found and is_symmetric:
            break
    if not found:
        raise refusals[0]
    return min(found, key=lambda one: one.spread)


def _surveyed(spots: Spots, target: Floats, shape: tuple[int, ...]) -> Uniformity:
    known = (target > 0) & np.isfinite(spots.power.values)
    relative = spots.power.values[known] / target[known]
    relative /= relative.mean()
    columns, rows = spots.position(spots.power.frequency_x.values, spots.power.frequency_y.values[:, None])
    return Uniformity(
        (columns[known] + 0.5) / shape[1], (rows[known] + 0.5) / shape[0], relative, float(relative.std())
    )
