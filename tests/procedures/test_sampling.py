"""Sampling and fitting on the simulated bench, and the instruments of a real one."""

import shutil
import threading

import numpy as np
import pytest
import xarray as xr
from helpers import FORMATS, python
from PIL import Image

from aodlab import AodlabError, Bench, Engine, fit, read_samples
from aodlab.engine.factory import packaged_calibration
from aodlab.hardware import SavedImages, ThorlabsPM100
from aodlab.procedures import sample


def take(count, bench=None, **options):
    with Engine(bench or Bench.simulated()) as engine:
        return sample(engine, count, **{"progress": False} | options)


def truth(bench, samples):
    return bench.camera.sensor.optics.single_tones(
        [samples.frequency_x.values, samples.frequency_y.values], [samples.power_x.values, samples.power_y.values]
    )


def below_saturation(calibration, samples):
    tables = calibration.dataset
    return samples.isel(
        sample=np.all(
            [
                samples[f"power_{a}"] <= np.interp(samples[f"frequency_{a}"], tables.frequency, tables[f"beta_{a}"])
                for a in "xy"
            ],
            axis=0,
        )
    )


@pytest.fixture(scope="module")
def full_run():
    samples = take(20_000)
    return samples, fit(samples)


def test_20000_samples_predict_fresh_readings_within_the_papers_0_7_percent(full_run):
    fresh = below_saturation(full_run[1], take(1000, Bench.simulated(seed=5), seed=5))
    assert np.percentile(np.abs(full_run[1].predict(fresh) - fresh.efficiency), 95) < 0.007
    assert full_run[1].provenance["held_out_95"] < 0.007 and 13_000 < full_run[1].provenance["samples_used"] < 15_000


def test_2000_samples_match_the_noise_free_bench_within_0_4_percent(full_run):
    calibration = fit(take(2000, Bench.simulated(seed=1), seed=1))
    places = below_saturation(calibration, full_run[0])
    assert np.percentile(np.abs(calibration.predict(places) - truth(Bench.simulated(), places)), 99) < 0.004


def test_the_packaged_calibration_is_what_the_procedure_makes(full_run):
    """To renew it: aodlab run calibrate --out DIR, and copy DIR/calibration.nc to aodlab/simulation/."""
    stored = packaged_calibration()
    assert np.abs(stored.predict(full_run[0]) - full_run[1].predict(full_run[0])).max() < 1e-4


def test_drift_and_lag_are_taken_out_and_the_power_limit_is_kept():
    bench = Bench.simulated(meter_drift=0.05, meter_lag=0.5, meter_noise=0, power_limit=0.6)
    samples = take(1200, bench, reference_every=15)
    error = samples.efficiency / samples.efficiency.sum() * truth(bench, samples).sum() - truth(bench, samples)
    assert np.std(samples.reading / 0.75 - truth(bench, samples)) > 0.02 and np.std(error) < 0.002
    assert 0.59 < max(samples.power_x.max(), samples.power_y.max()) <= 0.6
    assert (samples.source, samples.frequency_x.units, samples.seed) == ("simulated", "Hz", 0)
    with pytest.raises(AodlabError, match="max_power is 0.7; it must be at most 0.6"):
        take(10, bench, max_power=0.7)


def test_a_killed_run_resumes_with_every_sample_it_had_taken(tmp_path):
    code = """
        import os, sys
        from aodlab import Engine, procedures
        kill = lambda done, total: done == 205 and os.kill(os.getpid(), 9)
        procedures.sample(Engine(), 400, path=sys.argv[1], progress=kill)
    """
    path, journal = tmp_path / "s.nc", tmp_path / "s.nc.journal"
    assert python(code, path).wait(100) == -9
    taken = [
        row[3]
        for row in (np.array(line.strip("[]").split(","), float) for line in journal.read_text().splitlines()[1:])
        if row[0] == 0
    ]
    journal.write_text(journal.read_text() + "[0, 0, 17")  # and a line cut short
    with pytest.raises(AodlabError, match="seed = 0, not 1"):
        take(400, path=path, seed=1)
    counts = []
    samples = take(400, path=path, progress=lambda done, _: counts.append(done))
    assert (
        len(taken) == 205
        and counts == list(range(206, 401))
        and samples.reading.values[:205] == pytest.approx(0.75 * np.array(taken))
    )
    assert np.array_equal(samples.frequency_x, take(400).frequency_x) and not journal.exists()
    xr.testing.assert_equal(read_samples(path), samples)


def test_a_journal_of_the_first_format_resumes(tmp_path):
    shutil.copy(FORMATS / "samples-1.nc.journal", tmp_path / "s.nc.journal")
    counts = []
    assert take(8, path=tmp_path / "s.nc", progress=lambda done, _: counts.append(done)).sizes[
        "sample"
    ] == 8 and counts == [6, 7, 8]


