"""Real-time multitone control of acousto-optic deflectors. Values are SI floats."""

from typing import TYPE_CHECKING

from aodlab import core
from aodlab.base.errors import AodlabError, AodlabWarning, StreamError
from aodlab.base.units import MHz, kHz, ms, ns, um, us
from aodlab.calibration.calibration import Calibration
from aodlab.calibration.files.reader import read_samples
from aodlab.calibration.fitting import fit
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.tones import Segment, Tones

if TYPE_CHECKING or core.IS_BUILT:
    from aodlab.bench import Bench
    from aodlab.engine import Engine
    from aodlab.synthesis.rendering import render
else:
    Bench, Engine, render = map(core.Absent, ("Bench", "Engine", "render"))

__all__ = [
    "AodlabError",
    "AodlabWarning",
    "Bench",
    "Calibration",
    "Engine",
    "MHz",
    "Pattern",
    "Segment",
    "Sequence",
    "StreamError",
    "Tones",
    "fit",
    "kHz",
    "ms",
    "ns",
    "read_samples",
    "render",
    "um",
    "us",
]
