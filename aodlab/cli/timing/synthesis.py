"""The parts of the benchmark that time synthesis: "synthesis", "rates", "blocks" and "ratios"."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from aodlab.base.platform import core_count
from aodlab.base.types import Floats
from aodlab.base.units import MHz, us
from aodlab.bench import Bench
from aodlab.cli.timing.loads import plain_rate, program_rate
from aodlab.cli.timing.throughput import (
    AXES,
    DEEP_RING_SAMPLES,
    card_of,
    measure_throughput,
    share_of_real_time,
    stream_of,
)
from aodlab.cli.timing.workloads import (
    BLOCK_SAMPLES,
    SAMPLE_RATE,
    Rows,
    cached_calibration,
    rearrangement,
    square_array,
    steady_move,
)
from aodlab.core import _native
from aodlab.engine import Engine
from aodlab.patterns import raster
from aodlab.patterns.raster_scan import example_picture
from aodlab.patterns.sequence import Sequence
from aodlab.synthesis import backends, cuda
from aodlab.synthesis.rendering import render

# A probe takes one measurement each time that it is called, and returns a rate per second.
Probe = Callable[[], float]
_PROBE_DURATION = 0.04  # seconds


def measure_sample_rates() -> Rows:
    """Measure the share of real time that synthesis takes, for several numbers of tones and sample rates."""
    return [
        {"tones": tones}
        | {f"{rate} MS/s": share_of_real_time(tones, rate * 1e6) for rate in (250, 400, 500, 625, 700, 1250)}
        for tones in (1, 10, 50, 200)
    ]


def measure_tone_counts(rounds: int) -> Rows:
    """Measure the throughput for several numbers of tones. At 50 tones, every back end is measured."""
    best_build, *other_builds = _native.kernels()
    max_threads = backends.default_threads()
    thread_counts = sorted({1, min(2, max_threads), max_threads})
    main_cases = [("per-sample", 1), *((best_build, threads) for threads in thread_counts)]
    other_cases = [(build, 1) for build in other_builds if build != "wide"]
    if cuda.is_usable():
        other_cases.append(("cuda", 1))
    rows = []
    for tones in (1, 10, 50, 200, 1024):
        cases = main_cases + other_cases if tones == 50 else main_cases
        rows += _measure_cases(tones, cases, repeats=max(1, rounds // 3))
    return [*rows, _measure_reference()]


def _measure_cases(tones: int, cases: list[tuple[str, int]], repeats: int) -> Rows:
    """Return a row for each back end and number of threads. The first case must be the per-sample kernel."""
    sequence = steady_move(tones)
    runs = [
        [measure_throughput(sequence, backend, threads, blocks=_ring_blocks(backend)) for backend, threads in cases]
        for _ in range(repeats)
    ]
    rates = np.median([[result.rate for result in run] for run in runs], axis=0)
    rows = []
    for index, (backend, threads) in enumerate(cases):
        row = _throughput_row(tones, backend, threads, rates[index])
        row["times per-sample"] = rates[index] / rates[0]
        block_times = np.concatenate([run[index].block_times for run in runs])
        rows.append(row | _block_time_percentiles(block_times))
    return rows


def _ring_blocks(backend: str) -> int:
    """Return the size of the ring buffer. The per-sample kernel would take seconds to fill a deep one."""
    return 2 if backend == "per-sample" else DEEP_RING_SAMPLES // BLOCK_SAMPLES


def _measure_reference() -> dict[str, Any]:
    home = square_array(50)
    short_move = Sequence.start(home).move(home.shifted(MHz, MHz), 50 * us)
    start = time.perf_counter()
    samples = render(short_move, cached_calibration(), backend="reference")
    return _throughput_row(50, "NumPy reference", 1, samples.size / (time.perf_counter() - start))


def _throughput_row(tones: int, backend: str, threads: int, rate: float) -> dict[str, Any]:
    return {
        "tones": tones,
        "backend": backend,
        "threads": threads,
        "MS/s": rate / 1e6,
        "share of real time": AXES * SAMPLE_RATE / rate,
    }


def _block_time_percentiles(block_times: Floats) -> dict[str, float]:
    median, high, worst = np.percentile(block_times, [50, 99.9, 100]) / us
    return {"block median µs": median, "99.9 % µs": high, "worst µs": worst}


def measure_block_times(rounds: int) -> Rows:
    """Measure how much longer the slowest blocks of several sequences take than a typical block of the steady move.

    Every round plays the same blocks. A block's median over the rounds is therefore its own cost, without stalls.
    """
    scan = raster(example_picture(), center=101 * MHz, span=36 * MHz)
    sequences = {
        "steady move": Sequence(list(steady_move(50)) * 25),
        "rearrangement": Sequence(list(rearrangement()) * 111),
        "raster": scan + scan,
    }
    block_times: dict[str, list[Floats]] = {name: [] for name in sequences}
    with (
        Engine(Bench.simulated(), cached_calibration(), backend="cpu", threads=1) as engine,
        card_of(engine).paused_clock(),
    ):
        for _ in range(3 * rounds):
            for name, sequence in sequences.items():
                engine.submit(sequence).wait()
                blocks = int(sequence.duration * SAMPLE_RATE / BLOCK_SAMPLES)
                block_times[name].append(np.array(stream_of(engine).block_times()[-blocks:]))
    steady_medians = np.array([np.median(times) for times in block_times["steady move"]])
    rows: Rows = []
    for name, times in block_times.items():
        relative_times = np.array(times) / steady_medians[:, None]  # The indices are [round, block].
        rows.append(
            {
                "load": name,
                **_block_time_percentiles(np.concatenate(times)),
                "99 % over steady median": np.percentile(np.median(relative_times, axis=0), 99),
                "with stalls": np.percentile(relative_times, 99),
            }
        )
    return rows


def _stream_probe(
    tones: int, backend: str, threads: int, block_samples: int = BLOCK_SAMPLES, **bench_options: Any
) -> Probe:
    """Return a probe of the samples per second at which the steady move is streamed."""
    sequence = steady_move(tones)
    return lambda: measure_throughput(sequence, backend, threads, block_samples, _PROBE_DURATION, **bench_options).rate


def _render_probe(threads: int) -> Probe:
    """Return a probe of the samples per second of ``render``, called on the steady move many times in a row."""
    sequence = steady_move(50)

    def render_once() -> float:
        start = time.perf_counter()
        value_count = render(sequence, cached_calibration(), backend="cpu", threads=threads).size
        return value_count / (time.perf_counter() - start)

    return lambda: float(np.median([render_once() for _ in range(40)]))


def _sample_rate_probe(rate: float) -> Probe:
    """Return a probe of one thread at another sample rate.

    The result is the number of samples that the waveform made in one second would have at 700 MS/s.
    """
    probe = _stream_probe(50, "cpu", 1, sample_rate=rate)
    return lambda: probe() * SAMPLE_RATE / rate


def _probe_pairs(baseline: Path | None) -> dict[str, tuple[Probe, Probe]]:
    """Return the numerator and the denominator of each ratio that this computer can measure."""
    best_build = _native.kernels()[0]

    def two_engines() -> float:
        """Return the total rate of two engines, which shows what a second core is worth when nothing is shared."""
        with ThreadPoolExecutor(2) as pool:
            results = pool.map(lambda _: measure_throughput(steady_move(50), best_build, 1, seconds=0.2), range(2))
            return sum(result.rate for result in results)

    one_thread = _stream_probe(50, best_build, 1)
    short_ring = _stream_probe(50, best_build, 1, blocks=2)
    pairs: dict[str, tuple[Probe, Probe]] = {
        "cost of blocks of 8,192 over 65,536": (short_ring, _stream_probe(50, best_build, 1, 8192, blocks=2)),
        "render of 400 µs over the stream": (_render_probe(1), one_thread),
        "cost of 625 MS/s over 700": (one_thread, _sample_rate_probe(625e6)),
        "cost of 500 MS/s over 700": (one_thread, _sample_rate_probe(500e6)),
    }
    if core_count() > 1:
        pairs["two threads over one"] = (_stream_probe(50, best_build, 2), one_thread)
        pairs["the same in a ring of two blocks"] = (_stream_probe(50, best_build, 2, blocks=2), short_ring)
        pairs["the same in render"] = (_render_probe(2), _render_probe(1))
        pairs["two separate engines over one"] = (two_engines, one_thread)
    if baseline:
        pairs["the plain synthesiser over --baseline"] = (lambda: plain_rate(50), lambda: program_rate(baseline, 50))
    return pairs


def measure_ratios(rounds: int, baseline: Path | None) -> Rows:
    """Measure ratios of speeds. The two sides of a ratio take turns, so that both meet the same noise."""
    rows = []
    for name, (numerator_probe, denominator_probe) in _probe_pairs(baseline).items():
        readings = np.array([(numerator_probe(), denominator_probe()) for _ in range(3 * rounds)])
        numerators, denominators = readings.T
        lower_quartile, median, upper_quartile = np.percentile(numerators / denominators, [25, 50, 75])
        rows.append(
            {
                "ratio": name,
                "median": median,
                "lower quartile": lower_quartile,
                "upper quartile": upper_quartile,
                "top M/s": np.median(numerators) / 1e6,
                "bottom M/s": np.median(denominators) / 1e6,
            }
        )
    return rows
