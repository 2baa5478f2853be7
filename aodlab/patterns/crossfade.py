"""How the light gets from one pattern to another without disturbing the spots that both have alike.

Spot (i, j) gets x_i · y_j, so a pattern stays the same when a factor moves from one axis to the other. The way
between two patterns does not: if x rises while y falls, their product bulges.
"""

from typing import NamedTuple

import numpy as np

from aodlab.base.types import Floats

_SAME = 1e-9  # relative
_MOST_BULGE = 2e-3  # of a spot's light
_DARK_RATIO = 100.0  # an exponential never reaches darkness, so it falls by this much, and is then lowered to meet it


class Fade(NamedTuple):
    """The levels of one axis's tones at both ends."""

    start: Floats
    end: Floats

    @property
    def ratios(self) -> Floats:
        """Of the tones that are lit at both ends."""
        lit = (self.start > 0) & (self.end > 0)
        return self.end[lit] / self.start[lit]


def equalise_fades(x: Fade, y: Fade) -> tuple[Fade, Fade]:
    """The same two patterns, written so that as many tones as possible keep their level."""
    if min(levels.min(initial=0) for levels in (*x, *y)) < 0:
        return x, y  # left as they are, to be refused
    # From and to darkness only x changes, so that the light follows the profile rather than its square.
    if not (x.start.any() and y.start.any()):
        return Fade(0 * x.start, x.end), Fade(y.end, y.end)
    if not (x.end.any() and y.end.any()):
        return Fade(x.start, 0 * x.end), Fade(y.start, y.start)
    factor = _factor_to_move(x, y)
    return _without_rounding(x.start, x.end * factor), _without_rounding(y.start, y.end / factor)


def _factor_to_move(x: Fade, y: Fade) -> float:
    """From y to x."""
    by_column, by_row = x.ratios, y.ratios
    if _all_alike(by_row):
        return float(by_row[0])
    if _all_alike(by_column):
        return float(1 / by_column[0])
    kept_in_row = (np.abs(np.outer(by_row, by_column) - 1) < _SAME).sum(axis=1)
    if kept_in_row.any():
        return float(by_row[kept_in_row.argmax()])
    return float(y.end.sum() / y.start.sum())


def _all_alike(ratios: Floats) -> bool:
    return len(ratios) > 0 and bool(np.ptp(ratios) <= _SAME * ratios[0])


def _without_rounding(start: Floats, end: Floats) -> Fade:
    same = np.abs(end - start) <= _SAME * start
    return Fade(start, start if same.all() else np.where(same, start, end))


def overshoots(x: Fade, y: Fade) -> bool:
    """Whether straight paths would take some spot beyond the brighter of its two ends."""
    if x.start is x.end or y.start is y.end:
        return False
    # A spot's light, over its start, is (1 + a s)(1 + b s).
    a = np.unique(x.ratios)[:, None] - 1
    b = np.unique(y.ratios) - 1
    opposed = a * b < 0
    summit = np.clip(-(a + b) / np.where(opposed, 2 * a * b, np.inf), 0, 1)
    brightest = (1 + a * summit) * (1 + b * summit)
    return bool((brightest > (1 + _MOST_BULGE) * np.maximum(1, (1 + a) * (1 + b))).any())


def geometric(fade: Fade, way: Floats) -> Floats:
    """Levels [point, tone] that change by equal factors as `way` [point, 1] goes from 0 to 1.

    The product of two such paths is another, so every spot that is lit at both ends goes straight from one to the
    other. A tone that is dark at either end follows `way` itself.
    """
    lit = (fade.start > 0) & (fade.end > 0)
    ratio = np.where(lit, fade.end, 1) / np.where(lit, fade.start, 1)
    return np.where(lit, fade.start * ratio**way, fade.start + (fade.end - fade.start) * way)


def exponential(fade: Fade, u: Floats) -> Floats:
    """The same in time, with an exponential for the tones that come from darkness or go to it too."""
    rising = (_DARK_RATIO**u - 1) / (_DARK_RATIO - 1)
    falling = (_DARK_RATIO ** (1 - u) - 1) / (_DARK_RATIO - 1)
    lit = (fade.start > 0) & (fade.end > 0)
    return np.where(lit, geometric(fade, u), fade.end * rising + fade.start * falling)
