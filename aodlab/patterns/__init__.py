"""Patterns and sequences as plain values, and functions that build paths, rasters and atom transport."""

from aodlab.patterns.paths import circle, lissajous, polyline
from aodlab.patterns.profiles import Profile
from aodlab.patterns.raster_scan import raster
from aodlab.patterns.transport import plan_transport

__all__ = ["Profile", "circle", "lissajous", "plan_transport", "polyline", "raster"]
