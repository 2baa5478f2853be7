"""Replay mode against a card that stalls, fails or uploads slowly, and against callers who are interrupted."""

import os
import re
import signal
import sys
import threading
import time
from functools import partial

import numpy as np
import pytest
from card_rigs import SimulatedReplayRig, StandInReplayRig
from demodulator import Demodulator
from helpers import RATE, array, interrupt_at, uncoupled_calibration, wait_until
from probes import assert_kept, pair
from random_requests import CALIBRATIONS, COLUMNS, random_pattern, random_sequence

from aodlab import AodlabError, AodlabWarning, Bench, Engine, MHz, Sequence, StreamError, ms, us
from aodlab.engine.engine import player_of
from aodlab.engine.replay import threads
from aodlab.engine.replay.loops import LoopFitter
from aodlab.engine.replay.waveforms import Renderer
from aodlab.hardware.sequencer import SequencerStep
from aodlab.simulation.sequencer import SimulatedSequencer

FLAT = uncoupled_calibration()
SEQUENCER_CALLS = ("start_upload", "wait_for_upload", "write", "current", "force_trigger", "start", "stop")


@pytest.fixture
def stand_in(monkeypatch, card, bench):
    rig = StandInReplayRig(monkeypatch, card, bench(mode="replay", marker_line=1))
    with Engine(rig.bench, FLAT) as rig.engine:
        assert rig.engine.show(pair(100)).wait(30)
        yield rig


def submit_in_thread(engine, sequence):
    tickets = []
    thread = threading.Thread(target=lambda: tickets.append(engine.submit(sequence)))
    thread.start()
    return thread, tickets


# The simulated sequencer


def started_sequencer(external_start=False):
    """Return a sequencer that has been started in a loop of 192 samples, with a second such step beside it."""
    card = SimulatedSequencer(2, RATE, wall_clock=False, external_start=external_start)
    card.start_upload(0, np.zeros((192, 2), np.int16))
    assert card.wait_for_upload()
    card.write(0, SequencerStep(0, 0))
    card.write(1, SequencerStep(0, 1))
    card.start(0)
    return card


@pytest.mark.parametrize(("slot", "length"), [(0, 192), (1, 160), (1, 200), (1, 2**21), (1024, 192)])
def test_the_simulated_sequencer_refuses_a_slot_in_use_or_of_a_bad_size(slot, length):
    with pytest.raises(AodlabError, match="in use" if slot == 0 else "cannot hold"):
        started_sequencer().start_upload(slot, np.zeros((length, 2), np.int16))


