"""Inputs for numbers, which take what is typed exactly and never round a value that the user has left alone."""

import math
from collections.abc import Callable

import ipywidgets as w

from aodlab.widgets.controls import PANEL_WIDTH, InputWatcher, MessageLine, field

_SHOWN_DIGITS = 9
_TYPED_DIGITS = 15  # Rounding to this many digits removes only the error of a change of unit.
_SAME_VALUE_TOLERANCE = 1e-12  # relative
_LABEL_WIDTH = 100  # pixels
_NUMBER_WIDTH = 98
SLIDER_POSITIONS = 1000


def _round_to_digits(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


class NumberField(w.FloatText):  # type: ignore[misc]
    """A field that shows an SI value as (value − origin) / unit."""

    value: float

    def __init__(self, **options: object) -> None:
        super().__init__(**({"step": None} | options))
        self._unit = 1.0
        self._origin = 0.0
        self._shown = self.value
        self._exact = float(self.value)

    def show(self, si_value: float, unit: float = 1.0, origin: float = 0.0) -> None:
        # The rounding error of the subtraction would otherwise show as a tiny number in place of zero.
        is_origin = math.isclose(si_value, origin, rel_tol=_SAME_VALUE_TOLERANCE)
        number = 0.0 if is_origin else float(si_value - origin) / unit
        was_typed = math.isclose(number, self.value, rel_tol=_SAME_VALUE_TOLERANCE)
        self._unit = unit
        self._origin = origin
        self._exact = float(si_value)
        self._shown = self.value if was_typed else _round_to_digits(number, _SHOWN_DIGITS)
        self.value = self._shown

    @property
    def si_value(self) -> float:
        """What the user has typed, or else exactly the value that was shown."""
        if self.value == self._shown:
            return self._exact
        return _round_to_digits(self._origin + self.value * self._unit, _TYPED_DIGITS)


class NumberSlider(w.HBox):  # type: ignore[misc]
    """A slider with a field beside it. The slider gives round numbers, and the field takes any number.

    It calls ``action(si_value)`` when the user changes either. The action must then call ``show``, or raise.

    The slider's own range never changes. If it did, the page could clip or round the value to the old range and send
    the result back, and the light would change although the user did nothing.
    """

    def __init__(
        self, inputs: InputWatcher, message: MessageLine, action: Callable[[float], object], tooltip: str
    ) -> None:
        self._unit = 1.0
        self._origin = 0.0
        self._limits = (0.0, 1.0)
        width = PANEL_WIDTH - _NUMBER_WIDTH - 10
        self.slider = field(w.IntSlider, "", width, _LABEL_WIDTH, max=SLIDER_POSITIONS, tooltip=tooltip, readout=False)
        self.number = field(NumberField, "", _NUMBER_WIDTH, tooltip=tooltip)
        inputs.watch(self.slider, message, lambda: action(self._slider_value()))
        inputs.watch(self.number, message, lambda: action(self.number.si_value))
        super().__init__([self.slider, self.number])

    def _slider_value(self) -> float:
        low, high = self._limits
        step = (high - low) / SLIDER_POSITIONS
        number = round(low + self.slider.value * step, -math.floor(math.log10(step)))
        return _round_to_digits(self._origin + number * self._unit, _TYPED_DIGITS)

    def show(self, label: str, si_value: float, limits: tuple[float, float], unit: float, origin: float = 0.0) -> None:
        """Set everything at once. The limits are in the unit that is shown."""
        self._unit = unit
        self._origin = origin
        self._limits = limits
        self.number.show(si_value, unit, origin)
        self.slider.description = label
        low, high = limits
        position = SLIDER_POSITIONS * (self.number.value - low) / (high - low)
        # During a drag, a position that differs only by rounding would replace the user's newer one on the page.
        if abs(self.slider.value - position) >= 1:
            self.slider.value = round(position)

    def set_disabled(self, is_disabled: bool) -> None:
        self.slider.disabled = is_disabled
        self.number.disabled = is_disabled
