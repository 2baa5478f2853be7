"""Tests that shots are stored, checked and played, on stand-ins for labscript and BLACS.

Every trigger is an edge on the card's trigger input.
"""

import re
import runpy
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import pairwise
from types import SimpleNamespace

import h5py
import pytest
from card_rigs import PACE, SimulatedReplayRig
from helpers import FORMATS, RATE, ROOT, strongest_frequency, wait_until
from remote import labscript_model
from remote.labscript_model import run_shot

from aodlab import AodlabError, Bench, Engine, MHz, Pattern, Sequence, Tones, kHz, ms, remote, us
from aodlab.remote.labscript.runner import Runner
from aodlab.remote.labscript.shot import Shot

MANUAL = (ROOT / "docs" / "remote.md").read_text()
MOVE = 200 * us
TIME_UNITS = {"ms": ms, "µs": us}


def grid(multiple):
    """Return a 2 × 2 grid whose tones are multiples of this frequency, and of no larger one."""
    return Pattern.grid(2, 2, spacing=2 * multiple * round(MHz / multiple), center=100 * MHz + multiple, efficiency=0.3)


def shot_with_gaps(start, gaps, pulse=200 * us, move=MOVE):
    """Return a shot of moves by 1 MHz, called "step 0" and so on, whose triggers have these gaps."""
    shot = Shot("load", start, pulse)
    time = 0.1
    for index, gap in enumerate([0, *gaps]):
        time += gap
        shot.add(time, f"step {index}", Sequence.start(shot.end).move(shot.end.shifted(MHz), move))
    return shot


def write_shot(path, shot):
    with h5py.File(path, "w") as file:
        shot.write(file.create_group("devices/aods"))
    return path


def send_edges(rig, times):
    """Send an edge at each of these times, counted from the first, and play on until any step has ended."""
    rig.pace = 0
    rig.edge()
    for earlier, later in pairwise(times):
        rig.play(later - earlier)
        rig.edge()
    rig.play(3 * ms)
    rig.pace = PACE


@pytest.fixture
def labscript(monkeypatch):
    yield labscript_model.install(monkeypatch)
    labscript_model.uninstall()


@pytest.fixture
def serve(monkeypatch):
    """A function that serves an engine on a bench, and returns it with its server and a runner."""
    monkeypatch.setattr("aodlab.remote.labscript.runner._FINISH_TIMEOUT", 0.5)
    with ExitStack() as stack:

        def start(bench, port=0):
            engine = stack.enter_context(Engine(bench))
            server = stack.enter_context(remote.serve(engine, port=port))
            runner = Runner(partial(remote.connect, port=server.port))
            return SimpleNamespace(engine=engine, server=server, runner=runner)

        yield start


@pytest.fixture
def rig(monkeypatch):
    return SimulatedReplayRig(monkeypatch)


def open_tab(labscript, port):
    return labscript.tab.AODLabTab(host="127.0.0.1", port=port, tls=None)


def test_a_step_must_not_begin_before_the_last_has_ended():
    shot = shot_with_gaps(grid(MHz), [])
    with pytest.raises(AodlabError, match="'early' starts at 100.1 ms, but 'step 0' lasts until 100.2 ms"):
        shot.add(0.1001, "early", Sequence.start(shot.end).hold(us))


@pytest.mark.parametrize("mode", ["stream", "replay"])
def test_a_released_shot_file_plays_one_step_for_each_edge(mode, serve):
    bench = Bench.simulated(mode=mode)
    lab = serve(bench)
    with h5py.File(FORMATS / "shot-1.h5") as file:
        shot = Shot.read(file)
    lab.runner.arm(shot)
    for _ in shot.steps:
        assert lab.engine.latest.state == "playing"
        bench.card.pulse_trigger()
    lab.engine.latest.wait(30)
    lab.runner.finish()
    assert lab.engine.pattern.efficiency == pytest.approx(0.15)
    assert lab.engine.pattern.x.frequency == pytest.approx(shot.start.x.frequency + MHz)


@pytest.mark.parametrize("mode", ["stream", "replay"])
def test_a_shot_with_a_modulation_and_a_marker_plays_and_an_abort_resets_the_marker(mode, serve, tmp_path):
    bench = Bench.simulated(mode=mode, markers=1)
    lab = serve(bench)
    with h5py.File(FORMATS / "shot-2.h5") as file:
        shot = Shot.read(file)
    assert [(step.name, len(step.sequence)) for step in shot.steps] == [("heat", 401), ("drop", 4)]
    with h5py.File(write_shot(tmp_path / "shot.h5", shot)) as file:
        assert b'"format_version": 2' in file["devices/aods/shot"][()]

    def marker():
        return bool(bench.card.read_connectors(100)[1][-1, 0])

    for is_aborted in (False, True):
        lab.runner.arm(shot)
        bench.card.pulse_trigger()
        wait_until(marker)
        if is_aborted:
            lab.runner.abort()
        else:
            wait_until(lambda: lab.engine.stats.waiting)
            bench.card.pulse_trigger()
            lab.runner.finish()
        lab.engine.latest.wait(30)
        assert not marker()


