"""Atoms in the light of the card's samples, compared with closed forms and with fixed reference values."""

from dataclasses import replace

import numpy as np
import pytest

from aodlab import AodlabError, Bench, Engine, MHz, Pattern, Segment, Sequence, Tones, ms, us
from aodlab.atoms import Trap, follow, shortest_move
from aodlab.patterns import plan_transport

BOLTZMANN = 1.380649e-23  # J/K
MICROKELVIN = 1e-6
RUBIDIUM = Trap(
    mass=1.44316e-25, depth=1e-3, efficiency=0.01, waist=1e-6, wavelength=800e-9, transit=2.518 * us, temperature=1e-5
)
RAYLEIGH_RANGE = np.pi * RUBIDIUM.waist**2 / RUBIDIUM.wavelength
RADIAL_OMEGA = np.sqrt(4 * BOLTZMANN * RUBIDIUM.depth / (RUBIDIUM.mass * RUBIDIUM.waist**2))
AXIAL_OMEGA = RADIAL_OMEGA * RUBIDIUM.waist / (np.sqrt(2) * RAYLEIGH_RANGE)
HZ_PER_WAIST = 1 / (np.pi * RUBIDIUM.transit)
TWENTY_MICROMETRES = 2.528 * MHz
SHORT_MOVE = 0.03  # waists
SPOT = Pattern(Tones(100 * MHz, 0.01), Tones(101 * MHz, 1.0))


@pytest.fixture(scope="module")
def engine():
    with Engine() as engine:
        yield engine
        assert engine.latest is None, "Following atoms must play nothing."


def make_move(distance, duration, start=SPOT):
    return Sequence.start(start).move(start.shifted(distance), duration)


@pytest.mark.parametrize(
    ("duration_us", "survival", "heating_uk"), [(300, 1, 0), (150, 1, 3.8), (100, 1, 150), (50, 0, None)]
)
def test_a_move_of_twenty_micrometres_gives_the_reference_survival_and_heating(
    engine, duration_us, survival, heating_uk
):
    data = follow(engine, make_move(TWENTY_MICROMETRES, duration_us * us), RUBIDIUM)
    assert data.survival == pytest.approx(survival, abs=0.005)
    assert data.source == "simulated"
    if survival:
        assert data.heating / MICROKELVIN == pytest.approx(heating_uk, rel=0.15, abs=0.1)
        assert data.x[-1].mean() == pytest.approx(102.528 * MHz, abs=0.1 * HZ_PER_WAIST)


def harmonic_heating(duration, transit):
    """Return the radial and the axial heating, in kelvin, of a harmonic trap by a short minimum-jerk move.

    An acceleration a(t) gives an oscillator the energy m/2 |∫ a exp(iωt) dt|². The sound's transit through the beam
    smooths the motion, which multiplies that by exp(−(ωτ)² / 2).
    """
    time = np.linspace(0, duration, 4001)
    u = time / duration

    def heating(omega, acceleration):
        kick = np.abs(np.trapezoid(acceleration * np.exp(1j * omega * time), time))
        return RUBIDIUM.mass / 2 * kick**2 * np.exp(-((omega * transit) ** 2) / 2) / BOLTZMANN

    radial_acceleration = SHORT_MOVE * RUBIDIUM.waist * (60 * u - 180 * u**2 + 120 * u**3) / duration**2
    # The chirp defocuses only one of the two axes, so the trap's centre moves by half of that defocus.
    waists_per_second = SHORT_MOVE * 30 * u**2 * (1 - u) ** 2 / duration
    axial_shift = RAYLEIGH_RANGE / 2 * transit * waists_per_second
    return heating(RADIAL_OMEGA, radial_acceleration), heating(AXIAL_OMEGA, AXIAL_OMEGA**2 * axial_shift)


@pytest.mark.parametrize(("axes", "duration_us", "transit_us"), [(2, 8, 1), (1, 11, 0.6), (2, 13, 2.518)])
def test_a_short_move_heats_as_a_driven_harmonic_oscillator(axes, duration_us, transit_us):
    radial, axial = harmonic_heating(duration_us * us, transit_us * us)
    expected = radial + axial if transit_us > 1 else radial
    trap = replace(RUBIDIUM, temperature=0.2 * MICROKELVIN, transit=transit_us * us)
    with Engine(Bench.simulated(axes=axes)) as engine:
        sequence = make_move(SHORT_MOVE / (np.pi * trap.transit), duration_us * us, Pattern(*SPOT.axes[:axes]))
        data = follow(engine, sequence, trap, atoms=100)
    assert float(data.heating) == pytest.approx(expected, rel=0.05)


def test_a_stationary_trap_conserves_energy_and_holds_a_cloud_of_the_thermal_size(engine):
    data = follow(engine, Sequence.start(SPOT).hold(1 * ms), RUBIDIUM, atoms=400)
    thermal_energy = RUBIDIUM.temperature / RUBIDIUM.depth
    assert np.abs(data.gain).max() < 1e-3 * RUBIDIUM.depth
    assert data.x.std() / HZ_PER_WAIST == pytest.approx(np.sqrt(thermal_energy / 4), rel=0.08)
    assert data.z.std() / RAYLEIGH_RANGE == pytest.approx(np.sqrt(thermal_energy / 2), rel=0.08)


