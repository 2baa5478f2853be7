"""The recognition of a file of frames, and the choice among the arrays in it."""

import fnmatch
import io
import math
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from aodlab.base.arrays import HEAD_BYTES, StoredArray, holds_arrays, is_matlab, list_arrays
from aodlab.base.errors import AodlabError
from aodlab.base.file_types import describe_file_type
from aodlab.base.files import MEGABYTE, decode, natural_sort_key
from aodlab.base.frames import bitmaps, fits, sif, text, tiff
from aodlab.base.frames.common import (
    COLOUR_CHANNEL_COUNTS,
    MAX_PICTURE_BYTES,
    average_colours,
    check_size,
    join_frames,
)

_SUPPORTED_FORMATS = "PNG, JPEG, TIFF, BMP, GIF, WebP, PGM, FITS, SIF, npy, npz, MATLAB, HDF5 or text"
# These are the first bytes of PGM and its relatives, BMP and WebP, which `describe_file_type` does not know.
_OTHER_PICTURE_SIGNATURE = re.compile(rb"P[1-7f]\s|BM....\0\0|RIFF", re.DOTALL)
_LABSCRIPT_IMAGES = "images/"
_MIN_LIKELY_SIDE = 3  # pixels; a narrower array is more likely a list of coordinates than a frame
_MAX_LISTED_NAMES = 8


@contextmanager
def explain_errors(source: object, file: IO[bytes]) -> Iterator[None]:
    """Turn whatever a decoder raises into an AodlabError that names the source."""
    head = file.read(HEAD_BYTES)
    try:
        yield
    except AodlabError as error:
        raise AodlabError(f"{source}: {error}") from None
    except Exception as error:  # Each format's decoder raises its own kinds of exception.
        reason = f"it is damaged or cut short ({error})"
        if "identify" in reason:  # Pillow says "cannot identify image file" when it does not know the format.
            reason = f"it is {describe_file_type(head) or 'of no known kind'}, not {_SUPPORTED_FORMATS}"
        raise AodlabError(f"{source} cannot be read as a picture: {reason}.") from None


def is_bitmap(head: bytes) -> bool:
    """Return whether a file that begins with these bytes is in one of the formats that picture viewers show."""
    signatures = (b"\x89PNG", b"\xff\xd8\xff", b"GIF8", *tiff.SIGNATURES)
    return head.startswith(signatures) or _OTHER_PICTURE_SIGNATURE.match(head) is not None


def open_stack(
    file: IO[bytes],
    resources: ExitStack,
    max_values: int,
    *,
    name: str | None = None,
    frame_axis: int | None = None,
    prefer_one_picture: bool = False,
) -> StoredArray:
    """Describe a file's frames as an array [frame, row, column], which can be read until `resources` closes.

    `name` and `frame_axis` are those of `read_frames`, and `max_values` limits what is unpacked in the search. With
    `prefer_one_picture`, a FITS file gives its first image, and a MATLAB array may be a colour picture.
    """
    file.seek(0)
    head = file.read(HEAD_BYTES)
    if holds_arrays(head):
        follows_matlab = is_matlab(head) and not prefer_one_picture
        arrays = _choose_arrays(list_arrays(file, max_values, resources), name)
        stacks = [_as_stack(array, frame_axis, follows_matlab) for array in arrays]
    elif head.startswith(fits.SIGNATURE):
        images = fits.list_images(file, resources)
        stacks = images[:1] if prefer_one_picture else _choose_arrays(images, name)
    elif name is not None:
        raise AodlabError(f"Its format has no named arrays, so the name {name!r} cannot be used.")
    elif head.startswith(tiff.SIGNATURES):
        stacks = [tiff.open_stack(file, frame_axis == 0, resources)]
    elif head.startswith(sif.SIGNATURE):
        stacks = [sif.open_stack(file)]
    elif content := _read_if_text(file, head):
        frames = text.read_frames(content)
        stacks = [StoredArray("", frames.shape, lambda: frames)]
    else:
        stacks = [bitmaps.open_stack(file, head)]
    if frame_axis == -1 and not holds_arrays(head):
        raise AodlabError("Its format says which axis counts the frames, so frame_axis cannot be -1.")
    return _concatenate(stacks)


def _concatenate(stacks: list[StoredArray]) -> StoredArray:
    first = stacks[0]
    for stack in stacks:
        if stack.shape[1:] != first.shape[1:]:
            raise AodlabError(
                f"The frames of {first.name} have the shape {first.shape[1:]}, but those of {stack.name} have "
                f"{stack.shape[1:]}."
            )
    shape = (sum(stack.shape[0] for stack in stacks), *first.shape[1:])
    check_size(shape)
    if len(stacks) == 1:
        return first
    return StoredArray("", shape, lambda: join_frames((stack.read() for stack in stacks), shape))


def _read_if_text(file: IO[bytes], head: bytes) -> str:
    """Return the file as text, or "" if it has a known signature or cannot be decoded."""
    if describe_file_type(head) or is_bitmap(head):
        return ""
    size = file.seek(0, io.SEEK_END)
    if size > MAX_PICTURE_BYTES:
        raise AodlabError(f"It is {size / MEGABYTE:,.1f} MB; the limit for text is {MAX_PICTURE_BYTES // MEGABYTE} MB.")
    file.seek(0)
    try:
        return decode(file.read(), "It")
    except AodlabError:
        return ""


