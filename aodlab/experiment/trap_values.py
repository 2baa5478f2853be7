"""The trap that an experiment stores, and how it becomes a Trap for one sequence."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING

from aodlab import core
from aodlab.base.errors import AodlabError
from aodlab.patterns.sequence import Sequence, start_pattern

if TYPE_CHECKING:
    from aodlab.atoms import Trap

# These are the arguments of Trap in SI units, for ⁸⁷Rb. The efficiency is missing because it comes from the sequence.
DEFAULT_TRAP_VALUES = MappingProxyType(
    {"mass": 1.44316e-25, "depth": 1e-3, "temperature": 10e-6, "waist": 1e-6, "wavelength": 800e-9, "transit": 2.518e-6}
)


def trap_for(sequence: Sequence, values: Mapping[str, float]) -> "Trap":
    """Return the trap whose depth is that of the brightest spot at the start, or after a dark start, at any time."""
    core.require("Trap")
    from aodlab.atoms import Trap
    from aodlab.atoms.trajectories import max_spot_efficiency

    start = Sequence.start(start_pattern(sequence)).hold(1e-6)
    efficiency = max_spot_efficiency(start) or max_spot_efficiency(sequence)
    if not efficiency:
        raise AodlabError("The sequence has no light.")
    return Trap(efficiency=min(1.0, efficiency), **values)
