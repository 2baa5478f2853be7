"""Figures that the panels update in place."""

from typing import Any, NamedTuple

import numpy as np
from bokeh.layouts import column, row
from bokeh.models import ColumnDataSource, FixedTicker, HoverTool, LinearColorMapper, Range1d, Span

from aodlab.base.types import FULL_SCALE, Floats, Samples
from aodlab.base.units import MHz, us
from aodlab.patterns.curves import sample_curves, timed_parts
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.repeats import Repeat, stored_segments
from aodlab.patterns.sequence import Sequence, store_of
from aodlab.plots.style import ACCENT, AXIS_COLOURS, CAMERA_PALETTE, DARK_GREY, add_colour_bar, new_figure

_WHITE = 255  # the shade at the top of the camera's colour bar
_GAMMA = 0.6  # of the linear view
_DECADES = 4  # that the logarithmic view covers
# Each label on a colour bar, with its fraction of white.
_LINEAR_TICKS = {"0": 0, "25": 0.25, "50": 0.5, "75": 0.75, "100 %": 1}
_LOGARITHMIC_TICKS = {"−40": 1e-4, "−30": 1e-3, "−20": 1e-2, "−10": 0.1, "0 dB": 1}
_SURVIVOR_COLOUR = "#38e0ff"
_LOST_ATOM_COLOUR = "#ff4d6d"

_TRIGGER_COLOUR = "#a25bd6"
_MARKER_COLOUR = "#22a55b"
_MAX_DRAWN_PASSES = 40
_MAX_EVENTS = 500  # A timeline draws no more trigger waits and changes of markers than this.

_MAX_WAVEFORM_SAMPLES = 1000
_MIN_AMPLITUDE = 1e-5  # of the full scale; it keeps the spectrum's logarithm finite

# A spot map is a unit square. The grid of spots fills its upper right, and the handles lie in the margins.
_GRID_START = 0.1
_GRID_SIZE = 0.9
_HANDLE_CENTRE = 0.04
_HANDLE_THICKNESS = 0.07
_HANDLE_LENGTH = 0.8  # of a cell
_DARK_HANDLE_COLOUR = f"{DARK_GREY}40"
_MAX_TONES_WITH_GRID_LINES = 64


class AxisScale(NamedTuple):
    """The unit in which positions are shown. A frequency is shown as (frequency − origin) / unit."""

    name: str = "MHz"
    origin: float = 0.0  # Hz
    unit: float = MHz  # Hz

    def place(self, frequency: Any) -> Any:
        """Convert frequencies in Hz to this unit."""
        return (frequency - self.origin) / self.unit


