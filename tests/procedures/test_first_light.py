"""First light passes on a sound bench, and each of its verdicts fails for its own fault."""

import threading

import numpy as np
import pytest

from aodlab import AodlabError, Bench, Engine
from aodlab.procedures import first_light
from aodlab.simulation import oscilloscope

LIMITS = {
    "frequency_error": 100,
    "level_error": 0.2,
    "channels_swapped": 0,
    "spur_db": -40,
    "phase_step": 5,
    "dropout": 0.2,
}
LAP = 89_600  # samples


def failures(data):
    return {name for name, limit in LIMITS.items() if not float(data[name]) <= limit}


@pytest.fixture(scope="module")
def engine():
    with Engine() as made:
        yield made


def scope(engine, fault=lambda samples: samples, rate=700e6, volts=0.5):
    def traces():
        samples = engine.tap(3 * LAP).astype(float)
        start = np.flatnonzero(np.convolve(np.abs(samples[:, 0]), np.ones(5000), "valid") == 0)[0]
        return oscilloscope.traces(
            fault(samples[start - 3000 if start > 3000 else start + LAP - 3000 :]),
            rate,
            volts,
            np.random.default_rng(0),
        )

    return traces


@pytest.mark.parametrize("options", [{}, {"mode": "replay"}, {"axes": 1, "band": (35e6, 65e6), "sample_rate": 400e6}])
def test_a_sound_bench_passes(options):
    with Engine(Bench.simulated(**options)) as engine:
        data = first_light(engine)
        assert not failures(data) and float(data.level_error) < 0.01 and engine.pattern is None


def silent_for(count):
    return lambda samples: np.where((np.arange(len(samples)) - 85_000) % LAP >= count, samples.T, 0).T


def late_by(count):
    return lambda samples: np.insert(samples, [60_000] * count, samples[60_000], axis=0)


@pytest.mark.parametrize(
    ("options", "failed"),
    [
        ({"fault": lambda samples: samples[:, ::-1]}, {"channels_swapped"}),
        ({"rate": 625e6}, {"frequency_error"}),
        ({"rate": 700.2e6}, {"frequency_error"}),
        ({"volts": 1.0}, {"level_error"}),
        ({"fault": silent_for(256)}, {"dropout"}),
        ({"fault": late_by(1)}, {"phase_step"}),
        ({"fault": lambda samples: samples + 100 * np.cos(0.9 * np.arange(len(samples)))[:, None]}, {"spur_db"}),
    ],
)
def test_each_fault_fails_its_own_verdict(engine, options, failed):
    found = failures(first_light(engine, scope(engine, **options)))
    assert failed <= found <= failed | ({"phase_step"} if "dropout" in failed else set())


def as_text(table, delimiter, head):
    return head + "\n".join(delimiter.join(f"{value:.9e}" for value in row) for row in table) + "\n"


def test_traces_read_the_same_however_the_oscilloscope_saved_them(engine, tmp_path):
    kept = []
    wanted = first_light(engine, lambda: kept.append(scope(engine)()[:380_000:2]) or kept[0])
    table = kept[0]
    (tmp_path / "a.csv").write_text(as_text(table, ",", "Model,MSO54\nRecord Length,190000\n1,2\n\nTIME,CH1,CH2\n"))
    (tmp_path / "b.csv").write_bytes(
        as_text(table, ";", "Zeit;A;B\n").replace(".", ",").replace("\n", "\r\n").encode("utf-16")
    )
    np.save(tmp_path / "c.npy", table.T)
    for name in ("a.csv", "b.csv", "c.npy"):
        assert float(first_light(engine, tmp_path / name).spur_db) == pytest.approx(float(wanted.spur_db), abs=0.01)
    np.save(tmp_path / "d.npy", table[:, 1:])
    with pytest.raises(AodlabError, match="Pass scope_rate"):
        first_light(engine, tmp_path / "d.npy")
    threading.Timer(1.0, np.save, (tmp_path / "d.npy", table[:, 1:])).start()
    assert not failures(first_light(engine, tmp_path / "d.npy", wait=60, scope_rate=1 / table[1, 0]))
    for bad, words in ((table[:50_000], "no whole lap"), (table[:, :2], "1 channels, but the card has 2")):
        with pytest.raises(AodlabError, match=words):
            first_light(engine, lambda bad=bad: bad)
