"""Sampling and fitting on the simulated bench, including runs that are interrupted."""

import json
import shutil
import signal
import threading

import numpy as np
import pytest
import xarray as xr
from helpers import FORMATS, start_python

from aodlab import AodlabError, Bench, Engine, fit, read_samples
from aodlab.engine.factory import packaged_calibration
from aodlab.procedures import sample

INPUT_WATTS = 0.75  # of the simulated bench


def take_samples(count, bench=None, progress=False, **options):
    with Engine(bench or Bench.simulated()) as engine:
        return sample(engine, count, progress=progress, **options)


def true_efficiency(bench, samples):
    """Return what the simulated bench gives for these samples' tones, without noise."""
    frequencies = [samples.frequency_x.values, samples.frequency_y.values]
    powers = [samples.power_x.values, samples.power_y.values]
    return bench.camera.sensor.optics.single_tone_efficiency(frequencies, powers)


def select_below_saturation(calibration, samples):
    tables = calibration.dataset
    is_below = np.ones(samples.sizes["sample"], bool)
    for axis in "xy":
        saturation_power = np.interp(samples[f"frequency_{axis}"], tables.frequency, tables[f"beta_{axis}"])
        is_below &= samples[f"power_{axis}"].values <= saturation_power
    return samples.isel(sample=is_below)


@pytest.fixture(scope="module")
def full_samples():
    return take_samples(20_000)


@pytest.fixture(scope="module")
def full_calibration(full_samples):
    return fit(full_samples)


def test_20000_samples_predict_fresh_readings_within_the_papers_0_7_percent(full_calibration):
    fresh = select_below_saturation(full_calibration, take_samples(1000, Bench.simulated(seed=5), seed=5))
    assert np.percentile(np.abs(full_calibration.predict(fresh) - fresh.efficiency), 95) < 0.007
    assert full_calibration.provenance["held_out_95"] < 0.007
    assert 13_000 < full_calibration.provenance["samples_used"] < 15_000


def test_2000_samples_match_the_noise_free_bench_within_0_4_percent(full_samples):
    calibration = fit(take_samples(2000, Bench.simulated(seed=1), seed=1))
    points = select_below_saturation(calibration, full_samples)
    errors = calibration.predict(points) - true_efficiency(Bench.simulated(), points)
    assert np.percentile(np.abs(errors), 99) < 0.004


def test_the_packaged_calibration_is_what_the_procedure_makes(full_samples, full_calibration):
    """To renew it, run `aodlab run calibrate --out DIR`, and copy DIR/calibration.nc to aodlab/simulation/."""
    differences = packaged_calibration().predict(full_samples) - full_calibration.predict(full_samples)
    assert np.abs(differences).max() < 1e-4


def test_drift_and_lag_are_corrected_and_the_power_limit_is_respected():
    bench = Bench.simulated(meter_drift=0.05, meter_lag=0.5, meter_noise=0, power_limit=0.6)
    samples = take_samples(1200, bench, reference_every=15)
    truth = true_efficiency(bench, samples)
    # The correction removes the gain's variation, but cannot know the gain's mean.
    rescaled = samples.efficiency / samples.efficiency.sum() * truth.sum()
    assert np.std(samples.reading / INPUT_WATTS - truth) > 0.02
    assert np.std(rescaled - truth) < 0.002
    assert 0.59 < max(samples.power_x.max(), samples.power_y.max()) <= 0.6
    assert (samples.source, samples.frequency_x.units, samples.seed) == ("simulated", "Hz", 0)
    with pytest.raises(AodlabError, match="max_power is 0.7; it must be at most 0.6"):
        take_samples(10, bench, max_power=0.7)


