"""The uniformity of the spots in one frame. A monitor uses it, since it needs no control of the light."""

from itertools import product
from typing import NamedTuple

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.patterns.pattern import Pattern
from aodlab.procedures.spots import Spots, find_spots
from aodlab.procedures.trim import spot_targets

# The keywords of `find_spots` for each orientation of the camera. The first is upright.
_ORIENTATIONS = [
    {"transpose": transpose, "flip_y": flip_y, "flip_x": flip_x}
    for transpose, flip_y, flip_x in product((False, True), repeat=3)
]


class Uniformity(NamedTuple):
    """The position and the light of each lit spot that lies in the frame."""

    across: Floats  # as a fraction of the frame's width
    down: Floats  # as a fraction of the frame's height
    relative: Floats  # the light divided by its target, scaled to a mean of 1
    spread: float  # the standard deviation of `relative`


def measure_uniformity(image: Floats, pattern: Pattern, upright: bool = False) -> Uniformity:
    """Measure a pattern's spots in a frame.

    Unless the camera is known to be `upright`, the orientation that gives the smallest spread is assumed.
    """
    targets = spot_targets(pattern)
    is_symmetric = np.allclose(targets, targets[::-1]) and np.allclose(targets, targets[:, ::-1])
    candidates = []
    errors = []
    for orientation in _ORIENTATIONS[:1] if upright else _ORIENTATIONS:
        try:
            spots = find_spots(image, pattern, **orientation)
            candidates.append(_compare_with_targets(spots, targets, np.shape(image)))
        except AodlabError as error:
            errors.append(error)
        if candidates and is_symmetric:
            break
    if not candidates:
        raise errors[0]
    return min(candidates, key=lambda candidate: candidate.spread)


def _compare_with_targets(spots: Spots, targets: Floats, frame_shape: tuple[int, ...]) -> Uniformity:
    is_measured = (targets > 0) & np.isfinite(spots.power.values)
    relative = spots.power.values[is_measured] / targets[is_measured]
    relative /= relative.mean()
    columns, rows = spots.position(spots.power.frequency_x.values, spots.power.frequency_y.values[:, None])
    return Uniformity(
        across=(columns[is_measured] + 0.5) / frame_shape[1],
        down=(rows[is_measured] + 0.5) / frame_shape[0],
        relative=relative,
        spread=float(relative.std()),
    )
