"""A run's report.html, which is a single file that opens offline."""

from base64 import b64encode
from html import escape
from pathlib import Path
from typing import Any
from urllib.parse import quote

import xarray as xr

from aodlab import modules
from aodlab.base import netcdf
from aodlab.base.errors import AodlabError
from aodlab.base.files import MEGABYTE, decode, parse_json, read_bytes, write_bytes
from aodlab.base.units import MHz, time_text, us
from aodlab.reports import verdict
from aodlab.reports.notebooks import read_notebook, read_parameters
from aodlab.reports.run import DATA_FILE, METRICS_FILE, NOTEBOOK_FILE, REPORT_FILE

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d2430; max-width: 920px; margin: 28px auto; padding: 0 20px }
h1 { font-size: 26px; margin: 0 0 10px } h1 span { font-size: 17px; vertical-align: 4px; margin-right: 8px }
h2 { font-size: 17px; margin: 28px 0 6px } h2 span { font-size: 12px; vertical-align: 2px; margin-right: 6px }
a { color: #1f6fb2 } .anchor-link { display: none }
table { border-collapse: collapse; width: 100% } th { font-size: 13px; color: #6b7480 }
td, th { padding: 5px 14px 5px 0; border-bottom: 1px solid #e6e9ed; text-align: left; vertical-align: top }
.metrics td:first-child { width: 46% } .metrics td:nth-child(2) { font-weight: 600; width: 14% }
.metrics td:nth-child(3) { width: 19% }
.metrics td:last-child { width: 5% }
.mark, .problem { padding: 8px 12px; border-radius: 4px; margin: 10px 0; white-space: pre-wrap }
.mark { background: #fff3d6; border-left: 4px solid #d9a400 }
.problem { background: #fde8e8; border-left: 4px solid #c22f2f }
.figures { display: flex; flex-wrap: wrap; gap: 14px 24px; margin-top: 18px } img { max-width: 100% }
.facts td { font-size: 13px; white-space: pre-wrap; overflow-wrap: anywhere }
.facts td:first-child { color: #6b7480; width: 170px }
.figure { width: 440px; break-inside: avoid } .live .figure > img { display: none }
tr, .mark, .problem { break-inside: avoid } h2 { break-after: avoid }
@media print {
  body { margin: 0; font-size: 12px; print-color-adjust: exact } .figures { display: block }
  .figure { display: inline-block; width: 48%; vertical-align: top }
  .live .figure > img { display: block } .live .figure > div { display: none !important }
}
"""
_SIMULATED_NOTICE = (
    '<div class="mark"><b>Simulated.</b> These figures show that the software works. They are no measurement.</div>'
)
# The label for each attribute of a result that the report lists.
_PROVENANCE_LABELS = {
    "created": "Made",
    "aodlab_version": "aodlab",
    "source": "Source",
    "table": "Table",
    "backend": "Back end",
    "seed": "Seed",
    "calibration": "Calibration",
    "parent": "Parent's SHA-256",
    "bench": "Bench",
}


def read_outcome(folder: Path) -> dict[str, Any]:
    """Return the content of a run's metrics.json, which has at least a verdict."""
    path = folder / METRICS_FILE
    outcome = parse_json(decode(read_bytes(path, MEGABYTE), path), path)
    if not isinstance(outcome, dict) or not isinstance(outcome.get("verdict"), str):
        raise AodlabError(f"{path} has no verdict.")
    return outcome


def read_data(folder: Path) -> xr.Dataset | None:
    """Return a run's stored result, or None if it has none."""
    return netcdf.load(folder / DATA_FILE, "result") if (folder / DATA_FILE).exists() else None


def write_report(folder: Path) -> Path:
    """Write a run's report from the files in its folder, and return its path. No bench is needed."""
    data = read_data(folder)
    if data is None or (folder / METRICS_FILE).exists():
        outcome = read_outcome(folder)
    else:
        outcome = {"verdict": data.attrs.get("verdict", "error")}
    if outcome.get("procedure") == "validate":
        return _write_validation_summary(folder, outcome)

    attrs = {} if data is None else data.attrs
    name = str(attrs.get("procedure", ""))
    procedure = modules.procedures().get(name)
    plot = None if procedure is None else procedure.plot
    # If the executed notebook is gone, the installed one still gives the text.
    notebook_path = folder / NOTEBOOK_FILE
    if procedure is not None and not notebook_path.exists():
        notebook_path = Path(procedure.notebook)

    title = name.capitalize() or "Run"
    notebook_text = ""
    parameter_table = ""
    if notebook_path.exists():
        notebook = read_notebook(notebook_path)
        parameter_table = _render_parameters(notebook)
        # A procedure's own figures replace the notebook's outputs.
        title, notebook_text = _render_notebook(notebook, title, with_outputs=data is None or plot is None)
    figures = ""
    head = ""
    if data is not None and plot is not None:
        figures, head = _render_figures(plot(data))
    body = _render_result(outcome, data) + notebook_text + figures + parameter_table + _render_provenance(attrs)
    is_simulated = attrs.get("source") == "simulated"
    return write_bytes(folder / REPORT_FILE, _render_page(title, outcome["verdict"], is_simulated, body, head))


def _write_validation_summary(folder: Path, outcome: dict[str, Any]) -> Path:
    """Write one page with each check's verdict and metrics, and with links to their reports."""
    body = ""
    for name in (key.removesuffix("_verdict") for key in outcome if key.endswith("_verdict")):
        check_verdict = str(outcome[f"{name}_verdict"])
        heading = escape(name.capitalize())
        if check_verdict == "skipped":
            body += f"<h2>{verdict.render_badge(check_verdict)}{heading}</h2>"
            continue
        data = read_data(folder / name)
        body += f'<h2>{verdict.render_badge(check_verdict)}<a href="{quote(name)}/{REPORT_FILE}">{heading}</a></h2>'
        body += _render_result(read_outcome(folder / name), data)
    # The first check that has data gives the provenance.
    results = (read_data(subfolder) for subfolder in sorted(folder.iterdir()) if subfolder.is_dir())
    body += _render_provenance(next((result.attrs for result in results if result is not None), {}))
    page = _render_page("Validation", outcome["verdict"], bool(outcome.get("simulated")), body)
    return write_bytes(folder / REPORT_FILE, page)


def _render_page(title: str, run_verdict: str, is_simulated: bool, body: str, head: str = "") -> bytes:
    notice = _SIMULATED_NOTICE if is_simulated else ""
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8"><link rel="icon" href="data:,">'
        f"<title>{escape(title)}: {escape(run_verdict)}</title>"
        f"<style>{_STYLE}</style>{head}</head><body><h1>{verdict.render_badge(run_verdict)}{escape(title)}</h1>"
        f"{notice}{body}</body></html>"
    ).encode(errors="replace")


def _render_result(outcome: dict[str, Any], data: xr.Dataset | None) -> str:
    """Return the run's error message and the result's notes, if there are any, and then the table of metrics."""
    messages = [outcome.get("message"), None if data is None else data.attrs.get("notes")]
    problems = "".join(f'<div class="problem">{escape(str(message))}</div>' for message in messages if message)
    return problems if data is None else problems + verdict.render_table(data)


def _render_figures(plots: list[Any]) -> tuple[str, str]:
    """Return the figures' HTML, and the scripts that the page's head needs for them.

    Each figure also gets a PNG image, which is shown in print and where scripts are switched off.
    """
    from bokeh import embed, resources

    from aodlab.plots.png import render_png

    images = [b64encode(render_png(plot)).decode() for plot in plots]
    script, divs = embed.components(plots)
    figures = "".join(
        f'<div class="figure"><img alt="A figure" src="data:image/png;base64,{image}">{div}</div>'
        for image, div in zip(images, divs, strict=True)
    )
    body = f'<div class="figures">{figures}</div><script>document.body.classList.add("live")</script>{script}'
    return body, resources.Resources(mode="inline", components=["bokeh"]).render_js()


def _render_notebook(notebook: Any, default_title: str, with_outputs: bool) -> tuple[str, str]:
    """Return a notebook's title, and the rest of it as HTML without the code. This changes the notebook."""
    from nbconvert import HTMLExporter

    cells = [cell for cell in notebook.cells if "papermill-error-cell-tag" not in cell.metadata.get("tags", ())]
    for cell in cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if not _repeats_top_of_page(output)]
    title = default_title
    first = next((cell for cell in cells if cell.cell_type == "markdown"), None)
    if first is not None and first.source.startswith("# "):
        title, _, first.source = first.source.removeprefix("# ").partition("\n")
    notebook.cells = [cell for cell in cells if with_outputs or cell.cell_type == "markdown"]
    exporter = HTMLExporter(
        template_name="basic", exclude_input=True, exclude_input_prompt=True, exclude_output_prompt=True
    )  # type: ignore[no-untyped-call]
    html, _ = exporter.from_notebook_node(notebook)
    return title, html


def _repeats_top_of_page(output: Any) -> bool:
    """Return whether a cell's output is an error or a displayed Run, both of which the page shows already."""
    is_run = output.get("data", {}).get("text/plain", "").startswith("<Run:")
    return bool(output.output_type == "error" or is_run)


def _render_parameters(notebook: Any) -> str:
    """Return a table of the values with which the notebook was run."""
    meanings = {name: parameter.meaning for name, parameter in read_parameters(notebook).items()}
    values = notebook.metadata.get("aodlab", {}).get("parameters", {})
    texts = {name: _format_parameter(value, meanings.get(name, "")) for name, value in values.items()}
    return _render_facts("Parameters", texts)


def _format_parameter(value: Any, meaning: str) -> str:
    """Return a parameter's value as text. `meaning` is its comment in the notebook, which starts with its unit."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "default" if value in ("", None) else str(value)
    if value == 0 and "by default" in meaning:
        return "default"
    if meaning.startswith("seconds"):
        return time_text(value)
    if meaning.startswith("Hz a second"):
        return f"{value / MHz * us:.6g} MHz/µs"
    if meaning.startswith("Hz"):
        return f"{value / MHz:.8g} MHz"
    return f"{value:,.0f}" if value % 1 == 0 else f"{value:.10g}"


def _render_provenance(attrs: dict[Any, Any]) -> str:
    return _render_facts("Provenance", {label: attrs[key] for key, label in _PROVENANCE_LABELS.items() if key in attrs})


def _render_facts(title: str, facts: dict[str, Any]) -> str:
    """Return a heading and a table of names and values, or nothing if there are none."""
    rows = ""
    for name, value in facts.items():
        text = f"{value:.10g}" if isinstance(value, float) else str(value)
        rows += f"<tr><td>{escape(name)}</td><td>{escape(text)}</td></tr>"
    return f'<h2>{title}</h2><table class="facts">{rows}</table>' if rows else ""
