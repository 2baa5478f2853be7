"""Where the tones of a plan's moves lie in the packed arrays.

A move takes three segments, in which its atoms are picked up, carried and dropped. Each segment takes one table row for
each tweezer, and one for the lone tone of the other axis if there are two AODs. The x tones come first.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aodlab.base.types import Floats
from aodlab.patterns.balance import BALANCE_STEPS, MAX_BALANCE
from aodlab.patterns.line_phases import RUDIN_SHAPIRO
from aodlab.patterns.line_splitting import Indices, split_counts
from aodlab.patterns.packing import BALANCE, COLUMNS, FLAGS, MAY_PAUSE, RULE, TONES
from aodlab.patterns.tones import MAX_TONES, PhaseRule

STAGES = 3
# This is the balance of several tweezers along x, and along y, as a layout holds it. Each move begins and ends in
# darkness, so its balance need not match that of the move before it.
_LINE_BALANCE = (round(MAX_BALANCE * BALANCE_STEPS), -round(MAX_BALANCE * BALANCE_STEPS))


class MoveLayout(NamedTuple):
    """The part of packed moves that does not depend on their frequencies."""

    layout: Indices  # as in PackedSegments
    level: Floats  # the same
    phase: Floats | None  # the same
    first_atom: Indices  # for each move
    tweezer_rows: Indices  # indexed [stage, atom]
    lone_rows: Indices | None  # indexed [stage, move], or None for a single AOD


def lay_out_moves(counts: Indices, axis: int, axes: int, efficiency: float, phase: Floats | None) -> MoveLayout:
    """Lay out moves along `axis` with these numbers of atoms. `phase` gives each atom's tweezer its start phase."""
    move_count = len(counts)
    lone_tones = axes - 1
    atoms_so_far = counts.cumsum()
    first_atom = atoms_so_far - counts
    atom_count = int(atoms_so_far[-1])

    layout = np.zeros((move_count, STAGES, COLUMNS), np.int64)
    layout[:, -1, FLAGS] = MAY_PAUSE  # Once its atoms are dropped, the tweezers are dark until the next move.
    layout[:, :, TONES[axis]] = counts[:, None]
    if lone_tones:
        layout[:, :, TONES[1 - axis]] = 1
        layout[counts > 1, :, BALANCE] = _LINE_BALANCE[axis]

    move_starts = STAGES * (first_atom + lone_tones * np.arange(move_count))
    segment_starts = move_starts + np.arange(STAGES)[:, None] * (counts + lone_tones)
    if axis == 0:
        first_tweezer_rows = segment_starts
        lone_rows = segment_starts + counts
    else:
        first_tweezer_rows = segment_starts + 1
        lone_rows = segment_starts
    tweezer_rows = (first_tweezer_rows - first_atom).repeat(counts, axis=1) + np.arange(atom_count)
    pick_up, carry, drop = tweezer_rows

    # With the efficiency e, a tweezer's level is e u as it picks up, e as it carries, and e − e u as it drops.
    level = np.zeros((STAGES * (atom_count + lone_tones * move_count), 2))
    start_level = level[:, 0]
    slope = level[:, 1]
    slope[pick_up] = efficiency
    start_level[carry] = efficiency
    start_level[drop] = efficiency
    slope[drop] = -efficiency
    if lone_tones:
        start_level[lone_rows] = 1

    phase_table = None
    if phase is not None:
        # The phases must be set, or a tone would continue from one that has just dropped an atom at its frequency.
        layout[:, 0, RULE[axis]] = PhaseRule.SET
        phase_table = np.zeros(len(level))
        phase_table[pick_up] = phase
    return MoveLayout(
        layout.reshape(-1, COLUMNS), level, phase_table, first_atom, tweezer_rows, lone_rows if lone_tones else None
    )


def standard_phases(counts: Indices) -> Floats:
    """Return the Rudin-Shapiro phase of each atom's tweezer, for moves with these numbers of atoms."""
    first_atom = (counts.cumsum() - counts).repeat(counts)
    return np.asarray(RUDIN_SHAPIRO[np.arange(len(first_atom)) - first_atom])


@lru_cache(maxsize=MAX_TONES)
def lay_out_single_row(atom_count: int, max_count: int, axes: int, efficiency: float) -> MoveLayout:
    """Lay out one row's atoms in moves of at most `max_count`. Plans share the result, so its tables are read-only."""
    counts, _ = split_counts(np.array([atom_count]), max_count)
    result = lay_out_moves(counts, 0, axes, efficiency, standard_phases(counts) if len(counts) > 1 else None)
    for table in (result.layout, result.level, result.phase):
        if table is not None:
            table.setflags(write=False)
    return result