def test_an_adiabatic_ramp_scales_the_energy_with_the_square_root_of_the_depth(engine):
    data = follow(engine, Sequence.start(SPOT).ramp(0.25, 500 * us, "minimum_jerk"), RUBIDIUM, atoms=400)
    initial_energy = 3 * RUBIDIUM.temperature
    assert data.heating == pytest.approx(-0.5 * initial_energy, rel=0.1)


def test_a_phase_step_close_tones_and_clipping_cause_heating(engine):
    def heating_uk(sequence, trap=RUBIDIUM):
        return float(follow(engine, sequence, trap, atoms=60).heating) / MICROKELVIN

    def make_phase_step(radians):
        return [Segment(20 * us, Tones(100 * MHz, 0.01, phase), SPOT.y) for phase in (0, radians)]

    def hold_pair(gap):
        return Sequence.start(Pattern(Tones([100 * MHz, 100 * MHz + gap], 0.01), SPOT.y)).hold(100 * us)

    assert heating_uk(make_phase_step(0)) < 0.02
    assert heating_uk(make_phase_step(1.0)) > 10
    assert abs(heating_uk(hold_pair(0.2 * MHz))) > 1
    assert abs(heating_uk(hold_pair(1 * MHz))) < 0.05
    # Clipping mixes the outer tones into one that beats with the middle tone at the trap's frequency.
    for level, clips in ((0.02, False), (0.27, True)):
        pattern = Pattern(Tones([90 * MHz, 100 * MHz, 110.1 * MHz], level), SPOT.y)
        assert bool(engine.check(pattern).clipped) == clips
        heats = heating_uk(Sequence.start(pattern).hold(100 * us), replace(RUBIDIUM, efficiency=level)) > 1
        assert heats == clips


def test_survival_is_given_for_each_trap(engine):
    start = Pattern(Tones([90 * MHz, 100 * MHz, 110 * MHz], 0.01), SPOT.y)
    end = Pattern(Tones([90 * MHz, 105 * MHz, 110.1 * MHz], 0.01), SPOT.y)
    data = follow(engine, Sequence.start(start).move(end, 60 * us), RUBIDIUM, atoms=60)
    assert data.trap_survival.values.tolist() == [1, 0, 1]
    assert data.end_x.values == pytest.approx(end.x.frequency)


def test_transport_between_static_traps_succeeds_at_the_traps_pace_but_not_at_the_default_speed(engine):
    sites = Pattern.grid(5, 2, spacing=1.5 * MHz, center=100 * MHz, efficiency=0)
    occupancy = np.array([[1, 0, 0, 0, 1], [0, 1, 0, 1, 0]], bool)
    target = np.array([[0, 0, 1, 0, 0], [0, 1, 0, 0, 0]], bool)

    def find_survivors(plan):
        """Return the final (y, x) of each trap whose atoms survive the plan."""
        data = follow(engine, plan.sequence, RUBIDIUM, atoms=80, static=sites, occupancy=occupancy)
        survived = data.trap_survival.values > 0.9
        return sorted(zip(data.end_y.values[survived].round(), data.end_x.values[survived].round(), strict=True))

    paced = plan_transport(sites, occupancy, target, trap=RUBIDIUM)
    planned_sites = [(sites.y.frequency[y], sites.x.frequency[x]) for y, x in np.argwhere(paced.occupancy)]
    assert find_survivors(paced) == planned_sites
    too_fast = plan_transport(sites, occupancy, target, efficiency=0.01)
    assert len(find_survivors(too_fast)) < 4
    without_spares = plan_transport(sites, occupancy, target, trap=RUBIDIUM, discard=True)
    assert find_survivors(without_spares) == [(99.25 * MHz, 100 * MHz), (100.75 * MHz, 98.5 * MHz)]


def test_shortest_move_gives_the_reference_duration_and_a_shorter_move_heats_too_much(engine):
    max_heating = 3.8 * MICROKELVIN
    durations = shortest_move(RUBIDIUM, TWENTY_MICROMETRES, max_heating)
    shortest = float(durations.sel(profile="minimum_jerk"))
    assert shortest == pytest.approx(150 * us, rel=0.08)
    assert durations.sel(profile="linear") > 3 * shortest
    assert follow(engine, make_move(TWENTY_MICROMETRES, 0.95 * shortest), RUBIDIUM, atoms=200).heating > max_heating


def test_check_gives_the_defocus(engine):
    chirp = Segment(10 * us, Tones([[100 * MHz, 1 * MHz]], 0.1), SPOT.y)
    assert engine.check(chirp).defocus == pytest.approx(1.99, abs=0.01)


def test_implausible_traps_and_impossible_sequences_are_refused(engine):
    for changes, message in (
        ({"mass": 87}, "mass is 87 kg"),
        ({"depth": 1}, "depth is 1 K"),
        ({"temperature": 10}, "below"),
    ):
        with pytest.raises(AodlabError, match=message):
            replace(RUBIDIUM, **changes)
    with pytest.raises(AodlabError, match="pass static"):
        follow(engine, Sequence.start(SPOT.scaled(0)).ramp(SPOT, 20 * us), RUBIDIUM)
    with pytest.raises(AodlabError, match="covers 80 to 122 MHz"):
        follow(engine, make_move(30 * MHz, 100 * us), RUBIDIUM)
