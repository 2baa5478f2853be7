"""Predicts clipping by rendering parts of a program in advance, from the phases that it would really start with."""

import threading
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from aodlab.base.types import Samples
from aodlab.core import _native
from aodlab.patterns.packing import count_samples
from aodlab.synthesis import backends
from aodlab.synthesis.config import CheckedProgram, SynthesisConfig
from aodlab.synthesis.windows import window_starts

_BLOCK = 65536  # samples
_SHORT_WINDOW = 16384  # samples, which are many periods of any usual grid of tones
_LONG_WINDOW = 32768  # samples
_MAX_WINDOWS = 64
_MAX_CACHED_ESTIMATES = 32


class ClippingEstimate(NamedTuple):
    peak: float = 0.0  # the largest value as a fraction of full scale, which saturates at 1
    clipped: float = 0.0  # the fraction of the values that clip


class ClippingPredictor:
    """Estimates how much programs would clip. It has a CPU synthesiser of its own, so it never disturbs a stream.

    The methods take the tone state that the program follows as `before`. For a program that cannot clip with any
    phases, they render nothing and return an estimate of zeros.
    """

    def __init__(self, config: SynthesisConfig) -> None:
        self.config = config
        self._synthesiser: _native.Synthesiser | None = None
        self._lock = threading.Lock()
        # The key is the program's id. Each entry holds its program, so that the id cannot be used again.
        self._estimates_from_darkness: dict[int, tuple[CheckedProgram, ClippingEstimate]] = {}

    def estimate_ends(self, before: _native.ToneState, checked: CheckedProgram) -> ClippingEstimate:
        """Estimate the clipping at the start of the program, and in the hold that follows it."""
        total = count_samples(checked.packed, self.config.rate)
        starts = (0, total) if total > 1 else (0,)
        return self._render_windows(before, checked, starts, _SHORT_WINDOW)

    def estimate_from_darkness(self, checked: CheckedProgram) -> ClippingEstimate:
        """Return `estimate_ends` for a start with no tones playing. That never changes, so it is cached."""
        if cached := self._estimates_from_darkness.get(id(checked)):
            _, estimate = cached
            return estimate
        if len(self._estimates_from_darkness) >= _MAX_CACHED_ESTIMATES:
            self._estimates_from_darkness.clear()
        estimate = self.estimate_ends(_native.ToneState(), checked)
        self._estimates_from_darkness[id(checked)] = (checked, estimate)
        return estimate

    def estimate_whole(self, before: _native.ToneState, checked: CheckedProgram) -> ClippingEstimate:
        """Estimate the clipping in the whole program and the start of its hold. A long program is only sampled."""
        total = count_samples(checked.packed, self.config.rate) + _SHORT_WINDOW
        starts = window_starts(checked.packed, self.config.rate, total, _LONG_WINDOW, _MAX_WINDOWS)
        return self._render_windows(before, checked, starts, _LONG_WINDOW)

    def _render_windows(
        self, before: _native.ToneState, checked: CheckedProgram, starts: Iterable[int], length: int
    ) -> ClippingEstimate:
        if not checked.may_clip:
            return ClippingEstimate()
        window: Samples = np.empty((length, checked.packed.axes), np.int16)
        peak = 0
        clip_counts = []
        with self._lock:
            config = self.config
            if self._synthesiser is None:
                self._synthesiser = backends.build(_native.kernels()[0], 1, config.band, config.rate, _BLOCK)
            for start in starts:
                clipped = self._synthesiser.render(checked.program, config.model, start, _BLOCK, window, before)
                clip_counts.append(clipped)
                peak = max(peak, int(window.max()), -int(window.min()))
        rendered_values = len(clip_counts) * window.size
        return ClippingEstimate(peak / _native.FULL_SCALE, sum(clip_counts) / rendered_values)
