"""Reads pictures as arrays of grey levels."""

import io
import re
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aodlab.base import frames
from aodlab.base.arguments import real_array
from aodlab.base.arrays import holds_arrays, only_array, read_arrays
from aodlab.base.errors import AodlabError
from aodlab.base.file_types import kind_of
from aodlab.base.files import MEGABYTE, decode, read_bytes
from aodlab.base.types import Floats, PathLike

MAX_BYTES = 200 * MEGABYTE
MAX_PIXELS = 40_000_000
_WHAT_WE_READ = "PNG, JPEG, TIFF, BMP, GIF, WebP, PGM, FITS, npy, npz, MATLAB or text"


def read_picture(source: PathLike | bytes, as_viewed: bool = False) -> Floats:
    """Grey levels [row, column] from a path or a file's bytes.

    They are the stored counts; or `as_viewed`, from 0 (black or transparent) to 1 (white), turned as the file asks.
    """
    name = "The picture" if isinstance(source, bytes) else source
    content = source if isinstance(source, bytes) else read_bytes(source, MAX_BYTES)
    try:
        if holds_arrays(content):
            grey = _one_frame(only_array(read_arrays(content, MAX_PIXELS), "the frame"))
        elif content.startswith(frames.FITS):
            grey = _one_frame(frames.from_fits(content, _check_size))
        elif text := _as_text(content):
            grey = as_grey(frames.from_text(text, _check_size))
        elif content.startswith((b"II*\0", b"MM\0*", b"II+\0")) and not as_viewed:
            grey = _from_tiff(content)
        else:
            return _from_pillow(content, as_viewed)
    except AodlabError as error:
        raise AodlabError(f"{name}: {error}") from None
    except Exception as error:  # each format's decoder has errors of its own
        unknown = f"it is {kind_of(content) or 'of no known kind'}, not {_WHAT_WE_READ}"
        reason = unknown if "identify" in str(error) else error
        raise AodlabError(f"{name} cannot be read as a picture: {reason}.") from None
    return grey / max(1.0, grey.max()) if as_viewed else grey


def as_grey(image: object) -> Floats:
    array = real_array("An image", image)
    if array.ndim == 3 and array.shape[2] in (3, 4):
        array = array[..., :3].mean(axis=2)
    if array.ndim != 2 or not array.size or not np.isfinite(array).all():
        raise AodlabError(
            f"An image must be one frame of finite values, [row, column]; this has the shape {array.shape}."
        )
    return array


def _check_size(shape: tuple[int, ...]) -> None:
    if (pixels := int(np.prod(shape, dtype=float))) > MAX_PIXELS:
        raise AodlabError(f"It has {pixels:,} pixels; the limit is {MAX_PIXELS:,}.")


def _as_text(content: bytes) -> str:
    is_a_picture = kind_of(content) or re.match(rb"P[1-7f]\s|BM....\0\0|RIFF|II\+", content, re.DOTALL)
    try:
        return "" if is_a_picture else decode(content, "It")
    except AodlabError:
        return ""


def _one_frame(array: NDArray[Any]) -> Floats:
    if array.ndim > 2:
        array = np.atleast_2d(np.squeeze(array))
    if array.ndim == 3 and array.shape[2] not in (3, 4):
        raise AodlabError(f"It holds {min(array.shape)} frames, with the shape {array.shape}; it must hold one.")
    return as_grey(array)


def _from_tiff(content: bytes) -> Floats:
    import tifffile

    with tifffile.TiffFile(io.BytesIO(content)) as file:
        if len(file.pages) != 1:
            raise AodlabError(f"It holds {len(file.pages)} frames; it must hold one.")
        page = file.pages.first
        _check_size((page.imagelength, page.imagewidth))
        if page.photometric == tifffile.PHOTOMETRIC.MINISBLACK and page.compression in tifffile.TIFF.DECOMPRESSORS:
            _check_size(page.shape)
            return as_grey(page.asarray())
    return _from_pillow(content, False)


def _from_pillow(content: bytes, as_viewed: bool) -> Floats:
    from PIL import Image, ImageOps

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the size is checked here, more strictly
        picture: Image.Image = Image.open(
            io.BytesIO(content), formats=("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM")
        )
        _check_size(picture.size)
        if as_viewed:
            picture = ImageOps.exif_transpose(picture) or picture
        if picture.mode.startswith(("I", "F")):
            grey = as_grey(np.asarray(picture))
            return grey / max(1.0 if picture.mode == "F" else 65535.0, grey.max()) if as_viewed else grey
        shade, cover = picture.convert("RGBA").convert("LA").split()
    grey = np.asarray(shade, dtype=float)
    if as_viewed:
        grey *= np.asarray(cover)
        grey /= 255**2
    return grey
