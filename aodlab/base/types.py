"""The types that every part of aodlab speaks in."""

import os

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Samples = NDArray[np.int16]
FULL_SCALE = 32767  # the largest sample
PathLike = str | os.PathLike[str]
