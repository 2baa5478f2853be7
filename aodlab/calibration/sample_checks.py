"""Checks of whether samples can determine the model. They refuse a fit, or give its warnings."""

from collections.abc import Iterator

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.base.units import MHz

_MIN_SAMPLES_PER_AXIS = 30
# A frequency or a power counts as fixed if it varies by no more than this fraction.
_FIXED_FREQUENCY_TOLERANCE = 1e-5
_FIXED_POWER_TOLERANCE = 0.02
# A wider gap between sampled frequencies, as a fraction of the band, gets a warning.
_MAX_GAP = 0.051
# β is poorly determined where its relative error is larger than this, or the powers end below this fraction of it.
_MAX_BETA_ERROR = 0.05
_MIN_SAMPLED_SATURATION = 0.6
# That gets a warning if it applies to more than this fraction of the band.
_MAX_POORLY_DETERMINED = 0.02


def require_enough_samples(count: int, axes: int, qualifier: str = "") -> None:
    """Refuse too few samples. In the message, ``qualifier`` follows the words "usable samples"."""
    needed = _MIN_SAMPLES_PER_AXIS * axes
    if count < needed:
        raise AodlabError(f"There are {count} usable samples{qualifier}; the fit needs at least {needed}.")


def require_varied_samples(frequencies: list[Floats], powers: list[Floats]) -> None:
    """Refuse samples in which an axis keeps the same frequency or the same power throughout."""
    for axis_name, frequency, power in zip("xy", frequencies, powers, strict=False):
        frequency_is_fixed = _is_fixed(frequency, _FIXED_FREQUENCY_TOLERANCE)
        power_is_fixed = _is_fixed(power, _FIXED_POWER_TOLERANCE)
        if len(frequencies) == 2 and frequency_is_fixed and power_is_fixed:
            other_axis = f"samples.drop_vars(['frequency_{axis_name}', 'power_{axis_name}'])"
            if axis_name == "x":
                other_axis += ".rename(frequency_y='frequency_x', power_y='power_x')"
            raise AodlabError(
                f"{axis_name}'s frequency and power are fixed throughout, so the samples tell nothing of that AOD. "
                f"Vary them, or fit the other alone, with this one's loss in its α: fit({other_axis})."
            )
        if power_is_fixed:
            raise AodlabError(
                f"{axis_name}'s power is fixed throughout, at {np.median(power):.3g} of full scale, so its saturation "
                "power β cannot be told from its peak efficiency α. Take samples at several powers."
            )
        if frequency_is_fixed:
            raise AodlabError(
                f"{axis_name}'s frequency is fixed throughout, at {np.median(frequency) / MHz:.6g} MHz. "
                "Sample across the band."
            )


def _is_fixed(values: Floats, tolerance: float) -> bool:
    """Return whether the values are all nearly equal, apart from zeros and a few outliers."""
    positive_values = values[values > 0]
    if not positive_values.size:
        return False
    low, high = np.percentile(positive_values, [1, 99])
    return bool(high - low <= tolerance * high)


def gap_warnings(axis_name: str, band: tuple[float, float], sampled_frequencies: Floats) -> Iterator[str]:
    """Yield a warning if a wide part of the band has no samples."""
    low, high = band
    edges = np.concatenate([[low], np.sort(sampled_frequencies), [high]])
    widest = int(np.argmax(np.diff(edges)))
    gap_start = edges[widest]
    gap_end = edges[widest + 1]
    if gap_end - gap_start > _MAX_GAP * (high - low):
        yield (
            f"The samples do not cover the band: {axis_name} has none from {gap_start / MHz:.1f} to "
            f"{gap_end / MHz:.1f} MHz, so the calibration there is a guess."
        )


def beta_warnings(axis_name: str, grid: Floats, beta: Floats, beta_error: Floats, max_power: float) -> Iterator[str]:
    """Yield a warning if the saturation power, which is given at the frequencies ``grid``, is poorly determined."""
    is_poor = (beta_error > _MAX_BETA_ERROR * beta) | (max_power < _MIN_SAMPLED_SATURATION * beta)
    if is_poor.mean() > _MAX_POORLY_DETERMINED:
        affected = grid[is_poor]
        yield (
            f"β of {axis_name} is poorly determined over {100 * is_poor.mean():.0f} % of the band (between "
            f"{affected[0] / MHz:.1f} and {affected[-1] / MHz:.1f} MHz). The samples end at a power fraction of "
            f"{max_power:.2f}; what lies above it is extrapolated. Take more samples, closer to saturation."
        )
