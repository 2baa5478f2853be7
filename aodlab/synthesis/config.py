"""Checks segments against a calibration and a bench, and puts them in the form that the core plays."""

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from aodlab.base.arguments import instance
from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats
from aodlab.base.units import MHz, band_text, time_text
from aodlab.calibration.calibration import Calibration, check_axes
from aodlab.calibration.model import Model
from aodlab.core import _native
from aodlab.patterns.packing import FLAGS, RAW, PackedSegments, all_raw
from aodlab.patterns.pattern import Pattern
from aodlab.patterns.segment_store import SegmentStore
from aodlab.patterns.sequence import Sequence, store_of
from aodlab.synthesis import refusals

_CURED_BY_DIMMING = (_native.Violation.UNREACHABLE, _native.Violation.POWER, _native.Violation.BEAT)
_DIMMING_ROUNDS = 200
_KEPT_PATTERNS = 32
_UNDER_THE_LIMIT = 0.9995
_POWER_TO_LEVEL = 0.3  # an exponent: near saturation, power falls about three times as fast as the levels
_SWEEP_ERROR = 6e-4  # relative, of an amplitude
_sweeps: WeakKeyDictionary[Model, float] = WeakKeyDictionary()


class CheckedProgram(NamedTuple):
    program: _native.Program
    packed: PackedSegments  # as it plays
    scale: float  # by which the light was dimmed to be within reach
    may_clip: bool  # False if no phases at all could make it
    seconds: float  # infinite if it waits for a trigger


class SynthesisConfig:
    """Everything that decides whether segments may play: calibration, sample rate, band, power limit and channels."""

    def __init__(
        self,
        calibration: Calibration | None,
        rate: float,
        band: tuple[float, float] | None = None,
        power_limit: float = math.inf,
        axes: int = 2,
        tolerance: float = 0.0,
    ) -> None:
        self.calibration = calibration
        self.rate = rate
        self.axes = axes
        self.tolerance = tolerance  # Hz by which a still tone may be moved, so that the stream can copy it
        self.band = band or (0.0, rate / 2)
        self.power_limit = power_limit
        self.limits = (*self.band, power_limit)
        self.model: _native.Model | None = None
        self._prepared: WeakKeyDictionary[SegmentStore, CheckedProgram] = WeakKeyDictionary()
        self._instants: dict[int, tuple[Pattern, Sequence]] = {}  # so that a pattern shown again is not checked again
        if calibration is None:
            return
        instance("calibration", calibration, Calibration)
        if band is None and calibration.band[1] >= rate / 2:
            raise AodlabError(nyquist_message(rate, calibration.band))
        if max(self.band[0], calibration.band[0]) >= min(self.band[1], calibration.band[1]):
            raise AodlabError(
                f"The calibration covers {band_text(calibration.band)}, but the bench {band_text(self.band)}."
            )
        if calibration.axes > axes:
            raise AodlabError("The calibration has two axes, but the bench has one.")
        self.model = native_model(calibration, rate)

    def single_sample(self, pattern: Pattern) -> Sequence:
        """The pattern for one sample, and so for as long as it is then held."""
        if known := self._instants.get(id(pattern)):
            return known[1]
        if len(self._instants) >= _KEPT_PATTERNS:
            self._instants.clear()
        sequence = Sequence.start(pattern).hold(1 / self.rate)
        self._instants[id(pattern)] = (pattern, sequence)
        return sequence

    def prepare(self, sequence: Sequence, scale: bool = False, still: bool = False) -> CheckedProgram:
        """With `scale`, too much light is dimmed rather than refused. With `still`, refusals speak of a pattern."""
        if known := self._prepared.get(store_of(sequence)):
            return known
        packed = store_of(sequence).packed
        self._check_axes(packed)
        factor = 1.0
        for _ in range(_DIMMING_ROUNDS):
            program = native_program(packed, self.rate, self.model, tolerance=self.tolerance)
            refusal, may_clip = program.check(self.model, self.limits)
            if refusal is None:
                checked = CheckedProgram(
                    program, packed, factor, may_clip, math.inf if program.waits else sequence.duration
                )
                if factor == 1:
                    self._prepared[store_of(sequence)] = checked
                return checked
            if not scale or refusal.kind not in _CURED_BY_DIMMING:
                break
            shrink = self._shrink(refusal, bool(packed.layout[refusal.segment, FLAGS] & RAW))
            packed = packed._replace(level=packed.level * shrink)
            factor *= shrink**packed.axes
        assert refusal is not None
        raise AodlabError(refusals.describe_for_request(refusal, sequence, still, self))

    def _shrink(self, refusal: _native.Refusal, raw: bool) -> float:
        """The factor for each axis's levels."""
        if refusal.kind == _native.Violation.UNREACHABLE:
            return _UNDER_THE_LIMIT / refusal.value
        return float(_UNDER_THE_LIMIT * max(self.power_limit / refusal.value, 0) ** (1 if raw else _POWER_TO_LEVEL))

    def _check_axes(self, packed: PackedSegments) -> None:
        if packed.axes > self.axes:
            raise AodlabError("This has two axes, but the bench has one. Leave out y.")
        suits_the_model = self.calibration is not None and self.calibration.axes == packed.axes
        if suits_the_model or all_raw(packed):
            return
        if self.calibration is None:
            raise AodlabError("There is no calibration, so only raw patterns can play. Set engine.calibration.")
        check_axes(packed.axes, self.calibration.axes)


