"""The notebooks of the workbench, the tutorial and the procedures.

Each notebook is available as an attribute of this module, which is how the procedures' entry points refer to them.
"""

from pathlib import Path
from typing import Any

from aodlab.modules import Procedure

FOLDER = Path(__file__).parent


def _make_figures(data: Any) -> list[Any]:
    # This import is deferred, so that listing the procedures does not load Bokeh.
    from aodlab.plots import figures

    return figures(data)


def __getattr__(name: str) -> Procedure:
    path = FOLDER / f"{name}.ipynb"
    if not path.is_file():
        raise AttributeError(name)
    return Procedure(path, _make_figures)
