"""The paper's measurements on the simulated bench, and the notebooks that run them."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import nbformat
import numpy as np
import pytest
import xarray as xr
from browser import chromium
from helpers import command

from aodlab import AodlabError, Bench, Engine, MHz, Pattern, notebooks, procedures

DOCS = Path(__file__).parent.parent / "docs"
SMALL = [
    "calibrate.samples 1000",
    "flatness.samples 150",
    "crosstalk.samples 24",
    "points 8",
    "array.tones 12",
    "array.max_spread 0.15",
    "array.max_error 0.04",
    "requests 50",
    "max_software 1",
    "lines 24",
    "max_grey_error 0.3",
]


def options(*pairs):
    return [word for pair in pairs for word in ("-p", *pair.split(" ", 1))]


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


@pytest.fixture
def fitted():
    """The packaged calibration, which was fitted to samples."""
    with Engine(backend="cpu") as engine:
        yield engine


def test_flatness_is_as_good_as_the_papers(fitted):
    data = procedures.flatness(fitted, 400, progress=False)
    assert data.error <= 0.008 and data.error_off > 5 * data.error
    assert data.span_80 >= 33 * MHz and data.span_70 >= 37 * MHz and data.span_60 >= 40 * MHz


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
            return [
                procedures.intermodulation(engine),
                procedures.crosstalk(engine, 8, progress=False),
                procedures.raster(engine, lines=12),
            ]

    first = run(1)
    assert all(a.equals(b) for a, b in zip(first, run(1), strict=True)) and not first[0].equals(run(2)[0])


def test_latency_on_the_wall_clock_is_measured_and_no_less_than_the_buffer():
    with Engine(Bench.simulated(clock="wall", sample_rate=20e6, band=(2e6, 4e6), blocks=150)) as engine:
        data = procedures.latency(engine, 20, progress=False)
    assert data.total_is == "measured" and float(data.buffer_most) == 150 * 65536 / 20e6
    assert (
        data["median"] > 0.9 * data.buffer_least
        and "(measured)" in data.software.long_name
        and "(computed)" in data.buffer_most.long_name
    )


@pytest.fixture(scope="module")
def validation(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "a {run} of µ"
    done = command("run", "validate", *options(*SMALL), "--out", folder)
    assert done.returncode == 0, done.stdout + done.stderr
    return folder


def test_validation_runs_every_notebook_and_keeps_its_files(validation):
    for name in ("calibrate", "linearity", "flatness", "crosstalk", "array", "intermodulation", "latency", "raster"):
        assert {"data.nc", "metrics.json", "notebook.ipynb", "report.html"} <= {
            f.name for f in (validation / name).iterdir()
        }
        assert metrics(validation)[f"{name}_verdict"] == metrics(validation / name)["verdict"] == "pass"
    assert {"ghost_db", "efficiency", "spread"} <= metrics(validation / "intermodulation").keys()
    with xr.open_dataset(validation / "array" / "data.nc") as data:
        assert (data.source, data.seed, float(data.spread)) == ("simulated", 0, metrics(validation / "array")["spread"])
        from aodlab import Calibration

        assert data.attrs["parent"] == Calibration.load(validation / "calibrate" / "calibration.nc")._digest


@pytest.mark.browser
def test_reports_open_offline_with_their_figures_and_can_be_rebuilt(validation):
    for file in ("report.html", "notebook.ipynb"):
        (validation / "array" / file).rename(validation / f"array-{file}")
    assert command("report", validation / "array").returncode == 0
    with chromium() as (page, problems):
        for report in validation.glob("**/report.html"):
            page.goto(report.as_uri())
            text = page.inner_text("body")
            assert text.startswith("PASS") and "Simulated." in text and "Provenance" in text and "import " not in text
            if report.parent != validation:
                page.locator("canvas").first.wait_for()
        assert not problems
    (validation / "array-notebook.ipynb").rename(validation / "array" / "notebook.ipynb")


def test_a_calibration_from_another_bench_fails_validation(validation, tmp_path):
    settings = options(
        f"bench {DOCS / 'benches' / 'simulated.toml'}",
        f"calibration {validation / 'calibrate' / 'calibration.nc'}",
        "samples 40",
        "skip linearity,crosstalk,array,intermodulation,latency,raster",
    )
    assert command("run", "validate", *settings, "--out", tmp_path).returncode == 1
    assert (
        metrics(tmp_path)["verdict"] == metrics(tmp_path)["flatness_verdict"] == "fail"
        and (tmp_path / "flatness" / "data.nc").exists()
    )


def test_mistakes_are_refused_before_anything_is_written(validation, tmp_path):
    before = (validation / "array" / "metrics.json").read_bytes()
    for words, message in (
        (["array", "-p", "tone", "3"], "Did you mean 'tones'"),
        (["aray"], "Did you mean 'array'"),
        (["array", "-p", "tones", "many"], "must be a number"),
        (["validate", "-p", "array.phase", "x"], "Did you mean 'array.phases'"),
        (["array", "--out", validation / "array"], "never overwritten"),
    ):
        done = command("run", "--out", tmp_path / "new", *words)
        assert done.returncode == 2 and message in done.stderr, done
    assert not (tmp_path / "new").exists() and (validation / "array" / "metrics.json").read_bytes() == before


def test_an_error_keeps_the_notebook_and_text_stays_text(tmp_path):
    text = "\"); open('made', 'w'); (\"<img src=x onerror=alert(1)>\n{x}"
    assert command("run", "array", "-p", "phases", text, "--out", "out", cwd=tmp_path).returncode == 2
    assert (
        metrics(tmp_path / "out")["verdict"] == "error" and "no kind of phases" in metrics(tmp_path / "out")["message"]
    )
    assert "AodlabError" in (tmp_path / "out" / "notebook.ipynb").read_text() and not (tmp_path / "made").exists()
    page = (tmp_path / "out" / "report.html").read_text()
    assert "&lt;img src=x" in page and "<img src=x" not in page


def test_readings_outlive_a_measurement_that_fails(tmp_path):
    from aodlab.reports import Run

    with pytest.raises(KeyboardInterrupt), Run("linearity", tmp_path).engine() as engine:

        def interrupt(done, _):
            if done == 5:
                raise KeyboardInterrupt

        procedures.linearity(engine, progress=interrupt)
    assert len((tmp_path / "readings.jsonl").read_text().splitlines()) == 1 + 5


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("equalise", ["tones 8", "rounds 2", "max_spread 0.1", "efficiency 0.2"]),
        ("transport", ["shots 2"]),
        ("tutorial", []),
    ],
)
def test_plain_papermill_runs_the_other_notebooks(tmp_path, name, settings):
    done = subprocess.run(
        [sys.executable, "-m", "papermill", notebooks.FOLDER / f"{name}.ipynb", "out.ipynb", *options(*settings)],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert [metrics(folder)["verdict"] for folder in tmp_path.glob("runs/*")] == ["pass"] * bool(settings)


def test_a_users_notebook_runs_the_same_way(tmp_path):
    cells = [
        nbformat.v4.new_markdown_cell("# Trap depth"),
        nbformat.v4.new_code_cell('depth = 1.0\nout = ""', metadata={"tags": ["parameters"]}),
        nbformat.v4.new_code_cell(
            'import xarray\nfrom aodlab.reports import Run\nprint("a" + "b")\nRun("depth", '
            'out).finish(xarray.Dataset({"depth": depth}), depth=(0, None))'
        ),
    ]
    nbformat.write(nbformat.v4.new_notebook(cells=cells), tmp_path / "mine.ipynb")
    assert command("run", tmp_path / "mine.ipynb", "-p", "depth", "-2", "--out", tmp_path / "out").returncode == 1
    page = (tmp_path / "out" / "report.html").read_text()
    assert (
        metrics(tmp_path / "out")["depth"] == -2 and "Trap depth" in page and "<pre>ab" in page and "xarray" not in page
    )


def test_no_notebook_is_stored_with_outputs():
    assert not [
        cell
        for file in notebooks.FOLDER.glob("*.ipynb")
        for cell in nbformat.read(file, 4).cells
        if cell.get("outputs")
    ]


def test_the_benchmark_prints_json():
    done = command("benchmark", "--json", "--rounds", 1, "--parts", "synthesis,blocks,ratios,submit")
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert {row["tones"] for row in found["synthesis"] if row["backend"] == "per-sample"} == {1, 10, 50, 200, 1024}
    assert all(row["MS/s"] * row["share of real time"] == pytest.approx(1400) for row in found["synthesis"])
