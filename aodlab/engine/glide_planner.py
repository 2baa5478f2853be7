"""The way from any pattern to any other, with no phase step and no clipping."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.base.units import MHz, us
from aodlab.calibration.calibration import Calibration
from aodlab.core import _native
from aodlab.engine.lead_ins import common_levels
from aodlab.patterns import transitions
from aodlab.patterns.crossfade import Fade
from aodlab.patterns.pattern import Pattern, as_continuing, as_raw, has_phases, trimmed_axes
from aodlab.patterns.phases import narahashi
from aodlab.patterns.profiles import PEAK_SPEED
from aodlab.patterns.segment_store import SegmentStore
from aodlab.patterns.sequence import Sequence, store_of
from aodlab.patterns.tones import (
    SAME_FREQUENCY_TOLERANCE,
    PhaseRule,
    Segment,
    Tones,
    unchecked_segment,
    unchecked_tones,
)
from aodlab.synthesis.clipping_predictor import ClippingPredictor

SHORTEST = 200 * us
SPEED = 0.03 * MHz / us  # gentle enough for an atom
_PROFILE = "minimum_jerk"
_DIMMINGS = 0.8 ** np.arange(1, 13)
_SAFE_PEAK = 0.97  # the forecast's carrier may fall a little differently from the real one
_SAME_LIGHT = 1e-6  # relative


class Route(NamedTuple):
    sequence: Sequence
    dimming: float = 1.0  # of the spots that are the same at both ends
    clipped: float = 0.0  # the share of the values


class _Track(NamedTuple):
    """One axis's tones, each with its place and level at both ends."""

    start: Floats  # Hz
    end: Floats
    fade: Fade
    phase: Floats  # those that suit the target

    def tones(self, arrived: bool, level: Floats) -> Tones:
        return unchecked_tones(self.end if arrived else self.start, level, self.phase, PhaseRule.FRESH_ONLY)


def held_pattern(tone_state: _native.ToneState, axes: int) -> Pattern | None:
    """None for darkness."""
    tones = [Tones(tone_state.frequency(axis), tone_state.level(axis)) for axis in range(axes)]
    if axes == 2 and not len(tones[1]):
        tones.pop()
    return Pattern(*tones, raw=tone_state.raw) if any(t.efficiency.any() for t in tones) else None


def route(
    present: Pattern | None,
    before: _native.ToneState,
    target: Pattern,
    duration: float | None,
    predictor: ClippingPredictor,
) -> Route:
    """The gentlest of the ways that pass the checks and do not clip; if all clip, the one that clips least."""
    config = predictor.config
    alone = predictor.estimate_from_darkness(config.prepare(config.single_sample(target), still=True))
    ways = _Ways(present, target, duration, config.calibration)
    tried: list[Route] = []
    refusal = None
    for way in ways.in_order(only_direct=alone.clipped > 0):
        try:
            way = way._replace(sequence=_without_idle_steering(way.sequence, before, predictor))
            forecast = predictor.estimate_whole(before, config.prepare(way.sequence))
        except AodlabError as error:
            refusal = refusal or error
            continue
        clean = not forecast.clipped and forecast.peak <= max(_SAFE_PEAK, alone.peak / _SAFE_PEAK)
        tried.append(way._replace(clipped=forecast.clipped))
        if clean or alone.clipped:
            return tried[-1]
    if not tried:
        raise AodlabError(f"There is no safe way to this pattern. {refusal}")
    least = min(way.clipped for way in tried)
    return next(way for way in tried if way.clipped <= 2 * least)


def _without_idle_steering(sequence: Sequence, before: _native.ToneState, predictor: ClippingPredictor) -> Sequence:
    timed = [segment for segment in sequence if segment.duration]
    entries = before.entries(predictor.config.prepare(sequence).program, len(timed))
    idle = {
        id(segment)
        for segment, axes in zip(timed, entries, strict=True)
        if segment.steer and not any(entry.steering_samples for entry in axes)
    }
    return (
        Sequence(SegmentStore(tuple(s for s in sequence if id(s) not in idle), store_of(sequence).end))
        if idle
        else sequence
    )


