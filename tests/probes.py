"""A pattern with one spot that no test moves, so that any phase step or dip in its light shows a fault."""

import pytest
from demodulator import Demodulator
from helpers import uncoupled_calibration

from aodlab import MHz, Pattern, Tones

KEPT = 88.123456 * MHz
ROW = 95.5 * MHz
KEPT_LIGHT = 0.02


def pair(megahertz):
    """Return the kept spot, and a brighter one at this x frequency."""
    return Pattern(Tones([KEPT, megahertz * MHz], [KEPT_LIGHT, 0.1]), Tones(ROW, 1.0))


def assert_kept(rig):
    """Assert that the kept spot has had no phase step and no change of light in anything that the card has played."""
    demodulator = Demodulator(rig.samples)
    assert max(demodulator.worst_step(0, KEPT), demodulator.worst_step(1, ROW)) < 0.2
    assert demodulator.light(uncoupled_calibration().dataset, KEPT, ROW) == pytest.approx(KEPT_LIGHT, rel=3e-3)
