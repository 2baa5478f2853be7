"""Tables of survival, in the forms in which labs save them."""

import numpy as np
import openpyxl
import pytest
import xarray as xr

from aodlab import AodlabError, AodlabWarning
from aodlab.procedures.survival_table import DRIVE_FREQUENCY, RELEASE_TIME, read_survival_table


def read(tmp_path, text, quantity=RELEASE_TIME, encoding="utf-8"):
    (tmp_path / "table.csv").write_text(text, encoding=encoding)
    return read_survival_table(tmp_path / "table.csv", quantity)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("time (us),survival,error\n0,0.98,0.01\n12.5,0.5,0.02\n", "utf-8-sig"),
        ("Run 7\n\nRelease time [µs];Survival (%);Error\r\n12,5;50;2\r\n0;98;1\r\n", "cp1252"),
        ("# t_ms\trecapture\tsurvival_err\n0\t98%\t1%\n0.0125\t50%\t2%\n", "utf-16"),
        ("shot,sem,survival,ReleaseTime/s,time error (s)\n1,.01,.98,0,0\n2,.02,.5,1.25e-5,0\n", "utf-8"),
    ],
)
def test_the_forms_of_a_table_read_alike(tmp_path, text, encoding):
    curve = read(tmp_path, text, encoding=encoding)
    assert curve.values == pytest.approx([0, 12.5e-6])
    assert curve.survival == pytest.approx([0.98, 0.5])
    assert curve.errors == pytest.approx([0.01, 0.02])


def test_a_workbook_and_a_scans_dataset_are_read(tmp_path):
    workbook = openpyxl.Workbook()
    for row in (["Frequency (kHz)", "Survival", "Atoms loaded"], [90, 0.5, 10], [80, 1, 5], [90, 1, 30]):
        workbook.active.append(row)
    workbook.save(tmp_path / "table.xlsx")
    curve = read_survival_table(tmp_path / "table.xlsx", DRIVE_FREQUENCY)
    assert np.array([curve.values, curve.survival, curve.atoms]).tolist() == [[80e3, 90e3], [1, 35 / 40], [5, 40]]

    columns = {name: ("frequency", [0.2, 0.4]) for name in ("survival", "survival_error", "heating_error")}
    data = xr.Dataset(columns, {"frequency": ("frequency", [80, 90], {"units": "kHz"})})
    assert read_survival_table(data, DRIVE_FREQUENCY).values.tolist() == [80e3, 90e3]


def test_a_row_without_a_number_is_left_out_with_a_warning(tmp_path):
    with pytest.warns(AodlabWarning, match="1 row with a number missing.*line 3"):
        assert read(tmp_path, "time (us),survival\n0,1\n5,n/a\n10,0.5\n").survival.tolist() == [1, 0.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,survival\n0,1\n0.005,0.5\n", "'time' gives no unit"),
        ("time (s),survival\n0,1\n20,0.5\n", "is 20 in line 3; it must be from 0 to 0.01"),
        ("time (10 us),survival\n0,1\n2,0.5\n", "unit in the heading .* is unclear"),
        ("time (us),survival\n0,98\n20,50\n", "Percentages need a %"),
        ("time (us),loss\n0,0\n20,0.5\n", "no column is known to hold the survival"),
        ("time (us),survival A,survival B\n0,1,1\n20,0.5,0.4\n", "could each hold the survival"),
        ("time (us),survival\n0,1\n10,1\n20,0,5\n", "Line 4 has 3 values"),
        ("0,1\n20,0.5\n", "one heading for each of the 2 columns"),
        ("time (us),survival\n", "no rows of plain numbers"),
    ],
)
def test_an_unclear_table_is_refused(tmp_path, text, message):
    with pytest.raises(AodlabError, match=f"table.csv: .*{message}"):
        read(tmp_path, text)


def test_counts_of_survivors_give_the_survival(tmp_path):
    curve = read(tmp_path, "time (us),atoms survived,atoms loaded\n0,9,10\n5,0,0\n10,1,4\n10,3,4\n")
    assert [curve.survival.tolist(), curve.atoms.tolist()] == [[0.9, 0.5], [10, 8]]
    with pytest.raises(AodlabError, match="More atoms survived than were loaded in line 3"):
        read(tmp_path, "time (us),survived,loaded\n0,9,10\n5,11,10\n")
    for text in (
        "time (us),survived,loaded\n0,0.9,10\n5,1,10\n",
        "time (us),survived (%),loaded\n0,90,200\n5,50,200\n",
    ):
        with pytest.raises(AodlabError, match="must hold whole numbers: the atoms that survived"):
            read(tmp_path, text)
