"""Simulation of atoms in the light of the card's samples, and detection of atoms in a camera's frame."""

from aodlab.atoms.closed_loop import ClosedLoop
from aodlab.atoms.detector import Detector
from aodlab.atoms.move_duration import shortest_move
from aodlab.atoms.parameter_scan import scan
from aodlab.atoms.simulated_camera import SimulatedAtomCamera
from aodlab.atoms.trajectories import follow
from aodlab.atoms.trap import Trap

__all__ = ["ClosedLoop", "Detector", "SimulatedAtomCamera", "Trap", "follow", "scan", "shortest_move"]
