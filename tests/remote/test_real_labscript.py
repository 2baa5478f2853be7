"""Tests the device with the real labscript packages. AODLAB_TEST_LABSCRIPT names a Python that has them."""

import os
import socket
import subprocess
from pathlib import Path

import pytest
from helpers import ROOT, wait_until

from aodlab import Bench, Engine, remote

SCRIPT = Path(__file__).with_name("labscript_script.py")
PRINT_SECRET = "from zprocess.security import generate_shared_secret; print(generate_shared_secret())"
LABCONFIG = """
[paths]
shared_drive = {folder}
labscriptlib = {folder}
[servers]
zlock = 127.0.0.1
[ports]
zlock = {port}
[security]
shared_secret = {secret_file}
"""


def is_listening(port):
    with socket.socket() as connection:
        return connection.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture
def python(tmp_path):
    """The interpreter that has the packages. They get a labconfig and a lock server of their own, on loopback."""
    python = os.environ.get("AODLAB_TEST_LABSCRIPT") or pytest.skip("AODLAB_TEST_LABSCRIPT is not set")
    secret_file = tmp_path / "secret.key"
    secret_file.write_bytes(subprocess.check_output([python, "-c", PRINT_SECRET]))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
    (tmp_path / "labconfig").mkdir()
    labconfig = LABCONFIG.format(folder=tmp_path, port=port, secret_file=secret_file)
    (tmp_path / "labconfig" / f"{socket.gethostname()}.ini").write_text(labconfig)
    command = [python, "-m", "zprocess.zlock", "--bind-address", "127.0.0.1", "--port", str(port), "-s", secret_file]
    with subprocess.Popen(command, cwd=tmp_path) as lock_server:
        try:
            wait_until(lambda: is_listening(port))
            yield python
        finally:
            lock_server.terminate()


@pytest.mark.labscript
def test_a_shot_compiles_and_the_real_tab_plays_it_after_a_failure(python, tmp_path):
    bench = Bench.simulated(mode="replay")
    environment = os.environ | {"PYTHONPATH": str(ROOT), "QT_QPA_PLATFORM": "offscreen"}
    options = {"cwd": tmp_path, "env": environment, "stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        Engine(bench) as engine,
        remote.serve(engine, port=0) as server,
        subprocess.Popen([python, SCRIPT, str(server.port)], **options) as script,
    ):
        for pulses in (1, 2):  # The first shot loses a pulse.
            assert "armed\n" in script.stdout
            for _ in range(pulses):
                bench.card.pulse_trigger()
            print(file=script.stdin, flush=True)
        assert script.wait(60) == 0
        assert engine.pattern.efficiency == pytest.approx(0.15)
