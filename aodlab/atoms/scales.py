"""The natural units of a tweezer, in which the simulation works.

Lengths are in waists across the beam and in Rayleigh ranges along it. Energies are in trap depths.
"""

import math
from typing import Protocol

BOLTZMANN = 1.380649e-23  # J/K
DEFAULT_STATIC_DEPTH = 0.2  # the depth of a static trap, as a fraction of the tweezer's


class TrapParameters(Protocol):
    """The values that the simulation reads from a `Trap`, which documents them.

    `Trap.pace` runs the simulation, so the simulation cannot import `Trap` itself.
    """

    @property
    def mass(self) -> float: ...
    @property
    def depth(self) -> float: ...
    @property
    def efficiency(self) -> float: ...
    @property
    def waist(self) -> float: ...
    @property
    def wavelength(self) -> float: ...
    @property
    def transit(self) -> float: ...
    @property
    def temperature(self) -> float: ...
    @property
    def radial_frequency(self) -> float: ...


def rayleigh_range(trap: TrapParameters) -> float:
    """Return the tweezer's Rayleigh range, in metres."""
    return math.pi * trap.waist**2 / trap.wavelength


def frequency_per_waist(trap: TrapParameters) -> float:
    """Return the change of a tone's frequency that moves the tweezer by one waist, in Hz."""
    return 1 / (math.pi * trap.transit)
