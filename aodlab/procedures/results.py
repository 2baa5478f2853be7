"""The Dataset that a procedure returns."""

from typing import Any, NamedTuple, SupportsFloat

import xarray as xr

from aodlab.base import netcdf
from aodlab.bench.bench import bench_provenance
from aodlab.calibration.calibration import calibration_digest
from aodlab.engine import Engine

# The unit in which a metric is stored, for each unit in which it may be shown. All other metrics are dimensionless.
_STORED_UNITS = {"µs": "s", "ms": "s", "MHz": "Hz", "kHz": "Hz", "µK": "K", "dB": "dB", "MHz/µs": "Hz/s", "°": "rad"}


class Metric(NamedTuple):
    """A number that a report lists, and on which a notebook can put limits."""

    value: SupportsFloat  # in SI units, or as a fraction
    label: str
    shown_in: str = "%"  # the unit in which a report shows it, or "" for a plain number
    paper: str = ""  # the paper's value, for comparison


def build_result(engine: Engine, procedure: str, variables: dict[str, Any], **metrics: Metric) -> xr.Dataset:
    """Return a Dataset with provenance. Each variable is (dimensions, values, unit), and each metric a scalar."""
    data = xr.Dataset({name: (dims, values, {"units": unit}) for name, (dims, values, unit) in variables.items()})
    for name, metric in metrics.items():
        attrs = {
            "units": _STORED_UNITS.get(metric.shown_in, "1"),
            "long_name": metric.label,
            "shown_in": metric.shown_in,
            "paper": metric.paper,
        }
        data[name] = ((), float(metric.value), attrs)
    parent = calibration_digest(engine.calibration) if engine.calibration else None
    return data.assign_attrs(
        netcdf.standard_attributes(
            "result", procedure=procedure, **bench_provenance(engine.bench), parent=parent, backend=engine.backend
        )
    )
