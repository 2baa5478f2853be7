"""The paper's measurements on the simulated bench."""

from dataclasses import replace

import numpy as np
import pytest

from aodlab import AodlabError, Bench, Engine, MHz, Pattern, procedures


@pytest.fixture
def engine():
    """An engine with the packaged calibration, which was fitted to noisy samples."""
    with Engine(backend="cpu") as engine:
        yield engine


def test_flatness_is_as_good_as_in_the_paper(engine):
    data = procedures.flatness(engine, 400, progress=False)
    assert data.error <= 0.008
    assert data.error_off > 5 * data.error
    assert data.span_80 >= 33 * MHz
    assert data.span_70 >= 37 * MHz
    assert data.span_60 >= 40 * MHz


def test_flatness_keeps_the_papers_target_when_only_a_few_positions_cannot_reach_it():
    with Engine() as engine:
        assert procedures.flatness(engine, 20, progress=False).target.max() == pytest.approx(0.8)


def test_crosstalk_is_as_good_as_in_the_paper(engine):
    data = procedures.crosstalk(engine, 100, progress=False)
    assert data.error <= 0.005
    assert data.worst <= 0.01
    assert data.highest_off - data.lowest_off == pytest.approx(0.12, abs=0.03)


def test_crosstalk_notices_a_missing_beam_block(engine):
    # The procedure cannot place a simulated beam block in front of a meter that is a plain function.
    engine.bench.power_meter = engine.bench.power_meter.read
    with pytest.raises(AodlabError, match="beam block is not in place"):
        procedures.crosstalk(engine, progress=False)


def test_the_array_is_as_good_as_in_the_paper(engine):
    data = procedures.array(engine)
    assert abs(data.efficiency - 0.5) <= 0.005
    assert data.spread <= 0.053
    assert data.spread_off > 2 * data.spread


def test_the_ghost_matches_the_paper_and_optimised_phases_lower_it_by_10_db(engine):
    assert abs(procedures.intermodulation(engine).ghost_db + 23) <= 3
    assert procedures.intermodulation(engine, phases="optimised").ghost_db <= -33


def test_equalising_reaches_1_8_percent_on_a_mirrored_camera_and_the_trim_is_saved(engine, tmp_path):
    upright_camera = engine.bench.camera
    engine.bench.camera = lambda: upright_camera.snap().T[::-1]
    pattern = Pattern.grid(50, 50, spacing=0.75 * MHz, center=101 * MHz, efficiency=0.5)
    trimmed, data = procedures.equalise(engine, pattern, 3)
    assert data.spread <= 0.018 < data.spread_before
    assert float(data["floor"]) == pytest.approx(0.012, abs=0.001)

    loaded = Pattern.load(trimmed.save(tmp_path / "pattern.json"))
    engine.show(loaded).wait()
    power = procedures.find_spots(upright_camera.snap(), loaded).power
    assert power.std() / power.mean() <= 0.018


def test_equalising_accepts_the_users_own_measure_with_a_missing_reading(engine):
    column_response = np.array([0.8, 1.0, 1.1])
    response = np.outer([1.0, 1.2], column_response)

    def measure_depths(pattern):
        x_trim, y_trim = pattern.trim or (np.ones(3), np.ones(2))
        depths = 1e-3 * response * np.outer(y_trim, x_trim)
        depths[0, 2] = np.nan
        return depths

    pattern = Pattern.grid(3, 2, spacing=5 * MHz, center=100 * MHz, efficiency=0.2)
    trimmed, data = procedures.equalise(engine, pattern, 5, measure=measure_depths)
    x_trim = np.array(trimmed.trim[0])
    assert data.spread < 1e-3
    assert x_trim * column_response == pytest.approx(x_trim[1], rel=2e-3)
    assert replace(trimmed, trim=None).efficiency == pytest.approx(0.2)


def test_the_same_seed_gives_the_same_metrics():
    def run_procedures(seed):
        with Engine(Bench.simulated(seed=seed)) as engine:
            return [
                procedures.intermodulation(engine),
                procedures.crosstalk(engine, 8, progress=False),
                procedures.raster(engine, lines=12),
            ]

    results = run_procedures(seed=1)
    for first, second in zip(results, run_procedures(seed=1), strict=True):
        assert first.equals(second)
    with Engine(Bench.simulated(seed=2)) as engine:
        assert not results[0].equals(procedures.intermodulation(engine))


def test_latency_on_the_wall_clock_is_measured_and_is_at_least_the_buffers_delay():
    with Engine(Bench.simulated(clock="wall", sample_rate=20e6, band=(2e6, 4e6), blocks=150)) as engine:
        data = procedures.latency(engine, 20, progress=False)
    assert data.total_is == "measured"
    assert float(data.buffer_most) == 150 * 65536 / 20e6
    assert data["median"] > 0.9 * data.buffer_least
    assert "(measured)" in data.software.long_name
    assert "(computed)" in data.buffer_most.long_name


def test_transport_takes_whole_numbers_that_are_floats():
    with Engine() as engine:
        data = procedures.transport(
            engine, 3.0, shots=2.0, rounds=1.0, image=lambda _: np.ones((3, 3), bool), progress=False
        )
    assert data.after.shape == (2, 3, 3)
