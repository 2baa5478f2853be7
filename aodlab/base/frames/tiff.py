"""The reading of camera frames from TIFF files, with tifffile."""

import importlib.util
import math
import struct
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from aodlab.base.arrays import StoredArray
from aodlab.base.errors import AodlabError
from aodlab.base.frames import bitmaps
from aodlab.base.frames.common import average_colours, check_size, join_frames, missing_package_error

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_WHOLE_BYTE_DEPTHS = (1, 8, 16, 32, 64)  # bits; tifffile unpacks other depths with imagecodecs


def open_stack(file: IO[bytes], planes_are_frames: bool, resources: ExitStack) -> StoredArray:
    """Describe all the frames of a file, without its previews. The axes of a hyperstack are flattened in their order.

    With `planes_are_frames`, colours that are stored in separate planes are taken for frames.
    """
    import tifffile

    file.seek(0)
    # The metadata of these three dialects can name further files, which must not be opened.
    tiff = resources.enter_context(tifffile.TiffFile(file, is_ome=False, is_mmstack=False, is_ndtiff=False))
    _refuse_missing_pages(tiff)
    first = tiff.pages.first
    check_size((len(tiff.pages), first.imagelength, first.imagewidth))
    all_series = [series for series in tiff.series if not series.keyframe.is_reduced] or tiff.series
    page = all_series[0].keyframe
    # ImageJ stores the counts of a picture that it shows in false colours as indices into a palette.
    has_false_colours = tiff.is_imagej and page.photometric == tifffile.PHOTOMETRIC.PALETTE
    is_grey = page.photometric == tifffile.PHOTOMETRIC.MINISBLACK or has_false_colours
    is_colour = page.photometric == tifffile.PHOTOMETRIC.RGB
    has_planes = page.axes.startswith("S")
    # Pillow knows palettes and other colour spaces, and reads 8-bit colour just as it does in a PNG file.
    suits_tifffile = is_grey or (is_colour and (page.bitspersample > 8 or has_planes))
    if not suits_tifffile or not _can_decode(page):
        return _open_with_pillow(file, page, is_colour)

    has_channels = page.samplesperpixel > 1 and not (has_planes and (is_grey or planes_are_frames))
    frame_shape = (page.imagelength, page.imagewidth)
    value_count = sum(series.size for series in all_series)
    check_size((value_count // math.prod(frame_shape), *frame_shape))
    shape = (value_count // math.prod(frame_shape) // (page.samplesperpixel if has_channels else 1), *frame_shape)
    # ImageJ may describe only the first frame by a page, and state how many follow it.
    if value_count < (tiff.imagej_metadata or {}).get("images", 1) * math.prod(frame_shape):
        raise AodlabError("It is a TIFF file that is cut short.")
    for series in all_series:
        if series.keyframe.shape != page.shape:
            raise AodlabError(f"Its frames differ in shape: {page.shape} and {series.keyframe.shape}.")

    def read() -> NDArray[Any]:
        if has_channels:
            return join_frames(_read_colour_frames(_pages_in_order(all_series), has_planes, tiff.is_shaped), shape)
        if len(all_series) == 1:
            return np.asarray(all_series[0].asarray(maxworkers=1)).reshape(shape)
        # A series that tifffile has written is one run of frames, which need not all have a page.
        parts = all_series if tiff.is_shaped else _pages_in_order(all_series)
        return join_frames((part.asarray().reshape(-1, *frame_shape) for part in parts), shape)

    return StoredArray("", shape, read)


def _pages_in_order(all_series: list[Any]) -> list[Any]:
    """Return the pages in the file's order. tifffile groups those that are encoded alike, wherever they stand."""
    return sorted((page for series in all_series for page in series.pages), key=lambda page: page.index)


def _refuse_missing_pages(tiff: Any) -> None:
    """Refuse a file whose last page points to a further one. tifffile would only log that, and read fewer frames."""
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    pointer = tiff.filehandle.read(tiff.tiff.offsetsize)
    if not len(tiff.pages) or struct.unpack(tiff.tiff.offsetformat, pointer) != (0,):
        raise AodlabError("It is a TIFF file that is cut short.")


def _can_decode(page: Any) -> bool:
    import tifffile

    can_unpack = page.bitspersample in _WHOLE_BYTE_DEPTHS or importlib.util.find_spec("imagecodecs") is not None
    return can_unpack and page.compression in tifffile.TIFF.DECOMPRESSORS


def _open_with_pillow(file: IO[bytes], page: Any, is_colour: bool) -> StoredArray:
    """Leave a file to Pillow, unless that cannot read it or would cut its colours to 8 bits."""
    what = f"a TIFF file with {page.bitspersample} bits in a channel and the compression {page.compression.name}"
    if is_colour and page.bitspersample > 8:
        raise missing_package_error(what)
    try:
        return bitmaps.open_stack(file, head=b"")
    except OSError:
        if _can_decode(page):
            raise
        raise missing_package_error(what) from None


def _read_colour_frames(pages: list[Any], has_planes: bool, is_from_python: bool) -> Iterator[NDArray[Any]]:
    for page in pages:
        colours = page.asarray()
        # By default, tifffile writes an array of three or four frames as the planes of one colour picture.
        if has_planes and is_from_python and (colours[1:3] != colours[0]).any():
            raise AodlabError(
                f"Its {len(colours)} planes may be colours or frames. Read frames with read_frames(path, "
                "frame_axis=0), or save colours with planarconfig='contig'."
            )
        yield average_colours(np.moveaxis(colours, 0, -1) if has_planes else colours)
