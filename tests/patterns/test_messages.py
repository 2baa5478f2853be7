"""What warnings, errors and printed summaries tell the user."""

import dataclasses

import numpy as np
import pytest
from helpers import array

from aodlab import AodlabError, AodlabWarning, Calibration, Engine, MHz, Pattern, Sequence, Tones, render, um, us
from aodlab.patterns import circle
from aodlab.synthesis.preview import Preview

FLAT = Calibration.from_curves([80 * MHz, 120 * MHz], 0.9, 0.8, 0.9, 0.8)
TAKE_A_DISTANCE = {
    "shifted": lambda distance: array(3).shifted(x=distance),
    "grid": lambda distance: Pattern.grid(2, 2, spacing=distance, center=100 * MHz, efficiency=0.1),
    "circle": lambda distance: circle(center=100 * MHz, radius=distance, duration=100 * us, efficiency=0.1),
    "reachable": FLAT.reachable,
}


def render_briefly(pattern, calibration=FLAT):
    return render(Sequence.start(pattern).hold(1 * us), calibration)


@pytest.mark.parametrize("name", TAKE_A_DISTANCE)
@pytest.mark.parametrize(
    ("distance", "advice"),
    [(0.5 * um, "divide it by bench.scan"), (3000 * um, "divide it by bench.scan"), (30, r"Did you mean 30 \* MHz")],
)
def test_a_distance_in_the_wrong_unit_gets_the_right_advice(name, distance, advice):
    with pytest.warns(AodlabWarning, match=advice):
        TAKE_A_DISTANCE[name](distance)


@pytest.mark.filterwarnings("error")
def test_a_rounding_error_is_not_taken_for_a_length():
    array(3).shifted(x=8 * np.spacing(122 * MHz))
    FLAT.reachable(0)


def test_only_the_product_of_two_efficiencies_matters():
    first = render_briefly(Pattern(Tones(99 * MHz, 0.5), Tones(103 * MHz, 0.8)))
    second = render_briefly(Pattern(Tones(99 * MHz, 0.1), Tones(103 * MHz, 4)))
    assert np.abs(first.astype(int) - second).max() <= 1


@pytest.mark.parametrize("target", [None, array(3)])
def test_steering_to_no_phases_steers_to_narahashi_phases(target):
    start = Sequence.start(array(3).with_phases("optimised")).hold(1 * us)
    assert np.array_equal(render(start.steer(target), FLAT), render(start.steer("narahashi"), FLAT))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: array(3).blanked(x=np.array([True, False, True])), "indices of the tones, not a boolean mask"),
        (lambda: Engine(when_dry="off"), "'off' is not a valid choice for when_dry. Choose from hold, blank."),
        (lambda: render_briefly(array(3), None), "pass a calibration to render"),
        (lambda: render_briefly(Pattern(Tones(99 * MHz, 0.5))), "request has one axis, but the calibration has two"),
        (lambda: render_briefly(Pattern(Tones(9e7, 30), Tones(9e7, 1))), "3000 % .* to show, submit or check"),
    ],
)
def test_an_error_gives_advice_that_fits_the_call(call, message):
    with pytest.raises(AodlabError, match=message):
        call()


def test_a_large_percentage_has_no_exponent():
    assert "3000 % of the light" in repr(Pattern(Tones(100 * MHz, 30)))


def test_a_preview_prints_as_a_table_with_units():
    preview = Preview(
        200 * us, 0.5, 0, 0.25, closest=2 * MHz, chirp=0.03 * MHz / us, load=0.4, in_time=True, coverage=1
    )
    assert str(preview).splitlines() == [
        "Check of 200 µs",
        "  Peak amplitude  50 %",
        "  rf power        0.250",
        "  Closest tones   2 MHz",
        "  Fastest chirp   0.03 MHz/µs",
        "  Synthesis       takes 40 % of real time",
    ]
    remark = str(dataclasses.replace(preview, in_time=False)).splitlines()[-1]
    assert remark.index("A real stream would underrun") == len("  Peak amplitude  ")
