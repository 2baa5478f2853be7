"""The Dataset in which a calibration is stored, and the checks of the values that go into it.

A variable that belongs to one axis has a name that ends in "_x" or "_y", or in that and "_error". The functions that
derive one calibration from another go by that rule alone, so that they keep a parameter whatever its name.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from aodlab.base import netcdf
from aodlab.base.arguments import number, positive, real_array, short_repr
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.calibration.model import Coupling, Model

MAX_POINTS = 8193
CURVE_NAMES = ("alpha_x", "beta_x", "alpha_y", "beta_y")
COUPLING_NAMES = ("xi0", "xi_x", "xi_y")

_COUPLING_UNITS = ("1", "Hz", "Hz")
_LONG_NAMES = {"alpha": "peak efficiency", "beta": "saturation power, as a fraction of the card's full scale"}
_FREQUENCY_RANGE = (1e-9, 1e12)
_CURVE_RANGE = (1e-6, 1e4)


def build_dataset(
    frequency: Floats, curves: Mapping[str, Floats], coupling: Coupling | None, **provenance: Any
) -> xr.Dataset:
    """Return the stored form of a calibration. Beside α and β, ``curves`` may hold errors such as ``beta_x_error``."""
    variables = {}
    for name, values in curves.items():
        quantity = name.partition("_")[0]
        variables[name] = ("frequency", values, {"units": "1", "long_name": _LONG_NAMES[quantity]})
    parameters = xr.Dataset(variables, coords={"frequency": ("frequency", frequency, {"units": "Hz"})})
    return assemble(parameters, coupling, **provenance)


def parameters_of(dataset: xr.Dataset) -> xr.Dataset:
    """Return the variables without the provenance, and without the uncertainties and residuals of a fit."""
    statistics = [name for name in dataset.data_vars if name == "residual" or str(name).endswith("_error")]
    return dataset.drop_vars(statistics).drop_attrs(deep=False)


def x_axis_of(dataset: xr.Dataset) -> xr.Dataset:
    """Return the stored form of a one-axis calibration, with the parameters of the x axis of a pair."""
    parameters = parameters_of(dataset)
    of_the_pair = [name for name in parameters.data_vars if name in COUPLING_NAMES or str(name).endswith("_y")]
    return parameters.drop_vars(of_the_pair).assign_attrs(dataset.attrs)


def as_axis(dataset: xr.Dataset, axis_name: str, frequency: Floats) -> xr.Dataset:
    """Return the parameters of a one-axis calibration as those of one axis of a pair, on another grid.

    The meter's offset is left out, because it belongs to the measurement of one AOD and not to the pair.
    """
    parameters = parameters_of(dataset).drop_vars("offset", errors="ignore")
    on_grid = parameters.interp(frequency=frequency.clip(*dataset["frequency"].values[[0, -1]]))
    names = {name: f"{str(name).removesuffix('_x')}_{axis_name}" for name in on_grid.data_vars}
    return on_grid.rename(names).assign_coords(frequency=("frequency", frequency, {"units": "Hz"}))


def stretched_to(dataset: xr.Dataset, band: tuple[float, float]) -> xr.Dataset:
    """Return a calibration's stored form with every frequency in it moved and stretched from its band to another."""
    low, high = dataset["frequency"].values[[0, -1]]
    stretch = (band[1] - band[0]) / (high - low)
    grid = np.linspace(*band, dataset.sizes["frequency"])
    result = dataset.assign_coords(frequency=("frequency", grid, {"units": "Hz"}))
    for name, variable in dataset.data_vars.items():
        if variable.attrs.get("units") == "Hz":
            is_width = str(name).endswith("_error")
            values = variable.values * stretch if is_width else band[0] + (variable.values - low) * stretch
            result[name] = (variable.dims, values, variable.attrs)
    return result


def assemble(parameters: xr.Dataset, coupling: Coupling | None, **provenance: Any) -> xr.Dataset:
    """Return the stored form of a calibration with these parameters. With two axes, ``coupling`` replaces theirs."""
    dataset = parameters.assign_attrs(netcdf.standard_attributes("calibration", **provenance))
    if "alpha_y" in dataset:
        coupling = _zero_coupling(dataset["frequency"].values) if coupling is None else _check_coupling(coupling)
        for name, value, unit in zip(COUPLING_NAMES, coupling, _COUPLING_UNITS, strict=True):
            dataset[name] = ((), value, {"units": unit})
    return dataset


