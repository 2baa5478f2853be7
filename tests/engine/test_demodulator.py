"""Tests of the tests' own demodulator, on waveforms that are written in closed form."""

import numpy as np
import pytest
from demodulator import Demodulator
from helpers import FULL_SCALE, RATE, forward_model

TIME = np.arange(70_000) / RATE


def quantise(x, y=0):
    """Return the samples for two signals that are given in units of full scale."""
    return np.rint(FULL_SCALE * np.stack(np.broadcast_arrays(x, y), axis=1))


def test_amplitude_and_phase_are_recovered_beside_another_tone():
    x = 0.1 * np.cos(2 * np.pi * 100.37e6 * TIME + 1) + 0.3 * np.cos(2 * np.pi * 102.37e6 * TIME)
    demodulator = Demodulator(quantise(x))
    assert demodulator.tone(0, 100.37e6)[demodulator.settled] == pytest.approx(0.1 * np.exp(1j), abs=2e-5)
    assert demodulator.moving_tone(0, 100.37e6 * TIME)[demodulator.settled] == pytest.approx(0.1 * np.exp(1j), abs=2e-5)


@pytest.mark.parametrize("degrees", [0, 1.5, 126])
def test_a_phase_step_is_measured_even_where_another_tone_starts(degrees):
    late = TIME > 47e-6
    stepping_tone = 0.1 * np.cos(2 * np.pi * 95e6 * TIME + np.where(late, np.radians(degrees), 0))
    starting_tone = np.where(late, 0.2 * np.cos(2 * np.pi * 97e6 * TIME), 0)
    x = stepping_tone + starting_tone
    assert Demodulator(quantise(x)).worst_step(0, 95e6) == pytest.approx(degrees, abs=0.2)


def test_a_change_of_frequency_is_not_a_phase_step():
    x = 0.1 * np.cos(2 * np.pi * (95e6 * TIME + 4e3 * np.maximum(TIME - 47e-6, 0)))
    assert Demodulator(quantise(x)).worst_step(0, 95e6) < 0.1


def test_the_measured_light_matches_the_forward_model(calibration):
    frequencies = [np.array([90e6, 93e6]), np.array([110e6])]
    powers = [np.array([0.1, 0.2]), np.array([0.3])]
    axes = (np.sqrt(p) @ np.cos(2 * np.pi * np.outer(f, TIME)) for f, p in zip(frequencies, powers, strict=True))
    tables = calibration.dataset
    light = Demodulator(quantise(*axes)).light(tables, 90e6, 110e6)
    assert light == pytest.approx(forward_model(tables, frequencies, powers)[0, 0], rel=5e-4)
