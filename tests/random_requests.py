"""Random requests that all leave the same two spots alone, and the check that those spots were not disturbed."""

from dataclasses import replace

import numpy as np
from demodulator import Demodulator
from helpers import uncoupled_calibration
from hypothesis import strategies as st

from aodlab import Calibration, MHz, Pattern, Sequence, Tones, us

SPACING = 3.001 * MHz
COLUMNS = 84.137 * MHz + SPACING * np.arange(8)  # the frequencies that x tones may have
KEPT_COLUMNS = [2, 5]  # the indices of those that are always lit
KEPT_ROW = 90.3 * MHz  # the y tone that never changes
MOVING_ROW_RANGE = (105 * MHz, 118 * MHz)  # of the other y tone
KEPT_EFFICIENCY = 0.01
TABLES = uncoupled_calibration().dataset
# Both calibrations describe the same AODs, but share α out differently between the axes.
CALIBRATIONS = [
    uncoupled_calibration(),
    Calibration(TABLES.assign(alpha_x=TABLES.alpha_x * 1.05, alpha_y=TABLES.alpha_y / 1.05)),
]
SEEDS = st.integers(0, 2**32)


def random_phases(rng, tones):
    """Return random phases with a crest factor so low that even the brightest of these patterns does not clip."""
    amplitude = np.sqrt(tones.efficiency / tones.efficiency.sum())
    one_beat_period = np.linspace(0, 1 / SPACING, 100)
    carriers = np.exp(2j * np.pi * np.outer(one_beat_period, tones.frequency))
    while True:
        phase = rng.uniform(0, 6, len(tones))
        envelope = np.abs(carriers @ (amplitude * np.exp(1j * phase)))
        if envelope.max() < 2:
            return phase


def random_pattern(rng, lit=None, moving_row=None):
    """Return a pattern in which each column is lit, dark or left out, in any order.

    The light is split between the axes at random. `lit` makes all the optional columns lit or all of them dark, and
    `moving_row` fixes the frequency of the second y tone.
    """
    is_lit = rng.random(len(COLUMNS)) < 0.5 if lit is None else np.full(len(COLUMNS), lit)
    level = np.where(is_lit, rng.uniform(0.5, 1.5, len(COLUMNS)), 0.0)
    level[KEPT_COLUMNS] = 1
    is_listed = (level > 0) | (rng.random(len(COLUMNS)) < 0.3)
    listed = rng.permutation(np.flatnonzero(is_listed))
    x_factor = 10 ** rng.uniform(-2, 0)
    rows = [KEPT_ROW, moving_row or rng.uniform(*MOVING_ROW_RANGE)]
    row_levels = np.array([1, rng.uniform(0.3, 2)]) * KEPT_EFFICIENCY / x_factor
    pattern = Pattern(Tones(COLUMNS[listed], level[listed] * x_factor), Tones(rows, row_levels))

    kind = rng.choice(["plain", "inherited", "trimmed"], p=[0.6, 0.2, 0.2])
    if kind == "plain":
        return pattern
    phased = Pattern(*(Tones(tones.frequency, tones.efficiency, random_phases(rng, tones)) for tones in pattern.axes))
    if kind == "inherited":
        return phased.scaled(1)  # A derived pattern's phases apply only to tones that start from darkness.
    x_trim = np.where(np.isin(listed, KEPT_COLUMNS), 1, 1.1)
    return replace(phased, trim=(x_trim, (1, 0.9)))


def random_sequence(rng, start):
    """Return a sequence of one to three random steps from the pattern `start`."""
    sequence = Sequence.start(start)
    for step in rng.choice(["hold", "move", "ramp", "jump", "wait", "steer"], rng.integers(1, 4)):
        end = sequence.end
        seconds = rng.uniform(15, 60) * us
        if step == "hold":
            sequence = sequence.hold(seconds)
        elif step == "move":
            rows = Tones([KEPT_ROW, rng.uniform(*MOVING_ROW_RANGE)], end.y.efficiency, end.y.phase)
            profile = rng.choice(["minimum_jerk", "cruise", "linear"])
            sequence = sequence.move(replace(end, y=rows), 3 * seconds, str(profile))
        elif step in ("ramp", "jump"):
            target = random_pattern(rng, moving_row=end.y.frequency[1])
            sequence = sequence.ramp(target, seconds if step == "ramp" else 0.0).hold(15 * us)
        elif step == "wait":
            sequence = sequence.wait_for_trigger(15 * us)
        else:
            sequence = sequence.steer("narahashi", 150 * us)
    return sequence


def assert_undisturbed(samples):
    """Assert that no tone's phase steps by 1° or more while it is lit, and that the kept spots stay level to 1 %."""
    demodulator = Demodulator(samples)
    if demodulator.settled.sum() < 100:
        return
    assert demodulator.settled.mean() > 0.4
    for axis, frequency in [*((0, column) for column in COLUMNS), (1, KEPT_ROW)]:
        steps = np.nan_to_num(demodulator.phase_steps(demodulator.tone(axis, frequency)))
        assert steps.max() < 1, (
            f"{steps.max():.1f}° at {frequency / MHz} MHz, {demodulator.time[steps.argmax()] / us:.0f} µs"
        )
    for column in COLUMNS[KEPT_COLUMNS]:
        assert np.abs(demodulator.light(TABLES, column, KEPT_ROW) / KEPT_EFFICIENCY - 1).max() < 0.01
