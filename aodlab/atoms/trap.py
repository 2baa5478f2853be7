"""One tweezer and its atom."""

import math
from dataclasses import dataclass

from aodlab.base.arguments import number, positive
from aodlab.base.errors import AodlabError

BOLTZMANN = 1.380649e-23  # J/K
DALTON = 1.66053907e-27  # kg
STATIC_SHARE = 0.2  # of a tweezer's depth: what static traps have, unless they are told otherwise
# Values beyond these have lost their unit.
_PLAUSIBLE = {
    "mass": (1e-27, 1e-23, " kg"),
    "depth": (1e-8, 0.2, " K"),
    "waist": (1e-7, 1e-3, " m"),
    "wavelength": (1e-7, 2e-5, " m"),
    "transit": (2e-8, 1e-4, " s"),
}


@dataclass(frozen=True, kw_only=True)
class Trap:
    """`depth` (K) is that of a still spot that gets `efficiency` of the input light, and `temperature` (K) the atom's.

    `mass` is in kg, and `waist` and `wavelength` in metres. `transit` (s) is the input beam's waist over the speed
    of sound in the AOD.
    """

    mass: float
    depth: float
    efficiency: float
    waist: float
    wavelength: float
    transit: float
    temperature: float

    def __post_init__(self) -> None:
        for name, limits in _PLAUSIBLE.items():
            vars(self)[name] = number(name, getattr(self, name), *limits)
        vars(self)["efficiency"] = positive("efficiency", self.efficiency, 1)
        vars(self)["temperature"] = number("temperature", self.temperature, 0, unit=" K")
        if self.temperature >= self.depth:
            raise AodlabError(
                f"The temperature is {self.temperature:g} K; it must be below the depth, {self.depth:g} K."
            )

    @property
    def radial_frequency(self) -> float:
        """Hz."""
        return math.sqrt(4 * BOLTZMANN * self.depth / (self.mass * self.waist**2)) / (2 * math.pi)

    @property
    def axial_frequency(self) -> float:
        """Hz."""
        return self.radial_frequency * self.waist / (math.sqrt(2) * rayleigh_range(self))

    def pace(self, pitch: float, profile: str = "minimum_jerk") -> tuple[float, float]:
        """The top speed (Hz a second) and the ramp (s) for transport between static traps `pitch` Hz apart.

        Simulated: a move over them then heats by under 1 % of the depth, if they are a fifth as deep.
        """
        from aodlab.atoms import moves  # late, since that module needs this one

        return moves.transport_speed(self, float(f"{positive('pitch', pitch):.4g}"), profile), 1 / self.axial_frequency


def rayleigh_range(trap: Trap) -> float:
    return math.pi * trap.waist**2 / trap.wavelength


def hertz_in_a_waist(trap: Trap) -> float:
    return 1 / (math.pi * trap.transit)


def rubidium(efficiency: float, transit: float) -> Trap:
    """⁸⁷Rb at 10 µK, in a tweezer that is 1 mK deep and 1 µm wide."""
    return Trap(
        mass=86.909 * DALTON,
        depth=1e-3,
        efficiency=efficiency,
        waist=1e-6,
        wavelength=800e-9,
        transit=transit,
        temperature=10e-6,
    )
