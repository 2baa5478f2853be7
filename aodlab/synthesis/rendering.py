"""Samples without a card."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from aodlab.base.arguments import instance, positive
from aodlab.base.errors import AodlabError, warn
from aodlab.base.types import Samples
from aodlab.base.units import time_text
from aodlab.calibration.calibration import Calibration
from aodlab.core import _native
from aodlab.patterns.packing import count_samples
from aodlab.patterns.sequence import Sequence, as_sequence, store_of
from aodlab.patterns.tones import Segment
from aodlab.synthesis import backends, reference
from aodlab.synthesis.config import SynthesisConfig

MAX_SAMPLES = 2**28
MAX_REFERENCE_SAMPLES = 2**25
MAX_RATE = 1e11


def render(
    segments: Iterable[Segment],
    calibration: Calibration | None,
    *,
    sample_rate: float = 700e6,
    backend: str = "auto",
    threads: int | None = None,
) -> Samples:
    """The waveform as int16 with the shape (samples, axes), from the same kernels that stream.

    `backend` is "auto", "cpu", "cuda", "reference", "per-sample", or one CPU build: "avx512", "avx2", "baseline".
    A trigger wait lasts for its duration. Raw segments need no calibration.
    """
    sequence = as_sequence(segments)
    if calibration is not None:
        instance("calibration", calibration, Calibration)
    config = _setting(calibration, positive("sample_rate", sample_rate, MAX_RATE))
    checked = config.prepare(sequence)
    count = sample_count(sequence, config.rate, MAX_REFERENCE_SAMPLES if backend == "reference" else MAX_SAMPLES)
    if backend == "reference":
        exact = np.rint(reference.waveform(sequence, calibration.model if calibration else None, config.rate))
        out = np.clip(exact, -_native.FULL_SCALE, _native.FULL_SCALE).astype(np.int16)
        clipped = int((out != exact).sum())
    else:
        out = np.empty((count, checked.packed.axes), np.int16)
        band = calibration.band if calibration else config.band
        name = backends.resolve(backend)
        try:
            with backends.borrow_synthesiser(name, threads, band, config.rate) as synthesiser:
                clipped = synthesiser.render(checked.program, config.model, 0, backends.offline_block(name), out)
        except RuntimeError as error:
            raise AodlabError(f"Rendering stopped: {error}") from None
    if clipped:
        warn(clipping_message(clipped))
    return out


@lru_cache(maxsize=4)
def _setting(calibration: Calibration | None, rate: float) -> SynthesisConfig:
    """Kept, with the model's tables and what has passed the checks, for the next call."""
    return SynthesisConfig(calibration, rate)


def sample_count(sequence: Sequence, rate: float, limit: float = MAX_SAMPLES) -> int:
    """A sequence's samples, refused above `limit`."""
    count = count_samples(store_of(sequence).packed, rate)
    if count > limit:
        raise AodlabError(
            f"That is {count:,} samples ({time_text(count / rate)}); the limit is {limit:,} "
            f"({time_text(limit / rate)})."
        )
    return count


def clipping_message(count: int) -> str:
    return f"{count:,} samples were clipped at the card's full scale. Ask for less light, or choose better phases."
