"""What is particular to replay mode: loops, the card's memory, and edges on its trigger input."""

import numpy as np
import pytest
from card_rigs import SimulatedReplayRig
from demodulator import Demodulator
from helpers import RATE, array, assert_close, reference_samples, strongest_frequency, uncoupled_calibration, wait_until
from probes import KEPT, assert_kept, pair

from aodlab import (
    AodlabError,
    Bench,
    Calibration,
    Engine,
    MHz,
    Pattern,
    Sequence,
    Tones,
    kHz,
    ms,
    procedures,
    render,
    us,
)
from aodlab.engine.engine import player_of
from aodlab.hardware.sequencer import M4I_FAMILY

FLAT = uncoupled_calibration()
WHOLE_KILOHERTZ = Pattern.grid(3, 2, spacing=2.003 * MHz, center=(101.007 * MHz, 100.5005 * MHz), efficiency=0.2)


@pytest.fixture
def engine():
    with Engine(Bench.simulated(mode="replay"), FLAT) as made:
        yield made


def slots_written(engine):
    """Return how many slots of the simulated card have ever held samples. The lowest free slot is always used."""
    return len(player_of(engine).session.device.memory)


def spectrum_of_hold(engine):
    """Return the x channel over exactly one loop of the hold, and its spectrum."""
    length = player_of(engine).session.graph.current.cycle.samples
    samples = engine.tap(length)[:, 0].astype(float)
    return samples, np.abs(np.fft.rfft(samples))


# Joins


def test_moves_that_are_queued_before_the_start_join_on_the_exact_sample(make_replay_rig):
    rig = make_replay_rig(start="external")
    out = Sequence.start(pair(100)).move(pair(103), 5 * ms)
    back = Sequence.start(pair(103)).move(pair(100), 5 * ms)
    first = rig.engine.submit(out)
    second = rig.engine.submit(back)
    rig.watch(1 * ms)
    assert first.state == "queued"
    rig.start_edge()
    assert rig.finish(first, second)
    assert first.first_sample == rig.output.any(axis=1).argmax()
    assert second.first_sample - first.first_sample == round(5 * ms * RATE)
    assert second.gap == 0
    assert_close(rig.samples[: round(10 * ms * RATE)], render(out + back, FLAT).astype(float))


@pytest.mark.parametrize("samples_left", [60_000, 40_000, 30_000, 24_000, 12_000, 1_000, 100])
def test_a_link_that_races_the_sequencer_either_joins_or_reports_its_gap(replay_rig, samples_left):
    """The sequencer reads 24,576 samples ahead, so it may have entered a step that the status does not show yet."""
    rig = replay_rig
    rig.pace = 0
    length = 1_200_000
    first = rig.engine.submit(Sequence.start(pair(100)).move(pair(101), length / RATE))
    rig.watch(200 * us)
    rig.advance(first.first_sample + length - samples_left - rig.position)
    second = rig.engine.submit(Sequence.start(pair(110)).hold(50 * us))
    assert rig.finish(first, second)
    rig.play(20 * us)
    amplitude = np.abs(Demodulator(rig.output).tone(0, 110 * MHz))
    jump = 128 * np.argmax(amplitude > amplitude.max() / 2)
    assert jump - first.first_sample - length == pytest.approx(second.gap * RATE, abs=200)
    assert second.gap > 0
    assert rig.engine.blank().wait(30)
    rig.play(100 * us)
    assert not rig.output[-1000:].any()


@pytest.mark.parametrize("samples_left", [40_000, 26_000, 24_000, 12_000])
def test_a_link_to_a_short_last_step_is_missed_only_within_the_lookahead(replay_rig, samples_left):
    rig = replay_rig
    rig.pace = 0
    # After a long hold, the rest of the request is a step of its own.
    sequence = Sequence.start(array(1)).hold(5 * ms).move(array(1).shifted(MHz), 5 * us)
    length = round(sequence.duration * RATE)
    first = rig.engine.submit(sequence)
    rig.watch(200 * us)
    rig.advance(first.first_sample + length - samples_left - 9000 - rig.position)
    rig.engine.stats  # noqa: B018 - This makes the engine look at the card.
    rig.advance(9000)
    second = rig.engine.submit(Sequence.start(array(1).scaled(0)).hold(us))
    assert rig.finish(first, second)
    lit = np.flatnonzero(rig.samples.any(axis=1))[-1] + 1
    assert lit - length == pytest.approx(second.gap * RATE, abs=0.5)
    assert (second.gap == 0) == (samples_left == 40_000)


