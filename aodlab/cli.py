"""The command line. Exit status: 0 for success or pass, 1 for a failed check, 2 for an error."""

import io
import json
import os
import platform
import sys
import traceback
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from aodlab._errors import AodlabError, AodlabWarning, choice, positive
from aodlab._files import saving

app = typer.Typer(
    help="Real-time control of acousto-optic deflectors.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_EXTRA = {"allow_extra_args": True, "ignore_unknown_options": True}
_CAPTIONS = {"rates": ": share of real time for two axes of moving tones. This computer sustains what is under 0.8."}
_STATUS = {"pass": 0, "fail": 1, "error": 2}


@app.command(context_settings=_EXTRA, options_metavar="[DIR] [JupyterLab options]")
def lab(context: typer.Context) -> None:
    """Open the workbench in JupyterLab. The notebooks are copied to DIR, by default here, but never over yours."""
    from aodlab import notebooks

    options = list(context.args)
    folder = Path(options.pop(0) if options and not options[0].startswith("-") else ".").expanduser().absolute()
    with saving(folder):
        folder.mkdir(parents=True, exist_ok=True)
        for source in sorted(notebooks.FOLDER.glob("*.ipynb")):
            if not os.path.lexists(folder / source.name):
                with (folder / source.name).open("xb") as copy:
                    copy.write(source.read_bytes())
    # A container or a lab's own configuration may widen this; only an option given here should.
    defaults = {
        ("--ip", "--ServerApp.ip"): "--ip=127.0.0.1",
        ("--LabApp.default_url",): "--LabApp.default_url=/lab/tree/workbench.ipynb",
    }
    options += [default for names, default in defaults.items() if not any(o.split("=")[0] in names for o in options)]
    if os.geteuid() == 0 and "--allow-root" not in options:
        options.append("--allow-root")
    os.chdir(folder)
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ.get('PATH', '')}"
    os.execv(sys.executable, [sys.executable, "-m", "jupyterlab", *options])


@app.command(context_settings=_EXTRA, options_metavar="PROCEDURE [-p NAME VALUE]... [OPTIONS]")
def run(
    context: typer.Context,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="An empty or new folder. By default, a new one under runs/.")
    ] = None,
    listing: Annotated[bool, Option("--list", help="Show the procedures and their parameters.")] = False,
) -> None:
    """Run a procedure, `validate`, or a notebook of your own. Exits with 0 for pass, 1 for fail and 2 for an error."""
    from aodlab.reports import running
    from aodlab.reports.run import new_folder

    if listing:
        return _list_procedures()
    words, names, given = list(context.args), [], {}
    while words:
        word = words.pop(0)
        if word in ("-p", "--parameter") and len(words) >= 2:
            name = words.pop(0)
            given[name] = words.pop(0)
        elif word.startswith("-"):
            raise AodlabError(f"Cannot read {word!r}; parameters are given as -p NAME VALUE.")
        else:
            names.append(word)
    if len(names) != 1:
        raise AodlabError("Name one procedure or notebook. `aodlab run --list` shows the procedures.")
    raise typer.Exit(_STATUS[running.run(names[0], given, (out or new_folder(Path(names[0]).stem)).expanduser())])


def _list_procedures() -> None:
    from aodlab import modules
    from aodlab.reports import notebooks, running

    entries = {"validate": ("Every check, on one summary page", running.VALIDATE)}
    for name, procedure in modules.procedures().items():
        try:
            book = notebooks.read_notebook(procedure.notebook)
            entries[name] = notebooks.introduction(book)[0], notebooks.parameters(book)
        except AodlabError as error:
            print(f"Warning: The module {name!r} is broken, and is left out: {error}", file=sys.stderr)
    for name, (title, settings) in entries.items():
        print(f"{name}: {title}")
        for key, setting in settings.items():
            if key != "out":
                print(f"    {f'{key} = {setting.default!r}':<32}{setting.meaning}".rstrip())


@app.command()
def report(folder: Annotated[Path, Argument(help="The folder of an earlier run.")]) -> None:
    """Write report.html again from a run's stored data. No bench is needed."""
    from aodlab.reports.pages import write_report

    print(write_report(folder))


