"""Replay mode, judged by what the simulated card and the stand-in driver really play."""

import threading

import numpy as np
import pytest
import replaying
from helpers import RATE, array, assert_close, exact, strongest, uncoupled, until
from witness import Witness

from aodlab import (
    AodlabError,
    AodlabWarning,
    Bench,
    Calibration,
    Engine,
    MHz,
    Pattern,
    Sequence,
    StreamError,
    Tones,
    ms,
    procedures,
    us,
)
from aodlab.engine.engine import player_of
from aodlab.engine.ticket import request_of
from aodlab.hardware.sequencer import SLOTS, STEPS, SequencerStep
from aodlab.simulation.sequencer import SimulatedSequencer

FLAT = uncoupled()
KEPT = 88.123456 * MHz
ROW = 95.5 * MHz


def pair(megahertz):
    return Pattern(Tones([KEPT, megahertz * MHz], [0.02, 0.1]), Tones(ROW, 1.0))


@pytest.fixture(params=["simulated", "stand-in"])
def rig(request, monkeypatch):
    if request.param == "simulated":
        made = replaying.Simulated(monkeypatch)
    else:
        made = replaying.StandIn(request.getfixturevalue("card"), request.getfixturevalue("bench")(mode="replay"))
    with Engine(made.bench, FLAT) as made.engine:
        made.play(us)
        yield made


@pytest.fixture
def engine():
    with Engine(Bench.simulated(mode="replay"), FLAT) as made:
        yield made


def playing(rig, after=2.5 * ms):
    rig.play(after)
    return round(strongest(rig.samples[-7000:, 0]) / MHz, 1)


def assert_kept(rig):
    witness = Witness(rig.samples)
    assert max(witness.worst_step(0, KEPT), witness.worst_step(1, ROW)) < 0.2
    assert witness.light(FLAT.dataset, KEPT, ROW) == pytest.approx(0.02, rel=3e-3)


def test_the_card_plays_the_waveform_and_then_holds_it(rig):
    move = Sequence.start(array(5)).hold(1.1 * us).move(array(5).shifted(2 * MHz), 31 * us).ramp(0.5, 7 * us)
    assert_close(rig.engine.record(move, timeout=30), exact(move, FLAT))
    rig.play(100 * us)
    assert_close(rig.samples[:70_000], exact(move.hold(100 * us), FLAT)[:70_000])
    assert rig.engine.stats.segments == 3


def test_requests_follow_a_hold_with_no_gap_and_no_step(rig):
    engine = rig.engine
    engine.show(pair(100.0003)).wait(30)
    engine.submit(Sequence.start(engine.pattern).move(pair(103.77777), 80 * us)).wait(30)
    engine.glide(pair(101.1)).wait(30)
    engine.calibration = Calibration(FLAT.dataset)
    assert playing(rig) == 101.1
    engine.show(pair(110)).wait(30)
    assert playing(rig) == 110
    assert_kept(rig)


def test_queued_requests_join_on_the_exact_sample(rig):
    engine = rig.engine
    parts = [Sequence.start(pair(100 + k)).move(pair(101 + k), n / RATE) for k, n in enumerate((7001, 10, 45, 20_003))]
    engine.submit(Sequence.start(pair(100).scaled(0)).wait_for_trigger())
    tickets = [engine.submit(part) for part in parts]
    engine.trigger()
    assert all(ticket.wait(30) for ticket in tickets)
    assert np.diff([ticket.first_sample for ticket in tickets]).tolist() == [7001, 10, 45]
    assert_close(rig.samples[:27_059], exact(sum(parts, Sequence()), FLAT))


@pytest.mark.parametrize("source", ["software", "early software", "input"])
def test_a_wait_loops_until_its_trigger(rig, source):
    engine = rig.engine
    engine.trigger()  # too early to count
    ticket = engine.submit(Sequence.start(pair(100)).hold(900 * us).wait_for_trigger().move(pair(102), 50 * us))
    if source == "early software":
        engine.trigger()
    else:
        assert playing(rig) == 100 and engine.stats.waiting and ticket.state == "playing"
        rig.edge() if source == "input" else engine.trigger()
    assert ticket.wait(30) and playing(rig, 100 * us) == 102
    assert_kept(rig)


