"""Plans lead-ins, so that whether a request clips does not depend on what played before it.

Tones that stay lit keep their phases, and those phases may not suit the new request. If the request would clip for
that reason, a lead-in plays first. It has only the kept tones, and steers them to the phases that the request would
have given them when starting from darkness.

A lead-in also takes the kept tones smoothly to the request's balance. A sudden change would make their spots flash,
since the beam would see the old and the new sound together in both AODs.
"""

from typing import NamedTuple

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.base.units import us
from aodlab.core import _native
from aodlab.patterns import crossfade
from aodlab.patterns.balance import BALANCE_STEPS, constant_balance, rounded_balance
from aodlab.patterns.crossfade import Fade
from aodlab.patterns.packing import BALANCE, segment_at, unpack
from aodlab.patterns.pattern import Pattern, has_phases
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.tones import Segment, Tones, tones_at, unchecked_tones
from aodlab.synthesis.clipping_predictor import ClippingPredictor
from aodlab.synthesis.config import CheckedProgram, SynthesisConfig

_MAX_REMAINING_CLIPPING = 0.25  # A lead-in is used only if it leaves at most this fraction of the clipping.
_REBALANCING_TIME = 200 * us


class LeadInPlan(NamedTuple):
    """The lead-in to put before a request, if any, and the fraction of sample values that will still clip."""

    lead_in: Sequence | None
    clipped_fraction: float


def plan_lead_in(before: _native.ToneState, checked: CheckedProgram, predictor: ClippingPredictor) -> LeadInPlan:
    """Decide whether a program that follows the tone state `before` should have a lead-in."""
    rebalancing = _build_rebalancing(before, checked, predictor.config)
    if rebalancing is None:
        return _plan_steering(before, checked, predictor)
    rebalanced = before.after(predictor.config.prepare(rebalancing).program)
    steering, clipped_fraction = _plan_steering(rebalanced, checked, predictor)
    return LeadInPlan(rebalancing + (steering or ()), clipped_fraction)


def changes_balance(before: _native.ToneState, checked: CheckedProgram) -> bool:
    """Return whether the program starts with another balance than the tones before it have."""
    start_steps, _ = checked.packed.layout[_first_timed_index(checked), BALANCE].tolist()
    return bool(rounded_balance(before.balance) != start_steps / BALANCE_STEPS)


def _first_timed_index(checked: CheckedProgram) -> int:
    return int((checked.packed.durations > 0).argmax())


def _build_rebalancing(before: _native.ToneState, checked: CheckedProgram, config: SynthesisConfig) -> Sequence | None:
    """Return a segment that takes the spots that stay lit to the program's balance, or None if none is needed."""
    is_dark = not any(before.level(0))
    if before.raw or is_dark or not changes_balance(before, checked):
        return None
    first = segment_at(checked.packed, _first_timed_index(checked))
    start_tones, levels = _kept_tones(before, checked, first)
    if first.raw or not all(level.any() for level in levels):
        return None
    axes = [
        unchecked_tones(tones.frequency[level > 0], level[level > 0])
        for tones, level in zip(start_tones, levels, strict=True)
    ]
    rebalancing = Sequence([Segment(_REBALANCING_TIME, *axes, balance=(before.balance, first.balance[0]))])
    try:
        config.prepare(rebalancing)
    except AodlabError:  # The request itself can play, so it must not be refused for the sake of its lead-in.
        return None
    return rebalancing


def _plan_steering(before: _native.ToneState, checked: CheckedProgram, predictor: ClippingPredictor) -> LeadInPlan:
    """Decide whether the program needs its kept tones to be steered first."""
    direct = LeadInPlan(None, predictor.estimate_ends(before, checked).clipped)
    if not direct.clipped_fraction:
        return direct
    lead_in = _build_lead_in(before, checked, predictor.config.rate)
    try:
        checked_lead_in = predictor.config.prepare(lead_in)
    except AodlabError:  # A tone on the very edge of the band has no room to be steered.
        return direct
    clipped_afterwards = predictor.estimate_ends(before.after(checked_lead_in.program), checked).clipped
    if clipped_afterwards > _MAX_REMAINING_CLIPPING * direct.clipped_fraction:
        return direct
    clipped_in_lead_in = predictor.estimate_whole(before, checked_lead_in).clipped
    return LeadInPlan(lead_in, max(clipped_afterwards, clipped_in_lead_in))


