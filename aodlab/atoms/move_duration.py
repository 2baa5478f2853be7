"""The shortest time in which a tweezer can safely move an atom."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from aodlab.atoms.ideal_move import shortest_safe_duration
from aodlab.atoms.scales import frequency_per_waist
from aodlab.atoms.trap import Trap
from aodlab.base.arguments import choice, instance, number, positive
from aodlab.patterns import unit_warnings
from aodlab.patterns.profiles import MOVE_PROFILES, ProfileLike


def shortest_move(
    trap: Trap, distance: float, heating: float, profiles: ProfileLike | Iterable[str] = MOVE_PROFILES
) -> xr.DataArray:
    """Find the shortest move along one axis that loses no atom and stays within a limit on heating.

    The move is simulated with 32 atoms and an ideal waveform, including the defocus that its chirp causes. Check the
    answer with `follow`. Heating rises and falls with the duration, so the search looks for a duration after which the
    longer moves that it tries are safe too. A shorter move may happen to be safe as well.

    Parameters
    ----------
    trap : Trap
        The tweezer and its atom.
    distance : float
        The length of the move, in Hz. Its sign is ignored.
    heating : float
        The largest allowed rise of the atoms' mean energy, in kelvin. It may not exceed the trap's depth.
    profiles : str, Profile, callable or iterable of str
        One profile, or the names of several. By default all the named profiles of a move are compared.

    Returns
    -------
    xarray.DataArray
        The duration in seconds, or inf if no move within 500 periods of the radial oscillation is safe. It is a scalar
        for one profile, and has the dimension ``profile`` for several.

    Raises
    ------
    AodlabError
        If the distance is zero, the heating is out of range, or a profile is unknown.
    """
    instance("trap", trap, Trap)
    unit_warnings.check_distance("distance", number("distance", distance))
    distance_in_waists = positive("distance", abs(distance)) / frequency_per_waist(trap)
    max_heating = positive("heating", heating, trap.depth, " K") / trap.depth
    attrs = {"units": "s", "long_name": "shortest safe move (simulated)"}

    def find_duration(profile: ProfileLike) -> float:
        return shortest_safe_duration(trap, distance_in_waists, max_heating, profile, static_traps=np.empty(0))

    if isinstance(profiles, str) or not isinstance(profiles, Iterable):
        return xr.DataArray(find_duration(profiles), attrs=attrs)
    names = [choice("profile", name, MOVE_PROFILES) for name in profiles]
    return xr.DataArray([find_duration(name) for name in names], {"profile": names}, attrs=attrs)
