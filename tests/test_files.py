"""Every reader against files as people save them, damaged files, and the formats already released."""

import inspect
import io
import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import xarray as xr
from helpers import array, finished, python
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from aodlab import AodlabError, AodlabWarning, Bench, Calibration, Pattern, Sequence, read_samples, us
from aodlab._pictures import read_picture

FORMATS = Path(__file__).parent / "formats"
ROWS = [("80.5", "28", "0.125"), ("100.25", "140", "0.5"), ("119", "280", "0.875")]
WANTED = [[80.5e6, 100.25e6, 119e6], [0.01, 0.25, 1.0], [0.125, 0.5, 0.875]]
HEAD = ("freq_MHz", "rf_amp_mV", "efficiency")


def table(head=HEAD, rows=ROWS, delimiter=","):
    return "".join(delimiter.join(row) + "\n" for row in (head, *rows) if row)


def scaled(column, change):
    return [tuple(f"{change(float(v)):.12g}" if k == column else v for k, v in enumerate(row)) for row in ROWS]


def read(tmp_path, content, **options):
    (tmp_path / "samples.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    found = read_samples(tmp_path / "samples.txt", **{"full_scale_mv": 280} | options)
    return np.array([found.frequency_x, found.power_x, found.efficiency])


def workbook(rows, style="General", sheets=1):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["notes"])
    for _ in range(sheets):
        page = book.create_sheet()
        for row in (
            ["Run 3"],
            [],
            ["Frequency (MHz)", "Amplitude (mV)", "Efficiency" + " (%)" * (style != "General")],
            *rows,
        ):
            page.append(row)
            page.cell(page.max_row, 3).number_format = style
    book.save(content)
    return content.getvalue()


def savetxt(header):
    content = io.StringIO()
    np.savetxt(content, np.array(ROWS, float), header=header)
    return content.getvalue()


NUMBERS = np.array(ROWS, float).tolist()
SAME = {
    "clean": table(),
    "tabs": table(delimiter="\t"),
    "mark": table().encode("utf-8-sig"),
    "utf-16": table(delimiter="\t").encode("utf-16"),
    "utf-16 unmarked": table().encode("utf-16-be"),
    "code page": ("Messung bei 20 °C, µW\n" + table()).encode("cp1252"),
    "decimal commas": table(delimiter=";").replace(".", ","),
    "quoted decimal commas": table(rows=[[f'"{v.replace(".", ",")}"' for v in row] for row in ROWS]),
    "titles and gaps": "AOD run, 12 March\n\nsep=,\n" + table().replace("\n", "\r\n,,\r\n"),
    "old line ends": table().replace("\n", "\r"),
    "comments": "# made by a script, 1, 2, 3\n" + table() + "# end\n",
    "headings in a comment": "# " + table(),
    "savetxt": savetxt("scan of the x axis\nfreq_MHz amp_mV eff"),
    "savetxt with spaced names": savetxt("Frequency (MHz) RF amplitude [mV] Diffraction Efficiency"),
    "savetxt with commas": savetxt("freq_MHz, amp_mV, eff"),
    "volts": table(("FREQUENCY (MHZ)", "amplitude [V]", "Eta"), scaled(1, lambda v: v / 1000)),
    "peak to peak": table(("f/MHz", "Amplitude (mVpp)", "DE"), scaled(1, lambda v: 2 * v)),
    "percent": table(("Frequency (MHz)", "amp_mV", "efficiency / %"), scaled(2, lambda v: 100 * v)),
    "percent signs": table(rows=[(f, a, f"{100 * float(e)}%") for f, a, e in ROWS]),
    "fraction": table(
        ("frequency_x", "power fraction", "efficiency"),
        [(f"{float(f) * 1e6}", f"{(float(a) / 280) ** 2}", e) for f, a, e in ROWS],
    ),
    "dBm": table(("freq_MHz", "power_dBm", "eff"), scaled(1, lambda v: 10 * np.log10((v / 1000) ** 2 / 100 * 1000))),
    "thousands": table(
        ("f (kHz)", *HEAD[1:]),
        [(f"{float(f) * 1000:,.1f}".translate({44: 46, 46: 44}), a, e.replace(".", ",")) for f, a, e in ROWS],
        ";",
    ),
    "a row of units": table(("Frequency", "Amplitude", "Efficiency"), [("MHz", "mV", ""), *ROWS]),
    "units twice": table(rows=[("MHz", "mV", "-"), *ROWS]),
    "full-width digits": table().replace("80.5", "８０．５"),
    "other columns": table(
        ("", "efficiency", "note", "freq_MHz", "rf_amp_mV"), [("1", e, '"a, b"', f, a) for f, a, e in ROWS]
    ),
    "two files joined": table(rows=ROWS[:1]) + table(rows=ROWS[1:]),
    "xlsx with a typed decimal comma": workbook([["80,5", 28, "0,125"], *NUMBERS[1:]]),
    "xlsx": workbook(NUMBERS),
    "xlsx in percent format": workbook(NUMBERS, "0.0%"),
    "PyDex": json.dumps(
        {
            "DE_RF_calibration": {
                f: {"RF Amplitude (mV)": [float(a)], "Diffraction Efficiency": [float(e)]} for f, a, e in ROWS
            }
        }
    ).encode("utf-16"),
}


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
        (table((HEAD[0], "amplitude", HEAD[2]), scaled(1, lambda v: v / 1000)), {}, "unit of 'amplitude' is unclear"),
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


