"""What it costs to hold the paper's array on the wall clock, and how soon a replayed move starts."""

import time

import numpy as np

from aodlab.base.units import MHz, ms, us
from aodlab.bench import Bench
from aodlab.cli.timing.synthesis import Rows, calibration
from aodlab.engine import Engine
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence

_MOVES = 40  # in a round


def papers_grid() -> Pattern:
    return Pattern.grid(50, 50, spacing=0.75 * MHz, center=101 * MHz, efficiency=0.5)


def holds(seconds: float) -> Rows:
    rows = []
    for mode in ("stream", "replay"):
        with Engine(Bench.simulated(clock="wall", mode=mode), calibration()) as engine:
            engine.show(papers_grid()).wait()
            began, used = time.monotonic(), time.process_time()
            time.sleep(seconds)
            cores = (time.process_time() - used) / (time.monotonic() - began)
            rows.append({"mode": mode, "seconds": seconds, "cores": cores, "underruns": engine.stats.underruns})
    return rows


def replayed_moves(rounds: int) -> Rows:
    """From the call of `submit` with a move that is new to the engine, to its first sample."""
    random = np.random.default_rng(0)
    rows = []
    with Engine(Bench.simulated(clock="wall", mode="replay"), calibration()) as engine:
        for name in ("the paper's grid, by whole sites", "any 50 × 50 grid, by any distance"):
            delays = []
            for _ in range(_MOVES * rounds):
                if name.startswith("any"):
                    home = Pattern.grid(
                        50,
                        50,
                        spacing=tuple(random.uniform(0.5, 0.75, 2) * MHz),
                        center=tuple(random.uniform(100.5, 101.5, 2) * MHz),
                        efficiency=0.3,
                    )
                    step = random.choice([-1, 1], 2) * random.uniform(0.1, 1, 2) * MHz
                else:
                    home = papers_grid()
                    step = random.choice([-1, 1], 2) * 0.75 * MHz
                engine.blank().wait()
                engine.show(home).wait()
                time.sleep(random.uniform(1, 3) * ms)
                ticket = engine.submit(Sequence.start(home).move(home.shifted(*step), 200 * us))
                delays.append(engine.stats.latency)
                ticket.wait()
            median, high, worst = np.percentile(delays, [50, 99, 100]) / ms
            rows.append({"200 µs move of": name, "median ms": median, "99 % ms": high, "worst ms": worst})
    return rows
