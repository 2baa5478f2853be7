"""The record of one shot of the closed loop."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from aodlab.base.types import Floats

UNKNOWN = -1  # This stands for a site's occupancy or a count where there was no frame or no plan.

DONE = "done"
TOO_FEW_ATOMS = "too few atoms"
BAD_FRAME = "bad frame"
LATE = "late"
BUSY = "busy"
PAUSED = "paused"
REFUSED = "refused"
INTERRUPTED = "interrupted"
STATUSES = (DONE, TOO_FEW_ATOMS, BAD_FRAME, LATE, BUSY, PAUSED, REFUSED, INTERRUPTED)


@dataclass(eq=False, repr=False)
class Shot:
    """What the closed loop saw and did in one shot.

    Attributes
    ----------
    index : int
        The shot's number, counted from 0.
    time : float
        When its first frame arrived, in seconds since 1970 (UTC).
    status : str
        ``"done"``, or the first thing that went wrong: ``"too few atoms"``, ``"bad frame"``, ``"late"``, ``"busy"``,
        ``"paused"``, ``"refused"`` or ``"interrupted"``. The manual's page on rearrangement explains them.
    message : str
        The reason for that status, or a warning that the engine gave. It is usually empty.
    occupancy : numpy.ndarray
        What each frame showed, indexed [frame, y, x]: 1 for an atom, 0 for none, and -1 if the frame was not read.
    planned : numpy.ndarray
        The occupancy that each round's plan leads to, indexed [round, y, x]. It is -1 if there was no plan.
    moves, missing : numpy.ndarray
        For each round, the number of moves of single atoms, and the number of atoms that the target lacks. They are -1
        if there was no plan.
    duration : numpy.ndarray
        The length of each round's sequence in seconds, or NaN if none was queued.
    reaction : numpy.ndarray
        The seconds from the arrival of each round's frame until its sequence was queued, or NaN if none was.
    filling : float
        The fraction of the target that the frame after the last round shows filled, or NaN if there is no such frame.
    planned_filling : float
        The fraction of the target that the last plan fills if no atom is lost, or NaN if there was no plan.
    """

    index: int
    time: float
    status: str
    message: str
    occupancy: NDArray[np.int8]
    planned: NDArray[np.int8]
    moves: NDArray[np.int32]
    missing: NDArray[np.int32]
    duration: Floats
    reaction: Floats
    filling: float
    planned_filling: float

    def __repr__(self) -> str:
        filling = "" if math.isnan(self.filling) else f", {100 * self.filling:.3g} % filled"
        return f"<Shot {self.index}: {self.status}{filling}>"


@dataclass(frozen=True)
class ShotLayout:
    """The sizes of a shot's arrays."""

    frames: int
    rounds: int
    shape: tuple[int, int]

    @classmethod
    def from_json(cls, frames: int, rounds: int, shape: list[int]) -> Self:
        rows, columns = shape
        return cls(int(frames), int(rounds), (int(rows), int(columns)))

    def new_shot(self, index: int, time: float) -> Shot:
        """Return a shot in which nothing has been seen or done yet."""
        return Shot(
            index=index,
            time=time,
            status=DONE,
            message="",
            occupancy=np.full((self.frames, *self.shape), UNKNOWN, np.int8),
            planned=np.full((self.rounds, *self.shape), UNKNOWN, np.int8),
            moves=np.full(self.rounds, UNKNOWN, np.int32),
            missing=np.full(self.rounds, UNKNOWN, np.int32),
            duration=np.full(self.rounds, math.nan),
            reaction=np.full(self.rounds, math.nan),
            filling=math.nan,
            planned_filling=math.nan,
        )
