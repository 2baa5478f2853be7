"""The cost of asking: submit, planning, memory, and streaming on the wall clock."""

import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from aodlab.base import platform
from aodlab.base.errors import StreamError
from aodlab.base.units import MHz, ms, us
from aodlab.bench import Bench
from aodlab.cli.timing.synthesis import Rows, array, calibration, steady_move, stream_of
from aodlab.engine import Engine
from aodlab.patterns import phases, plan_transport
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.transport import central_target


def submitting(rounds: int) -> Rows:
    """While a single thread streams a wait for a trigger on the wall clock, so that requests only queue."""
    home, ready = array(50), steady_move(50)[:1]
    built = [steady_move(50)[:1] for _ in range(40 * rounds)]
    row = Pattern.grid(100, 1, spacing=0.36 * MHz, center=101 * MHz, efficiency=0)
    random = np.random.default_rng(0)

    def transport(sites: Pattern, shape: tuple[int, int]) -> Callable[[], Sequence]:
        loads, target = list(random.random((40 * rounds, *shape)) < 0.55), central_target(shape, 0.4)
        return lambda: plan_transport(sites, loads.pop(), target).sequence

    cases: dict[str, Callable[[], Sequence]] = {
        "submit a ready 50 × 50 move": lambda: ready,
        "check and submit a built one": built.pop,
        "build, check and submit a new one": lambda: Sequence.start(home).move(
            home.shifted(3 * MHz, 3 * MHz), 200 * us
        ),
        "plan and submit transport, row of 100": transport(row, (1, 100)),
        "plan and submit transport, 50 × 50": transport(home, (50, 50)),
    }
    rows, gate = [], Sequence.start(array(1)).wait_for_trigger()
    with Engine(
        Bench.simulated(clock="wall", sample_rate=300e6, blocks=2000), calibration(), backend="cpu", threads=1
    ) as engine:
        for name, make in cases.items():
            seconds = []
            for _ in range(40 * rounds):
                engine.blank()  # which hands the last request back, as playing it would
                engine.submit(gate)
                start = time.perf_counter()
                engine.submit(make())
                seconds.append(time.perf_counter() - start)
            rows.append(
                {"request": name, "median µs": np.median(seconds) / us, "99 % µs": np.percentile(seconds, 99) / us}
            )
    seconds = []
    for pattern in (
        home,
        Pattern(type(home.x)(np.sort(random.uniform(82 * MHz, 120 * MHz, 50)), random.uniform(0.5, 1, 50))),
    ):
        pattern.with_phases("optimised")
        phases.clear_optimised_cache()
        start = time.perf_counter()
        pattern.with_phases("optimised")
        seconds.append(time.perf_counter() - start)
    return [
        *rows,
        *(
            {"request": f"optimise 50 phases, {kind}", "median µs": s / us}
            for kind, s in zip(("grid", "irregular"), seconds, strict=True)
        ),
    ]


def memory(segments: int = 1_000_000) -> Rows:
    """Fresh sequences of a hundred short moves, with the queue kept short."""
    home, marks = array(8), []
    steps = list(Sequence.start(home).move(home.shifted(1e3), 0.2 * us).move(home, 0.2 * us)) * 50
    with Engine(Bench.simulated(), calibration(), backend="cpu") as engine:
        for sent in range(100, segments + 1, 100):
            ticket = engine.submit(Sequence(steps))
            if sent % 2000 == 0:
                ticket.wait()
            if sent in (segments // 10, segments):
                marks.append({"segments played": engine.stats.segments, "resident MB": platform.resident_megabytes()})
    return marks


def wall_clock(seconds: float, rate: float, buffer: float, hold_gil: bool = False) -> Rows:
    """50 × 50 moving tones in real time. With `hold_gil`, Python is shut out for the whole time."""
    bench = Bench.simulated(clock="wall", sample_rate=rate, blocks=max(2, round(buffer * rate / 65536)))
    with Engine(bench, calibration()) as engine:
        sequence, end = steady_move(50), time.monotonic() + seconds
        engine.submit(sequence, repeat=True)
        loads, worst, seen = [], 0.0, 0
        while (left := end - time.monotonic()) > 0:
            if hold_gil:
                platform.sleep_with_the_gil(min(left, 5))
            else:
                time.sleep(min(left, 2))
            stats = engine.stats
            loads.append(stats.load)
            worst = max(worst, *stream_of(engine).block_times())
            while stats.underruns > seen:  # a restart drops the loop
                with suppress(StreamError):
                    engine.submit(sequence, repeat=True)
                    seen = stats.underruns
        return [
            {
                "seconds": seconds,
                "MS/s": rate / 1e6,
                "buffer ms": bench.card.latency_bounds[1] / ms,
                "GIL held": hold_gil,
                "underruns": stats.underruns,
                "load": np.median(loads),
                "worst block µs": worst / us,
            }
        ]
