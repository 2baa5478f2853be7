"""A calibration inverts the model, and streamed tones get the efficiency that they ask for."""

import numpy as np
import pytest
from helpers import COUPLING, RATE, array, forward_model, rippled_calibration, run_command

from aodlab import AodlabError, Bench, Calibration, Engine, MHz, Pattern, Sequence, Tones, fit, read_samples, us
from aodlab.calibration.stored_form import stretched_to, x_axis_of

FULL_SCALE = 32767
MOVE_DURATION = 400 * us


def spot_efficiencies(calibration, pattern):
    """Return the light that the calibration's rf powers give, according to the tests' own forward model."""
    frequencies = [tones.frequency for tones in pattern.axes]
    return forward_model(calibration.dataset, frequencies, calibration.drive(pattern))


@pytest.mark.parametrize(("nx", "ny"), [(1, 1), (7, 1), (1, 9)])
def test_the_inverse_is_exact_for_a_spot_or_a_line(calibration, nx, ny):
    """The paper's c_x gives the wrong powers for 7 × 1 tones with totals of 0.6 and 0.9."""
    pattern = Pattern(Tones(np.linspace(84e6, 118e6, nx), 0.6 / nx), Tones(np.linspace(86e6, 117e6, ny), 0.9 / ny))
    assert spot_efficiencies(calibration, pattern) == pytest.approx(np.full((nx, ny), 0.54 / nx / ny), rel=1e-9)


def test_the_cross_axis_term_leaves_the_array_a_spread_of_1_2_percent(calibration):
    pattern = Pattern.grid(50, 50, spacing=0.75 * MHz, center=101 * MHz, efficiency=0.5)
    spots = spot_efficiencies(calibration, pattern)
    assert spots.sum() == pytest.approx(0.5, rel=1e-3)
    assert spots.std() / spots.mean() == pytest.approx(0.012, abs=0.001)


def test_an_axis_that_asks_for_no_light_silences_both(calibration):
    assert not np.concatenate(calibration.drive(array().scaled(0))).any()


def test_a_pattern_is_accepted_up_to_its_reachable_efficiency(calibration):
    reachable = calibration.reachable(array())
    just_below = reachable * 0.999
    assert spot_efficiencies(calibration, array(10, just_below)).sum() == pytest.approx(just_below, rel=1e-3)
    message = f"asks for 95 % of the light; at these frequencies the AODs can give {100 * reachable:.3g} %"
    with pytest.raises(AodlabError, match=message):
        calibration.drive(array(10, 0.95))


def test_the_worst_corner_limits_the_reachable_efficiency_of_a_span():
    flat = Calibration.from_curves([80e6, 122e6], 0.9, 1, 0.9, 1, COUPLING)
    xi0 = 0.94
    u = 28.02 / 42
    v = 22.2 / 42
    assert flat.reachable(42 * MHz) == pytest.approx(0.9**2 * (1 - xi0 * u**2 * v**2) ** 2)


def test_two_single_axes_combine_over_their_common_band():
    x = Calibration.from_curves([80e6, 120e6], [0.6, 1.0], 0.5)
    y = Calibration.from_curves([90e6, 130e6], 0.8, 0.7)
    pair = Calibration.combine(x, y)
    assert pair.band == (90e6, 120e6)
    assert pair.reachable(0, center=100e6) == pytest.approx(0.8 * 0.8)


@pytest.fixture(scope="module")
def real_aod(measured_file):
    """Return a real AOD's calibration, fitted without every seventh sample, and the samples that were held out."""
    samples = read_samples(measured_file, full_scale_mv=280)
    is_held_out = np.arange(samples.sizes["sample"]) % 7 == 0
    return fit(samples.isel(sample=~is_held_out)), samples.isel(sample=is_held_out)


def test_a_real_aod_is_predicted_better_than_by_its_published_fit(real_aod):
    calibration, held_out = real_aod
    assert np.percentile(np.abs(calibration.predict(held_out) - held_out.efficiency), 95) <= 0.0135


