"""Samples as labs really record them. Every case is one AOD, with α(100 MHz) = 0.8 and β = 0.9."""

import ast
import io
import pickle
import re
import shlex
import warnings
import zipfile

import h5py
import numpy as np
import pytest
import xarray as xr
from helpers import CASES
from scipy.io import savemat
from typer.testing import CliRunner

from aodlab import AodlabError, AodlabWarning, MHz, fit, read_samples
from aodlab.cli import app

pytestmark = pytest.mark.filterwarnings("ignore:The samples do not cover the band")  # they are 3 MHz apart
MEGAHERTZ, MILLIVOLTS = np.arange(85.0, 116, 3), np.arange(40.0, 401, 40)


def light(megahertz, millivolts):
    return (0.8 - 0.3 * ((megahertz - 100) / 15) ** 2) * np.sin(np.pi / 2 * millivolts / 400 / 0.9**0.5) ** 2


GRID = light(MEGAHERTZ[:, None], MILLIVOLTS)
F, A = (values.ravel() for values in np.meshgrid(MEGAHERTZ, MILLIVOLTS, indexing="ij"))


def assert_right(samples, count=110, scale=1.0):
    assert samples.sizes["sample"] == count
    wanted = scale * light(samples.frequency_x / MHz, 400 * samples.power_x**0.5)
    assert samples.efficiency.values == pytest.approx(wanted.values, abs=2e-4) and samples.power_x.max() > 0.999


def read(path, **options):
    return read_samples(path, **{"full_scale_mv": 400} | options)


def rows(head, *columns, between=","):
    return "\n".join([head, *(between.join(f"{v:.8g}" for v in row) for row in zip(*columns, strict=True))]) + "\n"


def wide(corner, across=MILLIVOLTS, down=MEGAHERTZ, values=GRID, unit="", between=","):
    return rows(between.join([corner, *(f"{v:g}{unit}" for v in across)]), down, *values.T, between=between)


def saved(save, *arguments, **keywords):
    content = io.BytesIO()
    save(content, *arguments, **keywords)
    return content.getvalue()


def matlab_7_3(file, arrays):
    with h5py.File(file, "w", userblock_size=512) as content:
        for name, values in arrays.items():
            content[name] = np.atleast_2d(values).T
            content[name].attrs["MATLAB_class"] = np.bytes_("double")
    file.seek(0)
    file.write(b"MATLAB 7.3 MAT-file")


def put(folder, content):
    """A dict is a folder of files."""
    path = folder / "scan"
    if isinstance(content, dict):
        path.mkdir()
        for name, text in content.items():
            (path / name).write_text(text)
    else:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def sweep(name, head="amp_mV,eff"):
    return {name(f): rows(head, MILLIVOLTS, values) for f, values in zip(MEGAHERTZ, GRID, strict=True)}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("watts.dat", {"reference_power": 750e-6}),
        ("bare-power.csv", {"reference_power": 12e-3, "columns": {"light": ("power", "mW")}}),
        ("multiplier.csv", {}),
        ("multiplier.csv", {"columns": {"amplitude_x": ("amp_factor", "fraction")}}),
        ("multiplier.csv", {"columns": {"power_x": ("amp_factor", "fraction")}}),
        ("wide.csv", {}),
        ("sweep", {"columns": {"amplitude_x": (0, "mV"), "light": 1, "monitor": 2}}),
        ("arrays.npz", {"columns": {"amplitude_x": ("amps", "V")}}),
        ("arrays.mat", {"columns": {"amplitude_x": ("amps", "V")}}),
    ],
)
def test_the_cases_give_the_aod_that_they_describe(name, options):
    samples = read(CASES / name, **options)
    assert_right(samples)
    middle = fit(samples).dataset.interp(frequency=100 * MHz)
    assert (middle.alpha_x, middle.beta_x) == pytest.approx((0.8, 0.9), abs=0.003)


VECTORS = {"freq_MHz": MEGAHERTZ, "amp_mV": MILLIVOLTS, "efficiency": GRID}
SAME = {
    "a grid the other way round": wide("mV \\ MHz", MEGAHERTZ, MILLIVOLTS, GRID.T),
    "a grid with named axes": "Scan of 12 March\n\n" + wide("Frequency (MHz) / Amplitude (mV)", between="\t"),
    "a grid with units across": wide("freq_MHz", unit=" mV"),
    "a grid in dBm": wide("MHz\\dBm", np.round(10 * np.log10(MILLIVOLTS**2 / 1e5), 4)),
    "a grid with decimal commas": wide("MHz \\ V", MILLIVOLTS / 1e3, between=";").replace(".", ","),
    "a monitor in other units": rows("f_MHz,amp_mV,signal (mV),monitor (V)", F, A, 2e3 * GRID.ravel(), 2 + 0 * F),
    "long vectors": saved(np.savez_compressed, freq_MHz=F, amp_mV=A, eff=GRID.ravel(), note=np.array("x")),
    "meshes": saved(savemat, {"freq_MHz": F.reshape(11, 10), "amp_mV": A.reshape(11, 10), "eta": GRID}),
    "a struct": saved(savemat, {"scan": VECTORS | {"efficiency": GRID.T}, "by": "me"}, do_compression=True),
    "MATLAB 7.3": saved(matlab_7_3, VECTORS),
    "records": saved(np.save, np.rec.fromarrays([F, A, GRID.ravel()], names="f_MHz,amp_mV,eff")),
    "a folder": sweep(lambda f: f"run3_{f:.1f} mhz_2MHzspan.csv") | {".hidden": "", "plot.png": ""},
    "a folder in kHz": sweep(lambda f: f"{1e3 * f:.0f}kHz.txt"),
    "a folder with p for a point": sweep(lambda f: f"x_{f:.0f}p00MHz.dat"),
}