@pytest.mark.parametrize("multiple", [kHz, MHz])
def test_the_manuals_example_plays_with_edges_at_its_own_times(multiple, labscript, rig, serve, tmp_path):
    (example,) = re.findall(r"(?ms)^```py\n(from aodlab.remote.labscript.*?)^```", MANUAL)
    array = grid(multiple)
    names = {"array": array, "digital_card": None, "MHz": MHz, "ms": ms, "us": us, "start": list, "stop": float}
    # labscript makes each device a global variable under its name.
    (tmp_path / "example.py").write_text(example.replace('\nAODLab("aods"', '\naods = AODLab("aods"'))
    aods = runpy.run_path(tmp_path / "example.py", names)["aods"]
    with h5py.File(tmp_path / "shot.h5", "w") as file:
        aods.generate_code(file)

    lab = serve(rig.bench)
    tab = open_tab(labscript, lab.server.port)
    assert run_shot(tab, tmp_path / "shot.h5", partial(send_edges, rig, aods.pulse_times)) == ""
    assert lab.engine.pattern.efficiency == pytest.approx(0.15)
    played_frequency = strongest_frequency(rig.samples[-round(ms * RATE) :, 0])
    assert min(abs(array.x.frequency + 3 * MHz - played_frequency)) < kHz / 2


# A loop has whole cycles of every tone, and a multiple of 32 samples.
LOOPS = {"1 kHz": (kHz, 700_000), "10 kHz": (10 * kHz, 140_000), "100 kHz": (100 * kHz, 28_000), "1 MHz": (MHz, 5600)}


def needed_gap_in(error):
    value, unit = re.search(r"the card needs ([\d.]+) (ms|µs) between them", str(error)).groups()
    return float(value) * TIME_UNITS[unit]


@pytest.mark.parametrize("name", LOOPS)
def test_close_triggers_are_refused_before_the_light_changes(name, serve):
    multiple, loop_samples = LOOPS[name]
    lab = serve(Bench.simulated(mode="replay"))
    shown = lab.engine.show(grid(MHz).shifted(5 * MHz))
    too_short = loop_samples / RATE + MOVE
    with pytest.raises(AodlabError, match="'step 2' comes .*s after that of 'step 1'.* coarser frequency") as refusal:
        lab.runner.arm(shot_with_gaps(grid(multiple), [5 * ms, too_short]))
    assert lab.engine.latest is shown

    needed_gap = needed_gap_in(refusal.value)
    assert too_short < needed_gap < too_short + 3 * us
    value, unit = re.search(rf"(?m)^\| {name} \|.*\| ([\d.]+) (ms|µs) \|$", MANUAL).groups()
    assert float(value) * TIME_UNITS[unit] == pytest.approx(needed_gap)
    lab.runner.arm(shot_with_gaps(grid(multiple), [5 * ms, needed_gap]))


def test_the_phases_of_the_present_light_do_not_refuse_a_shot(serve):
    lab = serve(Bench.simulated(mode="replay"))
    start = Pattern.grid(10, 10, spacing=2 * MHz, center=101 * MHz, efficiency=0.3)
    lab.engine.show(Pattern(*(Tones(tones.frequency, 1e-3, 0.0) for tones in start.axes))).wait(30)
    shot = shot_with_gaps(start, [210 * us])
    assert lab.engine.check(shot.sequence).trigger_gaps[0] > 300 * us  # From these phases, a wait would have to steer.
    lab.runner.arm(shot)
    assert lab.engine.stats.waiting


def test_the_gaps_are_checked_again_after_the_glide(serve, monkeypatch):
    lab = serve(Bench.simulated(mode="replay"))
    check = lab.engine.check

    def check_with_steering_once_lit(*arguments, **options):
        preview = check(*arguments, **options)
        return preview if lab.engine.pattern is None else replace(preview, trigger_gaps=(400 * us,))

    monkeypatch.setattr(lab.engine, "check", check_with_steering_once_lit)
    with pytest.raises(AodlabError, match="the card needs 400 µs"):
        lab.runner.arm(shot_with_gaps(grid(MHz), [210 * us]))
    assert lab.engine.stats.queued == 0


def play_into_loop(rig, sample, loop_samples):
    """Stop the clock when the sequencer is reading this sample of the wait's loop."""
    rig.pace = 0
    sequencer = rig.sequencer
    read_samples = rig.position + sequencer.lookahead - sequencer.last_entry(sequencer.current())
    rig.advance((sample - read_samples) % loop_samples)


