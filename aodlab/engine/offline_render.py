"""The samples that a sequence would give, without playing it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from aodlab.base.types import Samples
from aodlab.core import _native
from aodlab.engine.engine import Engine
from aodlab.engine.factory import config_for
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.tones import Segment, Tones, tones_at
from aodlab.synthesis import backends

SampleReader = Callable[[int, int], Samples]  # from the first sample and their number


@contextmanager
def offline_renderer(engine: Engine, sequence: Sequence, lead: int) -> Iterator[SampleReader]:
    """Refuses what the engine would. The first pattern is held for `lead` samples before sample 0, and the last for
    ever. The phases are those that the sequence takes from darkness, whatever is playing."""
    config = config_for(engine.bench, engine.calibration)
    program = config.prepare(sequence).program
    first = next((segment for segment in sequence if segment.duration), sequence[-1])
    seconds = lead / config.rate
    earlier = []
    for tones, entry in zip(first.axes, _native.ToneState().entries(program, 1)[0], strict=False):
        start = tones_at(tones, 0)
        turns = np.array(entry.phase) - start.frequency * seconds % 1
        earlier.append(Tones(start.frequency, start.efficiency, 2 * np.pi * turns))
    before = config.prepare(Sequence([Segment(seconds, *earlier, raw=first.raw)])).program

    block = backends.offline_block(engine.backend)
    with backends.borrow_synthesiser(engine.backend, None, config.band, config.rate) as synthesiser:

        def recording(start: int, count: int) -> Samples:
            out = np.empty((count, len(first.axes)), np.int16)
            early = min(count, max(0, -start))
            if early:
                synthesiser.render(before, config.model, lead + start, block, out[:early])
            if early < count:
                synthesiser.render(program, config.model, start + early, block, out[early:])
            return out

        yield recording
