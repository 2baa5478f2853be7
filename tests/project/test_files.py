"""Files in the released formats still open, and every reader refuses damaged files with a clear error."""

import re
import shutil
import warnings

import numpy as np
import pytest
import xarray as xr
from helpers import FORMATS, array, start_python, wait_for_output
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
VERSIONED_FILES = [name for name in READERS if name != "picture.png"]


def test_files_of_the_first_format_versions_load_completely(tmp_path):
    from aodlab.reports.pages import write_report

    pattern = Pattern.load(FORMATS / "pattern-1.json")
    assert pattern.x.frequency.tolist() == [99e6, 101e6]
    assert pattern.x.phase.tolist() == [0, 1]
    assert pattern.trim == ((1.1, 0.9), (1.0,))

    sequence = Sequence.load(FORMATS / "sequence-1.json")
    assert [(segment.duration, segment.until_trigger, segment.steer) for segment in sequence] == [
        (1e-4, False, False),
        (1e-6, True, False),
        (2e-4, False, True),
    ]
    assert sequence.end == pattern.shifted(1e6)
    assert sequence.at(5e-5).x.frequency == pytest.approx([99.5e6, 101.5e6])

    calibration = Calibration.load(FORMATS / "calibration-1.nc")
    assert calibration.coupling == (0.94, 108e6, 102e6)
    assert calibration.reachable(0, (108e6, 100e6)) == pytest.approx(0.9 * 0.8)

    assert read_samples(FORMATS / "samples-1.nc").sizes == {"sample": 5}
    assert Bench.load(FORMATS / "bench-1.toml").power_limit == 0.5

    shutil.copy(FORMATS / "result-1.nc", tmp_path / "data.nc")
    assert "Largest error up to saturation" in write_report(tmp_path).read_text()


def test_saving_and_loading_gives_an_equal_object(tmp_path, calibration):
    pattern = array().with_phases("narahashi")
    assert Pattern.load(pattern.save(tmp_path / "p.json")) == pattern

    sequence = Sequence.start(pattern).move(pattern.shifted(1e6 / 3), us).wait_for_trigger().ramp(array(3), us)
    loaded_sequence = Sequence.load(sequence.save(tmp_path / "new" / "s.json"))
    assert loaded_sequence == sequence
    assert loaded_sequence.end == sequence.end

    loaded_calibration = Calibration.load(calibration.save(tmp_path / "c.nc"))
    assert np.array_equal(loaded_calibration.drive(pattern), calibration.drive(pattern))
    with xr.open_dataset(tmp_path / "c.nc") as dataset:
        assert dataset.frequency.units == "Hz"
        assert dataset.format_version == 1
        assert dataset.source == "curves"
        assert dataset.aodlab_version


