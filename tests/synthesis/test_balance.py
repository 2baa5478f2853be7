"""A balanced pattern gives the light of a plain one, with the drive moved to the axis that has fewer tones."""

import json
from dataclasses import replace

import numpy as np
import pytest
from helpers import FORMATS, FULL_SCALE, assert_close, forward_model

from aodlab import AodlabError, Bench, Engine, MHz, Pattern, Segment, Sequence, Tones, procedures, us
from aodlab.patterns.editing import python_source, with_axis

ROW = Pattern.grid(6, 1, spacing=4 * MHz, center=100 * MHz, efficiency=0.2)


def mean_powers(samples):
    """Return each axis's power fraction."""
    return 2 * np.mean((samples / FULL_SCALE) ** 2, axis=0)


@pytest.mark.parametrize("efficiency", [1e-6, 0.01, 0.3, 0.6])
@pytest.mark.parametrize(("nx", "ny"), [(7, 1), (1, 9), (20, 2), (3, 12)])
def test_the_light_is_the_same_and_the_crowded_axis_has_less_power(calibration, nx, ny, efficiency):
    plain = Pattern.grid(nx, ny, spacing=1.5 * MHz, center=101 * MHz, efficiency=efficiency)
    frequencies = [tones.frequency for tones in plain.axes]
    before, after = (calibration.drive(pattern) for pattern in (plain, plain.balanced()))
    expected = forward_model(calibration.dataset, frequencies, before)
    assert forward_model(calibration.dataset, frequencies, after) == pytest.approx(expected, rel=1e-9)
    crowded = int(ny > nx)
    assert after[crowded].sum() < 0.97 * before[crowded].sum()


def test_the_balance_follows_the_lit_tones():
    square = Pattern.grid(4, 4, spacing=MHz, center=100 * MHz, efficiency=0.3)
    assert square.balanced() == square
    assert square.blanked(y=[0, 1, 2]).balanced().balance == ROW.balanced().balance == 0.9
    assert square.blanked(x=[0, 1, 2]).balanced().balance == -0.9
    assert ROW.scaled(0).balanced().balance == 0.9
    assert ROW.balanced().shifted(MHz).scaled(0.5).blanked([0]).with_phases("narahashi").balance == 0.9
    assert Pattern(ROW.x).balanced() == Pattern(ROW.x)
    assert python_source(ROW.balanced()).endswith(".balanced()")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: replace(ROW, raw=True).balanced(), "cannot be balanced"),
        (lambda: replace(ROW, raw=True, balance=0.5), "balance must be 0"),
        (lambda: Pattern(ROW.x, balance=0.5), "there is only one"),
        (lambda: replace(ROW, balance=1), "at most 0.9"),
        (lambda: Segment(us, *ROW.axes, balance=(0, 0.1, 0.2)), r"\(start, end\) pair"),
        (lambda: Segment(us, *ROW.axes, balance=(0, 0.5), until_trigger=True), "must be still"),
    ],
)
def test_a_balance_that_cannot_apply_is_refused(make, message):
    with pytest.raises(AodlabError, match=message):
        make()


def test_files_keep_the_balance_and_others_are_written_as_before(tmp_path):
    sequence = Sequence.start(ROW).move(ROW.balanced().shifted(MHz), 100 * us, "cruise").hold(5 * us).ramp(ROW, 0)
    assert Sequence.load(sequence.save(tmp_path / "a.json")) == sequence
    assert Pattern.load(ROW.balanced().save(tmp_path / "b.json")) == ROW.balanced()
    for plain in (ROW, Sequence.start(ROW).hold(us)):
        text = plain.save(tmp_path / "c.json").read_text(encoding="utf-8")
        assert "balance" not in text
        assert json.loads(text)["format_version"] == 1
    assert Pattern.load(FORMATS / "pattern-2.json") == ROW.balanced()
    assert Sequence.load(FORMATS / "sequence-3-balanced.json") == Sequence.start(ROW).ramp(ROW.balanced(), 200 * us)


@pytest.mark.parametrize("power_limit", [0.15, 0.4, 1.0])
def test_whatever_plays_plain_plays_balanced_within_the_power_limit(calibration, power_limit):
    with Engine(Bench.simulated(power_limit=power_limit), calibration) as engine:
        row = Pattern(Tones([85 * MHz, 110 * MHz], 0.4), ROW.y)
        scale = engine.show(row.scaled(0.45), scale=True).scale
        for factor in (0.45 * scale, 0.1 * scale):
            pattern = row.scaled(factor).balanced()
            engine.show(pattern).wait()
            x_power, y_power = mean_powers(engine.tap())
            expected = [power.sum() for power in calibration.drive(pattern, power_limit=power_limit)]
            assert [x_power, y_power] == pytest.approx(expected, rel=0.01)
            assert y_power <= 1.001 * power_limit
        assert y_power > 1.5 * x_power
        assert not engine.stats.capped


def test_a_request_whose_harder_axis_would_beat_too_strongly_plays_plain(calibration):
    plain = Pattern(Tones(np.linspace(85 * MHz, 115 * MHz, 12), 0.01), Tones([100 * MHz, 100.002 * MHz], 0.5))
    with Engine(Bench.simulated(power_limit=0.3), calibration) as engine:
        balanced = replace(plain, balance=0.9)
        assert 2 * calibration.drive(balanced, power_limit=0.3)[1].sum() > 0.4  # This is the power at a beat's peak.
        recordings = []
        for pattern in (plain, balanced):
            engine.blank().wait()
            recordings.append(engine.record(Sequence.start(pattern).hold(20 * us)))
        assert_close(*recordings, still=True)


def test_a_row_with_random_phases_is_more_even_on_the_simulated_bench():
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, 18)
    grid = Pattern.grid(18, 1, spacing=1.2 * MHz, center=101 * MHz, efficiency=0.25)
    row = Pattern(Tones(grid.x.frequency, grid.x.efficiency, phases), grid.y)
    spreads = []
    with Engine() as engine:
        for pattern in (row, row.balanced()):
            engine.show(pattern).wait()
            power = procedures.find_spots(engine.bench.camera.snap(), pattern).power.values
            spreads.append(power.std() / power.mean())
    assert spreads[1] <= 0.6 * spreads[0]
    assert power.sum() / 0.75 == pytest.approx(0.25, rel=0.03)  # The input beam has 0.75 W.


def test_an_edit_balances_again_unless_the_balance_was_chosen_by_hand():
    row = Pattern.grid(6, 1, spacing=MHz, center=101 * MHz, efficiency=0.1)
    six_rows = row.x
    assert with_axis(row.balanced(), 1, six_rows).balance == 0
    assert with_axis(Pattern(row.x, row.y, balance=0.3), 1, six_rows).balance == 0.3