@pytest.mark.parametrize("repeat", [False, True])
@pytest.mark.parametrize("method", ["show", "submit"])
def test_a_link_that_is_missed_because_of_an_unseen_edge_is_made_again(replay_rig, method, repeat):
    rig = replay_rig
    rig.pace = 0
    shot = Sequence.start(array(1)).wait_for_trigger().move(array(1).shifted(MHz), 90 * us).move(array(1), 90 * us)
    rig.engine.submit(shot, repeat=repeat)
    rig.watch(200 * us)
    rig.edge()
    rig.advance(12_000)
    # The sequencer has left the wait, but the status shows it for as long as the output FIFO lasts.
    assert rig.engine.stats.waiting
    target = array(1).shifted(9 * MHz)
    ticket = rig.engine.show(target) if method == "show" else rig.engine.submit(Sequence.start(target).hold(us))
    assert rig.finish(ticket)
    rig.play(20 * us)
    assert rig.strongest_x() == 109
    demodulator = Demodulator(rig.samples)
    at_far_end = np.abs(demodulator.tone(0, 101 * MHz)) > 0.9 * np.abs(demodulator.tone(0, 100 * MHz)).max()
    assert np.count_nonzero(np.diff(at_far_end.astype(int)) > 0) == 1, "the shot must play once, and only once"
    assert demodulator.worst_step(1, 100 * MHz) < 0.2


# Repeats


def test_a_loop_in_which_tones_come_and_go_keeps_the_others(replay_rig):
    rig = replay_rig
    three = Pattern(Tones([KEPT, 100.7 * MHz, 111.111 * MHz], [0.02, 0.03, 0.03]), pair(1).y)
    lap = Sequence.start(three).ramp(pair(105.3), 41 * us).move(pair(107), 60 * us).ramp(three, 33.3 * us)
    rig.engine.submit(lap, repeat=True).wait(30)
    rig.play(8 * ms)
    assert_kept(rig)
    assert Demodulator(rig.samples).worst_step(0, 111.111 * MHz) < 1


@pytest.mark.parametrize("repeat", [True, 45])
def test_a_loop_that_steers_while_tones_come_and_go_keeps_the_others(replay_rig, repeat):
    rig = replay_rig

    def row(*places):
        return Pattern(Tones([KEPT, *((100.1 + 3.001 * np.array(places)) * MHz)], 0.02), pair(1).y)

    lap = Sequence.start(row(0, 1, 3, 4)).steer("narahashi", 150 * us).ramp(row(0, 2, 5), 17 * us)
    ticket = rig.engine.submit(lap.ramp(row(0, 1, 3, 4), 21 * us), repeat=repeat)
    rig.watch(9 * ms)
    assert ticket.wait(30)
    assert ticket.largest_detuning <= 1000
    assert_kept(rig)
    assert Demodulator(rig.samples).worst_step(0, 100.1 * MHz) < 1


def test_a_conveyor_belt_of_tones_loops(replay_rig):
    rig = replay_rig

    def belt(shift, ends):
        levels = [0.02, 0.02 * ends[0], 0.02, 0.02, 0.02 * ends[1]]
        return Pattern(Tones([KEPT, *((100.1 + shift + 3 * np.arange(4)) * MHz)], levels), pair(1).y)

    lap = Sequence.start(belt(0, (0, 1))).move(belt(3, (1, 0)), 150.01 * us)
    ticket = rig.engine.submit(lap, repeat=True)
    rig.play(6 * ms)
    assert ticket.wait(30)
    assert ticket.largest_detuning <= 1000
    assert_kept(rig)


