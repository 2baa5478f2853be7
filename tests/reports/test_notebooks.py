"""The procedures' notebooks and reports, run as a user runs them."""

import json
import subprocess
import sys

import nbformat
import pytest
import xarray as xr
from browser import chromium
from helpers import ROOT, command

from aodlab import notebooks, procedures
from aodlab.calibration.calibration import digest

pytestmark = pytest.mark.notebooks
DOCS = ROOT / "docs"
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

        assert data.attrs["parent"] == digest(Calibration.load(validation / "calibrate" / "calibration.nc"))


@pytest.mark.browser
def test_reports_open_offline_with_their_figures_and_can_be_rebuilt(validation):
    assert "0.75 MHz" in (validation / "array" / "report.html").read_text()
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
        report = (validation / "array" / "report.html").as_uri()
        untrusted = page.context.browser.new_context(java_script_enabled=False).new_page()
        page.emulate_media(media="print")
        for view in (page, untrusted):
            view.goto(report)
            assert view.locator(".figure img:visible").count() == view.locator(".figure").count() > 1
            assert not view.locator("canvas:visible").count()
        assert page.locator(".figure").first.evaluate("figure => getComputedStyle(figure).breakInside") == "avoid"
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
        ("transport", ["shots 2", "tones 6"]),
        ("first_light", ["seed 1"]),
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
