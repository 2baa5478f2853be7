"""Tests of the workbench in a real JupyterLab, which they all share."""

import json
import re
import urllib.error
import urllib.request

import nbformat
import pytest
from browser import TOKEN, chromium, jupyterlab
from playwright.sync_api import expect
from workbench_page import SECOND_CODE_CELL, WorkbenchPage

from aodlab import Calibration, Engine, Pattern, Sequence
from aodlab.experiment import Experiment

pytestmark = pytest.mark.browser
expect.set_options(timeout=60_000)
# This cell lights the traps again and again, whatever the errors say, until the card is stopped.
STUBBORN_CELL = """import time
array, refusals = engine.pattern, set()
while engine.stats.running:
    time.sleep(0.05)
    try: engine.glide(array)
    except Exception as error:
        if not refusals: print(error, engine.tap().any(), flush=True)
        refusals.add(type(error).__name__)"""
# This JavaScript lists the visible controls and tiles that have no tooltip, after the pointer has been over each.
WITHOUT_TOOLTIP_JS = """panel => [...panel.querySelectorAll("button, input, select, a, canvas, .noUi-base, .aod-tile")]
    .filter(control => control.checkVisibility())
    .filter(control => {
        control.dispatchEvent(new MouseEvent("mouseover", { bubbles: true }));
        return !panel.contains(control.closest("[title]:not([title=''])"));
    }).map(control => control.parentElement.outerHTML.slice(0, 300))"""


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    from aodlab import notebooks

    folder = tmp_path_factory.mktemp("work") / "lab"
    folder.mkdir()
    notebook = nbformat.read(notebooks.FOLDER / "workbench.ipynb", 4)
    notebook.cells[1:] = [nbformat.v4.new_code_cell(), nbformat.v4.new_code_cell()]
    nbformat.write(notebook, folder / "workbench.ipynb")
    with chromium() as (page, problems), jupyterlab(folder) as address:
        assert len(nbformat.read(folder / "workbench.ipynb", 4).cells) == 3  # It was not replaced.
        with pytest.raises(urllib.error.HTTPError, match="403"):
            urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{address}/api/contents")
        page.set_viewport_size({"width": 1366, "height": 768})
        page.goto(f"{address}/?token={TOKEN}")
        page.get_by_text("| Idle").wait_for()
        lab = WorkbenchPage(page, folder)
        lab.reopen_workbench()
        yield lab, problems


@pytest.fixture
def lab(session):
    lab, problems = session
    lab.reset()
    yield lab
    assert lab.page.locator(".aod").count() == 1
    # The figures of a panel that has just been replaced, or has lost its kernel, may still report their size.
    assert not [problem for problem in problems if not problem.startswith(("no comm channel", "Cannot send"))]
    assert not lab.page.locator(".jp-Cell").first.locator("[data-mime-type*='stderr']").count()
    assert not lab.page.locator(".jupyter-widgets-error-widget").count()


def test_the_workbench_fits_a_small_screen_explains_itself_and_follows_the_dark_theme(lab):
    box = lab.panel.bounding_box()
    assert box["x"] + box["width"] <= 1366 - 33 and box["height"] < 620
    lab.wait_for_model("spot_values", "m.data.text.length == 100")
    lab.screenshot("light")
    folds = {
        "Sequence": ["Atoms", "Scan", "Files and code"],
        "Calibration": ["Over time", "Reading a file"],
        "Procedures": [],
        "Experiment": [],
        "Pattern": ["Named patterns"],
    }
    for tab, titles in folds.items():
        lab.open_tab(tab)
        if tab == "Sequence":
            lab.add_step("Move")
        assert lab.panel.evaluate(WITHOUT_TOOLTIP_JS) == []
        lab.screenshot(f"tab-{tab}")
        for title in titles:
            lab.unfold(title)
            assert lab.panel.evaluate(WITHOUT_TOOLTIP_JS) == []
    with lab.page.expect_popup() as opened:
        lab.panel.get_by_role("link", name="Manual").click()
    manual = opened.value
    manual.wait_for_function("document.querySelector('img')?.naturalWidth > 0")
    expect(manual.locator("nav a").first).to_have_text("Getting started")
    manual.locator("nav a[href='model.html']").click()
    manual.locator("math").first.wait_for()
    manual.close()
    lab.choose_from_menu("Settings", "Theme", "JupyterLab Dark")
    expect(lab.panel).to_have_css("background-color", "rgb(17, 17, 17)")
    lab.page.locator("#jupyterlab-splash").wait_for(state="detached")
    lab.screenshot("dark")


