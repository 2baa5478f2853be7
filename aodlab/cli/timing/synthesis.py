"""The speed of synthesis, through the Engine on the virtual clock, with the model on."""

import subprocess
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.platform import cores
from aodlab.base.types import Floats
from aodlab.base.units import MHz, us
from aodlab.bench import Bench
from aodlab.calibration.calibration import Calibration
from aodlab.core import _native
from aodlab.engine import Engine
from aodlab.engine.engine import player_of
from aodlab.engine.factory import packaged_calibration
from aodlab.engine.stream_player import StreamPlayer
from aodlab.patterns import raster
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.raster_scan import example_picture
from aodlab.patterns.sequence import Sequence
from aodlab.simulation.card import SimulatedCard
from aodlab.simulation.physics import PAPER_BAND
from aodlab.synthesis import backends, cuda
from aodlab.synthesis.rendering import render

Rows = list[dict[str, Any]]
RATE = 700e6
_DEEP_RING = 2**24  # samples


@cache
def calibration() -> Calibration:
    return packaged_calibration()


def stream_of(engine: Engine) -> _native.Stream:
    player = player_of(engine)
    assert isinstance(player, StreamPlayer)
    return player.stream


def card_of(engine: Engine) -> SimulatedCard:
    assert isinstance(engine.bench.card, SimulatedCard)
    return engine.bench.card


def array(tones: int, band: tuple[float, float] = PAPER_BAND) -> Pattern:
    """In the paper's band, 36 MHz wide about 99.5 MHz."""
    unit = (band[1] - band[0]) / 42
    return Pattern.grid(tones, tones, spacing=36 * unit / tones, center=band[0] + 19.5 * unit, efficiency=0.3)


def steady_move(tones: int, band: tuple[float, float] = PAPER_BAND) -> Sequence:
    """Every tone of both axes, 3 MHz of the paper's band there and back with minimum jerk, 200 µs each way."""
    home, step = array(tones, band), (band[1] - band[0]) / 14
    return Sequence.start(home).move(home.shifted(step, step), 200 * us).move(home, 200 * us)


def stretch(tones: int) -> Sequence:
    """As the steady move, but the array also shrinks by a twelfth, so that no two tones chirp alike."""
    home = array(tones)
    smaller = Pattern.grid(tones, tones, spacing=33 * MHz / tones, center=102 * MHz, efficiency=0.3)
    return Sequence.start(home).move(smaller, 200 * us).move(home, 200 * us)


def rearrangement() -> Sequence:
    """50 × 50 tones ramp up from nothing, move for 50 µs at up to 0.2 MHz/µs, and ramp away."""
    home = Pattern.grid(50, 50, spacing=0.66 * MHz, center=98 * MHz, efficiency=0.3)
    step = 0.2 * MHz * 50 / 1.875
    return Sequence.start(home.scaled(0)).ramp(home, 20 * us).move(home.shifted(step, step), 50 * us).ramp(0, 20 * us)


