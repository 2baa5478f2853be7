"""Samples are read as labs record them. Every file describes the same AOD, with α(100 MHz) = 0.8 and β = 0.9."""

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

# The sampled frequencies are 3 MHz apart, which the fit takes for gaps.
pytestmark = pytest.mark.filterwarnings("ignore:The samples do not cover the band")

FULL_SCALE_MV = 400
MEGAHERTZ = np.arange(85.0, 116, 3)
MILLIVOLTS = np.arange(40.0, 401, 40)


def true_efficiency(megahertz, millivolts):
    alpha = 0.8 - 0.3 * ((megahertz - 100) / 15) ** 2
    beta = 0.9
    power = (millivolts / FULL_SCALE_MV) ** 2
    return alpha * np.sin(np.pi / 2 * np.sqrt(power / beta)) ** 2


GRID = true_efficiency(MEGAHERTZ[:, None], MILLIVOLTS)
# These are the same samples as columns, with one entry for each point of the grid.
FLAT_MEGAHERTZ = np.repeat(MEGAHERTZ, len(MILLIVOLTS))
FLAT_MILLIVOLTS = np.tile(MILLIVOLTS, len(MEGAHERTZ))
FLAT_EFFICIENCY = np.ravel(GRID)
RF_COLUMNS = (FLAT_MEGAHERTZ, FLAT_MILLIVOLTS)


def assert_samples_are_correct(samples, count=GRID.size, scale=1.0):
    assert samples.sizes["sample"] == count
    expected = scale * true_efficiency(samples.frequency_x / MHz, FULL_SCALE_MV * samples.power_x**0.5)
    assert samples.efficiency.values == pytest.approx(expected.values, abs=2e-4)
    assert samples.power_x.max() > 0.999


def read(path, **options):
    return read_samples(path, **{"full_scale_mv": FULL_SCALE_MV} | options)


def long_table(heading_line, *columns, delimiter=","):
    lines = [delimiter.join(f"{value:.8g}" for value in row) for row in zip(*columns, strict=True)]
    return "\n".join([heading_line, *lines]) + "\n"


def grid_table(corner, across=MILLIVOLTS, down=MEGAHERTZ, values=GRID, unit="", delimiter=","):
    top_row = delimiter.join([corner, *(f"{value:g}{unit}" for value in across)])
    return long_table(top_row, down, *values.T, delimiter=delimiter)


def saved_bytes(save, *arguments, **keymessage):
    """Return what a function such as ``np.save`` writes to a file."""
    content = io.BytesIO()
    save(content, *arguments, **keymessage)
    return content.getvalue()


def save_matlab_7_3(file, arrays):
    with h5py.File(file, "w", userblock_size=512) as content:
        for name, values in arrays.items():
            content[name] = np.atleast_2d(values).T
            content[name].attrs["MATLAB_class"] = np.bytes_("double")
    file.seek(0)
    file.write(b"MATLAB 7.3 MAT-file")


def write_scan(parent, content):
    """Write text or bytes as a file, or a dict of names and texts as a folder, and return its path."""
    path = parent / "scan"
    if isinstance(content, dict):
        path.mkdir()
        for name, text in content.items():
            (path / name).write_text(text)
    else:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def sweep_folder(file_name):
    """Return a folder's content, with a file for each frequency. ``file_name`` is a function of the MHz."""
    return {
        file_name(megahertz): long_table("amp_mV,eff", MILLIVOLTS, efficiency)
        for megahertz, efficiency in zip(MEGAHERTZ, GRID, strict=True)
    }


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
def test_each_example_file_is_read_and_fitted_correctly(name, options):
    samples = read(CASES / name, **options)
    assert_samples_are_correct(samples)
    mid_band = fit(samples).dataset.interp(frequency=100 * MHz)
    assert (mid_band.alpha_x, mid_band.beta_x) == pytest.approx((0.8, 0.9), abs=0.003)


