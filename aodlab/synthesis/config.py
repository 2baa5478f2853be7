"""Checks segments against a calibration and a bench, and converts them into programs for the native core."""

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from aodlab.base.arguments import instance
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.base.units import MHz, band_text, plural, time_text
from aodlab.calibration.calibration import Calibration, check_axis_count
from aodlab.core import _native
from aodlab.patterns.packing import (
    FLAGS,
    RAW,
    PackedSegments,
    all_raw,
    count_marker_lines,
    segment_lengths,
    without_balance,
)
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.segment_store import SegmentStore
from aodlab.patterns.sequence import Sequence, store_of
from aodlab.synthesis import refusals
from aodlab.synthesis.model_tables import native_model

_CURED_BY_DIMMING = (_native.Violation.UNREACHABLE, _native.Violation.POWER, _native.Violation.BEAT)
_MAX_DIMMING_ROUNDS = 200
_DIMMING_TARGET = 0.9995  # Dimming aims at this fraction of the limit.
_POWER_TO_LEVEL_EXPONENT = 0.3  # Near saturation, the rf power falls about three times as fast as the levels.
_MAX_CACHED_PATTERNS = 32
_MIN_PLAUSIBLE_RATE = 1e5  # samples per second; a lower rate was probably meant in MS/s


class CheckedProgram(NamedTuple):
    """A program that has passed the checks, with what they found out about it."""

    program: _native.Program
    packed: PackedSegments  # the segments as they will play, after any dimming
    scale: float  # the factor by which the light was dimmed to be within reach
    may_clip: bool  # False if it cannot clip with any phases
    seconds: float  # its duration, which is infinite if it waits for a trigger
    fastest_chirp: float  # of its traps, in Hz per second


class SynthesisConfig:
    """Everything that decides whether segments may play, and how they are converted for the core.

    Parameters
    ----------
    calibration : Calibration or None
        Without a calibration, only raw segments can play.
    rate : float
        The sample rate, in samples per second.
    band : tuple of float, optional
        The lowest and highest frequency that the bench allows, in Hz. The default is 0 to half the sample rate.
    power_limit : float
        The largest power fraction that the bench allows on each axis.
    axes : int
        The number of the card's channels.
    tolerance : float
        The largest detuning of a still tone, in Hz. Detuning makes a hold periodic, so that a stream can copy it.
    markers : int
        The number of marker lines that a sequence may use.
    """

    def __init__(
        self,
        calibration: Calibration | None,
        rate: float,
        band: tuple[float, float] | None = None,
        power_limit: float = math.inf,
        axes: int = 2,
        tolerance: float = 0.0,
        markers: int = _native.MAX_MARKERS,
    ) -> None:
        self.calibration = calibration
        self.rate = rate
        self.axes = axes
        self.tolerance = tolerance
        self.markers = markers
        self.band = band or (0.0, rate / 2)
        self.power_limit = power_limit
        self.limits = (*self.band, power_limit)
        self.model: _native.Model | None = None
        self._checked_programs: WeakKeyDictionary[SegmentStore, CheckedProgram] = WeakKeyDictionary()
        # The key is the pattern's id. Each entry holds its pattern, so that the id cannot be used again.
        self._single_samples: dict[int, tuple[Pattern, Sequence]] = {}
        if calibration is None:
            return
        instance("calibration", calibration, Calibration)
        if band is None and calibration.band[1] >= rate / 2:
            raise AodlabError(nyquist_message(rate, calibration.band))
        bands_overlap = max(self.band[0], calibration.band[0]) < min(self.band[1], calibration.band[1])
        if not bands_overlap:
            raise AodlabError(
                f"The calibration covers {band_text(calibration.band)}, but the bench {band_text(self.band)}."
            )
        if calibration.axes > axes:
            raise AodlabError("The calibration has two axes, but the bench has one.")
        self.model = native_model(calibration, rate, power_limit)

    def single_sample(self, pattern: Pattern) -> Sequence:
        """Return a sequence that plays the pattern for one sample, after which the engine holds it.

        The sequence is cached, so that a pattern that is shown again is not checked again.
        """
        if cached := self._single_samples.get(id(pattern)):
            _, sequence = cached
            return sequence
        if len(self._single_samples) >= _MAX_CACHED_PATTERNS:
            self._single_samples.clear()
        sequence = Sequence.start(pattern).hold(1 / self.rate)
        self._single_samples[id(pattern)] = (pattern, sequence)
        return sequence

    def prepare(self, sequence: Sequence, scale: bool = False, still: bool = False) -> CheckedProgram:
        """Check a sequence and convert it into a program, or raise an `AodlabError` that says why it cannot play.

        With `scale`, a sequence that asks for too much light is dimmed instead of refused. With `still`, the error
        speaks of a pattern, and names no time or segment.
        """
        store = store_of(sequence)
        if cached := self._checked_programs.get(store):
            return cached
        packed = store.packed
        self._check_axes(packed)
        if (needed_lines := count_marker_lines(packed)) > self.markers:
            raise AodlabError(
                f"The sequence uses marker line {needed_lines - 1}, but the bench has "
                f"{plural(self.markers, 'marker line')}. Set card.markers = {needed_lines} in the bench file, or use "
                f"Bench.simulated(markers={needed_lines})."
            )
        light_factor = 1.0
        for _ in range(_MAX_DIMMING_ROUNDS):
            playable, program, refusal, may_clip = self._check(packed)
            if refusal is None:
                seconds = math.inf if program.waits else sequence.duration
                checked = CheckedProgram(program, playable, light_factor, may_clip, seconds, program.fastest_chirp)
                if light_factor == 1:
                    self._checked_programs[store] = checked
                return checked
            if not scale or refusal.kind not in _CURED_BY_DIMMING:
                break
            is_raw = bool(packed.layout[refusal.segment, FLAGS] & RAW)
            level_factor = self._dimming_factor(refusal, is_raw)
            packed = packed._replace(level=packed.level * level_factor)
            light_factor *= level_factor**packed.axes
        assert refusal is not None
        raise AodlabError(refusals.describe_for_request(refusal, sequence, still, self))

    def _check(self, packed: PackedSegments) -> tuple[PackedSegments, _native.Program, _native.Refusal | None, bool]:
        """Return the segments to play, their program, its refusal if any, and whether it may clip.

        A balance strengthens the beats of the harder axis. If the segments can play only without it, it is left out.
        """
        program = native_program(packed, self.rate, self.model, tolerance=self.tolerance)
        refusal, may_clip = program.check(self.model, self.limits)
        if refusal is not None and program.is_balanced:
            return self._check(without_balance(packed))
        return packed, program, refusal, may_clip

    def _dimming_factor(self, refusal: _native.Refusal, is_raw: bool) -> float:
        """Return the factor for each axis's levels that should bring the refused value just under its limit."""
        if refusal.kind == _native.Violation.UNREACHABLE:
            return _DIMMING_TARGET / refusal.value
        power_factor = max(self.power_limit / refusal.value, 0)
        exponent = 1 if is_raw else _POWER_TO_LEVEL_EXPONENT
        return float(_DIMMING_TARGET * power_factor**exponent)

    def _check_axes(self, packed: PackedSegments) -> None:
        if packed.axes > self.axes:
            raise AodlabError("The request has two axes, but the bench has one. Leave out y.")
        matches_calibration = self.calibration is not None and self.calibration.axes == packed.axes
        if matches_calibration or all_raw(packed):
            return
        if self.calibration is None:
            raise AodlabError(
                "There is no calibration, so only raw patterns can play. "
                "Set engine.calibration, or pass a calibration to render."
            )
        check_axis_count(packed.axes, self.calibration.axes)


