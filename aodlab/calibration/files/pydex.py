"""Reads the samples in a PyDex calibration, which is a JSON file with a sweep of the rf amplitude at each frequency."""

from typing import Any

import numpy as np

from aodlab.base.arguments import short_repr
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.calibration.files.units import convert_column

PYDEX_FULL_SCALE_MV = 280.0  # The file does not state the card's full scale, so this is assumed.
_UNITS = {"frequency_x": "MHz", "power_x": "mV", "efficiency": ""}


def read_pydex(content: dict[str, Any], full_scale_mv: float) -> tuple[dict[str, Floats], list[str]]:
    """Return the variables of the samples, and for each sample the name of the sweep that it belongs to."""
    sweeps = content.get("DE_RF_calibration")
    if not isinstance(sweeps, dict) or not sweeps:
        raise AodlabError("It is JSON, but has no DE_RF_calibration, as a PyDex calibration does.")
    blocks = []
    sweep_names = []
    for megahertz, sweep in sweeps.items():
        try:
            amplitude = np.array(sweep["RF Amplitude (mV)"], dtype=float)
            efficiency = np.array(sweep["Diffraction Efficiency"], dtype=float)
            frequency = np.full(len(amplitude), float(megahertz))
            blocks.append(np.stack([frequency, amplitude, efficiency]))
        except (KeyError, TypeError, ValueError, IndexError, OverflowError):
            raise AodlabError(
                f"The entry {short_repr(megahertz)} must be a frequency in MHz with two lists of numbers of equal "
                "length, 'RF Amplitude (mV)' and 'Diffraction Efficiency'."
            ) from None
        sweep_names += [f"{megahertz} MHz"] * len(amplitude)
    variables = {}
    for (name, unit), values in zip(_UNITS.items(), np.concatenate(blocks, axis=1), strict=True):
        variables[name] = convert_column(name, repr(name), values, unit, full_scale_mv)
    return variables, sweep_names
