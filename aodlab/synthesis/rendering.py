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
from aodlab.patterns.packing import samples_in
from aodlab.patterns.sequence import Sequence, as_sequence
from aodlab.patterns.tones import Segment
from aodlab.synthesis import backends, reference
from aodlab.synthesis.prepare import Setting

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
    setting = _setting(calibration, positive("sample_rate", sample_rate, MAX_RATE))
    prepared = setting.prepare(sequence)
    count = length(sequence, setting.rate, MAX_REFERENCE_SAMPLES if backend == "reference" else MAX_SAMPLES)
    if backend == "reference":
        exact = np.rint(reference.waveform(sequence, calibration.model if calibration else None, setting.rate))
        out = np.clip(exact, -_native.FULL_SCALE, _native.FULL_SCALE).astype(np.int16)
        clipped = int((out != exact).sum())
    else:
        out = np.empty((count, prepared.packed.axes), np.int16)
        band = calibration.band if calibration else setting.band
        name = backends.resolve(backend)
        try:
            with backends.borrowed(name, threads, band, setting.rate) as synthesiser:
                clipped = synthesiser.render(prepared.program, setting.model, 0, backends.offline_block(name), out)
        except RuntimeError as error:
            raise AodlabError(f"Rendering stopped: {error}") from None
    if clipped:
        warn(clipping(clipped))
    return out


@lru_cache(maxsize=4)
def _setting(calibration: Calibration | None, rate: float) -> Setting:
    """Kept, with the model's tables and what has passed the checks, for the next call."""
    return Setting(calibration, rate)


def length(sequence: Sequence, rate: float, limit: float = MAX_SAMPLES) -> int:
    """A sequence's samples, refused above `limit`."""
    count = samples_in(sequence.chain.packed, rate)
    if count > limit:
        raise AodlabError(
            f"That is {count:,} samples ({time_text(count / rate)}); the limit is {limit:,} "
            f"({time_text(limit / rate)})."
        )
    return count


def clipping(count: int) -> str:
    return f"{count:,} samples were clipped at the card's full scale. Ask for less light, or choose better phases."
