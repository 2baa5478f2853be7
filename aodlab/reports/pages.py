"""report.html: one file that opens offline."""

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
from aodlab.reports.notebooks import parameters, read_notebook
from aodlab.reports.run import DATA, METRICS, NOTEBOOK, REPORT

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
_SIMULATED = (
    '<div class="mark"><b>Simulated.</b> These figures show that the software works. They are no measurement.</div>'
)
_PROVENANCE = {
    "created": "Made",
    "aodlab_version": "aodlab",
    "source": "Source",
    "backend": "Back end",
    "seed": "Seed",
    "calibration": "Calibration",
    "parent": "Parent's SHA-256",
    "bench": "Bench",
}


def _page(title: str, outcome: str, simulated: bool, body: str, head: str = "") -> bytes:
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8"><link rel="icon" href="data:,">'
        f"<title>{escape(title)}: {escape(outcome)}</title>"
        f"<style>{_STYLE}</style>{head}</head><body><h1>{verdict.badge(outcome)}{escape(title)}</h1>"
        f"{_SIMULATED * simulated}{body}</body></html>"
    ).encode(errors="replace")


def _facts(title: str, facts: dict[str, Any]) -> str:
    rows = "".join(
        f"<tr><td>{escape(key)}</td><td>{escape(f'{value:.10g}' if isinstance(value, float) else str(value))}</td></tr>"
        for key, value in facts.items()
    )
    return f'<h2>{title}</h2><table class="facts">{rows}</table>' if rows else ""


def _in_units(value: Any, meaning: str) -> str:
    """A parameter's comment starts with its unit."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "default" if value in ("", None) else str(value)
    if value == 0 and "by default" in meaning:
        return "default"
    if meaning.startswith("seconds"):
        return time_text(value)
    if meaning.startswith("Hz"):
        return f"{value / MHz * us:.6g} MHz/µs" if meaning.startswith("Hz a second") else f"{value / MHz:.8g} MHz"
    return f"{value:,.0f}" if value % 1 == 0 else f"{value:.10g}"


def outcome_of(folder: Path) -> dict[str, Any]:
    found = parse_json(decode(read_bytes(folder / METRICS, MEGABYTE), folder / METRICS), folder / METRICS)
    if not isinstance(found, dict) or not isinstance(found.get("verdict"), str):
        raise AodlabError(f"{folder / METRICS} has no verdict.")
    return found


def data_of(folder: Path) -> xr.Dataset | None:
    return netcdf.load(folder / DATA, "result") if (folder / DATA).exists() else None


def _problem(outcome: dict[str, Any], data: xr.Dataset | None) -> str:
    texts = [outcome.get("message"), None if data is None else data.attrs.get("notes")]
    return "".join(f'<div class="problem">{escape(str(text))}</div>' for text in texts if text)


def write_report(folder: Path) -> Path:
    """From what the folder holds; no bench is needed."""
    data = data_of(folder)
    outcome = (
        outcome_of(folder)
        if data is None or (folder / METRICS).exists()
        else {"verdict": data.attrs.get("verdict", "error")}
    )
    if outcome.get("procedure") == "validate":
        return _write_summary(folder, outcome)
    name = str(data.attrs.get("procedure", "")) if data is not None else ""
    procedure = modules.procedures().get(name)
    source = folder / NOTEBOOK if (folder / NOTEBOOK).exists() or procedure is None else procedure.notebook
    notebook = read_notebook(source) if Path(source).exists() else None
    known = {} if notebook is None else parameters(notebook)
    title, body, head = name.capitalize() or "Run", "", ""
    plotted = data is not None and procedure is not None and procedure.plot is not None
    if notebook is not None:
        title, body = _notebook_body(notebook, title, outputs=not plotted)
    if data is not None and procedure is not None and procedure.plot is not None:
        from bokeh import embed, resources

        from aodlab.plots.stills import still

        # A page that may run no scripts, and paper, show the stills.
        plots = procedure.plot(data)
        pictures = [f'<img alt="A figure" src="data:image/png;base64,{b64encode(still(p)).decode()}">' for p in plots]
        script, divs = embed.components(plots)
        figures = "".join(f'<div class="figure">{both[0]}{both[1]}</div>' for both in zip(pictures, divs, strict=True))
        body += f'<div class="figures">{figures}</div><script>document.body.classList.add("live")</script>{script}'
        head = resources.Resources(mode="inline", components=["bokeh"]).render_js()
    attrs = {} if data is None else data.attrs
    settings = {} if notebook is None else notebook.metadata.get("aodlab", {}).get("parameters", {})
    top = _problem(outcome, data) + ("" if data is None else verdict.table(data))
    shown = {key: _in_units(value, known[key].meaning if key in known else "") for key, value in settings.items()}
    end = _facts("Parameters", shown) + _facts(
        "Provenance", {label: attrs[key] for key, label in _PROVENANCE.items() if key in attrs}
    )
    return write_bytes(
        folder / REPORT, _page(title, outcome["verdict"], attrs.get("source") == "simulated", top + body + end, head)
    )


def _notebook_body(notebook: Any, title: str, outputs: bool) -> tuple[str, str]:
    """The notebook's title, and its text with the code hidden."""
    from nbconvert import HTMLExporter

    cells = [cell for cell in notebook.cells if "papermill-error-cell-tag" not in cell.metadata.get("tags", ())]
    for cell in cells:
        if cell.cell_type == "code":  # the page has the verdict and any error on top already
            cell.outputs = [
                o
                for o in cell.outputs
                if o.output_type != "error" and not o.get("data", {}).get("text/plain", "").startswith("<Run:")
            ]
    first = next((cell for cell in cells if cell.cell_type == "markdown"), None)
    if first is not None and first.source.startswith("# "):
        title, _, first.source = first.source[2:].partition("\n")
    notebook.cells = [cell for cell in cells if outputs or cell.cell_type == "markdown"]
    exporter = HTMLExporter(
        template_name="basic", exclude_input=True, exclude_input_prompt=True, exclude_output_prompt=True
    )  # type: ignore[no-untyped-call]
    return title, exporter.from_notebook_node(notebook)[0]


def _write_summary(folder: Path, outcome: dict[str, Any]) -> Path:
    body = ""
    for name in (key.removesuffix("_verdict") for key in outcome if key.endswith("_verdict")):
        result = str(outcome[f"{name}_verdict"])
        if result == "skipped":
            body += f"<h2>{verdict.badge(result)}{escape(name.capitalize())}</h2>"
            continue
        data = data_of(folder / name)
        body += f'<h2>{verdict.badge(result)}<a href="{quote(name)}/{REPORT}">{escape(name.capitalize())}</a></h2>'
        body += _problem(outcome_of(folder / name), data) + ("" if data is None else verdict.table(data))
    first = next(
        (d for sub in sorted(folder.iterdir()) if sub.is_dir() and (d := data_of(sub)) is not None), xr.Dataset()
    )
    facts = {label: first.attrs[key] for key, label in _PROVENANCE.items() if key in first.attrs}
    return write_bytes(
        folder / REPORT,
        _page("Validation", outcome["verdict"], bool(outcome.get("simulated")), body + _facts("Provenance", facts)),
    )
