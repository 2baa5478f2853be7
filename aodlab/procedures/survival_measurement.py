"""The measurement of survival against a parameter, with simulated atoms or with the user's function for one shot."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from aodlab.atoms import Trap
from aodlab.atoms.parameter_scan import for_each_value, simulate_in_parallel
from aodlab.atoms.trajectories import AtomSimulation
from aodlab.atoms.trap import rubidium
from aodlab.base import plugins
from aodlab.base.arguments import instance, integer, real_array, short_repr
from aodlab.base.errors import AodlabError, collected_warnings
from aodlab.base.files import as_path, translate_write_errors
from aodlab.base.progress import Progress, track_progress
from aodlab.base.types import Floats, PathLike
from aodlab.engine import Engine
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence
from aodlab.procedures.arrays import centred_grid
from aodlab.procedures.common import MAX_SEED, make_generator, require_undisturbed, reserve_engine
from aodlab.procedures.results import Metric, build_result
from aodlab.procedures.survival_fit import CurveFit, SurvivalCurve, pool_repeats, require_enough_values
from aodlab.procedures.survival_table import Quantity, read_survival_table

# It loads atoms, plays the sequence on the engine, and returns their survival.
Shot = Callable[[Engine, Sequence], ArrayLike | None]

_DEFAULT_EFFICIENCY = 0.01
_DEFAULT_SHOTS = 50
_MAX_SHOTS = 100_000
_MAX_VALUES = 1000


@dataclass(frozen=True)
class SurvivalMeasurement:
    """Where the survival comes from, and in which traps. The fields are arguments of the procedure `temperature`."""

    engine: Engine
    trap: Trap  # Its depth is that of the pattern's mean spot.
    pattern: Pattern
    shot: Shot | None
    table: Any
    shots: int | None
    journal: PathLike | None
    seed: int
    progress: Progress

    @classmethod
    def from_arguments(
        cls,
        engine: Engine,
        trap: Trap | None,
        pattern: Pattern | None,
        shot: Shot | str | None,
        table: Any,
        shots: int | None,
        journal: PathLike | None,
        seed: int,
        progress: Progress,
    ) -> SurvivalMeasurement:
        """Check the arguments, and fill in their defaults."""
        instance("engine", engine, Engine)
        if shot is not None and table is not None:
            raise AodlabError(
                "Pass either shot, to measure now, or table, to fit an earlier measurement, but not both."
            )
        if shot is None and table is None and not engine.bench.is_simulated:
            raise AodlabError(
                "On a real bench, pass shot, a function or an installed instrument that runs one shot and returns the "
                "survival. Or pass table, the survival that you have measured."
            )
        if trap is None:
            if shot is not None or table is not None:
                raise AodlabError("Pass trap, a Trap that describes your tweezer and its atom. The fit depends on it.")
            trap = rubidium(_DEFAULT_EFFICIENCY, engine.bench.transit or 0)
        instance("trap", trap, Trap)
        if pattern is None:
            pattern = centred_grid(engine, 1, 0, trap.efficiency)
        instance("pattern", pattern, Pattern)
        if pattern.raw or not pattern.efficiency:
            raise AodlabError("The pattern must be lit, and must not be raw, since its light sets the traps' depth.")
        spot_efficiency = pattern.efficiency / _count_lit_spots(pattern)
        trap = replace(trap, depth=trap.depth * spot_efficiency / trap.efficiency, efficiency=spot_efficiency)
        function = plugins.open_instrument(shot) if isinstance(shot, str) else shot
        if function is not None and not callable(function):
            raise AodlabError(f"shot must be a function shot(engine, sequence), not {short_repr(function)}.")
        shots = None if shots is None else integer("shots", shots, 1, _MAX_SHOTS)
        seed = integer("seed", seed, 0, MAX_SEED)
        return cls(engine, trap, pattern, function, table, shots, journal, seed, progress)

    @property
    def is_simulated(self) -> bool:
        """Whether the atoms are aodlab's simulated ones, so that the trap describes them exactly."""
        return self.shot is None and self.table is None

    def read_table(self, quantity: Quantity) -> SurvivalCurve:
        return read_survival_table(self.table, quantity)

    def measure(
        self, build: Callable[[float], Sequence], values: Floats, quantity: Quantity, simulated_atoms: int
    ) -> SurvivalCurve:
        """Return the survival in ``build(value)``. By default, `simulated_atoms` atoms are simulated at each value."""
        if self.shot is None:
            return self._simulate(build, values, quantity, simulated_atoms)
        return self._run_shots(self.shot, build, values, quantity)

    def _simulate(
        self, build: Callable[[float], Sequence], values: Floats, quantity: Quantity, default_atoms: int
    ) -> SurvivalCurve:
        spots = _count_lit_spots(self.pattern)
        atoms = spots * (self.shots or math.ceil(default_atoms / spots))

        def prepare(value: float) -> AtomSimulation:
            # Real atoms are independent, so the mirror image that the simulation gives each atom is not counted.
            simulation = AtomSimulation(self.engine, build(value), self.trap, 2 * atoms, None, None, None)
            simulation.check()
            return simulation

        simulations = for_each_value(prepare, values.tolist(), quantity.name, quantity.unit)
        all_fates = simulate_in_parallel(simulations, self.seed, self.progress, "Simulating")
        survival = np.array([fates.survived[~fates.is_mirror_image].mean() for fates in all_fates])
        return pool_repeats(SurvivalCurve(values, survival, np.full(len(values), float(atoms))))

    def _run_shots(
        self, shot: Shot, build: Callable[[float], Sequence], values: Floats, quantity: Quantity
    ) -> SurvivalCurve:
        """Run the shots in rounds, each of which takes the values in a new random order, so that drifts average out."""
        engine = self.engine

        def prepare(value: float) -> Sequence:
            sequence = build(value)
            with collected_warnings():  # The drive allows for the AODs' filtering, of which the check would warn.
                engine.check(sequence)
            return sequence

        sequences = for_each_value(prepare, values.tolist(), quantity.name, quantity.unit)
        random = make_generator(self.seed)
        order = np.concatenate([random.permutation(len(values)) for _ in range(self.shots or _DEFAULT_SHOTS)])
        record = _ShotRecord(self.journal, quantity)
        with reserve_engine(engine), track_progress(self.progress, len(order), "Shots") as count_step:
            ticket = None
            for index in order.tolist():
                require_undisturbed(engine, ticket)
                engine.show(self.pattern).wait()
                record.add(float(values[index]), shot(engine, sequences[index]))
                ticket = engine.latest
                count_step()
        return record.to_curve()

    def build_result(
        self,
        procedure: str,
        quantity: Quantity,
        curve: SurvivalCurve,
        fit: CurveFit,
        fitted: SurvivalCurve,
        **metrics: Metric,
    ) -> xr.Dataset:
        """Return the Dataset with the measured points, the fitted curve, the metrics and the trap."""
        if fit.reduced_chi_square is not None:
            metrics["reduced_chi_square"] = Metric(fit.reduced_chi_square, "χ² per degree of freedom", "")
        variables = {
            quantity.name: ("point", curve.values, quantity.unit),
            "survival": ("point", curve.survival, "1"),
            "survival_error": ("point", fit.point_errors, "1"),
            f"fit_{quantity.name}": ("fit_point", fitted.values, quantity.unit),
            "fit_survival": ("fit_point", fitted.survival, "1"),
        }
        data = build_result(self.engine, procedure, variables, **metrics)
        data.attrs |= {f"trap_{name}": value for name, value in asdict(self.trap).items()}
        if self.table is None:
            return data.assign_attrs(seed=self.seed)
        # The bench took no part in a table's measurement, so a simulated bench does not make the result simulated.
        is_simulated = getattr(self.table, "attrs", {}).get("source") == "simulated"
        data.attrs["source"] = "simulated" if is_simulated else "table"
        if isinstance(self.table, str | os.PathLike):
            data.attrs["table"] = as_path(self.table).name
        return data


