"""Atoms in the light of the card's samples, against two independent simulations and closed forms."""

from dataclasses import replace

import numpy as np
import pytest

from aodlab import AodlabError, Bench, Engine, MHz, Pattern, Segment, Sequence, Tones, ms, us
from aodlab.atoms import Trap, follow, shortest_move
from aodlab.patterns import plan_transport

K, MICRO = 1.380649e-23, 1e-6
RUBIDIUM = Trap(
    mass=1.44316e-25, depth=1e-3, efficiency=0.01, waist=1e-6, wavelength=800e-9, transit=2.518 * us, temperature=1e-5
)
OMEGA = (4 * K * 1e-3 / (1.44316e-25 * 1e-12)) ** 0.5
WAIST = 1 / (np.pi * 2.518 * us)  # Hz
SPOT = Pattern(Tones(100 * MHz, 0.01), Tones(101 * MHz, 1.0))


@pytest.fixture(scope="module")
def engine():
    with Engine() as made:
        yield made
        assert made.latest is None  # nothing was played


def move(distance, duration, start=SPOT):
    return Sequence.start(start).move(start.shifted(distance), duration)


@pytest.mark.parametrize(
    ("duration", "survival", "heating"), [(300, 1, 0), (150, 1, 3.8), (100, 1, 150), (50, 0, None)]
)
def test_twenty_micrometres_heat_as_other_simulations_say(engine, duration, survival, heating):
    data = follow(engine, move(2.528 * MHz, duration * us), RUBIDIUM)
    assert data.survival == pytest.approx(survival, abs=0.005) and data.source == "simulated"
    if survival:
        assert data.heating / MICRO == pytest.approx(heating, rel=0.15, abs=0.1)
        assert data.x[-1].mean() == pytest.approx(102.528 * MHz, abs=0.1 * WAIST)


def shaken(duration, transit):
    """Kelvin from a move of 0.03 waists: across the beam, and along it, where the lens moves the focus by half."""
    time = np.linspace(0, duration, 4001)
    u = time / duration
    acceleration = 0.03e-6 * (60 * u - 180 * u**2 + 120 * u**3) / duration**2
    rayleigh = np.pi * 1e-12 / 800e-9
    axial = OMEGA * 1e-6 / (2**0.5 * rayleigh)
    focus = rayleigh / 2 * transit * 0.03 * 30 * u**2 * (1 - u) ** 2 / duration
    for omega, push in ((OMEGA, acceleration), (axial, axial**2 * focus)):
        kick = np.abs(np.trapezoid(push * np.exp(1j * omega * time), time))
        yield RUBIDIUM.mass / 2 * kick**2 * np.exp(-((omega * transit) ** 2) / 2) / K


@pytest.mark.parametrize(("axes", "duration", "transit"), [(2, 8, 1), (1, 11, 0.6), (2, 13, 2.518)])
def test_a_short_move_heats_as_the_closed_form_says(axes, duration, transit):
    across, along = shaken(duration * us, transit * us)
    trap = replace(RUBIDIUM, temperature=0.2 * MICRO, transit=transit * us)
    with Engine(Bench.simulated(axes=axes)) as engine:
        sequence = move(0.03 / (np.pi * trap.transit), duration * us, Pattern(*SPOT.axes[:axes]))
        data = follow(engine, sequence, trap, atoms=100)
    assert float(data.heating) == pytest.approx(across + along * (transit > 1), rel=0.05)


def test_a_still_trap_keeps_the_energy_of_a_thermal_cloud(engine):
    data = follow(engine, Sequence.start(SPOT).hold(1 * ms), RUBIDIUM, atoms=400)
    assert np.abs(data.gain).max() < 1e-3 * RUBIDIUM.depth
    assert data.x.std() / WAIST == pytest.approx((0.01 / 4) ** 0.5, rel=0.08)
    assert data.z.std() / (np.pi * 1e-12 / 800e-9) == pytest.approx((0.01 / 2) ** 0.5, rel=0.08)


def test_a_slow_ramp_cools_by_the_root_of_the_depth(engine):
    data = follow(engine, Sequence.start(SPOT).ramp(0.25, 500 * us, "minimum_jerk"), RUBIDIUM, atoms=400)
    assert data.heating == pytest.approx(-0.5 * 3 * RUBIDIUM.temperature, rel=0.1)


