"""Runs procedures through papermill, each into a folder of its own."""

import logging
import re
import sys
from pathlib import Path
from typing import Any

from aodlab import modules
from aodlab.base.arguments import choice, suggestion
from aodlab.base.errors import AodlabError
from aodlab.base.files import as_path, saving, write_bytes
from aodlab.bench import Bench
from aodlab.reports import notebooks, pages, verdict
from aodlab.reports.parameters import Given, converted
from aodlab.reports.run import METRICS, NOTEBOOK, REPORT, write_metrics

CHECKS = ("linearity", "flatness", "crosstalk", "array", "intermodulation", "latency", "raster")
VALIDATE = {
    "bench": notebooks.NotebookParameter("simulated", "a bench file"),
    "calibration": notebooks.NotebookParameter("", "a calibration file; with none, calibrate runs first"),
    "seed": notebooks.NotebookParameter(0, ""),
    "skip": notebooks.NotebookParameter("", "checks to leave out, between commas"),
    "CHECK.NAME": notebooks.NotebookParameter("", "a parameter of one check, such as array.phases"),
}


def notebook_for(name: str) -> Any:
    if name.endswith(".ipynb"):
        return notebooks.read_notebook(name)
    known = modules.procedures()
    return notebooks.read_notebook(known[choice("procedure", name, [*known, "validate"])].notebook)


