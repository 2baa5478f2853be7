"""A folder in which other software saves images stands in for a triggered camera."""

import os

import numpy as np
import pytest

from aodlab import AodlabError
from aodlab.hardware import SavedImages, cameras
from aodlab.hardware.cameras import BadFrameError, TriggeredCamera


def save(path, level, second):
    np.save(path, np.full((4, 6), level))
    os.utime(path, (second, second))


def test_new_images_come_once_each_in_the_order_of_saving(tmp_path):
    save(tmp_path / "old.npy", 9, second=50)
    camera = SavedImages(tmp_path)
    assert isinstance(camera, TriggeredCamera)
    camera.arm()
    assert camera.next_frame(0.05) is None
    save(tmp_path / "z.npy", 1, second=100)
    save(tmp_path / "10.npy", 3, second=101)
    save(tmp_path / "9.npy", 2, second=101)
    save(tmp_path / "old.npy", 4, second=102)
    assert [camera.next_frame(5)[0, 0] for _ in range(4)] == [1, 2, 3, 4]
    assert camera.next_frame(0.05) is None


def test_a_half_written_image_is_waited_for_and_a_damaged_one_is_a_bad_frame(tmp_path, monkeypatch):
    camera = SavedImages(tmp_path)
    camera.arm()
    (tmp_path / "1.npy").write_bytes(b"\x93NUMPY")
    monkeypatch.setattr(cameras, "_UNREADABLE_TIMEOUT", 60)
    assert camera.next_frame(0.05) is None
    save(tmp_path / "1.npy", 1, second=100)
    assert camera.next_frame(5)[0, 0] == 1

    monkeypatch.setattr(cameras, "_UNREADABLE_TIMEOUT", 0.05)
    (tmp_path / "2.npy").write_bytes(b"\x93NUMPY")
    os.utime(tmp_path / "2.npy", (101, 101))
    save(tmp_path / "3.npy", 3, second=102)
    with pytest.raises(BadFrameError, match=r"2\.npy"):
        camera.next_frame(5)
    assert camera.next_frame(5)[0, 0] == 3


def test_arming_again_discards_what_is_waiting(tmp_path):
    camera = SavedImages(tmp_path)
    camera.arm()
    save(tmp_path / "1.npy", 1, second=100)
    camera.arm()
    assert camera.next_frame(0.05) is None
    camera.disarm()
    with pytest.raises(AodlabError, match="not armed"):
        camera.next_frame(0)
