"""The small controls that the panels share. Those that show text escape it, since it may come from users or files."""

import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from html import escape
from typing import Any
from urllib.parse import quote
from weakref import WeakKeyDictionary

import ipywidgets as w
import traitlets
from jupyter_bokeh import BokehModel

from aodlab.base.errors import AodlabError, collected_warnings, warn
from aodlab.synthesis.refusals import DIMMING_ADVICE
from aodlab.widgets.tile_tooltips import tile_tooltip

# This guards the state of every panel. JupyterLab delivers widget events on a thread of their own, whereas the
# panels refresh on the kernel's event loop.
PANEL_LOCK = threading.RLock()
PANEL_WIDTH = 520  # pixels
_BODY_PADDING = 20  # pixels
_MESSAGE_LIFETIME = 12.0  # A refused input is reverted, so its message goes after this many seconds.
# The engine's errors give advice for Python code. A panel shows these replacements instead.
_PANEL_ADVICE = {DIMMING_ADVICE: "", "engine.start() starts": "Start starts"}
# The lines that answer the user's latest action, with the time at which each is cleared if no other action comes first.
_expiry_by_line: WeakKeyDictionary["MessageLine", float] = WeakKeyDictionary()


def styled(widget: Any, style_name: str) -> Any:
    """Give a widget the class ``aod-<style_name>`` of style.css, and return the widget."""
    widget.add_class(f"aod-{style_name}")
    return widget


def row(*children: Any, **layout: Any) -> Any:
    return w.HBox(children, layout={"align_items": "center"} | layout)


def panel_body(children: list[Any], width: int = PANEL_WIDTH + _BODY_PADDING) -> Any:
    return styled(w.VBox(children, layout={"width": f"{width}px"}), "body")


def heading(text: str, **layout: Any) -> Any:
    return styled(w.HTML(escape(text), layout=layout), "heading")


def hint(text: str = "", **layout: Any) -> Any:
    return styled(w.HTML(escape(text), layout=layout), "hint")


def field(
    widget_class: Any, label: str, width: int, label_width: int | None = None, *, tooltip: str, **options: Any
) -> Any:
    """Return a labelled input. The widths are in pixels, and ``width`` includes the label."""
    style = {"description_width": "initial" if label_width is None else f"{label_width}px"}
    layout = {"width": f"{width}px", "flex": "none"}
    control = widget_class(description=label, tooltip=tooltip, style=style, layout=layout, **options)
    # ipywidgets does not show the tooltip of these controls if they have a label, so bar.js takes it from a class.
    if widget_class in (w.Dropdown, w.Text, w.Checkbox):
        control.add_class(f"aod-tooltip:{quote(tooltip)}")
    return control


def toggle_button(label: str, tooltip: str) -> Any:
    return w.ToggleButton(description=label, tooltip=tooltip, layout={"width": "auto", "flex": "none"})


def accordion(sections: dict[str, Any]) -> Any:
    """Return collapsible sections with these titles. They are all closed at first."""
    return w.Accordion(list(sections.values()), titles=list(sections))


def set_visible(widget: Any, is_visible: bool) -> None:
    widget.layout.display = None if is_visible else "none"


def tiles_html(readings: Iterable[tuple[str, str]], alarms: Iterable[str] = ()) -> str:
    """Return a tile for each label and value. The tiles whose labels are among the ``alarms`` are red."""
    alarm_labels = set(alarms)
    tiles = []
    for label, value in readings:
        classes = "aod-tile aod-bad" if label in alarm_labels else "aod-tile"
        tiles.append(
            f'<div class="{classes}" title="{escape(tile_tooltip(label))}">'
            f"<small>{escape(label)}</small><b>{escape(value)}</b></div>"
        )
    return f'<div class="aod-tiles">{"".join(tiles)}</div>'


def error_text(error: BaseException) -> str:
    """Return an exception's message as a panel shows it."""
    if not isinstance(error, AodlabError):
        return f"{type(error).__name__}: {error}"
    text = str(error)
    for python_advice, panel_advice in _PANEL_ADVICE.items():
        text = text.replace(python_advice, panel_advice)
    return text


