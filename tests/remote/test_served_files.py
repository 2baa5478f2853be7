"""The experiment file and the loop file of ``aodlab serve``, and the closed loop as a client sees it."""

import json
import logging
import shutil
import signal
import threading
from contextlib import contextmanager

import numpy as np
import pytest
import xarray as xr
from helpers import ROOT, array

from aodlab import AodlabError, Bench, MHz, Pattern, Sequence, remote, us
from aodlab.atoms import Detector
from aodlab.atoms.closed_loop import ClosedLoop
from aodlab.calibration.calibration import calibration_digest
from aodlab.cli import serve as serve_module
from aodlab.cli.served_experiment import ServedExperiment
from aodlab.engine.factory import packaged_calibration
from aodlab.experiment import Experiment
from aodlab.experiment.experiment import ExperimentContent, save_content
from aodlab.experiment.steps import GENERATOR_PREFIX
from aodlab.remote.server import Server
from aodlab.simulation.card import SimulatedCard

FORMATS = ROOT / "tests" / "formats"
TIMEOUT = 60
BENCH_TEXT = """
[card]
type = "simulated"
[aod]
band = [80e6, 122e6]
[simulation]
lattice_columns = 4
lattice_rows = 3
pixel = 12e-6
"""
SITES = Pattern.grid(4, 3, spacing=1.5 * MHz, center=101 * MHz, efficiency=0)
TARGET = np.array([[0, 1, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]])


@pytest.fixture(autouse=True)
def leave_signals_and_logging_alone(monkeypatch):
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    yield
    for name in ("aodlab.remote", "aodlab.loop"):
        logging.getLogger(name).setLevel(logging.NOTSET)


@pytest.fixture
def serving(monkeypatch):
    """A context that runs the command in a thread, and yields a client and the server's engine."""

    @contextmanager
    def serve(**options):
        servers = []
        has_started = threading.Event()

        def make_server(*arguments):
            servers.append(Server(*arguments))
            has_started.set()
            return servers[0]

        def run():
            try:
                serve_module.serve(port=0, quiet=1, **options)
            finally:
                has_started.set()

        monkeypatch.setattr(serve_module, "Server", make_server)
        thread = threading.Thread(target=run)
        thread.start()
        assert has_started.wait(TIMEOUT)
        with remote.connect(port=servers[0].port) as client:
            try:
                yield client, servers[0].engine
            finally:
                client.call("terminate")
                thread.join()

    return serve


@pytest.fixture
def lab(tmp_path):
    """A folder with a simulated bench's file, and a loop file with the files that it names."""
    (tmp_path / "bench.toml").write_text(BENCH_TEXT)
    shutil.copy(FORMATS / "loop-1.toml", tmp_path / "loop.toml")
    camera = Bench.load(tmp_path / "bench.toml").camera
    Detector(camera.view.position(camera.static_traps), thresholds=3).save(tmp_path / "detector.json")
    SITES.save(tmp_path / "sites.json")
    return tmp_path


def test_the_command_runs_the_closed_loop_and_writes_its_log(serving, lab):
    with serving(bench=lab / "bench.toml", loop=lab / "loop.toml") as (client, _):
        shots = [client.wait_for_shot(index, TIMEOUT) for index in range(2)]
        client.pause_loop()
        status = client.loop_status()
        assert status.state == "paused" and status.counts["done"] >= 2
        assert client.wait_for_shot(status.shots + 1, TIMEOUT).planned_filling is None
    for shot in shots:
        assert (shot.status, shot.filling) == ("done", 1)
        assert shot.occupancy[0].sum() > 3 and (shot.occupancy[1] == TARGET).all()  # The spare atoms are discarded.
    (log,) = (lab / "logs").iterdir()
    with xr.open_dataset(log) as data:
        assert (data.occupancy[1] == shots[1].occupancy).all() and "paused" in data.status


