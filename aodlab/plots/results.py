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
from aodlab.base.units import MHz, us
from aodlab.calibration.calibration import Calibration
from aodlab.plots import calibration, style
from aodlab.plots.style import GUIDE, OFF, ON, blank, heat_map, histogram, legend

_MEASURED = "measured efficiency (%)"


def _calibrate(data: xr.Dataset) -> list[Any]:
    fitted = Calibration(data.drop_attrs(deep=False))
    return [
        calibration.curves("alpha", data),
        calibration.curves("beta", data),
        *calibration.maps(fitted),
        calibration.residuals(data.residuals),
    ]


def _off_and_on(data: xr.Dataset, size: int) -> list[Any]:
    off, on = (
        blank("Control off", "x power fraction", _MEASURED),
        blank("Control on", "target efficiency (%)", _MEASURED),
    )
    off.scatter(data.power.values, 100 * data.measured_off.values, color=GUIDE, size=size, alpha=0.6, line_color=None)
    top = 100 * float(data.target.max())
    on.line([0, top], [0, top], color=GUIDE, line_dash="dashed", legend_label="identity")
    on.scatter(100 * data.target.values, 100 * data.measured.values, color=ON, size=size, alpha=0.7, line_color=None)
    return [off, legend(on)]


def _crosstalk(data: xr.Dataset) -> list[Any]:
    error = blank("Error with control on", "target efficiency (%)", "measured − target (%)")
    error.scatter(
        100 * data.target.values,
        100 * (data.measured - data.target).values,
        color=ON,
        size=4,
        alpha=0.6,
        line_color=None,
    )
    return [*_off_and_on(data, 4), error]


def _flatness(data: xr.Dataset) -> list[Any]:
    plots, top = [], float(data.target[-1]) / 0.8
    for title, values in (
        ("Control off, fixed power (%)", data.measured_off),
        (f"Control on, target {80 * top:.3g} % (%)", data.measured[-1]),
    ):
        plot, mapper = (
            blank(title, "x (MHz)", "y (MHz)", height=400),
            LinearColorMapper(palette=style.LEVELS, low=60 * top, high=95 * top),
        )
        source = {"x": data.frequency_x.values / MHz, "y": data.frequency_y.values / MHz, "light": 100 * values.values}
        plot.scatter(
            "x",
            "y",
            source=source,
            color=transform("light", mapper),
            size=float(np.clip(420 / len(values) ** 0.5, 3, 24)),
        )
        style.colour_bar(plot, mapper)
        plots.append(plot)
    error = blank("Error within a span, 95th percentile", "span about the centre (MHz)", "error (%)", y_range=(0, 3))
    for target, colour in zip(data.target.values[::-1], Blues8, strict=False):
        error.line(
            data.span.values / MHz,
            100 * data.error_within.sel(target=target).values,
            color=colour,
            width=2,
            legend_label=f"{100 * target:.0f} %",
        )
    error.add_layout(Span(location=top, dimension="width", line_dash="dashed", line_color=GUIDE))
    return [*plots, legend(error)]


def _camera(image: xr.DataArray) -> Any:
    rows, columns = (np.arange(n, dtype=float) for n in image.shape)
    plot = heat_map(
        "Camera",
        image.values,
        columns,
        rows,
        ("", ""),
        style.LIGHT,
        (0, float(image.max())),
        bar=False,
        width=390,
        match_aspect=True,
    )
    plot.axis.visible = False
    return plot


def _deviations(data: xr.Dataset, title: str, name: str, reach: float) -> Any:
    x, y = data.frequency_x.values / MHz, data.frequency_y.values / MHz
    return heat_map(
        f"{title}: spots about their mean (%)",
        100 * (data[name].values - 1),
        x,
        y,
        palette=style.DIVERGING,
        limits=(-reach, reach),
    )


def _reach(values: xr.DataArray) -> float:
    return 100 * float(np.nanpercentile(np.abs(values - 1), 99)) or 1.0


def _array(data: xr.Dataset) -> list[Any]:
    reach, counts = _reach(data.spots_off), blank("Spot powers", "about their mean (%)", "spots", height=400)
    for name, colour, label in (("spots_off", OFF, "control off"), ("spots", ON, "control on")):
        histogram(
            counts, 100 * (data[name].values.ravel() - 1), np.linspace(-reach, reach, 61), colour, legend_label=label
        )
    return [
        _camera(data.image),
        legend(counts),
        _deviations(data, "Control off", "spots_off", reach),
        _deviations(data, "Control on", "spots", reach),
    ]


def _intermodulation(data: xr.Dataset) -> list[Any]:
    profile = blank("Light summed along y", "x (MHz)", "dB", height=400, y_range=(-45, 3))
    profile.line(data.frequency.values / MHz, 10 * np.log10(np.maximum(data.profile.values, 1e-5)), color=ON, width=1.5)
    return [_camera(data.image), profile, _deviations(data, "Control on", "spots", _reach(data.spots))]


