"""What `aodlab run` does: it runs a procedure's notebook, or all the checks of a validation, into a new folder."""

from pathlib import Path
from typing import Any

from aodlab import modules
from aodlab.base.arguments import choice, suggestion
from aodlab.base.errors import AodlabError
from aodlab.base.files import as_path, translate_write_errors
from aodlab.bench import Bench
from aodlab.reports import notebooks, pages, verdict
from aodlab.reports.execution import INTERRUPTED_MESSAGE, execute_notebook
from aodlab.reports.notebooks import NotebookParameter
from aodlab.reports.parameters import GivenValues, convert_values
from aodlab.reports.run import METRICS_FILE, NOTEBOOK_FILE, REPORT_FILE, write_metrics

# The parameters of "validate", which has no notebook of its own.
VALIDATION_PARAMETERS = {
    "bench": NotebookParameter("simulated", "a bench file"),
    "calibration": NotebookParameter("", "a calibration file; with none, calibrate runs first"),
    "seed": NotebookParameter(0, ""),
    "skip": NotebookParameter("", "checks to leave out, between commas"),
    "CHECK.NAME": NotebookParameter("", "a parameter of one check, such as array.phases"),
}
_VALIDATION_CHECKS = ("linearity", "flatness", "crosstalk", "array", "intermodulation", "latency", "raster")
_PASS_MARKS = {True: "pass", False: "FAIL", None: ""}


def read_procedure_notebook(name: str) -> Any:
    """Read the notebook of an installed procedure, or a notebook file if `name` ends in ".ipynb"."""
    if name.endswith(".ipynb"):
        return notebooks.read_notebook(name)
    procedures = modules.procedures()
    return notebooks.read_notebook(procedures[choice("the procedure", name, [*procedures, "validate"])].notebook)


def run(name: str, given: GivenValues, folder: Path) -> str:
    """Run a procedure, a notebook file or "validate", write its report, and return "pass", "fail" or "error"."""
    if name == "validate":
        return _run_validation(given, folder)
    notebook = read_procedure_notebook(name)
    values = _convert_parameters(notebook, given)
    known = notebooks.read_parameters(notebook)
    _, preparation = notebooks.read_introduction(notebook)
    if preparation and _is_real_bench(values.get("bench")):
        print(preparation)
    _claim_folder(folder, NOTEBOOK_FILE)
    # The report lists these values.
    used_values = {key: values.get(key, parameter.default) for key, parameter in known.items() if key != "out"}
    notebook.metadata["aodlab"] = {"parameters": used_values}
    if "out" in known:
        values["out"] = str(folder)

    error_message = ""
    try:
        error_message = execute_notebook(notebook, values, folder / NOTEBOOK_FILE)
    except KeyboardInterrupt:
        error_message = INTERRUPTED_MESSAGE
        raise
    finally:
        # A notebook that stores no verdict of its own passes if it ran to its end.
        outcome = pages.read_outcome(folder) if (folder / METRICS_FILE).exists() else {"verdict": "pass"}
        if error_message:
            outcome |= {"verdict": "error", "message": error_message}
        write_metrics(folder, outcome)
        pages.write_report(folder)
    _print_metrics(folder)
    _print_verdict(name, outcome, folder, error_message)
    return str(outcome["verdict"])


