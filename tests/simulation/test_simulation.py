"""The simulated bench agrees with closed-form results."""

import numpy as np
import pytest
from helpers import RATE
from scipy.special import erf, jv

from aodlab import AodlabError, Bench, Engine, MHz, Pattern, Sequence, Tones, procedures, us

NOISELESS_METER = {"meter_noise": 0, "meter_floor": 0, "meter_offset": 0, "meter_drift": 0}

# These are the default bench's values, in SI units.
REFERENCE_POWER = 0.75
PIXEL_PITCH = 1.45e-6
METRES_PER_HZ = 3.16e-3 / 42e6
SPOT_WAIST = 11e-6
DIFFRACTION_LIMITED_WAIST = 9.51e-6
TRANSIT_TIME = 2.518e-6
BLOCK_DURATION = 65536 / RATE


def create_optics(**physics):
    return Bench.simulated(**physics).camera.sensor.optics


def sound_envelope(optics, *tones):
    """Return the envelope across the aperture of tones that are given as (FFT bin, amplitude)."""
    position = np.arange(optics.points) / optics.points
    envelope = sum(amplitude * np.exp(2j * np.pi * fft_bin * position) for fft_bin, amplitude in tones)
    return envelope.astype(np.complex64)


def total_power(field):
    return np.sum(np.abs(field) ** 2)


@pytest.mark.parametrize(("amplitude", "delta"), [(0.3, 0), (1, 0), (1, 0.8), (1.4, 2)])
def test_one_tone_follows_the_sinc_squared_law(amplitude, delta):
    optics = create_optics()
    _, first_order = optics.diffract(sound_envelope(optics, (400, amplitude)), np.full(optics.points, delta))
    g = np.pi / 2 * amplitude
    expected = g**2 / (g**2 + delta**2) * np.sin(np.hypot(g, delta)) ** 2
    assert total_power(first_order) == pytest.approx(expected, abs=1e-3)


def test_two_tones_without_walk_off_follow_bessel_functions():
    optics = create_optics(walk_off=0)
    _, first_order = optics.diffract(sound_envelope(optics, (500, 0.6), (540, 0.6)), np.zeros(optics.points))
    spectrum = np.abs(np.fft.fft(first_order, norm="ortho")) ** 2
    tone_and_ghosts = [spectrum[fft_bin - 15 : fft_bin + 15].sum() for fft_bin in (540, 580, 620)]
    assert tone_and_ghosts == pytest.approx(jv([1, 3, 5], np.pi * 0.6) ** 2, rel=1e-3)


def test_the_crystal_conserves_power():
    optics = create_optics()
    optics.beam = np.full(optics.points, optics.points**-0.5, np.complex64)
    random = np.random.default_rng(0)
    tones = zip(random.integers(300, 800, 20), random.normal(0, 0.2, 20), strict=True)
    zeroth_order, first_order = optics.diffract(sound_envelope(optics, *tones), random.random(optics.points))
    assert total_power(zeroth_order) + total_power(first_order) == pytest.approx(1, abs=1e-4)
    assert total_power(first_order) > 0.3


def test_the_camera_agrees_with_the_meter_and_shows_a_spot_at_the_right_place_and_size():
    with Engine(Bench.simulated(**NOISELESS_METER, full_well=0)) as engine:
        engine.show(Pattern(Tones(111 * MHz, 0.5), Tones(85 * MHz, 0.6), raw=True)).wait()
        image = engine.bench.camera.snap().astype(float)
        assert image.sum() == pytest.approx(engine.bench.power_meter.read(), rel=2e-3)
    position = (np.arange(len(image)) - (len(image) - 1) / 2) * PIXEL_PITCH
    for profile, frequency in ((image.sum(axis=0), 111e6), (image.sum(axis=1), 85e6)):
        near_spot = np.abs(position - position[profile.argmax()]) < 40e-6
        centre = np.average(position[near_spot], weights=profile[near_spot])
        variance = np.average((position[near_spot] - centre) ** 2, weights=profile[near_spot])
        assert centre == pytest.approx((frequency - 101e6) * METRES_PER_HZ, abs=3e-7)
        assert 2 * np.sqrt(variance) == pytest.approx(SPOT_WAIST, rel=0.03)


