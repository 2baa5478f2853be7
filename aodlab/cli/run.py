"""The command ``aodlab run``."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from aodlab.base.errors import AodlabError

if TYPE_CHECKING:
    from aodlab.reports.parameters import GivenValues

_EXIT_STATUS = {"pass": 0, "fail": 1, "error": 2}


def run(
    context: typer.Context,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="An empty or new folder for the results. By default, a new one under runs/."),
    ] = None,
    list_procedures: Annotated[bool, Option("--list", help="Show the procedures and their parameters.")] = False,
) -> None:
    """Run a procedure, `validate`, or a notebook of your own. Exits with 0 for pass, 1 for fail and 2 for an error."""
    from aodlab.reports import launcher, runner
    from aodlab.reports.run import new_folder

    if list_procedures:
        _print_procedures()
        return
    procedure, values = _parse_arguments(context.args)
    launcher.exit_with_launcher()
    folder = (out or new_folder(Path(procedure).stem)).expanduser()
    verdict = runner.run(procedure, values, folder)
    raise typer.Exit(_EXIT_STATUS[verdict])


def _parse_arguments(arguments: list[str]) -> tuple[str, "GivenValues"]:
    """Return the procedure's name and its parameters, which are given with papermill's options.

    A value that is given with ``-p`` overrides one from a file or from YAML text, whatever their order.
    """
    from aodlab.reports import parameters

    remaining = list(arguments)
    procedures = []
    explicit_values: GivenValues = {}
    yaml_values: GivenValues = {}
    while remaining:
        argument = remaining.pop(0)
        if argument in ("-p", "--parameter") and len(remaining) >= 2:
            name = remaining.pop(0)
            explicit_values[name] = remaining.pop(0)
        elif argument in ("-f", "--parameters_file", "--parameters-file") and remaining:
            yaml_values |= parameters.from_file(remaining.pop(0))
        elif argument in ("-y", "--parameters_yaml", "--parameters-yaml") and remaining:
            yaml_values |= parameters.from_yaml(remaining.pop(0), argument)
        elif argument.startswith("-"):
            raise AodlabError(f"Cannot read {argument!r}; parameters are given as -p NAME VALUE, or -f FILE.")
        else:
            procedures.append(argument)
    if len(procedures) != 1:
        raise AodlabError("Name one procedure or notebook. `aodlab run --list` shows the procedures.")
    return procedures[0], yaml_values | explicit_values


def _print_procedures() -> None:
    from aodlab import modules
    from aodlab.reports import notebooks, runner

    entries = {"validate": ("Every check, on one summary page", runner.VALIDATION_PARAMETERS)}
    for name, procedure in modules.procedures().items():
        try:
            notebook = notebooks.read_notebook(procedure.notebook)
            title = notebooks.read_introduction(notebook)[0]
            entries[name] = title, notebooks.read_parameters(notebook)
        except AodlabError as error:
            print(f"Warning: The module {name!r} is broken, and is left out: {error}", file=sys.stderr)
    for name, (title, parameters) in entries.items():
        print(f"{name}: {title}")
        for key, parameter in parameters.items():
            if key != "out":  # The option --out sets this one.
                assignment = f"{key} = {parameter.default!r}"
                print(f"    {assignment:<32}{parameter.meaning}".rstrip())