@pytest.mark.parametrize(("quarter", "laps"), [(7001 / RATE, 10**6), (10 * us, 70_000), (500 * us, 5000)])
def test_many_laps_play_from_a_few_slots(engine, quarter, laps):
    lap = Sequence.start(pair(100)).move(pair(101), quarter).hold(quarter).move(pair(100), quarter).hold(quarter)
    engine.submit(Sequence.start(pair(100)).wait_for_trigger())
    ticket = engine.submit(lap, repeat=laps)
    following = engine.submit(Sequence.start(pair(105)).hold(us))
    engine.trigger()
    assert following.wait(120)
    assert ticket.gap == following.gap == 0
    assert following.first_sample - ticket.first_sample == laps * 4 * round(quarter * RATE)
    assert engine.stats.segments == 4 * laps + 2
    assert slots_written(engine) < 40


def test_more_triggered_laps_than_the_card_has_steps_for_each_take_one_edge(engine):
    laps = 1500
    lap = Sequence.start(array(2)).wait_for_trigger().move(array(2).shifted(MHz), 20 * us).move(array(2), 20 * us)
    ticket = engine.submit(lap, repeat=laps)
    edges = 0
    while ticket.state != "played":
        if engine.stats.waiting:
            engine.bench.card.pulse_trigger()
            edges += 1
    assert edges == laps
    assert engine.stats.segments == 3 * laps


def test_the_card_stands_by_with_its_phases_if_the_computer_stalls_in_long_laps(monkeypatch):
    monkeypatch.setattr("aodlab.simulation.sequencer.M4I_FAMILY", M4I_FAMILY._replace(steps=104))
    rig = SimulatedReplayRig(monkeypatch)
    rig.pace = 0
    lap = Sequence.start(pair(100)).move(pair(101), 0.8 * ms).move(pair(100), 0.8 * ms).hold(0.4 * ms)
    with Engine(rig.bench, FLAT) as rig.engine:
        ticket = rig.engine.submit(lap, repeat=40)
        darkness = rig.engine.submit(Sequence.start(pair(100).scaled(0)).hold(us))
        rig.play(62 * ms)  # The engine cannot look at the card during this one call.
        assert rig.finish(ticket, darkness)
        lit = np.flatnonzero(rig.samples.any(axis=1))[-1] + 1
        assert ticket.gap > 2 * ms
        assert lit == round((80 * ms + ticket.gap + darkness.gap) * RATE)
        around_the_pause = rig.samples[round(50 * ms * RATE) : round(66 * ms * RATE)]
    assert Demodulator(around_the_pause).worst_step(0, KEPT) < 0.2


def test_the_queue_holds_4096_triggered_shots(engine):
    spot = array(1)
    there = Sequence.start(spot).wait_for_trigger().move(spot.shifted(MHz), 2 * us)
    back = Sequence.start(spot.shifted(MHz)).wait_for_trigger().move(spot, 2 * us)
    tickets = [engine.submit(back if shot % 2 else there, timeout=0) for shot in range(4096)]
    with pytest.raises(TimeoutError, match="stayed full.*4,096 requests"):
        engine.submit(there, timeout=0)
    for _ in range(4095):
        engine.trigger()
    assert tickets[-2].wait(200)
    assert strongest_frequency(engine.tap(7000)[:, 0]) == 101 * MHz
    assert tickets[-1].state == "playing"
    assert {ticket.gap for ticket in tickets} == {0}


def test_check_refuses_the_laps_that_submit_refuses():
    lap = Sequence.start(array(1)).move(array(1).shifted(1234.5678 * kHz), 333.3 * us).move(array(1), 177.7 * us)
    with Engine(Bench.simulated(mode="replay", frequency_tolerance=0), FLAT) as engine:
        assert engine.check(lap, repeat=3).largest_detuning == 0
        for call in (engine.check, engine.submit):
            for repeat in (True, 10**6):
                with pytest.raises(AodlabError, match="cannot be looped.*0 Hz"):
                    call(lap, repeat=repeat)


