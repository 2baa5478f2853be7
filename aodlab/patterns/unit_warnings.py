"""Warnings about values that are allowed, but have most likely lost their unit or are in the wrong one."""

from aodlab.base.errors import warn

# Spots that are closer together than this cannot be told apart.
_MIN_LIKELY_DISTANCE = 1000.0  # Hz
# A shift below this range is a rounding error, and a shift above it may be intended. Floats near 100 MHz are 1.5e-8 Hz
# apart, so the range starts at 20 such steps, which would be a length of 0.3 µm.
_MIN_SUSPECT_SHIFT = 3e-7  # Hz
_MAX_SUSPECT_SHIFT = 200.0  # Hz
# A smaller number was probably meant as a length in metres.
_MAX_LIKELY_LENGTH = 0.01
# No AOD's band is wider than this many MHz, so a larger number was probably meant in kHz.
_MAX_BANDWIDTH_MHZ = 100.0
_MIN_LIKELY_SPEED = 1e6  # Hz per second


def _warn_of_missing_frequency_unit(name: str, frequency: float) -> None:
    if abs(frequency) < _MAX_LIKELY_LENGTH:
        warn(
            f"{name} is {frequency:g} Hz, which looks like a length in metres. Positions are frequencies in Hz; "
            "to convert a length, divide it by bench.scan, which is in metres per Hz."
        )
        return
    unit = "MHz" if abs(frequency) < _MAX_BANDWIDTH_MHZ else "kHz"
    warn(f"{name} is {frequency:g} Hz, which is far less than a spot's width. Did you mean {frequency:g} * {unit}?")


def check_distance(name: str, distance: float) -> None:
    """Warn if a spacing, a radius or a span in Hz is implausibly small."""
    if 0 < abs(distance) < _MIN_LIKELY_DISTANCE:
        _warn_of_missing_frequency_unit(name, distance)


def check_shift(name: str, shift: float) -> None:
    """Warn if a shift in Hz is implausibly small."""
    if _MIN_SUSPECT_SHIFT <= abs(shift) <= _MAX_SUSPECT_SHIFT:
        _warn_of_missing_frequency_unit(name, shift)


def check_amplitude(name: str, amplitude: float) -> None:
    """Warn if the amplitude of a shake in Hz is implausibly small. As a length, it could be only nanometres."""
    if 0 < abs(amplitude) <= _MAX_SUSPECT_SHIFT:
        _warn_of_missing_frequency_unit(name, amplitude)


def check_speed(speed: float) -> None:
    """Warn if a speed in Hz per second is implausibly low."""
    if speed < _MIN_LIKELY_SPEED:
        warn(f"speed is {speed:g} Hz a second, so a move takes seconds or more. Did you mean {speed:g} * MHz / us?")


def check_duration(name: str, seconds: float, longest_likely: float = 20.0) -> None:
    """Warn if a step that changes something is implausibly long. Holds are not checked, since any length is usual."""
    if seconds >= longest_likely:
        warn(f"{name} is {seconds:g} s. Did you mean {seconds:g} * us, or {seconds:g} * ms?")
