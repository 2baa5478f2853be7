"""The parameters of one tweezer and its atom."""

import math
from dataclasses import dataclass

from aodlab.atoms.ideal_move import transport_speed
from aodlab.atoms.scales import BOLTZMANN, rayleigh_range
from aodlab.base.arguments import number, positive
from aodlab.base.errors import AodlabError

DALTON = 1.66053907e-27  # kg

# The lowest value, the highest value and the unit. A value outside its range was probably given in another unit.
_PLAUSIBLE_RANGES = {
    "mass": (1e-27, 1e-23, " kg"),
    "depth": (1e-8, 0.2, " K"),
    "waist": (1e-7, 1e-3, " m"),
    "wavelength": (1e-7, 2e-5, " m"),
    "transit": (2e-8, 1e-4, " s"),
}


@dataclass(frozen=True, kw_only=True)
class Trap:
    """A Gaussian tweezer and the atom in it.

    Parameters
    ----------
    mass : float
        The atom's mass, in kg.
    depth : float
        The depth of a stationary tweezer that has the efficiency `efficiency`, in kelvin.
    efficiency : float
        The fraction of the input light at which one spot has that depth. The depth is proportional to the light.
    waist : float
        The radius at which the tweezer's intensity falls to 1/e² in the focal plane, in metres.
    wavelength : float
        The wavelength of the trapping light, in metres.
    transit : float
        The transit time, in seconds: the input beam's waist divided by the speed of sound in the AOD.
    temperature : float
        The atom's initial temperature, in kelvin.

    Raises
    ------
    AodlabError
        If a value is implausible in SI units, such as a mass of 87, or the temperature is not below the depth.

    Examples
    --------
    >>> from aodlab.atoms import Trap
    >>> rubidium = Trap(mass=1.443e-25, depth=1e-3, efficiency=0.01, waist=1e-6, wavelength=800e-9,
    ...                 transit=2.5 * us, temperature=10e-6)
    >>> print(f"{rubidium.radial_frequency / 1e3:.0f} kHz, {rubidium.axial_frequency / 1e3:.0f} kHz")
    98 kHz, 18 kHz
    """

    mass: float
    depth: float
    efficiency: float
    waist: float
    wavelength: float
    transit: float
    temperature: float

    def __post_init__(self) -> None:
        # The dataclass is frozen, so the checked values are written to its dictionary.
        fields = vars(self)
        for name, (low, high, unit) in _PLAUSIBLE_RANGES.items():
            fields[name] = number(name, fields[name], low, high, unit)
        fields["efficiency"] = positive("efficiency", self.efficiency, 1)
        fields["temperature"] = number("temperature", self.temperature, 0, unit=" K")
        if self.temperature >= self.depth:
            raise AodlabError(
                f"The temperature is {self.temperature:g} K; it must be below the depth, {self.depth:g} K."
            )

    @property
    def radial_frequency(self) -> float:
        """The frequency of small oscillations across the beam, in Hz."""
        return math.sqrt(4 * BOLTZMANN * self.depth / (self.mass * self.waist**2)) / (2 * math.pi)

    @property
    def axial_frequency(self) -> float:
        """The frequency of small oscillations along the beam, in Hz."""
        return self.radial_frequency * self.waist / (math.sqrt(2) * rayleigh_range(self))

    def pace(self, pitch: float, profile: str = "minimum_jerk") -> tuple[float, float]:
        """Return the top speed and the ramp time for transport between static traps.

        The speed is found by simulation. At that speed, moves by one site and by four sites heat the atom by under
        1 % of the depth, if the static traps are a fifth as deep as the tweezer. Longer moves can need a lower speed.
        The first call can take seconds, and its result is cached.

        Parameters
        ----------
        pitch : float
            The distance between neighbouring static traps, in Hz.
        profile : str
            The profile of the moves: "minimum_jerk", "linear" or "sine".

        Returns
        -------
        speed : float
            The highest chirp during a move, in Hz per second.
        ramp : float
            The time in which to switch the tweezer on or off, in seconds. It is one period of the axial oscillation.

        Raises
        ------
        AodlabError
            If the pitch is not positive, the profile is unknown, or no move with this profile is gentle enough.
        """
        # Rounding to four digits lets pitches that are nearly equal share a cached result.
        rounded_pitch = float(f"{positive('pitch', pitch):.4g}")
        return transport_speed(self, rounded_pitch, profile), 1 / self.axial_frequency


def rubidium(efficiency: float, transit: float) -> Trap:
    """Return a trap for ⁸⁷Rb at 10 µK, in a tweezer that is 1 mK deep and has a waist of 1 µm."""
    return Trap(
        mass=86.909 * DALTON,
        depth=1e-3,
        efficiency=efficiency,
        waist=1e-6,
        wavelength=800e-9,
        transit=transit,
        temperature=10e-6,
    )
