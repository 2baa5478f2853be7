"""How a request joins what is playing, so that its clipping does not depend on what came before.

Tones that play on keep their phases, and those may not suit the new pattern. If it would clip because of that, a
lead-in comes first: only the kept tones, steered to the phases that the request would have had from darkness.
"""

from typing import NamedTuple

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.core import _native
from aodlab.patterns import crossfade
from aodlab.patterns.crossfade import Fade
from aodlab.patterns.packing import segment_at, unpack
from aodlab.patterns.pattern import Pattern, has_phases
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.tones import Segment, tones_at, unchecked_tones
from aodlab.synthesis.clipping_predictor import ClippingPredictor
from aodlab.synthesis.config import CheckedProgram

_WORTHWHILE = 0.25  # of the clipping may be left by a lead-in


class Join(NamedTuple):
    lead_in: Sequence | None
    clipped: float  # the share of the values that will clip even so


def join(before: _native.ToneState, checked: CheckedProgram, predictor: ClippingPredictor) -> Join:
    direct = Join(None, predictor.estimate_ends(before, checked).clipped)
    if not direct.clipped:
        return direct
    lead_in = _lead_in(before, checked, predictor.config.rate)
    try:
        leading = predictor.config.prepare(lead_in)
    except AodlabError:  # a tone on the band's very edge has no room to be steered
        return direct
    afterwards = predictor.estimate_ends(before.after(leading.program), checked).clipped
    if afterwards > _WORTHWHILE * direct.clipped:
        return direct
    return Join(lead_in, max(afterwards, predictor.estimate_whole(before, leading).clipped))


def _lead_in(before: _native.ToneState, checked: CheckedProgram, rate: float) -> Sequence:
    packed = checked.packed
    first = segment_at(packed, int((packed.durations > 0).argmax()))
    start = [tones_at(tones, 0) for tones in first.axes]
    entries = before.entries(checked.program, 1)[0]
    fades = []
    for axis, tones in enumerate(start):
        kept = np.array(entries[axis].kept, bool)
        old = np.zeros(len(tones))
        old[kept] = np.array(before.level(axis))[np.array(entries[axis].source, int)[kept]]
        fades.append(Fade(old, tones.efficiency * kept))
    levels = common_levels(fades, first.raw) if before.raw == first.raw else [fade.end for fade in fades]
    from_darkness = _native.ToneState().entries(checked.program, 1)[0]
    axes = [
        unchecked_tones(tones.frequency, level, 2 * np.pi * np.array(entry.phase))
        for tones, level, entry in zip(start, levels, from_darkness, strict=False)
    ]
    lit = [level.any() for level in levels]
    if not (any(lit) if first.raw else all(lit)):  # nothing is kept, so one dark sample frees every phase
        return Sequence([Segment(1 / rate, *axes, raw=first.raw)])
    return Sequence([Segment(_native.STEERING_TIME, *axes, raw=first.raw, steer=True)])


def common_levels(fades: list[Fade], raw: bool) -> list[Floats]:
    """Each tone as dim as it is at either end, as far as that leaves alone the spots that do not change."""
    if len(fades) == 2 and not raw:
        x, y = crossfade.equalise_fades(*fades)
        if crossfade.overshoots(x, y):
            return [fade.end * (fade.start > 0) for fade in (x, y)]
        fades = [x, y]
    return [np.minimum(*fade) for fade in fades]


def to_show(
    before: _native.ToneState | None, pattern: Pattern, scale: bool, predictor: ClippingPredictor
) -> tuple[CheckedProgram, float]:
    """The program that shows a pattern, and the share of its values that will clip.

    `before` is None if there is no telling what it will cut in on. The loop then steers the hold, should it clip.
    """
    config = predictor.config
    checked = config.prepare(config.single_sample(pattern), scale, still=True)
    if before is None:
        return checked, predictor.estimate_from_darkness(checked).clipped
    lead_in, clipped = join(before, checked, predictor)
    if lead_in is not None:
        segments = (*lead_in, *unpack(checked.packed))
        return config.prepare(Sequence(segments))._replace(scale=checked.scale), clipped
    if pattern.trim and has_phases(pattern):
        # The ticket is to last until the tones have the phases that the trim was made for.
        longer = config.prepare(Sequence.start(pattern).hold(_native.STEERING_TIME), scale, still=True)
        if any(entry.steering_samples for entry in before.entries(longer.program, 1)[0]):
            return longer, predictor.estimate_whole(before, longer).clipped
    return checked, clipped
