import numpy as np
import pytest
import xarray as xr
from helpers import COUPLING, RATE, array, command, curves, forward, rippled

from aodlab import (
    AodlabError,
    AodlabWarning,
    Bench,
    Calibration,
    Engine,
    MHz,
    Pattern,
    Sequence,
    Tones,
    fit,
    read_samples,
    us,
)


def light(calibration, pattern):
    return forward(calibration.dataset, [t.frequency for t in pattern.axes], calibration.drive(pattern))


@pytest.mark.parametrize(("nx", "ny"), [(1, 1), (7, 1), (1, 9)])
def test_the_inverse_is_exact_for_a_spot_or_a_line(calibration, nx, ny):
    """7 × 1 with totals of 0.6 and 0.9 is the case that the paper's c_x gets wrong."""
    pattern = Pattern(Tones(np.linspace(84e6, 118e6, nx), 0.6 / nx), Tones(np.linspace(86e6, 117e6, ny), 0.9 / ny))
    assert light(calibration, pattern) == pytest.approx(np.full((nx, ny), 0.54 / nx / ny), rel=1e-9)


def test_the_cross_axis_term_leaves_the_array_a_spread_of_1_2_percent(calibration):
    spots = light(calibration, Pattern.grid(50, 50, spacing=0.75 * MHz, center=101 * MHz, efficiency=0.5))
    assert spots.sum() == pytest.approx(0.5, rel=1e-3) and spots.std() / spots.mean() == pytest.approx(0.012, abs=0.001)


def test_an_axis_that_asks_for_no_light_silences_both(calibration):
    assert not np.concatenate(calibration.drive(array().scaled(0))).any()


def test_reachable_light_is_where_refusal_begins(calibration):
    most = calibration.reachable(array())
    assert light(calibration, array(10, most * 0.999)).sum() == pytest.approx(most * 0.999, rel=1e-3)
    with pytest.raises(
        AodlabError, match=f"asks for 95 % of the light; at these frequencies the AODs can give {100 * most:.3g} %"
    ):
        calibration.drive(array(10, 0.95))
    corner = (1 - 0.94 * (28.02 / 42) ** 2 * (22.2 / 42) ** 2) ** 2
    assert Calibration.from_curves([80e6, 122e6], 0.9, 1, 0.9, 1, COUPLING).reachable(42 * MHz) == pytest.approx(
        0.81 * corner
    )


def test_two_single_axes_combine_over_their_common_band():
    x, y = Calibration.from_curves([80e6, 120e6], [0.6, 1.0], 0.5), Calibration.from_curves([90e6, 130e6], 0.8, 0.7)
    pair = Calibration.combine(x, y)
    assert pair.band == (90e6, 120e6) and pair.reachable(0, center=100e6) == pytest.approx(0.8 * 0.8)


def synthetic(count, axes=2, top=1.0, noise=0.002, seed=0):
    random = np.random.default_rng(seed)
    f, p = random.uniform(80e6, 122e6, (axes, count)), random.uniform(0, top, (axes, count))
    truth = np.prod(
        [a * np.sin(np.pi / 2 * np.sqrt(p[k] / b)) ** 2 for k in range(axes) for a, b in [curves(f[k], k)]], axis=0
    )
    if axes == 2:
        truth *= (1 - COUPLING[0] * ((f[0] - COUPLING[1]) * (f[1] - COUPLING[2]) / 42e6**2) ** 2) ** 2
    columns = {
        f"{name}_{'xy'[k]}": ("sample", v[k]) for k in range(axes) for name, v in (("frequency", f), ("power", p))
    }
    return xr.Dataset(columns | {"efficiency": ("sample", truth + random.normal(0, noise, count))})


def test_the_fit_recovers_known_curves_despite_an_offset_and_wild_readings():
    samples = synthetic(4000)
    samples["efficiency"] += 0.01
    samples.efficiency[::100] = np.resize([0.0, 5.0, -1.0], 40)
    with pytest.warns(AodlabWarning, match="wild readings"):
        found = fit(samples)
    data, clean = found.dataset, synthetic(3000, top=0.75, noise=0, seed=1)
    assert np.percentile(np.abs(found.predict(clean) - clean.efficiency), 95) < 0.002
    assert found.band == (80e6, 122e6) and float(data.offset) == pytest.approx(0.01, abs=5e-4)
    assert float(data.alpha_x.sel(frequency=101e6)) == pytest.approx(float(data.alpha_y.sel(frequency=101e6)), rel=1e-4)
    assert found.provenance["held_out_95"] == pytest.approx(1.96 * 0.002, rel=0.15)
    # The stated uncertainties are of the size of the true errors.
    for name, truth in zip(("xi0", "xi_x", "xi_y"), COUPLING, strict=True):
        assert abs(data[name] - truth) < 4 * data[f"{name}_error"] < 0.05 * truth
    assert 0.4 < np.std((data.beta_y - curves(data.frequency, 1)[1]) / data.beta_y_error) < 2


