"""`aodlab run`."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from aodlab.base.errors import AodlabError

_STATUS = {"pass": 0, "fail": 1, "error": 2}


def run(
    context: typer.Context,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="An empty or new folder. By default, a new one under runs/.")
    ] = None,
    listing: Annotated[bool, Option("--list", help="Show the procedures and their parameters.")] = False,
) -> None:
    """Run a procedure, `validate`, or a notebook of your own. Exits with 0 for pass, 1 for fail and 2 for an error."""
    from aodlab.reports import launcher, parameters, runner
    from aodlab.reports.run import new_folder

    if listing:
        return _list_procedures()
    words, names = list(context.args), []
    given: parameters.Given = {}
    from_files: parameters.Given = {}
    while words:
        word = words.pop(0)
        if word in ("-p", "--parameter") and len(words) >= 2:
            name = words.pop(0)
            given[name] = words.pop(0)
        elif word in ("-f", "--parameters_file", "--parameters-file") and words:
            from_files |= parameters.from_file(words.pop(0))
        elif word in ("-y", "--parameters_yaml", "--parameters-yaml") and words:
            from_files |= parameters.from_yaml(words.pop(0), word)
        elif word.startswith("-"):
            raise AodlabError(f"Cannot read {word!r}; parameters are given as -p NAME VALUE, or -f FILE.")
        else:
            names.append(word)
    if len(names) != 1:
        raise AodlabError("Name one procedure or notebook. `aodlab run --list` shows the procedures.")
    launcher.exit_with_launcher()
    folder = (out or new_folder(Path(names[0]).stem)).expanduser()
    raise typer.Exit(_STATUS[runner.run(names[0], from_files | given, folder)])


def _list_procedures() -> None:
    from aodlab import modules
    from aodlab.reports import notebooks, runner

    entries = {"validate": ("Every check, on one summary page", runner.VALIDATE)}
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
