"""The procedures panel, which runs procedures and shows earlier runs."""

import re
import time
from contextlib import ExitStack
from html import escape
from pathlib import Path
from typing import Any
from urllib.parse import quote

import ipywidgets as w

from aodlab import modules
from aodlab.base.errors import warn
from aodlab.reports import launcher, notebooks, pages, runner, verdict
from aodlab.reports.run import REPORT_FILE
from aodlab.widgets.controls import (
    PANEL_LOCK,
    PANEL_WIDTH,
    MessageLine,
    button,
    field,
    heading,
    hint,
    panel_body,
    row,
    set_visible,
)
from aodlab.widgets.file_controls import FilePicker
from aodlab.widgets.panel import Panel, close_recursively
from aodlab.widgets.parameter_units import ShownParameter, shown_parameter

_RUNS_FOLDER = Path("runs")
_POLL_INTERVAL = 0.3  # seconds
_VALIDATE_DESCRIPTION = "This runs the checks of a calibration one after another, and gives one verdict for them all."
_FILE_WORD = re.compile(r"\b(file|path)\b")


class ProceduresPanel(Panel):
    """A panel that runs a procedure with parameters of your choice, and lists the earlier runs in ``runs/``.

    The procedure runs in a process of its own, on the engine's bench and with the calibration in use. It takes over
    a real card, so the light goes off; the panel asks for a second click before it does that.

    Parameters
    ----------
    engine : Engine
        The engine whose bench and calibration the procedures use.
    """

    def _build(self) -> Any:
        self._process: launcher.RunProcess | None = None
        self._reservation = ExitStack()
        self._stop_event = self._new_stop_event()
        self._has_warned = False
        self._next_poll_time = 0.0
        self._stored_runs: list[launcher.StoredRun] = []
        self._entries_by_procedure: dict[str, dict[str, str]] = {}  # What was typed survives a change of procedure.
        self._parameter_fields: dict[ShownParameter, Any] = {}

        self._message = MessageLine()
        with self._message.catching_errors(lasting=True):
            names = [*modules.procedures(), "validate"]
        options = [("choose one", ""), *((name.replace("_", " "), name) for name in names)]
        self._procedure = field(w.Dropdown, "Procedure", 230, options=options, tooltip="The measurement to run")
        self._run_button = button(
            "Run", self._start_run, self._message, "Run the procedure, and store its report", "primary"
        )
        self._cancel_button = button(
            "Cancel", self._stop_event.set, self._message, "End the run, and keep its readings"
        )
        self._introduction = w.HTML()
        self._form = w.VBox()
        self._progress_bar = w.FloatProgress(max=1, layout={"width": "200px", "height": "14px"})
        self._status = w.HTML(layout={"margin": "0 8px"})
        self._progress_row = row(self._progress_bar, self._status, display="none")
        self._run_list = w.Select(
            rows=4, tooltip="Choose a run to see its result", layout={"width": f"{PANEL_WIDTH - 4}px"}
        )
        self._run_details = w.HTML()
        self._inputs.watch(self._procedure, self._message, self._show_procedure)
        self._inputs.watch(self._run_list, self._message, self._show_selected_run)
        self._list_runs()
        self._update_buttons()
        return panel_body(
            [
                row(self._procedure, self._run_button, self._cancel_button),
                self._introduction,
                self._form,
                self._progress_row,
                self._message,
                row(
                    heading("Earlier runs", flex="1"),
                    button("Refresh", self._list_runs, self._message, "List the runs again"),
                ),
                self._run_list,
                self._run_details,
            ]
        )

    def close(self) -> None:
        """Remove the panel from the page. A procedure that it is running is cancelled."""
        if hasattr(self, "_reservation"):  # A widget is closed when it is collected, even if its constructor failed.
            self._reservation.close()
        super().close()

    def _update_buttons(self) -> None:
        is_running = self._process is not None
        self._run_button.disabled = is_running or not self._procedure.value
        self._cancel_button.disabled = not is_running
        set_visible(self._progress_row, is_running)

    def _show_procedure(self) -> None:
        """Show a field for each parameter of the chosen procedure, with its description."""
        name = self._procedure.value
        parameters = launcher.list_user_parameters(name) if name else {}
        entries = self._entries_by_procedure.setdefault(name, {})
        self._parameter_fields = {}
        rows = []
        for key, notebook_parameter in parameters.items():
            parameter = shown_parameter(key, notebook_parameter)
            tooltip = f"{parameter.meaning or key}. Leave it empty for the default."
            text = entries.get(key, "")
            control = field(
                w.Text, parameter.label, 255, 160, value=text, placeholder=parameter.default_text, tooltip=tooltip
            )
            control.observe(lambda change, key=key: entries.update({key: change.new}), "value")
            self._parameter_fields[parameter] = control
            meaning = hint(parameter.meaning, flex="1")
            if isinstance(parameter.default, str) and _FILE_WORD.search(parameter.meaning):
                picker = FilePicker(control, self._message)
                rows += [row(control, picker.browse_toggle, meaning), picker.listing]
            else:
                rows.append(row(control, meaning))
        old_rows = self._form.children
        self._form.children = rows
        for old_row in old_rows:
            close_recursively(old_row)
        self._has_warned = False
        self._introduction.value = _introduction_html(name, self.engine.bench.is_simulated) if name else ""
        self._update_buttons()

    def _start_run(self) -> None:
        if self._process is not None:  # A second click can arrive before the button is disabled.
            return
        self._stop_event.clear()  # A Blank that comes after this line either refuses the run or ends it.
        self._require_light_available()
        is_real = not self.engine.bench.is_simulated
        if is_real and not self._has_warned:
            self._has_warned = True
            warn("The run takes over the card, so the light goes off. Press Run again to start it.")
            return
        values = {
            parameter.name: parameter.to_si_text(control.value)
            for parameter, control in self._parameter_fields.items()
            if control.value.strip()
        }
        self._has_warned = False
        self._process = launcher.RunProcess(self.engine, self._procedure.value, values, self._stop_event)
        if is_real:
            self._reservation.enter_context(self.engine.reserve())
        self._progress_bar.value = 0
        self._status.value = "Starting"
        self._update_buttons()

    def _list_runs(self, selected_folder: Path | None = None) -> None:
        self._stored_runs = launcher.list_stored_runs(_RUNS_FOLDER)
        folders = [run.folder for run in self._stored_runs]
        with self._inputs.muted():
            self._run_list.options = [
                (f"{run.verdict.upper()}   {run.time:%Y-%m-%d %H:%M}   {run.folder.name}", index)
                for index, run in enumerate(self._stored_runs)
            ]
            self._run_list.index = folders.index(selected_folder) if selected_folder in folders else None
        self._show_selected_run()

    def _show_selected_run(self) -> None:
        self._run_details.value = "" if self._stored_runs else "There are none in runs/ yet."
        if self._run_list.index is not None:
            self._run_details.value = _run_html(self._stored_runs[self._run_list.index])

    async def _refresh(self) -> None:
        process = self._process
        if process is None or time.perf_counter() < self._next_poll_time:
            return
        self._next_poll_time = time.perf_counter() + _POLL_INTERVAL
        with PANEL_LOCK:
            if process.has_ended:
                self._finish_run(process)
                return
            text, fraction = process.progress()
            self._progress_bar.value = fraction
            self._status.value = "Cancelling" if self._stop_event.is_set() else escape(text or "Running")

    def _finish_run(self, process: launcher.RunProcess) -> None:
        self._process = None
        self._reservation.close()
        self._update_buttons()
        with self._message.catching_errors(lasting=True):
            last_output = process.finish()
            self._list_runs(process.folder)
            if self._stop_event.is_set():
                self._message.show_info("Cancelled.")
            elif self._run_list.index is None:  # The run failed before it had stored anything.
                self._message.show_problem(last_output)


