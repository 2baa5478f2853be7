"""The workbench's Experiment tab, which saves and opens everything as one file, and keeps an automatic copy."""

import os
import time
from collections.abc import Callable
from datetime import datetime
from html import escape
from pathlib import Path

import ipywidgets as w

from aodlab.base.errors import AodlabError, warn
from aodlab.base.files import translate_write_errors
from aodlab.calibration.calibration import calibration_text
from aodlab.experiment.experiment import ExperimentContent, content_text, load_content, save_content
from aodlab.widgets.controls import PANEL_WIDTH, MessageLine, confirmed_button, field, heading, hint, row
from aodlab.widgets.file_controls import FilePicker, describe_overwrite

_COPY_INTERVAL = 0.5  # seconds


def _find_copy_path() -> Path | None:
    """Return the path of the notebook's automatic copy, or None if this is not a notebook's kernel."""
    from IPython.core.getipython import get_ipython

    notebook = os.environ.get("JPY_SESSION_NAME")
    if not notebook and not hasattr(get_ipython(), "kernel"):
        return None
    return Path(f"{Path(notebook or 'workbench').stem}.autosave.json").absolute()


class ExperimentTab(w.VBox):  # type: ignore[misc]
    """Saves what ``collect()`` returns, and passes what it opens to ``show(content)``."""

    def __init__(
        self,
        collect: Callable[[], ExperimentContent],
        show: Callable[[ExperimentContent], object],
        copy_message: MessageLine,
    ) -> None:
        self._collect = collect
        self._show = show
        self._copy_message = copy_message
        self._copy_path = _find_copy_path()
        self._copied: ExperimentContent | None = None
        self._next_copy_time = 0.0
        self._saved: ExperimentContent | None = None  # Opening a file loses nothing while the work equals this.
        self._message = MessageLine()
        path = field(w.Text, "Experiment file", 345, value="experiment.json", tooltip="The file to save or to open")
        picker = FilePicker(path, self._message, ".json")
        self._picker = picker
        save_button = confirmed_button(
            "Save", self._save, lambda: describe_overwrite(picker.value), self._message, "Write everything to the file"
        )
        open_button = confirmed_button(
            "Open", self._open, self._describe_unsaved, self._message, "Read the file. The light does not change."
        )
        self._summary = w.HTML()
        introduction = "One file holds your patterns, your sequences with their steps, the trap and the calibration."
        copy_text = f"An automatic copy is kept in {self._copy_path.name}." if self._copy_path else ""
        children = [
            hint(f"{introduction} {copy_text}"),
            row(path, picker.browse_toggle, save_button, open_button),
            picker.listing,
            self._message,
            heading("In this experiment", margin="8px 2px 0"),
            self._summary,
        ]
        super().__init__(children, layout={"width": f"{PANEL_WIDTH}px"})

    def _save(self) -> None:
        content = self._collect()
        save_content(self._picker.value, content)
        self._saved = content
        self._picker.refresh()
        self._message.show_info(f"Saved {content_text(content)} as {self._picker.value}.")

    def _describe_unsaved(self) -> str:
        load_content(self._picker.value)  # A file that cannot be opened is refused at the first click.
        return "" if self._collect() == self._saved else "This replaces your present work, which is not saved."

    def _open(self) -> None:
        content = load_content(self._picker.value)
        self._show(content)
        self._saved = self._collect()
        self._message.show_info(f"Opened {content_text(content)}. The light has not changed.")

    def begin(self) -> None:
        """Take note of the work with which a new workbench begins, which needs neither saving nor a copy."""
        self._saved = self._collect()
        self._copied = self._saved
        self._summary.value = _summary_html(self._saved)

    def recover(self) -> None:
        """Open the automatic copy, if there is one. One that cannot be read is renamed, so that it is not replaced."""
        path = self._copy_path
        if path is None or not path.exists():
            return
        try:
            content = load_content(path)
        except AodlabError as error:
            kept_path = path.with_name(f"{path.stem}-{datetime.now():%Y%m%d-%H%M%S}.json")
            with translate_write_errors(kept_path):
                path.rename(kept_path)
            warn(f"The automatic copy could not be opened, and is now called {kept_path.name}. {error}")
            return
        self._show(content)

    def update_copy(self, at_once: bool = False) -> None:
        """Write the automatic copy if the work has changed, but not more often than is useful."""
        if self._copied is None or (time.perf_counter() < self._next_copy_time and not at_once):
            return
        content = self._collect()
        if content != self._copied:
            self._summary.value = _summary_html(content)
            try:
                if self._copy_path:
                    save_content(self._copy_path, content)
                self._copy_message.clear()
            except AodlabError as error:
                self._copy_message.show_warning(f"There is no automatic copy of your latest work. {error}")
            self._copied = content
        self._next_copy_time = time.perf_counter() + _COPY_INTERVAL


def _summary_html(content: ExperimentContent) -> str:
    trap = content.trap_values
    rows = {
        "Patterns": ", ".join(content.patterns) or "Only the one on the Pattern tab. Keep, on that tab, adds one.",
        "Sequences": ", ".join(content.recipes) or "None yet.",
        "Trap": f"{1e3 * trap['depth']:g} mK deep, with a waist of {1e6 * trap['waist']:g} µm",
        "Calibration": calibration_text(content.calibration) if content.calibration else "None.",
    }
    cells = "".join(f"<tr><td>{label}</td><td>{escape(text)}</td></tr>" for label, text in rows.items())
    return f'<table class="metrics">{cells}</table>'
