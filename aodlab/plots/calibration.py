"""The figures of a calibration."""

from typing import Any

import numpy as np
import xarray as xr

from aodlab._units import MHz
from aodlab.calibration.calibration import Calibration
from aodlab.plots import style


def curves(name: str, data: xr.Dataset, other: xr.Dataset | None = None, **size: Any) -> Any:
    """α or β with a band of two standard errors; `other` is dashed."""
    plot = style.blank({"alpha": "Peak efficiency α", "beta": "Saturation power β"}[name], "frequency (MHz)", "", **size)
    frequency = data.frequency.values / MHz
    for axis, colour in zip("xy", style.COLOURS, strict=True):
        key = f"{name}_{axis}"
        if key in data:
            plot.line(frequency, data[key].values, color=colour, width=2, legend_label=axis)
        if f"{key}_error" in data:
            error = np.minimum(2 * data[f"{key}_error"].values, data[key].values)
            plot.varea(frequency, data[key].values - error, data[key].values + error, color=colour, alpha=0.2)
        if other is not None and key in other:
            plot.line(other.frequency.values / MHz, other[key].values, color=style.GUIDE, line_dash="dashed", alpha=0.6, legend_label="in use")
    plot.legend.orientation = "horizontal"
    return style.legend(plot, "bottom_center" if name == "alpha" else "top_center")


def maps(calibration: Calibration, **size: Any) -> list[Any]:
    """The cross-axis term, and the most that a single spot can have; neither exists for one axis."""
    if calibration.axes == 1:
        return []
    grid = np.linspace(*calibration.band, 101)
    return [
        style.heat_map("Cross-axis term Ξ", calibration._model.cross_term(grid, grid[:, None]), grid / MHz, grid / MHz, **size),
        style.heat_map("Reachable efficiency (%)", 100 * calibration._peak(grid, grid), grid / MHz, grid / MHz, **size),
    ]


def residuals(values: xr.DataArray, **size: Any) -> Any:
    reach = 200 * float(np.percentile(np.abs(values), 95)) or 1.0
    plot = style.blank("Held-out residuals", "measured − predicted (%)", "samples", **size)
    return style.histogram(plot, 100 * values.values, np.linspace(-reach, reach, 51))