@pytest.mark.parametrize("form", SAME)
def test_other_files_of_those_kinds_read_the_same(tmp_path, form):
    assert_right(read(put(tmp_path, SAME[form])))


def test_a_monitor_takes_the_drift_out_of_light_with_a_reference(tmp_path):
    drift = np.linspace(0.9, 1.1, 110)
    file = put(tmp_path, rows("f_MHz,amp_mV,Power (µW),monitor", F, A, 500 * GRID.ravel() * drift, 0.03 * drift))
    assert_right(read(file, reference_power=500e-6))


def test_light_alone_is_relative_and_says_so():
    with pytest.warns(AodlabWarning, match="relative to the largest"):
        samples = read(CASES / "watts.dat")
    assert_right(samples, scale=1 / GRID.max())
    with warnings.catch_warnings(action="ignore"):
        assert "relative to the largest reading, and so is α" in fit(samples).warnings[0]


BORDERED = np.block([[np.array([[np.nan]]), MILLIVOLTS[None]], [MEGAHERTZ[:, None], GRID]])
# The file; what its owner knows of it, by role: the column and its unit; and other arguments that are true of it.
UNCLEAR = {
    "bare power": (CASES / "bare-power.csv", {"light": ("power", "mW")}, {"reference_power": 12e-3}),
    "a factor on the amplitude": (
        rows("f_MHz,factor,eff", F, A / 400, GRID.ravel()),
        {"amplitude_x": ("factor", "fraction")},
        {},
    ),
    "a factor on the power": (
        rows("f_MHz,scale,eff", F, (A / 400) ** 2, GRID.ravel()),
        {"power_x": ("scale", "fraction")},
        {},
    ),
    "volts with no unit": (CASES / "arrays.mat", {"amplitude_x": ("amps", "V")}, {}),
    "no headings": (
        rows("", F, A, 100 * GRID.ravel()),
        {"frequency_x": (0, "MHz"), "amplitude_x": (1, "mV"), "efficiency": (2, "%")},
        {},
    ),
    "a plain array": (
        saved(np.save, np.array([F, A / 4, 9 * GRID.ravel()])),
        {"frequency_x": (0, "MHz"), "amplitude_x": (1, "%"), "light": (2, "mW")},
        {"reference_power": 9e-3},
    ),
    "a grid with no corner": (
        wide(""),
        {"frequency_x": ("first column", "MHz"), "amplitude_x": ("first row", "mV")},
        {},
    ),
    "a bordered array": (
        saved(np.save, BORDERED),
        {"frequency_x": ("first column", "MHz"), "amplitude_x": ("first row", "mV")},
        {},
    ),
    "a grid of light": (
        wide("MHz \\ mV", values=70 * GRID),
        {"light": ("efficiency", "uW")},
        {"reference_power": 7e-5},
    ),
    "bare names": (sweep(lambda f: f"run2_{f:g}.csv"), {"frequency_x": ("name", "MHz")}, {}),
    "a counter in the names": (sweep(lambda f: f"{f + 50:g}_{f:g}MHz.csv"), {"frequency_x": ("name", "MHz")}, {}),
    "two rf columns": (
        rows("f_MHz,amp_mV,power_dBm,eff", F, A, 0 * A - 10, GRID.ravel()),
        {"amplitude_x": ("amp_mV", "mV")},
        {},
    ),
    "rf in watts": (rows("f_MHz,power (mW),eff", F, A**2 / 1e5, GRID.ravel()), {"power_x": ("power (mW)", "mW")}, {}),
}


def followed(message, truth):
    """The piece of advice that is true of the file, with its blanks filled in."""
    for advice in re.findall(r"columns=(\{.*?\})", message):
        columns = ast.literal_eval(re.sub(r"(?<=[( ])(column|unit)(?=[,)])", "...", advice))
        role, named = list(columns.items())[-1]
        where, unit = named if isinstance(named, tuple) else (named, None)
        if role in truth and where in (..., truth[role][0]) and unit in (..., None, truth[role][1]):
            assert unit is not ... or truth[role][1] in message.partition(advice)[2].partition(". If")[0]
            return columns | {role: truth[role][0] if unit is None else truth[role]}
    raise AssertionError(f"None of this is true of the file: {message}")


