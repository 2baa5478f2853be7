"""The colours, fonts and building blocks that all the figures share."""

from typing import Any

import numpy as np
from bokeh.models import BasicTicker, ColorBar, LinearColorMapper
from bokeh.palettes import Inferno256, RdBu11, Viridis256, interp_palette
from bokeh.plotting import figure

from aodlab.base.html import COLOURS
from aodlab.base.types import Floats

AXIS_COLOURS = COLOURS  # for x and y
ACCENT = AXIS_COLOURS[0]
# Both greys are visible on a light page and on a dark one.
LIGHT_GREY = "#9aa3ad"
DARK_GREY = "#76808c"

CAMERA_PALETTE = Inferno256
SEQUENTIAL_PALETTE = Viridis256
DIVERGING_PALETTE = interp_palette(RdBu11, 255)

_FONT = "system-ui, sans-serif"
_FIGURE_DEFAULTS = {
    "tools": "pan,box_zoom,reset,save",
    "toolbar_location": "above",
    "toolbar_inner": True,
    "background_fill_color": None,
    "border_fill_color": None,
}


def new_figure(
    title: str = "", x_label: str = "", y_label: str = "", width: int = 440, height: int = 330, **options: Any
) -> Any:
    """Return an empty figure in aodlab's style. The size is in pixels, and the options go to Bokeh's `figure`."""
    options = _FIGURE_DEFAULTS | options
    plot: Any = figure(
        title=title or None, x_axis_label=x_label, y_axis_label=y_label, width=width, height=height, **options
    )
    plot.toolbar.update(logo=None, autohide=True)
    if title:
        plot.title.update(text_font=_FONT, text_font_size="12px", text_color=DARK_GREY)
    for axis in plot.axis:
        axis.update(
            axis_label_text_font=_FONT,
            axis_label_text_font_style="normal",
            axis_label_text_font_size="11px",
            axis_label_standoff=3,
            axis_label_text_color=DARK_GREY,
            major_label_text_color=DARK_GREY,
            major_label_text_font=_FONT,
            major_label_text_font_size="10px",
            minor_tick_line_color=None,
            axis_line_color=LIGHT_GREY,
            major_tick_line_color=LIGHT_GREY,
            major_tick_in=0,
            major_tick_out=4,
        )
    plot.grid.grid_line_color = LIGHT_GREY
    plot.grid.grid_line_alpha = 0.18
    plot.outline_line_color = None
    return plot


def format_legend(plot: Any, location: str = "top_left") -> None:
    """Place and style a figure's legend. Call it after the labelled glyphs have been added."""
    plot.legend.update(
        location=location,
        label_text_font=_FONT,
        label_text_font_size="11px",
        label_text_color=DARK_GREY,
        border_line_color=None,
        padding=4,
        spacing=0,
        background_fill_alpha=0,
    )


def add_colour_bar(plot: Any, mapper: LinearColorMapper) -> Any:
    """Add a colour bar on the right of a figure, and return the bar."""
    bar = ColorBar(
        color_mapper=mapper,
        width=9,
        padding=4,
        background_fill_color=None,
        major_label_text_color=DARK_GREY,
        major_label_text_font_size="10px",
        ticker=BasicTicker(desired_num_ticks=5),
    )
    plot.add_layout(bar, "right")
    return bar


def add_histogram(plot: Any, values: Floats, edges: Floats, colour: str = ACCENT, **options: Any) -> None:
    """Add a histogram of the finite values to a figure."""
    counts, _ = np.histogram(values[np.isfinite(values)], edges)
    plot.quad(
        left=edges[:-1],
        right=edges[1:],
        bottom=0,
        top=counts,
        fill_color=colour,
        fill_alpha=0.8,
        line_color=None,
        **options,
    )
    plot.y_range.start = 0


def new_heat_map(
    title: str,
    values: Floats,
    x: Floats,
    y: Floats,
    labels: tuple[str, str] = ("x (MHz)", "y (MHz)"),
    palette: Any = SEQUENTIAL_PALETTE,
    limits: tuple[float, float] | None = None,
    has_colour_bar: bool = True,
    height: int = 400,
    **options: Any,
) -> Any:
    """Return a figure of `values` [y, x], in cells whose evenly spaced centres are `x` and `y`."""
    low, high = limits or (float(np.nanmin(values)), float(np.nanmax(values)))
    mapper = LinearColorMapper(palette=palette, low=low, high=high if high > low else low + 1e-9, nan_color="#f4f5f7")
    dx = _cell_size(x)
    dy = _cell_size(y)
    x_range = (x[0] - dx / 2, x[-1] + dx / 2)
    y_range = (y[0] - dy / 2, y[-1] + dy / 2)
    plot = new_figure(title, *labels, height=height, x_range=x_range, y_range=y_range, **options)
    image = np.asarray(values, np.float32)
    plot.image([image], x=x_range[0], y=y_range[0], dw=dx * len(x), dh=dy * len(y), color_mapper=mapper)
    if has_colour_bar:
        add_colour_bar(plot, mapper)
    return plot


def _cell_size(centres: Floats) -> float:
    return float((centres[-1] - centres[0]) / (len(centres) - 1)) if len(centres) > 1 else 1.0
