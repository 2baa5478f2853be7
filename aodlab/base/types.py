"""The type aliases that all of aodlab shares."""

import os

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Samples = NDArray[np.int16]
FULL_SCALE = 32767  # the largest value of a sample
PathLike = str | os.PathLike[str]
