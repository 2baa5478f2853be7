"""The procedures that measure the temperature and the trap frequency, with simulated atoms and with a lab's own."""

from dataclasses import replace

import numpy as np
import pytest

from aodlab import AodlabError, AodlabWarning, Bench, Engine, MHz, Pattern, kHz, plots, procedures, us
from aodlab.atoms import Trap

BOLTZMANN = 1.380649e-23  # J/K
RUBIDIUM = Trap(
    mass=1.44316e-25, depth=1e-3, efficiency=0.01, waist=1e-6, wavelength=800e-9, transit=2.518 * us, temperature=1e-5
)
RADIAL_FREQUENCY = 98.5 * kHz
TIMES = np.array([0, 10, 20, 30, 45]) * us
FREQUENCIES = np.linspace(80, 120, 21) * kHz


@pytest.fixture(scope="module")
def engine():
    with Engine() as engine:
        yield engine


def ballistic_recapture(time, kelvin, atoms, random):
    """Return which atoms of a harmonic thermal state are bound after a flight, if the light switches at once."""
    speed = np.sqrt(BOLTZMANN * kelvin / RUBIDIUM.mass)
    omegas = 2 * np.pi * np.array([RADIAL_FREQUENCY, RADIAL_FREQUENCY, 17.7 * kHz])
    velocity = random.normal(0, speed, (atoms, 3))
    x, y, z = (random.normal(0, speed / omegas, velocity.shape) + velocity * time).T
    spread = 1 + (z * RUBIDIUM.wavelength / (np.pi * RUBIDIUM.waist**2)) ** 2
    binding = BOLTZMANN * RUBIDIUM.depth / spread * np.exp(-2 * (x**2 + y**2) / (RUBIDIUM.waist**2 * spread))
    return RUBIDIUM.mass / 2 * (velocity**2).sum(axis=1) < binding


def dip(frequencies, centre, depth=0.5):
    return 1 - depth * np.exp(-(((frequencies - centre) / (3 * kHz)) ** 2) / 2)


def fit_dips(engine, survival, atoms=300, **options):
    counts = np.random.default_rng(0).binomial(atoms, 0.95 * survival)
    table = {"frequency": FREQUENCIES, "survival": counts / atoms, "atoms": np.full(len(counts), atoms)}
    return procedures.trap_frequency(engine, RUBIDIUM, table=table, **options)


@pytest.mark.parametrize(("axes", "kelvin"), [(2, 10e-6), (1, 50e-6)])
def test_the_temperature_of_simulated_atoms_is_recovered(axes, kelvin):
    trap = replace(RUBIDIUM, temperature=kelvin)
    with Engine(Bench.simulated(axes=axes)) as engine:
        data = procedures.temperature(engine, trap, times=TIMES, progress=False)
        assert engine.latest is None
    assert float(data.temperature) == pytest.approx(kelvin, rel=0.1)
    assert abs(data.temperature - kelvin) < 3 * data.uncertainty < 0.15 * kelvin
    assert data.reduced_chi_square < 4
    assert data.source == "simulated"
    assert "µK" in plots.figures(data)[0].title.text


@pytest.mark.parametrize(("method", "depth", "harmonic"), [("shake", 1e-3, 1), ("modulate", 0.25e-3, 2)])
def test_the_frequency_of_a_simulated_trap_is_recovered(engine, method, depth, harmonic):
    trap = replace(RUBIDIUM, depth=depth, temperature=depth / 100)
    expected = RADIAL_FREQUENCY * np.sqrt(depth / 1e-3)
    frequencies = harmonic * expected * np.linspace(0.88, 1.14, 16)
    data = procedures.trap_frequency(engine, trap, method=method, frequencies=frequencies, shots=60, progress=False)
    assert float(data.trap_frequency) == pytest.approx(expected, rel=0.02)
    assert abs(data.trap_frequency - expected) < 2 * data.uncertainty
    assert data.resonance < harmonic * expected, "Anharmonicity lowers the resonance."
    assert data.significance > 5


def test_a_modulation_that_the_aods_filter_out_is_refused(engine):
    with pytest.raises(AodlabError, match="Only 1.9% of a modulation at 197 kHz.*method='shake'"):
        procedures.trap_frequency(engine, method="modulate")


def test_the_fit_does_not_lean_on_the_guess_and_its_uncertainty_matches_the_scatter(engine):
    random = np.random.default_rng(0)
    results = []
    for _ in range(40):
        survival = [
            (ballistic_recapture(time, 25e-6, 400, random) & (random.random(400) < 0.9)).mean() for time in TIMES
        ]
        table = {"time": TIMES, "survival": survival, "atoms": [400] * len(TIMES)}
        data = procedures.temperature(engine, RUBIDIUM, table=table, switched_axes=0)
        results.append([data.temperature, data.uncertainty, data.baseline])
    temperatures, uncertainties, baselines = np.array(results).T
    assert temperatures.mean() == pytest.approx(25e-6, rel=0.04)
    assert temperatures.std() == pytest.approx(uncertainties.mean(), rel=0.3)
    assert baselines.mean() == pytest.approx(0.9, abs=0.01)
    assert data.source == "table"
    assert "error" not in data