def read_model(dataset: xr.Dataset) -> Model:
    """Check the stored form of a calibration, and return the model that it holds."""
    has_y_axis = "alpha_y" in dataset or "beta_y" in dataset
    axis_names = "xy" if has_y_axis else "x"
    for name in ("frequency", *CURVE_NAMES[: 2 * len(axis_names)]):
        if name not in dataset.variables or dataset[name].dims != ("frequency",):
            raise AodlabError(f"The calibration has no {name} along frequency.")

    frequency = check_frequencies(dataset["frequency"])
    if not 2 <= len(frequency) <= MAX_POINTS or not rises_evenly(frequency):
        raise AodlabError(f"A calibration's frequencies must rise in even steps, and number 2 to {MAX_POINTS:,}.")
    alpha = [check_curve(f"alpha_{axis}", dataset[f"alpha_{axis}"], len(frequency)) for axis in axis_names]
    beta = [check_curve(f"beta_{axis}", dataset[f"beta_{axis}"], len(frequency)) for axis in axis_names]
    if has_y_axis:
        coupling = _check_coupling([dataset[name].values if name in dataset else None for name in COUPLING_NAMES])
    else:
        coupling = _zero_coupling(frequency)

    model = Model(frequency, np.array(alpha), np.array(beta), coupling)
    _check_coupling_factor(model)
    return model


def rises_evenly(frequency: Floats) -> bool:
    steps = np.diff(frequency)
    return bool(steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-6, atol=0))


def check_frequencies(values: Any) -> Floats:
    """Return a vector of positive frequencies as floats."""
    array = real_array("frequency", values, "Hz")
    _check_vector("frequency", array, array.size, *_FREQUENCY_RANGE)
    return array


def check_curve(name: str, values: Any, length: int) -> Floats:
    """Return α or β as one float for each frequency. A single number stands for a flat curve."""
    array = real_array(name, values)
    if array.ndim == 0:
        array = np.full(length, array)
    _check_vector(name, array, length, *_CURVE_RANGE)
    return array


def _check_vector(name: str, array: Floats, length: int, low: float, high: float) -> None:
    if array.shape != (length,):
        raise AodlabError(f"{name} has the shape {array.shape}; it must hold one value for each frequency.")
    in_range = (array >= low) & (array <= high)
    if not in_range.all():
        index = np.flatnonzero(~in_range)[0]
        raise AodlabError(f"{name}[{index}] is {array[index]:g}; it must be from {low:g} to {high:g}.")


def _zero_coupling(frequency: Floats) -> Coupling:
    centre = float(frequency.mean())
    return 0.0, centre, centre


def _check_coupling(coupling: Any) -> Coupling:
    values = list(coupling) if np.iterable(coupling) else []
    if len(values) != len(COUPLING_NAMES):
        raise AodlabError(f"coupling must be (xi0, xi_x, xi_y), not {short_repr(coupling)}.")
    xi0, xi_x, xi_y = values
    return number("xi0", xi0, -1e6, 1e6), positive("xi_x", xi_x, 1e12), positive("xi_y", xi_y, 1e12)


def _check_coupling_factor(model: Model) -> None:
    """Refuse a coupling whose factor Ξ nearly vanishes, or becomes very large, in a corner of the band."""
    xi0 = model.coupling[0]
    u_x, u_y = model.distances(model.frequency, model.frequency)
    in_worst_corner = xi0 * (np.max(u_x**2) * np.max(u_y**2))
    if not -1 < in_worst_corner < 0.9:
        raise AodlabError(
            f"The coupling {model.coupling} gives ξ0 ux² uy² = {in_worst_corner:.3g} in a corner of the band; it must "
            "stay between −1 and 0.9. Here ux and uy are the distances from ξx and ξy, which are in Hz, divided by the "
            "width of the band."
        )
