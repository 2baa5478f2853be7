"""Basler cameras, on the emulator that comes with pypylon. No other transport layer of pylon's is ever searched."""

import asyncio
import os
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import array, wait_until
from PIL import Image

from aodlab import AodlabError, Engine, Pattern, procedures
from aodlab.atoms import Detector
from aodlab.atoms.closed_loop import ClosedLoop
from aodlab.hardware.basler import BaslerCamera
from aodlab.hardware.cameras import BadFrameError
from aodlab.widgets import MonitorPanel

os.environ["PYLON_CAMEMU"] = "2"  # the number of emulated cameras
SERIAL = "0815-0000"
SCENE = np.arange(48 * 64, dtype=np.uint16).reshape(48, 64)


class EmulatedCamera(BaslerCamera):
    """A camera whose emulator serves the image that `scene()` returns whenever it is started."""

    def __init__(self, folder, scene, **options):
        self.scene = scene
        self.file = folder / "scene.png"
        self.save_scene()
        settings = {"TestImageSelector": "Off", "ImageFileMode": "On", "ImageFilename": str(self.file)}
        rows, columns = scene().shape
        options = {"serial": SERIAL, "region": (0, 0, columns, rows), "settings": settings} | options
        super().__init__(1e-3, interface="emulator", **options)

    def save_scene(self):
        Image.fromarray(self.scene()).save(self.file)

    def _start(self, external):
        self.save_scene()
        super()._start(external)

    def send_edge(self):
        """The emulator has no real lines, and takes this command as a trigger whatever its trigger source is."""
        self._device.TriggerSoftware.Execute()


@pytest.fixture
def create(tmp_path):
    cameras = []

    def make(scene=lambda: SCENE, **options):
        cameras.append(EmulatedCamera(tmp_path, scene, **options))
        return cameras[-1]

    yield make
    for camera in cameras:
        camera.close()


def test_a_snap_has_all_sixteen_bits_and_never_an_older_frame(create):
    camera = create()
    assert np.array_equal(camera.snap(), SCENE)
    camera.arm()
    camera.send_edge()
    wait_until(lambda: camera.device.NumReadyBuffers.Value)
    camera.disarm()
    camera.scene = lambda: SCENE + 60_000
    assert np.array_equal(camera.snap(), SCENE + 60_000)


def test_the_exposure_and_the_region_reach_the_camera_or_are_refused(create):
    camera = create(region=(8, 4, 20, 12))
    camera.exposure = 2.5e-3
    device = camera.device
    assert (device.ExposureTime.Value, device.OffsetX.Value, device.OffsetY.Value) == (2500, 8, 4)
    with pytest.raises(AodlabError, match="cannot expose for 20 s; the nearest that it can is 10 s"):
        camera.exposure = 20
    with pytest.raises(AodlabError, match=r"nearest that it can is \[3996, 0, 100, 100\]"):
        camera.region = (4000, 0, 100, 100)
    assert (device.ExposureTime.Value, device.OffsetX.Value, camera.snap().shape) == (2500, 8, (12, 20))
    camera.region = None
    assert (device.OffsetX.Value, device.Width.Value, device.Height.Value) == (0, 4096, 4096)


def test_what_the_last_user_left_in_the_camera_is_undone(create):
    camera = create()
    device = camera.device
    device.Gamma.Value = 0.5
    device.PixelFormat.Value = "RGB8Packed"
    device.TriggerActivation.Value = "FallingEdge"
    camera._apply_defaults()
    assert (device.Gamma.Value, device.PixelFormat.Value, device.TriggerActivation.Value) == (1, "Mono16", "RisingEdge")


def test_triggered_frames_come_one_for_each_edge_and_a_failed_one_is_skipped(create):
    camera = create(trigger_line="Line2")
    camera.arm()
    assert camera.device.TriggerSource.Value == "Line2"
    assert camera.next_frame(0.02) is None
    camera.device.ForceFailedBufferCount.Value = 1
    camera.device.ForceFailedBuffer.Execute()
    camera.send_edge()
    with pytest.raises(BadFrameError, match="lost a frame: The buffer was incompletely grabbed"):
        camera.next_frame(30)
    camera.send_edge()
    assert np.array_equal(camera.next_frame(30), SCENE)
    assert camera.next_frame(0.02) is None


@pytest.mark.parametrize(
    ("interface", "numbers", "outcomes"),
    [("usb", [0, 1, 4, 5], "ffllff"), ("gige", [65534, 65535, 1], "fff"), ("gige", [65534, 2], "fllf")],
)
def test_a_gap_in_the_frames_numbers_is_reported_once_for_each_lost_frame(interface, numbers, outcomes):
    """The emulator never skips a number, so the camera here is a list of results."""

    class Result(SimpleNamespace):
        def __enter__(self):
            return self

        def __exit__(self, *exception):
            pass

    results = (
        Result(BlockID=n, IsValid=lambda: True, GrabSucceeded=lambda: True, GetArray=SCENE.copy) for n in numbers
    )
    camera = BaslerCamera(1e-3, interface=interface)
    camera._device = SimpleNamespace(
        GetGrabResultWaitObject=lambda: SimpleNamespace(Wait=lambda _: True),
        RetrieveResult=lambda *_: next(results),
        IsCameraDeviceRemoved=lambda: False,
        IsGrabbing=lambda: True,
    )
    for outcome in outcomes:
        if outcome == "l":
            with pytest.raises(BadFrameError, match="never arrived"):
                camera._read(0)
        else:
            assert np.array_equal(camera._read(0), SCENE)


