"""Measurements: functions from an Engine to an xarray Dataset. Each leaves the light off when it ends."""

from aodlab.procedures.arrays import array, equalise, intermodulation
from aodlab.procedures.calibrating import calibrate
from aodlab.procedures.first_light_check import first_light
from aodlab.procedures.raster_check import raster
from aodlab.procedures.rearranging import transport
from aodlab.procedures.sampling import sample
from aodlab.procedures.single_spots import crosstalk, flatness, linearity
from aodlab.procedures.spots import find_spots
from aodlab.procedures.timing import latency

__all__ = [
    "array",
    "calibrate",
    "crosstalk",
    "equalise",
    "find_spots",
    "first_light",
    "flatness",
    "intermodulation",
    "latency",
    "linearity",
    "raster",
    "sample",
    "transport",
]
