"""Real-time multitone control of acousto-optic deflectors.

Describe spots of light with a ``Pattern``, and how they change with a ``Sequence``. An ``Engine`` plays both on the
instruments of a ``Bench``, and uses a ``Calibration`` to give each spot the light that was asked for. Without hardware,
the bench is simulated.

All values are floats in SI units. ``MHz``, ``kHz``, ``ms``, ``us``, ``ns`` and ``um`` are multipliers, as in
``200 * us``.
"""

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
    # Patterns and the remote client work without the native core. These names raise an error only when they are used.
    Bench = core.MissingCorePlaceholder("Bench")
    Engine = core.MissingCorePlaceholder("Engine")
    render = core.MissingCorePlaceholder("render")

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
