"""Designs the filter bank for a band and a sample rate.

aodlab/core/cpu/bank.hpp runs the filter bank, and docs/synthesis.md has its equations.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyfit, polyval
from numpy.typing import NDArray

from aodlab.core import _native


class _FilterSpec(NamedTuple):
    taps: int
    pass_band: float  # half its width, in turns per hop
    droops: bool = False


# A tone starts within 1/4 turn per hop of its sub-band's centre, and may chirp through the rest of the pass band.
# The errors of these filters are −105, −80, −77 and −77 dB.
_STILL_FILTER = _FilterSpec(6, 0.2505, droops=True)
_GENTLE_FILTER = _FilterSpec(6, 0.33, droops=True)
_FLAT_FILTER = _FilterSpec(16, 0.345)
_SECOND_LEVEL_FILTER = _FilterSpec(12, 0.295)
_FILTERS = (_STILL_FILTER, _GENTLE_FILTER, _FLAT_FILTER)
# A short filter has the response of a Kaiser–Bessel window whose main lobe reaches this fraction of the way to the
# nearest image.
_MAIN_LOBE_FRACTION = 0.955

_HALF_RATE_HOPS = (128, 64)  # samples, in order of preference
_FULL_RATE_HOPS = (128, 96, 64, 32)
_MAX_SUB_BANDS = 11  # More sub-bands than this cost more than a longer hop saves.
_EDGE_MARGIN = 1e-3  # in sub-band spacings; a tone on the band's edge must find its sub-band despite rounding
_DESIGN_FREQUENCIES = 200  # the number of frequencies at which a filter is fitted

_HALF_RATE_NYQUIST = 0.25  # turns per sample
_MAX_UPSAMPLER_ERROR = 4.5e-5  # This is 1.5 LSB at full scale.
_UPSAMPLER_RIDGE = 1e-8
_SHORT_UPSAMPLER_ODD_PAIRS = (2, 3)
_MAX_UPSAMPLER_DROOP = 8.0  # The other errors grow by up to this factor.
_UPSAMPLER_MARGIN = 0.01  # The short upsampler's range is wider than the band by this fraction at each end.
_REWEIGHTINGS = 20


class InterpolatorDesign(NamedTuple):
    """One of the first level's interpolation filters. Its series are in the square of the offset, in turns per hop."""

    weights: NDArray[np.float32]  # [first half of a hop or second half reversed, tap, position]
    pass_band: float
    response: list[float]
    droop_slope: list[float]  # the derivative of −ln(response), divided by the offset


class ShortUpsamplerDesign(NamedTuple):
    """The upsampler that droops. Its series are in a position that runs from −1 to 1 over its range of frequencies."""

    even_weights: list[float]
    odd_weights: list[float]
    position_of_zero: float
    positions_per_turn: float  # for a frequency in turns per hop
    response: list[float]
    droop_slope: list[float]  # the derivative of −ln(response) with respect to that frequency


_NO_SHORT_UPSAMPLER = ShortUpsamplerDesign([0.0] * 2, [], 0.0, 0.0, [1.0] + [0.0] * 6, [0.0] * 3)


