"""The "early" part of the benchmark, which times how soon replay mode starts long requests."""

import time

import numpy as np

from aodlab.base.units import MHz, ms, us
from aodlab.bench import Bench
from aodlab.cli.timing.workloads import LOADING_PROBABILITY, PAPER_SPACING, Rows, cached_calibration, paper_grid
from aodlab.engine import Engine
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.transport import plan_transport

_SITES = 46
_TARGET = 30
_SPEED = 0.012 * MHz / us
_PICK_UP_RAMP = 56 * us
_LONG_RAMP = 100 * ms
_REARRANGEMENTS_PER_ROUND = 6
_RAMPS_PER_ROUND = 2
_REST = 20 * ms  # The engine's threads fall asleep before each request, as they do in an experiment.


def measure_early_starts(rounds: int) -> Rows:
    """Time a rearrangement from its occupancy, a new ramp, and a stored ramp that is played again."""
    with Engine(Bench.simulated(clock="wall", mode="replay"), cached_calibration()) as engine:
        rearrangement = _measure_rearrangements(engine, _REARRANGEMENTS_PER_ROUND * rounds)
        new_starts = []
        repeated_starts = []
        for _ in range(_RAMPS_PER_ROUND * rounds):
            ramp = Sequence.start(paper_grid()).ramp(0.2, _LONG_RAMP)
            new_starts.append(_time_start_from_grid(engine, ramp))
            repeated_starts.append(_time_start_from_grid(engine, ramp))
    return [
        {"request": f"{_TARGET} × {_TARGET} in {_SITES} × {_SITES} sites"} | rearrangement,
        {"request": "100 ms ramp"} | _summarise_starts(new_starts),
        {"request": "the same ramp again"} | _summarise_starts(repeated_starts),
    ]


def _measure_rearrangements(engine: Engine, count: int) -> dict[str, float]:
    random = np.random.default_rng(0)
    sites = Pattern.grid(_SITES, _SITES, spacing=PAPER_SPACING, center=101 * MHz, efficiency=0)
    target = np.pad(np.ones((_TARGET, _TARGET), bool), (_SITES - _TARGET) // 2)
    starts = []
    lengths = []
    totals = []
    for _ in range(count):
        occupancy = random.random(target.shape) < LOADING_PROBABILITY
        time.sleep(_REST)
        began = time.perf_counter()
        plan = plan_transport(sites, occupancy, target, speed=_SPEED, ramp=_PICK_UP_RAMP)
        planning_time = time.perf_counter() - began
        engine.submit(plan.sequence).wait()
        totals.append(time.perf_counter() - began)
        starts.append(planning_time + engine.stats.latency)
        lengths.append(plan.sequence.duration)
    ratios = np.divide(totals, lengths)
    return _summarise_starts(starts) | {
        "moves ms": float(np.median(lengths)) / ms,
        "done after ms": float(np.median(totals)) / ms,
        "median ratio": float(np.median(ratios)),
        "worst ratio": float(ratios.max()),
    }


def _time_start_from_grid(engine: Engine, sequence: Sequence) -> float:
    """Show the grid after a blank, so that it always has the same phases, and time the start of a sequence."""
    engine.blank().wait()
    engine.show(paper_grid()).wait()
    time.sleep(_REST)
    engine.submit(sequence).wait()
    return engine.stats.latency


def _summarise_starts(seconds: list[float]) -> dict[str, float]:
    return {
        "first start ms": seconds[0] / ms,
        "median start ms": float(np.median(seconds)) / ms,
        "worst start ms": max(seconds) / ms,
    }
