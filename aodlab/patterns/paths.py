"""Paths for a single spot. Positions are (x, y) in Hz, and durations in seconds."""

import numpy as np
from numpy.typing import ArrayLike

from aodlab.base.arguments import integer, number, positive, real_array
from aodlab.base.errors import AodlabError
from aodlab.patterns import unit_warnings
from aodlab.patterns.pattern import Pair, Pattern, pair
from aodlab.patterns.profiles import ProfilePair
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.tones import Segment, Tones

_PIECES = 16  # for each period, which keeps the path within 1e-7 of its radius
# The quintic with given value, slope and curvature at u = 0 and at u = 1.
_HERMITE = np.linalg.inv(
    [[np.polynomial.Polynomial.basis(k).deriv(d)(u) for k in range(6)] for u in (0, 1) for d in range(3)]
)


def lissajous(
    *,
    center: Pair,
    radius: Pair,
    duration: float,
    efficiency: float,
    turns: tuple[int, int] = (3, 2),
    phase: float = 0.0,
) -> Sequence:
    """The closed path x = rx cos(2π a t / duration + phase), y = ry sin(2π b t / duration), with `turns` (a, b)."""
    counts = [integer("turns", n, 1, 1000) for n in pair("turns", turns)]
    pieces = _PIECES * max(counts)
    light = number("efficiency", efficiency, 0)
    unit_warnings.check_distance("radius", max(pair("radius", radius), key=abs))
    unit_warnings.check_duration("duration", positive("duration", duration))
    axes = []
    offsets = (number("phase", phase), -np.pi / 2)
    for middle, size, count, offset in zip(
        pair("center", center), pair("radius", radius), counts, offsets, strict=True
    ):
        step = 2 * np.pi * count / pieces
        angle = offset + step * np.arange(pieces + 1)
        knots = np.stack(
            [middle + size * np.cos(angle), -size * step * np.sin(angle), -size * step**2 * np.cos(angle)], 1
        )
        axes.append(np.hstack([knots[:-1], knots[1:]]) @ _HERMITE.T)
    seconds = duration / pieces
    return Sequence(Segment(seconds, Tones([x], light), Tones([y], 1.0)) for x, y in zip(*axes, strict=True))


def circle(*, center: Pair, radius: float, duration: float, efficiency: float) -> Sequence:
    """Once round a circle at a steady speed, from its highest x."""
    return lissajous(
        center=center, radius=number("radius", radius), duration=duration, efficiency=efficiency, turns=(1, 1)
    )


def polyline(points: ArrayLike, *, duration: float, efficiency: float, profile: ProfilePair = "linear") -> Sequence:
    """From point to point, with each leg's time in proportion to its length. "minimum_jerk" stops at each corner."""
    corners = real_array("points", points)
    if corners.ndim != 2 or corners.shape[1] != 2 or not 2 <= len(corners) <= 10_000:
        raise AodlabError(f"points has the shape {corners.shape}; it must be 2 to 10,000 pairs of (x, y).")
    spots = [Pattern(Tones(x, efficiency), Tones(y, 1.0)) for x, y in corners]
    lengths = np.hypot(*np.diff(corners, axis=0).T)
    if not lengths.any():
        raise AodlabError("All points of the path are the same.")
    sequence = Sequence.start(spots[0])
    for spot, length in zip(spots[1:], lengths, strict=True):
        if length:
            sequence = sequence.move(spot, positive("duration", duration) * length / lengths.sum(), profile)
    return sequence
