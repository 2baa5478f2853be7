"""Measures how fast an engine synthesises one sequence, on the virtual clock and with the model on."""

import time
from typing import Any, NamedTuple

import numpy as np

from aodlab.base.types import Floats
from aodlab.base.units import us
from aodlab.bench import Bench
from aodlab.cli.timing.workloads import BLOCK_SAMPLES, cached_calibration, steady_move
from aodlab.core import _native
from aodlab.engine import Engine
from aodlab.engine.engine import player_of
from aodlab.engine.stream_player import StreamPlayer
from aodlab.patterns.sequence import Sequence
from aodlab.simulation.card import SimulatedCard
from aodlab.simulation.physics import PAPER_BAND
from aodlab.synthesis import backends

AXES = 2
DEEP_RING_SAMPLES = 2**24
_MIN_TIMED_BLOCKS = 8
_UNLIMITED_SPEED = 1e6  # At this multiple of real time, the simulated card never holds the stream back.


class Throughput(NamedTuple):
    rate: float  # samples per second of wall-clock time, with both axes counted
    block_times: Floats  # seconds


def stream_of(engine: Engine) -> _native.Stream:
    player = player_of(engine)
    assert isinstance(player, StreamPlayer)
    return player.stream


def card_of(engine: Engine) -> SimulatedCard:
    assert isinstance(engine.bench.card, SimulatedCard)
    return engine.bench.card


def measure_throughput(
    sequence: Sequence,
    backend: str,
    threads: int,
    block_samples: int = BLOCK_SAMPLES,
    seconds: float = 0.1,
    **bench_options: Any,
) -> Throughput:
    """Loop a sequence as fast as possible for at least ``seconds``.

    The ``bench_options`` go to ``Bench.simulated``. The ring buffer is deep unless they include ``blocks``.
    """
    bench_options.setdefault("blocks", DEEP_RING_SAMPLES // block_samples)
    bench = Bench.simulated(block_samples=block_samples, **bench_options)
    calibration = None if "band" in bench_options else cached_calibration()
    with Engine(bench, calibration, backend=backend, threads=threads) as engine:
        stream = stream_of(engine)
        engine.submit(sequence).wait()
        card_of(engine).speed = _UNLIMITED_SPEED
        engine.submit(sequence, repeat=True)
        time.sleep(0.01)
        first_block, start = _wait_for_block(stream)
        while time.perf_counter() - start < seconds or stream.blocks < first_block + _MIN_TIMED_BLOCKS:
            time.sleep(seconds / 2)
        last_block, end = _wait_for_block(stream)
        blocks = last_block - first_block
        return Throughput(AXES * blocks * block_samples / (end - start), np.array(stream.block_times()[-blocks:]))


def _wait_for_block(stream: _native.Stream) -> tuple[int, float]:
    """Wait until the stream's count of blocks rises, and return the count and the time.

    The count rises by several blocks at once, so a reading at an arbitrary moment would lag behind the work done.
    """
    initial_count = stream.blocks
    while stream.blocks == initial_count:
        time.sleep(50 * us)
    return stream.blocks, time.perf_counter()


def share_of_real_time(
    tones: int, rate: float, band: tuple[float, float] = PAPER_BAND, backend: str = "auto", threads: int | None = None
) -> float:
    """Return the time taken to synthesise the steady move, as a fraction of the time that it takes to play.

    The result cannot be scaled from one sample rate to another, because the cost of the filter bank depends on the
    rate but the cost of the tones does not.
    """
    sequence = steady_move(tones, band)
    threads = threads or backends.default_threads()
    rates = [measure_throughput(sequence, backend, threads, sample_rate=rate, band=band).rate for _ in range(3)]
    return AXES * rate / float(np.median(rates))
