"""The Spectrum card, with the real spcm package and the native stream running on the stand-in drivers."""

import os
import subprocess
from contextlib import suppress
from itertools import groupby
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    FULL_SCALE,
    ROOT,
    array,
    assert_close,
    reference_samples,
    start_python,
    strongest_frequency,
    wait_for_output,
    wait_until,
)

from aodlab import (
    AodlabError,
    AodlabWarning,
    Bench,
    Calibration,
    Engine,
    MHz,
    Pattern,
    Sequence,
    StreamError,
    Tones,
    render,
    us,
)
from aodlab.base.platform import IS_WINDOWS
from aodlab.engine.engine import player_of

EXAMPLES = ROOT / "docs" / "benches"
SPOT = Pattern(Tones(100 * MHz, 0.3), Tones(90 * MHz, 1.0))
MOVE = Sequence.start(array(5)).hold(1 * us).move(array(5).shifted(2 * MHz), 9 * us).ramp(0.5, 2 * us)
ROUTES = ["cpu", "pinned", "rdma"]
# These are the driver's codes for the direction of a transfer.
PC_TO_CARD = 0
GPU_TO_CARD = 3


@pytest.mark.parametrize("route", ROUTES)
def test_the_samples_that_reach_the_card_match_the_reference(bench, card, gpu, calibration, route):
    with Engine(bench(route=route), calibration) as engine:
        expected = reference_samples(MOVE.hold(2 * us), calibration)
        recorded = engine.record(MOVE)
        wait_until(lambda: len(card.arrived()) >= len(expected))
        assert card["emitting"]
        assert card["direction"] == (GPU_TO_CARD if route == "rdma" else PC_TO_CARD)
        assert card["ring_bytes"] == 3 * 8192
    assert_close(card.arrived()[: len(expected)], expected)
    assert np.array_equal(recorded, card.arrived()[: len(recorded)])
    assert (gpu["launches"] > 0) == (route != "cpu")
    assert (gpu["pinned_copies"] > 0) == (route == "pinned")


def test_the_samples_match_the_reference_when_several_blocks_are_filled_at_once(bench, card, calibration):
    target = array(5).shifted(2 * MHz)
    move = Sequence.start(array(5)).move(target, 400 * us).move(array(5), 300 * us)
    card["more_blocks"] = 7  # The card frees this many more blocks at each wait.
    with Engine(bench(blocks=64), calibration, threads=2) as engine:
        expected = reference_samples(move, calibration)
        engine.submit(move)
        wait_until(lambda: len(card.arrived()) >= len(expected))
        times = player_of(engine).stream.block_times()
    assert_close(card.arrived()[: len(expected)], expected)
    runs = [len(list(run)) for _, run in groupby(times)]  # Blocks filled together report the same time.
    assert sum(length >= 4 for length in runs) > 20


def test_power_is_capped_in_gpu_memory_too(bench, card, calibration, no_power_check):
    with Engine(bench(route="rdma", limit=0.2), calibration) as engine:
        engine.show(Pattern(Tones([1e8, 1e8], 0.1, 0.0), Tones(1e8, 0.1), raw=True))
        wait_until(lambda: len(card.arrived()) > 40_000)
    assert 2 * np.mean((card.arrived()[20_000:40_000] / FULL_SCALE) ** 2, axis=0) == pytest.approx([0.2, 0.1], rel=2e-3)


def test_the_bench_file_reaches_the_registers(bench, card):
    with pytest.warns(AodlabWarning, match="filter cuts off at 65 MHz, but the AODs' band reaches 122 MHz"):
        filtered = bench(path=None, serial=12345, channels=1, filter=True, reference_clock=10e6, sample_rate=625e6)
    with Engine(filtered) as engine:
        engine.show(Pattern(Tones(1e8, 0.25), raw=True)).wait(30)
        registers = {
            11000: 1,  # SPC_CHENABLE
            30010: 500,  # SPC_AMP0
            30080: 1,  # SPC_FILTER0
            20200: 0x20,  # SPC_CLOCKMODE
            20140: 10**7,  # SPC_REFERENCECLOCK
            20000: 625_000_000,  # SPC_SAMPLERATE
            209: 8192,  # SPC_DATA_OUTBUFSIZE
        }
        assert {number: card[number] for number in registers} == registers
        assert engine.bench.card.latency_bounds == pytest.approx(((8192 + 49152) / 625e6, (10240 + 49152) / 625e6))
        with pytest.raises(AodlabError, match="no calibration"):
            engine.show(Pattern(Tones(1e8, 0.25)))