def test_a_phase_step_clipping_and_close_tones_are_seen_as_heating(engine):
    def heating(sequence, trap=RUBIDIUM):
        return float(follow(engine, sequence, trap, atoms=60).heating) / MICRO

    def stepped(radians):
        return [Segment(20 * us, Tones(100 * MHz, 0.01, phase), SPOT.y) for phase in (0, radians)]

    assert heating(stepped(0)) < 0.02 and heating(stepped(1.0)) > 10
    pairs = [Pattern(Tones([1e8, 1e8 + gap], 0.01), SPOT.y) for gap in (0.2 * MHz, 1 * MHz)]
    close, apart = (heating(Sequence.start(pair).hold(100 * us)) for pair in pairs)
    assert abs(apart) < 0.05 and abs(close) > 1
    # Clipping mixes the outer tones into one that beats with the middle one, at the trap's frequency.
    for light, clips in ((0.02, False), (0.27, True)):
        three = Pattern(Tones([90 * MHz, 100 * MHz, 110.1 * MHz], light), SPOT.y)
        assert bool(engine.check(three).clipped) == clips
        assert (heating(Sequence.start(three).hold(100 * us), replace(RUBIDIUM, efficiency=light)) > 1) == clips


def test_each_trap_has_its_own_fate(engine):
    row = Pattern(Tones([90 * MHz, 100 * MHz, 110 * MHz], 0.01), SPOT.y)
    there = Pattern(Tones([90 * MHz, 105 * MHz, 110.1 * MHz], 0.01), SPOT.y)
    data = follow(engine, Sequence.start(row).move(there, 60 * us), RUBIDIUM, atoms=60)
    assert data.trap_survival.values.tolist() == [1, 0, 1] and data.end_x.values == pytest.approx(there.x.frequency)


def test_atoms_are_picked_out_of_static_traps_at_the_traps_own_pace_but_not_at_the_usual_one(engine):
    sites = Pattern.grid(5, 2, spacing=1.5 * MHz, center=100 * MHz, efficiency=0)
    atoms, target = (
        np.array([[1, 0, 0, 0, 1], [0, 1, 0, 1, 0]], bool),
        np.array([[0, 0, 1, 0, 0], [0, 1, 0, 0, 0]], bool),
    )

    def fates(**options):
        plan = plan_transport(sites, atoms, target, **options)
        data = follow(engine, plan.sequence, RUBIDIUM, atoms=80, static=sites, occupancy=atoms)
        kept = data.trap_survival.values > 0.9
        return sorted(zip(data.end_y.values[kept].round(), data.end_x.values[kept].round(), strict=True)), plan

    kept, plan = fates(trap=RUBIDIUM)
    assert kept == [(sites.y.frequency[j], sites.x.frequency[i]) for j, i in np.argwhere(plan.occupancy)]
    assert len(fates(efficiency=0.01)[0]) < 4
    assert fates(trap=RUBIDIUM, discard=True)[0] == [(99.25 * MHz, 100 * MHz), (100.75 * MHz, 98.5 * MHz)]


def test_the_shortest_safe_move_is_safe_and_a_shorter_one_is_not(engine):
    durations = shortest_move(RUBIDIUM, 2.528 * MHz, 3.8 * MICRO)
    shortest = float(durations.sel(profile="minimum_jerk"))
    assert shortest == pytest.approx(150 * us, rel=0.08) and durations.sel(profile="linear") > 3 * shortest
    assert follow(engine, move(2.528 * MHz, 0.95 * shortest), RUBIDIUM, atoms=200).heating > 3.8 * MICRO


def test_check_gives_the_defocus(engine):
    assert engine.check(Segment(10 * us, Tones([[1e8, MHz]], 0.1), SPOT.y)).defocus == pytest.approx(1.99, abs=0.01)


def test_slips_are_refused(engine):
    for keys, words in (
        ({"mass": 87}, "mass is 87 kg"),
        ({"depth": 1}, "depth is 1 K"),
        ({"temperature": 10}, "below"),
    ):
        with pytest.raises(AodlabError, match=words):
            replace(RUBIDIUM, **keys)
    with pytest.raises(AodlabError, match="pass static"):
        follow(engine, Sequence.start(SPOT.scaled(0)).ramp(SPOT, 20 * us), RUBIDIUM)
    with pytest.raises(AodlabError, match="covers 80 to 122 MHz"):
        follow(engine, move(30 * MHz, 100 * us), RUBIDIUM)
