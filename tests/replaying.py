"""The two cards with a sequencer, behind the tape card's controls: both keep what they play, and play a little at
each call, so that a request can be too late."""

from contextlib import nullcontext

import numpy as np

from aodlab import Bench
from aodlab.simulation.sequencer import SimulatedSequencer

PACE = 3000  # samples for each call


class RecordingSequencer(SimulatedSequencer):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.heard = []

    def set_speed(self, speed):
        self.speed = 1.0

    def _pass_time(self):
        if self.running:
            self.play(PACE)

    def play(self, samples):
        end = self._position + samples
        while self._position < end:
            wave = self.memory[self._step.slot]
            first = (self._position - self._entered) % len(wave)
            self.heard.append(wave[first : first + end - self._position])
            self._position += len(self.heard[-1])
            if self._position == self._leaves:
                self._enter(self._step.next, self._leaves)


class Simulated:
    def __init__(self, monkeypatch, **options):
        monkeypatch.setattr("aodlab.simulation.card.SimulatedSequencer", RecordingSequencer)
        self.bench = Bench.simulated(mode="replay", **options)

    def advance(self, samples):
        device = self.bench.card._device
        self.heard = device.heard
        with device._lock:
            device.play(samples)

    def edge(self):
        self.bench.card.pulse_trigger()

    @property
    def samples(self):
        samples = np.concatenate(list(self.heard))
        return samples[samples.any(axis=1).argmax() :]

    def play(self, seconds):
        self.advance(round(seconds * self.bench.card.sample_rate))

    def eager(self):
        return nullcontext()


class StandIn(Simulated):
    def __init__(self, driver, bench):
        self.driver, self.bench = driver, bench
        driver["log"], driver["pace"] = 1, PACE // 3

    def advance(self, samples):
        self.driver["play"] = samples

    def edge(self):
        self.driver["edge"] = 1

    @property
    def samples(self):
        return self.driver.arrived()
