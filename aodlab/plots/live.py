"""Figures that the panels update in place."""

from typing import Any

import numpy as np
from bokeh.layouts import column, row
from bokeh.models import ColumnDataSource, LinearColorMapper, Range1d, Span
from bokeh.palettes import interp_palette

from aodlab.base.types import Floats, Samples
from aodlab.base.units import MHz, us
from aodlab.patterns.curves import curves as sequence_curves
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence
from aodlab.plots import style


def _lines(plot: Any, **options: Any) -> list[Any]:
    sources = [ColumnDataSource({"x": [], "y": []}) for _ in style.COLOURS]
    for source, colour in zip(sources, style.COLOURS, strict=True):
        plot.line("x", "y", source=source, color=colour, **options)
    return sources


def _set(source: Any, x: Any, y: Any) -> None:
    source.data = {"x": np.asarray(x, np.float32), "y": np.asarray(y, np.float32)}


class Scope:
    """The camera's image, and the spectrum and waveform of the samples."""

    def __init__(self, band: tuple[float, float], rate: float, in_frequency: bool, width: int) -> None:
        self.rate, margin = rate, 0.025 * (band[1] - band[0])
        self.band = (band[0] - margin, band[1] + margin)
        labels = ("x (MHz)", "y (MHz)") if in_frequency else ("column", "row")
        ranges = {name: Range1d(self.band[0] / MHz, self.band[1] / MHz) for name in ("x_range", "y_range")}
        self.camera = style.blank(
            "", labels[0], labels[1], width, width - 22, background_fill_color="#000004", name="camera", **ranges
        )
        self.camera.grid.visible = False
        self.image = ColumnDataSource({"image": [], "x": [], "y": [], "dw": [], "dh": []}, name="image")
        self.camera.image(
            "image",
            source=self.image,
            x="x",
            y="y",
            dw="dw",
            dh="dh",
            color_mapper=LinearColorMapper(palette=style.LIGHT, low=0, high=255),
        )
        spectrum = style.blank(
            "",
            "spectrum (MHz)",
            "dB",
            width * 5 // 9,
            135,
            x_range=(self.band[0] / MHz, self.band[1] / MHz),
            y_range=(-80, 3),
        )
        waveform = style.blank("", "waveform (µs)", "", width * 4 // 9, 135, y_range=(-1.05, 1.05))
        spectrum.yaxis.ticker, waveform.yaxis.ticker = [-80, -40, 0], [-1, 0, 1]
        waveform.xaxis.ticker.desired_num_ticks = spectrum.xaxis.ticker.desired_num_ticks = 3
        self.spectra, self.waveforms = _lines(spectrum, alpha=0.75), _lines(waveform, alpha=0.7, width=0.6)
        self.spectra[0].name = "spectrum_x"
        self.layout = column(self.camera, row(spectrum, waveform))

    def draw_image(self, image: Floats, extent: tuple[float, float, float, float], darkest_white: float = 0.0) -> None:
        """`extent` is left, bottom, width and height. White is the brightest pixel, or `darkest_white` if more."""
        shades = (255 * np.clip(image / max(float(image.max()), darkest_white, 1e-30), 0, 1) ** 0.6).astype(np.uint8)
        if [self.image.data[key][:1] for key in ("dw", "dh")] != [[extent[2]], [extent[3]]]:
            for axis, start, size in (
                (self.camera.x_range, extent[0], extent[2]),
                (self.camera.y_range, extent[1], extent[3]),
            ):
                axis.update(start=start, end=start + size, reset_start=start, reset_end=start + size)
        self.image.data = {"image": [shades]} | {
            key: [v] for key, v in zip(("x", "y", "dw", "dh"), extent, strict=True)
        }

    def draw_samples(self, samples: Samples) -> None:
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
        self._cells = ColumnDataSource({"image": []})
        self._handles = ColumnDataSource({key: [] for key in ("x", "y", "w", "h", "colour")})
        self._gaps = ColumnDataSource({"xs": [], "ys": []})
        mapper = LinearColorMapper(palette=interp_palette(["#eceff3", style.GUIDE], 64), low=0, high=1)
        self.plot.image("image", source=self._cells, x=0.1, y=0.1, dw=0.9, dh=0.9, color_mapper=mapper)
        self.plot.multi_line("xs", "ys", source=self._gaps, color="white")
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
                colour = style.COLOURS[axis] if level > 0 else "#d5dae0"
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
        top = style.blank("", "", "MHz", width, 118, x_range=self._time, min_border_left=48)
        bottom = style.blank(
            "",
            "time (µs); x tones in blue, y in orange",
            "light (%)",
            width,
            108,
            x_range=self._time,
            min_border_left=48,
        )
        top.xaxis.visible, bottom.y_range.start = False, 0
        bottom.yaxis.ticker.desired_num_ticks = top.yaxis.ticker.desired_num_ticks = 3
        self._sources = {"frequency": _lines(top, alpha=0.8), "light": _lines(bottom, alpha=0.8)}
        self._cursors = [
            Span(location=0, dimension="height", line_color=style.GUIDE, line_dash="dotted") for _ in range(2)
        ]
        for plot, cursor in zip((top, bottom), self._cursors, strict=True):
            plot.add_layout(cursor)
        self.layout = column(top, bottom)

    def draw(self, sequence: Sequence) -> None:
        end = sequence.duration / us or 1
        self._time.update(start=0, end=end, reset_start=0, reset_end=end)
        for (quantity, sources), unit in zip(self._sources.items(), (MHz, 0.01), strict=True):
            curves = sequence_curves(sequence.chain, quantity)
            for axis, source in enumerate(sources):
                # One line for each axis, broken by NaN between tones.
                own = [
                    (np.append(t, np.nan), np.pad(v, ((0, 1), (0, 0)), constant_values=np.nan))
                    for a, t, v in curves
                    if a == axis
                ]
                times, values = [np.tile(t, v.shape[1]) for t, v in own], [v.T.ravel() for _, v in own]
                _set(source, np.concatenate([[], *times]) / us, np.concatenate([[], *values]) / unit)

    def point_at(self, seconds: float) -> None:
        for cursor in self._cursors:
            cursor.location = seconds / us