def test_typed_numbers_are_taken_exactly_and_a_refused_one_is_reverted(lab):
    for _, frequency in zip(lab.drag("Centre x", 28 / 42, 1), (108, None), strict=True):
        if frequency:
            lab.wait_for_centre(frequency)
        else:
            lab.wait_for_text("the calibration covers 80 to 122 MHz")
    expect(lab.number_beside("Centre x")).to_have_value(re.compile(r"10[78](\.\d+)?"))
    for typed in ("2.5", "3,5"):
        lab.type("Tones x", typed)
        lab.wait_for_text(f"The number of tones is {typed.replace(',', '.')}")
        expect(lab.field("Tones x")).to_have_value("10")
    lab.screenshot("refused")
    lab.press("Undo")
    lab.wait_for_centre(101)
    lab.type(lab.number_beside("Total light"), "0.2")
    lab.press("µm")
    lab.wait_for_model("camera", "m.below[0].axis_label == 'x (µm, in the focal plane)'")
    lab.wait_for_text("not at the atoms")
    expect(lab.number_beside("Spacing x")).to_have_value("150.47619")
    lab.type(lab.number_beside("Spacing y"), "100.1234567")
    lab.screenshot("microns")
    lab.open_tab("Sequence")
    lab.add_step("Move")
    assert "MHz" not in lab.panel.locator(".widget-tab-contents").inner_text()
    code = "p = engine.pattern; print(p.efficiency, (p.y.frequency[1] - p.y.frequency[0]) * engine.bench.scan)"
    assert [float(text) for text in lab.run_code(code).split()] == pytest.approx([0.002, 100.1234567e-6], rel=1e-10)


def test_small_edits_lose_nothing_and_save_asks_before_it_replaces_a_file(lab):
    lit = lab.panel.get_by_role("checkbox").nth(2)
    column_light = lit.locator("xpath=ancestor::div[contains(@class, 'widget-hbox')][1]").locator("input").last
    lab.type(column_light, "2")
    expect(lab.number_beside("Total light")).to_have_value("47")
    lit.click()
    expect(column_light).to_have_value("0")
    lit.click()
    expect(column_light).to_have_value("2")
    lab.type(lab.number_beside("Total light"), "20")
    lab.type("Tones x", "30")
    expect(lab.number_beside("Spacing x")).not_to_have_value("2")
    lab.type("Tones x", "10")
    expect(lab.number_beside("Spacing x")).to_have_value("2")

    other = Pattern.grid(3, 3, spacing=2e6, center=95e6, efficiency=0.1)
    other.save(lab.folder / "pattern.json")
    lab.unfold("Named patterns")
    lab.press("Save")
    lab.wait_for_text("Press Save again")
    lab.screenshot("overwrite")
    lab.press("Load")
    lab.wait_for_centre(95)
    lab.press("Save")
    lab.wait_for_text("Press Save again")
    assert Pattern.load(lab.folder / "pattern.json") == other
    lab.press("Save")
    lab.wait_for_text("Saved as")


def test_the_array_a_column_and_a_row_are_dragged_on_the_picture(lab):
    lab.field("Drag").select_option("array")
    lab.drag_on_camera((100, 100), (105, 97))
    lab.wait_for_centre(106)
    lab.field("Drag").select_option("column")
    lab.drag_on_camera((115, 100), (119, 100))
    expect(lab.number_beside("Spacing x")).to_have_value(re.compile(r"2\.4"))
    lab.field("Drag").select_option("row")
    lab.drag_on_camera((105, 89), (105, 99))  # It must stop short of the next row.
    expect(lab.number_beside("Spacing y")).to_have_value(re.compile(r"1\.833"))
    lab.screenshot("dragged")
    x, y = json.loads(lab.run_code("print([(tones.frequency / MHz).tolist() for tones in engine.pattern.axes])"))
    assert x == pytest.approx([*range(97, 114, 2), 119], abs=0.5)
    assert y == pytest.approx([90.5, *range(91, 108, 2)], abs=0.3)
    for _ in range(3):
        lab.press("Undo")
    lab.wait_for_centre(101)


