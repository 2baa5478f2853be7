"""A plan that is made with a trap harms no atom that it means to keep, as simulated atoms show."""

import math

import numpy as np
import pytest

from aodlab import AodlabError, MHz, Pattern, us
from aodlab.atoms import follow
from aodlab.atoms.trap import rubidium
from aodlab.patterns import plan_transport

TRAP = rubidium(0.004, 2.518 * us)
WAIST = 1 / (math.pi * TRAP.transit)  # Hz


def sites_with_pitch(waists, columns, rows, efficiency=0):
    return Pattern.grid(columns, rows, spacing=waists * WAIST, center=101 * MHz, efficiency=efficiency)


@pytest.mark.parametrize("target", ["...###...", ".... .##. .##. ....", "#.#. ...# .#.."])
@pytest.mark.parametrize("pitch", [3, 4, 6, 16])
def test_kept_atoms_survive_and_spare_ones_leave(engine, pitch, target):
    wanted = np.array([[site == "#" for site in row] for row in target.split()])
    sites = sites_with_pitch(pitch, *wanted.shape[::-1])
    atoms = np.zeros(wanted.shape, bool)
    atoms.flat[np.random.default_rng(pitch).choice(wanted.size, 2 * wanted.sum(), replace=False)] = True
    plan = plan_transport(sites, atoms, wanted, trap=TRAP, discard=True)
    assert (plan.occupancy == wanted).all()

    result = follow(engine, plan.sequence, TRAP, static=sites, occupancy=atoms, atoms=10 * atoms.sum())
    rows, columns = wanted.nonzero()
    x_offsets = result.end_x.values[:, None] - sites.x.frequency[columns]
    y_offsets = result.end_y.values[:, None] - sites.y.frequency[rows]
    is_kept = (np.hypot(x_offsets, y_offsets) < 0.01 * WAIST).any(axis=1)
    assert is_kept.sum() == wanted.sum()
    assert (result.trap_survival[is_kept] == 1).all()
    assert result.trap_heating[is_kept].max() < 20e-6  # The static traps are 200 µK deep.
    assert result.bound[~is_kept[result.trap_of]].mean() <= 0.1


def test_an_atom_that_passes_many_static_traps_is_heated_by_under_one_percent(engine):
    sites = sites_with_pitch(5, 17, 1)
    atoms = np.arange(17) == 0
    plan = plan_transport(sites, atoms, atoms[::-1], trap=TRAP)
    result = follow(engine, plan.sequence, TRAP, static=sites, occupancy=atoms, atoms=30)
    assert result.survival == 1
    assert result.heating < 0.01 * TRAP.depth


def test_a_spare_atom_with_no_safe_place_is_refused():
    sites = sites_with_pitch(3, 3, None)
    with pytest.raises(AodlabError, match="spare atom at 101 MHz cannot be discarded safely"):
        plan_transport(sites, [1, 1, 1], [1, 0, 1], trap=TRAP, discard=True)
    assert plan_transport(sites, [1, 1, 1], [1, 0, 1], trap=TRAP).filled


def test_no_atom_is_released_outside_the_band(calibration):
    sites = sites_with_pitch(3, 3, 1).shifted(y=20.9 * MHz)
    plan = plan_transport(sites, [1, 1, 1], [1, 0, 1], trap=TRAP, discard=True, calibration=calibration)
    assert plan.sequence.end.y.frequency == pytest.approx(121.9 * MHz - 3 * WAIST)


def test_sites_that_are_too_close_for_a_tweezer_are_refused():
    with pytest.raises(AodlabError, match=r"only 2\.00 waists apart"):
        plan_transport(sites_with_pitch(2, 3, 1), [1, 0, 1], [0, 1, 1], trap=TRAP)


def test_tweezers_that_are_dimmer_than_the_trap_move_slowly_enough(engine):
    row = sites_with_pitch(6, 4, 1, efficiency=4 * 0.15 * TRAP.efficiency)
    atoms = [1, 0, 0, 1]
    plan = plan_transport(row, atoms, [0, 1, 1, 0], trap=TRAP, static=False)
    result = follow(engine, plan.sequence, TRAP, occupancy=atoms, atoms=40)
    assert result.survival == 1
    assert result.heating < 1.5e-6  # This is 1 % of these tweezers' depth.
