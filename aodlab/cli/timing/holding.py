"""On the wall clock: what a hold costs, what buffer bursts of moves need, and how soon a replayed move starts."""

import time
from contextlib import suppress

import numpy as np

from aodlab.base.errors import StreamError
from aodlab.base.units import MHz, ms, us
from aodlab.bench import Bench
from aodlab.cli.timing.synthesis import RATE, Rows, calibration, steady_move
from aodlab.engine import Engine
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence

_MOVES = 40  # in a round
_BURST_PERIOD = 100 * ms
_NAP = 1 * ms
_LONGEST_BUFFER = 0.3  # seconds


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


def duty_cycle(seconds: float, buffer: float) -> Rows:
    """Doubles the buffer after each underrun, until one lasts the whole time."""
    rows = [_bursts(seconds, buffer)]
    while rows[-1]["underruns"] and 2 * buffer < _LONGEST_BUFFER:
        buffer *= 2
        rows.append(_bursts(seconds, buffer))
    return rows


def _bursts(seconds: float, buffer: float) -> dict[str, float]:
    """A 50 × 50 hold with 2 ms of the steady move every 100 ms, up to the first underrun."""
    burst = Sequence(list(steady_move(50)) * 5)
    bench = Bench.simulated(clock="wall", blocks=max(2, round(buffer * RATE / 65536)))
    stall = 0.0
    with Engine(bench, calibration()) as engine:
        began, used = time.monotonic(), time.process_time()
        with suppress(StreamError):
            while time.monotonic() - began < seconds:
                engine.submit(burst)
                stall = max(stall, _longest_oversleep(_BURST_PERIOD - (time.monotonic() - began) % _BURST_PERIOD))
        lasted = time.monotonic() - began
        return {
            "buffer ms": bench.card.latency_bounds[1] / ms,
            "lasted s": lasted,
            "underruns": engine.stats.underruns,
            "cores": (time.process_time() - used) / lasted,
            "longest stall of a sleeper ms": stall / ms,
        }


def _longest_oversleep(seconds: float) -> float:
    """Sleeps for that long in naps, which shows the machine's own stalls."""
    end = time.monotonic() + seconds
    worst = 0.0
    while (now := time.monotonic()) < end:
        time.sleep(_NAP)
        worst = max(worst, time.monotonic() - now - _NAP)
    return worst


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
