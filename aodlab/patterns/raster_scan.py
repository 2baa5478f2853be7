"""The raster scan, which draws a picture line by line, with one multitone segment for each line."""

from __future__ import annotations

import os

import numpy as np
from numpy.typing import ArrayLike

from aodlab.base.arguments import integer, number, positive
from aodlab.base.errors import AodlabError
from aodlab.base.pictures import as_grey, read_picture
from aodlab.base.types import Floats, PathLike
from aodlab.base.units import us
from aodlab.patterns import unit_warnings
from aodlab.patterns.pattern import Pair, checked_pair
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
    """Draw a picture in light, one row at a time.

    Each row is one segment, with an x tone for every pixel and a single y tone. Averaged over time, the light is
    proportional to the picture's grey levels, without gamma correction.

    Parameters
    ----------
    picture : array_like, str, os.PathLike or bytes
        Grey levels indexed [row, column], the path of a picture file, or the bytes of such a file. Colours are turned
        into grey. The top row is drawn first, at the highest y frequency.
    center : float or tuple of float
        The middle of the picture in Hz, as one value for both axes or an (x, y) pair.
    span : float
        The distance from the first to the last pixel of the picture's longer side, in Hz.
    lines : int, default 184
        The number of pixels to which the longer side is resampled, from 2 to 1024.
    line_time : float, default 20 µs
        The time for each row, in seconds.
    efficiency : float, default 0.1
        The fraction of the input light in the brightest row.

    Returns
    -------
    Sequence
        One pass over the picture. Submit it with ``repeat=True`` to keep it showing.

    Raises
    ------
    AodlabError
        If the picture cannot be read, is entirely black or has negative grey levels, or if a setting is out of range.

    Warns
    -----
    AodlabWarning
        If the span is under 1 kHz or the line time is 1 s or more, which suggests that a unit is missing.

    Examples
    --------
    >>> from aodlab.patterns import raster
    >>> raster(np.eye(32), center=101 * MHz, span=30 * MHz, lines=32)
    <Sequence: 32 segments, 640 µs>
    """
    grey = _resample(picture, integer("lines", lines, 2, MAX_TONES))
    brightest_row = grey.sum(axis=1).max()
    if brightest_row <= 0:
        raise AodlabError("The picture is black all over.")
    span = positive("span", span, unit=" Hz")
    line_time = positive("line_time", line_time, unit=" s")
    unit_warnings.check_distance("span", span)
    unit_warnings.check_duration("line_time", line_time, longest_likely=1.0)
    rows, columns = grey.shape
    step = span / (max(rows, columns) - 1)
    x_center, y_center = checked_pair("center", center)
    x = x_center + step * (np.arange(columns) - (columns - 1) / 2)
    y = y_center + step * (np.arange(rows) - (rows - 1) / 2)
    levels = grey * number("efficiency", efficiency, 0) / brightest_row
    return Sequence(
        Segment(line_time, Tones(x, row_levels), Tones(row_frequency, 1.0))
        for row_levels, row_frequency in zip(levels, y[::-1], strict=True)
    )


def _resample(picture: Picture, points: int) -> Floats:
    """Return the picture's grey levels between 0 and 1, resized so that the longer side has ``points`` pixels."""
    from PIL import Image

    grey = read_picture(picture, as_viewed=True) if isinstance(picture, str | bytes | os.PathLike) else as_grey(picture)
    if grey.min() < 0:
        raise AodlabError(f"The picture holds the grey level {grey.min():g}; they must be at least 0.")
    rows, columns = (max(1, round(length * points / max(grey.shape))) for length in grey.shape)
    normalised = grey / (grey.max() or 1)
    resized = Image.fromarray(normalised.astype(np.float32)).resize((columns, rows), Image.Resampling.BOX)
    return np.asarray(resized, dtype=float)


def example_picture(points: int = 368) -> Floats:
    """Return a square test picture with a shaded disc, rings that get closer outwards, and a bar of grey steps."""
    y, x = np.mgrid[0 : 1 : points * 1j, 0 : 1 : points * 1j]

    disc_radius = np.hypot(x - 0.27, y - 0.33) / 0.23
    disc = np.sqrt(np.maximum(1 - disc_radius**2, 0))

    ring_radius = np.hypot(x - 0.75, y - 0.33) / 0.21
    rings = np.where(ring_radius < 1, np.cos(2.5 * np.pi * ring_radius**1.5) ** 2, 0)

    step_count = 6
    in_bar = (y > 0.66) & (y < 0.95) & (np.abs(x - 0.5) < 0.46)
    steps = np.where(in_bar, np.ceil((x - 0.04) / 0.92 * step_count) / step_count, 0)
    return np.asarray(steps + disc + rings)
