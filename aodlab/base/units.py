"""Multipliers that convert values to SI units, and the formatting of values for messages."""

MHz = 1e6
kHz = 1e3
ms = 1e-3
us = 1e-6
ns = 1e-9
um = 1e-6

_MAX_DIGITS = 15  # A float has no more significant digits than this.


def time_text(seconds: float) -> str:
    """Format a time in the unit that suits it, as in "200 µs"."""
    for size, unit in ((1.0, "s"), (ms, "ms"), (us, "µs")):
        if abs(seconds) >= size:
            return f"{seconds / size:.4g} {unit}"
    return f"{seconds / ns:.4g} ns" if seconds else "0 µs"


def band_text(band: tuple[float, float]) -> str:
    """Format a range of frequencies in Hz, as in "80 to 122 MHz"."""
    return f"{band[0] / MHz:.8g} to {band[1] / MHz:.8g} MHz"


def rounded_text(value: float, digits: int = 3) -> str:
    """Format a value with this many significant digits, writing "3000" where the format "g" would write "3e+03"."""
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:.{_MAX_DIGITS}g}"


def format_distinct(value: float, limit: float, digits: int = 3) -> tuple[str, str]:
    """Format a value and its limit with at least `digits` digits, and with more if it takes more to tell them apart."""
    while digits < _MAX_DIGITS and f"{value:.{digits}g}" == f"{limit:.{digits}g}":
        digits += 1
    return rounded_text(value, digits), rounded_text(limit, digits)


def plural(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 segment" or "3 segments"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
