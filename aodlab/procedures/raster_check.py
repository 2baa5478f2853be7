"""A picture is drawn line by line, and compared with what the camera sees."""

from __future__ import annotations

import numpy as np
import xarray as xr

from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.base.units import us
from aodlab.engine import Engine
from aodlab.patterns import raster_scan
from aodlab.patterns.sequence import Sequence
from aodlab.procedures.arrays import centred_grid
from aodlab.procedures.common import count_axes, reserve_engine, usable_band
from aodlab.procedures.imager import Imager
from aodlab.procedures.results import Metric, build_result
from aodlab.procedures.spots import Spots
from aodlab.simulation.instruments import SimulatedCamera

_PICTURE_SPAN = 0.875  # of the band's width
# An array of fiducial spots gives the map from frequencies to the camera's pixels.
_FIDUCIAL_TONES = 5
_FIDUCIAL_EFFICIENCY = 0.05


def raster(
    engine: Engine,
    picture: raster_scan.Picture | None = None,
    *,
    lines: int = 184,
    line_time: float = 20 * us,
    efficiency: float = 0.1,
) -> xr.Dataset:
    """Draw a picture line by line, and compare the camera's frame with it.

    The picture's longer side covers seven eighths of the band. The picture is repeated while the camera exposes, so a
    real camera's exposure must last for a whole number of pictures, or for very many.

    Parameters
    ----------
    engine : Engine
        An engine with a calibration for two axes, on a bench with a camera.
    picture : array_like, str, path-like or bytes, optional
        Grey levels indexed [row, column], an image file, or that file's content. By default it is a test chart.
    lines : int
        The number of points along the picture's longer side.
    line_time : float
        The time for which each line is shown, in seconds.
    efficiency : float
        The light in the brightest line, as a fraction of the input light.

    Returns
    -------
    xarray.Dataset
        The variables are:

        - ``wanted`` (y, x): the grey level that was asked for, as a fraction of white, which is the highest level.
        - ``seen`` (y, x): the camera's value there, scaled to ``wanted`` by one fitted gain and one fitted offset.
        - ``frequency_x`` (x), ``frequency_y`` (y): the points' frequencies, in Hz.

        The metrics are scalar variables of the Dataset:

        - ``grey_error``: the rms difference between ``seen`` and ``wanted``, as a fraction of white.
        - ``lines``: the number of lines that were drawn.
        - ``duration``: the time for one picture, in seconds.

    Raises
    ------
    AodlabError
        If there is no calibration for two axes, the picture cannot be read or is black, or the camera does not show
        the spots that locate the picture.
    """
    low, high = usable_band(engine)
    if count_axes(engine) != 2:
        raise AodlabError("Painting a picture needs two axes.")
    span = _PICTURE_SPAN * (high - low)
    sequence = raster_scan.raster(
        raster_scan.example_picture() if picture is None else picture,
        center=(low + high) / 2,
        span=span,
        lines=lines,
        line_time=line_time,
        efficiency=efficiency,
    )
    with reserve_engine(engine):
        fiducials = centred_grid(engine, _FIDUCIAL_TONES, span / _FIDUCIAL_TONES, _FIDUCIAL_EFFICIENCY)
        spots = Imager(engine, fiducials).measure_spots(fiducials)
        frame = _expose(engine, sequence)

    # The sequence draws from the top down, and the result has rising y.
    x = sequence[0].x.frequency
    y = np.array([line.axes[1].frequency[0] for line in sequence])[::-1]
    wanted = np.array([line.x.efficiency for line in sequence])[::-1]
    wanted = wanted / wanted.max()
    seen = _sample_frame(frame, spots, x, y, spacing=span / (lines - 1))
    if np.ptp(wanted) > 0:
        gain, offset = np.polyfit(wanted.ravel(), seen.ravel(), 1)
        seen = (seen - offset) / gain
    else:
        seen = seen / seen.mean()
    return build_result(
        engine,
        "raster",
        {
            "wanted": (("y", "x"), wanted, "1"),
            "seen": (("y", "x"), seen, "1"),
            "frequency_x": ("x", x, "Hz"),
            "frequency_y": ("y", y, "Hz"),
        },
        grey_error=Metric(np.sqrt(np.mean((seen - wanted) ** 2)), "Grey-level error, rms, of white"),
        lines=Metric(len(sequence), "Lines", "", "184"),
        duration=Metric(sequence.duration, "Time for one picture", "ms"),
    )


def _expose(engine: Engine, sequence: Sequence) -> Floats:
    """Repeat the sequence and return a frame of it. A simulated camera is exposed for exactly one lap."""
    camera = engine.bench.camera
    original_exposure = getattr(camera, "exposure", 0.0)
    try:
        if isinstance(camera, SimulatedCamera):
            camera.exposure = sequence.duration
        engine.submit(sequence, repeat=True).wait()
        return np.asarray(camera.snap(), float)
    finally:
        if isinstance(camera, SimulatedCamera):
            camera.exposure = original_exposure


def _sample_frame(frame: Floats, spots: Spots, x: Floats, y: Floats, spacing: float) -> Floats:
    """Return the frame's mean [y, x] over a square, about `spacing` Hz wide, around each pair of frequencies."""
    from scipy import ndimage

    spacing_in_pixels = round(float(np.hypot(*np.subtract(spots.position(spacing), spots.position(0.0)))))
    odd_width = spacing_in_pixels if spacing_in_pixels % 2 else spacing_in_pixels + 1
    columns, rows = spots.position(x, y[:, None])
    return np.asarray(ndimage.map_coordinates(ndimage.uniform_filter(frame, odd_width), [rows, columns], order=1))