@pytest.mark.parametrize(
    ("setting", "value", "message"),
    [
        ("underrun", 1, "underrun"),
        ("error", 0x20, "error 32: the link is down"),
        ("timeouts", 10**9, "no samples for 2 s"),
    ],
)
def test_a_card_fault_is_raised_and_the_card_can_be_started_again(bench, card, calibration, setting, value, message):
    with Engine(bench(), calibration) as engine:
        engine.show(SPOT).wait(30)
        ticket = engine.submit(Sequence.start(SPOT).hold(1000))
        card[setting] = value
        for call in (lambda: ticket.wait(60), engine.blank):
            with pytest.raises(StreamError, match=f"{message}.*output is at zero"):
                call()
        assert not card["emitting"]
        assert message in engine.stats.fault
        card[setting] = 0
        engine.start()
        assert engine.show(SPOT).wait(30)


def test_a_few_timeouts_are_not_a_fault(bench, card, calibration):
    with Engine(bench(), calibration) as engine:
        card["timeouts"] = 5
        assert engine.submit(MOVE).wait(30)
        assert card["timeouts"] == 0


@pytest.mark.parametrize("route", ["cpu", "rdma"])
def test_a_restart_resumes_the_held_pattern_and_is_counted(bench, card, calibration, route):
    with Engine(bench(route=route, restart=True), calibration) as engine:
        engine.show(SPOT).wait(30)
        card["underrun"] = 1
        wait_until(lambda: card["starts"] == 2 and card["emitting"])
        assert (engine.stats.underruns, engine.stats.restarts) == (1, 1)
        assert strongest_frequency(engine.tap(7000)[:, 0]) == 100e6
        with pytest.raises(StreamError, match="1 underrun"):
            engine.show(SPOT)
        assert engine.show(SPOT).wait(30)


def test_a_rounded_sample_rate_is_used(bench, card, calibration):
    card["rate_step"] = 62_500_000
    with pytest.warns(AodlabWarning, match="687.5 MS/s, not 700"):
        engine = Engine(bench(), calibration)
    with engine:
        assert_close(engine.record(MOVE), reference_samples(MOVE, calibration, 687.5e6))


def test_a_failed_launch_stops_the_card(bench, card, gpu, calibration):
    with Engine(bench(route="pinned"), calibration) as engine:
        engine.show(SPOT).wait(30)
        gpu["fail_launch"] = 1
        with suppress(StreamError):  # A hold is only copied, so a request is needed to launch a kernel.
            engine.submit(MOVE)
        wait_until(lambda: not engine.stats.running)
        assert "cuLaunchKernel: unspecified launch failure" in engine.stats.fault
        assert not card["emitting"]


def test_an_error_on_opening_names_what_is_missing_or_refused(bench, card):
    card["scapp"] = 0
    for keys, message in (
        ({"route": "rdma"}, "lacks the SCAPP option"),
        ({"path": "/nowhere"}, "/nowhere could not be opened"),
        ({"full_scale_mv": 9000}, "the card gives 80 to 2000 mV"),
        ({"path": None, "serial": 7}, "serial number: 7"),
    ):
        with pytest.raises(AodlabError, match=message):
            Engine(bench(**keys))


def test_a_calibration_for_another_output_range_is_refused(bench, calibration):
    with pytest.raises(AodlabError, match="280.0 mV, but the card is set to 500 mV"):
        Engine(bench(), Calibration(calibration.dataset.assign_attrs(full_scale_mv=280.0)))


def test_triggers_and_the_marker_use_the_cards_lines(bench, card, calibration):
    trigger_line = 2
    marker_line = 1
    with Engine(bench(start="external", trigger_line=trigger_line, marker_line=marker_line), calibration) as engine:
        ticket = engine.submit(Sequence.start(SPOT).wait_for_trigger().hold(us))
        engine.mark(True)
        wait_until(lambda: card["outputs"] == 1 << marker_line and card["starts"])
        assert not card["emitting"]
        card["start_pulse"] = 1
        wait_until(lambda: engine.stats.waiting and card["emitting"])
        card["inputs"] = 1 << trigger_line
        assert ticket.wait(30)
    assert card["outputs"] == 0