class CameraView:
    """An image with a colour bar. Each spot's value shows under the pointer, and simulated atoms are drawn on top."""

    def __init__(self, width: int) -> None:
        self.plot = new_figure(
            width=width,
            height=width - 62,  # The colour bar takes some of the width.
            background_fill_color="#000004",
            name="camera",
            tools="zoom_in,zoom_out,wheel_zoom,reset,save",  # A drag moves the spots, and so not the view.
            active_scroll=None,
            x_range=Range1d(0, 1),
            y_range=Range1d(0, 1),
        )
        self.plot.grid.visible = False
        self.plot.xaxis.ticker.desired_num_ticks = 4  # Labels in µm are wide.
        self._extent: tuple[float, ...] = ()

        self.image = ColumnDataSource({"image": [], "x": [], "y": [], "dw": [], "dh": []}, name="image")
        mapper = LinearColorMapper(palette=CAMERA_PALETTE, low=0, high=_WHITE)
        self.plot.image("image", source=self.image, x="x", y="y", dw="dw", dh="dh", color_mapper=mapper)
        self._linear_bar = self._add_colour_bar(mapper, _LINEAR_TICKS, logarithmic=False)
        self._logarithmic_bar = self._add_colour_bar(mapper, _LOGARITHMIC_TICKS, logarithmic=True)
        self._logarithmic_bar.visible = False

        self.spots = ColumnDataSource({"x": [], "y": [], "text": []}, name="spot_values")
        markers = self.plot.scatter("x", "y", source=self.spots, size=9, color=None, hover_line_color="white")
        self.plot.add_tools(HoverTool(renderers=[markers], tooltips="@text", limit=1, visible=False))

        self.atoms = ColumnDataSource({"x": [], "y": [], "colour": []}, name="atoms")
        self.plot.scatter("x", "y", source=self.atoms, size=4, color="colour", line_color=None)

    def _add_colour_bar(self, mapper: LinearColorMapper, labels: dict[str, float], logarithmic: bool) -> Any:
        ticks = np.rint(_to_shades(np.array(list(labels.values())), logarithmic)).astype(int).tolist()
        bar = add_colour_bar(self.plot, mapper)
        bar.update(ticker=FixedTicker(ticks=ticks), major_label_overrides=dict(zip(ticks, labels, strict=True)))
        return bar

    def draw(
        self, image: Floats, extent: tuple[float, float, float, float], unit: str, white: float, logarithmic: bool
    ) -> None:
        """Show an image, in which the value `white` is at the top of the colour bar.

        `extent` is the image's left edge, bottom edge, width and height, in `unit`. The zoom is kept until it changes.
        """
        self._linear_bar.visible = not logarithmic
        self._logarithmic_bar.visible = bool(logarithmic)
        left, bottom, width, height = extent
        if extent != self._extent:
            self._extent = extent
            plane = ", in the focal plane" if unit == "µm" else ""
            self.plot.xaxis.axis_label = f"x ({unit}{plane})"
            self.plot.yaxis.axis_label = f"y ({unit})"
            _set_range(self.plot.x_range, left, left + width)
            _set_range(self.plot.y_range, bottom, bottom + height)
        shades = _to_shades(image / white, logarithmic).astype(np.uint8)
        self.image.data = {"image": [shades], "x": [left], "y": [bottom], "dw": [width], "dh": [height]}

    def label(self, across: Floats, down: Floats, texts: list[str]) -> None:
        """Set the spots' tooltips. Their positions are fractions of the image's width and height."""
        if texts or self.spots.data["text"]:
            left, bottom, width, height = self._extent
            self.spots.data = {"x": left + width * across, "y": bottom + height * down, "text": texts}

    def draw_atoms(self, x: Floats, y: Floats, survive: list[bool]) -> None:
        """Show atoms at these positions, coloured by whether they survive."""
        if survive or self.atoms.data["colour"]:
            colours = [_SURVIVOR_COLOUR if survives else _LOST_ATOM_COLOUR for survives in survive]
            self.atoms.data = {"x": x, "y": y, "colour": colours}


