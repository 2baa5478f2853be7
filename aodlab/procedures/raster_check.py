"""A picture painted line by line, and compared with what the camera saw."""

import numpy as np
import xarray as xr

from aodlab.base.errors import AodlabError
from aodlab.base.units import us
from aodlab.engine import Engine
from aodlab.patterns import raster_scan
from aodlab.procedures.arrays import Imager, grid
from aodlab.procedures.common import Metric, axes_of, band_of, measuring, result
from aodlab.simulation.instruments import SimulatedCamera


def raster(
    engine: Engine,
    picture: raster_scan.Picture | None = None,
    *,
    lines: int = 184,
    line_time: float = 20 * us,
    efficiency: float = 0.1,
) -> xr.Dataset:
    """Paint a picture, by default a test chart, over seven eighths of the band.

    A real camera's exposure must be a whole number of pictures, or many.
    """
    from scipy import ndimage

    low, high = band_of(engine)
    if axes_of(engine) != 2:
        raise AodlabError("Painting a picture needs two axes.")
    span, camera = 0.875 * (high - low), engine.bench.camera
    sequence = raster_scan.raster(
        raster_scan.example_picture() if picture is None else picture,
        center=(low + high) / 2,
        span=span,
        lines=lines,
        line_time=line_time,
        efficiency=efficiency,
    )
    with measuring(engine):
        marks = grid(engine, 5, span / 5, 0.05)
        spots = Imager(engine, marks).spots(marks)
        exposure = getattr(camera, "exposure", 0.0)
        try:
            if isinstance(camera, SimulatedCamera):
                camera.exposure = sequence.duration
            engine.submit(sequence, repeat=True).wait()
            image = np.asarray(camera.snap(), float)
        finally:
            if isinstance(camera, SimulatedCamera):
                camera.exposure = exposure
    x = sequence[0].x.frequency
    y = np.array([line.axes[1].frequency[0] for line in sequence])[::-1]
    wanted = np.array([line.x.efficiency for line in sequence])[::-1]
    columns, rows = spots.position(x, y[:, None])
    pitch = float(np.hypot(*np.subtract(spots.position(span / (lines - 1)), spots.position(0.0))))
    seen = ndimage.map_coordinates(ndimage.uniform_filter(image, max(1, round(pitch)) | 1), [rows, columns], order=1)
    slope, offset = np.polyfit(wanted.ravel() / wanted.max(), seen.ravel(), 1) if np.ptp(wanted) else (seen.mean(), 0.0)
    wanted, seen = wanted / wanted.max(), (seen - offset) / slope
    return result(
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