VECTORS = {"freq_MHz": MEGAHERTZ, "amp_mV": MILLIVOLTS, "efficiency": GRID}
UNAMBIGUOUS = {
    "a grid the other way round": grid_table("mV \\ MHz", MEGAHERTZ, MILLIVOLTS, GRID.T),
    "a grid with named axes": "Scan of 12 March\n\n" + grid_table("Frequency (MHz) / Amplitude (mV)", delimiter="\t"),
    "a grid with units across": grid_table("freq_MHz", unit=" mV"),
    "a grid in dBm": grid_table("MHz\\dBm", np.round(10 * np.log10(MILLIVOLTS**2 / 1e5), 4)),
    "a grid with decimal commas": grid_table("MHz \\ V", MILLIVOLTS / 1e3, delimiter=";").replace(".", ","),
    "a monitor in other units": long_table(
        "f_MHz,amp_mV,signal (mV),monitor (V)", *RF_COLUMNS, 2e3 * FLAT_EFFICIENCY, np.full(GRID.size, 2)
    ),
    "long vectors": saved_bytes(
        np.savez_compressed, freq_MHz=FLAT_MEGAHERTZ, amp_mV=FLAT_MILLIVOLTS, eff=FLAT_EFFICIENCY, note=np.array("x")
    ),
    "meshes": saved_bytes(
        savemat, {"freq_MHz": FLAT_MEGAHERTZ.reshape(11, 10), "amp_mV": FLAT_MILLIVOLTS.reshape(11, 10), "eta": GRID}
    ),
    "a struct": saved_bytes(savemat, {"scan": VECTORS | {"efficiency": GRID.T}, "by": "me"}, do_compression=True),
    "MATLAB 7.3": saved_bytes(save_matlab_7_3, VECTORS),
    "records": saved_bytes(np.save, np.rec.fromarrays([*RF_COLUMNS, FLAT_EFFICIENCY], names="f_MHz,amp_mV,eff")),
    "a folder": sweep_folder(lambda mhz: f"run3_{mhz:.1f} mhz_2MHzspan.csv") | {".hidden": "", "plot.png": ""},
    "a folder in kHz": sweep_folder(lambda mhz: f"{1e3 * mhz:.0f}kHz.txt"),
    "a folder with p for a point": sweep_folder(lambda mhz: f"x_{mhz:.0f}p00MHz.dat"),
}


@pytest.mark.parametrize("form", UNAMBIGUOUS)
def test_grids_arrays_and_folders_give_the_same_samples(tmp_path, form):
    assert_samples_are_correct(read(write_scan(tmp_path, UNAMBIGUOUS[form])))


def test_a_monitor_removes_the_drift_when_a_reference_power_is_given(tmp_path):
    drift = np.linspace(0.9, 1.1, 110)
    file = write_scan(
        tmp_path,
        long_table("f_MHz,amp_mV,Power (µW),monitor", *RF_COLUMNS, 500 * FLAT_EFFICIENCY * drift, 0.03 * drift),
    )
    assert_samples_are_correct(read(file, reference_power=500e-6))


def test_light_without_a_reference_gives_a_relative_efficiency_and_a_warning():
    with pytest.warns(AodlabWarning, match="relative to the largest"):
        samples = read(CASES / "watts.dat")
    assert_samples_are_correct(samples, scale=1 / GRID.max())
    with warnings.catch_warnings(action="ignore"):
        assert "relative to the largest reading, and so is α" in fit(samples).warnings[0]


