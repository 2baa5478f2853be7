"""A card of another make, as a package beside aodlab would write it. The `tape` fixture installs it."""

import ctypes
import time
from contextlib import contextmanager

import numpy as np

from aodlab.hardware import Card

GRANTED, TAKEN, EAGER, UNDERRUNS, RUNNING = range(5)


class TapeCard(Card):
    name = "tape"
    axes = 2
    blocks = 1
    restart = True
    route = "cpu"

    def __init__(self, library, sample_rate=700e6, block_samples=8192, tape_samples=2**23):
        self.sample_rate = sample_rate
        self.block_samples = block_samples
        self.tape = np.zeros((tape_samples, 2), np.int16)
        self.controls = np.zeros(5, np.int64)
        self.make = ctypes.CDLL(library).make_card
        self.make.restype = ctypes.c_void_p
        self.make.argtypes = [ctypes.c_double, ctypes.c_int, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p]

    def open(self):
        self.controls[:] = 0
        blocks = len(self.tape) // self.block_samples
        return self.make(self.sample_rate, self.block_samples, self.tape.ctypes.data, blocks, self.controls.ctypes.data)

    def close(self):
        assert not self.controls[RUNNING]

    @property
    def samples(self):
        """All that it has taken."""
        return self.tape[: self.controls[TAKEN] * self.block_samples]

    def play(self, seconds):
        """Takes at least that much, and returns it."""
        first = len(self.samples)
        blocks = int(np.ceil(seconds * self.sample_rate / self.block_samples))
        assert first + blocks * self.block_samples <= len(self.tape), "the tape is full"
        self.controls[GRANTED] = self.controls[TAKEN] + blocks
        deadline = time.monotonic() + 60
        while self.controls[TAKEN] < self.controls[GRANTED]:
            assert time.monotonic() < deadline, "the loop has stopped"
            time.sleep(1e-4)
        return self.samples[first:]

    @contextmanager
    def eager(self):
        self.controls[EAGER] = 1
        try:
            yield
        finally:
            self.controls[EAGER] = 0

    def run_dry(self):
        self.controls[UNDERRUNS] = 1
