"""Designs the filter bank for a band and a sample rate. aodlab/core/cpu/bank.hpp runs it."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aodlab.core import _native

# Taps, and the half width of the pass band in turns a hop. A tone starts within 1/4 of its sub-band's centre, and
# may chirp through the rest. The first is for still tones, and errs by −98 dB; the others by −77 dB.
_STILL, _SLOW, _FAST = _FILTERS = ((12, 0.2505), (12, 0.295), (16, 0.345))
_HALFWAY_ERROR = 4.5e-5  # 1.5 LSB of full scale
_MOST_BANDS = 11  # beyond this, sub-bands cost more than a longer hop saves


class Plan(NamedTuple):
    hop: int
    first_band: int
    halfway: list[float]
    twiddle: NDArray[np.float32]
    weights: list[NDArray[np.float32]]
    pass_bands: list[float]
    second_weights: list[NDArray[np.float32]]
    second_twiddle: list[NDArray[np.float32]]


@lru_cache(maxsize=32)
def design(band: tuple[float, float] | None, rate: float) -> Plan:
    """Sub-band b is centred on b · rate / 2H, for a hop of H samples. With no band, the plan has no bank."""
    hop, bands, halfway = 0, np.arange(0), []
    if band:
        halfway = _halfway(band[0] / rate, band[1] / rate)
        for hop in (128, 64) if halfway else (128, 96, 64, 32):
            bands = np.arange(round(2 * hop * band[0] / rate - 1e-3), round(2 * hop * band[1] / rate + 1e-3) + 1)
            bands = bands if len(bands) > 1 else bands + np.arange(2)
            if len(bands) <= _MOST_BANDS:
                break
    made = hop // 2 if halfway else hop  # samples that the bank makes in a hop
    within = (np.arange(made // 2) + 0.5) / max(made, 1)
    weights = [np.stack([_interpolator(*f, within), _interpolator(*f, 1 - within)]) for f in _FILTERS]
    return Plan(
        hop=hop,
        first_band=int(bands[0]) if hop else 0,
        halfway=halfway,
        twiddle=_twiddle(bands, within),
        weights=weights,
        pass_bands=[width for _, width in _FILTERS],
        second_weights=[_second_weights(factor) for factor in _native.SECOND_FACTORS],
        second_twiddle=[_twiddle(np.arange(factor // 2 + 1), _within(factor)) for factor in _native.SECOND_FACTORS],
    )


def _within(count: int) -> NDArray[np.float64]:
    return (np.arange(count) + 0.5) / count


def _twiddle(bands: NDArray[np.int64], within: NDArray[np.float64]) -> NDArray[np.float32]:
    """[sub-band, cosine or sine, position]."""
    angle = np.pi * np.outer(bands, within)
    return np.stack([np.cos(angle), np.sin(angle)], axis=1).astype(np.float32)


def _second_weights(factor: int) -> NDArray[np.float32]:
    """For even sub-bands, and for odd ones, whose centre changes sign from hop to hop."""
    weights = _interpolator(*_SLOW, _within(factor))
    return np.stack([weights, weights * (-1) ** np.arange(factor)]).astype(np.float32)


def _halfway(low: float, high: float) -> list[float]:
    """The fewest weights that give the odd samples from pairs of even ones, or none if the band is too high for that.

    The band is in turns a sample. A small ridge keeps the weights, and so the gain outside a narrow band, low.
    """
    if high >= 0.25:
        return []
    inside = (low + high) / 2 + (high - low) / 2 * np.cos(np.linspace(0, np.pi, 200))
    for pairs in _native.UPSAMPLER_PAIRS:
        response = 2 * np.cos(2 * np.pi * np.outer(inside, 1 + 2 * np.arange(pairs)))
        weights = np.linalg.solve(response.T @ response + 1e-8 * np.eye(pairs), response.sum(axis=0))
        if np.abs(response @ weights - 1).max() < _HALFWAY_ERROR:
            return [float(weight) for weight in weights]
    return []


def _interpolator(taps: int, width: float, within: NDArray[np.float64]) -> NDArray[np.float32]:
    """Least-squares weights [tap, position] for positions between the two middle taps.

    Frequencies crowd towards the band's edge, as Chebyshev nodes do, which evens out the error.
    """
    omega = 2 * np.pi * width * np.cos(np.linspace(0, np.pi / 2, 200))[:, None]
    have, want = omega * (np.arange(taps) - (taps / 2 - 1)), omega * within
    solution = np.linalg.lstsq(np.vstack([np.cos(have), np.sin(have)]), np.vstack([np.cos(want), np.sin(want)]))[0]
    return np.ascontiguousarray(solution, dtype=np.float32)