def throughput(
    sequence: Sequence, backend: str, threads: int, block: int = 65536, seconds: float = 0.1, **bench: Any
) -> tuple[float, Floats]:
    """Samples a second by the wall clock, both axes counted, and each block's time. The ring is deep unless told."""
    bench.setdefault("blocks", _DEEP_RING // block)
    simulated = Bench.simulated(block_samples=block, **bench)
    with Engine(simulated, None if "band" in bench else calibration(), backend=backend, threads=threads) as engine:
        stream = stream_of(engine)
        engine.submit(sequence).wait()
        card_of(engine).speed = 1e6  # keeps a looped sequence going flat out
        engine.submit(sequence, repeat=True)
        time.sleep(0.01)
        first, start = _next_count(stream)
        while time.perf_counter() - start < seconds or stream.blocks < first + 8:
            time.sleep(seconds / 2)
        last, end = _next_count(stream)
        return 2 * (last - first) * block / (end - start), np.array(stream.block_times()[first - last :])


def _next_count(stream: _native.Stream) -> tuple[int, float]:
    """The count of blocks just after it has risen, and the time. It rises by a whole run at once."""
    before = stream.blocks
    while stream.blocks == before:
        time.sleep(50 * us)
    return stream.blocks, time.perf_counter()


def share_of_real_time(
    tones: int, rate: float, band: tuple[float, float] = PAPER_BAND, backend: str = "auto", threads: int | None = None
) -> float:
    """It must be measured at each rate: the tones cost the same at any, and the bank does not."""
    sequence = steady_move(tones, band)
    runs = [
        throughput(sequence, backend, threads or backends.default_threads(), sample_rate=rate, band=band)[0]
        for _ in range(3)
    ]
    return 2 * rate / float(np.median(runs))


def by_rate() -> Rows:
    return [
        {"tones": tones}
        | {f"{rate} MS/s": share_of_real_time(tones, rate * 1e6) for rate in (250, 400, 500, 625, 700, 1250)}
        for tones in (1, 10, 50, 200)
    ]


def _in_turn(runs: list[Callable[[], float]], rounds: int) -> Floats:
    """[round, run]. Taking turns puts every run under the same noise."""
    return np.array([[run() for run in runs] for _ in range(rounds)])


def _rate(tones: int, backend: str, threads: int, block: int = 65536, **bench: Any) -> Callable[[], float]:
    sequence = steady_move(tones)
    return lambda: throughput(sequence, backend, threads, block, 0.04, **bench)[0]


def _render_rate(threads: int) -> Callable[[], float]:
    """Of the steady move's 400 µs, in calls that follow each other."""
    sequence = steady_move(50)

    def rate() -> float:
        start = time.perf_counter()
        values = render(sequence, calibration(), backend="cpu", threads=threads).size
        return values / (time.perf_counter() - start)

    return lambda: float(np.median([rate() for _ in range(40)]))


def _real_time(rate: float) -> Callable[[], float]:
    """What one thread makes at this sample rate, scaled to as many seconds of waveform at 700 MS/s."""
    samples_a_second = _rate(50, "cpu", 1, sample_rate=rate)
    return lambda: samples_a_second() * RATE / rate


def _ring_for(backend: str) -> int:
    """Blocks. A run of a deep ring would take the per-sample kernel seconds."""
    return 2 if backend == "per-sample" else _DEEP_RING // 65536


def by_tones(rounds: int) -> Rows:
    best, threads = _native.kernels()[0], backends.default_threads()
    others = [(name, 1) for name in _native.kernels()[1:] if name != "wide"] + [("cuda", 1)] * cuda.is_usable()
    rows = []
    for tones in (1, 10, 50, 200, 1024):
        cases = [("per-sample", 1), *((best, n) for n in sorted({1, min(2, threads), threads}))] + others * (
            tones == 50
        )
        sequence = steady_move(tones)
        runs = [
            [throughput(sequence, *case, blocks=_ring_for(case[0])) for case in cases]
            for _ in range(max(1, rounds // 3))
        ]
        rates = np.median([[rate for rate, _ in one] for one in runs], axis=0)
        for index, ((backend, count), rate) in enumerate(zip(cases, rates, strict=True)):
            rows.append(
                {
                    "tones": tones,
                    "backend": backend,
                    "threads": count,
                    "MS/s": rate / 1e6,
                    "share of real time": 2 * RATE / rate,
                    "times per-sample": rate / rates[0],
                }
                | _block_times(np.concatenate([one[index][1] for one in runs]))
            )
    short = Sequence.start(array(50)).move(array(50).shifted(MHz, MHz), 50 * us)
    start = time.perf_counter()
    rate = render(short, calibration(), backend="reference").size / (time.perf_counter() - start)
    return [
        *rows,
        {
            "tones": 50,
            "backend": "NumPy reference",
            "threads": 1,
            "MS/s": rate / 1e6,
            "share of real time": 2 * RATE / rate,
        },
    ]


def _block_times(seconds: Floats) -> dict[str, float]:
    return dict(
        zip(("block median µs", "99.9 % µs", "worst µs"), np.percentile(seconds, [50, 99.9, 100]) / us, strict=True)
    )


def worst_blocks(rounds: int) -> Rows:
    """A block's own cost is the median over the rounds, which all play the same blocks; that leaves out stalls."""
    lines = raster(example_picture(), center=101 * MHz, span=36 * MHz)
    loads = {
        "steady move": Sequence(list(steady_move(50)) * 25),
        "rearrangement": Sequence(list(rearrangement()) * 111),
        "raster": lines + lines,
    }
    times: dict[str, list[Floats]] = {name: [] for name in loads}
    with Engine(Bench.simulated(), calibration(), backend="cpu", threads=1) as engine, card_of(engine).stepping():
        for _ in range(3 * rounds):
            for name, sequence in loads.items():
                engine.submit(sequence).wait()
                times[name].append(np.array(stream_of(engine).block_times()[-int(sequence.duration * RATE / 65536) :]))
    steady = np.array([np.median(one) for one in times["steady move"]])[:, None]
    return [
        {"load": name}
        | _block_times(np.concatenate(runs))
        | {
            "99 % over steady median": np.percentile(np.median(runs / steady, axis=0), 99),
            "with stalls": np.percentile(runs / steady, 99),
        }
        for name, runs in times.items()
    ]


def ratios(rounds: int, baseline: Path | None) -> Rows:
    """`baseline` is a program that takes a tone count and prints the MS/s of a per-sample synthesiser."""
    best = _native.kernels()[0]

    def yardstick(tones: int) -> float:
        try:
            return 1e6 * float(
                subprocess.run(
                    [Path(baseline or "").absolute(), str(tones)], capture_output=True, check=True, timeout=120
                ).stdout
            )
        except (OSError, ValueError, subprocess.SubprocessError) as error:
            raise AodlabError(f"The baseline {baseline} did not print a rate: {error}") from None

    def peak() -> float:
        start = time.perf_counter()
        _native.multiply_add(best, 10**9)
        return 1e9 / (time.perf_counter() - start)

    def side_by_side() -> float:
        """What the second core is worth with nothing shared."""
        with ThreadPoolExecutor(2) as pool:
            return sum(pool.map(lambda _: throughput(steady_move(50), best, 1, seconds=0.2)[0], range(2)))

    one = _rate(50, best, 1)
    pairs: dict[str, tuple[Callable[[], float], Callable[[], float]]] = {
        "cost of blocks of 8,192 over 65,536": (_rate(50, best, 1, blocks=2), _rate(50, best, 1, 8192, blocks=2)),
        "render of 400 µs over the stream": (_render_rate(1), one),
        "cost of 625 MS/s over 700": (one, _real_time(625e6)),
        "cost of 500 MS/s over 700": (one, _real_time(500e6)),
        "cost of a stretch over a shift": (one, lambda: throughput(stretch(50), best, 1, seconds=0.04)[0]),
        "peak multiply-adds for each sample made": (peak, one),
    }
    if cores() > 1:
        pairs["two threads over one"] = (_rate(50, best, 2), one)
        pairs["the same in a ring of two blocks"] = (_rate(50, best, 2, blocks=2), _rate(50, best, 1, blocks=2))
        pairs["the same in render"] = (_render_rate(2), _render_rate(1))
        pairs["two separate engines over one"] = (side_by_side, one)
    if baseline:
        pairs["50 tones over the baseline"] = (one, lambda: yardstick(50))
        pairs["200 tones over the baseline"] = (_rate(200, best, 1), lambda: yardstick(200))
        if best == "avx512":
            pairs["50 tones on AVX2 over the baseline"] = (_rate(50, "avx2", 1), lambda: yardstick(50))
    rows = []
    for name, pair in pairs.items():
        top, bottom = _in_turn(list(pair), 3 * rounds).T
        low, middle, high = np.percentile(top / bottom, [25, 50, 75])
        rows.append(
            {
                "ratio": name,
                "median": middle,
                "lower quartile": low,
                "upper quartile": high,
                "top M/s": np.median(top) / 1e6,
                "bottom M/s": np.median(bottom) / 1e6,
            }
        )
    return rows