def test_signals_say_what_is_true_now(lab):
    expect(lab.panel.get_by_role("button", name="Redo")).to_have_css("background-color", "rgba(0, 0, 0, 0)")
    assert "Light (%)" not in lab.panel.inner_text()
    lab.type(lab.number_beside("Total light"), "78")
    warning = lab.panel.locator(".aod-warning", has_text="clipped")
    red_tile = lab.panel.locator(".aod-side .aod-bad", has_text="Clipped")
    red_tile.wait_for()
    warning_colour = warning.evaluate("line => getComputedStyle(line).color")
    lab.screenshot("warning")
    lab.type(lab.number_beside("Total light"), "150")
    refusal = lab.panel.locator(".aod-problem", has_text="asks for 150 %")
    expect(refusal).not_to_have_css("color", warning_colour)
    lab.open_tab("Sequence")
    lab.press("Trigger")
    expect(refusal).to_have_count(0)
    lab.run_code("engine.glide(engine.pattern.scaled(0.5))")
    expect(red_tile).to_have_count(0)


def test_a_saved_sequence_stays_editable_and_its_start_can_be_changed(lab):
    lab.type("Tones x", "3")
    lab.unfold("Named patterns")
    lab.type("Name", "three")
    lab.press("Keep")
    lab.type("Tones x", "4")
    lab.open_tab("Sequence")
    lab.add_step("Move", {"X (MHz)": "1.5"})
    lab.add_step("Hold")
    lab.add_step("Repeat")
    lab.add_step("Wait for a trigger")
    lab.wait_for_model("trigger_waits", "Math.round(m.data.x[0]) == 600")
    lab.unfold("Files and code")
    lab.press("Save")
    lab.wait_for_text("Saved as")
    assert Sequence.load(lab.folder / "sequence.json").end.x.frequency.mean() == pytest.approx(102.5e6)
    lab.press("Delete")
    lab.press("Load")
    lab.choose_line("Move")
    expect(lab.field("X (MHz)")).to_have_value("1.5")
    lab.type("X (MHz)", "-4")
    lab.press("Update")
    lab.panel.locator("select:visible", has_text="Start from").select_option(label="“three”")
    expect(lab.panel.locator("select[size]:visible")).to_contain_text(re.compile(r"Start:.3.×.10"))
    lab.screenshot("sequence")
    lab.press("Play")
    lab.wait_for_centre(97)


def test_work_outlasts_a_second_run_of_the_cell_and_a_new_engine(lab):
    lab.run_code(
        "import dataclasses, aodlab.remote\nserver = aodlab.remote.serve(engine, port=0)\n"
        "engine.calibration = engine.calibration.with_coupling((0.5, 1e8, 1e8))\n"
        "engine.glide(dataclasses.replace(engine.pattern, trim=[[1.05] + [1] * 9, [1] * 10]))"
    )
    report = "print(engine.calibration.coupling[0], engine.pattern.trim[0][0], server.engine.stats.running)"
    lab.open_tab("Sequence")
    lab.add_step("Move")
    lab.reopen_workbench()
    assert lab.run_code(report) == "0.5 1.05 True"
    lab.run_code("del engine")  # The cell now makes a new one, as the cells of older notebooks always do.
    lab.reopen_workbench()
    lab.wait_for_text("was closed with the earlier engine")
    lab.wait_for_text("its pattern and calibration are not in use yet")
    lab.screenshot("new-engine")
    lab.press("Use now")
    lab.open_tab("Sequence")
    expect(lab.panel.locator("select[size]:visible")).to_contain_text("Move")
    assert lab.run_code(report) == "0.5 1.05 False"
    lab.drag_on_camera((100, 100), (105, 100))
    lab.wait_for_centre(106)
    lab.run_code("with Engine() as other: engine.calibration = other.calibration")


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
    list(lab.drag("Total light", 0.12))
    lab.wait_for_model("image", "m.data.image[0].reduce((a, b) => Math.max(a, b)) < 130")
    lab.press("Log")
    lab.wait_for_model("image", "m.data.image[0].reduce((a, b) => Math.max(a, b)) > 200")
    lab.press("Equalise")
    lab.wait_for_text("The spread went from")
    lab.screenshot("log")
    lab.press("Log")
    lab.press("Fix scale")


