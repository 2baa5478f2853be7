"""What a bench file says beyond the instruments."""

from dataclasses import dataclass, field
from pathlib import Path

from aodlab.hardware.realtime import RealTime


@dataclass(frozen=True)
class BenchOptions:
    description: str = ""  # the file's text, or the call that made a simulated bench
    path: Path | None = None  # of the file
    as_file: str = ""  # for a simulated bench that has none, the text of one like it
    simulated: bool = False
    seed: int | None = None
    backend: str = "auto"
    threads: int | None = None
    realtime: RealTime = field(default_factory=RealTime)
