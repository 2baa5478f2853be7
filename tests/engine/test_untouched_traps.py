"""A trap that a request leaves alone is left alone, as the witness sees it."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from helpers import RATE, uncoupled
from witness import Witness

from aodlab import AodlabWarning, Engine, MHz, Pattern, Segment, Sequence, Tones, ms, render, us
from aodlab.patterns import plan_transport

A = Pattern.grid(10, 10, spacing=2 * MHz, center=101 * MHz, efficiency=0.3)
FLAT = uncoupled()
TABLES = FLAT.dataset
Y = Tones(100 * MHz, 1.0)


def row(*megahertz):
    return Pattern(Tones(np.array(megahertz) * MHz, 0.05), Y)


def levelled(pattern, x, y):
    return Pattern(
        Tones(pattern.x.frequency, pattern.x.efficiency * x), Tones(pattern.y.frequency, pattern.y.efficiency * y)
    )


def first_is(value, rest=1.0):
    return np.r_[value, np.full(9, rest)]


SAME_CORNER = {
    "rows blanked": A.blanked(y=range(1, 10)),
    "rows and columns blanked": A.blanked(x=range(3, 10), y=range(1, 6)),
    "written another way": levelled(A.blanked(x=[5]), 7, 1 / 7),
    "a smaller array": Pattern(
        Tones(A.x.frequency[:4], A.x.efficiency[:4]), Tones(A.y.frequency[:2], A.y.efficiency[:2])
    ),
    "its row up and its column down": levelled(A, first_is(0.25), first_is(4, 0.5)),
    "two kinds of kept spot": levelled(A, first_is(0.2), first_is(5)),
}


@pytest.mark.parametrize("how", ["ramp", "back", "move", "cruise", "exponential", "glide"])
@pytest.mark.parametrize("name", SAME_CORNER)
def test_a_spot_with_the_same_light_at_both_ends_keeps_it(tape, name, how):
    start, end = (SAME_CORNER[name], A) if how == "back" else (A, SAME_CORNER[name])
    begun = Sequence.start(start).hold(10 * us)
    if how == "glide":
        with Engine(tape(), FLAT) as engine:
            engine.submit(begun)
            engine.glide(end)
            samples = engine.bench.card.play(300 * us)
    elif how == "move" and len(end.x) == 10:
        samples = render(begun.move(end, 100 * us).hold(10 * us), FLAT)
    else:
        profile = how if how in ("cruise", "exponential") else "linear"
        samples = render(begun.ramp(end, 100 * us, profile).hold(10 * us), FLAT)
    witness = Witness(samples)
    assert witness.calm.mean() > 0.7
    assert witness.light(TABLES, 92 * MHz, 92 * MHz) == pytest.approx(0.003, rel=5e-3)


def test_with_the_cross_axis_term_a_kept_spot_stays_between_its_two_ends(calibration):
    sequence = Sequence.start(A).hold(10 * us).ramp(SAME_CORNER["rows blanked"], 100 * us).hold(10 * us)
    light = Witness(render(sequence, calibration)).light(calibration.dataset, 92 * MHz, 92 * MHz)
    assert light == pytest.approx(0.003, rel=0.01)
    assert 0.999 * light[[0, -1]].min() < light.min() and light.max() < 1.001 * light[[0, -1]].max()


def test_transport_carries_at_an_even_depth_and_with_no_step():
    sites = Pattern.grid(4, 1, spacing=6 * MHz, center=101 * MHz, efficiency=0)
    plan = plan_transport(sites, [1, 0, 1, 0], [0, 1, 0, 1], efficiency=0.02)
    witness = Witness(render(plan.sequence, FLAT))
    time = np.arange(len(witness.samples)) / RATE
    seconds = round(plan.sequence[1].duration * RATE) / RATE
    u = np.clip((time - 20 * us) / seconds, 0, 1)
    turns = 92e6 * time + 6e6 * (seconds * (2.5 * u**4 - 3 * u**5 + u**6) + np.maximum(time - 20 * us - seconds, 0))
    amplitude = witness.moving_tone(0, turns)
    frequency = np.interp(witness.time, time, np.gradient(turns, time))
    along = witness.efficiency(TABLES, 0, frequency, amplitude, witness.drive(TABLES, 0))
    across = witness.efficiency(TABLES, 1, 101e6, witness.tone(1, 101e6), witness.drive(TABLES, 1))
    carrying = (witness.time > 22 * us) & (witness.time < 18 * us + seconds)
    assert (along * across)[carrying] == pytest.approx(0.02, rel=5e-3)
    assert np.nanmax(witness.steps(amplitude)) < 1


THREE = [row(90, 95, 100), row(95, 100), row(95, 100, 105), row(100, 85, 95)]


def fades():
    return [Sequence.start(a).ramp(b, 23.1 * us).hold(17.3 * us) for a, b in pairwise(THREE)]


def assert_kept(samples):
    witness = Witness(samples)
    for frequency in (95 * MHz, 100 * MHz):
        assert witness.worst_step(0, frequency) < 0.5
        assert witness.light(TABLES, frequency, 100 * MHz) == pytest.approx(0.05, rel=5e-3)
    assert witness.worst_step(1, 100 * MHz) < 0.5


@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_kept_tones_continue_as_others_vanish_and_appear(backend):
    chained = Sequence.start(THREE[0])
    for pattern in THREE[1:]:
        chained = chained.ramp(pattern, 23.1 * us)
    assert_kept(render(chained, FLAT, backend=backend))
    assert_kept(render(sum(fades(), Sequence()), FLAT, backend=backend))


@pytest.mark.parametrize("verb", ["show", "glide", "submit"])
def test_kept_tones_continue_from_request_to_request(tape, verb):
    with Engine(tape(), FLAT) as engine:
        engine.show(THREE[0])
        for pattern, fade in zip(THREE[1:3], fades(), strict=False):
            engine.bench.card.play(250 * us)
            getattr(engine, verb)(fade if verb == "submit" else pattern)
        engine.bench.card.play(250 * us)
        assert_kept(engine.bench.card.samples)


OWN = Pattern.grid(5, 2, spacing=2.37 * MHz, center=101 * MHz, efficiency=0.1).with_phases("optimised")
TRIMMED = replace(OWN, trim=((1.0, 1.1, 0.9, 1.0, 1.0), (1.0, 1.0)))
CARRYING_ON = {
    "end": lambda engine, first, pattern: engine.submit(Sequence.start(first.end).hold(30 * us)),
    "pattern": lambda engine, first, pattern: engine.submit(Sequence.start(engine.pattern).hold(30 * us)),
    "shifted": lambda engine, first, pattern: engine.show(pattern.shifted(y=MHz)),
    "blanked": lambda engine, first, pattern: engine.show(pattern.blanked(x=[3])),
    "itself": lambda engine, first, pattern: engine.show(pattern),
    "again": lambda engine, first, pattern: engine.submit(first + first),
    "laps": lambda engine, first, pattern: engine.submit(first, repeat=3),
    "laps of bare segments": lambda engine, first, pattern: engine.submit(list(first), repeat=True),
}


@pytest.mark.parametrize("pattern", [OWN, TRIMMED], ids=["phases", "trim"])
@pytest.mark.parametrize("way", CARRYING_ON)
def test_carrying_on_from_a_pattern_with_phases_never_steps(tape, way, pattern):
    first = Sequence.start(pattern).hold(20.11 * us)
    with Engine(tape(), FLAT) as engine:
        engine.submit(first)
        engine.bench.card.play(40 * us)
        CARRYING_ON[way](engine, first, pattern)
        engine.bench.card.play(100 * us)
        witness = Witness(engine.bench.card.samples)
    for frequency in pattern.x.frequency[:2]:
        assert np.degrees(np.ptp(np.unwrap(np.angle(witness.tone(0, frequency)[witness.calm])))) < 0.5


def test_phases_that_the_user_sets_for_a_request_do_step(tape):
    with Engine(tape(), FLAT) as engine:
        for phase in (0.0, 2.0):
            ticket = engine.show(Pattern(Tones(1e8, 0.1, phase), Y))
            engine.bench.card.play(20 * us)
        witness = Witness(engine.bench.card.samples[ticket.first_sample :])
    assert np.angle(witness.tone(0, 1e8)[witness.calm]) == pytest.approx(2, abs=1e-3)
    restarted = render([Segment(20.003 * us, Tones(1e8, 0.1, 0.0), Y)] * 2, FLAT)
    assert Witness(restarted).worst_step(0, 1e8) > 90


def curvature(witness, frequencies):
    """The second differences of the phases at the end, which neither a delay nor a common phase changes."""
    return np.exp(1j * np.diff([np.angle(witness.tone(0, f)[witness.calm][-1]) for f in frequencies], 2))


@pytest.mark.parametrize("verb", ["show", "glide", "ramp"])
def test_a_trimmed_pattern_is_steered_to_its_phases(tape, verb):
    with Engine(tape(), FLAT) as engine:
        engine.show(Pattern(Tones(OWN.x.frequency, OWN.x.efficiency, [0, 2, 1, 5, 3]), OWN.y))
        engine.bench.card.play(30 * us)
        if verb == "ramp":
            engine.submit(Sequence.start(engine.pattern).ramp(TRIMMED, 20 * us))
        else:
            getattr(engine, verb)(TRIMMED)
        engine.bench.card.play(450 * us)
        witness = Witness(engine.bench.card.samples)
    assert max(witness.worst_step(0, f) for f in OWN.x.frequency) < 1
    assert curvature(witness, OWN.x.frequency) == pytest.approx(np.exp(1j * np.diff(OWN.x.phase, 2)), abs=0.01)


def bright(tones, efficiency=0.5):
    return Pattern.grid(tones, tones, spacing=0.75 * MHz, center=101 * MHz, efficiency=efficiency)


def peak(samples):
    return np.abs(samples).max() / 32767


@pytest.mark.parametrize("verb", ["show", "glide", "submit"])
@pytest.mark.parametrize(("before", "after"), [(30, 50), (50, 30), (49, 50)])
def test_whether_a_pattern_clips_does_not_depend_on_what_came_before(verb, before, after):
    with Engine() as engine:
        engine.show(bright(before)).wait(30)
        foretold = engine.check(bright(after))
        request = Sequence.start(bright(after)).hold(50 * us) if verb == "submit" else bright(after)
        getattr(engine, verb)(request).wait(30)
        assert peak(engine.tap(2**19)) <= min(0.99, foretold.peak + 0.04)
        assert engine.stats.clipped == 0 and foretold.clipped == 0


def test_a_lead_in_leaves_the_common_spots_alone(tape):
    inner = Pattern.grid(8, 2, spacing=2 * MHz, center=101 * MHz, efficiency=0.2)
    outer = Pattern.grid(16, 2, spacing=2 * MHz, center=101 * MHz, efficiency=0.4)
    scrambled = Pattern(Tones(inner.x.frequency, inner.x.efficiency, [0, 0, 0, 0.5, 0.5, 0, 0, 2]), inner.y)
    with Engine(tape(), FLAT) as engine, pytest.warns(AodlabWarning, match="clipped"):
        engine.show(scrambled)
        engine.bench.card.play(20 * us)
        ticket = engine.show(outer)
        engine.bench.card.play(300 * us)
        assert ticket.wait(0) and peak(engine.bench.card.samples[-50_000:]) < 1
        witness = Witness(engine.bench.card.samples[ticket.first_sample + 110_000 :])
    assert witness.light(TABLES, 100 * MHz, 100 * MHz) == pytest.approx(0.4 / 32, rel=0.01)
    assert witness.worst_step(0, 100 * MHz) < 1


def test_a_fade_in_from_darkness_takes_fresh_phases():
    equal_phases = Pattern(*(Tones(t.frequency, t.efficiency, 0.0) for t in bright(50, 1e-4).axes))
    with Engine() as engine:
        engine.submit(Sequence.start(equal_phases).ramp(0, 10 * us).ramp(bright(50), 100 * us)).wait(30)
        assert peak(engine.tap()) < 0.9 and engine.stats.clipped == 0


def test_check_judges_from_the_phases_that_play_and_a_hold_that_clips_mends_itself():
    growing = Sequence.start(bright(30)).hold(5 * us).ramp(bright(50), 50 * us).hold(20 * us)
    with Engine() as engine:
        engine.show(bright(30)).wait(30)
        foretold = engine.check(growing)
        with pytest.warns(AodlabWarning, match="clipped"):
            samples = engine.record(growing)
        assert foretold.peak > 1 and foretold.clipped == pytest.approx((np.abs(samples) == 32767).sum(), rel=0.3)
        engine.tap(round(1 * ms * RATE))
        assert peak(engine.tap(2**19)) < 0.9


def test_clipping_is_told_by_the_request_that_causes_it(tape):
    loud = Pattern(Tones([90e6, 91e6, 92e6], 0.3, 0.0), Tones(1e8, 0.1), raw=True)
    quiet = Sequence.start(loud.scaled(0.1)).hold(2 * us)
    with Engine(tape(), FLAT) as engine:
        tickets = [engine.submit(part) for part in (quiet, Sequence.start(loud).hold(2 * us), quiet)]
        samples = engine.bench.card.play(10 * us)
        assert [ticket.clipped for ticket in tickets] == [0, (np.abs(samples) == 32767).sum(), 0]
        assert tickets[0].wait(0) and tickets[2].wait(0)
        with pytest.warns(AodlabWarning, match="In a request before this one.*clipped"):
            engine.blank()
        with pytest.warns(AodlabWarning, match="this pattern's samples are clipped"):
            engine.show(loud)
