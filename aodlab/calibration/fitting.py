"""Fits a calibration to single-tone samples."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from aodlab.base import netcdf
from aodlab.base.arguments import positive
from aodlab.base.errors import AodlabError, warn
from aodlab.base.quantities import without_units
from aodlab.base.types import Floats
from aodlab.base.units import band_text, plural
from aodlab.calibration.calibration import BAND_TOLERANCE, Calibration
from aodlab.calibration.model import Coupling
from aodlab.calibration.sample_checks import (
    beta_warnings,
    gap_warnings,
    require_enough_samples,
    require_varied_samples,
)
from aodlab.calibration.samples import sample_columns
from aodlab.calibration.stored_form import COUPLING_NAMES, CURVE_NAMES, build_dataset
from aodlab.patterns.pattern import Pair, checked_pair

# The solver needs SciPy, which would slow down ``import aodlab``, so it is imported only when a fit runs.
if TYPE_CHECKING:
    from aodlab.calibration.solver import SplineFit

_TABLE_POINTS = 513
_MAX_SMOOTHNESS = 1e9
_MIN_FREQUENCY = 1e4
# With a larger standard error of ξ0 no coupling is fitted. This one leaves the band's corners uncertain by 6 %.
_MAX_XI0_ERROR = 0.5
# The fit is refused if its residuals scatter by more than this fraction of the readings' own scatter.
_MAX_UNEXPLAINED_SCATTER = 0.6
# A reading is an outlier if it is off by this many standard deviations plus this fraction of a typical reading.
_OUTLIER_SIGMAS = 10
_OUTLIER_FRACTION = 0.02


def fit(samples: xr.Dataset, *, band: tuple[float, float] | None = None, smoothness: Pair | None = None) -> Calibration:
    """Fit the model to calibration samples of one axis or two.

    The logarithms of α and β are fitted as penalised cubic splines, together with the coupling and the meter's offset.
    Samples beyond saturation are left out, and outliers get no weight.

    Parameters
    ----------
    samples : xarray.Dataset
        The samples, as `read_samples` or `procedures.sample` returns them. They need the variables ``frequency_x`` in
        Hz, ``power_x`` as a power fraction, and ``efficiency``. Two axes also need ``frequency_y`` and ``power_y``.
    band : tuple of float, optional
        The lowest and the highest frequency to calibrate, in Hz. The default is the band that was sampled.
    smoothness : float or tuple of float, optional
        The weight of the penalty on roughness, or a pair of weights for ln α and ln β. Larger values give smoother
        curves. By default, cross-validation chooses each from the range 0.001 to 10,000.

    Returns
    -------
    Calibration
        The fitted calibration. Its ``dataset`` holds the standard errors and the held-out residuals.

    Raises
    ------
    AodlabError
        If there are fewer than 30 usable samples for each axis, if a frequency or a power is fixed throughout, or if
        the efficiency does not follow the rf power.

    Warns
    -----
    AodlabWarning
        If samples are not finite, lie outside the band or are outliers, if the efficiency is only relative, if part of
        the band has no samples, or if β or the coupling is poorly determined. The calibration keeps these warnings.

    Examples
    --------
    These samples come from an ideal AOD with α = 0.8 and β = 0.9.

    >>> import xarray as xr
    >>> random = np.random.default_rng(0)
    >>> frequency = random.uniform(80 * MHz, 120 * MHz, 500)
    >>> power = random.uniform(0, 0.9, 500)
    >>> efficiency = 0.8 * np.sin(np.pi / 2 * np.sqrt(power / 0.9)) ** 2 + random.normal(0, 0.002, 500)
    >>> columns = {"frequency_x": frequency, "power_x": power, "efficiency": efficiency}
    >>> calibration = fit(xr.Dataset({name: ("sample", values) for name, values in columns.items()}))
    >>> round(calibration.reachable(30 * MHz), 2)
    0.8
    """
    calibration = fit_without_warnings(samples, band, smoothness)
    for warning in calibration.warnings:
        warn(warning)
    return calibration


def fit_without_warnings(
    samples: xr.Dataset, band: tuple[float, float] | None = None, smoothness: Pair | None = None
) -> Calibration:
    """Fit as `fit` does, but only store the warnings in the calibration."""
    frequencies, powers, efficiency = sample_columns(samples)
    if isinstance(samples, dict):
        plain = {name: np.asarray(without_units(name, values)) for name, values in samples.items()}
        samples = xr.Dataset({name: ("sample", values) for name, values in plain.items()})
    fixed_smoothness = None if smoothness is None else _check_smoothness(smoothness)
    axes = len(frequencies)

    is_finite = np.isfinite([*frequencies, *powers, efficiency]).all(axis=0)
    finite_count = int(is_finite.sum())
    require_enough_samples(finite_count, axes)
    finite_frequencies = [frequency[is_finite] for frequency in frequencies]
    require_varied_samples(finite_frequencies, [power[is_finite] for power in powers])

    band = _choose_band(band, samples.attrs, finite_frequencies)
    low, high = band
    is_usable = is_finite.copy()
    for frequency in frequencies:
        is_usable &= (frequency >= low - BAND_TOLERANCE) & (frequency <= high + BAND_TOLERANCE)
    usable_count = int(is_usable.sum())
    require_enough_samples(usable_count, axes)

    warnings = []
    if not_finite_count := len(efficiency) - finite_count:
        warnings.append(f"{not_finite_count:,} samples were left out: they hold values that are not finite.")
    if out_of_band_count := finite_count - usable_count:
        warnings.append(f"{out_of_band_count:,} samples were left out: they lie outside {band_text(band)}.")
    if meaning := samples.attrs.get("efficiency_is"):
        warnings.append(f"The samples' efficiency is {meaning}, and so is α.")

    result, fit_warnings = _solve(
        [(frequency[is_usable] - low) / (high - low) for frequency in frequencies],
        [power[is_usable] for power in powers],
        efficiency[is_usable],
        fixed_smoothness,
    )
    return _build_calibration(result, band, samples, len(efficiency), warnings + fit_warnings)


def _check_smoothness(smoothness: Pair) -> tuple[float, float]:
    of_alpha, of_beta = checked_pair("smoothness", smoothness, unit="")
    return positive("smoothness", of_alpha, _MAX_SMOOTHNESS), positive("smoothness", of_beta, _MAX_SMOOTHNESS)


def _choose_band(
    requested: tuple[float, float] | None, attributes: dict[Any, Any], frequencies: list[Floats]
) -> tuple[float, float]:
    """Return the band that was asked for, or else the one that the samples record, or else the one that they cover."""
    if requested is not None:
        low, high = checked_pair("band", requested)
    elif "band_low" in attributes and "band_high" in attributes:
        low, high = checked_pair("band", (attributes["band_low"], attributes["band_high"]))
    else:
        low, high = _sampled_band(frequencies)
    if not _MIN_FREQUENCY <= low < high:
        raise AodlabError(f"The band is {low:g} to {high:g} Hz; it must have some width, and lie above 10 kHz.")
    return low, high


def _sampled_band(frequencies: list[Floats]) -> tuple[float, float]:
    """Return the band that the samples cover on every axis, widened to round numbers if those are very close.

    Random samples stop just short of the round numbers between which they were drawn.
    """
    low = max(float(frequency.min()) for frequency in frequencies)
    high = min(float(frequency.max()) for frequency in frequencies)
    width = high - low
    if width <= 0:
        return low, high
    round_step = 10 ** math.floor(math.log10(width / 10))
    # An edge moves by less than 1 % of the band, and by less than eight times the samples' mean spacing.
    max_widening = width * min(0.01, 8 / len(np.unique(frequencies[0])))
    distance_down = low % round_step
    distance_up = -high % round_step
    if distance_down < max_widening:
        low -= distance_down
    if distance_up < max_widening:
        high += distance_up
    return low, high


def _solve(
    positions: list[Floats], powers: list[Floats], efficiency: Floats, smoothness: tuple[float, float] | None
) -> "tuple[SplineFit, list[str]]":
    """Fit the splines, and return the result with its warnings. The positions run from 0 to 1 over the band."""
    from threadpoolctl import threadpool_limits

    from aodlab.calibration.solver import fit_splines
    from aodlab.calibration.splines import SplineProblem

    typical_efficiency = float(np.percentile(efficiency, 95))
    if typical_efficiency <= 0 or np.ptp(efficiency) == 0 or any(power.max() == 0 for power in powers):
        raise AodlabError("The samples show no light that changes with the rf power. Is the beam on the meter?")

    problem = SplineProblem(positions, powers, efficiency)
    warnings = []
    with threadpool_limits(1):  # The matrices are small, and a running stream needs the other cores.
        result = fit_splines(problem, typical_efficiency, smoothness, fits_coupling=problem.axes == 2)
        if result.fits_coupling and not _is_coupling_determined(result):
            result = fit_splines(problem, typical_efficiency, smoothness, fits_coupling=False)
            warnings.append(
                "The samples cannot tell how the axes couple, so no coupling was fitted (ξ0 = 0). That takes samples "
                "with both frequencies far from the band's centre; two scans that cross have none."
            )

    if result.residual_std > _MAX_UNEXPLAINED_SCATTER * result.efficiency_std:
        raise AodlabError(
            "The model explains little of these samples: their efficiency does not follow the rf power. "
            "Check the columns, the beam and the meter's settling time."
        )
    outlier_threshold = _OUTLIER_SIGMAS * result.residual_std + _OUTLIER_FRACTION * typical_efficiency
    if outlier_count := np.count_nonzero(np.abs(result.residual) > outlier_threshold):
        warnings.append(f"The fit gave no weight to {plural(int(outlier_count), 'outlier')}.")
    return result, warnings


def _is_coupling_determined(result: "SplineFit") -> bool:
    return result.xi0_variance < _MAX_XI0_ERROR**2


def _build_calibration(
    result: "SplineFit", band: tuple[float, float], samples: xr.Dataset, sample_count: int, warnings: list[str]
) -> Calibration:
    """Tabulate a fit, and store it with its uncertainties, its provenance and any further warnings."""
    problem = result.problem
    low, high = band
    width = high - low
    grid = np.linspace(low, high, _TABLE_POINTS)
    curves = {}
    for index, name in enumerate(CURVE_NAMES[: 2 * problem.axes]):
        curves[name], curves[f"{name}_error"] = result.curve(index, np.linspace(0, 1, _TABLE_POINTS))

    warnings = list(warnings)
    for axis_name, position, power in zip("xy", problem.position, problem.power, strict=False):
        beta = curves[f"beta_{axis_name}"]
        beta_error = curves[f"beta_{axis_name}_error"]
        warnings.extend(gap_warnings(axis_name, band, low + position * width))
        warnings.extend(beta_warnings(axis_name, grid, beta, beta_error, power.max()))

    coupling: Coupling | None = None
    if problem.axes == 2:
        xi0, xi_x, xi_y = result.coupling
        coupling = (xi0 if result.fits_coupling else 0.0, low + xi_x * width, low + xi_y * width)

    inherited = {key: samples.attrs.get(key) for key in ("bench", "seed", "full_scale_mv", "file")}
    dataset = build_dataset(
        grid,
        curves,
        coupling,
        **inherited,
        source=samples.attrs.get("source", "measured"),
        parent=netcdf.digest(samples),
        samples=sample_count,
        samples_used=len(result.residual),
        held_out_95=float(np.percentile(np.abs(result.residual), 95)),
        smoothness_alpha=float(result.smoothness[0]),
        smoothness_beta=float(result.smoothness[1]),
        warnings="\n".join(warnings),
    )
    offset, offset_error = result.offset()
    dataset["offset"] = ((), offset, {"units": "1"})
    dataset["offset_error"] = ((), offset_error, {"units": "1"})
    residual = result.residual.astype(np.float32)
    dataset["residual"] = ("sample", residual, {"units": "1", "long_name": "held-out residual"})
    if result.fits_coupling:
        for name, error in zip(COUPLING_NAMES, result.coupling_errors * [1, width, width], strict=True):
            dataset[f"{name}_error"] = ((), error, dataset[name].attrs)
    return Calibration(dataset)
