"""Tones that share a frequency make one spot, with the sum of the light that they ask for."""

import numpy as np
import pytest
from demodulator import Demodulator
from helpers import RATE, assert_close, reference_samples, uncoupled_calibration

from aodlab import AodlabError, Bench, Engine, MHz, Pattern, Sequence, Tones, ms, render, us

FLAT = uncoupled_calibration()
TABLES = FLAT.dataset
MIDDLE = 100.5 * MHz
Y = 91 * MHz


def row(megahertz, efficiency=0.05):
    return Pattern(Tones(np.multiply(megahertz, MHz), efficiency), Tones(Y, 1.0))


APART = row([100, 101])
MERGED = row([100.5, 100.5])
SINGLE = row([100.5], 0.1)


@pytest.fixture(params=["stream", "replay"])
def engine(request):
    with Engine(Bench.simulated(mode=request.param), FLAT) as engine:
        yield engine


def light(samples, frequency=MIDDLE):
    return Demodulator(samples).light(TABLES, frequency, Y)


@pytest.mark.parametrize("profile", ["minimum_jerk", "linear", "cruise", lambda u: u**2])
def test_the_merged_spot_has_its_light_whatever_the_duration(engine, profile):
    for duration in [0, 0.5, 20, 200, 200.3, 200.5, 201, 201.5]:
        samples = engine.record(Sequence.start(APART).move(MERGED, duration * us, profile).hold(20 * us))
        assert light(samples[-14_000:]) == pytest.approx(0.1, rel=0.002)
        assert light(engine.tap(14_000)) == pytest.approx(0.1, rel=0.002)


@pytest.mark.parametrize("duration", [200 * us, 200.5 * us, 201 * us])
def test_the_light_has_no_step_where_the_tones_meet_or_part(engine, duration):
    """With minimum jerk, the tones are within 1 kHz of each other for the 9 µs on either side of the hold."""
    sequence = Sequence.start(APART).move(MERGED, duration).hold(10 * us).move(APART, duration)
    start = round((duration - 6 * us) * RATE)
    around_the_hold = engine.record(sequence)[start : start + round(22 * us * RATE)]
    assert light(around_the_hold) == pytest.approx(0.1, rel=0.01)
    assert Demodulator(around_the_hold).worst_step(0, MIDDLE) < 0.1


def test_one_tone_becomes_two_and_two_become_one_without_a_step(engine):
    uneven = row([100.5, 100.5], [0.08, 0.02])
    triple = row([100.5] * 3, [0.05, 0.03, 0.02])
    holds = [Sequence.start(pattern).hold(10.3 * us) for pattern in (SINGLE, MERGED, uneven, triple, SINGLE, triple)]
    assert_close(engine.record(sum(holds, Sequence())), render(Sequence.start(SINGLE).hold(61.8 * us), FLAT) * 1.0)


@pytest.mark.parametrize("count", [3, 7])
def test_many_tones_merge(engine, count):
    levels = np.linspace(1, 2, count) / (1.5 * count) * 0.05
    apart = row(97 + 1.13 * np.arange(count), levels)
    samples = engine.record(Sequence.start(apart).move(row([100.5] * count, levels), 201 * us).hold(10 * us))
    assert light(samples[-11_500:]) == pytest.approx(0.05, rel=0.01)


def test_a_spot_keeps_its_light_while_a_third_tone_leaves_it_and_returns(engine):
    together = row([100.5] * 3, [0.03, 0.02, 0.04])
    parted = row([100.5, 110, 100.5], [0.03, 0.02, 0.04])
    samples = engine.record(Sequence.start(together).move(parted, 100 * us).move(together, 100.3 * us).hold(10 * us))
    assert light(samples[round(60 * us * RATE) : round(140 * us * RATE)]) == pytest.approx(0.07, rel=0.01)
    assert light(samples[-7000:]) == pytest.approx(0.09, rel=0.002)


def test_a_tone_that_stands_still_is_not_steered_when_another_joins_it(engine):
    samples = engine.record(Sequence.start(row([100.5, 110])).move(MERGED, 201 * us))
    demodulator = Demodulator(samples[: round(120 * us * RATE)])
    assert np.ptp(np.angle(demodulator.tone(0, MIDDLE)[demodulator.interior], deg=True)) < 0.5


def test_a_merged_spot_keeps_its_light_through_ramps_steering_moves_and_loops(engine):
    moved = MERGED.shifted(1.2345 * MHz)
    sequence = Sequence.start(MERGED.with_phases("optimised")).hold(10 * us).steer("narahashi", 20 * us)
    samples = engine.record(sequence.ramp(row([100.5, 100.5], [0.09, 0.01]), 20 * us).hold(4.5 * ms))
    assert light(samples) == pytest.approx(0.1, rel=0.002)
    engine.glide(moved).wait(30)
    assert light(engine.tap(14_000), moved.x.frequency[0]) == pytest.approx(0.1, rel=0.002)


def test_every_pass_of_a_repeat_merges(engine):
    lap = Sequence.start(APART).move(MERGED, 100.32 * us).hold(20 * us).move(APART, 100 * us)
    passes = engine.record(lap * 40).reshape(40, -1, 2)
    for samples in passes[::3]:
        assert light(samples[round(101 * us * RATE) : round(120 * us * RATE)]) == pytest.approx(0.1, rel=0.002)


def test_raw_tones_merge_to_the_sum_of_their_powers():
    apart, merged = (Pattern(Tones(np.multiply(f, MHz), 0.1), raw=True) for f in ([100, 101], [100.5, 100.5]))
    samples = render(Sequence.start(apart).move(merged, 201 * us).hold(10 * us), None)
    assert 2 * np.mean((samples[-7000:] / 32767) ** 2) == pytest.approx(0.2, rel=1e-3)


def test_merged_tones_are_not_refused_as_a_slow_beat():
    with Engine(Bench.simulated(power_limit=0.4), FLAT) as engine:
        power = engine.check(row([100.5], 0.4)).power
        assert 0.2 < power < 0.4
        assert engine.check(row([100.5, 100.5], 0.2)).power == pytest.approx(power)


def test_three_merged_tones_whose_shares_change_are_refused(engine):
    start = Sequence.start(row([100.5] * 3, 0.03))
    engine.check(start.ramp(0.5, 50 * us).ramp(0, 50 * us))
    with pytest.raises(AodlabError, match="x tone 0 shares its frequency with 2 others.*into segment 0.*at most two"):
        engine.submit(start.ramp(row([100.5] * 3, [0.03, 0, 0.03]), 50 * us))


def test_the_kernel_follows_the_reference_through_a_merge():
    sequence = Sequence.start(APART).move(MERGED, 21 * us).hold(3 * us).move(APART, 10 * us)
    assert_close(render(sequence, FLAT), reference_samples(sequence, FLAT))
