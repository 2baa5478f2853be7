"""Every back end against the float64 reference, and the reference against closed forms."""

import ctypes
import locale
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import standins
from helpers import RATE, array, assert_close, exact, finished, python, rippled
from hypothesis import example, given, settings
from hypothesis import strategies as st

from aodlab import AodlabError, AodlabWarning, Calibration, MHz, Pattern, Segment, Sequence, Tones, render, us
from aodlab.base.platform import preserve_locale
from aodlab.core import _native
from aodlab.patterns.profiles import PROFILES, between
from aodlab.synthesis import backends, cuda
from aodlab.synthesis.config import SynthesisConfig

BANDS = [
    (80e6, 122e6, 700e6),
    (80e6, 122e6, 625e6),
    (80e6, 122e6, 1250e6),
    (80e6, 122e6, 250e6),
    (35e6, 65e6, 400e6),
    (190e6, 310e6, 1250e6),
    (240e6, 262e6, 700e6),
    (1e6, 4e6, 20e6),
    (5e6, 340e6, 700e6),
]


@pytest.fixture(
    params=["avx512", "avx2", "baseline", "wide", "per-sample", "cuda", pytest.param("real GPU", marks=pytest.mark.gpu)]
)
def backend(request):
    """ "wide" is the AVX-512 build's 16 lanes in portable code, and "cuda" the CUDA source run on the CPU."""
    if request.param == "real GPU":
        pytest.importorskip("cupy")
        return "cuda"
    if request.param == "cuda":
        request.getfixturevalue("gpu")
    elif request.param not in ("per-sample", *_native.kernels()):
        pytest.skip(f"the {request.param} build is left out, or cannot run here")
    return request.param


def rendered(segments, calibration, backend, rate=RATE, block=65536, threads=1, first=0, count=None):
    sequence, setting = Sequence(segments), SynthesisConfig(calibration, rate)
    out = np.zeros((count or sum(round(s.duration * rate) for s in sequence), calibration.axes), np.int16)
    synthesiser = backends.build(backend, threads, calibration.band, rate, block)
    synthesiser.render(setting.prepare(sequence).program, setting.model, first, block, out)
    return out


