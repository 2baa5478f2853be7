"""Makes a repeated sequence end on the phases that it starts with, by detuning its tones a little."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.core import _native
from aodlab.hardware.sequencer import GRANULE
from aodlab.patterns import packing
from aodlab.patterns.packing import FLAGS, RULE, STEER, TONES, PackedSegments
from aodlab.patterns.tones import PhaseRule
from aodlab.synthesis.config import SynthesisConfig, native_program

_CLOSED = 1e-6  # turns
_EVEN = 1e-4  # turns
_LONGEST = 0.03  # seconds of laps, within which an even grid is to stay even
_WORTH_NO_PAUSE = 4e-3  # seconds of laps, to save the pause that rounds them to whole granules
_MOST_LAPS = 2**16
_TRIES = 4


class Pass(NamedTuple):
    program: _native.Program
    before: _native.ToneState


class Ring(NamedTuple):
    laps: int
    samples: int
    passes: list[Pass]  # only the last comes round again
    detuning: float  # the largest, in Hz


def _wrapped(turns: Floats) -> Floats:
    return np.asarray(turns - np.rint(turns))


def close(
    lap: PackedSegments, before: _native.ToneState, config: SynthesisConfig, tolerance: float, shortest: int
) -> Ring:
    """`before` is the end of a first lap, and `shortest` the fewest samples that the ring may have."""
    samples = packing.count_samples(lap, config.rate)
    laps = _laps_to_close(lap, samples, before, config, tolerance, shortest)
    for _ in range(_TRIES):
        pause = -laps * samples % GRANULE
        packed = packing.append_hold(packing.repeat_laps(lap, laps, first_lap=False), pause / config.rate)
        for variant in _variants(packed, before, config):
            ring = _closed(variant, laps, laps * samples + pause, before, config)
            if ring is not None and ring.detuning <= tolerance + _CLOSED * config.rate / ring.samples:
                return ring
        laps *= 2
    raise AodlabError(
        f"This sequence cannot be looped in replay mode: its phases do not come round within the frequency tolerance "
        f"of {tolerance:g} Hz. Raise card.frequency_tolerance, or give repeat a number of laps."
    )


def _laps_to_close(
    lap: PackedSegments,
    samples: int,
    before: _native.ToneState,
    config: SynthesisConfig,
    tolerance: float,
    shortest: int,
) -> int:
    after = before.after(native_program(packing.repeat_laps(lap, 1, first_lap=False), config.rate, None), samples)
    least = -(-shortest // samples)
    laps = np.arange(least, least + int(np.clip(_LONGEST * config.rate / samples, 1, _MOST_LAPS)))
    pause = (-laps * samples % GRANULE) / config.rate
    seconds = laps * samples / config.rate + pause
    even, separate = np.zeros((2, len(laps)))
    for axis in range(lap.axes):
        frequency = np.array(before.frequency(axis))
        order = np.argsort(frequency)
        gain = _wrapped(np.subtract(after.phase(axis), before.phase(axis)))[order]
        for first in range(0, len(laps) if len(order) else 0, 256):
            some = slice(first, first + 256)
            way = _wrapped(np.outer(laps[some], gain) + np.outer(pause[some], frequency[order]))
            even[some] = np.maximum(even[some], np.abs(_kept_even(way)).max(axis=1))
            separate[some] = np.maximum(separate[some], np.abs(way).max(axis=1))
    allowed = tolerance * seconds + _CLOSED
    seamless = (pause == 0) & (seconds < _WORTH_NO_PAUSE)
    for good in (seamless & (even < _CLOSED), seamless & (even <= allowed), even <= allowed, separate <= allowed):
        if good.any():
            return int(laps[good.argmax()])
    return int(laps[-1])


def _kept_even(way: Floats) -> Floats:
    """Turns [..., tone] in order of frequency. Where they lie on a line but for whole turns, that line."""
    if way.shape[-1] < 3:
        return way
    is_line = (np.abs(_wrapped(np.diff(way, 2))) < _EVEN).all(axis=-1, keepdims=True)
    line = np.unwrap(way, period=1)
    return np.where(is_line, line - np.rint((line[..., :1] + line[..., -1:]) / 2), way)


def _first_rows(packed: PackedSegments) -> NDArray[np.int64]:
    """For each segment and axis, the row of its first tone."""
    counts = packed.layout[:, TONES]
    return np.asarray(np.cumsum(counts) - counts.ravel()).reshape(counts.shape)


def _variants(packed: PackedSegments, before: _native.ToneState, config: SynthesisConfig) -> Iterator[PackedSegments]:
    """The laps as they are, and then with ever less left to the rule for phases."""
    yield packed
    yield _homing(packed, before, config)
    pinned = _pinned(packed, before, config)
    yield pinned
    yield _homing(pinned, before, config)


def _homing(packed: PackedSegments, before: _native.ToneState, config: SynthesisConfig) -> PackedSegments:
    """With each axis's last steering always arriving where it does in the first pass, which closes that axis.

    Left to itself it goes the shortest way to the right shape, and that need never come round.
    """
    timed = np.flatnonzero(packed.durations > 0)
    entries = before.entries(native_program(packed, config.rate, None), len(timed))
    first_rows = _first_rows(packed)
    layout = packed.layout.copy()
    phase = np.zeros(len(packed.level)) if packed.phase is None else packed.phase.copy()
    for axis in range(packed.axes):
        steers = np.array([entry[axis].steering_samples > 0 for entry in entries])
        steering = np.flatnonzero(steers | (layout[timed, FLAGS] & STEER > 0))
        if not steering.size:
            continue
        segment = timed[steering[-1]]
        last = entries[steering[-1]][axis]
        first = first_rows[segment, axis]
        layout[segment, RULE[axis]] = PhaseRule.STEERED_EXACTLY
        phase[first : first + len(last.phase)] = 2 * np.pi * np.add(last.phase, last.steering)
    return packed._replace(layout=layout, phase=phase)


def _pinned(packed: PackedSegments, before: _native.ToneState, config: SynthesisConfig) -> PackedSegments:
    """With each new tone always taking the phase that it would in the first pass.

    Left to itself it suits the tones that are playing, which were once new themselves, and that need never settle.
    """
    timed = np.flatnonzero(packed.durations > 0)
    entries = before.entries(native_program(packed, config.rate, None), len(timed))
    first_rows = _first_rows(packed)
    layout = packed.layout.copy()
    phase = np.zeros(len(packed.level)) if packed.phase is None else packed.phase.copy()
    for segment, entry in zip(timed, entries, strict=True):
        for axis in range(packed.axes):
            if layout[segment, FLAGS] & STEER or entry[axis].steering_samples:
                continue
            continues = any(source != _native.FRESH for source in entry[axis].source)
            layout[segment, RULE[axis]] = PhaseRule.PINNED if continues else PhaseRule.SET
            first = first_rows[segment, axis]
            phase[first : first + len(entry[axis].phase)] = 2 * np.pi * np.array(entry[axis].phase)
    return packed._replace(layout=layout, phase=phase)


def _closed(
    packed: PackedSegments, laps: int, samples: int, before: _native.ToneState, config: SynthesisConfig
) -> Ring | None:
    passes = []
    largest = 0.0
    for _ in range(2):  # tones that are born on the way settle in the first pass
        detuning = _closing_detuning(packed, samples, before, config)
        largest = max(largest, float(np.abs(detuning).max(initial=0)))
        program = native_program(packed, config.rate, config.model, detuning)
        passes.append(Pass(program, before))
        following = before.after(program, samples)
        if _same_phases(before, following, program):
            return Ring(laps, samples, passes, largest)
        before = following
    return None


def _closing_detuning(
    packed: PackedSegments, samples: int, before: _native.ToneState, config: SynthesisConfig
) -> Floats:
    """Hz for each row."""
    plain = native_program(packed, config.rate, None)
    after = before.after(plain, samples)
    timed = np.flatnonzero(packed.durations > 0)
    entries = before.entries(plain, len(timed))
    counts = packed.layout[:, TONES]
    first_rows = _first_rows(packed)
    detuning = np.zeros(len(packed.level))
    for axis in range(packed.axes):
        if (packed.layout[:, RULE[axis]] == PhaseRule.STEERED_EXACTLY).any():
            continue
        # Follow each tone back from the end. Only one that reaches the start gathers phase from pass to pass.
        index = np.arange(counts[timed[-1], axis])
        ends = index.copy()
        rows = []
        for segment, entry in zip(timed[::-1], entries[::-1], strict=True):
            rows.append((ends, first_rows[segment, axis] + index))
            source = np.array(entry[axis].source, int)[index]
            ends, index = ends[source != _native.FRESH], source[source != _native.FRESH]
        ends = ends[np.argsort(np.array(before.frequency(axis))[ends])]
        hertz = np.zeros(counts[timed[-1], axis])
        way = _kept_even(_wrapped(np.subtract(before.phase(axis), after.phase(axis))[ends]))
        hertz[ends] = way * config.rate / samples
        for its_ends, its_rows in rows:
            detuning[its_rows] = hertz[its_ends]
    return detuning


def _same_phases(one: _native.ToneState, other: _native.ToneState, program: _native.Program) -> bool:
    starts = zip(one.entries(program, 1)[0], other.entries(program, 1)[0], strict=True)
    return all(np.abs(_wrapped(np.subtract(a.phase, b.phase))).max(initial=0) < _CLOSED for a, b in starts)
