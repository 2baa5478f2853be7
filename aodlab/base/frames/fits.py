"""The reading of camera frames from FITS files, with astropy. The rows keep the order in which they are stored."""

import io
import math
import warnings
from contextlib import ExitStack
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from aodlab.base.arrays import StoredArray
from aodlab.base.errors import AodlabError, warn
from aodlab.base.frames.common import check_size, join_frames

SIGNATURE = b"SIMPLE  ="
_MAX_UNDEFINED_FRACTION = 0.01  # More undefined pixels than this in a frame bring a warning.
_NEIGHBOURS = [(row, column) for row in (-1, 0, 1) for column in (-1, 0, 1)]


def list_images(file: IO[bytes], resources: ExitStack) -> list[StoredArray]:
    """List the file's images. Each is named after its extension, or by its number if that has no name of its own."""
    from astropy.io import fits

    file_size = file.seek(0, io.SEEK_END)
    file.seek(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Cameras' programs break many of the standard's minor rules.
        units = fits.open(file, memmap=False, lazy_load_hdus=False, do_not_scale_image_data=True)
    resources.enter_context(units)
    names = [unit.name for unit in units]
    images = []
    for number, unit in enumerate(units):
        if not unit.is_image or len(unit.shape) < 2 or not math.prod(unit.shape):
            continue
        check_size(unit.shape)
        is_compressed = isinstance(unit, fits.CompImageHDU)
        if not is_compressed and unit.fileinfo()["datLoc"] + unit.size > file_size:
            raise AodlabError("It is a FITS file that is cut short.")
        name = unit.name if unit.name and names.count(unit.name) == 1 else f"{unit.name}{number}"
        shape = (math.prod(unit.shape[:-2]), *unit.shape[-2:])
        images.append(StoredArray(name, shape, partial(_read_image, unit, shape)))
    if not images:
        raise AodlabError("It is a FITS file with no image.")
    return images


def _read_image(unit: Any, shape: tuple[int, ...]) -> NDArray[Any]:
    indices = np.ndindex(unit.shape[:-2])
    return join_frames((_to_counts(unit.section[(*index, ...)], unit.header) for index in indices), shape)


def _to_counts(stored: NDArray[Any], header: Any) -> NDArray[Any]:
    """Scale a frame as its header says, and fill in the pixels that are marked as undefined."""
    scale = header.get("BSCALE", 1)
    zero = header.get("BZERO", 0)
    # FITS has no unsigned integers of more than 8 bits. It stores them as signed ones, with this offset.
    unsigned_offset = 2 ** (8 * stored.itemsize - 1)
    if scale == 1 and zero == 0:
        counts = stored.copy()
    elif scale == 1 and zero == unsigned_offset and stored.dtype.kind == "i":
        counts = stored.astype(f"u{stored.itemsize}") ^ unsigned_offset
    else:
        counts = stored.astype(float) * scale + zero
    undefined = ~np.isfinite(stored) if stored.dtype.kind == "f" else stored == header.get("BLANK", math.nan)
    if undefined.any():
        _fill_from_neighbours(counts, undefined)
    return np.asarray(counts)


def _fill_from_neighbours(frame: NDArray[Any], undefined: NDArray[np.bool_]) -> None:
    """Give each undefined pixel the mean of its defined neighbours, or the frame's median if it has none."""
    if undefined.all():
        raise AodlabError("Every pixel of a frame is marked as undefined.")
    if undefined.mean() > _MAX_UNDEFINED_FRACTION:
        warn(f"{undefined.mean():.0%} of a FITS frame's pixels are undefined. They were filled in from the others.")
    rows, columns = np.nonzero(undefined)
    padded = np.pad(np.where(undefined, np.nan, frame), 1, constant_values=np.nan)
    neighbours = np.array([padded[rows + 1 + down, columns + 1 + across] for down, across in _NEIGHBOURS])
    defined_count = np.isfinite(neighbours).sum(axis=0)
    mean = np.nansum(neighbours, axis=0) / np.maximum(defined_count, 1)
    values = np.where(defined_count > 0, mean, np.median(frame[~undefined]))
    frame[rows, columns] = values if frame.dtype.kind == "f" else np.rint(values)
