"""The speed of following atoms, and of finding them."""

import time

import numpy as np

from aodlab.atoms import Detector, follow
from aodlab.atoms.shots import fluorescence
from aodlab.atoms.trap import rubidium
from aodlab.base.units import MHz, ms, us
from aodlab.cli.timing.synthesis import Rows, array
from aodlab.engine import Engine
from aodlab.patterns import plan_transport
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.transport import central_target


def atoms(rounds: int) -> Rows:
    random = np.random.default_rng(0)
    sites, target = array(50), central_target((50, 50), 0.4)
    frames = [fluorescence(random.random((50, 50)) < 0.55, random) for _ in range(40)]
    detector = Detector.learn(frames, (50, 50))
    with Engine() as engine:
        rows = []
        for tones in (1, 30):
            home = array(tones)
            trap = rubidium(home.efficiency / tones**2, engine.bench.transit or 0)
            start = time.perf_counter()
            follow(engine, Sequence.start(home).move(home.shifted(2.5 * MHz), 200 * us), trap)
            rows.append({"work": f"1,000 atoms in {tones} × {tones} traps, 200 µs", "ms": _since(start) / ms})
        seconds = np.zeros((len(frames) * rounds, 2))
        gate = Sequence.start(array(1)).wait_for_trigger()
        for index in range(len(seconds)):
            frame = frames[index % len(frames)].copy()
            known = detector(frame)
            for which in (index % 2, 1 - index % 2):
                engine.blank()
                engine.submit(gate)
                start = time.perf_counter()
                engine.submit(plan_transport(sites, detector(frame) if which else known, target).sequence)
                seconds[index, which] = _since(start)
    planning, whole = np.median(seconds, axis=0)
    work = "512 × 512 pixels of 50 × 50 sites to a queued sequence"
    return [*rows, {"work": work, "ms": whole / ms, "over planning alone": whole / planning}]


def _since(start: float) -> float:
    return time.perf_counter() - start
