"""The figures of a calibration."""

from typing import Any

import numpy as np
import xarray as xr

from aodlab.base.units import MHz
from aodlab.calibration.calibration import Calibration
from aodlab.plots import style


def curves(
    name: str, data: xr.Dataset, other: xr.Dataset | None = None, other_name: str = "in use", **size: Any
) -> Any:
    """α or β with a band of two standard errors; `other` is dashed."""
    plot = style.blank(
        {"alpha": "Peak efficiency α", "beta": "Saturation power β"}[name], "frequency (MHz)", "", **size
    )
    frequency = data.frequency.values / MHz
    for axis, colour in zip("xy", style.COLOURS, strict=True):
        key = f"{name}_{axis}"
        if key in data:
            plot.line(frequency, data[key].values, color=colour, width=2, legend_label=axis)
        if f"{key}_error" in data:
            error = np.minimum(2 * data[f"{key}_error"].values, data[key].values)
            plot.varea(frequency, data[key].values - error, data[key].values + error, color=colour, alpha=0.2)
    for key in (f"{name}_x", f"{name}_y"):
        if other is not None and key in other:
            plot.line(
                other.frequency.values / MHz,
                other[key].values,
                color=style.GUIDE,
                line_dash="dashed",
                legend_label=other_name,
            )
    values = np.concatenate([data[f"{name}_{axis}"].values for axis in "xy" if f"{name}_{axis}" in data])
    room = max(float(np.ptp(values)), 0.02 * values.max())
    plot.y_range.update(
        start=values.min() - room * 70 / plot.height, end=values.max() + 0.1 * room
    )  # room for the legend
    style.legend(plot, "bottom_center").legend.update(
        orientation="horizontal", spacing=10, margin=0, padding=0, background_fill_alpha=0
    )
    return plot


def maps(calibration: Calibration, **size: Any) -> list[Any]:
    """The cross-axis term, and the most that a single spot can have; neither exists for one axis."""
    if calibration.axes == 1:
        return []
    grid = np.linspace(*calibration.band, 101)
    return [
        style.heat_map(
            "Cross-axis term Ξ", calibration.model.cross_term(grid, grid[:, None]), grid / MHz, grid / MHz, **size
        ),
        style.heat_map("Reachable (%)", 100 * calibration.model.peak(grid, grid), grid / MHz, grid / MHz, **size),
    ]


def residuals(values: xr.DataArray, **size: Any) -> Any:
    reach = 200 * float(np.percentile(np.abs(values), 95)) or 1.0
    plot = style.blank("Held-out residuals", "measured − predicted (%)", "samples", **size)
    return style.histogram(plot, 100 * values.values, np.linspace(-reach, reach, 51))
