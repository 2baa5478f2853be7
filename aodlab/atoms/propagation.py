"""The propagation of a cloud of atoms through a whole sequence.

Positions are in waists, or along the beam in Rayleigh ranges. Energies are in trap depths.
"""

import math
from bisect import bisect
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aodlab.atoms.acoustic_field import AcousticField
from aodlab.atoms.cloud import NO_AOD, AtomCloud, Indices, LightField
from aodlab.atoms.paths import SegmentPaths, trace_paths
from aodlab.base.types import Floats
from aodlab.core import _native
from aodlab.engine.offline_render import SampleReader
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence

_CHUNK_STEPS = 4000  # steps for which the light is computed at one time
_MIN_SNAPSHOTS = 2
_MAX_SNAPSHOTS = 200
_MAX_STORED_POSITIONS = 2_000_000  # in the trajectories of all atoms together
# An atom counts as being in a trap within half the distance to the next trap, but within these limits, in waists.
_MIN_TRAP_RADIUS = 1.0
_MAX_TRAP_RADIUS = 3.0


class AtomHistories(NamedTuple):
    """What became of the atoms."""

    trap_of_atom: Indices
    trap_ends: Floats  # [trap, axis]: where each trap's atoms are meant to end
    energy_gains: Floats  # [atom]: the rise of the energy above the trap's bottom
    bound: NDArray[np.bool_]  # [atom]: whether it ends in any trap
    survived: NDArray[np.bool_]  # [atom]: whether it ends in the trap that was meant to carry it
    times: Floats  # seconds
    positions: Floats  # [time, atom, coordinate]


def grid_lines(pattern: Pattern, field: AcousticField) -> list[Floats]:
    """Return the positions of a pattern's columns and of its rows. With one AOD, the only row lies at y = 0."""
    columns = field.to_position(pattern.x.frequency)
    rows = np.zeros(1) if pattern.y is None else field.to_position(pattern.y.frequency)
    return [columns, rows]


