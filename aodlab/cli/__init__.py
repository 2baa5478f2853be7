"""The command line. Exit status: 0 for success or pass, 1 for a failed check, 2 for an error."""

import io
import sys
import traceback
import warnings

import typer

from aodlab.base.errors import AodlabError, AodlabWarning
from aodlab.cli import benchmark, doctor, fit, lab, report, run, serve

app = typer.Typer(
    help="Real-time control of acousto-optic deflectors.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_EXTRA = {"allow_extra_args": True, "ignore_unknown_options": True}
app.command(context_settings=_EXTRA, options_metavar="[DIR] [JupyterLab options]")(lab.lab)
app.command(context_settings=_EXTRA, options_metavar="PROCEDURE [-p NAME VALUE]... [OPTIONS]")(run.run)
app.command()(report.report)
app.command()(fit.fit)
app.command()(serve.serve)
app.command()(doctor.doctor)
app.command()(benchmark.benchmark)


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
