"""The parts of the benchmark that play in real time: "stream", "gil", "hold", "duty", "replay" and "controls"."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from aodlab.base import platform
from aodlab.base.errors import StreamError
from aodlab.base.types import Floats
from aodlab.base.units import MHz, ms, us
from aodlab.bench import Bench
from aodlab.cli.timing.buffer_drain import DrainWatcher
from aodlab.cli.timing.stalls import longest_busy_stall
from aodlab.cli.timing.throughput import stream_of
from aodlab.cli.timing.workloads import (
    BLOCK_SAMPLES,
    PAPER_SPACING,
    SAMPLE_RATE,
    Rows,
    cached_calibration,
    paper_grid,
    square_array,
    steady_move,
)
from aodlab.engine import Engine
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence

_MOVES_PER_ROUND = 40
_CONTROLS_PER_ROUND = 40
_CONTROL_INTERVAL = 3 * ms
_BURST_PERIOD = 100 * ms
_MAX_BUFFER = 0.3  # seconds
_MAX_STALL_SEARCH = 10  # seconds
# The seconds between readings of the engine's counters, with the GIL free and with it held.
_POLL_INTERVAL = 2
_GIL_POLL_INTERVAL = 5


def _blocks_in_buffer(buffer: float, rate: float) -> int:
    """Return the number of blocks in a ring buffer that lasts about ``buffer`` seconds."""
    return max(2, round(buffer * rate / BLOCK_SAMPLES))


def measure_stream(seconds: float, rate: float, buffer: float) -> Rows:
    """Stream 50 × 50 moving tones, and then measure how long the idle computer stalls."""
    row = _stream_moves(seconds, rate, buffer, hold_gil=False)
    row["longest stall when idle µs"] = longest_busy_stall(min(seconds, _MAX_STALL_SEARCH)) / us
    return [row]


def measure_stream_with_gil_held(seconds: float, rate: float, buffer: float) -> Rows:
    """Stream 50 × 50 moving tones while no Python code can run."""
    return [_stream_moves(seconds, rate, buffer, hold_gil=True)]


def _stream_moves(seconds: float, rate: float, buffer: float, hold_gil: bool) -> dict[str, Any]:
    bench = Bench.simulated(clock="wall", sample_rate=rate, blocks=_blocks_in_buffer(buffer, rate))
    with Engine(bench, cached_calibration()) as engine:
        sequence = steady_move(50)
        end = time.perf_counter() + seconds
        engine.submit(sequence, repeat=True)
        loads = []
        worst_block_time = 0.0
        handled_underruns = 0
        while (remaining := end - time.perf_counter()) > 0:
            if hold_gil:
                platform.sleep_with_the_gil(min(remaining, _GIL_POLL_INTERVAL))
            else:
                time.sleep(min(remaining, _POLL_INTERVAL))
            stats = engine.stats
            loads.append(stats.load)
            worst_block_time = max(worst_block_time, *stream_of(engine).block_times())
            # The restart after an underrun drops the sequence, and the first call after it may report the fault.
            while stats.underruns > handled_underruns:
                with suppress(StreamError):
                    engine.submit(sequence, repeat=True)
                    handled_underruns = stats.underruns
        return {
            "seconds": seconds,
            "MS/s": rate / 1e6,
            "buffer ms": bench.card.latency_bounds[1] / ms,
            "GIL held": hold_gil,
            "underruns": stats.underruns,
            "load": np.median(loads),
            "worst block µs": worst_block_time / us,
        }


def measure_holds(seconds: float) -> Rows:
    """Measure how many cores it takes to hold the paper's grid, in each mode."""
    rows = []
    for mode in ("stream", "replay"):
        with Engine(Bench.simulated(clock="wall", mode=mode), cached_calibration()) as engine:
            engine.show(paper_grid()).wait()
            start = time.perf_counter()
            cpu_start = time.process_time()
            time.sleep(seconds)
            cores = (time.process_time() - cpu_start) / (time.perf_counter() - start)
            rows.append({"mode": mode, "seconds": seconds, "cores": cores, "underruns": engine.stats.underruns})
    return rows


def measure_duty_cycle(seconds: float, buffer: float) -> Rows:
    """Find the buffer that bursts of moves need, by doubling it after each run that ends in an underrun."""
    rows = [_play_bursts(seconds, buffer)]
    while rows[-1]["underruns"] and 2 * buffer < _MAX_BUFFER:
        buffer *= 2
        rows.append(_play_bursts(seconds, buffer))
    return rows


