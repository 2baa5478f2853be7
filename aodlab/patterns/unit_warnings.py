"""Warnings for values that are allowed, but far more likely to be missing their unit."""

from aodlab.base.errors import warn

_LEAST_DISTANCE = 1000.0  # Hz; spots this close are one spot
_SHIFTS = (1e-3, 200.0)  # Hz; anything smaller is rounding, and anything larger may be meant
_MOST_MEGAHERTZ = 100.0  # of any AOD's band
_LEAST_SPEED = 1e6  # Hz a second


def _frequency_slip(name: str, hertz: float) -> None:
    unit = "MHz" if abs(hertz) < _MOST_MEGAHERTZ else "kHz"
    warn(f"{name} is {hertz:g} Hz, which is far less than a spot's width. Did you mean {hertz:g} * {unit}?")


def check_distance(name: str, hertz: float) -> None:
    """For a spacing, a radius or a span."""
    if 0 < abs(hertz) < _LEAST_DISTANCE:
        _frequency_slip(name, hertz)


def check_shift(name: str, hertz: float) -> None:
    if _SHIFTS[0] <= abs(hertz) <= _SHIFTS[1]:
        _frequency_slip(name, hertz)


def check_speed(speed: float) -> None:
    if speed < _LEAST_SPEED:
        warn(f"speed is {speed:g} Hz a second, so a move takes seconds or more. Did you mean {speed:g} * MHz / us?")


def check_duration(name: str, seconds: float, longest_likely: float = 20.0) -> None:
    """For a step that changes something. A hold may last for any time."""
    if seconds >= longest_likely:
        warn(f"{name} is {seconds:g} s. Did you mean {seconds:g} * us, or {seconds:g} * ms?")
