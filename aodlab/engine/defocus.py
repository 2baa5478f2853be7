"""The defocus that a chirp causes, and the warning about it.

The sound takes time to cross the beam, so a chirp makes the AOD act as a cylindrical lens. In fast moves, that heats an
atom far more than the acceleration does.
"""

import math

from aodlab.base.errors import warn
from aodlab.base.units import MHz, us

_MAX_DEFOCUS = 1.0  # Rayleigh ranges
_NEW_WARNING_FACTOR = 1.25  # The warning is given again only for a defocus that is this many times as large.


def defocus_of(chirp: float, transit: float) -> float:
    """Return the shift of the focus in Rayleigh ranges, for a chirp in Hz per second and a transit time in seconds."""
    return math.pi * chirp * transit**2


class DefocusWarner:
    """Warns of sequences that defocus the traps. It remembers what it has said, since a lab plays thousands of them."""

    def __init__(self) -> None:
        self._threshold = _MAX_DEFOCUS

    def check(self, chirp: float, transit: float | None) -> None:
        """Warn if this chirp is too fast. Without a transit time, nothing is known and nothing is said."""
        if transit is None or (defocus := defocus_of(chirp, transit)) <= self._threshold:
            return
        self._threshold = _NEW_WARNING_FACTOR * defocus
        warn(
            f"This sequence defocuses the traps by {defocus:.1f} Rayleigh ranges, which can heat or lose atoms. Its "
            f"fastest chirp is {chirp * us / MHz:.3g} MHz/µs, and one Rayleigh range is "
            f"{chirp / defocus * us / MHz:.3g} MHz/µs on this bench. Move more slowly, or give plan_transport a trap."
        )