def native_program(
    packed: PackedSegments,
    rate: float,
    model: _native.Model | None,
    detuning: Floats | None = None,
    tolerance: float = 0.0,
    steer_hold: bool = False,
) -> _native.Program:
    """Unchecked, but for the lengths of its segments.

    `detuning` is Hz for each tone; or else still tones may be moved by `tolerance` Hz, so that they repeat soon.
    With `steer_hold`, the hold steers to its best phases.
    """
    tables = (packed.durations, packed.layout, packed.frequency, packed.level, packed.phase)
    program = _native.program(rate, model, *tables, detuning, tolerance, steer_hold)
    if program is None:
        index = int(np.where(packed.durations > 0, packed.durations, np.inf).argmin())
        raise AodlabError(
            f"Segment {index} lasts {time_text(packed.durations[index])}; "
            f"the shortest is one sample, {time_text(1 / rate)}."
        )
    return program


def native_model(calibration: Calibration, rate: float, power_factor: float = 1.0) -> _native.Model:
    model = calibration.model
    beta = model.beta * power_factor
    return _native.model(*calibration.band, model.alpha, beta, model.coupling, _smooth_sweep(model), rate)


def nyquist_message(rate: float, band: tuple[float, float]) -> str:
    hint = " The rate is in samples a second." if rate < 1e5 else ""
    return (
        f"A sample rate of {rate / MHz:g} MS/s cannot carry {band_text(band)}; it must be above "
        f"{2 * band[1] / MHz:g} MS/s.{hint}"
    )


def _smooth_sweep(model: Model) -> float:
    """The widest sweep, in Hz, over which a quintic follows the amplitude that α and β ask for, anywhere in the band.

    The kernel estimates its error at eight points of a sweep; this keeps a narrow feature from slipping between them.
    """
    if model not in _sweeps:
        fine = np.linspace(model.frequency[0], model.frequency[-1], 4 * len(model.frequency) - 3)
        curves = [model.curves(axis, fine) for axis in range(len(model.alpha))]
        amplitudes = np.array([np.sqrt(top / alpha) for alpha, beta in curves for top in (beta, 1)])
        width = good = _native.MAX_TERMS
        while (width := math.ceil(1.2 * width)) < len(fine):
            windows = np.lib.stride_tricks.sliding_window_view(amplitudes, width + 1, axis=1)
            windows = windows[:, np.r_[0 : windows.shape[1] : max(1, width // 8), -1]]
            basis = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, width + 1), 5))[0]
            if np.abs(windows @ basis @ basis.T / windows - 1).max() > _SWEEP_ERROR:
                break
            good = width
        _sweeps[model] = good * float(fine[1] - fine[0])
    return _sweeps[model]
