"""Fixtures and settings for all the tests."""

import json
import math
import os
import shutil
import sys
from pathlib import Path

import pytest
import standins
from helpers import rippled_calibration
from hypothesis import HealthCheck, settings

from aodlab import Bench, Engine
from aodlab.base import platform
from aodlab.synthesis import cuda
from aodlab.synthesis.config import SynthesisConfig

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=100, suppress_health_check=list(HealthCheck)
)
settings.register_profile("thorough", settings.get_profile("seeded"), derandomize=False, max_examples=2000)
settings.load_profile("seeded")


def stop_hypothesis_collecting_constants():
    """Make Hypothesis draw the same examples in whatever order the tests run.

    Hypothesis also draws the constants that it finds in imported source files, and which those are depends on the
    order. Only its internals can prevent that. If a version lacks them, the tests run all the same.
    """
    try:
        from hypothesis.internal.conjecture import providers
    except ImportError:
        return
    if hasattr(providers, "_local_constants") and hasattr(providers, "_get_local_constants"):
        providers._get_local_constants = lambda: providers._local_constants


stop_hypothesis_collecting_constants()

SLOWEST_FILES = ("test_notebooks", "test_procedures", "test_synthesis", "test_widgets")
SIMULATION_FILES = ("test_notebooks", "test_procedures", "test_sampling")
# Tests with these markers run only when asked for. A real driver and its stand-in cannot share a process.
OPT_IN_MARKERS = {"gpu": "needs a real GPU", "card": "needs a real card", "install": "takes minutes"}


def pytest_collection_modifyitems(config, items):
    """Put the slowest files first, which shortens a parallel run, and skip the opt-in tests that were not asked for."""
    items.sort(key=lambda item: item.path.stem not in SLOWEST_FILES)
    for item in items:
        if item.get_closest_marker("linux") and platform.IS_WINDOWS:
            item.add_marker(pytest.mark.skip(reason="needs Linux"))
        for marker, reason in OPT_IN_MARKERS.items():
            is_requested = marker in config.option.markexpr.replace(f"not {marker}", "")
            if item.get_closest_marker(marker) and not is_requested:
                item.add_marker(pytest.mark.skip(reason=f"{reason}; run pytest -m {marker}"))


@pytest.fixture(scope="module", autouse=True)
def pin_simulations_to_one_core(request):
    """In a parallel run, give each long simulation one core, so that its threads do not spin on another's core."""
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    if not worker or request.path.stem not in SIMULATION_FILES or not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = sorted(os.sched_getaffinity(0))
    worker_index = int(worker.removeprefix("gw"))
    os.sched_setaffinity(0, [cores[worker_index % len(cores)]])
    yield
    os.sched_setaffinity(0, cores)


@pytest.fixture(scope="session")
def calibration():
    """A made-up calibration for two axes, with ripples and coupling."""
    return rippled_calibration()


@pytest.fixture
def engine(calibration):
    """An engine on a simulated bench with the virtual clock."""
    with Engine(calibration=calibration) as engine:
        yield engine


@pytest.fixture(scope="session")
def measured_file():
    """The path of the calibration samples of a real AOD. The test is skipped if they are not available."""
    file = Path(os.environ.get("AODLAB_TEST_DATA", "")) / "aod_814nm_h.json"
    if not file.exists():
        pytest.skip("set AODLAB_TEST_DATA to the folder that holds aod_814nm_h.json")
    return file


@pytest.fixture(scope="session")
def cuda_driver(tmp_path_factory):
    return standins.Driver(standins.build("cuda", platform.CUDA_DRIVER, tmp_path_factory.mktemp("cuda")))


@pytest.fixture
def gpu(cuda_driver, monkeypatch):
    """The stand-in CUDA driver, freshly reset, with an imitation of CuPy on top of it."""
    cuda_driver.library.standin_reset()
    monkeypatch.setitem(sys.modules, "cupy", standins.cupy(cuda_driver))
    cuda.is_usable.cache_clear()
    yield cuda_driver
    cuda.is_usable.cache_clear()
    cuda._kernel.cache_clear()
    cuda._offline.cache_clear()


