"""The checks of public arguments. Their errors give the name of the argument, its value and the limit."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.quantities import without_units
from aodlab.base.types import Floats

_MAX_REPR_LENGTH = 60  # characters
_MAX_FLOAT = 1e308


def short_repr(value: object) -> str:
    """Return a repr that is short enough for an error message. NumPy scalars are shown as plain numbers."""
    text = repr(value.item() if isinstance(value, np.generic) else value)
    if len(text) <= _MAX_REPR_LENGTH:
        return text
    return text[: _MAX_REPR_LENGTH - len("...")] + "..."


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf, unit: str = "") -> float:
    """Return the value as a float, if it is a finite real number from `low` to `high` inclusive.

    `unit` follows the numbers in the error message, so it should begin with a space. A quantity is converted to it.
    """
    if type(value) is not float:
        value = _as_float(name, without_units(name, value, unit))
    elif low < value < high:
        return value  # This is the usual case, so it is kept fast.
    if not math.isfinite(value):
        raise AodlabError(f"{name} is {value}; it must be finite.")
    if not low <= value <= high:
        limit = f"at least {low:g}" if value < low else f"at most {high:g}"
        raise AodlabError(f"{name} is {value:g}{unit}; it must be {limit}{unit}.")
    return float(value)


def _as_float(name: str, value: Any) -> float:
    """Convert a real number or a zero-dimensional array to a float. A number that is too large becomes infinity."""
    # NumPy counts a time as an integer, so 5 ns would become 5.
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "mM":
        raise AodlabError(f"{name} must be a number, not {value!r}. Give a time in seconds.")
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        value = value.item()
    is_real_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_real_number:
        raise AodlabError(f"{name} must be a number, not {short_repr(value)}.")
    # A huge integer would make float() raise an OverflowError.
    return math.inf if abs(value) >= _MAX_FLOAT else float(value)


def positive(name: str, value: Any, high: float = math.inf, unit: str = "") -> float:
    """Return the value as a float, if it is a finite number above zero and at most `high`."""
    if type(value) is float and 0 < value < high:
        return value
    checked = number(name, value, high=high, unit=unit)
    if checked <= 0:
        raise AodlabError(f"{name} is {checked:g}{unit}; it must be above 0.")
    return checked


def integer(name: str, value: Any, low: int, high: int) -> int:
    """Return the value as an int, if it is a whole number from `low` to `high` inclusive."""
    value = without_units(name, value)
    checked = number(name, value)
    if checked != int(checked) or not low <= checked <= high:
        raise AodlabError(f"{name} is {short_repr(value)}; it must be a whole number from {low:,} to {high:,}.")
    return int(value)


def real_array(name: str, value: Any, unit: str = "") -> Floats:
    """Return a float64 copy of an array of real numbers, with quantities converted to `unit`. NaN is allowed."""
    value = without_units(name, value, unit)
    try:
        array = np.array(value, order="C")
    except (ValueError, TypeError, OverflowError):
        array = np.array(None)  # The check below refuses this.
    if array.dtype.kind not in "fiub":
        raise AodlabError(f"{name} must be real numbers, in rows of equal length, not {short_repr(value)}.")
    return array.astype(np.float64, copy=False)


def suggestion(name: object, known: Iterable[str]) -> str:
    """Return a sentence that suggests the closest known name, or lists them all if none is close."""
    names = list(known)
    closest = difflib.get_close_matches(str(name), names, n=1)
    return f"Did you mean {closest[0]!r}?" if closest else f"Choose from {', '.join(names)}."


def choice(name: str, value: Any, known: Iterable[str]) -> str:
    """Return the value, if it is one of the known strings."""
    if not isinstance(value, str) or value not in known:
        raise AodlabError(f"{short_repr(value)} is not a valid choice for {name}. {suggestion(value, known)}")
    return value


def instance(name: str, value: object, kind: type) -> None:
    """Refuse a value that is not an instance of the class `kind`."""
    if not isinstance(value, kind):
        raise AodlabError(f"{name} must be a {kind.__name__}, not {type(value).__name__}.")
