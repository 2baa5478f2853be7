"""The reading of pictures and single camera frames as arrays of grey levels."""

import io
import warnings
from contextlib import ExitStack
from typing import IO

import numpy as np

from aodlab.base.arguments import real_array
from aodlab.base.arrays import HEAD_BYTES, holds_arrays
from aodlab.base.errors import AodlabError
from aodlab.base.files import open_binary
from aodlab.base.frames import bitmaps
from aodlab.base.frames.common import COLOUR_CHANNEL_COUNTS, MAX_FRAME_PIXELS, MAX_PICTURE_BYTES, average_colours
from aodlab.base.frames.stacks import explain_errors, is_bitmap, open_stack
from aodlab.base.types import Floats, PathLike

_WHITE_8_BIT = 255
_WHITE_16_BIT = 65535.0


def read_picture(source: PathLike | bytes, as_viewed: bool = False) -> Floats:
    """Return the grey levels, indexed [row, column], of a file that is given by its path or its bytes.

    By default the levels are the stored counts. With `as_viewed` they are what a picture viewer would show: they range
    from 0 (black or transparent) to 1 (white), and the picture is rotated as its metadata ask.
    """
    name = "The picture" if isinstance(source, bytes) else source
    file = io.BytesIO(source) if isinstance(source, bytes) else open_binary(source, MAX_PICTURE_BYTES)
    with file, explain_errors(name, file), ExitStack() as resources:
        file.seek(0)
        head = file.read(HEAD_BYTES)
        if as_viewed and is_bitmap(head):
            return _read_as_viewed(file)
        # Three planes of a MATLAB array are colours in a picture to be shown, but exposures from a camera.
        prefer_one_picture = as_viewed or not holds_arrays(head)
        stack = open_stack(file, resources, MAX_FRAME_PIXELS, prefer_one_picture=prefer_one_picture)
        if stack.shape[0] != 1:
            raise AodlabError(f"It holds {stack.shape[0]:,} frames; it must hold one. read_frames reads a stack.")
        grey = as_grey(stack.read()[0])
    return grey / max(1.0, grey.max()) if as_viewed else grey


def as_grey(image: object) -> Floats:
    """Return an image as a two-dimensional array of finite floats. Red, green and blue are averaged."""
    array = real_array("An image", image)
    if array.ndim == 3 and array.shape[2] in COLOUR_CHANNEL_COUNTS:
        array = average_colours(array)
    if array.ndim != 2 or not array.size or not np.isfinite(array).all():
        raise AodlabError(
            f"An image must be one frame of finite values, [row, column]; this has the shape {array.shape}."
        )
    return array


def _read_as_viewed(file: IO[bytes]) -> Floats:
    from PIL import ImageOps

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Pillow warns about metadata that it cannot read.
        stored = bitmaps.open_picture(file)
        picture = ImageOps.exif_transpose(stored) or stored
        if bitmaps.has_over_8_bits(picture):
            grey = as_grey(np.asarray(picture))
            white = 1.0 if picture.mode == "F" else _WHITE_16_BIT
            return grey / max(white, grey.max())
        luminance, opacity = picture.convert("RGBA").convert("LA").split()
    return np.asarray(np.asarray(luminance, dtype=float) * np.asarray(opacity) / _WHITE_8_BIT**2)
