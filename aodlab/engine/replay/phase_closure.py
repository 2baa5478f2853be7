"""Makes repeated laps end on the phases that they start with, by detuning their tones a little. Phases are in turns."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.base.units import ms
from aodlab.core import _native
from aodlab.engine.replay.threads import stop_if_cancelled
from aodlab.engine.replay.waveforms import Excerpt
from aodlab.patterns import packing
from aodlab.patterns.packing import FLAGS, RULE, STEER, TONES, PackedSegments
from aodlab.patterns.tones import SAME_FREQUENCY_TOLERANCE, PhaseRule
from aodlab.synthesis.config import SynthesisConfig, native_program

_CLOSURE_TOLERANCE = 1e-6  # turns
_LINEARITY_TOLERANCE = 1e-4  # turns
_SEARCH_DURATION = 30 * ms  # Numbers of laps are tried up to this length, to find one that keeps an even grid even.
_MAX_DURATION_TO_AVOID_PAUSE = 4 * ms
_MAX_DURATION_TO_KEEP_LENGTH = 100 * ms
_MAX_CANDIDATES = 2**16
_CANDIDATES_AT_ONCE = 256


class ClosureLimits(NamedTuple):
    tolerance: float  # The most that a tone may be moved, in Hz.
    min_samples: int
    granule: int
    max_laps: int | None
    keep_length: bool  # Whether to prefer laps that fill whole granules without a pause, even if they are many.
    attempts: int = 4  # After each failure, the number of laps is doubled.


class ClosedLaps(NamedTuple):
    """A number of laps that can be repeated without a phase step."""

    laps: int
    samples: int  # This includes the pause that pads them to whole granules.
    passes: list[Excerpt]  # Only the last pass repeats. An earlier one lets the phases of new tones settle.
    largest_detuning: float  # Hz


def close_laps(
    lap: PackedSegments, before: _native.ToneState, config: SynthesisConfig, limits: ClosureLimits
) -> ClosedLaps:
    """Find how many laps close, and their detuning. `before` is the tone state at the end of a first lap."""
    lap_samples = packing.count_samples(lap, config.rate)
    laps = _choose_laps(lap, lap_samples, before, config.rate, limits)
    for _ in range(limits.attempts):
        pause = -laps * lap_samples % limits.granule
        packed = packing.append_hold(packing.repeat_laps(lap, laps, first_lap=False), pause / config.rate)
        if closed := next(_closures(packed, laps, before, config, limits.tolerance), None):
            return closed
        laps *= 2
    raise AodlabError(
        "This sequence cannot be looped in replay mode: its phases do not come round within the frequency tolerance "
        f"of {limits.tolerance:g} Hz. Raise card.frequency_tolerance, or repeat it a small number of times."
    )


def close_exactly(
    lap: PackedSegments, laps: int, before: _native.ToneState, config: SynthesisConfig, tolerance: float
) -> ClosedLaps | None:
    """Close this many laps with no pause and no pass to settle, so that they leave the state `before` as it is."""
    closures = _closures(packing.repeat_laps(lap, laps, first_lap=False), laps, before, config, tolerance)
    return next((closed for closed in closures if len(closed.passes) == 1), None)


def _closures(
    packed: PackedSegments, laps: int, before: _native.ToneState, config: SynthesisConfig, tolerance: float
) -> Iterator[ClosedLaps]:
    """Yield the ways in which written-out laps close within the tolerance, from the least altered to the most."""
    samples = packing.count_samples(packed, config.rate)
    allowed_detuning = tolerance + _CLOSURE_TOLERANCE * config.rate / samples
    for variant in _phase_rule_variants(packed, before, config.rate):
        closed = _try_to_close(variant, laps, samples, before, config)
        if closed is not None and closed.largest_detuning <= allowed_detuning:
            yield closed


def _phase_gain(before: _native.ToneState, after: _native.ToneState, axis: int) -> tuple[Floats, Floats]:
    """Return the frequency of each tone at the end of some laps, and the turns that it has gained in them.

    The absent tones come after the others. One that was not absent at the start has gained nothing.
    """
    gain = np.subtract(after.phase(axis), before.phase(axis)).tolist()
    earlier_phases = dict(zip(before.absent_frequency(axis), before.absent_phase(axis), strict=True))
    for frequency, phase in zip(after.absent_frequency(axis), after.absent_phase(axis), strict=True):
        gain.append(phase - earlier_phases.get(frequency, phase))
    return np.array(after.frequency(axis) + after.absent_frequency(axis)), _wrap(np.array(gain))


def _wrap(turns: Floats) -> Floats:
    return np.asarray(turns - np.rint(turns))


def _closest_spacing(lap: PackedSegments) -> float:
    """Return the least distance in Hz between two distinct lit tones of one axis, at the start of any segment."""
    counts = lap.layout[:, TONES].ravel()
    is_lit = lap.level[:, 0] > 0
    groups = np.repeat(np.arange(len(counts)), counts)[is_lit]
    frequency = lap.frequency[is_lit, 0]
    order = np.lexsort((frequency, groups))
    spacing = np.diff(frequency[order])[np.diff(groups[order]) == 0]
    return float(spacing[spacing > SAME_FREQUENCY_TOLERANCE].min(initial=math.inf))


def _candidate_laps(lap: PackedSegments, lap_samples: int, rate: float, limits: ClosureLimits) -> NDArray[np.int64]:
    min_samples = limits.min_samples
    spacing = _closest_spacing(lap)
    if spacing <= 4 * limits.tolerance:
        # Closing moves each tone by up to half a cycle, so two cycles of their beat keep close tones apart.
        min_samples = max(min_samples, math.ceil(2 * rate / spacing))
    stride = limits.granule // math.gcd(lap_samples, limits.granule)
    if not limits.keep_length or stride * lap_samples > _MAX_DURATION_TO_KEEP_LENGTH * rate:
        stride = 1
    stride_samples = stride * lap_samples
    first = math.ceil(min_samples / stride_samples)
    count = int(np.clip(_SEARCH_DURATION * rate / stride_samples, 1, _MAX_CANDIDATES))
    if limits.max_laps is not None:
        count = max(1, min(count, limits.max_laps // stride - first + 1))
    return stride * np.arange(first, first + count)


def _choose_laps(
    lap: PackedSegments, lap_samples: int, before: _native.ToneState, rate: float, limits: ClosureLimits
) -> int:
    """Return the number of laps that closes best: without a pause or detuning, and with even grids kept even."""
    laps = _candidate_laps(lap, lap_samples, rate, limits)
    pause = (-laps * lap_samples % limits.granule) / rate
    seconds = laps * lap_samples / rate + pause
    after = before.after(native_program(packing.repeat_laps(lap, 1, first_lap=False), rate, None), lap_samples)
    error_if_even = np.zeros(len(laps))
    error_if_separate = np.zeros(len(laps))
    for axis in range(lap.axes):
        frequency, gain = _phase_gain(before, after, axis)
        if not len(frequency):
            continue
        order = np.argsort(frequency)
        gain_per_lap = gain[order]
        for first in range(0, len(laps), _CANDIDATES_AT_ONCE):
            batch = slice(first, first + _CANDIDATES_AT_ONCE)
            error = _wrap(np.outer(laps[batch], gain_per_lap) + np.outer(pause[batch], frequency[order]))
            error_if_even[batch] = np.maximum(error_if_even[batch], np.abs(_unwrap_if_linear(error)).max(axis=1))
            error_if_separate[batch] = np.maximum(error_if_separate[batch], np.abs(error).max(axis=1))
    allowed_error = limits.tolerance * seconds + _CLOSURE_TOLERANCE
    is_short_without_pause = (pause == 0) & (seconds < _MAX_DURATION_TO_AVOID_PAUSE)
    preferences = (
        is_short_without_pause & (error_if_even < _CLOSURE_TOLERANCE),
        is_short_without_pause & (error_if_even <= allowed_error),
        error_if_even <= allowed_error,
        error_if_separate <= allowed_error,
    )
    for is_suitable in preferences:
        if is_suitable.any():
            return int(laps[is_suitable.argmax()])
    return int(laps[-1])


def _unwrap_if_linear(turns: Floats) -> Floats:
    """Where phases [..., tone] in order of frequency lie on a line but for whole turns, return that line.

    Detuning along a line keeps an even grid even, and so keeps its crest factor.
    """
    if turns.shape[-1] < 3:
        return turns
    is_linear = (np.abs(_wrap(np.diff(turns, 2))) < _LINEARITY_TOLERANCE).all(axis=-1, keepdims=True)
    line = np.unwrap(turns, period=1)
    centred_line = line - np.rint((line[..., :1] + line[..., -1:]) / 2)
    return np.where(is_linear, centred_line, turns)


def _first_rows(packed: PackedSegments) -> NDArray[np.int64]:
    """Return, for each segment and axis, the row of its first tone."""
    counts = packed.layout[:, TONES]
    return np.asarray(np.cumsum(counts) - counts.ravel()).reshape(counts.shape)


def _phase_rule_variants(packed: PackedSegments, before: _native.ToneState, rate: float) -> Iterator[PackedSegments]:
    """Yield the laps as they are, and then with more and more of their phases fixed in advance."""
    yield packed
    yield _fix_steering_targets(packed, before, rate)
    with_fixed_starts = _fix_new_phases(packed, before, rate)
    yield with_fixed_starts
    yield _fix_steering_targets(with_fixed_starts, before, rate)


class _PhaseEditor:
    """Gives some segments explicit phases, on the basis of how the first pass enters each segment that takes time."""

    def __init__(self, packed: PackedSegments, before: _native.ToneState, rate: float) -> None:
        self.timed = np.flatnonzero(packed.durations > 0).tolist()
        self.entries = before.entries(native_program(packed, rate, None), len(self.timed))
        self._packed = packed
        self._first_rows = _first_rows(packed)
        self._layout = packed.layout.copy()
        self._phase = np.zeros(len(packed.level)) if packed.phase is None else packed.phase.copy()

    def steers(self, position: int, axis: int) -> bool:
        is_steering_step = bool(self._layout[self.timed[position], FLAGS] & STEER)
        return is_steering_step or self.entries[position][axis].steering_samples > 0

    def set_phases(self, position: int, axis: int, rule: PhaseRule, turns: Floats) -> None:
        segment = self.timed[position]
        first = self._first_rows[segment, axis]
        self._layout[segment, RULE[axis]] = rule
        self._phase[first : first + len(turns)] = 2 * np.pi * turns

    def result(self) -> PackedSegments:
        return self._packed._replace(layout=self._layout, phase=self._phase)


def _fix_steering_targets(packed: PackedSegments, before: _native.ToneState, rate: float) -> PackedSegments:
    """Make each axis's last steering always arrive where it does in the first pass, which closes that axis.

    Otherwise steering takes the shortest way to the right relative phases, and the common phase may never repeat.
    """
    editor = _PhaseEditor(packed, before, rate)
    for axis in range(packed.axes):
        steering = [position for position in range(len(editor.timed)) if editor.steers(position, axis)]
        if steering:
            entry = editor.entries[steering[-1]][axis]
            editor.set_phases(steering[-1], axis, PhaseRule.STEERED_EXACTLY, np.add(entry.phase, entry.steering))
    return editor.result()


def _fix_new_phases(packed: PackedSegments, before: _native.ToneState, rate: float) -> PackedSegments:
    """Make each new tone always start with the phase that it takes in the first pass.

    Otherwise it adapts to the playing tones, which were once new themselves, and their phases may never settle.
    """
    editor = _PhaseEditor(packed, before, rate)
    for position, entries in enumerate(editor.entries):
        for axis in range(packed.axes):
            if editor.steers(position, axis):
                continue
            any_continues = any(source != _native.FRESH for source in entries[axis].source)
            rule = PhaseRule.PINNED if any_continues else PhaseRule.SET
            editor.set_phases(position, axis, rule, np.array(entries[axis].phase))
    return editor.result()


def _try_to_close(
    packed: PackedSegments, laps: int, samples: int, before: _native.ToneState, config: SynthesisConfig
) -> ClosedLaps | None:
    passes = []
    largest_detuning = 0.0
    # Tones that are switched on along the way may need a first pass to settle.
    for _ in range(2):
        stop_if_cancelled()
        detuning = _closing_detuning(packed, samples, before, config.rate)
        largest_detuning = max(largest_detuning, float(np.abs(detuning).max(initial=0)))
        program = native_program(packed, config.rate, config.model, detuning)
        passes.append(Excerpt(program, before, 0, samples))
        after = passes[-1].end_state()
        if _enter_alike(before, after, program):
            return ClosedLaps(laps, samples, passes, largest_detuning)
        before = after
    return None


def _closing_detuning(packed: PackedSegments, samples: int, before: _native.ToneState, rate: float) -> Floats:
    """Return the Hz to add to each row, so that every tone that lasts through the laps ends on its start phase."""
    program = native_program(packed, rate, None)
    after = before.after(program, samples)
    timed = np.flatnonzero(packed.durations > 0)
    entries = before.entries(program, len(timed))
    first_rows = _first_rows(packed)
    detuning = np.zeros(len(packed.level))
    for axis in range(packed.axes):
        if (packed.layout[:, RULE[axis]] == PhaseRule.STEERED_EXACTLY).any():
            continue
        # Follow each tone back from the end. Only a tone that reaches the start gathers phase from pass to pass.
        frequency, gain = _phase_gain(before, after, axis)
        final_indices = np.arange(len(frequency))
        indices = np.arange(len(frequency))
        present_time = np.zeros(len(frequency))  # An absent tone has no row, and so cannot be detuned.
        traced = []
        for segment, entry in zip(timed[::-1], entries[::-1], strict=True):
            is_present = indices < packed.layout[segment, TONES[axis]]
            traced.append((final_indices[is_present], first_rows[segment, axis] + indices[is_present]))
            present_time[final_indices[is_present]] += round(packed.durations[segment] * rate) / rate
            sources = np.array(entry[axis].source + entry[axis].absent_source, int)[indices]
            continues = sources != _native.FRESH
            final_indices = final_indices[continues]
            indices = sources[continues]
        lasting = final_indices[np.argsort(frequency[final_indices])]
        lasting = lasting[present_time[lasting] > 0]
        shift = np.zeros(len(frequency))
        shift[lasting] = _unwrap_if_linear(-gain[lasting]) / present_time[lasting]
        for traced_indices, rows in traced:
            detuning[rows] = shift[traced_indices]
    return detuning


def _enter_alike(first: _native.ToneState, second: _native.ToneState, program: _native.Program) -> bool:
    """Return whether a program starts with the same phases after either tone state."""
    entries = zip(first.entries(program, 1)[0], second.entries(program, 1)[0], strict=True)
    for one, other in entries:
        if len(one.absent_phase) != len(other.absent_phase):
            return False
        difference = np.subtract(one.phase + one.absent_phase, other.phase + other.absent_phase)
        if np.abs(_wrap(difference)).max(initial=0) >= _CLOSURE_TOLERANCE:
            return False
    return True
