"""Sequences with repeats, modulations, releases and markers, as values and as files."""

import copy
import json
import tracemalloc

import numpy as np
import pytest
from helpers import FORMATS

from aodlab import AodlabError, AodlabWarning, MHz, Pattern, Sequence, Tones, kHz, ms, um, us

SPOT = Pattern(Tones(100 * MHz, 0.3), Tones(91 * MHz, 1.0))
START = Sequence.start(SPOT)
LAP = START.move(SPOT.shifted(MHz), 10 * us).marker(True).hold(5 * us).move(SPOT, 10 * us)


def test_a_repeat_behaves_like_its_written_out_segments():
    repeated = START.hold(us) + (LAP * 3).hold(2 * us) * 2
    written = Sequence([*START.hold(us), *[*LAP, *LAP, *LAP, *START.hold(2 * us)] * 2])
    assert list(repeated) == list(written)
    assert (repeated, hash(repeated), len(repeated)) == (written, hash(written), 27)
    assert [repeated[index] for index in range(-27, 27)] == list(written) * 2
    assert repeated[3:20:2] == written[3:20:2]
    assert repeated.duration == pytest.approx(155 * us)
    for time in np.linspace(0, 155 * us, 97):
        assert repeated.at(time).x.frequency == pytest.approx(written.at(time).x.frequency, abs=1e-3)
    assert copy.deepcopy(repeated) == repeated
    assert repeated != written.hold(us)
    with pytest.raises(IndexError):
        repeated[27]


def test_counts_of_zero_and_one_and_either_order():
    assert LAP * 1 == LAP
    assert LAP + LAP * 0 == LAP
    assert (LAP * 0).end == SPOT
    assert 2 * LAP == np.int64(2) * LAP == LAP * np.int64(2) == LAP + LAP


def test_a_modulation_has_the_nearest_whole_number_of_cycles():
    modulated = START.modulate(0.2, 200 * kHz, 1.0024 * ms)
    assert modulated.duration == pytest.approx(1 * ms)
    assert modulated.end == SPOT
    for time in np.linspace(0, 1 * ms, 333):
        expected = 0.3 * (1 + 0.2 * np.sin(2 * np.pi * 200 * kHz * time))
        assert modulated.at(time).efficiency == pytest.approx(expected, abs=0.001 * 0.2 * 0.3)


@pytest.mark.filterwarnings("ignore:The duration is 1000 s")
def test_neither_memory_nor_the_file_grows_with_the_cycles(tmp_path):
    def cost(seconds):
        tracemalloc.start()
        sequence = START.modulate(0.1, 200 * kHz, seconds).release(10 * us)
        loaded = Sequence.load(sequence.save(tmp_path / "s.json"))
        assert (loaded, loaded[-3], loaded.at(seconds / 2)) == (sequence, sequence[-3], sequence.at(seconds / 2))
        assert "cycles of 5 µs" in loaded._repr_html_()
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return peak, (tmp_path / "s.json").stat().st_size

    short_memory, short_size = cost(1 * ms)
    long_memory, long_size = cost(1000)
    assert long_memory < 2 * short_memory
    assert long_size == short_size + len("000000")


def test_a_version_3_file_opens_whole(tmp_path):
    loaded = Sequence.load(FORMATS / "sequence-3.json")
    lap = START.marker(True, 1).modulate(0.5, 200 * kHz, 50 * us).marker(False, 1).release(2 * us)
    assert loaded == (lap * 3).shake(100 * kHz, 20 * us, x=50 * kHz)
    assert [segment.marker for segment in loaded if segment.marker] == [(1, True), (1, False)] * 3
    assert loaded.save(tmp_path / "again.json").read_text() == (FORMATS / "sequence-3.json").read_text()


@pytest.mark.parametrize(
    ("sequence", "version"),
    [(START.hold(us) * 1, 1), (START.release(us), 2), (START.hold(us) * 2, 3), (START.marker(True), 3)],
)
def test_a_file_has_the_oldest_version_that_can_hold_it(sequence, version, tmp_path):
    assert json.loads(sequence.save(tmp_path / "s.json").read_text())["format_version"] == version


HOLD = {"duration": 1e-6, "x": {"frequency": [1e8], "efficiency": [0.1]}}
JUMP = HOLD | {"duration": 0}


