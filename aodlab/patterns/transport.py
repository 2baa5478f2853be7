"""The planning of moves that fill a target with atoms.

Static traps hold the atoms, and the AODs' tweezers carry them along one row or column of sites at a time. Within such
a line the atoms keep their order and share one profile, so no tone crosses another or passes an atom that stays behind.

``sorting`` decides which atom goes where, ``discards`` where spare atoms are released, and ``line_splitting`` how many
atoms can move at once. ``transport_builder`` turns those moves into segments.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.typing import ArrayLike

from aodlab.base.arguments import instance, positive
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.base.units import MHz, plural, time_text, us
from aodlab.patterns.discards import plan_releases
from aodlab.patterns.line_splitting import CalibrationLike
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.sorting import Mask, reachable_target, slides_to_fill
from aodlab.patterns.transport_builder import TransportBuilder, TweezerSettings

__all__ = ["Mask", "Plan", "central_target", "checked_mask", "plan_transport"]
_MAX_PITCH = 10 * MHz  # This is also the pitch that is assumed for a single site.
_MAX_RAMP = 1e3  # seconds
_MIN_PITCH = 2.7  # waists; a tweezer on one site disturbs the atom on the next if they are closer
_MAX_SITES_AT_FULL_SPEED = 6
_ANY_BAND = (0.0, math.inf)
_SAME_DEPTH_TOLERANCE = 0.05  # relative


class TrapLike(Protocol):
    """The part of ``aodlab.atoms.Trap`` that the planner uses. That class is in a layer that it cannot import."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def efficiency(self) -> float: ...
    @property
    def depth(self) -> float: ...
    @property
    def transit(self) -> float: ...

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
    calibration: CalibrationLike | None = None,
    power_limit: float = 1.0,
) -> Plan:
    """Plan the pick-ups, moves and drops that put an atom on every site of a target.

    Tweezers lift atoms out of the static traps, slide them along one row or column at a time, and set them down again.
    The atoms of a line keep their order, so no tweezer crosses another or passes an atom that stays.

    The moves are balanced, as by ``Pattern.balanced``. If a line's tones could still clip, they get start phases that
    suit the move, and if that is not enough, the line's atoms go in several moves. With ``static=False`` the tweezers
    never go dark, so they can only be balanced. Such a row may clip if it has more than about half of the light.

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
        The highest chirp of a tweezer, in Hz per second. The default defocuses the tweezers of the paper's bench by two
        Rayleigh ranges, which loses cold atoms, so give ``trap`` or a speed that suits your atoms.
    ramp : float, default 20 µs
        The time in which a tweezer fades in to pick up an atom, or fades out to drop it, in seconds.
    profile : {"minimum_jerk", "linear", "sine"}, default "minimum_jerk"
        How each move progresses in time.
    trap : aodlab.atoms.Trap, optional
        The tweezer's trap. If it is given, it replaces ``efficiency``, ``speed`` and ``ramp`` by values that suit it.
        The planner then slows the moves that pass many static traps, and refuses whatever would harm an atom that is to
        be kept.
    static : bool, default True
        If False, there are no static traps, and ``sites`` is the single row of tweezers that holds the atoms. The
        empty tweezers fade out, and the others move to the target and stay on. They keep the efficiencies of
        ``sites``, unless that pattern is dark. A bright row becomes balanced on the way, and stays so. Start whatever
        follows from ``plan.sequence.end``.
    discard : bool, default False
        If True, spare atoms are released between sites, away from the atoms that stay, or with ``static=False`` their
        tweezers fade out. With a ``trap`` and close sites, an atom at the edge may be released three waists outside the
        array. If False, spare atoms stay on sites outside the target.
    partial : bool, default False
        If True and there are too few atoms, all of them go to the target, and the holes nearest to its middle are
        filled first. Otherwise nothing moves in that case.
    calibration : aodlab.Calibration, optional
        The calibration with which the plan will play. With it, the planner computes the peak of each bright move,
        searches for phases that keep it within full scale, and splits a line only if there are none. That takes about
        0.1 ms for each such line, and needs evenly spaced sites. Without it, the AODs are taken to be like those of the
        paper, and a line is split if it has more than 15 % of the light.
    power_limit : float, default 1
        The bench's power limit, which bounds what balancing can gain. Without a calibration, a limit below 0.6 lowers
        those 15 % in proportion.

    Returns
    -------
    Plan
        The sequence and its expected result. Having too few atoms is not an error, so check ``plan.filled``.

    Raises
    ------
    AodlabError
        If a mask is not boolean or does not have the shape of the sites, the sites are not in order of frequency, a
        setting is out of range, ``static`` is False and there are several rows, or the calibration has another number
        of axes. With a ``trap``, also if the sites are under 2.7 waists apart, or a spare atom cannot be discarded
        safely.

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
    if trap is None:
        ramp = positive("ramp", ramp, _MAX_RAMP, " s")
        settings = TweezerSettings(
            positive("efficiency", efficiency, 1), positive("speed", speed, unit=" Hz/s"), ramp, ramp
        )
    else:
        settings = _settings_for_trap(trap, sites, profile, static)
    if calibration is not None:
        _check_calibration(calibration, sites)
    model = None if calibration is None else calibration.model
    builder = TransportBuilder(settings, profile, model, positive("power_limit", power_limit, 1))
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
        waist = None if trap is None else _waist_in_hz(trap)
        band = _ANY_BAND if calibration is None else calibration.band
        atoms = _add_discards(builder, atoms, wanted, x, y, waist, band)
    sequence = builder.build() if builder.moves else Sequence.start(sites.scaled(0)).hold(builder.ramp)
    return Plan(sequence, atoms.reshape(np.shape(occupancy)), builder.moves, missing)


def _add_discards(
    builder: TransportBuilder,
    atoms: Mask,
    wanted: Mask,
    x: Floats,
    y: Floats | None,
    waist: float | None,
    band: tuple[float, float],
) -> Mask:
    """Add the moves that release the spare atoms, and return the occupancy afterwards."""
    is_column = len(x) == 1 and y is not None and len(y) > 1
    along, across, axis = (y, x, 1) if is_column and y is not None else (x, y, 0)
    remaining = atoms.copy()
    lines = remaining.T if is_column else remaining  # This view is indexed [line, site].
    kept = lines & (wanted.T if is_column else wanted)
    for release in plan_releases(lines & ~kept, kept, along, across, waist, band):
        builder.add_release(release, along, across, axis)
        lines &= ~release.atoms
    return remaining


def _check_calibration(calibration: CalibrationLike, sites: Pattern) -> None:
    if not hasattr(calibration, "model"):
        raise AodlabError(f"calibration must be an aodlab.Calibration, not {type(calibration).__name__}.")
    if calibration.axes != len(sites.axes):
        raise AodlabError(f"The sites have {len(sites.axes)} axes, but the calibration has {calibration.axes}.")


def _waist_in_hz(trap: TrapLike) -> float:
    """Return the change of a tone's frequency that moves the tweezer by one waist."""
    return 1 / (math.pi * trap.transit)


