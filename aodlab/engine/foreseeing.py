"""The samples that a sequence would give, without playing it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from aodlab.base.types import Samples
from aodlab.core import _native
from aodlab.engine.engine import Engine
from aodlab.engine.opening import setting_for
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.tones import Segment, Tones, tones_at
from aodlab.synthesis import backends

Recording = Callable[[int, int], Samples]  # from the first sample and their number


@contextmanager
def foreseen(engine: Engine, sequence: Sequence, lead: int) -> Iterator[Recording]:
    """Refuses what the engine would. The first pattern is held for `lead` samples before sample 0, and the last for
    ever. The phases are those that the sequence takes from darkness, whatever is playing."""
    setting = setting_for(engine.bench, engine.calibration)
    program = setting.prepare(sequence).program
    first = next((segment for segment in sequence if segment.duration), sequence[-1])
    seconds = lead / setting.rate
    earlier = []
    for tones, entry in zip(first.axes, _native.Sounding().entries(program, 1)[0], strict=False):
        start = tones_at(tones, 0)
        turns = np.array(entry.phase) - start.frequency * seconds % 1
        earlier.append(Tones(start.frequency, start.efficiency, 2 * np.pi * turns))
    before = setting.prepare(Sequence([Segment(seconds, *earlier, raw=first.raw)])).program

    block = backends.offline_block(engine.backend)
    with backends.borrowed(engine.backend, None, setting.band, setting.rate) as synthesiser:

        def recording(start: int, count: int) -> Samples:
            out = np.empty((count, len(first.axes)), np.int16)
            early = min(count, max(0, -start))
            if early:
                synthesiser.render(before, setting.model, lead + start, block, out[:early])
            if early < count:
                synthesiser.render(program, setting.model, start + early, block, out[early:])
            return out

        yield recording
