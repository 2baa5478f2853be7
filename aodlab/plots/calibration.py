"""The figures of a calibration. In each function, `size` may give the figure's width and height in pixels."""

from typing import Any

import numpy as np
import xarray as xr

from aodlab.base.units import MHz
from aodlab.calibration.calibration import Calibration
from aodlab.plots.style import AXIS_COLOURS, DARK_GREY, add_histogram, format_legend, new_figure, new_heat_map

_CURVE_TITLES = {"alpha": "Peak efficiency α", "beta": "Saturation power β"}
_LEGEND_SPACE = 70  # pixels, roughly, that are left free below the curves
_MAP_POINTS = 101
_HISTOGRAM_BINS = 50


def plot_curves(
    name: str, data: xr.Dataset, other: xr.Dataset | None = None, other_name: str = "in use", **size: Any
) -> Any:
    """Return a figure of "alpha" or "beta" against frequency, with a band of two standard errors on each side.

    The curves of `other`, a second calibration's tables, are dashed.
    """
    plot = new_figure(_CURVE_TITLES[name], "frequency (MHz)", "", **size)
    frequency = data.frequency.values / MHz
    keys = (f"{name}_x", f"{name}_y")
    for axis, key, colour in zip("xy", keys, AXIS_COLOURS, strict=True):
        if key in data:
            plot.line(frequency, data[key].values, color=colour, width=2, legend_label=axis)
        if f"{key}_error" in data:
            error = np.minimum(2 * data[f"{key}_error"].values, data[key].values)
            plot.varea(frequency, data[key].values - error, data[key].values + error, color=colour, alpha=0.2)
    for key in keys:
        if other is not None and key in other:
            other_frequency = other.frequency.values / MHz
            plot.line(other_frequency, other[key].values, color=DARK_GREY, line_dash="dashed", legend_label=other_name)

    values = np.concatenate([data[key].values for key in keys if key in data])
    extent = max(float(np.ptp(values)), 0.02 * values.max())
    plot.y_range.update(start=values.min() - extent * _LEGEND_SPACE / plot.height, end=values.max() + 0.1 * extent)
    format_legend(plot, "bottom_center")
    plot.legend.update(orientation="horizontal", spacing=10, margin=0, padding=0)
    return plot


def plot_maps(calibration: Calibration, **size: Any) -> list[Any]:
    """Return maps of the coupling factor and of a single spot's highest efficiency. For one axis there are none."""
    if calibration.axes == 1:
        return []
    frequency = np.linspace(*calibration.band, _MAP_POINTS)
    coupling_factor = calibration.model.coupling_factor(frequency, frequency[:, None])
    reachable = calibration.model.peak(frequency, frequency)
    return [
        new_heat_map("Coupling factor Ξ", coupling_factor, frequency / MHz, frequency / MHz, **size),
        new_heat_map("Reachable (%)", 100 * reachable, frequency / MHz, frequency / MHz, **size),
    ]


def plot_residuals(values: xr.DataArray, **size: Any) -> Any:
    """Return a histogram of the held-out residuals, out to twice their 95th percentile."""
    percentile_95 = 100 * float(np.percentile(np.abs(values), 95))
    limit = 2 * percentile_95 or 1.0
    plot = new_figure("Held-out residuals", "measured − predicted (%)", "samples", **size)
    add_histogram(plot, 100 * values.values, np.linspace(-limit, limit, _HISTOGRAM_BINS + 1))
    return plot
