"""Tests that a shot is stored in its file and played, with and without the real labscript packages."""

import os
import socket
import subprocess
import textwrap

import h5py
import pytest
from helpers import FORMATS, ROOT, array, until

from aodlab import AodlabError, MHz, Sequence, remote, us
from aodlab.remote.labscript.shot import Runner, Shot

HOME = array(2)
PRINT_LOCK_SETTINGS = """
from labscript_utils.ls_zprocess import get_config
print(get_config()["zlock_port"], get_config()["shared_secret_file"])
"""


@pytest.fixture
def port(engine):
    with remote.serve(engine, port=0) as server:
        yield server.port


def test_a_stored_shot_plays_one_step_for_each_trigger(engine, port, tmp_path, monkeypatch):
    shot = Shot("load", HOME)
    shot.add(0.1, "out", Sequence.start(shot.end).move(HOME.shifted(MHz), 50 * us))
    shot.add(0.2, "dim", Sequence.start(shot.end).ramp(0.5, 20 * us))
    with pytest.raises(AodlabError, match="'early' starts at 200 ms, but 'dim' lasts until"):
        shot.add(0.2, "early", Sequence.start(shot.end).hold(us))
    with h5py.File(tmp_path / "shot.h5", "w") as file:
        shot.write(file)
    runner = Runner(remote.connect(port=port))
    monkeypatch.setattr("aodlab.remote.labscript.shot._FINISH_TIMEOUT", 0.5)
    for path, triggers in ((tmp_path / "shot.h5", 1), (tmp_path / "shot.h5", 2), (FORMATS / "shot-1.h5", 2)):
        with h5py.File(path) as file:
            runner.arm(Shot.read(file))
        for _ in range(triggers):
            engine.trigger()
        if triggers == 1:
            with pytest.raises(AodlabError, match="still wait for a trigger"):
                runner.finish()
            assert engine.latest.wait(30) and engine.pattern.x.frequency == pytest.approx(HOME.x.frequency)
        else:
            engine.latest.wait(30)
            runner.finish()
            assert engine.pattern.efficiency == pytest.approx(0.15)
            assert engine.pattern.x.frequency == pytest.approx(HOME.x.frequency + MHz)


SHOT_SCRIPT = """
    import sys
    import labscript_utils.h5_lock, h5py
    from labscript import *
    from labscript_devices.DummyIntermediateDevice import DummyIntermediateDevice
    from labscript_devices.DummyPseudoclock.labscript_devices import DummyPseudoclock
    from labscript_utils.connections import ConnectionTable
    from aodlab import MHz, Pattern, us
    from aodlab.remote.labscript.device import AODLab

    labscript_init("shot.h5", labscript_file=__file__, new=True, overwrite=True)
    DummyPseudoclock("clock")
    DummyIntermediateDevice("lines", clock.clockline)
    AODLab("aods", lines, "line0", port=int(sys.argv[1]))
    home = Pattern.grid(2, 2, spacing=15 * MHz, center=100 * MHz, efficiency=0.3)
    aods.start_on("load", home)
    start()
    t = 0.01 + aods.move(0.01, "out", home.shifted(MHz), 500 * us)
    aods.ramp(t + 0.01, "dim", 0.5, 20 * us)
    stop(0.05)
    with h5py.File("shot.h5", "r") as file:
        assert (file["devices/lines/OUTPUTS"]["line0"][1:] > file["devices/lines/OUTPUTS"]["line0"][:-1]).sum() == 2

    from labscript_utils.device_registry import _device_registry as registry
    registry.LABSCRIPT_DEVICES_DIRS[:] = registry._get_import_paths(["aodlab.remote.labscript"])
    from qtutils.qt import QtWidgets
    application = QtWidgets.QApplication([])
    assert registry.get_BLACS_tab("AODLab").__name__ == "AODLabTab"
    from aodlab.remote.labscript.worker import AODLabWorker
    worker = AODLabWorker.__new__(AODLabWorker)
    vars(worker).update(ConnectionTable("shot.h5").find_by_name("aods").properties)
    worker.init()
    assert worker.program_manual({}) == worker.transition_to_buffered("aods", "shot.h5", {}, True) == {}
    assert worker.transition_to_manual() and worker.abort_buffered()
    worker.shutdown()
"""


@pytest.mark.labscript
def test_a_shot_compiles_and_plays_with_the_real_packages(engine, port, tmp_path):
    """AODLAB_TEST_LABSCRIPT names a Python that has the packages. The test starts their lock server on loopback."""
    python = os.environ.get("AODLAB_TEST_LABSCRIPT") or pytest.skip("AODLAB_TEST_LABSCRIPT is not set")
    (tmp_path / "script.py").write_text(textwrap.dedent(SHOT_SCRIPT))
    settings = {"PYTHONPATH": str(ROOT), "QT_QPA_PLATFORM": "offscreen"}
    options = {"cwd": tmp_path, "env": os.environ | settings}
    lock_port, secret = subprocess.check_output([python, "-c", PRINT_LOCK_SETTINGS], text=True, **options).split()[-2:]
    lock_command = [python, "-m", "zprocess.zlock", "--bind-address", "127.0.0.1", "--port", lock_port, "-s", secret]
    with subprocess.Popen(lock_command, **options) as lock_server:
        try:
            until(lambda: socket.socket().connect_ex(("127.0.0.1", int(lock_port))) == 0)
            with subprocess.Popen([python, "script.py", str(port)], **options) as script:
                until(lambda: engine.stats.waiting or script.poll() is not None)
                engine.trigger()
                engine.trigger()
        finally:
            lock_server.terminate()
    assert script.returncode == 0 and engine.pattern.efficiency == pytest.approx(0.15)
