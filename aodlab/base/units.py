"""Multipliers to SI, and SI values as text."""

MHz = 1e6
kHz = 1e3
ms = 1e-3
us = 1e-6
ns = 1e-9
um = 1e-6


def time_text(seconds: float) -> str:
    for size, unit in ((1.0, "s"), (ms, "ms"), (us, "µs")):
        if abs(seconds) >= size:
            return f"{seconds / size:.4g} {unit}"
    return f"{seconds / ns:.4g} ns" if seconds else "0 µs"


def band_text(band: tuple[float, float]) -> str:
    return f"{band[0] / MHz:.8g} to {band[1] / MHz:.8g} MHz"


def format_distinct(value: float, limit: float, digits: int = 3) -> tuple[str, str]:
    """A value and its limit, with as many digits as it takes to tell them apart."""
    while digits < 15 and f"{value:.{digits}g}" == f"{limit:.{digits}g}":
        digits += 1
    return f"{value:.{digits}g}", f"{limit:.{digits}g}"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
