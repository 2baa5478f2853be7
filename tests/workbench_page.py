"""Operates the workbench in a browser as a user would. If AODLAB_TEST_SHOTS names a folder, screenshots go there."""

import os
import re
from pathlib import Path

from playwright.sync_api import expect

# This JavaScript finds the newest Bokeh model with a given name.
FIND_MODEL_JS = "globalThis.Bokeh?.documents.map(d => d.get_model_by_name('{}')).findLast(m => m)"


# This JavaScript returns the mean x frequency in MHz, from the spectrum and from the camera's image.
CENTROID_JS = f"""() => {{
    const spectrum = {FIND_MODEL_JS.format("spectrum_x")}?.data, image = {FIND_MODEL_JS.format("image")}?.data.image[0];
    if (!spectrum || !image) return null;
    const mean = (values, at, weight) =>
        values.reduce((s, v, i) => s + weight(v) * at(i), 0) / values.reduce((s, v) => s + weight(v), 0);
    const side = image.shape[1];
    return [mean(spectrum.y, i => spectrum.x[i], v => 10 ** (v / 10)),
        mean(image, i => 78.95 + 44.1 * (i % side + 0.5) / side, v => v)];
}}"""


# This JavaScript returns the position on the page of a point on the camera's picture, which is given in its unit.
CAMERA_POINT_JS = f"""([x, y]) => {{
    const view = Bokeh.index.find_one({FIND_MODEL_JS.format("camera")});
    const box = view.canvas_view.el.getBoundingClientRect();
    return [box.x + view.frame.x_scale.compute(x), box.y + view.frame.y_scale.compute(y)];
}}"""
POLL_INTERVAL_MS = 150  # By default Playwright polls in every frame, and so makes the browser draw 60 in a second.
WORKBENCH_CELL, FIRST_CODE_CELL, SECOND_CODE_CELL = 0, 1, 2


class WorkbenchPage:
    """Operates the workbench as a user would, with the mouse and the keyboard."""

    def __init__(self, page, folder):
        self.page = page
        self.folder = folder
        self.panel = page.locator(".aod").first
        self.calls = 0

    def run_cell(self, index):
        self.page.locator(".jp-Cell .jp-InputPrompt").nth(index).click()
        self.page.keyboard.press("Control+Enter")

    def start_code(self, code, index=FIRST_CODE_CELL):
        """Type code into a cell and run it. Return the cell's output."""
        cell = self.page.locator(".jp-Cell").nth(index)
        cell.locator(".cm-content").fill(code)
        self.run_cell(index)
        return cell.locator(".jp-OutputArea").first

    def run_code(self, code):
        """Run code in a cell, wait for its end, and return what it has printed."""
        self.calls += 1
        end = f"end of call {self.calls}"
        output = self.start_code(f"{code}\nprint({end!r})")
        output.get_by_text(end).or_(output.get_by_text("Traceback")).wait_for()
        assert end in output.inner_text(), output.inner_text()
        return output.inner_text().replace(end, "").strip()

    def reopen_workbench(self):
        self.page.evaluate("document.querySelector('.aod')?.classList.add('old')")
        self.run_cell(WORKBENCH_CELL)
        self.page.locator(".aod:not(.old)").get_by_text("Simulated camera").wait_for()

    def reset(self):
        """Return to the notebook's own array, with no steps. That is much quicker than opening a new workbench."""
        self.open_tab("Sequence")
        self.press("Delete")
        self.open_tab("Pattern")
        self.press("MHz")
        self.run_code("engine.glide(Pattern.grid(10, 10, spacing=2 * MHz, center=101 * MHz, efficiency=0.5));")
        self.panel.evaluate("panel => panel.scrollIntoView()")
        self.wait_for_centre(101)

    def choose_from_menu(self, menu, *items):
        self.page.get_by_role("menuitem", name=menu, exact=True).click()
        for item in items:
            self.page.locator(".lm-Menu").get_by_text(item, exact=True).click()

    def press(self, name):
        self.panel.get_by_role("button", name=name, exact=True).click()

    def unfold(self, title):
        header = self.panel.locator(".jupyter-widget-Collapse-header:visible", has_text=title)
        fold = header.locator("..")
        if "Collapse-open" not in fold.get_attribute("class"):
            header.click()
        expect(fold).to_have_class(re.compile("Collapse-open"))

    def open_tab(self, name):
        self.panel.locator(".lm-TabBar-tab", has_text=name).click()

    def field(self, label):
        return self.panel.get_by_label(label, exact=True).locator("visible=true")

    def number_beside(self, label):
        """Return the field beside a slider."""
        return self.panel.locator(".widget-hslider", has_text=label).locator("..").locator("input")

    def add_step(self, title, values=()):
        lines = self.panel.locator("select[size]:visible").first.locator("option")
        count = lines.count()
        self.field("Step").select_option(label=title)
        for label, text in dict(values).items():
            self.type(label, text)
        self.press("Add")
        expect(lines).to_have_count(count + 1)

    def choose_line(self, text):
        option = self.panel.locator("select[size]:visible option", has_text=text).last
        option.locator("..").select_option(option.get_attribute("value"))

    def type(self, label, text):
        (self.field(label) if isinstance(label, str) else label).click()
        self.page.keyboard.press("Control+a")
        if "," in text:  # The panel handles this key itself.
            self.page.keyboard.type(text)
        else:
            self.page.keyboard.insert_text(text)
        self.page.keyboard.press("Tab")

    def wait_for_text(self, text):
        self.panel.get_by_text(text).locator("visible=true").first.wait_for()

    def wait_for_script(self, function):
        self.page.wait_for_function(function, polling=POLL_INTERVAL_MS)

    def wait_for_model(self, name, condition):
        self.wait_for_script(f"() => {{ const m = {FIND_MODEL_JS.format(name)}; return m && ({condition}) }}")

    def wait_for_centre(self, frequency):
        self.wait_for_script(f"() => (({CENTROID_JS})() ?? [0]).every(v => Math.abs(v - {frequency}) < 0.4)")

    def drag(self, label, *fractions):
        """Drag a slider to each fraction of its length, and yield at each with the mouse button still down."""
        slider = self.panel.locator(".widget-hslider", has_text=label)
        track = slider.locator(".noUi-base").bounding_box()
        slider.locator(".noUi-handle").hover()
        self.page.mouse.down()
        for fraction in fractions:
            self.page.mouse.move(track["x"] + track["width"] * fraction, track["y"])
            yield
        self.page.mouse.up()

    def drag_on_camera(self, start, end):
        self.panel.locator(".aod-side .bk-events").first.scroll_into_view_if_needed()
        self.page.mouse.move(*self.page.evaluate(CAMERA_POINT_JS, start))
        self.page.mouse.down()
        self.page.wait_for_timeout(400)  # A user may hesitate.
        self.page.mouse.move(*self.page.evaluate(CAMERA_POINT_JS, end), steps=8)
        self.page.mouse.up()

    def screenshot(self, name, top=None):
        if folder := os.environ.get("AODLAB_TEST_SHOTS"):
            (top or self.panel).evaluate("element => element.scrollIntoView()")
            self.page.wait_for_timeout(900)
            self.page.screenshot(path=Path(folder) / f"{name}.png")
