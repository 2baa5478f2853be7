"""The panels, in the kernel alone."""

import asyncio
import gc
import io
import re
import runpy
import threading
import weakref
from datetime import datetime
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import CASES, array, strongest
from PIL import Image

from aodlab import AodlabError, Bench, Calibration, Engine, MHz, Pattern, Sequence, Tones, remote, render, us
from aodlab.widgets import CalibrationPanel, MonitorPanel, PatternPanel, ProceduresPanel, SequencePanel, Workbench


async def until(condition):
    async with asyncio.timeout(90):
        while not condition():
            await asyncio.sleep(0.01)


def live(test, **bench):
    """Runs a test in an event loop, as a kernel does, with a workbench on a playing array."""

    def run(tmp_path, monkeypatch):
        async def main():
            with Engine(Bench.simulated(**bench)) as engine:
                engine.show(array(5)).wait()
                panels = Workbench(engine)
                try:
                    await test(engine, panels)
                    assert panels._bar.note == ""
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


@pytest.mark.parametrize(
    "kind", [PatternPanel, SequencePanel, CalibrationPanel, MonitorPanel, ProceduresPanel, Workbench]
)
@pytest.mark.parametrize("axes", [1, 2])
def test_opening_a_panel_changes_nothing_and_opening_it_again_leaks_nothing(kind, axes):
    async def main():
        threads, engines = threading.active_count(), []
        for _ in range(3):
            engine = Engine(Bench.simulated(axes=axes))
            engine.show(Pattern.grid(*[3] * axes, spacing=1.234567e6, center=1e8, efficiency=0.123456))
            request, panel = engine.latest, kind(engine)
            await asyncio.sleep(0.2)
            assert engine.latest is request and panel._bar.note == ""
            engines.append(weakref.ref(engine))
        await until(lambda: len(asyncio.all_tasks()) == 2 and threading.active_count() <= threads + 5)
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
    image = panels.monitor._view.image.data["image"][0].astype(float)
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
    await until(lambda: len(panels.sequence.sequence) == 1 and panels.pattern._elsewhere.layout.display is None)
    assert panels.pattern._counts[0].value == 5
    panels.pattern._take.click()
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
    panel._scrub.value = round(panel._scrub.max * 100 / 401)
    panel._hold.click()
    assert engine.pattern.x.frequency[2] == pytest.approx(101.5 * MHz, abs=0.02 * MHz)
    panel._play.click()
    await until(lambda: engine.stats.waiting)
    engine.trigger()
    await until(lambda: engine.latest.state == "played")
    panel._forms[0].controls["x"].value, panel._kind.index = 30, 0
    panel._add.click()
    assert "the calibration covers" in panel._note.value and len(panel.sequence) == 3

    Image.fromarray(np.uint8([[255, 0], [0, 51]])).save(picture, "png")
    for title in titles[4:]:
        panel._change(type(panel._draft)())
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
    panels._bar.press("blank")
    assert not engine.tap().any()
    panels._bar.press("stop")
    await until(lambda: panels._bar.status["state"] == "stopped")
    panels._bar.press("start")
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


def test_a_dragged_value_is_not_sent_back_rounded(engine):
    panel = PatternPanel(engine)
    for slider, dragged in ((panel._centre[0], 106.51000000000002), (panel._total, 31.500000000000004)):
        slider.value = dragged
        assert slider.value == dragged
    assert engine.pattern.x.frequency.mean() == pytest.approx(106.51e6)
    panel.close()


@live
async def test_edits_outlive_sliders_counts_and_sequences_and_can_be_undone(engine, panels):
    panel = panels.pattern
    panel._tapped(SimpleNamespace(x=0.4, y=0.04))
    panel._table._rows[2].children[2].value = 3
    panel._table._rows[0].children[1].value = 87
    edited = panel.pattern
    for control, value in ((panel._centre[0], 101), (panel._total, 0), (panel._total, 10), (panel._spacing[0], 4)):
        control.value = value
    panel._counts[0].value = 6
    x = engine.pattern.x
    assert x.efficiency / x.efficiency[0] == pytest.approx([1, 0, 0.5, 1, 1, 1])
    assert np.diff(x.frequency) / np.diff(x.frequency)[-1] == pytest.approx([7 / 6, 1, 1, 1, 1], rel=0.01)
    last = panel.pattern
    engine.submit(Sequence.start(engine.pattern).ramp(0, 20 * us)).wait()
    await asyncio.sleep(0.2)
    for _ in range(4):  # the two changes of the light were one gesture
        assert panel.pattern != edited
        panel._history.undo.click()
    assert panel.pattern == edited and engine.pattern.x.frequency[0] == 87 * MHz
    for _ in range(5):
        panel._history.redo.click()
    assert panel.pattern == last


