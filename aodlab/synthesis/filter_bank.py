"""Designs the filter bank for a band and a sample rate.

aodlab/core/cpu/bank.hpp runs the filter bank, and docs/synthesis.md has its equations.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aodlab.core import _native


class _FilterSpec(NamedTuple):
    taps: int
    pass_band: float  # half its width, in turns per hop


# A tone starts within 1/4 turn per hop of its sub-band's centre, and may chirp through the rest of the pass band.
# The filter for still tones has an error of −98 dB, and the other two of −77 dB.
_STILL_FILTER = _FilterSpec(12, 0.2505)
_SLOW_FILTER = _FilterSpec(12, 0.295)
_FAST_FILTER = _FilterSpec(16, 0.345)
_FILTERS = (_STILL_FILTER, _SLOW_FILTER, _FAST_FILTER)

_HALF_RATE_HOPS = (128, 64)  # samples, in order of preference
_FULL_RATE_HOPS = (128, 96, 64, 32)
_MAX_SUB_BANDS = 11  # More sub-bands than this cost more than a longer hop saves.
_EDGE_MARGIN = 1e-3  # in sub-band spacings; a tone on the band's edge must find its sub-band despite rounding
_DESIGN_FREQUENCIES = 200  # the number of frequencies at which a filter is fitted

_HALF_RATE_NYQUIST = 0.25  # turns per sample
_MAX_UPSAMPLER_ERROR = 4.5e-5  # This is 1.5 LSB at full scale.
_UPSAMPLER_RIDGE = 1e-8


class FilterBankDesign(NamedTuple):
    """The arguments of ``_native.cpu_synthesiser`` that describe the filter bank, in their order."""

    hop: int  # output samples, or 0 if there is no filter bank
    first_band: int  # the number of the lowest sub-band
    upsampler_weights: list[float]  # empty if the bank runs at the full rate
    twiddle: NDArray[np.float32]  # [sub-band, cosine or sine, position]
    weights: list[NDArray[np.float32]]  # for each filter, [first half of a hop or second half reversed, tap, position]
    pass_bands: list[float]  # for each filter
    second_weights: list[NDArray[np.float32]]  # for each size of the second-level bank
    second_twiddle: list[NDArray[np.float32]]


@lru_cache(maxsize=32)
def design(band: tuple[float, float] | None, rate: float) -> FilterBankDesign:
    """Design the filter bank. With no band there is no bank, and every tone is synthesised sample by sample.

    For a hop of H samples, sub-band b is centred on the frequency b · rate / 2H.
    """
    hop = 0
    sub_bands = np.arange(0)
    upsampler_weights = []
    if band:
        upsampler_weights = _design_upsampler(band[0] / rate, band[1] / rate)
        for hop in _HALF_RATE_HOPS if upsampler_weights else _FULL_RATE_HOPS:
            sub_bands = _covering_sub_bands(band, rate, hop)
            if len(sub_bands) <= _MAX_SUB_BANDS:
                break
    bank_samples = hop // 2 if upsampler_weights else hop  # in each hop
    first_half = _positions_in_hop(bank_samples)[: bank_samples // 2]
    weights = [
        np.stack([_design_interpolator(spec, first_half), _design_interpolator(spec, 1 - first_half)])
        for spec in _FILTERS
    ]
    return FilterBankDesign(
        hop=hop,
        first_band=int(sub_bands[0]) if hop else 0,
        upsampler_weights=upsampler_weights,
        twiddle=_twiddle_factors(sub_bands, first_half),
        weights=weights,
        pass_bands=[spec.pass_band for spec in _FILTERS],
        second_weights=[_second_level_weights(factor) for factor in _native.SECOND_FACTORS],
        second_twiddle=[
            _twiddle_factors(np.arange(factor // 2 + 1), _positions_in_hop(factor)) for factor in _native.SECOND_FACTORS
        ],
    )


def _covering_sub_bands(band: tuple[float, float], rate: float, hop: int) -> NDArray[np.int64]:
    """Return the numbers of the sub-bands that cover the band. The kernel needs at least two."""
    lowest = round(2 * hop * band[0] / rate - _EDGE_MARGIN)
    highest = round(2 * hop * band[1] / rate + _EDGE_MARGIN)
    return np.arange(lowest, max(highest, lowest + 1) + 1)


def _positions_in_hop(samples: int) -> NDArray[np.float64]:
    """Return (r + 1/2) / H for each sample r of a hop of H samples."""
    return (np.arange(samples) + 0.5) / max(samples, 1)


def _twiddle_factors(sub_bands: NDArray[np.int64], positions: NDArray[np.float64]) -> NDArray[np.float32]:
    """Return exp(iπ b w) for each sub-band b and position w, as an array [sub-band, cosine or sine, position]."""
    angle = np.pi * np.outer(sub_bands, positions)
    return np.stack([np.cos(angle), np.sin(angle)], axis=1).astype(np.float32)


def _second_level_weights(factor: int) -> NDArray[np.float32]:
    """Return the second level's weights for even sub-bands, and for odd ones, whose centre changes sign every hop."""
    weights = _design_interpolator(_SLOW_FILTER, _positions_in_hop(factor))
    return np.stack([weights, weights * (-1) ** np.arange(factor)]).astype(np.float32)


def _design_upsampler(low: float, high: float) -> list[float]:
    """Return the fewest weights that give the odd samples from pairs of even ones, or none if the band is too high.

    The band's edges are in turns per sample. The weights h_p make the response 2 Σ h_p cos(2π f (2p + 1)) equal to 1
    for the frequencies f in the band. A small ridge term keeps them low, and with them the gain outside a narrow band.
    """
    if high >= _HALF_RATE_NYQUIST:
        return []
    frequency = (low + high) / 2 + (high - low) / 2 * np.cos(np.linspace(0, np.pi, _DESIGN_FREQUENCIES))
    for pairs in _native.UPSAMPLER_PAIRS:
        response = 2 * np.cos(2 * np.pi * np.outer(frequency, 1 + 2 * np.arange(pairs)))
        weights = np.linalg.solve(response.T @ response + _UPSAMPLER_RIDGE * np.eye(pairs), response.sum(axis=0))
        if np.abs(response @ weights - 1).max() < _MAX_UPSAMPLER_ERROR:
            return [float(weight) for weight in weights]
    return []


def _design_interpolator(spec: _FilterSpec, positions: NDArray[np.float64]) -> NDArray[np.float32]:
    """Return the weights [tap, position] that interpolate to positions between the two middle taps.

    For T taps and the position w, the weights g_t solve Σ g_t exp(iω (t − T/2 + 1)) = exp(iω w) by least squares over
    the pass band. The frequencies ω lie denser towards its edge, as Chebyshev nodes do, which evens out the error.
    """
    omega = 2 * np.pi * spec.pass_band * np.cos(np.linspace(0, np.pi / 2, _DESIGN_FREQUENCIES))[:, None]
    tap_phase = omega * (np.arange(spec.taps) - (spec.taps / 2 - 1))
    target_phase = omega * positions
    at_taps = np.vstack([np.cos(tap_phase), np.sin(tap_phase)])
    at_positions = np.vstack([np.cos(target_phase), np.sin(target_phase)])
    return np.ascontiguousarray(np.linalg.lstsq(at_taps, at_positions)[0], dtype=np.float32)