def _settings_for_trap(trap: TrapLike, sites: Pattern, profile: str, static: bool) -> TweezerSettings:
    """Return the settings that suit a trap on these sites."""
    if not hasattr(trap, "pace"):
        raise AodlabError(f"trap must be an aodlab.atoms.Trap, not {type(trap).__name__}.")
    pitch = min(np.abs(np.diff(tones.frequency)).min(initial=_MAX_PITCH) for tones in sites.axes)
    waist = _waist_in_hz(trap)
    if pitch < _MIN_PITCH * waist:
        raise AodlabError(
            f"The sites are only {pitch / waist:.2f} waists apart, where a waist is {waist / 1e3:.0f} kHz. Below "
            f"{_MIN_PITCH:g} waists, a tweezer on one site would harm the atom on the next."
        )
    keeps_own_levels = not static and not sites.raw and sites.efficiency > 0
    moving_trap = _weakest_tweezer(trap, sites) if keeps_own_levels else trap
    speed, ramp = moving_trap.pace(float(pitch), profile)
    long_distance = _MAX_SITES_AT_FULL_SPEED * float(pitch) if static else math.inf
    # A slow fade would cool a spare atom so much that the faint light between the static traps could hold it. The light
    # takes two transit times to go, however fast the rf does.
    return TweezerSettings(trap.efficiency, speed, ramp, 2 * trap.transit, long_distance)


def _weakest_tweezer(trap: TrapLike, row: Pattern) -> TrapLike:
    """Return the trap that the dimmest lit spot of a row makes."""
    light = math.prod(float(tones.efficiency[tones.efficiency > 0].min()) for tones in row.axes)
    # Rounding lets rows that are nearly alike share the result that `pace` has cached.
    ratio = float(f"{light / trap.efficiency:.2g}")
    if ratio > 1 - _SAME_DEPTH_TOLERANCE:
        return trap
    return replace(trap, depth=trap.depth * ratio, efficiency=trap.efficiency * ratio)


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