def random_segments(random, band, rate, axes, tones, kinds):
    """Each kind starts where the last ended, but for a jump."""
    budget, segments = min(40_000, 1_000_000 // tones), []

    def fresh(count):
        share = random.uniform(0.02, 1, count) * (random.random(count) > 0.1)
        return random.uniform(*band, count), share / (share.sum() or 1) * random.uniform(0.02, 0.45)

    state = [fresh(tones if axis == 0 else int(random.choice([1, tones, 1 + tones // 3]))) for axis in range(axes)]
    for kind in kinds:
        samples = int(random.integers(1, 12) if kind == "few" else np.exp(random.uniform(np.log(100), np.log(budget))))
        profile, made = PROFILES[random.choice(list(PROFILES))], []
        for axis, (f0, t0) in enumerate(state):
            if kind == "jump":
                f0, t0 = fresh(int(random.choice([len(f0), 1 + len(f0) // 2])))
            (f1, t1), reach = fresh(len(f0)), (band[1] - band[0]) * 10 ** random.uniform(-3, -0.7)
            if kind in ("move", "both"):
                f1 = np.clip(f0 + random.uniform(-reach, reach, len(f0)), *band)
            elif kind not in ("chirp", "few"):
                f1 = f0
            t1 = {"ramp": t1, "both": t1, "few": t1, "dark": t0 * (axis > 0) * random.integers(2)}.get(kind, t0)
            phase = random.uniform(-7, 7, len(f0)) if kind == "phases" else None
            made.append(Tones(between(f0, f1, profile), between(t0, t1, profile), phase))
            state[axis] = f1, t1
        segments.append(
            Segment(
                samples / rate,
                *made,
                steer=kind == "steer"
                and samples > 5000
                and min(f.min() - band[0] for f, _ in state) > rate / 5000 < min(band[1] - f.max() for f, _ in state),
            )
        )
    return segments


@cache
def case(seed, band, axes, tones, kinds):
    """Shared by the back ends, since the reference is the slow part."""
    calibration = rippled(band[:2], axes)
    segments = random_segments(np.random.default_rng(seed), band[:2], band[2], axes, tones, kinds)
    return segments, calibration, exact(segments, calibration, band[2]).astype(np.float32)


SETUPS = {
    "seed": st.integers(0, 2**32),
    "band": st.sampled_from(BANDS),
    "axes": st.sampled_from([1, 2]),
    "tones": st.sampled_from([1, 2, 3, 7, 8, 9, 17, 50, 50, 130, 1024]),
    "block": st.sampled_from([61, 1000, 4096, 8192, 65536]),
    "threads": st.sampled_from([1, 2, 3]),
}
FEW = settings(max_examples=settings().max_examples // 2)


@FEW
@given(kinds=st.lists(st.sampled_from(["hold", "jump", "phases"]), min_size=1, max_size=3), **SETUPS)
def test_still_patterns_and_jumps_are_within_four_lsb(backend, seed, band, axes, tones, block, threads, kinds):
    segments, calibration, wanted = case(seed, band, axes, tones, tuple(kinds))
    assert_close(rendered(segments, calibration, backend, band[2], block, threads), wanted, still=True)


@given(
    kinds=st.lists(
        st.sampled_from(["move", "chirp", "ramp", "both", "few", "jump", "dark", "steer"]), min_size=1, max_size=4
    ),
    **SETUPS,
)
@example(kinds=["jump", "chirp"], seed=8650070, band=BANDS[7], axes=2, tones=8, block=4096, threads=1)
@example(kinds=["few"], seed=102, band=BANDS[0], axes=1, tones=1, block=61, threads=1)
@example(kinds=["dark", "ramp"], seed=460631, band=BANDS[0], axes=2, tones=130, block=61, threads=1)
def test_moves_ramps_and_edges_meet_the_tolerance(backend, seed, band, axes, tones, block, threads, kinds):
    """Held to the strict tolerance even where light rises from nothing."""
    segments, calibration, wanted = case(seed, band, axes, tones, tuple(kinds))
    assert_close(rendered(segments, calibration, backend, band[2], block, threads), wanted)


@cache
def rearrangement(profile):
    home = array(50).shifted(-3 * MHz, -3 * MHz)
    there = home.shifted(5 * MHz, 5 * MHz)
    sequence = Sequence.start(home.scaled(0)).ramp(home, 20 * us, profile).move(there, 50 * us, profile)
    sequence = sequence.ramp(there.blanked(range(0, 50, 2)), 10 * us, profile).ramp(0, 3 * us, profile)
    return sequence, exact(sequence, rippled())


@pytest.mark.parametrize("profile", list(PROFILES))
def test_a_rearrangement_meets_the_tolerance(backend, calibration, profile):
    sequence, wanted = rearrangement(profile)
    assert_close(rendered(sequence, calibration, backend), wanted)


@pytest.mark.parametrize("step", [0, 1e3, 0.3 * MHz])
def test_a_few_strong_tones_stay_exact_over_the_longest_tiles(backend, calibration, step):
    """Each lies near the edge of a sub-band, where a tile holds the most turns of phase."""
    home = Pattern(Tones([90.2e6, 106.6e6], [0.4, 0.05]), Tones([84.8e6, 117.5e6], [0.05, 0.4]))
    start = Sequence.start(home)
    sequence = start.move(home.shifted(step, step), 100 * us) if step else start.hold(100 * us)
    assert_close(rendered(sequence, calibration, backend), exact(sequence, calibration), still=not step)


@cache
def crowd(kind, tones, band):
    """Tones in any order across the band, over whole tiles. Some of them may go their own way."""
    random = np.random.default_rng(tones)
    start = random.uniform(band[0] + 1 * MHz, band[1] - 3 * MHz, tones)
    start[:3] = np.round(start[:3] * 1024 / band[2]) * band[2] / 1024  # where a recurrence is least exact
    level = random.uniform(0.3, 1, tones) * 0.2 / tones
    end = {
        "shift": start + 1.5 * MHz,
        "stretch": start + (band[1] - start) * 0.03,
        "strays": start + np.where(random.random(tones) < 0.2, random.uniform(0, 2 * MHz, tones), 1 * MHz),
        "fade": start,
    }[kind]
    faded = level * random.uniform(0, 1.2, tones) if kind == "fade" else level
    profile = PROFILES["minimum_jerk"]
    segments = [Segment(100_000 / band[2], Tones(between(start, end, profile), between(level, faded, profile)))]
    calibration = rippled(band[:2], 1)
    return segments, calibration, exact(segments, calibration, band[2]).astype(np.float32)


@pytest.mark.parametrize("kind", ["shift", "stretch", "strays", "fade"])
@pytest.mark.parametrize(
    ("tones", "band"), [(24, BANDS[2]), (50, BANDS[1]), (70, (80e6, 122e6, 600e6)), (150, BANDS[3]), (260, BANDS[0])]
)
def test_crowded_tones_meet_the_tolerance_over_the_longest_tiles(backend, kind, tones, band):
    segments, calibration, wanted = crowd(kind, tones, band)
    assert_close(rendered(segments, calibration, backend, band[2], block=2**17), wanted)


def test_renders_at_once_and_in_a_forked_child_agree(calibration):
    """They would share the synthesiser that is kept from call to call, if anything let them."""
    sequence = Sequence.start(array(9)).move(array(9).shifted(MHz), 100 * us)
    wanted = render(sequence, calibration, threads=2)
    with ThreadPoolExecutor(3) as pool:
        assert all(
            np.array_equal(one, wanted)
            for one in pool.map(lambda _: render(sequence, calibration, threads=2), range(12))
        )
    code = """
        import os, sys
        from aodlab import *
        hold = Sequence.start(Pattern(Tones([9e7, 1e8], 0.1), raw=True)).hold(1e-4)
        wanted = render(hold, None, threads=2)
        if os.fork() == 0:
            sys.exit(int((render(hold, None, threads=2) != wanted).any()))
        print(os.wait()[1])
    """
    assert finished(python(code)).split()[-1] == "0"


def test_the_very_peak_is_exact_and_can_be_ramped_to(backend):
    flat = Calibration.from_curves([80 * MHz, 120 * MHz], 0.9, 1.0)
    peak = Pattern(Tones(100 * MHz, 0.9))
    still, ramp = (
        Sequence.start(peak).hold(5 * us),
        Sequence.start(peak.scaled(0.5)).ramp(peak, 30 * us, "minimum_jerk"),
    )
    assert_close(rendered(still, flat, backend), exact(still, flat), still=True)
    assert_close(rendered(ramp, flat, backend), exact(ramp, flat))


def test_a_narrow_notch_in_the_calibration_is_followed(backend):
    frequency = np.linspace(80 * MHz, 120 * MHz, 1001)
    notched = Calibration.from_curves(frequency, np.where(np.arange(1001) == 503, 0.6, 0.9), 0.8)
    pair = Pattern(Tones([90 * MHz, 99 * MHz], 0.1))
    sequence = Sequence.start(pair).move(pair.shifted(2 * MHz), 20 * us, "linear")
    assert_close(rendered(sequence, notched, backend), exact(sequence, notched))


def test_a_block_may_hold_any_number_of_edges(backend, calibration):
    segments = [
        Segment(3 / RATE, Tones(90 * MHz + 1e4 * k + np.array([0, 5 * MHz]), 0.1), Tones(100 * MHz, 0.5))
        for k in range(700)
    ]
    assert_close(rendered(segments, calibration, backend), exact(segments, calibration), still=True)


@pytest.mark.parametrize("pieces", [1, 5000])
@pytest.mark.parametrize("sweep", [0.0, 3.3e6 / 7])
def test_phase_holds_after_a_week(backend, calibration, pieces, sweep):
    """The last 20 µs of a week of holding or creeping, against phases from exact fractions."""
    start, n, tail = np.array([83.123456789e6, 100e6 / 3 * 3.1, 117.7e6]), round(7 * 86400 * RATE / pieces), 14_000
    legs = [
        Tones(np.stack([start + sweep * (k % 2), np.full(3, sweep * (-1) ** k)], 1), 0.1, [0, 1, 2] if k == 0 else None)
        for k in range(pieces)
    ]
    found = rendered([Segment(n / RATE, x, x) for x in legs], calibration, backend, first=n * pieces - tail, count=tail)

    def turns(series, u):
        return Fraction(n) / Fraction(RATE) * (Fraction(series[0]) * u + Fraction(series[1]) * u * u / 2)

    u = Fraction(n - tail, n)
    phase = [
        k + 2 * np.pi * float((sum(turns(x.frequency[k], 1) for x in legs[:-1]) + turns(legs[-1].frequency[k], u)) % 1)
        for k in range(3)
    ]
    last = Tones(legs[-1].frequency @ [1, float(u)], 0.1, phase)
    assert_close(found, exact([Segment(tail / RATE, last, last)], calibration), still=True)


def test_the_reference_is_the_closed_form_for_a_chirp():
    flat = Calibration.from_curves([80 * MHz, 120 * MHz], 0.8, 0.5)
    t = np.arange(7000) / RATE
    amplitude = 32767 * np.sqrt(0.5) * 2 / np.pi * np.arcsin(np.sqrt(0.4 / 0.8))
    wanted = amplitude * np.cos(0.3 + 2 * np.pi * (90e6 * t + 0.5 * 1e12 * t**2))
    halves = [Segment(5 * us, Tones([[90e6, 5e6]], 0.4, 0.3)), Segment(5 * us, Tones([[95e6, 5e6]], 0.4))]
    assert np.abs(render(halves, flat, backend="reference")[:, 0] - wanted).max() <= 0.501


def test_fresh_tones_have_the_crest_factor_of_narahashi_phases():
    samples = render([Segment(4 * us, Tones(82e6 + 0.75e6 * np.arange(50), 0.005), raw=True)], None)[:, 0].astype(float)
    assert np.abs(samples).max() / samples.std() == pytest.approx(1.93, abs=0.02)


def test_a_tone_keeps_its_phase_while_others_appear_and_vanish(calibration):
    one, two = (Pattern(Tones(f, 0.01), raw=True) for f in ([90e6, 100.37e6], [100.37e6, 110e6, 115e6]))
    samples = render(Sequence.start(one).hold(3.1 * us).ramp(two, 1.3 * us).hold(100 * us), None)[:, 0]
    t = np.arange(len(samples)) / RATE
    assert 2 * np.mean((samples * np.exp(-2j * np.pi * 100.37e6 * t))[-70_000:]) == pytest.approx(3276.7, abs=1)


def test_samples_saturate_and_the_user_is_told(backend):
    loud = [Segment(2 * us, Tones([90e6, 91e6, 92e6], 0.3, 0.0), raw=True)]
    with pytest.warns(
        AodlabWarning, match=f"^{(np.abs(np.rint(exact(loud, None))) == 32767).sum()} samples were clipped"
    ):
        assert_close(render(loud, None, backend=backend), exact(loud, None), still=True)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sample_rate": 700}, "samples a second"),
        ({"sample_rate": 200e6}, "above 244 MS/s"),
        ({"backend": "avx"}, "Did you mean 'avx2'"),
        ({"threads": 0}, "from 1 to 64"),
    ],
)
def test_bad_options_are_refused(calibration, options, words):
    with pytest.raises(AodlabError, match=words):
        render(Sequence.start(array()).hold(1 * us), calibration, **options)


def test_auto_trusts_only_a_gpu_that_matches_the_reference(gpu):
    assert backends.resolve("auto") == "cuda"
    cuda.is_usable.cache_clear()
    gpu["corrupt"] = 1
    with pytest.warns(AodlabWarning, match="Using the CPU.*differs from the reference"):
        assert backends.resolve("auto") == _native.kernels()[0]


def test_the_gpu_takes_one_launch_a_block_and_gives_its_memory_back(gpu, calibration):
    held, sequence = gpu["held"], Sequence.start(array(3)).hold(1 * us).move(array(3).shifted(MHz), 2 * us).hold(2 * us)
    rendered(sequence, calibration, "cuda", block=2048)
    assert (gpu["launches"], gpu["held"]) == (2, held)


def nvrtc(major):
    """The library of NVIDIA's own wheel."""
    found = [
        path
        for folder in pytest.importorskip("nvidia").__path__
        for path in Path(folder).glob(f"*/lib/libnvrtc.so.{major}")
    ]
    if not found:
        pytest.skip(f"NVRTC {major} is not installed")
    for builtins in found[0].parent.glob("libnvrtc-builtins.so*"):
        ctypes.CDLL(str(builtins))
    return ctypes.CDLL(str(found[0]))


def compiled(library, options):
    """The status and the log."""
    program, size = ctypes.c_void_p(), ctypes.c_size_t()
    library.nvrtcCreateProgram(ctypes.byref(program), cuda.source().encode(), b"synthesise.cu", 0, None, None)
    words = (ctypes.c_char_p * len(options))(*(option.encode() for option in options))
    encoding = locale.getencoding()
    with preserve_locale():
        status = library.nvrtcCompileProgram(program, len(options), words)
    assert locale.getencoding() == encoding
    library.nvrtcGetProgramLogSize(program, ctypes.byref(size))
    log = ctypes.create_string_buffer(size.value)
    library.nvrtcGetProgramLog(program, log)
    return status, log.value.decode()


@pytest.mark.parametrize(
    ("major", "architecture"), [(12, 75), (12, 89), *((13, sm) for sm in (75, 80, 86, 89, 90, 100, 120))]
)
def test_the_kernel_compiles_with_nvrtc_and_cupys_options_without_spills(major, architecture):
    options = [*cuda.OPTIONS, *standins.CUPY_ADDS, f"-arch=sm_{architecture}", "--ptxas-options=-v"]
    status, log = compiled(nvrtc(major), options)
    assert status == 0 and "warning" not in log, log
    assert " 0 bytes spill stores" in log and "'synthesise'" in log, log
    print(log)


def test_the_old_nvrtc_is_one_that_refuses_an_option_given_twice():
    status, log = compiled(nvrtc(12), ["--ftz=true", *cuda.OPTIONS, *standins.CUPY_ADDS])
    assert status != 0 and "more than once" in log
