"""While streaming, a still pattern that soon repeats is rendered once and copied from then on."""

from fractions import Fraction

import numpy as np
import pytest
from helpers import RATE, assert_close, exact, recorded

from aodlab import Bench, Calibration, Engine, MHz, Pattern, Sequence, Tones, kHz, ms, us
from aodlab.engine.ticket import request_of

PAPER = Pattern.grid(6, 5, spacing=0.75 * MHz, center=101 * MHz, efficiency=0.3)
PATTERNS = {
    "8 µs": PAPER,
    "1 ms": PAPER.shifted(7 * kHz, 3 * kHz),
    "thirds": Pattern.grid(4, 4, spacing=10 * MHz / 3, center=101 * MHz, efficiency=0.3),
    "never": PAPER.shifted(1234.567),
}


@pytest.mark.parametrize("block", [1000, 65536])
@pytest.mark.parametrize("name", PATTERNS)
def test_a_copied_hold_is_the_waveform_and_what_follows_it_joins(calibration, name, block):
    home = PATTERNS[name]
    sequence = Sequence.start(home).hold(4.4 * ms).move(home.shifted(MHz), 20 * us)
    with Engine(Bench.simulated(block_samples=block), calibration) as engine:
        found = engine.record(sequence)[-20_000:]
    seconds = Fraction(round(4.4 * ms * RATE) - 6000) / Fraction(RATE)
    start = home.with_phases("narahashi")
    later = [
        Tones(t.frequency, t.efficiency, t.phase + [2 * np.pi * float(Fraction(f) * seconds % 1) for f in t.frequency])
        for t in start.axes
    ]
    wanted = exact(Sequence.start(Pattern(*later)).hold(6000 / RATE).move(home.shifted(MHz), 20 * us), calibration)
    assert_close(found[:6000], wanted[:6000], still=True)
    assert_close(found, wanted)


@pytest.mark.parametrize(("name", "launches"), [("8 µs", 6), ("never", None)])
def test_a_hold_that_repeats_is_rendered_only_once(gpu, calibration, name, launches):
    """The stand-in GPU counts what is rendered."""
    with Engine(Bench.simulated(block_samples=2048), calibration, backend="cuda") as engine:
        before = gpu["launches"]
        engine.show(PATTERNS[name]).wait(30)
        engine.tap(40 * 2048)
        assert gpu["launches"] - before <= launches if launches else gpu["launches"] - before >= 40


def test_a_copied_hold_follows_a_new_calibration_and_silence_follows_it(engine):
    engine.show(Pattern(Tones(1e8, 0.3), Tones(90e6, 1.0))).wait(30)
    engine.tap(10**6)
    engine.calibration = Calibration.from_curves([80e6, 122e6], 0.6, 0.5, 1.0, 0.5)
    power = 2 * np.mean((engine.tap(10**6)[:, 0] / 32767) ** 2)
    assert (power, engine.stats.power[0]) == pytest.approx(
        [0.5 * (2 / np.pi * np.arcsin(0.5**0.25)) ** 2] * 2, rel=1e-3
    )
    for _ in range(2):
        engine.blank().wait(30)
        assert not engine.tap(10**6).any()
        engine.show(PAPER).wait(30)


def test_with_a_tolerance_a_held_grid_is_moved_to_fit_and_stays_even(calibration):
    grid = Pattern.grid(20, 20, spacing=1.23456 * MHz, center=101.234567 * MHz, efficiency=0.3)
    with Engine(Bench.simulated(frequency_tolerance=500), calibration) as engine:
        ticket = recorded(engine, Sequence.start(grid).hold(1 / RATE), 20_001)
        ticket.wait(30)
        assert np.array_equal(engine.check(grid).detuning, ticket.detuning)
    assert 0 < ticket.largest_detuning <= 500 and np.abs(np.diff(ticket.detuning, 2)).max() < 1e-3
    moved = Pattern(*(Tones(t.frequency + by, t.efficiency) for t, by in zip(grid.axes, ticket.detuning, strict=True)))
    assert_close(
        request_of(ticket).recording.reshape(-1, 2), exact(Sequence.start(moved).hold(20_001 / RATE), calibration)
    )