class Scope:
    """The spectrum and the waveform of the card's samples, side by side."""

    def __init__(self, band: tuple[float, float], rate: float, width: int) -> None:
        self._rate = rate
        margin = 0.025 * (band[1] - band[0])
        self._low = band[0] - margin
        self._high = band[1] + margin
        frequency_range = (self._low / MHz, self._high / MHz)
        spectrum = new_figure(
            "", "spectrum (MHz)", "dB", width * 5 // 9, 118, x_range=frequency_range, y_range=(-80, 3)
        )
        spectrum.yaxis.ticker = [-80, -40, 0]
        spectrum.xaxis.ticker.desired_num_ticks = 3
        waveform = new_figure("", "waveform (µs)", "", width * 4 // 9, 118, y_range=(-1.05, 1.05))
        waveform.yaxis.ticker = [-1, 0, 1]
        waveform.xaxis.ticker.desired_num_ticks = 3
        self.spectra = _add_axis_lines(spectrum, alpha=0.75)
        self.spectra[0].name = "spectrum_x"
        self.waveforms = _add_axis_lines(waveform, alpha=0.7, width=0.6)
        self.layout = row(spectrum, waveform)

    def draw(self, samples: Samples) -> None:
        """Show the spectrum of all these samples [sample, channel], and the waveform of the first ones."""
        window = np.blackman(len(samples))
        frequency = np.fft.rfftfreq(len(samples), 1 / self._rate)
        in_view = (frequency >= self._low) & (frequency <= self._high)
        count = min(len(samples), _MAX_WAVEFORM_SAMPLES)
        for signal, spectrum, waveform in zip(samples.T / FULL_SCALE, self.spectra, self.waveforms, strict=False):
            amplitude = 2 * np.abs(np.fft.rfft(signal * window))[in_view] / window.sum()
            _set_line(spectrum, frequency[in_view] / MHz, 20 * np.log10(np.maximum(amplitude, _MIN_AMPLITUDE)))
            _set_line(waveform, np.arange(count) / self._rate / us, signal[:count])


class SpotMap:
    """A pattern's spots as a grid of cells, with a handle to click beside each row and below each column."""

    def __init__(self, size: int) -> None:
        self.plot = new_figure(
            width=size,
            height=size,
            tools="",
            toolbar_location=None,
            x_range=(0, 1),
            y_range=(0, 1),
            min_border=2,
            name="spots",
        )
        self.plot.axis.visible = False
        self.plot.grid.visible = False
        self._cells = ColumnDataSource({"image": []}, name="cells")
        self._handles = ColumnDataSource({"x": [], "y": [], "w": [], "h": [], "colour": []})
        self._grid_lines = ColumnDataSource({"xs": [], "ys": []})
        # A brighter spot is a more opaque grey.
        mapper = LinearColorMapper(palette=[f"{DARK_GREY}{alpha:02x}" for alpha in range(27, 256, 4)], low=0, high=1)
        self.plot.image(
            "image", source=self._cells, x=_GRID_START, y=_GRID_START, dw=_GRID_SIZE, dh=_GRID_SIZE, color_mapper=mapper
        )
        self.plot.multi_line("xs", "ys", source=self._grid_lines, color="white", alpha=0.6)
        self.plot.rect("x", "y", "w", "h", color="colour", source=self._handles, line_color=None)
        self._tone_counts = [1, 1]

    def draw(self, pattern: Pattern) -> None:
        light = np.outer(1.0 if pattern.y is None else pattern.y.efficiency, pattern.x.efficiency)
        self._cells.data = {"image": [(light / (light.max() or 1)).astype(np.float32)]}
        self._tone_counts = [len(tones) for tones in pattern.axes]
        handles: dict[str, Any] = {key: [] for key in self._handles.data}
        grid_lines: dict[str, Any] = {"xs": [], "ys": []}
        for axis, tones in enumerate(pattern.axes):
            # The y axis is drawn as the x axis is, with the two coordinates exchanged.
            along, across, length, thickness = ("x", "y", "w", "h") if axis == 0 else ("y", "x", "h", "w")
            cell_size = _GRID_SIZE / len(tones)
            for index, level in enumerate(tones.efficiency):
                handles[along].append(_GRID_START + cell_size * (index + 0.5))
                handles[across].append(_HANDLE_CENTRE)
                handles[length].append(_HANDLE_LENGTH * cell_size)
                handles[thickness].append(_HANDLE_THICKNESS)
                handles["colour"].append(AXIS_COLOURS[axis] if level > 0 else _DARK_HANDLE_COLOUR)
                if len(tones) <= _MAX_TONES_WITH_GRID_LINES:
                    edge = _GRID_START + cell_size * index
                    grid_lines[f"{along}s"].append([edge, edge])
                    grid_lines[f"{across}s"].append([_GRID_START, 1])
        self._handles.data = handles
        self._grid_lines.data = grid_lines

    def hit(self, x: float, y: float) -> tuple[int, int] | None:
        """Return the axis and the index of the handle at a point, or None.

        A point in the grid selects its row if it is nearer to the left edge than to the bottom, and else its column.
        """
        selects_row = len(self._tone_counts) == 2 and x < y
        axis, coordinate = (1, y) if selects_row else (0, x)
        fraction = (coordinate - _GRID_START) / _GRID_SIZE
        return (axis, int(fraction * self._tone_counts[axis])) if 0 <= fraction < 1 else None


class Timeline:
    """A sequence's frequencies and levels against time, with its trigger waits, its markers and a cursor."""

    def __init__(self, width: int) -> None:
        self._time_range = Range1d(0, 1)
        shared: dict[str, Any] = {"width": width, "height": 96, "x_range": self._time_range, "min_border_left": 52}
        self._frequency_plot = new_figure("", "", "MHz", **shared)
        self._frequency_plot.xaxis.visible = False
        level_plot = new_figure("", "time (µs); each column's light in blue, each row's in orange", "%", **shared)
        level_plot.y_range.start = 0
        self._frequency_lines = _add_axis_lines(self._frequency_plot, alpha=0.8)
        self._level_lines = _add_axis_lines(level_plot, alpha=0.8)
        self._cursors = []
        for plot in (self._frequency_plot, level_plot):
            plot.yaxis.ticker.desired_num_ticks = 3
            cursor = Span(location=0, dimension="height", line_color=DARK_GREY, line_width=1.5)
            plot.add_layout(cursor)
            self._cursors.append(cursor)
        self._event_plot = self._make_event_plot(shared | {"height": 21})
        self.layout = column(self._event_plot, self._frequency_plot, level_plot)

    def _make_event_plot(self, options: dict[str, Any]) -> Any:
        """Return a strip with a triangle for each trigger wait, and a trace for each marker line."""
        plot = new_figure(**options, y_range=Range1d(0, 1), tools="", toolbar_location=None, min_border=2)
        plot.xaxis.visible = False
        plot.grid.visible = False
        plot.yaxis.update(axis_line_color=None, major_tick_line_color=None, major_tick_out=0, major_label_standoff=2)
        plot.yaxis.major_label_text_font_size = "9px"
        self._waits = ColumnDataSource({"x": []}, name="trigger_waits")
        self._markers = ColumnDataSource({"xs": [], "ys": []}, name="markers")
        plot.scatter("x", 0.5, source=self._waits, marker="inverted_triangle", size=10, color=_TRIGGER_COLOUR)
        plot.multi_line("xs", "ys", source=self._markers, color=_MARKER_COLOUR, line_width=1.5)
        return plot

    def _draw_events(self, sequence: Sequence) -> None:
        waits, changes_by_line = _find_events(sequence)
        labels = ["trigger"] if waits else []
        traces: dict[str, Any] = {"xs": [], "ys": []}
        for line, changes in sorted(changes_by_line.items()):
            times = [time / us for time, _ in changes] + [sequence.duration / us]
            levels = [len(labels) + (0.85 if is_high else 0.15) for _, is_high in changes]
            traces["xs"].append(np.repeat(times, 2)[1:-1].tolist())
            traces["ys"].append(np.repeat(levels, 2).tolist())
            labels.append(f"marker {line}")
        self._waits.data = {"x": [time / us for time in waits]}
        self._markers.data = traces
        ticks = [row + 0.5 for row in range(len(labels))]
        plot = self._event_plot
        plot.yaxis.ticker = ticks
        plot.yaxis.major_label_overrides = dict(zip(ticks, labels, strict=True))
        plot.y_range.end = max(len(labels), 1)
        plot.update(visible=bool(labels), height=6 + 15 * max(len(labels), 1))

    def draw(self, sequence: Sequence, scale: AxisScale) -> None:
        """Show a sequence, with its frequencies in the unit of `scale`."""
        self._frequency_plot.yaxis.axis_label = scale.name
        duration = sequence.duration / us or 1
        _set_range(self._time_range, -0.015 * duration, 1.015 * duration)  # An event at either end must be visible.
        self._draw_events(sequence)
        _draw_tones(self._frequency_lines, sequence, "frequency", scale)
        _draw_tones(self._level_lines, sequence, "light", AxisScale("%", unit=0.01))

    def move_cursor(self, seconds: float) -> None:
        """Move the cursor to a time in the sequence."""
        for cursor in self._cursors:
            cursor.location = seconds / us


class SurvivalCurve:
    """The survival of simulated atoms against a scanned value, with error bars."""

    def __init__(self, width: int) -> None:
        self.plot = new_figure(
            "",
            "",
            "survival, simulated (%)",
            width,
            170,
            y_range=(-4, 104),
            toolbar_location="right",
            toolbar_inner=False,
        )
        self._points = ColumnDataSource({"x": [], "y": [], "low": [], "high": []}, name="survival")
        self.plot.line("x", "y", source=self._points, color=ACCENT, alpha=0.5)
        self.plot.segment("x", "low", "x", "high", source=self._points, color=ACCENT)
        markers = self.plot.scatter("x", "y", source=self._points, color=ACCENT, size=6)
        self.plot.add_tools(HoverTool(renderers=[markers], tooltips="@y{0.0} % at @x", visible=False))

    def draw(self, values: Floats, survival: Floats, error: Floats, label: str) -> None:
        self.plot.xaxis.axis_label = label
        percent = 100 * survival
        self._points.data = {"x": values, "y": percent, "low": percent - 100 * error, "high": percent + 100 * error}


class FillingCurve:
    """The filling of the target in recent shots of a closed loop, as measured and as planned."""

    def __init__(self, width: int) -> None:
        self.plot = new_figure(
            "", "shot; measured as dots, planned as a line", "filling (%)", width, 105, toolbar_location=None
        )
        self.plot.y_range = Range1d(-5, 105)
        self.plot.yaxis.ticker = [0, 50, 100]
        self.plot.xaxis.ticker.min_interval = 1
        self._shots = ColumnDataSource({"shot": [], "measured": [], "planned": []}, name="filling")
        self.plot.line("shot", "planned", source=self._shots, color=DARK_GREY, alpha=0.6)
        self.plot.scatter("shot", "measured", source=self._shots, color=ACCENT, size=4)

    def draw(self, shots: list[int], measured: Floats, planned: Floats) -> None:
        self._shots.data = {"shot": shots, "measured": 100 * measured, "planned": 100 * planned}


def _find_events(sequence: Sequence) -> tuple[list[float], dict[int, list[tuple[float, bool]]]]:
    """Return the times of the trigger waits, and for each marker line the times and levels of its changes.

    The events of a repeat that is too dense to draw are spread over its length.
    """
    waits = []
    changes_by_line: dict[int, list[tuple[float, bool]]] = {}
    events = []
    for start, part in timed_parts(store_of(sequence).parts):
        segments = [segment for segment in stored_segments((part,)) if segment.until_trigger or segment.marker]
        if isinstance(part, Repeat):
            segments *= min(part.count, _MAX_DRAWN_PASSES)
        events += [(start + part.duration * index / len(segments), segment) for index, segment in enumerate(segments)]
    for time, segment in events[:_MAX_EVENTS]:
        if segment.until_trigger:
            waits.append(time)
        if segment.marker:
            line, is_high = segment.marker
            # A line is drawn as low before its first change.
            changes_by_line.setdefault(line, [(0.0, False)]).append((time, is_high))
    return waits, changes_by_line


def _draw_tones(sources: list[Any], sequence: Sequence, quantity: str, scale: AxisScale) -> None:
    """Draw all the tones of each axis as a single line, which NaN breaks between one tone and the next."""
    curves = sample_curves(store_of(sequence), quantity)
    for axis, source in enumerate(sources):
        all_times = [np.empty(0)]
        all_values = [np.empty(0)]
        for curve_axis, times, values in curves:  # values is [time, tone]
            if curve_axis == axis:
                all_times.append(np.tile(np.append(times, np.nan), values.shape[1]))
                all_values.append(np.pad(values, ((0, 1), (0, 0)), constant_values=np.nan).T.ravel())
        _set_line(source, np.concatenate(all_times) / us, scale.place(np.concatenate(all_values)))


def _add_axis_lines(plot: Any, **options: Any) -> list[Any]:
    """Add an empty line for x and one for y, and return their data sources."""
    sources = [ColumnDataSource({"x": [], "y": []}) for _ in AXIS_COLOURS]
    for source, colour in zip(sources, AXIS_COLOURS, strict=True):
        plot.line("x", "y", source=source, color=colour, **options)
    return sources


def _set_line(source: Any, x: Any, y: Any) -> None:
    source.data = {"x": np.asarray(x, np.float32), "y": np.asarray(y, np.float32)}


def _set_range(plot_range: Any, start: float, end: float) -> None:
    """Set the visible range, and also the one to which the reset tool returns."""
    plot_range.update(start=start, end=end, reset_start=start, reset_end=end)


def _to_shades(fraction: Floats, logarithmic: bool) -> Floats:
    """Convert fractions of white to shades from 0 to 255."""
    if logarithmic:
        return np.asarray(_WHITE * (1 + np.log10(np.clip(fraction, 10.0**-_DECADES, 1)) / _DECADES))
    return np.asarray(_WHITE * np.clip(fraction, 0, 1) ** _GAMMA)
