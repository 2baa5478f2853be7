"""Figures that the panels update in place."""

from typing import Any, NamedTuple

import numpy as np
from bokeh.layouts import column, row
from bokeh.models import (
    ColumnDataSource,
    FixedTicker,
    HoverTool,
    LinearColorMapper,
    Range1d,
    Span,
)

from aodlab.base.types import Floats, Samples
from aodlab.base.units import MHz, us
from aodlab.patterns.curves import curves as sequence_curves
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence, store_of
from aodlab.plots import style

_WHITE = 255
_GAMMA = 0.6
_DECADES = 4
_TICKS = {  # for the linear and the logarithmic view: each label, and its share of white
    False: {"0": 0, "25": 0.25, "50": 0.5, "75": 0.75, "100 %": 1},
    True: {"−40": 1e-4, "−30": 1e-3, "−20": 1e-2, "−10": 0.1, "0 dB": 1},
}
_KEPT, _LOST = "#38e0ff", "#ff4d6d"


def _lines(plot: Any, **options: Any) -> list[Any]:
    sources = [ColumnDataSource({"x": [], "y": []}) for _ in style.COLOURS]
    for source, colour in zip(sources, style.COLOURS, strict=True):
        plot.line("x", "y", source=source, color=colour, **options)
    return sources


def _set(source: Any, x: Any, y: Any) -> None:
    source.data = {"x": np.asarray(x, np.float32), "y": np.asarray(y, np.float32)}


class AxisScale(NamedTuple):
    """How places are shown: as (frequency − origin) / unit."""

    name: str = "MHz"
    origin: float = 0.0
    unit: float = MHz

    def place(self, frequency: Any) -> Any:
        return (frequency - self.origin) / self.unit


class CameraView:
    """An image with a colour bar, and over it each spot's value and simulated atoms."""

    def __init__(self, width: int) -> None:
        ranges = {name: Range1d(0, 1) for name in ("x_range", "y_range")}
        self.plot = style.blank("", "", "", width, width - 62, background_fill_color="#000004", name="camera", **ranges)
        self.plot.grid.visible = False
        self.plot.xaxis.ticker.desired_num_ticks = 4  # labels in µm are wide
        self.image = ColumnDataSource({"image": [], "x": [], "y": [], "dw": [], "dh": []}, name="image")
        mapper = LinearColorMapper(palette=style.LIGHT, low=0, high=_WHITE)
        self.plot.image("image", source=self.image, x="x", y="y", dw="dw", dh="dh", color_mapper=mapper)
        self._bars = {logarithmic: style.colour_bar(self.plot, mapper) for logarithmic in _TICKS}
        for logarithmic, labels in _TICKS.items():
            ticks = np.rint(_shades(np.array(list(labels.values())), logarithmic)).astype(int).tolist()
            names = dict(zip(ticks, labels, strict=True))
            self._bars[logarithmic].update(ticker=FixedTicker(ticks=ticks), major_label_overrides=names)
        self._bars[True].visible = False
        self.spots = ColumnDataSource({"x": [], "y": [], "text": []}, name="spot_values")
        marks = self.plot.scatter("x", "y", source=self.spots, size=9, color=None, hover_line_color="white")
        self.plot.add_tools(HoverTool(renderers=[marks], tooltips="@text", limit=1, visible=False))
        self.atoms = ColumnDataSource({"x": [], "y": [], "colour": []}, name="atoms")
        self.plot.scatter("x", "y", source=self.atoms, size=4, color="colour", line_color=None)
        self._extent: tuple[float, ...] = ()

    def draw(
        self, image: Floats, extent: tuple[float, float, float, float], unit: str, white: float, logarithmic: bool
    ) -> None:
        """`extent` is left, bottom, width and height, and `white` the value at the top of the colour bar."""
        for kind, bar in self._bars.items():
            bar.visible = kind == logarithmic
        if extent != self._extent:
            self._extent = extent
            for name, axis, start, size in zip("xy", self.plot.axis, extent[:2], extent[2:], strict=True):
                axis.axis_label = f"{name} ({unit})"
                span = getattr(self.plot, f"{name}_range")
                span.update(start=start, end=start + size, reset_start=start, reset_end=start + size)
        place = {key: [value] for key, value in zip(("x", "y", "dw", "dh"), extent, strict=True)}
        self.image.data = {"image": [_shades(image / white, logarithmic).astype(np.uint8)]} | place

    def label(self, across: Floats, down: Floats, texts: list[str]) -> None:
        """Places are shares of the image's width and height."""
        if texts or self.spots.data["text"]:
            left, bottom, width, height = self._extent
            self.spots.data = {"x": left + width * across, "y": bottom + height * down, "text": texts}

    def draw_atoms(self, x: Floats, y: Floats, survive: list[bool]) -> None:
        if survive or self.atoms.data["colour"]:
            self.atoms.data = {"x": x, "y": y, "colour": [_KEPT if one else _LOST for one in survive]}


