"""A long run of replay mode in real time, beside a busy thread and a busy core: python tests/soak_replay.py MINUTES.

It plays random moves, ramps and rearrangements of 50 × 50 tones, and suspends the process for two seconds half way.
It fails unless every join between slots that the card plays is smooth, memory stays flat, and no slot leaks.
"""

import os
import subprocess
import sys
import threading
import time
from functools import reduce

import numpy as np
from helpers import FULL_SCALE, RATE

import aodlab.simulation.card
from aodlab import Bench, Engine, MHz, Pattern, Sequence, us
from aodlab.base.platform import resident_megabytes
from aodlab.engine.engine import player_of
from aodlab.patterns import plan_transport
from aodlab.patterns.transport import central_target
from aodlab.simulation.sequencer import SimulatedSequencer

# This filter has zeros all over the band, so only a break in the waveform gets through, at about its size in LSB.
NOTCH = reduce(np.convolve, [[1, -2 * np.cos(2 * np.pi * f / RATE), 1] for f in np.linspace(82e6, 120e6, 6)])
NOTCH /= np.linalg.norm(NOTCH)
# Where light rises from nothing, the amplitude is a square root. That kink was asked for, so faint joins are left out.
FAINT_LSB = 3000
# A pause in darkness cuts in up to 31 samples before a fade ends. There the light is faint, but one axis may not be.
FAINT_POWER_PRODUCT = 2e-5  # The light is about six times the product of the two axes' power fractions.
MAX_BREAK_LSB = 20
MAX_SLOTS = 200
MAX_GROWTH_MEGABYTES = 20


class JoinCheckingSequencer(SimulatedSequencer):
    joins = 0
    worst_break = 0.0

    def _enter(self, index, start):
        previous = self._fifo[-1] if self._fifo else None
        super()._enter(index, start)
        if previous is None or previous.index == index:
            return
        join = np.concatenate([previous.waveform[-len(NOTCH) :], self._fifo[-1].waveform[: len(NOTCH)]]).astype(float)
        power_product = np.prod(2 * np.mean((join / FULL_SCALE) ** 2, axis=0))
        if np.abs(join).max() >= FAINT_LSB and power_product >= FAINT_POWER_PRODUCT:
            size = max(np.abs(np.convolve(channel, NOTCH, "valid")).max() for channel in join.T)
            self.worst_break = max(self.worst_break, size)
        self.joins += 1


def random_grid(rng):
    spacing = rng.uniform(0.5, 0.7, 2) * MHz
    center = rng.uniform(100, 102, 2) * MHz
    return Pattern.grid(50, 50, spacing=spacing, center=center, efficiency=rng.uniform(0.1, 0.3))


def make_random_request(engine, rng):
    here = engine.pattern
    kind = rng.choice(["glide", "move", "dim", "rearrange"])
    if kind == "glide":
        return engine.glide(random_grid(rng))
    if kind == "move":
        there = here.shifted(*rng.uniform(0.2, 1, 2) * MHz)
        return engine.submit(Sequence.start(here).move(there, 200 * us).move(here, rng.uniform(50, 2000) * us))
    if kind == "dim":
        return engine.submit(Sequence.start(here).ramp(0.5, 100 * us).hold(5000 * us).ramp(here, 100 * us))
    plan = plan_transport(here, rng.random((50, 50)) < 0.55, central_target((50, 50), 0.05), speed=0.04 * MHz / us)
    engine.submit(Sequence.start(here).ramp(0, 100 * us))
    engine.submit(plan.sequence)
    return engine.submit(Sequence.start(here.scaled(0)).ramp(here, 100 * us))


def keep_busy():
    while True:
        sum(range(10_000))


def soak(seconds):
    aodlab.simulation.card.SimulatedSequencer = JoinCheckingSequencer
    rng = np.random.default_rng(0)
    megabytes = []
    requests = 0
    was_suspended = False
    with Engine(Bench.simulated(mode="replay", clock="wall")) as engine:
        card = player_of(engine).session.device
        engine.glide(random_grid(rng)).wait()
        start = time.monotonic()
        while (elapsed := time.monotonic() - start) < seconds:
            assert make_random_request(engine, rng).wait(60)
            requests += 1
            if elapsed > len(megabytes) * seconds / 10:
                megabytes.append(round(resident_megabytes()))
            if elapsed > seconds / 2 and not was_suspended:
                subprocess.run(f"kill -STOP {os.getpid()}; sleep 2; kill -CONT {os.getpid()}", shell=True, check=True)
                was_suspended = True
        stats = engine.stats
    print(f"{requests:,} requests, {card.joins:,} joins, the worst of {card.worst_break:.1f} LSB, MB: {megabytes}")
    assert stats.running
    assert stats.clipped == 0
    assert not card.violations
    assert card.worst_break < MAX_BREAK_LSB
    assert len(card.memory) < MAX_SLOTS  # The lowest free slot is always used, so a leak would show here.
    assert max(megabytes[-3:]) < max(megabytes[3:6]) + MAX_GROWTH_MEGABYTES


if __name__ == "__main__":
    threading.Thread(target=keep_busy, daemon=True).start()
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy_core:
        try:
            soak(60 * float(sys.argv[1]))
        finally:
            busy_core.kill()
