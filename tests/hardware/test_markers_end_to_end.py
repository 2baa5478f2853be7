"""Markers from `Sequence.marker` to the X lines of the stand-in Spectrum card, in both modes."""

import numpy as np
import pytest
from helpers import wait_until

from aodlab import AodlabError, Bench, Engine, Pattern, Sequence, Tones, us

RATE = 700e6
SAMPLE = 1 / RATE
SPOT = Pattern(Tones(100e6, 0.1, phase=1.0), Tones(90e6, 0.1, phase=1.0), raw=True)
ROW = Pattern(SPOT.x, raw=True)

each_mode = pytest.mark.parametrize("mode", ["stream", "replay"])


@pytest.fixture(autouse=True)
def log_the_output(card):
    card["log"] = 1


def edges(levels):
    """Return the samples at which a line that starts low changes its level."""
    return np.flatnonzero(np.diff(levels, prepend=False))


def let_play(card, samples):
    logged = card["logged"]
    card["play"] = samples
    wait_until(lambda: card["logged"] >= logged + samples)


def log_from_first_rf(card):
    """Return the rf and the lines from the first sample with rf, after checking that all lines were low before it."""
    rf, lines = card.connector_log()
    start = rf.any(axis=1).argmax()
    assert not lines[:start].any()
    return rf[start:], lines[start:]


@pytest.mark.parametrize("pattern", [SPOT, ROW], ids=["two channels", "one channel"])
@each_mode
def test_each_line_changes_on_its_sample_and_the_rf_keeps_its_amplitude(bench, card, mode, pattern):
    sequence = Sequence.start(pattern).marker(True, 0).hold(1001 * SAMPLE).marker(True, 1).hold(SAMPLE)
    sequence = sequence.marker(True, 2).marker(False, 0).hold(5003 * SAMPLE).marker(False, 2).hold(us)
    with Engine(bench(mode=mode, markers=3, channels=len(pattern.axes))) as engine:
        engine.submit(sequence).wait()
        let_play(card, 50_000)
        rf, lines = log_from_first_rf(card)
    assert [edges(line).tolist() for line in lines.T] == [[0, 1002], [1001], [1002, 6005]]
    times = np.arange(20_000)[:, None] / RATE
    for column, tones in enumerate(pattern.axes):
        quadratures = np.hstack([function(2 * np.pi * tones.frequency * times) for function in (np.cos, np.sin)])
        coefficients = np.linalg.lstsq(quadratures, rf[:20_000, column], rcond=None)[0]
        assert np.hypot(*coefficients) == pytest.approx(32767 * np.sqrt(0.1), abs=2)
        assert np.abs(rf[:20_000, column] - quadratures @ coefficients).max() <= 8


@pytest.mark.parametrize("how", ["multiplied", "repeat=n"])
@pytest.mark.parametrize(("high", "low"), [(333, 367), (101, 1234)])
@each_mode
def test_the_edges_stay_exact_through_repeats(bench, card, mode, how, high, low):
    laps = 300
    lap = Sequence.start(SPOT).marker(True).hold(high * SAMPLE).marker(False).hold(low * SAMPLE)
    with Engine(bench(mode=mode, markers=1)) as engine:
        ticket = engine.submit(lap * laps) if how == "multiplied" else engine.submit(lap, repeat=laps)
        ticket.wait()
        let_play(card, 100_000)
        changes = edges(card.connector_log()[1][:, 0])
    expected = np.add.outer(np.arange(laps) * (high + low), [0, high]).ravel()
    assert np.array_equal(changes - changes[0], expected)


@each_mode
def test_an_endless_loop_keeps_its_edges(bench, card, mode):
    # The lap is a multiple of 32 samples, since replay mode would lengthen any other.
    lap = Sequence.start(SPOT).marker(True).hold(2001 * SAMPLE).marker(False).hold(5007 * SAMPLE)
    with Engine(bench(mode=mode, markers=1)) as engine:
        engine.submit(lap, repeat=True).wait()
        let_play(card, 1_000_000)
        changes = edges(card.connector_log()[1][:, 0])
    assert len(changes) > 280
    assert set(np.diff(changes)[::2]) == {2001}
    assert set(np.diff(changes)[1::2]) == {5007}


