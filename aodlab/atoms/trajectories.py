"""The trajectories, survival and heating of atoms in the light that a sequence would make."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import CancelledError
from dataclasses import asdict
from threading import Event

import numpy as np
import xarray as xr
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike

from aodlab.atoms.acoustic_field import AcousticField
from aodlab.atoms.cloud import AtomCloud
from aodlab.atoms.propagation import AtomHistories, SequencePropagator, grid_lines
from aodlab.atoms.scales import DEFAULT_STATIC_DEPTH, rayleigh_range
from aodlab.atoms.trap import Trap
from aodlab.base import netcdf
from aodlab.base.arguments import instance, integer, positive
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats, Samples
from aodlab.base.units import time_text
from aodlab.engine import Engine
from aodlab.engine.offline_render import offline_renderer
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence, as_sequence, start_pattern, store_of
from aodlab.patterns.tones import Segment, as_series
from aodlab.patterns.transport import checked_mask

_MAX_DURATION = 1.0  # seconds
MAX_ATOMS = 1_000_000
MAX_SEED = 2**53
_MAX_STATIC_DEPTH = 0.2  # kelvin


def follow(
    engine: Engine,
    sequence: Iterable[Segment],
    trap: Trap,
    *,
    atoms: int = 1000,
    seed: int = 0,
    static: Pattern | None = None,
    static_depth: float | None = None,
    occupancy: ArrayLike | None = None,
) -> xr.Dataset:
    """Simulate classical atoms in the light of the samples that a sequence would give.

    Nothing is played. The atoms start in a thermal state, in the lit spots of the sequence's first pattern or in the
    static traps. A lit spot that is on an atom's position when a segment starts is meant to carry that atom along.

    Parameters
    ----------
    engine : Engine
        The engine whose bench and calibration are used to render the samples.
    sequence : Sequence or iterable of Segment
        The sequence to simulate. It may last up to 1 s.
    trap : Trap
        The tweezer and its atom.
    atoms : int
        The number of atoms, which are shared evenly among the occupied traps. It is raised, if need be, so that each
        of those traps has one.
    seed : int
        The seed for the atoms' initial positions and velocities.
    static : Pattern, optional
        The sites of static traps, which have the tweezer's waist. Only the pattern's frequencies are used. If it is
        given, the atoms start in these traps.
    static_depth : float, optional
        The depth of the static traps, in kelvin. By default it is a fifth of the tweezer's depth.
    occupancy : array_like of bool, optional
        Which traps hold atoms at the start, indexed [y, x]. By default all do.

    Returns
    -------
    xarray.Dataset
        The results for the whole cloud, for each occupied trap, and for each atom.

        - ``survival``: the fraction of atoms that end bound in the trap that was meant to carry them.
        - ``heating``: the survivors' mean gain of energy above the trap's bottom, in kelvin; NaN if there are none.
        - ``trap_survival``, ``trap_heating`` (trap): the same for each trap.
        - ``start_x``, ``start_y``, ``end_x``, ``end_y`` (trap): where its atoms start and are meant to end, in Hz.
        - ``trap_of`` (atom): the index of the atom's trap.
        - ``survived``, ``bound`` (atom): whether the atom ends in that trap, and whether it ends in any trap.
        - ``gain`` (atom): the atom's gain of energy, in kelvin.
        - ``time`` (time): seconds from the start of the sequence. It begins a little before 0.
        - ``x``, ``y`` (time, atom): the position as a tone's frequency, in Hz. With one axis, the row is at y = 0.
        - ``z`` (time, atom): the position along the beam, in metres from the focal plane.

    Raises
    ------
    AodlabError
        If the engine would refuse the sequence, the sequence has no duration or lasts over 1 s, no trap holds an atom
        at the start, or an argument is out of range.

    Examples
    --------
    >>> from aodlab.atoms import Trap, follow
    >>> rubidium = Trap(mass=1.443e-25, depth=1e-3, efficiency=0.01, waist=1e-6, wavelength=800e-9,
    ...                 transit=2.5 * us, temperature=10e-6)
    >>> spot = Pattern(Tones(100 * MHz, 0.01), Tones(101 * MHz, 1.0))
    >>> move = Sequence.start(spot).move(spot.shifted(x=1 * MHz), 200 * us)
    >>> with Engine() as engine:
    ...     result = follow(engine, move, rubidium, atoms=20)
    >>> float(result.survival)
    1.0
    """
    simulation = AtomSimulation(engine, sequence, trap, atoms, static, static_depth, occupancy)
    data = _to_dataset(simulation.run(integer("seed", seed, 0, MAX_SEED)), simulation, trap)
    return data.assign_attrs(
        netcdf.standard_attributes("result", procedure="follow", source="simulated", seed=seed, **asdict(trap))
    )


class AtomSimulation:
    """A simulation of atoms whose arguments, which are those of `follow`, have been checked."""

    def __init__(
        self,
        engine: Engine,
        sequence: Iterable[Segment],
        trap: Trap,
        atoms: int,
        static: Pattern | None,
        static_depth: float | None,
        occupancy: ArrayLike | None,
    ) -> None:
        instance("engine", engine, Engine)
        instance("trap", trap, Trap)
        sequence = as_sequence(sequence)
        if not sequence.duration:
            raise AodlabError("The sequence takes no time; add a step such as .hold(duration).")
        if sequence.duration > _MAX_DURATION:
            raise AodlabError(f"The sequence lasts {time_text(sequence.duration)}; atoms are followed for up to 1 s.")
        self._static_depth = relative_static_depth(trap, static, static_depth)
        self._engine = engine
        self._sequence = sequence
        self._trap = trap
        self._static = static

        bench = engine.bench
        tables = engine.calibration.dataset if engine.calibration else None
        max_depth = self._static_depth + max(1.0, max_spot_efficiency(sequence) / trap.efficiency)
        self.axes = len(sequence[0].axes)
        self.field = AcousticField(trap, bench.band, bench.card.sample_rate, tables, max_depth)
        self.starts = _find_occupied_traps(sequence, static, occupancy, self.field)
        self._atom_count = max(integer("atoms", atoms, 1, MAX_ATOMS), len(self.starts))

    def check(self) -> None:
        """Raise the error with which the engine would refuse the sequence, if there is one."""
        with offline_renderer(self._engine, self._sequence, self.field.lead_samples, threads=1):
            pass

    def run(self, seed: int, threads: int | None = None, cancelled: Event | None = None) -> AtomHistories:
        """Simulate the atoms, rendering the samples on `threads` threads.

        If another thread sets `cancelled`, this soon raises a `CancelledError`.
        """
        with offline_renderer(self._engine, self._sequence, self.field.lead_samples, threads) as render:

            def read_samples(start: int, count: int) -> Samples:
                if cancelled and cancelled.is_set():
                    raise CancelledError
                return render(start, count)

            cloud = AtomCloud(self._trap, self.field.grid, self._static_depth)
            propagator = SequencePropagator(
                self._sequence, self.field, read_samples, cloud, self._static, self.starts, self._atom_count
            )
            return propagator.run(np.random.default_rng(seed))


def relative_static_depth(trap: Trap, static: Pattern | None, static_depth: float | None) -> float:
    """Check the arguments for static traps, and return their depth as a fraction of the tweezer's, or 0 without any."""
    depth = DEFAULT_STATIC_DEPTH
    if static_depth is not None:
        depth = positive("static_depth", static_depth, _MAX_STATIC_DEPTH, " K") / trap.depth
    if static is None:
        return 0.0
    instance("static", static, Pattern)
    return depth


