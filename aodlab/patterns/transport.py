"""The planning of moves that fill a target with atoms.

Static traps hold the atoms, and the AODs' tweezers carry them along one row or column of sites at a time. Within such
a line the atoms keep their order and share one profile, so no tone crosses another or passes an atom that stays behind.

``sorting`` decides which atom goes where, and ``transport_builder`` turns those moves into segments.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from aodlab.base.arguments import instance, positive
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.base.units import MHz, plural, time_text, us
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.sorting import Mask, reachable_target, slides_to_fill
from aodlab.patterns.transport_builder import TransportBuilder

__all__ = ["Mask", "Plan", "central_target", "checked_mask", "plan_transport"]
_MAX_PITCH = 10 * MHz  # This is also the pitch that is assumed for a single site.
_MAX_RAMP = 1e3  # seconds


@runtime_checkable
class TrapLike(Protocol):
    """The part of ``aodlab.atoms.Trap`` that the planner uses. That class is in a layer that it cannot import."""

    @property
    def efficiency(self) -> float: ...

    def pace(self, pitch: float, profile: str) -> tuple[float, float]: ...


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """The result of ``plan_transport``: a sequence that rearranges atoms, and what it will achieve.

    Attributes
    ----------
    sequence : Sequence
        The pick-ups, moves and drops, ready for ``aodlab.Engine.submit``. It can be submitted even if no atom is to
        move; with static traps it is then a moment of darkness.
    occupancy : numpy.ndarray of bool
        The sites that hold an atom after the sequence, if no atom is lost. It has the shape of the occupancy that was
        given.
    moves : int
        The number of single-atom moves. Atoms that move together count separately, and an atom that moves along a row
        and then along a column counts twice.
    missing : int
        How many more atoms would be needed to fill the target. If this is above 0, nothing moves unless
        ``partial=True`` was given.
    """

    sequence: Sequence
    occupancy: Mask
    moves: int
    missing: int

    @property
    def filled(self) -> bool:
        """Whether there are enough atoms, so that the sequence fills every site of the target."""
        return not self.missing

    def __repr__(self) -> str:
        if self.missing:
            outcome = plural(self.moves, "move") if self.moves else "nothing moves"
            return f"<Plan: {plural(self.missing, 'atom')} short of filling the target; {outcome}>"
        return f"<Plan: {plural(self.moves, 'move')} in {time_text(self.sequence.duration)}>"


def plan_transport(
    sites: Pattern,
    occupancy: ArrayLike,
    target: ArrayLike,
    *,
    efficiency: float = 1e-3,
    speed: float = 0.1 * MHz / us,
    ramp: float = 20 * us,
    profile: str = "minimum_jerk",
    trap: TrapLike | None = None,
    static: bool = True,
    discard: bool = False,
    partial: bool = False,
) -> Plan:
    """Plan the pick-ups, moves and drops that put an atom on every site of a target.

    Tweezers lift atoms out of the static traps, slide them along one row or column at a time, and set them down again.
    The atoms of a line keep their order, so no tweezer crosses another or passes an atom that stays.

    Parameters
    ----------
    sites : Pattern
        The frequencies at which a tweezer overlaps each static trap. On each axis they must all rise or all fall. The
        efficiencies matter only with ``static=False``.
    occupancy : array_like of bool
        The sites that hold an atom now. The array is indexed [y, x] like an image, or [x] for a single row.
    target : array_like of bool
        The sites that are to hold an atom, indexed in the same way.
    efficiency : float, default 0.001
        The fraction of the input light in each tweezer, above 0 and at most 1.
    speed : float, default 0.1 MHz/µs
        The highest chirp of a tweezer, in Hz per second.
    ramp : float, default 20 µs
        The time in which a tweezer fades in to pick up an atom, or fades out to drop it, in seconds.
    profile : {"minimum_jerk", "linear", "sine"}, default "minimum_jerk"
        How each move progresses in time.
    trap : aodlab.atoms.Trap, optional
        The tweezer's trap. If it is given, it replaces ``efficiency``, ``speed`` and ``ramp`` by values that suit it.
    static : bool, default True
        If False, there are no static traps, and ``sites`` is the single row of tweezers that holds the atoms. The
        empty tweezers fade out, and the others move to the target and stay on. They keep the efficiencies of
        ``sites``, unless that pattern is dark.
    discard : bool, default False
        If True, spare atoms are released between two sites, or with ``static=False`` their tweezers fade out.
        Otherwise they stay on sites outside the target.
    partial : bool, default False
        If True and there are too few atoms, all of them go to the target, and the holes nearest to its middle are
        filled first. Otherwise nothing moves in that case.

    Returns
    -------
    Plan
        The sequence and its expected result. Having too few atoms is not an error, so check ``plan.filled``.

    Raises
    ------
    AodlabError
        If a mask is not boolean or does not have the shape of the sites, the sites are not in order of frequency, a
        setting is out of range, or ``static`` is False and there are several rows.

    Warns
    -----
    AodlabWarning
        If the speed is under 1 MHz per second or the ramp is 1 s or more, which suggests that a unit is missing.

    Examples
    --------
    >>> from aodlab.patterns import plan_transport
    >>> sites = Pattern.grid(5, 1, spacing=2 * MHz, center=101 * MHz, efficiency=0)
    >>> plan = plan_transport(sites, occupancy=[1, 0, 1, 0, 1], target=[0, 1, 1, 1, 0])
    >>> plan.filled, plan.moves
    (True, 2)
    >>> plan.occupancy
    array([False,  True,  True,  True, False])
    """
    instance("sites", sites, Pattern)
    x = sites.x.frequency
    y = None if sites.y is None else sites.y.frequency
    shape = (1 if y is None else len(y), len(x))
    atoms = checked_mask("occupancy", occupancy, shape)
    wanted = checked_mask("target", target, shape)
    for name, frequencies in (("x", x), ("y", y)):
        if frequencies is not None and not _is_monotonic(frequencies):
            raise AodlabError(f"The sites' {name} frequencies must all rise, or all fall.")
    if trap is not None:
        efficiency, speed, ramp = _settings_for_trap(trap, sites, profile)
    builder = TransportBuilder(
        positive("efficiency", efficiency, 1),
        positive("speed", speed, unit=" Hz/s"),
        positive("ramp", ramp, _MAX_RAMP, " s"),
        profile,
    )
    missing = max(0, int(np.count_nonzero(wanted) - np.count_nonzero(atoms)))
    if missing:
        wanted = reachable_target(atoms, wanted) if partial else atoms

    if not static:
        only_hold = missing > 0 and not partial
        sequence, atoms = builder.compact_row(sites, atoms, wanted, discard, only_hold)
        return Plan(sequence, atoms.reshape(np.shape(occupancy)), builder.moves, missing)

    for before, after, axis in slides_to_fill(atoms, wanted):
        if axis == 0 or y is None:
            builder.add_slide(before, after, x, y, axis)
        else:
            builder.add_slide(before, after, y, x, axis)
        atoms = after.T if axis == 1 else after
    if discard:
        builder.add_discards(atoms & ~wanted, x, y)
        atoms = wanted
    sequence = builder.build() if builder.moves else Sequence.start(sites.scaled(0)).hold(builder.ramp)
    return Plan(sequence, atoms.reshape(np.shape(occupancy)), builder.moves, missing)


def _settings_for_trap(trap: TrapLike, sites: Pattern, profile: str) -> tuple[float, float, float]:
    """Return the efficiency, the speed and the ramp time that suit a trap on these sites."""
    if not isinstance(trap, TrapLike):
        raise AodlabError(f"trap must be an aodlab.atoms.Trap, not {type(trap).__name__}.")
    pitch = min(np.abs(np.diff(tones.frequency)).min(initial=_MAX_PITCH) for tones in sites.axes)
    speed, ramp = trap.pace(float(pitch), profile)
    return trap.efficiency, speed, ramp


def _is_monotonic(values: Floats) -> bool:
    """Return whether the values rise strictly or fall strictly."""
    if len(values) < 2:
        return True
    rises = values[1] > values[0]
    in_order = values[1:] > values[:-1] if rises else values[1:] < values[:-1]
    return int(np.count_nonzero(in_order)) == len(values) - 1


def central_target(shape: tuple[int, int], share: float) -> Mask:
    """Return a mask with a central block that covers about the fraction ``share`` of the sites."""
    dimensions = max(1, len([length for length in shape if length > 1]))
    side_fraction = share ** (1 / dimensions)
    block = []
    for length in shape:
        size = max(1, round(length * side_fraction))
        block.append(slice((length - size) // 2, (length + size) // 2))
    target = np.zeros(shape, bool)
    target[tuple(block)] = True
    return target


def checked_mask(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Mask:
    """Return a boolean copy of ``values`` with the given shape. A single row may be given with one dimension."""
    try:
        array = np.array(values)
    except ValueError:
        array = np.array(None)  # The rows differ in length. The check of the shape reports that.
    is_flat_row = shape[0] <= 1 and array.shape == shape[1:]
    if array.shape != shape and not is_flat_row:
        raise AodlabError(f"{name} has the shape {array.shape}, but the sites, as [y, x], have {shape}.")
    is_boolean = array.dtype == bool or (array.dtype.kind in "iuf" and np.isin(array, (0, 1)).all())
    if not is_boolean:
        raise AodlabError(f"{name} must hold only True and False, or 1 and 0.")
    return array.astype(bool, copy=False).reshape(shape)