class SequencePropagator:
    """Propagates `atom_count` atoms, which are shared evenly among traps at `starts` [trap, axis], through a sequence.

    The simulation starts a little before the sequence, while the sound in the beam is still that of the first pattern.
    It ends a little after the sequence, when the last pattern fills the beam.
    """

    def __init__(
        self,
        sequence: Sequence,
        field: AcousticField,
        read_samples: SampleReader,
        cloud: AtomCloud,
        static: Pattern | None,
        starts: Floats,
        atom_count: int,
    ) -> None:
        self._sequence = sequence
        self._axes = len(sequence[0].axes)
        self._field = field
        self._read_samples = read_samples
        self._cloud = cloud
        self._static_lines = [np.sort(lines) for lines in grid_lines(static, field)] if static else [np.empty(0)] * 2
        self._all_atoms = np.arange(atom_count)
        self._trap_of_atom = self._all_atoms * len(starts) // atom_count
        self._starts = starts
        self._segments = trace_paths(sequence, starts, field.to_position, field.sample_rate)
        self._start_times = [paths.start for paths in self._segments]

        grid = field.grid
        self._first_step = -grid.margin
        duration = self._segments[-1].start + self._segments[-1].duration
        self._last_step = math.ceil(duration / grid.step) + grid.margin
        snapshot_count = np.clip(_MAX_STORED_POSITIONS // atom_count, _MIN_SNAPSHOTS, _MAX_SNAPSHOTS)
        self._snapshot_interval = math.ceil((self._last_step - self._first_step) / snapshot_count)
        self._snapshots: dict[int, Floats] = {}  # the atoms' positions, by step

    def run(self, random: np.random.Generator) -> AtomHistories:
        """Load thermal atoms, propagate them to the end, and return what became of them."""
        cloud = self._cloud
        atom_starts = self._starts[self._trap_of_atom]
        light = self._compute_light(self._segments[0], self._all_atoms, self._first_step, 1)
        cloud.load(light, atom_starts, random)
        initial_energies = cloud.energies - cloud.potential_at(light, 0, atom_starts)

        self._take_snapshot(self._first_step)
        self._propagate_segments()
        self._take_snapshot(self._last_step)

        # Propagating by no steps renews the potentials, including those of the atoms that were skipped.
        light = self._compute_light(self._segments[-1], self._all_atoms, self._last_step, 1)
        cloud.propagate(light, 0, 0)
        trap_ends = self._segments[-1].ends
        atom_ends = trap_ends[self._trap_of_atom]
        bound = cloud.energies < 0
        in_own_trap = (np.abs(cloud.states[:, :2] - atom_ends) < self._final_trap_radii()).all(axis=1)
        return AtomHistories(
            trap_of_atom=self._trap_of_atom,
            trap_ends=trap_ends,
            energy_gains=cloud.energies - cloud.potential_at(light, 0, atom_ends) - initial_energies,
            bound=bound,
            survived=bound & in_own_trap,
            times=np.array([step * self._field.grid.step for step in self._snapshots]),
            positions=np.array(list(self._snapshots.values())),
        )

    def _propagate_segments(self) -> None:
        joins = [round(paths.start / self._field.grid.step) for paths in self._segments[1:]]
        for index, (first, last) in enumerate(pairwise([self._first_step, *joins, self._last_step])):
            atoms = self._atoms_to_propagate(index)
            for start in range(first, last, _CHUNK_STEPS):
                self._propagate_chunk(self._segments[index], atoms, start, min(last, start + _CHUNK_STEPS))

    def _atoms_to_propagate(self, index: int) -> Indices:
        """Return the atoms whose motion must be integrated during a segment.

        An atom in a static trap keeps its energy, and is skipped, if no tweezer comes near it in this segment, or in
        any other whose sound is in the beam during this one.
        """
        has_static_traps = len(self._static_lines[0]) > 0
        if not has_static_traps:
            return self._all_atoms
        current = self._segments[index]
        margin = self._field.grid.margin * self._field.grid.step
        first = max(0, bisect(self._start_times, current.start - margin) - 1)
        end = bisect(self._start_times, current.start + current.duration + margin)
        near_light = np.any([paths.near_light for paths in self._segments[first:end]], axis=0)
        return np.flatnonzero(near_light[self._trap_of_atom])

    def _propagate_chunk(self, paths: SegmentPaths, atoms: Indices, first: int, last: int) -> None:
        """Propagate `atoms` through the light from step `first` to `last`. Other atoms move only if they are free."""
        light = self._compute_light(paths, atoms, first, last - first) if len(atoms) else None
        free_atoms = np.setdiff1d(np.flatnonzero(self._cloud.energies > 0), atoms)
        interval = self._snapshot_interval
        next_snapshot = (first // interval + 1) * interval
        snapshot_steps = range(next_snapshot, last + 1, interval)
        for start, end in pairwise(sorted({first, *snapshot_steps, last})):
            if light is not None:
                self._cloud.propagate(light, start - first, end - first)
            self._cloud.propagate_freely(free_atoms, end - start)
            if end in snapshot_steps:
                self._take_snapshot(end)

    def _compute_light(self, paths: SegmentPaths, atoms: Indices, first: int, steps: int) -> LightField:
        """Return the light near these atoms' paths, for `steps` steps from the step `first`."""
        field = self._field
        times: Floats = np.arange(first, first + steps + 1, dtype=np.float64) * field.grid.step
        traps, trap_of_atom = np.unique(self._trap_of_atom[atoms], return_inverse=True)
        x_paths, x_path_of_trap = paths.evaluate(0, traps, times)
        y_paths, y_path_of_trap = paths.evaluate(1, traps, times)
        if self._axes == 2:
            x_amplitude, y_amplitude = field.amplitudes_near(self._read_samples, first, [x_paths, y_paths])
            x_coupling = field.coupling_factor(0, x_paths)
            y_coupling = field.coupling_factor(1, y_paths)
        else:
            [x_amplitude] = field.amplitudes_near(self._read_samples, first, [x_paths])
            y_amplitude = NO_AOD
            x_coupling = np.zeros(x_paths.shape)
            y_coupling = np.zeros(y_paths.shape)
        x = _native.AxisField(x_amplitude, x_paths, x_coupling, self._static_lines[0])
        y = _native.AxisField(y_amplitude, y_paths, y_coupling, self._static_lines[1])
        path_of_trap = np.stack([x_path_of_trap, y_path_of_trap], axis=1)
        return LightField(x, y, atoms, path_of_trap[trap_of_atom])

    def _final_trap_radii(self) -> Floats:
        """Return, for x and y, the distance from a trap's centre within which an atom ends in that trap."""
        gaps = []
        for tweezers, static in zip(grid_lines(self._sequence.end, self._field), self._static_lines, strict=True):
            # Rounding to whole waists merges a tweezer with the static trap that it overlaps.
            lines = np.unique(np.round(np.concatenate([tweezers, static])))
            gaps.append(np.diff(lines).min(initial=np.inf))
        return np.asarray(np.clip(np.array(gaps) / 2, _MIN_TRAP_RADIUS, _MAX_TRAP_RADIUS))

    def _take_snapshot(self, step: int) -> None:
        self._snapshots[step] = self._cloud.states[:, :3].copy()