@pytest.fixture(scope="session")
def tape_library(tmp_path_factory):
    """Install the tape card as another package would, with an entry point, and yield the path of its library."""
    folder = tmp_path_factory.mktemp("tape")
    shutil.copy(standins.HERE / "tape_card" / "tape_card.py", folder)
    (folder / "tape_card-1.dist-info").mkdir()
    (folder / "tape_card-1.dist-info" / "METADATA").write_text("Name: tape_card\nVersion: 1\n")
    (folder / "tape_card-1.dist-info" / "entry_points.txt").write_text("[aodlab.cards]\ntape = tape_card:TapeCard\n")
    sys.path.append(str(folder))
    yield standins.build("tape_card/tape_card", "tape.dll" if platform.IS_WINDOWS else "libtape.so", folder)
    sys.path.remove(str(folder))


def write_and_load_bench(path, card_keys, power_limit, extra_text=""):
    """Write a bench file with these keys in its [card] table, except those that are None, and load it."""
    lines = ["[card]"]
    for key, value in card_keys.items():
        if isinstance(value, bool):
            lines.append(f"{key} = {str(value).lower()}")
        elif isinstance(value, str):  # A Windows path has backslashes, which JSON escapes as TOML does.
            lines.append(f"{key} = {json.dumps(value)}")
        elif value is not None:
            lines.append(f"{key} = {value!r}")
    lines += ["[aod]", "band = [80e6, 122e6]", f"power_limit = {power_limit}", extra_text]
    path.write_text("\n".join(lines))
    return Bench.load(path)


@pytest.fixture
def tape(tape_library, tmp_path):
    """A function that makes a bench with the tape card, which takes samples only when told to and keeps them all."""

    def make(**keys):
        card_keys = {"type": "tape", "library": str(tape_library)} | keys
        return write_and_load_bench(tmp_path / "tape.toml", card_keys, power_limit=1)

    return make


@pytest.fixture
def no_power_check(monkeypatch):
    """Switch off the check of a request's rf power, so that only the power guard enforces the limit."""
    original_init = SynthesisConfig.__init__

    def init_without_power_limit(self, *arguments):
        original_init(self, *arguments)
        self.limits = (*self.band, math.inf)

    monkeypatch.setattr(SynthesisConfig, "__init__", init_without_power_limit)


@pytest.fixture(scope="session")
def spcm_driver(tmp_path_factory):
    return standins.Driver(standins.build("spcm", platform.SPECTRUM_DRIVER, tmp_path_factory.mktemp("spcm")))


@pytest.fixture
def card(spcm_driver, gpu, tmp_path):
    """The stand-in Spectrum driver. Every test must leave its card silent and closed, and break none of its rules."""
    (tmp_path / "spcm0").touch()
    spcm_driver.library.standin_reset(bytes(tmp_path / "spcm0"))
    spcm_driver["scapp"] = 1
    yield spcm_driver
    assert (spcm_driver["emitting"], spcm_driver["open"], spcm_driver.violations()) == (0, 0, "")


@pytest.fixture
def bench(card, tmp_path):
    """A function that makes a bench with the stand-in Spectrum card.

    `more` is text to append to the bench file, `limit` is the power limit, and other keywords are keys of [card].
    """

    def make(more="", limit=0.9, **keys):
        if platform.IS_WINDOWS and keys.get("route") == "rdma":
            pytest.skip("Windows has no RDMA")
        card_keys = {
            "type": "spectrum",
            "path": str(tmp_path / "spcm0"),
            "full_scale_mv": 500,
            "route": "cpu",
            "block_samples": 2048,
            "blocks": 3,
            "onboard_bytes": 8192,
        } | keys
        return write_and_load_bench(tmp_path / "bench.toml", card_keys, limit, more)

    return make
