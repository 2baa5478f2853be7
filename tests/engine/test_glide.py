"""A glide leads from whatever is playing to a pattern, with no phase step and no clipping."""

import numpy as np
import pytest
from demodulator import Demodulator
from helpers import RATE, array, strongest_frequency, uncoupled_calibration

from aodlab import AodlabError, AodlabWarning, Bench, Engine, MHz, Pattern, Sequence, Tones, ms, us
from aodlab.engine.ticket import request_of

UNCOUPLED = uncoupled_calibration()
PAIR = Pattern(Tones([90 * MHz, 100 * MHz], 0.1), Tones(95 * MHz, 1.0))
PEAK_SPEED = 15 / 8  # of a minimum-jerk move, relative to its mean speed


def second_tone_at(frequency):
    return Pattern(Tones([90 * MHz, frequency], 0.1), PAIR.y)


def second_tone_frequency(samples):
    """Return the second x tone's frequency in every microsecond, from the phase of the signal above 95 MHz."""
    spectrum = np.fft.fft(samples[:, 0])
    above_first_tone = np.fft.fftfreq(len(spectrum), 1 / RATE) > 95 * MHz
    analytic_signal = np.fft.ifft(np.where(above_first_tone, spectrum, 0))
    phase = np.unwrap(np.angle(analytic_signal))
    frequency = np.diff(phase[:: round(us * RATE)]) / (2 * np.pi * us)
    return frequency[5:-5]  # The filter rings at both ends.


@pytest.mark.parametrize(("duration", "seconds"), [(None, PEAK_SPEED * 6 / 0.03 * us), (50 * us, 50 * us)])
def test_a_glide_is_a_minimum_jerk_move_of_the_stated_length(tape, duration, seconds):
    with Engine(tape(), UNCOUPLED) as engine:
        engine.show(PAIR)
        engine.bench.card.play(20 * us)
        ticket = engine.glide(second_tone_at(106 * MHz), duration)
        engine.bench.card.play(400 * us)
        assert ticket.wait(0)
        assert engine.pattern == ticket.asked == second_tone_at(106 * MHz)
        assert request_of(ticket).end - ticket.first_sample == round(seconds * RATE)
        path = second_tone_frequency(engine.bench.card.samples)
    assert np.diff(path).max() / us == pytest.approx(PEAK_SPEED * 6 * MHz / seconds, rel=0.03)


LONG_SEQUENCES = {
    "a long hold": lambda: Sequence.start(PAIR).hold(1000),
    "a slow move": lambda: Sequence.start(PAIR).move(second_tone_at(120 * MHz), 60 * ms, "linear"),
    "a trigger wait": lambda: Sequence.start(PAIR).wait_for_trigger().move(second_tone_at(120 * MHz), 10 * us),
    "a loop": lambda: Sequence.start(PAIR).move(second_tone_at(101 * MHz), 80 * us).move(PAIR, 80 * us),
}


@pytest.mark.parametrize("name", LONG_SEQUENCES)
def test_a_glide_starts_from_the_point_that_a_long_sequence_has_reached(tape, name):
    with Engine(tape(), UNCOUPLED) as engine:
        card = engine.bench.card
        busy = engine.submit(LONG_SEQUENCES[name](), repeat=name == "a loop")
        card.play(100 * us)
        with card.eager():
            ticket = engine.glide(second_tone_at(103 * MHz))
        card.play(300 * us)
        assert ticket.wait(0)
        assert busy.wait(0) == (name == "a loop")
        assert not engine.stats.waiting
        samples = card.samples
    demodulator = Demodulator(samples)
    path = second_tone_frequency(samples)
    assert demodulator.worst_step(0, 90 * MHz) < 0.5
    assert demodulator.light(UNCOUPLED.dataset, 90 * MHz, 95 * MHz) == pytest.approx(0.1, rel=5e-3)
    assert np.abs(np.diff(path)).max() < 0.035 * MHz
    assert path[-1] == pytest.approx(103 * MHz, abs=5e3)


def test_a_glide_fades_in_from_darkness_and_holds_even_with_when_dry_blank(tape):
    with Engine(tape(), UNCOUPLED, when_dry="blank") as engine:
        engine.glide(PAIR)
        light = Demodulator(engine.bench.card.play(260 * us)).light(UNCOUPLED.dataset, 90 * MHz, 95 * MHz)
        assert engine.pattern == PAIR
    assert light[0] < 1e-3
    assert np.diff(light).min() > -1e-5
    assert light[-1] == pytest.approx(0.1, rel=2e-3)


def test_a_glide_leads_between_raw_and_modelled_patterns_and_one_and_two_axes(engine):
    raw = Pattern(Tones([90 * MHz, 104 * MHz], [0.02, 0.1]), Tones(95 * MHz, 0.2), raw=True)
    for pattern, frequency in ((PAIR, None), (raw, 104 * MHz), (Pattern(raw.x, raw=True), 104 * MHz), (array(1), 1e8)):
        assert engine.glide(pattern).wait(30)
        assert engine.pattern == pattern
        if frequency is not None:
            assert strongest_frequency(engine.tap()[:, 0]) == pytest.approx(frequency, abs=1e4)


def test_a_refused_glide_leaves_what_is_playing_alone(engine):
    looping = engine.submit(LONG_SEQUENCES["a loop"](), repeat=True)
    with pytest.raises(AodlabError, match="x tone 1 is at 130 MHz"):
        engine.glide(second_tone_at(130 * MHz))
    assert looping.wait(30)
    assert looping.repeating


def test_a_bright_array_is_dimmed_with_a_warning_rather_than_clipped():
    bright = Pattern.grid(50, 50, spacing=0.75 * MHz, center=101 * MHz, efficiency=0.5)
    phased = bright.with_phases("narahashi")
    with Engine() as engine:
        engine.glide(bright).wait(30)
        with pytest.warns(AodlabWarning, match=r"dims every spot to \d+ %"):
            engine.glide(Pattern(*(Tones(t.frequency, t.efficiency, -t.phase) for t in phased.axes))).wait(30)
        assert engine.stats.clipped == 0
        assert engine.glide(bright.shifted(MHz)).wait(30)


def test_a_glide_does_not_hang_on_a_card_that_has_yet_to_start():
    with Engine(Bench.simulated(start="external")) as engine:
        engine.submit(LONG_SEQUENCES["a long hold"]())
        ticket = engine.glide(PAIR)
        engine.bench.card.pulse_start()
        assert ticket.wait(30)
        assert engine.tap().any()
