"""The segments that lead from one set of still tones to another."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from aodlab.base.types import Floats
from aodlab.patterns import crossfade
from aodlab.patterns.crossfade import Fade
from aodlab.patterns.phases import narahashi
from aodlab.patterns.piecewise import Piece, follow, part_of, values_of
from aodlab.patterns.profiles import EXPONENTIAL, PROFILES, ProfilePair, between, for_each_axis
from aodlab.patterns.tones import (
    SAME_FREQUENCY_TOLERANCE,
    PhaseRule,
    Segment,
    Tones,
    check_count,
    unchecked_segment,
    unchecked_tones,
)

_LEVEL_TOLERANCE = 1e-4  # relative, of a level that follows no polynomial
NO_MATCH = -1


def fades(start: Sequence[Tones], end: Sequence[Tones], raw: bool) -> Sequence[Fade]:
    found = [Fade(a.efficiency, b.efficiency) for a, b in zip(start, end, strict=True)]
    nothing_to_balance = raw or len(found) == 1 or found[1].start is found[1].end
    return found if nothing_to_balance else crossfade.equalise_fades(*found)


def transition_segments(
    start: Sequence[Tones], end: Sequence[Tones], raw: bool, duration: float, profile: ProfilePair
) -> tuple[Segment, ...]:
    """Each tone goes to the one with its index. The first segment has the phases of `start`."""
    levels = fades(start, end, raw)
    bulges = len(levels) == 2 and not raw and crossfade.overshoots(*levels)
    name = profile if isinstance(profile, str) else ""
    if name in PROFILES and not bulges:
        series = PROFILES[name]
        axes = [
            unchecked_tones(between(a.frequency, b.frequency, series), between(*fade, series), a.phase, a.phase_rule)
            for a, b, fade in zip(start, end, levels, strict=True)
        ]
        return (unchecked_segment(duration, axes, raw),)

    shapes = for_each_axis("linear" if name == EXPONENTIAL else profile, len(start))
    edges = sorted({edge for shape in shapes for piece in shape for edge in piece[:2]})
    curved = None
    if name == EXPONENTIAL:
        curved = _curved_levels(levels, edges, lambda fade, u: crossfade.exponential(fade, u[:, None]))
    elif bulges:
        curved = _curved_levels(levels, edges, lambda fade, u: crossfade.geometric(fade, values_of(shapes[0], u)))
    if curved:
        edges = sorted({edge for pieces in curved for piece in pieces for edge in piece[:2]})

    segments = []
    for first, last in pairwise(edges):
        axes = []
        for axis, (a, b, fade) in enumerate(zip(start, end, levels, strict=True)):
            way = part_of(shapes[axis], first, last)[0]
            steady = fade.start is fade.end
            level = part_of(curved[axis], first, last) if curved and not steady else between(*fade, way)
            if last == 1 and not steady:
                level = _ending_on(level, fade.end)
            rule = a.phase_rule if first == 0 else PhaseRule.FRESH_ONLY
            axes.append(unchecked_tones(between(a.frequency, b.frequency, way), level, a.phase, rule))
        segments.append(unchecked_segment(duration * (last - first), axes, raw))
    return tuple(segments)


def _curved_levels(
    levels: Sequence[Fade], edges: list[float], path: Callable[[Fade, Floats], Floats]
) -> list[list[Piece]]:
    def one_axis(fade: Fade) -> list[Piece]:
        dark_at_an_end = np.minimum(*fade) <= 0
        floor = np.where(dark_at_an_end, np.abs(fade.end - fade.start), 0)
        return follow(lambda u: path(fade, u), lambda wanted: _LEVEL_TOLERANCE * np.maximum(wanted, floor), edges)

    return [one_axis(fade) for fade in levels]


def _ending_on(series: Floats, end: Floats) -> Floats:
    """Without what rounding has left, which near darkness would be seen as light."""
    return np.column_stack([end - series[:, 1:].sum(axis=1), series[:, 1:]])


def matching_indices(start: Floats, end: Floats) -> NDArray[np.int64]:
    """For each frequency of `end`, the index of the same one in `start`."""
    found = np.full(len(end), NO_MATCH)
    free = np.ones(len(start), bool)
    for index, frequency in enumerate(end.tolist()):
        same = np.flatnonzero(free & (np.abs(start - frequency) <= SAME_FREQUENCY_TOLERANCE))
        if same.size:
            found[index] = same[0]
            free[same[0]] = False
    return found


def on_common_frequencies(start: Tones, end: Tones) -> tuple[Tones, Tones]:
    """Both sets on the union of their frequencies, with the tones that each lacks dark."""
    if np.array_equal(start.frequency, end.frequency):
        return start, unchecked_tones(start.frequency, end.efficiency)
    place = matching_indices(start.frequency, end.frequency)
    added = place == NO_MATCH
    union = np.concatenate([start.frequency, end.frequency[added]])
    check_count(len(union))
    place[added] = np.arange(len(start), len(union))
    before, after = np.zeros((2, len(union)))
    before[: len(start)] = start.efficiency
    after[place] = end.efficiency
    if not added.any():
        return start, unchecked_tones(start.frequency, after)

    # New tones are free to take the phases that suit the pattern which they complete.
    phase = np.empty(len(union))
    phase[: len(start)] = _own_phases(start)
    restarts = start.phase_rule == PhaseRule.WANTED
    chosen = added if restarts else np.ones(len(end), bool)
    phase[place[chosen]] = _own_phases(end)[chosen]
    rule = PhaseRule.WANTED if restarts else PhaseRule.FRESH_ONLY
    return unchecked_tones(union, before, phase, rule), unchecked_tones(union, after)


def _own_phases(tones: Tones) -> Floats:
    return narahashi(tones.frequency) if tones.phase is None else tones.phase
