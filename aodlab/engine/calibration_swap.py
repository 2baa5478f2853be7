"""The check that what is playing can continue under a new calibration."""

from aodlab.base.errors import AodlabError
from aodlab.core import _native
from aodlab.engine.glide_planner import held_pattern
from aodlab.engine.player import Player
from aodlab.patterns.sequence import store_of
from aodlab.synthesis import refusals
from aodlab.synthesis.config import SynthesisConfig, native_program


def check_swap(player: Player, old: SynthesisConfig, new: SynthesisConfig) -> None:
    """Raise if the new calibration would refuse a segment that has yet to play, or the pattern that is being held."""
    programs = player.remaining()
    if not programs and (held := held_pattern(player.final_state(), old.axes)):
        packed = store_of(old.single_sample(held)).packed
        programs = [(native_program(packed, old.rate, None), 0)]
    for program, first_segment in programs:
        if problem := _find_problem(program, first_segment, old, new):
            raise AodlabError(
                f"The calibration was not applied, because of what is playing or queued. {problem} "
                "Dim or blank it first."
            )


def _find_problem(program: _native.Program, first_segment: int, old: SynthesisConfig, new: SynthesisConfig) -> str:
    """Return why the new calibration refuses a program from this segment on, or an empty string if it does not."""
    assert new.calibration is not None
    if (
        old.calibration is not None
        and old.calibration.axes != new.calibration.axes
        and program.uses_model(first_segment)
    ):
        return f"It is for {old.calibration.axes} axes, and the new calibration has {new.calibration.axes}."
    refusal, _ = program.check(new.model, new.limits, first_segment)
    return refusals.describe_for_playing(refusal, new) if refusal else ""
