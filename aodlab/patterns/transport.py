"""Plans the moves that fill a target with atoms.

Static traps hold the atoms, and the AODs' tweezers carry them along one line of sites at a time. Within a line the
atoms keep their order and share one profile, so no tone crosses another or passes an atom that stays behind.
"""

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aodlab.base.arguments import choice, instance, positive
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.base.units import MHz, time_text, us
from aodlab.patterns import unit_warnings
from aodlab.patterns.packing import COLUMNS, TONES, PackedSegments
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.profiles import PEAK_SPEED, PROFILES
from aodlab.patterns.segment_store import SegmentStore
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.sorting import Mask, slides_to_fill, within_reach
from aodlab.patterns.tones import Tones

__all__ = ["Mask", "Plan", "central_target", "checked_mask", "plan_transport"]
_SHORTEST_MOVE = 1 * us
_LONE_PITCH = 10 * MHz  # where there is no neighbour to tell


@runtime_checkable
class Paced(Protocol):
    @property
    def efficiency(self) -> float: ...

    def pace(self, pitch: float, profile: str) -> tuple[float, float]: ...


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    sequence: Sequence  # ready to submit; a moment of darkness if nothing is to move
    occupancy: Mask  # afterwards
    moves: int  # of single atoms
    missing: int  # atoms short of filling the target; if any are, nothing moves unless that was asked for

    @property
    def filled(self) -> bool:
        return not self.missing

    def __repr__(self) -> str:
        if self.missing:
            done = f"{self.moves} moves" if self.moves else "nothing moves"
            return f"<Plan: {self.missing} too few atoms to fill the target; {done}>"
        return f"<Plan: {self.moves} moves in {time_text(self.sequence.duration)}>"


def plan_transport(
    sites: Pattern,
    occupancy: ArrayLike,
    target: ArrayLike,
    *,
    efficiency: float = 1e-3,
    speed: float = 0.1 * MHz / us,
    ramp: float = 20 * us,
    profile: str = "minimum_jerk",
    trap: Paced | None = None,
    static: bool = True,
    discard: bool = False,
    partial: bool = False,
) -> Plan:
    """Pick-ups, moves and drops that put an atom on every site of `target`.

    `sites` gives the static traps' frequencies. `occupancy` and `target` are boolean, indexed [y, x] as an image is,
    or [x] for a single row. Each tweezer gets `efficiency` of the light, ramps in `ramp` seconds, and chirps at
    `speed` Hz a second at most; an `aodlab.atoms.Trap` sets all three instead.

    Spare atoms stay on other sites, or with `discard` are thrown out. With too few atoms nothing moves, or with
    `partial` all go to the target. With `static=False` there are no static traps: `sites` is the row of tweezers that
    holds the atoms, whose empty tones are switched off while the rest close up.
    """
    instance("sites", sites, Pattern)
    x, y = sites.x.frequency, None if sites.y is None else sites.y.frequency
    shape = (1 if y is None else len(y), len(x))
    atoms, wanted = checked_mask("occupancy", occupancy, shape), checked_mask("target", target, shape)
    for name, line in (("x", x), ("y", y)):
        if line is not None and not _in_order(line):
            raise AodlabError(f"The sites' {name} frequencies must all rise, or all fall.")
    if trap is not None:
        efficiency, speed, ramp = _set_by(trap, sites, profile)
    mover = _Mover(
        positive("efficiency", efficiency, 1), positive("speed", speed), positive("ramp", ramp, 1e3), profile
    )
    missing = max(0, int(np.count_nonzero(wanted) - np.count_nonzero(atoms)))
    if missing:
        wanted = within_reach(atoms, wanted) if partial else atoms
    if not static:
        sequence, atoms = mover.close_up(sites, atoms, wanted, discard, gives_up=bool(missing and not partial))
        return Plan(sequence, atoms.reshape(np.shape(occupancy)), mover.moves, missing)
    for before, after, axis in slides_to_fill(atoms, wanted):
        mover.slide(before, after, *((x, y) if axis == 0 or y is None else (y, x)), axis)
        atoms = after.T if axis else after
    if discard:
        mover.throw_out(atoms > wanted, x, y)
        atoms = wanted
    sequence = mover.sequence() if mover.parts else Sequence.start(sites.scaled(0)).hold(mover.ramp)
    return Plan(sequence, atoms.reshape(np.shape(occupancy)), mover.moves, missing)


