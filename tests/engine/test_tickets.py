"""Tickets and the engine's properties report what the card really plays."""

import numpy as np
import pytest
from helpers import RATE, strongest_frequency, wait_until

from aodlab import AodlabError, AodlabWarning, Calibration, Engine, MHz, Pattern, Sequence, StreamError, Tones, us


def spot(megahertz):
    return Pattern(Tones(megahertz * MHz, 0.3), Tones(100 * MHz, 1.0))


def play_and_measure(engine):
    """Play for 50 µs, and return the x frequency at the end, in MHz."""
    return round(strongest_frequency(engine.bench.card.play(50 * us)[-7000:, 0]) / MHz, 1)


@pytest.fixture
def engine(tape, calibration):
    """An engine on the tape card, which plays only when a test tells it to."""
    with Engine(tape(), calibration) as engine:
        yield engine


def cause_underrun(engine):
    restarts = engine.stats.restarts
    engine.bench.card.force_underrun()
    wait_until(lambda: engine.stats.restarts > restarts)


@pytest.mark.parametrize(
    ("sequence", "held"),
    [
        (Sequence.start(spot(90)).hold(1).move(spot(95), us), 95),
        (Sequence.start(spot(90)).wait_for_trigger().move(spot(95), us), 90),
        (Sequence.start(spot(90)).move(spot(92), 1).wait_for_trigger().move(spot(95), us), 92),
    ],
)
def test_after_an_underrun_the_pattern_is_what_plays_and_no_wait_is_skipped(engine, sequence, held):
    tickets = [engine.submit(sequence), engine.submit(Sequence.start(spot(110)).hold(us))]
    engine.bench.card.play(20 * us)
    cause_underrun(engine)
    assert play_and_measure(engine) == held
    assert engine.pattern == spot(held)
    assert [ticket.state for ticket in tickets] == ["failed", "failed"]
    with pytest.raises(StreamError, match="1 underrun"):
        engine.trigger()


def test_an_underrun_before_anything_has_played_leaves_darkness(engine):
    engine.submit(Sequence.start(spot(90)).hold(us))
    cause_underrun(engine)
    assert engine.pattern is None
    assert not engine.bench.card.play(20 * us).any()


def test_of_two_shows_in_one_block_only_the_second_plays(engine):
    tickets = [engine.show(spot(90)), engine.show(spot(95))]
    assert play_and_measure(engine) == 95
    assert [(ticket.wait(0), ticket.first_sample) for ticket in tickets] == [(False, None), (True, 0)]


def test_a_blank_plays_even_when_a_show_follows_at_once(engine):
    engine.show(spot(90))
    play_and_measure(engine)
    blank = engine.blank()
    engine.show(spot(90))
    assert not engine.bench.card.play(us)[0].any()
    assert blank.wait(0)


@pytest.mark.parametrize("start", [90, 95])
def test_a_loop_that_is_waiting_for_a_trigger_gives_way_to_the_next_request(engine, start):
    """The next request starts from the wait. If it begins with the lap's last pattern, the lap finishes first."""
    loop = engine.submit(Sequence.start(spot(90)).wait_for_trigger().move(spot(95), 30 * us), repeat=True)
    play_and_measure(engine)
    wait_until(lambda: engine.stats.waiting)
    request_sample = len(engine.bench.card.samples)
    following = engine.submit(Sequence.start(spot(start)).hold(us))
    assert play_and_measure(engine) == start
    assert following.wait(0)
    assert not loop.repeating
    assert following.first_sample - request_sample == (0 if start == 90 else round(30 * us * RATE))
    assert loop.wait(0) == (start == 95)


def test_repeat_counts_laps(engine):
    lap = Sequence.start(spot(90)).move(spot(91), 1000 / RATE).move(spot(90), 1000 / RATE)
    laps = engine.submit(lap, repeat=np.int64(7))
    after = engine.submit(lap)
    engine.bench.card.play(us)
    assert laps.state == "playing"
    assert not laps.repeating
    play_and_measure(engine)
    assert laps.wait(0)
    assert after.first_sample == 14_000
    assert engine.stats.segments == 16
    for bad in (0, -1, 2.5, "twice"):
        with pytest.raises(AodlabError, match="repeat"):
            engine.submit(lap, repeat=bad)


def test_only_what_has_yet_to_play_must_suit_a_new_calibration(engine):
    narrow = Calibration.from_curves([95e6, 122e6], 0.9, 0.8, 0.9, 0.8)
    engine.submit(Sequence.start(spot(85)).move(spot(100), 20 * us).wait_for_trigger().move(spot(101), us))
    with pytest.raises(AodlabError, match="not applied.*85 MHz"):
        engine.calibration = narrow
    play_and_measure(engine)
    engine.calibration = narrow
    engine.trigger()
    assert play_and_measure(engine) == 101
    with pytest.raises(AodlabError, match="not applied.*x tone 0 is at 101 MHz"):
        engine.calibration = Calibration.from_curves([95e6, 100e6], 0.9, 0.8, 0.9, 0.8)


def test_every_lap_of_a_loop_must_suit_a_new_calibration(engine):
    engine.submit(Sequence.start(spot(85)).move(spot(100), 20 * us).hold(1), repeat=True)
    play_and_measure(engine)
    with pytest.raises(AodlabError, match="not applied"):
        engine.calibration = Calibration.from_curves([95e6, 122e6], 0.9, 0.8, 0.9, 0.8)
    engine.show(spot(100))
    engine.calibration = Calibration.from_curves([95e6, 122e6], 0.9, 0.8, 0.9, 0.8)


def tab_completions(value):
    """Return the names that Jupyter offers after a dot. It hides those that start with an underscore."""
    return {name for name in dir(value) if not name.startswith("_")}


def test_tab_completion_on_an_engine_shows_only_its_public_members(engine):
    engine.show(spot(90))
    methods = {
        "show",
        "glide",
        "submit",
        "blank",
        "record",
        "tap",
        "check",
        "trigger",
        "mark",
        "reserve",
        "start",
        "close",
    }
    properties = {"bench", "backend", "stats", "pattern", "latest", "reserved", "calibration"}
    assert tab_completions(engine) == methods | properties


def test_tab_completion_on_a_ticket_shows_only_its_public_members(engine):
    progress = {"wait", "state", "repeating", "first_sample", "gap", "paused", "clipped", "capped"}
    request = {"scale", "asked", "detuning", "largest_detuning"}
    assert tab_completions(engine.show(spot(90))) == progress | request


def test_an_assignment_that_has_no_effect_is_warned_of(engine):
    with pytest.warns(AodlabWarning, match="engine.when_dry has no effect"):
        engine.when_dry = "blank"
