"""The closed loop, which detects the atoms in each triggered frame, plans their moves, and plays them."""

from aodlab.atoms.closed_loop.loop import ClosedLoop, closed_loop_of
from aodlab.atoms.closed_loop.shot import Shot

__all__ = ["ClosedLoop", "Shot", "closed_loop_of"]
