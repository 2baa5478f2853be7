"""From whatever is playing to a pattern, with no step and no clipping."""

import numpy as np
import pytest
from helpers import RATE, array, strongest, uncoupled
from witness import Witness

from aodlab import AodlabError, AodlabWarning, Bench, Engine, MHz, Pattern, Sequence, Tones, ms, us
from aodlab.engine.ticket import request_of

FLAT = uncoupled()
PAIR = Pattern(Tones([90 * MHz, 100 * MHz], 0.1), Tones(95 * MHz, 1.0))


def with_second_at(frequency):
    return Pattern(Tones([90 * MHz, frequency], 0.1), PAIR.y)


def frequency_of_second(samples):
    """Every microsecond, from the zero crossings of all that lies above 95 MHz."""
    spectrum = np.fft.fft(samples[:, 0])
    phase = np.unwrap(np.angle(np.fft.ifft(spectrum * (np.fft.fftfreq(len(spectrum), 1 / RATE) > 95 * MHz))))
    return (np.diff(phase[::700]) / (2 * np.pi * us))[5:-5]


@pytest.mark.parametrize(("duration", "seconds"), [(None, 1.875 * 6 / 0.03 * us), (50 * us, 50 * us)])
def test_a_glide_is_a_minimum_jerk_move_of_the_stated_length(tape, duration, seconds):
    with Engine(tape(), FLAT) as engine:
        engine.show(PAIR)
        engine.bench.card.play(20 * us)
        ticket = engine.glide(with_second_at(106 * MHz), duration)
        engine.bench.card.play(400 * us)
        assert ticket.wait(0) and engine.pattern == ticket.asked == with_second_at(106 * MHz)
        assert request_of(ticket).end - ticket.first_sample == round(seconds * RATE)
        path = frequency_of_second(engine.bench.card.samples)
    assert np.diff(path).max() / us == pytest.approx(1.875 * 6 * MHz / seconds, rel=0.03)


BUSY = {
    "a long hold": lambda: Sequence.start(PAIR).hold(1000),
    "a slow move": lambda: Sequence.start(PAIR).move(with_second_at(120 * MHz), 60 * ms, "linear"),
    "a trigger wait": lambda: Sequence.start(PAIR).wait_for_trigger().move(with_second_at(120 * MHz), 10 * us),
    "a loop": lambda: Sequence.start(PAIR).move(with_second_at(101 * MHz), 80 * us).move(PAIR, 80 * us),
}


@pytest.mark.parametrize("name", BUSY)
def test_a_glide_takes_over_from_wherever_a_sequence_has_got_to(tape, name):
    with Engine(tape(), FLAT) as engine:
        card = engine.bench.card
        busy = engine.submit(BUSY[name](), repeat=name == "a loop")
        card.play(100 * us)
        with card.eager():
            ticket = engine.glide(with_second_at(103 * MHz))
        card.play(300 * us)
        assert ticket.wait(0) and busy.wait(0) == (name == "a loop") and not engine.stats.waiting
        samples = card.samples
    witness, path = Witness(samples), frequency_of_second(samples)
    assert witness.worst_step(0, 90 * MHz) < 0.5
    assert witness.light(FLAT.dataset, 90 * MHz, 95 * MHz) == pytest.approx(0.1, rel=5e-3)
    assert np.abs(np.diff(path)).max() < 0.035 * MHz and path[-1] == pytest.approx(103 * MHz, abs=5e3)


def test_a_glide_fades_in_from_darkness_and_holds_whatever_happens_when_dry(tape):
    with Engine(tape(), FLAT, when_dry="blank") as engine:
        engine.glide(PAIR)
        light = Witness(engine.bench.card.play(260 * us)).light(FLAT.dataset, 90 * MHz, 95 * MHz)
        assert engine.pattern == PAIR
    assert light[0] < 1e-3 and np.diff(light).min() > -1e-5 and light[-1] == pytest.approx(0.1, rel=2e-3)


def test_a_glide_leads_between_raw_and_modelled_patterns_and_one_and_two_axes(engine):
    raw = Pattern(Tones([90 * MHz, 104 * MHz], [0.02, 0.1]), Tones(95 * MHz, 0.2), raw=True)
    for pattern, frequency in ((PAIR, None), (raw, 104 * MHz), (Pattern(raw.x, raw=True), 104 * MHz), (array(1), 1e8)):
        assert engine.glide(pattern).wait(30) and engine.pattern == pattern
        assert frequency is None or strongest(engine.tap()[:, 0]) == pytest.approx(frequency, abs=1e4)


def test_a_refused_glide_leaves_what_is_playing_alone(engine):
    looping = engine.submit(BUSY["a loop"](), repeat=True)
    with pytest.raises(AodlabError, match="x tone 1 is at 130 MHz"):
        engine.glide(with_second_at(130 * MHz))
    assert looping.wait(30) and looping.repeating


def test_a_bright_array_is_dimmed_rather_than_clipped_and_the_user_is_told():
    bright = Pattern.grid(50, 50, spacing=0.75 * MHz, center=101 * MHz, efficiency=0.5)
    phased = bright.with_phases("narahashi")
    with Engine() as engine:
        engine.glide(bright).wait(30)
        with pytest.warns(AodlabWarning, match=r"dims every spot to \d+ %"):
            engine.glide(Pattern(*(Tones(t.frequency, t.efficiency, -t.phase) for t in phased.axes))).wait(30)
        assert engine.stats.clipped == 0 and engine.glide(bright.shifted(MHz)).wait(30)


def test_a_glide_does_not_hang_on_a_card_that_has_yet_to_start():
    with Engine(Bench.simulated(start="external")) as engine:
        engine.submit(BUSY["a long hold"]())
        ticket = engine.glide(PAIR)
        engine.bench.card.pulse_start()
        assert ticket.wait(30) and engine.tap().any()
