"""Whether what is playing can go on under another calibration."""

from aodlab.base.errors import AodlabError
from aodlab.core import _native
from aodlab.engine.gliding import held_pattern
from aodlab.engine.player import Player
from aodlab.synthesis import refusals
from aodlab.synthesis.prepare import Setting, native_program


def check_swap(player: Player, old: Setting, new: Setting) -> None:
    """Only what has yet to play counts."""
    programs = player.remaining()
    if not programs and (held := held_pattern(player.forecast(), old.axes)):
        programs = [(native_program(old.instant(held).chain.packed, old.rate, None), 0)]
    for program, first in programs:
        if problem := _problem(program, first, old, new):
            raise AodlabError(
                f"The calibration was not applied, because of what is playing or queued. {problem} "
                "Dim or blank it first."
            )


def _problem(program: _native.Program, first: int, old: Setting, new: Setting) -> str:
    assert new.calibration is not None
    if old.calibration is not None and old.calibration.axes != new.calibration.axes and program.uses_model(first):
        return f"It is for {old.calibration.axes} axes, and the new calibration has {new.calibration.axes}."
    refusal, _ = program.check(new.model, new.limits, first)
    return refusals.of_what_plays(refusal, new) if refusal else ""
