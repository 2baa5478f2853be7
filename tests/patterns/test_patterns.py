"""Patterns, tones, phases, simple steps, paths and rasters."""

import runpy

import numpy as np
import pytest
from helpers import RATE, array, assert_close
from PIL import Image

from aodlab import AodlabError, MHz, Pattern, Segment, Sequence, Tones, render, us
from aodlab.patterns import circle, editing, lissajous, polyline, raster
from aodlab.patterns.phases import narahashi


def test_a_grid_shares_its_total_among_evenly_spaced_spots():
    grid = Pattern.grid(3, 2, spacing=(1 * MHz, 4 * MHz), center=100 * MHz, efficiency=0.6)
    assert grid.x.frequency.tolist() == [99e6, 100e6, 101e6]
    assert grid.y.frequency.tolist() == [98e6, 102e6]
    assert np.outer(grid.x.efficiency, grid.y.efficiency) == pytest.approx(np.full((3, 2), 0.1))
    assert grid.blanked(x=[0]).efficiency == pytest.approx(0.4)


def test_tones_and_sequences_are_immutable():
    frequency = np.array([1e8, 1.1e8])
    tones = Tones(frequency, 0.1)
    frequency[0] = 0
    assert tones.frequency[0] == 1e8
    with pytest.raises(ValueError, match="read-only"):
        tones.frequency[0] = 0
    start = Sequence.start(Pattern(tones))
    assert len(start.hold(us)) == 1
    assert len(start) == 0


@pytest.mark.parametrize(
    ("profile", "shape", "tolerance"),
    [
        ("linear", lambda u: u, 1e-9),
        ("minimum_jerk", lambda u: 10 * u**3 - 15 * u**4 + 6 * u**5, 1e-9),
        ("sine", lambda u: (1 - np.cos(np.pi * u)) / 2, 5e-4),
    ],
)
def test_a_move_follows_its_profile(profile, shape, tolerance):
    move = Sequence.start(array(1)).move(array(1).shifted(MHz), 1.0, profile)
    u = np.linspace(0, 1, 21)
    assert [(move.at(t).x.frequency[0] - 100e6) / MHz for t in u] == pytest.approx(shape(u), abs=tolerance)


@pytest.mark.parametrize(("start", "end"), [(0, 0.4), (0.4, 0), (0.1, 0.5)])
def test_a_linear_ramp_is_linear_in_the_light(start, end):
    ramp = Sequence.start(array(4, start)).ramp(array(4, end), 1.0)
    assert [ramp.at(t).efficiency for t in (0, 0.25, 1)] == pytest.approx([start, 0.75 * start + 0.25 * end, end])


def test_a_ramp_makes_tones_appear_and_vanish():
    start = Pattern(Tones([90e6, 95e6], 0.2))
    end = Pattern(Tones([95e6, 99e6], 0.4))
    middle = Sequence.start(start).ramp(end, 1.0).at(0.5)
    levels = dict(zip(middle.x.frequency, middle.x.efficiency, strict=True))
    assert levels == pytest.approx({90e6: 0.1, 95e6: 0.3, 99e6: 0.2})


def test_derivatives_become_a_series_in_u():
    tones = Tones.from_derivatives([[1e8, 2e11, 6e15]], [[0.1, 1e4]], 10 * us)
    assert tones.frequency[0] == pytest.approx([1e8, 2e6, 3e5])
    assert tones.efficiency[0] == pytest.approx([0.1, 0.1])


def test_narahashi_phases_are_assigned_in_order_of_frequency():
    assert narahashi(np.array([4.0, 1, 3, 2])) == pytest.approx([0, 0, 2 * np.pi / 3, 0])


def fourth_moment(pattern):
    """Return the mean of |A|⁴ over the squared mean of |A|², for the envelope A of the x tones."""
    t = np.arange(20_000)[:, None] * 5e-9
    tones = pattern.x
    phasors = np.sqrt(tones.efficiency) * np.exp(1j * (2 * np.pi * tones.frequency * t + tones.phase))
    power = np.abs(phasors.sum(axis=1)) ** 2
    return np.mean(power**2) / np.mean(power) ** 2


@pytest.mark.parametrize("irregular", [False, True])
def test_optimised_phases_flatten_the_envelope(irregular):
    random = np.random.default_rng(1)
    frequency = np.sort(random.uniform(90e6, 100e6, 50)) if irregular else 82e6 + 0.75e6 * np.arange(50)
    pattern = Pattern(Tones(frequency, random.uniform(0.003, 0.01, 50)))
    assert fourth_moment(pattern.with_phases("optimised")) < 0.95 * fourth_moment(pattern.with_phases("narahashi"))


