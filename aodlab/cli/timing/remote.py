"""Calls over loopback, from clients in processes of their own."""

import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from aodlab import remote
from aodlab.base import platform
from aodlab.base.units import ms, us
from aodlab.bench import Bench
from aodlab.cli.timing.holding import papers_grid
from aodlab.cli.timing.synthesis import Rows, array, calibration, steady_move
from aodlab.engine import Engine
from aodlab.patterns import plan_transport
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.transport import central_target

_CLIENTS = 4
_CALLS = 100_000
_NICEST = 19
_PACE = 10 * ms  # between one client's requests for light


def _loads(count: int) -> list[np.ndarray[tuple[int, ...], np.dtype[np.bool_]]]:
    return list(np.random.default_rng(0).random((count, 50, 50)) < 0.55)


def _timed(port: int, verb: str, index: int) -> float:
    """One call, while the card waits for a trigger, so that requests only queue."""
    with remote.connect(port=port) as client:
        load = _loads(index + 1)[-1]
        client.blank()
        client.play("gate")
        start = time.perf_counter()
        client.rearrange("transport", load) if verb == "rearrange" else client.play(verb)
        return time.perf_counter() - start


def _chatter(port: int, calls: int) -> None:
    os.nice(_NICEST)  # real clients have computers of their own, and do not take the stream's cores
    with remote.connect(port=port) as client:
        due = 0.0
        for call in range(calls):
            if time.monotonic() > due:
                client.play("hold")
                due = time.monotonic() + _PACE
            else:
                (client.stats, client.ping, client.trigger, client.pattern)[call % 4]()


def calls(rounds: int) -> Rows:
    target = central_target((50, 50), 0.4)
    gate = Sequence.start(array(1).scaled(0)).wait_for_trigger()
    with (
        Engine(Bench.simulated(clock="wall"), calibration()) as engine,
        remote.serve(engine, port=0) as server,
        remote.connect(port=server.port) as client,
        ProcessPoolExecutor(_CLIENTS, multiprocessing.get_context("spawn")) as pool,
    ):
        hold = Sequence.start(papers_grid()).hold(20 * us)
        for name, thing in (("gate", gate), ("sequence", steady_move(50)), ("pattern", papers_grid()), ("hold", hold)):
            client.store(name, thing)
        client.store_transport("transport", array(50), target)
        seconds: dict[str, list[float]] = {"sequence": [], "pattern": [], "rearrange": [], "here": []}
        for index, load in enumerate(_loads(40 * rounds)):
            for verb in ("sequence", "pattern", "rearrange"):
                seconds[verb].append(pool.submit(_timed, server.port, verb, index).result())
            engine.blank()
            engine.submit(gate)
            start = time.perf_counter()
            engine.submit(plan_transport(array(50), load, target).sequence)
            seconds["here"].append(time.perf_counter() - start)
        median = {name: float(np.median(times)) / ms for name, times in seconds.items()}
        rows: Rows = [
            {"call": "play a 50 × 50 move", "median ms": median["sequence"]},
            {"call": "play a 50 × 50 pattern", "median ms": median["pattern"]},
            {"call": "rearrange 50 × 50, beyond the planning", "median ms": median["rearrange"] - median["here"]},
        ]
        engine.show(papers_grid()).wait()
        for done, share in ((_CALLS // 5, 0.2), (_CALLS, 0.8)):
            list(pool.map(_chatter, [server.port] * _CLIENTS, [int(share * _CALLS) // _CLIENTS] * _CLIENTS))
            facts = {"resident MB": platform.resident_megabytes(), "underruns": engine.stats.underruns}
            rows.append({"call": f"after {done:,} from {_CLIENTS} clients"} | facts)
    return rows
