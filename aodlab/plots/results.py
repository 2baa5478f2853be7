"""The figures of each procedure's result."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from bokeh.models import LinearColorMapper, Span
from bokeh.palettes import Blues8
from bokeh.transform import transform

from aodlab.base.arguments import choice
from aodlab.base.types import Floats
from aodlab.base.units import MHz, kHz, us
from aodlab.calibration.calibration import Calibration
from aodlab.plots import calibration
from aodlab.plots.rearrangement import plot_alignment, plot_shots
from aodlab.plots.style import (
    ACCENT,
    CAMERA_PALETTE,
    DARK_GREY,
    DIVERGING_PALETTE,
    LIGHT_GREY,
    SEQUENTIAL_PALETTE,
    add_colour_bar,
    add_histogram,
    format_legend,
    new_figure,
    new_heat_map,
)

_PAPER_TOP_TARGET = 0.8  # in flatness
_MIN_RATIO = 1e-5  # keeps the logarithm of a curve in dB finite
_MICROKELVIN = 1e-6
_MAX_SCATTER_POINTS = 4000
_TARGET_SITE_COLOUR = "#fbe3c9"


def _plot_calibration(data: xr.Dataset) -> list[Any]:
    fitted = Calibration(data.drop_attrs(deep=False))
    return [
        calibration.plot_curves("alpha", data),
        calibration.plot_curves("beta", data),
        *calibration.plot_maps(fitted),
        calibration.plot_residuals(data.residuals),
    ]


def _plot_control_off_and_on(data: xr.Dataset, marker_size: int) -> list[Any]:
    """Return the measured efficiency against rf power with control off, and against its target with control on."""
    off = new_figure("Control off", "x power fraction", "measured efficiency (%)")
    _add_points(off, data.power.values, 100 * data.measured_off.values, DARK_GREY, marker_size, alpha=0.6)
    on = new_figure("Control on", "target efficiency (%)", "measured efficiency (%)")
    top = 100 * float(data.target.max())
    _add_guide_line(on, [0, top], [0, top], legend_label="identity")
    _add_points(on, 100 * data.target.values, 100 * data.measured.values, ACCENT, marker_size, alpha=0.7)
    format_legend(on)
    return [off, on]


def _plot_linearity(data: xr.Dataset) -> list[Any]:
    return _plot_control_off_and_on(data, marker_size=6)


def _plot_crosstalk(data: xr.Dataset) -> list[Any]:
    error = new_figure("Error with control on", "target efficiency (%)", "measured − target (%)")
    _add_points(error, 100 * data.target.values, 100 * (data.measured - data.target).values, ACCENT, 4, alpha=0.6)
    return [*_plot_control_off_and_on(data, marker_size=4), error]


def _plot_flatness(data: xr.Dataset) -> list[Any]:
    # The colour range, and the tolerance of 1 %, are in proportion to the top target.
    scale = float(data.target[-1]) / _PAPER_TOP_TARGET
    off = _plot_efficiency_map(data, "Efficiency in %: control off, fixed power", data.measured_off, scale)
    on = _plot_efficiency_map(data, f"Efficiency in %: control on, target {80 * scale:.3g} %", data.measured[-1], scale)
    error = new_figure(
        "Error within a span, 95th percentile", "span about the centre (MHz)", "error (%)", y_range=(0, 3)
    )
    for target, colour in zip(data.target.values[::-1], Blues8, strict=False):
        percent = 100 * data.error_within.sel(target=target).values
        error.line(data.span.values / MHz, percent, color=colour, width=2, legend_label=f"{100 * target:.0f} %")
    error.add_layout(Span(location=scale, dimension="width", line_dash="dashed", line_color=DARK_GREY))
    format_legend(error)
    return [off, on, error]


def _plot_efficiency_map(data: xr.Dataset, title: str, efficiency: xr.DataArray, scale: float) -> Any:
    plot = new_figure(title, "x (MHz)", "y (MHz)", height=400)
    mapper = LinearColorMapper(palette=SEQUENTIAL_PALETTE, low=60 * scale, high=95 * scale)
    source = {"x": data.frequency_x.values / MHz, "y": data.frequency_y.values / MHz, "light": 100 * efficiency.values}
    # The markers are about as wide as the mean distance between the points.
    marker_size = float(np.clip(420 / len(efficiency) ** 0.5, 3, 24))
    plot.scatter("x", "y", source=source, color=transform("light", mapper), size=marker_size)
    add_colour_bar(plot, mapper)
    return plot


def _plot_frame(image: xr.DataArray) -> Any:
    rows, columns = (np.arange(size, dtype=float) for size in image.shape)
    plot = new_heat_map(
        "Camera",
        image.values,
        columns,
        rows,
        labels=("", ""),
        palette=CAMERA_PALETTE,
        limits=(0, float(image.max())),
        has_colour_bar=False,
        width=390,
        match_aspect=True,
    )
    plot.axis.visible = False
    return plot


def _plot_deviations(data: xr.Dataset, title: str, name: str, limit: float) -> Any:
    """Return a map of how far the spots in the variable `name` are from their mean, up to `limit` per cent."""
    return new_heat_map(
        f"{title}: spots about their mean (%)",
        100 * (data[name].values - 1),
        data.frequency_x.values / MHz,
        data.frequency_y.values / MHz,
        palette=DIVERGING_PALETTE,
        limits=(-limit, limit),
    )


def _deviation_limit(spots: xr.DataArray) -> float:
    """Return the deviation from 1, in per cent, that covers 99 % of the spots."""
    return 100 * float(np.nanpercentile(np.abs(spots - 1), 99)) or 1.0


def _plot_array(data: xr.Dataset) -> list[Any]:
    limit = _deviation_limit(data.spots_off)
    histogram = new_figure("Spot powers", "about their mean (%)", "spots", height=400)
    edges = np.linspace(-limit, limit, 61)
    for name, colour, label in (("spots_off", LIGHT_GREY, "control off"), ("spots", ACCENT, "control on")):
        add_histogram(histogram, 100 * (data[name].values.ravel() - 1), edges, colour, legend_label=label)
    format_legend(histogram)
    return [
        _plot_frame(data.image),
        histogram,
        _plot_deviations(data, "Control off", "spots_off", limit),
        _plot_deviations(data, "Control on", "spots", limit),
    ]


def _plot_intermodulation(data: xr.Dataset) -> list[Any]:
    profile = new_figure("Light summed along y", "x (MHz)", "dB", height=400, y_range=(-45, 3))
    decibels = 10 * np.log10(np.maximum(data.profile.values, _MIN_RATIO))
    profile.line(data.frequency.values / MHz, decibels, color=ACCENT, width=1.5)
    deviations = _plot_deviations(data, "Control on", "spots", _deviation_limit(data.spots))
    figures = [_plot_frame(data.image), profile, deviations]
    return [*figures, _plot_balanced_row(data)] if "row_balanced" in data else figures


def _plot_balanced_row(data: xr.Dataset) -> Any:
    plot = new_figure("A single row", "x (MHz)", "about the spots' mean (%)", height=400)
    frequency = data.frequency_x.values / MHz
    is_lit = np.isfinite(data.spots.values).any(axis=0)
    _add_guide_line(plot, frequency[[0, -1]], [0, 0])
    for name, colour in (("plain", DARK_GREY), ("balanced", ACCENT)):
        deviation = np.where(is_lit, 100 * (data[f"row_{name}"].values - 1), np.nan)
        plot.line(frequency, deviation, color=colour, width=1.5, legend_label=name)
        plot.scatter(frequency, deviation, color=colour, size=7, legend_label=name)
    format_legend(plot, "bottom_center")
    return plot


def _plot_equalisation(data: xr.Dataset) -> list[Any]:
    feedback = new_figure("Feedback", "round", "rms spread (%)")
    rounds = np.arange(data.sizes["round"])
    feedback.line(rounds, 100 * data.spreads.values, color=ACCENT, width=2, legend_label="measured")
    feedback.scatter(rounds, 100 * data.spreads.values, color=ACCENT, size=7)
    floor = 100 * float(data["floor"])
    _add_guide_line(feedback, rounds[[0, -1]], [floor, floor], legend_label="floor")
    feedback.y_range.start = 0
    feedback.xaxis.ticker = rounds.tolist()
    format_legend(feedback, "top_right")
    limit = _deviation_limit(data.spots_before)
    return [
        _plot_deviations(data, "Before", "spots_before", limit),
        _plot_deviations(data, "After", "spots", limit),
        feedback,
    ]


def _plot_latency(data: xr.Dataset) -> list[Any]:
    bounds = [float(data.buffer_least), float(data.buffer_most)]
    return [
        _plot_cumulative_times(f"Request to first sample ({data.total_is})", data.totals.values, bounds),
        _plot_cumulative_times("Time in submit (measured)", data.submit_times.values, []),
    ]


def _plot_cumulative_times(title: str, times: Floats, bounds: list[float]) -> Any:
    """Return the cumulative distribution of `times`, with a vertical line at each of `bounds`. Both are in seconds."""
    percentages = np.linspace(0, 100, 501)
    longest_shown = 1.3 * max([np.percentile(times, 99) / us, *(bound / us for bound in bounds)])
    plot = new_figure(title, "time (µs)", "requests (%)", x_range=(0, longest_shown))
    plot.line(np.percentile(times, percentages) / us, percentages, color=ACCENT, width=2)
    for bound in bounds:
        _add_guide_line(plot, [bound / us, bound / us], [0, 100], legend_label="buffers' bounds")
    if bounds:
        format_legend(plot)
    return plot


def _plot_raster(data: xr.Dataset) -> list[Any]:
    x = data.frequency_x.values / MHz
    y = data.frequency_y.values / MHz
    pictures = [
        new_heat_map(title, picture.values, x, y, palette=CAMERA_PALETTE, limits=(0, 1.05))
        for title, picture in (("Asked for", data.wanted), ("Camera", data.seen))
    ]
    grey = new_figure("Grey levels", "asked for", "seen")
    stride = 1 + data.wanted.size // _MAX_SCATTER_POINTS
    _add_points(grey, data.wanted.values.ravel()[::stride], data.seen.values.ravel()[::stride], ACCENT, 3, alpha=0.25)
    _add_guide_line(grey, [0, 1], [0, 1])
    return [*pictures, grey]


def _plot_transport(data: xr.Dataset) -> list[Any]:
    plots = []
    for title, occupancy in (("Loaded", data.before[-1]), ("After transport", data.after[-1])):
        plot = new_figure(f"{title}, last shot", "site along x", "site along y", height=440)
        rows, columns = np.nonzero(data.target.values)
        plot.rect(columns, rows, 1, 1, color=_TARGET_SITE_COLOUR, legend_label="target")
        rows, columns = np.nonzero(occupancy.values)
        marker_size = float(np.clip(200 / occupancy.shape[1], 2, 14))
        plot.scatter(columns, rows, color=ACCENT, size=marker_size, legend_label="atom")
        format_legend(plot)
        plot.legend.orientation = "horizontal"
        plot.add_layout(plot.legend[0], "below")
        plots.append(plot)
    return plots


def _plot_first_light(data: xr.Dataset) -> list[Any]:
    level = new_figure("The steady tone's amplitude", "time (µs)", "of what was sent (%)", y_range=(0, 130))
    phase = new_figure("Its phase", "time (µs)", "from what was sent (degrees)")
    spectrum = new_figure("Spectrum with both tones", "frequency (MHz)", "dB", y_range=(-90, 25))
    for channel, colour in zip(range(data.sizes["channel"]), (ACCENT, LIGHT_GREY), strict=False):
        line_style = {"color": colour, "width": 1.5, "legend_label": "xy"[channel]}
        level.line(data.time.values / us, 100 * data.level.values[channel], **line_style)
        phase.line(data.time.values / us, data.phase.values[channel], **line_style)
        amplitude = data.spectrum.values[channel] / float(data.spectrum.max())
        spectrum.line(data.frequency.values / MHz, 20 * np.log10(np.maximum(amplitude, _MIN_RATIO)), **line_style)
    format_legend(level, "bottom_left")
    format_legend(phase)
    format_legend(spectrum)
    return [level, phase, spectrum]


def _plot_temperature(data: xr.Dataset) -> list[Any]:
    result = _result_text(float(data.temperature) / _MICROKELVIN, float(data.uncertainty) / _MICROKELVIN, "µK")
    return _plot_survival_fit(data, f"Temperature: {result}", "time", "release (µs)", us)


def _plot_trap_frequency(data: xr.Dataset) -> list[Any]:
    result = _result_text(float(data.trap_frequency) / kHz, float(data.uncertainty) / kHz, "kHz")
    drive = "shaking" if data.attrs["method"] == "shake" else "modulation"
    return _plot_survival_fit(data, f"Trap frequency: {result}", "frequency", f"frequency of the {drive} (kHz)", kHz)


def _result_text(value: float, uncertainty: float, unit: str) -> str:
    """Return a value with its uncertainty, which is given to two digits."""
    if not np.isfinite(value + uncertainty):
        return "not found"
    decimals = max(0, 1 - int(np.floor(np.log10(uncertainty)))) if uncertainty else 1
    return f"{value:.{decimals}f} ± {uncertainty:.{decimals}f} {unit}"


def _plot_survival_fit(data: xr.Dataset, title: str, name: str, label: str, unit: float) -> list[Any]:
    """Return the survival against the variable `name` with its fit, and the residuals. Repeated points are averaged."""
    values, group, repeats = np.unique(data[name].values / unit, return_inverse=True, return_counts=True)
    survival = 100 * np.bincount(group, data.survival.values) / repeats
    errors = 100 * np.sqrt(np.bincount(group, data.survival_error.values**2)) / repeats
    fit_values = data[f"fit_{name}"].values / unit
    fit_survival = 100 * data.fit_survival.values

    curve = new_figure(title, label, "survival (%)", y_range=(0, max(105, (survival + errors).max())))
    curve.line(fit_values, fit_survival, color=DARK_GREY, width=1.5, legend_label="fit")
    residuals = new_figure("Residuals", label, "survival − fit (%)")
    _add_guide_line(residuals, values[[0, -1]], [0, 0])
    for plot, heights in ((curve, survival), (residuals, survival - np.interp(values, fit_values, fit_survival))):
        plot.segment(values, heights - errors, values, heights + errors, color=ACCENT)
        _add_points(plot, values, heights, ACCENT, 6, alpha=1)
    format_legend(curve, "bottom_left")
    return [curve, residuals]


def _add_points(plot: Any, x: Floats, y: Floats, colour: str, size: int, alpha: float) -> None:
    plot.scatter(x, y, color=colour, size=size, alpha=alpha, line_color=None)


def _add_guide_line(plot: Any, x: Any, y: Any, **options: Any) -> None:
    plot.line(x, y, color=DARK_GREY, line_dash="dashed", **options)


_PLOTTERS: dict[str, Callable[[xr.Dataset], list[Any]]] = {
    "calibrate": _plot_calibration,
    "linearity": _plot_linearity,
    "flatness": _plot_flatness,
    "crosstalk": _plot_crosstalk,
    "array": _plot_array,
    "intermodulation": _plot_intermodulation,
    "equalise": _plot_equalisation,
    "latency": _plot_latency,
    "first_light": _plot_first_light,
    "raster": _plot_raster,
    "transport": _plot_transport,
    "temperature": _plot_temperature,
    "trap_frequency": _plot_trap_frequency,
    "align": plot_alignment,
    "closed_loop": plot_shots,
}


def figures(data: xr.Dataset) -> list[Any]:
    """Make the standard figures for a procedure's result.

    Parameters
    ----------
    data : xarray.Dataset
        What a function in `aodlab.procedures` returned, other than ``sample``. Its attribute ``procedure`` selects the
        figures.

    Returns
    -------
    list of bokeh.plotting.figure
        The figures, which `show` displays.

    Raises
    ------
    AodlabError
        If the Dataset does not come from one of those procedures.
    """
    return _PLOTTERS[choice("the procedure", data.attrs.get("procedure"), _PLOTTERS)](data)


def show(plots: list[Any]) -> None:
    """Show Bokeh figures in a notebook, two to a row.

    Bokeh's scripts are put into the cell's output, so the figures need no network, and also work in a report.

    Parameters
    ----------
    plots : list of bokeh.plotting.figure
        The figures, such as those from `figures`.
    """
    from bokeh import io
    from bokeh.layouts import column, row

    load_bokeh()
    rows = [row(*plots[start : start + 2]) for start in range(0, len(plots), 2)]
    io.show(column(*rows))


def load_bokeh() -> None:
    """Put BokehJS into the cell's output, so that the page has it even after a reload."""
    from bokeh import io, resources

    io.output_notebook(resources.Resources(mode="inline", components=["bokeh"]), hide_banner=True)
