"""The shapes of moves and ramps, as power series in u that rise from 0 to 1."""

import numpy as np

from aodlab._errors import Floats, choice

_JERK = np.array([0.0, 0, 0, 10, -15, 6])
_CUBIC = np.array([0.0, 0, 3, -2, 0, 0])

# "sine" is the quintic with the ends, end slopes and top speed of (1 − cos πu) / 2.
PROFILES: dict[str, Floats] = {
    "linear": np.array([0.0, 1]),
    "minimum_jerk": _JERK,
    "sine": _CUBIC + (np.pi / 2 - 1.5) / 0.375 * (_JERK - _CUBIC),
}
TOP_SPEED = {"linear": 1.0, "minimum_jerk": 1.875, "sine": np.pi / 2}


def profile_named(name: str) -> Floats:
    return PROFILES[choice("profile", name, PROFILES)]


def between(start: Floats, end: Floats, profile: Floats) -> Floats:
    """Each tone's series from `start` to `end`."""
    if start is end:
        return start
    series: Floats = (end - start)[:, None].dot(profile[None])
    series[:, 0] = start
    return series