@pytest.mark.parametrize("summarise", [np.asarray, np.mean])
def test_a_labs_shots_are_interleaved_and_journalled(engine, tmp_path, summarise):
    random = np.random.default_rng(0)
    array = Pattern.grid(2, 2, spacing=2 * MHz, center=100 * MHz, efficiency=0.04)
    releases = []

    def shot(engine, sequence):
        assert engine.pattern.efficiency == pytest.approx(0.04)
        engine.submit(sequence).wait()
        releases.append(sequence.duration - 1 * us)
        has_loaded = len(releases) != 3
        return summarise(ballistic_recapture(releases[-1], 25e-6, 300, random)) if has_loaded else None

    options = {"pattern": array, "switched_axes": 0}
    journal = tmp_path / "shots.csv"
    data = procedures.temperature(engine, RUBIDIUM, times=TIMES, shot=shot, shots=6, journal=journal, **options)
    rounds = np.reshape(releases, (6, -1))
    assert np.sort(rounds) == pytest.approx(np.tile(TIMES, (6, 1)))
    assert np.ptp(rounds[:, 0]) > 0
    assert float(data.temperature) == pytest.approx(25e-6, rel=0.1)
    assert ("reduced_chi_square" in data) == (summarise is np.asarray)
    assert not engine.pattern
    again = procedures.temperature(engine, RUBIDIUM, table=journal, **options)
    assert float(again.temperature) == pytest.approx(float(data.temperature))
    with pytest.raises(AodlabError, match="never overwritten"):
        procedures.temperature(engine, RUBIDIUM, shot=shot, journal=journal)


def test_an_interruption_keeps_the_shots_and_a_blank_stops_the_measurement(engine, tmp_path):
    def interrupt(done, _):
        if done == 7:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        procedures.trap_frequency(
            engine, RUBIDIUM, shot=lambda *_: True, journal=tmp_path / "j.csv", progress=interrupt
        )
    assert len((tmp_path / "j.csv").read_text().splitlines()) == 1 + 7
    with pytest.raises(AodlabError, match="changed or blanked"):
        procedures.temperature(engine, RUBIDIUM, shot=lambda *_: True, progress=lambda *_: engine.blank())


def test_a_dip_in_a_table_is_corrected_for_the_temperature_and_halved_for_modulation(engine):
    data = fit_dips(engine, dip(FREQUENCIES, 91 * kHz), atoms=2000, method="modulate")
    assert float(data.resonance) == pytest.approx(91 * kHz, rel=0.005)
    assert float(data.trap_frequency / data.resonance) == pytest.approx(0.5 / (1 - 9 / 800))
    assert float(data.contrast) == pytest.approx(0.5, abs=0.06)
    assert data.misfit < 0.03


@pytest.mark.parametrize(
    ("survival", "reason"),
    [
        (np.ones(len(FREQUENCIES)), "no single dip"),
        (dip(FREQUENCIES, 121 * kHz), "both sides"),
        (np.where(np.isclose(FREQUENCIES, 90 * kHz), 0.3, 1), "rests on a single frequency"),
    ],
)
def test_a_scan_without_a_resonance_gives_no_frequency_and_says_why(engine, survival, reason):
    with pytest.warns(AodlabWarning, match=reason):
        data = fit_dips(engine, survival)
    assert np.isnan(data.trap_frequency)
    assert "not found" in plots.figures(data)[0].title.text


def test_a_table_of_losses_gives_no_temperature_and_says_why(engine):
    table = {"time": TIMES, "survival": [0.02, 0.05, 0.2, 0.4, 0.6]}
    with pytest.warns(AodlabWarning, match="between 0.02 % and 20 %.*not the loss"):
        assert np.isnan(procedures.temperature(engine, RUBIDIUM, table=table, switched_axes=0).temperature)


@pytest.mark.filterwarnings("ignore:No (temperature|trap frequency) was found")
def test_data_that_show_nothing_give_no_result(engine):
    assert fit_dips(engine, dip(FREQUENCIES, 88 * kHz) * dip(FREQUENCIES, 110 * kHz)).misfit > 0.1
    for level in (0.0, 0.9, 1.0):
        for noise in ({}, {"atoms": [100] * len(TIMES)}):
            table = {"time": TIMES, "survival": [level] * len(TIMES), **noise}
            data = procedures.temperature(engine, RUBIDIUM, table=table, switched_axes=0)
            assert not data.relative_uncertainty < 0.1, table
        table = {"frequency": FREQUENCIES, "survival": np.full(len(FREQUENCIES), level)}
        assert np.isnan(procedures.trap_frequency(engine, RUBIDIUM, table=table).trap_frequency)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [0, 10, 20, 30]}, "times holds 10 s"),
        ({"times": TIMES[:3]}, "4 or more different values"),
        ({"shot": lambda *_: 93}, "shot returned 93"),
        ({"shot": lambda *_: [0.5, 1]}, "True or False for each atom"),
        ({"shot": lambda *_: None, "shots": 1}, "No shot had an atom"),
        ({"shot": print, "table": {}}, "not both"),
        ({"table": {}, "trap": None}, "Pass trap"),
        ({"shot": "nothing"}, "No package provides"),
    ],
)
def test_mistakes_are_refused(engine, options, message):
    with pytest.raises(AodlabError, match=message):
        procedures.temperature(engine, **{"trap": RUBIDIUM, "progress": False, **options})