BORDERED = np.block([[np.array([[np.nan]]), MILLIVOLTS[None]], [MEGAHERTZ[:, None], GRID]])
# Each case has the file, the true column and unit for each ambiguous role, and any other arguments that it needs.
AMBIGUOUS = {
    "bare power": (CASES / "bare-power.csv", {"light": ("power", "mW")}, {"reference_power": 12e-3}),
    "a factor on the amplitude": (
        long_table("f_MHz,factor,eff", FLAT_MEGAHERTZ, FLAT_MILLIVOLTS / FULL_SCALE_MV, FLAT_EFFICIENCY),
        {"amplitude_x": ("factor", "fraction")},
        {},
    ),
    "a factor on the power": (
        long_table("f_MHz,scale,eff", FLAT_MEGAHERTZ, (FLAT_MILLIVOLTS / FULL_SCALE_MV) ** 2, FLAT_EFFICIENCY),
        {"power_x": ("scale", "fraction")},
        {},
    ),
    "volts with no unit": (CASES / "arrays.mat", {"amplitude_x": ("amps", "V")}, {}),
    "no headings": (
        long_table("", *RF_COLUMNS, 100 * FLAT_EFFICIENCY),
        {"frequency_x": (0, "MHz"), "amplitude_x": (1, "mV"), "efficiency": (2, "%")},
        {},
    ),
    "a plain array": (
        saved_bytes(np.save, np.array([FLAT_MEGAHERTZ, FLAT_MILLIVOLTS / 4, 9 * FLAT_EFFICIENCY])),
        {"frequency_x": (0, "MHz"), "amplitude_x": (1, "%"), "light": (2, "mW")},
        {"reference_power": 9e-3},
    ),
    "a grid with no corner": (
        grid_table(""),
        {"frequency_x": ("first column", "MHz"), "amplitude_x": ("first row", "mV")},
        {},
    ),
    "a bordered array": (
        saved_bytes(np.save, BORDERED),
        {"frequency_x": ("first column", "MHz"), "amplitude_x": ("first row", "mV")},
        {},
    ),
    "a grid of light": (
        grid_table("MHz \\ mV", values=70 * GRID),
        {"light": ("efficiency", "uW")},
        {"reference_power": 7e-5},
    ),
    "bare names": (sweep_folder(lambda mhz: f"run2_{mhz:g}.csv"), {"frequency_x": ("name", "MHz")}, {}),
    "a counter in the names": (
        sweep_folder(lambda mhz: f"{mhz + 50:g}_{mhz:g}MHz.csv"),
        {"frequency_x": ("name", "MHz")},
        {},
    ),
    "two rf columns": (
        long_table("f_MHz,amp_mV,power_dBm,eff", *RF_COLUMNS, np.full(GRID.size, -10), FLAT_EFFICIENCY),
        {"amplitude_x": ("amp_mV", "mV")},
        {},
    ),
    "rf in watts": (
        long_table("f_MHz,power (mW),eff", FLAT_MEGAHERTZ, FLAT_MILLIVOLTS**2 / 1e5, FLAT_EFFICIENCY),
        {"power_x": ("power (mW)", "mW")},
        {},
    ),
}


def follow_advice(message, true_columns):
    """Return the ``columns`` that a user would pass after reading this error.

    That is the first piece of advice that is true of the file, with its placeholders filled in.
    """
    for advice in re.findall(r"columns=(\{.*?\})", message):
        # The placeholders "column" and "unit" become an Ellipsis.
        columns = ast.literal_eval(re.sub(r"(?<=[( ])(column|unit)(?=[,)])", "...", advice))
        role, advised = list(columns.items())[-1]
        if role not in true_columns:
            continue
        location, unit = advised if isinstance(advised, tuple) else (advised, None)
        true_location, true_unit = true_columns[role]
        if location not in (..., true_location) or unit not in (..., None, true_unit):
            continue
        if unit is ...:
            offered_units = message.partition(advice)[2].partition(". If")[0]
            assert true_unit in offered_units
        return columns | {role: true_location if unit is None else (true_location, true_unit)}
    raise AssertionError(f"None of this is true of the file: {message}")


@pytest.mark.parametrize("name", AMBIGUOUS)
def test_following_the_advice_gives_the_right_result(tmp_path, name):
    content, true_columns, options = AMBIGUOUS[name]
    path = write_scan(tmp_path, content) if isinstance(content, str | bytes | dict) else content
    columns = {}
    for _ in true_columns:
        with pytest.raises(AodlabError) as refusal:
            read(path, columns=columns, **options)
        columns = follow_advice(str(refusal.value), true_columns)
    assert_samples_are_correct(read(path, columns=columns, **options))


def test_a_square_matrix_needs_the_rows_argument(tmp_path):
    path = write_scan(
        tmp_path, saved_bytes(np.savez, **VECTORS | {"freq_MHz": MEGAHERTZ[:10], "efficiency": GRID[:10].T})
    )
    with pytest.raises(AodlabError, match="rows='freq_MHz' or rows='amp_mV'"):
        read(path)
    assert_samples_are_correct(read(path, rows="amp_mV"), 100)


def test_the_command_gives_its_advice_as_flags(tmp_path):
    arguments = ["fit", str(CASES / "bare-power.csv"), "--full-scale-mv", "400", "--reference-power", "12e-3"]
    advice = re.search(r'--column "[^"]*"', str(CliRunner().invoke(app, arguments).exception))[0]
    result = CliRunner().invoke(app, [*arguments, *shlex.split(advice.replace("UNIT", "mW"))])
    assert result.exit_code == 0
    assert "110 samples" in result.output
    assert "80" in result.output


def save_zip_archive(file):
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("scan.csv", "1,2,3")