def test_a_long_hold_is_looped_and_lasts_exactly_as_long_as_asked(rig):
    sequence = Sequence.start(pair(100)).hold(6.1234 * ms).ramp(0, 0)
    ticket = rig.engine.submit(sequence)
    assert player_of(rig.engine).chain.room()[0] >= SLOTS - 6
    rig.play(7 * ms)
    assert ticket.wait(30) and np.flatnonzero(rig.samples.any(axis=1))[-1] + 1 == round(6.1234 * ms * RATE)
    assert 0 < ticket.largest_detuning <= 1000
    assert Witness(rig.samples[: round(6.1 * ms * RATE)]).worst_step(0, KEPT) < 0.2


BUSY = {
    "a long hold": (Sequence.start(pair(100)).hold(0.5), False),
    "a long move": (Sequence.start(pair(100)).move(pair(101), 7 * ms), False),
    "a wait": (Sequence.start(pair(100)).wait_for_trigger().move(pair(120), 20 * us), False),
    "a loop": (Sequence.start(pair(100)).move(pair(101), 80.01 * us).move(pair(100), 80 * us), True),
    "a loop with a wait": (
        Sequence.start(pair(100)).wait_for_trigger().move(pair(120), 80 * us).move(pair(100), 80 * us),
        True,
    ),
}


@pytest.mark.parametrize("verb", ["show", "glide"])
@pytest.mark.parametrize("name", BUSY)
def test_a_request_cuts_in_on_whatever_plays(rig, name, verb):
    sequence, repeat = BUSY[name]
    busy = rig.engine.submit(sequence, repeat=repeat)
    rig.play(1.5 * ms)
    assert getattr(rig.engine, verb)(pair(105)).wait(60) and playing(rig, 50 * us) == 105
    played_out = name == "a loop" or (name, verb) == ("a long move", "glide")
    assert busy.wait(0) == played_out and not busy.repeating
    assert np.abs(Witness(rig.samples).tone(0, 120 * MHz)).max() < 0.01
    assert_kept(rig)
    assert player_of(rig.engine).chain.room() == (SLOTS - 2, STEPS - 1)


@pytest.mark.parametrize("name", ["a loop", "a loop with a wait"])
def test_a_loop_closes_its_phases_and_gives_way(rig, name):
    engine = rig.engine
    loop = engine.submit(BUSY[name][0], repeat=True)
    for _ in range(9):
        rig.play(600 * us)
        engine.stats.waiting and rig.edge()
    assert loop.wait(30) and loop.repeating and loop.largest_detuning <= 1000
    assert engine.submit(Sequence.start(pair(100)).move(pair(104), 50 * us)).wait(60)
    assert playing(rig, 50 * us) == 104 and not loop.repeating
    assert_kept(rig)


def test_a_loop_in_which_tones_are_born_and_die_keeps_the_others(rig):
    three = Pattern(Tones([KEPT, 100.7 * MHz, 111.111 * MHz], [0.02, 0.03, 0.03]), pair(1).y)
    lap = Sequence.start(three).ramp(pair(105.3), 41 * us).move(pair(107), 60 * us).ramp(three, 33.3 * us)
    rig.engine.submit(lap, repeat=True).wait(30)
    rig.play(8 * ms)
    assert_kept(rig)
    assert Witness(rig.samples).worst_step(0, 111.111 * MHz) < 1


def test_a_loop_that_steers_while_tones_come_and_go_keeps_the_others(rig):
    def row(*slots):
        return Pattern(Tones([KEPT, *((100.1 + 3.001 * np.array(slots)) * MHz)], 0.02), pair(1).y)

    lap = Sequence.start(row(0, 1, 3, 4)).steer("narahashi", 150 * us).ramp(row(0, 2, 5), 17 * us)
    ticket = rig.engine.submit(lap.ramp(row(0, 1, 3, 4), 21 * us), repeat=True)
    rig.play(8 * ms)
    assert ticket.wait(30) and ticket.largest_detuning <= 1000
    assert_kept(rig)
    assert Witness(rig.samples).worst_step(0, 100.1 * MHz) < 1


def test_a_conveyor_belt_of_tones_loops(rig):
    def belt(shift, ends):
        levels = [0.02, 0.02 * ends[0], 0.02, 0.02, 0.02 * ends[1]]
        return Pattern(Tones([KEPT, *((100.1 + shift + 3 * np.arange(4)) * MHz)], levels), pair(1).y)

    lap = Sequence.start(belt(0, (0, 1))).move(belt(3, (1, 0)), 150.01 * us)
    ticket = rig.engine.submit(lap, repeat=True)
    rig.play(6 * ms)
    assert ticket.wait(30) and ticket.largest_detuning <= 1000
    assert_kept(rig)


