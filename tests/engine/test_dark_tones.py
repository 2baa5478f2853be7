"""A tone that is dark for under 50 µs continues as if it had never been off."""

import numpy as np
import pytest
from demodulator import Demodulator
from helpers import RATE, strongest_frequency, uncoupled_calibration

from aodlab import Bench, Engine, MHz, Pattern, Segment, Sequence, Tones, ms, render, us

FLAT = uncoupled_calibration()
FREQUENCY = 103.7 * MHz
Y = Tones(91.3 * MHz, 1.0)
SPOT = Pattern(Tones(FREQUENCY, 0.3), Y)
PAIR = Pattern(Tones([FREQUENCY, 95.1 * MHz], 0.15), Y)
OTHER = Pattern(Tones(95.1 * MHz, 0.15), Y)
NO_TONES = Tones([], [])


@pytest.fixture(params=["stream", "replay"])
def engine(request):
    with Engine(Bench.simulated(mode=request.param), FLAT) as engine:
        yield engine


def hold(pattern, duration):
    return Sequence.start(pattern).hold(duration)


def phase_change(samples, axis, frequency):
    """Return the degrees by which a tone's phase at the end differs from that of a steady tone."""
    demodulator = Demodulator(samples)
    amplitude = demodulator.tone(axis, frequency)[demodulator.interior]
    assert min(abs(amplitude[0]), abs(amplitude[-1])) > 0.05
    return abs(np.angle(amplitude[-1] / amplitude[0], deg=True))


DARKNESS = {
    "release": lambda duration: Sequence.start(PAIR).release(duration),
    "scaled": lambda duration: hold(PAIR.scaled(0), duration),
    "blanked": lambda duration: hold(PAIR.blanked(x=[0]), duration),
    "absent": lambda duration: hold(OTHER, duration),
    "no tones": lambda duration: Sequence([Segment(duration, NO_TONES, NO_TONES, raw=True)]),
    "elsewhere": lambda duration: hold(PAIR.shifted(3.3 * MHz, 4.1 * MHz), duration),
    "moved while dark": lambda duration: Sequence.start(PAIR.scaled(0)).move(PAIR.scaled(0).shifted(MHz), duration),
    "in pieces": lambda duration: hold(OTHER, duration / 4) * 2 + hold(PAIR.scaled(0), duration / 2),
    "fades": lambda duration: Sequence.start(PAIR).ramp(0, 60.1 * us).hold(duration).ramp(PAIR, 60.1 * us),
}


@pytest.mark.parametrize("duration", [0.52 * us, 49.2 * us])
@pytest.mark.parametrize("kind", DARKNESS)
def test_a_tone_returns_with_the_phase_that_it_would_have_had(engine, kind, duration):
    samples = engine.record(hold(PAIR, 10.1 * us) + DARKNESS[kind](duration) + hold(PAIR, 10 * us))
    for axis, tones in enumerate(PAIR.axes):
        for frequency in tones.frequency:
            assert phase_change(samples, axis, frequency) < 0.1


def test_after_a_longer_darkness_the_tones_start_afresh(engine):
    samples = engine.record(hold(PAIR, 10.1 * us).release(50.1 * us).hold(10 * us))
    assert np.abs(samples[-7000:] - render(hold(PAIR, 10 * us), FLAT)).max() <= 4


@pytest.mark.parametrize("dark", [SPOT.scaled(0), Pattern(Tones(90 * MHz, 0.0), Y)], ids=["dimmed", "absent"])
def test_a_flashing_tone_keeps_its_frequency(engine, dark):
    flash = hold(SPOT, 0.5 * us) + hold(dark, 0.5 * us)
    assert strongest_frequency(engine.record(flash * 5000)[:, 0]) == pytest.approx(FREQUENCY, abs=1000)
    engine.submit(flash, repeat=True).wait(30)
    assert strongest_frequency(engine.tap(round(2 * ms * RATE))[:, 0]) == pytest.approx(FREQUENCY, abs=1000)


def test_the_phase_is_kept_from_one_request_to_the_next(any_rig):
    rig = any_rig
    rig.pace = 0  # No time passes between the requests, so they join exactly.
    parts = [hold(PAIR, 600.1 * us).ramp(0, 0), hold(PAIR.scaled(0), 20.2 * us), hold(PAIR, 50 * us)]
    assert rig.finish(*[rig.engine.submit(part) for part in parts])
    assert phase_change(rig.samples[: round(660 * us * RATE)], 0, FREQUENCY) < 0.1


def test_a_dark_hold_forgets_the_phases_in_both_modes(engine):
    engine.submit(hold(PAIR, 10.1 * us).ramp(0, 0)).wait(30)
    engine.tap(round(100 * us * RATE))
    assert np.abs(engine.record(hold(PAIR, 10 * us)) - render(hold(PAIR, 10 * us), FLAT)).max() <= 4
