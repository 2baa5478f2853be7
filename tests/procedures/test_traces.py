"""Oscilloscopes' files give the same seconds and volts in every layout."""

import numpy as np
import pytest
from helpers import CASES

from aodlab import AodlabError, AodlabWarning
from aodlab.procedures.traces import as_traces, read_table

RATE = 1.25e9
TIMES = np.arange(1200) / RATE - 4e-7
VOLTS = np.stack([0.05 * np.sin(2 * np.pi * 90e6 * TIMES), 0.035 * np.sin(2 * np.pi * 110e6 * TIMES)], axis=1)


def read_traces(paths, **options):
    return as_traces(read_table(paths), 2, None, "the file", **options)


@pytest.mark.parametrize(
    "names",
    [
        "scope-ms.csv",
        "scope-us.csv",
        "scope-empty-rows.csv",
        "scope-increment.csv",
        "scope.mat",
        "scope-ch1.csv scope-ch2.csv",
    ],
)
def test_the_stored_exports_give_their_rate_and_peaks(names):
    traces = read_traces([CASES / name for name in names.split()])
    assert traces.rate == pytest.approx(RATE, rel=1e-6)
    assert len(traces.volts) == (1475 if "empty" in names else 1500)
    assert traces.volts.max(axis=0) == pytest.approx([0.05, 0.035], rel=0.01)


def test_a_slow_record_is_refused_as_too_slow():
    with pytest.raises(AodlabError, match="250 kS/s, which is too slow"):
        read_traces(CASES / "scope-slow.csv")


def rows(template, time_unit=1.0, volt_unit=1.0):
    samples = enumerate(zip(TIMES / time_unit, *VOLTS.T / volt_unit, strict=True))
    return "".join(template.format(n=n, t=f"{t:.7e}", x=f"{x:.6f}", y=f"{y:.6f}") + "\n" for n, (t, x, y) in samples)


