"""A quantity with a unit is converted or refused, and never loses its unit in silence."""

import numpy as np
import pytest
import xarray as xr

from aodlab import AodlabError, Calibration, Pattern, Segment, Sequence, Tones, fit
from aodlab.atoms import Detector, Trap
from aodlab.base.arguments import number, real_array
from aodlab.patterns import circle, lissajous, polyline, raster

pint = pytest.importorskip("pint")
astropy_units = pytest.importorskip("astropy.units")
Quantity = pint.UnitRegistry().Quantity
pytestmark = pytest.mark.filterwarnings("error::pint.UnitStrippedWarning")


@pytest.mark.parametrize("make", [Quantity, astropy_units.Quantity])
def test_quantities_are_converted_wherever_they_lie(make):
    degrees = make([90.0, 180.0], "deg")
    for value in (degrees, list(degrees), (degrees[0], np.pi)):
        assert real_array("phase", value, "rad") == pytest.approx([np.pi / 2, np.pi])
    assert real_array("phase", [degrees, degrees], "rad")[1] == pytest.approx([np.pi / 2, np.pi])
    assert number("duration", make(200, "us"), unit=" s") == pytest.approx(200e-6)
    assert number("efficiency", make(30, "percent")) == pytest.approx(0.3)


def test_a_quantity_inside_a_data_array_is_converted_and_an_attribute_is_no_quantity():
    assert real_array("frequency", xr.DataArray(Quantity([100.0], "MHz")), "Hz") == [100e6]
    assert real_array("frequency", xr.DataArray([100e6], attrs={"units": "Hz"})) == [100e6]


@pytest.mark.parametrize("make", [Quantity, astropy_units.Quantity])
@pytest.mark.parametrize(("given", "wanted"), [("rad/s", "Hz"), ("um", "Hz"), ("deg", ""), ("mW", ""), ("Hz", "rad")])
def test_a_unit_of_another_kind_is_refused(make, given, wanted):
    with pytest.raises(AodlabError, match="value has the unit"):
        real_array("value", make([1.0, 2.0], given), wanted)


def mhz(value):
    return Quantity(value, "MHz")


def microseconds(value):
    return Quantity(value, "us")


def percent(value):
    return Quantity(value, "percent")


def first_tones(sequence):
    segment = next(iter(sequence))
    return [sequence.duration, *segment.x.frequency.ravel(), *segment.x.efficiency.ravel()]


SPOT = Pattern(Tones(100e6, 0.1), Tones(100e6, 1))
PATH = {"center": mhz(100), "radius": mhz(2), "duration": microseconds(500), "efficiency": percent(30)}
CALLS = {
    "tones": (
        lambda **options: np.concatenate([getattr(Tones(**options), name) for name in options]),
        {"frequency": mhz([99, 101]), "efficiency": percent([10, 20]), "phase": Quantity([0, 90], "deg")},
    ),
    "derivatives": (
        lambda **options: Tones.from_derivatives(**options).frequency,
        {"frequency": mhz([[100]]), "efficiency": percent([10]), "duration": microseconds(10)},
    ),
    "grid": (
        lambda **options: Pattern.grid(3, **options).x.frequency,
        {"spacing": mhz(2), "center": mhz([100, 101]), "efficiency": percent(30)},
    ),
    "shift": (lambda x: SPOT.shifted(x).x.frequency, {"x": mhz(2)}),
    "scale": (lambda factor: SPOT.scaled(factor).efficiency, {"factor": percent(50)}),
    "segment": (lambda duration: Segment(duration, SPOT.x).duration, {"duration": microseconds(5)}),
    "hold": (lambda duration: Sequence.start(SPOT).hold(duration).duration, {"duration": microseconds(5)}),
    "move": (lambda duration: Sequence.start(SPOT).move(SPOT, duration).duration, {"duration": microseconds(5)}),
    "circle": (lambda **options: first_tones(circle(**options)), PATH),
    "lissajous": (lambda **options: first_tones(lissajous(**options)), PATH | {"phase": Quantity(90, "deg")}),
    "polyline": (
        lambda **options: first_tones(polyline(**options)),
        {"points": mhz([[99, 99], [101, 101]]), "duration": microseconds(100), "efficiency": percent(30)},
    ),
    "raster": (
        lambda **options: first_tones(raster(np.eye(4), lines=4, **options)),
        {"center": mhz(100), "span": mhz(10), "line_time": microseconds(20), "efficiency": percent(10)},
    ),
    "curves": (
        lambda **options: Calibration.from_curves(**options).reachable(1e6),
        {"frequency": mhz([80, 120]), "alpha_x": percent([80, 90]), "beta_x": percent(80)},
    ),
    "trap": (
        lambda **options: Trap(mass=1.443e-25, wavelength=8e-7, temperature=0, **options).radial_frequency,
        {"depth": Quantity(1, "mK"), "waist": Quantity(1, "um"), "transit": microseconds(2), "efficiency": percent(1)},
    ),
    "detector": (lambda thresholds: Detector([(1, 1)], thresholds).thresholds, {"thresholds": percent([300])}),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_public_call_gives_the_same_result_as_in_si_units_or_refuses_the_unit(name):
    call, quantities = CALLS[name]
    plain = {key: quantity.to_base_units().magnitude for key, quantity in quantities.items()}
    for key, quantity in quantities.items():
        try:
            result = call(**plain | {key: quantity})
        except AodlabError as error:
            assert "has the unit" in str(error)
        else:
            assert np.asarray(result) == pytest.approx(np.asarray(call(**plain)))


def test_samples_in_the_wrong_unit_are_refused():
    samples = {"frequency_x": np.linspace(90e6, 110e6, 50), "efficiency": np.ones(50)}
    with pytest.raises(AodlabError, match="power_x has the unit milliwatt"):
        fit(samples | {"power_x": Quantity(np.full(50, 0.5), "mW")})


@pytest.mark.parametrize("time", [np.timedelta64(5, "ns"), np.array(5, "timedelta64[ns]"), np.timedelta64(5, "us")])
def test_a_numpy_time_does_not_lose_its_unit(time):
    with pytest.raises(AodlabError, match="Give a time in seconds"):
        number("duration", time, unit=" s")
