"""The reading of pictures and camera frames as arrays of grey levels."""

import io
import re
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aodlab.base import fits, text_frames
from aodlab.base.arguments import real_array
from aodlab.base.arrays import holds_arrays, main_array, read_arrays
from aodlab.base.errors import AodlabError
from aodlab.base.file_types import describe_file_type
from aodlab.base.files import MEGABYTE, decode, read_bytes
from aodlab.base.types import Floats, PathLike

MAX_BYTES = 200 * MEGABYTE
MAX_PIXELS = 40_000_000
_SUPPORTED_FORMATS = "PNG, JPEG, TIFF, BMP, GIF, WebP, PGM, FITS, npy, npz, MATLAB or text"
_PILLOW_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM")
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0")
# These are the first bytes of PGM and its relatives, BMP, WebP and BigTIFF, which `kind_of` does not know.
_OTHER_PICTURE_SIGNATURE = re.compile(rb"P[1-7f]\s|BM....\0\0|RIFF|II\+", re.DOTALL)
_COLOUR_CHANNEL_COUNTS = (3, 4)  # RGB and RGBA
_WHITE_8_BIT = 255
_WHITE_16_BIT = 65535.0


def read_picture(source: PathLike | bytes, as_viewed: bool = False) -> Floats:
    """Return the grey levels, indexed [row, column], of a file that is given by its path or its bytes.

    By default the levels are the stored counts. With `as_viewed` they are what a picture viewer would show: they range
    from 0 (black or transparent) to 1 (white), and the picture is rotated as its metadata ask.
    """
    name = "The picture" if isinstance(source, bytes) else source
    content = source if isinstance(source, bytes) else read_bytes(source, MAX_BYTES)
    try:
        if holds_arrays(content):
            grey = _as_single_frame(main_array(read_arrays(content, MAX_PIXELS), "the frame"))
        elif content.startswith(fits.SIGNATURE):
            grey = _as_single_frame(fits.read_image(content, _check_size))
        elif text := _decode_if_text(content):
            grey = as_grey(text_frames.read_frame(text, _check_size))
        elif content.startswith(_TIFF_SIGNATURES) and not as_viewed:
            grey = _read_tiff(content)
        else:
            return _read_with_pillow(content, as_viewed)
    except AodlabError as error:
        raise AodlabError(f"{name}: {error}") from None
    except Exception as error:  # Each format's decoder raises its own kinds of exception.
        reason = str(error)
        if "identify" in reason:  # Pillow says "cannot identify image file" when it does not know the format.
            reason = f"it is {describe_file_type(content) or 'of no known kind'}, not {_SUPPORTED_FORMATS}"
        raise AodlabError(f"{name} cannot be read as a picture: {reason}.") from None
    return grey / max(1.0, grey.max()) if as_viewed else grey


def as_grey(image: object) -> Floats:
    """Return an image as a two-dimensional array of finite floats. Red, green and blue are averaged."""
    array = real_array("An image", image)
    if array.ndim == 3 and array.shape[2] in _COLOUR_CHANNEL_COUNTS:
        array = array[..., :3].mean(axis=2)
    if array.ndim != 2 or not array.size or not np.isfinite(array).all():
        raise AodlabError(
            f"An image must be one frame of finite values, [row, column]; this has the shape {array.shape}."
        )
    return array


def _check_size(shape: tuple[int, ...]) -> None:
    pixels = int(np.prod(shape, dtype=float))
    if pixels > MAX_PIXELS:
        raise AodlabError(f"It has {pixels:,} pixels; the limit is {MAX_PIXELS:,}.")


def _decode_if_text(content: bytes) -> str:
    """Return the content as text, or "" if it has a known signature or cannot be decoded."""
    if describe_file_type(content) or _OTHER_PICTURE_SIGNATURE.match(content):
        return ""
    try:
        return decode(content, "It")
    except AodlabError:
        return ""


def _as_single_frame(array: NDArray[Any]) -> Floats:
    """Return the grey levels of an array that holds one frame, perhaps with extra dimensions of length 1."""
    if array.ndim > 2:
        array = np.atleast_2d(np.squeeze(array))
    if array.ndim == 3 and array.shape[2] not in _COLOUR_CHANNEL_COUNTS:
        raise AodlabError(f"It holds {min(array.shape)} frames, with the shape {array.shape}; it must hold one.")
    return as_grey(array)


def _read_tiff(content: bytes) -> Floats:
    """Read a greyscale TIFF with tifffile. Colour, and compressions that tifffile lacks, are left to Pillow."""
    import tifffile

    with tifffile.TiffFile(io.BytesIO(content)) as file:
        if len(file.pages) != 1:
            raise AodlabError(f"It holds {len(file.pages)} frames; it must hold one.")
        page = file.pages.first
        _check_size((page.imagelength, page.imagewidth))
        if page.photometric == tifffile.PHOTOMETRIC.MINISBLACK and page.compression in tifffile.TIFF.DECOMPRESSORS:
            _check_size(page.shape)
            return as_grey(page.asarray())
    return _read_with_pillow(content, as_viewed=False)


def _read_with_pillow(content: bytes, as_viewed: bool) -> Floats:
    from PIL import Image, ImageOps

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Pillow warns about large pictures, but the limit here is stricter.
        picture: Image.Image = Image.open(io.BytesIO(content), formats=_PILLOW_FORMATS)
        _check_size(picture.size)
        if as_viewed:
            picture = ImageOps.exif_transpose(picture) or picture
        has_over_8_bits = picture.mode.startswith(("I", "F"))
        if has_over_8_bits:
            grey = as_grey(np.asarray(picture))
            white = 1.0 if picture.mode == "F" else _WHITE_16_BIT
            return grey / max(white, grey.max()) if as_viewed else grey
        luminance, opacity = picture.convert("RGBA").convert("LA").split()
    grey = np.asarray(luminance, dtype=float)
    if as_viewed:
        grey *= np.asarray(opacity)
        grey /= _WHITE_8_BIT**2
    return grey
