"""The closed loop, with simulated atoms and with a camera whose frames the test chooses."""

import gc
import itertools
import queue
import threading
import time
import tracemalloc
import weakref
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from camera_frames import Imaging
from helpers import ROOT

from aodlab import AodlabError, AodlabWarning, Bench, Calibration, Engine, MHz, Pattern, Sequence, us
from aodlab.atoms import Detector, Trap
from aodlab.atoms.closed_loop import ClosedLoop, closed_loop_of
from aodlab.atoms.simulated_camera import SimulatedAtomCamera
from aodlab.atoms.trap import rubidium
from aodlab.base import netcdf
from aodlab.engine.engine import latch_of
from aodlab.hardware.cameras import BadFrameError, SavedImages
from aodlab.patterns import plan_transport

TIMEOUT = 60
ROW = Pattern.grid(4, 1, spacing=2 * MHz, center=101 * MHz, efficiency=0)
ROW_TARGET = [1, 1, 0, 0]


def new_loop(*arguments, **options):
    return ClosedLoop(*arguments, speed=0.04 * MHz / us, **options)


def row_detector():
    return Detector([(10 * site, 10) for site in range(1, 5)], thresholds=20)


def frame_of(*atoms):
    frame = np.zeros((20, 50))
    for site in np.flatnonzero(atoms):
        frame[9:12, 10 * site + 9 : 10 * site + 12] = 100
    return frame


class ManualCamera:
    """A triggered camera whose frames, or errors, are put in by the test."""

    def __init__(self):
        self.frames = queue.Queue()
        self.is_armed = False

    def snap(self):
        raise AssertionError("The loop must wait for triggers.")

    def arm(self):
        self.is_armed = True

    def disarm(self):
        self.is_armed = False

    def next_frame(self, timeout):
        assert self.is_armed
        try:
            frame = self.frames.get(timeout=timeout)
        except queue.Empty:
            return None
        if isinstance(frame, Exception):
            raise frame
        return frame


@pytest.fixture
def camera():
    return ManualCamera()


@pytest.fixture
def start(engine, camera):
    """A function that starts a loop on a row of four sites."""
    loops = []

    def start_loop(detector=None, **options):
        loops.append(new_loop(engine, detector or row_detector(), ROW, ROW_TARGET, camera=camera, **options))
        return loops[-1]

    yield start_loop
    for loop in loops:
        loop.stop()


def shoot(loop, camera, frame):
    index = loop.shots
    camera.frames.put(frame)
    return loop.wait_for_shot(index, TIMEOUT)


def wait_until(condition):
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.001)


