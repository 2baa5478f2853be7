"""The reading of camera frames from text, such as Andor's software exports."""

import io
import re
from itertools import pairwise

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.frames.common import check_size
from aodlab.base.types import Floats

_NUMERIC_LINE = re.compile(r'[-+.,;\d \t"][-+.,;\deE \t"]*+')
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
# A frame is ambiguous if it has numbers such as 1.234 beside ones such as 500, and none that shows what the mark means.
_THOUSANDS = re.compile(r"\d\.\d{3}")
_WHOLE_NUMBER = re.compile(r"\S[ \t]+\d{1,3}(?!\S)")
_NOT_THOUSANDS = re.compile(r"\.(?!\d{3}(?!\S))|(?<!\d)0\.|\d{4}")
_MIN_SIDE = 4  # pixels
_MIN_LINE_LENGTH = 2 * _MIN_SIDE - 1  # one digit for each pixel, with separators between them


def read_frames(text: str) -> Floats:
    """Return the frames in a text that has one line of numbers for each row of pixels.

    Each line may begin with its row number, and a new frame begins wherever that number starts again. Lines of words
    above and below the frames are ignored.
    """
    text = text.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ")
    lines = [line.strip() for line in text.split("\n")]
    lines = [line for line in lines if line.strip(',;"\t ')]
    numeric = [
        index for index, line in enumerate(lines) if _NUMERIC_LINE.fullmatch(line) and len(line) >= _MIN_LINE_LENGTH
    ]

    # The settings that a camera writes beside its frame may hold a date or a few numbers. So the width is taken from
    # lines in the middle, and lines with under half as many numbers do not count as rows.
    middle = len(numeric) // 2
    width = max((_count_numbers(lines[index]) for index in numeric[middle : middle + 3]), default=0)
    while numeric and _count_numbers(lines[numeric[0]]) < width / 2:
        numeric.pop(0)
    if len(numeric) < _MIN_SIDE or width < _MIN_SIDE:
        raise AodlabError("It is text, but holds no frame: a line of numbers for each row of pixels.")
    check_size((len(numeric), width))

    # The frame is the first run of consecutive numeric lines.
    first = numeric[0]
    last = next((index for index, following in pairwise(numeric) if following > index + 1), numeric[-1])
    if any(_count_numbers(lines[index]) >= width / 2 for index in numeric if index > last):
        raise AodlabError(f"Its rows of numbers are broken by {lines[last + 1][:30]!r}; it must hold one whole frame.")
    for line in lines[max(first - 1, 0) : first] + lines[last + 1 : last + 2]:
        _refuse_damaged_row(line, width)
    rows = "\n".join(map(_separate_by_spaces, lines[first : last + 1]))
    if _THOUSANDS.search(rows) and _WHOLE_NUMBER.search(rows) and not _NOT_THOUSANDS.search(rows):
        raise AodlabError("Its numbers may have decimals or thousands separators. Save it without such separators.")
    try:
        table = np.loadtxt(io.StringIO(rows), ndmin=2)
    except ValueError as error:
        reason, _, _ = str(error).partition(";")
        raise AodlabError(f"Its rows are cut short, or are not all numbers: {reason}.") from None
    return _split_at_row_numbers(table)


def _refuse_damaged_row(line: str, width: int) -> None:
    """Refuse a line beside the frame that is mostly numbers, unless it numbers the columns."""
    words = _separate_by_spaces(line).split()
    numbers = [float(word) for word in words if _NUMBER.fullmatch(word)]
    numbers_the_columns = len(set(np.diff(numbers))) == 1 and numbers[1] > numbers[0]
    if len(words) > len(numbers) >= max(width - 2, _MIN_SIDE - 1) and not numbers_the_columns:
        word = next(word for word in words if not _NUMBER.fullmatch(word))
        raise AodlabError(f"One of its rows holds {word[:30]!r}, which is not a finite number.")


def _count_numbers(line: str) -> int:
    return len(_separate_by_spaces(line).split())


def _separate_by_spaces(line: str) -> str:
    """Replace separators and quotes by spaces. In a line with semicolons or tabs, a comma is the decimal mark."""
    if ";" in line or "\t" in line:
        line = line.replace(",", ".")
    return line.replace(",", " ").replace(";", " ").replace('"', " ")


def _split_at_row_numbers(table: Floats) -> Floats:
    """Return the table as [frame, row, column], without its first column if that counts the rows."""
    steps = np.diff(table[:, 0])
    restart_count = int(np.count_nonzero(steps < 0))
    counts_up_evenly = steps[0] >= 1 and (steps[steps >= 0] == steps[0]).all() and table[0, 0] % 1 == 0
    restarts_too_often = restart_count > len(table) / _MIN_SIDE
    if not counts_up_evenly or restarts_too_often:
        return table[None]
    frames = np.split(table[:, 1:], np.flatnonzero(steps < 0) + 1)
    if any(len(frame) != len(frames[0]) for frame in frames):
        raise AodlabError(f"It is cut short, or its {len(frames)} frames differ in their numbers of rows.")
    return table[:, 1:].reshape(len(frames), len(frames[0]), -1)
