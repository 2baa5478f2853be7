"""Repeated parts, modulation and shaking, from the samples that reach the card."""

import numpy as np
import pytest
from demodulator import Demodulator
from helpers import RATE, assert_close, reference_samples, uncoupled_calibration

from aodlab import AodlabError, AodlabWarning, Bench, Engine, MHz, Pattern, Sequence, Tones, kHz, ms, render, us
from aodlab.core import _native
from aodlab.engine.engine import player_of
from aodlab.patterns.packing import count_samples
from aodlab.patterns.sequence import store_of
from aodlab.patterns.write_out import write_out
from aodlab.synthesis.config import native_program

FLAT = uncoupled_calibration()
TABLES = FLAT.dataset
X = 103.7123 * MHz
Y = 91.3 * MHz
SPOT = Pattern(Tones(X, 0.3), Tones(Y, 1.0))
ARRAY = Pattern.grid(3, 2, spacing=6.1 * MHz, center=100.03 * MHz, efficiency=0.2)
START = Sequence.start(ARRAY)


@pytest.fixture(params=["stream", "replay"])
def engine(request):
    with Engine(Bench.simulated(mode=request.param), FLAT) as engine:
        yield engine


def slots_used(engine):
    return len(player_of(engine).session.device.memory)


def squared_amplitude(samples, frequency):
    """Return a lone tone's squared amplitude at each sample, with no smoothing, from its two neighbours."""
    values = samples / 32767
    return (values[1:-1] ** 2 - values[2:] * values[:-2]) / np.sin(2 * np.pi * frequency / RATE) ** 2


@pytest.mark.parametrize(("depth", "frequency"), [(0.1, 200 * kHz), (0.5, 197.3 * kHz), (1.0, 31.7 * kHz)])
def test_the_light_follows_the_sine(engine, depth, frequency):
    samples = engine.record(Sequence.start(SPOT).modulate(depth, frequency, 12 * ms))
    assert len(samples) == round(round(12 * ms * frequency) / frequency * RATE)
    light = 1.0
    for axis, (name, carrier) in enumerate([("x", X), ("y", Y)]):
        alpha, beta = (np.interp(carrier, TABLES.frequency, TABLES[f"{curve}_{name}"]) for curve in ("alpha", "beta"))
        power = np.maximum(squared_amplitude(samples[:, axis], carrier), 0)
        light = light * alpha * np.sin(np.pi / 2 * np.sqrt(power / beta)) ** 2
    expected = 1 + depth * np.sin(2 * np.pi * frequency * np.arange(1, len(samples) - 1) / RATE)
    assert np.abs(light / 0.3 - expected).max() < 0.004


def test_shaking_follows_the_sine(engine):
    frequency = 98.5 * kHz
    samples = engine.record(Sequence.start(SPOT).shake(frequency, 10 * ms, x=50 * kHz, y=-20 * kHz))
    demodulator = Demodulator(samples, smoothing=0.4 * us)
    attenuation = np.exp(-2 * (np.pi * frequency * demodulator.smoothing) ** 2)
    detuning = [engine.latest.largest_detuning] * 2
    for axis, (carrier, amplitude) in enumerate([(X, 50 * kHz), (Y, -20 * kHz)]):
        phase = np.unwrap(np.angle(demodulator.tone(axis, carrier)))
        shift = np.gradient(phase, demodulator.time) / (2 * np.pi)
        expected = amplitude * attenuation * np.sin(2 * np.pi * frequency * demodulator.time)
        assert np.abs(shift - expected)[demodulator.interior].max() < 0.01 * abs(amplitude) + detuning[axis]


def test_the_kernel_follows_the_reference_through_modulations():
    sequence = START.modulate(0.6, 197.3 * kHz, 20 * us).shake(310 * kHz, 10 * us, x=80 * kHz, y=30 * kHz) * 2
    assert_close(render(sequence, FLAT), reference_samples(sequence, FLAT))


def test_a_repeat_plays_as_if_it_were_written_out(engine):
    out_and_back = START.move(ARRAY.shifted(MHz), 7.3 * us).release(3 * us).move(ARRAY, 5.1 * us)
    inner = out_and_back + out_and_back + out_and_back
    written = START.hold(us) + inner.hold(2 * us) + inner.hold(2 * us)
    repeated = START.hold(us) + (out_and_back * 3).hold(2 * us) * 2
    assert_close(engine.record(repeated), render(written, FLAT) * 1.0)
    assert engine.stats.segments == 1 + 2 * (3 * 3 + 1)


SWAPPED = Pattern(Tones(ARRAY.x.frequency[::-1], ARRAY.x.efficiency), ARRAY.y)
FEWER = Pattern(Tones(ARRAY.x.frequency[:2], ARRAY.x.efficiency[:2]), ARRAY.y)
REPEATS = {
    "modulation": START.modulate(0.2, 197.3 * kHz, 3 * ms),
    "shaking": START.shake(197.3 * kHz, 3 * ms, x=0.1 * MHz),
    "nested": (START.modulate(0.2, 97.3 * kHz, 0.2 * ms).release(3.1 * us) * 30).hold(3.3 * us) * 9,
    "restarting": START.hold(1.3 * us).release(61 * us) * 100,
    "absent": (START.hold(1.3 * us) + Sequence.start(FEWER).hold(2.1 * us)) * 300,
    "new beside playing": (START.hold(1.3 * us) + Sequence.start(FEWER).hold(62.1 * us)) * 100,
    "changing places": START.move(SWAPPED, 5.3 * us, lambda u: u**2) * 101,
    "steering": START.move(SWAPPED, 5.3 * us).steer("narahashi", 10.1 * us) * 100,
}


