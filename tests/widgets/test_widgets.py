"""The panels, first in the kernel alone and then in a real JupyterLab."""

import asyncio
import gc
import io
import runpy
import threading
import urllib.error
import urllib.request
import weakref
from datetime import datetime
from types import SimpleNamespace

import numpy as np
import pytest
from browser import TOKEN, chromium, jupyterlab, run_all
from helpers import array, strongest
from PIL import Image

from aodlab import Calibration, Engine, MHz, Pattern, Sequence, Tones, us
from aodlab.widgets import CalibrationPanel, MonitorPanel, PatternPanel, SequencePanel, Workbench


async def until(condition):
    async with asyncio.timeout(90):
        while not condition():
            await asyncio.sleep(0.01)


def live(test):
    """Runs a test in an event loop, as a kernel does, with a workbench on a playing array."""

    def run(tmp_path, monkeypatch):
        async def main():
            with Engine() as engine:
                engine.show(array(5)).wait()
                panels = Workbench(engine)
                try:
                    await test(engine, panels)
                    assert panels._bar.note.value == ""
                finally:
                    panels.close()

        monkeypatch.chdir(tmp_path)
        asyncio.run(main())

    return run


def run_printed(panel):
    with open("printed.py", "w") as file, Engine() as other:  # noqa: PTH123
        file.write(panel.python())
        file.close()
        return runpy.run_path("printed.py", {"engine": other})


@pytest.mark.parametrize("kind", [PatternPanel, SequencePanel, CalibrationPanel, MonitorPanel, Workbench])
@pytest.mark.parametrize("axes", [1, 2])
def test_opening_a_panel_changes_nothing_and_opening_it_again_leaks_nothing(kind, axes):
    from aodlab import Bench

    async def main():
        threads, engines = threading.active_count(), []
        for _ in range(3):
            engine = Engine(Bench.simulated(axes=axes))
            engine.show(Pattern.grid(*[3] * axes, spacing=1.234567e6, center=1e8, efficiency=0.123456))
            request, panel = engine.latest, kind(engine)
            await asyncio.sleep(0.2)
            assert engine.latest is request and panel._bar.note.value == ""
            engines.append(weakref.ref(engine))
        await until(lambda: len(asyncio.all_tasks()) == 2 and threading.active_count() <= threads + 4)
        panel.close()
        engine.close()
        await until(lambda: len(asyncio.all_tasks()) == 1 and threading.active_count() == threads)
        gc.collect()
        assert [alive() for alive in engines[:2]] == [None, None]

    asyncio.run(main())


@live
async def test_a_slider_glides_the_light_and_a_refusal_stays_beside_it(engine, panels):
    panel = panels.pattern
    playing, panel._total.value = engine.latest, 30.000000000000004  # as the page rounds it on opening
    assert engine.latest is playing
    panel._centre[0].value = 103
    assert engine.latest.seconds == pytest.approx(200 * us)
    await until(lambda: panels.monitor._pictured is engine.latest)
    assert engine.pattern.x.frequency == pytest.approx(array(5).x.frequency + 3 * MHz) and engine.stats.clipped == 0
    image = panels.monitor._scope.image.data["image"][0].astype(float)
    assert 78.95 + 44.1 * np.average(np.linspace(0, 1, len(image)), weights=image.sum(axis=0)) == pytest.approx(
        103, abs=0.2
    )
    panel._total.value = 110
    assert [n.value[:27] for n in panel._notes if n.value] == [
        "This pattern asks for 110 %"
    ] and engine.pattern.efficiency == pytest.approx(0.3)
    panel._units.value = "µm"
    assert panel._spacing[0].value == pytest.approx(6e6 * 3160 / 42e6)


@live
async def test_rows_single_tones_phases_and_control_reach_the_stream(engine, panels):
    panel = panels.pattern
    panel._tapped(SimpleNamespace(x=0.04, y=0.4))
    assert engine.pattern.y.efficiency[1] == 0 and engine.pattern.efficiency == pytest.approx(0.24)
    panel._table._rows[0].children[1].value = 85
    assert engine.pattern.x.frequency[0] == 85e6
    made = run_printed(panel)["pattern"]
    assert made.x.frequency == pytest.approx(engine.pattern.x.frequency) and made.efficiency == pytest.approx(0.24)
    panel._total.value, panel._phases.value, panel._control.value = 10, "optimised", False
    assert engine.pattern.raw and np.ptp(engine.pattern.x.efficiency) < 1e-12
    panel._counts[0].value, panel._control.value = 30, True
    assert not engine.pattern.raw and len(engine.pattern.x) == 30 and engine.pattern.efficiency == pytest.approx(0.1)
    await until(lambda: "Crest factor" in panel._readings.value)
    assert not any(note.value for note in panel._notes)


