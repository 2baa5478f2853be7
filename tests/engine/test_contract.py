"""What the engine promises in both modes, judged by the samples that each kind of card puts out."""

import warnings
from functools import partial

import numpy as np
import pytest
from card_rigs import StreamRig
from demodulator import Demodulator
from helpers import (
    RATE,
    array,
    assert_close,
    interrupt_at,
    reference_samples,
    strongest_frequency,
    uncoupled_calibration,
)
from probes import KEPT, assert_kept, pair

from aodlab import AodlabError, AodlabWarning, Calibration, MHz, Pattern, Sequence, Tones, ms, us

FLAT = uncoupled_calibration()
FULL_SCALE = 32767
SMALL_GRID, LARGE_GRID = (Pattern.grid(n, n, spacing=0.75 * MHz, center=101 * MHz, efficiency=0.45) for n in (30, 50))

BUSY = {
    "a long hold": (Sequence.start(pair(100)).hold(0.5), False),
    "a long move": (Sequence.start(pair(100)).move(pair(101), 7 * ms), False),
    "a wait": (Sequence.start(pair(100)).wait_for_trigger().move(pair(120), 20 * us), False),
    "a loop": (Sequence.start(pair(100)).move(pair(101), 80.01 * us).move(pair(100), 80 * us), True),
    "a loop with a wait": (
        Sequence.start(pair(100)).wait_for_trigger().move(pair(120), 80 * us).move(pair(100), 80 * us),
        True,
    ),
    "counted laps": (Sequence.start(pair(100)).move(pair(101), 40.01 * us).move(pair(100), 40 * us), 5000),
}


def dark_wait():
    return Sequence.start(pair(100).scaled(0)).wait_for_trigger()


def test_the_card_plays_the_waveform_and_then_holds_it(any_rig):
    rig = any_rig
    move = Sequence.start(array(5)).hold(1.1 * us).move(array(5).shifted(2 * MHz), 31 * us).ramp(0.5, 7 * us)
    with rig.eager():
        assert_close(rig.engine.record(move, timeout=30), reference_samples(move, FLAT))
    rig.play(100 * us)
    assert_close(rig.samples[:70_000], reference_samples(move.hold(100 * us), FLAT)[:70_000])
    assert rig.engine.stats.segments == 3


def test_requests_follow_a_hold_with_no_phase_step(any_rig):
    rig = any_rig
    engine = rig.engine
    assert rig.finish(engine.show(pair(100.0003)))
    assert rig.finish(engine.submit(Sequence.start(engine.pattern).move(pair(103.77777), 80 * us)))
    assert rig.finish(engine.glide(pair(101.1)))
    engine.calibration = Calibration(FLAT.dataset)
    rig.watch(2.5 * ms)
    assert rig.strongest_x() == 101.1
    assert rig.finish(engine.show(pair(110)))
    rig.play(50 * us)
    assert rig.strongest_x() == 110
    assert_kept(rig)


def test_queued_requests_join_on_the_exact_sample(any_rig):
    rig = any_rig
    lengths = (7001, 10, 45, 20_003)
    parts = [Sequence.start(pair(100 + k)).move(pair(101 + k), length / RATE) for k, length in enumerate(lengths)]
    rig.engine.submit(dark_wait())
    tickets = [rig.engine.submit(part) for part in parts]
    assert [ticket.gap for ticket in tickets] == [None] * 4
    rig.engine.trigger()
    assert rig.finish(*tickets)
    assert np.diff([ticket.first_sample for ticket in tickets]).tolist() == [7001, 10, 45]
    assert [ticket.gap for ticket in tickets] == [0] * 4
    assert_close(rig.samples[: sum(lengths)], reference_samples(sum(parts, Sequence()), FLAT))


def test_the_gap_is_the_time_for_which_the_light_stood_still(any_rig):
    rig = any_rig
    flash = Sequence.start(pair(100)).hold(20 * us).ramp(0, 0)
    first = rig.engine.submit(flash)
    rig.watch(300 * us)
    second = rig.engine.submit(flash)
    assert rig.finish(first, second)
    dark_samples = np.diff(np.flatnonzero(rig.output.any(axis=1))).max() - 1
    assert first.gap == 0
    assert second.gap > 200 * us
    assert second.gap * RATE == pytest.approx(dark_samples, abs=0.5)
    assert second.first_sample - first.first_sample == 14_000 + dark_samples


