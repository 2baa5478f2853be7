"""The conversion of values that carry units, such as pint's and astropy's quantities, to plain numbers.

NumPy drops the unit when it makes an array of such a value, which would turn 90° into 90 rad. The quantities are
recognised by their methods, so neither library is imported.
"""

from typing import Any

import numpy as np

from aodlab.base.errors import AodlabError

_PLAIN_TYPES = frozenset({float, int, bool, str, np.float64, np.ndarray, type(None)})
_MAX_DEPTH = 8  # of nested lists. No argument has as many dimensions, and a list may even contain itself.
# Messages spell these units in a way that the libraries do not understand.
_UNIT_SYMBOLS = {"pixels": "pixel", "samples a second": "Hz"}


def without_units(name: str, value: Any, unit: str = "", *, depth: int = 0) -> Any:
    """Return the value with every quantity in it converted to `unit`. Plain numbers are left as they are.

    With no `unit`, only pure numbers such as percentages can be converted. Any other quantity is refused.
    """
    if type(value) in _PLAIN_TYPES:
        return value
    if isinstance(value, list | tuple):
        if depth == _MAX_DEPTH or _PLAIN_TYPES.issuperset(map(type, value)):
            return value
        return [without_units(name, item, unit, depth=depth + 1) for item in value]
    kind = type(value)
    if hasattr(kind, "to_root_units") or hasattr(kind, "to_value"):
        return _convert(name, value, unit.strip())
    if isinstance(value, np.ndarray) and hasattr(value, "units"):
        raise _refusal(name, value.units, unit.strip())
    is_data_array = hasattr(kind, "dims") and hasattr(kind, "data")
    if is_data_array:
        return without_units(name, value.data, unit)
    # A pandas column keeps its unit in its dtype.
    if hasattr(getattr(value, "dtype", None), "units"):
        return without_units(name, value.array.quantity, unit)
    return value


def _convert(name: str, quantity: Any, unit: str) -> Any:
    symbol = _UNIT_SYMBOLS.get(unit, unit)
    given = quantity.units if hasattr(quantity, "units") else quantity.unit
    try:
        if not hasattr(quantity, "to_root_units"):
            return quantity.to_value(symbol)
        converted = quantity.to(symbol)
        # pint takes a radian for the number 1, so it would convert rad/s to Hz without dividing by 2π.
        if converted.to_root_units().units == quantity.to_root_units().units:
            return converted.magnitude
    except Exception:  # Each library raises its own kinds of exception.
        pass
    raise _refusal(name, given, unit)


def _refusal(name: str, given: object, unit: str) -> AodlabError:
    advice = f"Give it in {unit}." if unit else "Give a plain number, in the unit that the documentation states."
    return AodlabError(f"{name} has the unit {str(given) or '1'}, which aodlab cannot convert here. {advice}")
