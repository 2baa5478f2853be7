"""Scans of a parameter, and atoms that fly through darkness, compared with closed forms."""

import signal
import threading
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from aodlab import AodlabError, Engine, MHz, Pattern, Sequence, Tones, ms, us
from aodlab.atoms import Trap, follow, scan

BOLTZMANN = 1.380649e-23  # J/K
RUBIDIUM = Trap(
    mass=1.44316e-25, depth=1e-3, efficiency=0.01, waist=1e-6, wavelength=800e-9, transit=2.518 * us, temperature=1e-5
)
SPOT = Pattern(Tones(100 * MHz, 0.01), Tones(101 * MHz, 1.0))


@pytest.fixture(scope="module")
def engine():
    with Engine() as engine:
        yield engine
        assert engine.latest is None, "A scan must play nothing."


def move(duration):
    return Sequence.start(SPOT).move(SPOT.shifted(2.528 * MHz), duration)


def release(duration):
    return Sequence.start(SPOT).release(duration)


def scan_threads():
    return [thread for thread in threading.enumerate() if thread.name.startswith("aodlab-scan")]


def test_a_scan_gives_the_reference_values_in_order_with_any_number_of_threads(engine, tmp_path):
    calls = []
    durations = [150 * us, 50 * us, 100 * us]
    data = scan(engine, move, durations, RUBIDIUM, name="duration", units="s", progress=lambda *c: calls.append(c))
    assert calls == [(1, 3), (2, 3), (3, 3)]
    assert data.duration.values.tolist() == durations
    assert data.survival.values == pytest.approx([1, 0, 1], abs=0.011)
    assert data.survival_error.values == pytest.approx(1 / 101)
    assert data.heating.values[[0, 2]] == pytest.approx([3.8e-6, 150e-6], rel=0.15)
    xr.testing.assert_equal(data, scan(engine, move, durations, RUBIDIUM, name="duration", progress=False, threads=1))
    data.to_netcdf(tmp_path / "scan.nc")
    assert xr.load_dataset(tmp_path / "scan.nc", decode_timedelta=False).source == "simulated"


def test_the_error_bars_match_the_scatter_of_repeated_points(engine):
    data = scan(engine, release, np.full(80, 30 * us), RUBIDIUM, atoms=80, progress=False)
    assert 0.3 < data.survival.mean() < 0.9
    assert float(data.survival.std()) == pytest.approx(float(data.survival_error.mean()), rel=0.22)
    assert float(data.heating.std()) == pytest.approx(float(data.heating_error.mean()), rel=0.22)


def test_a_refusal_names_the_value_before_anything_is_simulated(engine):
    def shift(distance):
        return Sequence.start(SPOT).move(SPOT.shifted(distance), 100 * us)

    def fail(*_):
        pytest.fail("Something was simulated.")

    with pytest.raises(AodlabError, match=r"At distance = 3e\+07 Hz \(number 2 of 2\).*covers 80 to 122 MHz"):
        scan(engine, shift, [1 * MHz, 30 * MHz], RUBIDIUM, name="distance", units="Hz", progress=fail)
    with pytest.raises(AodlabError, match=r"At value = -1 \(number 2 of 2\): The duration is -1 s"):
        scan(engine, move, [100 * us, -1], RUBIDIUM, progress=fail)
    with pytest.raises(ZeroDivisionError, match="At value = 0 "):
        scan(engine, lambda rate: move(1 / rate), [10_000, 0], RUBIDIUM, progress=fail)
    with pytest.raises(AodlabError, match="At value = 'sine'.*not NoneType"):
        scan(engine, lambda _: None, ["sine"], RUBIDIUM)
    for values, message in (([], "0 values"), (1.0, "list of numbers"), ([[1, 2]], "list of numbers")):
        with pytest.raises(AodlabError, match=message):
            scan(engine, move, values, RUBIDIUM)


def test_ctrl_c_stops_the_running_simulations_and_leaves_no_thread(engine):
    def interrupt(*_):
        assert scan_threads()
        signal.raise_signal(signal.SIGINT)

    # Each of the long holds would take minutes.
    with pytest.raises(KeyboardInterrupt):
        scan(engine, Sequence.start(SPOT).hold, [1 * us, 1, 1, 1], RUBIDIUM, atoms=400, progress=interrupt, threads=2)
    assert not scan_threads()