@pytest.mark.parametrize("is_early", [False, True], ids=["in the wait", "before the wait"])
def test_a_wait_holds_until_a_trigger_that_came_after_its_request(any_rig, is_early):
    rig = any_rig
    engine = rig.engine
    engine.trigger()
    ticket = engine.submit(Sequence.start(pair(100)).hold(900 * us).wait_for_trigger().move(pair(102), 50 * us))
    if not is_early:
        rig.watch(2.5 * ms)
        assert rig.strongest_x() == 100
        assert engine.stats.waiting
        assert ticket.state == "playing"
    engine.trigger()
    assert rig.finish(ticket)
    rig.play(50 * us)
    assert rig.strongest_x() == 102
    assert_kept(rig)


def test_each_trigger_releases_one_lap(any_rig):
    rig = any_rig
    flash = Sequence.start(pair(100).scaled(0)).wait_for_trigger().ramp(pair(100), 0).hold(10 * us).ramp(0, 0)
    rig.engine.submit(flash, repeat=True)
    for _ in range(5):
        rig.engine.trigger()
    rig.watch(12 * ms)
    assert rig.engine.stats.waiting
    # In replay mode, an endless lap may pause for up to 31 samples at its end.
    assert 5 * 7000 <= rig.output.any(axis=1).sum() <= 5 * 7031
    assert rig.engine.stats.segments == 10


def test_a_long_hold_lasts_exactly_as_long_as_asked(any_rig):
    rig = any_rig
    assert rig.finish(rig.engine.submit(Sequence.start(pair(100)).hold(6.1234 * ms).ramp(0, 0)))
    assert np.flatnonzero(rig.samples.any(axis=1))[-1] + 1 == round(6.1234 * ms * RATE)
    assert Demodulator(rig.samples[: round(6.1 * ms * RATE)]).worst_step(0, KEPT) < 0.2


@pytest.mark.parametrize(("lap_samples", "laps"), [(14_000, 7), (14_001, 301), (37, 100_003), (1_100_032, 6)])
def test_counted_laps_last_exactly_as_long_as_asked(any_rig, lap_samples, laps):
    rig = any_rig
    shift = 1e-5 * min(lap_samples, 10_000)
    lap = Sequence.start(pair(100)).move(pair(100 + shift), 20 / RATE + (lap_samples - 37) / 2 / RATE)
    lap = lap.move(pair(100), lap_samples / RATE - round(lap.duration * RATE) / RATE)
    rig.engine.submit(dark_wait())
    ticket = rig.engine.submit(lap, repeat=laps)
    darkness = rig.engine.submit(Sequence.start(pair(100).scaled(0)).hold(us))
    rig.engine.trigger()
    assert rig.finish(ticket, darkness)
    lit = np.flatnonzero(rig.samples.any(axis=1))[-1] + 1
    assert lit == darkness.first_sample - ticket.first_sample == laps * lap_samples
    assert rig.engine.stats.segments == 2 * laps + 2
    assert ticket.largest_detuning <= 1000
    assert Demodulator(rig.samples[:lit]).worst_step(0, KEPT) < 0.2


@pytest.mark.parametrize("method", ["show", "glide"])
@pytest.mark.parametrize("name", BUSY)
def test_a_request_preempts_whatever_plays(any_rig, name, method):
    rig = any_rig
    sequence, repeat = BUSY[name]
    busy = rig.engine.submit(sequence, repeat=repeat)
    rig.watch(0.5 * ms)
    with rig.eager():
        ticket = getattr(rig.engine, method)(pair(105))
    assert rig.finish(ticket)
    rig.play(50 * us)
    assert rig.strongest_x() == 105
    has_played_out = name == "a loop" or (name, method) == ("a long move", "glide")
    assert busy.wait(0) == has_played_out
    assert not busy.repeating
    assert np.abs(Demodulator(rig.samples).tone(0, 120 * MHz)).max() < 0.01
    assert_kept(rig)


@pytest.mark.parametrize("name", ["a loop", "a loop with a wait"])
def test_an_endless_loop_keeps_its_phases_and_gives_way(any_rig, name):
    rig = any_rig
    engine = rig.engine
    loop = engine.submit(BUSY[name][0], repeat=True)
    for _ in range(6):
        rig.watch(700 * us)
        if engine.stats.waiting:
            engine.trigger()
    assert rig.finish(loop)
    assert loop.repeating
    assert rig.finish(engine.submit(Sequence.start(pair(100)).move(pair(104), 50 * us)))
    rig.play(50 * us)
    assert rig.strongest_x() == 104
    assert not loop.repeating
    assert_kept(rig)


def test_segments_are_counted_in_an_endless_loop(any_rig):
    rig = any_rig
    lap = Sequence.start(pair(100)).move(pair(101), 25 * us).move(pair(100), 25 * us)
    rig.engine.submit(lap, repeat=True)
    rig.watch(8 * ms)
    segments = rig.engine.stats.segments
    # In replay mode the count rises once for all the laps that share a slot.
    assert segments == pytest.approx(len(rig.samples) / (25 * us * RATE), rel=0.2)


