import math
import os
import shutil
import sys
from pathlib import Path

import pytest
import standins
from helpers import rippled
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

from aodlab import Bench, Engine
from aodlab.synthesis import cuda
from aodlab.synthesis.config import SynthesisConfig

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=100, suppress_health_check=list(HealthCheck)
)
settings.register_profile("thorough", settings.get_profile("seeded"), derandomize=False, max_examples=2000)
settings.load_profile("seeded")
# Hypothesis also draws constants from whatever source has been imported, which differs with the order of the tests.
if hasattr(providers, "_local_constants"):
    providers._get_local_constants = lambda: providers._local_constants

SLOWEST = ("test_notebooks", "test_procedures", "test_synthesis", "test_widgets")
SIMULATIONS = ("test_notebooks", "test_procedures", "test_sampling")


def pytest_collection_modifyitems(config, items):
    """A real driver and its stand-in cannot share a process, so some tests run only when asked for."""
    # Parallel runs end soonest when the slowest files start first.
    items.sort(key=lambda item: item.path.stem not in SLOWEST)
    for item in items:
        for mark, why in (("gpu", "needs a real GPU"), ("card", "needs a real card"), ("install", "takes minutes")):
            if item.get_closest_marker(mark) and mark not in config.option.markexpr.replace(f"not {mark}", ""):
                item.add_marker(pytest.mark.skip(reason=f"{why}; run pytest -m {mark}"))


@pytest.fixture(scope="module", autouse=True)
def own_core(request):
    """In a parallel run, the long simulations get a core each; an engine's helper would only spin on the other's."""
    worker = os.environ.get("PYTEST_XDIST_WORKER")
    if not worker or request.path.stem not in SIMULATIONS or not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, [cores[int(worker.removeprefix("gw")) % len(cores)]])
    yield
    os.sched_setaffinity(0, cores)


@pytest.fixture(scope="session")
def calibration():
    return rippled()


@pytest.fixture
def engine(calibration):
    with Engine(calibration=calibration) as made:
        yield made


@pytest.fixture(scope="session")
def measured_file():
    file = Path(os.environ.get("AODLAB_TEST_DATA", "")) / "aod_814nm_h.json"
    if not file.exists():
        pytest.skip("set AODLAB_TEST_DATA to the folder that holds aod_814nm_h.json")
    return file


@pytest.fixture(scope="session")
def cuda_driver(tmp_path_factory):
    return standins.Driver(standins.build("cuda", "libcuda.so.1", tmp_path_factory.mktemp("cuda")))


@pytest.fixture
def gpu(cuda_driver, monkeypatch):
    """The stand-in GPU."""
    cuda_driver.library.standin_reset()
    monkeypatch.setitem(sys.modules, "cupy", standins.cupy(cuda_driver))
    cuda.is_usable.cache_clear()
    yield cuda_driver
    cuda.is_usable.cache_clear()
    cuda._kernel.cache_clear()
    cuda._offline.cache_clear()


@pytest.fixture(scope="session")
def tape_library(tmp_path_factory):
    """Installs the tape card as another package would: a module, and an entry point that names its class."""
    folder = tmp_path_factory.mktemp("tape")
    shutil.copy(standins.HERE / "tape_card" / "tape_card.py", folder)
    (folder / "tape_card-1.dist-info").mkdir()
    (folder / "tape_card-1.dist-info" / "METADATA").write_text("Name: tape_card\nVersion: 1\n")
    (folder / "tape_card-1.dist-info" / "entry_points.txt").write_text("[aodlab.cards]\ntape = tape_card:TapeCard\n")
    sys.path.append(str(folder))
    yield standins.build("tape_card/tape_card", "libtape.so", folder)
    sys.path.remove(str(folder))


@pytest.fixture
def tape(tape_library, tmp_path):
    """Makes a bench whose card keeps all its samples, and takes them only when it is told to."""

    def make(**keys):
        lines = [f"{key} = {value!r}" for key, value in ({"type": "tape", "library": str(tape_library)} | keys).items()]
        (tmp_path / "tape.toml").write_text(
            "\n".join(["[card]", *lines, "[aod]", "band = [80e6, 122e6]", "power_limit = 1"])
        )
        return Bench.load(tmp_path / "tape.toml")

    return make


@pytest.fixture
def no_power_check(monkeypatch):
    """Lets through what only the loop's guard can then stop."""
    checked = SynthesisConfig.__init__

    def unchecked(self, *arguments):
        checked(self, *arguments)
        self.limits = (*self.band, math.inf)

    monkeypatch.setattr(SynthesisConfig, "__init__", unchecked)


@pytest.fixture(scope="session")
def spcm_driver(tmp_path_factory):
    return standins.Driver(standins.build("spcm", "libspcm_linux.so", tmp_path_factory.mktemp("spcm")))


@pytest.fixture
def card(spcm_driver, gpu, tmp_path):
    """The stand-in card. Whatever a test does, it must end silent, closed, and with every call in order."""
    (tmp_path / "spcm0").touch()
    spcm_driver.library.standin_reset(bytes(tmp_path / "spcm0"))
    spcm_driver["scapp"] = 1
    yield spcm_driver
    assert (spcm_driver["emitting"], spcm_driver["open"], spcm_driver.violations()) == (0, 0, "")


@pytest.fixture
def bench(card, tmp_path):
    def make(more="", limit=0.9, **keys):
        keys = {
            "type": "spectrum",
            "path": str(tmp_path / "spcm0"),
            "full_scale_mv": 500,
            "route": "cpu",
            "block_samples": 2048,
            "blocks": 3,
            "onboard_bytes": 8192,
        } | keys
        lines = [
            f"{key} = {str(value).lower() if isinstance(value, bool) else repr(value)}"
            for key, value in keys.items()
            if value is not None
        ]
        (tmp_path / "bench.toml").write_text(
            "\n".join(["[card]", *lines, "[aod]", "band = [80e6, 122e6]", f"power_limit = {limit}", more])
        )
        return Bench.load(tmp_path / "bench.toml")

    return make
