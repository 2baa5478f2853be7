"""How the panels change the light."""

from aodlab._units import us
from aodlab.engine import Engine
from aodlab.patterns import editing
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence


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
    ends = (present, target) if present.raw == target.raw else (as_raw(engine, present), as_raw(engine, target))
    arrived = Sequence.start(target.with_phases(None))
    last = arrived.hold(1 * us) if target.x.phase is None else arrived.steer(target)
    engine.submit(Glide._of(target, (*editing.glide(*ends), *last)))
