"""The figures of an alignment, and of the closed loop's log."""

from typing import Any

import numpy as np
import xarray as xr
from bokeh.models import Span

from aodlab.base.units import MHz, ms
from aodlab.plots.style import (
    ACCENT,
    AXIS_COLOURS,
    CAMERA_PALETTE,
    DARK_GREY,
    LIGHT_GREY,
    add_histogram,
    format_legend,
    new_figure,
    new_heat_map,
)

_MARKER_COLOUR = "#7fd4ff"  # This is visible on the dark camera picture.
_LONGEST_LINE = 0.6  # of the pitch, for the worst miss
_GOOD_MISS = 0.1  # waists
_HISTOGRAM_BINS = 30
_MAX_PLOTTED_SHOTS = 5000


def plot_alignment(data: xr.Dataset) -> list[Any]:
    return [_plot_picture(data), _plot_misses(data), _plot_probes(data), _plot_miss_histogram(data)]


def _marker_size(data: xr.Dataset) -> float:
    return float(np.clip(150 / max(data.sizes["x"], data.sizes["y"]), 3, 16))


def _plot_picture(data: xr.Dataset) -> Any:
    picture = data.picture
    labels = ("column", "row")
    plot = new_heat_map(
        "The static traps",
        picture.values,
        picture.column.values,
        picture.row.values,
        labels,
        CAMERA_PALETTE,
        None,
        False,
    )
    # Row 0 is at the top, as the advice on turning assumes.
    plot.y_range.update(start=plot.y_range.end, end=plot.y_range.start)
    columns = data.trap_column.values
    rows = data.trap_row.values
    plot.scatter(columns.ravel(), rows.ravel(), size=_marker_size(data), fill_color=None, line_color=_MARKER_COLOUR)
    corners = {"[0, 0]": (0, 0), f"[0, {columns.shape[1] - 1}]": (0, -1)}
    for label, site in corners.items():
        text_style = {"text_color": _MARKER_COLOUR, "text_font_size": "10px", "text_align": "center"}
        plot.text([columns[site]], [rows[site]], [label], y_offset=-_marker_size(data) / 2, **text_style)
    return plot


def _plot_misses(data: xr.Dataset) -> Any:
    x = data.trap_x.values / MHz
    y = data.trap_y.values / MHz
    pitch = np.nanmedian(np.abs(np.diff(x, axis=1) if x.shape[1] > 1 else np.diff(y, axis=0)))
    mhz_per_waist = _LONGEST_LINE * pitch / max(float(data.worst_miss), _GOOD_MISS)
    magnification = mhz_per_waist * MHz / float(data.waist)
    title = f"From each static trap to its tweezer, magnified {magnification:.2g} times"
    plot = new_figure(title, "x (MHz)", "y (MHz)", height=400, match_aspect=True)
    end_x = x + mhz_per_waist * data.miss_x.values
    end_y = y + mhz_per_waist * data.miss_y.values
    plot.scatter(x.ravel(), y.ravel(), size=_marker_size(data) / 3, color=LIGHT_GREY)
    plot.segment(x.ravel(), y.ravel(), end_x.ravel(), end_y.ravel(), color=ACCENT, width=1.5)
    return plot


def _plot_probes(data: xr.Dataset) -> Any:
    plot = new_figure("Where the map was measured", "column", "row", height=400, match_aspect=True)
    plot.y_range.flipped = True
    plot.scatter(data.probe_column.values, data.probe_row.values, size=5, color=DARK_GREY, legend_label="probe spot")
    traps = (data.trap_column.values.ravel(), data.trap_row.values.ravel())
    plot.scatter(*traps, size=3, color=ACCENT, legend_label="static trap")
    _put_legend_below(plot)
    return plot


def _plot_miss_histogram(data: xr.Dataset) -> Any:
    distances = np.hypot(data.miss_x.values, data.miss_y.values).ravel()
    limit = data.worst_miss.attrs.get("high", _GOOD_MISS)
    edges = np.linspace(0, 1.1 * max(float(data.worst_miss), limit), _HISTOGRAM_BINS + 1)
    plot = new_figure("The misses, and their limit", "miss (waists)", "sites", height=400)
    add_histogram(plot, distances, edges)
    plot.add_layout(Span(location=limit, dimension="height", line_color=DARK_GREY, line_dash="dashed"))
    return plot


def plot_shots(data: xr.Dataset) -> list[Any]:
    recent = data.isel(shot=slice(-_MAX_PLOTTED_SHOTS, None))
    filling = new_figure("The filling of the target", "shot", "filled (%)", height=400, y_range=(-3, 103))
    shots = recent.shot.values
    filling.scatter(shots, 100 * recent.planned_filling.values, size=7, color=LIGHT_GREY, legend_label="planned")
    filling.scatter(shots, 100 * recent.filling.values, size=4, color=ACCENT, legend_label="measured")
    skipped = shots[np.isnan(recent.planned_filling.values)]
    if len(skipped):
        filling.scatter(skipped, 0, marker="x", size=7, color=AXIS_COLOURS[1], legend_label="skipped")
    _put_legend_below(filling)

    reactions = data.reaction.values.ravel() / ms
    longest = np.max(reactions[np.isfinite(reactions)], initial=0.1)
    timing = new_figure("From a frame to its queued moves", "time (ms)", "rounds", height=400)
    add_histogram(timing, reactions, np.linspace(0, 1.05 * longest, _HISTOGRAM_BINS + 1))

    plots = [filling, timing, _plot_mean_occupancy(data, 0, "Atoms after loading (%)")]
    if data.sizes["frame"] > data.sizes["round"]:
        plots.append(_plot_mean_occupancy(data, data.sizes["round"], "Atoms after the moves (%)"))
    return plots


def _plot_mean_occupancy(data: xr.Dataset, frame: int, title: str) -> Any:
    occupancy = data.occupancy.values[:, frame]
    read_count = np.maximum(np.count_nonzero(occupancy >= 0, axis=0), 1)
    percentage = 100 * np.count_nonzero(occupancy == 1, axis=0) / read_count
    x = np.arange(float(data.sizes["x"]))
    y = np.arange(float(data.sizes["y"]))
    return new_heat_map(title, percentage, x, y, ("site along x", "site along y"), limits=(0, 100))


def _put_legend_below(plot: Any) -> None:
    format_legend(plot)
    plot.legend.orientation = "horizontal"
    plot.legend.spacing = 10
    plot.add_layout(plot.legend[0], "below")
