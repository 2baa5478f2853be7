"""The profiles of moves and ramps: curves that lead from 0 to 1 while u = t / duration does."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from aodlab.base.arguments import choice, number, positive, short_repr
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.patterns.piecewise import PolynomialPiece, approximate, series_over

# The coefficients of power series in u, lowest power first.
_MINIMUM_JERK = np.array([0.0, 0, 0, 10, -15, 6])
_SMOOTHSTEP = np.array([0.0, 0, 3, -2, 0, 0])

# The highest speed of a profile, as a multiple of its mean speed.
PEAK_SPEED = {"linear": 1.0, "minimum_jerk": 1.875, "sine": np.pi / 2}
_SMOOTHSTEP_PEAK_SPEED = 1.5

# "sine" is the quintic that has the end values, the end slopes and the peak speed of (1 − cos πu) / 2. It is a
# weighted mean of the two series above.
_SINE_WEIGHT = (PEAK_SPEED["sine"] - _SMOOTHSTEP_PEAK_SPEED) / (PEAK_SPEED["minimum_jerk"] - _SMOOTHSTEP_PEAK_SPEED)

# The profiles that are a single power series, and so need only one segment.
PROFILES: dict[str, Floats] = {
    "linear": np.array([0.0, 1]),
    "minimum_jerk": _MINIMUM_JERK,
    "sine": _SMOOTHSTEP + _SINE_WEIGHT * (_MINIMUM_JERK - _SMOOTHSTEP),
}
# This profile is not one fixed curve, since it depends on the ratio of each tone's start and end levels.
EXPONENTIAL = "exponential"

_ROUNDING_ERROR = 1e-12


class Profile:
    """A custom curve along which a move or a ramp progresses.

    The curve is approximated by polynomials of degree five, each of which becomes one segment. ``Sequence.move`` and
    ``Sequence.ramp`` also take a plain function. Make a ``Profile`` to choose the tolerance, or to approximate the
    function only once for many steps.

    Parameters
    ----------
    function : callable
        Takes u = t / duration as a float, and returns the fraction of the change that is complete. It must return 0 at
        u = 0 and 1 at u = 1, to within half the tolerance. In between it may overshoot.
    tolerance : float, default 1e-4
        The largest error of the approximation as a fraction of the whole change, from 1e-9 to 0.1.

    Raises
    ------
    AodlabError
        If the function does not lead from 0 to 1, returns anything but finite numbers, or turns too sharply to be
        approximated within the tolerance.

    Examples
    --------
    >>> from aodlab.patterns import Profile
    >>> accelerating = Profile(lambda u: u**2)
    >>> spot = Pattern.grid(1, 1, spacing=0, center=100 * MHz, efficiency=0.3)
    >>> sequence = Sequence.start(spot).move(spot.shifted(x=4 * MHz), 200 * us, accelerating)
    >>> sequence.at(100 * us).x.frequency / MHz
    array([101.])
    """

    def __init__(self, function: Callable[[float], float], *, tolerance: float = 1e-4) -> None:
        if not callable(function):
            raise AodlabError(f"A Profile takes a function of u, not {short_repr(function)}.")
        tolerance = number("tolerance", tolerance, 1e-9, 0.1)
        first = _checked_value(function, 0.0)
        last = _checked_value(function, 1.0)
        end_error = max(abs(first), abs(last - 1))
        if end_error > tolerance / 2:
            raise AodlabError(f"A profile must lead from 0 to 1, but this one leads from {first:g} to {last:g}.")

        def normalised_curve(points: Floats) -> Floats:
            """Return the function's values, rescaled to lead from exactly 0 to exactly 1."""
            values = np.array([[_checked_value(function, u)] for u in points.tolist()])
            values = (values - first) / (last - first)
            nearly_whole = np.abs(values - np.rint(values)) < _ROUNDING_ERROR
            return np.asarray(np.where(nearly_whole, np.rint(values), values))

        self.pieces = approximate(normalised_curve, lambda _: tolerance - end_error)

    @classmethod
    def cruise(cls, easing: float = 0.25) -> Self:
        """Make a profile that speeds up, keeps a constant speed, and slows down.

        It speeds up like the first half of a minimum-jerk move, and slows down like the second half.

        Parameters
        ----------
        easing : float, default 0.25
            The fraction of the duration that is spent speeding up, and again slowing down. It must be above 0 and at
            most 0.5, which gives a plain minimum-jerk move.

        Returns
        -------
        Profile
            The profile. With the default easing it is the same as the profile "cruise".

        Raises
        ------
        AodlabError
            If the easing is out of range.

        Examples
        --------
        >>> from aodlab.patterns import Profile
        >>> Profile.cruise(0.1)
        <Profile: 3 pieces>
        """
        easing = positive("easing", easing, 0.5)
        cruise_speed = 1 / (1 - 2 * easing + 2 * easing / PEAK_SPEED["minimum_jerk"])
        # This is the distance that is covered while speeding up and slowing down together.
        eased_distance = 2 * easing * cruise_speed / PEAK_SPEED["minimum_jerk"]
        cruise_distance = 1 - eased_distance
        minimum_jerk = [PolynomialPiece(0.0, 1.0, eased_distance * _MINIMUM_JERK[None])]
        speeding_up = series_over(minimum_jerk, 0.0, 0.5)
        cruising = np.array([[eased_distance / 2, cruise_distance]])
        slowing_down = series_over(minimum_jerk, 0.5, 1.0)
        slowing_down[0, 0] += cruise_distance
        pieces = [
            PolynomialPiece(0.0, easing, speeding_up),
            PolynomialPiece(easing, 1 - easing, cruising),
            PolynomialPiece(1 - easing, 1.0, slowing_down),
        ]
        profile = cls.__new__(cls)
        profile.pieces = [piece for piece in pieces if piece.end > piece.start]
        return profile

    def __repr__(self) -> str:
        return f"<Profile: {len(self.pieces)} pieces>"


