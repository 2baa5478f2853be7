"""The segments of a move or a ramp, which lead from one set of constant tones to another."""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from aodlab.base.types import Floats
from aodlab.patterns import crossfade
from aodlab.patterns.balance import BalanceRamp, balance_at
from aodlab.patterns.crossfade import Fade
from aodlab.patterns.phases import narahashi
from aodlab.patterns.piecewise import PolynomialPiece, approximate, evaluate_pieces, series_over
from aodlab.patterns.profiles import EXPONENTIAL, PROFILES, ProfilePair, interpolate_series, pieces_per_axis
from aodlab.patterns.tones import (
    SAME_FREQUENCY_TOLERANCE,
    PhaseRule,
    Segment,
    Tones,
    check_tone_count,
    unchecked_segment,
    unchecked_tones,
)

_LEVEL_TOLERANCE = 1e-4  # the relative error of a level that polynomials can only approximate
NO_MATCH = -1


def _fades_between(start: Sequence[Tones], end: Sequence[Tones], raw: bool) -> Sequence[Fade]:
    """Return the start and end levels of each axis, rescaled so that as many tones as possible keep their level."""
    fades = [Fade(before.efficiency, after.efficiency) for before, after in zip(start, end, strict=True)]
    nothing_to_balance = raw or len(fades) == 1 or fades[1].start is fades[1].end
    return fades if nothing_to_balance else crossfade.balance_fades(*fades)


def transition_segments(
    start: Sequence[Tones], end: Sequence[Tones], raw: bool, duration: float, profile: ProfilePair, balance: BalanceRamp
) -> tuple[Segment, ...]:
    """Return the segments that take each tone of `start` to the tone of `end` with the same index.

    The first segment applies the phases of `start`, and the later ones only inherit them. The balance changes
    linearly in time, whatever the profile.
    """
    fades = _fades_between(start, end, raw)
    would_overshoot = len(fades) == 2 and not raw and crossfade.overshoots(*fades)
    profile_name = profile if isinstance(profile, str) else ""

    # In the usual case, frequencies and levels follow one polynomial, and a single segment is enough.
    if profile_name in PROFILES and not would_overshoot:
        series = PROFILES[profile_name]
        axes = []
        for before, after, fade in zip(start, end, fades, strict=True):
            frequency = interpolate_series(before.frequency, after.frequency, series)
            level = interpolate_series(fade.start, fade.end, series)
            axes.append(unchecked_tones(frequency, level, before.phase, before.phase_rule))
        return (unchecked_segment(duration, axes, raw, balance),)

    # Otherwise a new segment begins wherever a piece of a profile or of a level's curve begins.
    profile_pieces = pieces_per_axis("linear" if profile_name == EXPONENTIAL else profile, len(start))
    edges = _edges_of(profile_pieces)
    level_pieces = None
    if profile_name == EXPONENTIAL:
        level_pieces = _approximate_levels(fades, edges, lambda fade, u: crossfade.exponential_levels(fade, u[:, None]))
    elif would_overshoot:
        level_pieces = _approximate_levels(
            fades, edges, lambda fade, u: crossfade.geometric_levels(fade, evaluate_pieces(profile_pieces[0], u))
        )
    if level_pieces:
        edges = _edges_of(level_pieces)

    segments = []
    for u_start, u_end in pairwise(edges):
        axes = []
        for axis, (before, after, fade) in enumerate(zip(start, end, fades, strict=True)):
            progress = series_over(profile_pieces[axis], u_start, u_end)[0]
            level_changes = fade.start is not fade.end
            if level_pieces and level_changes:
                level = series_over(level_pieces[axis], u_start, u_end)
            else:
                level = interpolate_series(fade.start, fade.end, progress)
            if u_end == 1 and level_changes:
                level = _with_exact_end(level, fade.end)
            frequency = interpolate_series(before.frequency, after.frequency, progress)
            rule = before.phase_rule if u_start == 0 else PhaseRule.FRESH_ONLY
            axes.append(unchecked_tones(frequency, level, before.phase, rule))
        piece_balance = (balance_at(balance, u_start), balance_at(balance, u_end))
        segments.append(unchecked_segment(duration * (u_end - u_start), axes, raw, piece_balance))
    return tuple(segments)


