"""Operates a panel without a browser, by the labels that a user sees."""

import asyncio
import html
import re

import ipywidgets as w
from bokeh.events import Pan, PanStart, Tap
from jupyter_bokeh import BokehModel


async def until(condition):
    async with asyncio.timeout(90):
        while not condition():
            await asyncio.sleep(0.01)


def visible_widgets(widget):
    """Yield a widget and everything inside it that is not hidden. Closed folds and tabs count as open."""
    if widget.layout.display != "none":
        yield widget
        for child in getattr(widget, "children", ()):
            yield from visible_widgets(child)


class PanelUser:
    def __init__(self, panel):
        self.panel = panel

    def all(self, kind):
        return [widget for widget in visible_widgets(self.panel) if isinstance(widget, kind)]

    def control(self, label):
        (control,) = [widget for widget in self.all(w.Widget) if getattr(widget, "description", None) == label]
        return control

    def press(self, label):
        button = self.control(label)
        assert not button.disabled
        if isinstance(button, w.ToggleButton):
            button.value = not button.value
        else:
            button.click()

    def set(self, label, value):
        control = self.control(label)
        if isinstance(control, w.Dropdown):
            control.label = value
        elif isinstance(control, w.IntSlider) and label != "Time":
            self.row_of(label)[1].value = value  # The number is typed into the field beside the slider.
        else:
            control.value = value

    def choose(self, option):
        """Choose an option in the one menu, list or group of buttons that has it."""
        (control,) = [
            control
            for control in self.all((w.Dropdown, w.Select, w.ToggleButtons))
            if option in [item[0] if isinstance(item, tuple) else item for item in control.options]
        ]
        control.label = option

    def row_of(self, label):
        """Return the controls in the row that begins with this label."""
        first = self.control(label)
        return next(box.children for box in self.all(w.HBox) if box.children[:1] == (first,))

    def add_step(self, title, values=()):
        self.set("Step", title)
        for label, value in dict(values).items():
            self.set(label, value)
        self.press("Add")

    @property
    def list(self):
        return self.all(w.Select)[0]

    @property
    def markup(self):
        return " ".join(widget.value for widget in self.all(w.HTML))

    @property
    def text(self):
        return html.unescape(re.sub("<[^>]*>", " ", self.markup))

    @property
    def refusals(self):
        return [html.unescape(text) for text in re.findall('class="aod-problem">(.*?)</div>', self.markup)]

    def model(self, name):
        """Return the part of a figure that has this name."""
        found = [figure._model.select_one({"name": name}) for figure in self.all(BokehModel)]
        return next(model for model in found if model is not None)

    def click_on_map(self, x, y):
        plot = self.model("spots")
        plot.document.callbacks.trigger_event(Tap(plot, x=x, y=y))

    def drag_on_camera(self, start, end):
        plot = self.model("camera")
        for event, (x, y) in ((PanStart, start), (Pan, end)):
            plot.document.callbacks.trigger_event(event(plot, x=x, y=y))

    @property
    def status(self):
        """What the bar shows."""
        return self.panel.children[0].status

    def press_on_bar(self, action, blanks=None):
        """Send the message that the page sends for a button of the bar."""
        content = {"action": action, "blanks": self.status["blanks"] if blanks is None else blanks}
        self.panel.children[0].comm.handle_msg(
            {"content": {"data": {"method": "custom", "content": content}}, "buffers": []}
        )
