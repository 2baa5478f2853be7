"""The settings of a bench that do not belong to any instrument."""

from dataclasses import dataclass, field
from pathlib import Path

from aodlab.hardware.realtime import RealTime


@dataclass(frozen=True)
class BenchOptions:
    """Where a bench came from, and how its engine should synthesise.

    Attributes
    ----------
    description : str
        The text of the bench file, or the call that created a simulated bench.
    path : Path or None
        The bench file, if there is one.
    equivalent_file : str
        For a simulated bench, the text of a bench file that has the same physics.
    simulated : bool
        Whether the bench is simulated.
    seed : int or None
        The seed for a simulated bench's noise.
    backend : str
        The back end that an engine uses unless it is given another.
    threads : int or None
        The number of synthesis threads, or None to let the engine choose.
    realtime : RealTime
        The cores, priority and memory locking of the streaming threads.
    """

    description: str = ""
    path: Path | None = None
    equivalent_file: str = ""
    simulated: bool = False
    seed: int | None = None
    backend: str = "auto"
    threads: int | None = None
    realtime: RealTime = field(default_factory=RealTime)
