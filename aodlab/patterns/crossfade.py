"""The levels on the way from one pattern to another, chosen so that spots which both share keep their light.

Spot (i, j) gets the light x_i · y_j, so a pattern stays the same when a factor moves from one axis to the other. The
path between two patterns does not stay the same: if x rises linearly while y falls, their product overshoots.
"""

from typing import NamedTuple

import numpy as np

from aodlab.base.types import Floats

_RELATIVE_TOLERANCE = 1e-9  # Levels or ratios that differ by less than this count as equal.
_MAX_OVERSHOOT = 2e-3  # as a fraction of a spot's light
# An exponential never reaches zero. A fade to darkness spans this ratio, and is then lowered to meet zero.
_DARK_RATIO = 100.0


class Fade(NamedTuple):
    """The levels of one axis's tones at the start and at the end of a step.

    If `start` and `end` are the same object, the levels are known to be constant.
    """

    start: Floats
    end: Floats

    @property
    def ratios(self) -> Floats:
        """The end level divided by the start level, for the tones that are lit at both ends."""
        lit = (self.start > 0) & (self.end > 0)
        return self.end[lit] / self.start[lit]


def balance_fades(x: Fade, y: Fade) -> tuple[Fade, Fade]:
    """Return fades between the same two patterns in which as many tones as possible keep their level."""
    if min(levels.min(initial=0) for levels in (*x, *y)) < 0:
        return x, y  # Negative levels are left as they are, so that the engine's check can name them.
    # From and to darkness only x changes, so that the light follows the profile rather than its square.
    starts_dark = not (x.start.any() and y.start.any())
    if starts_dark:
        return Fade(0 * x.start, x.end), Fade(y.end, y.end)
    ends_dark = not (x.end.any() and y.end.any())
    if ends_dark:
        return Fade(x.start, 0 * x.end), Fade(y.start, y.start)
    factor = _balancing_factor(x, y)
    return _fade_ignoring_rounding(x.start, x.end * factor), _fade_ignoring_rounding(y.start, y.end / factor)


def _balancing_factor(x: Fade, y: Fade) -> float:
    """Return the factor to move from the end levels of y to those of x."""
    column_ratios = x.ratios
    row_ratios = y.ratios
    if _all_equal(row_ratios):
        return float(row_ratios[0])  # This makes y constant.
    if _all_equal(column_ratios):
        return float(1 / column_ratios[0])  # This makes x constant.
    spot_is_unchanged = np.abs(np.outer(row_ratios, column_ratios) - 1) < _RELATIVE_TOLERANCE
    unchanged_per_row = spot_is_unchanged.sum(axis=1)
    if unchanged_per_row.any():
        return float(row_ratios[unchanged_per_row.argmax()])  # The row with the most unchanged spots is constant.
    return float(y.end.sum() / y.start.sum())  # The total of y is constant.


def _all_equal(ratios: Floats) -> bool:
    return len(ratios) > 0 and bool(np.ptp(ratios) <= _RELATIVE_TOLERANCE * ratios[0])


def _fade_ignoring_rounding(start: Floats, end: Floats) -> Fade:
    """Return a fade in which the levels that differ only by rounding are exactly constant."""
    unchanged = np.abs(end - start) <= _RELATIVE_TOLERANCE * start
    return Fade(start, start if unchanged.all() else np.where(unchanged, start, end))


def overshoots(x: Fade, y: Fade) -> bool:
    """Return whether linear fades would make any spot brighter than it is at the brighter of its two ends."""
    if x.start is x.end or y.start is y.end:
        return False
    # At the progress s, a spot has (1 + a s)(1 + b s) times its start light. Here a is the relative change of its
    # column and b that of its row. If their signs differ, the product has a maximum at s = −(a + b) / (2 a b).
    a = np.unique(x.ratios)[:, None] - 1
    b = np.unique(y.ratios) - 1
    signs_differ = a * b < 0
    s = np.clip(-(a + b) / np.where(signs_differ, 2 * a * b, np.inf), 0, 1)
    peak = (1 + a * s) * (1 + b * s)
    brighter_end = np.maximum(1, (1 + a) * (1 + b))
    return bool((peak > (1 + _MAX_OVERSHOOT) * brighter_end).any())


def geometric_levels(fade: Fade, progress: Floats) -> Floats:
    """Return levels, indexed [point, tone], that change by equal factors as `progress` goes from 0 to 1.

    `progress` has the shape (points, 1). The product of two geometric fades is geometric too, so no spot that is lit at
    both ends overshoots. A tone that is dark at either end is linear in the progress.
    """
    lit = (fade.start > 0) & (fade.end > 0)
    ratio = np.where(lit, fade.end, 1) / np.where(lit, fade.start, 1)
    return np.where(lit, fade.start * ratio**progress, fade.start + (fade.end - fade.start) * progress)


def exponential_levels(fade: Fade, u: Floats) -> Floats:
    """Return levels that are exponential in time, even for the tones that start or end dark.

    `u` has the shape (points, 1), and the result is indexed [point, tone].
    """
    rising = (_DARK_RATIO**u - 1) / (_DARK_RATIO - 1)
    falling = (_DARK_RATIO ** (1 - u) - 1) / (_DARK_RATIO - 1)
    lit = (fade.start > 0) & (fade.end > 0)
    return np.where(lit, geometric_levels(fade, u), fade.end * rising + fade.start * falling)
