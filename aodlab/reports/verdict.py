"""The comparison of a result's metrics with their limits.

A metric is any scalar number in a result. Its limits are stored in its attributes "low" and "high".
"""

import math
from html import escape
from typing import Any, NamedTuple

import xarray as xr

from aodlab.base.arguments import number, suggestion
from aodlab.base.errors import AodlabError
from aodlab.modules import UNITS

Limit = tuple[float | None, float | None]  # (low, high), with None for an open end

_COLOURS = {"pass": "#1a7f45", "fail": "#c22f2f", "error": "#8a4b00", "skipped": "#6b7480"}


class MetricRow(NamedTuple):
    """One metric, as a report shows it."""

    label: str
    value: str
    limit: str
    paper: str  # the paper's value
    passes: bool | None  # None if the metric has no limit


def apply_limits(data: xr.Dataset, limits: dict[str, Limit]) -> xr.Dataset:
    """Return a copy of the data with the limits on its metrics, and with the attribute "verdict"."""
    data = data.copy()
    metrics = _find_metrics(data)
    for name, limit in limits.items():
        if name not in metrics:
            raise AodlabError(f"There is no metric {name!r} to put a limit on. {suggestion(name, metrics)}")
        if not isinstance(limit, tuple | list) or len(limit) != 2:
            raise AodlabError(f"The limit on {name} must be (low, high), with None for an open end.")
        for end, value in zip(("low", "high"), limit, strict=True):
            if value is not None:
                data[name] = data[name].assign_attrs({end: number(f"The limit on {name}", value)})
    has_failure = any(_is_within_limits(metric) is False for metric in _find_metrics(data).values())
    return data.assign_attrs(verdict="fail" if has_failure else "pass")


def summarise(data: xr.Dataset) -> dict[str, Any]:
    """Return the content of metrics.json. A metric that is not finite becomes None."""
    values = {name: float(metric) if math.isfinite(metric) else None for name, metric in _find_metrics(data).items()}
    return values | {"verdict": data.attrs["verdict"], "simulated": data.attrs.get("source") == "simulated"}


def format_metrics(data: xr.Dataset) -> list[MetricRow]:
    return [
        MetricRow(
            label=str(metric.attrs.get("long_name", name)),
            value=_format_value(float(metric), metric),
            limit=_format_limit(metric),
            paper=str(metric.attrs.get("paper", "")),
            passes=_is_within_limits(metric),
        )
        for name, metric in _find_metrics(data).items()
    ]


def render_badge(verdict: str) -> str:
    """Return a verdict as a coloured label in HTML."""
    colour = _COLOURS.get(verdict, _COLOURS["error"])
    style = f"background:{colour};color:#fff;padding:.12em .6em;border-radius:4px;font-weight:600"
    return f'<span style="{style}">{escape(verdict.upper())}</span>'


def render_table(data: xr.Dataset) -> str:
    """Return a result's metrics as a table in HTML."""
    marks = {
        True: f'<b style="color:{_COLOURS["pass"]}">pass</b>',
        False: f'<b style="color:{_COLOURS["fail"]}">fail</b>',
        None: "",
    }
    value_heading = "Simulated" if data.attrs.get("source") == "simulated" else "Result"
    metrics = format_metrics(data)
    has_paper_values = any(row.paper for row in metrics)
    rows = [_html_row("th", ["", value_heading, "Limit", "Paper" if has_paper_values else "", ""])]
    for row in metrics:
        texts = [escape(text) for text in (row.label, row.value, row.limit, row.paper)]
        rows.append(_html_row("td", [*texts, marks[row.passes]]))
    return f'<table class="metrics">{"".join(rows)}</table>'


def _html_row(tag: str, cells: list[str]) -> str:
    return "<tr>" + "".join(f'<{tag} style="text-align:left">{cell}</{tag}>' for cell in cells) + "</tr>"


def _find_metrics(data: xr.Dataset) -> dict[str, xr.DataArray]:
    return {
        str(name): variable
        for name, variable in data.data_vars.items()
        if variable.ndim == 0 and variable.dtype.kind in "fiub"
    }


def _is_within_limits(metric: xr.DataArray) -> bool | None:
    """Return whether a metric passes, or None if it has no limit. NaN fails any limit."""
    if "low" not in metric.attrs and "high" not in metric.attrs:
        return None
    return bool(metric.attrs.get("low", -math.inf) <= float(metric) <= metric.attrs.get("high", math.inf))


def _format_limit(metric: xr.DataArray) -> str:
    low, high = (_format_value(metric.attrs[end], metric) if end in metric.attrs else "" for end in ("low", "high"))
    if low and high:
        return f"{low} to {high}"
    if low:
        return f"≥ {low}"
    return f"≤ {high}" if high else ""


def _format_value(value: float, metric: xr.DataArray) -> str:
    """Return a value as text, in the unit in which the metric is shown."""
    if not math.isfinite(value):
        return "not found"
    unit = str(metric.attrs.get("shown_in", ""))
    scaled = value / UNITS.get(unit, 1.0)
    significant_digits = 5 if unit == "MHz" else 3
    digits = f"{scaled:,.0f}" if abs(scaled) >= 1000 else f"{scaled:.{significant_digits}g}"
    return f"{digits} {unit}".strip().replace("-", "\N{MINUS SIGN}")
