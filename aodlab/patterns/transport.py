"""Plans the moves that fill a target with atoms.

Static traps hold the atoms, and the AODs' tweezers carry them along one line of sites at a time. Within a line the
atoms keep their order and share one profile, so no tone crosses another or passes an atom that stays behind.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aodlab._errors import AodlabError, Floats, instance, positive
from aodlab._units import MHz, time_text, us
from aodlab.patterns.packed import Packed
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.profiles import TOP_SPEED, profile_named
from aodlab.patterns.sequence import Sequence

Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    sequence: Sequence  # ready to submit; a moment of darkness if nothing is to move
    occupancy: Mask  # afterwards
    moves: int  # of single atoms
    missing: int  # atoms short of filling the target; if any are, nothing moves

    @property
    def filled(self) -> bool:
        return not self.missing

    def __repr__(self) -> str:
        if self.missing:
            return f"<Plan: {self.missing} too few atoms to fill the target; nothing moves>"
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
) -> Plan:
    """Pick-ups, moves and drops that put an atom on every site of `target`. Spare atoms stay on other sites.

    `sites` gives the static traps' frequencies. `occupancy` and `target` are boolean, indexed [y, x] as an image is,
    or [x] for a single row. Each tweezer gets `efficiency` of the light, ramps in `ramp` seconds, and chirps at
    `speed` Hz a second at most.
    """
    instance("sites", sites, Pattern)
    x, y = sites.x.frequency, None if sites.y is None else sites.y.frequency
    shape = (1 if y is None else len(y), len(x))
    atoms, wanted = _mask("occupancy", occupancy, shape), _mask("target", target, shape)
    for name, line in (("x", x), ("y", y)):
        if (
            line is not None
            and len(line) > 1
            and np.count_nonzero(line[1:] > line[:-1] if line[1] > line[0] else line[1:] < line[:-1]) < len(line) - 1
        ):
            raise AodlabError(f"The sites' {name} frequencies must all rise, or all fall.")
    mover = _Mover(
        positive("efficiency", efficiency, 1), positive("speed", speed), positive("ramp", ramp, 1e3), profile
    )
    missing = max(0, int(np.count_nonzero(wanted) - np.count_nonzero(atoms)))
    if not missing and np.count_nonzero(wanted > atoms):
        if y is None or len(y) == 1:
            atoms = mover.slide(atoms, _fill_lines(atoms, wanted), x, y, 0)
        else:
            sorted_rows = _supply_columns(atoms, wanted)
            if sorted_rows is None:  # the atoms crowd into too few rows
                atoms = mover.slide(atoms.T, _even_rows(atoms).T, y, x, 1).T
                sorted_rows = _supply_columns(atoms, wanted)
            assert sorted_rows is not None
            atoms = mover.slide(atoms, sorted_rows, x, y, 0)
            atoms = mover.slide(atoms.T, _fill_lines(atoms.T, wanted.T), y, x, 1).T
    sequence = mover.sequence() if mover.parts else Sequence.start(sites.scaled(0)).hold(mover.ramp)
    return Plan(sequence, atoms.reshape(np.shape(occupancy)), mover.moves, missing)


def central_target(shape: tuple[int, int], share: float) -> Mask:
    """A block in the middle of the sites that covers about this share of them."""
    side = share ** (1 / max(1, sum(n > 1 for n in shape)))
    target = np.zeros(shape, bool)
    sizes = [max(1, round(n * side)) for n in shape]
    target[tuple(slice((n - size) // 2, (n + size) // 2) for n, size in zip(shape, sizes, strict=True))] = True
    return target


def _mask(name: str, values: ArrayLike, shape: tuple[int, int]) -> Mask:
    try:
        array = np.array(values)
    except ValueError:
        array = np.array(None)
    if array.shape != shape and (shape[0] > 1 or array.shape != shape[1:]):
        raise AodlabError(f"{name} has the shape {array.shape}, but the sites, as [y, x], have {shape}.")
    if array.dtype != bool and not (array.dtype.kind in "iuf" and np.isin(array, (0, 1)).all()):
        raise AodlabError(f"{name} must hold only True and False, or 1 and 0.")
    return array.astype(bool, copy=False).reshape(shape)


def _fill_lines(atoms: Mask, wanted: Mask) -> Mask:
    """Each line with its target filled, by the spare atoms nearest to the middle of the holes."""
    holes, spare, after = wanted > atoms, atoms > wanted, atoms | wanted
    if len(atoms) == 1:
        empty, extra = holes[0].nonzero()[0], spare[0].nonzero()[0]
        after[0][extra[np.abs(extra - int(empty[0] + empty[-1]) // 2).argsort()[: len(empty)]]] = False
        return after
    site, count = np.arange(atoms.shape[1]), holes.sum(axis=1, keepdims=True)
    distance = np.where(spare, np.abs(site - (holes @ site)[:, None] / np.maximum(count, 1)), np.inf)
    nearest = distance.argsort(axis=1)
    used = site < count
    after[used.nonzero()[0], nearest[used]] = False
    return after


def _supply_columns(atoms: Mask, wanted: Mask) -> Mask | None:
    """Each row rearranged so that every column holds enough atoms, or None if that cannot be.

    Serving the neediest columns first succeeds whenever anything does (Gale and Ryser).
    """
    need = wanted.sum(axis=0)
    if (atoms.sum(axis=0) >= need).all():
        return atoms
    # Ties go to the columns where the row has an atom already, which then need not move.
    after, bias, short = np.zeros_like(atoms), np.where(atoms, 0, 0.5), -need.astype(float)
    for row, lean, count in zip(after, bias, atoms.sum(axis=1).tolist(), strict=True):
        if short[short.argmin()] == 0:
            row[:] = lean == 0
            continue
        row[(lean + short).argsort()[:count]] = True
        np.minimum(short + row, 0.0, out=short)
    return None if short.any() else after


def _even_rows(atoms: Mask) -> Mask:
    """Each column rearranged so that the rows hold equal numbers, to within one."""
    columns = np.nonzero(atoms.T)[0]
    after = np.zeros_like(atoms)
    after[np.arange(len(columns)) % len(atoms), columns] = True
    return after


class _Mover:
    """Writes three segments for each line in which atoms move, straight into packed arrays."""

    def __init__(self, efficiency: float, speed: float, ramp: float, profile: str) -> None:
        self.efficiency, self.ramp, self.shape = efficiency, ramp, profile_named(profile)
        self.seconds_per_hertz = 1.001 * TOP_SPEED[profile] / speed  # the margin covers rounding to whole samples
        self.parts: list[Packed] = []
        self.moves = 0

    def slide(self, before: Mask, after: Mask, along: Floats, across: Floats | None, axis: int) -> Mask:
        (line, source), (_, goal) = before.nonzero(), after.nonzero()
        moving = (source != goal).nonzero()[0]
        if not len(moving):
            return after
        self.moves += len(moving)
        start, end = along[source[moving]], along[goal[moving]]
        if len(before) == 1 and axis == 0:
            self.parts.append(self._one_line(start, end, None if across is None else across[0]))
        else:
            assert across is not None
            self.parts.append(self._many_lines(start, end, line[moving], across, axis))
        return after

    def _tables(self, start: Floats, end: Floats, carries: slice) -> tuple[Floats, Floats]:
        """[stage, tone, term], for tweezers and for the steady tones of the other axis."""
        frequency, level = np.zeros((3, len(start), len(self.shape))), np.zeros((3, len(start), 2))
        np.dot((end - start)[:, None], self.shape[None], out=frequency[1])
        frequency[:2, :, 0], frequency[2, :, 0] = start, end
        level[:, carries.stop :, 0] = 1
        # A tweezer's depth as it picks up, carries and drops: e u, e, and e (1 − u).
        level[0, carries, 1] = level[1:, carries, 0] = self.efficiency
        level[2, carries, 1] = -self.efficiency
        return frequency, level

    def _one_line(self, start: Floats, end: Floats, height: float | None) -> Packed:
        count, others = len(start), int(height is not None)
        seconds = max(max(map(abs, (end - start).tolist())) * self.seconds_per_hertz, 1 * us)
        if height is not None:
            start, end = np.concatenate((start, (height,))), np.concatenate((end, (height,)))
        frequency, level = self._tables(start, end, slice(count))
        layout = np.array([(0, count, first, others, 0) for first in (1, 0, 0)])
        durations = np.array((self.ramp, seconds, self.ramp))
        return Packed(1 + others, durations, layout, frequency.reshape(-1, len(self.shape)), level.reshape(-1, 2), None)

    def _many_lines(self, start: Floats, end: Floats, line: NDArray[np.int64], across: Floats, axis: int) -> Packed:
        first = np.flatnonzero(np.diff(line, prepend=-1))
        counts, heights = np.diff(first, append=len(line)), across[line[first]]
        durations = np.full((len(first), 3), self.ramp)
        durations[:, 1] = np.maximum(np.maximum.reduceat(np.abs(end - start), first) * self.seconds_per_hertz, 1 * us)
        layout = np.zeros((len(first), 3, 5), np.int64)
        layout[:, :, 1 + 2 * axis], layout[:, :, 3 - 2 * axis], layout[:, 0, 2 + 2 * axis] = counts[:, None], 1, 1
        # A row of the tables for each tone of each segment: by line, then stage, then x before y.
        place = np.concatenate((6 * line + axis, 6 * line[first] + 1 - axis)) + 2 * np.arange(3)[:, None]
        order = place.astype(np.int16).ravel().argsort(kind="stable")
        tables = self._tables(np.concatenate((start, heights)), np.concatenate((end, heights)), slice(len(line)))
        frequency, level = (table.reshape(len(order), -1).take(order, axis=0) for table in tables)
        return Packed(2, durations.ravel(), layout.reshape(-1, 5), frequency, level, None)

    def sequence(self) -> Sequence:
        packed = self.parts[0]
        if len(self.parts) > 1:
            durations, layout, frequency, level = (
                np.concatenate(arrays) for arrays in list(zip(*self.parts, strict=True))[1:5]
            )
            packed = Packed(2, durations, layout, frequency, level, None)
        return Sequence._of(None, None, packed)
