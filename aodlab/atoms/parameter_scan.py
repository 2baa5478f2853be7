"""The survival and heating of simulated atoms against a parameter of their sequence."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from dataclasses import asdict
from functools import partial
from threading import Event
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from aodlab.atoms.cloud import find_mirror_images
from aodlab.atoms.trajectories import MAX_ATOMS, MAX_SEED, AtomSimulation, relative_static_depth
from aodlab.atoms.trap import Trap
from aodlab.base import netcdf
from aodlab.base.arguments import instance, integer, short_repr
from aodlab.base.errors import AodlabError
from aodlab.base.platform import core_count
from aodlab.base.progress import Progress, track_progress
from aodlab.base.types import Floats
from aodlab.base.units import us
from aodlab.engine import Engine
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import as_sequence
from aodlab.patterns.tones import Segment

Result = TypeVar("Result")

_MAX_VALUES = 10_000
_MAX_THREADS = 256
_SHORTEST_HOLD = 1 * us  # It follows a sequence that takes no time, such as a release of 0 s.
_POLL_INTERVAL = 0.2  # seconds; on Windows, Ctrl-C does not interrupt a wait
_VARIABLES = {
    "survival": ("1", "Survival (simulated)"),
    "survival_error": ("1", "Standard error of the survival"),
    "heating": ("K", "Heating (simulated)"),
    "heating_error": ("K", "Standard error of the heating"),
}


class AtomFates(NamedTuple):
    """What became of each atom of one simulation."""

    survived: NDArray[np.bool_]
    energy_gains: Floats  # trap depths
    is_mirror_image: NDArray[np.bool_]  # whether it started as the mirror image of the atom before it


def scan(
    engine: Engine,
    build: Callable[[Any], Iterable[Segment]],
    values: ArrayLike,
    trap: Trap,
    *,
    atoms: int = 200,
    seed: int = 0,
    static: Pattern | None = None,
    static_depth: float | None = None,
    occupancy: ArrayLike | None = None,
    name: str = "value",
    units: str = "",
    progress: Progress = True,
    threads: int | None = None,
) -> xr.Dataset:
    """Simulate atoms in the sequence ``build(value)`` for each value, and return their survival and heating.

    Nothing is played. All the sequences are built and checked first, so a mistake costs no time. They are then
    simulated as by `follow`, on all cores, each with new atoms. Ctrl-C stops the scan.

    Parameters
    ----------
    engine : Engine
        The engine whose bench and calibration are used to render the samples.
    build : callable
        A function that takes one value and returns a Sequence. It is called in order, from the calling thread. A
        sequence that takes no time, such as a release of 0 s, is followed by a hold of 1 µs.
    values : array_like
        Up to 10,000 numbers, or strings such as the names of profiles.
    trap : Trap
        The tweezer and its atom.
    atoms : int
        The number of atoms for each value.
    seed : int
        The seed for the atoms' initial positions and velocities. The result does not depend on `threads`.
    static : Pattern, optional
        The sites of static traps, as for `follow`.
    static_depth : float, optional
        The depth of the static traps, in kelvin, as for `follow`.
    occupancy : array_like of bool, optional
        Which traps hold atoms at the start, as for `follow`.
    name : str
        The name of the result's dimension, such as "duration".
    units : str
        The unit of the values, such as "s". It only labels them.
    progress : bool or callable
        Whether to show a progress bar, or a function to call as ``progress(done, total)`` after each value. An
        exception from that function stops the scan.
    threads : int, optional
        How many values are simulated at once. By default there is one for each core.

    Returns
    -------
    xarray.Dataset
        These variables, along the dimension `name`:

        - ``survival``: the fraction of atoms that end bound in the trap that was meant to carry them.
        - ``heating``: the survivors' mean gain of energy, in kelvin; NaN if there are none.
        - ``survival_error``, ``heating_error``: their standard errors. That of the survival stays above zero when all
          atoms or none survive. That of the heating is NaN if too few survive to show a spread.

    Raises
    ------
    AodlabError
        If an argument is out of range, or if `build` or the engine refuses a value. The message names that value.
        Any other exception from `build` is passed on, with a note that names the value.

    Examples
    --------
    >>> from aodlab.atoms import Trap, scan
    >>> rubidium = Trap(mass=1.443e-25, depth=1e-3, efficiency=0.01, waist=1e-6, wavelength=800e-9,
    ...                 transit=2.5 * us, temperature=10e-6)
    >>> spot = Pattern(Tones(100 * MHz, 0.01), Tones(101 * MHz, 1.0))
    >>> def move(duration):
    ...     return Sequence.start(spot).move(spot.shifted(x=2.5 * MHz), duration)
    >>> with Engine() as engine:
    ...     result = scan(engine, move, [40 * us, 200 * us], rubidium, atoms=20, progress=False)
    >>> result.survival.values
    array([0., 1.])
    """
    instance("engine", engine, Engine)
    instance("trap", trap, Trap)
    instance("name", name, str)
    instance("units", units, str)
    if not name or name in _VARIABLES:
        raise AodlabError(f"name is {name!r}; it must be a word other than {', '.join(_VARIABLES)}.")
    if not callable(build):
        raise AodlabError(f"build must be a function that returns the Sequence for one value, not {short_repr(build)}.")
    integer("atoms", atoms, 1, MAX_ATOMS)
    relative_static_depth(trap, static, static_depth)
    seed = integer("seed", seed, 0, MAX_SEED)
    coordinate = _checked_values(values)

    def prepare(value: Any) -> AtomSimulation:
        sequence = as_sequence(build(value))
        if len(sequence) and not sequence.duration:
            sequence = sequence.hold(_SHORTEST_HOLD)
        simulation = AtomSimulation(engine, sequence, trap, atoms, static, static_depth, occupancy)
        simulation.check()
        return simulation

    simulations = for_each_value(prepare, coordinate.tolist(), name, units)
    all_fates = simulate_in_parallel(simulations, seed, progress, "Scan", threads)
    columns = np.array([_summarise(fates, trap) for fates in all_fates]).T
    data = xr.Dataset(coords={name: (name, coordinate, {"units": units} if units else {})})
    for (variable, (unit, label)), column in zip(_VARIABLES.items(), columns, strict=True):
        data[variable] = (name, column, {"units": unit, "long_name": label})
    provenance = {"procedure": "scan", "source": "simulated", "seed": seed, "atoms": int(atoms)}
    return data.assign_attrs(netcdf.standard_attributes("result", **provenance, **asdict(trap)))


def _checked_values(values: Any) -> NDArray[Any]:
    try:
        array = np.array(list(values))
    except (TypeError, ValueError):
        array = np.array(None)  # The check below refuses this.
    if isinstance(values, str) or array.ndim != 1 or array.dtype.kind not in "fiubU":
        raise AodlabError(f"values must be a list of numbers or of strings, not {short_repr(values)}.")
    if not 1 <= len(array) <= _MAX_VALUES:
        raise AodlabError(f"There are {len(array):,} values; a scan takes from 1 to {_MAX_VALUES:,}.")
    return array


def for_each_value(function: Callable[[Any], Result], values: list[Any], name: str, units: str) -> list[Result]:
    """Return ``function(value)`` for each value. An exception names the value at which it arose."""
    results = []
    for index, value in enumerate(values):
        try:
            results.append(function(value))
        except Exception as error:
            value_text = f"{value:.6g}" if isinstance(value, float) else short_repr(value)
            quantity = f"{name} = {value_text} {units}".rstrip()
            place = f"At {quantity} (number {index + 1} of {len(values)})"
            if isinstance(error, AodlabError):
                raise AodlabError(f"{place}: {error}") from error
            error.add_note(f"{place}.")
            raise
    return results


def simulate_in_parallel(
    simulations: list[AtomSimulation], seed: int, progress: Progress, label: str, threads: int | None = None
) -> list[AtomFates]:
    """Run the simulations, each with atoms of its own. However this ends, no thread is left running.

    Threads are enough to use all cores, because the native core and the FFTs release the GIL.
    """
    thread_count = core_count() if threads is None else integer("threads", threads, 1, _MAX_THREADS)
    seeds = np.random.default_rng(seed).integers(MAX_SEED, size=len(simulations)).tolist()
    cancelled = Event()
    with track_progress(progress, len(simulations), label) as count_step:
        pool = ThreadPoolExecutor(thread_count, "aodlab-scan")
        try:
            simulate = partial(_simulate, cancelled=cancelled)
            futures = [pool.submit(simulate, *job) for job in zip(simulations, seeds, strict=True)]
            pending = set(futures)
            while pending:
                finished, pending = wait(pending, _POLL_INTERVAL, FIRST_COMPLETED)
                for future in finished:
                    future.result()
                    count_step()
        finally:
            cancelled.set()
            pool.shutdown(cancel_futures=True)
    return [future.result() for future in futures]


def _simulate(simulation: AtomSimulation, seed: int, cancelled: Event) -> AtomFates:
    histories = simulation.run(seed, threads=1, cancelled=cancelled)
    is_mirror_image = np.zeros(len(histories.survived), bool)
    is_mirror_image[find_mirror_images(simulation.starts[histories.trap_of_atom])] = True
    return AtomFates(histories.survived, histories.energy_gains, is_mirror_image)


def _summarise(fates: AtomFates, trap: Trap) -> tuple[float, float, float, float]:
    """Return the survival, its standard error, the heating and its standard error.

    An atom and its mirror image are not independent: after a release, for example, they share one fate. The errors
    therefore come from the spread among the pairs.
    """
    pair_of_atom = np.cumsum(~fates.is_mirror_image) - 1
    survival, survival_error = _mean_with_error(fates.survived.astype(float), pair_of_atom)
    # If all n pairs share one fate there is no spread, and the 68 % Wilson interval has this width.
    min_survival_error = 1 / (np.count_nonzero(~fates.is_mirror_image) + 1)
    gains = trap.depth * fates.energy_gains[fates.survived]
    heating, heating_error = _mean_with_error(gains, pair_of_atom[fates.survived])
    return survival, float(np.fmax(survival_error, min_survival_error)), heating, heating_error


def _mean_with_error(values: Floats, groups: NDArray[np.int_]) -> tuple[float, float]:
    """Return the mean of the values and its standard error, if only values in different groups are independent."""
    if len(values) == 0:
        return math.nan, math.nan
    mean = float(values.mean())
    group_count = len(np.unique(groups))
    if group_count < 2:
        return mean, math.nan
    deviations = np.bincount(groups, values - mean)
    return mean, math.sqrt((deviations**2).sum() * group_count / (group_count - 1)) / len(values)
