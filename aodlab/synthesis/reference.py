"""The definition of the waveform, computed sample by sample in float64. Every other back end is tested against it."""

from collections.abc import Iterable
from dataclasses import replace
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from aodlab.base.types import Floats
from aodlab.calibration.model import Model
from aodlab.core import _native
from aodlab.patterns.packing import unpack
from aodlab.patterns.sequence import as_sequence, store_of
from aodlab.patterns.tones import Segment, Tones, as_series, evaluate
from aodlab.patterns.write_out import write_out
from aodlab.synthesis.config import native_program

_CHUNK_VALUES = 2**15  # the number of samples times the number of tones that is computed at once


def waveform(segments: Iterable[Segment], model: Model | None, rate: float) -> Floats:
    """Return 32767 Σ √P_i(u) cos φ_i(u) before rounding and saturation, with the shape (samples, axes).

    P_i and φ_i are the power fraction and the phase of tone i, and u = k / n at sample k of a segment of n samples.
    The core's rule for phases says which tones continue from the segment before, and where the others start.
    """
    packed = write_out(store_of(as_sequence(segments)).packed, rate)
    written = unpack(packed)
    played = [segment for segment in written if segment.duration] or [replace(written[-1], duration=1 / rate)]
    program = native_program(packed, rate, None)
    entries = _native.ToneState().entries(program, len(played))
    chunks = []
    end_phases = [np.empty(0), np.empty(0)]  # of the previous segment, for each axis, in turns
    for segment, entry in zip(played, entries, strict=True):
        n = round(segment.duration * rate)
        start_phases = [_start_phases(entry[axis], end_phases[axis]) for axis in range(len(segment.axes))]
        chunk_samples = _CHUNK_VALUES // max(1, *map(len, segment.axes))
        for first in range(0, n, chunk_samples):
            k = np.arange(first, min(n, first + chunk_samples))
            u = k / n
            channels = []
            for axis, (tones, power) in enumerate(zip(segment.axes, _powers(segment, model, u), strict=True)):
                advance = n / rate * _integrate(tones.frequency, u)
                turns = start_phases[axis] + advance + _steering_turns(entry[axis], k)
                channels.append((np.sqrt(power) * np.cos(2 * np.pi * (turns - np.rint(turns)))).sum(axis=1))
            chunks.append(_native.FULL_SCALE * np.stack(channels, axis=1))
        for axis, tones in enumerate(segment.axes):
            steering = _steering_turns(entry[axis], np.array([n]))[0]
            end_phases[axis] = (start_phases[axis] + _exact_advance(tones, n, rate) + steering) % 1
            if entry[axis].has_merged_tones:
                end_phases[axis] = np.empty(0)  # The rule continues the sum of such tones, and not the tones.
    return np.concatenate(chunks)


def _powers(segment: Segment, model: Model | None, u: Floats) -> list[Floats]:
    """Return each axis's power fractions, as an array [instant, tone]."""
    levels = [np.maximum(evaluate(tones.efficiency, u), 0) for tones in segment.axes]
    if segment.raw:
        return levels
    assert model is not None
    balance = np.interp(u, (0, 1), segment.balance)[:, None]
    return model.powers([evaluate(tones.frequency, u) for tones in segment.axes], levels, balance)


def _start_phases(entry: _native.Entry, end_phases: Floats) -> Floats:
    """Return each tone's phase in turns: that of the tone which it continues, or else a new one."""
    phases = np.array(entry.phase)
    sources = np.array(entry.source, int)
    continues = (sources != _native.FRESH) & (sources < len(end_phases)) & (not entry.has_merged_tones)
    phases[continues] = end_phases[sources[continues]]
    return phases


def _integrate(frequency: Floats, u: Floats) -> Floats:
    """Return the integral of each tone's frequency from 0 to u, as an array [instant, tone]."""
    series = as_series(frequency)
    return u[:, None] * evaluate(series / np.arange(1, series.shape[1] + 1), u)


def _steering_turns(entry: _native.Entry, k: NDArray[np.int64]) -> Floats:
    """Return the turns that steering has added to each tone by sample k. It follows the minimum-jerk profile."""
    v = np.minimum(k / max(entry.steering_samples, 1), 1)
    return np.outer(v**3 * (10 - 15 * v + 6 * v**2), entry.steering)


def _exact_advance(tones: Tones, samples: int, rate: float) -> Floats:
    """Return the fraction of a turn that each tone gains over a segment, computed with exact fractions."""
    seconds = Fraction(samples) / Fraction(rate)
    advances = []
    for series in as_series(tones.frequency).tolist():
        mean_frequency = sum(Fraction(coefficient) / (order + 1) for order, coefficient in enumerate(series))
        advances.append(float(seconds * mean_frequency % 1))
    return np.array(advances)
