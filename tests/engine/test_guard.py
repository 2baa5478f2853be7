"""What is accepted plays as asked; and the loop's last defence, for when the checks are got round."""

import numpy as np
import pytest
from helpers import RATE
from witness import Witness

from aodlab import AodlabError, AodlabWarning, Bench, Engine, MHz, Pattern, Segment, Sequence, Tones, ms, us

LIMIT = 0.2
Y = Tones(1e8, 0.1)


def raw(frequency, power, phase=None):
    return Pattern(Tones(frequency, power, phase), Y, raw=True)


def power(samples):
    return 2 * (samples[:, 0] / 32767) ** 2


@pytest.fixture
def limited():
    with Engine(Bench.simulated(power_limit=LIMIT)) as engine:
        yield engine


def test_a_slow_beat_that_passes_the_limit_is_refused_by_name(limited):
    beating = raw([100e6, 100.002e6, 110e6], [0.08, 0.08, 0.03])
    with pytest.raises(AodlabError, match=r"x tones 0 and 1, at 100 and 100.002 MHz, beat.*0.3\d+.*limit is 0.2"):
        limited.show(beating)
    limited.show(beating, scale=True).wait(30)
    assert limited.tap(round(2 * ms * RATE)).any() and limited.stats.capped == 0


def test_tones_that_cross_slowly_are_refused_and_fast_ones_play(limited):
    start, end = raw([99e6, 101e6], 0.095), raw([101e6, 99e6], 0.095)
    with pytest.raises(AodlabError, match="x tones [01] and [01].*into segment 0, beat"):
        limited.submit(Sequence.start(start).move(end, 100 * ms))
    assert limited.submit(Sequence.start(start).move(end, 50 * us)).wait(30) and limited.stats.capped == 0


def test_a_dense_comb_with_a_flat_envelope_is_no_slow_beat(limited):
    limited.show(raw(1e8 + 2e4 * np.arange(50), 0.15 / 50)).wait(30)
    assert limited.tap(round(ms * RATE)).any() and limited.stats.capped == 0


@pytest.mark.parametrize("seed", range(3))
def test_whatever_is_accepted_is_never_capped(limited, seed):
    random, accepted = np.random.default_rng(seed), 0
    for _ in range(25):
        count = random.integers(2, 7)
        frequency = 1e8 + np.cumsum(10 ** random.uniform(3.3, 5.3, count))
        pattern = raw(frequency, random.dirichlet(np.ones(count)) * random.uniform(0.08, LIMIT), np.zeros(count))
        limited.blank()
        limited.tap(100_000)  # in which the allowance is earned back
        try:
            accepted += limited.submit(Sequence.start(pattern).hold(1.1 * ms)).wait(30)
        except AodlabError as error:
            assert "beat" in str(error)
    assert 3 < accepted < 25 and limited.stats.capped == 0


def test_a_tone_at_the_very_limit_is_left_alone(limited):
    limited.show(raw(1e8, LIMIT)).wait(30)
    witness = Witness(limited.tap(10**6))
    assert np.abs(witness.tone(0, 1e8)[witness.inside]) ** 2 == pytest.approx(LIMIT, rel=1e-3)


@pytest.mark.parametrize("block", [1000, 8192, 65536, 2**20])
def test_the_allowance_is_twenty_microseconds_at_any_block_size(no_power_check, block):
    """Two tones in phase on one frequency have twice the sum of their powers."""
    dark, twins = raw(1e8, 0.0), raw([1e8, 1e8], LIMIT / 2, 0.0)
    burst = [Segment(37 * us, *dark.axes, raw=True), Segment(100 * us, *twins.axes, raw=True)]
    with Engine(Bench.simulated(power_limit=LIMIT, block_samples=block)) as engine:
        with pytest.warns(AodlabWarning, match="capped"):
            samples = engine.record(Sequence(burst).ramp(0, 0))
        assert engine.stats.capped > 0 and engine.latest.capped > 0
        with pytest.warns(AodlabWarning, match="In a request before this one.*capped"):
            engine.blank()
    found = power(samples)[round(37 * us * RATE) :]
    assert (found - LIMIT).sum() / RATE == pytest.approx(LIMIT * 20 * us, rel=0.01)
    assert found[:13_000].mean() == pytest.approx(2 * LIMIT, rel=2e-3)
    assert found[15_000:].mean() == pytest.approx(LIMIT, rel=2e-3)
    assert Witness(samples).worst_step(1, 100 * MHz) < 0.1
