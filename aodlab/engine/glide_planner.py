"""Plans a glide: a path from any pattern to any other that has no phase step and avoids clipping."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.base.units import MHz, us
from aodlab.core import _native
from aodlab.engine.lead_ins import common_levels
from aodlab.patterns import transitions
from aodlab.patterns.crossfade import Fade
from aodlab.patterns.pattern import Pattern, as_raw, has_phases, still_segment, trimmed_axes, with_inherited_phases
from aodlab.patterns.phases import narahashi
from aodlab.patterns.profiles import PEAK_SPEED
from aodlab.patterns.segment_store import SegmentStore
from aodlab.patterns.sequence import Sequence, balance_between, store_of
from aodlab.patterns.tones import (
    SAME_FREQUENCY_TOLERANCE,
    PhaseRule,
    Segment,
    Tones,
    unchecked_tones,
)
from aodlab.synthesis.clipping_predictor import ClippingPredictor
from aodlab.synthesis.config import SynthesisConfig

MIN_DURATION = 200 * us  # of a move by default, and of each fade that the planner adds
_MAX_CHIRP = 0.03 * MHz / us  # This default is gentle enough for a trapped atom.
_PROFILE = "minimum_jerk"
_DIMMING_FACTORS = 0.8 ** np.arange(1, 13)
# The real carrier may have another phase than the predicted one, so a predicted peak needs a margin to full scale.
_SAFE_PEAK = 0.97
# If every candidate clips, one that clips this many times as much as the best is still acceptable.
_MAX_CLIPPING_RATIO = 2
_SAME_LIGHT_TOLERANCE = 1e-6  # relative


class GlidePlan(NamedTuple):
    """A sequence that makes a glide, and its side effects."""

    sequence: Sequence
    dimming: float = 1.0  # the factor by which it dims the spots that are the same at both ends
    clipped_fraction: float = 0.0  # of the sample values


class _AxisPath(NamedTuple):
    """The frequency and level of each tone of one axis, at both ends of a glide."""

    start_frequency: Floats  # Hz
    end_frequency: Floats  # Hz
    fade: Fade  # the levels
    phase: Floats  # the phases that suit the target


def held_pattern(tone_state: _native.ToneState, axes: int) -> Pattern | None:
    """Return the pattern that these tones are holding, or None if all are dark."""
    axis_tones = [Tones(tone_state.frequency(axis), tone_state.level(axis)) for axis in range(axes)]
    if axes == 2 and not len(axis_tones[1]):
        axis_tones.pop()
    if not any(tones.efficiency.any() for tones in axis_tones):
        return None
    return Pattern(*axis_tones, raw=tone_state.raw, balance=tone_state.balance)


def plan_glide(
    present: Pattern | None,
    before: _native.ToneState,
    target: Pattern,
    duration: float | None,
    predictor: ClippingPredictor,
) -> GlidePlan:
    """Return the gentlest glide that passes the checks and does not clip.

    `present` is the pattern that is being held, or None for darkness, and `before` is the state of its tones. If the
    target clips by itself, the first candidate that passes the checks is taken. If every candidate clips although the
    target does not, the gentlest of those that clip least is taken.
    """
    config = predictor.config
    target_alone = predictor.estimate_from_darkness(config.prepare(config.single_sample(target), still=True))
    target_clips = target_alone.clipped > 0
    max_peak = max(_SAFE_PEAK, target_alone.peak / _SAFE_PEAK)
    candidates = _GlideCandidates(present, target, duration, config)
    accepted: list[GlidePlan] = []
    first_refusal = None
    for candidate in candidates.generate(target_clips):
        try:
            sequence = _remove_idle_steering(candidate.sequence, before, predictor)
            estimate = predictor.estimate_whole(before, config.prepare(sequence))
        except AodlabError as error:
            first_refusal = first_refusal or error
            continue
        plan = GlidePlan(sequence, candidate.dimming, estimate.clipped)
        is_clean = not estimate.clipped and estimate.peak <= max_peak
        if is_clean or target_clips:
            return plan
        accepted.append(plan)
    if not accepted:
        raise AodlabError(f"Every glide to this pattern was refused. {first_refusal}")
    least_clipping = min(plan.clipped_fraction for plan in accepted)
    return next(plan for plan in accepted if plan.clipped_fraction <= _MAX_CLIPPING_RATIO * least_clipping)


def _remove_idle_steering(sequence: Sequence, before: _native.ToneState, predictor: ClippingPredictor) -> Sequence:
    """Return the sequence without those steering segments in which no tone needs to be steered."""
    timed_segments = [segment for segment in sequence if segment.duration]
    entries = before.entries(predictor.config.prepare(sequence).program, len(timed_segments))
    idle_ids = {
        id(segment)
        for segment, axis_entries in zip(timed_segments, entries, strict=True)
        if segment.steer and not any(entry.steering_samples for entry in axis_entries)
    }
    if not idle_ids:
        return sequence
    kept = tuple(segment for segment in sequence if id(segment) not in idle_ids)
    return Sequence(SegmentStore(kept, store_of(sequence).end))


class _GlideCandidates:
    """Builds the possible glides between two patterns.

    A glide has up to four stages: a fade at the start frequencies, the move, steering, and a fade to the target's
    levels. Every list of levels here has one array for each axis.
    """

    def __init__(
        self, present: Pattern | None, target: Pattern, duration: float | None, config: SynthesisConfig
    ) -> None:
        self._target = target
        start = present or target.scaled(0)
        end = target
        if start.raw != end.raw:
            # A segment is either raw or not, so the glide is made in power fractions.
            assert config.calibration is not None
            modelled = end if start.raw else start
            converted = as_raw(modelled, config.calibration.drive(modelled, power_limit=min(config.power_limit, 1)))
            start, end = (start, converted) if start.raw else (converted, end)
        self._raw = end.raw
        self._balance = balance_between(start, end)
        self._paths = [_plan_axis(*ends) for ends in zip(trimmed_axes(start), trimmed_axes(end), strict=True)]
        distance = max(float(np.abs(path.end_frequency - path.start_frequency).max(initial=0)) for path in self._paths)
        self._duration = duration or max(MIN_DURATION, PEAK_SPEED[_PROFILE] * distance / _MAX_CHIRP)

    def generate(self, target_clips: bool) -> Iterator[GlidePlan]:
        """Yield the candidates, the gentlest first.

        The first goes straight to the target. The second steers the phases while each tone is at the lower of its two
        levels. The others also dim the whole pattern for the move and the steering, each more than the last.
        """
        yield GlidePlan(self._build(steer=has_phases(self._target) or target_clips))
        common = common_levels([path.fade for path in self._paths], self._raw)
        yield GlidePlan(self._build(steer=True, after_move=common))
        for factor in _DIMMING_FACTORS.tolist():
            # A spot's efficiency is the product of its two tones' levels, so dimming x is enough unless they are raw.
            dimmed = [level * factor if self._raw or axis == 0 else level for axis, level in enumerate(common)]
            sequence = self._build(steer=True, before_move=dimmed, after_move=dimmed)
            yield GlidePlan(sequence, dimming=factor if self._has_untouched_spots() else 1.0)

    def _build(
        self, steer: bool, before_move: list[Floats] | None = None, after_move: list[Floats] | None = None
    ) -> Sequence:
        """Return the glide that has these levels just before and just after its move.

        Where no levels are given, those of the start or of the target are used, and no fade is needed on that side.
        """
        start = self._tones([path.fade.start for path in self._paths], moved=False)
        end = self._tones([path.fade.end for path in self._paths], moved=True)
        move_start = start if before_move is None else self._tones(before_move, moved=False)
        move_end = end if after_move is None else self._tones(after_move, moved=True)

        # The balance changes during the move.
        start_balance, end_balance = ((balance, balance) for balance in self._balance)
        segments: list[Segment] = []
        if before_move is not None:
            segments += transitions.transition_segments(
                start, move_start, self._raw, MIN_DURATION, _PROFILE, start_balance
            )
        segments += transitions.transition_segments(
            move_start, move_end, self._raw, self._duration, _PROFILE, self._balance
        )
        if steer:
            segments.append(Segment(_native.STEERING_TIME, *move_end, raw=self._raw, steer=True, balance=end_balance))
        if after_move is not None:
            segments += transitions.transition_segments(move_end, end, self._raw, MIN_DURATION, _PROFILE, end_balance)
        # A last segment of no duration makes the target itself the pattern that is held.
        segments.append(still_segment(with_inherited_phases(self._target), 0.0))
        return Sequence(SegmentStore(tuple(segments), self._target))

    def _tones(self, levels: list[Floats], moved: bool) -> list[Tones]:
        """Return each axis's tones with these levels, at the end frequencies if `moved` and else at the start ones."""
        axis_tones = []
        for path, level in zip(self._paths, levels, strict=True):
            frequency = path.end_frequency if moved else path.start_frequency
            axis_tones.append(unchecked_tones(frequency, level, path.phase, PhaseRule.FRESH_ONLY))
        return axis_tones

    def _has_untouched_spots(self) -> bool:
        """Return whether any spot has the same position and the same light at both ends."""
        spot_ratios = np.ones(1)
        for path in self._paths:
            stays = np.abs(path.end_frequency - path.start_frequency) <= SAME_FREQUENCY_TOLERANCE
            tone_ratios = Fade(path.fade.start[stays], path.fade.end[stays]).ratios
            spot_ratios = np.outer(spot_ratios, tone_ratios).ravel()
        return bool((np.abs(spot_ratios - 1) < _SAME_LIGHT_TOLERANCE).any())


def _plan_axis(start: Tones, end: Tones) -> _AxisPath:
    """Decide whether the tones of one axis move or fade.

    If both ends have the same number of tones, each tone moves to the one with its index. If the numbers differ, or
    if one end has all the lit tones of the other, the tones fade in and out where they are.
    """
    end_phase = narahashi(end.frequency) if end.phase is None else end.phase
    if len(start) == len(end) and not _either_contains_other(start, end):
        return _AxisPath(start.frequency, end.frequency, Fade(start.efficiency, end.efficiency), end_phase)
    before, after = transitions.on_common_frequencies(start, end)
    phase = np.zeros(len(before))
    phase[transitions.matching_indices(before.frequency, end.frequency)] = end_phase
    return _AxisPath(before.frequency, before.frequency, Fade(before.efficiency, after.efficiency), phase)


def _either_contains_other(start: Tones, end: Tones) -> bool:
    """Return whether the lit frequencies of one end are all among those of the other."""
    lit_frequencies = [tones.frequency[tones.efficiency > 0] for tones in (start, end)]
    fewer, more = sorted(lit_frequencies, key=len)
    return bool((transitions.matching_indices(more, fewer) != transitions.NO_MATCH).all())
