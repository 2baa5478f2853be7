"""The fit recovers known curves from synthetic samples, and says when the samples cannot determine them."""

import numpy as np
import pytest
import xarray as xr
from helpers import COUPLING, curves

from aodlab import AodlabError, AodlabWarning, fit

LOW = 80e6
HIGH = 122e6


def synthetic_samples(count, axes=2, max_power=1.0, noise=0.002, seed=0):
    """Return random samples of AODs that follow the model, with the tests' curves and coupling."""
    random = np.random.default_rng(seed)
    frequency = random.uniform(LOW, HIGH, (axes, count))
    power = random.uniform(0, max_power, (axes, count))
    samples = xr.Dataset()
    efficiency = np.ones(count)
    for axis, axis_name in enumerate("xy"[:axes]):
        alpha, beta = curves(frequency[axis], axis)
        efficiency *= alpha * np.sin(np.pi / 2 * np.sqrt(power[axis] / beta)) ** 2
        samples[f"frequency_{axis_name}"] = ("sample", frequency[axis])
        samples[f"power_{axis_name}"] = ("sample", power[axis])
    if axes == 2:
        xi0, xi_x, xi_y = COUPLING
        u = (frequency[0] - xi_x) / (HIGH - LOW)
        v = (frequency[1] - xi_y) / (HIGH - LOW)
        efficiency *= (1 - xi0 * u**2 * v**2) ** 2
    samples["efficiency"] = ("sample", efficiency + random.normal(0, noise, count))
    return samples


def test_the_fit_recovers_known_curves_despite_an_offset_and_outliers():
    samples = synthetic_samples(4000)
    samples["efficiency"] += 0.01
    samples.efficiency[::100] = np.resize([0.0, 5.0, -1.0], 40)
    with pytest.warns(AodlabWarning, match=r"no weight to \d+ outliers"):
        calibration = fit(samples)

    noiseless = synthetic_samples(3000, max_power=0.75, noise=0, seed=1)
    assert np.percentile(np.abs(calibration.predict(noiseless) - noiseless.efficiency), 95) < 0.002
    assert calibration.band == (LOW, HIGH)
    dataset = calibration.dataset
    assert float(dataset.offset) == pytest.approx(0.01, abs=5e-4)
    mid_band = dataset.sel(frequency=101e6)
    assert float(mid_band.alpha_x) == pytest.approx(float(mid_band.alpha_y), rel=1e-4)
    assert calibration.provenance["held_out_95"] == pytest.approx(1.96 * 0.002, rel=0.15)

    # The stated uncertainties are about as large as the true errors.
    for name, true_value in zip(("xi0", "xi_x", "xi_y"), COUPLING, strict=True):
        assert abs(dataset[name] - true_value) < 4 * dataset[f"{name}_error"] < 0.05 * true_value
    _, true_beta_y = curves(dataset.frequency, 1)
    assert 0.4 < np.std((dataset.beta_y - true_beta_y) / dataset.beta_y_error) < 2


def test_the_fit_warns_of_a_gap_in_the_band():
    samples = synthetic_samples(1500, axes=1)
    with pytest.warns(AodlabWarning, match=r"x has none from 9[45].\d to 100.\d MHz"):
        fit(samples.isel(sample=(samples.frequency_x < 95e6) | (samples.frequency_x > 100e6)))


def test_the_fit_warns_when_low_powers_leave_beta_undetermined():
    with pytest.warns(AodlabWarning, match="β of x is poorly determined"):
        fit(synthetic_samples(1500, axes=1, max_power=0.1))


def test_the_fit_refuses_too_few_samples():
    with pytest.raises(AodlabError, match="20 usable samples; the fit needs at least 60"):
        fit(synthetic_samples(20))


def test_the_fit_refuses_readings_that_do_not_depend_on_the_power():
    samples = synthetic_samples(500, axes=1)
    shuffled = np.random.default_rng(3).permutation(samples.efficiency.values)
    with pytest.raises(AodlabError, match="does not follow the rf power"):
        fit(samples.assign(efficiency=("sample", shuffled)))
