"""Samples as people save them."""

import numpy as np
import pytest
from sample_files import HEAD, NUMBERS, ROWS, SAME, WANTED, read, savetxt, scaled, table, workbook

from aodlab import AodlabError, AodlabWarning, read_samples


@pytest.mark.parametrize("form", SAME)
def test_samples_read_the_same_however_they_were_saved(tmp_path, form):
    assert read(tmp_path, SAME[form]) == pytest.approx(np.array(WANTED))


def test_a_mapping_names_the_other_columns(tmp_path):
    columns = {"frequency_x": (0, "MHz"), "power_x": (1, "mV"), "efficiency": 2}
    assert read(tmp_path, savetxt(""), columns=columns) == pytest.approx(np.array(WANTED))
    columns = {"frequency_x": "ch1 (MHz)", "power_x": ("drive", "mV")}
    assert read(tmp_path, table(("ch1 (MHz)", "drive", "eff")), columns=columns) == pytest.approx(np.array(WANTED))


def test_two_axes_are_told_apart(tmp_path):
    (tmp_path / "s.csv").write_text("fy_MHz,x frequency (MHz),power_y,Px,eta\n90,100,0.1,0.2,0.3\n")
    assert {k: v.item() for k, v in read_samples(tmp_path / "s.csv").items()} == {
        "frequency_x": 1e8,
        "frequency_y": 9e7,
        "power_x": 0.2,
        "power_y": 0.1,
        "efficiency": 0.3,
    }


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        (table(("frequency", *HEAD[1:])), {}, r"unit of 'frequency'.*columns=\{'frequency_x': \('frequency', unit\)\}"),
        (table((HEAD[0], "amplitude", HEAD[2]), scaled(1, lambda v: v / 1000)), {}, "unit of 'amplitude'.*is unclear"),
        (table(rows=scaled(2, lambda v: 100 * v)), {}, "unit of 'efficiency', which reaches 87.5"),
        (table(), {"full_scale_mv": None}, "pass full_scale_mv"),
        (table(), {"full_scale_mv": 200}, "280 mV peak, above the full scale of 200"),
        (table((HEAD[0], "power (mW)", HEAD[2])), {}, "no column for power_x"),
        (savetxt(""), {}, "no headings"),
        (table((*HEAD, "eta"), [(*row, "0.1") for row in ROWS]), {}, "Both 'efficiency' and 'eta'"),
        ("f_kHz;amp_mV;eff\n80,500;28;1\n", {}, "Line 2: the comma in '80,500'"),
        (table(rows=[*ROWS, ("80", "5", "28", "0", "5")]), {}, "Line 5 has 5 values"),
        (table().replace(".", ","), {}, "values, but the table has 3 columns"),
        (workbook(NUMBERS, sheets=2), {}, "pass sheet="),
    ],
    ids=range(12),
)
def test_what_is_unclear_says_what_to_pass(tmp_path, content, options, words):
    with pytest.raises(AodlabError, match=words):
        read(tmp_path, content, **options)


def test_dropped_rows_are_reported(tmp_path):
    with pytest.warns(AodlabWarning, match="dropped 2 of 5 rows.*line 2, line 6"):
        assert read(tmp_path, table(rows=[("90", "10", "#N/A"), *ROWS, ("91", "1")])) == pytest.approx(np.array(WANTED))