def _claim(folder: Path, file: str) -> None:
    """Take an empty or new folder. Making the file is what keeps two runs from sharing it."""
    with saving(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            if any(folder.iterdir()):
                raise FileExistsError
            (folder / file).touch(exist_ok=False)
        except FileExistsError:
            raise AodlabError(
                f"{folder} is not empty, and an earlier run is never overwritten. Choose another folder."
            ) from None


def _values(notebook: Any, given: Given) -> dict[str, Any]:
    if "out" in given:
        raise AodlabError("The folder is set with --out, not as a parameter.")
    return converted(given, {k: v for k, v in notebooks.parameters(notebook).items() if k != "out"})


def _is_real(bench: object) -> bool:
    return isinstance(bench, str) and bench not in ("", "simulated") and not Bench.load(bench).is_simulated


def run(name: str, given: Given, folder: Path) -> str:
    """Returns the verdict: "pass", "fail" or "error"."""
    if name == "validate":
        return _validate(given, folder)
    notebook = notebook_for(name)
    values, known = _values(notebook, given), notebooks.parameters(notebook)
    if (first := notebooks.introduction(notebook)[1]) and _is_real(values.get("bench")):
        print(first)
    _claim(folder, NOTEBOOK)
    notebook.metadata["aodlab"] = {"parameters": {k: values.get(k, v.default) for k, v in known.items() if k != "out"}}
    message = ""
    try:
        message = _execute(notebook, values | ({"out": str(folder)} if "out" in known else {}), folder / NOTEBOOK)
    except KeyboardInterrupt:
        message = "The run was interrupted."
        raise
    finally:
        outcome = pages.outcome_of(folder) if (folder / METRICS).exists() else {"verdict": "pass"}
        outcome |= {"verdict": "error", "message": message} if message else {}
        write_metrics(folder, outcome)
        pages.write_report(folder)
    data = pages.data_of(folder)
    for label, value, limit, _, passes in [] if data is None else verdict.rows(data):
        print(f"  {label:<56}{value:>12}  {limit:<20}{ {True: 'pass', False: 'FAIL', None: ''}[passes] }".rstrip())
    simulated = " (simulated)" if outcome.get("simulated") else ""
    print(f"{name}: {outcome['verdict']}{simulated}. {message + ' ' if message else ''}See {folder / REPORT}")
    return str(outcome["verdict"])


def _execute(notebook: Any, values: dict[str, Any], output: Path) -> str:
    """Returns what went wrong, if anything did."""
    import nbformat
    import papermill
    from jupyter_client.kernelspec import KernelSpecManager
    from jupyter_client.manager import AsyncKernelManager
    from papermill.translators import PythonTranslator, papermill_translators

    class OwnKernel(AsyncKernelManager):
        """This environment's Python, whichever kernels the user has installed."""

        def __init__(self, **options: Any) -> None:
            super().__init__(**options | {"kernel_spec_manager": KernelSpecManager(kernel_dirs=[])})

    class WithTuples(PythonTranslator):  # type: ignore[misc]
        """papermill would write a tuple as text. For plain values, Python's own form is exact."""

        @classmethod
        def translate(cls, value: Any) -> str:
            return repr(value)

    papermill_translators.register("python3", WithTuples)
    write_bytes(output, nbformat.writes(notebook).encode())  # type: ignore[no-untyped-call]
    logging.getLogger("papermill").setLevel(logging.CRITICAL)
    path = str(output.absolute()).replace("{", "{{").replace("}", "}}")  # papermill fills in braces
    try:
        done = papermill.execute_notebook(
            path,
            path,
            values,
            kernel_name="python3",
            language="python",
            kernel_manager_class=OwnKernel,
            progress_bar=False,
            log_output=True,
            stdout_file=sys.stdout,
            stderr_file=sys.stderr,
            extra_arguments=["--log-level=ERROR"],
        )
    except papermill.PapermillExecutionError as error:
        return re.sub(r"^(AodlabError|StreamError): ", "", f"{error.ename}: {error.evalue}")
    except Exception as error:  # the kernel died, or the notebook could not be saved
        return f"{type(error).__name__}: {error}"
    # papermill takes an interrupt, and a cell that exits, for a quiet end.
    unfinished = any(
        cell.metadata["papermill"]["status"] != "completed" for cell in done.cells if cell.cell_type == "code"
    )
    return "The run was interrupted." if unfinished else ""


def _validate(given: Given, folder: Path) -> str:
    own = converted({key: given[key] for key in ("bench", "calibration") if key in given}, VALIDATE)
    skip = given.get("skip", "")
    skip = skip if isinstance(skip, str) else skip.value
    names = ("calibrate",) * (not own.get("calibration")) + CHECKS
    books = {name: notebook_for(name) for name in names}
    known = {name: notebooks.parameters(book) for name, book in books.items()}
    settings: dict[str, Given] = {name: {} for name in names}
    for key, text in sorted(given.items(), key=lambda item: "." in item[0]):
        check, _, parameter = key.rpartition(".")
        takers = [name for name in names if parameter in known[name] and check in ("", name)]
        if not takers and key != "skip":
            options = [*(f"{n}.{p}" if check else p for n in names for p in known[n]), "skip"]
            raise AodlabError(f"There is no parameter {key!r}. {suggestion(key, dict.fromkeys(options))}")
        for name in takers:
            settings[name][parameter] = text
    for name in names:
        _values(books[name], settings[name])
    words = skip if isinstance(skip, list) else str(skip or "").split(",")
    skipped = {choice("check", str(word).strip(), names) for word in words if str(word).strip()}
    if real := _is_real(own.get("bench")):
        skipped.add("crosstalk")
        print("crosstalk is left out, since a person must place its beam block; run it by itself.")
    if skipped >= set(names):
        raise AodlabError("That skips every check.")
    _claim(folder, METRICS)
    outcome: dict[str, Any] = {"procedure": "validate", "verdict": "error", "simulated": not real}
    try:
        for name in names:
            made = folder / "calibrate" / "calibration.nc"
            if name in skipped or outcome.get("calibrate_verdict") == "error":
                outcome[f"{name}_verdict"] = "skipped"
                continue
            inherited: Given = {"calibration": str(as_path(made))} if made.exists() else {}
            run(name, settings[name] | inherited, folder / name)
            outcome |= {f"{name}_{k}": v for k, v in pages.outcome_of(folder / name).items() if k != "simulated"}
        results = {v for k, v in outcome.items() if k.endswith("_verdict")}
        outcome["verdict"] = next((word for word in ("error", "fail") if word in results), "pass")
    finally:
        write_metrics(folder, outcome)
        pages.write_report(folder)
    print(f"validate: {outcome['verdict']}{'' if real else ' (simulated)'}. See {folder / REPORT}")
    return str(outcome["verdict"])
