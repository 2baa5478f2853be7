"""The command line. The exit status is 0 for success or a pass, 1 for a failed check, and 2 for an error.

The docstring of each command's function is its help text.
"""

import io
import sys
import traceback
import warnings
from typing import Any

import typer

from aodlab.base.errors import AodlabError, AodlabWarning
from aodlab.cli import benchmark, doctor, fit, lab, report, run, serve

_ERROR_STATUS = 2
# A command with these settings receives the arguments that Typer does not recognise, and parses them itself.
_PASS_THROUGH = {"allow_extra_args": True, "ignore_unknown_options": True}

app = typer.Typer(
    help="Real-time control of acousto-optic deflectors.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command(context_settings=_PASS_THROUGH, options_metavar="[DIR] [JupyterLab options]")(lab.lab)
app.command(context_settings=_PASS_THROUGH, options_metavar="PROCEDURE [-p NAME VALUE]... [OPTIONS]")(run.run)
app.command()(report.report)
app.command()(fit.fit)
app.command()(serve.serve)
app.command()(doctor.doctor)
app.command()(benchmark.benchmark)


def _shorten_warnings() -> None:
    """Print aodlab's own warnings without a file name and a line of source."""
    default_format = warnings.formatwarning

    def format_warning(message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> str:
        if issubclass(category, AodlabWarning):
            return f"Warning: {message}\n"
        return default_format(message, category, *args, **kwargs)

    warnings.formatwarning = format_warning


def main() -> None:
    """Run the command that ``sys.argv`` names, and exit."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # A scheduled job may run in an ASCII locale, which has no µ.
    _shorten_warnings()
    try:
        app()
    except AodlabError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(_ERROR_STATUS)
    except Exception:  # Python would exit with 1, which here means a failed check.
        traceback.print_exc()
        sys.exit(_ERROR_STATUS)
