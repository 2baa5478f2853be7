"""Tests every back end against the float64 reference, and the reference against closed forms."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from helpers import RATE, array, assert_close, reference_samples, rippled_calibration, start_python, wait_for_output
from hypothesis import example, given, settings
from hypothesis import strategies as st

from aodlab import AodlabError, AodlabWarning, Calibration, MHz, Pattern, Segment, Sequence, Tones, render, us
from aodlab.core import _native
from aodlab.patterns.profiles import PROFILES, interpolate_series
from aodlab.synthesis import backends, cuda
from aodlab.synthesis.config import SynthesisConfig


class BandAndRate(NamedTuple):
    band: tuple[float, float]
    rate: float


# These differ in the filter bank's hop, its number of sub-bands, and whether it runs at half rate.
BANDS = [
    BandAndRate((80e6, 122e6), 700e6),
    BandAndRate((80e6, 122e6), 625e6),
    BandAndRate((80e6, 122e6), 1250e6),
    BandAndRate((80e6, 122e6), 250e6),
    BandAndRate((35e6, 65e6), 400e6),
    BandAndRate((190e6, 310e6), 1250e6),
    BandAndRate((240e6, 262e6), 700e6),
    BandAndRate((1e6, 4e6), 20e6),
    BandAndRate((5e6, 340e6), 700e6),
]


@pytest.fixture(
    params=["avx512", "avx2", "baseline", "wide", "per-sample", "cuda", pytest.param("real GPU", marks=pytest.mark.gpu)]
)
def backend(request):
    """Return the name of each back end in turn.

    "wide" has the AVX-512 build's 16 lanes in portable code, and "cuda" runs the CUDA source on the CPU.
    """
    if request.param == "real GPU":
        pytest.importorskip("cupy")
        return "cuda"
    if request.param == "cuda":
        request.getfixturevalue("gpu")
    elif request.param not in ("per-sample", *_native.kernels()):
        pytest.skip(f"the {request.param} build is left out, or cannot run here")
    return request.param


def synthesise(segments, calibration, backend, rate=RATE, block=65536, threads=1, first=0, count=None):
    """Render with a new synthesiser. Unlike `render`, this can set the block size and start at any sample."""
    sequence = Sequence(segments)
    config = SynthesisConfig(calibration, rate)
    count = count or sum(round(segment.duration * rate) for segment in sequence)
    samples = np.zeros((count, calibration.axes), np.int16)
    synthesiser = backends.build(backend, threads, calibration.band, rate, block)
    synthesiser.render(config.prepare(sequence).program, config.model, first, block, samples)
    return samples


def random_tones(random, band, count):
    """Return random frequencies and levels. About a tenth of the tones are dark."""
    weights = random.uniform(0.02, 1, count)
    weights[random.random(count) <= 0.1] = 0
    frequencies = random.uniform(*band, count)
    return frequencies, weights / (weights.sum() or 1) * random.uniform(0.02, 0.45)


def random_end(random, band, kind, axis, frequencies, levels):
    """Return the frequencies and levels at which one axis of a segment of this kind ends."""
    new_frequencies, new_levels = random_tones(random, band, len(frequencies))
    max_shift = (band[1] - band[0]) * 10 ** random.uniform(-3, -0.7)
    if kind in ("move", "move and ramp"):
        frequencies = np.clip(frequencies + random.uniform(-max_shift, max_shift, len(frequencies)), *band)
    elif kind in ("chirp", "few samples"):
        frequencies = new_frequencies
    y_stays_lit = random.integers(2) == 1
    if kind in ("ramp", "move and ramp", "few samples"):
        levels = new_levels
    elif kind == "dark":
        levels = levels.copy() if axis == 1 and y_stays_lit else np.zeros_like(levels)
    return frequencies, levels


def random_segments(random, band, rate, axes, tones, kinds):
    """Return one segment of each kind. Each starts where the one before it ended, unless it is a jump."""
    max_samples = min(40_000, 1_000_000 // tones)
    steering_samples = 5000  # A segment steers only if it is longer, and the band has room for the detuning.
    state = [random_tones(random, band, tones)]
    if axes == 2:
        state.append(random_tones(random, band, int(random.choice([1, tones, 1 + tones // 3]))))
    segments = []
    for kind in kinds:
        if kind == "few samples":
            samples = int(random.integers(1, 12))
        else:
            samples = int(np.exp(random.uniform(np.log(100), np.log(max_samples))))
        profile = PROFILES[random.choice(list(PROFILES))]
        segment_axes = []
        for axis, (frequencies, levels) in enumerate(state):
            if kind == "jump":
                count = int(random.choice([len(frequencies), 1 + len(frequencies) // 2]))
                frequencies, levels = random_tones(random, band, count)
            end_frequencies, end_levels = random_end(random, band, kind, axis, frequencies, levels)
            phase = random.uniform(-7, 7, len(frequencies)) if kind == "phases" else None
            segment_axes.append(
                Tones(
                    interpolate_series(frequencies, end_frequencies, profile),
                    interpolate_series(levels, end_levels, profile),
                    phase,
                )
            )
            state[axis] = (end_frequencies, end_levels)
        margin = min(min(frequencies.min() - band[0], band[1] - frequencies.max()) for frequencies, _ in state)
        can_steer = samples > steering_samples and margin > rate / steering_samples
        segments.append(Segment(samples / rate, *segment_axes, steer=kind == "steer" and can_steer))
    return segments


@cache
def random_case(seed, setup, axes, tones, kinds):
    """Return segments, a calibration and the reference waveform. They are cached because the reference is slow."""
    calibration = rippled_calibration(setup.band, axes)
    segments = random_segments(np.random.default_rng(seed), setup.band, setup.rate, axes, tones, kinds)
    return segments, calibration, reference_samples(segments, calibration, setup.rate).astype(np.float32)


STRATEGIES = {
    "seed": st.integers(0, 2**32),
    "setup": st.sampled_from(BANDS),
    "axes": st.sampled_from([1, 2]),
    "tones": st.sampled_from([1, 2, 3, 7, 8, 9, 17, 50, 50, 130, 1024]),
    "block": st.sampled_from([61, 1000, 4096, 8192, 65536]),
    "threads": st.sampled_from([1, 2, 3]),
}
CHANGING_KINDS = ["move", "chirp", "ramp", "move and ramp", "few samples", "jump", "dark", "steer"]


@settings(max_examples=settings().max_examples // 2)
@given(kinds=st.lists(st.sampled_from(["hold", "jump", "phases"]), min_size=1, max_size=3), **STRATEGIES)
def test_still_patterns_and_jumps_are_within_four_lsb(backend, seed, setup, axes, tones, block, threads, kinds):
    segments, calibration, expected = random_case(seed, setup, axes, tones, tuple(kinds))
    assert_close(synthesise(segments, calibration, backend, setup.rate, block, threads), expected, still=True)


@given(kinds=st.lists(st.sampled_from(CHANGING_KINDS), min_size=1, max_size=4), **STRATEGIES)
@example(kinds=["jump", "chirp"], seed=8650070, setup=BANDS[7], axes=2, tones=8, block=4096, threads=1)
@example(kinds=["few samples"], seed=102, setup=BANDS[0], axes=1, tones=1, block=61, threads=1)
@example(kinds=["dark", "ramp"], seed=460631, setup=BANDS[0], axes=2, tones=130, block=61, threads=1)
def test_moves_ramps_and_edges_meet_the_tolerance(backend, seed, setup, axes, tones, block, threads, kinds):
    """The tolerance holds even where light rises from nothing."""
    segments, calibration, expected = random_case(seed, setup, axes, tones, tuple(kinds))
    assert_close(synthesise(segments, calibration, backend, setup.rate, block, threads), expected)


@cache
def rearrangement(profile):
    home = array(50).shifted(-3 * MHz, -3 * MHz)
    destination = home.shifted(5 * MHz, 5 * MHz)
    sequence = Sequence.start(home.scaled(0)).ramp(home, 20 * us, profile).move(destination, 50 * us, profile)
    sequence = sequence.ramp(destination.blanked(range(0, 50, 2)), 10 * us, profile).ramp(0, 3 * us, profile)
    return sequence, reference_samples(sequence, rippled_calibration())


@pytest.mark.parametrize("profile", list(PROFILES))
def test_a_rearrangement_meets_the_tolerance(backend, calibration, profile):
    sequence, expected = rearrangement(profile)
    assert_close(synthesise(sequence, calibration, backend), expected)


@pytest.mark.parametrize("step", [0, 1e3, 0.3 * MHz])
def test_a_few_strong_tones_stay_exact_over_the_longest_tiles(backend, calibration, step):
    """Each tone lies near the edge of a sub-band, where a tile holds the most turns of phase."""
    home = Pattern(Tones([90.2e6, 106.6e6], [0.4, 0.05]), Tones([84.8e6, 117.5e6], [0.05, 0.4]))
    start = Sequence.start(home)
    sequence = start.move(home.shifted(step, step), 100 * us) if step else start.hold(100 * us)
    assert_close(synthesise(sequence, calibration, backend), reference_samples(sequence, calibration), still=not step)


PLAIN_ROW = Pattern.grid(6, 1, spacing=4 * MHz, center=100 * MHz, efficiency=0.2)


@cache
def balanced_cases():
    """Return sequences with their reference waveforms. The random ones have another balance at every join."""
    calibration = rippled_calibration()
    row = PLAIN_ROW.balanced()
    column = Pattern(PLAIN_ROW.y, PLAIN_ROW.x).balanced()
    brightest = row.scaled(0.999 * calibration.reachable(row) / row.efficiency)
    sequences = [
        Sequence.start(row.scaled(0)).ramp(row, 20 * us).move(row.shifted(3 * MHz), 40 * us).ramp(0, 5 * us, "sine"),
        Sequence.start(PLAIN_ROW).ramp(row, 20 * us).ramp(brightest, 30 * us).ramp(column, 10 * us, "cruise"),
        Sequence.start(row.scaled(0.01)).ramp(PLAIN_ROW.scaled(0.01), 10 * us).ramp(row, 0.1 * us),
    ]
    for seed in range(8):
        random = np.random.default_rng(seed)
        kinds = random.choice([kind for kind in CHANGING_KINDS if kind != "steer"], 3)
        segments = random_segments(random, calibration.band, RATE, 2, int(random.choice([2, 9, 40])), kinds)
        ramps = random.choice([-0.9, -0.3, 0, 0.9, 0.9], (3, 2))
        sequences.append([replace(segment, balance=ramp) for segment, ramp in zip(segments, ramps, strict=True)])
    return [(sequence, reference_samples(sequence, calibration)) for sequence in sequences]


def test_balanced_patterns_meet_the_tolerance(backend, calibration):
    for sequence, expected in balanced_cases():
        assert_close(synthesise(sequence, calibration, backend), expected)
    hold = Sequence.start(PLAIN_ROW.balanced()).hold(10 * us)
    assert_close(synthesise(hold, calibration, backend), reference_samples(hold, calibration), still=True)


@cache
def dechirping_case(kind, tones, setup):
    """Return a case with many tones in each sub-band, in random order, that lasts for several whole tiles.

    The tones shift rigidly, stretch, fade, or shift with some "strays" that move at speeds of their own.
    """
    random = np.random.default_rng(tones)
    low, high = setup.band
    start = random.uniform(low + 1 * MHz, high - 3 * MHz, tones)
    # The recurrence is least accurate at multiples of rate / 1024.
    start[:3] = np.round(start[:3] * 1024 / setup.rate) * setup.rate / 1024
    level = random.uniform(0.3, 1, tones) * 0.2 / tones
    end = {
        "shift": start + 1.5 * MHz,
        "stretch": start + (high - start) * 0.03,
        "strays": start + np.where(random.random(tones) < 0.2, random.uniform(0, 2 * MHz, tones), 1 * MHz),
        "fade": start,
    }[kind]
    faded = level * random.uniform(0, 1.2, tones) if kind == "fade" else level
    profile = PROFILES["minimum_jerk"]
    segments = [
        Segment(
            100_000 / setup.rate,
            Tones(interpolate_series(start, end, profile), interpolate_series(level, faded, profile)),
        )
    ]
    calibration = rippled_calibration(setup.band, 1)
    return segments, calibration, reference_samples(segments, calibration, setup.rate).astype(np.float32)


@pytest.mark.parametrize("kind", ["shift", "stretch", "strays", "fade"])
@pytest.mark.parametrize(
    ("tones", "setup"),
    [(24, BANDS[2]), (50, BANDS[1]), (70, BandAndRate((80e6, 122e6), 600e6)), (150, BANDS[3]), (260, BANDS[0])],
)
def test_crowded_sub_bands_meet_the_tolerance_over_the_longest_tiles(backend, kind, tones, setup):
    segments, calibration, expected = dechirping_case(kind, tones, setup)
    assert_close(synthesise(segments, calibration, backend, setup.rate, block=2**17), expected)


SCALED_ARRAYS = {
    "repeats in 8 µs": Pattern.grid(12, 9, spacing=2.75 * MHz, center=101 * MHz, efficiency=0.3),
    "repeats in 35 samples": Pattern(Tones([80 * MHz, 120 * MHz], [0.1, 0.2]), Tones(100 * MHz, 1.0)),
    "never repeats": Pattern.grid(12, 9, spacing=2.7123457 * MHz, center=100.98765 * MHz, efficiency=0.3).blanked([3]),
    "balanced row": PLAIN_ROW.balanced(),
}


@cache
def scaled_case(name, rate):
    """Return ramps and modulations of one still array, among steps that interrupt them, and the reference waveform."""
    pattern = SCALED_ARRAYS[name]
    sequence = Sequence.start(pattern.scaled(0)).ramp(pattern, 40.001 * us).modulate(1.0, 197.3e3, 30 * us)
    sequence = sequence.ramp(pattern.blanked([0]), 3 * us).ramp(0.5, 2 * us).release(1.001 * us).ramp(0.8, 2 * us)
    restarted = Sequence.start(pattern.with_phases("optimised")).ramp(0.7, 2 * us)
    sequence = (sequence.ramp(pattern, 2 * us).ramp(0.9, us) + restarted).ramp(0, 11 * us, "exponential")
    return sequence, reference_samples(sequence, rippled_calibration(), rate)


@pytest.mark.parametrize("name", SCALED_ARRAYS)
@pytest.mark.parametrize(("rate", "block", "threads"), [(700e6, 65536, 2), (700e6, 1001, 1), (400e6, 65536, 1)])
def test_ramps_and_modulations_of_a_still_array_meet_the_tolerance(backend, calibration, name, rate, block, threads):
    sequence, expected = scaled_case(name, rate)
    assert_close(synthesise(sequence, calibration, backend, rate, block, threads, count=len(expected)), expected)


@pytest.mark.parametrize("rate", [700e6, 625e6])
@pytest.mark.parametrize("chirp", [0.02, 0.06, 0.11, 0.2])
def test_two_strong_tones_at_the_edges_of_the_band_meet_the_tolerance_at_any_chirp(backend, calibration, rate, chirp):
    """The short filters droop most there. The chirp is in MHz/µs, and one tone fades meanwhile."""
    start = Pattern(Tones([80 * MHz, 122 * MHz], [0.2, 0.05]), Tones([80 * MHz, 122 * MHz], 0.5))
    distance = chirp * MHz * 50 / 1.875
    end = Pattern(Tones([80 * MHz + distance, 122 * MHz - distance], [0.05, 0.2]), start.y)
    sequence = Sequence.start(start).move(end, 50 * us)
    assert_close(synthesise(sequence, calibration, backend, rate), reference_samples(sequence, calibration, rate))


def test_the_benchmarks_plain_synthesiser_makes_the_tones_that_it_is_given():
    tones = np.array([[0.1, 0.12, 4e-8, 9000, 0.01], [0.7, 0.17, -1e-8, 7000, -0.02]])
    k = np.arange(65536.0)[:, None]
    phase, frequency, chirp, amplitude, slope = tones.T
    expected = ((amplitude + slope * k) * np.cos(2 * np.pi * (phase + frequency * k + chirp * k**2 / 2))).sum(axis=1)
    for kernel in _native.kernels():
        samples = np.zeros(65536, np.int16)
        _native.synthesise_plainly(kernel, tones, samples)
        assert np.abs(samples - expected).max() < 2


@pytest.mark.linux
def test_concurrent_renders_and_a_render_in_a_forked_child_agree(calibration):
    """They must not share the synthesiser that `render` keeps between calls."""
    sequence = Sequence.start(array(9)).move(array(9).shifted(MHz), 100 * us)
    expected = render(sequence, calibration, threads=2)
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda _: render(sequence, calibration, threads=2), range(12)))
    assert all(np.array_equal(result, expected) for result in results)
    code = """
        import os, sys
        from aodlab import *
        hold = Sequence.start(Pattern(Tones([9e7, 1e8], 0.1), raw=True)).hold(1e-4)
        expected = render(hold, None, threads=2)
        if os.fork() == 0:
            sys.exit(int((render(hold, None, threads=2) != expected).any()))
        print(os.wait()[1])
    """
    assert wait_for_output(start_python(code)).split()[-1] == "0"


def test_a_hold_at_the_peak_efficiency_and_a_ramp_to_it_meet_the_tolerance(backend):
    flat = Calibration.from_curves([80 * MHz, 120 * MHz], 0.9, 1.0)
    peak = Pattern(Tones(100 * MHz, 0.9))
    still = Sequence.start(peak).hold(5 * us)
    ramp = Sequence.start(peak.scaled(0.5)).ramp(peak, 30 * us, "minimum_jerk")
    assert_close(synthesise(still, flat, backend), reference_samples(still, flat), still=True)
    assert_close(synthesise(ramp, flat, backend), reference_samples(ramp, flat))


def test_a_narrow_notch_in_the_calibration_is_followed(backend):
    frequency = np.linspace(80 * MHz, 120 * MHz, 1001)
    notched = Calibration.from_curves(frequency, np.where(np.arange(1001) == 503, 0.6, 0.9), 0.8)
    pair = Pattern(Tones([90 * MHz, 99 * MHz], 0.1))
    sequence = Sequence.start(pair).move(pair.shifted(2 * MHz), 20 * us, "linear")
    assert_close(synthesise(sequence, notched, backend), reference_samples(sequence, notched))


def test_a_block_may_contain_any_number_of_segments(backend, calibration):
    segments = [
        Segment(3 / RATE, Tones(90 * MHz + 1e4 * k + np.array([0, 5 * MHz]), 0.1), Tones(100 * MHz, 0.5))
        for k in range(700)
    ]
    assert_close(synthesise(segments, calibration, backend), reference_samples(segments, calibration), still=True)


@pytest.mark.parametrize("segment_count", [1, 5000])
@pytest.mark.parametrize("sweep", [0.0, 3.3e6 / 7])
def test_the_phase_is_accurate_after_a_week(backend, calibration, segment_count, sweep):
    """The last 20 µs of a week of holding, or of slow sweeps up and down, match phases from exact fractions."""
    week = 7 * 86400
    start = np.array([83.123456789e6, 100e6 / 3 * 3.1, 117.7e6])
    start_phases = [0, 1, 2]
    n = round(week * RATE / segment_count)
    tail = 14_000  # samples
    up = np.stack([start, np.full(3, sweep)], axis=1)
    down = np.stack([start + sweep, np.full(3, -sweep)], axis=1)
    legs = [Tones(down if k % 2 else up, 0.1, start_phases if k == 0 else None) for k in range(segment_count)]
    segments = [Segment(n / RATE, tones, tones) for tones in legs]
    actual = synthesise(segments, calibration, backend, first=n * segment_count - tail, count=tail)

    def turns(series, u):
        return Fraction(n) / Fraction(RATE) * (Fraction(series[0]) * u + Fraction(series[1]) * u * u / 2)

    u = Fraction(n - tail, n)
    phases = []
    for tone, start_phase in enumerate(start_phases):
        advance = sum(turns(leg.frequency[tone], 1) for leg in legs[:-1]) + turns(legs[-1].frequency[tone], u)
        phases.append(start_phase + 2 * np.pi * float(advance % 1))
    last = Tones(legs[-1].frequency @ [1, float(u)], 0.1, phases)
    assert_close(actual, reference_samples([Segment(tail / RATE, last, last)], calibration), still=True)


def test_the_reference_is_the_closed_form_for_a_chirp():
    flat = Calibration.from_curves([80 * MHz, 120 * MHz], 0.8, 0.5)
    t = np.arange(7000) / RATE
    amplitude = 32767 * np.sqrt(0.5) * 2 / np.pi * np.arcsin(np.sqrt(0.4 / 0.8))
    expected = amplitude * np.cos(0.3 + 2 * np.pi * (90e6 * t + 0.5 * 1e12 * t**2))
    halves = [Segment(5 * us, Tones([[90e6, 5e6]], 0.4, 0.3)), Segment(5 * us, Tones([[95e6, 5e6]], 0.4))]
    assert np.abs(render(halves, flat, backend="reference")[:, 0] - expected).max() <= 0.501


def test_new_tones_have_the_crest_factor_of_narahashi_phases():
    samples = render([Segment(4 * us, Tones(82e6 + 0.75e6 * np.arange(50), 0.005), raw=True)], None)[:, 0].astype(float)
    assert np.abs(samples).max() / samples.std() == pytest.approx(1.93, abs=0.02)


def test_a_tone_keeps_its_phase_while_others_appear_and_vanish(calibration):
    before = Pattern(Tones([90e6, 100.37e6], 0.01), raw=True)
    after = Pattern(Tones([100.37e6, 110e6, 115e6], 0.01), raw=True)
    samples = render(Sequence.start(before).hold(3.1 * us).ramp(after, 1.3 * us).hold(100 * us), None)[:, 0]
    t = np.arange(len(samples)) / RATE
    assert 2 * np.mean((samples * np.exp(-2j * np.pi * 100.37e6 * t))[-70_000:]) == pytest.approx(3276.7, abs=1)


def test_clipped_samples_saturate_with_a_warning(backend):
    loud = [Segment(2 * us, Tones([90e6, 91e6, 92e6], 0.3, 0.0), raw=True)]
    clipped = (np.abs(np.rint(reference_samples(loud, None))) == 32767).sum()
    with pytest.warns(AodlabWarning, match=f"^{clipped} samples were clipped"):
        assert_close(render(loud, None, backend=backend), reference_samples(loud, None), still=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample_rate": 700}, "samples a second"),
        ({"sample_rate": 200e6}, "above 244 MS/s"),
        ({"backend": "avx"}, "Did you mean 'avx2'"),
        ({"threads": 0}, "from 1 to 64"),
    ],
)
def test_bad_options_are_refused(calibration, options, message):
    with pytest.raises(AodlabError, match=message):
        render(Sequence.start(array()).hold(1 * us), calibration, **options)


def test_auto_trusts_only_a_gpu_that_matches_the_reference(gpu):
    assert backends.resolve("auto") == "cuda"
    cuda.is_usable.cache_clear()
    gpu["corrupt"] = 1
    with pytest.warns(AodlabWarning, match="Using the CPU.*differs from the reference"):
        assert backends.resolve("auto") == _native.kernels()[0]


def test_the_gpu_launches_once_per_block_and_frees_its_memory(gpu, calibration):
    held = gpu["held"]
    sequence = Sequence.start(array(3)).hold(1 * us).move(array(3).shifted(MHz), 2 * us).hold(2 * us)
    synthesise(sequence, calibration, "cuda", block=2048)
    assert (gpu["launches"], gpu["held"]) == (2, held)
