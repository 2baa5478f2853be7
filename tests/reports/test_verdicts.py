"""Every verdict can fail. Each notebook's own code and limits run on a bench with the fault that it should find."""

import json
import runpy

import nbformat
import numpy as np
import pytest

from aodlab import Bench, Engine, notebooks, procedures

pytestmark = [pytest.mark.notebooks, pytest.mark.filterwarnings("ignore::aodlab.AodlabWarning")]

CHANGED_AODS = {"saturation_power": 0.7}  # The packaged calibration no longer describes these.
SMALL_ARRAY = {"tones": 8, "rounds": 1, "efficiency": 0.2}


def run_notebook(tmp_path, monkeypatch, name, fault, **parameters):
    """Run a notebook's code as a script, without its figures, and return its metrics.

    `fault` is either keywords for `Bench.simulated`, or a function that spoils the bench that it is given.
    """
    make_bench = Bench.simulated

    def make_faulty_bench(**options):
        if not callable(fault):
            return make_bench(**options | fault)
        bench = make_bench(**options)
        fault(bench)
        return bench

    monkeypatch.setattr(Bench, "simulated", make_faulty_bench)
    notebook = nbformat.read(notebooks.FOLDER / f"{name}.ipynb", 4)
    defaults, *sources = [cell.source for cell in notebook.cells if cell.cell_type == "code"]
    overrides = [f"{key} = {value!r}" for key, value in (parameters | {"out": str(tmp_path / "out")}).items()]
    measurement = [source for source in sources if "plots.show" not in source]
    (tmp_path / "run.py").write_text("\n".join([defaults, *overrides, *measurement]))
    runpy.run_path(tmp_path / "run.py")
    return json.loads((tmp_path / "out" / "metrics.json").read_text())


def make_camera_gain_uneven(bench):
    camera = bench.camera
    pixel_count = len(camera.sensor.edges(1)) - 1
    ripple = np.sin(np.arange(pixel_count) / 23)
    bench.camera = lambda: camera.snap() * (1 + 0.3 * np.outer(ripple, ripple))


@pytest.mark.parametrize(
    ("name", "fault", "parameters", "metric", "limit"),
    [
        ("calibrate", {"meter_noise": 0.05}, {"samples": 600}, "residual", 0.007),
        ("linearity", CHANGED_AODS, {"points": 6}, "error", 0.01),
        ("flatness", CHANGED_AODS, {"samples": 30}, "error", 0.008),
        ("crosstalk", CHANGED_AODS, {"samples": 8}, "error", 0.005),
        ("array", {"ripple": 0.15}, {"tones": 12, "spacing": 3e6}, "spread", 0.053),
        ("intermodulation", {"headroom": 0.6}, {}, "ghost_db", -20),
        ("raster", {"ripple": 0.4}, {"lines": 60}, "grey_error", 0.08),
        ("equalise", make_camera_gain_uneven, SMALL_ARRAY, "spread", 0.018),
        ("latency", {"blocks": 1000}, {"requests": 5, "max_software": 1}, "median", 0.06),
        ("transport", {}, {"tones": 5, "shots": 2, "speed": 1e18}, "filling", 0.99),
        ("transport", {}, {"tones": 5, "shots": 2, "speed": 1e11}, "filling", 0.99),
    ],
)
def test_a_fault_takes_its_metric_beyond_the_limit(tmp_path, monkeypatch, name, fault, parameters, metric, limit):
    metrics = run_notebook(tmp_path, monkeypatch, name, fault, **parameters)
    assert metrics["verdict"] == "fail"
    if metric == "filling":
        assert metrics[metric] <= limit
    else:
        assert metrics[metric] > limit


def test_equalising_fails_and_gives_no_spread_when_only_one_spot_has_a_reading(tmp_path, monkeypatch):
    values = np.full((8, 8), np.nan)
    values[2, 3] = 1
    equalise = procedures.equalise
    monkeypatch.setattr(procedures, "equalise", lambda *arguments: equalise(*arguments, measure=lambda _: values))
    metrics = run_notebook(tmp_path, monkeypatch, "equalise", {}, **SMALL_ARRAY)
    assert (metrics["verdict"], metrics["spread"], metrics["measured"]) == ("fail", None, 1 / 64)


def test_flatness_lowers_its_targets_for_aods_that_cannot_reach_80_percent(tmp_path, monkeypatch):
    weak_aods = {"transmission": 0.7}
    with Engine(Bench.simulated(**weak_aods)) as engine:
        procedures.calibrate(engine, 2500, progress=False)
        path = str(engine.calibration.save(tmp_path / "weak.nc"))
    metrics = run_notebook(tmp_path, monkeypatch, "flatness", weak_aods, samples=150, calibration=path)
    assert metrics["verdict"] == "pass"
    assert metrics["error"] < 0.004