def max_spot_efficiency(sequence: Sequence) -> float:
    """Return the highest efficiency that any one spot asks for, from five instants in each segment."""
    u = np.linspace(0, 1, 5)
    brightest = 0.0
    for segment in store_of(sequence).stored_segments():
        top_levels = [polyval(u, as_series(tones.efficiency).T).max(axis=0, initial=0) for tones in segment.axes]
        brightest = max(brightest, float(np.prod(top_levels, axis=0).max()))
    return brightest


def _initial_tweezers(sequence: Sequence) -> Pattern:
    """Return the pattern that holds the atoms before the sequence. If that begins with a release, it is still lit."""
    first = next(segment for segment in sequence if segment.duration)
    is_release = not any(tones.efficiency.any() for tones in first.axes)
    return start_pattern(sequence) if is_release else sequence.at(0)


def _find_occupied_traps(
    sequence: Sequence, static: Pattern | None, occupancy: ArrayLike | None, field: AcousticField
) -> Floats:
    """Return the positions [trap, axis] of the traps that hold atoms at the start, in waists."""
    pattern = _initial_tweezers(sequence) if static is None else static
    x, y = np.meshgrid(*grid_lines(pattern, field))
    occupied = np.ones(x.shape, bool) if occupancy is None else checked_mask("occupancy", occupancy, x.shape)
    if static is None:
        row_levels = 1 if pattern.y is None else pattern.y.efficiency
        occupied &= np.outer(row_levels, pattern.x.efficiency) > 0
    if not occupied.any():
        message = "No trap holds an atom at the start."
        if static is None and occupancy is None:
            message += " The sequence starts in darkness, so pass static, the sites of the static traps."
        raise AodlabError(message)
    return np.stack([x[occupied], y[occupied]], axis=1)


def _to_dataset(histories: AtomHistories, simulation: AtomSimulation, trap: Trap) -> xr.Dataset:
    """Return the histories in SI units, with the survival and heating of each trap and of the whole cloud."""
    field = simulation.field

    def to_frequency(positions: Floats, axis: int) -> Floats:
        has_aod = axis < simulation.axes
        origin = 0 if has_aod else field.to_frequency(np.zeros(1))
        return field.to_frequency(positions) - origin

    survived = histories.survived
    trap_of_atom = histories.trap_of_atom
    gains = histories.energy_gains * trap.depth
    survivor_counts = np.bincount(trap_of_atom, survived)
    survivor_gains = np.bincount(trap_of_atom, np.where(survived, gains, 0))
    variables = {
        "survival": ((), survived.mean(), "1"),
        "heating": ((), gains[survived].mean() if survived.any() else np.nan, "K"),
        "trap_survival": ("trap", survivor_counts / np.bincount(trap_of_atom), "1"),
        "trap_heating": ("trap", survivor_gains / np.where(survivor_counts > 0, survivor_counts, np.nan), "K"),
        "trap_of": ("atom", trap_of_atom, "1"),
        "survived": ("atom", survived, "1"),
        "bound": ("atom", histories.bound, "1"),
        "gain": ("atom", gains, "K"),
        "time": ("time", histories.times, "s"),
        "z": (("time", "atom"), histories.positions[..., 2] * rayleigh_range(trap), "m"),
    }
    for axis, name in enumerate("xy"):
        variables[name] = (("time", "atom"), to_frequency(histories.positions[..., axis], axis), "Hz")
        variables[f"start_{name}"] = ("trap", to_frequency(simulation.starts[:, axis], axis), "Hz")
        variables[f"end_{name}"] = ("trap", to_frequency(histories.trap_ends[:, axis], axis), "Hz")
    data = xr.Dataset({name: (dims, values, {"units": unit}) for name, (dims, values, unit) in variables.items()})
    data.survival.attrs |= {"long_name": "Survival (simulated)", "shown_in": "%"}
    data.heating.attrs |= {"long_name": "Heating (simulated)", "shown_in": "µK"}
    return data
