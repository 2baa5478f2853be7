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
from unittest.mock import patch

import numpy as np
import pytest
from bokeh.events import Pan
from helpers import CASES, FORMATS, array, strongest_frequency
from panel_user import PanelUser, until
from PIL import Image

from aodlab import AodlabError, Bench, Calibration, Engine, MHz, Pattern, Sequence, Tones, remote, render, us
from aodlab.atoms import Detector
from aodlab.atoms.closed_loop import ClosedLoop
from aodlab.atoms.simulated_camera import SimulatedAtomCamera
from aodlab.experiment.experiment import load_content
from aodlab.experiment.steps import BUILT_IN_STEPS
from aodlab.widgets import CalibrationPanel, MonitorPanel, PatternPanel, ProceduresPanel, SequencePanel, Workbench
from aodlab.widgets.monitor import camera_plot_of, displayed_ticket_of


def with_workbench(test, **bench_options):
    """Make a test run in an event loop, as a kernel would, with a workbench whose engine is showing an array."""

    def run(tmp_path, monkeypatch):
        async def main():
            with Engine(Bench.simulated(**bench_options)) as engine:
                engine.show(array(5)).wait()
                workbench = Workbench(engine)
                try:
                    await test(engine, workbench)
                    assert PanelUser(workbench).status["message"] == ""
                finally:
                    workbench.close()

        monkeypatch.chdir(tmp_path)
        asyncio.run(main())

    return run


def run_panel_code(panel):
    """Run the code that a panel's Python button shows on another engine, and return its variables."""
    Path("panel_code.py").write_text(panel.python())
    with Engine(Bench.simulated(markers=1)) as other_engine:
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
            assert engine.latest is request and PanelUser(panel).status["message"] == ""
            engines.append(weakref.ref(engine))
        await until(lambda: len(asyncio.all_tasks()) == 2 and threading.active_count() <= threads + 5)
        panel.close()
        engine.close()
        await until(lambda: len(asyncio.all_tasks()) == 1 and threading.active_count() == threads)
        gc.collect()
        assert [reference() for reference in engines[:2]] == [None, None]

    asyncio.run(main())


def column_centroid(workbench):
    """Return the mean x position of the light on the monitor's picture, in MHz."""
    image = PanelUser(workbench.monitor).model("image").data["image"]
    profile = image[0].astype(float).sum(axis=0) if image else np.zeros(1)
    return np.average(78.95 + 44.1 * np.linspace(0, 1, len(profile)), weights=profile) if profile.any() else 0


@with_workbench
async def test_a_slider_glides_the_light_and_a_refusal_is_shown_for_a_while(engine, workbench):
    user = PanelUser(workbench.pattern)
    user.set("Centre x (MHz)", 103)
    await until(lambda: column_centroid(workbench) == pytest.approx(103, abs=0.2))
    assert engine.pattern.x.frequency == pytest.approx(array(5).x.frequency + 3 * MHz) and engine.stats.clipped == 0
    _, light = user.row_of("Total light (%)")
    with patch("aodlab.widgets.controls._MESSAGE_LIFETIME", 0.1):
        light.value = 110
    (refusal,) = user.refusals
    assert refusal.startswith("This pattern asks for 110 %")
    assert "scale=True" not in refusal
    assert engine.pattern.efficiency == pytest.approx(0.3) and light.value == 30
    await until(lambda: not user.refusals)
    user.choose("µm")
    assert user.row_of("Spacing x (µm)")[1].value == pytest.approx(6e6 * 3160 / 42e6, rel=1e-8)


@with_workbench
async def test_edits_of_tones_phases_and_model_control_reach_the_engine(engine, workbench):
    panel = workbench.pattern
    user = PanelUser(panel)
    user.click_on_map(x=0.04, y=0.4)
    assert engine.pattern.y.efficiency[1] == 0 and engine.pattern.efficiency == pytest.approx(0.24)
    user.row_of("0")[1].value = 85.123456789
    assert engine.pattern.x.frequency[0] == 85_123_456.789 and user.row_of("0")[1].value == 85.123456789
    copy = run_panel_code(panel)["pattern"]
    assert copy.x.frequency == pytest.approx(engine.pattern.x.frequency) and copy.efficiency == pytest.approx(0.24)
    user.set("Total light (%)", 10)
    user.set("Phases", "Optimised")
    user.set("Model control", False)
    assert engine.pattern.raw and np.ptp(engine.pattern.x.efficiency) < 1e-12
    user.set("Tones x", 30)
    user.set("Model control", True)
    assert not engine.pattern.raw and len(engine.pattern.x) == 30 and engine.pattern.efficiency == pytest.approx(0.1)
    await until(lambda: "Crest factor" in user.text)
    assert not user.refusals


