"""Which atoms go where: slides along rows and columns that fill a target. Masks are indexed [y, x]."""

from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Mask = NDArray[np.bool_]
Site = tuple[int, int]
_FEW_HOLES = 24  # up to this many, filling them one by one may take fewer moves


class Slide(NamedTuple):
    """Within each line the atoms keep their order. For the y axis the masks are transposed."""

    before: Mask
    after: Mask
    axis: int


def slides_to_fill(atoms: Mask, wanted: Mask) -> list[Slide]:
    """There must be enough atoms."""
    holes = int(np.count_nonzero(wanted > atoms))
    if not holes:
        return []
    if len(atoms) == 1:
        return [Slide(atoms, _fill_lines(atoms, wanted), 0)]
    slides = _rows_then_columns(atoms, wanted)
    return min(slides, _hole_by_hole(atoms, wanted), key=_moves) if holes <= _FEW_HOLES else slides


def _moves(slides: list[Slide]) -> int:
    return sum(int(np.count_nonzero(one.before.nonzero()[1] != one.after.nonzero()[1])) for one in slides)


def within_reach(atoms: Mask, wanted: Mask) -> Mask:
    """As much of the target as there are atoms for: what is filled already, and the holes nearest its middle."""
    holes = np.argwhere(wanted > atoms)
    order = np.argsort(((holes - np.argwhere(wanted).mean(axis=0)) ** 2).sum(axis=1), kind="stable")
    part = wanted & atoms
    part[tuple(holes[order[: np.count_nonzero(atoms > wanted)]].T)] = True
    return part


def _rows_then_columns(atoms: Mask, wanted: Mask) -> list[Slide]:
    slides = []
    supplied = _supply_columns(atoms, wanted)
    if supplied is None:  # the atoms crowd into too few rows
        slides.append(Slide(atoms.T, _even_rows(atoms).T, 1))
        atoms = slides[-1].after.T
        supplied = _supply_columns(atoms, wanted)
    assert supplied is not None
    return [*slides, Slide(atoms, supplied, 0), Slide(supplied.T, _fill_lines(supplied.T, wanted.T), 1)]


def _hole_by_hole(atoms: Mask, wanted: Mask) -> list[Slide]:
    slides: list[Slide] = []
    for hole in np.argwhere(wanted > atoms).tolist():
        way = _way_to_a_spare(atoms.tolist(), wanted.tolist(), (hole[0], hole[1]))
        line = None
        last_goal = None
        for source, goal in _moves_along(way, atoms):
            after = atoms.copy()
            after[source], after[goal] = False, True
            axis = int(source[1] == goal[1])
            # Moves within one line are made together, unless they are the same atom's.
            together = line == (axis, source[axis]) and source != last_goal
            before = slides.pop().before if together else atoms.T if axis else atoms
            slides.append(Slide(before, after.T if axis else after, axis))
            atoms, line, last_goal = after, (axis, source[axis]), goal
    return slides


def _way_to_a_spare(atoms: list[list[bool]], wanted: list[list[bool]], hole: Site) -> list[Site]:
    """The fewest straight steps from the hole. A step may end on an empty site, or on the first atom in its way."""
    came_from = {hole: hole}
    queue = deque([hole])
    while True:
        start = queue.popleft()
        for down, across in ((0, 1), (0, -1), (1, 0), (-1, 0)):
            row, column = start[0] + down, start[1] + across
            while 0 <= row < len(atoms) and 0 <= column < len(atoms[0]):
                if (row, column) not in came_from:
                    came_from[row, column] = start
                    queue.append((row, column))
                if atoms[row][column] and not wanted[row][column]:
                    way = [(row, column)]
                    while way[-1] != hole:
                        way.append(came_from[way[-1]])
                    return way[::-1]
                if atoms[row][column]:
                    break
                row, column = row + down, column + across


def _moves_along(way: list[Site], atoms: Mask) -> list[tuple[Site, Site]]:
    """Each atom on the way goes to the place of the one before it, by the empty sites between them."""
    moves = []
    vacant = 0
    for index in range(1, len(way)):
        if atoms[way[index]]:
            moves += [(way[step], way[step - 1]) for step in range(index, vacant, -1)]
            vacant = index
    return moves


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
