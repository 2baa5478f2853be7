"""Renders stretches of a program ahead of time, from the phases that it would really start with."""

import threading
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from aodlab.base.types import Samples
from aodlab.core import _native
from aodlab.patterns.packing import Packed, samples_in
from aodlab.synthesis import backends
from aodlab.synthesis.prepare import Prepared, Setting

_BLOCK = 65536
_GLIMPSE = 16384  # samples: many periods of any usual grid
_WINDOW = 32768
_MOST_WINDOWS = 64
_KEPT_FORECASTS = 32


class Forecast(NamedTuple):
    peak: float = 0.0  # in full scales, up to 1
    clipped: float = 0.0  # the share of the values


class Rehearsal:
    """It has a CPU synthesiser of its own, so it never disturbs a stream."""

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self._synthesiser: _native.Synthesiser | None = None
        self._busy = threading.Lock()
        self._alone: dict[int, tuple[Prepared, Forecast]] = {}

    def glimpse(self, before: _native.Sounding, prepared: Prepared) -> Forecast:
        """How the program starts, and the hold that it ends on."""
        total = samples_in(prepared.packed, self.setting.rate)
        return self._listen(before, prepared, (0, total) if total > 1 else (0,), _GLIMPSE)

    def alone(self, prepared: Prepared) -> Forecast:
        """A glimpse from darkness, which is the same every time."""
        if known := self._alone.get(id(prepared)):
            return known[1]
        if len(self._alone) >= _KEPT_FORECASTS:
            self._alone.clear()
        forecast = self.glimpse(_native.Sounding(), prepared)
        self._alone[id(prepared)] = (prepared, forecast)
        return forecast

    def whole(self, before: _native.Sounding, prepared: Prepared) -> Forecast:
        """All of a short program and the start of its hold; of a long one, windows."""
        total = samples_in(prepared.packed, self.setting.rate) + _GLIMPSE
        return self._listen(
            before, prepared, windows(prepared.packed, self.setting.rate, total, _WINDOW, _MOST_WINDOWS), _WINDOW
        )

    def _listen(self, before: _native.Sounding, prepared: Prepared, starts: Iterable[int], length: int) -> Forecast:
        if not prepared.may_clip:
            return Forecast()
        out: Samples = np.empty((length, prepared.packed.axes), np.int16)
        peak = 0
        clipped = []
        with self._busy:
            setting = self.setting
            if self._synthesiser is None:
                self._synthesiser = backends.build(_native.kernels()[0], 1, setting.band, setting.rate, _BLOCK)
            for start in starts:
                clipped.append(self._synthesiser.render(prepared.program, setting.model, start, _BLOCK, out, before))
                peak = max(peak, int(out.max()), -int(out.min()))
        return Forecast(peak / _native.FULL_SCALE, sum(clipped) / (len(clipped) * out.size))


def windows(packed: Packed, rate: float, total: int, length: int, most: int) -> list[int]:
    """Where they start. If too many are needed to cover all: some evenly in time, and some where segments start."""
    if total <= length * most:
        return list(range(0, total, length))
    edges = np.cumsum(np.rint(packed.durations * rate))[:-1]
    starts = np.r_[np.linspace(0, total - 1, most // 2), edges[:: 1 + 2 * len(edges) // most]]
    return sorted({min(int(start), total - 1) // length * length for start in starts})
