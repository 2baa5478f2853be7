"""One look for every figure."""

from typing import Any

import numpy as np
from bokeh.models import BasicTicker, ColorBar, LinearColorMapper
from bokeh.palettes import Inferno256, RdBu11, Viridis256, interp_palette
from bokeh.plotting import figure

from aodlab.base.html import COLOURS
from aodlab.base.types import Floats

__all__ = ["COLOURS"]
ON, OFF, GUIDE = COLOURS[0], "#9aa3ad", "#76808c"  # greys that show on a light page and on a dark one
LIGHT, LEVELS, DIVERGING = Inferno256, Viridis256, interp_palette(RdBu11, 255)
FONT = "system-ui, sans-serif"


def blank(title: str, x: str, y: str, width: int = 440, height: int = 330, **options: Any) -> Any:
    options = {"tools": "pan,box_zoom,reset,save", "toolbar_location": "above", "toolbar_inner": True} | options
    options = {"background_fill_color": None, "border_fill_color": None} | options
    plot: Any = figure(title=title or None, x_axis_label=x, y_axis_label=y, width=width, height=height, **options)
    plot.toolbar.update(logo=None, autohide=True)
    if title:
        plot.title.update(text_font=FONT, text_font_size="12px", text_color=GUIDE)
    for axis in plot.axis:
        axis.update(
            axis_label_text_font=FONT,
            axis_label_text_font_style="normal",
            axis_label_text_font_size="11px",
            axis_label_standoff=3,
            axis_label_text_color=GUIDE,
            major_label_text_color=GUIDE,
            major_label_text_font=FONT,
            major_label_text_font_size="10px",
            minor_tick_line_color=None,
            axis_line_color=OFF,
            major_tick_line_color=OFF,
            major_tick_in=0,
            major_tick_out=4,
        )
    plot.grid.grid_line_color, plot.grid.grid_line_alpha = OFF, 0.18
    plot.outline_line_color = None
    return plot


def legend(plot: Any, location: str = "top_left") -> Any:
    plot.legend.update(
        location=location,
        label_text_font=FONT,
        label_text_font_size="11px",
        label_text_color=GUIDE,
        border_line_color=None,
        padding=4,
        spacing=0,
        background_fill_alpha=0,
    )
    return plot


def colour_bar(plot: Any, mapper: LinearColorMapper) -> Any:
    bar = ColorBar(
        color_mapper=mapper,
        width=9,
        padding=4,
        background_fill_color=None,
        major_label_text_color=GUIDE,
        major_label_text_font_size="10px",
        ticker=BasicTicker(desired_num_ticks=5),
    )
    plot.add_layout(bar, "right")
    return bar


def heat_map(
    title: str,
    values: Floats,
    x: Floats,
    y: Floats,
    labels: tuple[str, str] = ("x (MHz)", "y (MHz)"),
    palette: Any = LEVELS,
    limits: tuple[float, float] | None = None,
    bar: bool = True,
    **size: Any,
) -> Any:
    """`values` [y, x] on an even grid with these centres."""
    low, high = limits or (float(np.nanmin(values)), float(np.nanmax(values)))
    mapper = LinearColorMapper(palette=palette, low=low, high=high if high > low else low + 1e-9, nan_color="#f4f5f7")
    dx, dy = ((c[-1] - c[0]) / (len(c) - 1) if len(c) > 1 else 1.0 for c in (x, y))
    plot = blank(
        title,
        labels[0],
        labels[1],
        **{"height": 400} | size,
        x_range=(x[0] - dx / 2, x[-1] + dx / 2),
        y_range=(y[0] - dy / 2, y[-1] + dy / 2),
    )
    plot.image(
        [np.asarray(values, np.float32)],
        x=x[0] - dx / 2,
        y=y[0] - dy / 2,
        dw=dx * len(x),
        dh=dy * len(y),
        color_mapper=mapper,
    )
    if bar:
        colour_bar(plot, mapper)
    return plot


def histogram(plot: Any, values: Floats, edges: Floats, colour: str = ON, **options: Any) -> Any:
    counts = np.histogram(values[np.isfinite(values)], edges)[0]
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
    return plot
