"""The engine warns where a jump of the balance would make a lit spot flash, and nowhere else."""

import warnings

import numpy as np
import pytest

from aodlab import AodlabWarning, MHz, Pattern, Sequence, us
from aodlab.patterns import plan_transport

ROW = Pattern.grid(6, 1, spacing=2 * MHz, center=100 * MHz, efficiency=0.06)
PLAIN = Sequence.start(ROW).hold(5 * us)
BALANCED = Sequence.start(ROW.balanced()).hold(5 * us)
RAMP = Sequence.start(ROW).ramp(ROW.balanced(), 200 * us)


@pytest.mark.parametrize(
    ("sequence", "repeat", "place"),
    [
        (BALANCED + PLAIN, 1, "between two steps"),
        (PLAIN.ramp(ROW.balanced(), 0), 1, "between two steps"),
        (PLAIN.ramp(ROW.balanced(), 0).hold(5 * us), 1, "between two steps"),
        (RAMP * 2, 1, "each pass of a repeat"),
        (RAMP, 2, "each lap"),
    ],
)
def test_a_jump_within_a_request_is_warned_of_once(engine, sequence, repeat, place):
    with pytest.warns(AodlabWarning, match=f"The balance jumps .*{place}"):
        engine.submit(sequence, repeat=repeat)
    with warnings.catch_warnings():
        warnings.simplefilter("error", AodlabWarning)
        engine.submit(sequence, repeat=repeat)


def test_a_jump_behind_a_queued_sequence_is_warned_of(engine):
    engine.submit(BALANCED.wait_for_trigger().hold(5 * us))
    with pytest.warns(AodlabWarning, match="joins the one before it"):
        engine.submit(PLAIN)


def test_smooth_changes_and_jumps_without_a_common_spot_are_not_warned_of(engine):
    sites = Pattern.grid(6, 6, spacing=2 * MHz, center=100 * MHz, efficiency=0)
    atoms = np.random.default_rng(0).random((6, 6)) < 0.6
    plan = plan_transport(sites, atoms, np.pad(np.ones((4, 4), bool), 1), speed=0.04 * MHz / us)
    assert len({segment.balance for segment in plan.sequence}) == 3
    with warnings.catch_warnings():
        warnings.simplefilter("error", AodlabWarning)
        engine.submit(BALANCED).wait()
        engine.submit(PLAIN.wait_for_trigger().hold(5 * us))  # It follows a hold, and so gets a lead-in.
        engine.submit(RAMP.ramp(ROW, 200 * us) * 2, repeat=2)
        engine.submit(PLAIN.ramp(0, 5 * us) + BALANCED)
        engine.submit(BALANCED + Sequence.start(ROW.shifted(y=MHz)).hold(5 * us))
        engine.submit(plan.sequence)
