"""The file picker, and the row with which a panel's state is saved, loaded, or shown as Python code."""

import os
from collections.abc import Callable
from datetime import datetime
from html import escape
from pathlib import Path
from typing import Any

import ipywidgets as w

from aodlab.base.errors import AodlabError
from aodlab.base.files import as_path
from aodlab.widgets.controls import (
    InputWatcher,
    MessageLine,
    button,
    confirmed_button,
    field,
    row,
    set_visible,
    toggle_button,
)

_MAX_LISTED_FILES = 1000


class FilePicker:
    """A field for a path, and a Browse button that lists the folder on the kernel's computer.

    Its owner places the three widgets ``path``, ``browse_toggle`` and ``listing``.
    """

    def __init__(self, path_field: Any, message: MessageLine, suffix: str = "") -> None:
        self.path = path_field
        self.browse_toggle = toggle_button("Browse", "Choose the file from a list")
        self.listing = w.Select(rows=6, tooltip="Choose a file, or a folder to open", layout={"width": "auto"})
        self._suffix = suffix
        self._inputs = InputWatcher()
        self._inputs.watch(self.browse_toggle, message, self.refresh)
        self._inputs.watch(self.listing, message, self._choose)
        set_visible(self.listing, False)

    @property
    def value(self) -> str:
        # Windows puts quotation marks around a path that is copied.
        return str(self.path.value).strip().strip('"')

    def refresh(self) -> None:
        """List the folder of the path again, if the list is open."""
        if self.browse_toggle.value:
            folder = Path(os.path.expanduser(os.path.split(self.value)[0]))  # noqa: PTH111 - Path raises for "~x".
            try:
                entries = [entry for entry in sorted(folder.iterdir()) if not entry.name.startswith(".")]
            except OSError as error:
                raise AodlabError(f"Cannot list {folder}: {error.strerror}.") from None
            folders = [f"{entry.name}/" for entry in entries if entry.is_dir()]
            files = [entry.name for entry in entries if entry.is_file() and entry.name.lower().endswith(self._suffix)]
            with self._inputs.muted():
                self.listing.options = ["../", *folders, *files][:_MAX_LISTED_FILES]
                self.listing.index = None
        set_visible(self.listing, self.browse_toggle.value)

    def _choose(self) -> None:
        chosen = self.listing.value
        folder, name = os.path.split(self.value)
        if chosen is None:
            return
        if chosen.endswith("/"):
            self.path.value = os.path.normpath(Path(folder, chosen)) + os.sep + name
            self.refresh()
        else:
            self.path.value = str(Path(folder, chosen))


def describe_overwrite(path: str) -> str:
    """Return what saving to a path would destroy, or an empty string if there is no such file."""
    file = as_path(path)
    if not file.exists():
        return ""
    modified = datetime.fromtimestamp(file.stat().st_mtime)
    return f"This replaces {path}, which was saved on {modified:%Y-%m-%d at %H:%M:%S}."


class FileControls(w.VBox):  # type: ignore[misc]
    """A file picker, with the buttons Save, Load and Python. Replacing a file takes a second click on Save."""

    def __init__(
        self,
        default_path: str,
        save: Callable[[str], object],
        load: Callable[[str], object],
        make_code: Callable[[], str],
        suffix: str = "",
    ) -> None:
        self._save = save
        self._make_code = make_code
        self.message = MessageLine()
        self.path = field(w.Text, "File", 280, value=default_path, tooltip="The file to save or to load")
        self.path.observe(lambda _: self.message.clear(), "value")
        picker = FilePicker(self.path, self.message, suffix)
        self._picker = picker
        self._code = w.HTML(layout={"display": "none"})
        self._code_toggle = toggle_button("Python", "Show the code that makes this")
        InputWatcher().watch(self._code_toggle, self.message, self.update_code)
        save_button = confirmed_button(
            "Save", self._on_save, lambda: describe_overwrite(picker.value), self.message, "Write this to the file"
        )
        # An error in reading may give advice that takes a while to follow.
        load_button = button("Load", lambda: load(picker.value), self.message, "Read the file", lasting=True)
        controls = row(self.path, picker.browse_toggle, save_button, load_button, self._code_toggle)
        super().__init__([controls, picker.listing, self.message, self._code], layout={"margin": "4px 0 0"})

    def _on_save(self) -> None:
        self._save(self._picker.value)
        self._picker.refresh()
        self.message.show_info(f"Saved as {self._picker.value}.")

    def update_code(self) -> None:
        """Show the panel's present Python code if the Python button is on, and otherwise hide it."""
        set_visible(self._code, self._code_toggle.value)
        if self._code_toggle.value:
            self._code.value = f"<pre>{escape(self._make_code())}</pre>"