def simulated_loop(engine, size, sites=None, loss=0.0, **options):
    camera = SimulatedAtomCamera(engine, frames=options["frames"], loss=loss, interval=0)
    detector = Detector.learn([camera.snap() for _ in range(40)], (size, size))
    sites = sites or Pattern.grid(size, size, spacing=1.5 * MHz, center=101 * MHz, efficiency=0)
    target = np.zeros((size, size), bool)
    target[: size // 2, 1 : size // 2 + 1] = True  # It is lopsided, so that a mirrored array cannot fill it.
    return new_loop(engine, detector, sites, target, camera=camera, **options)


@pytest.mark.parametrize("mode", ["stream", "replay"])
def test_simulated_atoms_fill_the_target(mode, tmp_path):
    with Engine(Bench.simulated(lattice_columns=6, pixel=12e-6, mode=mode)) as engine:
        loop = simulated_loop(engine, 6, frames=2, shots=4, log=tmp_path / "shots.nc")
        data = loop.wait(TIMEOUT)
    assert loop.state == "finished"
    assert data.status.values.tolist() == ["done"] * 4
    assert (data.occupancy.isel(frame=0).where(data.target == 1).mean(("y", "x")) < 1).all()
    assert (data.filling == 1).all()
    assert (data.occupancy.isel(frame=1).values == data.planned.isel(round=0).values).all()
    assert (data.reaction > 0).all() and (data.duration > 40 * us).all() and (np.diff(data.time) > 0).all()
    assert data.source == "simulated"
    assert [file.name for file in tmp_path.iterdir()] == ["shots.nc"]
    with xr.open_dataset(tmp_path / "shots.nc") as stored:
        xr.testing.assert_equal(stored, data)


def test_tweezers_that_miss_the_static_traps_fill_nothing():
    with Engine(Bench.simulated(lattice_columns=6, pixel=12e-6, lattice_offset_x=0.1 * MHz)) as engine:
        data = simulated_loop(engine, 6, frames=2, shots=3).wait(TIMEOUT)
    assert (data.planned_filling == 1).all() and (data.filling < 1).all()
    assert (data.occupancy.isel(frame=0) == data.occupancy.isel(frame=1)).all()


def test_further_rounds_repair_the_holes():
    with Engine(Bench.simulated(lattice_columns=6, pixel=12e-6)) as engine:
        data = simulated_loop(engine, 6, loss=0.15, frames=4, rounds=3, shots=8).wait(TIMEOUT)
    after_first_round = data.occupancy.isel(frame=1).where(data.target == 1).mean()
    assert after_first_round < 0.95 and data.filling.mean() > after_first_round + 0.04


def test_a_thousand_shots_leave_memory_flat_and_are_all_logged():
    bench = Bench.simulated(lattice_columns=4, lattice_rows=1, lattice_spacing=2 * MHz, pixel=20e-6, block_samples=4096)
    with Engine(bench) as engine:
        camera = SimulatedAtomCamera(engine, interval=0)
        detector = Detector(bench.camera.view.position(bench.camera.static_traps), thresholds=3)
        frame_numbers = itertools.count()
        memory = []

        def detect(frame):
            if next(frame_numbers) in (200, 999):
                gc.collect()
                memory.append(tracemalloc.get_traced_memory()[0])
            return detector(frame)

        tracemalloc.start()
        try:
            data = new_loop(engine, detect, ROW, ROW_TARGET, camera=camera, shots=1000).wait(5 * TIMEOUT)
        finally:
            tracemalloc.stop()
    early, late = memory
    assert late - early < 60_000  # Keeping each shot would take over ten times as much.
    assert data.sizes["shot"] == 1000 and np.count_nonzero(data.moves) > 400


@pytest.mark.parametrize(
    ("bad_frame", "reason"),
    [
        (BadFrameError("The buffer was incomplete."), "incomplete"),
        (np.zeros((5, 5)), "outside the frame"),
        (np.full((20, 50), np.nan), "not finite"),
        ("text", "real numbers"),
    ],
)
def test_a_bad_frame_skips_its_shot_and_is_counted(bad_frame, reason, start, camera, engine):
    loop = start()
    skipped = shoot(loop, camera, bad_frame)
    assert skipped.status == "bad frame" and reason in skipped.message and engine.latest is None
    assert shoot(loop, camera, frame_of(0, 1, 0, 1)).status == "done" and engine.latest.state == "played"
    data = loop.dataset()
    assert loop.counts["bad frame"] == data.bad_frames == 1
    assert data.occupancy.values[:, 0, 0].tolist() == [[-1, -1, -1, -1], [0, 1, 0, 1]]
    assert data.planned.values[:, 0, 0].tolist() == [[-1, -1, -1, -1], [1, 1, 0, 0]]
    assert np.isnan(data.reaction.values[:, 0]).tolist() == [True, False]


def test_a_learnt_detector_moves_nothing_on_a_torn_or_flooded_frame(start, camera, engine, tmp_path):
    imaging = Imaging(80, 0.3, shape=(1, 4))
    occupancies, frames = imaging.take(40, seed=0)
    loop = start(Detector.load(Detector.learn(frames, 4).save(tmp_path / "detector.json")))
    torn = frames[0].copy()
    torn[:, 25:] = 0
    flooded = frames[0] + 2 * np.random.default_rng(0).poisson(100, frames[0].shape)
    for frame in (torn, flooded):
        shot = shoot(loop, camera, frame)
        assert shot.status == "bad frame" and "background varies" in shot.message
    assert engine.latest is None
    assert np.array_equal(shoot(loop, camera, frames[0]).occupancy[0], occupancies[0])


def test_a_bad_frame_keeps_its_place_in_the_shot(start, camera, engine):
    loop = start(frames=2)
    camera.frames.put(BadFrameError("Lost."))
    shot = shoot(loop, camera, frame_of(0, 1, 0, 1))
    assert shot.status == "bad frame" and shot.filling == 0.5 and engine.latest is None


def test_a_missed_trigger_does_not_put_the_count_out_of_step(start, camera):
    loop = start(frames=2, frame_timeout=0.02)
    assert "did not come" in shoot(loop, camera, frame_of(1, 1, 0, 0)).message
    assert shoot(loop, camera, frame_of(0, 1, 1, 0)).moves[0] == 2


def test_too_few_atoms_and_a_full_target_play_nothing(start, camera, engine):
    loop = start()
    shot = shoot(loop, camera, frame_of(0, 0, 0, 1))
    assert (shot.status, shot.missing[0]) == ("too few atoms", 1)
    assert shoot(loop, camera, frame_of(1, 1, 0, 1)).planned_filling == 1
    assert engine.latest is None


def test_a_frame_that_has_been_overtaken_moves_nothing(start, camera, engine):
    camera.frames.put(frame_of(0, 0, 1, 1))
    camera.frames.put(frame_of(1, 1, 0, 0))
    assert start(shots=2).wait(TIMEOUT).status.values.tolist() == ["late", "done"]
    assert engine.latest is None


def test_a_frame_during_the_moves_is_not_acted_on(start, camera, engine):
    engine.bench.card.speed = 1e-6
    loop = start(shots=2)
    camera.frames.put(frame_of(0, 0, 1, 1))
    wait_until(lambda: engine.latest)
    moves = engine.latest
    camera.frames.put(frame_of(0, 1, 1, 0))
    wait_until(camera.frames.empty)
    camera.frames.put(frame_of(0, 1, 1, 0))  # Once this has been read, the one before it has been judged.
    wait_until(camera.frames.empty)
    engine.bench.card.speed = None
    assert loop.wait(TIMEOUT).status.values.tolist() == ["done", "busy"] and engine.latest is moves


def test_moves_are_not_queued_behind_other_work(start, camera, engine):
    loop = start()
    with engine.reserve():
        assert shoot(loop, camera, frame_of(0, 0, 1, 1)).status == "busy"
    waiting = engine.submit(Sequence.start(ROW).wait_for_trigger())
    assert shoot(loop, camera, frame_of(0, 0, 1, 1)).status == "busy" and engine.latest is waiting
    engine.blank()  # A script's own blank does not end the loop.
    assert shoot(loop, camera, frame_of(0, 0, 1, 1)).status == "done"


def test_the_log_identifies_the_calibration_and_the_options(start, camera, engine, tmp_path):
    def digest_of_saved_calibration():
        with xr.open_dataset(engine.calibration.save(tmp_path / "calibration.nc")) as stored:
            return netcdf.digest(stored)

    loop = start(ramp=7e-5)
    first = digest_of_saved_calibration()
    assert not shoot(loop, camera, frame_of(0, 1)).message
    engine.calibration = Calibration.from_curves(engine.calibration.band, 0.8, 1.0, 0.8, 1.0)
    second = digest_of_saved_calibration()
    assert second != first and second in shoot(loop, camera, frame_of(0, 1)).message
    assert not shoot(loop, camera, frame_of(0, 1)).message
    assert loop.dataset().parent == first and "ramp=7e-05" in loop.dataset().transport


def test_a_paused_loop_only_watches(start, camera, engine):
    loop = start()
    loop.paused = True
    shot = shoot(loop, camera, frame_of(0, 0, 1, 1))
    assert loop.state == shot.status == "paused" and shot.occupancy.sum() == 2 and engine.latest is None
    loop.paused = False
    assert shoot(loop, camera, frame_of(0, 0, 1, 1)).status == "done"


def test_moves_that_are_too_fast_are_warned_of_at_the_start(engine, camera):
    with pytest.warns(AodlabWarning, match="defocuses the traps by 2.0 Rayleigh ranges"):
        ClosedLoop(engine, row_detector(), ROW, ROW_TARGET, camera=camera).stop()


def test_moves_that_the_engine_refuses_skip_only_their_shot(start, camera):
    loop = start(efficiency=0.99)  # The AODs cannot give this to a tweezer.
    assert shoot(loop, camera, frame_of(0, 0, 1, 1)).status == "refused"
    assert shoot(loop, camera, frame_of(1, 1, 0, 0)).status == "done"


def test_an_occupancy_that_the_planner_refuses_skips_only_its_shot(camera, monkeypatch):
    monkeypatch.setattr(Trap, "pace", lambda *_: (2e10, 20 * us))
    sites = Pattern.grid(4, spacing=0.36 * MHz, center=101 * MHz, efficiency=0)
    options = {"trap": rubidium(1e-3, 2.518 * us), "discard": True}
    with (
        Engine(Bench.simulated(axes=1)) as engine,
        ClosedLoop(engine, row_detector(), sites, [1, 0, 1, 0], camera=camera, **options) as loop,
    ):
        shot = shoot(loop, camera, frame_of(1, 1, 1, 0))
        assert shot.status == "refused" and "cannot be discarded safely" in shot.message
        assert shoot(loop, camera, frame_of(1, 0, 0, 1)).status == "done"


def test_the_planner_gets_the_engines_calibration_and_power_limit(camera):
    settings = {"efficiency": 0.1, "speed": 0.04 * MHz / us}
    with (
        Engine(Bench.simulated(power_limit=0.5)) as engine,
        ClosedLoop(engine, row_detector(), ROW, ROW_TARGET, camera=camera, **settings) as loop,
        mock.patch("aodlab.atoms.prepared_transport.plan_transport", wraps=plan_transport) as planner,
    ):
        assert shoot(loop, camera, frame_of(0, 0, 1, 1)).status == "done"
    assert planner.call_args.kwargs == settings | {"calibration": engine.calibration, "power_limit": 0.5}


@pytest.mark.parametrize("is_resumed", [False, True])
@pytest.mark.parametrize("moment", ["between shots", "during detection"])
def test_the_workbenchs_blank_ends_the_loop_and_keeps_the_log(moment, is_resumed, start, camera, engine, tmp_path):
    blanks = []

    def press_blank():
        latch_of(engine).set()
        blanks.append(engine.blank())
        if is_resumed:
            latch_of(engine).release()

    def detect(frame):
        if moment == "during detection" and loop.shots == 1:
            press_blank()
        return row_detector()(frame)

    loop = start(detect, log=tmp_path / "shots.nc")
    shoot(loop, camera, frame_of(0, 0, 1, 1))
    try:
        if moment == "between shots":
            press_blank()
        camera.frames.put(frame_of(0, 0, 1, 1))
        with pytest.raises(AodlabError, match="Blank or Stop was pressed"):
            loop.wait(TIMEOUT)
        if not is_resumed:
            with pytest.raises(AodlabError, match="Resume"):
                start()
    finally:
        latch_of(engine).release()
    assert loop.state == "blanked" and engine.latest is blanks[0] and not camera.is_armed
    statuses = ClosedLoop.read_log(tmp_path / "shots.nc").status.values.tolist()
    assert statuses[0] == "done" and statuses[1:] in ([], ["interrupted"])


def test_a_failed_camera_ends_the_loop_and_leaves_the_light_alone(start, camera, engine, tmp_path):
    loop = start(log=tmp_path / "shots.nc")
    shoot(loop, camera, frame_of(0, 0, 1, 1))
    light = engine.show(Pattern.grid(2, 2, spacing=2 * MHz, center=101 * MHz, efficiency=0.1))
    camera.frames.put(AodlabError("The camera was unplugged."))
    with pytest.raises(AodlabError, match="after 1 shot. The camera was unplugged"):
        loop.wait(TIMEOUT)
    assert loop.state == "failed" and engine.latest is light and loop.dataset().sizes["shot"] == 1


def test_closing_the_engine_ends_the_loop_and_frees_the_engine(camera):
    with Engine() as engine:
        loop = new_loop(engine, row_detector(), ROW, ROW_TARGET, camera=camera)
    assert loop.wait(TIMEOUT).sizes["shot"] == 0
    assert loop.state == "stopped" and "closed" in loop.message
    reference = weakref.ref(engine)
    del engine
    wait_until(lambda: gc.collect() >= 0 and reference() is None)


def test_a_new_loop_replaces_the_old_one_unless_it_is_refused(start, camera, engine, tmp_path):
    first = start(log=tmp_path / "shots.nc")
    with pytest.raises(AodlabError, match="never overwritten"):
        start(log=tmp_path / "shots.nc")
    assert first.state == "running"
    second = start()
    assert first.state == "stopped" and closed_loop_of(engine) is second
    assert shoot(second, camera, frame_of(0, 0, 1, 1)).status == "done"
    assert ClosedLoop.read_log(tmp_path / "shots.nc").sizes["shot"] == 0


def test_a_function_can_be_the_camera_and_cannot_hold_up_the_stop(engine):
    frames = iter([frame_of(0, 0, 1, 1), None])
    release = threading.Event()

    def next_frame():
        for frame in frames:
            return frame
        release.wait()

    with new_loop(engine, row_detector(), ROW, ROW_TARGET, camera=next_frame) as loop:
        loop.wait_for_shot(1, TIMEOUT)
        with pytest.raises(TimeoutError, match="has had 2 shots"):
            loop.wait_for_shot(2, 0.01)
    release.set()
    assert [shot.status for shot in loop.recent] == ["done", "bad frame"]
    with pytest.raises(AodlabError, match="has ended .stopped. before shot 2"):
        loop.wait_for_shot(2)


def test_a_new_loop_gets_the_frame_for_which_the_old_one_was_waiting(engine):
    frames = queue.Queue()
    is_waiting = threading.Event()

    def next_frame():
        is_waiting.set()
        return frames.get(timeout=TIMEOUT)

    new_loop(engine, row_detector(), ROW, ROW_TARGET, camera=next_frame)
    assert is_waiting.wait(TIMEOUT)
    second = new_loop(engine, row_detector(), ROW, ROW_TARGET, camera=next_frame, shots=1)
    frames.put(frame_of(0, 0, 1, 1))
    assert second.wait(TIMEOUT).moves == 2


def test_images_that_other_software_saves_are_frames(engine, tmp_path):
    np.save(tmp_path / "old.npy", frame_of(1, 1, 1, 1))
    with new_loop(engine, row_detector(), ROW, ROW_TARGET, camera=SavedImages(tmp_path)) as loop:
        np.save(tmp_path / "new.npy", frame_of(0, 1, 0, 1))
        assert loop.wait_for_shot(0, TIMEOUT).occupancy.ravel().tolist() == [0, 1, 0, 1]
    assert engine.latest.state == "played"


def test_the_benchs_own_camera_is_armed_and_released():
    bench = Bench.simulated(pixel=20e-6)
    with Engine(bench) as engine:
        with new_loop(engine, lambda frame: [frame.ndim == 2, 0, 1, 0], ROW, ROW_TARGET) as loop:
            with pytest.raises(AodlabError, match="armed"):
                bench.camera.snap()
            bench.camera.pulse_trigger()
            assert loop.wait_for_shot(0, TIMEOUT).moves[0] == 1
        assert bench.camera.snap().ndim == 2


def test_the_journal_of_a_crashed_loop_is_read_up_to_its_last_whole_shot(start, camera, tmp_path):
    loop = start(log=tmp_path / "shots.nc")
    for _ in range(3):
        shoot(loop, camera, frame_of(0, 1, 0, 1))
    (tmp_path / "crashed.nc.journal").write_bytes((tmp_path / "shots.nc.journal").read_bytes()[:-20])
    xr.testing.assert_equal(ClosedLoop.read_log(tmp_path / "crashed.nc"), loop.dataset().isel(shot=[0, 1]))


def test_a_log_that_cannot_be_finished_keeps_its_journal(start, camera, tmp_path):
    loop = start(log=tmp_path / "shots.nc")
    shoot(loop, camera, frame_of(0, 1, 0, 1))
    (tmp_path / "shots.nc").mkdir()
    loop.stop()
    assert loop.state == "failed" and "journal has been kept" in loop.message
    assert loop.dataset().sizes["shot"] == 1


@pytest.mark.parametrize("name", ["shots-1.nc", "shots-1.nc.journal"])
def test_stored_logs_still_open(name):
    data = ClosedLoop.read_log(ROOT / "tests" / "formats" / name)
    assert data.status.values.tolist() == ["done", "bad frame"]
    assert data.occupancy.values[0, :, 0].tolist() == [[0, 1, 0, 1], [1, 1, 0, 0]]
    assert data.filling[0] == 1 and data.site_x[0] == 98e6 and data.target.values.tolist() == [ROW_TARGET]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"target": [1, 0, 0]}, "target has the shape"),
        ({"target": [0, 0, 0, 0]}, "no site to fill"),
        ({"detector": Detector([(10, 10), (20, 10)])}, "detector has the shape"),
        ({"detector": "detector.json"}, "must be a Detector"),
        ({"sites": ROW.shifted(x=30 * MHz)}, "MHz"),
        ({"sped": 1e11}, "Did you mean 'speed'"),
        ({"rounds": 2}, "Each round needs a frame"),
        ({"rounds": 2, "frames": 2, "static": False}, "rounds must be 1"),
        ({"camera": 3}, "A camera is"),
    ],
)
def test_mistakes_are_refused_before_the_camera_is_armed(changes, message, engine, camera):
    arguments = {"detector": row_detector(), "sites": ROW, "target": ROW_TARGET, "camera": camera} | changes
    with pytest.raises(AodlabError, match=message):
        new_loop(engine, **arguments)
    assert not camera.is_armed and closed_loop_of(engine) is None