class FigureWidget(BokehModel):  # type: ignore[misc]
    """A Bokeh figure as a widget, which survives a reload of the page and can be closed twice."""

    description = traitlets.Unicode().tag(sync=True)  # The page fails to show a tooltip unless this exists.

    def get_state(self, key: Any = None, drop_defaults: bool = False) -> Any:
        """Return the widget's state, with the figure as it is now.

        A page that is reloaded asks for the whole state, and BokehModel would send the figure as it first was.
        """
        if key is None and self.comm is not None:
            with PANEL_LOCK, self.hold_sync():
                self.render_bundle = self._model_to_traits(self._model)
                self._states_to_send.discard("render_bundle")
        return super().get_state(key, drop_defaults)

    def close(self) -> None:
        # BokehModel raises an error when it is closed a second time, which happens when it is collected.
        if self.comm is not None:
            super().close()


class MessageLine(w.HTML):  # type: ignore[misc]
    """A line of text beside a control, for a refusal, a warning or a confirmation. It is hidden while it is empty."""

    def __init__(self, **layout: Any) -> None:
        super().__init__(layout={"display": "none"} | layout)

    def show_problem(self, text: str) -> None:
        """Show that something was refused or has failed."""
        self._show(text, "problem")

    def show_warning(self, text: str) -> None:
        """Show that something was done, but needs attention."""
        self._show(text, "warning")

    def show_info(self, text: str) -> None:
        self._show(text, "info")

    def clear(self) -> None:
        self._show("", "")

    def _show(self, text: str, kind: str) -> None:
        _expiry_by_line.pop(self, None)
        self.value = f'<div class="aod-{kind}">{escape(text)}</div>' if text else ""
        set_visible(self, bool(text))

    @contextmanager
    def catching_errors(self, *, lasting: bool = False) -> Iterator[None]:
        """Run a block with the panels' lock held, and show its exception or its warnings on this line.

        An exception in a widget's callback would otherwise go to a log that nobody reads. The message goes with the
        user's next action, unless it is ``lasting``, as it must be when the user may not be watching.
        """
        with PANEL_LOCK, collected_warnings() as warnings:
            self.clear()
            if not lasting:
                clear_messages(due_by=math.inf)
            try:
                yield
            except Exception as error:
                self.show_problem(error_text(error))
                if not lasting:
                    _expiry_by_line[self] = time.perf_counter() + _MESSAGE_LIFETIME
            else:
                if warnings:
                    self.show_warning(" ".join(dict.fromkeys(warnings)))
                    if not lasting:
                        _expiry_by_line[self] = math.inf


def clear_messages(due_by: float) -> None:
    """Clear the messages that expire by a time on the monotonic clock."""
    with PANEL_LOCK:
        for line, expiry in list(_expiry_by_line.items()):
            if expiry <= due_by:
                line.clear()


def button(
    label: str, action: Callable[[], object], message: MessageLine, tooltip: str, style: str = "", lasting: bool = False
) -> Any:
    """Return a button that calls ``action``, and shows its errors and warnings on ``message``."""

    def on_click(_: object) -> None:
        with message.catching_errors(lasting=lasting):
            action()

    widget = w.Button(description=label, button_style=style, tooltip=tooltip, layout={"width": "auto", "flex": "none"})
    widget.on_click(on_click)
    return widget


def confirmed_button(
    label: str, action: Callable[[], object], describe_loss: Callable[[], str], message: MessageLine, tooltip: str
) -> Any:
    """Return a button that needs a second click whenever ``describe_loss`` says what its action would destroy.

    The second click counts only while the warning is shown, and only if the description has not changed.
    """

    def on_click(_: object) -> None:
        shown = message.value
        with message.catching_errors():
            loss = describe_loss()
            question = f"{loss} Press {label} again to go ahead."
            if loss and escape(question) not in shown:
                warn(question)
            else:
                action()

    widget = w.Button(description=label, tooltip=tooltip, layout={"width": "auto", "flex": "none"})
    widget.on_click(on_click)
    return widget


class InputWatcher:
    """Calls an action when the user changes a control, but not when the panel itself sets it."""

    def __init__(self) -> None:
        self._mute_depth = 0

    @contextmanager
    def muted(self) -> Iterator[None]:
        """Let a block set controls without calling their actions."""
        with PANEL_LOCK:
            self._mute_depth += 1
            try:
                yield
            finally:
                self._mute_depth -= 1

    def watch(self, control: Any, message: MessageLine, action: Callable[[], object], trait: str = "value") -> None:
        """Call ``action`` when the user changes a control. If it fails, show the error and restore the old value."""

        def on_change(change: Any) -> None:
            with PANEL_LOCK:
                if self._mute_depth:
                    return
                with message.catching_errors():
                    try:
                        action()
                    except Exception:
                        with self.muted():
                            setattr(control, trait, change.old)
                        raise

        control.observe(on_change, trait)
