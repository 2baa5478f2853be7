"""The units, channels and sampling intervals that oscilloscopes state in the headings and settings of their files."""

import re
import unicodedata
from itertools import pairwise

import numpy as np

from aodlab.base.errors import AodlabError, warn
from aodlab.base.types import Floats

NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12}
_PREFIXES |= {"milli": 1e-3, "micro": 1e-6, "nano": 1e-9, "pico": 1e-12}
_PREFIX = f"({'|'.join(_PREFIXES)})"
_SECONDS = re.compile(_PREFIX + "(?:s|secs?|seconds?)")
_VOLTS = re.compile(_PREFIX + "(?:v|volts?)")
_OTHER_UNITS = re.compile(r"db[mvu]?|divs?|m?w|[mu]a|amps?|amperes?|[kmg]?hz")
_RATE_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_RATE = re.compile(r"([kmg]?)(?:hz|sa?/s|sps|samples/s)")

# A unit ends a heading. It stands alone, in brackets, or after a separator, as in "Time in ms" or "ch1_mV".
_UNIT_IN_BRACKETS = re.compile(r"[(\[]\s*([^()\[\]]*?)\s*[)\]]")
_LAST_WORD = re.compile(r"(?:^|[\s_/,:])([^\W\d_]+)$")
_INTERVAL_NAME = r"(?:x|t|time|sample|sampling)?[\s_]?(?:increment|incr?|interval|step)|dt|delta[\s_]?[tx]"
_RATE_NAME = r"(?:sample|sampling)[\s_]?(?:rate|frequency)|rate|fs"
_SETTING = re.compile(rf"(?:(?P<interval>{_INTERVAL_NAME})|{_RATE_NAME})(?![^\W\d_])(?P<rest>.*)")
_VALUE = re.compile(rf"(?:^|[\s=:])({NUMBER})\s*([^\W\d_][\w/]*)?\s*$")
MARKER_NAME = re.compile("mark|trig|sync", re.IGNORECASE)
# An axis is a letter that stands alone. So is an input, as in "Channel B", unless it is a number, as in "CH2".
_AXIS_NAME = re.compile(r".*?(?<![^\W\d_])([xy])(?![^\W\d_]).*")
_INPUT_NAME = re.compile(r"(?:ch|chan|channel|c|in|input|kanal|y)?[\s_]*(\d{1,2}|[a-h])(?![^\W\d_]|\d).*")
_MAX_RAMP_DEVIATION = 0.1  # of the whole span


def _normalise(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().strip()


def split_after_units(line: str) -> list[str]:
    """Return the parts of a line that each end with a unit in brackets."""
    ends = [match.end() for match in _UNIT_IN_BRACKETS.finditer(line)]
    return [line[start:end].strip(",;| \t") for start, end in pairwise([0, *ends])]


def _unit_of(heading: str) -> str:
    text = _normalise(heading)
    if bracketed := _UNIT_IN_BRACKETS.findall(text):
        return str(bracketed[-1])
    # A setting such as "50 mV" is no heading.
    is_value = re.fullmatch(rf"{NUMBER}\s*\S+", text) is not None
    word = _LAST_WORD.search(text)
    return word[1] if word and not is_value else ""


def seconds_per_unit(heading: str) -> float | None:
    """Return the size of the unit of time that a heading states, or None if it states none."""
    match = _SECONDS.fullmatch(_unit_of(heading))
    return _PREFIXES[match[1]] if match else None


def volts_per_unit(heading: str) -> float | None:
    """Return the size of the unit of voltage that a heading states, or None if it states no unit."""
    unit = _unit_of(heading)
    is_bracketed = _UNIT_IN_BRACKETS.search(heading) is not None
    # Without brackets, "amp" is short for amplitude.
    if _OTHER_UNITS.fullmatch(unit) and (is_bracketed or not unit.startswith("amp")):
        raise AodlabError(f"Its column {heading!r} is not in volts. Save the traces against time, in volts.")
    match = _VOLTS.fullmatch(unit)
    return _PREFIXES[match[1]] if match else None


def order_channels(headings: list[list[str]]) -> list[int]:
    """Return the indices of x, y and then any markers, given the texts above each channel's column.

    The headings decide if they name both axes, or the oscilloscope's inputs. Otherwise the columns keep their order.
    """
    markers = [index for index, texts in enumerate(headings) if any(map(MARKER_NAME.search, texts))]
    signals = [index for index in range(len(headings)) if index not in markers]

    def names(pattern: re.Pattern[str]) -> list[str]:
        matches = ([pattern.fullmatch(_normalise(text)) for text in headings[index]] for index in signals)
        return [next((match[1] for match in column if match), "") for column in matches]

    axes = names(_AXIS_NAME)
    if axes.count("x") == axes.count("y") == 1:
        named = [signals[axes.index(axis)] for axis in "xy"]
        return named + [index for index in signals if index not in named] + markers
    inputs = [name and name.zfill(2) for name in names(_INPUT_NAME)]
    if all(inputs) and len(set(inputs)) == len(inputs) and inputs != sorted(inputs):
        warn(
            "The oscilloscope's inputs are not in order in the file, and the lowest has been taken for x. If that is "
            "wrong, give the columns the headings x and y."
        )
        signals = [index for _, index in sorted(zip(inputs, signals, strict=True))]
    return signals + markers


def stated_interval(label: str, *nearby_values: str) -> float | None:
    """Return the seconds between samples, if the label names that interval or the sample rate.

    The value is in the label itself, as in "tInc = 8e-10", or it is the first of `nearby_values` that is a number.
    """
    setting = _SETTING.fullmatch(_normalise(label))
    if setting is None:
        return None
    values = (_VALUE.search(_normalise(text)) for text in (setting["rest"], *nearby_values))
    value = next(filter(None, values), None)
    if value is None or float(value[1]) <= 0:
        return None
    unit = value[2] or _unit_of(setting["rest"])
    if setting["interval"]:
        size = seconds_per_unit(unit) if unit else 1.0
        return None if size is None else float(value[1]) * size
    rate_unit = _RATE.fullmatch(unit or "hz")
    return None if rate_unit is None else 1 / (float(value[1]) * _RATE_PREFIXES[rate_unit[1]])


def is_ramp(column: Floats) -> bool:
    """Return whether a column rises steadily, as times do. A logic level that rises once does not."""
    if len(column) < 2 or not np.isfinite(column).all() or column[-1] <= column[0] or (np.diff(column) < 0).any():
        return False
    deviation = np.abs(column - np.linspace(column[0], column[-1], len(column))).max()
    return bool(deviation <= _MAX_RAMP_DEVIATION * (column[-1] - column[0]))


def counts_samples(column: Floats) -> bool:
    """Return whether a column holds consecutive whole numbers."""
    return bool(column[0] % 1 == 0 and (np.diff(column) == 1).all())
