"""The row at the bottom of a panel, with which its state is saved, loaded, or shown as Python code."""

from collections.abc import Callable
from html import escape
from typing import NamedTuple

import ipywidgets as w

from aodlab.base.errors import AodlabError
from aodlab.base.files import as_path
from aodlab.widgets.controls import MessageLine, button, field, row, set_visible


class _FileVersion(NamedTuple):
    path: str
    modified_ns: int


class FileControls(w.VBox):  # type: ignore[misc]
    """A file name, with the buttons Save, Load and Python. Replacing a file takes a second click on Save."""

    def __init__(
        self,
        default_path: str,
        save: Callable[[str], object],
        load: Callable[[str], object],
        make_code: Callable[[], str],
    ) -> None:
        self._save = save
        self._make_code = make_code
        # A second click replaces a file only while the warning is shown, and only if the file has not changed since.
        self._warned_about: _FileVersion | None = None
        self.message = MessageLine()
        self.message.observe(lambda _: self._forget_warning(), "value")
        self.path = field(w.Text, "File", 300, value=default_path)
        self.path.observe(lambda _: self.message.clear(), "value")
        self._code = w.HTML(layout={"display": "none"})
        self._code_toggle = w.ToggleButton(
            description="Python", layout={"width": "auto"}, tooltip="Show the code that makes this"
        )
        self._code_toggle.observe(lambda _: self.update_code(), "value")
        # This is not made by button(), which would clear the message, and so the warning, before the action ran.
        self.save_button = w.Button(description="Save", layout={"width": "auto", "flex": "none"})
        self.save_button.on_click(self._on_save)
        self.load_button = button("Load", lambda: load(self.path.value.strip()), self.message)
        super().__init__(
            [row(self.path, self.save_button, self.load_button, self._code_toggle), self.message, self._code],
            layout={"margin": "4px 0 0"},
        )

    def _forget_warning(self) -> None:
        self._warned_about = None

    def _on_save(self, _: object) -> None:
        path = self.path.value.strip()
        previous_warning = self._warned_about
        new_warning = None
        with self.message.catching_errors():
            if as_path(path).exists():
                existing = _FileVersion(path, as_path(path).stat().st_mtime_ns)
                if existing != previous_warning:
                    new_warning = existing
                    raise AodlabError(f"{path} exists. Press Save again to replace it.")
            self._save(path)
            self.message.show_info(f"Saved as {path}.")
        self._warned_about = new_warning  # This comes last, because every change of the message resets it.

    def update_code(self) -> None:
        """Show the panel's present Python code if the Python button is on, and otherwise hide it."""
        set_visible(self._code, self._code_toggle.value)
        if self._code_toggle.value:
            self._code.value = f"<pre>{escape(self._make_code())}</pre>"
