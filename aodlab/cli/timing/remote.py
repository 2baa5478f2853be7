"""The "remote" part of the benchmark, which times calls over loopback from clients in other processes."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from aodlab import remote
from aodlab.base import platform
from aodlab.base.units import ms, us
from aodlab.bench import Bench
from aodlab.cli.timing.workloads import (
    LOADING_PROBABILITY,
    TARGET_FRACTION,
    Rows,
    cached_calibration,
    paper_grid,
    square_array,
    steady_move,
)
from aodlab.engine import Engine
from aodlab.patterns import plan_transport
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.transport import Mask, central_target

_CLIENTS = 4
_CALLS_PER_ROUND = 40
_SOAK_BATCHES = (20_000, 80_000)  # The memory is read after each of these batches of calls.
_PLAY_INTERVAL = 10 * ms  # This is the time between one client's requests for light.
_SITES_SHAPE = (50, 50)


def _random_occupancies(count: int) -> list[Mask]:
    """Return the first ``count`` of a fixed series of occupancies, which is the same in every process."""
    return list(np.random.default_rng(0).random((count, *_SITES_SHAPE)) < LOADING_PROBABILITY)


def _time_call(port: int, stored_name: str, occupancy_index: int) -> float:
    """Return the seconds that one call takes. The card waits for a trigger, so the request is only queued."""
    with remote.connect(port=port) as client:
        occupancy = _random_occupancies(occupancy_index + 1)[-1]
        client.blank()
        client.play("gate")
        start = time.perf_counter()
        if stored_name == "transport":
            client.rearrange(stored_name, occupancy)
        else:
            client.play(stored_name)
        return time.perf_counter() - start


def _make_calls(port: int, count: int) -> None:
    """Call the server as fast as possible, with a request for light at regular intervals."""
    platform.lower_priority()  # Real clients run on other computers, and do not take the stream's cores.
    with remote.connect(port=port) as client:
        other_methods = (client.stats, client.ping, client.trigger, client.pattern)
        next_play_time = 0.0
        for index in range(count):
            if time.perf_counter() > next_play_time:
                client.play("hold")
                next_play_time = time.perf_counter() + _PLAY_INTERVAL
            else:
                other_methods[index % len(other_methods)]()


def measure_remote_calls(rounds: int) -> Rows:
    """Measure the latency of single calls, and then the memory and the underruns after very many calls."""
    target = central_target(_SITES_SHAPE, TARGET_FRACTION)
    gate = Sequence.start(square_array(1).scaled(0)).wait_for_trigger()
    with (
        Engine(Bench.simulated(clock="wall"), cached_calibration()) as engine,
        remote.serve(engine, port=0) as server,
        remote.connect(port=server.port) as client,
        ProcessPoolExecutor(_CLIENTS, multiprocessing.get_context("spawn")) as pool,
    ):
        client.store("gate", gate)
        client.store("sequence", steady_move(50))
        client.store("pattern", paper_grid())
        client.store("hold", Sequence.start(paper_grid()).hold(20 * us))
        client.store_transport("transport", square_array(50), target)

        remote_times: dict[str, list[float]] = {"sequence": [], "pattern": [], "transport": []}
        local_times = []
        for index, occupancy in enumerate(_random_occupancies(_CALLS_PER_ROUND * rounds)):
            for stored_name, times in remote_times.items():
                times.append(pool.submit(_time_call, server.port, stored_name, index).result())
            engine.blank()
            engine.submit(gate)
            start = time.perf_counter()
            engine.submit(plan_transport(square_array(50), occupancy, target).sequence)
            local_times.append(time.perf_counter() - start)
        remote_ms = {name: float(np.median(times)) / ms for name, times in remote_times.items()}
        local_ms = float(np.median(local_times)) / ms
        rows: Rows = [
            {"call": "play a 50 × 50 move", "median ms": remote_ms["sequence"]},
            {"call": "play a 50 × 50 pattern", "median ms": remote_ms["pattern"]},
            {"call": "rearrange 50 × 50, beyond the planning", "median ms": remote_ms["transport"] - local_ms},
        ]

        engine.show(paper_grid()).wait()
        total_calls = 0
        for batch in _SOAK_BATCHES:
            futures = [pool.submit(_make_calls, server.port, batch // _CLIENTS) for _ in range(_CLIENTS)]
            for future in futures:
                future.result()
            total_calls += batch
            rows.append(
                {
                    "call": f"after {total_calls:,} from {_CLIENTS} clients",
                    "resident MB": platform.resident_megabytes(),
                    "underruns": engine.stats.underruns,
                }
            )
    return rows
