"""The execution of one notebook with papermill."""

import logging
import re
import sys
from pathlib import Path
from typing import Any

from aodlab.base.files import write_bytes

INTERRUPTED_MESSAGE = "The run was interrupted."


def execute_notebook(notebook: Any, values: dict[str, Any], output: Path) -> str:
    """Run a notebook with these parameters, and save it as `output`. Return what went wrong, or "" if nothing did."""
    import nbformat
    import papermill
    from jupyter_client.kernelspec import KernelSpecManager
    from jupyter_client.manager import AsyncKernelManager
    from papermill.translators import PythonTranslator, papermill_translators

    class CurrentPythonKernelManager(AsyncKernelManager):
        """Starts this environment's Python, whichever kernels the user has installed."""

        def __init__(self, **options: Any) -> None:
            super().__init__(**options | {"kernel_spec_manager": KernelSpecManager(kernel_dirs=[])})

    class ReprTranslator(PythonTranslator):  # type: ignore[misc]
        """Writes each parameter as its repr, which is exact for plain values. papermill would turn a tuple to text."""

        @classmethod
        def translate(cls, value: Any) -> str:
            return repr(value)

    papermill_translators.register("python3", ReprTranslator)
    write_bytes(output, nbformat.writes(notebook).encode())  # type: ignore[no-untyped-call]
    logging.getLogger("papermill").setLevel(logging.CRITICAL)
    # papermill treats a path as a format string, so its braces are escaped.
    path = str(output.absolute()).replace("{", "{{").replace("}", "}}")
    try:
        executed = papermill.execute_notebook(
            path,
            path,
            values,
            kernel_name="python3",
            language="python",
            kernel_manager_class=CurrentPythonKernelManager,
            progress_bar=False,
            log_output=True,
            stdout_file=sys.stdout,
            stderr_file=sys.stderr,
            extra_arguments=["--log-level=ERROR"],
        )
    except papermill.PapermillExecutionError as error:
        return re.sub(r"^(AodlabError|StreamError): ", "", f"{error.ename}: {error.evalue}")
    except Exception as error:  # The kernel died, or the notebook could not be saved.
        return f"{type(error).__name__}: {error}"
    # papermill raises nothing after an interrupt, or after a cell that exits.
    statuses = [cell.metadata["papermill"]["status"] for cell in executed.cells if cell.cell_type == "code"]
    return "" if all(status == "completed" for status in statuses) else INTERRUPTED_MESSAGE