def save_plain_hdf5(file):
    with h5py.File(file, "w") as content:
        content["a"] = [1.0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (pickle.dumps(GRID), "a Python pickle"),
        (saved_bytes(np.save, np.array({"a": 1})), "pickled Python objects"),
        (saved_bytes(save_zip_archive), "a zip archive"),
        (saved_bytes(save_plain_hdf5), "HDF5"),
        (b"TDSm\x0e\0\0\0", "LabVIEW TDMS"),
        ((CASES / "stray-spot.png").read_bytes(), "a PNG picture"),
        ((CASES / "arrays.mat").read_bytes()[:-20], "cut short"),
        ((CASES / "arrays.npz").read_bytes()[:-200], "cut short"),
        (saved_bytes(np.save, GRID), "no frequencies or rf levels"),
        (
            sweep_folder(lambda mhz: f"{mhz:g}MHz.csv") | {"99MHz.csv": "eff,amp_mV\n0.1,40\n"},
            "99MHz.csv has the columns",
        ),
        (sweep_folder(lambda mhz: f"100_{mhz - 80:g}MHz.csv"), "could mean 100.11 MHz or 11 MHz"),
    ],
    ids=range(11),
)
def test_an_unreadable_file_is_refused_with_the_reason(tmp_path, content, message):
    with pytest.raises(AodlabError, match=message):
        read(write_scan(tmp_path, content))


@pytest.mark.parametrize(
    "save", [np.savez_compressed, lambda file, **arrays: savemat(file, arrays, do_compression=True)]
)
def test_the_size_limits_apply_to_compressed_arrays(tmp_path, save):
    with pytest.raises(AodlabError, match="limit is 20,000,000"):
        read(write_scan(tmp_path, saved_bytes(save, eff=np.zeros((5000, 4001), np.uint8))))
    too_many_samples = {
        "freq_MHz": np.full(2001, 90),
        "amp_mV": np.zeros(1000),
        "eff": np.zeros((2001, 1000), np.uint8),
    }
    with pytest.raises(AodlabError, match="limit is 2,000,000"):
        read(write_scan(tmp_path, saved_bytes(save, **too_many_samples)))


def two_axis_samples(megahertz_x, megahertz_y, power_x, power_y):
    """Return noisy samples of two such AODs without coupling. A single number stands for a fixed value."""
    megahertz_x, megahertz_y, power_x, power_y = np.broadcast_arrays(megahertz_x, megahertz_y, power_x, power_y)
    efficiency_x = true_efficiency(megahertz_x, FULL_SCALE_MV * power_x**0.5)
    efficiency_y = true_efficiency(megahertz_y, FULL_SCALE_MV * power_y**0.5)
    noise = np.random.default_rng(1).normal(0, 2e-3, len(power_x))
    columns = {
        "frequency_x": megahertz_x * MHz,
        "frequency_y": megahertz_y * MHz,
        "power_x": power_x,
        "power_y": power_y,
        "efficiency": efficiency_x * efficiency_y + noise,
    }
    return xr.Dataset({name: ("sample", values) for name, values in columns.items()})


def test_a_fit_reports_what_its_samples_cannot_determine():
    random = np.random.default_rng(0)
    megahertz_x, megahertz_y = random.uniform(85, 115, (2, 1500))
    power_x, power_y = random.uniform(0, 0.9, (2, 1500))

    along_x = np.arange(1500) % 2 == 0
    crossed_scans = two_axis_samples(
        np.where(along_x, megahertz_x, 100), np.where(along_x, 100, megahertz_y), power_x, power_y
    )
    with pytest.warns(AodlabWarning, match="no coupling was fitted"):
        uncoupled = fit(crossed_scans)
    assert uncoupled.coupling[0] == 0
    assert uncoupled.dataset.alpha_y.interp(frequency=1e8) == pytest.approx(0.8, abs=0.005)

    with pytest.raises(AodlabError, match="y's power is fixed throughout, at 0.5"):
        fit(two_axis_samples(megahertz_x, megahertz_y, power_x, 0.5))

    x_is_fixed = two_axis_samples(100.0, megahertz_y, 0.9, power_y)
    with pytest.raises(AodlabError, match=r"x's frequency and power are fixed.*drop_vars\(\['frequency_x', 'power_x'"):
        fit(x_is_fixed)
    y_alone = x_is_fixed.drop_vars(["frequency_x", "power_x"]).rename(frequency_y="frequency_x", power_y="power_x")
    with warnings.catch_warnings(action="ignore"):
        one_axis = fit(y_alone)
    assert one_axis.dataset.alpha_x.interp(frequency=1e8) == pytest.approx(0.64, abs=0.005)
