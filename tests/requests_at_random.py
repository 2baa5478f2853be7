"""Random requests that all leave two spots alone, and the witness's verdict on what came of them."""

from dataclasses import replace

import numpy as np
from helpers import uncoupled
from hypothesis import strategies as st
from witness import Witness

from aodlab import Calibration, MHz, Pattern, Sequence, Tones, us

SLOTS = 84.137 * MHz + 3.001 * MHz * np.arange(8)  # where x tones may be
ALWAYS = [2, 5]  # the slots that stay lit
ROW = 90.3 * MHz  # the y tone that stays; another wanders between 105 and 118 MHz
LIGHT = 0.01
TABLES = uncoupled().dataset
# The same AODs, with α shared out differently between the axes.
CALIBRATIONS = [uncoupled(), Calibration(TABLES.assign(alpha_x=TABLES.alpha_x * 1.05, alpha_y=TABLES.alpha_y / 1.05))]
SEEDS = st.integers(0, 2**32)


def modest_phases(random, tones):
    """Any phases whose crest leaves the brightest of these patterns within the card's full scale."""
    amplitude = np.sqrt(tones.efficiency / tones.efficiency.sum())
    beats = np.exp(2j * np.pi * np.outer(np.linspace(0, 1 / (3.001 * MHz), 100), tones.frequency))
    while True:
        phase = random.uniform(0, 6, len(tones))
        if np.abs(beats @ (amplitude * np.exp(1j * phase))).max() < 2:
            return phase


def pattern(random, lit=None, wanderer=None):
    """Some slots lit, some dark and some left out, in any order, with any split of the light between the axes."""
    lit = random.random(len(SLOTS)) < 0.5 if lit is None else np.full(len(SLOTS), lit)
    level = lit * random.uniform(0.5, 1.5, len(SLOTS))
    level[ALWAYS] = 1
    listed = random.permutation(np.flatnonzero((level > 0) | (random.random(len(SLOTS)) < 0.3)))
    split = 10 ** random.uniform(-2, 0)
    rows = [ROW, wanderer or random.uniform(105 * MHz, 118 * MHz)]
    made = Pattern(
        Tones(SLOTS[listed], level[listed] * split), Tones(rows, np.array([1, random.uniform(0.3, 2)]) * LIGHT / split)
    )
    kind = random.choice(["plain", "inherited", "trimmed"], p=[0.6, 0.2, 0.2])
    if kind == "plain":
        return made
    phased = Pattern(*(Tones(t.frequency, t.efficiency, modest_phases(random, t)) for t in made.axes))
    trim = (np.where(np.isin(listed, ALWAYS), 1, 1.1), (1, 0.9))
    return phased.scaled(1) if kind == "inherited" else replace(phased, trim=trim)


def sequence(random, here):
    made = Sequence.start(here)
    for step in random.choice(["hold", "move", "ramp", "drop", "wait", "steer"], random.integers(1, 4)):
        end, seconds = made.end, random.uniform(15, 60) * us
        if step == "move":
            wandered = Tones([ROW, random.uniform(105 * MHz, 118 * MHz)], end.y.efficiency, end.y.phase)
            profile = random.choice(["minimum_jerk", "cruise", "linear"])
            made = made.move(replace(end, y=wandered), 3 * seconds, str(profile))
        elif step in ("ramp", "drop"):
            made = made.ramp(pattern(random, wanderer=end.y.frequency[1]), seconds * (step == "ramp")).hold(15 * us)
        elif step == "wait":
            made = made.wait_for_trigger(15 * us)
        else:
            made = made.hold(seconds) if step == "hold" else made.steer("narahashi", 150 * us)
    return made


def assert_undisturbed(samples, slots=SLOTS):
    """No tone steps by more than 1° while it is lit, and the two spots keep their light to 1 %."""
    witness = Witness(samples)
    if witness.calm.sum() < 100:
        return
    assert witness.calm.mean() > 0.4
    for axis, frequency in [*((0, slot) for slot in slots), (1, ROW)]:
        steps = np.nan_to_num(witness.steps(witness.tone(axis, frequency)))
        assert steps.max() < 1, (
            f"{steps.max():.1f}° at {frequency / MHz} MHz, {witness.time[steps.argmax()] / us:.0f} µs"
        )
    for slot in ALWAYS:
        assert np.abs(witness.light(TABLES, SLOTS[slot], ROW) / LIGHT - 1).max() < 0.01
