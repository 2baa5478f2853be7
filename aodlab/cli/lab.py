"""The command ``aodlab lab``."""

import os
import sys
from pathlib import Path

import typer

from aodlab.base.errors import AodlabError, warn
from aodlab.base.files import translate_write_errors
from aodlab.base.platform import hand_over_to, is_root

_MANUAL_FOLDER = "aodlab-manual"


def lab(context: typer.Context) -> None:
    """Open the workbench in JupyterLab.

    The notebooks are first copied to DIR, which is the current folder by default. No existing file is replaced. The
    workbench's bar links to the manual, which needs no network.
    """
    options = list(context.args)
    folder_is_given = bool(options) and not options[0].startswith("-")
    folder = Path(options.pop(0) if folder_is_given else ".").expanduser().absolute()
    _copy_notebooks(folder)
    option_names = {option.split("=")[0] for option in options}
    # A container or a lab's configuration may make JupyterLab listen on the network. Only an option given here may.
    if option_names.isdisjoint({"--ip", "--ServerApp.ip"}):
        options.append("--ip=127.0.0.1")
    if "--LabApp.default_url" not in option_names:
        options.append("--LabApp.default_url=/lab/tree/workbench.ipynb")
    if is_root() and "--allow-root" not in options:
        options.append("--allow-root")
    options += _prepare_manual()
    os.chdir(folder)
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ.get('PATH', '')}"
    hand_over_to([sys.executable, "-m", "jupyterlab", *options])


def _prepare_manual() -> list[str]:
    """Render the manual, tell the kernels its address, and return the options with which JupyterLab serves it."""
    from jupyter_core.paths import jupyter_data_dir

    from aodlab.cli.manual import render_manual

    static_folder = Path(jupyter_data_dir()).absolute() / "aodlab"
    try:
        if not render_manual(static_folder / _MANUAL_FOLDER):
            return []
    except AodlabError as error:
        warn(f"The manual is not available. {error}")
        return []
    os.environ["AODLAB_MANUAL_URL"] = f"static/{_MANUAL_FOLDER}/workbench.html"
    return [f"--ServerApp.extra_static_paths={static_folder}"]


def _copy_notebooks(folder: Path) -> None:
    """Copy those of aodlab's notebooks that the folder does not have yet."""
    from aodlab import notebooks

    with translate_write_errors(folder):
        folder.mkdir(parents=True, exist_ok=True)
        for source in sorted(notebooks.FOLDER.glob("*.ipynb")):
            destination = folder / source.name
            if not os.path.lexists(destination):
                with destination.open("xb") as file:
                    file.write(source.read_bytes())
