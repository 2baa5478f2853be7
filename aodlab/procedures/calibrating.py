"""From an unknown pair of AODs to a calibration, in one step."""

import xarray as xr

from aodlab.base import netcdf
from aodlab.base.types import PathLike
from aodlab.calibration.calibration import Calibration, peak_efficiency
from aodlab.calibration.fitting import fit
from aodlab.engine import Engine
from aodlab.procedures.common import Metric, Progress, result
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
    """Sample, fit, and put the calibration to use as `engine.calibration`. The arguments are those of `sample`."""
    readings = sample(engine, samples, path=path, seed=seed, max_power=max_power, warm_up=warm_up, progress=progress)
    calibration = fit(readings)
    engine.calibration = calibration
    return _summary(engine, calibration).assign_attrs(parent=netcdf.digest(readings))


def _summary(engine: Engine, calibration: Calibration) -> xr.Dataset:
    facts, tables = calibration.provenance, calibration.dataset
    metrics = {
        "residual": Metric(facts["held_out_95"], "Held-out residuals, 95th percentile", paper="0.7 %"),
        "peak_efficiency": Metric(
            peak_efficiency(calibration),
            "Peak efficiency",
            paper="92 %",
        ),
        "below_saturation": Metric(facts["samples_used"] / facts["samples"], "Samples below saturation", paper="70 %"),
        "warnings": Metric(len(calibration.warnings), "Warnings from the fit", ""),
    }
    if coupling := calibration.coupling:
        metrics["xi0"] = Metric(coupling[0], "Coupling ξ0", "", "0.94")
        metrics["xi_x"] = Metric(coupling[1], "ξx", "MHz", "108.02 MHz")
        metrics["xi_y"] = Metric(coupling[2], "ξy", "MHz", "102.20 MHz")
    curves = (
        tables[[name for name, v in tables.data_vars.items() if v.ndim]]
        .rename(residual="residuals")
        .drop_attrs(deep=False)
    )
    return result(engine, "calibrate", {}, **metrics).merge(curves).assign_attrs(notes="\n".join(calibration.warnings))
