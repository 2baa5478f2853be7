"""Atom sorting: the choice of moves along rows and columns that fill a target.

Masks are indexed [y, x]. A hole is a site of the target that has no atom, and a spare atom is one outside the target.
For boolean arrays, `a > b` means "a and not b" and takes a single operation, so the holes are `wanted > atoms` and the
spare atoms are `atoms > wanted`.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Mask = NDArray[np.bool_]
Site = tuple[int, int]  # (row, column)

# With up to this many holes, filling them one by one is tried too, since it may take fewer moves.
_MAX_HOLES_FILLED_SINGLY = 24


class Slide(NamedTuple):
    """Moves along one axis, in which the atoms of each line keep their order.

    The masks are indexed [line, site], so they are transposed for the y axis.
    """

    before: Mask
    after: Mask
    axis: int


def slides_to_fill(atoms: Mask, wanted: Mask) -> list[Slide]:
    """Return the slides that fill the target. There must be enough atoms for it."""
    hole_count = int(np.count_nonzero(wanted > atoms))
    if not hole_count:
        return []
    if len(atoms) == 1:
        return [Slide(atoms, _fill_lines(atoms, wanted), axis=0)]
    slides = _sort_rows_then_columns(atoms, wanted)
    if hole_count > _MAX_HOLES_FILLED_SINGLY:
        return slides
    return min(slides, _fill_holes_singly(atoms, wanted), key=_count_moves)


def _count_moves(slides: list[Slide]) -> int:
    return sum(int(np.count_nonzero(slide.before.nonzero()[1] != slide.after.nonzero()[1])) for slide in slides)


def reachable_target(atoms: Mask, wanted: Mask) -> Mask:
    """Return the part of the target that too few atoms can fill: its filled sites, and the holes nearest its middle."""
    holes = np.argwhere(wanted > atoms)
    middle = np.argwhere(wanted).mean(axis=0)
    nearest_first = np.argsort(((holes - middle) ** 2).sum(axis=1), kind="stable")
    spare_count = np.count_nonzero(atoms > wanted)
    rows, columns = holes[nearest_first[:spare_count]].T
    reachable = wanted & atoms
    reachable[rows, columns] = True
    return reachable


def _sort_rows_then_columns(atoms: Mask, wanted: Mask) -> list[Slide]:
    """Slide along the rows until every column has enough atoms, and then along the columns to fill the target."""
    slides = []
    supplied = _supply_columns(atoms, wanted)
    if supplied is None:
        # The atoms are crowded into too few rows, so they are first spread over all rows.
        balanced = _balance_rows(atoms)
        slides.append(Slide(atoms.T, balanced.T, axis=1))
        atoms = balanced
        supplied = _supply_columns(atoms, wanted)
    assert supplied is not None
    slides.append(Slide(atoms, supplied, axis=0))
    slides.append(Slide(supplied.T, _fill_lines(supplied.T, wanted.T), axis=1))
    return slides


def _fill_holes_singly(atoms: Mask, wanted: Mask) -> list[Slide]:
    """Fill one hole after another, each by shifting the atoms on the shortest path to a spare atom."""
    slides: list[Slide] = []
    for row, column in np.argwhere(wanted > atoms).tolist():
        path = _path_to_spare_atom(atoms.tolist(), wanted.tolist(), (row, column))
        previous_line = None
        previous_destination = None
        for source, destination in _moves_along(path, atoms):
            after = atoms.copy()
            after[source] = False
            after[destination] = True
            axis = 1 if source[1] == destination[1] else 0
            line = (axis, source[axis])
            # Consecutive moves within one line share a slide, unless they move the same atom.
            if line == previous_line and source != previous_destination:
                before = slides.pop().before
            else:
                before = _as_lines(atoms, axis)
            slides.append(Slide(before, _as_lines(after, axis), axis))
            atoms = after
            previous_line = line
            previous_destination = destination
    return slides


def _as_lines(mask: Mask, axis: int) -> Mask:
    """Return the mask indexed [line, site], for moves along `axis`."""
    return mask.T if axis == 1 else mask


def _path_to_spare_atom(atoms: list[list[bool]], wanted: list[list[bool]], hole: Site) -> list[Site]:
    """Return the path with the fewest straight steps from the hole to a spare atom, by breadth-first search.

    A step may end on an empty site, or on the first atom that it meets.
    """
    came_from = {hole: hole}
    queue = deque([hole])
    while True:
        start = queue.popleft()
        for row_step, column_step in ((0, 1), (0, -1), (1, 0), (-1, 0)):
            row = start[0] + row_step
            column = start[1] + column_step
            while 0 <= row < len(atoms) and 0 <= column < len(atoms[0]):
                if (row, column) not in came_from:
                    came_from[row, column] = start
                    queue.append((row, column))
                if atoms[row][column] and not wanted[row][column]:
                    path = [(row, column)]
                    while path[-1] != hole:
                        path.append(came_from[path[-1]])
                    return path[::-1]
                if atoms[row][column]:
                    break
                row += row_step
                column += column_step


def _moves_along(path: list[Site], atoms: Mask) -> list[tuple[Site, Site]]:
    """Return the (source, destination) of each straight move that shifts the atoms on a path towards its start.

    The first atom goes to the hole, and each later atom goes to the site that the atom before it has left.
    """
    moves = []
    vacant = 0
    for index in range(1, len(path)):
        if atoms[path[index]]:
            moves += [(path[step], path[step - 1]) for step in range(index, vacant, -1)]
            vacant = index
    return moves


def _fill_lines(atoms: Mask, wanted: Mask) -> Mask:
    """Return the occupancy after each line has filled its holes with the spare atoms nearest to their middle."""
    holes = wanted > atoms
    spare = atoms > wanted
    after = atoms | wanted
    if len(atoms) == 1:
        # A single line needs fewer array operations, which makes it faster.
        hole_sites = holes[0].nonzero()[0]
        spare_sites = spare[0].nonzero()[0]
        middle = int(hole_sites[0] + hole_sites[-1]) // 2
        nearest_first = np.abs(spare_sites - middle).argsort()
        after[0][spare_sites[nearest_first[: len(hole_sites)]]] = False
        return after
    site = np.arange(atoms.shape[1])
    hole_counts = holes.sum(axis=1, keepdims=True)
    middles = (holes @ site)[:, None] / np.maximum(hole_counts, 1)
    nearest_first = np.where(spare, np.abs(site - middles), np.inf).argsort(axis=1)
    is_used = site < hole_counts  # This selects as many entries of each line as it has holes.
    after[is_used.nonzero()[0], nearest_first[is_used]] = False
    return after


def _supply_columns(atoms: Mask, wanted: Mask) -> Mask | None:
    """Rearrange each row so that every column holds enough atoms. Return None if that is impossible.

    Each row gives its atoms to the columns that still need the most. By the Gale-Ryser theorem, this succeeds whenever
    any arrangement does.
    """
    demand = wanted.sum(axis=0)
    if (atoms.sum(axis=0) >= demand).all():
        return atoms
    # A set of columns is stored as the bits of an integer, which is several times faster here than a small array.
    # Entry n of this list is the set of columns that still need n atoms.
    columns_by_demand = [0] * (int(demand.max()) + 1)
    for column, count in enumerate(demand.tolist()):
        columns_by_demand[count] |= 1 << column
    packed = np.packbits(atoms, axis=1, bitorder="little")
    content = packed.tobytes()
    bytes_per_row = packed.shape[1]
    new_rows = []
    for start in range(0, len(content), bytes_per_row):
        occupied = int.from_bytes(content[start : start + bytes_per_row], "little")
        atoms_left = occupied.bit_count()
        new_row = 0
        served = []
        for count in range(len(columns_by_demand) - 1, -1, -1):
            columns = _pick_columns(columns_by_demand[count], atoms_left, occupied)
            new_row |= columns
            atoms_left -= columns.bit_count()
            served.append((count, columns))
            if not atoms_left:
                break
        for count, columns in served:
            columns_by_demand[count] ^= columns
            columns_by_demand[max(count - 1, 0)] |= columns
        while len(columns_by_demand) > 1 and not columns_by_demand[-1]:
            columns_by_demand.pop()
        new_rows.append(new_row.to_bytes(bytes_per_row, "little"))
    if len(columns_by_demand) > 1:
        return None
    packed = np.frombuffer(b"".join(new_rows), np.uint8).reshape(-1, bytes_per_row)
    return np.unpackbits(packed, axis=1, count=atoms.shape[1], bitorder="little").view(bool)


def _pick_columns(columns: int, count: int, occupied: int) -> int:
    """Return at most `count` of the columns, preferring the occupied ones, whose atoms then need not move."""
    for _ in range(columns.bit_count() - count):
        candidates = (columns & ~occupied) or columns
        lowest_bit = candidates & -candidates
        columns ^= lowest_bit
    return columns


def _balance_rows(atoms: Mask) -> Mask:
    """Rearrange each column so that the rows' numbers of atoms differ by at most one."""
    columns = np.nonzero(atoms.T)[0]
    rows = np.arange(len(columns)) % len(atoms)
    after = np.zeros_like(atoms)
    after[rows, columns] = True
    return after
