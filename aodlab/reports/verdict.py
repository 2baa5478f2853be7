"""Metrics against their limits. A metric is any scalar number in a result; its limits are attributes."""

import math
from html import escape
from typing import Any

import xarray as xr

from aodlab.base.arguments import number, suggestion
from aodlab.base.errors import AodlabError
from aodlab.modules import UNITS

Limit = tuple[float | None, float | None]
COLOURS = {"pass": "#1a7f45", "fail": "#c22f2f", "error": "#8a4b00", "skipped": "#6b7480"}


def metrics(data: xr.Dataset) -> dict[str, xr.DataArray]:
    return {str(name): v for name, v in data.data_vars.items() if v.ndim == 0 and v.dtype.kind in "fiub"}


def judged(data: xr.Dataset, limits: dict[str, Limit]) -> xr.Dataset:
    data = data.copy()
    for name, limit in limits.items():
        if name not in metrics(data):
            raise AodlabError(f"There is no metric {name!r} to put a limit on. {suggestion(name, metrics(data))}")
        if not isinstance(limit, tuple | list) or len(limit) != 2:
            raise AodlabError(f"The limit on {name} must be (low, high), with None for an open end.")
        ends = {
            end: number(f"The limit on {name}", v)
            for end, v in zip(("low", "high"), limit, strict=True)
            if v is not None
        }
        data[name] = data[name].assign_attrs(ends)
    return data.assign_attrs(verdict="fail" if any(passes(m) is False for m in metrics(data).values()) else "pass")


def passes(metric: xr.DataArray) -> bool | None:
    """None if it has no limit. A value that could not be found fails."""
    if "low" not in metric.attrs and "high" not in metric.attrs:
        return None
    return bool(metric.attrs.get("low", -math.inf) <= float(metric) <= metric.attrs.get("high", math.inf))


def flat(data: xr.Dataset) -> dict[str, Any]:
    """The content of metrics.json."""
    values = {name: float(m) if math.isfinite(m) else None for name, m in metrics(data).items()}
    return values | {"verdict": data.attrs["verdict"], "simulated": data.attrs.get("source") == "simulated"}


def rows(data: xr.Dataset) -> list[tuple[str, str, str, str, bool | None]]:
    """Label, value, limit, the paper's value, and whether it passes."""
    found = []
    for name, metric in metrics(data).items():
        unit = str(metric.attrs.get("shown_in", ""))
        low, high = (_shown(metric.attrs[end], unit) if end in metric.attrs else "" for end in ("low", "high"))
        limit = f"{low} to {high}" if low and high else f"≥ {low}" if low else f"≤ {high}" if high else ""
        found.append(
            (
                str(metric.attrs.get("long_name", name)),
                _shown(float(metric), unit),
                limit,
                str(metric.attrs.get("paper", "")),
                passes(metric),
            )
        )
    return found


def _shown(value: float, unit: str) -> str:
    scaled = value / UNITS.get(unit, 1.0)
    digits = f"{scaled:,.0f}" if abs(scaled) >= 1000 else f"{scaled:.{5 if unit == 'MHz' else 3}g}"
    return f"{digits} {unit}".strip().replace("-", "−") if math.isfinite(value) else "not found"


def badge(verdict: str) -> str:
    colour = COLOURS.get(verdict, COLOURS["error"])
    return (
        f'<span style="background:{colour};color:#fff;padding:.12em '
        f'.6em;border-radius:4px;font-weight:600">{escape(verdict.upper())}</span>'
    )


def table(data: xr.Dataset) -> str:
    marks = {
        True: f'<b style="color:{COLOURS["pass"]}">pass</b>',
        False: f'<b style="color:{COLOURS["fail"]}">fail</b>',
        None: "",
    }
    heading = "Simulated" if data.attrs.get("source") == "simulated" else "Result"
    head = "".join(f'<th style="text-align:left">{word}</th>' for word in ("", heading, "Limit", "Paper", ""))
    body = "".join(
        "<tr>"
        + "".join(f'<td style="text-align:left">{cell}</td>' for cell in (*map(escape, row[:4]), marks[row[4]]))
        + "</tr>"
        for row in rows(data)
    )
    return f'<table class="metrics"><tr>{head}</tr>{body}</table>'
