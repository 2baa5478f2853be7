"""The reading of a camera frame from a FITS file."""

import math
from collections.abc import Callable

import numpy as np

from aodlab.base.errors import AodlabError
from aodlab.base.types import Floats

SIGNATURE = b"SIMPLE  ="

# A FITS file is a series of headers, each followed by its data. Both are padded to whole blocks. A header consists of
# records, which hold a keyword, an equals sign, a value, and perhaps a comment after a slash.
_BLOCK_BYTES = 2880
_RECORD_BYTES = 80
_KEYWORD_LENGTH = 8
_DTYPES_BY_BITPIX = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


def read_image(content: bytes, check_size: Callable[[tuple[int, ...]], None]) -> Floats:
    """Return the file's first image, with its rows in the order in which they are stored.

    `check_size` is called with the image's shape before the pixels are read.
    """
    offset = 0
    while offset < len(content):
        header, offset = _read_header(content, offset)
        shape = tuple(int(header[f"NAXIS{axis}"]) for axis in range(int(header["NAXIS"]), 0, -1))
        dtype = np.dtype(_DTYPES_BY_BITPIX[int(header["BITPIX"])])
        count = math.prod(shape) if shape else 0
        if header.get("ZIMAGE") == "T":
            raise AodlabError("It is a compressed FITS file; unpack it with funpack.")
        if count > 0 and header.get("XTENSION", "IMAGE") == "IMAGE":
            check_size(shape)
            if len(content) < offset + count * dtype.itemsize:
                raise AodlabError("It is a FITS file that is cut short.")
            scale = _parse_float(header.get("BSCALE", "1"))
            zero = _parse_float(header.get("BZERO", "0"))
            stored: Floats = np.frombuffer(content, dtype, count, offset).reshape(shape).astype(float)
            return stored * scale + zero
        data_bytes = count * dtype.itemsize + int(header.get("PCOUNT", 0))
        offset += _round_up_to_blocks(max(0, data_bytes))
    raise AodlabError("It is a FITS file with no image.")


def _parse_float(text: str) -> float:
    """Parse a number whose exponent may be written with D, as in Fortran."""
    return float(text.replace("D", "E"))


def _round_up_to_blocks(size: int) -> int:
    return (size + _BLOCK_BYTES - 1) // _BLOCK_BYTES * _BLOCK_BYTES


def _read_header(content: bytes, start: int) -> tuple[dict[str, str], int]:
    """Return the values of the header at the offset `start` by keyword, and the offset at which its data begin."""
    header: dict[str, str] = {}
    for offset in range(start, len(content), _RECORD_BYTES):
        record = content[offset : offset + _RECORD_BYTES].decode("latin-1")
        if record.rstrip() == "END":
            return header, _round_up_to_blocks(offset + _RECORD_BYTES)
        keyword = record[:_KEYWORD_LENGTH].strip()
        rest = record[_KEYWORD_LENGTH:]
        if rest.startswith("="):
            value, _, _ = rest[1:].partition("/")
            header[keyword] = value.strip(" '")
    raise AodlabError("It is a FITS file that is cut short.")
