"""The procedures' notebooks and reports, run as a user runs them."""

import json
import subprocess
import sys

import nbformat
import pytest
import xarray as xr
from browser import chromium
from helpers import ROOT, run_command

from aodlab import Calibration, notebooks, procedures
from aodlab.calibration.calibration import calibration_digest
from aodlab.reports import Run

pytestmark = pytest.mark.notebooks

# The exit status of `aodlab run` for each verdict.
EXIT_PASS = 0
EXIT_FAIL = 1
EXIT_ERROR = 2

QUICK_VALIDATION = {
    "calibrate.samples": 1000,
    "flatness.samples": 150,
    "crosstalk.samples": 24,
    "points": 8,
    "array.tones": 12,
    "array.max_spread": 0.15,
    "array.max_error": 0.04,
    "requests": 50,
    "max_software": 1,
    "lines": 24,
    "max_grey_error": 0.3,
}


def as_options(parameters):
    return [word for name, value in parameters.items() for word in ("-p", name, str(value))]


def read_metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


@pytest.fixture(scope="module")
def validation(tmp_path_factory):
    """The folder of a quick validation. Its name has spaces, braces and a character outside ASCII."""
    folder = tmp_path_factory.mktemp("runs") / "a {run} of µ"
    process = run_command("run", "validate", *as_options(QUICK_VALIDATION), "--out", folder)
    assert process.returncode == EXIT_PASS, process.stdout + process.stderr
    return folder


def test_validation_runs_every_notebook_and_keeps_its_files(validation):
    for name in ("calibrate", "linearity", "flatness", "crosstalk", "array", "intermodulation", "latency", "raster"):
        files = {file.name for file in (validation / name).iterdir()}
        assert {"data.nc", "metrics.json", "notebook.ipynb", "report.html"} <= files
        assert read_metrics(validation)[f"{name}_verdict"] == read_metrics(validation / name)["verdict"] == "pass"
    assert {"ghost_db", "efficiency", "spread"} <= read_metrics(validation / "intermodulation").keys()
    with xr.open_dataset(validation / "array" / "data.nc") as data:
        assert data.source == "simulated"
        assert data.seed == 0
        assert float(data.spread) == read_metrics(validation / "array")["spread"]
        assert data.attrs["parent"] == calibration_digest(Calibration.load(validation / "calibrate" / "calibration.nc"))


@pytest.mark.browser
def test_reports_open_offline_with_their_figures_and_can_be_rebuilt(validation):
    assert "0.75 MHz" in (validation / "array" / "report.html").read_text()
    for file in ("report.html", "notebook.ipynb"):
        (validation / "array" / file).rename(validation / f"array-{file}")
    assert run_command("report", validation / "array").returncode == 0
    with chromium() as (page, problems):
        for report in validation.glob("**/report.html"):
            page.goto(report.as_uri())
            text = page.inner_text("body")
            assert text.startswith("PASS")
            assert "Simulated." in text
            assert "Provenance" in text
            assert "import " not in text
            is_summary = report.parent == validation
            if not is_summary:
                page.locator("canvas").first.wait_for()
        assert not problems

        # In print, and without scripts, PNG images replace the interactive figures.
        page.emulate_media(media="print")
        page_without_scripts = page.context.browser.new_context(java_script_enabled=False).new_page()
        for view in (page, page_without_scripts):
            view.goto((validation / "array" / "report.html").as_uri())
            assert view.locator(".figure img:visible").count() == view.locator(".figure").count() > 1
            assert not view.locator("canvas:visible").count()
        assert page.locator(".figure").first.evaluate("figure => getComputedStyle(figure).breakInside") == "avoid"
    (validation / "array-notebook.ipynb").rename(validation / "array" / "notebook.ipynb")


def test_a_calibration_from_another_bench_fails_validation(validation, tmp_path):
    parameters = {
        "bench": ROOT / "docs" / "benches" / "simulated.toml",
        "calibration": validation / "calibrate" / "calibration.nc",
        "samples": 40,
        "skip": "linearity,crosstalk,array,intermodulation,latency,raster",
    }
    assert run_command("run", "validate", *as_options(parameters), "--out", tmp_path).returncode == EXIT_FAIL
    assert read_metrics(tmp_path)["verdict"] == read_metrics(tmp_path)["flatness_verdict"] == "fail"
    assert (tmp_path / "flatness" / "data.nc").exists()


def test_mistakes_are_refused_before_anything_is_written(validation, tmp_path):
    original_metrics = (validation / "array" / "metrics.json").read_bytes()
    for arguments, message in (
        (["array", "-p", "tone", "3"], "Did you mean 'tones'"),
        (["aray"], "Did you mean 'array'"),
        (["array", "-p", "tones", "many"], "must be a number"),
        (["validate", "-p", "array.phase", "x"], "Did you mean 'array.phases'"),
        (["array", "--out", validation / "array"], "never overwritten"),
    ):
        process = run_command("run", "--out", tmp_path / "new", *arguments)
        assert process.returncode == EXIT_ERROR, process
        assert message in process.stderr, process
    assert not (tmp_path / "new").exists()
    assert (validation / "array" / "metrics.json").read_bytes() == original_metrics