def test_a_snap_with_an_external_trigger_waits_for_it(create):
    camera = create(trigger="external", timeout=0.05)
    with pytest.raises(AodlabError, match=r"no frame within 0\.05 s. Check the trigger"):
        camera.snap()
    camera.timeout = 30
    device = camera.device
    sender = threading.Thread(target=lambda: (wait_until(device.IsGrabbing), camera.send_edge()))
    sender.start()
    assert np.array_equal(camera.snap(), SCENE)
    sender.join()


def test_an_unplugged_camera_is_an_error_and_can_be_used_again(create):
    camera = create()
    camera.arm()
    camera.device.FirePnPCallback.Execute()
    with pytest.raises(AodlabError, match=f"Basler camera {SERIAL} failed: it has been disconnected"):
        camera.next_frame(30)
    assert not camera.armed
    assert np.array_equal(camera.snap(), SCENE)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"serial": None}, "several Basler cameras: 0815-0000, 0815-0001"),
        ({"serial": 7}, "finds no Basler camera 7.*it finds 0815-0000, 0815-0001"),
        ({"trigger_line": "Line9"}, "it has Line1, Line2, Line3"),
        ({"settings": {"Gian": 1}}, "no feature Gian"),
        ({"settings": {"Gain": 99}}, "could not take the setting Gain = 99"),
        ({"settings": {"PixelFormat": "RGB8Packed"}}, "Choose a Mono PixelFormat"),
    ],
)
def test_a_wrong_option_is_named(create, options, message):
    with pytest.raises(AodlabError, match=message):
        create(**options).snap()


def test_the_bench_file_sets_the_camera_up(bench):
    table = f'[camera]\ntype = "basler"\ninterface = "emulator"\nserial = "{SERIAL}"\nexposure = 2e-3\n'
    camera = bench(table + "region = [0, 0, 32, 16]\n[camera.settings]\nGain = 6\nReverseX = true").camera
    assert camera.snap().shape == (16, 32)
    assert (camera.device.Gain.Value, camera.device.ReverseX.Value) == (pytest.approx(6, abs=0.01), True)
    camera.close()


@pytest.fixture
def filmed_engine(create):
    """An engine whose simulated light reaches the emulator through optics that dim one side of the array."""
    with Engine() as engine:
        simulated = engine.bench.camera
        simulated.binning = 3
        engine.show(array(3)).wait()
        frame = simulated.snap()
        gain = 10_000 / frame.max() * np.linspace(0.6, 1.4, frame.shape[1])
        engine.bench.camera = create(lambda: np.clip(500 + gain * simulated.snap(), 0, 65535).astype(np.uint16))
        yield engine


def spread(engine):
    """Return the relative rms spread of the spots that the camera sees."""
    power = procedures.find_spots(engine.bench.camera.snap(), engine.pattern).power
    return float(power.std() / power.mean())


def test_equalise_evens_out_the_spots_that_the_camera_sees(filmed_engine):
    before = spread(filmed_engine)
    pattern, _ = procedures.equalise(filmed_engine, array(3), rounds=3)
    filmed_engine.show(pattern).wait()
    assert before > 0.04
    assert spread(filmed_engine) < before / 4


def test_a_camera_that_fails_leaves_the_light_alone(filmed_engine):
    request = filmed_engine.latest
    device = filmed_engine.bench.camera.device
    device.ForceFailedBufferCount.Value = 1
    device.ForceFailedBuffer.Execute()
    with pytest.raises(AodlabError, match="lost a frame"):
        filmed_engine.bench.camera.snap()
    assert filmed_engine.latest is request
    assert spread(filmed_engine) < 0.5


def test_the_monitor_shows_the_camera_and_leaves_an_armed_one_alone(filmed_engine):
    async def until(condition):
        async with asyncio.timeout(90):
            while not condition():
                await asyncio.sleep(0.01)

    async def main():
        expected = spread(filmed_engine)
        monitor = MonitorPanel(filmed_engine)
        try:
            await until(lambda: monitor._uniformity)
            assert monitor._uniformity.spread == pytest.approx(expected, abs=0.02)
            filmed_engine.bench.camera.arm()
            await until(lambda: "triggers" in monitor._title.value)
            assert filmed_engine.bench.camera.armed
        finally:
            monitor.close()

    asyncio.run(main())


def test_the_closed_loop_moves_atoms_on_each_edge_and_skips_a_failed_frame(create, engine):
    scene = np.zeros((48, 64), np.uint16)
    scene[9:12, 29:32] = 100
    camera = create(lambda: scene)
    detector = Detector([(10, 10), (20, 10), (30, 10)], thresholds=20)
    sites = Pattern.grid(3, 1, spacing=2e6, center=101e6, efficiency=0)
    with ClosedLoop(engine, detector, sites, [1, 0, 0], camera=camera, speed=4e10) as loop:
        camera.device.ForceFailedBufferCount.Value = 1
        camera.device.ForceFailedBuffer.Execute()
        for index, status in enumerate(["bad frame", "done", "done"]):
            camera.send_edge()
            assert loop.wait_for_shot(index, 30).status == status
    assert engine.latest.asked.end.x.frequency == pytest.approx([99e6]) and not camera.armed
