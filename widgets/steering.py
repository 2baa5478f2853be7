"""How the panels change the light."""

import numpy as np

from aodlab._units import us
from aodlab.engine import Engine
from aodlab.patterns import editing
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.tones import Segment

_RANDOM_CREST = 4.0


class Glide(Sequence):
    """A sequence that a panel made to get somewhere, which the sequence panel does not take up."""


def as_raw(engine: Engine, pattern: Pattern) -> Pattern:
    return pattern if pattern.raw or engine.calibration is None else pattern._as_raw(engine.calibration.drive(pattern))


def glide_to(engine: Engine, target: Pattern) -> None:
    """Glide from the held pattern, or fade in from darkness; then steer to the target's phases, if it has any."""
    engine._setting.prepare(Sequence.start(target).hold(1 * us), still=True)  # so that a refusal speaks of the target
    present, busy = engine.pattern, engine._latest is not None and engine._latest.state < 2
    if (
        engine.stats.waiting
        or engine._repeating
        or (busy and isinstance(engine._asked, Sequence) and engine._asked.duration > 0.05)
    ):
        engine.blank()  # there is no telling where that sequence has got to
        present = None
    if present is None or len(present._axes) != len(target._axes):
        engine.submit(Glide._of(target, tuple(Sequence.start(target.scaled(0)).ramp(target, editing.GLIDE))))
        return
    start, end = (present, target) if present.raw == target.raw else (as_raw(engine, present), as_raw(engine, target))
    segments: list[Segment] = []
    factor = _headroom(engine, start, end) if _reshuffles(present, target) else 1.0
    if factor < 1:
        segments += editing.glide(start, start.scaled(factor))
    segments += editing.glide(start.scaled(factor), end.scaled(factor))
    if target.x.phase is not None:
        segments += Sequence.start(end.scaled(factor).with_phases(None)).steer(target)
    if factor < 1:
        segments += editing.glide(end.scaled(factor), end)
    engine.submit(Glide._of(target, (*segments, *Sequence.start(target.with_phases(None)).hold(1 * us))))


def _reshuffles(present: Pattern, target: Pattern) -> bool:
    """Whether the phases are as good as random somewhere on the way."""
    before = present.with_phases("narahashi") if present.x.phase is None else present
    return present._shape != target._shape or any(
        new.phase is not None and old.phase is not None and not np.allclose(old.phase, new.phase)
        for old, new in zip(before._axes, target._axes, strict=True)
    )


def _headroom(engine: Engine, *patterns: Pattern) -> float:
    """How far to dim so that random phases do not clip."""
    for factor in 0.8 ** np.arange(20):
        powers = [t.efficiency for pattern in patterns for t in as_raw(engine, pattern.scaled(factor))._axes]
        if all(min(_RANDOM_CREST * np.sqrt(p.sum() / 2), 1.42 * np.sqrt(p).sum()) < 1 for p in powers):
            break
    return float(factor)