@pytest.mark.parametrize("name", ["pattern-1.json", "sequence-1.json", "bench-1.toml"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_text_formats_survive_a_windows_editor(tmp_path, name, encoding):
    (tmp_path / name).write_bytes((FORMATS / name).read_text().replace("\n", "\r\n").encode(encoding))
    edited = READERS[name](tmp_path / name)
    original = READERS[name](FORMATS / name)
    # Benches have no equality of their own, so their descriptions are compared.
    assert edited == original or edited.options.description == original.options.description


@pytest.mark.parametrize("name", READERS)
def test_missing_empty_truncated_and_wrong_files_are_refused_by_name(tmp_path, name):
    content = (FORMATS / name).read_bytes()
    truncated = content[: len(content) // 2]
    other_kinds = [(FORMATS / other).read_bytes() for other in READERS if other != name]
    for index, bad in enumerate([b"", truncated, *other_kinds]):
        (tmp_path / f"bad{index}").write_bytes(bad)
    for file in (*tmp_path.iterdir(), tmp_path / "missing", tmp_path):
        with pytest.raises(AodlabError, match=file.name):
            READERS[name](file)


@pytest.mark.parametrize("name", VERSIONED_FILES)
def test_a_newer_format_asks_for_an_upgrade(tmp_path, name):
    newest = {"sequence": 3, "pattern": 2, "detector": 2}.get(name.partition("-")[0], 1)
    if name.endswith(".nc"):
        xr.load_dataset(FORMATS / name).assign_attrs(format_version=9).to_netcdf(tmp_path / name)
    else:
        text = (FORMATS / name).read_text()
        (tmp_path / name).write_text(text.replace('version": 1', 'version": 9').replace("version = 1", "version = 9"))
    with pytest.raises(AodlabError, match=f"version 9; this aodlab reads up to {newest}. Upgrade"):
        READERS[name](tmp_path / name)


def test_a_misspelt_key_is_refused(tmp_path):
    (tmp_path / "p.json").write_text((FORMATS / "pattern-1.json").read_text().replace('"phase"', '"phases"'))
    with pytest.raises(AodlabError, match="Did you mean 'phase'"):
        Pattern.load(tmp_path / "p.json")


# The fuzz test puts these in the place of parts of a valid file.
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
SAMPLE_FILES = [
    (read_samples, content if isinstance(content, bytes) else content.encode()) for content in SAME.values()
]
OTHER_FILES = [name for name in READERS if not name.endswith(".nc")]
LIST_STRING_OR_NUMBER = re.compile(rb'(\[[^\[\]]*\]|"[^"]*"|[-\d.e+]+)')


@settings(max_examples=15 * settings().max_examples)
@given(st.data())
def test_a_corrupted_file_is_either_read_or_refused_by_name(tmp_path_factory, data):
    other_files = [(READERS[name], (FORMATS / name).read_bytes()) for name in OTHER_FILES]
    reader, content = data.draw(st.sampled_from(SAMPLE_FILES) | st.sampled_from(other_files))
    parts = LIST_STRING_OR_NUMBER.split(content)
    replacement = st.tuples(st.integers(0, len(parts) - 1), st.sampled_from(TOKENS) | st.binary(max_size=3))
    for index, token in data.draw(st.lists(replacement, min_size=1, max_size=3)):
        parts[index] = token
    file = tmp_path_factory.getbasetemp() / "corrupted"
    file.write_bytes(b"".join(parts))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AodlabWarning)
        try:
            result = reader(file, full_scale_mv=280) if reader is read_samples else reader(file)
        except AodlabError as error:
            assert "corrupted" in str(error)
        else:
            if reader is read_samples:
                assert np.isfinite(result.to_dataarray()).all()


@pytest.mark.parametrize("fault", ["full disk", "read-only folder"])
def test_a_failed_save_keeps_the_old_file(tmp_path, fault):
    code = """
        import os, resource, signal, sys
        from aodlab import *
        values = [Pattern.grid(99, 99, spacing=1e5, center=1e8, efficiency=0.1)]
        values.append(Calibration.from_curves([8e7, 9e7], 1, 1))
        os.chdir(sys.argv[1])
        for value in values:
            value.save("kept")
        before = open("kept", "rb").read()
        if sys.argv[2] == "full disk":
            signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
            resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
        else:
            os.chmod(".", 0o555)
            if os.geteuid() == 0:  # Root may write to any folder.
                os.seteuid(65534)
        for value in values:
            try:
                value.save("kept")
            except AodlabError as error:
                print(error)
        assert os.listdir() == ["kept"]
        assert open("kept", "rb").read() == before
    """
    assert wait_for_output(start_python(code, tmp_path, fault)).count("Cannot write kept") == 2


def test_oversized_input_is_refused_before_it_exhausts_the_memory(tmp_path):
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
            lambda: read_samples("huge"),
            lambda: Calibration.load("huge"),
            lambda: Pattern.load("huge"),
            lambda: Sequence.load("huge"),
            lambda: Bench.load("huge"),
            lambda: read_samples("bomb.nc"),
            lambda: read_samples("bomb.xlsx"),
            lambda: read_samples("long.csv"),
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
    lines = wait_for_output(start_python(code, tmp_path)).splitlines()
    assert len(lines) == 16
    assert not [line for line in lines if "limit" not in line and "whole number from" not in line]