def test_the_default_bench_has_the_papers_peak_efficiency():
    frequencies = np.linspace(80e6, 122e6, 43)
    efficiency = create_optics().single_tone_efficiency(np.meshgrid(frequencies, frequencies), [0.9, 0.9])
    assert efficiency.max() == pytest.approx(0.92, abs=0.005)


def test_a_chirp_defocuses_a_spot_and_pixels_saturate():
    spot = Pattern(Tones(90 * MHz, 0.3), Tones(100 * MHz, 1.0))
    sweep = Sequence.start(spot).move(spot.shifted(20 * MHz), BLOCK_DURATION, "linear")

    # A chirp c widens a Gaussian spot by √(1 + (π c τ²)²), where τ is the transit time. The lens's blur is unchanged.
    chirp = 20 * MHz / BLOCK_DURATION
    defocused_waist = DIFFRACTION_LIMITED_WAIST * np.hypot(1, np.pi * chirp * TRANSIT_TIME**2)
    blur_squared = SPOT_WAIST**2 - DIFFRACTION_LIMITED_WAIST**2
    widening = np.sqrt(defocused_waist**2 + blur_squared) / SPOT_WAIST

    with Engine(Bench.simulated(full_well=0)) as engine, engine.bench.card.paused_clock():
        camera = engine.bench.camera
        camera.exposure = 0
        engine.show(spot).wait()
        focused = camera.snap()
        engine.submit(sweep, repeat=True).wait()
        assert focused.max() / camera.snap().max() == pytest.approx(widening, rel=0.05)
        camera.full_scale = float(focused.max()) / 100
        assert camera.snap().max() == np.float32(camera.full_scale)


def test_the_meter_lags_and_its_aperture_blocks_light():
    with Engine(Bench.simulated(**NOISELESS_METER, meter_lag=2.0)) as engine:
        meter = engine.bench.power_meter
        engine.show(Pattern(Tones([90e6, 110e6], [0.1, 0.3]), Tones(1e8, 1.0))).wait()
        readings = [meter.read() / REFERENCE_POWER for _ in range(2)]
        assert readings == pytest.approx(0.4 * (1 - np.exp([-0.5, -1])), rel=5e-3)
        meter.aperture = (100e6, 122e6)
        meter.wait(100)
        assert meter.read() / REFERENCE_POWER == pytest.approx(0.3, rel=5e-3)


def test_the_photodiode_signal_rises_as_sound_crosses_the_beam():
    spot = Pattern(Tones(1e8, 0.02), Tones(1e8, 1.0))
    with Engine() as engine:
        seconds, watts = engine.bench.photodiode.trace(engine.record(Sequence.start(spot).hold(30 * us)), 60)
    rise_of_one_aod = (1 + erf(np.sqrt(2) * seconds / TRANSIT_TIME)) / 2
    assert watts / watts[-1] == pytest.approx(rise_of_one_aod**2, abs=0.08)


def test_a_seed_repeats_a_measurement():
    def measure(seed):
        with Engine(Bench.simulated(seed=seed)) as engine:
            return procedures.sample(engine, 20, progress=False).efficiency.values.tolist()

    assert measure(3) == measure(3) != measure(4)


def test_a_misspelt_physics_keyword_gets_a_suggestion():
    with pytest.raises(AodlabError, match="Did you mean 'walk_off'"):
        Bench.simulated(walkoff=0)


@pytest.mark.parametrize(("band", "rate", "axes"), [((35e6, 65e6), 400e6, 2), ((190e6, 310e6), 1250e6, 1)])
def test_the_packaged_calibration_fits_a_bench_in_another_band(band, rate, axes):
    tone_counts = [2] * axes
    pattern = Pattern.grid(*tone_counts, spacing=(band[1] - band[0]) / 2, center=np.mean(band), efficiency=0.4)
    with Engine(Bench.simulated(band=band, sample_rate=rate, axes=axes)) as engine:
        engine.show(pattern).wait()
        assert engine.bench.power_meter.read() / REFERENCE_POWER == pytest.approx(0.4, abs=0.01)
        assert engine.bench.camera.snap().sum() / REFERENCE_POWER == pytest.approx(0.4, abs=0.02)
