"""Renders stretches of a program ahead of time, from the phases that it would really start with."""

import threading
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from aodlab.base.types import Samples
from aodlab.core import _native
from aodlab.patterns.packing import PackedSegments, count_samples
from aodlab.synthesis import backends
from aodlab.synthesis.config import CheckedProgram, SynthesisConfig

_BLOCK = 65536
_GLIMPSE = 16384  # samples: many periods of any usual grid
_WINDOW = 32768
_MOST_WINDOWS = 64
_KEPT_FORECASTS = 32


class ClippingEstimate(NamedTuple):
    peak: float = 0.0  # in full scales, up to 1
    clipped: float = 0.0  # the share of the values


class ClippingPredictor:
    """It has a CPU synthesiser of its own, so it never disturbs a stream."""

    def __init__(self, config: SynthesisConfig) -> None:
        self.config = config
        self._synthesiser: _native.Synthesiser | None = None
        self._busy = threading.Lock()
        self._alone: dict[int, tuple[CheckedProgram, ClippingEstimate]] = {}

    def estimate_ends(self, before: _native.ToneState, checked: CheckedProgram) -> ClippingEstimate:
        """How the program starts, and the hold that it ends on."""
        total = count_samples(checked.packed, self.config.rate)
        return self._listen(before, checked, (0, total) if total > 1 else (0,), _GLIMPSE)

    def estimate_from_darkness(self, checked: CheckedProgram) -> ClippingEstimate:
        """A glimpse from darkness, which is the same every time."""
        if known := self._alone.get(id(checked)):
            return known[1]
        if len(self._alone) >= _KEPT_FORECASTS:
            self._alone.clear()
        forecast = self.estimate_ends(_native.ToneState(), checked)
        self._alone[id(checked)] = (checked, forecast)
        return forecast

    def estimate_whole(self, before: _native.ToneState, checked: CheckedProgram) -> ClippingEstimate:
        """All of a short program and the start of its hold; of a long one, windows."""
        total = count_samples(checked.packed, self.config.rate) + _GLIMPSE
        return self._listen(
            before, checked, windows(checked.packed, self.config.rate, total, _WINDOW, _MOST_WINDOWS), _WINDOW
        )

    def _listen(
        self, before: _native.ToneState, checked: CheckedProgram, starts: Iterable[int], length: int
    ) -> ClippingEstimate:
        if not checked.may_clip:
            return ClippingEstimate()
        out: Samples = np.empty((length, checked.packed.axes), np.int16)
        peak = 0
        clipped = []
        with self._busy:
            config = self.config
            if self._synthesiser is None:
                self._synthesiser = backends.build(_native.kernels()[0], 1, config.band, config.rate, _BLOCK)
            for start in starts:
                clipped.append(self._synthesiser.render(checked.program, config.model, start, _BLOCK, out, before))
                peak = max(peak, int(out.max()), -int(out.min()))
        return ClippingEstimate(peak / _native.FULL_SCALE, sum(clipped) / (len(clipped) * out.size))


def windows(packed: PackedSegments, rate: float, total: int, length: int, most: int) -> list[int]:
    """Where they start. If too many are needed to cover all: some evenly in time, and some where segments start."""
    if total <= length * most:
        return list(range(0, total, length))
    edges = np.cumsum(np.rint(packed.durations * rate))[:-1]
    starts = np.r_[np.linspace(0, total - 1, most // 2), edges[:: 1 + 2 * len(edges) // most]]
    return sorted({min(int(start), total - 1) // length * length for start in starts})
