"""Small controls that the panels share. Text from users and files is escaped here."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from html import escape
from typing import Any

import ipywidgets as w
from jupyter_bokeh import BokehModel

from aodlab.base.errors import AodlabError, collected_warnings
from aodlab.base.files import as_path

# JupyterLab delivers widget events on a thread of their own, while refreshes run on the kernel's loop.
LOCK = threading.RLock()
WIDTH = 520


def styled(widget: Any, *classes: str) -> Any:
    for name in classes:
        widget.add_class(f"aod-{name}")
    return widget


def row(*children: Any, **layout: Any) -> Any:
    return w.HBox(children, layout={"align_items": "center"} | layout)


def slide_to(slider: Any, value: float) -> None:
    """Set a slider, unless only by rounding: sent back during a drag, that would replace the hand's newer value."""
    if abs(slider.value - value) > 1e-6:
        slider.value = round(value, 6)


def heading(text: str, **layout: Any) -> Any:
    return styled(w.HTML(escape(text), layout=layout), "heading")


def field(kind: Any, label: str, width: int, label_width: int | None = None, **options: Any) -> Any:
    style = {"description_width": "initial" if label_width is None else f"{label_width}px"}
    return kind(description=label, style=style, layout={"width": f"{width}px", "flex": "none"}, **options)


def tiles(facts: Iterable[tuple[str, str]], bad: Iterable[str] = ()) -> str:
    alarming = set(bad)
    cells = (
        (
            f'<div class="aod-tile{" aod-bad" * (label in alarming)}"><small>{escape(label)}</small><b>'
            f"{escape(text)}</b></div>"
        )
        for label, text in facts
    )
    return f'<div class="aod-tiles">{"".join(cells)}</div>'


class Picture(BokehModel):  # type: ignore[misc]
    def get_state(self, key: Any = None, drop_defaults: bool = False) -> Any:
        """A page that is loaded again asks for the whole state. BokehModel would give the figure as it first was."""
        if key is None and self.comm is not None:
            with LOCK, self.hold_sync():
                self.render_bundle = self._model_to_traits(self._model)
                self._states_to_send.discard("render_bundle")
        return super().get_state(key, drop_defaults)

    def close(self) -> None:
        if self.comm is not None:  # BokehModel raises when it is closed twice, as it is again when collected
            super().close()


class Note(w.HTML):  # type: ignore[misc]
    """The line beside a control that explains a refusal, or confirms."""

    def __init__(self, **layout: Any) -> None:
        super().__init__(layout={"display": "none"} | layout)
        styled(self, "note")

    def say(self, text: str = "", quiet: bool = False) -> None:
        self.value, self.layout.display = escape(text), None if text else "none"
        (self.add_class if quiet else self.remove_class)("aod-quiet")

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """An error in a callback would go to a log that nobody sees, so it is shown here, as are warnings."""
        with LOCK, collected_warnings() as notes:
            self.say()
            try:
                yield
            except Exception as error:
                self.say(explained(error))
            else:
                if notes:
                    self.say(" ".join(notes))


def explained(error: BaseException) -> str:
    if not isinstance(error, AodlabError):
        return f"{type(error).__name__}: {error}"
    return (
        str(error)
        .replace(" Pass scale=True to dim it as a whole.", "")
        .replace("engine.start() starts", "Start starts")
    )


def button(label: str, action: Callable[[], object], note: Note, style: str = "", tooltip: str = "") -> Any:
    def click(_: object) -> None:
        with note.reporting():
            action()

    made = w.Button(description=label, button_style=style, tooltip=tooltip, layout={"width": "auto", "flex": "none"})
    made.on_click(click)
    return made


def toggle(label: str, tooltip: str) -> Any:
    return w.ToggleButton(description=label, tooltip=tooltip, layout={"width": "auto", "flex": "none"})


def fold(**parts: Any) -> Any:
    """Closed at first. Each keyword is a title."""
    return w.Accordion(list(parts.values()), titles=[title.replace("_", " ") for title in parts])


class FileRow(w.VBox):  # type: ignore[misc]
    """Save, load, and the Python that makes the panel's state. Replacing a file takes a second click."""

    def __init__(
        self,
        name: str,
        save: Callable[[str], object],
        load: Callable[[str], object],
        python: Callable[[], str],
    ) -> None:
        self.note, self.path = Note(), field(w.Text, "File", 300, value=name)
        self._save, self._python = save, python
        self._warning: tuple[str, int] | None = None  # the file, and when it was written, that the note warns of
        self.note.observe(lambda _: setattr(self, "_warning", None), "value")
        self.path.observe(lambda _: self.note.say(), "value")
        self._code = w.HTML(layout={"display": "none"})
        self._toggle = w.ToggleButton(
            description="Python", layout={"width": "auto"}, tooltip="Show the code that makes this"
        )
        self._toggle.observe(lambda _: self.update(), "value")
        self.save, self.load = (
            w.Button(description="Save", layout={"width": "auto", "flex": "none"}),
            button("Load", lambda: load(self.path.value.strip()), self.note),
        )
        self.save.on_click(self._store)
        super().__init__(
            [row(self.path, self.save, self.load, self._toggle), self.note, self._code],
            layout={"margin": "4px 0 0"},
        )

    def _store(self, _: object) -> None:
        """A warning counts only while it is shown, and for the very file that it was given for."""
        path, warned = self.path.value.strip(), self._warning
        present = None
        with self.note.reporting():
            present = (path, as_path(path).stat().st_mtime_ns) if as_path(path).exists() else None
            if present not in (None, warned):
                raise AodlabError(f"{path} exists. Press Save again to replace it.")
            present = None
            self._save(path)
            self.note.say(f"Saved as {path}.", quiet=True)
        self._warning = present

    def update(self) -> None:
        self._code.layout.display = None if self._toggle.value else "none"
        if self._toggle.value:
            self._code.value = f"<pre>{escape(self._python())}</pre>"


class Inputs:
    """Tells a user's changes to controls from a panel's own."""

    def __init__(self) -> None:
        self._quiet = 0

    @contextmanager
    def silently(self) -> Iterator[None]:
        """Setting controls inside does not count as the user changing them."""
        with LOCK:
            self._quiet += 1
            try:
                yield
            finally:
                self._quiet -= 1

    def watch(self, control: Any, note: Note, action: Callable[[], object], trait: str = "value") -> None:
        def changed(change: Any) -> None:
            # The page rounds a slider's value to its step and sends that back, which is no wish of the user's.
            rounding = isinstance(control, w.FloatSlider) and abs(change.new - change.old) < 0.501 * control.step
            with LOCK:
                if not self._quiet and not rounding:
                    with note.reporting():
                        try:
                            action()
                        except Exception:
                            with self.silently():  # a value that was refused must not look as if it were in force
                                setattr(control, trait, change.old)
                            raise

        control.observe(changed, trait)
