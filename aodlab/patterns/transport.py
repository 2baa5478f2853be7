"""Plans the moves that fill a target with atoms.

Static traps hold the atoms, and the AODs' tweezers carry them along one line of sites at a time. Within a line the
atoms keep their order and share one profile, so no tone crosses another or passes an atom that stays behind.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aodlab.base.arguments import choice, instance, positive
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.base.units import MHz, time_text, us
from aodlab.patterns import slips
from aodlab.patterns.chain import Chain
from aodlab.patterns.packing import COLUMNS, TONES, Packed
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.profiles import PROFILES, TOP_SPEED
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
        if line is not None and not _in_order(line):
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
    # Sets of columns are the bits of integers, which are several times quicker here than small arrays.
    needing = [0] * (int(need.max()) + 1)  # the columns that still need that many atoms
    for column, count in enumerate(need.tolist()):
        needing[count] |= 1 << column
    packed, rows = np.packbits(atoms, axis=1, bitorder="little"), []
    content, width = packed.tobytes(), packed.shape[1]
    for start in range(0, len(content), width):
        row = int.from_bytes(content[start : start + width], "little")
        left, chosen, demoted = row.bit_count(), 0, []
        for level in range(len(needing) - 1, -1, -1):
            taken = _pick(needing[level], left, row)
            chosen, left = chosen | taken, left - taken.bit_count()
            demoted.append((level, taken))
            if not left:
                break
        for level, taken in demoted:
            needing[level] ^= taken
            needing[max(level - 1, 0)] |= taken
        while len(needing) > 1 and not needing[-1]:
            needing.pop()
        rows.append(chosen.to_bytes(width, "little"))
    if len(needing) > 1:
        return None
    packed = np.frombuffer(b"".join(rows), np.uint8).reshape(-1, width)
    return np.unpackbits(packed, axis=1, count=atoms.shape[1], bitorder="little").view(bool)


def _pick(columns: int, count: int, occupied: int) -> int:
    """At most `count` of the columns; first those where the row has an atom already, which then need not move."""
    for _ in range(columns.bit_count() - count):
        spare = columns & ~occupied or columns
        columns ^= spare & -spare
    return columns


def _even_rows(atoms: Mask) -> Mask:
    """Each column rearranged so that the rows hold equal numbers, to within one."""
    columns = np.nonzero(atoms.T)[0]
    after = np.zeros_like(atoms)
    after[np.arange(len(columns)) % len(atoms), columns] = True
    return after


class _Mover:
    """Writes three segments for each line in which atoms move, straight into packed arrays."""

    def __init__(self, efficiency: float, speed: float, ramp: float, profile: str) -> None:
        slips.check_speed(speed)
        slips.check_duration("ramp", ramp, 1.0)
        self.efficiency = efficiency
        self.ramp = ramp
        self.shape = PROFILES[choice("profile", profile, PROFILES)]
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

    def _one_line(self, start: Floats, end: Floats, height: float | None) -> Packed:
        count, others = len(start), int(height is not None)
        seconds, each = max(max(map(abs, (end - start).tolist())) * self.seconds_per_hertz, 1 * us), count + others
        rows = [slice(stage * each, stage * each + count) for stage in range(3)]
        tables = self._tables(start, end, rows, slice(count, 3 * each * others, each), height or 0, 3 * each)
        layout = np.array([(0, count, 0, others, 0)] * 3)
        return Packed(1 + others, np.array((self.ramp, seconds, self.ramp)), layout, *tables, None)

    def _many_lines(self, start: Floats, end: Floats, line: NDArray[np.int64], across: Floats, axis: int) -> Packed:
        counts = np.bincount(line)
        heights, counts = across[counts.nonzero()[0]], counts[counts > 0]
        first = counts.cumsum() - counts
        durations = np.full((len(first), 3), self.ramp)
        durations[:, 1] = np.maximum(np.maximum.reduceat(np.abs(end - start), first) * self.seconds_per_hertz, 1 * us)
        layout = np.zeros((len(first), 3, COLUMNS), np.int64)
        layout[:, :, TONES[axis]] = counts[:, None]
        layout[:, :, TONES[1 - axis]] = 1
        # Where each stage's segment starts in the tables, which list x tones before y.
        begins = 3 * (first + np.arange(len(first))) + np.arange(3)[:, None] * (counts + 1)
        rows = (begins + axis - first).repeat(counts, axis=1) + np.arange(len(line))
        tables = self._tables(
            start, end, list(rows), begins + counts * (1 - axis), heights, 3 * (len(line) + len(first))
        )
        return Packed(2, durations.ravel(), layout.reshape(-1, COLUMNS), *tables, None)

    def sequence(self) -> Sequence:
        packed = self.parts[0]
        if len(self.parts) > 1:
            durations, layout, frequency, level = (
                np.concatenate(arrays) for arrays in list(zip(*self.parts, strict=True))[1:5]
            )
            packed = Packed(2, durations, layout, frequency, level, None)
        return Sequence(Chain.of_packed(packed))