def test_a_sequence_of_hundreds_of_segments_keeps_its_phases(engine):
    sequence = Sequence.start(pair(100))
    for step in range(300):
        sequence = sequence.move(pair(100 + 0.01 * (step + 1)), 1001 / RATE).ramp(1.0, 0)
    assert_close(engine.record(sequence), reference_samples(sequence, FLAT))


@pytest.mark.parametrize("is_queued", [False, True], ids=["at once", "behind a full card"])
def test_laps_that_the_power_guard_would_cap_are_refused_by_check_and_submit(is_queued):
    def crossing(offset):
        return Pattern(Tones([100 * MHz - offset, 100 * MHz + offset], 0.0995), Tones(100 * MHz, 0.1), raw=True)

    # Each crossing of the two tones is within the allowance, but lap after lap they are not.
    lap = Sequence.start(crossing(0.5 * MHz)).move(crossing(-0.5 * MHz), 50 * us).move(crossing(0.5 * MHz), 50 * us)
    with Engine(Bench.simulated(mode="replay", power_limit=0.2), FLAT) as engine:
        if is_queued:
            engine.submit(Sequence.start(array(1, efficiency=0.01)).wait_for_trigger().hold(us), repeat=3000)
        for call in (engine.check, engine.submit):
            with pytest.raises(AodlabError, match="power limit of 0.2"):
                call(lap, repeat=10_000)
        assert engine.stats.queued == is_queued


def test_a_glide_halts_a_move_even_if_no_tone_may_be_detuned():
    with Engine(Bench.simulated(mode="replay", frequency_tolerance=0), FLAT) as engine:
        engine.bench.card.speed = 0.1
        engine.submit(Sequence.start(array(1)).move(array(1).shifted(7 * MHz), 80 * ms))
        assert engine.glide(array(1).shifted(-MHz)).wait(60)
        assert strongest_frequency(engine.tap(7000)[:, 0]) == 99 * MHz


def test_slow_motion_slows_moves_but_not_holds_and_waits(engine):
    # At this speed, one loop of the pattern would last for a thousand seconds.
    engine.bench.card.speed = 1e-6
    ticket = engine.submit(Sequence.start(WHOLE_KILOHERTZ).hold(10 / RATE))
    assert ticket.wait(30)
    assert engine.tap(10**6).any()
    move = engine.submit(Sequence.start(WHOLE_KILOHERTZ).move(WHOLE_KILOHERTZ.shifted(MHz), 1 * ms))
    wait_until(lambda: move.state == "playing")
    assert not any(move.state == "played" for _ in range(100))


# Loops


@pytest.mark.parametrize("seed", range(6))
def test_a_grid_is_moved_by_under_a_kilohertz_stays_even_and_has_no_seam(engine, seed):
    rng = np.random.default_rng(seed)
    spacing = rng.uniform(0.5, 0.75, 2) * MHz
    grid = Pattern.grid(50, 50, spacing=spacing, center=rng.uniform(100, 102, 2) * MHz, efficiency=0.3)
    preview = engine.check(grid)
    ticket = engine.show(grid)
    ticket.wait(30)
    assert np.array_equal(preview.detuning, ticket.detuning)
    assert ticket.largest_detuning <= 1000
    samples, spectrum = spectrum_of_hold(engine)
    tones = np.sort(np.argsort(spectrum)[-50:])
    assert tones * RATE / len(samples) == pytest.approx(grid.x.frequency + ticket.detuning[0], abs=1e-3)
    assert len(set(np.diff(tones))) == 1
    assert np.abs(samples).max() / samples.std() < 2.1
    assert np.delete(spectrum, tones).max() < 10 ** (-80 / 20) * spectrum[tones].min()


def test_the_papers_grid_is_not_moved_at_all(engine):
    ticket = engine.show(Pattern.grid(50, 50, spacing=0.75 * MHz, center=101 * MHz, efficiency=0.5))
    assert ticket.wait(30)
    assert ticket.largest_detuning == 0
    assert len(spectrum_of_hold(engine)[0]) == 8 * us * RATE


