"""The "atoms" part of the benchmark, which times the simulation of atoms and their detection in a camera frame."""

import time

import numpy as np

from aodlab.atoms import Detector, follow, scan
from aodlab.atoms.shots import simulate_frame
from aodlab.atoms.trap import rubidium
from aodlab.base.units import MHz, ms, us
from aodlab.cli.timing.workloads import LOADING_PROBABILITY, TARGET_FRACTION, Rows, square_array, trigger_gate
from aodlab.engine import Engine
from aodlab.patterns import plan_transport
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.transport import central_target

_SITES_SHAPE = (50, 50)
_FRAMES = 40
_SCAN_LIGHT = 0.1  # of the usual array's light, which leaves room for a modulation


def measure_atoms(rounds: int) -> Rows:
    with Engine() as engine:
        return _measure_simulation(engine) + _measure_scan(engine) + _measure_detection(engine, rounds)


def _measure_simulation(engine: Engine) -> Rows:
    rows = []
    for tones in (1, 30):
        home = square_array(tones)
        trap = rubidium(home.efficiency / tones**2, engine.bench.transit or 0)
        start = time.perf_counter()
        follow(engine, Sequence.start(home).move(home.shifted(2.5 * MHz), 200 * us), trap)
        elapsed = time.perf_counter() - start
        rows.append({"work": f"1,000 atoms in {tones} × {tones} traps, 200 µs", "ms": elapsed / ms})
    return rows


def _measure_scan(engine: Engine) -> Rows:
    """Time a scan of the frequency of a modulation across the parametric resonance."""
    spot = square_array(1).scaled(_SCAN_LIGHT)
    trap = rubidium(spot.efficiency, engine.bench.transit or 0)
    frequencies = 2 * trap.radial_frequency * np.linspace(0.85, 1.1, 30)

    def modulate(frequency: float) -> Sequence:
        return Sequence.start(spot).modulate(0.3, frequency, 20 * ms)

    start = time.perf_counter()
    scan(engine, modulate, frequencies, trap, atoms=100, progress=False)
    return [{"work": "A scan of 30 modulations of 100 atoms, 20 ms each", "ms": (time.perf_counter() - start) / ms}]


def _measure_detection(engine: Engine, rounds: int) -> Rows:
    """Time the path from a frame to a queued transport, and compare it with the path from a known occupancy."""
    rng = np.random.default_rng(0)
    sites = square_array(50)
    target = central_target(_SITES_SHAPE, TARGET_FRACTION)
    frames = [simulate_frame(rng.random(_SITES_SHAPE) < LOADING_PROBABILITY, rng) for _ in range(_FRAMES)]
    detector = Detector.learn(frames, _SITES_SHAPE)
    gate = trigger_gate()
    times_with_detection: list[float] = []
    times_without_detection: list[float] = []
    for index in range(_FRAMES * rounds):
        frame = frames[index % _FRAMES].copy()
        known_occupancy = detector(frame)
        # The two take turns to go first, so that neither always finds the caches warm.
        order = (False, True) if index % 2 == 0 else (True, False)
        for detects in order:
            engine.blank()
            engine.submit(gate)
            start = time.perf_counter()
            occupancy = detector(frame) if detects else known_occupancy
            engine.submit(plan_transport(sites, occupancy, target).sequence)
            elapsed = time.perf_counter() - start
            times = times_with_detection if detects else times_without_detection
            times.append(elapsed)
    total_time = np.median(times_with_detection)
    return [
        {
            "work": "512 × 512 pixels of 50 × 50 sites to a queued sequence",
            "ms": total_time / ms,
            "over planning alone": total_time / np.median(times_without_detection),
        }
    ]
