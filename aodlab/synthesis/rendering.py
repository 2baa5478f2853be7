"""Renders samples without an engine or a card."""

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
MAX_RATE = 1e11  # samples per second


def render(
    segments: Iterable[Segment],
    calibration: Calibration | None,
    *,
    sample_rate: float = 700e6,
    backend: str = "auto",
    threads: int | None = None,
) -> Samples:
    """Compute the samples of a sequence, with the same kernels that stream them to a card.

    The waveform starts with no tones playing. A trigger wait lasts for its duration, and waits for nothing.

    Parameters
    ----------
    segments : Sequence or iterable of Segment
        What to render.
    calibration : Calibration or None
        The calibration that turns efficiencies into rf powers. It may be None if every segment is raw.
    sample_rate : float
        The sample rate, in samples per second. It must be more than twice the calibration's highest frequency.
    backend : str
        The code that synthesises. "cpu" is the fastest CPU build that this processor can run, and "avx512", "avx2" and
        "baseline" each name one build. "cuda" is the GPU. "auto" takes the GPU if it passes a self-test, and otherwise
        the CPU. "per-sample" is the CPU without its filter bank, and "reference" is the slow definition in float64.
    threads : int, optional
        The number of CPU threads, from 1 to 64. The default is every core if there are at most two, and otherwise all
        but one, up to eight.

    Returns
    -------
    numpy.ndarray
        The int16 samples, with the shape (samples, axes). Full scale is ±32767.

    Raises
    ------
    AodlabError
        If an argument is invalid, a tone leaves the band, the light is out of the AODs' reach, or the back end cannot
        run here. Also if there would be more than 2²⁸ samples, or 2²⁵ with the reference back end.

    Warns
    -----
    AodlabWarning
        If samples were clipped at full scale, or if "auto" found CuPy but could not use the GPU.

    Examples
    --------
    A raw tone with a quarter of the full-scale power has half the full-scale amplitude.

    >>> tone = Pattern(Tones(100 * MHz, 0.25), raw=True)
    >>> samples = render(Sequence.start(tone).hold(10 * us), None)
    >>> samples.shape
    (7000, 1)
    >>> print(f"{np.sqrt(2) * samples.std() / 32767:.3f}")
    0.500
    """
    sequence = as_sequence(segments)
    if calibration is not None:
        instance("calibration", calibration, Calibration)
    config = _cached_config(calibration, positive("sample_rate", sample_rate, MAX_RATE))
    checked = config.prepare(sequence)
    limit = MAX_REFERENCE_SAMPLES if backend == "reference" else MAX_SAMPLES
    count = checked_sample_count(sequence, config.rate, limit)
    if backend == "reference":
        exact = np.rint(reference.waveform(sequence, calibration.model if calibration else None, config.rate))
        samples = np.clip(exact, -_native.FULL_SCALE, _native.FULL_SCALE).astype(np.int16)
        clipped = int((samples != exact).sum())
    else:
        samples = np.empty((count, checked.packed.axes), np.int16)
        band = calibration.band if calibration else config.band
        name = backends.resolve(backend)
        try:
            with backends.borrow_synthesiser(name, threads, band, config.rate) as synthesiser:
                clipped = synthesiser.render(checked.program, config.model, 0, backends.offline_block(name), samples)
        except RuntimeError as error:
            raise AodlabError(f"Rendering stopped: {error}") from None
    if clipped:
        warn(clipping_message(clipped))
    return samples


@lru_cache(maxsize=4)
def _cached_config(calibration: Calibration | None, rate: float) -> SynthesisConfig:
    """Return a config that is kept between calls, with the model's tables and the programs that it has checked."""
    return SynthesisConfig(calibration, rate)


def checked_sample_count(sequence: Sequence, rate: float, limit: float = MAX_SAMPLES) -> int:
    """Return the number of samples in a sequence, or raise an `AodlabError` if it is above `limit`."""
    count = count_samples(store_of(sequence).packed, rate)
    if count > limit:
        raise AodlabError(
            f"That is {count:,} samples ({time_text(count / rate)}); the limit is {limit:,} "
            f"({time_text(limit / rate)})."
        )
    return count


def clipping_message(count: int) -> str:
    return f"{count:,} samples were clipped at the card's full scale. Ask for less light, or choose better phases."
