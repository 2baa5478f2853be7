"""Profiles, jumps, long sequences and warnings about missing units."""

import copy
import sys
import tracemalloc
import warnings

import numpy as np
import pytest
from helpers import FORMATS, RATE, array, assert_close, reference_samples

from aodlab import AodlabError, AodlabWarning, MHz, Pattern, Segment, Sequence, Tones, kHz, render, us
from aodlab.base import types
from aodlab.core import _native
from aodlab.patterns import Profile, circle, packing, plan_transport, raster, repeats, tones

SPOT = array(1)
U = np.linspace(0, 1, 401)


def offsets(sequence, axis=0):
    """Return the spot's offset from its start in MHz, at the times U."""
    return np.array([sequence.at(u).axes[axis].frequency[0] - 100 * MHz for u in U]) / MHz


def test_a_cruise_starts_and_ends_as_minimum_jerk_does_around_a_constant_speed():
    path = offsets(Sequence.start(SPOT).move(SPOT.shifted(MHz), 1.0, Profile.cruise(0.1)))
    speed = 1 / (0.8 + 0.2 / 1.875)
    v = U[:41] / 0.2  # the time within a minimum-jerk move of duration 0.2, over its first half
    assert np.diff(path[40:361]) / U[1] == pytest.approx(speed)
    assert path[:41] == pytest.approx(0.2 * speed / 1.875 * (10 * v**3 - 15 * v**4 + 6 * v**5), abs=1e-12)
    assert path + path[::-1] == pytest.approx(1)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-7])
@pytest.mark.parametrize(
    "function", [lambda u: np.sin(np.pi * u / 2) ** 2, lambda u: u + 0.3 * np.sin(6 * np.pi * u), lambda u: u**2.5]
)
def test_any_function_is_followed_within_its_tolerance(function, tolerance):
    profile = function if tolerance == 1e-4 else Profile(function, tolerance=tolerance)
    move = Sequence.start(SPOT).move(SPOT.shifted(MHz), 1.0, profile)
    assert np.abs(offsets(move) - function(U)).max() <= tolerance
    assert move.duration == pytest.approx(1)


def test_each_axis_can_have_its_own_profile():
    move = Sequence.start(SPOT).move(SPOT.shifted(MHz, MHz), 1.0, ("linear", lambda u: u**2))
    assert offsets(move, 0) == pytest.approx(U, abs=1e-9)
    assert offsets(move, 1) == pytest.approx(U**2, abs=1e-4)


def test_an_exponential_ramp_changes_by_equal_factors_and_can_end_in_darkness():
    ramp = Sequence.start(array(3, 0.4)).ramp(0.001, 1.0, "exponential")
    assert [ramp.at(u).efficiency for u in U] == pytest.approx(0.4 * 0.001**U, rel=1e-4)
    to_darkness = Sequence.start(array(3, 0.4)).ramp(0, 1.0, "exponential")
    assert [to_darkness.at(u).efficiency for u in U] == pytest.approx(0.4 * (100 ** (1 - U) - 1) / 99, abs=4e-5)


@pytest.mark.parametrize("profile", ["cruise", "exponential", lambda u: np.sin(np.pi * u / 2) ** 2, lambda u: u**8])
def test_ramps_from_and_to_darkness_play_and_end_silent(engine, calibration, profile):
    sequence = Sequence.start(array(3, 0)).ramp(array(3), 20 * us, profile).ramp(0, 20 * us, profile)
    assert_close(engine.record(sequence), reference_samples(sequence, calibration))
    assert not engine.tap().any()


def test_a_ramp_of_zero_duration_takes_no_samples(engine, calibration, tmp_path):
    sequence = Sequence.start(SPOT).hold(us).ramp(0.25, 0).hold(us).ramp(0, 0)
    by_hand = [Segment(us, *SPOT.axes), Segment(us, *SPOT.scaled(0.25).axes)]
    assert np.array_equal(render(sequence, calibration), render(by_hand, calibration))
    assert len(engine.record(Sequence.load(sequence.save(tmp_path / "s.json")))) == 2 * us * RATE
    assert not engine.tap().any()
    assert engine.pattern.efficiency == 0
    assert sequence.at(2 * us).efficiency == 0
    assert engine.submit(Sequence.start(SPOT).ramp(0.5, 0)).wait(30)
    assert engine.tap().any()
    with pytest.raises(AodlabError, match="into segment 1, asks for 300 %"):
        engine.submit(Sequence.start(SPOT).hold(us).ramp(10, 0))