@pytest.mark.parametrize("tolerance", [None, 0])
@pytest.mark.parametrize("rate", [400e6, 500e6, 625e6, 700e6, 1250e6])
def test_tones_in_whole_kilohertz_are_never_moved(rate, tolerance):
    with Engine(Bench.simulated(mode="replay", sample_rate=rate, frequency_tolerance=tolerance), FLAT) as engine:
        shot = Sequence.start(WHOLE_KILOHERTZ).hold(20 * ms).wait_for_trigger().hold(us)
        assert engine.check(shot).largest_detuning == 0
        engine.submit(shot)
        for _ in ("the wait", "the final hold"):
            # Over 4 ms, a tone that is off by even 10 Hz leaks into the neighbouring bins.
            spectrum = np.abs(np.fft.rfft(engine.tap(round(4 * ms * rate))[:, 0]))
            tones = np.rint(WHOLE_KILOHERTZ.x.frequency * 4 * ms).astype(int)
            assert np.delete(spectrum, tones).max() < 1e-3 * spectrum[tones].min()
            engine.trigger()


@pytest.mark.parametrize("repeat", [False, True])
@pytest.mark.parametrize("spacing", [500, 130])
def test_close_tones_are_never_moved_onto_one_frequency(engine, spacing, repeat):
    close = Pattern(Tones([100_000_123.4, 100_000_123.4 + spacing], 0.05, 0.0), Tones(100 * MHz, 0.1), raw=True)
    engine.submit(Sequence.start(close).hold(50 * us), repeat=repeat).wait(30)
    samples, _ = spectrum_of_hold(engine)
    assert 2 * np.mean((samples / 32767) ** 2) == pytest.approx(0.1, rel=1e-3)


def test_what_cannot_be_replayed_is_refused_with_the_limit_and_the_hold_plays_on(no_power_check):
    with Engine(Bench.simulated(mode="replay", frequency_tolerance=0, power_limit=0.2), FLAT) as engine:
        spot = array(1, efficiency=0.01)
        engine.show(spot).wait(30)
        too_long = Sequence.start(spot).move(spot.shifted(MHz), 2.0)
        for call in (engine.check, engine.submit):
            with pytest.raises(AodlabError, match="1,338 slots.*limits are 928.*1.38 s"):
                call(too_long)
        with pytest.raises(AodlabError, match="no tone moved by more than 0 Hz.*frequency_tolerance"):
            engine.show(spot.shifted(1234.5678))
        with pytest.raises(AodlabError, match="power limit of 0.2, so they were not uploaded"):
            engine.show(Pattern(Tones([1e8, 1e8], 0.1, 0.0), Tones(1e8, 0.1), raw=True))
        # This excess is within the guard's allowance for one loop of 100 µs, but not for loop after loop.
        with pytest.raises(AodlabError, match="power limit of 0.2, so they were not uploaded"):
            engine.show(Pattern(Tones(100.01 * MHz, 0.21), Tones(1e8, 0.1), raw=True))
        assert strongest_frequency(engine.tap(7000)[:, 0]) == 1e8
        assert engine.pattern == spot


# Edges on the trigger input


@pytest.mark.parametrize("phase", [0.0, 0.37, 0.99])
def test_an_edge_acts_within_the_delay_that_check_reports(replay_rig, phase):
    rig = replay_rig
    rig.pace = 0
    shot = Sequence.start(WHOLE_KILOHERTZ).wait_for_trigger().ramp(0, 0).hold(us)
    delay = rig.engine.check(shot).trigger_delay
    # The loop of whole kHz lasts 1 ms, and the output FIFO holds 96 KiB.
    assert delay == pytest.approx(1 * ms + 96 * 1024 / 4 / RATE, abs=1 * us)
    ticket = rig.engine.submit(shot)
    rig.watch(200 * us)
    rig.advance(ticket.first_sample + round((1 + phase) * ms * RATE) - 23_000 - rig.position)
    edge = rig.position
    rig.edge()
    assert rig.finish(ticket)
    measured = (np.flatnonzero(rig.output.any(axis=1))[-1] + 1 - edge) / RATE
    assert measured == pytest.approx(delay - phase * ms, abs=3 * us)
    assert measured <= delay


