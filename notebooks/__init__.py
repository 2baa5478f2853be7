"""The workbench, the tutorial and the procedures' notebooks. The procedures are registered as entry points."""

from pathlib import Path
from typing import Any

from aodlab.modules import Procedure

FOLDER = Path(__file__).parent


def _figures(data: Any) -> list[Any]:
    from aodlab.plots import figures  # late, so that listing the procedures does not load Bokeh

    return figures(data)


def __getattr__(name: str) -> Procedure:
    if not (FOLDER / f"{name}.ipynb").is_file():
        raise AttributeError(name)
    return Procedure(FOLDER / f"{name}.ipynb", _figures)