def test_the_command_line_fits_the_real_file_and_does_not_overwrite_the_result(measured_file, tmp_path):
    output = tmp_path / "calibration.nc"
    result = run_command("fit", measured_file, "--out", output)
    assert result.returncode == 0
    assert "19,200 samples" in result.stdout
    assert "Assuming 280 mV" in result.stderr
    assert Calibration.load(output).band == (80e6, 120e6)
    assert run_command("fit", measured_file, "--out", output).returncode == 2


def efficiencies_during_move(calibration, start, distance):
    """Yield each spot's efficiency at five instants of a streamed move, from a least-squares fit of the samples."""
    target = start.shifted(*[distance] * calibration.axes)
    with Engine(Bench.simulated(axes=calibration.axes, band=calibration.band), calibration, backend="cpu") as engine:
        samples = engine.record(Sequence.start(start).move(target, MOVE_DURATION, "linear")) / FULL_SCALE
    chirp = distance / MOVE_DURATION
    for centre in np.linspace(2000, len(samples) - 2000, 5).astype(int):
        window = np.arange(centre - 1500, centre + 1500)
        t = window[:, None] / RATE
        frequencies = []
        powers = []
        for axis, tones in enumerate(start.axes):
            phase = 2 * np.pi * (tones.frequency * t + chirp * t**2 / 2)
            amplitudes, *_ = np.linalg.lstsq(np.hstack([np.cos(phase), np.sin(phase)]), samples[window, axis])
            in_phase, quadrature = amplitudes.reshape(2, -1)
            powers.append(in_phase**2 + quadrature**2)
            frequencies.append(tones.frequency + distance * centre / len(samples))
        yield forward_model(calibration.dataset, frequencies, powers)


def test_fifty_moving_tones_get_their_efficiency_on_the_real_aod(real_aod):
    calibration, _ = real_aod
    start = Pattern(Tones(83e6 + 0.6e6 * np.arange(50), np.linspace(0.006, 0.012, 50)))
    for spots in efficiencies_during_move(calibration, start, 3 * MHz):
        assert spots == pytest.approx(start.x.efficiency, rel=2e-3)


def test_fifty_by_fifty_moving_tones_get_their_efficiency():
    start = Pattern.grid(50, 50, spacing=0.7 * MHz, center=99.5 * MHz, efficiency=0.4)
    for spots in efficiencies_during_move(rippled_calibration(), start, 3 * MHz):
        # The model controls the sums of rows and columns. Single spots keep the spread from the coupling.
        assert np.r_[spots.sum(axis=0), spots.sum(axis=1)] == pytest.approx(0.4 / 50, rel=4e-3)
        assert spots.std() / spots.mean() < 0.013


def with_new_parameters(low):
    """Return a flat one-axis calibration over 40 MHz that has two parameters which the model does not know."""
    data = Calibration.from_curves([low, low + 40 * MHz], 0.8, 0.7).dataset
    data["gamma_x"] = ("frequency", data.frequency.values / 1e8, {"units": "1"})
    data["gamma_x_error"] = data.gamma_x / 100
    data["notch_x"] = ((), low + 10 * MHz, {"units": "Hz"})
    return Calibration(data)


def test_a_derived_calibration_keeps_parameters_whatever_their_names():
    pair = Calibration.combine(with_new_parameters(80 * MHz), with_new_parameters(82 * MHz))
    data = pair.with_coupling(COUPLING).dataset
    assert data.gamma_y.values == pytest.approx(np.linspace(0.82, 1.2, data.sizes["frequency"]))
    assert (data.notch_x, data.notch_y, data.xi0) == (90 * MHz, 92 * MHz, COUPLING[0])
    assert data.notch_y.units == data.frequency.units == "Hz"
    assert "gamma_x_error" not in data

    single = x_axis_of(stretched_to(data, (164 * MHz, 240 * MHz)))
    assert set(single.data_vars) == {"alpha_x", "beta_x", "gamma_x", "notch_x"}
    assert single.notch_x == 180 * MHz
    assert Calibration(single).band == (164 * MHz, 240 * MHz)