def test_a_loop_file_as_windows_saves_it_with_a_trap(serving, lab, monkeypatch):
    monkeypatch.setattr("aodlab.atoms.Trap.pace", lambda *_: (2e10, 1e-3))
    trap = "[trap]\nmass = 1.443e-25\ndepth = 1e-3\nefficiency = 1e-3\nwaist = 1e-6\nwavelength = 8e-7\n"
    text = (lab / "loop.toml").read_text().split("[transport]")[0] + trap + "transit = 2.5e-6\ntemperature = 1e-5\n"
    (lab / "loop.toml").write_text(text, encoding="utf-8-sig", newline="\r\n")
    with serving(bench=lab / "bench.toml", loop=lab / "loop.toml") as (client, _):
        assert client.wait_for_shot(0, TIMEOUT).duration[0] > 2e-3  # It has the trap's two ramps.


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("frames", "frame", "Did you mean 'frames'"),
        ('sites = "sites.json"', "", "The key sites is missing"),
        ("sites.json", "other.json", "other.json"),
        ("sites.json", "far.json", "The sites span 128.75 to 133.25 MHz"),
        ('". # . ."', '". # ."', "Row 1 of target has 3 sites"),
        ('". # . ."', '". o . ."', "Row 1 of target has 'o'"),
        ('    ". . . .",\n', "", "target has the shape"),
        ("rounds = 1", "rounds = 3", "Each round needs a frame"),
        ("speed = 5e10", "speed = -1", "speed is -1"),
        ("speed", "sped", "Did you mean 'speed'"),
        ('"logs"', "“logs”", "straight quotes"),
        ('"logs"', '"sites.json"', "Cannot write"),
        ("format_version = 1", "format_version = 2", "Upgrade aodlab"),
    ],
)
def test_a_mistake_in_the_loop_file_is_refused_before_the_card_is_opened(old, new, message, lab, monkeypatch):
    monkeypatch.setattr(SimulatedCard, "open", lambda _: pytest.fail("the card was opened"))
    SITES.shifted(x=30 * MHz).save(lab / "far.json")
    text = (lab / "loop.toml").read_text()
    (lab / "loop.toml").write_text(text.replace(old, new), encoding="utf-8")
    with pytest.raises(AodlabError, match=message):
        serve_module.serve(bench=lab / "bench.toml", loop=lab / "loop.toml", port=0, quiet=1)


def test_a_client_is_told_that_there_is_no_loop_or_why_it_has_ended(engine):
    release = threading.Event()

    def unplugged_camera():
        release.wait()
        raise OSError("unplugged")

    with remote.serve(engine, port=0) as server, remote.connect(port=server.port) as client:
        with pytest.raises(AodlabError, match="No closed loop"):
            client.loop_status()
        ClosedLoop(engine, np.asarray, SITES, TARGET, camera=unplugged_camera, speed=4e10)
        with pytest.raises(TimeoutError, match="Shot 0 has not ended after 0.01 s"):
            client.wait_for_shot(0, 0.01)
        release.set()
        with pytest.raises(AodlabError, match="failed.*unplugged"):
            client.wait_for_shot(0)
        assert client.loop_status().state == "failed" and client.show(array(2)).wait()


def test_clients_play_an_experiments_sequences_by_name(serving):
    experiment = Experiment.load(FORMATS / "experiment-1.json")
    with serving(experiment=FORMATS / "experiment-1.json") as (client, engine):
        assert client.names() == ["array", *experiment.sequence_names] and engine.latest is None
        assert client.glide("there and back").wait() and engine.pattern == experiment.patterns["array"]
        ticket = client.play("there and back")
        client.trigger()
        assert ticket.wait(TIMEOUT) and engine.latest.asked == experiment.sequence("there and back")


def test_a_draft_in_an_experiment_is_reported_and_the_rest_is_served(serving, tmp_path, caplog):
    content = json.loads((FORMATS / "experiment-1.json").read_text(encoding="utf-8"))
    good = content["sequences"]["there and back"]
    move = good["steps"][1]
    content["sequences"] = {
        "too far": good | {"steps": [move | {"values": move["values"] | {"x": 50e6}}]},
        "unknown": good | {"steps": [{"type": GENERATOR_PREFIX + "spiral", "values": {}}]},
    }
    (tmp_path / "drafts.json").write_text(json.dumps(content))
    with serving(experiment=tmp_path / "drafts.json") as (client, _):
        with pytest.raises(AodlabError, match="MHz"):
            client.play("too far")
        with pytest.raises(AodlabError, match="cannot be built.*spiral"):
            client.play("unknown")
        assert client.play("array").wait()
    assert "'too far' in" in caplog.text and "'unknown' in" in caplog.text


def test_an_experiments_calibration_is_used_unless_another_is_given(serving, calibration, engine, tmp_path):
    packaged = packaged_calibration()
    save_content(tmp_path / "experiment.json", ExperimentContent(calibration=calibration))
    packaged.save(tmp_path / "packaged.nc")
    with serving(experiment=tmp_path / "experiment.json") as (_, served):
        assert calibration_digest(served.calibration) == calibration_digest(calibration)
    with serving(experiment=tmp_path / "experiment.json", calibration=tmp_path / "packaged.nc") as (_, served):
        assert calibration_digest(served.calibration) == calibration_digest(packaged)

    save_content(tmp_path / "practice.json", ExperimentContent(calibration=packaged))
    real_bench = Bench(engine.bench.card, engine.bench.band, 0.5)
    with pytest.raises(AodlabError, match="comes from a simulated bench, but the card is real"):
        ServedExperiment(tmp_path / "practice.json").calibration_for(real_bench)


def test_a_notebook_stores_requests_for_its_clients(engine):
    move = Sequence.start(array(2)).move(array(2).shifted(x=1 * MHz), 50 * us)
    with remote.serve(engine, port=0) as server, remote.connect(port=server.port) as client:
        server.store("out", move)
        with pytest.raises(AodlabError, match="MHz"):
            server.store("far", array(2).shifted(x=40 * MHz))
        assert client.names() == ["out"] and client.play("out").wait() and engine.pattern == move.end