READERS = {
    "samples-1.nc": read_samples,
    "calibration-1.nc": Calibration.load,
    "pattern-1.json": Pattern.load,
    "sequence-1.json": Sequence.load,
    "bench-1.toml": Bench.load,
    "picture.png": read_picture,
}


def test_files_of_the_first_formats_open_whole(tmp_path):
    from aodlab.reports.pages import write_report

    pattern, sequence, calibration = (
        READERS[name](FORMATS / name) for name in ("pattern-1.json", "sequence-1.json", "calibration-1.nc")
    )
    assert (pattern.x.frequency.tolist(), pattern.x.phase.tolist(), pattern.trim) == (
        [99e6, 101e6],
        [0, 1],
        ((1.1, 0.9), (1.0,)),
    )
    assert [(s.duration, s.until_trigger, s.steer) for s in sequence] == [
        (1e-4, False, False),
        (1e-6, True, False),
        (2e-4, False, True),
    ]
    assert sequence.end == pattern.shifted(1e6) and sequence.at(5e-5).x.frequency == pytest.approx([99.5e6, 101.5e6])
    assert calibration.coupling == (0.94, 108e6, 102e6) and calibration.reachable(0, (108e6, 100e6)) == pytest.approx(
        0.9 * 0.8
    )
    assert (
        read_samples(FORMATS / "samples-1.nc").sizes == {"sample": 5}
        and Bench.load(FORMATS / "bench-1.toml").power_limit == 0.5
    )
    shutil.copy(FORMATS / "result-1.nc", tmp_path / "data.nc")
    assert "Largest error up to saturation" in write_report(tmp_path).read_text()


def test_what_is_saved_loads_equal(tmp_path, calibration):
    pattern = array().with_phases("narahashi")
    sequence = Sequence.start(pattern).move(pattern.shifted(1e6 / 3), us).wait_for_trigger().ramp(array(3), us)
    assert Pattern.load(pattern.save(tmp_path / "p.json")) == pattern
    loaded = Sequence.load(sequence.save(tmp_path / "new" / "s.json"))
    assert loaded == sequence and loaded.end == sequence.end
    assert np.array_equal(
        Calibration.load(calibration.save(tmp_path / "c.nc")).drive(pattern), calibration.drive(pattern)
    )
    with xr.open_dataset(tmp_path / "c.nc") as plain:
        assert (plain.frequency.units, plain.format_version, plain.source) == (
            "Hz",
            1,
            "curves",
        ) and plain.aodlab_version