def test_a_saved_sequence_keeps_its_phase_rules(calibration, tmp_path):
    pattern = array(3).with_phases("optimised")
    sequence = Sequence.start(pattern).hold(1.1 * us).ramp(array(4), us).ramp(0.5, 0).hold(us)
    loaded = Sequence.load(sequence.save(tmp_path / "s.json"))
    assert np.array_equal(render(loaded, calibration), render(sequence, calibration))
    assert '"format_version": 1' in Sequence.start(array()).hold(us).save(tmp_path / "plain.json").read_text()
    version_2 = Sequence.load(FORMATS / "sequence-2.json")
    assert [(segment.duration, segment.x.phase_rule.name) for segment in version_2] == [
        (1e-6, "WANTED"),
        (1e-6, "FRESH_ONLY"),
        (0, "FRESH_ONLY"),
    ]


@pytest.mark.parametrize(
    "add_step",
    [
        lambda sequence: sequence.hold(us),
        lambda sequence: sequence.marker(False),
        lambda sequence: sequence + Sequence([sequence[-1]]),
        lambda sequence: sequence.move(sequence.end, us + sequence.duration),
    ],
)
def test_a_step_does_the_same_work_however_long_the_sequence_is(add_step):
    """The work is measured in allocated bytes, which would show any copy of the earlier segments."""

    def bytes_for_a_step(length):
        sequence = Sequence.start(SPOT)
        for _ in range(length):
            sequence = sequence.hold(us)
        tracemalloc.start()
        add_step(sequence)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return peak

    # The count includes other threads and Python's own tables, so the smallest of a few is the step's own.
    assert min(bytes_for_a_step(5000) for _ in range(3)) < 2 * bytes_for_a_step(10)


def test_a_long_sequence_can_be_copied_and_extended_in_two_ways():
    shared = Sequence.start(SPOT)
    for _ in range(3 * sys.getrecursionlimit()):
        shared = shared.hold(us)
    held = shared.hold(2 * us)
    faded = shared.ramp(0, 3 * us)
    assert copy.deepcopy(held) == held
    assert held[:-1] == faded[:-1] == shared
    assert held[-1].duration == 2 * us
    assert faded[-1].duration == 3 * us


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Pattern.grid(5, 5, spacing=2, center=1e8, efficiency=0.1), r"spacing is 2 Hz.*2 \* MHz"),
        (lambda: Pattern.grid(5, spacing=750, center=1e8, efficiency=0.1), r"750 \* kHz"),
        (lambda: SPOT.shifted(x=3), r"x is 3 Hz.*3 \* MHz"),
        (lambda: plan_transport(array(3), np.eye(3), np.eye(3)[::-1], speed=0.1), r"0.1 \* MHz / us"),
        (lambda: plan_transport(array(3), np.eye(3), np.eye(3)[::-1], ramp=20), r"20 \* us"),
        (lambda: Sequence.start(SPOT).move(SPOT, 200), r"200 s.*200 \* us"),
        (lambda: circle(center=1e8, radius=5, duration=1e-3, efficiency=0.1), r"radius.*5 \* MHz"),
        (lambda: raster(np.eye(3), center=1e8, span=30), r"span.*30 \* MHz"),
    ],
)
def test_a_value_that_seems_to_lack_its_unit_gives_a_warning(call, message):
    with pytest.warns(AodlabWarning, match=message):
        call()


def test_unusual_but_plausible_values_give_no_warning():
    with warnings.catch_warnings(action="error"):
        Sequence.start(Pattern.grid(1, 1, spacing=1, center=1e8, efficiency=0.1).shifted(kHz, 1e-9)).hold(3600)


@pytest.mark.parametrize(
    ("profile", "message"),
    [
        (lambda u: 2 * u, "leads from 0 to 2"),
        (lambda u: float(u > 0.3), "too sharply near u = 0.3"),
        (lambda u: None, "profile at u = 0 must be a number"),
        ("exponential", "for a whole ramp"),
        (("linear",) * 3, "3 profiles for 2 axes"),
    ],
)
def test_a_profile_that_cannot_be_followed_is_refused(profile, message):
    with pytest.raises(AodlabError, match=message):
        Sequence.start(SPOT).move(SPOT, us, profile)


def test_the_constants_in_python_match_the_native_core():
    for name in ("MAX_TONES", "MAX_TERMS", "MAX_MARKERS", "SAME_FREQUENCY_TOLERANCE"):
        assert getattr(tones, name) == getattr(_native, name)
    assert {rule.name: rule.value for rule in tones.PhaseRule} == {rule.name: rule.value for rule in _native.PhaseRule}
    for name in ("MAX_REPEAT_COUNT", "MAX_REPEAT_DEPTH"):
        assert getattr(repeats, name) == getattr(_native, name)
    for name in ("MARKERS_HIGH_SHIFT", "MARKERS_LOW_SHIFT"):
        assert getattr(packing, name) == getattr(_native, name)
    assert all(getattr(packing, flag.name) == flag.value for flag in _native.Flag)
    assert types.FULL_SCALE == _native.FULL_SCALE
    assert Tones(1e8, 0.1).phase_rule == tones.PhaseRule.CARRY
