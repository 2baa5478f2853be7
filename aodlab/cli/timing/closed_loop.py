"""The "loop" part of the benchmark, which times the closed loop from a camera's frame to the first move."""

import queue
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aodlab.atoms import Detector
from aodlab.atoms.closed_loop import ClosedLoop
from aodlab.atoms.shots import simulate_frame
from aodlab.base import platform
from aodlab.base.units import MHz, ms, us
from aodlab.bench import Bench
from aodlab.cli.timing.workloads import (
    BLOCK_SAMPLES,
    LOADING_PROBABILITY,
    TARGET_FRACTION,
    Rows,
    cached_calibration,
    square_array,
)
from aodlab.engine import Engine
from aodlab.engine.ticket import Ticket
from aodlab.patterns.transport import central_target

_SIDES = (10, 50)
_FRAMES = 40
_SHOTS_PER_ROUND = 20
_PAUSE = 2 * ms  # The loop's thread falls asleep before each frame, as it does in an experiment.
_SPEED = 0.04 * MHz / us
_MEMORY_SHOTS = (200, 1200)


class _StampingEngine(Engine):
    """An engine that notes when a sequence was last submitted, since ``stats.latency`` counts from then."""

    submit_time = 0.0

    def submit(self, *arguments: Any, **keywords: Any) -> Ticket:
        self.submit_time = time.perf_counter()
        return super().submit(*arguments, **keywords)


class _QueueCamera:
    """A triggered camera that returns the frames that another thread puts into its queue."""

    def __init__(self) -> None:
        self.frames: queue.SimpleQueue[NDArray[Any]] = queue.SimpleQueue()

    def snap(self) -> NDArray[Any]:
        return self.frames.get()

    def arm(self) -> None:
        pass

    def disarm(self) -> None:
        pass

    def next_frame(self, timeout: float) -> NDArray[Any] | None:
        try:
            return self.frames.get(timeout=timeout)
        except queue.Empty:
            return None


class _Shots:
    """Random frames of a square of sites, and a closed loop to which they are handed."""

    def __init__(self, engine: Engine, side: int) -> None:
        random = np.random.default_rng(0)
        shape = (side, side)
        self.frames = [simulate_frame(random.random(shape) < LOADING_PROBABILITY, random) for _ in range(_FRAMES)]
        self._camera = _QueueCamera()
        detector = Detector.learn(self.frames, shape)
        target = central_target(shape, TARGET_FRACTION)
        self.loop = ClosedLoop(engine, detector, square_array(side), target, camera=self._camera, speed=_SPEED)

    def trigger(self, index: int) -> float:
        """Hand a frame to the loop, and return the time at which that happened."""
        frame = self.frames[index % _FRAMES].copy()
        frame_time = time.perf_counter()
        self._camera.frames.put(frame)
        return frame_time


def measure_closed_loop(rounds: int, rate: float, buffer: float) -> Rows:
    blocks = max(2, round(buffer * rate / BLOCK_SAMPLES))
    rows = []
    for side in _SIDES:
        stream = Bench.simulated(clock="wall", sample_rate=rate, block_samples=BLOCK_SAMPLES, blocks=blocks)
        replay = Bench.simulated(clock="wall", mode="replay")
        rows += [_measure_reaction(bench, side, _SHOTS_PER_ROUND * rounds) for bench in (stream, replay)]
    return rows + _measure_memory()


def _measure_reaction(bench: Bench, side: int, count: int) -> dict[str, Any]:
    to_queued = []
    to_first_move = []
    with _StampingEngine(bench, cached_calibration()) as engine:
        shots = _Shots(engine, side)
        with shots.loop as loop:
            for index in range(count):
                time.sleep(_PAUSE)
                frame_time = shots.trigger(index)
                shot = loop.wait_for_shot(index)
                if shot.status == "done" and shot.moves[0]:
                    to_queued.append(shot.reaction[0])
                    to_first_move.append(engine.submit_time - frame_time + engine.stats.latency)
    row: dict[str, Any] = {"sites": f"{side} × {side}", "mode": bench.card.mode, "shots": len(to_queued)}
    if bench.card.mode == "stream":
        row["buffer ms"] = bench.card.latency_bounds[1] / ms
    if to_queued:
        row["frame to queued, median ms"] = np.median(to_queued) / ms
        row["to first move, median ms"], row["99 % ms"] = np.percentile(to_first_move, [50, 99]) / ms
    return row


def _measure_memory() -> Rows:
    side = _SIDES[0]
    rows = []
    with Engine(Bench.simulated(), cached_calibration()) as engine:
        shots = _Shots(engine, side)
        with shots.loop as loop:
            for index in range(max(_MEMORY_SHOTS)):
                shots.trigger(index)
                loop.wait_for_shot(index)
                if loop.shots in _MEMORY_SHOTS:
                    memory = platform.resident_megabytes()
                    rows.append({"sites": f"{side} × {side}", "shots": loop.shots, "resident MB": memory})
    return rows