def test_laps_are_counted(engine):
    lap = Sequence.start(pair(100)).move(pair(101), 10 * us).move(pair(100), 10 * us)
    ticket = engine.submit(lap, repeat=7)
    assert ticket.wait(30) and request_of(ticket).end - ticket.first_sample == 7 * 14_000
    assert engine.stats.segments == 14


@pytest.mark.parametrize("name", ["a wait", "a loop"])
def test_blank_always_gets_through(rig, name):
    for sequence, repeat in (BUSY[name], (Sequence.start(pair(100)).hold(1000), False)):
        busy = rig.engine.submit(sequence, repeat=repeat)
        rig.play(1.5 * ms)
        blank = rig.engine.blank()
        rig.play(3 * ms)
        assert blank.wait(30) and not busy.repeating and not rig.engine.tap().any()
        assert not rig.samples[-1000:].any()


def test_blank_does_not_wait_for_a_long_request_to_be_rendered(engine):
    tickets = []
    slow = threading.Thread(
        target=lambda: tickets.append(engine.submit(Sequence.start(array(50)).move(array(50).shifted(MHz), 1.0)))
    )
    slow.start()
    until(lambda: not engine._lock.acquire(timeout=0) or engine._lock.release())
    assert engine.blank().wait(30)
    slow.join()
    assert tickets[0].state == "replaced" and not engine.tap().any()


@pytest.mark.parametrize("seed", range(6))
def test_a_grid_is_moved_by_under_a_kilohertz_stays_even_and_has_no_seam(engine, seed):
    random = np.random.default_rng(seed)
    grid = Pattern.grid(
        50, 50, spacing=random.uniform(0.5, 0.75, 2) * MHz, center=random.uniform(100, 102, 2) * MHz, efficiency=0.3
    )
    foretold, ticket = engine.check(grid), engine.show(grid)
    ticket.wait(30)
    assert np.array_equal(foretold.detuning, ticket.detuning) and ticket.largest_detuning <= 1000
    loop = sum(node.samples for node in player_of(engine).chain.current.onwards())
    samples = engine.tap(loop)[:, 0].astype(float)
    spectrum = np.abs(np.fft.rfft(samples))
    tones = np.sort(np.argsort(spectrum)[-50:])
    assert tones * RATE / loop == pytest.approx(grid.x.frequency + ticket.detuning[0], abs=1e-3)
    assert len(set(np.diff(tones))) == 1 and np.abs(samples).max() / samples.std() < 2.1
    assert np.delete(spectrum, tones).max() < 10 ** (-80 / 20) * spectrum[tones].min()


def test_the_papers_grid_is_not_moved_at_all(engine):
    ticket = engine.show(Pattern.grid(50, 50, spacing=0.75 * MHz, center=101 * MHz, efficiency=0.5))
    assert ticket.wait(30) and ticket.largest_detuning == 0 and player_of(engine).chain.current.samples == 8 * us * RATE


def test_what_cannot_be_replayed_is_refused_with_the_limit_and_the_hold_plays_on(no_power_check):
    with Engine(Bench.simulated(mode="replay", frequency_tolerance=0, power_limit=0.2), FLAT) as engine:
        spot = array(1, efficiency=0.01)
        engine.show(spot).wait(30)
        too_long = Sequence.start(spot).move(spot.shifted(MHz), 2.0)
        for call in (engine.check, engine.submit):
            with pytest.raises(AodlabError, match="1,338 slots.*limits are 928.*1.39 s"):
                call(too_long)
        with pytest.raises(AodlabError, match="no tone moved by more than 0 Hz.*frequency_tolerance"):
            engine.show(spot.shifted(1234.5678))
        with pytest.raises(AodlabError, match="power limit of 0.2, so they were not uploaded"):
            engine.show(Pattern(Tones([1e8, 1e8], 0.1, 0.0), Tones(1e8, 0.1), raw=True))
        assert strongest(engine.tap(7000)[:, 0]) == 1e8 and engine.pattern == spot


