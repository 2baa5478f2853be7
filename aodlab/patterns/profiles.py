"""The shapes of moves and ramps: curves that rise from 0 to 1 as u = t / duration does."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from aodlab.base.arguments import choice, number, positive, short_repr
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.patterns.piecewise import Piece, follow, part_of

_JERK = np.array([0.0, 0, 0, 10, -15, 6])
_CUBIC = np.array([0.0, 0, 3, -2, 0, 0])
_ROUNDING = 1e-12

# Those that are one power series. "sine" is the quintic with the ends, end slopes and top speed of (1 − cos πu) / 2.
PROFILES: dict[str, Floats] = {
    "linear": np.array([0.0, 1]),
    "minimum_jerk": _JERK,
    "sine": _CUBIC + (np.pi / 2 - 1.5) / (1.875 - 1.5) * (_JERK - _CUBIC),
}
PEAK_SPEED = {"linear": 1.0, "minimum_jerk": 1.875, "sine": np.pi / 2}
EXPONENTIAL = "exponential"  # no one curve: it depends on each tone's ratio of levels


class Profile:
    """Any `function` of u that leads from 0 at u = 0 to 1 at u = 1.

    It is followed by quintics, one segment each, to within `tolerance` of the whole way.
    """

    def __init__(self, function: Callable[[float], float], *, tolerance: float = 1e-4) -> None:
        if not callable(function):
            raise AodlabError(f"A Profile takes a function of u, not {short_repr(function)}.")
        tolerance = number("tolerance", tolerance, 1e-9, 0.1)
        first, last = _value(function, 0.0), _value(function, 1.0)
        if max(abs(first), abs(last - 1)) > tolerance / 2:
            raise AodlabError(f"A profile must lead from 0 to 1, but this one leads from {first:g} to {last:g}.")

        def curve(points: Floats) -> Floats:
            values = (np.array([[_value(function, u)] for u in points.tolist()]) - first) / (last - first)
            at_an_end = np.abs(values - np.rint(values)) < _ROUNDING
            return np.asarray(np.where(at_an_end, np.rint(values), values))

        self.pieces = follow(curve, lambda _: tolerance - max(abs(first), abs(last - 1)))

    @classmethod
    def cruise(cls, easing: float = 0.25) -> Self:
        """Constant speed between the two halves of a minimum-jerk move, which each take the share `easing`."""
        easing = positive("easing", easing, 0.5)
        speed = 1 / (1 - 2 * easing + 2 * easing / PEAK_SPEED["minimum_jerk"])
        eased = 2 * easing * speed / PEAK_SPEED["minimum_jerk"]  # the way made in both halves together
        jerk = [Piece(0.0, 1.0, eased * _JERK[None])]
        slowing = part_of(jerk, 0.5, 1.0)
        slowing[0, 0] += 1 - eased
        pieces = [
            Piece(0.0, easing, part_of(jerk, 0.0, 0.5)),
            Piece(easing, 1 - easing, np.array([[eased / 2, 1 - eased]])),
            Piece(1 - easing, 1.0, slowing),
        ]
        profile = cls.__new__(cls)
        profile.pieces = [piece for piece in pieces if piece.end > piece.start]
        return profile

    def __repr__(self) -> str:
        return f"<Profile: {len(self.pieces)} pieces>"


ProfileLike = str | Profile | Callable[[float], float]
ProfilePair = ProfileLike | tuple[ProfileLike, ProfileLike]
_NAMED = {name: [Piece(0.0, 1.0, series[None])] for name, series in PROFILES.items()}
_NAMED["cruise"] = Profile.cruise().pieces
MOVE_PROFILES = tuple(_NAMED)
RAMP_PROFILES = (*_NAMED, EXPONENTIAL)


def _value(function: Callable[[float], float], u: float) -> float:
    return number(f"The profile at u = {u:g}", function(u))


def pieces_of(shape: Any) -> list[Piece]:
    if isinstance(shape, Profile):
        return shape.pieces
    if callable(shape):
        return Profile(shape).pieces
    if isinstance(shape, str) and shape == EXPONENTIAL:
        raise AodlabError('The profile "exponential" is for a whole ramp, not for a move or a single axis.')
    return _NAMED[choice("profile", shape, RAMP_PROFILES)]


def for_each_axis(shapes: Any, axes: int) -> list[list[Piece]]:
    if not isinstance(shapes, tuple | list):
        return [pieces_of(shapes)] * axes
    if len(shapes) != axes:
        raise AodlabError(f"There are {len(shapes)} profiles for {axes} axes; give one, or one for each axis.")
    return [pieces_of(shape) for shape in shapes]


def between(start: Floats, end: Floats, profile: Floats) -> Floats:
    """Each tone's series, as a profile's series takes it from `start` towards `end`."""
    if start is end:
        return start
    series: Floats = (end - start)[:, None].dot(profile[None])
    series[:, 0] += start
    return series