def test_a_transport_fills_the_painted_target_and_its_default_keeps_the_atoms(lab):
    lab.open_tab("Sequence")
    lab.field("Step").select_option(label="Transport atoms")
    sites = lab.panel.locator("canvas.aod-sites")
    expect(sites).to_have_css("width", "120px")
    sites.drag_to(sites, source_position={"x": 6, "y": 114}, target_position={"x": 30, "y": 114})
    lab.add_step("Transport atoms")
    lab.wait_for_text("Rayleigh ranges")
    list(lab.drag("Time", 0.05))
    lab.wait_for_text("Simulated preview at")
    lab.unfold("Atoms")
    lab.press("Follow")
    lab.wait_for_text("Survival, simulated")
    lab.wait_for_model("atoms", "m.data.x.length == 300")
    survival = lab.panel.locator(".aod-tile", has_text="Survival").locator("b").inner_text()
    assert float(survival.removesuffix(" %")) >= 99
    (step,) = json.loads((lab.folder / "workbench.autosave.json").read_text())["sequences"]["sequence"]["steps"]
    assert step["values"]["target"].startswith("###....... .......... ..######..")
    lab.screenshot("atoms")
    lab.press("Play")
    lab.wait_for_text("Simulated camera")
    lab.wait_for_model("image", "m.data.image[0].every(v => v == 0)")
    lab.open_tab("Pattern")
    expect(lab.field("Tones x")).to_have_value("10")
    lab.press("Show")
    lab.wait_for_centre(101)


def test_a_scan_plots_the_survival_against_a_number_of_a_step(lab):
    lab.type("Tones x", "2")
    lab.type("Tones y", "2")
    lab.open_tab("Sequence")
    lab.add_step("Move", {"X (MHz)": "3"})
    lab.unfold("Scan")
    lab.field("Vary").select_option(label="1. Move: Duration (µs)")
    expect(lab.field("To")).to_have_value("400")
    lab.type("From", "10")
    lab.type("Points", "3")
    lab.press("Scan")
    lab.wait_for_model("survival", "m.data.x[0] > 9.99 && m.data.y[0] < 20 && m.data.y[2] > 99")
    lab.screenshot("scan", lab.panel.get_by_text("Play", exact=True))


def test_calibrations_are_made_compared_and_restored(lab):
    with Engine() as engine:
        old = engine.calibration.dataset
    Calibration(old.assign(beta_x=old.beta_x * 1.04).assign_attrs(created="2026-01-05")).save(lab.folder / "old.nc")
    lab.open_tab("Calibration")
    lab.type("Samples", "600")
    lab.press("Run")
    lab.wait_for_text("Fitted to 600 samples")
    lab.type("ξ0", "-5")
    lab.wait_for_text("of the input light; the limit is 100 %")
    lab.unfold("Over time")
    lab.panel.locator("select[size]:visible").select_option(index=0)
    lab.wait_for_text("β of x, at most")
    lab.wait_for_text("Undo brings your fit back")
    lab.screenshot("calibrations")
    lab.press("Undo")
    lab.press("Apply")
    lab.wait_for_text("this is it")
    assert not lab.run_code("print(engine.calibration.provenance['created'])").startswith("2026-01-05")
    expect(lab.panel.get_by_role("button", name="Refit")).to_be_enabled()


def test_a_procedure_is_run_cancelled_and_listed(lab):
    lab.open_tab("Procedures")
    lab.field("Procedure").select_option(label="linearity")
    lab.wait_for_text("This procedure sweeps one spot")
    expect(lab.field("max_error (%)")).to_have_attribute("placeholder", "1")
    lab.type("max_error (%)", "2.5")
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
    assert "2.5" in lab.panel.locator("table.metrics:visible").inner_text()
    lab.screenshot("runs")


