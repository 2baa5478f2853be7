"""Finds the calibrations in a folder, and compares two of them."""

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

_MAX_DEPTH = 3  # This reaches the folder of a nested run, such as runs/validate-…/calibrate.
_MAX_FILES = 2000
_MAX_FILE_BYTES = 20 * MEGABYTE
_OTHER_RUN_FILES = ("data.nc", "samples.nc")  # A run writes these too, and they never hold a calibration.
_COMPARISON_POINTS = 401
_RANDOM_SPOTS = 4000


class Drift(NamedTuple):
    """The largest change of one curve between two calibrations.

    Attributes
    ----------
    name : str
        The curve, such as "alpha_x".
    change : float
        The relative change, with its sign.
    frequency : float
        The frequency at which it occurs, in Hz.
    """

    name: str
    change: float
    frequency: float


def find_calibrations(folder: PathLike) -> list[tuple[Path, Calibration]]:
    """Return the calibrations in a folder and in the runs beneath it, with their paths. The newest comes first."""
    root = as_path(folder)
    if not root.is_dir():
        raise AodlabError(f"{root} is not a folder.")
    visible_subfolder = "[!.]*/"
    files = chain.from_iterable(root.glob(visible_subfolder * depth + "*.nc") for depth in range(_MAX_DEPTH + 1))
    candidates = (file for file in files if file.name not in _OTHER_RUN_FILES)
    calibrations = []
    for file in islice(candidates, _MAX_FILES):
        with suppress(AodlabError, OSError):  # The file cannot be read, or holds something else.
            if file.stat().st_size < _MAX_FILE_BYTES:
                calibrations.append((file, Calibration.load(file)))
    return sorted(calibrations, key=_creation_time, reverse=True)


def _creation_time(entry: tuple[Path, Calibration]) -> str:
    _, calibration = entry
    return str(calibration.provenance.get("created", ""))


def _common_band(new: Calibration, old: Calibration) -> tuple[float, float]:
    low = max(new.band[0], old.band[0])
    high = min(new.band[1], old.band[1])
    if new.axes != old.axes or low >= high:
        raise AodlabError("The two calibrations differ in their axes, or have no band in common.")
    return low, high


def find_drifts(new: Calibration, old: Calibration) -> list[Drift]:
    """Return the largest change of α and of β on each axis, within the band that the calibrations share."""
    frequency = np.linspace(*_common_band(new, old), _COMPARISON_POINTS)
    largest_changes = []
    for axis, axis_name in enumerate("xy"[: new.axes]):
        new_curves = new.model.curves(axis, frequency)
        old_curves = old.model.curves(axis, frequency)
        for quantity, new_curve, old_curve in zip(("alpha", "beta"), new_curves, old_curves, strict=True):
            change = new_curve / old_curve - 1
            index = np.abs(change).argmax()
            largest_changes.append(Drift(f"{quantity}_{axis_name}", float(change[index]), float(frequency[index])))
    return largest_changes


def largest_difference(new: Calibration, old: Calibration) -> float:
    """Return the largest difference in the efficiency that two calibrations predict for spots below saturation.

    The spots are drawn at random, but are the same in every call.
    """
    random = np.random.default_rng(0)
    spots = xr.Dataset()
    for axis, axis_name in enumerate("xy"[: new.axes]):
        frequency = random.uniform(*_common_band(new, old), _RANDOM_SPOTS)
        max_power = np.minimum(1, new.model.beta_at(axis, frequency))
        spots[f"frequency_{axis_name}"] = ("sample", frequency)
        spots[f"power_{axis_name}"] = ("sample", random.random(_RANDOM_SPOTS) * max_power)
    return float(np.abs(new.predict(spots) - old.predict(spots)).max())
