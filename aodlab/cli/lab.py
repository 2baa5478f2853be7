"""`aodlab lab`."""

import os
import sys
from pathlib import Path

import typer

from aodlab.base.files import saving
from aodlab.base.platform import is_root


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
    if is_root() and "--allow-root" not in options:
        options.append("--allow-root")
    os.chdir(folder)
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ.get('PATH', '')}"
    os.execv(sys.executable, [sys.executable, "-m", "jupyterlab", *options])
