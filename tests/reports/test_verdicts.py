"""Every verdict can fail: each notebook's own code and limits, on a bench with the fault that it is there to find."""

import json
import runpy

import nbformat
import numpy as np
import pytest

from aodlab import Bench, notebooks

pytestmark = [pytest.mark.notebooks, pytest.mark.filterwarnings("ignore::aodlab.AodlabWarning")]
STALE = {"saturation_power": 0.7}  # the AODs have changed since they were calibrated


def outcome(tmp_path, monkeypatch, name, fault, **parameters):
    """`fault` is the simulated bench's own keywords, or a function that spoils a bench."""
    simulated = Bench.simulated

    def faulty(**keys):
        bench = simulated(**keys | ({} if callable(fault) else fault))
        return fault(bench) or bench if callable(fault) else bench

    monkeypatch.setattr(Bench, "simulated", faulty)
    cells = [c.source for c in nbformat.read(notebooks.FOLDER / f"{name}.ipynb", 4).cells if c.cell_type == "code"]
    settings = "\n".join(f"{key} = {value!r}" for key, value in (parameters | {"out": str(tmp_path / "out")}).items())
    (tmp_path / "run.py").write_text("\n".join([cells[0], settings, *(c for c in cells[1:] if "plots.show" not in c)]))
    runpy.run_path(tmp_path / "run.py")
    return json.loads((tmp_path / "out" / "metrics.json").read_text())


def blotchy(bench):
    camera = bench.camera
    wave = np.sin(np.arange(len(camera.sensor.edges(1)) - 1) / 23)
    bench.camera = lambda: camera.snap() * (1 + 0.3 * np.outer(wave, wave))


SMALL = {"tones": 8, "rounds": 1, "efficiency": 0.2}


@pytest.mark.parametrize(
    ("name", "fault", "parameters", "metric", "beyond"),
    [
        ("calibrate", {"meter_noise": 0.05}, {"samples": 600}, "residual", 0.007),
        ("linearity", STALE, {"points": 6}, "error", 0.01),
        ("flatness", STALE, {"samples": 30}, "error", 0.008),
        ("crosstalk", STALE, {"samples": 8}, "error", 0.005),
        ("array", {"ripple": 0.15}, {"tones": 12, "spacing": 3e6}, "spread", 0.053),
        ("intermodulation", {"headroom": 0.6}, {}, "ghost_db", -20),
        ("raster", {"ripple": 0.4}, {"lines": 60}, "grey_error", 0.08),
        ("equalise", blotchy, SMALL, "spread", 0.018),
        ("latency", {"blocks": 1000}, {"requests": 5, "max_software": 1}, "median", 0.06),
        ("transport", {}, {"tones": 5, "shots": 2, "speed": 1e18}, "filling", 0.99),
        ("transport", {}, {"tones": 5, "shots": 2, "speed": 1e11}, "filling", 0.99),
    ],
)
def test_a_fault_fails(tmp_path, monkeypatch, name, fault, parameters, metric, beyond):
    found = outcome(tmp_path, monkeypatch, name, fault, **parameters)
    assert found["verdict"] == "fail"
    assert (found[metric] > beyond) != (metric == "filling")


def test_one_reading_in_sixty_four_tells_no_spread(tmp_path, monkeypatch):
    from aodlab import procedures

    values = np.full((8, 8), np.nan)
    values[2, 3] = 1
    equalise = procedures.equalise
    monkeypatch.setattr(procedures, "equalise", lambda *given: equalise(*given, measure=lambda _: values))
    found = outcome(tmp_path, monkeypatch, "equalise", {}, **SMALL)
    assert (found["verdict"], found["spread"], found["measured"]) == ("fail", None, 1 / 64)


def test_aods_that_cannot_reach_80_percent_are_judged_on_what_they_can(tmp_path, monkeypatch):
    from aodlab import Engine, procedures

    weak = {"transmission": 0.7}
    with Engine(Bench.simulated(**weak)) as engine:
        procedures.calibrate(engine, 2500, progress=False)
        path = str(engine.calibration.save(tmp_path / "weak.nc"))
    found = outcome(tmp_path, monkeypatch, "flatness", weak, samples=150, calibration=path)
    assert found["verdict"] == "pass" and found["error"] < 0.004