def nested(depth):
    return {"repeat": 2, "segments": [nested(depth - 1)]} if depth else HOLD


@pytest.mark.parametrize(
    ("item", "message"),
    [
        ({"repeat": 0, "segments": [HOLD]}, "repeat is 0"),
        ({"repeat": 2.5, "segments": [HOLD]}, "repeat"),
        ({"repeats": 2, "segments": [HOLD]}, "'repeats' is not a key of a repeat"),
        ({"repeat": 2, "cycles": 2, "segments": [HOLD]}, "not a key of a repeat"),
        ({"repeat": 2, "segments": []}, "takes no time"),
        ({"cycles": 2, "segments": [HOLD, JUMP]}, "A cycle must consist of segments that take time"),
        (nested(9), "nested more than 8 deep"),
        (HOLD | {"marker": {"line": 0, "high": True}}, "must have the duration 0"),
        (JUMP | {"marker": {"line": 3, "high": True}}, "line is 3"),
        (JUMP | {"marker": {"line": 0, "high": "false"}}, "must be true or false"),
    ],
)
def test_a_damaged_file_is_refused(item, message, tmp_path):
    (tmp_path / "s.json").write_text(json.dumps({"format": "aodlab.sequence", "format_version": 3, "segments": [item]}))
    with pytest.raises(AodlabError, match=message):
        Sequence.load(tmp_path / "s.json")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: LAP * -1, "number of repeats is -1"),
        (lambda: LAP * 2.5, "number of repeats"),
        (lambda: START.hold(1) * 10**8, "longer than the limit of 1e.07 s"),
        (lambda: START.marker(True) * 2, "takes no time"),
        (lambda: LAP * 2 * 2 * 2 * 2 * 2 * 2 * 2 * 2 * 2, "nested 9 deep; the limit is 8"),
        (lambda: (LAP * 10**6)[1:], "limit of 200,000 segments"),
        (lambda: START.modulate(10, 200 * kHz, ms), "depth is 10; it must be at most 1"),
        (lambda: START.modulate(0.1, 200, ms), "1 ms at 200 Hz is 0.2 cycles"),
        (lambda: Sequence.start(Pattern(SPOT.x)).shake(kHz, ms, y=kHz), "no y axis"),
        (lambda: START.release(-us), "at least 0"),
        (lambda: START.marker("low"), "must be True or False"),
        (lambda: START.marker(2), "must be True or False"),
        (lambda: START.marker(True, 3), "line is 3"),
    ],
)
def test_mistakes_are_refused_with_the_limit(build, message):
    with pytest.raises(AodlabError, match=message):
        build()


def test_lost_units_get_a_warning():
    for length in (0.5 * um, 0.02 * um):
        with pytest.warns(AodlabWarning, match="looks like a length"):
            START.shake(100 * kHz, ms, x=length)
    with pytest.warns(AodlabWarning, match="The duration is 50000 s"):
        START.modulate(0.1, 1 * ms, 50 * kHz)
    with pytest.warns(AodlabWarning, match=r"Did you mean 10 \* us"):
        START.release(10)


def test_a_merge_that_just_misses_gets_a_warning():
    def row(*frequencies, efficiency=0.1):
        return Pattern(Tones(frequencies, efficiency))

    apart = Sequence.start(row(101 * MHz, 90 * MHz, 100 * MHz))
    near = (100 * MHz + 10, 90 * MHz, 100 * MHz)
    with pytest.warns(AodlabWarning, match="x tones 0 and 2 only 10 Hz apart, at 100 MHz.*every 100 ms"):
        missed = apart.move(row(*near), ms)
    missed.move(missed.end.shifted(MHz), ms)
    apart.move(row(*near, efficiency=[0.1, 0.1, 0]), ms)
    apart.move(row(100 * MHz + 0.5, 90 * MHz, 100 * MHz), ms)


def test_a_pulse_that_takes_no_time_gets_a_warning():
    with pytest.warns(AodlabWarning, match="line 1 goes high and low at the same instant"):
        START.hold(us).marker(True, 1).marker(True, 0).ramp(0.5, 0).marker(False, 1)
    START.marker(True, 1).marker(False, 0).hold(us).marker(False, 1)
    (START.marker(False).hold(us).marker(True) * 3).marker(False)