PLAIN = rows("{t},{x},{y}")
LAYOUTS = {
    "units in headings": "Time (µs),CH1 [mV],CH2 [mV]\n" + rows("{t},{x},{y}", 1e-6, 1e-3),
    "units after words": "t in ns;ch1_mV;U/mV\n" + rows("{t};{x};{y}", 1e-9, 1e-3).replace(".", ","),
    "units above a blank line": "x-axis,1,2\nms,mV,mV\n,,\n" + rows("{t},{x},{y}", 1e-3, 1e-3),
    "a comment with spaces": "# Time (ms) Input 1 (mV) Input 2 (mV)\n" + rows("{t} {x} {y}", 1e-3, 1e-3),
    "spaces and decimal commas": "Zeit A B\n" + rows("{t} {x} {y}").replace(".", ","),
    "quoted decimal commas": rows('"{t}","{x}","{y}"').replace(".", ","),
    "settings with units": "Horizontal Scale (ns),100\nVertical Scale,50 mV\nTIME,CH1,CH2\n" + PLAIN,
    "settings beside the table": rows(",,,{t},{x},{y},").replace(",,,", "Record Length,1.2e3,,", 1),
    "numbered rows": ",time,x,y\n" + rows("{n},{t},{x},{y}"),
    "times for each channel": rows("{t}\t{x}\t{t}\t{y}"),
    "an interval in the headings": "CH1(V),CH2(V),t0 =-4e-7, tInc = 8e-10,\n" + rows("{x},{y},"),
    "an interval with a unit": "Sample Interval,800 ps\nIndex,A,B\n" + rows("{n},{x},{y}"),
    "a sample rate": "Sample Rate: 1.25 GSa/s\nA,B\n" + rows("{x},{y}"),
    "y before x": "t (s),AOD y (V),AOD x (V)\n" + rows("{t},{y},{x}"),
    "y before x, and the time last": "rf_y rf_x t\nV V s\n" + rows("{y} {x} {t}"),
    "every channel called Y": "X,Y,Y\n" + PLAIN,
    "empty rows and a footer": "t,A,B\n" + "-5e-7,,\n" * 700 + PLAIN + "6e-7,,\nEnd of data\n",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_traces(tmp_path, layout):
    (tmp_path / "scope.csv").write_text(LAYOUTS[layout], encoding="cp1252")
    traces = read_traces(tmp_path / "scope.csv")
    assert traces.rate == pytest.approx(RATE, rel=1e-6)
    assert traces.volts == pytest.approx(VOLTS - VOLTS.mean(axis=0), abs=2e-6)


@pytest.mark.parametrize("headings", ["t,CH2,CH1", "t (s),Channel B (V),Channel A (V)", "t,C10,C9\ns,V,V"])
def test_inputs_are_sorted_by_their_headings(tmp_path, headings):
    (tmp_path / "scope.csv").write_text(f"{headings}\n" + rows("{t},{y},{x}"), encoding="utf-8")
    with pytest.warns(AodlabWarning, match="the lowest has been taken for x"):
        assert read_table(tmp_path / "scope.csv")[:, 1:] == pytest.approx(VOLTS, abs=1e-6)


def test_a_column_that_is_headed_as_a_trigger_is_the_marker(tmp_path):
    (tmp_path / "scope.csv").write_text("t,Trigger,A,B\n" + rows("{t},3.3,{x},{y}"), encoding="utf-8")
    assert read_table(tmp_path / "scope.csv")[:, 1:] == pytest.approx(np.c_[VOLTS, np.full(1200, 3.3)], abs=1e-6)


LINES = PLAIN.splitlines(keepends=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        pytest.param("Time (s),A (dBm),B (dBm)\n" + PLAIN, "not in volts", id="another unit"),
        pytest.param("".join([*LINES[:900], "1e-7,∞,0\n", *LINES[901:]]), "broken by the line '1e-7,∞,0'", id="range"),
        pytest.param("".join(LINES[:900] + LINES[903:]), "lacks samples after its row 900", id="gap"),
        pytest.param("s,V,V\n" + PLAIN + PLAIN, "Save one acquisition", id="two acquisitions"),
        pytest.param(rows("{n},{x},{y}"), "gives no times", id="no interval"),
        pytest.param("Time (ms) Input 1 Input 2\n" + rows("{t} {x} {y}"), "to which columns", id="unclear headings"),
    ],
)
def test_an_unusable_file_is_refused_with_the_reason(tmp_path, text, message):
    (tmp_path / "scope.csv").write_text(text, encoding="utf-8")
    with pytest.raises(AodlabError, match=message):
        read_traces(tmp_path / "scope.csv")


def test_files_for_each_channel_are_aligned_and_a_marker_keeps_its_level(tmp_path):
    marker = np.where(TIMES > 0, 3.3, 0)
    np.savetxt(tmp_path / "x.txt", np.c_[TIMES, VOLTS[:, 0]][10:])
    np.savetxt(tmp_path / "y.txt", np.c_[TIMES, VOLTS[:, 1]][:-5])
    np.savetxt(tmp_path / "marker.txt", np.c_[TIMES, marker])
    traces = read_traces([tmp_path / name for name in ("x.txt", "y.txt", "marker.txt")], markers=1)
    assert traces.volts == pytest.approx(VOLTS[10:-5] - VOLTS[10:-5].mean(axis=0))
    assert traces.markers[:, 0] == pytest.approx(marker[10:-5])

    np.savetxt(tmp_path / "y.txt", np.c_[2 * TIMES, VOLTS[:, 1]])
    with pytest.raises(AodlabError, match="different times"):
        read_table([tmp_path / "x.txt", tmp_path / "y.txt"])

    np.savez(tmp_path / "all.npz", marker=marker, y=VOLTS[:, 1], x_mV=1e3 * VOLTS[:, 0], t_us=1e6 * TIMES)
    assert read_table(tmp_path / "all.npz") == pytest.approx(np.c_[TIMES, VOLTS, marker])