def test_an_error_keeps_the_notebook_and_a_parameter_is_never_run_as_python_or_html(tmp_path):
    text = "\"); open('made', 'w'); (\"<img src=x onerror=alert(1)>\n{x}"
    assert run_command("run", "array", "-p", "phases", text, "--out", "out", cwd=tmp_path).returncode == EXIT_ERROR
    metrics = read_metrics(tmp_path / "out")
    assert metrics["verdict"] == "error"
    assert "not a valid choice for the kind of phases" in metrics["message"]
    assert "AodlabError" in (tmp_path / "out" / "notebook.ipynb").read_text()
    assert not (tmp_path / "made").exists()
    report = (tmp_path / "out" / "report.html").read_text()
    assert "&lt;img src=x" in report
    assert "<img src=x" not in report


def test_the_readings_of_an_interrupted_measurement_are_kept(tmp_path):
    def interrupt_after_5_points(done, _):
        if done == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), Run("linearity", tmp_path).engine() as engine:
        procedures.linearity(engine, progress=interrupt_after_5_points)
    # The first reading is the dark baseline.
    assert len((tmp_path / "readings.jsonl").read_text().splitlines()) == 1 + 5


@pytest.mark.parametrize(
    ("name", "parameters", "verdicts"),
    [
        ("equalise", {"tones": 8, "rounds": 2, "max_spread": 0.1, "efficiency": 0.2}, ["pass"]),
        ("transport", {"shots": 2, "tones": 6}, ["pass"]),
        ("first_light", {"seed": 1}, ["pass"]),
        ("tutorial", {}, []),
    ],
)
def test_plain_papermill_runs_the_other_notebooks(tmp_path, name, parameters, verdicts):
    process = subprocess.run(
        [sys.executable, "-m", "papermill", notebooks.FOLDER / f"{name}.ipynb", "out.ipynb", *as_options(parameters)],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert process.returncode == 0, process.stderr
    assert [read_metrics(folder)["verdict"] for folder in tmp_path.glob("runs/*")] == verdicts


def test_the_temperature_of_simulated_atoms_passes_and_a_table_without_a_dip_fails(tmp_path):
    parameters = {"times": [0, 20e-6, 35e-6, 50e-6], "shots": 600}
    process = run_command("run", "temperature", *as_options(parameters), "--out", tmp_path / "simulated")
    assert process.returncode == EXIT_PASS, process.stdout + process.stderr
    assert read_metrics(tmp_path / "simulated")["temperature"] == pytest.approx(10e-6, rel=0.1)

    rows = [f"{80 + 2 * index};{95 + index % 2};100" for index in range(20)]
    (tmp_path / "R&D.csv").write_text("\n".join(["Frequency (kHz);Survival (%);Atoms", *rows]), encoding="utf-8")
    process = run_command("run", "trap_frequency", "-p", "table", tmp_path / "R&D.csv", "--out", tmp_path / "table")
    assert process.returncode == EXIT_FAIL, process.stdout + process.stderr
    metrics = read_metrics(tmp_path / "table")
    assert metrics["trap_frequency"] is None
    assert not metrics["simulated"]
    assert "R&amp;D.csv" in (tmp_path / "table" / "report.html").read_text(encoding="utf-8")


def test_a_users_own_notebook_gets_a_verdict_and_a_report(tmp_path):
    measurement = (
        "import xarray\n"
        "from aodlab.reports import Run\n"
        'print("a" + "b")\n'
        'Run("depth", out).finish(xarray.Dataset({"depth": depth}), depth=(0, None))'
    )
    cells = [
        nbformat.v4.new_markdown_cell("# Trap depth"),
        nbformat.v4.new_code_cell('depth = 1.0\nout = ""', metadata={"tags": ["parameters"]}),
        nbformat.v4.new_code_cell(measurement),
    ]
    nbformat.write(nbformat.v4.new_notebook(cells=cells), tmp_path / "mine.ipynb")
    process = run_command("run", tmp_path / "mine.ipynb", "-p", "depth", "-2", "--out", tmp_path / "out")
    assert process.returncode == EXIT_FAIL
    assert read_metrics(tmp_path / "out")["depth"] == -2
    # The report shows the notebook's text and its output, but not its code.
    report = (tmp_path / "out" / "report.html").read_text()
    assert "Trap depth" in report
    assert "<pre>ab" in report
    assert "xarray" not in report


def test_no_notebook_is_stored_with_outputs():
    for file in notebooks.FOLDER.glob("*.ipynb"):
        assert not any(cell.get("outputs") for cell in nbformat.read(file, 4).cells), file


def test_the_benchmark_prints_json():
    process = run_command("benchmark", "--json", "--rounds", 1, "--parts", "synthesis,blocks,ratios,submit")
    assert process.returncode == 0, process.stderr
    rows = json.loads(process.stdout)["synthesis"]
    assert {row["tones"] for row in rows if row["backend"] == "per-sample"} == {1, 10, 50, 200, 1024}
    assert all(row["MS/s"] * row["share of real time"] == pytest.approx(1400) for row in rows)
