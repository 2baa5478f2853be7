"""The waveform's definition, sample by sample in float64. Every other back end is held to this."""

from collections.abc import Iterable
from dataclasses import replace
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from aodlab.base.types import Floats
from aodlab.calibration.model import Model
from aodlab.core import _native
from aodlab.patterns.sequence import as_sequence, store_of
from aodlab.patterns.tones import Segment, Tones, as_series, evaluate
from aodlab.synthesis.config import native_program

_WORK = 2**15  # samples times tones, computed at once


def waveform(segments: Iterable[Segment], model: Model | None, rate: float) -> Floats:
    """32767 Σ √P_i(u) cos φ_i(u), before rounding and saturation; shape (samples, axes).

    Which tones continue, and where the others start, comes from the core's rule for phases.
    """
    sequence = as_sequence(segments)
    played = [segment for segment in sequence if segment.duration] or [replace(sequence[-1], duration=1 / rate)]
    entries = _native.ToneState().entries(native_program(store_of(sequence).packed, rate, None), len(played))
    parts = []
    reached = [np.empty(0), np.empty(0)]  # each axis's phases, in turns
    for segment, entry in zip(played, entries, strict=True):
        n = round(segment.duration * rate)
        start = [_start_phases(entry[a], reached[a]) for a in range(len(segment.axes))]
        stretch = _WORK // max(1, *map(len, segment.axes))
        for first in range(0, n, stretch):
            k = np.arange(first, min(n, first + stretch))
            columns = []
            for a, (tones, power) in enumerate(zip(segment.axes, _powers(segment, model, k / n), strict=True)):
                turns = start[a] + n / rate * _integral(tones.frequency, k / n) + _steered(entry[a], k)
                columns.append((np.sqrt(power) * np.cos(2 * np.pi * (turns - np.rint(turns)))).sum(axis=1))
            parts.append(_native.FULL_SCALE * np.stack(columns, axis=1))
        for a, tones in enumerate(segment.axes):
            reached[a] = (start[a] + _exact_advance(tones, n, rate) + _steered(entry[a], np.array([n]))[0]) % 1
    return np.concatenate(parts)


def _powers(segment: Segment, model: Model | None, u: Floats) -> list[Floats]:
    levels = [np.maximum(evaluate(tones.efficiency, u), 0) for tones in segment.axes]
    if segment.raw:
        return levels
    assert model is not None
    return model.powers([evaluate(tones.frequency, u) for tones in segment.axes], levels)


def _start_phases(entry: _native.Entry, reached: Floats) -> Floats:
    pairs = zip(entry.source, entry.phase, strict=True)
    return np.array([fresh if source == _native.FRESH else reached[source] for source, fresh in pairs])


def _integral(frequency: Floats, u: Floats) -> Floats:
    """From 0 to u."""
    series = as_series(frequency)
    return u[:, None] * evaluate(series / np.arange(1, series.shape[1] + 1), u)


def _steered(entry: _native.Entry, k: NDArray[np.int64]) -> Floats:
    """The turns gained by sample k."""
    v = np.minimum(k / max(entry.steering_samples, 1), 1)
    return np.outer(v**3 * (10 - 15 * v + 6 * v**2), entry.steering)


def _exact_advance(tones: Tones, samples: int, rate: float) -> Floats:
    """The fraction of a turn that each tone gains over a segment, with no rounding on the way."""
    seconds = Fraction(samples) / Fraction(rate)
    rows = as_series(tones.frequency).tolist()
    return np.array([float(seconds * sum(Fraction(c) / (k + 1) for k, c in enumerate(row)) % 1) for row in rows])