def _equalise(data: xr.Dataset) -> list[Any]:
    rounds, reach = blank("Feedback", "round", "rms spread (%)"), _reach(data.spots_before)
    count = np.arange(data.sizes["round"])
    rounds.line(count, 100 * data.spreads.values, color=ON, width=2, legend_label="measured")
    rounds.scatter(count, 100 * data.spreads.values, color=ON, size=7)
    rounds.line(count[[0, -1]], [100 * float(data["floor"])] * 2, color=GUIDE, line_dash="dashed", legend_label="floor")
    rounds.y_range.start, rounds.xaxis.ticker = 0, count.tolist()
    return [
        _deviations(data, "Before", "spots_before", reach),
        _deviations(data, "After", "spots", reach),
        legend(rounds, "top_right"),
    ]


def _latency(data: xr.Dataset) -> list[Any]:
    def cumulative(title: str, seconds: Floats, *marks: float) -> Any:
        share = np.linspace(0, 100, 501)
        values = np.percentile(seconds, share) / us
        plot = blank(title, "time (µs)", "requests (%)", x_range=(0, 1.3 * max([values[-6], *(m / us for m in marks)])))
        plot.line(values, share, color=ON, width=2)
        for mark in marks:
            plot.line([mark / us] * 2, [0, 100], color=GUIDE, line_dash="dashed", legend_label="buffers' bounds")
        return legend(plot) if marks else plot

    bounds = float(data.buffer_least), float(data.buffer_most)
    return [
        cumulative(f"Request to first sample ({data.total_is})", data.totals.values, *bounds),
        cumulative("Time in submit (measured)", data.submit_times.values),
    ]


def _raster(data: xr.Dataset) -> list[Any]:
    x, y = data.frequency_x.values / MHz, data.frequency_y.values / MHz
    grey = blank("Grey levels", "asked for", "seen")
    few = slice(None, None, 1 + data.wanted.size // 4000)
    grey.scatter(
        data.wanted.values.ravel()[few], data.seen.values.ravel()[few], color=ON, size=3, alpha=0.25, line_color=None
    )
    grey.line([0, 1], [0, 1], color=GUIDE, line_dash="dashed")
    pictures = (("Asked for", data.wanted), ("Camera", data.seen))
    return [*(heat_map(title, v.values, x, y, palette=style.LIGHT, limits=(0, 1.05)) for title, v in pictures), grey]


def _transport(data: xr.Dataset) -> list[Any]:
    plots = []
    for title, atoms in (("Loaded", data.before[-1]), ("After transport", data.after[-1])):
        plot = blank(f"{title}, last shot", "site along x", "site along y", height=440)
        plot.rect(*np.nonzero(data.target.values)[::-1], 1, 1, color="#fbe3c9", legend_label="target")
        plot.scatter(
            *np.nonzero(atoms.values)[::-1],
            color=ON,
            size=float(np.clip(200 / atoms.shape[1], 2, 14)),
            legend_label="atom",
        )
        plot.legend.orientation = "horizontal"
        plot.add_layout(legend(plot).legend[0], "below")
        plots.append(plot)
    return plots


def _first_light(data: xr.Dataset) -> list[Any]:
    level = blank("The steady tone's amplitude", "time (µs)", "of what was sent (%)", y_range=(0, 130))
    phase = blank("Its phase", "time (µs)", "from what was sent (degrees)")
    spectrum = blank("Spectrum with both tones", "frequency (MHz)", "dB", y_range=(-90, 25))
    for channel, colour in zip(range(data.sizes["channel"]), (ON, OFF), strict=False):
        line = {"color": colour, "width": 1.5, "legend_label": "xy"[channel]}
        level.line(data.time.values / us, 100 * data.level.values[channel], **line)
        phase.line(data.time.values / us, data.phase.values[channel], **line)
        relative = data.spectrum.values[channel] / float(data.spectrum.max())
        spectrum.line(data.frequency.values / MHz, 20 * np.log10(np.maximum(relative, 1e-5)), **line)
    return [legend(level, "bottom_left"), legend(phase), legend(spectrum)]


_FIGURES: dict[str, Callable[[xr.Dataset], list[Any]]] = {
    "calibrate": _calibrate,
    "linearity": lambda data: _off_and_on(data, 6),
    "flatness": _flatness,
    "crosstalk": _crosstalk,
    "array": _array,
    "intermodulation": _intermodulation,
    "equalise": _equalise,
    "latency": _latency,
    "first_light": _first_light,
    "raster": _raster,
    "transport": _transport,
}


def figures(data: xr.Dataset) -> list[Any]:
    """The Bokeh figures for what one of aodlab's procedures returned."""
    return _FIGURES[choice("procedure", data.attrs.get("procedure"), _FIGURES)](data)


def show(plots: list[Any]) -> None:
    """Show figures in a notebook, two to a row, with no need for a network."""
    from bokeh import io
    from bokeh.layouts import column, row

    load_bokeh()
    io.show(column(*(row(*plots[k : k + 2]) for k in range(0, len(plots), 2))))


def load_bokeh() -> None:
    """Put BokehJS into the cell's output, so that the page has it even after a reload."""
    from bokeh import io, resources

    io.output_notebook(resources.Resources(mode="inline", components=["bokeh"]), hide_banner=True)