def native_program(
    packed: PackedSegments,
    rate: float,
    model: _native.Model | None,
    detuning: Floats | None = None,
    tolerance: float = 0.0,
    steer_hold: bool = False,
) -> _native.Program:
    """Convert segments into the core's program, checking only that none is shorter than a sample.

    `detuning` shifts each tone by that many Hz. Without it, still tones may be shifted by up to `tolerance` Hz, so that
    their waveform has a short period. With `steer_hold`, the hold that follows the program steers to its best phases.
    """
    durations = packed.durations
    repeats = []
    if packed.repeats:
        lengths, long_passes = segment_lengths(packed, rate)
        # A segment that rounds to no samples gets a fraction of one, so that it is refused and not taken for a jump.
        durations = np.where(durations > 0, np.maximum(lengths, 0.25) / rate, 0)
        repeats = [(*repeat[:3], long) for repeat, long in zip(packed.repeats, long_passes, strict=True)]
    tables = (durations, packed.layout, packed.frequency, packed.level, packed.phase)
    program = _native.program(rate, model, *tables, detuning, tolerance, steer_hold, repeats)
    if program is None:
        shortest = int(np.where(packed.durations > 0, packed.durations, np.inf).argmin())
        raise AodlabError(
            f"Segment {shortest} lasts {time_text(packed.durations[shortest])}; "
            f"the shortest is one sample, {time_text(1 / rate)}."
        )
    return program


def nyquist_message(rate: float, band: tuple[float, float]) -> str:
    """Return the error message for a sample rate that is too low for a band."""
    hint = " The rate is in samples a second." if rate < _MIN_PLAUSIBLE_RATE else ""
    return (
        f"A sample rate of {rate / MHz:g} MS/s cannot carry {band_text(band)}; it must be above "
        f"{2 * band[1] / MHz:g} MS/s.{hint}"
    )
