"""Tables of samples are read however they were saved, and an ambiguous one is refused with advice."""

import pytest
from helpers import CASES
from sample_files import (
    EXPECTED,
    HEADINGS,
    NUMERIC_ROWS,
    ROWS,
    SAME,
    rows_with_column_changed,
    savetxt_table,
    text_table,
    workbook_bytes,
    write_and_read,
)

from aodlab import AodlabError, AodlabWarning, fit, read_samples


@pytest.mark.parametrize("form", SAME)
def test_samples_read_the_same_however_they_were_saved(tmp_path, form):
    assert write_and_read(tmp_path, SAME[form]) == pytest.approx(EXPECTED)


def test_the_columns_argument_identifies_unrecognised_columns(tmp_path):
    columns = {"frequency_x": (0, "MHz"), "power_x": (1, "mV"), "efficiency": 2}
    assert write_and_read(tmp_path, savetxt_table(""), columns=columns) == pytest.approx(EXPECTED)
    columns = {"frequency_x": "ch1 (MHz)", "power_x": ("drive", "mV")}
    assert write_and_read(tmp_path, text_table(("ch1 (MHz)", "drive", "eff")), columns=columns) == pytest.approx(
        EXPECTED
    )


def test_headings_distinguish_the_two_axes(tmp_path):
    (tmp_path / "samples.csv").write_text("fy_MHz,x frequency (MHz),power_y,Px,eta\n90,100,0.1,0.2,0.3\n")
    assert {name: values.item() for name, values in read_samples(tmp_path / "samples.csv").items()} == {
        "frequency_x": 1e8,
        "frequency_y": 9e7,
        "power_x": 0.2,
        "power_y": 0.1,
        "efficiency": 0.3,
    }


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (
            text_table(("frequency", *HEADINGS[1:])),
            {},
            r"unit of 'frequency'.*columns=\{'frequency_x': \('frequency', unit\)\}",
        ),
        (
            text_table((HEADINGS[0], "amplitude", HEADINGS[2]), rows_with_column_changed(1, lambda mv: mv / 1000)),
            {},
            "unit of 'amplitude'.*is unclear",
        ),
        (
            text_table(rows=rows_with_column_changed(2, lambda fraction: 100 * fraction)),
            {},
            "unit of 'efficiency', which reaches 87.5",
        ),
        (text_table(), {"full_scale_mv": None}, "pass full_scale_mv"),
        (text_table(), {"full_scale_mv": 200}, "280 mV peak, above the full scale of 200"),
        (text_table((HEADINGS[0], "power (mW)", HEADINGS[2])), {}, "no column for power_x"),
        (savetxt_table(""), {}, "no headings"),
        (text_table((*HEADINGS, "eta"), [(*row, "0.1") for row in ROWS]), {}, "Both 'efficiency' and 'eta'"),
        ("f_kHz;amp_mV;eff\n80,500;28;1\n", {}, "Line 2: the comma in '80,500'"),
        (text_table(rows=[*ROWS, ("80", "5", "28", "0", "5")]), {}, "Line 5 has 5 values"),
        (text_table().replace(".", ","), {}, "values, but the table has 3 columns"),
        (workbook_bytes(NUMERIC_ROWS, sheets=2), {}, "pass sheet="),
    ],
    ids=range(12),
)
def test_an_ambiguous_file_is_refused_with_advice(tmp_path, content, options, message):
    with pytest.raises(AodlabError, match=message):
        write_and_read(tmp_path, content, **options)


def test_dropped_rows_are_reported(tmp_path):
    with pytest.warns(AodlabWarning, match="dropped 2 of 5 rows.*line 2, line 6"):
        assert write_and_read(tmp_path, text_table(rows=[("90", "10", "#N/A"), *ROWS, ("91", "1")])) == pytest.approx(
            EXPECTED
        )


def test_a_folder_cannot_take_every_role_from_the_names_of_its_files(tmp_path):
    for frequency in (90, 100):
        (tmp_path / f"scan_{frequency}MHz.csv").write_text("a,b\n0.1,0.2\n0.3,0.4\n")
    columns = {"frequency_x": ("name", "MHz"), "power_x": ("name", "%"), "efficiency": ("name", "%")}
    with pytest.raises(AodlabError, match="every role to 'name'"):
        read_samples(tmp_path, columns=columns)


@pytest.mark.parametrize("is_nested", [False, True])
def test_curves_of_equal_light_give_the_model_that_made_them(tmp_path, is_nested):
    text = (CASES / "iso-power.awgde").read_text(encoding="utf-8")
    (tmp_path / "curves").write_text(f'{{"Power_calibration": {text}}}' if is_nested else text, encoding="utf-8")
    curves = fit(read_samples(tmp_path / "curves", full_scale_mv=280)).dataset.interp(frequency=100e6)
    assert float(curves.alpha_x) == pytest.approx(0.9, rel=0.01)
    assert float(curves.beta_x) == pytest.approx(0.9, rel=0.01)
