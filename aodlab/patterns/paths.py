"""Sequences that move a single spot along a path."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from aodlab.base.arguments import integer, number, positive, real_array
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.patterns import unit_warnings
from aodlab.patterns.pattern import Pair, Pattern, checked_pair
from aodlab.patterns.profiles import ProfilePair
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.tones import Segment, Tones

_SEGMENTS_PER_PERIOD = 16  # This keeps the error of a path below 1e-7 of its radius.
_MAX_TURNS = 1000
_MAX_CORNERS = 10_000

# This matrix turns the value, slope and curvature at u = 0 and at u = 1 into the quintic that has them.
_HERMITE = np.linalg.inv(
    [
        [np.polynomial.Polynomial.basis(power).deriv(order)(u) for power in range(6)]
        for u in (0, 1)
        for order in range(3)
    ]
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
    """Move one spot once along a closed Lissajous figure.

    With the radii (rx, ry) and the turns (a, b), the spot's offset from the centre is
    x = rx cos(2π a t / duration + phase) and y = ry sin(2π b t / duration).

    Parameters
    ----------
    center : float or tuple of float
        The centre of the figure in Hz, as one value for both axes or an (x, y) pair.
    radius : float or tuple of float
        The amplitude of the motion in Hz, as one value for both axes or an (x, y) pair.
    duration : float
        The time for the whole figure, in seconds.
    efficiency : float
        The fraction of the input light in the spot.
    turns : tuple of int, default (3, 2)
        The number of oscillations in x and in y, each from 1 to 1000.
    phase : float, default 0
        The start phase of the motion in x, in radians.

    Returns
    -------
    Sequence
        The path. It ends where it starts, so it can be repeated without a jump.

    Raises
    ------
    AodlabError
        If the duration is not positive, the efficiency is negative, or the turns are not whole numbers in range.

    Warns
    -----
    AodlabWarning
        If the larger radius is under 1 kHz or the duration is 20 s or more, which suggests that a unit is missing.

    Examples
    --------
    >>> from aodlab.patterns import lissajous
    >>> lissajous(center=101 * MHz, radius=(8 * MHz, 5 * MHz), duration=600 * us, efficiency=0.3)
    <Sequence: 48 segments, 600 µs>
    """
    turn_counts = [integer("turns", count, 1, _MAX_TURNS) for count in checked_pair("turns", turns)]
    segment_count = _SEGMENTS_PER_PERIOD * max(turn_counts)
    level = number("efficiency", efficiency, 0)
    radii = checked_pair("radius", radius)
    unit_warnings.check_distance("radius", max(radii, key=abs))
    duration = positive("duration", duration, unit=" s")
    unit_warnings.check_duration("duration", duration)
    x_phase = number("phase", phase, unit=" rad")
    y_phase = -np.pi / 2  # This turns the cosine into a sine.
    x_center, y_center = checked_pair("center", center)
    x_series = _cosine_series(x_center, radii[0], turn_counts[0], x_phase, segment_count)
    y_series = _cosine_series(y_center, radii[1], turn_counts[1], y_phase, segment_count)
    seconds = duration / segment_count
    return Sequence(
        Segment(seconds, Tones([x], level), Tones([y], 1.0)) for x, y in zip(x_series, y_series, strict=True)
    )


def _cosine_series(center: float, amplitude: float, turns: int, phase: float, segment_count: int) -> Floats:
    """Return a quintic for each segment, such that together they follow center + amplitude cos(angle)."""
    angle_step = 2 * np.pi * turns / segment_count
    angle = phase + angle_step * np.arange(segment_count + 1)
    value = center + amplitude * np.cos(angle)
    slope = -amplitude * angle_step * np.sin(angle)
    curvature = -amplitude * angle_step**2 * np.cos(angle)
    knots = np.stack([value, slope, curvature], axis=1)
    return np.asarray(np.hstack([knots[:-1], knots[1:]]) @ _HERMITE.T)


def circle(*, center: Pair, radius: float, duration: float, efficiency: float) -> Sequence:
    """Move one spot once around a circle at a constant speed.

    The spot starts at its highest x frequency, and first moves towards higher y frequencies.

    Parameters
    ----------
    center : float or tuple of float
        The centre of the circle in Hz, as one value for both axes or an (x, y) pair.
    radius : float
        The radius in Hz.
    duration : float
        The time for one turn, in seconds.
    efficiency : float
        The fraction of the input light in the spot.

    Returns
    -------
    Sequence
        The path. It ends where it starts, so it can be repeated without a jump.

    Raises
    ------
    AodlabError
        If the duration is not positive, or the efficiency is negative.

    Warns
    -----
    AodlabWarning
        If the radius is under 1 kHz or the duration is 20 s or more, which suggests that a unit is missing.

    Examples
    --------
    >>> from aodlab.patterns import circle
    >>> circle(center=101 * MHz, radius=8 * MHz, duration=500 * us, efficiency=0.3)
    <Sequence: 16 segments, 500 µs>
    """
    radius = number("radius", radius, unit=" Hz")
    return lissajous(center=center, radius=radius, duration=duration, efficiency=efficiency, turns=(1, 1))


def polyline(points: ArrayLike, *, duration: float, efficiency: float, profile: ProfilePair = "linear") -> Sequence:
    """Move one spot along straight lines through a series of points.

    Parameters
    ----------
    points : array_like
        From 2 to 10,000 pairs of (x, y) frequencies, in Hz.
    duration : float
        The time for the whole path, in seconds. Each line gets a share in proportion to its length.
    efficiency : float
        The fraction of the input light in the spot.
    profile : str, callable, Profile or tuple, default "linear"
        The profile of each line, as in ``aodlab.Sequence.move``. With "linear" the speed is constant, and with
        "minimum_jerk" the spot stops at each point.

    Returns
    -------
    Sequence
        The path from the first point to the last.

    Raises
    ------
    AodlabError
        If the points have the wrong shape or are all the same, the duration is not positive, or the profile is not
        valid for a move.

    Examples
    --------
    >>> from aodlab.patterns import polyline
    >>> corners = np.array([(95, 95), (105, 95), (105, 100)]) * MHz
    >>> list(polyline(corners, duration=300 * us, efficiency=0.3))
    [<Segment: 200 µs, 1 × 1 tones>, <Segment: 100 µs, 1 × 1 tones>]
    """
    corners = real_array("points", points, "Hz")
    if corners.ndim != 2 or corners.shape[1] != 2 or not 2 <= len(corners) <= _MAX_CORNERS:
        raise AodlabError(f"points has the shape {corners.shape}; it must be 2 to {_MAX_CORNERS:,} pairs of (x, y).")
    spots = [Pattern(Tones(x, efficiency), Tones(y, 1.0)) for x, y in corners]
    lengths = np.hypot(*np.diff(corners, axis=0).T)
    if not lengths.any():
        raise AodlabError("All points of the path are the same.")
    seconds = positive("duration", duration, unit=" s")
    total_length = lengths.sum()
    sequence = Sequence.start(spots[0])
    for spot, length in zip(spots[1:], lengths, strict=True):
        if length:
            sequence = sequence.move(spot, seconds * length / total_length, profile)
    return sequence
