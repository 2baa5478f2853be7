"""Cards whose clock a test controls, and which keep everything that they play.

The rigs have the same controls, so that one test can run on each. In replay mode, time also passes at every call to
the driver, so a link can come too late.
"""

import math
import time
from contextlib import nullcontext

import numpy as np
from helpers import strongest_frequency

from aodlab import Bench
from aodlab.hardware.sequencer import SampleRun, copy_runs
from aodlab.simulation.sequencer import SimulatedSequencer

PACE = 2000  # samples that pass at each call to the driver
WATCH_INTERVAL = 100e-6  # seconds


class RecordingSequencer(SimulatedSequencer):
    """The simulated sequencer, on a clock that counts driver calls."""

    def __init__(self, rig, *arguments):
        super().__init__(*arguments)
        self.rig = rig
        self.runs = []
        self.speed = 1.0

    def set_speed(self, speed):
        pass

    def skip_hold(self, is_ending):
        return False

    def _play_until_time(self, instant):
        if self._fifo:
            self.play(self.rig.pace)

    def _play_until(self, end, may_skip):
        if not self.running:
            self._output(SampleRun(np.zeros((4096, self._axes), np.int16), 0, end - self._position))
        super()._play_until(end, may_skip=False)

    def _output(self, run):
        super()._output(run)
        self.runs.append(run)


class CardRig:
    """What the rigs have in common. `output` is everything that has been played, from the card's start."""

    pace = PACE

    @property
    def rate(self):
        return self.bench.card.sample_rate

    @property
    def samples(self):
        """The output from its first sample that is not silent."""
        output = self.output
        return output[output.any(axis=1).argmax() :]

    def play(self, seconds):
        self.advance(round(seconds * self.rate))

    def eager(self):
        return nullcontext()

    def watch(self, seconds):
        """Play for a while in short parts, and let the engine look at the card after each."""
        for _ in range(math.ceil(seconds / WATCH_INTERVAL)):
            self.play(WATCH_INTERVAL)
            assert self.engine.stats.running

    def finish(self, *tickets):
        """Play until the requests are done, and return whether all of them have played."""
        deadline = time.monotonic() + 120
        while any(ticket.state in ("queued", "playing") for ticket in tickets):
            assert time.monotonic() < deadline, "the requests never finished"
            self.watch(WATCH_INTERVAL)
        return all(ticket.state == "played" for ticket in tickets)

    def strongest_x(self):
        """Return the frequency of the strongest x tone in the last 10 µs, in MHz."""
        return round(strongest_frequency(self.output[-7000:, 0], self.rate) / 1e6, 1)


class SimulatedReplayRig(CardRig):
    def __init__(self, monkeypatch, **options):
        def make_sequencer(*arguments):
            self.sequencer = RecordingSequencer(self, *arguments)
            return self.sequencer

        monkeypatch.setattr("aodlab.simulation.card.SimulatedSequencer", make_sequencer)
        self.bench = Bench.simulated(mode="replay", **options)

    def advance(self, samples):
        self.sequencer.play(samples)

    def edge(self):
        """Send a rising edge to the trigger input, at the present sample."""
        with self.sequencer._lock:
            self.sequencer._trigger()

    start_edge = edge

    @property
    def position(self):
        return self.sequencer.position()

    @property
    def output(self):
        runs = list(self.sequencer.runs)
        output = np.zeros((sum(run.length for run in runs), self.bench.card.axes), np.int16)
        copy_runs(runs, output)
        return output

    @property
    def is_running(self):
        return self.sequencer.running

    @property
    def violations(self):
        return "; ".join(self.sequencer.violations)

    def stall(self):
        self.sequencer.stalled = True


class StandInReplayRig(CardRig):
    """The real Spectrum code on the stand-in driver, with the card's time for this computer's clock."""

    def __init__(self, monkeypatch, driver, bench):
        self.driver = driver
        self.bench = bench
        self.pace = PACE
        driver["log"] = 1
        monkeypatch.setattr("aodlab.hardware.spectrum.sequencer._now", lambda: driver["clock"] / self.rate)

    @property
    def pace(self):
        return 2 * self.driver["pace"]

    @pace.setter
    def pace(self, samples):
        self.driver["pace"] = samples // 2  # One operation takes several calls to this driver.

    def advance(self, samples):
        self.driver["play"] = samples

    def edge(self):
        self.driver["edge"] = 1

    def start_edge(self):
        self.driver["start_pulse"] = 1

    @property
    def position(self):
        return self.driver["logged"]

    @property
    def output(self):
        return self.driver.output_log(self.bench.card.axes)

    @property
    def is_running(self):
        return bool(self.driver["open"])

    @property
    def violations(self):
        return self.driver.violations()

    def stall(self):
        self.driver["stalled"] = 1


class StreamRig(CardRig):
    """The tape card in stream mode. It takes samples only in `play` and within `eager`."""

    def __init__(self, bench):
        self.bench = bench

    def play(self, seconds):
        self.bench.card.play(seconds)

    def eager(self):
        return self.bench.card.eager()

    @property
    def output(self):
        return self.bench.card.samples

    @property
    def position(self):
        return len(self.output)