def _shades(share: Floats, logarithmic: bool) -> Floats:
    if logarithmic:
        return np.asarray(_WHITE * (1 + np.log10(np.clip(share, 10.0**-_DECADES, 1)) / _DECADES))
    return np.asarray(_WHITE * np.clip(share, 0, 1) ** _GAMMA)


class Scope:
    """The spectrum and waveform of the samples."""

    def __init__(self, band: tuple[float, float], rate: float, width: int) -> None:
        self.rate, margin = rate, 0.025 * (band[1] - band[0])
        self.band = (band[0] - margin, band[1] + margin)
        ranges = {"x_range": (self.band[0] / MHz, self.band[1] / MHz), "y_range": (-80, 3)}
        spectrum = style.blank("", "spectrum (MHz)", "dB", width * 5 // 9, 118, **ranges)
        waveform = style.blank("", "waveform (µs)", "", width * 4 // 9, 118, y_range=(-1.05, 1.05))
        spectrum.yaxis.ticker, waveform.yaxis.ticker = [-80, -40, 0], [-1, 0, 1]
        waveform.xaxis.ticker.desired_num_ticks = spectrum.xaxis.ticker.desired_num_ticks = 3
        self.spectra, self.waveforms = _lines(spectrum, alpha=0.75), _lines(waveform, alpha=0.7, width=0.6)
        self.spectra[0].name = "spectrum_x"
        self.layout = row(spectrum, waveform)

    def draw(self, samples: Samples) -> None:
        window, frequency = np.blackman(len(samples)), np.fft.rfftfreq(len(samples), 1 / self.rate)
        shown, few = (frequency >= self.band[0]) & (frequency <= self.band[1]), min(len(samples), 1000)
        for signal, spectrum, waveform in zip(samples.T / 32767, self.spectra, self.waveforms, strict=False):
            amplitude = 2 * np.abs(np.fft.rfft(signal * window))[shown] / window.sum()
            _set(spectrum, frequency[shown] / MHz, 20 * np.log10(np.maximum(amplitude, 1e-5)))
            _set(waveform, np.arange(few) / self.rate / us, signal[:few])


class SpotMap:
    """A pattern's spots by index, with a handle beside each row and below each column."""

    def __init__(self, size: int) -> None:
        self.plot = style.blank(
            "",
            "",
            "",
            size,
            size,
            tools="",
            toolbar_location=None,
            x_range=(0, 1),
            y_range=(0, 1),
            min_border=2,
            name="spots",
        )
        self.plot.axis.visible = self.plot.grid.visible = False
        self._cells = ColumnDataSource({"image": []}, name="cells")
        self._handles = ColumnDataSource({key: [] for key in ("x", "y", "w", "h", "colour")})
        self._gaps = ColumnDataSource({"xs": [], "ys": []})
        mapper = LinearColorMapper(palette=[f"#76808c{alpha:02x}" for alpha in range(27, 256, 4)], low=0, high=1)
        self.plot.image("image", source=self._cells, x=0.1, y=0.1, dw=0.9, dh=0.9, color_mapper=mapper)
        self.plot.multi_line("xs", "ys", source=self._gaps, color="white", alpha=0.6)
        self.plot.rect("x", "y", "w", "h", color="colour", source=self._handles, line_color=None)
        self._counts = (1, 1)

    def draw(self, pattern: Pattern) -> None:
        x, y = pattern.x.efficiency, np.ones(1) if pattern.y is None else pattern.y.efficiency
        light, self._counts = np.outer(y, x), (len(x), 0 if pattern.y is None else len(y))
        self._cells.data = {"image": [(light / (light.max() or 1)).astype(np.float32)]}
        handles, lines = [], []
        for axis, tones in enumerate(pattern.axes):
            pitch, order = 0.9 / len(tones), slice(None, None, 1 - 2 * axis)
            for index, level in enumerate(tones.efficiency):
                colour = style.COLOURS[axis] if level > 0 else "#76808c40"
                handles.append((*[0.1 + pitch * (index + 0.5), 0.04][order], *[0.8 * pitch, 0.07][order], colour))
                lines += [([0.1 + pitch * index] * 2, [0.1, 1])[order]] * (len(tones) <= 64)
        self._handles.data = dict(zip(self._handles.data, map(list, zip(*handles, strict=True)), strict=True))
        self._gaps.data = {"xs": [line[0] for line in lines], "ys": [line[1] for line in lines]}

    def hit(self, x: float, y: float) -> tuple[int, int] | None:
        """The axis and index of the handle at a point; within the grid, those of the nearer edge's handle."""
        axis = int(x < y) if self._counts[1] else 0
        place = ((x, y)[axis] - 0.1) / 0.9
        return (axis, int(place * self._counts[axis])) if 0 <= place < 1 else None


class Timeline:
    """Frequency and light against time, with a cursor."""

    def __init__(self, width: int) -> None:
        self._time = Range1d(0, 1)
        top = self._top = style.blank("", "", "MHz", width, 96, x_range=self._time, min_border_left=48)
        bottom = style.blank(
            "",
            "time (µs); x tones in blue, y in orange",
            "light (%)",
            width,
            96,
            x_range=self._time,
            min_border_left=48,
        )
        top.xaxis.visible, bottom.y_range.start = False, 0
        bottom.yaxis.ticker.desired_num_ticks = top.yaxis.ticker.desired_num_ticks = 3
        self._sources = {"frequency": _lines(top, alpha=0.8), "light": _lines(bottom, alpha=0.8)}
        self._cursors = [Span(location=0, dimension="height", line_color=style.GUIDE, line_width=1.5) for _ in range(2)]
        for plot, cursor in zip((top, bottom), self._cursors, strict=True):
            plot.add_layout(cursor)
        self.layout = column(top, bottom)

    def draw(self, sequence: Sequence, ruler: AxisScale) -> None:
        self._top.yaxis.axis_label = ruler.name
        end = sequence.duration / us or 1
        self._time.update(start=0, end=end, reset_start=0, reset_end=end)
        for (quantity, sources), scale in zip(self._sources.items(), (ruler, AxisScale(unit=0.01)), strict=True):
            curves = sequence_curves(store_of(sequence), quantity)
            for axis, source in enumerate(sources):
                # One line for each axis, broken by NaN between tones.
                own = [
                    (np.append(t, np.nan), np.pad(v, ((0, 1), (0, 0)), constant_values=np.nan))
                    for a, t, v in curves
                    if a == axis
                ]
                times, values = [np.tile(t, v.shape[1]) for t, v in own], [v.T.ravel() for _, v in own]
                _set(source, np.concatenate([[], *times]) / us, scale.place(np.concatenate([[], *values])))

    def point_at(self, seconds: float) -> None:
        for cursor in self._cursors:
            cursor.location = seconds / us