@pytest.mark.parametrize("name", REPEATS)
def test_skipping_passes_gives_the_phases_that_playing_them_does(name):
    packed = store_of(START.hold(0.7 * us) + REPEATS[name]).packed
    programs = [native_program(form, RATE, None) for form in (packed, write_out(packed, RATE))]
    length = count_samples(packed, RATE)
    assert length == count_samples(write_out(packed, RATE), RATE)
    for samples in [None, length, *np.random.default_rng(0).integers(1, length, 20).tolist()]:
        skipped, played = (_native.ToneState().after(program, samples) for program in programs)
        for axis in (0, 1):
            is_lit = np.array(played.level(axis)) > 0
            error = np.subtract(skipped.phase(axis), played.phase(axis))[is_lit]
            assert np.abs(error - np.rint(error)).max(initial=0) < 1e-7


@pytest.mark.filterwarnings("ignore:The duration is 50000 s")
def test_a_billion_cycles_are_checked_and_queued():
    """This would take hours if anything went through the cycles one by one."""
    sequence = START.modulate(0.1, 20 * kHz, 50_000).release(10 * us)
    with Engine(calibration=FLAT) as engine:
        assert engine.check(sequence).duration == pytest.approx(50_000)
        engine.submit(sequence)
        engine.submit(START.hold(us))
        assert engine.pattern == ARRAY


@pytest.mark.parametrize("frequency", [200 * kHz, 197.3 * kHz])
def test_ten_seconds_of_modulation_loop_on_the_card(frequency):
    with Engine(Bench.simulated(mode="replay"), FLAT) as engine:
        first = engine.submit(START.hold(3.3 * us).modulate(0.1, frequency, 10).release(10 * us).hold(ms))
        second = engine.submit(START.hold(us))
        assert second.wait(60)
        assert slots_used(engine) < 40
        played = second.first_sample - first.first_sample - round(second.gap * RATE)
        assert played == round((10 + 3.3 * us + 10 * us + ms) * RATE)
        assert first.gap == 0


def test_a_looped_repeat_has_no_phase_step_and_keeps_its_timing(replay_rig):
    rig = replay_rig
    flash = Sequence.start(SPOT).hold(9.1 * us).release(1 * us)
    ticket = rig.engine.submit(Sequence.start(SPOT).hold(20.01 * us) + (flash * 2000).hold(20 * us))
    assert rig.finish(ticket)
    samples = rig.samples[round(20.01 * us * RATE) :][: 2000 * 7070].reshape(2000, 7070, 2)
    assert not samples[:, 6370:].any()
    assert np.abs(samples[:, 6360:6370]).max(axis=1).all()
    # From each flash to the next, the phase advances as that of a tone within the frequency tolerance.
    time = (7070 * np.arange(2000)[:, None] + np.arange(6370)) / RATE
    amplitude = (samples[:, :6370, 0] * np.exp(-2j * np.pi * X * time)).mean(axis=1)
    assert np.abs(np.angle(amplitude[1:] / amplitude[:-1])).max() < 2 * np.pi * 1000 * 10.1 * us + 1e-3
    assert 0 < ticket.largest_detuning <= 1000


def test_a_shot_with_a_long_modulation_repeats_on_triggers():
    shot = START.wait_for_trigger().modulate(0.1, 50 * kHz, 2).release(10 * us)
    with Engine(Bench.simulated(mode="replay"), FLAT) as engine:
        for sequence, repeat in [(shot, 3), (shot * 3, False)]:
            ticket = engine.submit(sequence, repeat=repeat)
            for _ in range(3):
                assert ticket.state != "played"
                engine.trigger()
            assert ticket.wait(60)
        assert engine.stats.segments == 6 * (1 + 200_000 + 1)


def test_a_repeat_that_cannot_loop_says_why():
    with Engine(Bench.simulated(mode="replay", frequency_tolerance=0), FLAT) as engine:
        off_grid = Sequence.start(SPOT.shifted(1234.5678)).modulate(0.1, 200 * kHz, 10).ramp(0, us)
        with pytest.raises(AodlabError, match="cannot loop a repeated part.*tolerance of 0 Hz"):
            engine.submit(off_grid)


def test_a_refusal_counts_every_pass_before_the_segment():
    with Engine(calibration=FLAT) as engine, pytest.raises(AodlabError, match="µs into segment 2000; the calib"):
        engine.check(START.hold(us).hold(us) * 1000 + START.shake(10 * kHz, ms, x=20 * MHz))


def test_check_says_how_much_of_a_modulation_reaches_the_atoms():
    """With the paper's transit time of 2.518 µs, exp(−Ω²τ²/4) is 0.088 at 197 kHz and 0.975 at 20 kHz."""
    with Engine() as engine:
        assert engine.check(START.hold(us)).modulation_transfer is None
        slow = engine.check(START.shake(20 * kHz, 0.1 * ms, x=kHz))
        assert slow.modulation_transfer == pytest.approx(0.975, abs=0.001)
        assert "97.5 % reaches the atoms" in str(slow)
        with pytest.warns(AodlabWarning, match="Only 8.8 % of the modulation at 197 kHz reaches the atoms"):
            engine.check(START.modulate(0.1, 197 * kHz, 0.1 * ms) * 2)