def test_clipping_is_counted_for_as_long_as_it_lasts(any_rig):
    rig = any_rig
    in_phase = Tones((90 + 2 * np.arange(8)) * MHz, 0.05, np.zeros(8))
    with pytest.warns(AodlabWarning, match="clipped"):
        ticket = rig.engine.show(Pattern(in_phase, Tones(100 * MHz, 0.1), raw=True))
    rig.watch(3 * ms)
    counted = ticket.clipped
    saturated = (np.abs(rig.output) == FULL_SCALE).sum()
    assert counted == pytest.approx(saturated, rel=0.03)
    assert rig.engine.stats.clipped == pytest.approx(counted, rel=0.03)


@pytest.mark.parametrize("ending", ["the final hold", "a wait", "a hold", "a long hold"])
def test_a_still_pattern_that_clips_is_steered(any_rig, ending):
    rig = any_rig
    # The tones that play on keep phases that do not suit the larger grid.
    sequence = Sequence.start(SMALL_GRID).hold(10 * us).ramp(LARGE_GRID, 50 * us)
    sequence = {
        "the final hold": sequence,
        "a wait": sequence.wait_for_trigger().ramp(0, us),
        "a hold": sequence.hold(3 * ms).ramp(0, us),
        "a long hold": sequence.hold(1).ramp(0, us),
    }[ending]
    ticket = rig.engine.submit(sequence)
    while ticket.first_sample is None:
        rig.watch(100 * us)
    rig.watch(700 * us)
    assert np.abs(rig.output).max() == FULL_SCALE
    assert 0.3 * FULL_SCALE < np.abs(rig.output[-70_000:]).max() < 0.9 * FULL_SCALE


@pytest.mark.parametrize("name", BUSY)
def test_blank_always_gets_through(any_rig, name):
    rig = any_rig
    sequence, repeat = BUSY[name]
    busy = rig.engine.submit(sequence, repeat=repeat)
    rig.watch(0.5 * ms)
    asked_at = rig.position
    blank = rig.engine.blank()
    rig.watch(1 * ms)
    assert blank.wait(30)
    assert not busy.repeating
    assert rig.engine.pattern is None
    assert rig.output[asked_at - 1000 : asked_at].any()
    assert not rig.output[asked_at + round(0.2 * ms * RATE) :].any()


def test_check_judges_what_submit_would(any_rig):
    engine = any_rig.engine
    too_bright = Sequence.start(array(3, efficiency=0.99)).hold(10 * us)
    for call in (engine.check, engine.submit):
        with pytest.raises(AodlabError, match="repeat"):
            call(Sequence.start(pair(100)).hold(us), repeat=-1)
        with pytest.raises(AodlabError):
            call(too_bright)
    with warnings.catch_warnings(action="ignore"):
        dimmed = too_bright.end.scaled(engine.submit(too_bright, scale=True).scale)
    assert engine.check(too_bright, scale=True).power == pytest.approx(engine.check(dimmed).power)


@pytest.mark.parametrize("method", ["submit", "show", "glide", "blank"])
def test_after_ctrl_c_at_any_point_the_card_plays_the_engines_pattern(any_rig, method):
    rig = any_rig
    engine = rig.engine
    is_stream = isinstance(rig, StreamRig)
    stride = {"submit": 1, "show": 3, "glide": 29, "blank": 1}[method]

    def spot(megahertz):
        return Pattern(Tones(megahertz * MHz, 0.3), Tones(100 * MHz, 1.0))

    def heard():
        if is_stream:
            rig.play(250 * us if method == "glide" else 20 * us)
            samples = rig.output[-7000:]
        else:
            assert engine.latest.wait(30)
            samples = engine.tap(7000)
        return round(strongest_frequency(samples[:, 0]) / MHz) if samples.any() else None

    outcomes = set()
    event = 0
    was_interrupted = True
    while was_interrupted:
        engine.show(spot(90))
        assert heard() == 90
        call = {
            "submit": partial(engine.submit, Sequence.start(spot(90)).move(spot(91), 5 * us)),
            "show": partial(engine.show, spot(91)),
            "glide": partial(engine.glide, spot(91)),
            "blank": engine.blank,
        }[method]
        was_interrupted = interrupt_at(event, call)
        pattern = engine.pattern
        claimed = None if pattern is None else round(pattern.x.frequency[0] / MHz)
        assert heard() == claimed, f"after an interrupt at event {event}"
        if was_interrupted:
            outcomes.add(claimed)
        event += stride
    assert 90 in outcomes
    assert len(outcomes) == 2 or stride > 1