@with_workbench
async def test_a_tone_returns_with_its_own_share_of_the_light_after_other_changes(engine, workbench):
    user = PanelUser(workbench.pattern)
    user.row_of("1")[2].value = 3
    user.row_of("3")[2].value = 9
    for label, value in (("1", False), ("3", False), ("Total light (%)", 10), ("Tones x", 6), ("1", True), ("3", True)):
        user.set(label, value)
    levels = engine.pattern.x.efficiency
    assert levels / levels[0] == pytest.approx([1, 0.5, 1, 1.5, 1, 1])


@with_workbench
async def test_changing_counts_and_phases_of_a_bright_array_never_clips(engine, workbench):
    user = PanelUser(workbench.pattern)
    for label, value in (("Total light (%)", 50), ("Tones x", 17), ("Tones y", 12), ("Phases", "Optimised")):
        user.set(label, value)
        await until(lambda: engine.latest.state == "played")
    assert engine.stats.clipped == 0 and engine.pattern.efficiency == pytest.approx(0.5)


@with_workbench
async def test_the_panels_follow_a_cells_request_and_ask_before_replacing_a_file(engine, workbench):
    user = PanelUser(workbench.pattern)
    engine.submit(Sequence.start(array(5)).ramp(array(7, 0.2), 100 * us))
    await until(lambda: len(workbench.sequence.sequence) == 1 and "Something else is playing" in user.text)
    assert user.control("Tones x").value == 5
    user.press("Edit that instead")
    assert user.row_of("Total light (%)")[1].value == 20
    array(2).save("pattern.json")
    user.press("Save")
    assert "Press Save again" in user.text and len(Pattern.load("pattern.json").x) == 2
    user.press("Load")
    assert len(engine.pattern.x) == 2
    user.set("File", "<b>no</b>")
    user.press("Load")
    assert "&lt;b&gt;no" in user.markup


@with_workbench
async def test_a_sequence_is_built_checked_previewed_played_and_looped(engine, workbench):
    panel = workbench.sequence
    user = PanelUser(panel)
    for title in ("Move", "Wait for a trigger", "Ramp"):
        user.add_step(title)
    assert "Fastest chirp" in user.text
    assert run_panel_code(panel)["sequence"].end.efficiency == pytest.approx(0.15)
    user.set("Time", round(user.control("Time").max * 100 / 401))
    user.press("Hold here")
    assert engine.pattern.x.frequency[2] == pytest.approx(101.5 * MHz, abs=0.02 * MHz)
    user.press("Play")
    await until(lambda: engine.stats.waiting)
    user.press("Trigger")
    await until(lambda: engine.latest.state == "played")
    user.add_step("Move", {"X (MHz)": 30})
    assert "the calibration covers" in user.refusals[0] and len(panel.sequence) == 3

    picture = io.BytesIO()
    Image.fromarray(np.uint8([[255, 0], [0, 51]])).save(picture, "png")
    upload = {"name": "p.png", "type": "", "size": 1, "last_modified": datetime.now(), "content": picture.getbuffer()}
    steps = {
        "Circle": {},
        "Lissajous": {},
        "Polyline": {},
        "Transport atoms": {"Speed (MHz/µs)": 0.1, "Fade (µs)": 20},
        "Paint a picture": {"Picture": [upload], "Lines": 2},
    }
    Path("p.png").write_bytes(picture.getvalue())
    for title, values in steps.items():
        user.press("Clear")
        engine.show(array(5))
        user.add_step(title, values)
        assert not user.refusals and len(panel.sequence) > 1
        assert run_panel_code(panel)["sequence"].duration == pytest.approx(panel.sequence.duration)
    assert panel.sequence[1].x.efficiency == pytest.approx([0, 0.02])
    user.press("Loop")
    await until(lambda: "one loop of 40" in PanelUser(workbench.monitor).text)
    user.press("Loop")
    assert not engine.latest.repeating