def test_released_atoms_are_recaptured_as_after_ballistic_flight(engine):
    # With a short transit time the light switches almost at once.
    trap = replace(RUBIDIUM, transit=0.1 * us, temperature=20e-6)
    times = np.array([5, 15, 25, 60]) * us
    data = scan(engine, release, times, trap, atoms=1000, progress=False)

    random = np.random.default_rng(1)
    speed = np.sqrt(BOLTZMANN * trap.temperature / trap.mass)
    omegas = 2 * np.pi * np.array([trap.radial_frequency, trap.radial_frequency, trap.axial_frequency])
    velocity = random.normal(0, speed, (50_000, 3))
    start = random.normal(0, speed / omegas, velocity.shape)
    for time, survival, error in zip(times, data.survival.values, data.survival_error.values, strict=True):
        x, y, z = (start + velocity * time).T
        spread = 1 + (z * trap.wavelength / (np.pi * trap.waist**2)) ** 2
        binding = BOLTZMANN * trap.depth / spread * np.exp(-2 * (x**2 + y**2) / (trap.waist**2 * spread))
        expected = np.mean(trap.mass / 2 * (velocity**2).sum(axis=1) < binding)
        assert survival == pytest.approx(expected, abs=3 * error)


def test_atoms_fly_straight_in_darkness_and_a_dark_tone_does_not_carry_them(engine):
    far = SPOT.shifted(2 * MHz)
    sequence = Sequence.start(SPOT).hold(1 * us).ramp(0, 0).move(far.scaled(0), 1 * ms).ramp(far, 0)
    data = follow(engine, sequence, RUBIDIUM, atoms=40)
    assert data.survival == 0
    assert data.end_x.values == pytest.approx(100 * MHz)
    flight = data.z.sel(time=slice(20 * us, 980 * us)).values
    assert np.abs(np.diff(flight, 2, axis=0)).max() < 1e-5 * np.abs(np.diff(flight, axis=0)).max()


def test_a_release_at_the_start_equals_one_after_a_hold_and_a_brief_one_loses_nothing(engine):
    def after_hold(duration):
        return Sequence.start(SPOT).hold(10 * us).release(duration)

    warm = replace(RUBIDIUM, temperature=60e-6)
    first, later = (
        scan(engine, build, [0.4 * us, 10 * us], warm, atoms=800, progress=False) for build in (release, after_hold)
    )
    assert first.survival[0] == later.survival[0] == 1
    assert abs(first.survival[1] - later.survival[1]) < 4 * first.survival_error[1]


def test_a_long_modulation_heats_at_the_parametric_rate(engine):
    # With a short transit time the AODs pass nearly all of it. It multiplies the radial energy by cosh(depth ω t / 2).
    trap = replace(RUBIDIUM, transit=0.1 * us, temperature=2e-8)
    sequence = Sequence.start(SPOT).modulate(0.02, 2 * trap.radial_frequency, 60 / trap.radial_frequency / 2)
    growth = np.cosh(0.02 * 2 * np.pi * 30 / 2)
    data = follow(engine, sequence, trap, atoms=1000)
    assert float(data.heating) == pytest.approx(2 * trap.temperature * (growth - 1), rel=0.15)


def test_a_move_in_many_small_segments_carries_the_atoms_as_a_single_segment_does(engine):
    sequence = Sequence.start(SPOT)
    u = np.linspace(0, 1, 151)[1:]
    for fraction in 10 * u**3 - 15 * u**4 + 6 * u**5:
        sequence = sequence.move(Pattern(Tones((100 + 2.528 * fraction) * MHz, 0.01), SPOT.y), 1 * us, "linear")
    data = follow(engine, sequence, RUBIDIUM, atoms=100)
    assert data.survival == 1
    assert data.end_x.values == pytest.approx(102.528 * MHz)
    assert float(data.heating) == pytest.approx(3.8e-6, rel=0.15)


def test_a_scan_of_releases_may_begin_with_none(engine):
    result = scan(engine, release, [0, 0.3 * ms], RUBIDIUM, atoms=20, progress=False)
    assert result.survival[0] == 1
    assert result.survival[1] < 0.5
    assert abs(result.heating[0]) < 0.01 * RUBIDIUM.temperature