class FilterBankDesign(NamedTuple):
    """The arguments of ``_native.cpu_synthesiser`` that describe the filter bank, in their order."""

    hop: int  # output samples, or 0 if there is no filter bank
    first_band: int  # the number of the lowest sub-band
    upsampler_weights: list[float]  # empty if the bank runs at the full rate
    twiddle: NDArray[np.float32]  # [sub-band, cosine or sine, position]
    filters: list[InterpolatorDesign]
    short_upsampler: ShortUpsamplerDesign
    second_pass_band: float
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
    short_upsampler = _NO_SHORT_UPSAMPLER
    if band and upsampler_weights:
        short_upsampler = _design_short_upsampler(band[0] / rate, band[1] / rate, hop)
    return FilterBankDesign(
        hop=hop,
        first_band=int(sub_bands[0]) if hop else 0,
        upsampler_weights=upsampler_weights,
        twiddle=_twiddle_factors(sub_bands, first_half),
        filters=[_design_filter(spec, first_half) for spec in _FILTERS],
        short_upsampler=short_upsampler,
        second_pass_band=_SECOND_LEVEL_FILTER.pass_band,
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
    weights = _design_interpolator(_SECOND_LEVEL_FILTER, _positions_in_hop(factor))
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


def _design_short_upsampler(low: float, high: float, hop: int) -> ShortUpsamplerDesign:
    """Return the shortest upsampler that suppresses the images, whatever it does to the band's own level.

    The even samples have the response E = 1 + 2 Σ e_p cos(4π f p), and the odd ones O = 2 Σ h_p cos(2π f (2p + 1)).
    The signal is (E + O) / 2, and its image (E − O) / 2. Lawson's reweighting minimises the largest ratio of the two.
    """
    middle = (low + high) / 2
    half_width = (high - low) * (0.5 + _UPSAMPLER_MARGIN)
    position = np.cos(np.linspace(0, np.pi, _DESIGN_FREQUENCIES))
    frequency = middle + half_width * position
    even_terms = 2 * np.cos(4 * np.pi * np.outer(frequency, (1, 2)))
    for pairs in _SHORT_UPSAMPLER_ODD_PAIRS:
        odd_terms = 2 * np.cos(2 * np.pi * np.outer(frequency, 1 + 2 * np.arange(pairs)))
        terms = np.hstack([even_terms, -odd_terms])
        response = np.ones(len(frequency))
        emphasis = np.ones(len(frequency))
        for _ in range(_REWEIGHTINGS):
            scale = np.sqrt(emphasis) / response
            # The ridge term keeps the weights low if the band is narrow.
            ridge = _UPSAMPLER_RIDGE * np.eye(terms.shape[1])
            weights = np.linalg.lstsq(np.vstack([terms * scale[:, None], ridge]), np.pad(-scale, (0, len(ridge))))[0]
            response = (1 + even_terms @ weights[:2] + odd_terms @ weights[2:]) / 2
            image = np.abs((1 + terms @ weights) / 2 / response)
            emphasis *= image + image.max() / _REWEIGHTINGS
            emphasis /= emphasis.max()
        if image.max() < _MAX_UPSAMPLER_ERROR and response.max() < _MAX_UPSAMPLER_DROOP * response.min():
            series = polyfit(position, response, 6, w=1 / response)
            positions_per_turn = 1 / (half_width * hop)
            slope = -polyval(position, series[1:] * np.arange(1, 7)) / response * positions_per_turn
            return ShortUpsamplerDesign(
                even_weights=weights[:2].tolist(),
                odd_weights=weights[2:].tolist(),
                position_of_zero=-middle / half_width,
                positions_per_turn=positions_per_turn,
                response=series.tolist(),
                droop_slope=polyfit(position, slope, 2).tolist(),
            )
    return _NO_SHORT_UPSAMPLER


def _design_offsets(spec: _FilterSpec) -> NDArray[np.float64]:
    """Return offsets in turns per hop. They lie denser towards the edge, which evens out a fit's errors."""
    return spec.pass_band * np.cos(np.linspace(0, np.pi / 2, _DESIGN_FREQUENCIES))


def _response_series(spec: _FilterSpec) -> NDArray[np.float64]:
    """Return the response that a filter is to have, as a power series in the square of the offset."""
    if not spec.droops:
        return np.array([1.0, 0, 0, 0, 0])
    offset = _design_offsets(spec)
    beta = _MAIN_LOBE_FRACTION * np.pi * spec.taps * (1 - spec.pass_band)
    root = np.sqrt(beta**2 - (np.pi * spec.taps * offset) ** 2)
    response = np.sinh(root) / root * beta / np.sinh(beta)
    return np.asarray(polyfit(offset**2, response, 4, w=1 / response))


def _design_filter(spec: _FilterSpec, first_half: NDArray[np.float64]) -> InterpolatorDesign:
    weights = np.stack([_design_interpolator(spec, first_half), _design_interpolator(spec, 1 - first_half)])
    series = _response_series(spec)
    square = _design_offsets(spec) ** 2
    slope_over_offset = -2 * polyval(square, series[1:] * np.arange(1, 5)) / polyval(square, series)
    return InterpolatorDesign(weights, spec.pass_band, series.tolist(), polyfit(square, slope_over_offset, 1).tolist())


def _design_interpolator(spec: _FilterSpec, positions: NDArray[np.float64]) -> NDArray[np.float32]:
    """Return the weights [tap, position] that interpolate to positions between the two middle taps.

    For T taps and the position w, the weights g_t solve Σ g_t exp(iω (t − T/2 + 1)) = D(ω) exp(iω w) by least
    squares over the pass band, where D is the response.
    """
    offset = _design_offsets(spec)[:, None]
    omega = 2 * np.pi * offset
    response = polyval(offset**2, _response_series(spec))
    tap_phase = omega * (np.arange(spec.taps) - (spec.taps / 2 - 1))
    target_phase = omega * positions
    at_taps = np.vstack([np.cos(tap_phase) / response, np.sin(tap_phase) / response])
    at_positions = np.vstack([np.cos(target_phase), np.sin(target_phase)])
    return np.ascontiguousarray(np.linalg.lstsq(at_taps, at_positions)[0], dtype=np.float32)
