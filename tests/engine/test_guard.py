"""The power limit: a request that is accepted is never capped, and the power guard caps one that evades the check."""

import numpy as np
import pytest
from demodulator import Demodulator
from helpers import FULL_SCALE, RATE

from aodlab import AodlabError, AodlabWarning, Bench, Engine, MHz, Pattern, Segment, Sequence, Tones, ms, us

LIMIT = 0.2
Y = Tones(1e8, 0.1)


def raw(frequency, power, phase=None):
    return Pattern(Tones(frequency, power, phase), Y, raw=True)


def x_power(samples):
    """Return the instantaneous power fraction of the x channel."""
    return 2 * (samples[:, 0] / FULL_SCALE) ** 2


@pytest.fixture
def engine():
    """An engine whose bench has a low power limit."""
    with Engine(Bench.simulated(power_limit=LIMIT)) as engine:
        yield engine


def test_a_slow_beat_that_exceeds_the_limit_is_refused_and_its_tones_are_named(engine):
    beating = raw([100e6, 100.002e6, 110e6], [0.08, 0.08, 0.03])
    with pytest.raises(AodlabError, match=r"x tones 0 and 1, at 100 and 100.002 MHz, beat.*0.3\d+.*limit is 0.2"):
        engine.show(beating)
    engine.show(beating, scale=True).wait(30)
    assert engine.tap(round(2 * ms * RATE)).any()
    assert engine.stats.capped == 0


def test_tones_that_cross_slowly_are_refused_and_fast_ones_play(engine):
    start = raw([99e6, 101e6], 0.095)
    end = raw([101e6, 99e6], 0.095)
    with pytest.raises(AodlabError, match="x tones [01] and [01].*into segment 0, beat"):
        engine.submit(Sequence.start(start).move(end, 100 * ms))
    assert engine.submit(Sequence.start(start).move(end, 50 * us)).wait(30)
    assert engine.stats.capped == 0


def test_a_dense_comb_with_a_flat_envelope_is_accepted(engine):
    engine.show(raw(1e8 + 2e4 * np.arange(50), 0.15 / 50)).wait(30)
    assert engine.tap(round(ms * RATE)).any()
    assert engine.stats.capped == 0


@pytest.mark.parametrize("seed", range(3))
def test_whatever_is_accepted_is_never_capped(engine, seed):
    rng = np.random.default_rng(seed)
    accepted = 0
    for _ in range(25):
        count = rng.integers(2, 7)
        frequency = 1e8 + np.cumsum(10 ** rng.uniform(3.3, 5.3, count))
        pattern = raw(frequency, rng.dirichlet(np.ones(count)) * rng.uniform(0.08, LIMIT), np.zeros(count))
        engine.blank()
        engine.tap(100_000)  # The power guard's allowance recovers during this silence.
        try:
            if engine.submit(Sequence.start(pattern).hold(1.1 * ms)).wait(30):
                accepted += 1
        except AodlabError as error:
            assert "beat" in str(error)
    assert 3 < accepted < 25
    assert engine.stats.capped == 0


def test_a_tone_exactly_at_the_limit_keeps_its_power(engine):
    engine.show(raw(1e8, LIMIT)).wait(30)
    demodulator = Demodulator(engine.tap(10**6))
    assert np.abs(demodulator.tone(0, 1e8)[demodulator.interior]) ** 2 == pytest.approx(LIMIT, rel=1e-3)


@pytest.mark.parametrize("block", [1000, 8192, 65536, 2**20])
def test_the_allowance_is_twenty_microseconds_at_any_block_size(no_power_check, block):
    """Two tones in phase on one frequency have twice the sum of their powers, and so twice the limit."""
    dark = raw(1e8, 0.0)
    in_phase_pair = raw([1e8, 1e8], LIMIT / 2, 0.0)
    burst = [Segment(37 * us, *dark.axes, raw=True), Segment(100 * us, *in_phase_pair.axes, raw=True)]
    with Engine(Bench.simulated(power_limit=LIMIT, block_samples=block)) as engine:
        with pytest.warns(AodlabWarning, match="capped"):
            samples = engine.record(Sequence(burst).ramp(0, 0))
        assert engine.stats.capped > 0
        assert engine.latest.capped > 0
        with pytest.warns(AodlabWarning, match="In a request before this one.*capped"):
            engine.blank()
    burst_power = x_power(samples)[round(37 * us * RATE) :]
    assert (burst_power - LIMIT).sum() / RATE == pytest.approx(LIMIT * 20 * us, rel=0.01)
    assert burst_power[:13_000].mean() == pytest.approx(2 * LIMIT, rel=2e-3)
    assert burst_power[15_000:].mean() == pytest.approx(LIMIT, rel=2e-3)
    assert Demodulator(samples).worst_step(1, 100 * MHz) < 0.1