@pytest.mark.parametrize("how", ["stop", "interrupt", "blank", "second run"])
def test_a_run_that_is_cut_short_leaves_the_light_off_and_resumes(tmp_path, how):
    stop = threading.Event()

    def cut(done, _):
        if done == 30:
            if how == "interrupt":
                raise KeyboardInterrupt
            {"stop": stop.set, "blank": engine.blank, "second run": lambda: take(50, path=tmp_path / "s.nc")}[how]()

    with Engine() as engine:
        if how == "stop":
            assert sample(engine, 50, path=tmp_path / "s.nc", progress=cut, stop=stop).sizes["sample"] == 30
        else:
            words = {"interrupt": None, "blank": "blanked the light.*resumes", "second run": "Another run is writing"}[
                how
            ]
            with pytest.raises((KeyboardInterrupt, AodlabError), match=words):
                sample(engine, 50, path=tmp_path / "s.nc", progress=cut)
        assert not engine.tap().any()
    samples = take(50, path=tmp_path / "s.nc")
    assert np.abs(samples.efficiency - truth(engine.bench, samples)).max() < 0.015


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        (float("nan"), "returned nan"),
        ("0.3", "no power in watts"),
        (9.9e37, "over range"),
        (300.0, "read 300 W"),
        (TimeoutError("late"), "TimeoutError: late"),
    ],
)
def test_a_meter_that_fails_is_tried_again_and_then_stops_the_run(tmp_path, bad, words):
    bench, calls = Bench.simulated(), []
    real = bench.power_meter.read

    def meter():
        calls.append(None)
        if len(calls) == 10 or len(calls) > 20:
            if isinstance(bad, Exception):
                raise bad
            return bad
        return real()

    bench.power_meter = meter
    with pytest.raises(AodlabError, match=f"{words}.*3 times in a row.*resumes"):
        take(30, bench, path=tmp_path / "s.nc")
    assert len((tmp_path / "s.nc.journal").read_text().splitlines()) == 1 + 2 + 13


def test_a_dark_bench_is_noticed_at_once():
    bench = Bench.simulated()
    bench.power_meter = lambda: 0.0
    with pytest.raises(AodlabError, match="sees no light"):
        take(1000, bench)


def pm100(tmp_path, answer, identity="Thorlabs,PM100D,P0000001,2.8.0", wavelength=800e-9, **options):
    reply = f', r: "{answer}"' if answer else ""
    (tmp_path / "meter.yaml").write_text(f"""
spec: "1.0"
devices:
  meter:
    eom: {{USB INSTR: {{q: "\\n", r: "\\n"}}}}
    dialogues: [{{q: "*IDN?", r: "{identity}"}}, {{q: "SENS:POW:UNIT W"}}, {{q: "MEAS:POW?"{reply}}}]
    properties:
      wavelength:
        default: 635.0
        getter: {{q: "SENS:CORR:WAV?", r: "{{:.6E}}"}}
        setter: {{q: "SENS:CORR:WAV {{:.1f}}"}}
        specs: {{min: 400, max: 1100, type: float}}
      averages:
        default: 3000
        getter: {{q: "SENS:AVER:COUN?", r: "{{:d}}"}}
        setter: {{q: "SENS:AVER:COUN {{:d}}"}}
        specs: {{min: 1, max: 5000, type: int}}
      automatic:
        default: 0
        getter: {{q: "SENS:POW:RANG:AUTO?", r: "{{:d}}"}}
        setter: {{q: "SENS:POW:RANG:AUTO {{:d}}"}}
        specs: {{min: 0, max: 1, type: int}}
      range:
        default: 0.001
        getter: {{q: "SENS:POW:RANG:UPP?", r: "{{:.6E}}"}}
        setter: {{q: "SENS:POW:RANG:UPP {{:.6f}}"}}
        specs: {{min: 0, max: 2, type: float}}
resources:
  USB0::0x1313::0x8078::P0000001::INSTR: {{device: meter}}
""")
    return ThorlabsPM100(
        "USB0::0x1313::0x8078::P0000001::INSTR",
        wavelength,
        timeout=0.2,
        library=f"{tmp_path / 'meter.yaml'}@sim",
        **options,
    )


@pytest.mark.parametrize(
    ("options", "wanted"), [({}, [30, 1, 0.001]), ({"averages": 5, "most_power": 0.8}, [5, 0, 0.8])]
)
def test_a_thorlabs_meter_does_not_keep_its_last_users_range_and_averaging(tmp_path, options, wanted):
    meter = pm100(tmp_path, "0.1", **options)
    meter.read()
    assert [meter._ask(f"SENS:{name}?") for name in ("AVER:COUN", "POW:RANG:AUTO", "POW:RANG:UPP")] == wanted


def test_a_thorlabs_meter_reads_watts(tmp_path):
    assert pm100(tmp_path, "3.21E-01").read() == 0.321


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"answer": "9.9E37"}, "over range"),
        ({"answer": None}, "did not answer within 0.2 s"),
        ({"answer": "ERR"}, "no number"),
        ({"answer": "1", "identity": "Other"}, "no Thorlabs"),
        ({"answer": "1", "wavelength": 1550e-9}, "stays at 635 nm"),
        ({"answer": "1", "most_power": 5}, "range ends at 0.001 W"),
        ({"answer": "1", "averages": 9000}, "averages 3000 samples"),
    ],
)
def test_a_thorlabs_meter_says_what_is_wrong(tmp_path, options, words):
    with pytest.raises(AodlabError, match=words):
        pm100(tmp_path, **options).read()


def test_saved_images_and_functions_serve_as_cameras(tmp_path):
    for number in (10, 2):
        Image.fromarray(np.full((2, 3), 1000 * number, np.uint16)).save(
            tmp_path / f"shot{number}.{'png' if number == 2 else 'tif'}"
        )
    bench = Bench.simulated()
    bench.camera = SavedImages(tmp_path)
    assert [bench.camera.snap()[0, 0] for _ in range(2)] == [2000, 10_000]
    with pytest.raises(AodlabError, match="have been used"):
        bench.camera.snap()
    threading.Timer(0.3, np.save, (tmp_path / "new.npy", np.eye(2))).start()
    assert SavedImages(tmp_path, wait=30).snap().tolist() == [[1, 0], [0, 1]]
    bench.camera = lambda: np.full((2, 2, 3), 7)
    assert bench.camera.snap().tolist() == [[7, 7], [7, 7]]
