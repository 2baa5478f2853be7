"""The Python half of an example card of another make, written as a separate package would write it.

tape_card.cpp is the other half. The ``tape`` fixture builds that, and installs this module as a plug-in.
"""

import ctypes
import time
from contextlib import contextmanager

import numpy as np

from aodlab.hardware import Card

# These are the indices of the fields of TapeControls in tape_card.cpp.
CONTROL_COUNT = 5
GRANTED, TAKEN, EAGER, UNDERRUNS, RUNNING = range(CONTROL_COUNT)

PLAY_TIMEOUT = 60  # seconds
POLL_INTERVAL = 1e-4  # seconds


class TapeCard(Card):
    """A card that keeps all of its samples in an array, and plays only when a test tells it to."""

    name = "tape"
    axes = 2
    blocks = 1
    restart = True
    route = "cpu"

    def __init__(self, library, sample_rate=700e6, block_samples=8192, tape_samples=2**23):
        self.sample_rate = sample_rate
        self.block_samples = block_samples
        self.tape = np.zeros((tape_samples, self.axes), np.int16)
        self.controls = np.zeros(CONTROL_COUNT, np.int64)
        self._make_card = ctypes.CDLL(library).make_card
        self._make_card.restype = ctypes.c_void_p
        self._make_card.argtypes = [ctypes.c_double, ctypes.c_int, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p]

    def open(self):
        """Make the C++ card and return its address."""
        self.controls[:] = 0
        tape_blocks = len(self.tape) // self.block_samples
        return self._make_card(
            self.sample_rate, self.block_samples, self.tape.ctypes.data, tape_blocks, self.controls.ctypes.data
        )

    def close(self):
        """Check that the engine has stopped the card before closing it."""
        assert not self.controls[RUNNING]

    @property
    def samples(self):
        """All the samples that the card has taken so far."""
        return self.tape[: self.controls[TAKEN] * self.block_samples]

    def play(self, seconds):
        """Let the card take whole blocks for at least that many seconds, and return their samples."""
        first = len(self.samples)
        blocks = int(np.ceil(seconds * self.sample_rate / self.block_samples))
        assert first + blocks * self.block_samples <= len(self.tape), "the tape is full"
        self.controls[GRANTED] = self.controls[TAKEN] + blocks
        deadline = time.monotonic() + PLAY_TIMEOUT
        while self.controls[TAKEN] < self.controls[GRANTED]:
            assert time.monotonic() < deadline, "the loop has stopped"
            time.sleep(POLL_INTERVAL)
        return self.samples[first:]

    @contextmanager
    def eager(self):
        """Within this context, let the card take a block whenever a request is waiting, without a call of play()."""
        self.controls[EAGER] = 1
        try:
            yield
        finally:
            self.controls[EAGER] = 0

    def force_underrun(self):
        """Make the card report an underrun."""
        self.controls[UNDERRUNS] = 1