@live
async def test_steps_are_edited_duplicated_reordered_and_undone_and_keep_optimised_phases(engine, panels):
    panel = panels.sequence
    panels.pattern._phases.value = "optimised"
    for kind in (0, 2):
        panel._kind.index = kind
        panel._add.click()
    panel._list.index = 1
    panel._forms[0].controls["x"].value = 1
    for name in ("Update", "Duplicate", "↓"):
        panel._edits[name].click()
    assert [step.kind.title for step in panel._draft.steps] == ["Move", "Ramp", "Move"]
    assert panel.sequence.end.x.frequency[2] == pytest.approx(102 * MHz)
    for _ in range(3):
        panel._history.undo.click()
    assert panel.sequence.end.x.frequency[2] == pytest.approx(103 * MHz)
    panel._play.click()
    engine.latest.wait()

    def fourth_moment(samples):
        x = samples[:7000, 0].astype(float)
        return np.mean(x**4) / np.mean(x**2) ** 2

    wanted, usual = (
        fourth_moment(render(Sequence.start(panel.sequence.end.with_phases(name)).hold(10 * us), engine.calibration))
        for name in ("optimised", "narahashi")
    )
    assert abs(fourth_moment(engine.tap()) - wanted) < 0.2 * abs(usual - wanted)
    assert run_printed(panel)["sequence"][0].x.phase == pytest.approx(panels.pattern.pattern.x.phase)


@live
async def test_reachable_light_stops_where_the_samples_would_clip(engine, panels):
    crowded = Pattern(Tones([90 * MHz, 97.1 * MHz, 101 * MHz, 113 * MHz], 0.02), Tones(1e8, 1.0))
    engine.show(crowded)
    await until(lambda: "by clipping" in panels.pattern._readings.value)
    reach = float(re.search(r"([\d.]+) %, by", panels.pattern._readings.value)[1]) / 100
    assert [bool(engine.check(crowded.scaled(k * reach / 0.08)).clipped) for k in (0.95, 1.05)] == [False, True]


@live
async def test_the_monitor_measures_and_equalises_with_a_real_camera_too(engine, panels):
    camera, monitor = engine.bench.camera, panels.monitor
    camera.binning = 3
    slope = np.linspace(0.7, 1.3, len(camera.snap()))
    engine.bench.camera = lambda: (500 + 1e7 * camera.snap() * slope).T[::-1]
    await until(lambda: monitor._survey and monitor._survey.spread > 0.1)
    assert len(monitor._view.spots.data["text"]) == 25 and monitor._view.plot.xaxis[0].axis_label == "x (pixels)"
    monitor._equalise.click()
    await until(lambda: "The spread went" in monitor._note.value and monitor._survey)
    assert monitor._survey.spread < 0.03 and panels.pattern.pattern.trim == engine.pattern.trim is not None
    monitor._equalise.click()
    await until(lambda: engine.reserved)
    panels._bar.press("blank")
    await until(lambda: not monitor._is_busy("equalise"))
    assert "has stopped" in monitor._note.value and not engine.tap().any()


@live
async def test_samples_in_watts_load_by_the_panels_own_advice(engine, panels):
    panel = panels.calibration
    panel._reading.scale.value, panel._reading.reference.value = 400, 12
    panel._files.path.value = str(CASES / "bare-power.csv")
    panel._files.load.click()
    panel._reading.columns.value = re.search(r"set Columns to (\S+),", panel._files.note.value)[1].replace("UNIT", "mW")
    panel._files.load.click()
    await until(lambda: panel.calibration.axes == 1)
    assert panel.calibration.dataset.alpha_x.interp(frequency=1e8) == pytest.approx(0.8, abs=0.003)


@live
async def test_blank_wins_over_a_remote_client(engine, panels):
    with remote.serve(engine, port=0) as server, remote.connect(port=server.port) as client:
        await until(lambda: panels._bar.status["remote"] == "127.0.0.1")
        panels._bar.press("blank")
        with pytest.raises(AodlabError, match="blanked at the workbench"):
            client.show(array(3))
        panels._bar.press("resume")
        client.show(array(3))
        await until(lambda: panels.pattern._counts[0].value == 3)


async def use_in_replay(engine, panels):
    panels.pattern._centre[0].value = 103
    panels.sequence._add.click()
    panels.sequence._loop.value = True
    await until(lambda: "one loop of 200" in panels.monitor._title.value)
    panels.pattern._counts[0].value = 1
    await until(lambda: panels.monitor._pictured is engine.latest)
    assert strongest(engine.tap(7000)[:, 0]) == 103 * MHz and panels._bar.status["state"] == "replaying"


test_the_panels_work_in_replay_mode = live(use_in_replay, mode="replay")