def _introduction_html(name: str, is_simulated: bool) -> str:
    """Return the first paragraph of a procedure's notebook, and on a real bench also what to prepare."""
    if name == "validate":
        return _VALIDATE_DESCRIPTION
    notebook = runner.read_procedure_notebook(name)
    text = next((cell.source for cell in notebook.cells if cell.cell_type == "markdown"), "")
    description = next((paragraph for paragraph in text.split("\n\n") if not paragraph.startswith("#")), "")
    plain = re.sub(r"\[([^]]*)\]\([^)]*\)", r"\1", description).replace("**", "").replace("`", "")
    _, preparation = notebooks.read_introduction(notebook)
    return "".join(f"<div>{escape(paragraph)}</div>" for paragraph in (plain, "" if is_simulated else preparation))


def _run_html(run: launcher.StoredRun) -> str:
    """Return a run's verdict, a link to its report, its message or the verdicts of its parts, and its metrics."""
    data = pages.read_data(run.folder)
    outcome = {} if run.verdict == "unfinished" else pages.read_outcome(run.folder)
    part_verdicts = [
        f"{key.removesuffix('_verdict')}: {value}" for key, value in outcome.items() if key.endswith("_verdict")
    ]
    summary = escape(str(outcome.get("message", ", ".join(part_verdicts))))
    report = run.folder / REPORT_FILE
    link = f'<a href="{quote(str(report))}" target="_blank">{escape(str(report))}</a>' if report.exists() else ""
    table = "" if data is None else verdict.render_table(data)
    return f"{verdict.render_badge(run.verdict)} {link}<div>{summary}</div>{table}"
