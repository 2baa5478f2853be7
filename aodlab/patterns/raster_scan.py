"""Paints a picture line by line, each line one multitone pattern."""

import os

import numpy as np
from numpy.typing import ArrayLike

from aodlab.base.arguments import integer, number, positive
from aodlab.base.errors import AodlabError
from aodlab.base.pictures import as_grey, read_picture
from aodlab.base.types import Floats, PathLike
from aodlab.base.units import us
from aodlab.patterns import unit_warnings
from aodlab.patterns.pattern import Pair, pair
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.tones import MAX_TONES, Segment, Tones

Picture = ArrayLike | PathLike | bytes


def raster(
    picture: Picture,
    *,
    center: Pair,
    span: float,
    lines: int = 184,
    line_time: float = 20 * us,
    efficiency: float = 0.1,
) -> Sequence:
    """A sequence whose light, averaged over time, is in proportion to the picture's grey levels.

    `picture` is an array [row, column], a file or a file's bytes; its top row goes to the highest y frequency. Its
    longer side gets `lines` points over `span` Hz. The brightest line gets `efficiency` of the input light.
    """
    grey = _resampled(picture, integer("lines", lines, 2, MAX_TONES))
    brightest = grey.sum(axis=1).max()
    if brightest <= 0:
        raise AodlabError("The picture is black all over.")
    unit_warnings.check_distance("span", positive("span", span))
    unit_warnings.check_duration("line_time", positive("line_time", line_time), 1.0)
    step = span / (max(grey.shape) - 1)
    x, y = (
        c + step * (np.arange(n) - (n - 1) / 2) for c, n in zip(pair("center", center), grey.shape[::-1], strict=True)
    )
    level = grey * number("efficiency", efficiency, 0) / brightest
    return Sequence(
        Segment(line_time, Tones(x, row), Tones(height, 1.0)) for row, height in zip(level, y[::-1], strict=True)
    )


def _resampled(picture: Picture, points: int) -> Floats:
    from PIL import Image

    grey = read_picture(picture, as_viewed=True) if isinstance(picture, str | bytes | os.PathLike) else as_grey(picture)
    if grey.min() < 0:
        raise AodlabError(f"The picture holds the grey level {grey.min():g}; they must be at least 0.")
    rows, columns = (max(1, round(n * points / max(grey.shape))) for n in grey.shape)
    shrunk = Image.fromarray((grey / (grey.max() or 1)).astype(np.float32)).resize(
        (columns, rows), Image.Resampling.BOX
    )
    return np.asarray(shrunk, dtype=float)


def example_picture(points: int = 368) -> Floats:
    """A test picture: grey steps, a shaded disc, and rings that close up."""
    y, x = np.mgrid[0 : 1 : points * 1j, 0 : 1 : points * 1j]
    disc, rings = np.hypot(x - 0.27, y - 0.33) / 0.23, np.hypot(x - 0.75, y - 0.33) / 0.21
    steps = (y > 0.66) * (y < 0.95) * (np.abs(x - 0.5) < 0.46) * np.ceil((x - 0.04) / 0.92 * 6) / 6
    return np.asarray(steps + np.sqrt(np.maximum(1 - disc**2, 0)) + (rings < 1) * np.cos(2.5 * np.pi * rings**1.5) ** 2)
