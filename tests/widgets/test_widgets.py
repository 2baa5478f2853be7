"""Tests of the panels in an event loop, without a browser."""

import asyncio
import gc
import io
import re
import runpy
import threading
import weakref
from datetime import datetime
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import CASES, array, strongest_frequency
from PIL import Image

from aodlab import AodlabError, Bench, Calibration, Engine, MHz, Pattern, Sequence, Tones, remote, render, us
from aodlab.engine.ticket import record_of
from aodlab.widgets import CalibrationPanel, MonitorPanel, PatternPanel, ProceduresPanel, SequencePanel, Workbench
from aodlab.widgets.sequence import _SequenceRecipe


async def until(condition):
    async with asyncio.timeout(90):
        while not condition():
            await asyncio.sleep(0.01)


def with_workbench(test, **bench_options):
    """Make a test run in an event loop, as a kernel would, with a workbench whose engine is showing an array."""

    def run(tmp_path, monkeypatch):
        async def main():
            with Engine(Bench.simulated(**bench_options)) as engine:
                engine.show(array(5)).wait()
                workbench = Workbench(engine)
                try:
                    await test(engine, workbench)
                    assert workbench._bar.message == ""
                finally:
                    workbench.close()

        monkeypatch.chdir(tmp_path)
        asyncio.run(main())

    return run


def run_panel_code(panel):
    """Run the code that a panel's Python button shows on another engine, and return its variables."""
    Path("panel_code.py").write_text(panel.python())
    with Engine() as other_engine:
        return runpy.run_path("panel_code.py", {"engine": other_engine})


@pytest.mark.parametrize(
    "panel_class", [PatternPanel, SequencePanel, CalibrationPanel, MonitorPanel, ProceduresPanel, Workbench]
)
@pytest.mark.parametrize("axes", [1, 2])
def test_opening_a_panel_changes_nothing_and_opening_it_again_leaks_nothing(panel_class, axes):
    async def main():
        threads = threading.active_count()
        engines = []
        for _ in range(3):
            engine = Engine(Bench.simulated(axes=axes))
            engine.show(Pattern.grid(*[3] * axes, spacing=1.234567e6, center=1e8, efficiency=0.123456))
            request = engine.latest
            panel = panel_class(engine)
            await asyncio.sleep(0.2)
            assert engine.latest is request and panel._bar.message == ""
            engines.append(weakref.ref(engine))
        await until(lambda: len(asyncio.all_tasks()) == 2 and threading.active_count() <= threads + 5)
        panel.close()
        engine.close()
        await until(lambda: len(asyncio.all_tasks()) == 1 and threading.active_count() == threads)
        gc.collect()
        assert [reference() for reference in engines[:2]] == [None, None]

    asyncio.run(main())


@with_workbench
async def test_a_slider_glides_the_light_and_a_refusal_is_shown_beside_it(engine, workbench):
    panel = workbench.pattern
    playing = engine.latest
    panel._light_slider.value = 30.000000000000004  # The page sends such a rounded value when it opens.
    assert engine.latest is playing
    panel._center_sliders[0].value = 103
    assert record_of(engine.latest).seconds == pytest.approx(200 * us)
    await until(lambda: workbench.monitor._displayed_ticket is engine.latest)
    assert engine.pattern.x.frequency == pytest.approx(array(5).x.frequency + 3 * MHz) and engine.stats.clipped == 0
    image = workbench.monitor._camera_view.image.data["image"][0].astype(float)
    column_mhz = 78.95 + 44.1 * np.linspace(0, 1, len(image))
    assert np.average(column_mhz, weights=image.sum(axis=0)) == pytest.approx(103, abs=0.2)
    panel._light_slider.value = 110
    (refusal,) = [message.value for message in panel._messages if message.value]
    assert refusal.startswith("This pattern asks for 110 %")
    assert "scale=True" not in refusal
    assert engine.pattern.efficiency == pytest.approx(0.3)
    panel._unit_buttons.value = "µm"
    assert panel._spacing_sliders[0].value == pytest.approx(6e6 * 3160 / 42e6)


