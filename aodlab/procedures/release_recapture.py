"""The temperature of the atoms, by release and recapture."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from aodlab.atoms import Trap
from aodlab.atoms.scales import BOLTZMANN
from aodlab.base.arguments import integer
from aodlab.base.errors import AodlabError, warn
from aodlab.base.progress import Progress
from aodlab.base.types import Floats, PathLike
from aodlab.base.units import us
from aodlab.engine import Engine
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence
from aodlab.procedures.recapture_model import MAX_TEMPERATURE, MIN_TEMPERATURE, RecaptureModel
from aodlab.procedures.results import Metric
from aodlab.procedures.survival_fit import CurveFit, SurvivalCurve, fit_curve, require_enough_values
from aodlab.procedures.survival_measurement import Shot, SurvivalMeasurement, checked_values
from aodlab.procedures.survival_table import RELEASE_TIME

_LEADING_HOLD = 1 * us  # It gives the sequence a duration even if the release has none.
_DEFAULT_FLIGHTS = np.linspace(0, 2.75, 12)  # waists that an atom with the thermal speed travels during the release
_SIMULATED_ATOMS = 1000
_PARAMETER_COUNT = 2  # the temperature and the survival without a release
_MAX_MODEL_TIMES = 32  # With more release times than this, the model is interpolated between that many.
_FIT_POINTS = 200
_GUESSES = 40
_MAX_BASELINE = 1.5
_MIN_DISTANCE_FROM_BOUND = 0.01  # relative; a temperature closer to the end of the model's range was not found


def temperature(
    engine: Engine,
    trap: Trap | None = None,
    *,
    times: ArrayLike | None = None,
    pattern: Pattern | None = None,
    shot: Shot | str | None = None,
    table: Any = None,
    shots: int | None = None,
    switched_axes: int | None = None,
    journal: PathLike | None = None,
    seed: int = 0,
    progress: Progress = True,
) -> xr.Dataset:
    """Measure the atoms' temperature by switching the traps off briefly, and counting the atoms that are recaptured.

    The survival comes from `shot`, from `table`, or otherwise from simulated atoms with shot noise. It is fitted with a
    Monte Carlo model of thermal atoms in ballistic flight, which includes the time that the AODs take to switch the
    light. The fit's parameters are the temperature and the survival without a release.

    Parameters
    ----------
    engine : Engine
        An engine with a calibration. With `table` or simulated atoms, nothing is played on it.
    trap : aodlab.atoms.Trap, optional
        The tweezer and its atom. For real atoms it is required, and its temperature is only a guess that sets the
        default `times`. By default, simulated atoms are ⁸⁷Rb at 10 µK in a tweezer 1 mK deep.
    times : array_like, optional
        The durations of the release, in seconds. By default there are 12, from 0 until about a quarter of the atoms
        are left.
    pattern : Pattern, optional
        The tweezers. The depth is scaled to the light of their mean spot. By default there is one spot with the trap's
        efficiency, at the centre of the band.
    shot : callable or str, optional
        A function ``shot(engine, sequence)``, or the name of an installed instrument that is one. It is called with the
        tweezers on. It must load atoms, play the sequence, and return whether each loaded atom survived, as booleans.
        It may instead return the fraction that survived, or None if no atom was loaded.
    table : str, path-like or mapping, optional
        An earlier measurement: a text file, an xlsx workbook, a dict, a DataFrame or a Dataset. It has the columns
        "time (us)", in any unit that the heading names, and "survival". The column "atoms", with the number that were
        loaded, or else "error", gives the noise. Without either, the noise is estimated from the scatter.
    shots : int, optional
        The number of shots at each time. By default it is 50, or enough for 1000 simulated atoms.
    switched_axes : int, optional
        How many AODs switch the light; by default all of the pattern's. Pass 0 for a table that was measured with a
        fast modulator before the AODs.
    journal : str or path-like, optional
        A new CSV file, to which each result of `shot` is appended at once. After an interruption, pass it as `table`.
    seed : int
        The seed for the simulated atoms, and for the order of the shots.
    progress : bool or callable
        Whether to show a progress bar, or a function to call as ``progress(done, total)``.

    Returns
    -------
    xarray.Dataset
        The variables are:

        - ``time``, ``survival``, ``survival_error`` (point): the measurement, with its standard errors.
        - ``fit_time``, ``fit_survival`` (fit_point): the fitted curve.

        The metrics are scalar variables of the Dataset:

        - ``temperature``: in kelvin. It is NaN if it is not between 0.02 % and 20 % of the depth, with a warning.
        - ``uncertainty``, ``relative_uncertainty``: its standard error, in kelvin and as a fraction. They leave out any
          error in `trap`.
        - ``baseline``: the survival without a release.
        - ``reduced_chi_square``: about 1 if the model describes the data. It is absent if the noise is unknown.
        - ``error``: the temperature's relative difference from the true one. Only simulated atoms have it.

    Raises
    ------
    AodlabError
        If a real bench has neither `shot` nor `table`, the table is unclear, there are fewer than four different times,
        or the engine refuses a sequence.

    Examples
    --------
    >>> from aodlab import procedures
    >>> from aodlab.atoms import Trap
    >>> trap = Trap(mass=1.443e-25, depth=1e-3, efficiency=0.01, waist=1e-6, wavelength=800e-9,
    ...             transit=2.518 * us, temperature=20e-6)
    >>> table = {"time (us)": [0, 15, 25, 40, 70], "survival": [1.0, 0.98, 0.87, 0.65, 0.35], "atoms": [500] * 5}
    >>> with Engine() as engine:
    ...     data = procedures.temperature(engine, trap, table=table)
    >>> print(f"{1e6 * float(data.temperature):.0f} µK")
    10 µK
    """
    measurement = SurvivalMeasurement.from_arguments(engine, trap, pattern, shot, table, shots, journal, seed, progress)
    trap = measurement.trap
    axes = len(measurement.pattern.axes)
    switched_axes = axes if switched_axes is None else integer("switched_axes", switched_axes, 0, 2)
    if table is not None:
        curve = measurement.read_table(RELEASE_TIME)
    else:
        if times is None:
            times = _DEFAULT_FLIGHTS * time_to_cross_waist(trap)
        times = checked_values("times", times, RELEASE_TIME, _PARAMETER_COUNT)
        held = Sequence.start(measurement.pattern).hold(_LEADING_HOLD)
        curve = measurement.measure(held.release, times, RELEASE_TIME, _SIMULATED_ATOMS)

    fit, fitted = _fit_temperature(curve, trap, switched_axes)
    log_temperature, baseline = fit.parameters
    distance_from_bound = np.abs(log_temperature - np.log([MIN_TEMPERATURE, MAX_TEMPERATURE])).min()
    is_found = distance_from_bound > _MIN_DISTANCE_FROM_BOUND and np.isfinite(fit.uncertainties[0])
    if not is_found:
        warn(
            f"No temperature was found between {100 * MIN_TEMPERATURE:g} % and {100 * MAX_TEMPERATURE:g} % of the "
            "trap's depth. The survival must start high and fall as the release gets longer, so check the times, the "
            "trap, and that the data are the survival and not the loss."
        )
    kelvin = trap.depth * math.exp(log_temperature) if is_found else math.nan
    relative_uncertainty = fit.uncertainties[0] if is_found else math.nan
    metrics = {
        "temperature": Metric(kelvin, "Temperature", "µK"),
        "uncertainty": Metric(kelvin * relative_uncertainty, "Its standard error", "µK"),
        "relative_uncertainty": Metric(relative_uncertainty, "The same, relative to the temperature"),
        "baseline": Metric(baseline, "Survival without a release"),
    }
    if measurement.is_simulated and trap.temperature:
        metrics["error"] = Metric(kelvin / trap.temperature - 1, "Difference from the simulated atoms' temperature")
    return measurement.build_result("temperature", RELEASE_TIME, curve, fit, fitted, **metrics)


def time_to_cross_waist(trap: Trap) -> float:
    """Return the seconds in which an atom travels one waist at the thermal speed √(kT/m)."""
    if not trap.temperature:
        raise AodlabError("The trap's temperature is 0 K. It sets the time of the release, so give a rough value.")
    return trap.waist / math.sqrt(BOLTZMANN * trap.temperature / trap.mass)


def _fit_temperature(curve: SurvivalCurve, trap: Trap, switched_axes: int) -> tuple[CurveFit, SurvivalCurve]:
    """Fit the logarithm of the temperature in trap depths and the baseline, and return the fit and a smooth curve."""
    from scipy.interpolate import PchipInterpolator

    require_enough_values(curve.values, _PARAMETER_COUNT)
    model_times = np.unique(curve.values)
    if len(model_times) > _MAX_MODEL_TIMES:
        model_times = np.quantile(model_times, np.linspace(0, 1, _MAX_MODEL_TIMES))
    recapture = RecaptureModel(trap, model_times, switched_axes)

    def survival(parameters: Floats, times: Floats = curve.values) -> Floats:
        log_temperature, baseline = parameters
        return np.asarray(baseline * PchipInterpolator(model_times, recapture(math.exp(log_temperature)))(times))

    log_bounds = (math.log(MIN_TEMPERATURE), math.log(MAX_TEMPERATURE))
    first_survival = curve.survival[curve.values == curve.values[0]].mean()
    guesses = np.column_stack([np.linspace(*log_bounds, _GUESSES), np.full(_GUESSES, first_survival)])
    guess = min(guesses, key=lambda parameters: np.sum((survival(parameters) - curve.survival) ** 2))
    fit = fit_curve(curve, survival, list(guess), [log_bounds, (0, _MAX_BASELINE)])
    fit_times = np.linspace(model_times[0], model_times[-1], _FIT_POINTS)
    return fit, SurvivalCurve(fit_times, survival(fit.parameters, fit_times))