@app.command()
def fit(
    file: Annotated[Path, Argument(help="Samples: NetCDF, PyDex JSON, CSV, TSV, text or xlsx.")],
    out: Annotated[Path | None, Option(help="Where to save the calibration; an existing file is refused.")] = None,
    full_scale_mv: Annotated[
        float | None, Option(help="The card's peak output, for rf levels in volts or dBm.")
    ] = None,
    column: Annotated[
        list[str] | None, Option(metavar="NAME=COLUMN[:UNIT]", help="Such as frequency_x=ch1:MHz, or efficiency=2.")
    ] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark, if the file leaves it open.")] = None,
    sheet: Annotated[str | None, Option(help="The workbook's sheet.")] = None,
) -> None:
    """Fit a calibration to a file of samples."""
    import aodlab

    if out and out.exists():
        raise AodlabError(f"{out} exists; choose another name, or remove it.")
    columns: dict[str, Any] = {}
    for text in column or ():
        name, _, rest = text.partition("=")
        where, colon, unit = rest.partition(":")
        place = int(where) if where.isdecimal() else where
        columns[name] = (place, unit) if colon else place
    try:
        samples = aodlab.read_samples(file, full_scale_mv=full_scale_mv, columns=columns, decimal=decimal, sheet=sheet)
    except AodlabError as error:
        flags = {
            "full_scale_mv": "--full-scale-mv",
            "columns=": "--column NAME=COLUMN:UNIT",
            "decimal=": "--decimal",
            "sheet=": "--sheet",
        }
        raise AodlabError(
            str(error) + "".join(f" Here, that is {flag}." for word, flag in flags.items() if word in str(error))
        ) from None
    calibration = aodlab.fit(samples)
    print(f"{repr(calibration)[1:-1]}; {samples.sizes['sample']:,} samples")
    for label, text in calibration._facts():
        if label not in ("Made", "Warning"):
            print(f"  {label:<22}{text}")
    print(f"Saved as {calibration.save(out)}" if out else "Pass --out calibration.nc to save it.")


@app.command()
def doctor(bench: Annotated[Path | None, Argument(help="A bench file to check against.")] = None) -> None:
    """Check the driver, card, GPU and scheduler, and say what to do about each."""
    from aodlab._doctor import examine
    from aodlab.bench import Bench

    examine(Bench.load(bench) if bench else None)


@app.command()
def benchmark(
    as_json: Annotated[bool, Option("--json", help="Print JSON instead of tables.")] = False,
    parts: Annotated[
        str,
        Option(
            help=(
                "Between commas: synthesis, rates, blocks, ratios, submit, memory, gil, calibration, workbench, "
                "stream; or all."
            )
        ),
    ] = "synthesis,rates,blocks,ratios,submit,memory",
    rounds: Annotated[int, Option(min=1, help="Repeats of each measurement.")] = 5,
    baseline: Annotated[
        Path | None, Option(help="A program to compare with: it takes a tone count, and prints MS/s.")
    ] = None,
    seconds: Annotated[float, Option(help="Length of the stream and gil parts.")] = 10.0,
    rate: Annotated[float, Option(help="Their samples a second.")] = 350e6,
    buffer: Annotated[float, Option(help="Their buffer, in seconds.")] = 0.05,
) -> None:
    """Measure what this computer can sustain, on the simulated card."""
    from aodlab._doctor import jitter
    from aodlab.benchmark import bench_work, requests, synthesis
    from aodlab.core import _native
    from aodlab.synthesis.backends import cores

    wall = positive("--seconds", seconds), rate, positive("--buffer", buffer)
    known: dict[str, Callable[[], synthesis.Rows]] = {
        "synthesis": lambda: synthesis.by_tones(rounds),
        "rates": synthesis.by_rate,
        "blocks": lambda: synthesis.worst_blocks(rounds),
        "ratios": lambda: synthesis.ratios(rounds, baseline),
        "submit": lambda: requests.submitting(rounds),
        "memory": requests.memory,
        "gil": lambda: requests.wall_clock(*wall, hold_gil=True),
        "calibration": bench_work.calibrating,
        "workbench": bench_work.workbench,
        "stream": lambda: [
            requests.wall_clock(*wall)[0] | {"longest stall when idle µs": 1e6 * jitter(min(seconds, 10))}
        ],
    }
    names = list(known) if parts == "all" else [choice("part", word.strip(), known) for word in parts.split(",")]
    found: dict[str, Any] = {
        "machine": {
            "system": f"{platform.system()} {platform.machine()}",
            "cores": cores(),
            "build": _native.kernels()[0],
        }
    }
    if not as_json:
        print(
            (
                "{system}, {cores} cores, {build}. Simulated card. MS/s counts both axes, so 1,400 is real time "
                "at 700 MS/s."
            ).format(**found["machine"])
        )
    for name in names:
        found[name] = known[name]()
        if not as_json:
            print(f"\n{name}{_CAPTIONS.get(name, '')}\n{_table(found[name])}", flush=True)
    if as_json:
        print(json.dumps(found, indent=2, ensure_ascii=False))


def _table(rows: list[dict[str, Any]]) -> str:
    def text(value: Any) -> str:
        return (f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}") if isinstance(value, float) else str(value)

    keys = list(dict.fromkeys(key for row in rows for key in row))
    cells = [keys, *([text(row.get(key, "")) for key in keys] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  " + "  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)) for line in cells
    )


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a nightly job may run in an ASCII locale
    usual = warnings.formatwarning
    warnings.formatwarning = lambda message, category, *rest, **more: (
        f"Warning: {message}\n" if issubclass(category, AodlabWarning) else usual(message, category, *rest, **more)
    )
    try:
        app()
    except AodlabError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except Exception:  # Python's own status, 1, would read as a failed check
        traceback.print_exc()
        sys.exit(2)
