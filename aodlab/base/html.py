"""The HTML with which objects show themselves in a notebook. All text is escaped here."""

from collections.abc import Iterable
from html import escape

import numpy as np

from aodlab.base.types import Floats

COLOURS = ("#1f6fb2", "#d9730d")  # the colours of the x and y axes in every plot

# The area in which the lines are drawn, in pixels from the top left corner of the SVG.
_LEFT = 48
_RIGHT = 328
_TOP = 20
_BOTTOM = 128


def summary(title: str, rows: Iterable[tuple[str, object]], picture: str = "") -> str:
    """Return a titled table of (label, value) rows. `picture` is HTML to put beside it, and is not escaped."""
    body = "".join(
        f'<tr style="background:none">{_cell(label, ";opacity:.65")}{_cell(str(value))}</tr>' for label, value in rows
    )
    return (
        f'<div style="display:flex;gap:20px;align-items:flex-start"><div><b>{escape(title)}</b>'
        f'<table style="margin:4px 0">{body}</table></div>{picture}</div>'
    )


def _cell(text: str, extra_style: str = "") -> str:
    return f'<td style="text-align:left;padding:2px 14px 2px 0;white-space:pre-wrap{extra_style}">{escape(text)}</td>'


def line_plot_svg(curves: Iterable[tuple[int, Floats, Floats]], x_label: str, y_label: str) -> str:
    """Return a small SVG plot, or "" if there are no points. Each curve is (axis, x, y); its axis sets its colour."""
    lines = [(axis, x, y) for axis, x, y in curves if x.size]
    if not lines:
        return ""
    all_x = np.concatenate([x for _, x, _ in lines])
    all_y = np.concatenate([y for _, _, y in lines])
    x_min = all_x.min()
    y_min = all_y.min()
    x_range = np.ptp(all_x) or 1
    y_range = np.ptp(all_y) or 1

    polylines = []
    for axis, x, y in lines:
        columns = _LEFT + (_RIGHT - _LEFT) * (x - x_min) / x_range
        rows = _BOTTOM - (_BOTTOM - _TOP) * (y - y_min) / y_range
        points = " ".join(f"{column:.1f},{row:.1f}" for column, row in zip(columns, rows, strict=True))
        polylines.append(f'<polyline fill="none" stroke-width="1.2" stroke="{COLOURS[axis]}" points="{points}"/>')

    labels = [
        _label(f"{all_y.max():.4g}", _LEFT - 4, _TOP + 4, "end"),
        _label(f"{y_min:.4g}", _LEFT - 4, _BOTTOM + 3, "end"),
        _label(f"{x_min:.4g}", _LEFT, _BOTTOM + 16, "start"),
        _label(f"{all_x.max():.4g}", _RIGHT, _BOTTOM + 16, "end"),
        _label(x_label, (_LEFT + _RIGHT) // 2, _BOTTOM + 16, "middle"),
        _label(y_label, _LEFT, _TOP - 9, "start"),
    ]
    content = "".join(polylines + labels)
    return f'<svg width="336" height="150" font-size="11" fill="currentColor" style="flex:none">{content}</svg>'


def _label(text: str, x: int, y: int, anchor: str) -> str:
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}">{escape(text)}</text>'