@pytest.mark.parametrize("name", UNCLEAR)
def test_following_the_advice_gives_the_right_result(tmp_path, name):
    content, truth, options = UNCLEAR[name]
    path = put(tmp_path, content) if isinstance(content, str | bytes | dict) else content
    columns = {}
    for _ in truth:
        with pytest.raises(AodlabError) as refusal:
            read(path, columns=columns, **options)
        columns = followed(str(refusal.value), truth)
    assert_right(read(path, columns=columns, **options))


def test_a_square_matrix_is_asked_about(tmp_path):
    path = put(tmp_path, saved(np.savez, **VECTORS | {"freq_MHz": MEGAHERTZ[:10], "efficiency": GRID[:10].T}))
    with pytest.raises(AodlabError, match="rows='freq_MHz' or rows='amp_mV'"):
        read(path)
    assert_right(read(path, rows="amp_mV"), 100)


def test_the_command_gives_its_advice_as_flags(tmp_path):
    words = ["fit", str(CASES / "bare-power.csv"), "--full-scale-mv", "400", "--reference-power", "12e-3"]
    advice = re.search(r'--column "[^"]*"', str(CliRunner().invoke(app, words).exception))[0]
    done = CliRunner().invoke(app, [*words, *shlex.split(advice.replace("UNIT", "mW"))])
    assert done.exit_code == 0 and "110 samples" in done.output and "80" in done.output


def zipped(file):
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("scan.csv", "1,2,3")


def plain_hdf5(file):
    with h5py.File(file, "w") as content:
        content["a"] = [1.0]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (pickle.dumps(GRID), "a Python pickle"),
        (saved(np.save, np.array({"a": 1})), "pickled Python objects"),
        (saved(zipped), "a zip archive"),
        (saved(plain_hdf5), "HDF5"),
        (b"TDSm\x0e\0\0\0", "LabVIEW TDMS"),
        ((CASES / "stray-spot.png").read_bytes(), "a PNG picture"),
        ((CASES / "arrays.mat").read_bytes()[:-20], "cut short"),
        ((CASES / "arrays.npz").read_bytes()[:-200], "cut short"),
        (saved(np.save, GRID), "no frequencies or rf levels"),
        (sweep(lambda f: f"{f:g}MHz.csv") | {"99MHz.csv": "eff,amp_mV\n0.1,40\n"}, "99MHz.csv has the columns"),
        (sweep(lambda f: f"100_{f - 80:g}MHz.csv"), "could mean 100.11 MHz or 11 MHz"),
    ],
    ids=range(11),
)
def test_what_cannot_be_read_is_named(tmp_path, content, words):
    with pytest.raises(AodlabError, match=words):
        read(put(tmp_path, content))


@pytest.mark.parametrize("save", [np.savez_compressed, lambda file, **x: savemat(file, x, do_compression=True)])
def test_the_limits_hold_for_packed_arrays(tmp_path, save):
    with pytest.raises(AodlabError, match="limit is 20,000,000"):
        read(put(tmp_path, saved(save, eff=np.zeros((5000, 4001), np.uint8))))
    many = {"freq_MHz": np.full(2001, 90), "amp_mV": np.zeros(1000), "eff": np.zeros((2001, 1000), np.uint8)}
    with pytest.raises(AodlabError, match="limit is 2,000,000"):
        read(put(tmp_path, saved(save, **many)))


def two_axes(fx, fy, px, py):
    efficiency = light(fx, 400 * px**0.5) * light(fy, 400 * py**0.5) + np.random.default_rng(1).normal(0, 2e-3, len(fx))
    columns = {"frequency_x": fx * MHz, "frequency_y": fy * MHz, "power_x": px, "power_y": py, "efficiency": efficiency}
    return xr.Dataset({name: ("sample", values) for name, values in columns.items()})


def test_a_fit_says_what_its_samples_cannot_tell():
    random = np.random.default_rng(0)
    (fx, fy), (px, py) = random.uniform(85, 115, (2, 1500)), random.uniform(0, 0.9, (2, 1500))
    along_x = np.arange(1500) % 2 == 0
    with pytest.warns(AodlabWarning, match="no coupling was fitted"):
        crossed = fit(two_axes(np.where(along_x, fx, 100), np.where(along_x, 100, fy), px, py))
    assert crossed.coupling[0] == 0 and crossed.dataset.alpha_y.interp(frequency=1e8) == pytest.approx(0.8, abs=0.005)
    with pytest.raises(AodlabError, match="y's power is fixed throughout, at 0.5"):
        fit(two_axes(fx, fy, px, 0 * py + 0.5))
    samples = two_axes(0 * fx + 100, fy, 0 * px + 0.9, py)
    with pytest.raises(AodlabError, match=r"x's frequency and power are fixed.*drop_vars\(\['frequency_x', 'power_x'"):
        fit(samples)
    with warnings.catch_warnings(action="ignore"):
        alone = fit(samples.drop_vars(["frequency_x", "power_x"]).rename(frequency_y="frequency_x", power_y="power_x"))
    assert alone.dataset.alpha_x.interp(frequency=1e8) == pytest.approx(0.64, abs=0.005)