def _set_by(trap: Paced, sites: Pattern, profile: str) -> tuple[float, float, float]:
    if not isinstance(trap, Paced):
        raise AodlabError(f"trap must be an aodlab.atoms.Trap, not {type(trap).__name__}.")
    pitch = min(np.abs(np.diff(tones.frequency)).min(initial=_LONE_PITCH) for tones in sites.axes)
    return trap.efficiency, *trap.pace(float(pitch), profile)


def _in_order(line: Floats) -> bool:
    if len(line) < 2:
        return True
    onwards = line[1:] > line[:-1] if line[1] > line[0] else line[1:] < line[:-1]
    return int(np.count_nonzero(onwards)) == len(line) - 1


def central_target(shape: tuple[int, int], share: float) -> Mask:
    """A block in the middle of the sites that covers about this share of them."""
    side = share ** (1 / max(1, sum(n > 1 for n in shape)))
    target = np.zeros(shape, bool)
    sizes = [max(1, round(n * side)) for n in shape]
    target[tuple(slice((n - size) // 2, (n + size) // 2) for n, size in zip(shape, sizes, strict=True))] = True
    return target


def checked_mask(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Mask:
    try:
        array = np.array(values)
    except ValueError:
        array = np.array(None)
    if array.shape != shape and (shape[0] > 1 or array.shape != shape[1:]):
        raise AodlabError(f"{name} has the shape {array.shape}, but the sites, as [y, x], have {shape}.")
    if array.dtype != bool and not (array.dtype.kind in "iuf" and np.isin(array, (0, 1)).all()):
        raise AodlabError(f"{name} must hold only True and False, or 1 and 0.")
    return array.astype(bool, copy=False).reshape(shape)


class _Mover:
    """Writes three segments for each line in which atoms move, straight into packed arrays."""

    def __init__(self, efficiency: float, speed: float, ramp: float, profile: str) -> None:
        unit_warnings.check_speed(speed)
        unit_warnings.check_duration("ramp", ramp, 1.0)
        self.efficiency = efficiency
        self.ramp = ramp
        self.profile = profile
        self.shape = PROFILES[choice("profile", profile, PROFILES)]
        self.seconds_per_hertz = 1.001 * PEAK_SPEED[profile] / speed  # the margin covers rounding to whole samples
        self.parts: list[PackedSegments] = []
        self.moves = 0

    def slide(self, before: Mask, after: Mask, along: Floats, across: Floats | None, axis: int) -> None:
        (line, source), (_, goal) = before.nonzero(), after.nonzero()
        moving = (source != goal).nonzero()[0]
        self._carry(along[source[moving]], along[goal[moving]], line[moving], across, axis)

    def _carry(self, start: Floats, end: Floats, line: NDArray[np.int64], across: Floats | None, axis: int) -> None:
        self.moves += len(start)
        if not len(start):
            return
        if axis == 0 and (across is None or len(across) == 1):
            self.parts.append(self._one_line(start, end, None if across is None else across[0]))
        else:
            assert across is not None
            self.parts.append(self._many_lines(start, end, line, across, axis))

    def throw_out(self, spare: Mask, x: Floats, y: Floats | None) -> None:
        """Each is let go half way to the next site, where nothing holds it."""
        if len(x) < 2:
            if y is not None and len(y) > 1:
                self._let_go(spare.T, y, x, 1)
        else:
            self._let_go(spare, x, y, 0)

    def _let_go(self, spare: Mask, along: Floats, across: Floats | None, axis: int) -> None:
        between = (along[1:] + along[:-1]) / 2
        line, site = spare.nonzero()
        last = site == len(along) - 1  # which goes the other way, and so by itself
        for some, goal in ((~last, site), (last, site - 1)):
            self._carry(along[site[some]], between[goal[some]], line[some], across, axis)

    def close_up(self, row: Pattern, atoms: Mask, wanted: Mask, discard: bool, gives_up: bool) -> tuple[Sequence, Mask]:
        if len(atoms) > 1:
            raise AodlabError(
                f"Without static traps the tweezers must be one row, along x; these have {len(atoms)} rows, whose "
                "atoms cannot be moved one by one."
            )
        if row.efficiency == 0:
            row = Pattern(Tones(row.x.frequency, self.efficiency), row.y and Tones(row.y.frequency, 1.0))
        if gives_up:
            return Sequence.start(row).hold(self.ramp), atoms
        slides = slides_to_fill(atoms, wanted)
        source, goal = atoms[0].nonzero()[0], (slides[0].after if slides else atoms)[0].nonzero()[0]
        if discard:
            source, goal = source[wanted[0, goal]], goal[wanted[0, goal]]
        after = np.zeros_like(atoms)
        after[0, goal] = True
        sequence = Sequence.start(row).ramp(row.blanked(x=np.setdiff1d(np.arange(len(row.x)), source)), self.ramp)
        self.moves = int(np.count_nonzero(source != goal))
        if self.moves:
            # A trim belongs to a site, so the tones that move do without it.
            y = row.y and Tones(row.y.frequency, row.y.efficiency)
            tones = (Tones(row.x.frequency[at], row.x.efficiency[source]) for at in (source, goal))
            kept, moved = (Pattern(x, y, raw=row.raw) for x in tones)
            seconds = max(np.abs(moved.x.frequency - kept.x.frequency).max() * self.seconds_per_hertz, _SHORTEST_MOVE)
            sequence = Sequence.start(row).ramp(kept, self.ramp) + Sequence.start(kept).move(
                moved, seconds, self.profile
            )
        return sequence, after

    def _tables(
        self, start: Floats, end: Floats, rows: list[Any], others: Any, heights: Any, size: int
    ) -> tuple[Floats, Floats]:
        """`rows` are the tweezers' for each stage, and `others` those of the other axis's steady tone."""
        frequency, level = np.zeros((size, len(self.shape))), np.zeros((size, 2))
        hertz, depth, slope = frequency[:, 0], level[:, 0], level[:, 1]
        frequency[rows[1]] = (end - start)[:, None].dot(self.shape[None])
        hertz[rows[0]], hertz[rows[1]], hertz[rows[2]], hertz[others] = start, start, end, heights
        # A tweezer's depth as it picks up, carries and drops: e u, e, and e (1 − u).
        slope[rows[0]] = depth[rows[1]] = depth[rows[2]] = self.efficiency
        slope[rows[2]], depth[others] = -self.efficiency, 1
        return frequency, level

    def _one_line(self, start: Floats, end: Floats, height: float | None) -> PackedSegments:
        count, others = len(start), int(height is not None)
        seconds, each = (
            max(max(map(abs, (end - start).tolist())) * self.seconds_per_hertz, _SHORTEST_MOVE),
            count + others,
        )
        rows = [slice(stage * each, stage * each + count) for stage in range(3)]
        tables = self._tables(start, end, rows, slice(count, 3 * each * others, each), height or 0, 3 * each)
        layout = np.array([(0, count, 0, others, 0)] * 3)
        return PackedSegments(1 + others, np.array((self.ramp, seconds, self.ramp)), layout, *tables, None)

    def _many_lines(
        self, start: Floats, end: Floats, line: NDArray[np.int64], across: Floats, axis: int
    ) -> PackedSegments:
        counts = np.bincount(line)
        heights, counts = across[counts.nonzero()[0]], counts[counts > 0]
        first = counts.cumsum() - counts
        durations = np.full((len(first), 3), self.ramp)
        durations[:, 1] = np.maximum(
            np.maximum.reduceat(np.abs(end - start), first) * self.seconds_per_hertz, _SHORTEST_MOVE
        )
        layout = np.zeros((len(first), 3, COLUMNS), np.int64)
        layout[:, :, TONES[axis]] = counts[:, None]
        layout[:, :, TONES[1 - axis]] = 1
        # Where each stage's segment starts in the tables, which list x tones before y.
        begins = 3 * (first + np.arange(len(first))) + np.arange(3)[:, None] * (counts + 1)
        rows = (begins + axis - first).repeat(counts, axis=1) + np.arange(len(line))
        tables = self._tables(
            start, end, list(rows), begins + counts * (1 - axis), heights, 3 * (len(line) + len(first))
        )
        return PackedSegments(2, durations.ravel(), layout.reshape(-1, COLUMNS), *tables, None)

    def sequence(self) -> Sequence:
        packed = self.parts[0]
        if len(self.parts) > 1:
            durations, layout, frequency, level = (
                np.concatenate(arrays) for arrays in list(zip(*self.parts, strict=True))[1:5]
            )
            packed = PackedSegments(2, durations, layout, frequency, level, None)
        return Sequence(SegmentStore.of_packed(packed))
