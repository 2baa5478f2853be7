"""Paths as users of Windows type them, and waits that can be interrupted there. These tests run on any system."""

import threading
import time

import pytest

from aodlab import AodlabError
from aodlab.base import files
from aodlab.base.waiting import wait_interruptibly


def test_a_windows_path_in_double_quotes_is_explained():
    with pytest.raises(AodlabError, match="single quotes"):
        files.parse_toml(r'path = "C:\Users\lab"')
    assert files.parse_toml(r"path = 'C:\Users\lab'") == {"path": r"C:\Users\lab"}


def test_a_backslash_that_became_a_tab_is_explained_on_windows(monkeypatch):
    monkeypatch.setattr(files, "IS_WINDOWS", True)
    with pytest.raises(AodlabError, match="forward slashes"):
        files.as_path("C:\temp")
    assert str(files.as_path(r"C:\temp")) == r"C:\temp"


def test_an_endless_wait_is_made_of_short_ones():
    timeouts = []

    def wait(timeout):
        timeouts.append(timeout)
        return len(timeouts) == 3

    assert wait_interruptibly(wait, None)
    assert timeouts == [0.1] * 3


@pytest.mark.parametrize("timeout", [0, 0.15])
def test_a_wait_lasts_its_whole_timeout_unless_the_event_is_set(timeout):
    event = threading.Event()
    start = time.perf_counter()
    assert not wait_interruptibly(event.wait, timeout)
    assert time.perf_counter() - start >= timeout
    event.set()
    assert wait_interruptibly(event.wait, timeout)