@live
async def test_changing_counts_and_phases_of_a_bright_array_never_clips(engine, panels):
    panel = panels.pattern
    for control, value in (
        (panel._total, 50),
        (panel._counts[0], 17),
        (panel._counts[1], 12),
        (panel._phases, "optimised"),
    ):
        control.value = value
        await until(lambda: engine.latest.state == "played")
    assert engine.stats.clipped == 0 and engine.pattern.efficiency == pytest.approx(0.5)


@live
async def test_a_cell_shows_in_the_panels_and_files_are_not_replaced_by_accident(engine, panels):
    engine.submit(Sequence.start(array(5)).ramp(array(7, 0.2), 100 * us))
    await until(lambda: panels.pattern._counts[0].value == 7 and len(panels.sequence.sequence) == 1)
    assert panels.pattern._total.value == 20
    files = panels.pattern._files
    array(2).save("pattern.json")
    files.save.click()
    assert "Press Save again" in files.note.value and len(Pattern.load("pattern.json").x) == 2
    files.load.click()
    assert len(engine.pattern.x) == 2
    files.path.value = "<b>no</b>"
    files.load.click()
    assert "&lt;b&gt;no" in files.note.value


@live
async def test_a_sequence_is_built_checked_scrubbed_played_and_looped(engine, panels):
    panel, picture = panels.sequence, io.BytesIO()
    titles = [title for title, _ in panel._kind.options]
    for title in ("Move", "Wait for a trigger", "Ramp"):
        panel._kind.index = titles.index(title)
        panel._add.click()
    assert "Fastest chirp" in panel._check.value and run_printed(panel)["sequence"].end.efficiency == pytest.approx(
        0.15
    )
    panel._scrub.value = 100
    assert engine.pattern.x.frequency[2] == pytest.approx(101.5 * MHz)
    panel._play.click()
    await until(lambda: engine.stats.waiting)
    engine.trigger()
    await until(lambda: engine.latest.state == "played")
    panel._forms[0].controls["x"].value, panel._kind.index = 30, 0
    panel._add.click()
    assert "the calibration covers" in panel._note.value and len(panel.sequence) == 3

    Image.fromarray(np.uint8([[255, 0], [0, 51]])).save(picture, "png")
    for title in titles[4:]:
        panel._rebuild(None, [])
        engine.show(array(5))
        panel._kind.index = titles.index(title)
        if title == "Paint a picture":
            upload = panel._forms[panel._kind.index].controls
            upload["picture"].value, upload["lines"].value = (
                [
                    {
                        "name": "p.png",
                        "type": "",
                        "size": 1,
                        "content": picture.getbuffer(),
                        "last_modified": datetime.now(),
                    }
                ],
                2,
            )
        panel._add.click()
        assert panel._note.value == "" and len(panel.sequence) > 1
        if title == "Paint a picture":
            assert panel.sequence[1].x.efficiency == pytest.approx([0, 0.02])
            panel._loop.value = True
            await until(lambda: "one loop of 40" in panels.monitor._title.value)
            panel._loop.value = False
            assert not engine.latest.repeating


@live
async def test_sampling_pauses_resumes_and_is_applied(engine, panels):
    panel, old = panels.calibration, engine.calibration
    panel._count.value = 1500
    panel._run.click()
    await until(lambda: panel._counts[0] > 20)
    panel._stop.click()
    await until(lambda: panel._run.description == "Resume" and not panel._run.disabled)
    panel._run.click()
    await until(lambda: panel.calibration is not old)
    assert (
        engine.calibration is old
        and "differs by up to" in panel._facts.value
        and engine.pattern.efficiency == pytest.approx(0.3)
    )
    panel._xi[0].value = 0.5
    panel._apply.click()
    assert (
        engine.calibration.coupling[0] == 0.5
        and run_printed(panel)["calibration"].coupling == engine.calibration.coupling
    )
    Calibration(old.dataset.assign_attrs(source="<script>", warnings="<i>")).save("calibration.nc")
    panel._files.load.click()
    assert (
        "&lt;script&gt;" in panel._facts.value
        and panel._fit_note.value == "&lt;i&gt;"
        and "<script>" not in panel.calibration._repr_html_()
    )