def test_a_killed_run_resumes_with_every_sample_it_had_taken(tmp_path):
    code = """
        import os, signal, sys
        from aodlab import Engine, procedures

        def kill_after_205_samples(done, total):
            if done == 205:
                os.kill(os.getpid(), signal.SIGKILL)

        procedures.sample(Engine(), 400, path=sys.argv[1], progress=kill_after_205_samples)
    """
    path = tmp_path / "samples.nc"
    journal = tmp_path / "samples.nc.journal"
    assert start_python(code, path).wait(100) == -signal.SIGKILL
    rows = [json.loads(line) for line in journal.read_text().splitlines()[1:]]
    # Rows of kind 0 are samples. The others are baselines and references.
    readings = np.array([reading for kind, _, _, reading, *_ in rows if kind == 0])
    assert len(readings) == 205

    incomplete_line = "[0, 0, 17"
    journal.write_text(journal.read_text() + incomplete_line)
    with pytest.raises(AodlabError, match="seed = 0, not 1"):
        take_samples(400, path=path, seed=1)
    counts = []
    samples = take_samples(400, path=path, progress=lambda done, _: counts.append(done))
    assert counts == list(range(206, 401))
    assert samples.reading.values[:205] == pytest.approx(INPUT_WATTS * readings)
    assert np.array_equal(samples.frequency_x, take_samples(400).frequency_x)
    assert not journal.exists()
    xr.testing.assert_equal(read_samples(path), samples)


def test_a_journal_of_the_first_format_resumes(tmp_path):
    shutil.copy(FORMATS / "samples-1.nc.journal", tmp_path / "samples.nc.journal")
    counts = []
    samples = take_samples(8, path=tmp_path / "samples.nc", progress=lambda done, _: counts.append(done))
    assert samples.sizes["sample"] == 8
    assert counts == [6, 7, 8]


@pytest.mark.parametrize(
    ("cause", "message"),
    [
        ("stop", None),
        ("interrupt", None),
        ("blank", "blanked the light.*resumes"),
        ("second run", "Another run is writing"),
    ],
)
def test_a_run_that_ends_early_leaves_the_light_off_and_resumes(tmp_path, cause, message):
    path = tmp_path / "samples.nc"
    stop = threading.Event()

    def end_after_30_samples(done, _):
        if done != 30:
            return
        if cause == "stop":
            stop.set()
        elif cause == "interrupt":
            raise KeyboardInterrupt
        elif cause == "blank":
            engine.blank()
        else:
            take_samples(50, path=path)

    with Engine() as engine:
        if cause == "stop":
            assert sample(engine, 50, path=path, progress=end_after_30_samples, stop=stop).sizes["sample"] == 30
        else:
            with pytest.raises((KeyboardInterrupt, AodlabError), match=message):
                sample(engine, 50, path=path, progress=end_after_30_samples)
        assert not engine.tap().any()
    samples = take_samples(50, path=path)
    assert np.abs(samples.efficiency - true_efficiency(engine.bench, samples)).max() < 0.015


@pytest.mark.parametrize(
    ("failure", "message"),
    [
        (float("nan"), "returned nan"),
        ("0.3", "no power in watts"),
        (9.9e37, "over range"),
        (300.0, "read 300 W"),
        (TimeoutError("late"), "TimeoutError: late"),
    ],
)
def test_a_failed_reading_is_retried_and_repeated_failures_stop_the_run(tmp_path, failure, message):
    bench = Bench.simulated()
    read_watts = bench.power_meter.read
    call_count = 0

    def fail_once_and_then_for_good():
        nonlocal call_count
        call_count += 1
        if call_count == 10 or call_count > 20:
            if isinstance(failure, Exception):
                raise failure
            return failure
        return read_watts()

    bench.power_meter = fail_once_and_then_for_good
    with pytest.raises(AodlabError, match=f"{message}.*3 times in a row.*resumes"):
        take_samples(30, bench, path=tmp_path / "samples.nc")
    # The journal holds its header, a baseline and a reference of three readings each, and 13 samples.
    assert len((tmp_path / "samples.nc.journal").read_text().splitlines()) == 1 + 2 + 13


def test_a_dark_bench_is_noticed_at_once():
    bench = Bench.simulated()
    bench.power_meter = lambda: 0.0
    with pytest.raises(AodlabError, match="sees no light"):
        take_samples(1000, bench)
