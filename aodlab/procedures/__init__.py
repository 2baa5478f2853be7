"""Measurements, each of which takes an Engine and returns an xarray Dataset.

A procedure reserves the engine while it runs, and leaves the light off when it ends. The scalar variables of its
Dataset are its metrics. Efficiencies, errors and spreads are fractions, not percentages. "Control on" means that the
model sets the rf powers, and "control off" that a raw pattern bypasses the model.
"""

from aodlab.procedures.alignment import Alignment, align
from aodlab.procedures.arrays import array, equalise, intermodulation
from aodlab.procedures.calibration import calibrate
from aodlab.procedures.first_light_check import first_light
from aodlab.procedures.raster_check import raster
from aodlab.procedures.rearrangement import transport
from aodlab.procedures.release_recapture import temperature
from aodlab.procedures.sampling import sample
from aodlab.procedures.single_spots import crosstalk, flatness, linearity
from aodlab.procedures.spots import find_spots
from aodlab.procedures.timing import latency
from aodlab.procedures.trap_resonance import trap_frequency

__all__ = [
    "Alignment",
    "align",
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
    "temperature",
    "transport",
    "trap_frequency",
]
