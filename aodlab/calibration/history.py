"""Calibrations over time: those in a folder, and what differs between two."""

from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from aodlab.base.errors import AodlabError
from aodlab.base.files import MEGABYTE, as_path
from aodlab.base.types import PathLike
from aodlab.calibration.calibration import Calibration

_DEPTH = 3  # as in runs/validate-…/calibrate
_MOST_FILES = 2000
_LARGEST = 20 * MEGABYTE
_OF_A_RUN = ("data.nc", "samples.nc")
_TRIALS = 4000


class Drift(NamedTuple):
    name: str  # such as "alpha_x"
    change: float  # the largest, relative
    frequency: float  # Hz, where that is


def calibrations_in(folder: PathLike) -> list[tuple[Path, Calibration]]:
    """Also those of runs beneath it; the newest first."""
    top = as_path(folder)
    if not top.is_dir():
        raise AodlabError(f"{top} is not a folder.")
    files = chain.from_iterable(top.glob("[!.]*/" * depth + "*.nc") for depth in range(_DEPTH + 1))
    found = []
    for file in islice((one for one in files if one.name not in _OF_A_RUN), _MOST_FILES):
        with suppress(AodlabError, OSError):  # it holds something else
            found += [(file, Calibration.load(file))] if file.stat().st_size < _LARGEST else []
    return sorted(found, key=lambda entry: str(entry[1].provenance.get("created", "")), reverse=True)


def _common_band(new: Calibration, old: Calibration) -> tuple[float, float]:
    low, high = max(new.band[0], old.band[0]), min(new.band[1], old.band[1])
    if new.axes != old.axes or low >= high:
        raise AodlabError("The two calibrations differ in their axes, or have no band in common.")
    return low, high


def drifts(new: Calibration, old: Calibration) -> list[Drift]:
    frequency = np.linspace(*_common_band(new, old), 401)
    found = []
    for axis in range(new.axes):
        curves = zip(
            ("alpha", "beta"), new.model.curves(axis, frequency), old.model.curves(axis, frequency), strict=False
        )
        for name, now, then in curves:
            worst = np.abs(now / then - 1).argmax()
            found.append(Drift(f"{name}_{'xy'[axis]}", float(now[worst] / then[worst] - 1), float(frequency[worst])))
    return found


def largest_difference(new: Calibration, old: Calibration) -> float:
    """The most that a single spot's efficiency differs between them, below saturation."""
    random = np.random.default_rng(0)
    trial = xr.Dataset()
    for axis, name in enumerate("xy"[: new.axes]):
        frequency = random.uniform(*_common_band(new, old), _TRIALS)
        trial[f"frequency_{name}"] = "sample", frequency
        trial[f"power_{name}"] = "sample", random.random(_TRIALS) * np.minimum(1, new.model.curves(axis, frequency)[1])
    return float(np.abs(new.predict(trial) - old.predict(trial)).max())
