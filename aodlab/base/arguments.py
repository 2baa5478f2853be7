"""The checks that every public argument goes through."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats


def short_repr(value: object) -> str:
    """A value as an error message shows it."""
    text = repr(value.item() if isinstance(value, np.generic) else value)
    return text if len(text) <= 60 else text[:57] + "..."


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf, unit: str = "") -> float:
    """A finite real number from `low` to `high`."""
    if type(value) is float:
        if low < value < high:
            return value
    else:
        if getattr(value, "shape", None) == () and hasattr(value, "item"):
            value = value.item()
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise AodlabError(f"{name} must be a number, not {short_repr(value)}.")
        value = float(value) if abs(value) < 1e308 else math.inf if value == value else math.nan  # type: ignore[operator]
    if not math.isfinite(value):
        raise AodlabError(f"{name} is {value}; it must be finite.")
    if not low <= value <= high:
        limit = f"at least {low:g}" if value < low else f"at most {high:g}"
        raise AodlabError(f"{name} is {value:g}{unit}; it must be {limit}{unit}.")
    return float(value)


def positive(name: str, value: Any, high: float = math.inf, unit: str = "") -> float:
    """A finite number above zero."""
    if type(value) is float and 0 < value < high:
        return value
    checked = number(name, value, high=high, unit=unit)
    if checked <= 0:
        raise AodlabError(f"{name} is {checked:g}{unit}; it must be above 0.")
    return checked


def integer(name: str, value: Any, low: int, high: int) -> int:
    """A whole number from `low` to `high`."""
    checked = number(name, value)
    if checked != int(checked) or not low <= checked <= high:
        raise AodlabError(f"{name} is {short_repr(value)}; it must be a whole number from {low:,} to {high:,}.")
    return int(value)


def real_array(name: str, value: Any) -> Floats:
    """A float64 copy of an array of real numbers."""
    try:
        array = np.array(value, order="C")
    except (ValueError, TypeError, OverflowError):
        array = np.array(None)
    if array.dtype.kind not in "fiub":
        raise AodlabError(f"{name} must be real numbers, in rows of equal length, not {short_repr(value)}.")
    return array.astype(np.float64, copy=False)


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that names what was probably meant, or else all that could be."""
    names = list(known)
    close = difflib.get_close_matches(str(name), names, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from {', '.join(names)}."


def choice(name: str, value: Any, known: Iterable[str]) -> str:
    """One of the known words."""
    if not isinstance(value, str) or value not in known:
        raise AodlabError(f"There is no {name} {short_repr(value)}. {suggestion(value, known)}")
    return value


def instance(name: str, value: object, kind: type) -> None:
    """Refuse anything but a `kind`."""
    if not isinstance(value, kind):
        raise AodlabError(f"{name} must be a {kind.__name__}, not {type(value).__name__}.")