def _kept_tones(before: _native.ToneState, checked: CheckedProgram, first: Segment) -> tuple[list[Tones], list[Floats]]:
    """Return the tones with which the program starts, and levels at which only the kept ones are lit."""
    start_tones = [tones_at(tones, 0) for tones in first.axes]
    entries = before.entries(checked.program, 1)[0]
    fades = []
    for axis, tones in enumerate(start_tones):
        kept = np.array(entries[axis].kept, bool)
        old_indices = np.array(entries[axis].source, int)[kept]
        old_level = np.zeros(len(tones))
        old_level[kept] = np.pad(before.level(axis), (0, len(before.absent_phase(axis))))[old_indices]
        fades.append(Fade(old_level, np.where(old_level > 0, tones.efficiency, 0.0)))
    # Efficiencies and power fractions cannot be compared, so the new levels are used if only one side is raw.
    levels = common_levels(fades, first.raw) if before.raw == first.raw else [fade.end for fade in fades]
    return start_tones, levels


def _build_lead_in(before: _native.ToneState, checked: CheckedProgram, rate: float) -> Sequence:
    """Return a segment that steers the kept tones to the phases with which the program would start from darkness."""
    first = segment_at(checked.packed, _first_timed_index(checked))
    start_tones, levels = _kept_tones(before, checked, first)
    entries_from_darkness = _native.ToneState().entries(checked.program, 1)[0]
    axes = [
        unchecked_tones(tones.frequency, level, 2 * np.pi * np.array(entry.phase))
        for tones, level, entry in zip(start_tones, levels, entries_from_darkness, strict=False)
    ]
    # Raw axes are driven independently. With the model, no tone is driven unless every axis has a lit one.
    axis_is_lit = [level.any() for level in levels]
    keeps_any_tone = any(axis_is_lit) if first.raw else all(axis_is_lit)
    if not keeps_any_tone:
        # One dark sample lets a tone of a new frequency start with a new phase. A tone that has only just gone dark
        # must stay so until its phase is forgotten.
        any_returns = any(any(entry.kept) for entry in before.entries(checked.program, 1)[0])
        dark_time = _native.PHASE_MEMORY if any_returns else 0.0
        return Sequence([Segment(dark_time + 1 / rate, *axes, raw=first.raw)])
    return Sequence(
        [Segment(_native.STEERING_TIME, *axes, raw=first.raw, steer=True, balance=constant_balance(first.balance[0]))]
    )


def common_levels(fades: list[Fade], raw: bool) -> list[Floats]:
    """Return the lower of each tone's two levels, with one array for each axis.

    If those levels would disturb a spot that is the same at both ends, the tones that are lit at the start get their
    end levels instead.
    """
    if len(fades) == 2 and not raw:
        x, y = crossfade.balance_fades(*fades)
        if crossfade.overshoots(x, y):
            return [np.where(fade.start > 0, fade.end, 0.0) for fade in (x, y)]
        fades = [x, y]
    return [np.minimum(fade.start, fade.end) for fade in fades]


def prepare_show(
    before: _native.ToneState | None, pattern: Pattern, scale: bool, predictor: ClippingPredictor
) -> tuple[CheckedProgram, float]:
    """Return the program that shows a pattern, and the fraction of its sample values that will clip.

    `before` is the tone state that the pattern will follow, or None if that is unknown. In that case there is no
    lead-in, and the player steers the hold if it turns out to clip.
    """
    config = predictor.config
    checked = config.prepare(config.single_sample(pattern), scale, still=True)
    if before is None:
        return checked, predictor.estimate_from_darkness(checked).clipped
    lead_in, clipped_fraction = plan_lead_in(before, checked, predictor)
    if lead_in is not None:
        segments = (*lead_in, *unpack(checked.packed))
        return config.prepare(Sequence(segments))._replace(scale=checked.scale), clipped_fraction
    if pattern.trim and has_phases(pattern):
        # The request is lengthened, so that its ticket lasts until the tones have the phases that the trim needs.
        lengthened = config.prepare(Sequence.start(pattern).hold(_native.STEERING_TIME), scale, still=True)
        if any(entry.steering_samples for entry in before.entries(lengthened.program, 1)[0]):
            return lengthened, predictor.estimate_whole(before, lengthened).clipped
    return checked, clipped_fraction