def _play_bursts(seconds: float, buffer: float) -> dict[str, float]:
    """Hold 50 × 50 tones, with 2 ms of the steady move in every 100 ms, until the time is up or a fault occurs."""
    burst = Sequence(list(steady_move(50)) * 5)
    bench = Bench.simulated(clock="wall", blocks=_blocks_in_buffer(buffer, SAMPLE_RATE))
    with Engine(bench, cached_calibration()) as engine:
        with suppress(StreamError):
            engine.show(square_array(50)).wait()
        watcher = DrainWatcher(stream_of(engine), SAMPLE_RATE)
        start = time.perf_counter()
        cpu_start = time.process_time()
        is_playing = True
        while is_playing and time.perf_counter() - start < seconds:
            with suppress(StreamError):  # The watcher sees the underrun too.
                engine.submit(burst)
            is_playing = watcher.watch(_BURST_PERIOD - (time.perf_counter() - start) % _BURST_PERIOD)
        elapsed = time.perf_counter() - start
        return {
            "buffer ms": bench.card.latency_bounds[1] / ms,
            "lasted s": elapsed,
            "underruns": engine.stats.underruns,
            "cores": (time.process_time() - cpu_start) / elapsed,
            "longest stall of a sleeper ms": watcher.longest_oversleep / ms,
        } | watcher.worst


def _whole_site_move(rng: np.random.Generator) -> tuple[Pattern, Floats]:
    """Return the paper's grid, and a shift by one site in a random direction on each axis."""
    return paper_grid(), rng.choice([-1, 1], 2) * PAPER_SPACING


def _arbitrary_move(rng: np.random.Generator) -> tuple[Pattern, Floats]:
    """Return a random 50 × 50 grid, and a random shift on each axis."""
    spacing = tuple(rng.uniform(0.5, 0.75, 2) * MHz)
    center = tuple(rng.uniform(100.5, 101.5, 2) * MHz)
    shift = rng.choice([-1, 1], 2) * rng.uniform(0.1, 1, 2) * MHz
    return Pattern.grid(50, 50, spacing=spacing, center=center, efficiency=0.3), shift


def measure_replay_latency(rounds: int) -> Rows:
    """Measure the time in replay mode from submitting a move that is new to the engine until its first sample."""
    rng = np.random.default_rng(0)
    cases: dict[str, Callable[[np.random.Generator], tuple[Pattern, Floats]]] = {
        "the paper's grid, by whole sites": _whole_site_move,
        "any 50 × 50 grid, by any distance": _arbitrary_move,
    }
    rows = []
    with Engine(Bench.simulated(clock="wall", mode="replay"), cached_calibration()) as engine:
        for name, choose_move in cases.items():
            latencies = []
            for _ in range(_MOVES_PER_ROUND * rounds):
                home, shift = choose_move(rng)
                engine.blank().wait()
                engine.show(home).wait()
                time.sleep(rng.uniform(1, 3) * ms)
                ticket = engine.submit(Sequence.start(home).move(home.shifted(*shift), 200 * us))
                latencies.append(engine.stats.latency)
                ticket.wait()
            median, high, worst = np.percentile(latencies, [50, 99, 100]) / ms
            rows.append({"200 µs move of": name, "median ms": median, "99 % ms": high, "worst ms": worst})
    return rows


def measure_replay_controls(rounds: int) -> Rows:
    """Measure how long the quick calls take in replay mode, while another thread submits a move of 400 ms."""
    home = paper_grid()
    durations: dict[str, list[float]] = {"trigger": [], "mark": [], "blank": []}
    with Engine(Bench.simulated(clock="wall", mode="replay"), cached_calibration()) as engine:

        def time_call(name: str) -> None:
            start = time.perf_counter()
            getattr(engine, name)()
            durations[name].append(time.perf_counter() - start)
            time.sleep(_CONTROL_INTERVAL)

        for _ in range(rounds):
            engine.show(home).wait()
            long_move = Sequence.start(home).move(home.shifted(PAPER_SPACING), 400 * ms)
            submitter = threading.Thread(target=engine.submit, args=(long_move,))
            submitter.start()
            for _ in range(_CONTROLS_PER_ROUND):
                time_call("trigger")
                time_call("mark")
            time_call("blank")
            submitter.join()
    rows = []
    for name, seconds in durations.items():
        median, high, worst = np.percentile(seconds, [50, 99, 100]) / ms
        rows.append({"call": name, "median ms": median, "99 % ms": high, "worst ms": worst})
    return rows
