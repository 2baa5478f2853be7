"""The command ``aodlab report``."""

from pathlib import Path
from typing import Annotated

from typer import Argument


def report(folder: Annotated[Path, Argument(help="The folder of an earlier run.")]) -> None:
    """Write report.html again from a run's stored data. No bench is needed."""
    from aodlab.reports.pages import write_report

    print(write_report(folder))
