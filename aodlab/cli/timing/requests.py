"""The parts of the benchmark that measure what requests cost: "submit" for time, and "memory" for memory."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from aodlab.base import platform
from aodlab.base.units import MHz, us
from aodlab.bench import Bench
from aodlab.cli.timing.workloads import (
    LOADING_PROBABILITY,
    TARGET_FRACTION,
    Rows,
    cached_calibration,
    square_array,
    steady_move,
    trigger_gate,
)
from aodlab.engine import Engine
from aodlab.patterns import phases, plan_transport
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.tones import Tones
from aodlab.patterns.transport import central_target

_REQUESTS_PER_ROUND = 40
_SEGMENTS_PER_REQUEST = 100
_MAX_QUEUED_SEGMENTS = 2000


def measure_submit(rounds: int) -> Rows:
    """Time several kinds of request, and the optimisation of phases."""
    rng = np.random.default_rng(0)
    return _measure_requests(_REQUESTS_PER_ROUND * rounds, rng) + _measure_phase_optimisation(rng)


def _measure_requests(count: int, rng: np.random.Generator) -> Rows:
    """Time each kind of request ``count`` times. A trigger wait comes first, so the requests are only queued."""
    home = square_array(50)
    checked_move = steady_move(50)[:1]
    unchecked_moves = [steady_move(50)[:1] for _ in range(count)]
    row_of_sites = Pattern.grid(100, 1, spacing=0.36 * MHz, center=101 * MHz, efficiency=0)

    def build_move() -> Sequence:
        return Sequence.start(home).move(home.shifted(3 * MHz, 3 * MHz), 200 * us)

    def transport_planner(sites: Pattern, shape: tuple[int, int], **options: Any) -> Callable[[], Sequence]:
        occupancies = list(rng.random((count, *shape)) < LOADING_PROBABILITY)
        target = central_target(shape, TARGET_FRACTION)
        return lambda: plan_transport(sites, occupancies.pop(), target, **options).sequence

    cases: dict[str, Callable[[], Sequence]] = {
        "submit a ready 50 × 50 move": lambda: checked_move,
        "check and submit a built one": unchecked_moves.pop,
        "build, check and submit a new one": build_move,
        "plan and submit transport, row of 100": transport_planner(row_of_sites, (1, 100)),
        "plan and submit transport, 50 × 50": transport_planner(home, (50, 50)),
        "the same with 0.8 % in each tweezer": transport_planner(home, (50, 50), efficiency=0.008),
        "the same with a search for phases": transport_planner(
            home, (50, 50), efficiency=0.008, calibration=cached_calibration()
        ),
    }
    gate = trigger_gate()
    bench = Bench.simulated()  # Its virtual clock cannot underrun on a busy computer.
    rows = []
    with Engine(bench, cached_calibration(), backend="cpu", threads=1) as engine:
        for name, make_sequence in cases.items():
            times = []
            for _ in range(count):
                engine.blank()  # This releases the previous request, as playing it would.
                engine.submit(gate)
                start = time.perf_counter()
                engine.submit(make_sequence())
                times.append(time.perf_counter() - start)
            rows.append({"request": name, "median µs": np.median(times) / us, "99 % µs": np.percentile(times, 99) / us})
    return rows


def _measure_phase_optimisation(rng: np.random.Generator) -> Rows:
    irregular_tones = Tones(np.sort(rng.uniform(82 * MHz, 120 * MHz, 50)), rng.uniform(0.5, 1, 50))
    rows = []
    for name, pattern in {"grid": square_array(50), "irregular": Pattern(irregular_tones)}.items():
        pattern.with_phases("optimised")  # The first call is a warm-up.
        phases.clear_optimised_cache()
        start = time.perf_counter()
        pattern.with_phases("optimised")
        elapsed = time.perf_counter() - start
        rows.append({"request": f"optimise 50 phases, {name}", "median µs": elapsed / us})
    return rows


def measure_memory(segments: int = 1_000_000) -> Rows:
    """Play new sequences of a hundred short moves, and read the memory after a tenth of the segments and after all."""
    home = square_array(8)
    there_and_back = list(Sequence.start(home).move(home.shifted(1e3), 0.2 * us).move(home, 0.2 * us))
    moves = there_and_back * (_SEGMENTS_PER_REQUEST // 2)
    rows = []
    with Engine(Bench.simulated(), cached_calibration(), backend="cpu") as engine:
        for submitted in range(_SEGMENTS_PER_REQUEST, segments + 1, _SEGMENTS_PER_REQUEST):
            ticket = engine.submit(Sequence(moves))
            if submitted % _MAX_QUEUED_SEGMENTS == 0:
                ticket.wait()
            if submitted in (segments // 10, segments):
                rows.append({"segments played": engine.stats.segments, "resident MB": platform.resident_megabytes()})
    return rows
