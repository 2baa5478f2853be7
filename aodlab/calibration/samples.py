"""Calibration samples as an xarray Dataset, and the columns that are read from it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from aodlab.base import netcdf
from aodlab.base.arguments import real_array
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats

MAX_SAMPLES = 2_000_000
MAX_POWER_FRACTION = 1 + 1e-9  # This is full scale, with an allowance for rounding.
_ATTRIBUTES = {
    "frequency": {"units": "Hz"},
    "power": {"units": "1", "long_name": "fraction of the card's full-scale power"},
    "efficiency": {"units": "1", "long_name": "share of the input light"},
}


def as_dataset(columns: Mapping[str, Floats], **provenance: Any) -> xr.Dataset:
    """Return the stored form of samples, from columns with names such as ``frequency_x`` and ``efficiency``."""
    variables = {}
    for name, values in columns.items():
        quantity = name.partition("_")[0]
        variables[name] = ("sample", values, _ATTRIBUTES[quantity])
    return xr.Dataset(variables, attrs=netcdf.standard_attributes("samples", **provenance))


def sample_columns(samples: xr.Dataset, with_efficiency: bool = True) -> tuple[list[Floats], list[Floats], Floats]:
    """Check samples, and return the frequencies of each axis, the power fractions of each axis, and the efficiencies.

    Without ``with_efficiency`` the samples need no efficiencies, and an empty array is returned in their place.
    """
    if not isinstance(samples, xr.Dataset | Mapping):
        raise AodlabError(f"Expected samples as read_samples returns them, not {type(samples).__name__}.")
    axis_names = "xy" if "frequency_y" in samples or "power_y" in samples else "x"
    frequency_names = [f"frequency_{axis}" for axis in axis_names]
    power_names = [f"power_{axis}" for axis in axis_names]
    names = frequency_names + power_names
    if with_efficiency:
        names.append("efficiency")

    columns: dict[str, Floats] = {}
    for name in names:
        if name not in samples:
            raise AodlabError(f"The samples have no {name}; they need {', '.join(names)}.")
        values = np.atleast_1d(real_array(name, samples[name]))
        columns[name] = values
        if values.shape != (len(columns["frequency_x"]),):
            raise AodlabError(f"{name} has the shape {values.shape}; it must hold one value for each sample.")
        if name in power_names:
            _check_power_fractions(name, values)
    count = len(columns["frequency_x"])
    if count > MAX_SAMPLES:
        raise AodlabError(f"There are {count:,} samples; the limit is {MAX_SAMPLES:,}.")
    frequency = [columns[name] for name in frequency_names]
    power = [columns[name] for name in power_names]
    return frequency, power, columns.get("efficiency", np.empty(0))


def _check_power_fractions(name: str, values: Floats) -> None:
    if ((values < 0) | (values > MAX_POWER_FRACTION)).any():
        furthest_outside = values[np.nanargmax(np.abs(values - 0.5))]
        raise AodlabError(f"{name} holds {furthest_outside:g}; a power fraction is from 0 to 1.")