def _choose_arrays(arrays: list[StoredArray], name: str | None) -> list[StoredArray]:
    """Return the arrays that `name` stands for. Without a name, return the only array that looks like frames."""
    if name is not None and "*" in name:
        pattern = name.replace("[", "[[]")
        matches = [array for array in arrays if any(fnmatch.fnmatchcase(end, pattern) for end in _endings(array.name))]
        if matches:
            return sorted(matches, key=lambda array: natural_sort_key(array.name))
    if name is None:
        candidates = _likely_frames(arrays)
    else:
        exact = [array for array in arrays if array.name == name.lstrip("/")]
        by_ending = [array for array in arrays if name.casefold() in _endings(array.name.casefold())]
        in_group = [array for array in arrays if f"/{name.strip('/')}/" in f"/{array.name}"]
        candidates = exact or by_ending or _likely_frames(in_group)
    if not candidates:
        raise AodlabError(f"It holds no array called {name!r}, but it holds {_list_names(_likely_frames(arrays))}.")
    if len(candidates) > 1:
        raise AodlabError(
            f"It holds the arrays {_list_names(candidates)}. Choose one with read_frames(path, "
            f"{candidates[0].name!r}), or several with a * in the name."
        )
    return candidates


def _endings(name: str) -> list[str]:
    """Return a name such as "images/top/atoms", and each ending of it that begins with a whole word."""
    return [name, *(name[separator.end() :] for separator in re.finditer("[./]", name))]


def _list_names(arrays: list[StoredArray]) -> str:
    names = ", ".join(array.name or "one without a name" for array in arrays[:_MAX_LISTED_NAMES])
    return names if len(arrays) <= _MAX_LISTED_NAMES else f"{names} and {len(arrays) - _MAX_LISTED_NAMES:,} more"


def _likely_frames(arrays: list[StoredArray]) -> list[StoredArray]:
    """Leave out settings, coordinates and masks, unless nothing else is there."""

    def with_two_sides(min_side: int) -> list[StoredArray]:
        return [array for array in arrays if sum(side >= min_side for side in array.shape) >= 2]

    vectors = [array for array in arrays if math.prod(array.shape) > 1]
    tables = with_two_sides(_MIN_LIKELY_SIDE) or with_two_sides(2) or vectors or arrays
    images = [array for array in tables if array.name.startswith(_LABSCRIPT_IMAGES)] or tables
    return [array for array in images if not array.is_boolean] or images


def _as_stack(array: StoredArray, frame_axis: int | None, follows_matlab: bool) -> StoredArray:
    """Arrange an array as [frame, row, column]. MATLAB has the frames on the last axis, and others on the first."""
    sides = array.shape
    if len(sides) > 2 and frame_axis is None:
        sides = tuple(side for side in sides if side > 1)
    if len(sides) < 2 and len(array.shape) <= 2:
        raise AodlabError(f"Its array has the shape {array.shape}, but a frame has rows and columns.")
    sides = (1,) * (2 - len(sides)) + sides
    if frame_axis is None and follows_matlab:
        _refuse_stack_from_python(sides)
        frame_axis = -1
    is_colour = frame_axis is None and len(sides) > 2 and sides[-1] in COLOUR_CHANNEL_COUNTS
    if frame_axis is None and not is_colour and len(sides) == 3 and sides[0] == sides[1] != sides[2]:
        raise _ambiguous_axis_error(sides)  # It looks like square frames that are stacked as in MATLAB.
    if frame_axis == -1:
        shape = (math.prod(sides[2:]), *sides[:2])
    else:
        grey_sides = sides[:-1] if is_colour else sides
        shape = (math.prod(grey_sides[:-2]), *grey_sides[-2:])

    def read() -> NDArray[Any]:
        values = array.read().reshape(sides)
        if np.iscomplexobj(values):
            raise AodlabError("It holds complex numbers, but a frame must be real.")
        if frame_axis == -1:
            # Reversing the axes and then swapping rows with columns makes no copy of an array in MATLAB's order.
            return values.T.reshape(shape[0], shape[2], shape[1]).swapaxes(1, 2)
        return (average_colours(values) if is_colour else values).reshape(shape)

    return StoredArray(array.name, shape, read)


def _refuse_stack_from_python(sides: tuple[int, ...]) -> None:
    """Refuse a MATLAB array whose shape suggests that the frames come first, as they do if Python has saved it."""
    if len(sides) != 3:
        return
    ends_in_square = sides[0] != sides[1] == sides[2]
    has_too_few_rows = sides[0] <= _MIN_LIKELY_SIDE < min(sides[1:])
    if ends_in_square or has_too_few_rows:
        raise _ambiguous_axis_error(sides)


def _ambiguous_axis_error(sides: tuple[int, ...]) -> AodlabError:
    return AodlabError(
        f"Its array has the shape {sides}, which may be {sides[0]} frames or {sides[2]} frames. Pass frame_axis=0 or "
        "frame_axis=-1 to read_frames."
    )