@live
async def test_blank_stop_and_start(engine, panels):
    panels._bar.blank.click()
    assert not engine.tap().any()
    panels._bar.stop.click()
    await until(lambda: "stopped" in panels._bar._state.value)
    panels._bar.start.click()
    panels.pattern._counts[0].value = 1
    await until(lambda: engine.latest.state == "played")
    assert strongest(engine.tap()[:, 0]) == pytest.approx(100 * MHz, abs=1e4)


def test_values_summarise_themselves(engine):
    sequence = Sequence.start(array(2)).move(array(2).shifted(MHz), 200 * us)
    for thing, words in (
        (array(2), "2 × 2 spots, 30 %"),
        (sequence, "1 segment, 200 µs"),
        (engine.calibration, "80 to 122 MHz"),
        (engine, "virtual clock"),
        (engine.bench, "simulated"),
    ):
        assert words in repr(thing) and words in thing._repr_html_()
    assert sequence._repr_html_().count("<polyline") == 4 and "2 from 90 to 95 MHz" in repr(Tones([90e6, 95e6], 0.1))


MODEL = "Bokeh.documents.map(d => d.get_model_by_name('{}')).find(m => m)"


def test_a_dragged_value_is_not_sent_back_rounded(engine):
    panel = PatternPanel(engine)
    for slider, dragged in ((panel._centre[0], 106.51000000000002), (panel._total, 31.500000000000004)):
        slider.value = dragged
        assert slider.value == dragged
    assert engine.pattern.x.frequency.mean() == pytest.approx(106.51e6)
    panel.close()


CENTROID = f"""() => {{
    const spectrum = {MODEL.format("spectrum_x")}?.data, image = {MODEL.format("image")}?.data.image[0];
    if (!spectrum || !image) return null;
    const mean = (values, at, weight) =>
        values.reduce((s, v, i) => s + weight(v) * at(i), 0) / values.reduce((s, v) => s + weight(v), 0);
    const side = image.shape[1];
    return [mean(spectrum.y, i => spectrum.x[i], v => 10 ** (v / 10)),
        mean(image, i => 78.95 + 44.1 * (i % side + 0.5) / side, v => v)];
}}"""


@pytest.mark.browser
def test_the_workbench_in_jupyterlab(tmp_path):
    def centred_on(frequency):
        page.wait_for_function(f"() => (({CENTROID})() ?? [0]).every(v => Math.abs(v - {frequency}) < 0.4)")

    def press(name):
        page.locator(".aod").get_by_role("button", name=name, exact=True).click()

    (tmp_path / "lab").mkdir()
    (tmp_path / "lab" / "array.ipynb").write_text("my edits")
    with chromium() as (page, problems), jupyterlab(tmp_path / "lab") as address:
        assert (tmp_path / "lab" / "array.ipynb").read_text() == "my edits"
        with pytest.raises(urllib.error.HTTPError, match="403"):
            urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{address}/api/contents")
        page.goto(f"{address}/?token={TOKEN}")
        run_all(page)
        page.get_by_text("SIMULATED BENCH").wait_for()
        centred_on(101)
        box = page.locator(".aod").bounding_box()
        assert box["x"] + box["width"] <= 1440 and box["height"] < 680

        slider = page.locator(".widget-hslider", has_text="Centre x")
        track = slider.locator(".noUi-base").bounding_box()
        slider.locator(".noUi-handle").hover()
        page.mouse.down()
        page.mouse.move(track["x"] + track["width"] * 28 / 42, track["y"], steps=5)
        centred_on(108)
        page.mouse.move(track["x"] + track["width"], track["y"])
        page.mouse.up()
        page.get_by_text("the calibration covers 80 to 122 MHz").wait_for()
        centred_on(108)

        handles = page.locator(".aod .bk-events").first.bounding_box()
        page.mouse.click(handles["x"] + 0.145 * handles["width"], handles["y"] + 0.96 * handles["height"])
        centred_on(109)

        page.locator(".lm-TabBar-tab", has_text="Calibration").click()
        page.get_by_label("Samples", exact=True).fill("600")
        page.keyboard.press("Tab")
        press("Run")
        page.get_by_text("Fitted to 600 samples").wait_for()
        press("Apply")
        page.get_by_text("Applied.").wait_for()

        run_all(page)
        page.get_by_text("Centre x (MHz)").wait_for()
        press("Blank")
        page.locator(".aod-bar").get_by_text("blanked").wait_for()
        assert (
            page.locator(".aod").count() == 1
            and not page.locator("[data-mime-type*='stderr'], .jupyter-widgets-error-widget").count()
        )
        assert not problems
