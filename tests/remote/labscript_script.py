"""Compiles a shot with the real labscript, and runs it twice through BLACS's real tab and worker classes.

test_real_labscript.py runs this in an interpreter that has the packages, with the server's port as its argument. The
script prints "armed" when a shot may start, and ends the shot when it reads a line.
"""

# ruff: noqa: E402

import logging
import os
import queue
import sys
import threading
import traceback
from pathlib import Path
from unittest.mock import MagicMock

import labscript_profile
import zprocess

# The labconfig is the test's own, and labscript must not start servers that would outlive the test.
labscript_profile.LABSCRIPT_SUITE_PROFILE = Path.cwd()
zprocess.start_daemon = lambda *_: None

import labscript_utils.h5_lock  # noqa: F401

# isort: split
import h5py
import labscript
from blacs import tab_base_classes
from labscript_devices.DummyIntermediateDevice import DummyIntermediateDevice
from labscript_devices.DummyPseudoclock.labscript_devices import DummyPseudoclock
from labscript_utils.connections import ConnectionTable
from labscript_utils.device_registry import _device_registry as registry
from qtutils import inmain
from qtutils.qt import QtWidgets

from aodlab import MHz, Pattern, us
from aodlab.remote.labscript.device import AODLab
from aodlab.remote.labscript.worker import AODLabWorker

SHOT = str(Path("shot.h5").resolve())
TIMEOUT = 60  # seconds


def compile_shot(port):
    labscript.labscript_init(SHOT, labscript_file=__file__, new=True, overwrite=True)
    clock = DummyPseudoclock("clock")
    lines = DummyIntermediateDevice("lines", clock.clockline)
    aods = AODLab("aods", lines, "line0", port=port)
    home = Pattern.grid(2, 2, spacing=15 * MHz, center=100 * MHz, efficiency=0.3)
    aods.start_on("load", home)
    labscript.start()
    t = 0.01 + aods.move(0.01, "out", home.shifted(MHz), 500 * us)
    aods.ramp(t + 0.01, "dim", 0.5, 20 * us)
    labscript.stop(0.05)
    with h5py.File(SHOT, "r") as file:
        levels = file["devices/lines/OUTPUTS"]["aods_trigger"]
        assert (levels[1:] > levels[:-1]).sum() == 2


class WorkerThread:
    """Runs the worker's real main loop in a thread, where BLACS would start a process and open ports for it."""

    def __init__(self, *_, **__):
        pass

    def start(self, worker_name, device_name, attributes):
        worker = AODLabWorker.__new__(AODLabWorker)
        vars(worker).update(attributes, logger=logging.getLogger(worker_name))
        worker.from_parent = queue.Queue()
        worker.to_parent = queue.Queue()
        threading.Thread(target=worker.mainloop, daemon=True).start()
        return worker.from_parent, worker.to_parent


def make_output_box(splitter):
    """Return a stand-in for the tab's terminal, which would listen on a port."""
    splitter.addWidget(QtWidgets.QWidget())
    return MagicMock()


def run_shot(tab):
    """Run the shot as BLACS's queue does. Return the tab's error message, and close it as the user would."""
    notifications = queue.Queue()
    tab.transition_to_buffered(SHOT, notifications)
    assert notifications.get(timeout=TIMEOUT) == ["aods", "success"], tab.error_message
    print("armed", flush=True)
    sys.stdin.readline()
    tab.transition_to_manual(notifications)
    assert notifications.get(timeout=TIMEOUT) == ["aods", "success"], tab.error_message
    message = tab.error_message.replace("&nbsp;", " ")
    inmain(tab.hide_error)
    return message


def run_shots_and_exit(tab):
    try:
        assert "still wait for a trigger" in run_shot(tab)
        assert run_shot(tab) == ""
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)


sys.excepthook = sys.__excepthook__  # labscript's own hook would open a window.
compile_shot(int(sys.argv[1]))
application = QtWidgets.QApplication([])
notebook = QtWidgets.QTabWidget()
tab_base_classes.Process = WorkerThread
tab_base_classes.OutputBox = make_output_box
registry.LABSCRIPT_DEVICES_DIRS[:] = registry._get_import_paths(["aodlab.remote.labscript"])
settings = {"device_name": "aods", "connection_table": ConnectionTable(SHOT)}
threading.Thread(target=run_shots_and_exit, args=[registry.get_BLACS_tab("AODLab")(notebook, settings)]).start()
application.exec()