def test_a_full_memory_pushes_back(engine):
    step = Sequence.start(array(1)).hold(20 * us)
    engine.submit(Sequence.start(array(1)).wait_for_trigger())
    with pytest.raises(TimeoutError, match="stayed full"):
        for _ in range(SLOTS):
            last = engine.submit(step, timeout=0)
    engine.trigger()
    assert last.wait(30) and player_of(engine).chain.room() == (SLOTS - 2, STEPS - 1)


def test_a_new_calibration_reaches_the_hold_and_what_is_queued(engine):
    spot = Pattern(Tones(1e8, 0.3), Tones(90e6, 1.0))
    engine.submit(Sequence.start(spot).wait_for_trigger().hold(us))
    for beta in (0.5, 0.25):
        engine.calibration = Calibration.from_curves([80e6, 122e6], 0.6, beta, 1.0, 0.5)
        engine.trigger()
        power = 2 * np.mean((engine.tap()[:, 0] / 32767) ** 2)
        assert power == pytest.approx(beta * (2 / np.pi * np.arcsin(0.5**0.25)) ** 2, rel=1e-3)
    assert player_of(engine).chain.room()[0] >= SLOTS - 3


def test_a_hold_that_would_clip_is_steered_first():
    small, large = (Pattern.grid(n, n, spacing=0.75 * MHz, center=101 * MHz, efficiency=0.5) for n in (30, 50))
    with Engine(Bench.simulated(mode="replay")) as engine:
        engine.show(small).wait(30)
        with pytest.warns(AodlabWarning, match="clipped"):
            engine.submit(Sequence.start(small).ramp(large, 50 * us)).wait(30)
        assert np.abs(engine.tap()).max() < 0.9 * 32767


def test_a_driver_error_in_an_upload_leaves_the_hold_playing(bench, card):
    rig = replaying.StandIn(card, bench(mode="replay"))
    with Engine(rig.bench, FLAT) as engine:
        engine.show(pair(100)).wait(30)
        for failing in (1, 2, 3):
            card["failing_upload"] = failing
            with pytest.raises(StreamError, match="upload.*link is down.*what was playing goes on"):
                engine.submit(Sequence.start(pair(100)).move(pair(110), 50 * us))
            assert playing(rig, 200 * us) == 100 and engine.pattern == pair(100)
        assert engine.glide(pair(101)).wait(30) and card["highest_slot"] < 8
        assert_kept(rig)
        card["error"] = 0x20
        assert "link is down" in engine.stats.fault and not card["emitting"]
        with pytest.raises(StreamError, match="output is at zero"):
            engine.show(pair(100))


def test_the_start_trigger_and_the_marker_work_in_replay(bench, card):
    with Engine(bench(mode="replay", start="external", marker_line=1), FLAT) as engine:
        ticket = engine.show(pair(100))
        engine.mark(True)
        card["play"] = 10**6
        assert ticket.state == "queued" and not card["emitting"] and card["outputs"] == 2
        card["start_pulse"] = 1
        assert ticket.wait(30) and card["emitting"]


def test_the_simulated_card_is_strict():
    card = SimulatedSequencer(2, RATE, False, False)
    card.upload(0, np.zeros((192, 2), np.int16))
    card.write(0, SequencerStep(0, 0))
    card.start(0)
    for slot, length, words in (
        (0, 192, "in use"),
        (1, 160, "cannot hold"),
        (1, 200, "cannot hold"),
        (1, 2**21, "cannot hold"),
    ):
        with pytest.raises(AodlabError, match=words):
            card.upload(slot, np.zeros((length, 2), np.int16))
    card.write(1, SequencerStep(0, 1))
    card.write(0, SequencerStep(0, 1))
    card.play(192 + 191)
    assert card._index == 0  # it was entered once more before the change took effect
    card.play(1)
    assert card._index == 1


def test_the_procedures_work_in_replay():
    with Engine(Bench.simulated(mode="replay")) as engine:
        assert float(procedures.linearity(engine, 6, progress=False).error) < 0.01
        assert float(procedures.array(engine, 8, spacing=3 * MHz, efficiency=0.3).spread) < 0.03
        assert float(procedures.raster(engine, lines=24).grey_error) < 0.3
        assert float(procedures.transport(engine, 5, shots=2, progress=False).filling) == 1
        assert float(procedures.latency(engine, 5, progress=False)["median"]) > 0