def test_steering_reaches_the_new_phases_with_no_step():
    scrambled = Pattern(Tones(90e6 + 1e6 * np.arange(11), 0.002, np.random.default_rng(0).uniform(0, 6, 11)), raw=True)
    steered = render(Sequence.start(scrambled).hold(10 * us).steer("optimised", 100 * us).hold(10 * us), None)[:, 0]
    expected = render(Sequence.start(scrambled.with_phases("optimised")).hold(10 * us), None)[:, 0]
    assert np.mean((steered[-7000:] / 1e3) ** 4) == pytest.approx(np.mean((expected / 1e3) ** 4), rel=2e-3)
    assert np.mean((steered[:7000] / 1e3) ** 4) > 1.2 * np.mean((expected / 1e3) ** 4)
    # A phase step would spread power between the tones, which lie on whole MHz.
    spectrum = np.abs(np.fft.rfft(steered * np.blackman(len(steered))))
    frequency = np.fft.rfftfreq(len(steered), 1 / RATE)
    distance_to_tone = np.abs((frequency + 0.5e6) % 1e6 - 0.5e6)
    assert spectrum[distance_to_tone > 0.2e6].max() < 1e-4 * spectrum.max()


def test_steering_to_the_phases_that_play_changes_nothing(calibration):
    start = Sequence.start(array()).hold(1.234 * us)
    steered = render(start.steer("narahashi", 20 * us), calibration)
    held = render(start.hold(20 * us), calibration)
    assert_close(steered, held, still=True)


def spot_position(path, time):
    return [tones.frequency[0] for tones in path.at(time).axes]


def test_a_lissajous_figure_follows_its_curve():
    path = lissajous(center=100e6, radius=(5e6, 4e6), turns=(3, 2), duration=1.0, efficiency=0.2)
    for t in np.linspace(0, 1, 37):
        expected = [100e6 + 5e6 * np.cos(6 * np.pi * t), 100e6 + 4e6 * np.sin(4 * np.pi * t)]
        assert spot_position(path, t) == pytest.approx(expected, abs=1)


def test_a_circle_follows_its_curve():
    path = circle(center=(99e6, 101e6), radius=5e6, duration=1.0, efficiency=0.2)
    for t in np.linspace(0, 1, 37):
        expected = [99e6 + 5e6 * np.cos(2 * np.pi * t), 101e6 + 5e6 * np.sin(2 * np.pi * t)]
        assert spot_position(path, t) == pytest.approx(expected, abs=1)


def test_a_polyline_divides_its_duration_by_length():
    path = polyline([(90e6, 90e6), (93e6, 94e6), (93e6, 109e6)], duration=4.0, efficiency=0.2)
    assert [segment.duration for segment in path] == pytest.approx([1, 3])
    assert path.at(2).efficiency == pytest.approx(0.2)


def test_a_raster_keeps_grey_levels_and_puts_the_top_row_highest(tmp_path):
    grey = np.array([[255, 0, 51], [102, 102, 0]], np.uint8)
    Image.fromarray(grey).save(tmp_path / "picture.png")
    lines = raster(tmp_path / "picture.png", center=100e6, span=10e6, lines=3, efficiency=0.12)
    light = np.array([line.x.efficiency * line.y.efficiency for line in lines])
    brightest_row = 255 + 51
    assert light == pytest.approx(grey * 0.12 / brightest_row)
    assert [line.y.frequency[0] for line in lines] == [102.5e6, 97.5e6]


def light_per_column(pattern):
    return pattern.x.efficiency / pattern.x.efficiency.sum() * pattern.efficiency


@pytest.mark.parametrize(
    "pattern", [array(4).blanked([1]), Pattern(Tones([9e7, 1e8, 1.03e8], [0.1, 0.2, 0.3]), trim=((1, 1.1, 1),))]
)
def test_the_python_source_of_a_pattern_rebuilds_it(pattern, tmp_path):
    (tmp_path / "made.py").write_text(f"from aodlab import *\npattern = {editing.python_source(pattern)}")
    rebuilt = runpy.run_path(tmp_path / "made.py")["pattern"]
    assert rebuilt.x.frequency == pytest.approx(pattern.x.frequency)
    assert rebuilt.trim == pattern.trim
    assert light_per_column(rebuilt) == pytest.approx(light_per_column(pattern))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Tones([1e8, np.nan], 0.1), "Tone 1 has the frequency nan"),
        (lambda: Tones([1e8], [np.inf]), "efficiency inf; it must be finite"),
        (lambda: Tones(np.full(1025, 1e8), 0), "1,025 tones on one axis; the limit is 1,024"),
        (lambda: Tones(np.ones((2, 7)), 0), "K from 1 to 6"),
        (lambda: Tones([1e8, 2e8], [0.1]), "2 frequencies but 1"),
        (lambda: Tones(["101"], 0.1), "real numbers"),
        (lambda: Tones([1e8 + 1j], 0.1), "real numbers"),
        (lambda: Segment(-1, array().x), "is -1 s; it must be above 0"),
        (lambda: Pattern(Tones([[1e8, 1e6]], 0.1)), "stands still"),
        (lambda: Pattern.grid(2.5, 2, spacing=1, center=1, efficiency=1), "whole number"),
        (lambda: Sequence.start(array(2)).move(array(3), us), "2 × 2 to 3 × 3"),
        (lambda: Sequence.start(array()).move(array(), us, "minimum jerk"), "Did you mean 'minimum_jerk'"),
        (lambda: Sequence([Segment(us, array().x), Segment(us, array().x, array().y)]), "y axis"),
    ],
)
def test_an_error_names_the_bad_value(make, message):
    with pytest.raises(AodlabError, match=message):
        make()
