"""The paper's measurements on the simulated bench."""

from dataclasses import replace

import numpy as np
import pytest

from aodlab import AodlabError, Bench, Engine, MHz, Pattern, procedures
from aodlab.procedures.spots import brightest


@pytest.fixture
def fitted():
    """The packaged calibration, which was fitted to samples."""
    with Engine(backend="cpu") as engine:
        yield engine


def test_flatness_is_as_good_as_the_papers(fitted):
    data = procedures.flatness(fitted, 400, progress=False)
    assert data.error <= 0.008 and data.error_off > 5 * data.error
    assert data.span_80 >= 33 * MHz and data.span_70 >= 37 * MHz and data.span_60 >= 40 * MHz


def test_flatness_keeps_the_papers_target_where_only_a_few_places_fall_short():
    with Engine() as default:
        assert procedures.flatness(default, 20, progress=False).target.max() == pytest.approx(0.8)


def test_crosstalk_is_as_good_as_the_papers(fitted):
    data = procedures.crosstalk(fitted, 100, progress=False)
    assert (
        data.error <= 0.005
        and data.worst <= 0.01
        and data.highest_off - data.lowest_off == pytest.approx(0.12, abs=0.03)
    )


def test_crosstalk_notices_a_missing_beam_block(fitted):
    fitted.bench.power_meter = fitted.bench.power_meter.read
    with pytest.raises(AodlabError, match="beam block is not in place"):
        procedures.crosstalk(fitted, progress=False)


def test_the_array_is_as_good_as_the_papers(fitted):
    data = procedures.array(fitted)
    assert abs(data.efficiency - 0.5) <= 0.005 and data.spread <= 0.053 and data.spread_off > 2 * data.spread


def test_the_ghost_is_the_papers_and_optimised_phases_take_it_under_33_db(fitted):
    assert abs(procedures.intermodulation(fitted).ghost_db + 23) <= 3
    assert procedures.intermodulation(fitted, phases="optimised").ghost_db <= -33


def test_equalising_reaches_1_8_percent_on_a_mirrored_camera_and_the_trim_is_saved(fitted, tmp_path):
    upright = fitted.bench.camera
    fitted.bench.camera = lambda: upright.snap().T[::-1]
    trimmed, data = procedures.equalise(
        fitted, Pattern.grid(50, 50, spacing=0.75 * MHz, center=101 * MHz, efficiency=0.5), 3
    )
    assert data.spread <= 0.018 < data.spread_before and float(data["floor"]) == pytest.approx(0.012, abs=0.001)
    loaded = Pattern.load(trimmed.save(tmp_path / "p.json"))
    fitted.show(loaded).wait()
    power = procedures.find_spots(upright.snap(), loaded).power
    assert power.std() / power.mean() <= 0.018


def test_equalising_takes_any_value_for_each_spot(fitted):
    response = np.outer([1.0, 1.2], [0.8, 1.0, 1.1])

    def depths(pattern):
        x, y = pattern.trim or (np.ones(3), np.ones(2))
        return np.where([[1, 1, 0], [1, 1, 1]], 1e-3 * response * np.outer(y, x), np.nan)

    trimmed, data = procedures.equalise(
        fitted, Pattern.grid(3, 2, spacing=5e6, center=1e8, efficiency=0.2), 5, measure=depths
    )
    assert data.spread < 1e-3 and np.array(trimmed.trim[0]) * [0.8, 1.0, 1.1] == pytest.approx(
        trimmed.trim[0][1], rel=2e-3
    )
    assert replace(trimmed, trim=None).efficiency == pytest.approx(0.2)


def test_the_same_seed_gives_the_same_metrics():
    def run(seed):
        with Engine(Bench.simulated(seed=seed)) as engine:
            yield procedures.intermodulation(engine)
            yield procedures.crosstalk(engine, 8, progress=False)
            yield procedures.raster(engine, lines=12)

    first = list(run(1))
    assert all(a.equals(b) for a, b in zip(first, run(1), strict=True))
    with Engine(Bench.simulated(seed=2)) as engine:
        assert not first[0].equals(procedures.intermodulation(engine))


@pytest.mark.parametrize("place", [(700.3, 412.6), (9.5, 880.2), (1190.0, 8.4)])
def test_the_brightest_spot_is_found_beside_a_hot_pixel_and_a_dimmer_spot(place):
    rows, columns = np.mgrid[:900, :1200]
    image = np.random.default_rng(0).normal(100, 3, rows.shape)
    for (column, row), height in ((place, 900), ((300, 300), 600)):
        image += height * np.exp(-((columns - column) ** 2 + (rows - row) ** 2) / 18)
    image[600, 200] = 60_000
    assert brightest(image) == pytest.approx(place, abs=0.1)


def test_latency_on_the_wall_clock_is_measured_and_no_less_than_the_buffer():
    with Engine(Bench.simulated(clock="wall", sample_rate=20e6, band=(2e6, 4e6), blocks=150)) as engine:
        data = procedures.latency(engine, 20, progress=False)
    assert data.total_is == "measured" and float(data.buffer_most) == 150 * 65536 / 20e6
    assert (
        data["median"] > 0.9 * data.buffer_least
        and "(measured)" in data.software.long_name
        and "(computed)" in data.buffer_most.long_name
    )
