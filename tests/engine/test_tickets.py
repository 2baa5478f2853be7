"""Tickets and the engine's state tell the truth."""

import numpy as np
import pytest
from helpers import RATE, strongest, until

from aodlab import AodlabError, Calibration, Engine, MHz, Pattern, Sequence, StreamError, Tones, us


def spot(megahertz):
    return Pattern(Tones(megahertz * MHz, 0.3), Tones(100 * MHz, 1.0))


def playing(engine):
    return round(strongest(engine.bench.card.play(50 * us)[-7000:, 0]) / MHz, 1)


@pytest.fixture
def engine(tape, calibration):
    with Engine(tape(), calibration) as made:
        yield made


def run_dry(engine):
    restarts = engine.stats.restarts
    engine.bench.card.run_dry()
    until(lambda: engine.stats.restarts > restarts)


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
    run_dry(engine)
    assert playing(engine) == held and engine.pattern == spot(held)
    assert [ticket.state for ticket in tickets] == ["failed", "failed"]
    with pytest.raises(StreamError, match="1 underrun"):
        engine.trigger()


def test_an_underrun_before_anything_has_played_leaves_darkness(engine):
    engine.submit(Sequence.start(spot(90)).hold(us))
    run_dry(engine)
    assert engine.pattern is None and not engine.bench.card.play(20 * us).any()


def test_of_two_shows_in_one_block_only_the_second_plays(engine):
    tickets = [engine.show(spot(90)), engine.show(spot(95))]
    assert playing(engine) == 95
    assert [(ticket.wait(0), ticket.first_sample) for ticket in tickets] == [(False, None), (True, 0)]


def test_a_blank_plays_even_when_a_show_follows_at_once(engine):
    engine.show(spot(90))
    playing(engine)
    blank, _ = engine.blank(), engine.show(spot(90))
    assert not engine.bench.card.play(us)[0].any() and blank.wait(0)


@pytest.mark.parametrize("start", [90, 95])
def test_a_loop_parked_at_its_trigger_gives_way(engine, start):
    """The next request starts from the wait, or if it was written for the lap's end, from there."""
    loop = engine.submit(Sequence.start(spot(90)).wait_for_trigger().move(spot(95), 30 * us), repeat=True)
    playing(engine)
    until(lambda: engine.stats.waiting)
    asked = len(engine.bench.card.samples)
    following = engine.submit(Sequence.start(spot(start)).hold(us))
    assert playing(engine) == start and following.wait(0) and not loop.repeating
    assert following.first_sample - asked == (0 if start == 90 else round(30 * us * RATE))
    assert loop.wait(0) == (start == 95)


def test_repeat_counts_laps(engine):
    lap = Sequence.start(spot(90)).move(spot(91), 1000 / RATE).move(spot(90), 1000 / RATE)
    laps, after = engine.submit(lap, repeat=np.int64(7)), engine.submit(lap)
    engine.bench.card.play(us)
    assert laps.state == "playing" and not laps.repeating
    playing(engine)
    assert laps.wait(0) and after.first_sample == 14_000 and engine.stats.segments == 16
    for bad in (0, -1, 2.5, "twice"):
        with pytest.raises(AodlabError, match="repeat"):
            engine.submit(lap, repeat=bad)


def test_only_what_has_yet_to_play_must_suit_a_new_calibration(engine):
    narrow = Calibration.from_curves([95e6, 122e6], 0.9, 0.8, 0.9, 0.8)
    engine.submit(Sequence.start(spot(85)).move(spot(100), 20 * us).wait_for_trigger().move(spot(101), us))
    with pytest.raises(AodlabError, match="not applied.*85 MHz"):
        engine.calibration = narrow
    playing(engine)
    engine.calibration = narrow
    engine.trigger()
    assert playing(engine) == 101
    with pytest.raises(AodlabError, match="not applied.*x tone 0 is at 101 MHz"):
        engine.calibration = Calibration.from_curves([95e6, 100e6], 0.9, 0.8, 0.9, 0.8)


def test_every_lap_of_a_loop_must_suit_a_new_calibration(engine):
    engine.submit(Sequence.start(spot(85)).move(spot(100), 20 * us).hold(1), repeat=True)
    playing(engine)
    with pytest.raises(AodlabError, match="not applied"):
        engine.calibration = Calibration.from_curves([95e6, 122e6], 0.9, 0.8, 0.9, 0.8)
    engine.show(spot(100))
    engine.calibration = Calibration.from_curves([95e6, 122e6], 0.9, 0.8, 0.9, 0.8)