@pytest.mark.parametrize("pattern", [SPOT, SPOT.scaled(0)], ids=["lit", "dark"])
@each_mode
def test_a_line_stays_high_through_holds_waits_and_later_requests(bench, card, mode, pattern):
    with Engine(bench(mode=mode, markers=2)) as engine:
        engine.submit(Sequence.start(pattern).marker(True, 1).hold(us)).wait()
        let_play(card, 50_000)
        ticket = engine.submit(Sequence.start(pattern).wait_for_trigger().hold(us))
        let_play(card, 50_000)
        engine.trigger()
        ticket.wait()
        engine.show(pattern.shifted(x=1e6)).wait()
        let_play(card, 50_000)
        lines = card.connector_log()[1]
    assert [len(edges(line)) for line in lines.T] == [0, 1, 0]


@pytest.mark.parametrize("ending", ["blank", "fault", "close"])
@each_mode
def test_the_lines_are_low_after(bench, card, mode, ending):
    all_high = Sequence.start(SPOT).marker(True, 0).marker(True, 1).marker(True, 2).hold(us)
    with Engine(bench(mode=mode, markers=3)) as engine:
        engine.submit(all_high).wait()
        wait_until(lambda: card["line_levels"] == 0b111)
        if ending == "blank":
            engine.blank()
            wait_until(lambda: not card["emitting"])
        elif ending == "fault":
            card["error"] = 0x20
            with pytest.raises(AodlabError, match="the link is down"):
                wait_until(lambda: not engine.submit(all_high).wait())
            wait_until(lambda: not card["emitting"])
            assert card["line_levels"] == 0
            card["error"] = 0
            engine.start()
        else:
            engine.close()
        assert card["line_levels"] == 0
        if ending != "close":
            engine.show(SPOT).wait()
            wait_until(lambda: card["emitting"])
            assert card["line_levels"] == 0
    assert card["line_levels"] == 0


@pytest.mark.parametrize(("markers", "steps"), [(0, [1, 1]), (1, [2, 1]), (3, [4, 2])])
@each_mode
def test_the_rf_loses_only_the_bits_that_its_markers_take(bench, card, mode, markers, steps):
    sequence = Sequence.start(SPOT).move(SPOT.shifted(x=1e6), 20 * us)
    with Engine(Bench.simulated(mode=mode)) as engine:
        plain = engine.record(sequence)
    with Engine(bench(mode=mode, markers=markers)) as engine:
        engine.submit(sequence).wait()
        let_play(card, 100_000)
        rf = log_from_first_rf(card)[0][: len(plain)].astype(int)
    assert np.gcd.reduce(rf).tolist() == steps
    # A stream's rounding may differ by one between block sizes.
    assert (np.abs(rf - plain).max(axis=0) <= np.array(steps)).all()


@each_mode
def test_a_bench_with_no_markers_sends_the_recorded_samples_unchanged(bench, card, mode):
    with Engine(bench(mode=mode, markers=0)) as engine:
        recorded = engine.record(Sequence.start(SPOT).move(SPOT.shifted(x=1e6), 20 * us))
        let_play(card, 100_000)
        rf, lines = log_from_first_rf(card)
    assert np.array_equal(rf[: len(recorded)], recorded)
    assert not lines.any()


def test_markers_are_added_to_the_samples_of_a_gpu(bench, card):
    sequence = Sequence.start(SPOT).marker(True).hold(3001 * SAMPLE).marker(False).hold(us)
    with Engine(bench(route="pinned", markers=1)) as engine:
        assert engine.backend == "cuda"
        engine.submit(sequence).wait()
        let_play(card, 20_000)
        rf, lines = log_from_first_rf(card)
    assert edges(lines[:, 0]).tolist() == [0, 3001]
    assert rf[:14_000].std(axis=0) == pytest.approx(32767 * np.sqrt(0.1 / 2), rel=1e-3)


def test_a_stream_that_restarts_after_an_underrun_has_its_lines_low(bench, card):
    with Engine(bench(markers=1, restart=True)) as engine:
        engine.submit(Sequence.start(SPOT).marker(True).hold(us)).wait()
        wait_until(lambda: card["line_levels"] & 1)
        card["underrun"] = 1
        wait_until(lambda: card["starts"] == 2)
        let_play(card, 20_000)
        assert (card["emitting"], card["line_levels"] & 1) == (1, 0)
        with pytest.raises(AodlabError, match="underrun"):
            engine.show(SPOT)