def test_a_new_engine_takes_the_card_over(bench, calibration):
    first = Engine(bench(), calibration)
    with Engine(bench(path=None, serial=12345), calibration) as second:
        assert second.show(SPOT).wait(30)
        assert not first.stats.running


OTHER_KERNEL = """
    import atexit, ctypes, sys
    driver = ctypes.CDLL(sys.argv[1])
    driver.standin_reset(sys.argv[2].encode())
    atexit.register(lambda: print("at exit", driver.standin_get(b"emitting"), driver.standin_get(b"open")))
    from aodlab import *
    engine = Engine(Bench.load(sys.argv[3]))
    engine.show(Pattern(Tones(1e8, 0.1), raw=True)).wait()
    print("emitting", driver.standin_get(b"emitting"), flush=True)
    sys.stdin.read()
"""


@pytest.mark.parametrize("end", ["exit", "kill"])
def test_a_card_held_by_another_kernel_names_it_and_is_free_once_that_ends(bench, card, tmp_path, end):
    same_bench = bench()
    other = start_python(OTHER_KERNEL, card.path, tmp_path / "spcm0", tmp_path / "bench.toml", stdin=subprocess.PIPE)
    assert other.stdout.readline() == "emitting 1\n"
    user = "another process" if IS_WINDOWS else f"process {other.pid}"
    with pytest.raises(AodlabError, match=f"spcm0 is in use by {user}"):
        Engine(same_bench)
    if end == "kill":
        other.kill()
        other.communicate()
    else:
        assert wait_for_output(other) == "at exit 0 0\n"
    Engine(same_bench).close()


@pytest.mark.linux
def test_real_time_settings_are_applied_or_warned_of(bench):
    core = min(os.sched_getaffinity(0))
    with Engine(bench(f"[realtime]\ncores = [{core}]")) as engine:
        assert os.sched_getaffinity(player_of(engine).stream.thread_id()) == {core}
    with pytest.warns(AodlabWarning, match=r"Could not pin the stream to cores \[4000\]"):
        Engine(bench("[realtime]\ncores = [4000]")).close()


@pytest.mark.linux
def test_priority_and_locked_memory_warn_when_not_permitted(tmp_path):
    code = """
        import os, resource, threading
        from aodlab.hardware.realtime import RealTime
        for limit in (resource.RLIMIT_RTPRIO, resource.RLIMIT_MEMLOCK):
            resource.setrlimit(limit, (0, 0))
        if os.geteuid() == 0:
            os.setuid(65534)
        RealTime((), 50, True).apply([threading.get_native_id()])
    """
    output = wait_for_output(start_python(code))
    assert "Could not set real-time priority 50" in output
    assert "Could not lock memory" in output


@pytest.mark.linux
def test_missing_hardware_is_an_error_and_never_a_simulation():
    code = """
        import sys
        from aodlab import *
        for file in sys.argv[1:]:
            try:
                Engine(Bench.load(file))
            except AodlabError as error:
                print(error)
    """
    if any(Path("/dev").glob("spcm*")):
        pytest.skip("this computer has a card")
    lines = wait_for_output(
        start_python(code, EXAMPLES / "cpu.toml", EXAMPLES / "one-axis.toml", EXAMPLES / "paper.toml")
    ).splitlines()
    assert len(lines) == 3
    assert all("libspcm_linux.so" in line or "CuPy" in line for line in lines)


