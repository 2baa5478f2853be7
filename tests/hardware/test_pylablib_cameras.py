"""Andor, Hamamatsu and Thorlabs cameras, on a stand-in for pylablib."""

import sys

import numpy as np
import pytest
from standins import pylablib_cameras

from aodlab import AodlabError
from aodlab.cli import doctor
from aodlab.hardware.cameras import BadFrameError
from aodlab.hardware.driven_camera import BUFFERED_FRAMES
from aodlab.hardware.pylablib_cameras import PylablibCamera

each_make = pytest.mark.parametrize("make", ["andor-sdk2", "andor-sdk3", "hamamatsu", "thorlabs"])


@pytest.fixture
def hardware(monkeypatch):
    return pylablib_cameras.install(monkeypatch)


@pytest.fixture
def create(hardware):
    cameras = []

    def make(name, **options):
        cameras.append(PylablibCamera(name, 1e-3, **options))
        return cameras[-1]

    yield make
    for camera in cameras:
        camera.close()
    assert hardware.owner is None


def trigger_frame(hardware, level):
    hardware.scene = np.full_like(hardware.scene, level)
    hardware.edge()


@each_make
def test_a_snap_shows_the_present_scene_the_right_way_up(create, hardware, make):
    camera = create(make, region=(8, 4, 20, 12))
    hardware.frames_per_call = 3 * BUFFERED_FRAMES
    for _ in range(2):
        hardware.scene = hardware.scene + 5
        assert np.array_equal(camera.snap(), hardware.scene[4:16, 8:28])
    assert (hardware.owner.exposure, hardware.owner.acquiring) == (1e-3, False)
    camera.region = None
    camera.exposure = 0.5
    assert np.array_equal(camera.snap(), hardware.scene)
    assert hardware.owner.exposure == 0.5


@each_make
def test_each_rising_edge_gives_one_frame_in_order(create, hardware, make):
    camera = create(make)
    camera.arm()
    hardware.edge(rising=False)
    assert camera.next_frame(0.001) is None
    for level in (1, 2, 3):
        trigger_frame(hardware, level)
    assert [camera.next_frame(0)[0, 0] for _ in range(2)] == [1, 2]
    for action in (camera.snap, lambda: setattr(camera, "exposure", 1)):
        with pytest.raises(AodlabError, match="is armed"):
            action()
    camera.arm()
    assert camera.next_frame(0) is None
    camera.disarm()
    trigger_frame(hardware, 4)
    hardware.scene = hardware.scene + 1
    assert camera.snap()[0, 0] == 5


def test_each_overwritten_frame_is_reported_in_its_turn(create, hardware):
    camera = create("hamamatsu")
    camera.arm()
    for level in range(BUFFERED_FRAMES + 2):
        trigger_frame(hardware, level)
    for _ in range(2):
        with pytest.raises(BadFrameError, match="overwritten"):
            camera.next_frame(0)
    assert camera.next_frame(0)[0, 0] == 2


@each_make
def test_a_snap_without_its_trigger_times_out(create, hardware, make):
    with pytest.raises(AodlabError, match=r"no frame within 0\.01 s. Check the trigger"):
        create(make, trigger="external", timeout=0.01).snap()
    assert not hardware.owner.acquiring


def test_an_unplugged_camera_is_an_error_and_is_set_up_again_when_it_returns(create, hardware):
    camera = create("andor-sdk2", settings={"EMCCD_gain": 200})
    camera.arm()
    hardware.is_plugged_in = False
    with pytest.raises(AodlabError, match="Andor camera 0 failed: the camera does not answer") as caught:
        camera.next_frame(1)
    assert not isinstance(caught.value, BadFrameError)
    camera.disarm()
    with pytest.raises(AodlabError, match="could not be opened"):
        camera.snap()
    hardware.is_plugged_in = True
    hardware.has_shutter = False
    assert camera.snap().any()
    assert hardware.owner.values == {"fan_mode": "full", "EMCCD_gain": 200}


def test_values_that_the_camera_would_adjust_are_refused_and_the_old_ones_kept(create, hardware):
    camera = create("hamamatsu", region=(4, 4, 16, 16))
    camera.snap()
    with pytest.raises(AodlabError, match=r"nearest that it can is \[4, 8, 16, 16\]"):
        camera.region = (6, 8, 16, 16)
    with pytest.raises(AodlabError, match="cannot expose for 20 s; the nearest that it can is 10 s"):
        camera.exposure = 20
    assert (camera.region, camera.exposure) == ((4, 4, 16, 16), 1e-3)
    assert (hardware.owner.roi, hardware.owner.exposure) == ((4, 20, 4, 20), 1e-3)


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        ("andor-sdk2", {"settings": {"EMCCD_gian": 1}}, "no setting EMCCD_gian.*EMCCD_gain"),
        ("andor-sdk3", {"settings": {"Gain": 1}}, "could not take the setting Gain = 1: attribute Gain is missing"),
        ("hamamatsu", {"index": 1}, "index 1 is not available"),
        ("hamamatsu", {"serial": 1}, "chosen by an index"),
        ("thorlabs", {"index": 0}, "chosen by its serial"),
        ("thorlabs", {"serial": 7}, "available cameras: .'12345'"),
        ("thorlabs", {"region": (1, 2, 3)}, r"\(left, top, width, height\)"),
    ],
)
def test_a_wrong_option_is_named(create, hardware, make, options, message):
    with pytest.raises(AodlabError, match=message):
        create(make, **options).snap()
    assert hardware.owner is None


@each_make
def test_running_a_cell_again_takes_the_camera_over_unless_it_is_armed(create, make):
    first = create(make)
    first.snap()
    second = create(make)
    second.arm()
    with pytest.raises(AodlabError, match="armed by another object"):
        first.snap()
    assert second.armed


def test_a_missing_library_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pylablib.devices.DCAM", None)
    with pytest.raises(AodlabError, match=r'pip install "pylablib'):
        PylablibCamera("hamamatsu", 1e-3).snap()


def test_another_system_than_windows_is_named_as_the_cause(create, hardware):
    hardware.is_on_windows = False
    with pytest.raises(AodlabError, match=r"only on Windows.*camera\.images"):
        create("andor-sdk3").snap()


def test_the_bench_file_sets_the_camera_up_and_the_doctor_tries_it(bench, hardware):
    table = '[camera]\ntype = "Andor-SDK2"\nexposure = 0.02\nregion = [0, 0, 10, 2]\n'
    loaded = bench(table + '[camera.settings]\ntemperature = -70\nshutter = ["open", 1]')
    assert hardware.owner is None
    assert loaded.camera.device.values == {"fan_mode": "full", "temperature": -70, "shutter": ("open", 1)}
    (finding,) = doctor.check_camera(loaded)
    assert finding.passed
    assert "10 × 2 pixels, with 0 to 73 counts" in str(finding)
    hardware.is_plugged_in = False
    assert not next(doctor.check_camera(loaded)).passed


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('type = "hamamatsu"', "camera.exposure is missing"),
        ('type = "andor"\nexposure = 1', "andor-sdk2"),
        ('type = "basler"\nexposure = 1\nimages = "."', "give either"),
        ('type = "basler"\nexposure = 1\nindex = 0', "camera.index does not apply"),
        ('type = "thorlabs"\nexposure = 1\ninterface = "usb"', "camera.interface does not apply"),
        ('images = "."\nexposure = 1', "camera.exposure needs camera.type"),
    ],
)
def test_a_wrong_key_is_named(bench, keys, message):
    with pytest.raises(AodlabError, match=message):
        bench(f"[camera]\n{keys}")
