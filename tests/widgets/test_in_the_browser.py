"""Tests of the workbench in a real JupyterLab. If AODLAB_TEST_SHOTS names a folder, screenshots are saved there."""

import os
import re
import urllib.error
import urllib.request
from pathlib import Path

import nbformat
import pytest
from browser import TOKEN, chromium, jupyterlab
from playwright.sync_api import expect

from aodlab import Calibration, Engine, Pattern

pytestmark = pytest.mark.browser
expect.set_options(timeout=60_000)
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


# This cell runs until the light has been blanked and the card has then been stopped.
LONG_CELL = """import time
while engine.pattern is not None: time.sleep(0.01)
print("dark", flush=True)
while engine.stats.running: time.sleep(0.01)
"""


class WorkbenchPage:
    """Operates the workbench as a user would, with the mouse and the keyboard."""

    def __init__(self, page, folder):
        self.page = page
        self.folder = folder
        self.panel = page.locator(".aod")

    def run_cell(self, index):
        self.page.locator(".jp-Cell .jp-InputPrompt").nth(index).click()
        self.page.keyboard.press("Control+Enter")

    def reopen_workbench(self):
        self.page.evaluate("document.querySelector('.aod')?.classList.add('old')")
        self.run_cell(0)
        self.page.locator(".aod:not(.old)").get_by_text("Simulated camera").wait_for()
        self.wait_for_centre(101)

    def choose_from_menu(self, menu, *items):
        self.page.get_by_role("menuitem", name=menu, exact=True).click()
        for item in items:
            self.page.locator(".lm-Menu").get_by_text(item, exact=True).click()

    def press(self, name):
        self.panel.get_by_role("button", name=name, exact=True).click()

    def open_tab(self, name):
        self.panel.locator(".lm-TabBar-tab", has_text=name).click()

    def field(self, label):
        return self.panel.get_by_label(label, exact=True).locator("visible=true")

    def type(self, label, text):
        self.field(label).click()
        self.page.keyboard.press("Control+a")
        self.page.keyboard.type(text)
        self.page.keyboard.press("Tab")

    def wait_for_text(self, text):
        self.panel.get_by_text(text).locator("visible=true").first.wait_for()

    def wait_for_model(self, name, condition):
        self.page.wait_for_function(f"() => {{ const m = {FIND_MODEL_JS.format(name)}; return m && ({condition}) }}")

    def wait_for_centre(self, frequency):
        self.page.wait_for_function(f"() => (({CENTROID_JS})() ?? [0]).every(v => Math.abs(v - {frequency}) < 0.4)")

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

    def screenshot(self, name):
        if folder := os.environ.get("AODLAB_TEST_SHOTS"):
            self.page.wait_for_timeout(900)
            self.page.screenshot(path=Path(folder) / f"{name}.png")


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    from aodlab import notebooks

    folder = tmp_path_factory.mktemp("work") / "lab"
    folder.mkdir()
    notebook = nbformat.read(notebooks.FOLDER / "workbench.ipynb", 4)
    notebook.cells.insert(1, nbformat.v4.new_code_cell(LONG_CELL))
    nbformat.write(notebook, folder / "workbench.ipynb")
    with chromium() as (page, problems), jupyterlab(folder) as address:
        assert LONG_CELL in nbformat.read(folder / "workbench.ipynb", 4).cells[1].source  # It was not replaced.
        with pytest.raises(urllib.error.HTTPError, match="403"):
            urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{address}/api/contents")
        page.set_viewport_size({"width": 1366, "height": 900})
        page.goto(f"{address}/?token={TOKEN}")
        page.get_by_text("| Idle").wait_for()
        yield WorkbenchPage(page, folder), problems


@pytest.fixture
def lab(session):
    lab, problems = session
    lab.reopen_workbench()
    yield lab
    assert lab.panel.count() == 1
    # The figures of a panel that has just been replaced may still report their size.
    assert not [problem for problem in problems if not problem.startswith("no comm channel")]
    assert not lab.page.locator("[data-mime-type*='stderr'], .jupyter-widgets-error-widget").count()


def test_the_workbench_fits_a_small_screen_and_follows_the_dark_theme(lab):
    box = lab.panel.bounding_box()
    assert box["x"] + box["width"] <= 1366 - 33 and box["height"] < 620
    lab.wait_for_model("spot_values", "m.data.text.length == 100")
    lab.screenshot("light")
    lab.choose_from_menu("Settings", "Theme", "JupyterLab Dark")
    expect(lab.panel).to_have_css("background-color", "rgb(17, 17, 17)")
    lab.page.locator("#jupyterlab-splash").wait_for(state="detached")
    lab.screenshot("dark")


def test_a_refused_value_is_reverted_and_typed_numbers_are_read_correctly(lab):
    for _, frequency in zip(lab.drag("Centre x", 28 / 42, 1), (108, None), strict=True):
        if frequency:
            lab.wait_for_centre(frequency)
        else:
            lab.wait_for_text("the calibration covers 80 to 122 MHz")
    readout = lab.panel.locator(".widget-hslider", has_text="Centre x").locator(".widget-readout")
    expect(readout).to_have_text(re.compile(r"10[78]\.\d+"))
    for typed in ("2.5", "3,5"):
        lab.type("Tones x", typed)
        lab.wait_for_text(f"The number of tones is {typed.replace(',', '.')}")
        expect(lab.field("Tones x")).to_have_value("10")
    lab.screenshot("refused")
    lab.press("Undo")
    lab.wait_for_centre(101)
    lab.press("µm")
    lab.wait_for_model("camera", "m.below[0].axis_label == 'x (µm)'")
    lab.open_tab("Sequence")
    lab.press("Add")
    lab.wait_for_text("µm/µs")
    assert "MHz" not in lab.panel.locator(".widget-tab-contents").inner_text()
    lab.screenshot("microns")


