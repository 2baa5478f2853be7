"""Single-tone samples as an xarray Dataset."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from aodlab.base import netcdf
from aodlab.base.arguments import real_array
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats

MAX_SAMPLES = 2_000_000
_MEANING = {
    "frequency": {"units": "Hz"},
    "power": {"units": "1", "long_name": "fraction of the card's full-scale power"},
    "efficiency": {"units": "1", "long_name": "share of the input light"},
}


def as_dataset(columns: Mapping[str, Floats], **provenance: Any) -> xr.Dataset:
    variables = {name: ("sample", values, _MEANING[name.split("_")[0]]) for name, values in columns.items()}
    return xr.Dataset(variables, attrs=netcdf.standard_attributes("samples", **provenance))


def columns_of(samples: xr.Dataset, measured: bool = True) -> tuple[list[Floats], list[Floats], Floats]:
    """Each axis's frequencies, each axis's powers, and the efficiencies if `measured`."""
    if not isinstance(samples, xr.Dataset | Mapping):
        raise AodlabError(f"Expected samples as read_samples returns them, not {type(samples).__name__}.")
    axes = "xy" if "frequency_y" in samples or "power_y" in samples else "x"
    names = [f"{quantity}_{axis}" for quantity in ("frequency", "power") for axis in axes] + ["efficiency"] * measured
    found = []
    for name in names:
        if name not in samples:
            raise AodlabError(f"The samples have no {name}; they need {', '.join(names)}.")
        found.append(np.atleast_1d(real_array(name, samples[name])))
        if found[-1].shape != (len(found[0]),):
            raise AodlabError(f"{name} has the shape {found[-1].shape}; it must hold one value for each sample.")
        if name.startswith("power") and ((found[-1] < 0) | (found[-1] > 1 + 1e-9)).any():
            worst = found[-1][np.nanargmax(np.abs(found[-1] - 0.5))]
            raise AodlabError(f"{name} holds {worst:g}; a power fraction is from 0 to 1.")
    if len(found[0]) > MAX_SAMPLES:
        raise AodlabError(f"There are {len(found[0]):,} samples; the limit is {MAX_SAMPLES:,}.")
    return found[: len(axes)], found[len(axes) : 2 * len(axes)], found[-1] if measured else np.empty(0)