def test_blank_holds_against_a_running_cell_a_queued_cell_and_clicks(lab):
    running = lab.start_code(STUBBORN_CELL)
    queued = lab.start_code("engine.start(); engine.show(array)", SECOND_CODE_CELL)
    lab.wait_for_text("A cell is running")
    show = lab.panel.locator("button", has_text="Show")
    assert show.evaluate("button => Boolean(button.closest('[inert]'))")
    show.dispatch_event("click")  # This stands for a click that came just before the panels were dimmed.
    lab.press("Blank")
    expect(running).to_contain_text("Press Resume on the workbench's bar to allow it again. False")
    lab.wait_for_text("press Resume once the cell has ended")
    expect(lab.panel.get_by_role("button", name="Resume")).to_be_disabled()
    lab.screenshot("busy")
    lab.press("Stop")
    expect(queued).to_contain_text("BlankedError")
    expect(lab.panel).not_to_contain_text("A cell is running")
    lab.wait_for_text("The light stays off")
    lab.screenshot("blanked")
    lab.press("Resume")
    expect(lab.panel).not_to_contain_text("The light")
    assert lab.run_code("print(engine.pattern, engine.tap().any())") == "None False"
    lab.press("Show")
    lab.wait_for_centre(101)


def test_an_experiment_is_saved_and_opened_without_changing_the_light(lab):
    (lab.folder / "kept").mkdir()
    lab.open_tab("Sequence")
    lab.add_step("Move", {"X (MHz)": "3"})
    lab.type("Name", "<b>there</b>")
    lab.open_tab("Experiment")
    lab.press("Browse")
    lab.choose_line("kept/")
    expect(lab.field("Experiment file")).to_have_value("kept/experiment.json")
    lab.press("Save")
    lab.wait_for_text("1 sequence as")
    saved = Experiment.load(lab.folder / "kept" / "experiment.json")
    assert saved.sequence("<b>there</b>").end.x.frequency.mean() == pytest.approx(104e6)
    lab.open_tab("Pattern")
    lab.type(lab.number_beside("Centre x"), "96")
    lab.open_tab("Experiment")
    lab.press("Open")
    lab.wait_for_text("Press Open again")
    lab.press("Open")
    lab.wait_for_text("its pattern is not in use yet")
    lab.wait_for_text("<b>there</b>")
    lab.screenshot("experiment")
    lab.wait_for_centre(96)
    lab.press("Use now")
    lab.wait_for_centre(101)


def test_a_reload_shows_the_present_state_and_a_kernel_restart_loses_nothing(lab):
    lab.open_tab("Sequence")
    lab.add_step("Hold")
    lab.open_tab("Pattern")
    spot_map = lab.panel.locator(".bk-events").first
    spot_map.scroll_into_view_if_needed()
    handles = spot_map.bounding_box()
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
    lab.page.get_by_text("| Idle").wait_for()
    lab.reopen_workbench()
    lab.wait_for_centre(101)
    lab.press("Use now")
    lab.wait_for_centre(102)
    lab.open_tab("Sequence")
    expect(lab.panel.locator("select[size]:visible")).to_contain_text("Hold")


# This comes last, because the helpers look at the newest figures on the page, even if they have been closed.
def test_the_bar_fits_above_a_lone_monitor(lab):
    output = lab.start_code("from aodlab.widgets import MonitorPanel\nMonitorPanel(engine)")
    output.get_by_text("Simulated camera").wait_for()
    bar = output.locator(".aod-bar").bounding_box()
    boxes = [part.bounding_box() for part in output.locator(".aod-line > :visible").all()]
    for index, box in enumerate(boxes):
        assert box["height"] < 30 and box["x"] + box["width"] <= bar["x"] + bar["width"]
        assert all(box["x"] + box["width"] <= other["x"] or box["y"] + 12 < other["y"] for other in boxes[index + 1 :])
    lab.screenshot("lone-monitor", output.locator(".aod"))
    lab.run_code("_.close()")
