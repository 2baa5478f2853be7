"""Whether what is playing can go on under another calibration."""

from aodlab.base.errors import AodlabError
from aodlab.core import _native
from aodlab.engine.glide_planner import held_pattern
from aodlab.engine.player import Player
from aodlab.patterns.sequence import store_of
from aodlab.synthesis import refusals
from aodlab.synthesis.config import SynthesisConfig, native_program


def check_swap(player: Player, old: SynthesisConfig, new: SynthesisConfig) -> None:
    """Only what has yet to play counts."""
    programs = player.remaining()
    if not programs and (held := held_pattern(player.final_state(), old.axes)):
        programs = [(native_program(store_of(old.single_sample(held)).packed, old.rate, None), 0)]
    for program, first in programs:
        if problem := _problem(program, first, old, new):
            raise AodlabError(
                f"The calibration was not applied, because of what is playing or queued. {problem} "
                "Dim or blank it first."
            )


def _problem(program: _native.Program, first: int, old: SynthesisConfig, new: SynthesisConfig) -> str:
    assert new.calibration is not None
    if old.calibration is not None and old.calibration.axes != new.calibration.axes and program.uses_model(first):
        return f"It is for {old.calibration.axes} axes, and the new calibration has {new.calibration.axes}."
    refusal, _ = program.check(new.model, new.limits, first)
    return refusals.describe_for_playing(refusal, new) if refusal else ""
