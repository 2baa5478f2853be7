"""Reads the samples in a PyDex calibration, which is a JSON file of curves.

The curves are either sweeps of the rf amplitude at each frequency, as they were measured, or contours of equal light,
which give the amplitude for that light at each frequency.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from aodlab.base.arguments import short_repr
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.calibration.files.units import convert_column

PYDEX_FULL_SCALE_MV = 280.0  # The file does not state the card's full scale, so this is assumed.
_UNITS = {"frequency_x": "MHz", "power_x": "mV", "efficiency": ""}
_FREQUENCY = "Frequency (MHz)"
_AMPLITUDE = "RF Amplitude (mV)"
_EFFICIENCY = "Diffraction Efficiency"


def read_pydex(content: dict[str, Any], full_scale_mv: float) -> tuple[dict[str, Floats], list[str]]:
    """Return the variables of the samples, and for each sample the name of the curve that it belongs to."""
    sweeps = content.get("DE_RF_calibration")
    contours = content.get("Power_calibration", content)
    if isinstance(sweeps, dict) and sweeps:
        expected = f"a frequency in MHz with two lists of numbers of equal length, {_AMPLITUDE!r} and {_EFFICIENCY!r}"
        blocks = _read_curves(sweeps, _read_sweep, expected)
        names = [f"{key} MHz" for key in blocks]
    elif isinstance(contours, dict) and any(_is_contour(entry) for entry in contours.values()):
        expected = f"a level of light with two lists of numbers of equal length, {_FREQUENCY!r} and {_AMPLITUDE!r}"
        # Entries that are not objects are notes, such as the date.
        curves = {key: entry for key, entry in contours.items() if isinstance(entry, dict)}
        blocks = _read_curves(curves, _read_contour, expected)
        names = [f"the curve {key}" for key in blocks]
    else:
        raise AodlabError(
            f"It is JSON, but has no DE_RF_calibration, as a PyDex calibration does, nor curves of {_AMPLITUDE!r} "
            f"against {_FREQUENCY!r}."
        )
    variables = {}
    for (name, unit), values in zip(_UNITS.items(), np.concatenate(list(blocks.values()), axis=1), strict=True):
        variables[name] = convert_column(name, repr(name), values, unit, full_scale_mv)
    return variables, [name for name, block in zip(names, blocks.values(), strict=True) for _ in block.T]


def _is_contour(entry: object) -> bool:
    return isinstance(entry, dict) and _FREQUENCY in entry and _AMPLITUDE in entry


def _read_curves(curves: dict[str, Any], read: Callable[[float, Any], Floats], expected: str) -> dict[str, Floats]:
    """Return each curve's frequencies, amplitudes and efficiencies as three rows."""
    blocks = {}
    for key, curve in curves.items():
        try:
            blocks[key] = read(float(key), curve)
        except (KeyError, TypeError, ValueError, IndexError, OverflowError):
            raise AodlabError(f"The entry {short_repr(key)} must be {expected}.") from None
    return blocks


def _read_sweep(megahertz: float, sweep: Any) -> Floats:
    amplitude = np.array(sweep[_AMPLITUDE], dtype=float)
    return np.stack([np.full(len(amplitude), megahertz), amplitude, np.array(sweep[_EFFICIENCY], dtype=float)])


def _read_contour(light: float, contour: Any) -> Floats:
    amplitude = np.array(contour[_AMPLITUDE], dtype=float)
    return np.stack([np.array(contour[_FREQUENCY], dtype=float), amplitude, np.full(len(amplitude), light)])
