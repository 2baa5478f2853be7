"""The alignment of the tweezers with an array of static traps."""

from aodlab.procedures.alignment.procedure import align
from aodlab.procedures.alignment.result import Alignment

__all__ = ["Alignment", "align"]