@pytest.mark.parametrize("name", ["1 kHz", "1 MHz"])
def test_edges_at_exactly_the_needed_gap_all_count_wherever_the_first_falls(name, rig, serve):
    multiple, loop_samples = LOOPS[name]
    lab = serve(rig.bench)
    gaps = lab.engine.check(shot_with_gaps(grid(multiple), [1, 1]).sequence).trigger_gaps
    shot = shot_with_gaps(grid(multiple), gaps)
    for sample in (0, 1, loop_samples // 3, loop_samples // 2, loop_samples - 1):
        lab.runner.arm(shot)
        play_into_loop(rig, sample, loop_samples)
        send_edges(rig, [step.time for step in shot.steps])
        lab.runner.finish()
        assert lab.engine.latest.state == "played"

    # The gap is no longer than it must be: after an edge at the very start of a loop, one sample less is too little.
    lab.runner.arm(shot)
    play_into_loop(rig, 0, loop_samples)
    send_edges(rig, [0, gaps[0] - 1 / RATE, 5 * ms])
    with pytest.raises(AodlabError, match="still wait for a trigger"):
        lab.runner.finish()
    with pytest.raises(AodlabError, match="'step 1' comes"):
        lab.runner.arm(shot_with_gaps(grid(multiple), [gaps[0] - 1 / RATE]))
    assert rig.violations == ""


def test_the_worker_is_ready_only_when_the_card_is_in_the_first_wait(rig, serve, monkeypatch):
    lab = serve(rig.bench)
    submit = lab.engine.submit

    def submit_behind_a_hold(sequence, **options):
        """Keep the card from the first wait for far longer than a submission takes."""
        submit(Sequence.start(sequence.end.shifted(-MHz)).hold(3 * ms))
        return submit(sequence, **options)

    monkeypatch.setattr(lab.engine, "submit", submit_behind_a_hold)
    lab.runner.arm(shot_with_gaps(grid(MHz), []))
    send_edges(rig, [0])
    assert lab.engine.latest.state == "played"


def test_in_a_stream_a_pulse_and_the_pause_after_it_must_outlast_a_block(serve, tmp_path):
    lab = serve(Bench.simulated(block_samples=2**16))
    block = 2**16 / RATE

    def arm_from_file(pulse, gap):
        path = write_shot(tmp_path / "shot.h5", shot_with_gaps(grid(MHz), [gap], pulse, move=20 * us))
        with h5py.File(path) as file:
            lab.runner.arm(Shot.read(file["devices/aods"]))

    with pytest.raises(AodlabError, match="pulses last 90 µs, .* must last longer than 93.62 µs"):
        arm_from_file(90 * us, ms)
    with pytest.raises(AodlabError, match="'step 1' comes 250 µs after that of 'step 0'.* low for one") as refusal:
        arm_from_file(200 * us, 250 * us)
    assert needed_gap_in(refusal.value) == pytest.approx(200 * us + block, abs=0.1 * us)
    assert lab.engine.latest is None
    arm_from_file(200 * us, needed_gap_in(refusal.value))
    assert lab.engine.stats.waiting


def test_no_failed_shot_needs_the_tab_restarted(labscript, serve, tmp_path):
    bench = Bench.simulated(mode="replay")
    lab = serve(bench)
    port = lab.server.port
    home = grid(kHz)
    good_shot = write_shot(tmp_path / "good.h5", shot_with_gaps(home, [2 * ms]))
    hasty_shot = write_shot(tmp_path / "hasty.h5", shot_with_gaps(home, [ms]))

    def send_pulses(count=2):
        for _ in range(count):
            bench.card.pulse_trigger()

    def restart_server():
        nonlocal lab
        lab = serve(bench, port)

    def restart_and_use_server():
        restart_server()
        with remote.connect(port=port) as client:  # Another client's tickets must not pass for the shot's.
            for _ in range(50):
                client.blank().wait(30)

    def restart_engine():
        lab.engine.close()
        lab.engine.start()

    lab.server.close()
    tab = open_tab(labscript, port)
    assert "Cannot connect" in run_shot(tab, good_shot, pytest.fail)
    restart_server()

    assert "the card needs 1.202 ms" in run_shot(tab, hasty_shot, pytest.fail)
    assert "still wait for a trigger" in run_shot(tab, good_shot, partial(send_pulses, 1))
    assert lab.engine.latest.wait(30) and lab.engine.pattern.x.frequency == pytest.approx(home.x.frequency)
    assert run_shot(tab, good_shot, lambda: "abort") == ""
    assert lab.engine.latest.wait(30) and not lab.engine.stats.waiting

    for mishap, message in (
        (tab.blank, "replaced or blanked"),
        (restart_and_use_server, "has been restarted"),
        (restart_engine, "StreamError"),
    ):
        assert message in run_shot(tab, good_shot, mishap)
        assert run_shot(tab, good_shot, send_pulses) == ""

    assert "Cannot connect" in run_shot(tab, good_shot, lab.server.close)
    restart_server()
    assert run_shot(tab, good_shot, lambda: lab.server.close() or "abort") == ""
    restart_server()
    assert run_shot(tab, good_shot, send_pulses) == ""
    restart_server()
    assert run_shot(tab, good_shot, send_pulses) == ""
    assert lab.engine.pattern.x.frequency == pytest.approx(home.x.frequency + 2 * MHz)