@with_workbench
async def test_edits_of_tones_phases_and_model_control_reach_the_engine(engine, workbench):
    panel = workbench.pattern
    panel._on_map_click(SimpleNamespace(x=0.04, y=0.4))
    assert engine.pattern.y.efficiency[1] == 0 and engine.pattern.efficiency == pytest.approx(0.24)
    panel._table._rows[0].children[1].value = 85
    assert engine.pattern.x.frequency[0] == 85e6
    copy = run_panel_code(panel)["pattern"]
    assert copy.x.frequency == pytest.approx(engine.pattern.x.frequency) and copy.efficiency == pytest.approx(0.24)
    panel._light_slider.value = 10
    panel._phases_menu.value = "optimised"
    panel._model_checkbox.value = False
    assert engine.pattern.raw and np.ptp(engine.pattern.x.efficiency) < 1e-12
    panel._count_fields[0].value = 30
    panel._model_checkbox.value = True
    assert not engine.pattern.raw and len(engine.pattern.x) == 30 and engine.pattern.efficiency == pytest.approx(0.1)
    await until(lambda: "Crest factor" in panel._readings.value)
    assert not any(message.value for message in panel._messages)


@with_workbench
async def test_changing_counts_and_phases_of_a_bright_array_never_clips(engine, workbench):
    panel = workbench.pattern
    for control, value in (
        (panel._light_slider, 50),
        (panel._count_fields[0], 17),
        (panel._count_fields[1], 12),
        (panel._phases_menu, "optimised"),
    ):
        control.value = value
        await until(lambda: engine.latest.state == "played")
    assert engine.stats.clipped == 0 and engine.pattern.efficiency == pytest.approx(0.5)


@with_workbench
async def test_the_panels_follow_a_cells_request_and_ask_before_replacing_a_file(engine, workbench):
    engine.submit(Sequence.start(array(5)).ramp(array(7, 0.2), 100 * us))
    await until(lambda: len(workbench.sequence.sequence) == 1 and workbench.pattern._adopt_row.layout.display is None)
    assert workbench.pattern._count_fields[0].value == 5
    workbench.pattern._adopt_button.click()
    assert workbench.pattern._light_slider.value == 20
    files = workbench.pattern._files
    array(2).save("pattern.json")
    files.save_button.click()
    assert "Press Save again" in files.message.value and len(Pattern.load("pattern.json").x) == 2
    files.load_button.click()
    assert len(engine.pattern.x) == 2
    files.path.value = "<b>no</b>"
    files.load_button.click()
    assert "&lt;b&gt;no" in files.message.value


@with_workbench
async def test_a_sequence_is_built_checked_previewed_played_and_looped(engine, workbench):
    panel = workbench.sequence
    titles = [title for title, _ in panel._kind.options]
    for title in ("Move", "Wait for a trigger", "Ramp"):
        panel._kind.index = titles.index(title)
        panel._add.click()
    assert "Fastest chirp" in panel._check_tiles.value
    assert run_panel_code(panel)["sequence"].end.efficiency == pytest.approx(0.15)
    panel._time_slider.value = round(panel._time_slider.max * 100 / 401)
    panel._hold_button.click()
    assert engine.pattern.x.frequency[2] == pytest.approx(101.5 * MHz, abs=0.02 * MHz)
    panel._play_button.click()
    await until(lambda: engine.stats.waiting)
    engine.trigger()
    await until(lambda: engine.latest.state == "played")
    panel._forms[0].controls["x"].value = 30
    panel._kind.index = 0
    panel._add.click()
    assert "the calibration covers" in panel._note.value and len(panel.sequence) == 3

    picture = io.BytesIO()
    Image.fromarray(np.uint8([[255, 0], [0, 51]])).save(picture, "png")
    for title in titles[4:]:
        panel._change(_SequenceRecipe())
        engine.show(array(5))
        panel._kind.index = titles.index(title)
        if title == "Paint a picture":
            controls = panel._forms[panel._kind.index].controls
            metadata = {"name": "p.png", "type": "", "size": 1, "last_modified": datetime.now()}
            controls["picture"].value = [metadata | {"content": picture.getbuffer()}]
            controls["lines"].value = 2
        panel._add.click()
        assert panel._note.value == "" and len(panel.sequence) > 1
        if title == "Paint a picture":
            assert panel.sequence[1].x.efficiency == pytest.approx([0, 0.02])
            panel._loop_toggle.value = True
            await until(lambda: "one loop of 40" in workbench.monitor._title.value)
            panel._loop_toggle.value = False
            assert not engine.latest.repeating