def _run_validation(given: GivenValues, folder: Path) -> str:
    """Run every check into a subfolder, after calibrating if no calibration is given. Return the worst verdict."""
    own_values = convert_values(
        {key: given[key] for key in ("bench", "calibration") if key in given}, VALIDATION_PARAMETERS
    )
    names = _VALIDATION_CHECKS if own_values.get("calibration") else ("calibrate", *_VALIDATION_CHECKS)
    given_by_check = _distribute_parameters(given, names)
    skipped = _parse_skipped(given, names)
    is_real = _is_real_bench(own_values.get("bench"))
    if is_real:
        skipped.add("crosstalk")
        print("crosstalk is left out, since a person must place its beam block; run it by itself.")
    if skipped >= set(names):
        raise AodlabError("That skips every check.")
    _claim_folder(folder, METRICS_FILE)

    new_calibration = folder / "calibrate" / "calibration.nc"
    outcome: dict[str, Any] = {"procedure": "validate", "verdict": "error", "simulated": not is_real}
    try:
        for name in names:
            if name in skipped or outcome.get("calibrate_verdict") == "error":
                outcome[f"{name}_verdict"] = "skipped"
                continue
            if new_calibration.exists():
                given_by_check[name]["calibration"] = str(as_path(new_calibration))
            run(name, given_by_check[name], folder / name)
            check_outcome = pages.read_outcome(folder / name)
            outcome |= {f"{name}_{key}": value for key, value in check_outcome.items() if key != "simulated"}
        verdicts = {value for key, value in outcome.items() if key.endswith("_verdict")}
        outcome["verdict"] = next((worst for worst in ("error", "fail") if worst in verdicts), "pass")
    finally:
        write_metrics(folder, outcome)
        pages.write_report(folder)
    _print_verdict("validate", outcome, folder)
    return str(outcome["verdict"])


def _distribute_parameters(given: GivenValues, names: tuple[str, ...]) -> dict[str, GivenValues]:
    """Return the parameters for each check, and refuse any mistake before the first check runs.

    NAME goes to every check that has such a parameter. CHECK.NAME goes to one check, and takes precedence.
    """
    check_notebooks = {name: read_procedure_notebook(name) for name in names}
    known = {name: notebooks.read_parameters(notebook) for name, notebook in check_notebooks.items()}
    given_by_check: dict[str, GivenValues] = {name: {} for name in names}
    general_keys = [key for key in given if "." not in key]
    specific_keys = [key for key in given if "." in key]
    for key in general_keys + specific_keys:
        check, _, parameter = key.rpartition(".")
        recipients = [name for name in names if parameter in known[name] and check in ("", name)]
        if not recipients and key != "skip":
            options = [f"{name}.{option}" if check else option for name in names for option in known[name]]
            raise AodlabError(f"There is no parameter {key!r}. {suggestion(key, dict.fromkeys([*options, 'skip']))}")
        for name in recipients:
            given_by_check[name][parameter] = given[key]
    for name in names:
        _convert_parameters(check_notebooks[name], given_by_check[name])
    return given_by_check


def _parse_skipped(given: GivenValues, names: tuple[str, ...]) -> set[str]:
    """Return the checks that the parameter "skip" names, either in a list or between commas."""
    skip = given.get("skip", "")
    value = skip if isinstance(skip, str) else skip.value
    items = value if isinstance(value, list) else str(value or "").split(",")
    words = [str(item).strip() for item in items]
    return {choice("a check", word, names) for word in words if word}


def _convert_parameters(notebook: Any, given: GivenValues) -> dict[str, Any]:
    if "out" in given:
        raise AodlabError("The folder is set with --out, not as a parameter.")
    known = {name: parameter for name, parameter in notebooks.read_parameters(notebook).items() if name != "out"}
    return convert_values(given, known)


def _is_real_bench(bench: object) -> bool:
    """Return whether the value of the parameter "bench" is a file that describes real hardware."""
    return isinstance(bench, str) and bench not in ("", "simulated") and not Bench.load(bench).is_simulated


def _claim_folder(folder: Path, file: str) -> None:
    """Take an empty or new folder for a run. Creating `file` exclusively keeps a second run from taking it too."""
    with translate_write_errors(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            if any(folder.iterdir()):
                raise FileExistsError
            (folder / file).touch(exist_ok=False)
        except FileExistsError:
            raise AodlabError(
                f"{folder} is not empty, and an earlier run is never overwritten. Choose another folder."
            ) from None


def _print_metrics(folder: Path) -> None:
    data = pages.read_data(folder)
    if data is None:
        return
    for row in verdict.format_metrics(data):
        print(f"  {row.label:<56}{row.value:>12}  {row.limit:<20}{_PASS_MARKS[row.passes]}".rstrip())


def _print_verdict(name: str, outcome: dict[str, Any], folder: Path, error_message: str = "") -> None:
    simulated = " (simulated)" if outcome.get("simulated") else ""
    explanation = f"{error_message} " if error_message else ""
    print(f"{name}: {outcome['verdict']}{simulated}. {explanation}See {folder / REPORT_FILE}")
