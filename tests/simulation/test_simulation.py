"""The simulated bench against closed forms."""

import numpy as np
import pytest
from helpers import RATE, array
from scipy.special import jv

from aodlab import AodlabError, AodlabWarning, Bench, Engine, MHz, Pattern, Sequence, Tones, procedures, us

QUIET = {"meter_noise": 0, "meter_floor": 0, "meter_offset": 0, "meter_drift": 0}


def sound(optics, *tones):
    """The envelope of tones given as (bin, amplitude)."""
    return sum(a * np.exp(2j * np.pi * k * np.arange(optics.points) / optics.points) for k, a in tones).astype(
        np.complex64
    )


@pytest.mark.parametrize(("amplitude", "delta"), [(0.3, 0), (1, 0), (1, 0.8), (1.4, 2)])
def test_one_tone_follows_the_sinc_squared_law(amplitude, delta):
    optics, g = Bench.simulated().camera.sensor.optics, np.pi / 2 * amplitude
    _, first = optics.diffract(sound(optics, (400, amplitude)), np.full(optics.points, delta))
    assert np.sum(np.abs(first) ** 2) == pytest.approx(
        g**2 / (g**2 + delta**2) * np.sin(np.hypot(g, delta)) ** 2, abs=1e-3
    )


def test_two_tones_without_walk_off_follow_bessel_functions():
    optics = Bench.simulated(walk_off=0).camera.sensor.optics
    _, first = optics.diffract(sound(optics, (500, 0.6), (540, 0.6)), np.zeros(optics.points))
    spectrum = np.abs(np.fft.fft(first, norm="ortho")) ** 2
    found = [spectrum[k - 15 : k + 15].sum() for k in (540, 580, 620)]
    assert found == pytest.approx(jv([1, 3, 5], np.pi * 0.6) ** 2, rel=1e-3)


def test_the_crystal_conserves_power():
    optics, random = Bench.simulated().camera.sensor.optics, np.random.default_rng(0)
    optics.beam = np.full(optics.points, optics.points**-0.5, np.complex64)
    orders = optics.diffract(
        sound(optics, *zip(random.integers(300, 800, 20), random.normal(0, 0.2, 20), strict=True)),
        random.random(optics.points),
    )
    assert (
        sum(np.sum(np.abs(order) ** 2) for order in orders) == pytest.approx(1, abs=1e-4)
        and np.sum(np.abs(orders[1]) ** 2) > 0.3
    )


def test_the_meter_and_the_camera_see_the_same_light_at_the_right_place():
    with Engine(Bench.simulated(**QUIET, full_well=0)) as engine:
        engine.show(Pattern(Tones(111 * MHz, 0.5), Tones(85 * MHz, 0.6), raw=True)).wait()
        image = engine.bench.camera.snap().astype(float)
        assert image.sum() == pytest.approx(engine.bench.power_meter.read(), rel=2e-3)
    place = (np.arange(len(image)) - (len(image) - 1) / 2) * 1.45e-6
    for profile, frequency in ((image.sum(axis=0), 111e6), (image.sum(axis=1), 85e6)):
        near = np.abs(place - place[profile.argmax()]) < 40e-6
        centre = np.average(place[near], weights=profile[near])
        assert centre == pytest.approx((frequency - 101e6) * 3.16e-3 / 42e6, abs=3e-7)
        assert 2 * np.sqrt(np.average((place[near] - centre) ** 2, weights=profile[near])) == pytest.approx(
            11e-6, rel=0.03
        )


def test_the_defaults_are_the_papers_bench():
    frequency = np.meshgrid(*[np.linspace(80e6, 122e6, 43)] * 2)
    assert Bench.simulated().camera.sensor.optics.single_tones(frequency, [0.9, 0.9]).max() == pytest.approx(
        0.92, abs=0.005
    )


def test_a_chirp_defocuses_a_spot_and_pixels_saturate():
    spot = Pattern(Tones(90 * MHz, 0.3), Tones(100 * MHz, 1.0))
    with Engine(Bench.simulated(full_well=0)) as engine, engine.bench.card.stepping():
        camera, camera.exposure = engine.bench.camera, 0
        engine.show(spot).wait()
        sharp = camera.snap()
        engine.submit(Sequence.start(spot).move(spot.shifted(20 * MHz), 65536 / RATE, "linear"), repeat=True).wait()
        # A chirp c widens a Gaussian spot by √(1 + (π c τ²)²), where τ is the beam's waist in time.
        ideal, blur = 9.51**2, 11**2 - 9.51**2
        widening = np.sqrt((ideal * (1 + (np.pi * 20e6 * RATE / 65536 * 2.518e-6**2) ** 2) + blur) / 11**2)
        assert sharp.max() / camera.snap().max() == pytest.approx(widening, rel=0.05)
        camera.full_scale = float(sharp.max()) / 100
        assert camera.snap().max() == np.float32(camera.full_scale)


