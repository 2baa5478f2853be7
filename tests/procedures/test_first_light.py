"""First light passes on a working bench, and each of its metrics detects its own fault."""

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
MARKER_LIMITS = {"marker_delay": 30, "marker_mismatch": 10}
LAP_SAMPLES = 89_600
PRETRIGGER_SAMPLES = 3000  # that are recorded before the darkness


def failed_metrics(data):
    failed = {name for name, limit in LIMITS.items() if not float(data[name]) <= limit}
    return failed | {name for name, limit in MARKER_LIMITS.items() if name in data and not abs(data[name]) <= limit}


@pytest.fixture(scope="module")
def engine():
    with Engine() as engine:
        yield engine


def record_traces(engine, fault=lambda samples: samples, rate=700e6, full_scale=0.5):
    """Return an oscilloscope's table of what is playing, after `fault` has changed the samples."""
    samples = engine.tap(3 * LAP_SAMPLES).astype(float)
    is_silent = np.convolve(np.abs(samples[:, 0]), np.ones(5000), "valid") == 0
    start = np.flatnonzero(is_silent)[0] - PRETRIGGER_SAMPLES
    if start <= 0:
        start += LAP_SAMPLES
    return oscilloscope.record_traces(fault(samples[start:]), rate, full_scale, np.random.default_rng(0))


@pytest.mark.parametrize("options", [{}, {"mode": "replay"}, {"axes": 1, "band": (35e6, 65e6), "sample_rate": 400e6}])
def test_a_working_bench_passes(options):
    with Engine(Bench.simulated(**options)) as engine:
        data = first_light(engine)
        assert not failed_metrics(data)
        assert float(data.level_error) < 0.01
        assert engine.pattern is None


def swap_channels(samples):
    return samples[:, ::-1]


def silence_256_samples_per_lap(samples):
    is_silenced = (np.arange(len(samples)) - 85_000) % LAP_SAMPLES < 256
    return np.where(is_silenced[:, None], 0, samples)


def repeat_one_sample(samples):
    return np.insert(samples, [60_000], samples[60_000], axis=0)


def add_spur(samples):
    return samples + 100 * np.cos(0.9 * np.arange(len(samples)))[:, None]


@pytest.mark.parametrize(
    ("options", "metric"),
    [
        ({"fault": swap_channels}, "channels_swapped"),
        ({"rate": 625e6}, "frequency_error"),
        ({"rate": 700.2e6}, "frequency_error"),
        ({"full_scale": 1.0}, "level_error"),
        ({"fault": silence_256_samples_per_lap}, "dropout"),
        ({"fault": repeat_one_sample}, "phase_step"),
        ({"fault": add_spur}, "spur_db"),
    ],
)
def test_each_fault_fails_only_its_own_metric(engine, options, metric):
    failed = failed_metrics(first_light(engine, lambda: record_traces(engine, **options)))
    # A dropout may also look like a phase step.
    allowed = {"dropout", "phase_step"} if metric == "dropout" else {metric}
    assert metric in failed
    assert failed <= allowed


def format_table(table, delimiter, header):
    return header + "\n".join(delimiter.join(f"{value:.9e}" for value in row) for row in table) + "\n"


def test_traces_are_read_in_each_format_and_unusable_ones_are_refused(engine, tmp_path):
    table = None

    def record_at_half_rate():
        nonlocal table
        table = record_traces(engine)[:380_000:2]
        return table

    expected = float(first_light(engine, record_at_half_rate).spur_db)
    with_settings = format_table(table, ",", "Model,MSO54\nRecord Length,190000\n1,2\n\nTIME,CH1,CH2\n")
    (tmp_path / "settings.csv").write_text(with_settings)
    german = format_table(table, ";", "Zeit;A;B\n").replace(".", ",").replace("\n", "\r\n")
    (tmp_path / "german.csv").write_bytes(german.encode("utf-16"))
    np.save(tmp_path / "transposed.npy", table.T)
    for name in ("settings.csv", "german.csv", "transposed.npy"):
        assert float(first_light(engine, tmp_path / name).spur_db) == pytest.approx(expected, abs=0.01)

    without_times = tmp_path / "without-times.npy"
    np.save(without_times, table[:, 1:])
    with pytest.raises(AodlabError, match="Pass scope_rate"):
        first_light(engine, without_times)
    threading.Timer(1.0, np.save, (without_times, table[:, 1:])).start()
    assert not failed_metrics(first_light(engine, without_times, wait=60, scope_rate=1 / table[1, 0]))

    with pytest.raises(AodlabError, match="no whole lap"):
        first_light(engine, lambda: table[:50_000])
    with pytest.raises(AodlabError, match="1 channels, but the card has 2"):
        first_light(engine, lambda: table[:, :2])


@pytest.mark.parametrize(
    ("options", "line"), [({"markers": 1}, 0), ({"markers": 3, "mode": "replay"}, 1), ({"markers": 3, "axes": 1}, 2)]
)
def test_a_working_marker_is_in_step_with_the_rf(options, line):
    with Engine(Bench.simulated(**options)) as engine:
        data = first_light(engine, marker=line)
        assert not failed_metrics(data)
        assert abs(data.marker_delay) < 2
        assert data.marker_mismatch < 1
        assert not engine.bench.card.read_connectors(LAP_SAMPLES)[1].any()


@pytest.fixture(scope="module")
def marked_engine():
    with Engine(Bench.simulated(markers=2)) as engine:
        yield engine


def record_with_marker(engine, fault):
    """Return an oscilloscope's table, whose marker is what `fault` makes of the two lines."""
    samples, lines = engine.bench.card.read_connectors(round(2.1 * LAP_SAMPLES))
    return oscilloscope.record_traces(samples, 700e6, 0.5, np.random.default_rng(0), fault(lines))


@pytest.mark.parametrize(
    ("fault", "delay", "failed"),
    [
        (lambda lines: np.roll(lines[:, 0], 7), 10, set()),
        (lambda lines: np.roll(lines[:, 0], -35), -50, {"marker_delay"}),
        (lambda lines: lines[:, 1], 0, {"marker_mismatch"}),
        (lambda lines: lines[:, 0] | np.roll(lines[:, 0], 14), 0, {"marker_mismatch"}),
        (lambda lines: lines[:, 0] & False, np.nan, {"marker_delay", "marker_mismatch"}),
        (lambda lines: ~lines[:, 0], 15_000, {"marker_delay", "marker_mismatch"}),
    ],
    ids=["a longer cable", "early", "another line", "too long", "stuck", "inverted"],
)
def test_a_faulty_marker_fails(marked_engine, fault, delay, failed):
    data = first_light(marked_engine, lambda: record_with_marker(marked_engine, fault))
    assert float(data.marker_delay) == pytest.approx(delay, abs=2, nan_ok=True)
    assert failed_metrics(data) == failed


def test_the_marker_is_optional_and_each_channel_may_have_a_file(marked_engine, tmp_path):
    files = [tmp_path / f"C{channel}.npy" for channel in (1, 2, 3)]

    def save_and_drop_marker():
        table = record_with_marker(marked_engine, lambda lines: lines[:, 1])[::2]
        for column, file in enumerate(files, 1):
            np.save(file, table[:, [0, column]])
        return table[:, :3]

    assert "marker_delay" not in first_light(marked_engine, save_and_drop_marker)
    assert abs(first_light(marked_engine, files, marker=1).marker_delay) < 2
    with pytest.raises(AodlabError, match=r"marker is 2, but the bench has card\.markers = 2"):
        first_light(marked_engine, files, marker=2)
