"""Markers change on the exact sample, in both modes. The tests of the Spectrum card check them at its connectors."""

import numpy as np
import pytest
from helpers import RATE, uncoupled_calibration

from aodlab import AodlabError, Bench, Engine, MHz, Pattern, Sequence, Tones, ms, render, us

FLAT = uncoupled_calibration()
ARRAY = Pattern.grid(3, 2, spacing=6.1 * MHz, center=100.03 * MHz, efficiency=0.2)
START = Sequence.start(ARRAY)


@pytest.fixture(params=["stream", "replay"])
def mode(request):
    return request.param


@pytest.fixture
def engine(mode):
    with Engine(Bench.simulated(mode=mode, markers=3), FLAT) as engine:
        yield engine


def expected_levels(sequence):
    """Follow the written-out segments, one after another."""
    levels = [False] * 3
    rows = []
    lengths = []
    for segment in sequence:
        if segment.marker is not None:
            levels[segment.marker[0]] = segment.marker[1]
        rows.append(list(levels))
        lengths.append(round(segment.duration * RATE))
    return np.repeat(rows, lengths, axis=0)


def lines(engine):
    """Return the levels that the simulated card's lines have now, as the card itself decodes them."""
    _, levels = engine.bench.card.read_connectors(1000)
    assert (levels == levels[0]).all()
    return levels[0].tolist()


PULSE = START.marker(True).hold(0.5 * us).marker(False).hold(0.51 * us)
SEQUENCES = {
    "single samples": START.hold(us).marker(True, 1).hold(1 / RATE).marker(False, 1).hold(1 / RATE).marker(True, 2),
    "looped chopping": START.hold(3.3 * us) + PULSE * 8000 + START.marker(True, 2).hold(us),
    "looped pass that ends with a change": START.hold(0.33 * us).marker(True).hold(0.31 * us).marker(False) * 7000,
    "looped release": START.marker(True, 2).hold(us).marker(False, 2).marker(True).release(us).marker(False) * 2000,
    "looped hold": START.hold(1.01 * us).marker(True, 1).hold(9 * ms).marker(False, 1).hold(us),
    "looped darkness": START.marker(True).release(9 * ms).marker(False).hold(us),
    "before a repeat": START.marker(True) + START.hold(us).marker(False).hold(us) * 3,
    "after a repeat": (START.hold(us).marker(False, 2).hold(us) * 3).marker(True, 2).hold(us),
    "nested": ((START.hold(us).marker(True).hold(us).marker(False, 1) * 2).marker(False).marker(True, 1) * 3).hold(us),
}


@pytest.mark.parametrize("name", SEQUENCES)
def test_markers_change_on_the_exact_sample(engine, name):
    sequence = SEQUENCES[name]
    _, levels = engine.record(sequence, markers=True)
    assert np.array_equal(levels, expected_levels(sequence))


@pytest.mark.parametrize("axes", [1, 2])
@pytest.mark.parametrize("count", [0, 1, 2, 3])
def test_the_rf_only_loses_its_lowest_bits(mode, axes, count):
    pattern = Pattern(*[Tones([90 * MHz, 101 * MHz], 0.249)] * axes, raw=True)
    plain = Sequence.start(pattern).hold(5 * us)
    marked = Sequence.start(pattern)
    for line in range(count):
        marked = marked.marker(True, line)
    with Engine(Bench.simulated(mode=mode, markers=count, axes=axes)) as engine:
        samples, levels = engine.record(marked.hold(5 * us), markers=True)
        assert np.abs(engine.tap(7000)).max() > 32_000
    with Engine(Bench.simulated(mode=mode, axes=axes)) as engine:
        exact = engine.record(plain)
    assert levels.shape == (3500, count)
    assert levels.all()
    for axis in range(axes):
        step = 2 ** len(range(axis, count, axes))
        assert not (samples[:, axis] % step).any()
        assert np.abs(samples[:, axis].astype(int) - exact[:, axis]).max() <= step - 1


def test_a_marker_stays_through_holds_and_later_requests_until_a_blank(engine):
    engine.submit(START.hold(us).marker(True, 1)).wait(30)
    assert lines(engine) == [False, True, False]
    engine.glide(ARRAY.shifted(MHz)).wait(30)
    engine.show(ARRAY.scaled(0)).wait(30)
    engine.submit(Sequence.start(ARRAY.scaled(0)).marker(True, 2)).wait(30)
    assert lines(engine) == [False, True, True]
    engine.blank().wait(30)
    assert lines(engine) == [False] * 3
    assert not engine.record(START.hold(us), markers=True)[1].any()


def test_markers_go_low_when_the_engine_blanks_by_itself(mode):
    with Engine(Bench.simulated(mode=mode, markers=1), FLAT, when_dry="blank") as engine:
        assert engine.record(START.marker(True).hold(us), markers=True)[1].all()
        assert lines(engine) == [False]


def test_a_change_at_the_end_of_a_lap_comes_before_the_next_lap(engine):
    engine.submit(START.hold(3.2 * us).marker(False).hold(6.4 * us).marker(True), repeat=True).wait(30)
    engine.tap(100_000)
    _, levels = engine.bench.card.read_connectors(100 * 6720)
    assert set(np.diff(np.flatnonzero(np.diff(levels[:, 0])))) == {2240, 4480}
    assert levels[:, 0].mean() == pytest.approx(1 / 3)


def test_a_marker_waits_with_the_trigger(engine):
    ticket = engine.submit(START.marker(True).wait_for_trigger().marker(False).marker(True, 1))
    engine.tap(100_000)
    assert lines(engine) == [True, False, False]
    engine.trigger()
    assert ticket.wait(30)
    assert lines(engine) == [False, True, False]


def test_a_leading_marker_leaves_the_start_phases_in_force():
    phased = ARRAY.with_phases("optimised")
    before = START.hold(1.3 * us)
    marked = before + Sequence.start(phased).marker(True).hold(us)
    assert np.array_equal(render(marked, FLAT), render(before + Sequence.start(phased).hold(us), FLAT))


def test_a_line_that_the_bench_lacks_is_refused(mode):
    with Engine(Bench.simulated(mode=mode, markers=1), FLAT) as engine:
        with pytest.raises(AodlabError, match="marker line 1, but the bench has 1 marker line.*card.markers = 2"):
            engine.submit(START.marker(False, 1).hold(us))
        assert engine.pattern is None