@pytest.mark.parametrize(("extra_samples", "is_counted"), [(0, True), (-3000, False)])
def test_the_second_edge_needs_the_gap_that_check_reports(replay_rig, extra_samples, is_counted):
    rig = replay_rig
    rig.pace = 0
    moved = WHOLE_KILOHERTZ.shifted(MHz)
    shot = Sequence.start(WHOLE_KILOHERTZ).wait_for_trigger().move(moved, 200 * us).wait_for_trigger().ramp(0, us)
    (gap,) = rig.engine.check(shot).trigger_gaps
    ticket = rig.engine.submit(shot)
    rig.watch(200 * us)
    # The worst time for the first edge is just after the sequencer has begun a loop.
    rig.advance(ticket.first_sample + 700_000 - 23_000 - rig.position)
    rig.edge()
    rig.advance(round(gap * RATE) + extra_samples)
    rig.edge()
    rig.watch(2.2 * ms)
    assert (ticket.state == "played") == is_counted


# A new calibration


def x_power(samples):
    return 2 * np.mean((samples[:, 0] / 32767) ** 2)


def calibration_with(beta):
    """Return a calibration, and the x power fraction at which it gives a spot with 30 % of the light."""
    return Calibration.from_curves([80e6, 122e6], 0.6, beta, 1.0, 0.5), beta * (2 / np.pi * np.arcsin(0.5**0.25)) ** 2


def test_a_new_calibration_reaches_what_is_queued_and_tap_shows_what_plays(replay_rig):
    rig = replay_rig
    engine = rig.engine
    spot = Pattern(Tones(1e8, 0.3), Tones(90e6, 1.0))
    engine.calibration, first_power = calibration_with(0.7)
    ticket = engine.submit(Sequence.start(spot).wait_for_trigger().hold(us))
    rig.watch(200 * us)
    for beta in (0.6, 0.5):
        engine.calibration, later_power = calibration_with(beta)
        rig.watch(2 * ms)
        # The card keeps the loop of the wait that it has entered.
        for samples in (engine.tap(7000), rig.output[-7000:]):
            assert x_power(samples) == pytest.approx(first_power, rel=1e-3)
    engine.trigger()
    assert rig.finish(ticket)
    for samples in (engine.tap(7000), rig.output[-7000:]):
        assert x_power(samples) == pytest.approx(later_power, rel=1e-3)


def test_new_calibrations_use_no_more_and_more_memory(engine):
    engine.show(Pattern(Tones(1e8, 0.3), Tones(90e6, 1.0))).wait(30)
    for beta in np.linspace(0.3, 0.6, 30):
        engine.calibration, power = calibration_with(beta)
        # A slot is free only once the card has played past all that it had read ahead.
        assert x_power(engine.tap(70_000)) == pytest.approx(power, rel=1e-3)
    assert slots_written(engine) < 8


def test_the_marker_works_before_the_start_trigger(bench, card):
    with Engine(bench(mode="replay", start="external", marker_line=1), FLAT) as engine:
        ticket = engine.show(pair(100))
        engine.mark(True)
        card["play"] = 10**6
        assert ticket.state == "queued"
        assert not card["emitting"]
        assert card["outputs"] == 2
        card["start_pulse"] = 1
        assert ticket.wait(30)
        assert card["emitting"]


def test_the_procedures_work_in_replay():
    with Engine(Bench.simulated(mode="replay")) as engine:
        assert float(procedures.linearity(engine, 6, progress=False).error) < 0.01
        assert float(procedures.array(engine, 8, spacing=3 * MHz, efficiency=0.3).spread) < 0.03
        assert float(procedures.raster(engine, lines=24).grey_error) < 0.3
        assert float(procedures.transport(engine, 5, shots=2, progress=False).filling) == 1
        assert float(procedures.latency(engine, 5, progress=False)["median"]) > 0
