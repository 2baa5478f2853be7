"""Going between plain and balanced patterns leaves an untouched spot alone, on every kind of card."""

import numpy as np
import pytest
from demodulator import Demodulator
from helpers import FULL_SCALE, uncoupled_calibration

from aodlab import MHz, Pattern, Sequence, ms, render, us

CALIBRATION = uncoupled_calibration()
TABLES = CALIBRATION.dataset
ROW = Pattern.grid(6, 1, spacing=4 * MHz, center=100 * MHz, efficiency=0.06)
SPOT = (98 * MHz, 100 * MHz)
TRANSIT = 2.518 * us


def watch_spot(samples):
    """Return the spot's light and the y tone's amplitude, as a beam with the paper's transit time averages them."""
    demodulator = Demodulator(samples, smoothing=TRANSIT / np.sqrt(2))
    amplitudes = [demodulator.tone(axis, frequency) for axis, frequency in enumerate(SPOT)]
    light = 1
    for axis, amplitude in enumerate(amplitudes):
        light *= demodulator.efficiency(TABLES, axis, SPOT[axis], amplitude, demodulator.drive(TABLES, axis))
    return light[demodulator.interior], np.abs(amplitudes[1])[demodulator.interior]


def y_amplitude_of(pattern):
    return np.sqrt(CALIBRATION.drive(pattern)[1].sum())


@pytest.mark.parametrize("factor", [0.05, 3])
def test_steps_between_plain_and_balanced_keep_the_light(factor):
    row = ROW.scaled(factor)
    sequence = Sequence.start(row).hold(20 * us).ramp(row.balanced(), 200 * us).move(row, 200 * us).hold(20 * us)
    light, y_amplitude = watch_spot(render(sequence, CALIBRATION))
    assert light == pytest.approx(0.01 * factor, rel=0.01)
    assert y_amplitude.max() == pytest.approx(y_amplitude_of(row.balanced()), rel=0.1)


def test_a_jump_of_the_balance_would_make_the_spot_flash():
    sequence = Sequence.start(ROW).hold(20 * us).ramp(ROW.balanced(), 0).hold(20 * us)
    light, _ = watch_spot(render(sequence, CALIBRATION))
    assert np.abs(light / 0.01 - 1).max() > 0.05


@pytest.mark.parametrize("how", ["show", "glide", "submit"])
def test_requests_change_the_balance_smoothly(any_rig, how):
    engine = any_rig.engine
    engine.show(ROW)
    any_rig.watch(600 * us)
    for target in (ROW.balanced(), ROW):
        if how == "submit":
            engine.submit(Sequence.start(target).hold(20 * us))
        else:
            getattr(engine, how)(target)
        any_rig.watch(1200 * us)
        assert engine.pattern == target
        _, y_amplitude = watch_spot(any_rig.samples[-50_000:])
        assert y_amplitude == pytest.approx(y_amplitude_of(target), rel=0.01)
    light, _ = watch_spot(any_rig.samples)
    assert light == pytest.approx(0.01, rel=0.01)


def test_every_step_keeps_the_balance():
    row = ROW.balanced()
    sequence = Sequence.start(row).marker(True).hold(us).modulate(0.1, 1e5, 20 * us).shake(1e5, 20 * us, x=1e4)
    sequence = sequence.release(us).steer("narahashi").wait_for_trigger().ramp(0.5, us, "exponential").ramp(0, 0) * 2
    assert {segment.balance for segment in sequence} == {(0.9, 0.9)}
    halfway = Sequence.start(ROW).move(row.shifted(MHz), 100 * us, "cruise").at(50 * us)
    assert halfway.balance == pytest.approx(0.45)


def test_a_glide_that_halts_a_sequence_keeps_its_balance(any_rig):
    engine = any_rig.engine
    engine.submit(Sequence.start(ROW.balanced()).hold(1.0))
    any_rig.watch(500 * us)
    with any_rig.eager():
        engine.glide(ROW.balanced().scaled(1.001))
    any_rig.watch(1000 * us)
    _, y_amplitude = watch_spot(any_rig.samples[:1_500_000])
    assert y_amplitude == pytest.approx(y_amplitude_of(ROW.balanced()), rel=0.01)


def test_waits_long_holds_and_repeats_play_with_their_balance(any_rig):
    row = ROW.balanced()
    laps = Sequence.start(row).hold(3 * us).ramp(0.999, 2 * us).ramp(row, 2 * us) * 50
    any_rig.engine.submit(laps.modulate(0.001, 1e5, 300 * us).hold(4.5 * ms).wait_for_trigger())
    any_rig.watch(6 * ms)
    y_samples = any_rig.samples[: 1000 * 3700, 1].reshape(1000, -1) / FULL_SCALE
    assert np.sqrt(2) * y_samples.std(axis=1) == pytest.approx(y_amplitude_of(row), rel=0.01)
