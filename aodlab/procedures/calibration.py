"""The calibration of a pair of AODs in one step: sampling, and then the fit."""

import xarray as xr

from aodlab.base import netcdf
from aodlab.base.types import PathLike
from aodlab.calibration.calibration import Calibration, peak_efficiency
from aodlab.calibration.fitting import fit
from aodlab.engine import Engine
from aodlab.procedures.common import Progress
from aodlab.procedures.results import Metric, build_result
from aodlab.procedures.sampling import sample


def calibrate(
    engine: Engine,
    samples: int = 2000,
    *,
    path: PathLike | None = None,
    seed: int = 0,
    max_power: float | None = None,
    warm_up: float = 60.0,
    progress: Progress = True,
) -> xr.Dataset:
    """Take calibration samples with `sample`, fit the model to them, and set ``engine.calibration`` to the result.

    Parameters
    ----------
    engine : Engine
        An engine on a bench with a power meter. It needs no calibration.
    samples : int
        The number of calibration samples.
    path : str or path-like, optional
        The NetCDF file in which to store the samples. With it, the same call resumes an interrupted run.
    seed : int
        The seed for the random frequencies and powers.
    max_power : float, optional
        The highest power fraction to use. By default it is the bench's power limit.
    warm_up : float
        The time for which a tone warms up the AODs and the meter before the first reading, in seconds.
    progress : bool or callable
        Whether to show a progress bar, or a function to call as ``progress(done, total)`` after each sample.

    Returns
    -------
    xarray.Dataset
        The variables are as follows. Those for y exist only with two axes.

        - ``alpha_x``, ``alpha_y`` (frequency): the peak efficiency α. The coordinate ``frequency`` is in Hz.
        - ``beta_x``, ``beta_y`` (frequency): the saturation power β, as a power fraction.
        - ``alpha_x_error`` and so on (frequency): the standard errors of those curves.
        - ``residuals`` (sample): the measured minus the predicted efficiency, from fits that left that sample out.

        The metrics are scalar variables of the Dataset:

        - ``residual``: the 95th percentile of the residuals' magnitude, as a fraction of the input light.
        - ``peak_efficiency``: the highest efficiency that one spot can have.
        - ``below_saturation``: the fraction of the samples that the fit used.
        - ``warnings``: the number of warnings from the fit. Their text is in the attribute ``notes``.
        - ``xi0``, ``xi_x``, ``xi_y``: with two axes, the coupling's strength ξ0 and its centres ξx and ξy, in Hz.

    Raises
    ------
    AodlabError
        If `sample` or `aodlab.fit` fails.
    """
    readings = sample(engine, samples, path=path, seed=seed, max_power=max_power, warm_up=warm_up, progress=progress)
    calibration = fit(readings)
    engine.calibration = calibration
    return _summarise(engine, calibration).assign_attrs(parent=netcdf.digest(readings))


def _summarise(engine: Engine, calibration: Calibration) -> xr.Dataset:
    provenance = calibration.provenance
    used_fraction = provenance["samples_used"] / provenance["samples"]
    metrics = {
        "residual": Metric(provenance["held_out_95"], "Held-out residuals, 95th percentile", paper="0.7 %"),
        "peak_efficiency": Metric(peak_efficiency(calibration), "Peak efficiency", paper="92 %"),
        "below_saturation": Metric(used_fraction, "Samples below saturation", paper="70 %"),
        "warnings": Metric(len(calibration.warnings), "Warnings from the fit", ""),
    }
    if calibration.coupling:
        xi0, xi_x, xi_y = calibration.coupling
        metrics["xi0"] = Metric(xi0, "Coupling ξ0", "", "0.94")
        metrics["xi_x"] = Metric(xi_x, "ξx", "MHz", "108.02 MHz")
        metrics["xi_y"] = Metric(xi_y, "ξy", "MHz", "102.20 MHz")
    # The tables' scalars are left out, since a report would list them as metrics.
    tables = calibration.dataset
    curve_names = [name for name, variable in tables.data_vars.items() if variable.ndim > 0]
    curves = tables[curve_names].rename(residual="residuals").drop_attrs(deep=False)
    data = build_result(engine, "calibrate", {}, **metrics).merge(curves)
    return data.assign_attrs(notes="\n".join(calibration.warnings))
