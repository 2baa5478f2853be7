"""A Bokeh figure as a PNG, for paper and for pages that may run no scripts. It knows the glyphs that reports use."""

import io
from typing import Any

import numpy as np
from bokeh import models
from matplotlib import colors
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from aodlab.plots.style import GUIDE, OFF

_PIXELS_IN_AN_INCH = 96
_POINTS_IN_A_PIXEL = 0.75
_SHARPNESS = 1.5


def still(plot: Any) -> bytes:
    width, height = (getattr(plot, side, None) or 400 for side in ("width", "height"))
    figure = Figure(figsize=(width / _PIXELS_IN_AN_INCH, height / _PIXELS_IN_AN_INCH), layout="constrained")
    axes = figure.subplots()
    if isinstance(plot, models.Plot):
        _draw(plot, axes)
    else:
        axes.set_axis_off()
        axes.text(0.5, 0.5, "This figure needs scripts.", ha="center", color=GUIDE)
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=_SHARPNESS * _PIXELS_IN_AN_INCH)
    return content.getvalue()


def _draw(plot: Any, axes: Any) -> None:
    labels = {one: item.label.value for key in plot.legend for item in key.items for one in item.renderers[:1]}
    for renderer in (one for one in plot.renderers if isinstance(one, models.GlyphRenderer)):
        _glyph(axes, renderer.glyph, renderer.data_source.data, labels.get(renderer))
    for span in plot.select(models.Span):
        (axes.axhline if span.dimension == "width" else axes.axvline)(span.location, color=GUIDE, ls="--", lw=0.8)
    for bar in plot.select(models.ColorBar):
        axes.figure.colorbar(ScalarMappable(**_colouring(bar.color_mapper)), ax=axes).ax.tick_params(labelsize=7.5)
    for name, axis, span, scale in (
        ("x", plot.xaxis, plot.x_range, plot.x_scale),
        ("y", plot.yaxis, plot.y_range, plot.y_scale),
    ):
        axes.set(**{f"{name}scale": "log" if isinstance(scale, models.LogScale) else "linear"})
        ends = [getattr(span, end, None) for end in ("start", "end")]
        getattr(axes, f"set_{name}lim")([end if end is not None and np.isfinite(end) else None for end in ends])
        getattr(axes, f"set_{name}label")(axis[0].axis_label if axis else "", fontsize=8, parse_math=False)
    axes.set_title(getattr(plot.title, "text", ""), loc="left", fontsize=9, fontweight="bold", parse_math=False)
    axes.tick_params(labelsize=7.5, color=OFF)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(OFF)
    if labels:
        axes.legend(fontsize=8, framealpha=0.8, edgecolor="none")


def _colouring(mapper: Any) -> dict[str, Any]:
    return {"cmap": colors.ListedColormap(list(mapper.palette)), "norm": colors.Normalize(mapper.low, mapper.high)}


def _glyph(axes: Any, glyph: Any, data: Any, label: str | None) -> None:
    def value(name: str) -> Any:
        given = getattr(glyph, name)
        field = getattr(given, "field", given)
        return data[field] if isinstance(field, str) and field in data else getattr(given, "value", given)

    def filling() -> dict[str, Any]:
        mapper = getattr(glyph.fill_color, "transform", None)
        if isinstance(mapper, models.ContinuousColorMapper):
            return {"c": value("fill_color"), **_colouring(mapper)}
        return {"color": value("fill_color") or OFF, "alpha": value("fill_alpha"), "label": label}

    if isinstance(glyph, models.Line):
        look = {"color": glyph.line_color, "alpha": glyph.line_alpha, "ls": "--" if glyph.line_dash else "-"}
        axes.plot(value("x"), value("y"), lw=_POINTS_IN_A_PIXEL * glyph.line_width, label=label, **look)
    elif isinstance(glyph, models.Scatter):
        axes.scatter(value("x"), value("y"), s=(_POINTS_IN_A_PIXEL * np.array(value("size"))) ** 2, lw=0, **filling())
    elif isinstance(glyph, models.VArea):
        axes.fill_between(value("x"), value("y1"), value("y2"), lw=0, **filling())
    elif isinstance(glyph, models.Quad):
        left, right, bottom, top = (np.array(value(side)) for side in ("left", "right", "bottom", "top"))
        axes.bar(left, top - bottom, right - left, bottom, align="edge", **filling())
    elif isinstance(glyph, models.Rect):
        x, y, width, height = (np.array(value(name)) for name in ("x", "y", "width", "height"))
        axes.bar(x, height, width, y - height / 2, **filling())
    elif isinstance(glyph, models.Image):
        x0, y0, wide, high = (float(np.ravel(value(name))[0]) for name in ("x", "y", "dw", "dh"))
        place = {"origin": "lower", "aspect": "auto", "extent": (x0, x0 + wide, y0, y0 + high)}
        axes.imshow(value("image")[0], **place, **_colouring(glyph.color_mapper))