@with_workbench
async def test_sampling_pauses_resumes_and_is_applied(engine, workbench):
    panel = workbench.calibration
    user = PanelUser(panel)
    old = engine.calibration
    user.set("Samples", 1500)
    run_button = user.control("Run")
    user.press("Run")
    await until(lambda: "of 1,500;" in user.text)
    user.press("Pause")
    await until(lambda: run_button.description == "Resume" and not run_button.disabled)
    user.press("Resume")
    await until(lambda: panel.calibration is not old)
    assert engine.calibration is old
    assert "differs by up to" in user.text
    assert engine.pattern.efficiency == pytest.approx(0.3)
    fitted_coupling = panel.calibration.coupling
    user.set("ξ0", 0.5)
    user.press("Apply")
    assert engine.calibration.coupling == (0.5, *fitted_coupling[1:])
    assert run_panel_code(panel)["calibration"].coupling == engine.calibration.coupling
    Calibration(old.dataset.assign_attrs(source="<script>", warnings="<i>")).save("calibration.nc")
    user.press("Load")
    assert "&lt;script&gt;" in user.markup and "&lt;i&gt;" in user.markup
    assert "<script>" not in panel.calibration._repr_html_()


@with_workbench
async def test_the_bar_blanks_stops_starts_and_resumes(engine, workbench):
    user = PanelUser(workbench)
    user.press_on_bar("blank")
    assert not engine.tap().any()
    user.set("Procedure", "linearity")
    for panel, label in ((workbench.pattern, "Show"), (workbench.calibration, "Run"), (workbench.procedures, "Run")):
        PanelUser(panel).press(label)
        assert "Press Resume" in user.refusals[0]
    user.press_on_bar("stop")
    assert user.status["state"] == "stopped"
    user.press_on_bar("start")
    user.press_on_bar("resume", blanks=1)  # This was pressed before Stop, and has arrived late.
    assert user.status["state"] == "blanked"
    user.press_on_bar("resume")
    assert user.status["state"] == "dark"
    user.set("Tones x", 1)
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
    for label, position, number in (("Centre x (MHz)", 631, 106.5), ("Total light (%)", 315, 31.5)):
        slider, field = PanelUser(panel).row_of(label)
        slider.value = position
        assert (slider.value, field.value) == (position, number)
    assert engine.pattern.x.frequency.mean() == pytest.approx(106.5e6)
    panel.close()


@with_workbench
async def test_edits_of_single_tones_survive_other_changes_and_can_be_undone(engine, workbench):
    panel = workbench.pattern
    user = PanelUser(panel)
    user.click_on_map(x=0.4, y=0.04)
    user.row_of("2")[2].value = 3
    user.row_of("0")[1].value = 87
    edited = panel.pattern
    user.set("Centre x (MHz)", 101)
    user.set("Total light (%)", 0)
    user.set("Total light (%)", 10)
    user.set("Spacing x (MHz)", 4)
    user.set("Tones x", 6)
    x = engine.pattern.x
    assert x.efficiency / x.efficiency[0] == pytest.approx([1, 0, 0.5, 1, 1, 1])
    assert np.diff(x.frequency) / np.diff(x.frequency)[-1] == pytest.approx([7 / 6, 1, 1, 1, 1], rel=0.01)
    last = panel.pattern
    engine.submit(Sequence.start(engine.pattern).ramp(0, 20 * us)).wait()
    await asyncio.sleep(0.2)
    for _ in range(4):  # The two changes of the light count as one gesture.
        assert panel.pattern != edited
        user.press("Undo")
    assert panel.pattern == edited and engine.pattern.x.frequency[0] == 87 * MHz
    for _ in range(4):
        user.press("Redo")
    assert panel.pattern == last


@with_workbench
async def test_steps_are_edited_duplicated_reordered_and_undone_and_keep_optimised_phases(engine, workbench):
    panel = workbench.sequence
    user = PanelUser(panel)
    PanelUser(workbench.pattern).set("Phases", "Optimised")
    user.add_step("Move")
    user.add_step("Ramp")
    user.list.index = 1
    user.set("X (MHz)", 1)
    for label in ("Update", "Duplicate", "↓"):
        user.press(label)
    assert [label[:7] for label, _ in user.list.options[1:]] == ["1. Move", "2. Ramp", "3. Move"]
    assert panel.sequence.end.x.frequency[2] == pytest.approx(102 * MHz)
    for _ in range(3):
        user.press("Undo")
    assert panel.sequence.end.x.frequency[2] == pytest.approx(103 * MHz)
    user.press("Play")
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
    await until(lambda: "by clipping" in PanelUser(workbench.pattern).text)
    reach = float(re.search(r"([\d.]+) %, by", PanelUser(workbench.pattern).text)[1]) / 100
    assert [bool(engine.check(crowded.scaled(k * reach / 0.08)).clipped) for k in (0.95, 1.05)] == [False, True]