def test_the_fit_warns_of_a_gap_in_the_band_and_of_an_open_beta():
    samples = synthetic(1500, axes=1)
    with pytest.warns(AodlabWarning, match=r"x has none from 9[45].\d to 100.\d MHz"):
        fit(samples.isel(sample=(samples.frequency_x < 95e6) | (samples.frequency_x > 100e6)))
    with pytest.warns(AodlabWarning, match="β of x is poorly determined"):
        fit(synthetic(1500, axes=1, top=0.1))


def test_the_fit_refuses_what_is_no_response():
    with pytest.raises(AodlabError, match="20 usable samples; the fit needs at least 60"):
        fit(synthetic(20))
    samples = synthetic(500, axes=1)
    with pytest.raises(AodlabError, match="does not follow the rf power"):
        fit(samples.assign(efficiency=("sample", np.random.default_rng(3).permutation(samples.efficiency.values))))


@pytest.fixture(scope="module")
def measured(measured_file):
    samples = read_samples(measured_file, full_scale_mv=280)
    held_out = np.arange(samples.sizes["sample"]) % 7 == 0
    return fit(samples.isel(sample=~held_out)), samples.isel(sample=held_out)


def test_a_real_aod_is_predicted_better_than_by_its_published_fit(measured):
    calibration, held_out = measured
    assert np.percentile(np.abs(calibration.predict(held_out) - held_out.efficiency), 95) <= 0.0135


def test_the_command_line_fits_the_real_file(measured_file, tmp_path):
    done = command("fit", measured_file, "--out", tmp_path / "c.nc")
    assert done.returncode == 0 and "19,200 samples" in done.stdout and "Assuming 280 mV" in done.stderr
    assert Calibration.load(tmp_path / "c.nc").band == (80e6, 120e6)
    assert command("fit", measured_file, "--out", tmp_path / "c.nc").returncode == 2


def recovered(calibration, home, step):
    """Each spot's efficiency at five instants of a streamed move, from a least-squares fit of the card's samples."""
    with Engine(Bench.simulated(axes=calibration.axes, band=calibration.band), calibration, backend="cpu") as engine:
        samples = (
            engine.record(Sequence.start(home).move(home.shifted(*[step] * calibration.axes), 400 * us, "linear"))
            / 32767
        )
    for middle in np.linspace(2000, len(samples) - 2000, 5).astype(int):
        t = np.arange(middle - 1500, middle + 1500)[:, None] / RATE
        frequencies, powers = [], []
        for axis, tones in enumerate(home.axes):
            angle = 2 * np.pi * (tones.frequency * t + step * t**2 / (800 * us))
            parts = np.linalg.lstsq(
                np.hstack([np.cos(angle), np.sin(angle)]), samples[middle - 1500 : middle + 1500, axis]
            )[0]
            powers.append((parts.reshape(2, -1) ** 2).sum(axis=0))
            frequencies.append(tones.frequency + step * middle / len(samples))
        yield forward(calibration.dataset, frequencies, powers)


def test_fifty_moving_tones_get_their_efficiency_on_the_real_aod(measured):
    home = Pattern(Tones(83e6 + 0.6e6 * np.arange(50), np.linspace(0.006, 0.012, 50)))
    for spots in recovered(measured[0], home, 3 * MHz):
        assert spots == pytest.approx(home.x.efficiency, rel=2e-3)


def test_fifty_by_fifty_moving_tones_get_their_efficiency():
    home = Pattern.grid(50, 50, spacing=0.7 * MHz, center=99.5 * MHz, efficiency=0.4)
    for spots in recovered(rippled(), home, 3 * MHz):
        # Rows and columns are the model's to set; single spots keep the floor of the cross-axis term.
        assert np.r_[spots.sum(axis=0), spots.sum(axis=1)] == pytest.approx(0.4 / 50, rel=4e-3)
        assert spots.std() / spots.mean() < 0.013
