"""Small pieces of HTML for notebook summaries. All text is escaped here."""

from collections.abc import Iterable
from html import escape

import numpy as np

from aodlab.base.types import Floats

COLOURS = ("#1f6fb2", "#d9730d")  # x and y, wherever the two axes are drawn


def summary(title: str, rows: Iterable[tuple[str, object]], picture: str = "") -> str:
    """A titled table, with a picture from `sketch` beside it."""
    cell = '<td style="text-align:left;padding:2px 14px 2px 0;white-space:pre-wrap{}">{}</td>'
    body = "".join(
        (
            '<tr style="background:none">'
            f"{cell.format(';opacity:.65', escape(key))}{cell.format('', escape(str(text)))}</tr>"
        )
        for key, text in rows
    )
    return (
        f'<div style="display:flex;gap:20px;align-items:flex-start"><div><b>{escape(title)}</b>'
        f'<table style="margin:4px 0">{body}</table></div>{picture}</div>'
    )


def line_plot_svg(curves: Iterable[tuple[int, Floats, Floats]], x_label: str, y_label: str) -> str:
    """An SVG of lines, each given as (axis, x, y)."""
    lines = [curve for curve in curves if curve[1].size]
    if not lines:
        return ""
    x_all, y_all = (np.concatenate([line[k] for line in lines]) for k in (1, 2))
    x0, y0, width, height = x_all.min(), y_all.min(), np.ptp(x_all) or 1, np.ptp(y_all) or 1
    paths = "".join(
        f'<polyline fill="none" stroke-width="1.2" stroke="{COLOURS[axis]}" points="'
        + " ".join(
            f"{48 + 280 * (a - x0) / width:.1f},{128 - 108 * (b - y0) / height:.1f}" for a, b in zip(x, y, strict=True)
        )
        + '"/>'
        for axis, x, y in lines
    )
    labels = (
        (44, 24, "end", f"{y_all.max():.4g}"),
        (44, 131, "end", f"{y0:.4g}"),
        (48, 144, "start", f"{x0:.4g}"),
        (328, 144, "end", f"{x_all.max():.4g}"),
        (188, 144, "middle", x_label),
        (48, 11, "start", y_label),
    )
    text = "".join(f'<text x="{x}" y="{y}" text-anchor="{side}">{escape(word)}</text>' for x, y, side, word in labels)
    return f'<svg width="336" height="150" font-size="11" fill="currentColor" style="flex:none">{paths}{text}</svg>'