@with_workbench
async def test_the_monitor_measures_and_equalises_with_a_real_camera_too(engine, workbench):
    camera = engine.bench.camera
    user = PanelUser(workbench.monitor)
    camera.binning = 3
    slope = np.linspace(0.7, 1.3, len(camera.snap()))
    engine.bench.camera = lambda: (500 + 1e7 * camera.snap() * slope).T[::-1]

    def spread():
        return float(match[1]) if (match := re.search(r"Spread, rms +([\d.]+) %", user.text)) else np.nan

    user.set("Drag", "off")
    await until(lambda: spread() > 10)
    assert len(user.model("spot_values").data["text"]) == 25
    assert user.model("camera").xaxis[0].axis_label == "x (pixels)"
    user.press("Equalise")
    await until(lambda: "The spread went" in user.text and spread() < 3)
    assert workbench.pattern.pattern.trim == engine.pattern.trim is not None

    user.set("Drag", "array")
    await until(lambda: "Computed from the rf" in user.text)
    user.drag_on_camera((100, 100), (102, 100))
    await until(lambda: engine.pattern.x.frequency[2] == 102 * MHz)
    assert engine.pattern.trim is not None

    user.press("Equalise")
    await until(lambda: engine.reserved)
    PanelUser(workbench).press_on_bar("blank")
    await until(lambda: user.refusals)
    assert not engine.tap().any()


@with_workbench
async def test_following_the_panels_advice_loads_samples_in_watts(engine, workbench):
    panel = workbench.calibration
    user = PanelUser(panel)
    user.set("Full scale (mV)", 400)
    user.set("Input light (mW)", 12)
    user.set("File", str(CASES / "bare-power.csv"))
    user.press("Load")
    user.set("Columns", re.search(r"set Columns to (\S+),", user.text)[1].replace("UNIT", "mW"))
    user.press("Load")
    await until(lambda: panel.calibration.axes == 1)
    assert panel.calibration.dataset.alpha_x.interp(frequency=1e8) == pytest.approx(0.8, abs=0.003)


@with_workbench
async def test_blank_wins_over_a_remote_client(engine, workbench):
    user = PanelUser(workbench)
    with remote.serve(engine, port=0) as server, remote.connect(port=server.port) as client:
        await until(lambda: user.status["remote"] == "127.0.0.1")
        user.press_on_bar("blank")
        with pytest.raises(AodlabError, match="workbench"):
            client.show(array(3))
        user.press_on_bar("resume")
        client.show(array(3))
        await until(lambda: user.control("Tones x").value == 3)


@with_workbench
async def test_the_axes_of_a_single_row_can_be_balanced(engine, workbench):
    user = PanelUser(workbench.pattern)
    user.set("Balance axes", True)
    user.set("Tones y", 1)
    balanced_powers = [power.sum() for power in engine.calibration.drive(engine.pattern)]
    user.set("Balance axes", False)
    x_power, y_power = (power.sum() for power in engine.calibration.drive(engine.pattern))
    assert balanced_powers[0] < x_power and balanced_powers[1] > y_power


@with_workbench
async def test_a_drag_with_pauses_is_undone_as_one(engine, workbench):
    user = PanelUser(workbench)
    await until(lambda: "Simulated camera" in user.text)
    plot = user.model("camera")
    with patch("aodlab.widgets.undo._GESTURE_TIMEOUT", 0):
        user.drag_on_camera((100, 100), (101, 100))
        await until(lambda: engine.pattern.x.frequency[2] == 101 * MHz)
        plot.document.callbacks.trigger_event(Pan(plot, x=102, y=100))
        await until(lambda: engine.pattern.x.frequency[2] == 102 * MHz)
    PanelUser(workbench.pattern).press("Undo")
    assert engine.pattern.x.frequency[2] == 100 * MHz