@with_workbench
async def test_sampling_pauses_resumes_and_is_applied(engine, workbench):
    panel = workbench.calibration
    old = engine.calibration
    panel._sample_count.value = 1500
    panel._run_button.click()
    await until(lambda: panel._sampling_progress and panel._sampling_progress.done > 20)
    panel._pause_button.click()
    await until(lambda: panel._run_button.description == "Resume" and not panel._run_button.disabled)
    panel._run_button.click()
    await until(lambda: panel.calibration is not old)
    assert engine.calibration is old
    assert "differs by up to" in panel._summary.value
    assert engine.pattern.efficiency == pytest.approx(0.3)
    panel._coupling_fields[0].value = 0.5
    panel._apply_button.click()
    assert engine.calibration.coupling[0] == 0.5
    assert run_panel_code(panel)["calibration"].coupling == engine.calibration.coupling
    Calibration(old.dataset.assign_attrs(source="<script>", warnings="<i>")).save("calibration.nc")
    panel._files.load_button.click()
    assert "&lt;script&gt;" in panel._summary.value
    assert panel._fit_message.value == "&lt;i&gt;"
    assert "<script>" not in panel.calibration._repr_html_()


@with_workbench
async def test_the_bar_blanks_stops_and_starts_the_engine(engine, workbench):
    workbench._bar.press("blank")
    assert not engine.tap().any()
    workbench._bar.press("stop")
    await until(lambda: workbench._bar.status["state"] == "stopped")
    workbench._bar.press("start")
    workbench.pattern._count_fields[0].value = 1
    await until(lambda: engine.latest.state == "played")
    assert strongest_frequency(engine.tap()[:, 0]) == pytest.approx(100 * MHz, abs=1e4)


def test_public_objects_have_text_and_html_summaries(engine):
    sequence = Sequence.start(array(2)).move(array(2).shifted(MHz), 200 * us)
    for value, expected in (
        (array(2), "2 × 2 spots, 30 %"),
        (sequence, "1 segment, 200 µs"),
        (engine.calibration, "80 to 122 MHz"),
        (engine, "virtual clock"),
        (engine.bench, "simulated"),
    ):
        assert expected in repr(value) and expected in value._repr_html_()
    assert sequence._repr_html_().count("<polyline") == 4 and "2 from 90 to 95 MHz" in repr(Tones([90e6, 95e6], 0.1))


def test_a_dragged_value_is_not_sent_back_rounded(engine):
    panel = PatternPanel(engine)
    for slider, dragged in ((panel._center_sliders[0], 106.51000000000002), (panel._light_slider, 31.500000000000004)):
        slider.value = dragged
        assert slider.value == dragged
    assert engine.pattern.x.frequency.mean() == pytest.approx(106.51e6)
    panel.close()


@with_workbench
async def test_edits_of_single_tones_survive_other_changes_and_can_be_undone(engine, workbench):
    panel = workbench.pattern
    panel._on_map_click(SimpleNamespace(x=0.4, y=0.04))
    panel._table._rows[2].children[2].value = 3
    panel._table._rows[0].children[1].value = 87
    edited = panel.pattern
    for control, value in (
        (panel._center_sliders[0], 101),
        (panel._light_slider, 0),
        (panel._light_slider, 10),
        (panel._spacing_sliders[0], 4),
    ):
        control.value = value
    panel._count_fields[0].value = 6
    x = engine.pattern.x
    assert x.efficiency / x.efficiency[0] == pytest.approx([1, 0, 0.5, 1, 1, 1])
    assert np.diff(x.frequency) / np.diff(x.frequency)[-1] == pytest.approx([7 / 6, 1, 1, 1, 1], rel=0.01)
    last = panel.pattern
    engine.submit(Sequence.start(engine.pattern).ramp(0, 20 * us)).wait()
    await asyncio.sleep(0.2)
    for _ in range(4):  # The two changes of the light count as one gesture.
        assert panel.pattern != edited
        panel._history.undo_button.click()
    assert panel.pattern == edited and engine.pattern.x.frequency[0] == 87 * MHz
    for _ in range(5):
        panel._history.redo_button.click()
    assert panel.pattern == last


