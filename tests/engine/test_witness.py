"""The witness against waveforms written in closed form: it must see what is there, and nothing else."""

import numpy as np
import pytest
from helpers import RATE, forward
from witness import Witness

T = np.arange(70_000) / RATE


def samples(x, y=0):
    return np.rint(32767 * np.stack([x, y + 0 * x], axis=1))


def test_it_recovers_amplitude_and_phase_beside_other_tones():
    x = 0.1 * np.cos(2 * np.pi * 100.37e6 * T + 1) + 0.3 * np.cos(2 * np.pi * 102.37e6 * T)
    witness = Witness(samples(x))
    assert witness.tone(0, 100.37e6)[witness.calm] == pytest.approx(0.1 * np.exp(1j), abs=2e-5)
    assert witness.moving_tone(0, 100.37e6 * T)[witness.calm] == pytest.approx(0.1 * np.exp(1j), abs=2e-5)


@pytest.mark.parametrize("degrees", [0, 1.5, 126])
def test_it_measures_a_step_even_where_another_tone_starts(degrees):
    late = T > 47e-6
    x = 0.1 * np.cos(2 * np.pi * 95e6 * T + np.radians(degrees) * late) + 0.2 * late * np.cos(2 * np.pi * 97e6 * T)
    assert Witness(samples(x)).worst_step(0, 95e6) == pytest.approx(degrees, abs=0.2)


def test_a_change_of_frequency_is_no_step():
    x = 0.1 * np.cos(2 * np.pi * (95e6 * T + 4e3 * np.maximum(T - 47e-6, 0)))
    assert Witness(samples(x)).worst_step(0, 95e6) < 0.1


def test_its_light_is_the_forward_model(calibration):
    frequencies, powers = [np.array([90e6, 93e6]), np.array([110e6])], [np.array([0.1, 0.2]), np.array([0.3])]
    axes = (np.sqrt(p) @ np.cos(2 * np.pi * np.outer(f, T)) for f, p in zip(frequencies, powers, strict=True))
    tables = calibration.dataset
    found = Witness(samples(*axes)).light(tables, 90e6, 110e6)
    assert found == pytest.approx(forward(tables, frequencies, powers)[0, 0], rel=5e-4)