@with_workbench
async def test_a_transport_gets_a_slower_pace_in_a_shallower_trap(engine, workbench):
    user = PanelUser(workbench.sequence)
    durations = []
    for depth in (1, 0.25):
        user.press("Clear")
        user.set("Depth (mK)", depth)
        user.add_step("Transport atoms")
        await until(lambda: len(workbench.sequence.sequence) or user.refusals)
        durations.append(workbench.sequence.sequence.duration)
    assert durations[1] > 1.3 * durations[0] > 0


@with_workbench
async def test_a_transport_slows_long_moves_and_notices_another_trap(engine, workbench):
    panel = workbench.sequence
    user = PanelUser(panel)
    engine.show(Pattern.grid(18, 1, spacing=2 * MHz, center=101 * MHz, efficiency=0.1))
    user.add_step("Transport atoms", {"Discard": True})
    await until(lambda: len(panel.sequence) or user.refusals)
    user.set("Depth (mK)", 0.9)
    assert "planned for another trap" in user.text
    user.set("Depth (mK)", 1)
    assert "planned for another trap" not in user.text
    assert run_panel_code(panel)["sequence"].duration == panel.sequence.duration
    user.press("Save")
    (recipe,) = load_content("sequence.steps.json").recipes.values()
    assert recipe.steps[0].values["power_limit"] == engine.bench.power_limit
    assert recipe.build(BUILT_IN_STEPS).duration == panel.sequence.duration

    def mean_speed(last_site):
        """Return the sites per second of the move that takes the only atom from site 0 to another."""
        seed = next(n for n in range(9999) if np.flatnonzero(np.random.default_rng(n).random(18) < 0.1).tolist() == [0])
        values = {"loading": 0.1, "seed": seed, "target": ("." * last_site + "#").ljust(18, ".")}
        step = recipe.steps[0]._replace(values={**recipe.steps[0].values, **values})
        _, carry, _ = recipe._replace(steps=(step,)).build(BUILT_IN_STEPS)
        return last_site / carry.duration

    assert mean_speed(17) / mean_speed(3) == pytest.approx((6 / 17) ** (2 / 3))
    with pytest.raises(AodlabError, match="needs the safe fade"):
        recipe.with_value(0, "ramp", 1 * us).build(BUILT_IN_STEPS)


@with_workbench
async def test_a_transport_after_a_wait_keeps_its_atoms_and_one_after_a_move_warns(engine, workbench):
    panel = workbench.sequence
    user = PanelUser(panel)
    user.add_step("Wait for a trigger")
    user.add_step("Transport atoms")
    await until(lambda: len(user.list.options) == 3 or user.refusals)
    assert run_panel_code(panel)["sequence"].at(0).efficiency == panel.sequence.at(0).efficiency == 0
    user.press("Follow")
    await until(lambda: "Survival, simulated" in user.text or user.refusals)
    assert float(re.search(r"Survival, simulated\s+(\S+)", user.text)[1]) >= 99
    user.press("Duplicate")
    assert "only one transport" in user.refusals[0]
    user.press("Clear")
    user.add_step("Move")
    user.add_step("Transport atoms")
    await until(lambda: len(user.list.options) == 3 or user.refusals)
    assert "only atoms in static traps stay" in user.text


@with_workbench
async def test_a_still_picture_is_not_sent_again(engine, workbench):
    image = camera_plot_of(workbench.monitor).select_one({"name": "image"})
    await until(lambda: displayed_ticket_of(workbench.monitor) is engine.latest)
    (shown,) = image.data["image"]
    with patch.object(engine, "tap", wraps=engine.tap) as tap:
        await until(lambda: tap.called)
        await asyncio.sleep(0.3)
    assert image.data["image"][0] is shown


