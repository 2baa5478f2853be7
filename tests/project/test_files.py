"""Every reader against damaged files, and the formats already released."""

import shutil
import warnings

import numpy as np
import pytest
import xarray as xr
from helpers import FORMATS, array, finished, python
from hypothesis import given, settings
from hypothesis import strategies as st
from sample_files import SAME

from aodlab import AodlabError, AodlabWarning, Bench, Calibration, Pattern, Sequence, read_samples, us
from aodlab.base.pictures import read_picture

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
    assert found == wanted or found.options.description == wanted.options.description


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
    newest = 2 if name.startswith("sequence") else 1
    if name.endswith(".nc"):
        xr.load_dataset(FORMATS / name).assign_attrs(format_version=3).to_netcdf(tmp_path / name)
    else:
        (tmp_path / name).write_text(
            (FORMATS / name).read_text().replace('version": 1', 'version": 3').replace("version = 1", "version = 3")
        )
    with pytest.raises(AodlabError, match=f"version 3; this aodlab reads up to {newest}. Upgrade"):
        READERS[name](tmp_path / name)


def test_a_misspelt_key_is_not_passed_over(tmp_path):
    (tmp_path / "p.json").write_text((FORMATS / "pattern-1.json").read_text().replace('"phase"', '"phases"'))
    with pytest.raises(AodlabError, match="Did you mean 'phase'"):
        Pattern.load(tmp_path / "p.json")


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
        with zipfile.ZipFile("bomb.xlsx", "w", zipfile.ZIP_DEFLATED) as book:
            with book.open("xl/workbook.xml", "w") as sheet:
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
    assert len(lines) == 16
    assert not [line for line in lines if "limit" not in line and "whole number from" not in line]
