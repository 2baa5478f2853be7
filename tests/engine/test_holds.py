"""In stream mode, a hold whose waveform has a short period is rendered once and copied from then on."""

from fractions import Fraction

import numpy as np
import pytest
from helpers import FULL_SCALE, RATE, assert_close, reference_samples, submit_and_record

from aodlab import Bench, Calibration, Engine, MHz, Pattern, Sequence, Tones, kHz, ms, us
from aodlab.engine.ticket import request_of

GRID = Pattern.grid(6, 5, spacing=0.75 * MHz, center=101 * MHz, efficiency=0.3)
# Each pattern is named after the period of its waveform.
PATTERNS = {
    "8 µs": GRID,
    "1 ms": GRID.shifted(7 * kHz, 3 * kHz),
    "thirds": Pattern.grid(4, 4, spacing=10 * MHz / 3, center=101 * MHz, efficiency=0.3),
    "never": GRID.shifted(1234.567),
}


def advance_phases(tones, seconds):
    """Return the tones with the phases that they have after this time, which is a Fraction so that they are exact."""
    turns = np.array([float((Fraction(frequency) * seconds) % 1) for frequency in tones.frequency])
    return Tones(tones.frequency, tones.efficiency, tones.phase + 2 * np.pi * turns)


@pytest.mark.parametrize("block", [1000, 65536])
@pytest.mark.parametrize("name", PATTERNS)
def test_a_copied_hold_and_the_move_after_it_match_the_reference(calibration, name, block):
    pattern = PATTERNS[name]
    sequence = Sequence.start(pattern).hold(4.4 * ms).move(pattern.shifted(MHz), 20 * us)
    with Engine(Bench.simulated(block_samples=block), calibration) as engine:
        actual = engine.record(sequence)[-20_000:]
    # The comparison starts 6,000 samples before the end of the hold.
    seconds = Fraction(round(4.4 * ms * RATE) - 6000) / Fraction(RATE)
    start = pattern.with_phases("narahashi")
    later = [advance_phases(tones, seconds) for tones in start.axes]
    expected = reference_samples(
        Sequence.start(Pattern(*later)).hold(6000 / RATE).move(pattern.shifted(MHz), 20 * us), calibration
    )
    assert_close(actual[:6000], expected[:6000], still=True)
    assert_close(actual, expected)


@pytest.mark.parametrize(("name", "is_copied"), [("8 µs", True), ("never", False)])
def test_a_hold_that_repeats_is_rendered_only_once(gpu, calibration, name, is_copied):
    """The stand-in GPU counts its kernel launches, which shows how many blocks were rendered."""
    with Engine(Bench.simulated(block_samples=2048), calibration, backend="cuda") as engine:
        before = gpu["launches"]
        engine.show(PATTERNS[name]).wait(30)
        engine.tap(40 * 2048)
        launches = gpu["launches"] - before
        if is_copied:
            assert launches <= 6
        else:
            assert launches >= 40


def test_a_copied_hold_responds_to_a_new_calibration_and_to_a_blank(engine):
    engine.show(Pattern(Tones(1e8, 0.3), Tones(90e6, 1.0))).wait(30)
    engine.tap(10**6)
    engine.calibration = Calibration.from_curves([80e6, 122e6], 0.6, 0.5, 1.0, 0.5)
    power = 2 * np.mean((engine.tap(10**6)[:, 0] / FULL_SCALE) ** 2)
    expected_power = 0.5 * (2 / np.pi * np.arcsin(0.5**0.25)) ** 2
    assert power == pytest.approx(expected_power, rel=1e-3)
    assert engine.stats.power[0] == pytest.approx(expected_power, rel=1e-3)
    for _ in range(2):
        engine.blank().wait(30)
        assert not engine.tap(10**6).any()
        engine.show(GRID).wait(30)


def test_with_a_tolerance_a_held_grid_is_detuned_and_stays_evenly_spaced(calibration):
    grid = Pattern.grid(20, 20, spacing=1.23456 * MHz, center=101.234567 * MHz, efficiency=0.3)
    with Engine(Bench.simulated(frequency_tolerance=500), calibration) as engine:
        ticket = submit_and_record(engine, Sequence.start(grid).hold(1 / RATE), 20_001)
        ticket.wait(30)
        assert np.array_equal(engine.check(grid).detuning, ticket.detuning)
    assert 0 < ticket.largest_detuning <= 500
    assert np.abs(np.diff(ticket.detuning, 2)).max() < 1e-3
    axes_and_shifts = zip(grid.axes, ticket.detuning, strict=True)
    moved = Pattern(*(Tones(tones.frequency + shifts, tones.efficiency) for tones, shifts in axes_and_shifts))
    assert_close(
        request_of(ticket).recording.reshape(-1, 2),
        reference_samples(Sequence.start(moved).hold(20_001 / RATE), calibration),
    )
