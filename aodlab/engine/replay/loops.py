"""Finds the length after which a still pattern repeats, moving its tones slightly if it must."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.base.units import ms, time_text, us
from aodlab.core import _native
from aodlab.engine.replay.layout import MIN_LOOP_SAMPLES
from aodlab.engine.replay.threads import stop_if_cancelled
from aodlab.hardware.sequencer import SequencerLimits, whole_kilohertz_period
from aodlab.patterns.tones import Tones

# A loop that moves no tone is preferred up to this length, or up to the loop of whole kHz if that is longer.
_MAX_PREFERRED_EXACT_LOOP = 1.05 * ms
_MAX_WHOLE_KILOHERTZ_LOOP = 8 * ms
_MAX_RETURN_TIME = 100 * us
_SAME_PHASE_TOLERANCE = 1e-9  # turns


class LoopFit(NamedTuple):
    samples: int
    detuning: tuple[Floats, ...]  # For each axis, the Hz that are added to each tone.


def samples_until_phases_return(
    state: _native.ToneState, earlier: _native.ToneState, rate: float, granule: int
) -> int | None:
    """Return after how many samples, in whole granules, still tones have the phases of an earlier state.

    The result is None if that does not happen soon.
    """
    samples = np.arange(0, _MAX_RETURN_TIME * rate, granule)
    for axis in (0, 1):
        frequencies = state.frequency(axis)
        if len(frequencies) != len(earlier.frequency(axis)):
            return None
        is_lit = np.array(state.level(axis)) > 0
        turns_per_sample = np.array(frequencies)[is_lit] / rate
        turns_ahead = np.subtract(state.phase(axis), earlier.phase(axis))[is_lit]
        # The first tone rules out most lengths, which makes the test of all tones cheap.
        for tones in (slice(1), slice(None)):
            turns = turns_ahead[tones] + samples[:, None] * turns_per_sample[tones]
            samples = samples[(np.abs(turns - np.rint(turns)) < _SAME_PHASE_TOLERANCE).all(axis=1)]
            if not samples.size:
                return None
    return int(samples[0])


class LoopFitter:
    def __init__(self, rate: float, tolerance: float, limits: SequencerLimits) -> None:
        self._rate = rate
        self._tolerance = tolerance
        self._limits = limits
        self._kilohertz_period = whole_kilohertz_period(rate, limits.granule)
        self._max_exact = max(MIN_LOOP_SAMPLES, int(_MAX_PREFERRED_EXACT_LOOP * rate))
        if self._kilohertz_period is not None and self._kilohertz_period <= _MAX_WHOLE_KILOHERTZ_LOOP * rate:
            self._max_exact = max(self._max_exact, self._kilohertz_period)

    def fit(self, axes: Sequence[Tones], raw: bool, max_samples: int, min_tolerance: float = 0.0) -> LoopFit | None:
        """Return the loop for still tones, or None if there is none within `max_samples`."""
        stop_if_cancelled()
        lit = [tones.efficiency > 0 for tones in axes]
        # Under the model, one dark axis silences the other as well.
        is_silenced = not raw and any(len(mask) > 0 and not mask.any() for mask in lit)
        frequencies: list[list[float]] = [[], []]
        if not is_silenced:
            for axis, tones in enumerate(axes):
                frequencies[axis] = tones.frequency[lit[axis]].tolist()
        found = _native.fit_loop(
            x=frequencies[0],
            y=frequencies[1],
            rate=self._rate,
            tolerance=max(self._tolerance, min_tolerance),
            shortest=MIN_LOOP_SAMPLES,
            longest_exact=min(max_samples, self._max_exact),
            longest=max_samples,
            granule=self._limits.granule,
        )
        if found is None:
            return None
        samples, detuning_of_lit = found
        detuning = tuple(np.zeros(len(tones)) for tones in axes)
        if not is_silenced:
            for axis in range(len(axes)):
                detuning[axis][lit[axis]] = detuning_of_lit[axis]
        return LoopFit(samples, detuning)

    def refusal(self, subject: str, max_samples: int) -> AodlabError:
        """Return the error for a pattern that has no loop, with advice that works at this sample rate."""
        kilohertz_fits = self._kilohertz_period is not None and self._kilohertz_period <= max_samples
        remedy = "Use whole kHz" if kilohertz_fits else "Use a sample rate in whole MS/s and tones in whole kHz"
        return AodlabError(
            f"In replay mode, {subject} must repeat within {time_text(max_samples / self._rate)}, with no tone moved "
            f"by more than {self._tolerance:g} Hz and no two tones moved together, and it does not. {remedy}, or "
            "raise card.frequency_tolerance."
        )
