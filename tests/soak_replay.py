"""Replay mode on the wall clock, beside a busy cell and a busy core: python tests/soak_replay.py MINUTES.

Random moves, ramps and rearrangements of 50 × 50 tones. It fails unless every seam that the card crosses is smooth,
memory stays flat and every slot comes back. Half way, the process is stopped for two seconds.
"""

import os
import subprocess
import sys
import threading
import time
from functools import reduce

import numpy as np
from helpers import RATE

import aodlab.simulation.card
from aodlab import Bench, Engine, MHz, Pattern, Sequence, us
from aodlab.base.platform import resident_megabytes
from aodlab.engine.engine import player_of
from aodlab.hardware.sequencer import SLOTS
from aodlab.patterns import plan_transport
from aodlab.patterns.transport import central_target
from aodlab.simulation.sequencer import SimulatedSequencer

# Zeros all over the band, so that only a break in the waveform gets through. Its output is about the break in LSB.
NOTCH = reduce(np.convolve, [[1, -2 * np.cos(2 * np.pi * f / RATE), 1] for f in np.linspace(82e6, 120e6, 6)])
NOTCH /= np.linalg.norm(NOTCH)
FAINT = 3000  # LSB; where light rises from nothing the amplitude is a root, which is a kink that was asked for


class Listening(SimulatedSequencer):
    seams = 0
    worst = 0.0

    def _enter(self, index, sample):
        left = self.memory[self._step.slot]
        skips_whole_laps = index != self._step.next
        super()._enter(index, sample)
        if skips_whole_laps:
            return
        seam = np.concatenate([left[-len(NOTCH) :], self.memory[self._step.slot][: len(NOTCH)]]).astype(float)
        size = max(np.abs(np.convolve(channel, NOTCH, "valid")).max() for channel in seam.T)
        is_faint = np.abs(seam).max() < FAINT
        self.worst = max(self.worst, 0 if is_faint else size)
        self.seams += 1


def grid(random):
    spacing, center = random.uniform(0.5, 0.7, 2) * MHz, random.uniform(100, 102, 2) * MHz
    return Pattern.grid(50, 50, spacing=spacing, center=center, efficiency=random.uniform(0.1, 0.3))


def request(engine, random):
    here, kind = engine.pattern, random.integers(4)
    if kind == 0:
        return engine.glide(grid(random))
    if kind == 1:
        there = here.shifted(*random.uniform(0.2, 1, 2) * MHz)
        return engine.submit(Sequence.start(here).move(there, 200 * us).move(here, random.uniform(50, 2000) * us))
    if kind == 2:
        return engine.submit(Sequence.start(here).ramp(0.5, 100 * us).hold(5000 * us).ramp(here, 100 * us))
    plan = plan_transport(here, random.random((50, 50)) < 0.55, central_target((50, 50), 0.05))
    engine.submit(Sequence.start(here).ramp(0, 100 * us))
    engine.submit(plan.sequence)
    return engine.submit(Sequence.start(here.scaled(0)).ramp(here, 100 * us))


def busy_cell():
    while True:
        sum(range(10_000))


def soak(seconds):
    aodlab.simulation.card.SimulatedSequencer = Listening
    random, sizes, requests, stopped = np.random.default_rng(0), [], 0, False
    with Engine(Bench.simulated(mode="replay", clock="wall")) as engine:
        card = player_of(engine).chain.device
        engine.glide(grid(random)).wait()
        start = time.monotonic()
        while (elapsed := time.monotonic() - start) < seconds:
            assert request(engine, random).wait(60)
            requests += 1
            if elapsed > len(sizes) * seconds / 10:
                sizes.append(round(resident_megabytes()))
            if elapsed > seconds / 2 and not stopped:
                subprocess.run(f"kill -STOP {os.getpid()}; sleep 2; kill -CONT {os.getpid()}", shell=True, check=True)
                stopped = True
        stats, free = engine.stats, player_of(engine).chain.room()[0]
        hold = len(list(player_of(engine).chain.current.onwards()))
        print(f"{requests:,} requests, {card.seams:,} seams, the worst of {card.worst:.1f} LSB, MB: {sizes}")
    assert stats.running and stats.clipped == 0 and free == SLOTS - 1 - hold and card.worst < 20
    assert max(sizes[-3:]) < max(sizes[3:6]) + 20


if __name__ == "__main__":
    threading.Thread(target=busy_cell, daemon=True).start()
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy_core:
        try:
            soak(60 * float(sys.argv[1]))
        finally:
            busy_core.kill()
