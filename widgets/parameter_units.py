"""The units in which the procedures panel shows a notebook's parameters, which are themselves in SI units.

A notebook states a parameter's unit at the start of its comment, as in "Hz between neighbouring tones".
"""

import re
from typing import NamedTuple

from aodlab.base.errors import AodlabError
from aodlab.base.units import MHz, kHz, ms, us
from aodlab.reports.notebooks import NotebookParameter

_FRACTION_WORDS = re.compile(r"\b(fraction|probability)\b")
_FRACTION_NAMES = re.compile(r"efficiency|max_(\w+_)?(error|residual|worst|spread)")
_OTHER_UNIT_WORDS = re.compile(r"\b(dB|degrees|million|kelvin|metres|seconds|Hz)\b")


class ShownParameter(NamedTuple):
    """A parameter as the panel shows it. `size` is that of the unit, in SI units."""

    name: str
    default: object
    meaning: str
    unit: str = ""
    size: float = 1.0

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    @property
    def default_text(self) -> str:
        return f"{self.default / self.size:.9g}" if isinstance(self.default, float) else str(self.default)

    def to_si_text(self, text: str) -> str:
        """Convert what the user has typed to the text that ``aodlab run`` takes."""
        if not self.unit:
            return text
        try:
            return f"{float(text) * self.size:.15g}"
        except ValueError:
            raise AodlabError(f"{self.label} is {text!r}; it must be a number, such as {self.default_text}.") from None


def shown_parameter(name: str, parameter: NotebookParameter) -> ShownParameter:
    default, meaning = parameter
    if not isinstance(default, float):
        return ShownParameter(name, default, meaning)
    frequency_unit = ("kHz", kHz) if 0 < default < MHz / 2 else ("MHz", MHz)
    time_unit = ("µs", us) if 0 < default < ms else ("ms", ms) if 0 < default < 1 else ("s", 1.0)
    for words, (unit, size) in {
        "Hz a second": ("MHz/µs", MHz / us),
        "Hz": frequency_unit,
        "seconds": time_unit,
    }.items():
        if re.match(rf"{words}\b", meaning):
            return ShownParameter(name, default, unit + meaning.removeprefix(words), unit, size)
    is_fraction = _FRACTION_WORDS.search(meaning) or _FRACTION_NAMES.fullmatch(name) or name == "min_efficiency"
    if is_fraction and not _OTHER_UNIT_WORDS.search(meaning):
        # A number in the comment is a fraction too, and would now be misread.
        in_percent = re.sub(r"\b0\.\d+\b(?! ?%)", lambda match: f"{100 * float(match[0]):g} %", meaning)
        return ShownParameter(name, default, in_percent.replace("fraction", "percentage"), "%", 0.01)
    return ShownParameter(name, default, meaning)