@pytest.mark.linux
def test_the_papers_preset_has_three_blocks_of_256_kb_and_the_output_fifo():
    assert Bench.load(EXAMPLES / "paper.toml").card.latency_bounds == pytest.approx((222 * us, 316 * us), abs=0.5 * us)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("power_limit = 0.5", "", "aod.power_limit is missing. A real card has no default"),
        ("power_limit = 0.5", "power_limit = 50", "aod.power_limit is 50; it should be less than or equal to 1"),
        ("sample_rate", "samplerate", "card.samplerate is not a known key. Did you mean 'sample_rate'"),
        ("625e6", "400", "card.sample_rate is 400"),
        ("625e6", "200e6", "cannot carry 80 to 122 MHz"),
        ('"cpu"', '"gpu"', "card.route is 'gpu'; it should be 'cpu', 'pinned' or 'rdma'"),
        ("[80e6, 122e6]", "[80, 122]", "aod.band.*Frequencies are in Hz"),
        ('route = "cpu"', "block_samples = 1000", "card.block_samples is 1000; it must be a multiple of 1024"),
        ("[aod]", "[aods]", r"\[aod\] is missing"),
        ('"cpu"', "“cpu”", "straight quotes"),
    ],
)
def test_an_error_in_the_bench_file_names_its_key(tmp_path, old, new, message):
    (tmp_path / "bench.toml").write_text((EXAMPLES / "cpu.toml").read_text().replace(old, new))
    with pytest.raises(AodlabError, match=message):
        Bench.load(tmp_path / "bench.toml")


@pytest.mark.parametrize(
    ("settings", "keys", "message"),
    [
        ({"model_662x": 1}, {}, "sample_rate is 700 MS/s; the card runs at 50 to 625 MS/s"),
        ({}, {"sample_rate": 753e6}, "gap from 750 to 757 MS/s"),
        ({}, {"sample_rate": 1130e6}, "gap from 1125 to 1145 MS/s"),
        ({}, {"full_scale_mv": 2400}, "full_scale_mv is 2400; the card gives 80 to 2000 mV"),
        ({}, {"reference_clock": 1e6}, "it takes 10 to 1250 MHz"),
        ({"channels": 1}, {}, "channels is 2; the card has 1"),
        ({"x0_output_only": 1}, {"trigger_line": 0}, r"X0 cannot be an input; these lines can: \[1, 2\]"),
        ({"sequence": 0}, {"mode": "replay"}, "lacks sequence mode"),
    ],
)
def test_what_the_card_cannot_do_is_refused_with_its_own_limit(bench, card, settings, keys, message):
    for name, value in settings.items():
        card[name] = value
    with pytest.raises(AodlabError, match=message):
        Engine(bench(**keys))


def test_rdma_is_refused_without_gpudirect_or_with_an_unaligned_ring(bench, gpu, monkeypatch):
    gpu["geforce"] = 1
    with pytest.raises(AodlabError, match="no GPUDirect RDMA"):
        Engine(bench(route="rdma"))
    gpu["geforce"] = 0
    monkeypatch.setattr("aodlab.hardware.spectrum.rdma._GPU_PAGE_BYTES", 512)
    with pytest.raises(AodlabError, match="does not start on a 64 kB boundary"):
        Engine(bench(route="rdma"))
    assert gpu["sync_memops"] == 1


def test_checking_and_rendering_beside_a_stream_take_and_free_no_gpu_memory(bench, gpu, calibration):
    with Engine(bench(route="pinned"), calibration) as engine:
        engine.show(SPOT).wait(30)
        calls = gpu["memory_calls"]
        assert engine.check(MOVE).peak > 0
        assert_close(render(MOVE, calibration, backend="cuda"), reference_samples(MOVE, calibration))
        assert gpu["memory_calls"] == calls > 0


@pytest.mark.card
def test_a_real_card_streams_for_ten_seconds():
    """The card emits a hundredth of the bench's power limit."""
    if "AODLAB_TEST_BENCH" not in os.environ:
        pytest.skip("set AODLAB_TEST_BENCH to a bench file")
    bench = Bench.load(os.environ["AODLAB_TEST_BENCH"])
    width = bench.band[1] - bench.band[0]
    tones = Tones(np.linspace(bench.band[0], bench.band[0] + 0.9 * width, 50), bench.power_limit / 5000)
    pattern = Pattern(*[tones] * bench.card.axes, raw=True)
    lap = Sequence.start(pattern).move(pattern.shifted(0.05 * width), 200 * us).move(pattern, 200 * us)
    with Engine(bench) as engine:
        assert_close(engine.record(lap, timeout=10), reference_samples(lap, None, bench.card.sample_rate))
        assert engine.submit(list(lap) * 12_500).wait(30)
        assert engine.submit(list(lap) * 12_500).wait(30)
        assert engine.stats.underruns == 0