class _Ways:
    def __init__(
        self, present: Pattern | None, target: Pattern, duration: float | None, calibration: Calibration | None
    ) -> None:
        self._target = target
        start, end = present or target.scaled(0), target
        if start.raw != end.raw:
            assert calibration is not None
            start, end = (p if p.raw else as_raw(p, calibration.drive(p)) for p in (start, end))
        self._raw = end.raw
        self._tracks = [_track(a, b) for a, b in zip(trimmed_axes(start), trimmed_axes(end), strict=True)]
        farthest = max(float(np.abs(track.end - track.start).max(initial=0)) for track in self._tracks)
        self._duration = duration or max(SHORTEST, PEAK_SPEED[_PROFILE] * farthest / SPEED)

    def in_order(self, only_direct: bool) -> Iterator[Route]:
        """Straight there; then with the steering done where the light is least; then dimmed for it."""
        start, end = ([track.fade[side] for track in self._tracks] for side in (0, 1))
        steers = has_phases(self._target) or only_direct
        yield Route(self._through(start, start, end, steers, end))
        common = common_levels([track.fade for track in self._tracks], self._raw)
        yield Route(self._through(start, start, common, True, end))
        for factor in _DIMMINGS.tolist():
            dim = [level * (factor if self._raw or axis == 0 else 1) for axis, level in enumerate(common)]
            yield Route(self._through(start, dim, dim, True, end), factor if self._has_untouched_spots() else 1.0)

    def _through(
        self, start: list[Floats], leaving: list[Floats], arriving: list[Floats], steers: bool, end: list[Floats]
    ) -> Sequence:
        """Each list has the levels of all axes, at one stage: the move lies between leaving and arriving."""
        stages = [self._stage(False, start), self._stage(False, leaving), self._stage(True, arriving)]
        segments: list[Segment] = []
        for (a, b), seconds in zip(pairwise(stages), (SHORTEST, self._duration), strict=True):
            if b is stages[-1] or leaving is not start:
                segments += transitions.transition_segments(a, b, self._raw, seconds, _PROFILE)
        if steers:
            segments.append(Segment(_native.STEERING_TIME, *stages[-1], raw=self._raw, steer=True))
        if arriving is not end:
            segments += transitions.transition_segments(
                stages[-1], self._stage(True, end), self._raw, SHORTEST, _PROFILE
            )
        segments.append(unchecked_segment(0.0, trimmed_axes(as_continuing(self._target)), self._target.raw))
        return Sequence(SegmentStore(tuple(segments), self._target))

    def _stage(self, arrived: bool, levels: list[Floats]) -> list[Tones]:
        return [track.tones(arrived, level) for track, level in zip(self._tracks, levels, strict=True)]

    def _has_untouched_spots(self) -> bool:
        ratios = np.ones(1)
        for track in self._tracks:
            stays = np.abs(track.end - track.start) <= SAME_FREQUENCY_TOLERANCE
            ratios = np.outer(ratios, Fade(track.fade.start[stays], track.fade.end[stays]).ratios).ravel()
        return bool((np.abs(ratios - 1) < _SAME_LIGHT).any())


def _track(start: Tones, end: Tones) -> _Track:
    """As many tones as before move, each to the one with its index.

    Otherwise, or if one pattern has all the lit tones of the other, they fade in and out where they are.
    """
    phase = narahashi(end.frequency) if end.phase is None else end.phase
    same_count = len(start) == len(end)
    if same_count and not _one_within_the_other(start, end):
        return _Track(start.frequency, end.frequency, Fade(start.efficiency, end.efficiency), phase)
    before, after = transitions.on_common_frequencies(start, end)
    on_union = np.zeros(len(before))
    on_union[transitions.matching_indices(before.frequency, end.frequency)] = phase
    return _Track(before.frequency, before.frequency, Fade(before.efficiency, after.efficiency), on_union)


def _one_within_the_other(start: Tones, end: Tones) -> bool:
    fewer, more = sorted((tones.frequency[tones.efficiency > 0] for tones in (start, end)), key=len)
    return bool((transitions.matching_indices(more, fewer) != transitions.NO_MATCH).all())
