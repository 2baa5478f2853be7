"""Renders any part of a sequence with an engine's settings, without playing it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from aodlab.base.types import Samples
from aodlab.core import _native
from aodlab.engine.engine import Engine
from aodlab.engine.factory import config_for
from aodlab.patterns.balance import constant_balance
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.tones import Segment, Tones, tones_at
from aodlab.synthesis import backends

# A reader takes the index of the first sample and the number of samples, and returns those samples.
SampleReader = Callable[[int, int], Samples]


@contextmanager
def offline_renderer(
    engine: Engine, sequence: Sequence, lead: int, threads: int | None = None
) -> Iterator[SampleReader]:
    """Check a sequence as the engine would, and yield a function that renders any range of its samples.

    The sequence starts at sample 0. Its first pattern is held for `lead` samples before that, and its last pattern is
    held for ever. The phases are those with which the sequence starts from darkness, whatever the engine is playing.
    With `threads`, that many CPU threads render, even for an engine on the GPU, which only one caller can borrow.
    """
    config = config_for(engine.bench, engine.calibration)
    program = config.prepare(sequence).program
    first = next((segment for segment in sequence if segment.duration), sequence[-1])
    # A sequence that begins with a release starts in the dark, after a jump to the pattern that it releases.
    is_release = not any(tones.efficiency.any() for tones in first.axes)
    if is_release and list(map(len, first.axes)) == list(map(len, sequence[0].axes)):
        first = sequence[0]

    # The hold before the sequence starts with its phases wound back, so that it joins sample 0 without a step.
    lead_seconds = lead / config.rate
    lead_tones = []
    for tones, entry in zip(first.axes, _native.ToneState().entries(program, 1)[0], strict=False):
        start = tones_at(tones, 0)
        turns = np.array(entry.phase) - (start.frequency * lead_seconds) % 1
        lead_tones.append(Tones(start.frequency, start.efficiency, 2 * np.pi * turns))
    lead_segment = Segment(lead_seconds, *lead_tones, raw=first.raw, balance=constant_balance(first.balance[0]))
    lead_program = config.prepare(Sequence([lead_segment])).program
    before = _native.ToneState().after(lead_program, lead)

    backend = backends.resolve("cpu") if threads and engine.backend == "cuda" else engine.backend
    block_samples = backends.offline_block(backend)
    with backends.borrow_synthesiser(backend, threads, config.band, config.rate) as synthesiser:

        def read_samples(start: int, count: int) -> Samples:
            samples = np.empty((count, len(first.axes)), np.int16)
            lead_count = min(count, max(0, -start))  # how many of them lie before sample 0
            if lead_count:
                synthesiser.render(lead_program, config.model, lead + start, block_samples, samples[:lead_count])
            if lead_count < count:
                synthesiser.render(
                    program, config.model, start + lead_count, block_samples, samples[lead_count:], before
                )
            return samples

        yield read_samples
