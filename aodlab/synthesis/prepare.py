"""Checks segments against a calibration and a bench, and puts them in the form that the core plays."""

import math
from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np

from aodlab._errors import AodlabError, instance
from aodlab._units import MHz, apart, band_text, time_text
from aodlab.calibration.calibration import Calibration, check_axes, out_of_band, unreachable
from aodlab.calibration.model import Model
from aodlab.core import _native
from aodlab.patterns.packed import RAW, Packed
from aodlab.patterns.sequence import Sequence
from aodlab.patterns.tones import evaluate

Refusal = tuple[int, int, int, int, float, float]  # kind, segment, axis, tone, u, value
_FREQUENCY, _NEGATIVE, _UNREACHABLE, _POWER = range(4)
_sweeps: WeakKeyDictionary[Model, float] = WeakKeyDictionary()


class Setting:
    """Everything that decides whether segments may play: calibration, sample rate, band, power limit and channels."""

    def __init__(
        self,
        calibration: Calibration | None,
        rate: float,
        band: tuple[float, float] | None = None,
        power_limit: float = math.inf,
        axes: int = 2,
    ) -> None:
        self.calibration, self.rate, self.axes, self.model = calibration, rate, axes, None
        self.band = band or (0.0, rate / 2)
        self.limits = (*self.band, power_limit)
        if calibration is not None:
            instance("calibration", calibration, Calibration)
            low, high = max(self.band[0], calibration.band[0]), min(self.band[1], calibration.band[1])
            if band is None and calibration.band[1] >= rate / 2:
                raise AodlabError(nyquist(rate, calibration.band))
            if low >= high:
                raise AodlabError(
                    f"The calibration covers {band_text(calibration.band)}, but the bench {band_text(self.band)}."
                )
            if calibration.axes > axes:
                raise AodlabError("The calibration has two axes, but the bench has one.")
            m = calibration._model
            self.model = _native.model(*calibration.band, m.alpha, m.beta, m.coupling, _smooth_sweep(m), rate)

    def prepare(self, sequence: Sequence, scale: bool = False, still: bool = False) -> tuple[_native.Program, float]:
        """The program, and the factor by which its light was scaled down to be reachable."""
        owner, program = sequence._prepared
        if owner is self:
            return program, 1.0
        packed = sequence._packed
        self._check_axes(packed)
        layout, level, factor = packed.layout, packed.level, 1.0
        for _ in range(200):
            program = _native.program(
                self.rate, self.model, packed.durations, layout, packed.frequency, level, packed.phase
            )
            if program is None:
                index = int(packed.durations.argmin())
                raise AodlabError(
                    f"Segment {index} lasts {time_text(packed.durations[index])}; "
                    f"the shortest is one sample, {time_text(1 / self.rate)}."
                )
            refusal = program.check(self.model, self.limits)
            if refusal is None:
                if factor == 1:
                    sequence._prepared = self, program
                return program, factor
            kind, index, *_, value = refusal
            if not scale or kind < _UNREACHABLE:
                break
            # Power falls at least as fast as L does, so neither step falls short.
            shrink = 0.9995 * (
                1 / value
                if kind == _UNREACHABLE
                else max(self.limits[2] / value, 0) ** (1 if layout[index, 0] & RAW else 0.3)
            )
            level, factor = level * shrink, factor * shrink**packed.axes
        assert refusal is not None
        raise AodlabError(self._explain(refusal, sequence, still))

    def _check_axes(self, packed: Packed) -> None:
        if packed.axes > self.axes:
            raise AodlabError("This has two axes, but the bench has one. Leave out y.")
        if (self.calibration is None or self.calibration.axes != packed.axes) and not (packed.layout[:, 0] & RAW).all():
            if self.calibration is None:
                raise AodlabError("There is no calibration, so only raw patterns can play. Set engine.calibration.")
            check_axes(packed.axes, self.calibration.axes)

    def _explain(self, refusal: Refusal, sequence: Sequence, still: bool) -> str:
        segment, u = sequence[refusal[1]], refusal[4]
        when = "" if still else f", {time_text(round(u * segment.duration, 9))} into segment {refusal[1]}"
        light = math.prod(float(evaluate(tones.efficiency, u).sum()) for tones in segment._axes)
        return self.describe(
            refusal, when, segment.raw, lambda what, load: unreachable(what, light, load, len(segment._axes))
        )

    def describe(self, refusal: Refusal, when: str, raw: bool, too_bright: Callable[[str, float], str]) -> str:
        kind, _, axis, index, _, value = refusal
        tone = f"{'xy'[axis]} tone {index}"
        if kind == _FREQUENCY:
            band, whose = self.band, "the bench allows"
            if (
                self.calibration is not None
                and not raw
                and not self.calibration.band[0] <= value <= self.calibration.band[1]
            ):
                band, whose = self.calibration.band, "the calibration covers"
            return out_of_band(f"{tone} {'reaches' if when else 'is at'}", value, when, band, whose)
        if kind == _NEGATIVE:
            return f"{tone} has the {'power' if raw else 'efficiency'} {value:.3g}{when}; it must be at least 0."
        if kind == _UNREACHABLE:
            what = f"This sequence{when}," if when else "This pattern"
            return f"{too_bright(what, value)} The brightest is {tone}. Pass scale=True to dim it as a whole."
        needed, limit = apart(value, self.limits[2])
        return (
            f"The {'xy'[axis]} tones need an rf power fraction of {needed}{when}; the bench's power limit is {limit}. "
            f"The strongest is {tone}."
        )


def nyquist(rate: float, band: tuple[float, float]) -> str:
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
        width = good = 6
        while (width := math.ceil(1.2 * width)) < len(fine):
            windows = np.lib.stride_tricks.sliding_window_view(amplitudes, width + 1, axis=1)
            windows = windows[:, np.r_[0 : windows.shape[1] : max(1, width // 8), -1]]
            basis = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, width + 1), 5))[0]
            if np.abs(windows @ basis @ basis.T / windows - 1).max() > 6e-4:
                break
            good = width
        _sweeps[model] = good * float(fine[1] - fine[0])
    return _sweeps[model]