async def exercise_the_steps_that_probe_atoms(engine, workbench):
    panel = workbench.sequence
    user = PanelUser(panel)
    user.add_step("Wait for a trigger")
    user.add_step("Marker")
    user.add_step("Release", {"Duration (µs)": 10})
    user.add_step("Marker", {"High": False})
    user.add_step("Modulate", {"Rate (kHz)": 20, "Duration (µs)": 100})
    user.add_step("Repeat", {"Last steps": 4, "Times": 3})
    user.add_step("Shake", {"Rate (kHz)": 20, "Duration (µs)": 50})
    assert not user.refusals
    assert panel.sequence.duration == pytest.approx((1 + 3 * 110 + 50) * us)
    assert user.model("trigger_waits").data["x"] == [0]
    (times,), (levels,) = user.model("markers").data.values()
    assert np.array(times)[1:][np.diff(levels) != 0] == pytest.approx([1, 11, 111, 121, 221, 231])
    user.add_step("Repeat", {"Last steps": 3})
    assert "all of them or none" in user.refusals[0]
    user.add_step("Repeat", {"Last steps": 6, "Times": 10_000})
    assert panel.sequence.duration == pytest.approx((1 + 380 * 10_000) * us)
    assert run_panel_code(panel)["sequence"].duration == panel.sequence.duration


test_the_steps_that_probe_atoms_are_built_and_drawn = with_workbench(exercise_the_steps_that_probe_atoms, markers=1)


def test_an_experiment_for_another_bench_and_a_damaged_automatic_copy_are_not_lost(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JPY_SESSION_NAME", "lab.ipynb")
    Path("lab.autosave.json").write_text('{"format": "aodlab.exp')
    with Engine(Bench.simulated(axes=1)) as engine:
        workbench = Workbench(engine)
        user = PanelUser(workbench)
        assert "could not be opened" in user.text
        assert [path.read_text() for path in tmp_path.glob("lab.autosave-*")] == ['{"format": "aodlab.exp']
        user.set("Experiment file", str(FORMATS / "experiment-1.json"))
        user.press("Open")
        assert engine.latest is None and "cannot play as it is" in user.refusals[0]
        workbench.close()
    copy, original = (load_content(path) for path in ("lab.autosave.json", FORMATS / "experiment-1.json"))
    assert copy.recipes == original.recipes and copy.calibration.axes == 2
    assert list(copy.patterns.values()) == [original.edited_pattern, original.patterns["array"]]


async def exercise_a_closed_loop(engine, workbench):
    camera = SimulatedAtomCamera(engine, frames=2, interval=0.02)
    detector = Detector.learn([camera.snap() for _ in range(40)], (6, 6))
    sites = Pattern.grid(6, 6, spacing=1.5 * MHz, center=101 * MHz, efficiency=0)
    user = PanelUser(workbench)
    loop = ClosedLoop(engine, detector, sites, np.pad(np.ones((2, 2), bool), 2), camera=camera, frames=2, speed=4e10)
    try:
        await until(lambda: "Filling, measured" in user.text)
        assert max(user.model("filling").data["planned"]) == 100
        user.press_on_bar("blank")
        await until(lambda: re.search("Closed loop +blanked", user.text))
    finally:
        loop.stop()


test_the_monitor_shows_a_closed_loop = with_workbench(exercise_a_closed_loop, lattice_columns=6, pixel=12e-6)


@pytest.mark.parametrize(
    ("procedure", "label", "default", "typed", "passed"),
    [
        ("array", "spacing (MHz)", "0.75", "1.1", 1.1e6),
        ("array", "efficiency (%)", "50", "0.2", 0.002),
        ("transport", "speed (MHz/µs)", "0", "0.05", 5e10),
        ("raster", "line_time (µs)", "20", "35", 35e-6),
        ("intermodulation", "max_ghost_db", "-20", "-25", -25),
    ],
)
def test_a_procedure_takes_the_units_of_the_other_tabs(engine, procedure, label, default, typed, passed):
    panel = ProceduresPanel(engine)
    user = PanelUser(panel)
    user.set("Procedure", procedure)
    assert user.control(label).placeholder == default
    user.set(label, typed)
    with patch("aodlab.reports.launcher.RunProcess") as process:
        user.press("Run")
    (value,) = process.call_args.args[2].values()
    assert float(value) == passed
    panel.close()


async def exercise_in_replay_mode(engine, workbench):
    user = PanelUser(workbench)
    user.set("Centre x (MHz)", 103)
    user.press("Add")
    user.press("Loop")
    await until(lambda: "one loop of 200" in user.text)
    user.set("Tones x", 1)
    await until(lambda: engine.latest.state == "played" and user.status["state"] == "replaying")
    assert strongest_frequency(engine.tap(7000)[:, 0]) == 103 * MHz


test_the_panels_work_in_replay_mode = with_workbench(exercise_in_replay_mode, mode="replay")