ProfileLike = str | Profile | Callable[[float], float]
ProfilePair = ProfileLike | tuple[ProfileLike, ProfileLike]
_PIECES_BY_NAME = {name: [PolynomialPiece(0.0, 1.0, series[None])] for name, series in PROFILES.items()}
_PIECES_BY_NAME["cruise"] = Profile.cruise().pieces
MOVE_PROFILES = tuple(_PIECES_BY_NAME)
RAMP_PROFILES = (*_PIECES_BY_NAME, EXPONENTIAL)


def _checked_value(function: Callable[[float], float], u: float) -> float:
    return number(f"The profile at u = {u:g}", function(u))


def refuse_exponential(profile: object) -> None:
    if isinstance(profile, str) and profile == EXPONENTIAL:
        raise AodlabError('The profile "exponential" is for a whole ramp, not for a move or a single axis.')


def pieces_of(profile: Any) -> list[PolynomialPiece]:
    """Return the polynomial pieces of a profile that is given as a Profile, a function or a name."""
    if isinstance(profile, Profile):
        return profile.pieces
    if callable(profile):
        return Profile(profile).pieces
    refuse_exponential(profile)
    return _PIECES_BY_NAME[choice("profile", profile, RAMP_PROFILES)]


def pieces_per_axis(profiles: Any, axis_count: int) -> list[list[PolynomialPiece]]:
    """Return the pieces for each axis, given one profile for all axes or one for each."""
    if not isinstance(profiles, tuple | list):
        return [pieces_of(profiles)] * axis_count
    if len(profiles) != axis_count:
        raise AodlabError(f"There are {len(profiles)} profiles for {axis_count} axes; give one, or one for each axis.")
    return [pieces_of(profile) for profile in profiles]


def interpolate_series(start: Floats, end: Floats, profile: Floats) -> Floats:
    """Return each tone's power series for start + (end − start) p(u), where ``profile`` is the series of p(u).

    If ``start`` and ``end`` are the same object, the constants are returned as they are.
    """
    if start is end:
        return start
    series: Floats = (end - start)[:, None].dot(profile[None])
    series[:, 0] += start
    return series
