"""From single-tone samples to a calibration."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from aodlab.base import netcdf
from aodlab.base.arguments import positive
from aodlab.base.errors import AodlabError, warn
from aodlab.base.types import Floats
from aodlab.base.units import MHz, band_text
from aodlab.calibration.calibration import Calibration, tables
from aodlab.calibration.samples import columns_of
from aodlab.patterns.pattern import Pair, pair

if TYPE_CHECKING:
    from aodlab.calibration import splines

_POINTS = 513
_LOOSEST_COUPLING = 0.5  # the standard error of ξ0, which then leaves the band's corners open by 6 %
_SAME_FREQUENCY, _SAME_POWER = 1e-5, 0.02  # relative
_LEAST_SAMPLES = 30  # for each axis


def fit(samples: xr.Dataset, *, band: tuple[float, float] | None = None, smoothness: Pair | None = None) -> Calibration:
    """Fit the model to single-tone samples of one axis or two.

    `band` (Hz) is by default the one that was sampled. `smoothness` weighs the roughness of ln α and ln β, as one
    value or one for each; by default it is chosen on held-out samples. Doubts are raised as warnings, and stay with
    the calibration.
    """
    calibration = fit_without_warnings(samples, band, smoothness)
    for note in calibration.warnings:
        warn(note)
    return calibration


def fit_without_warnings(
    samples: xr.Dataset, band: tuple[float, float] | None = None, smoothness: Pair | None = None
) -> Calibration:
    # Late, so that `import aodlab` stays quick.
    from threadpoolctl import threadpool_limits

    from aodlab.calibration import splines

    frequency, power, efficiency = columns_of(samples)
    samples = (
        xr.Dataset({k: ("sample", np.asarray(v)) for k, v in samples.items()}) if isinstance(samples, dict) else samples
    )
    fixed = None if smoothness is None else [positive("smoothness", s, 1e9) for s in pair("smoothness", smoothness)]
    finite = np.isfinite([*frequency, *power, efficiency]).all(axis=0)
    _require_enough(int(finite.sum()), len(frequency))
    _require_variety([f[finite] for f in frequency], [p[finite] for p in power])
    low, high = _band([f[finite] for f in frequency], samples.attrs, band)
    usable = finite & np.all([(f >= low - 1e-3) & (f <= high + 1e-3) for f in frequency], axis=0)
    _require_enough(int(usable.sum()), len(frequency))
    notes = [
        f"{n:,} samples were left out: {why}."
        for n, why in (
            ((~finite).sum(), "they hold values that are not finite"),
            ((finite & ~usable).sum(), f"they lie outside {band_text((low, high))}"),
        )
        if n
    ]
    if what := samples.attrs.get("efficiency_is"):
        notes.append(f"The samples' efficiency is {what}, and so is α.")
    problem = splines.Problem(
        [(f - low) / (high - low) for f in np.array(frequency)[:, usable]],
        [p[usable] for p in power],
        efficiency[usable],
    )
    scale = float(np.percentile(problem.efficiency, 95))
    if scale <= 0 or np.ptp(problem.efficiency) == 0 or any(p.max() == 0 for p in problem.power):
        raise AodlabError("The samples show no light that changes with the rf power. Is the beam on the meter?")

    with threadpool_limits(1):  # the matrices are small, and a running stream needs the other cores
        solution = _solve(problem, scale**2, fixed, coupled=True)
        coupled = problem.axes == 2 and solution.covariance[-3, -3] < _LOOSEST_COUPLING**2
        if problem.axes == 2 and not coupled:
            solution = _solve(problem, scale**2, fixed, coupled=False)
            notes.append(
                "The samples cannot tell how the axes couple, so no coupling was fitted (ξ0 = 0). That takes samples "
                "with both frequencies far from the band's centre; two scans that cross have none."
            )
    problem, theta, covariance, residual, smoothness_used = solution

    if splines.spread(residual) > 0.6 * splines.spread(problem.efficiency - np.median(problem.efficiency)):
        raise AodlabError(
            "The model explains little of these samples: their efficiency does not follow the rf power. "
            "Check the columns, the beam and the meter's settling time."
        )
    grid = np.linspace(low, high, _POINTS)
    basis = splines.basis(np.linspace(0, 1, _POINTS)).toarray()
    curves = {}
    for index, name in enumerate(("alpha_x", "beta_x", "alpha_y", "beta_y")[: 2 * problem.axes]):
        own = slice(index * splines.SIZE, (index + 1) * splines.SIZE)
        curves[name] = np.exp(np.clip(basis @ theta[own], -13, 9))
        curves[f"{name}_error"] = curves[name] * np.sqrt(((basis @ covariance[own, own]) * basis).sum(axis=1))
    error = np.sqrt(np.diag(covariance))
    span = high - low
    coupling = (theta[-3] * coupled, low + theta[-2] * span, low + theta[-1] * span) if problem.axes == 2 else None
    wild = int((np.abs(residual) > 10 * splines.spread(residual) + 0.02 * scale).sum())
    notes += [f"{wild:,} wild readings were given no weight."] * bool(wild)
    for axis, position, sampled in zip("xy", problem.position, problem.power, strict=False):
        notes += _doubts(axis, grid, low + position * span, sampled.max(), curves)

    inherited = {key: samples.attrs.get(key) for key in ("bench", "seed", "full_scale_mv", "file")}
    data = tables(
        grid,
        curves,
        coupling,
        **inherited,
        source=samples.attrs.get("source", "measured"),
        parent=netcdf.digest(samples),
        samples=len(efficiency),
        samples_used=len(residual),
        held_out_95=float(np.percentile(np.abs(residual), 95)),
        smoothness_alpha=float(smoothness_used[0]),
        smoothness_beta=float(smoothness_used[1]),
        warnings="\n".join(notes),
    )
    data["offset"], data["offset_error"] = (((), v[problem.offset], {"units": "1"}) for v in (theta, error))
    data["residual"] = ("sample", residual.astype(np.float32), {"units": "1", "long_name": "held-out residual"})
    if coupled:
        for name, value in zip(("xi0", "xi_x", "xi_y"), error[-3:] * [1, span, span], strict=True):
            data[f"{name}_error"] = ((), value, data[name].attrs)
    return Calibration(data)


class _Solution(NamedTuple):
    problem: "splines.Problem"  # without the samples beyond saturation
    theta: Floats
    covariance: Floats
    residual: Floats
    smoothness: tuple[float, float]


def _solve(problem: "splines.Problem", unit: float, fixed: list[float] | None, coupled: bool) -> _Solution:
    """`unit` is the square of a typical efficiency."""
    from aodlab.calibration import splines

    theta = problem.start()
    if not coupled:
        theta[-3] = 0
    penalty = splines.Penalty(theta, problem.axes, 1e-4 * unit, coupled)
    theta = splines.solve(problem, theta, penalty, (10 * unit, 10 * unit), 15)
    theta = splines.solve(problem, theta, penalty, (unit / 10, unit / 10), 5)
    # The model ends at saturation, so the second pass leaves out what the first puts beyond it.
    below = np.max(problem.saturation(theta), axis=0) <= 1
    _require_enough(int(below.sum()), problem.axes, f" below saturation, of {len(below):,}")
    problem = problem.part(below)
    penalty.pull = splines.spread(problem.residual(theta)) ** 2
    theta = splines.solve(problem, theta, penalty, (unit / 10, unit / 10), 10)
    chosen = (
        (fixed[0] * unit, fixed[1] * unit) if fixed else splines.CrossValidation(problem, theta, penalty).best(unit)
    )
    theta = splines.solve(problem, theta, penalty, chosen, 20)
    validation = splines.CrossValidation(problem, theta, penalty)
    residual = validation.residuals(chosen)
    variance = validation.weight @ residual**2 / validation.weight.sum()
    covariance = variance * np.linalg.inv(validation.hessian + penalty.matrix(chosen))
    return _Solution(problem, theta, covariance, residual, (chosen[0] / unit, chosen[1] / unit))


def _require_variety(frequency: list[Floats], power: list[Floats]) -> None:
    def is_fixed(values: Floats, within: float) -> bool:
        low, high = np.percentile(values[values > 0], [1, 99]) if (values > 0).any() else (0, 0)
        return bool(high > 0 and high - low <= within * high)

    for axis, f, p in zip("xy", frequency, power, strict=False):
        if len(frequency) == 2 and is_fixed(f, _SAME_FREQUENCY) and is_fixed(p, _SAME_POWER):
            alone = f"samples.drop_vars(['frequency_{axis}', 'power_{axis}'])"
            alone += ".rename(frequency_y='frequency_x', power_y='power_x')" * (axis == "x")
            raise AodlabError(
                f"{axis}'s frequency and power are fixed throughout, so the samples tell nothing of that AOD. Vary "
                f"them, or fit the other alone, with this one's loss in its α: fit({alone})."
            )
        if is_fixed(p, _SAME_POWER):
            raise AodlabError(
                f"{axis}'s power is fixed throughout, at {np.median(p):.3g} of full scale, so its saturation power β "
                "cannot be told from its peak efficiency α. Take samples at several powers."
            )
        if is_fixed(f, _SAME_FREQUENCY):
            raise AodlabError(
                f"{axis}'s frequency is fixed throughout, at {np.median(f) / MHz:.6g} MHz. Sample across the band."
            )


def _require_enough(count: int, axes: int, which: str = "") -> None:
    if count < _LEAST_SAMPLES * axes:
        raise AodlabError(f"There are {count} usable samples{which}; the fit needs at least {_LEAST_SAMPLES * axes}.")


def _band(frequency: list[Floats], attrs: dict[Any, Any], given: tuple[float, float] | None) -> tuple[float, float]:
    if given is None and "band_low" in attrs and "band_high" in attrs:
        given = attrs["band_low"], attrs["band_high"]
    if given is not None:
        low, high = pair("band", given)
    else:
        # Random samples stop just short of the round numbers between which they were drawn.
        low, high = max(float(f.min()) for f in frequency), min(float(f.max()) for f in frequency)
        if high > low:
            step = 10 ** math.floor(math.log10((high - low) / 10))
            slack = (high - low) * min(0.01, 8 / len(np.unique(frequency[0])))
            low = low - low % step if low % step < slack else low
            high = high + -high % step if -high % step < slack else high
    if not 1e4 <= low < high:
        raise AodlabError(f"The band is {low:g} to {high:g} Hz; it must have some width, and lie above 10 kHz.")
    return low, high


def _doubts(axis: str, grid: Floats, sampled: Floats, top_power: float, curves: dict[str, Floats]) -> Iterator[str]:
    edges = np.concatenate([grid[:1], np.sort(sampled), grid[-1:]])
    widest = int(np.argmax(np.diff(edges)))
    if edges[widest + 1] - edges[widest] > 0.051 * (grid[-1] - grid[0]):
        yield (
            f"The samples do not cover the band: {axis} has none from {edges[widest] / MHz:.1f} to "
            f"{edges[widest + 1] / MHz:.1f} MHz, so the calibration there is a guess."
        )
    beta = curves[f"beta_{axis}"]
    loose = (curves[f"beta_{axis}_error"] > 0.05 * beta) | (top_power < 0.6 * beta)
    if loose.mean() > 0.02:
        yield (
            f"β of {axis} is poorly determined over {100 * loose.mean():.0f} % of the band (between "
            f"{grid[loose][0] / MHz:.1f} and {grid[loose][-1] / MHz:.1f} MHz). The samples end at a power fraction of "
            f"{top_power:.2f}; what lies above it is extrapolated. Take more samples, closer to saturation."
        )
