"""Whether atoms survive a sequence, simulated from the card's samples; and finding them in a camera's frame."""

from aodlab.atoms.detector import Detector
from aodlab.atoms.moves import shortest_move
from aodlab.atoms.trajectories import follow
from aodlab.atoms.trap import Trap

__all__ = ["Detector", "Trap", "follow", "shortest_move"]