def test_save_warns_again_after_a_load_before_it_replaces_a_file(lab):
    other = Pattern.grid(3, 3, spacing=2e6, center=95e6, efficiency=0.1)
    other.save(lab.folder / "pattern.json")
    lab.press("Save")
    lab.wait_for_text("Press Save again")
    lab.press("Load")
    lab.wait_for_centre(95)
    lab.press("Undo")
    lab.wait_for_centre(101)
    lab.press("Save")
    lab.wait_for_text("Press Save again")
    assert Pattern.load(lab.folder / "pattern.json") == other
    lab.press("Save")
    lab.wait_for_text("Saved as")


def test_the_monitor_shows_spot_values_has_a_log_scale_and_equalises(lab):
    lab.wait_for_model("spot_values", "m.data.text.length == 100")
    picture = lab.panel.locator(".aod-side .bk-events").first.bounding_box()
    tooltip = lab.page.get_by_text("% of the mean")
    for step in range(12):
        lab.page.mouse.move(picture["x"] + picture["width"] / 2 + step, picture["y"] + picture["height"] / 2 - step)
        lab.page.wait_for_timeout(50)
        if tooltip.count():
            break
    expect(tooltip.first).to_be_visible()
    lab.screenshot("hover")
    lab.press("Fix scale")
    list(lab.drag("Light", 0.1))
    lab.wait_for_model("image", "m.data.image[0].reduce((a, b) => Math.max(a, b)) < 130")
    lab.press("Log")
    lab.wait_for_model("image", "m.data.image[0].reduce((a, b) => Math.max(a, b)) > 200")
    lab.press("Equalise")
    lab.wait_for_text("The spread went from")
    lab.screenshot("log")


def test_a_transport_is_previewed_with_atoms_and_leaves_the_pattern_tab_unchanged(lab):
    lab.open_tab("Sequence")
    lab.field("Step").select_option(label="Transport atoms")
    lab.press("Add")
    lab.wait_for_text("Rayleigh ranges")
    list(lab.drag("Time", 0.05))
    lab.wait_for_text("Simulated preview at")
    lab.panel.get_by_text("Atoms", exact=True).click()
    lab.press("Follow")
    lab.wait_for_text("Survival, simulated")
    lab.wait_for_model("atoms", "m.data.x.length == 300")
    lab.screenshot("atoms")
    lab.press("Play")
    lab.wait_for_text("Simulated camera")
    lab.wait_for_model("image", "m.data.image[0].every(v => v == 0)")
    lab.open_tab("Pattern")
    expect(lab.field("Tones x")).to_have_value("10")
    lab.press("Show")
    lab.wait_for_centre(101)


def test_calibrations_are_made_compared_and_restored(lab):
    with Engine() as engine:
        old = engine.calibration.dataset
    Calibration(old.assign(beta_x=old.beta_x * 1.04).assign_attrs(created="2026-01-05")).save(lab.folder / "old.nc")
    lab.open_tab("Calibration")
    lab.type("Samples", "600")
    lab.press("Run")
    lab.wait_for_text("Fitted to 600 samples")
    lab.press("Apply")
    lab.wait_for_text("Applied.")
    lab.panel.get_by_text("Over time").click()
    lab.panel.locator("select[size]:visible").select_option(index=0)
    lab.wait_for_text("β of x, at most")
    lab.screenshot("calibrations")
    lab.press("Apply")
    lab.wait_for_text("this is it")


def test_a_procedure_is_run_cancelled_and_listed(lab):
    lab.open_tab("Procedures")
    lab.field("Procedure").select_option(label="linearity")
    lab.type("points", "many")
    lab.press("Run")
    lab.wait_for_text("must be a number")
    lab.type("points", "10000")
    lab.press("Run")
    lab.wait_for_text("of 20000")
    lab.screenshot("running")
    lab.press("Cancel")
    lab.wait_for_text("Cancelled.")
    lab.type("points", "5")
    lab.press("Run")
    lab.wait_for_text("Largest error up to saturation")
    listed_runs = lab.panel.locator("select[size]:visible option").all_inner_texts()
    assert [text[:5] for text in listed_runs] == ["PASS\xa0", "ERROR"]
    lab.screenshot("runs")


def test_blank_and_stop_work_while_a_cell_runs(lab):
    lab.run_cell(1)
    lab.wait_for_text("A cell is running")
    lab.screenshot("busy")
    lab.press("Blank")
    lab.page.locator(".jp-OutputArea").get_by_text("dark").wait_for()
    lab.wait_for_text("blanked")
    lab.press("Stop")
    lab.wait_for_text("stopped")
    expect(lab.panel).not_to_contain_text("A cell is running")


def test_a_reload_shows_the_present_state_and_a_kernel_restart_is_reported(lab):
    handles = lab.panel.locator(".bk-events").first.bounding_box()
    lab.page.mouse.click(handles["x"] + 0.145 * handles["width"], handles["y"] + 0.96 * handles["height"])
    lab.wait_for_centre(102)
    lab.page.keyboard.press("Control+s")
    lab.page.locator(".lm-TabBar-tab.jp-mod-dirty").wait_for(state="detached")
    lab.page.reload()
    lab.wait_for_model("cells", "m.data.image[0]?.[0] === 0 && m.data.image[0][1] > 0")
    lab.wait_for_centre(102)
    lab.screenshot("reloaded")
    lab.choose_from_menu("Kernel", "Restart Kernel…")
    lab.page.get_by_role("button", name="Confirm Kernel Restart").click()
    lab.wait_for_text("The kernel was restarted")
    expect(lab.panel).not_to_contain_text("streaming")
    lab.screenshot("restarted")
