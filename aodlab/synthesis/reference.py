"""The waveform's definition, sample by sample in float64. Every other back end is held to this."""

from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from aodlab._errors import Floats
from aodlab.calibration.model import Model
from aodlab.patterns.phases import narahashi
from aodlab.patterns.tones import Segment, Tones, as_series, evaluate

FULL_SCALE = 32767


def waveform(segments: Iterable[Segment], model: Model | None, rate: float) -> Floats:
    """32767 Σ √P_i(u) cos φ_i(u), before rounding and saturation; shape (samples, axes)."""
    parts = []
    before = [(np.empty(0), np.empty(0))] * 2  # each axis's frequencies and phases (turns) where it left off
    for segment in segments:
        n, axes = round(segment.duration * rate), segment._axes
        start, steering = [], []
        for a, tones in enumerate(axes):
            own = (narahashi(evaluate(tones.frequency, 0)) if tones.phase is None else tones.phase) / (2 * np.pi)
            start.append(own if tones.phase is not None and not segment.steer else _continued(*before[a], tones, own))
            end = start[a] + _exact_advance(tones, n, rate)
            steering.append(_shortened(own - end, evaluate(tones.frequency, 0)) if segment.steer else 0 * end)
            before[a] = evaluate(tones.frequency, 1), (end + steering[a]) % 1
        stretch = 2**15 // max(1, *map(len, axes))
        for first in range(0, n, stretch):
            u = np.arange(first, min(n, first + stretch)) / n
            power = [np.maximum(evaluate(tones.efficiency, u), 0) for tones in axes]
            if not segment.raw:
                assert model is not None
                power = model.powers([evaluate(tones.frequency, u) for tones in axes], power)
            columns = []
            for a, tones in enumerate(axes):
                series = as_series(tones.frequency)
                turns = start[a] + n / rate * u[:, None] * evaluate(series / np.arange(1, series.shape[1] + 1), u)
                turns += np.outer(u**3 * (10 - 15 * u + 6 * u**2), steering[a])
                columns.append(
                    FULL_SCALE * (np.sqrt(power[a]) * np.cos(2 * np.pi * (turns - np.rint(turns)))).sum(axis=1)
                )
            parts.append(np.stack(columns, axis=1))
    return np.concatenate(parts)


def _exact_advance(tones: Tones, samples: int, rate: float) -> Floats:
    """The fraction of a turn that each tone gains over a segment, with no rounding on the way."""
    seconds = Fraction(samples) / Fraction(rate)
    rows = as_series(tones.frequency).tolist()
    return np.array([float(seconds * sum(Fraction(c) / (k + 1) for k, c in enumerate(row)) % 1) for row in rows])


def _continued(frequency: Floats, turns: Floats, tones: Tones, fresh: Floats) -> Floats:
    """Tones go on from those at their frequency; if as many as before have jumped, from those with their index."""
    start, now, free = fresh.copy(), evaluate(tones.frequency, 0), np.ones(len(tones), bool)
    for old, phase in zip(frequency, turns, strict=True):
        same = np.flatnonzero(free & (np.abs(now - old) <= 1))
        if same.size:
            start[same[0]], free[same[0]] = phase, False
    return turns if len(turns) == len(tones) and free.any() else start


def _shortened(way: Floats, frequency: Floats) -> Floats:
    """The turns to steer by, less a delay and a common phase, which leave the waveform's shape alone."""

    def mean_turn(turns: Floats) -> float:
        total = np.exp(2j * np.pi * turns).sum()
        return float(np.angle(total)) / (2 * np.pi) if abs(total) > 1e-6 else 0.0

    if len(way) > 1 and np.ptp(frequency):
        step = mean_turn(np.diff(way[np.argsort(frequency, kind="stable")]))
        way = way - step * (len(way) - 1) * (frequency - frequency.min()) / np.ptp(frequency)
    way = way - mean_turn(way)
    return np.asarray(way - np.rint(way))
