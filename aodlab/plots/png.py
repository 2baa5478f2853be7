"""A Bokeh figure as a PNG image, for printing and for pages that may not run scripts.

The figure is drawn again with Matplotlib. Only the glyphs that the reports use are supported.
"""

import io
from typing import Any

import numpy as np
from bokeh import models
from matplotlib import colors
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from aodlab.plots.style import DARK_GREY, LIGHT_GREY

_PIXELS_PER_INCH = 96
_POINTS_PER_PIXEL = 0.75
_OVERSAMPLING = 1.5  # the image's pixels for each of the figure's
_DEFAULT_SIZE = 400  # pixels


def render_png(plot: Any) -> bytes:
    """Return a figure as the content of a PNG file. Anything but a single plot, such as a layout, gives a notice."""
    width = getattr(plot, "width", None) or _DEFAULT_SIZE
    height = getattr(plot, "height", None) or _DEFAULT_SIZE
    figure = Figure(figsize=(width / _PIXELS_PER_INCH, height / _PIXELS_PER_INCH), layout="constrained")
    axes = figure.subplots()
    if isinstance(plot, models.Plot):
        _draw_plot(plot, axes)
    else:
        axes.set_axis_off()
        axes.text(0.5, 0.5, "This figure needs scripts.", ha="center", color=DARK_GREY)
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=_OVERSAMPLING * _PIXELS_PER_INCH)
    return content.getvalue()


def _draw_plot(plot: Any, axes: Any) -> None:
    legend_items = [item for legend in plot.legend for item in legend.items if item.renderers]
    labels = {item.renderers[0]: item.label.value for item in legend_items}
    for renderer in plot.renderers:
        if isinstance(renderer, models.GlyphRenderer):
            _draw_glyph(axes, renderer.glyph, renderer.data_source.data, labels.get(renderer))
    for span in plot.select(models.Span):
        draw_line = axes.axhline if span.dimension == "width" else axes.axvline
        draw_line(span.location, color=DARK_GREY, ls="--", lw=0.8)
    for bar in plot.select(models.ColorBar):
        colour_bar = axes.figure.colorbar(ScalarMappable(**_colour_map_options(bar.color_mapper)), ax=axes)
        colour_bar.ax.tick_params(labelsize=7.5)

    axes.set_xscale(_scale_name(plot.x_scale))
    axes.set_xlim(_limits(plot.x_range))
    axes.set_xlabel(plot.xaxis[0].axis_label if plot.xaxis else "", fontsize=8, parse_math=False)
    axes.set_yscale(_scale_name(plot.y_scale))
    axes.set_ylim(_limits(plot.y_range))
    axes.set_ylabel(plot.yaxis[0].axis_label if plot.yaxis else "", fontsize=8, parse_math=False)
    axes.set_title(getattr(plot.title, "text", ""), loc="left", fontsize=9, fontweight="bold", parse_math=False)
    axes.tick_params(labelsize=7.5, color=LIGHT_GREY)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(LIGHT_GREY)
    if labels:
        axes.legend(fontsize=8, framealpha=0.8, edgecolor="none")


def _scale_name(scale: Any) -> str:
    return "log" if isinstance(scale, models.LogScale) else "linear"


def _limits(plot_range: Any) -> list[float | None]:
    """Return the start and the end of a Bokeh range, with None for one that is automatic."""
    ends = [getattr(plot_range, "start", None), getattr(plot_range, "end", None)]
    return [end if end is not None and np.isfinite(end) else None for end in ends]


def _colour_map_options(mapper: Any) -> dict[str, Any]:
    return {"cmap": colors.ListedColormap(list(mapper.palette)), "norm": colors.Normalize(mapper.low, mapper.high)}


def _draw_glyph(axes: Any, glyph: Any, data: Any, label: str | None) -> None:
    def resolve(name: str) -> Any:
        """Return a property of the glyph, which is either a column of the data or a constant."""
        spec = getattr(glyph, name)
        field = getattr(spec, "field", spec)
        return data[field] if isinstance(field, str) and field in data else getattr(spec, "value", spec)

    def fill_options() -> dict[str, Any]:
        mapper = getattr(glyph.fill_color, "transform", None)
        if isinstance(mapper, models.ContinuousColorMapper):
            return {"c": resolve("fill_color"), **_colour_map_options(mapper)}
        return {"color": resolve("fill_color") or LIGHT_GREY, "alpha": resolve("fill_alpha"), "label": label}

    if isinstance(glyph, models.Line):
        style = {"color": glyph.line_color, "alpha": glyph.line_alpha, "ls": "--" if glyph.line_dash else "-"}
        axes.plot(resolve("x"), resolve("y"), lw=_POINTS_PER_PIXEL * glyph.line_width, label=label, **style)
    elif isinstance(glyph, models.Scatter):
        areas = (_POINTS_PER_PIXEL * np.array(resolve("size"))) ** 2
        axes.scatter(resolve("x"), resolve("y"), s=areas, lw=0, **fill_options())
    elif isinstance(glyph, models.VArea):
        axes.fill_between(resolve("x"), resolve("y1"), resolve("y2"), lw=0, **fill_options())
    elif isinstance(glyph, models.Quad):
        left, right, bottom, top = (np.array(resolve(side)) for side in ("left", "right", "bottom", "top"))
        axes.bar(left, top - bottom, right - left, bottom, align="edge", **fill_options())
    elif isinstance(glyph, models.Rect):
        x, y, width, height = (np.array(resolve(name)) for name in ("x", "y", "width", "height"))
        axes.bar(x, height, width, y - height / 2, **fill_options())
    elif isinstance(glyph, models.Image):
        left, bottom, width, height = (np.ravel(resolve(name))[0] for name in ("x", "y", "dw", "dh"))
        extent = (left, left + width, bottom, bottom + height)
        colours = _colour_map_options(glyph.color_mapper)
        axes.imshow(resolve("image")[0], origin="lower", aspect="auto", extent=extent, **colours)