@with_workbench
async def test_steps_are_edited_duplicated_reordered_and_undone_and_keep_optimised_phases(engine, workbench):
    panel = workbench.sequence
    workbench.pattern._phases_menu.value = "optimised"
    for menu_index in (0, 2):
        panel._kind.index = menu_index
        panel._add.click()
    panel._step_list.index = 1
    panel._forms[0].controls["x"].value = 1
    panel._update_button.click()
    panel._duplicate_button.click()
    panel._down_button.click()
    assert [step.step_type.title for step in panel._recipe.steps] == ["Move", "Ramp", "Move"]
    assert panel.sequence.end.x.frequency[2] == pytest.approx(102 * MHz)
    for _ in range(3):
        panel._history.undo_button.click()
    assert panel.sequence.end.x.frequency[2] == pytest.approx(103 * MHz)
    panel._play_button.click()
    engine.latest.wait()

    def fourth_moment(samples):
        x = samples[:7000, 0].astype(float)
        return np.mean(x**4) / np.mean(x**2) ** 2

    optimised, narahashi = (
        fourth_moment(render(Sequence.start(panel.sequence.end.with_phases(name)).hold(10 * us), engine.calibration))
        for name in ("optimised", "narahashi")
    )
    assert abs(fourth_moment(engine.tap()) - optimised) < 0.2 * abs(narahashi - optimised)
    assert run_panel_code(panel)["sequence"][0].x.phase == pytest.approx(workbench.pattern.pattern.x.phase)


@with_workbench
async def test_reachable_light_stops_where_the_samples_would_clip(engine, workbench):
    crowded = Pattern(Tones([90 * MHz, 97.1 * MHz, 101 * MHz, 113 * MHz], 0.02), Tones(1e8, 1.0))
    engine.show(crowded)
    await until(lambda: "by clipping" in workbench.pattern._readings.value)
    reach = float(re.search(r"([\d.]+) %, by", workbench.pattern._readings.value)[1]) / 100
    assert [bool(engine.check(crowded.scaled(k * reach / 0.08)).clipped) for k in (0.95, 1.05)] == [False, True]


@with_workbench
async def test_the_monitor_measures_and_equalises_with_a_real_camera_too(engine, workbench):
    camera = engine.bench.camera
    monitor = workbench.monitor
    camera.binning = 3
    slope = np.linspace(0.7, 1.3, len(camera.snap()))
    engine.bench.camera = lambda: (500 + 1e7 * camera.snap() * slope).T[::-1]
    await until(lambda: monitor._uniformity and monitor._uniformity.spread > 0.1)
    assert (
        len(monitor._camera_view.spots.data["text"]) == 25
        and monitor._camera_view.plot.xaxis[0].axis_label == "x (pixels)"
    )
    monitor._equalise_button.click()
    await until(lambda: "The spread went" in monitor._message.value and monitor._uniformity)
    assert monitor._uniformity.spread < 0.03 and workbench.pattern.pattern.trim == engine.pattern.trim is not None
    monitor._equalise_button.click()
    await until(lambda: engine.reserved)
    workbench._bar.press("blank")
    await until(lambda: not monitor._is_busy("equalise"))
    assert "has stopped" in monitor._message.value and not engine.tap().any()


@with_workbench
async def test_following_the_panels_advice_loads_samples_in_watts(engine, workbench):
    panel = workbench.calibration
    panel._read_options.full_scale.value = 400
    panel._read_options.input_light.value = 12
    panel._files.path.value = str(CASES / "bare-power.csv")
    panel._files.load_button.click()
    advice = re.search(r"set Columns to (\S+),", panel._files.message.value)[1]
    panel._read_options.columns.value = advice.replace("UNIT", "mW")
    panel._files.load_button.click()
    await until(lambda: panel.calibration.axes == 1)
    assert panel.calibration.dataset.alpha_x.interp(frequency=1e8) == pytest.approx(0.8, abs=0.003)


@with_workbench
async def test_blank_wins_over_a_remote_client(engine, workbench):
    with remote.serve(engine, port=0) as server, remote.connect(port=server.port) as client:
        await until(lambda: workbench._bar.status["remote"] == "127.0.0.1")
        workbench._bar.press("blank")
        with pytest.raises(AodlabError, match="blanked at the workbench"):
            client.show(array(3))
        workbench._bar.press("resume")
        client.show(array(3))
        await until(lambda: workbench.pattern._count_fields[0].value == 3)


async def exercise_in_replay_mode(engine, workbench):
    workbench.pattern._center_sliders[0].value = 103
    workbench.sequence._add.click()
    workbench.sequence._loop_toggle.value = True
    await until(lambda: "one loop of 200" in workbench.monitor._title.value)
    workbench.pattern._count_fields[0].value = 1
    await until(lambda: workbench.monitor._displayed_ticket is engine.latest)
    assert strongest_frequency(engine.tap(7000)[:, 0]) == 103 * MHz and workbench._bar.status["state"] == "replaying"


test_the_panels_work_in_replay_mode = with_workbench(exercise_in_replay_mode, mode="replay")