def test_the_simulated_sequencer_has_read_96_kib_ahead_of_its_status():
    card = started_sequencer()
    card.write(0, SequencerStep(0, 1))
    # It has entered the step 129 times already, and follows the new link at the end of the next time.
    card.play(96 * 1024 // 4 + 2 * 192 - 1)
    assert card.current() == 0
    card.play(1)
    assert card.current() == 1


def test_the_simulated_sequencers_status_is_stale_before_the_start():
    card = started_sequencer(external_start=True)
    assert not card.has_started()
    assert card.current() not in (0, 1)
    card.pulse_start()
    assert card.has_started()
    assert card.current() == 0


# Callers


def test_a_trigger_a_marker_and_a_blank_do_not_wait_for_a_render(stand_in, monkeypatch):
    rig = stand_in
    waiting = rig.engine.submit(Sequence.start(pair(100)).wait_for_trigger().move(pair(102), 20 * us))
    is_rendering = threading.Event()
    may_finish = threading.Event()
    render = Renderer.render

    def render_slowly(self, waveform):
        is_rendering.set()
        may_finish.wait(60)
        return render(self, waveform)

    monkeypatch.setattr(Renderer, "render", render_slowly)
    thread, tickets = submit_in_thread(rig.engine, Sequence.start(pair(102)).move(pair(110), 1 * ms))
    assert is_rendering.wait(60)
    rig.engine.mark(True)
    assert rig.driver["outputs"] == 2
    rig.engine.trigger()
    assert waiting.wait(30)
    assert rig.engine.blank().wait(30)
    thread.join(30)
    assert tickets[0].state == "replaced"
    may_finish.set()
    rig.watch(2 * ms)
    assert not rig.driver["emitting"]


def test_a_trigger_and_a_blank_do_not_wait_for_an_upload(monkeypatch):
    rig = SimulatedReplayRig(monkeypatch)
    with Engine(rig.bench, FLAT) as rig.engine:
        waiting = rig.engine.submit(Sequence.start(pair(100)).wait_for_trigger().move(pair(102), 20 * us))
        monkeypatch.setattr("aodlab.engine.replay.progress.STALL_TIMEOUT", 1000)
        rig.sequencer.upload_speed = 1
        thread, tickets = submit_in_thread(rig.engine, Sequence.start(pair(102)).move(pair(110), 1 * ms))
        wait_until(lambda: rig.sequencer._upload is not None)
        rig.engine.trigger()
        assert waiting.wait(30)
        assert rig.engine.blank().wait(30)
        thread.join(30)
        assert tickets[0].state == "replaced"
        assert not rig.engine.tap().any()
        rig.sequencer.upload_speed = None
        assert rig.engine.show(pair(100)).wait(30)
    assert rig.violations == ""


def test_a_marker_does_not_wait_for_all_the_uploads_of_a_new_calibration(monkeypatch):
    rig = SimulatedReplayRig(monkeypatch)
    rig.pace = 0
    with Engine(rig.bench, FLAT) as engine:
        for _ in range(10):
            engine.submit(Sequence.start(array(1)).wait_for_trigger().hold(us))
        markers_at_uploads = []
        start_upload = rig.sequencer.start_upload
        marking = threading.Thread(target=engine.mark)

        def upload_and_mark(slot, samples):
            markers_at_uploads.append(rig.sequencer.marker)
            if len(markers_at_uploads) == 1:
                marking.start()
                wait_until(lambda: not player_of(engine).session.inbox._commands.empty())
                time.sleep(0.2)
            start_upload(slot, samples)

        monkeypatch.setattr(rig.sequencer, "start_upload", upload_and_mark)
        engine.calibration = uncoupled_calibration()
        marking.join()
    assert len(markers_at_uploads) > 20
    assert markers_at_uploads[-1]


@pytest.fixture
def keyboard_interrupts():
    """Make SIGINT raise KeyboardInterrupt, even in a background job, which starts with that signal ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def test_ctrl_c_ends_the_planning_of_a_request(monkeypatch, keyboard_interrupts):
    fits = []
    fit = LoopFitter.fit

    def interrupt_first_fit(self, *arguments):
        fits.append(self)
        if len(fits) == 1:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            wait_until(lambda: threads._running.task.is_cancelled)
        return fit(self, *arguments)

    monkeypatch.setattr(LoopFitter, "fit", interrupt_first_fit)
    waits = Sequence.start(array(1))
    for _ in range(50):
        waits = waits.wait_for_trigger()
    with Engine(Bench.simulated(mode="replay"), FLAT) as engine:
        with pytest.raises(KeyboardInterrupt):
            engine.submit(waits)
        assert engine.pattern is None
        assert engine.show(array(2)).wait(30)
    assert fits.count(fits[0]) == 1


@pytest.mark.parametrize("method", ["close", "start"])
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # Ctrl-C may land in a finalizer.
def test_after_ctrl_c_in_close_or_start_the_engine_starts_and_closes_whole(method):
    # threading.active_count() would also count, for ever, a thread whose start() was interrupted before it began.
    threads_before = len(sys._current_frames())
    engine = Engine(Bench.simulated(mode="replay"), FLAT, threads=1)
    event = 0
    was_interrupted = True
    while was_interrupted:
        if method == "start":
            engine.close()
        was_interrupted = interrupt_at(event, getattr(engine, method))
        engine.start()
        assert engine.show(array(1)).wait(30)
        assert engine.pattern == array(1)
        event += 1 if method == "close" else 7
    engine.close()
    wait_until(lambda: len(sys._current_frames()) <= threads_before)


def test_only_one_thread_ever_calls_the_card(monkeypatch):
    callers = set()
    driver_call = SimulatedSequencer._driver_call

    def note_thread(self, name):
        callers.add(threading.current_thread())
        return driver_call(self, name)

    monkeypatch.setattr(SimulatedSequencer, "_driver_call", note_thread)
    with Engine(Bench.simulated(mode="replay"), FLAT) as engine:
        ticket = engine.submit(Sequence.start(pair(100)).wait_for_trigger().wait_for_trigger())
        engine.trigger()
        engine.bench.card.pulse_trigger()
        engine.mark()
        engine.calibration = uncoupled_calibration()
        assert ticket.wait(30)
        assert engine.tap().any()
        engine.glide(pair(101))
        engine.blank()
    assert [thread.name for thread in callers] == ["aodlab-card"]
    assert not any(thread.is_alive() for thread in callers)


# The card and its driver


def test_a_driver_error_in_an_upload_leaves_the_hold_playing(stand_in):
    rig = stand_in
    for failing in (1, 2, 3):
        rig.driver["failing_upload"] = failing
        with pytest.raises(StreamError, match="upload.*link is down.*what was playing goes on"):
            rig.engine.submit(Sequence.start(pair(100)).move(pair(110), 50 * us))
        rig.play(200 * us)
        assert rig.strongest_x() == 100
        assert rig.engine.pattern == pair(100)
    assert rig.engine.glide(pair(101)).wait(30)
    assert rig.driver["highest_slot"] < 10
    assert_kept(rig)


def test_an_upload_that_never_ends_is_given_up(stand_in, monkeypatch):
    rig = stand_in
    monkeypatch.setattr("aodlab.engine.replay.progress.STALL_TIMEOUT", 0.5)
    rig.pace = 0
    rig.driver["upload_waits"] = 10**9
    with pytest.raises(StreamError, match="upload has not finished.*what was playing goes on"):
        rig.engine.show(pair(110))
    assert rig.driver["emitting"]


def test_a_card_whose_status_cannot_be_read_is_stopped(stand_in):
    rig = stand_in
    rig.driver["error"] = 0x20
    assert "link is down" in rig.engine.stats.fault
    assert not rig.driver["emitting"]
    assert rig.engine.pattern is None
    with pytest.raises(StreamError, match="output is at zero"):
        rig.engine.show(pair(100))


@pytest.mark.parametrize("state", ["a hold", "a move", "a wait"])
def test_a_card_that_stalls_is_stopped(replay_rig, state, monkeypatch):
    rig = replay_rig
    engine = rig.engine
    rig.pace = 0
    start = Sequence.start(pair(100))
    first = {"a hold": start.hold(us), "a move": start.move(pair(101), 3 * ms), "a wait": start.wait_for_trigger()}
    engine.submit(first[state])
    rig.watch(300 * us)
    rig.stall()
    ticket = engine.submit(Sequence.start(pair(105)).hold(us))
    engine.trigger()
    rig.advance(round(0.5 * RATE))
    assert all(engine.stats.running for _ in range(30))
    rig.advance(round(1.6 * RATE))
    with pytest.raises(StreamError, match="(should have left|still in its wait).*output is at zero"):
        ticket.wait(30)
    assert ticket.state == "failed"
    assert not rig.is_running


def test_blank_and_close_work_on_a_stalled_card(replay_rig):
    rig = replay_rig
    assert rig.finish(rig.engine.show(pair(100)))
    rig.stall()
    assert rig.engine.blank().wait(30)
    rig.play(100 * us)
    assert not rig.output[-7000:].any()
    rig.engine.close()
    assert not rig.is_running


def test_a_step_to_which_nothing_leads_is_a_fault(monkeypatch):
    rig = SimulatedReplayRig(monkeypatch)
    with Engine(rig.bench, FLAT) as rig.engine:
        assert rig.finish(rig.engine.show(pair(100)))
        monkeypatch.setattr(rig.sequencer, "current", lambda: 4000)
        assert "reports step 4000" in rig.engine.stats.fault
        assert not rig.is_running


def test_a_driver_that_hangs_is_reported_and_the_card_is_stopped_once_it_returns(stand_in, monkeypatch):
    rig = stand_in
    monkeypatch.setattr("aodlab.engine.replay.progress.STALL_TIMEOUT", 0.2)
    rig.driver["hanging_call"] = 1
    try:
        with pytest.raises(StreamError, match="has not answered.*rf may still be on"):
            rig.engine.blank()
        with pytest.warns(AodlabWarning, match="rf may still be on"):
            rig.engine.close()
    finally:
        rig.driver["hanging_call"] = 0
    wait_until(lambda: not rig.driver["open"])


def test_a_blank_that_the_card_does_not_confirm_is_a_loud_fault(monkeypatch):
    def refuse_to_stop():
        raise AodlabError("The card is still running.")

    rig = SimulatedReplayRig(monkeypatch)
    rig.engine = Engine(rig.bench, FLAT)
    assert rig.finish(rig.engine.show(pair(100)))
    monkeypatch.setattr(rig.sequencer, "stop", refuse_to_stop)
    with pytest.raises(StreamError, match="still running.*rf may still be on"):
        rig.engine.blank()
    with pytest.warns(AodlabWarning, match="rf may still be on"):
        rig.engine.close()


def test_a_queued_request_survives_one_failed_upload_but_not_a_broken_link(monkeypatch):
    rig = SimulatedReplayRig(monkeypatch)
    rig.pace = 0
    shot = Sequence.start(array(1)).wait_for_trigger().move(array(1).shifted(MHz), us).move(array(1), us)
    with Engine(rig.bench, FLAT) as rig.engine:
        # The card has room for about 330 of these. Each is a new sequence, so that it needs slots of its own.
        tickets = [rig.engine.submit(Sequence(shot)) for _ in range(420)]
        rig.sequencer.failures["wait_for_upload"] = 1
        for _ in range(40):
            rig.engine.trigger()
        assert rig.finish(tickets[39])
        assert not rig.sequencer.failures

        def fail(*_):
            raise AodlabError("The link is down.")

        monkeypatch.setattr(rig.sequencer, "start_upload", fail)
        rig.pace = 2000
        with pytest.raises(StreamError, match="could not be put into the card.*link is down.*output is at zero"):
            for _ in range(300):
                rig.engine.trigger()
            tickets[-1].wait(60)
        assert not rig.is_running


# Everything at once


class Disturber:
    """Makes random requests of a rig's engine, while things go wrong at random."""

    def __init__(self, rig, seed):
        self.rig = rig
        self.engine = rig.engine
        self.rng = np.random.default_rng(seed)
        self.is_simulated = isinstance(rig, SimulatedReplayRig)

    def choose_request(self):
        rng = self.rng
        engine = self.engine
        present = engine.pattern or random_pattern(rng)
        repeat = [False, False, 2, 25, True][rng.integers(5)]
        requests = [
            partial(engine.show, random_pattern(rng)),
            partial(engine.glide, random_pattern(rng, lit=True)),
            partial(engine.submit, random_sequence(rng, present), repeat=repeat),
            partial(engine.submit, random_sequence(rng, present)),
            partial(setattr, engine, "calibration", CALIBRATIONS[rng.integers(2)]),
            engine.trigger,
            self.rig.edge,
        ]
        return requests[rng.integers(len(requests))]

    def disturb(self, is_slow, fails):
        """Set how late links come, whether uploads are slow, and whether a call to the driver will fail."""
        rng = self.rng
        self.rig.pace = [300, 2000, 9000][rng.integers(3)]
        if self.is_simulated:
            self.rig.sequencer.upload_speed = 3e8 if is_slow else None
            self.rig.sequencer.failures = {str(rng.choice(SEQUENCER_CALLS)): rng.integers(1, 6)} if fails else {}
        else:
            self.rig.driver["upload_waits"] = 5 * is_slow
            self.rig.driver["failing_call"] = rng.integers(1, 60) if fails else 0

    def run_burst(self):
        """Make a few requests in quick succession, so that each meets the one before on its way to the card."""
        rng = self.rng
        for _ in range(rng.integers(1, 4)):
            request = self.choose_request()
            self.disturb(is_slow=bool(rng.random() < 0.2), fails=bool(rng.random() < 0.12))
            try:
                if request != self.rig.edge and rng.random() < 0.3:
                    interrupt_at(int(np.exp(rng.uniform(2, 8))), request)
                else:
                    request()
            except StreamError:
                pass
        self.disturb(is_slow=False, fails=False)

    def assert_card_plays_pattern(self):
        """Let everything that is queued play out, and compare the tones in the output with engine.pattern."""
        engine = self.engine
        pattern = engine.pattern
        latest = engine.latest
        if latest is not None and latest.repeating:
            assert self.rig.finish(engine.show(pattern))
        for _ in range(2000):
            stats = engine.stats
            if not stats.queued:
                break
            if stats.waiting:
                engine.trigger()
            self.rig.play(200 * us)
        assert engine.stats.running
        assert not engine.stats.queued
        self.rig.play(30 * us)
        samples = self.rig.output[-20_000:]
        if pattern is None:
            assert not samples.any()
            return
        demodulator = Demodulator(samples)
        for column in COLUMNS:
            is_lit = pattern.x.efficiency[np.abs(pattern.x.frequency - column) < 1].sum() > 0
            assert (np.abs(demodulator.tone(0, column)[demodulator.interior]).min() > 0.01) == is_lit
        assert np.abs(demodulator.tone(1, pattern.y.frequency[1])[demodulator.interior]).min() > 0.01

    def assert_blank_is_prompt(self):
        asked_at = self.rig.position
        assert self.engine.blank().wait(30)
        self.rig.play(100 * us)
        output = self.rig.output[asked_at:]
        assert not output[-7000:].any()
        assert not output[round(5 * ms * RATE) :].any()


@pytest.mark.parametrize("seed", range(int(os.environ.get("AODLAB_TEST_SEEDS", 12))))
@pytest.mark.filterwarnings("ignore::aodlab.AodlabWarning")
def test_whatever_goes_wrong_the_card_plays_the_pattern_or_has_stopped(make_replay_rig, seed):
    rig = make_replay_rig(CALIBRATIONS[0])
    disturber = Disturber(rig, seed)
    for burst in range(5):
        disturber.run_burst()
        assert rig.violations == ""
        if not rig.engine.stats.running:
            assert re.search("told to fail|driver failed", rig.engine.stats.fault)
            assert not rig.is_running
            assert rig.engine.pattern is None
            return
        if burst % 3 == 1:
            disturber.assert_blank_is_prompt()
        disturber.assert_card_plays_pattern()
    disturber.assert_blank_is_prompt()