def test_the_meter_lags_and_its_aperture_blocks():
    with Engine(Bench.simulated(**QUIET, meter_lag=2.0)) as engine:
        meter = engine.bench.power_meter
        engine.show(Pattern(Tones([90e6, 110e6], [0.1, 0.3]), Tones(1e8, 1.0))).wait()
        assert [meter.read() / 0.75 for _ in range(2)] == pytest.approx(0.4 * (1 - np.exp([-0.5, -1])), rel=5e-3)
        meter.aperture = (100e6, 122e6)
        meter.wait(100)
        assert meter.read() / 0.75 == pytest.approx(0.3, rel=5e-3)


def test_the_photodiode_rises_as_sound_crosses_the_beam():
    from scipy.special import erf

    with Engine() as engine:
        seconds, watts = engine.bench.photodiode.trace(
            engine.record(Sequence.start(Pattern(Tones(1e8, 0.02), Tones(1e8, 1.0))).hold(30 * us)), 60
        )
    assert watts / watts[-1] == pytest.approx(((1 + erf(np.sqrt(2) * seconds / 2.518e-6)) / 2) ** 2, abs=0.08)


def test_a_seed_repeats_a_run_and_parameters_are_checked():
    def run(seed):
        with Engine(Bench.simulated(seed=seed)) as engine:
            return procedures.sample(engine, 20, progress=False).efficiency.values.tolist()

    assert run(3) == run(3) != run(4)
    with pytest.raises(AodlabError, match="Did you mean 'walk_off'"):
        Bench.simulated(walkoff=0)


@pytest.mark.parametrize(("band", "rate", "axes"), [((35e6, 65e6), 400e6, 2), ((190e6, 310e6), 1250e6, 1)])
def test_a_bench_in_another_band_comes_calibrated_too(band, rate, axes):
    with Engine(Bench.simulated(band=band, sample_rate=rate, axes=axes)) as engine:
        engine.show(
            Pattern.grid(*[2] * axes, spacing=(band[1] - band[0]) / 2, center=np.mean(band), efficiency=0.4)
        ).wait()
        assert engine.bench.power_meter.read() / 0.75 == pytest.approx(0.4, abs=0.01)
        assert engine.bench.camera.snap().sum() / 0.75 == pytest.approx(0.4, abs=0.02)


def drawn(pattern, powers, angle, mirror):
    """An image of Gaussian spots on a noisy pedestal, and the matrix from frequency to pixel."""
    matrix = 12e-6 * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) @ mirror
    rows, columns = np.mgrid[:420, :460]
    image = np.random.default_rng(0).normal(100, 1, rows.shape)
    for (j, i), power in np.ndenumerate(powers):
        column, row = matrix @ [pattern.x.frequency[i] - 1e8, pattern.y.frequency[j] - 1e8] + [230, 205]
        image += power / (2 * np.pi * 9) * np.exp(-((columns - column) ** 2 + (rows - row) ** 2) / 18)
    image[7, 9] = 60_000  # a hot pixel
    return image, matrix


@pytest.mark.parametrize(
    ("angle", "mirror", "options"),
    [
        (0, np.eye(2), {}),
        (0.3, np.diag([1, -1]), {"flip_y": True}),
        (-0.1, np.array([[0, 1], [-1, 0]]), {"transpose": True, "flip_x": True}),
    ],
)
@pytest.mark.parametrize("ny", [1, 4])
def test_spots_are_found_on_a_turned_or_mirrored_camera(angle, mirror, options, ny):
    pattern = Pattern.grid(7, ny, spacing=3 * MHz, center=1e8, efficiency=0.3).blanked([2])
    powers = np.random.default_rng(1).uniform(3e4, 6e4, (ny, 7)) * (pattern.x.efficiency > 0)
    image, matrix = drawn(pattern, powers, angle, mirror)
    spots = procedures.find_spots(image, pattern, **options)
    assert spots.power.values == pytest.approx(powers, abs=200)
    assert spots.position(104e6, 100e6) == pytest.approx(matrix @ [4e6, 0] + [230, 205], abs=0.1)
    assert spots.frequency(230, 205) == pytest.approx((1e8, 1e8), abs=1e4)


def test_an_image_without_the_grid_is_refused_and_saturation_is_told():
    with pytest.raises(AodlabError, match="no spots"):
        procedures.find_spots(np.random.default_rng(0).normal(100, 3, (200, 200)), array(4))
    small = Pattern.grid(3, 3, spacing=3 * MHz, center=1e8, efficiency=0.3)
    image = drawn(small, np.full((3, 3), 5e4), 0, np.eye(2))[0]
    with pytest.raises(AodlabError, match="of the pattern's 25 lit spots"):
        procedures.find_spots(image, array(5))
    with pytest.warns(AodlabWarning, match="saturated"):
        procedures.find_spots(np.minimum(image, 600), small)