def _edges_of(pieces_by_axis: Iterable[list[PolynomialPiece]]) -> list[float]:
    """Return the sorted values of u at which a piece of any axis starts or ends."""
    return sorted({edge for pieces in pieces_by_axis for piece in pieces for edge in (piece.start, piece.end)})


def _approximate_levels(
    fades: Sequence[Fade], edges: list[float], levels_at: Callable[[Fade, Floats], Floats]
) -> list[list[PolynomialPiece]]:
    """Return, for each axis, polynomial pieces that follow `levels_at(fade, u)`."""

    def approximate_axis(fade: Fade) -> list[PolynomialPiece]:
        # A relative tolerance cannot be met at a level of 0, so such tones are judged against their whole change.
        dark_at_an_end = np.minimum(fade.start, fade.end) <= 0
        floor = np.where(dark_at_an_end, np.abs(fade.end - fade.start), 0)
        return approximate(
            lambda u: levels_at(fade, u), lambda exact: _LEVEL_TOLERANCE * np.maximum(exact, floor), edges
        )

    return [approximate_axis(fade) for fade in fades]


def _with_exact_end(series: Floats, end: Floats) -> Floats:
    """Adjust the constant terms so that the series reach `end` exactly. A rounding error could leave a tone lit."""
    return np.column_stack([end - series[:, 1:].sum(axis=1), series[:, 1:]])


def matching_indices(start: Floats, end: Floats) -> NDArray[np.int64]:
    """Return, for each frequency of `end`, the index of the same frequency in `start`, or NO_MATCH.

    No index is used twice.
    """
    indices = np.full(len(end), NO_MATCH)
    unmatched = np.ones(len(start), bool)
    for index, frequency in enumerate(end.tolist()):
        matches = np.flatnonzero(unmatched & (np.abs(start - frequency) <= SAME_FREQUENCY_TOLERANCE))
        if matches.size:
            indices[index] = matches[0]
            unmatched[matches[0]] = False
    return indices


def on_common_frequencies(start: Tones, end: Tones) -> tuple[Tones, Tones]:
    """Extend both sets of tones to the union of their frequencies. The tones that a set gains are dark."""
    if np.array_equal(start.frequency, end.frequency):
        return start, unchecked_tones(start.frequency, end.efficiency)
    index_in_union = matching_indices(start.frequency, end.frequency)
    added = index_in_union == NO_MATCH
    union = np.concatenate([start.frequency, end.frequency[added]])
    check_tone_count(len(union))
    index_in_union[added] = np.arange(len(start), len(union))
    start_level = np.zeros(len(union))
    start_level[: len(start)] = start.efficiency
    end_level = np.zeros(len(union))
    end_level[index_in_union] = end.efficiency
    if not added.any():
        return start, unchecked_tones(start.frequency, end_level)

    # The added tones take the phases that suit the end pattern. The shared tones are labelled with that pattern's
    # phases too, unless the user has asked for them to restart from the phases of `start`.
    restarts = start.phase_rule == PhaseRule.WANTED
    takes_end_phase = added if restarts else np.ones(len(end), bool)
    phase = np.empty(len(union))
    phase[: len(start)] = _phases_or_default(start)
    phase[index_in_union[takes_end_phase]] = _phases_or_default(end)[takes_end_phase]
    rule = PhaseRule.WANTED if restarts else PhaseRule.FRESH_ONLY
    return unchecked_tones(union, start_level, phase, rule), unchecked_tones(union, end_level)


def _phases_or_default(tones: Tones) -> Floats:
    return narahashi(tones.frequency) if tones.phase is None else tones.phase