@pytest.mark.parametrize("name", ["pattern-1.json", "sequence-1.json", "bench-1.toml"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_text_formats_survive_a_windows_editor(tmp_path, name, encoding):
    (tmp_path / name).write_bytes((FORMATS / name).read_text().replace("\n", "\r\n").encode(encoding))
    found, wanted = READERS[name](tmp_path / name), READERS[name](FORMATS / name)
    assert found == wanted or found._description == wanted._description


@pytest.mark.parametrize("name", READERS)
def test_missing_empty_truncated_and_wrong_files_are_refused_by_name(tmp_path, name):
    content = (FORMATS / name).read_bytes()
    for index, bad in enumerate(
        [b"", content[: len(content) // 2], *((FORMATS / other).read_bytes() for other in READERS if other != name)]
    ):
        (tmp_path / f"bad{index}").write_bytes(bad)
    for file in (*tmp_path.iterdir(), tmp_path / "missing", tmp_path):
        with pytest.raises(AodlabError, match=file.name):
            READERS[name](file)


@pytest.mark.parametrize("name", list(READERS)[:5])
def test_a_newer_format_asks_for_an_upgrade(tmp_path, name):
    if name.endswith(".nc"):
        xr.load_dataset(FORMATS / name).assign_attrs(format_version=2).to_netcdf(tmp_path / name)
    else:
        (tmp_path / name).write_text(
            (FORMATS / name).read_text().replace('version": 1', 'version": 2').replace("version = 1", "version = 2")
        )
    with pytest.raises(AodlabError, match="version 2; this aodlab reads up to 1. Upgrade"):
        READERS[name](tmp_path / name)


def test_a_misspelt_key_is_not_passed_over(tmp_path):
    (tmp_path / "p.json").write_text((FORMATS / "pattern-1.json").read_text().replace('"phase"', '"phases"'))
    with pytest.raises(AodlabError, match="Did you mean 'phase'"):
        Pattern.load(tmp_path / "p.json")


@pytest.mark.parametrize("form", ["L.png", "RGB.bmp", "P.gif", "RGBA.png", "I;16.png", "I;16.tif", "turned.png"])
def test_pictures_read_as_they_look(tmp_path, form):
    grey = np.array([[0, 51, 255], [204, 102, 0]], np.uint8)
    mode, exif = form.split(".")[0], Image.Exif()
    picture = Image.fromarray(grey.astype(np.uint16) * 257) if mode == "I;16" else Image.fromarray(grey)
    if mode == "turned":
        picture, exif[0x0112] = picture.transpose(Image.Transpose.ROTATE_90), 6
    elif mode == "RGBA":
        picture = Image.fromarray(np.dstack([np.full_like(grey, 255)] * 3 + [grey]))
    elif mode != "I;16":
        picture = picture.convert(mode)
    picture.save(tmp_path / form, **({"exif": exif} if mode == "turned" else {}))
    assert read_picture(tmp_path / form, as_viewed=True) == pytest.approx(grey / 255)


TOKENS = [
    b"",
    b",",
    b";",
    b"\n",
    b'"',
    b"#",
    b"%",
    b"-",
    b"1e999",
    b"NaN",
    b"null",
    b"true",
    b"[]",
    b"{}",
    b"[[1]]",
    b'""',
    b"\0",
    b"\xff",
    b" ",
    b"9" * 400,
    b".",
    b"0",
]
SEEDS = [(read_samples, c if isinstance(c, bytes) else c.encode()) for c in SAME.values()]


@settings(max_examples=15 * settings().max_examples)
@given(st.data())
def test_no_mangled_file_raises_anything_but_a_clear_error(tmp_path_factory, data):
    import re

    reader, content = data.draw(
        st.sampled_from(SEEDS) | st.sampled_from([(READERS[n], (FORMATS / n).read_bytes()) for n in list(READERS)[2:]])
    )
    parts = re.split(rb'(\[[^\[\]]*\]|"[^"]*"|[-\d.e+]+)', content)
    for place, token in data.draw(
        st.lists(
            st.tuples(st.integers(0, len(parts) - 1), st.sampled_from(TOKENS) | st.binary(max_size=3)),
            min_size=1,
            max_size=3,
        )
    ):
        parts[place] = token
    file = tmp_path_factory.getbasetemp() / "mangled"
    file.write_bytes(b"".join(parts))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AodlabWarning)
        try:
            found = reader(file, full_scale_mv=280) if reader is read_samples else reader(file)
        except AodlabError as error:
            assert "mangled" in str(error)
        else:
            assert reader is not read_samples or np.isfinite(found.to_dataarray()).all()


@pytest.mark.parametrize("fault", ["full disk", "read-only folder"])
def test_a_failed_save_keeps_the_old_file(tmp_path, fault):
    code = """
        import os, resource, signal, sys
        from aodlab import *
        things = [Pattern.grid(99, 99, spacing=1e5, center=1e8, efficiency=0.1)]
        things.append(Calibration.from_curves([8e7, 9e7], 1, 1))
        os.chdir(sys.argv[1])
        for thing in things:
            thing.save("kept")
        before = open("kept", "rb").read()
        if sys.argv[2] == "full disk":
            signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
            resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
        else:
            os.chmod(".", 0o555)
            os.geteuid() or os.seteuid(65534)
        for thing in things:
            try:
                thing.save("kept")
            except AodlabError as error:
                print(error)
        assert os.listdir() == ["kept"] and open("kept", "rb").read() == before
    """
    assert finished(python(code, tmp_path, fault)).count("Cannot write kept") == 2


def test_limits_refuse_quickly_under_a_memory_cap(tmp_path):
    code = """
        import itertools, os, resource, sys, zipfile
        import h5py, numpy as np
        from PIL import Image
        from aodlab import *
        from aodlab.patterns import raster
        os.chdir(sys.argv[1])
        with open("huge", "wb") as file:
            file.truncate(5 * 10**9)
        with h5py.File("bomb.nc", "w") as file:
            file.create_dataset("frequency", (10**10,), "f8", chunks=(1000,)).make_scale()
        with zipfile.ZipFile("bomb.xlsx", "w", zipfile.ZIP_DEFLATED) as book, book.open("sheet", "w") as sheet:
            for _ in range(51):
                sheet.write(bytes(10**7))
        Image.new("1", (10_000, 10_000)).save("wide.png")
        open("long.csv", "w").write("1,2,3\\n" * 5_000_000)
        engine = Engine()
        many = Tones(np.linspace(8e7, 1.2e8, 1024), 0)
        size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + 800 * 10**6
        resource.setrlimit(resource.RLIMIT_AS, (size, size))
        for attempt in (
            *(lambda r=r: r("huge") for r in (read_samples, Calibration.load, Pattern.load, Sequence.load, Bench.load)),
            *(lambda f=f: read_samples(f) for f in ("bomb.nc", "bomb.xlsx", "long.csv")),
            lambda: raster("wide.png", center=1e8, span=1e7),
            lambda: Pattern.grid(10**9, 1, spacing=1, center=1e8, efficiency=0),
            lambda: engine.submit(itertools.repeat(Segment(us, many, many))),
            lambda: engine.submit([Segment(us, many, many)] * 10_000),
            lambda: engine.record([Segment(10, many, many)]),
            lambda: engine.tap(10**10),
            lambda: render([Segment(10, many, many)], engine.calibration),
            lambda: Bench.simulated(blocks=10**9),
        ):
            try:
                attempt()
            except AodlabError as error:
                print(error)
    """
    lines = finished(python(code, tmp_path)).splitlines()
    assert len(lines) == 16 and all("limit" in line or "whole number from" in line for line in lines), lines


def public_names():
    import importlib

    def signature(thing):
        found = inspect.signature(thing)
        kept = [
            p.replace(annotation=p.empty)
            for p in found.parameters.values()
            if not p.name.startswith("_") and p.name != "self"
        ]
        return str(found.replace(parameters=kept, return_annotation=found.empty))

    for module in ("", ".patterns", ".procedures", ".hardware", ".modules", ".plots", ".reports", ".widgets"):
        package = importlib.import_module(f"aodlab{module}")
        for name in sorted(package.__all__):
            thing, full = getattr(package, name), f"aodlab{module}.{name}"
            plain = not callable(thing) or (inspect.isclass(thing) and issubclass(thing, BaseException))
            yield full + ("" if plain else signature(thing))
            for member in sorted(vars(thing)) if inspect.isclass(thing) else ():
                if not member.startswith("_"):
                    yield f"{full}.{member}" + (
                        signature(getattr(thing, member)) if callable(getattr(thing, member)) else ""
                    )
    from aodlab import modules
    from aodlab.reports import notebooks

    for name, procedure in sorted(modules.procedures().items()):
        yield f"notebook {name}: " + " ".join(notebooks.parameters(notebooks.read_notebook(procedure.notebook)))


def test_public_names_and_signatures_are_pinned():
    """A line of public.txt may gain an optional argument, and lines may be added; nothing may be taken away."""
    assert list(public_names()) == (FORMATS / "public.txt").read_text().splitlines()
