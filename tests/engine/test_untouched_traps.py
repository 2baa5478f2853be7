"""A trap that a request does not change keeps its light and its phases, as measured by the demodulator."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from demodulator import Demodulator
from helpers import FULL_SCALE, RATE, uncoupled_calibration

from aodlab import AodlabWarning, Engine, MHz, Pattern, Segment, Sequence, Tones, ms, render, us
from aodlab.patterns import plan_transport

GRID = Pattern.grid(10, 10, spacing=2 * MHz, center=101 * MHz, efficiency=0.3)
UNCOUPLED = uncoupled_calibration()
TABLES = UNCOUPLED.dataset
Y = Tones(100 * MHz, 1.0)


def row(*megahertz):
    return Pattern(Tones(np.array(megahertz) * MHz, 0.05), Y)


def scale_levels(pattern, x, y):
    """Return the pattern with its x levels multiplied by `x` and its y levels by `y`."""
    return Pattern(
        Tones(pattern.x.frequency, pattern.x.efficiency * x), Tones(pattern.y.frequency, pattern.y.efficiency * y)
    )


def factors(value, rest=1.0):
    """Return ten factors, of which the first is `value` and the others are `rest`."""
    return np.r_[value, np.full(9, rest)]


# In each of these patterns, the corner spot at 92 MHz on both axes has the same light as in GRID.
SAME_CORNER = {
    "rows blanked": GRID.blanked(y=range(1, 10)),
    "rows and columns blanked": GRID.blanked(x=range(3, 10), y=range(1, 6)),
    "written another way": scale_levels(GRID.blanked(x=[5]), 7, 1 / 7),
    "a smaller array": Pattern(
        Tones(GRID.x.frequency[:4], GRID.x.efficiency[:4]), Tones(GRID.y.frequency[:2], GRID.y.efficiency[:2])
    ),
    "its row up and its column down": scale_levels(GRID, factors(0.25), factors(4, 0.5)),
    "two kinds of kept spot": scale_levels(GRID, factors(0.2), factors(5)),
}


@pytest.mark.parametrize("how", ["ramp", "back", "move", "cruise", "exponential", "glide"])
@pytest.mark.parametrize("name", SAME_CORNER)
def test_a_spot_with_the_same_light_at_both_ends_keeps_it(tape, name, how):
    start, end = (SAME_CORNER[name], GRID) if how == "back" else (GRID, SAME_CORNER[name])
    opening = Sequence.start(start).hold(10 * us)
    if how == "glide":
        with Engine(tape(), UNCOUPLED) as engine:
            engine.submit(opening)
            engine.glide(end)
            samples = engine.bench.card.play(300 * us)
    elif how == "move" and len(end.x) == 10:
        samples = render(opening.move(end, 100 * us).hold(10 * us), UNCOUPLED)
    else:
        profile = how if how in ("cruise", "exponential") else "linear"
        samples = render(opening.ramp(end, 100 * us, profile).hold(10 * us), UNCOUPLED)
    demodulator = Demodulator(samples)
    assert demodulator.settled.mean() > 0.7
    assert demodulator.light(TABLES, 92 * MHz, 92 * MHz) == pytest.approx(0.003, rel=5e-3)


def test_with_the_cross_axis_term_a_kept_spot_stays_between_its_two_ends(calibration):
    sequence = Sequence.start(GRID).hold(10 * us).ramp(SAME_CORNER["rows blanked"], 100 * us).hold(10 * us)
    light = Demodulator(render(sequence, calibration)).light(calibration.dataset, 92 * MHz, 92 * MHz)
    assert light == pytest.approx(0.003, rel=0.01)
    assert 0.999 * light[[0, -1]].min() < light.min()
    assert light.max() < 1.001 * light[[0, -1]].max()


def test_transport_keeps_a_constant_trap_depth_and_has_no_phase_step():
    sites = Pattern.grid(4, 1, spacing=6 * MHz, center=101 * MHz, efficiency=0)
    plan = plan_transport(sites, [1, 0, 1, 0], [0, 1, 0, 1], efficiency=0.02)
    demodulator = Demodulator(render(plan.sequence, UNCOUPLED))
    time = np.arange(len(demodulator.samples)) / RATE
    seconds = round(plan.sequence[1].duration * RATE) / RATE
    u = np.clip((time - 20 * us) / seconds, 0, 1)
    # The phase is the integral of the frequency, which follows the minimum-jerk profile.
    turns = 92e6 * time + 6e6 * (seconds * (2.5 * u**4 - 3 * u**5 + u**6) + np.maximum(time - 20 * us - seconds, 0))
    amplitude = demodulator.moving_tone(0, turns)
    frequency = np.interp(demodulator.time, time, np.gradient(turns, time))
    x_efficiency = demodulator.efficiency(TABLES, 0, frequency, amplitude, demodulator.drive(TABLES, 0))
    y_efficiency = demodulator.efficiency(TABLES, 1, 101e6, demodulator.tone(1, 101e6), demodulator.drive(TABLES, 1))
    carrying = (demodulator.time > 22 * us) & (demodulator.time < 18 * us + seconds)
    assert (x_efficiency * y_efficiency)[carrying] == pytest.approx(0.02, rel=5e-3)
    assert np.nanmax(demodulator.phase_steps(amplitude)) < 1


# The tones at 95 and 100 MHz are in all of these patterns.
OVERLAPPING_ROWS = [row(90, 95, 100), row(95, 100), row(95, 100, 105), row(100, 85, 95)]


def fades():
    return [Sequence.start(a).ramp(b, 23.1 * us).hold(17.3 * us) for a, b in pairwise(OVERLAPPING_ROWS)]


def assert_kept(samples):
    """Assert that the spots at 95 and 100 MHz keep their light and have no phase step."""
    demodulator = Demodulator(samples)
    for frequency in (95 * MHz, 100 * MHz):
        assert demodulator.worst_step(0, frequency) < 0.5
        assert demodulator.light(TABLES, frequency, 100 * MHz) == pytest.approx(0.05, rel=5e-3)
    assert demodulator.worst_step(1, 100 * MHz) < 0.5


@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_kept_tones_continue_as_others_vanish_and_appear(backend):
    chained = Sequence.start(OVERLAPPING_ROWS[0])
    for pattern in OVERLAPPING_ROWS[1:]:
        chained = chained.ramp(pattern, 23.1 * us)
    assert_kept(render(chained, UNCOUPLED, backend=backend))
    assert_kept(render(sum(fades(), Sequence()), UNCOUPLED, backend=backend))


@pytest.mark.parametrize("method", ["show", "glide", "submit"])
def test_kept_tones_continue_from_request_to_request(tape, method):
    with Engine(tape(), UNCOUPLED) as engine:
        engine.show(OVERLAPPING_ROWS[0])
        for pattern, fade in zip(OVERLAPPING_ROWS[1:3], fades(), strict=False):
            engine.bench.card.play(250 * us)
            getattr(engine, method)(fade if method == "submit" else pattern)
        engine.bench.card.play(250 * us)
        assert_kept(engine.bench.card.samples)


WITH_PHASES = Pattern.grid(5, 2, spacing=2.37 * MHz, center=101 * MHz, efficiency=0.1).with_phases("optimised")
TRIMMED = replace(WITH_PHASES, trim=((1.0, 1.1, 0.9, 1.0, 1.0), (1.0, 1.0)))
# Each of these is a second request that continues from the sequence `first`, which holds `pattern`.
CONTINUATIONS = {
    "end": lambda engine, first, pattern: engine.submit(Sequence.start(first.end).hold(30 * us)),
    "pattern": lambda engine, first, pattern: engine.submit(Sequence.start(engine.pattern).hold(30 * us)),
    "shifted": lambda engine, first, pattern: engine.show(pattern.shifted(y=MHz)),
    "blanked": lambda engine, first, pattern: engine.show(pattern.blanked(x=[3])),
    "itself": lambda engine, first, pattern: engine.show(pattern),
    "again": lambda engine, first, pattern: engine.submit(first + first),
    "laps": lambda engine, first, pattern: engine.submit(first, repeat=3),
    "laps of bare segments": lambda engine, first, pattern: engine.submit(list(first), repeat=True),
}


@pytest.mark.parametrize("pattern", [WITH_PHASES, TRIMMED], ids=["phases", "trim"])
@pytest.mark.parametrize("continuation", CONTINUATIONS)
def test_continuing_from_a_pattern_with_phases_causes_no_phase_step(tape, continuation, pattern):
    first = Sequence.start(pattern).hold(20.11 * us)
    with Engine(tape(), UNCOUPLED) as engine:
        engine.submit(first)
        engine.bench.card.play(40 * us)
        CONTINUATIONS[continuation](engine, first, pattern)
        engine.bench.card.play(100 * us)
        demodulator = Demodulator(engine.bench.card.samples)
    for frequency in pattern.x.frequency[:2]:
        assert np.degrees(np.ptp(np.unwrap(np.angle(demodulator.tone(0, frequency)[demodulator.settled])))) < 0.5


def test_phases_that_the_user_sets_for_a_request_do_step(tape):
    with Engine(tape(), UNCOUPLED) as engine:
        for phase in (0.0, 2.0):
            ticket = engine.show(Pattern(Tones(1e8, 0.1, phase), Y))
            engine.bench.card.play(20 * us)
        demodulator = Demodulator(engine.bench.card.samples[ticket.first_sample :])
    assert np.angle(demodulator.tone(0, 1e8)[demodulator.settled]) == pytest.approx(2, abs=1e-3)
    restarted = render([Segment(20.003 * us, Tones(1e8, 0.1, 0.0), Y)] * 2, UNCOUPLED)
    assert Demodulator(restarted).worst_step(0, 1e8) > 90


def phase_curvature(demodulator, frequencies):
    """Return the second differences of the final phases as phasors. Neither a delay nor a common phase changes them."""
    phases = [np.angle(demodulator.tone(0, frequency)[demodulator.settled][-1]) for frequency in frequencies]
    return np.exp(1j * np.diff(phases, 2))


@pytest.mark.parametrize("method", ["show", "glide", "ramp"])
def test_a_trimmed_pattern_is_steered_to_its_phases(tape, method):
    with Engine(tape(), UNCOUPLED) as engine:
        engine.show(Pattern(Tones(WITH_PHASES.x.frequency, WITH_PHASES.x.efficiency, [0, 2, 1, 5, 3]), WITH_PHASES.y))
        engine.bench.card.play(30 * us)
        if method == "ramp":
            engine.submit(Sequence.start(engine.pattern).ramp(TRIMMED, 20 * us))
        else:
            getattr(engine, method)(TRIMMED)
        engine.bench.card.play(450 * us)
        demodulator = Demodulator(engine.bench.card.samples)
    assert max(demodulator.worst_step(0, f) for f in WITH_PHASES.x.frequency) < 1
    assert phase_curvature(demodulator, WITH_PHASES.x.frequency) == pytest.approx(
        np.exp(1j * np.diff(WITH_PHASES.x.phase, 2)), abs=0.01
    )


def bright(tones, efficiency=0.5):
    return Pattern.grid(tones, tones, spacing=0.75 * MHz, center=101 * MHz, efficiency=efficiency)


def peak(samples):
    return np.abs(samples).max() / FULL_SCALE


@pytest.mark.parametrize("method", ["show", "glide", "submit"])
@pytest.mark.parametrize(("before", "after"), [(30, 50), (50, 30), (49, 50)])
def test_whether_a_pattern_clips_does_not_depend_on_what_came_before(method, before, after):
    with Engine() as engine:
        engine.show(bright(before)).wait(30)
        preview = engine.check(bright(after))
        request = Sequence.start(bright(after)).hold(50 * us) if method == "submit" else bright(after)
        getattr(engine, method)(request).wait(30)
        assert peak(engine.tap(2**19)) <= min(0.99, preview.peak + 0.04)
        assert engine.stats.clipped == 0
        assert preview.clipped == 0


def test_a_lead_in_leaves_the_common_spots_alone(tape):
    inner = Pattern.grid(8, 2, spacing=2 * MHz, center=101 * MHz, efficiency=0.2)
    outer = Pattern.grid(16, 2, spacing=2 * MHz, center=101 * MHz, efficiency=0.4)
    scrambled = Pattern(Tones(inner.x.frequency, inner.x.efficiency, [0, 0, 0, 0.5, 0.5, 0, 0, 2]), inner.y)
    with Engine(tape(), UNCOUPLED) as engine, pytest.warns(AodlabWarning, match="clipped"):
        engine.show(scrambled)
        engine.bench.card.play(20 * us)
        ticket = engine.show(outer)
        engine.bench.card.play(300 * us)
        assert ticket.wait(0)
        assert peak(engine.bench.card.samples[-50_000:]) < 1
        demodulator = Demodulator(engine.bench.card.samples[ticket.first_sample + 110_000 :])
    assert demodulator.light(TABLES, 100 * MHz, 100 * MHz) == pytest.approx(0.4 / 32, rel=0.01)
    assert demodulator.worst_step(0, 100 * MHz) < 1


def test_a_fade_in_from_darkness_takes_fresh_phases():
    equal_phases = Pattern(*(Tones(t.frequency, t.efficiency, 0.0) for t in bright(50, 1e-4).axes))
    with Engine() as engine:
        engine.submit(Sequence.start(equal_phases).ramp(0, 10 * us).hold(50 * us).ramp(bright(50), 100 * us)).wait(30)
        assert peak(engine.tap()) < 0.9
        assert engine.stats.clipped == 0


def test_check_starts_from_the_playing_phases_and_a_hold_that_clips_is_steered():
    growing = Sequence.start(bright(30)).hold(5 * us).ramp(bright(50), 50 * us).hold(20 * us)
    with Engine() as engine:
        engine.show(bright(30)).wait(30)
        preview = engine.check(growing)
        with pytest.warns(AodlabWarning, match="clipped"):
            samples = engine.record(growing)
        assert preview.peak > 1
        assert preview.clipped == pytest.approx((np.abs(samples) == FULL_SCALE).sum(), rel=0.3)
        engine.tap(round(1 * ms * RATE))
        assert peak(engine.tap(2**19)) < 0.9


def test_clipping_is_attributed_to_the_request_that_causes_it(tape):
    clipping = Pattern(Tones([90e6, 91e6, 92e6], 0.3, 0.0), Tones(1e8, 0.1), raw=True)
    weak = Sequence.start(clipping.scaled(0.1)).hold(2 * us)
    with Engine(tape(), UNCOUPLED) as engine:
        tickets = [engine.submit(part) for part in (weak, Sequence.start(clipping).hold(2 * us), weak)]
        samples = engine.bench.card.play(10 * us)
        assert [ticket.clipped for ticket in tickets] == [0, (np.abs(samples) == FULL_SCALE).sum(), 0]
        assert tickets[0].wait(0)
        assert tickets[2].wait(0)
        with pytest.warns(AodlabWarning, match="In a request before this one.*clipped"):
            engine.blank()
        with pytest.warns(AodlabWarning, match="this pattern's samples are clipped"):
            engine.show(clipping)