class _ShotRecord:
    """The outcomes of the shots so far. Each is also appended to the journal, which can be read as a table."""

    def __init__(self, journal: PathLike | None, quantity: Quantity) -> None:
        self._quantity = quantity
        self._path = as_path(journal) if journal else None
        self._rows: list[tuple[float, ...]] = []  # the value, the survival, and the number of atoms if it is known
        if self._path:
            if self._path.exists() and self._path.stat().st_size:
                raise AodlabError(f"{self._path} exists, and is never overwritten. Pass it as table to fit its shots.")
            self._append("")  # A journal that cannot be written is better found before the first shot.

    def add(self, value: float, outcome: ArrayLike | None) -> None:
        """Record what the user's function returned. None, NaN and an empty array mean that no atom was loaded."""
        if outcome is None:
            return
        survival = real_array("The survival that shot returned", outcome)
        is_counted = survival.ndim > 0 or np.asarray(outcome).dtype == bool
        survival = survival[~np.isnan(survival)]
        if not survival.size:
            return
        is_valid = np.isin(survival, (0, 1)) if is_counted else (survival >= 0) & (survival <= 1)
        if not is_valid.all():
            raise AodlabError(
                f"shot returned {short_repr(outcome)}. It must return True or False for each atom that was loaded, or "
                "one fraction from 0 to 1."
            )
        row = (value, float(survival.mean()), *([survival.size] if is_counted else []))
        if not self._rows:
            headings = [f"{self._quantity.name} ({self._quantity.unit})", "survival", "atoms"]
            self._append(",".join(headings[: len(row)]) + "\n")
        elif len(row) != len(self._rows[0]):
            raise AodlabError("shot has returned a fraction at one time and booleans at another; keep to one form.")
        self._append(",".join(map(repr, row)) + "\n")
        self._rows.append(row)

    def _append(self, text: str) -> None:
        if self._path:
            with translate_write_errors(self._path), self._path.open("a", encoding="utf-8") as file:
                file.write(text)

    def to_curve(self) -> SurvivalCurve:
        if not self._rows:
            raise AodlabError("No shot had an atom: shot returned only None, NaN or empty arrays.")
        return pool_repeats(SurvivalCurve(*np.array(self._rows).T))


def _count_lit_spots(pattern: Pattern) -> int:
    return math.prod(int(np.count_nonzero(tones.efficiency)) for tones in pattern.axes)


def checked_values(name: str, values: ArrayLike, quantity: Quantity, parameter_count: int) -> Floats:
    """Return the times or the frequencies at which to measure, if they are plausible and enough for the fit."""
    array = real_array(name, values)
    if array.ndim != 1 or len(array) > _MAX_VALUES:
        raise AodlabError(f"{name} must be a list of up to {_MAX_VALUES:,} numbers, not {short_repr(values)}.")
    low, high = quantity.limits
    for value in array.tolist():
        if not low <= value <= high:
            unit = quantity.unit
            raise AodlabError(f"{name} holds {value:g} {unit}; each must be from {low:g} to {high:g} {unit}.")
    require_enough_values(array, parameter_count)
    return array
