"""The reading of frames from PNG, JPEG, PGM and similar pictures, at their full depth."""

import re
import warnings
from functools import partial
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from aodlab.base.arrays import StoredArray
from aodlab.base.frames.common import average_colours, check_size, join_frames, missing_package_error

if TYPE_CHECKING:
    from PIL import Image

_PILLOW_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM")
# After the width and the height come a depth of 16 bits and a type that has several channels.
_DEEP_COLOUR_PNG = re.compile(rb"\x89PNG.{20}\x10[\x02\x04\x06]", re.DOTALL)
# A binary PGM or PPM file begins with its type, width, height and largest value. Comments may lie between them.
_NETPBM_HEADER = re.compile(rb"P([56])" + 3 * rb"(?:\s|#[^\n]*+\n)++(\d++)" + rb"\s")
_MAX_8_BIT = 255


def open_picture(file: IO[bytes]) -> "Image.Image":
    """Open a picture with Pillow, and check its size. The pixels are not read yet."""
    from PIL import Image

    file.seek(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Pillow warns about large pictures, but the limit here is stricter.
        picture = Image.open(file, formats=_PILLOW_FORMATS)
    check_size(picture.size)
    return picture


def has_over_8_bits(picture: "Image.Image") -> bool:
    return picture.mode.startswith(("I", "F"))


def open_stack(file: IO[bytes], head: bytes) -> StoredArray:
    """Describe the frames of a picture, whose file begins with the bytes `head`."""
    picture = open_picture(file)
    # The further pictures in a JPEG file are previews.
    count = 1 if picture.format == "MPO" else getattr(picture, "n_frames", 1)
    shape = (count, picture.height, picture.width)
    # Pillow cuts colours to 8 bits, and stretches a PGM file's counts to fill 8 or 16 bits.
    if _DEEP_COLOUR_PNG.match(head):
        return StoredArray("", (1, *shape[1:]), partial(_read_deep_colour_png, file))
    netpbm = _NETPBM_HEADER.match(head)
    if netpbm and int(netpbm[4]) != _MAX_8_BIT:
        return StoredArray("", shape, partial(_read_netpbm, file, netpbm))
    return StoredArray("", shape, lambda: join_frames((_read_frame(picture, index) for index in range(count)), shape))


def _read_frame(picture: "Image.Image", index: int) -> NDArray[Any]:
    if index != picture.tell():
        picture.seek(index)
    if has_over_8_bits(picture) or picture.mode == "L":
        return np.asarray(picture)
    return np.asarray(picture.convert("RGBA").convert("L"))


def _read_deep_colour_png(file: IO[bytes]) -> NDArray[Any]:
    try:
        import imagecodecs
    except ImportError:
        raise missing_package_error("a PNG picture with 16 bits in each channel") from None
    file.seek(0)
    return average_colours(imagecodecs.png_decode(file.read()))[None]


def _read_netpbm(file: IO[bytes], header: re.Match[bytes]) -> NDArray[Any]:
    kind, width, height, largest = map(int, header.groups())
    channels = 1 if kind == 5 else 3
    dtype = np.dtype(">u2" if largest > _MAX_8_BIT else "u1")
    file.seek(header.end())
    count = height * width * channels
    values = np.frombuffer(file.read(count * dtype.itemsize), dtype, count)
    return average_colours(values.reshape(1, height, width, channels)).copy()
