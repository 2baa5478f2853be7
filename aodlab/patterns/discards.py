"""The choice of the places at which spare atoms are released.

A spare atom is carried into a gap next to its site, and its tweezer fades out there. The place must be so far from the
static traps that none of them catches the atom, and so far from the atoms that stay that the tweezer leaves them alone.

Masks are indexed [line, site]. `along` holds the sites' frequencies, and `across` those of the lines, or is None for a
single AOD. A step is (along, across), with −1 for the gap before a site, 1 for the gap after it, and 0 for no move.
"""

from typing import NamedTuple

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.patterns.sorting import Mask

# Both distances are in waists. At the first, a static trap has 3e-4 of its depth. At the second, the tweezer lowers the
# rim of a static trap by less than a tenth; at two waists it takes one atom in twenty from it.
MIN_DISTANCE_FROM_SITES = 2.0
MIN_DISTANCE_FROM_ATOMS = 3.0
_DISTANCE_TOLERANCE = 0.99  # A distance counts as reached at this fraction of it.

_STRAIGHT_STEPS = ((1, 0), (-1, 0), (0, 1), (0, -1))
_DIAGONAL_STEPS = ((1, 1), (-1, 1), (1, -1), (-1, -1))


class Release(NamedTuple):
    """Spare atoms that all take the same step, and where that step leads."""

    atoms: Mask
    along: Floats  # the frequency at which an atom is released, for each site
    across: Floats  # the same for each line


class _Gaps(NamedTuple):
    """Where one step leads from each site of an axis."""

    frequency: Floats  # It is NaN where the step is not allowed.
    distance: Floats  # Hz, from the site and from its neighbour beyond the gap
    step: int


def _find_gaps(sites: Floats, step: int, edge_distance: float, band: tuple[float, float]) -> _Gaps:
    """Return the middles of the gaps. Beyond the outer sites, the step goes as far as `edge_distance`."""
    if step == 0:
        return _Gaps(sites, np.zeros(len(sites)), step)
    outwards = -edge_distance if sites[-1] < sites[0] else edge_distance
    middles = np.concatenate([[sites[0] - outwards], (sites[1:] + sites[:-1]) / 2, [sites[-1] + outwards]])
    frequency = middles[1:] if step > 0 else middles[:-1]
    frequency = np.where((frequency >= band[0]) & (frequency <= band[1]), frequency, np.nan)
    return _Gaps(frequency, np.abs(frequency - sites), step)


def _borders_on_atom(kept: Mask, along_step: int, across_step: int) -> Mask:
    """Return, for each site, whether the gap that this step leads to has a kept atom next to it."""
    padded = np.pad(kept, 1)
    lines, sites = kept.shape
    borders = np.zeros_like(kept)
    for line in {1, 1 + across_step}:
        for site in {1, 1 + along_step}:
            borders |= padded[line : line + lines, site : site + sites]
    return borders


class _ReleasePlanner:
    """Collects releases. Each atom takes the first of the steps on offer that is good enough for it."""

    def __init__(self, spare: Mask, kept: Mask, along: Floats, across: Floats | None, band: tuple[float, float]):
        self.remaining = spare.copy()
        self.releases: list[Release] = []
        self._kept = kept
        self._along = along
        self._across = across
        self._band = band

    def offer(
        self, steps: tuple[tuple[int, int], ...], from_sites: float, from_atoms: float, edge_distance: float = np.nan
    ) -> None:
        """Release the atoms for which a step ends at least these distances, in Hz, from all sites and all kept atoms.

        Without an `edge_distance`, no step leaves the array.
        """
        for along_step, across_step in steps:
            if not self.remaining.any() or (across_step and self._across is None):
                continue
            lines = np.zeros(1) if self._across is None else self._across
            along = _find_gaps(self._along, along_step, edge_distance, self._band)
            across = _find_gaps(lines, across_step, edge_distance, self._band)
            distance = np.hypot(along.distance, across.distance[:, None]) / _DISTANCE_TOLERANCE
            disturbs = _borders_on_atom(self._kept, along_step, across_step) & (distance < from_atoms)
            atoms = self.remaining & (distance >= from_sites) & ~disturbs
            if atoms.any():
                self.releases.append(Release(atoms, along.frequency, across.frequency))
                self.remaining &= ~atoms


def plan_releases(
    spare: Mask, kept: Mask, along: Floats, across: Floats | None, waist: float | None, band: tuple[float, float]
) -> list[Release]:
    """Return the releases that remove the spare atoms, or raise an `AodlabError` if one has no safe place.

    `waist` is the tweezer's waist in Hz. If it is None, no distance can be judged. A gap without a kept atom next to it
    is then preferred, but any gap will do, and only an atom on a lone site is left where it is.
    """
    planner = _ReleasePlanner(spare, kept, along, across, band)
    if waist is None:
        planner.offer(_STRAIGHT_STEPS, from_sites=0, from_atoms=np.inf)
        planner.offer(_DIAGONAL_STEPS + _STRAIGHT_STEPS, from_sites=0, from_atoms=0)
        return planner.releases

    from_sites = MIN_DISTANCE_FROM_SITES * waist
    from_atoms = MIN_DISTANCE_FROM_ATOMS * waist
    steps = _STRAIGHT_STEPS + _DIAGONAL_STEPS
    planner.offer(steps, from_sites, from_atoms)
    # The sites may reach to the edge of the band, so leaving the array is the last resort.
    planner.offer(steps, from_sites, from_atoms, edge_distance=from_atoms)
    if planner.remaining.any():
        line, site = np.argwhere(planner.remaining)[0]
        place = (
            f"{along[site] / 1e6:g} MHz" if across is None else f"{along[site] / 1e6:g} and {across[line] / 1e6:g} MHz"
        )
        raise AodlabError(
            f"The spare atom at {place} cannot be discarded safely. No gap next to it is {MIN_DISTANCE_FROM_SITES:g} "
            f"waists from every site and {MIN_DISTANCE_FROM_ATOMS:g} waists from every atom that stays, where a waist "
            f"is {waist / 1e3:.0f} kHz. Leave out discard, or put the sites further apart."
        )
    return planner.releases
