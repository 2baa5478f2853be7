"""Camera frames in the formats of scientific software: FITS, and text as Andor's software exports it."""

import io
import math
import re
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats

FITS = b"SIMPLE  ="
SizeCheck = Callable[[tuple[int, ...]], None]
_FITS_BLOCK, _FITS_CARD = 2880, 80  # bytes
_FITS_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_ROW = re.compile(r'[-+.,;\d \t"][-+.,;\deE \t"]*+')
_LEAST_SIDE = 4  # pixels


def from_fits(content: bytes, check_size: SizeCheck) -> Floats:
    """The first image, with its rows in the order in which they are stored."""
    place = 0
    while place < len(content):
        header, place = _fits_header(content, place)
        shape = tuple(int(header[f"NAXIS{axis}"]) for axis in range(int(header["NAXIS"]), 0, -1))
        dtype = np.dtype(_FITS_TYPES[int(header["BITPIX"])])
        count = math.prod(shape) if shape else 0
        if header.get("ZIMAGE") == "T":
            raise AodlabError("It is a compressed FITS file; unpack it with funpack.")
        if count > 0 and header.get("XTENSION", "IMAGE") == "IMAGE":
            check_size(shape)
            if len(content) < place + count * dtype.itemsize:
                raise AodlabError("It is a FITS file that is cut short.")
            scale, zero = (float(header.get(*entry).replace("D", "E")) for entry in (("BSCALE", "1"), ("BZERO", "0")))
            stored: Floats = np.frombuffer(content, dtype, count, place).reshape(shape).astype(float)
            return stored * scale + zero
        place += _whole_blocks(max(0, count * dtype.itemsize + int(header.get("PCOUNT", 0))))
    raise AodlabError("It is a FITS file with no image.")


def _whole_blocks(size: int) -> int:
    return -(-size // _FITS_BLOCK) * _FITS_BLOCK


def _fits_header(content: bytes, start: int) -> tuple[dict[str, str], int]:
    header: dict[str, str] = {}
    for place in range(start, len(content), _FITS_CARD):
        card = content[place : place + _FITS_CARD].decode("latin-1")
        if card.rstrip() == "END":
            return header, _whole_blocks(place + _FITS_CARD)
        if card[8:9] == "=":
            header[card[:8].strip()] = card[9:].partition("/")[0].strip(" '")
    raise AodlabError("It is a FITS file that is cut short.")


def from_text(text: str, check_size: SizeCheck) -> Floats:
    """A line for each row, perhaps after its number. Lines of words above and below are left out."""
    lines = [line.strip() for line in text.replace("\u2212", "-").replace("\xa0", " ").split("\n")]
    lines = [line for line in lines if line.strip(',;"\t ')]
    numeric = [index for index, line in enumerate(lines) if _ROW.fullmatch(line) and len(line) >= 2 * _LEAST_SIDE - 1]
    # The settings that a camera writes beside its frame may hold a date, or a few numbers.
    longest = max((len(_spaced(lines[index]).split()) for index in numeric[len(numeric) // 2 :][:3]), default=0)
    while numeric and len(_spaced(lines[numeric[0]]).split()) < longest / 2:
        numeric.pop(0)
    if len(numeric) < _LEAST_SIDE or longest < _LEAST_SIDE:
        raise AodlabError("It is text, but holds no frame: a line of numbers for each row of pixels.")
    check_size((len(numeric), longest))
    last = next((a for a, b in pairwise(numeric) if b > a + 1), numeric[-1])
    if any(len(_spaced(lines[index]).split()) >= longest / 2 for index in numeric if index > last):
        raise AodlabError(f"Its rows of numbers are broken by {lines[last + 1][:30]!r}; it must hold one whole frame.")
    try:
        table = np.loadtxt(io.StringIO("\n".join(map(_spaced, lines[numeric[0] : last + 1]))), ndmin=2)
    except ValueError as error:
        raise AodlabError(f"Its rows are cut short, or are not all numbers: {str(error).partition(';')[0]}.") from None
    return _without_row_numbers(table)


def _spaced(line: str) -> str:
    if ";" in line or "\t" in line:
        line = line.replace(",", ".")
    return line.replace(",", " ").replace(";", " ").replace('"', " ")


def _without_row_numbers(table: Floats) -> Floats:
    steps = np.diff(table[:, 0])
    restarts = np.flatnonzero(steps < 0)
    is_counting = steps[0] >= 1 and (steps[steps >= 0] == steps[0]).all() and table[0, 0] % 1 == 0
    if not is_counting or len(restarts) > len(table) / _LEAST_SIDE:
        return table
    if len(restarts):
        raise AodlabError(f"It holds {len(restarts) + 1} frames; it must hold one.")
    return table[:, 1:]
