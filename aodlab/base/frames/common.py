"""The limits on frames, and the steps that several readers share."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aodlab.base.errors import AodlabError
from aodlab.base.extras import install_command
from aodlab.base.files import MEGABYTE

MAX_PICTURE_BYTES = 200 * MEGABYTE  # for a file that is read into memory whole
MAX_FRAME_PIXELS = 40_000_000
MAX_STACK_PIXELS = 500_000_000
COLOUR_CHANNEL_COUNTS = (3, 4)  # RGB and RGBA


def check_size(shape: tuple[int, ...]) -> None:
    """Refuse a frame or a stack that is too large. The last two axes are the rows and the columns."""
    frame_pixels = math.prod(shape[-2:])
    if frame_pixels > MAX_FRAME_PIXELS:
        raise AodlabError(f"It has {frame_pixels:,} pixels in a frame; the limit is {MAX_FRAME_PIXELS:,}.")
    if math.prod(shape) > MAX_STACK_PIXELS:
        raise AodlabError(f"It has {math.prod(shape):,} pixels in all; the limit is {MAX_STACK_PIXELS:,}.")


def missing_package_error(what: str) -> AodlabError:
    return AodlabError(f"It is {what}, which needs further packages: {install_command('formats')}")


def average_colours(picture: NDArray[Any]) -> NDArray[Any]:
    """Return the mean of red, green and blue, which run along the last axis. Of grey and opacity, return the grey."""
    if picture.shape[-1] < min(COLOUR_CHANNEL_COUNTS):
        return picture[..., 0]
    return np.asarray(picture[..., :3].mean(axis=-1))


def join_frames(parts: Iterable[NDArray[Any]], shape: tuple[int, ...]) -> NDArray[Any]:
    """Copy frames, or stacks of them, into one stack of this shape. Only one part is held in memory at a time."""
    stack: NDArray[Any] | None = None
    filled = 0
    for part in parts:
        if part.shape[-2:] != shape[1:]:
            raise AodlabError(f"Its frames differ in shape: {shape[1:]} and {part.shape[-2:]}.")
        if stack is None:
            stack = np.empty(shape, part.dtype.newbyteorder("="))
        elif not np.can_cast(part.dtype, stack.dtype):
            stack = stack.astype(np.result_type(part.dtype, stack.dtype))
        count = math.prod(part.shape[:-2])
        stack[filled : filled + count] = part.reshape(count, *shape[1:])
        filled += count
        del part  # Otherwise it would stay in memory while the next part is read.
    if stack is None or filled != shape[0]:
        raise AodlabError(f"Only {filled:,} of its {shape[0]:,} frames could be read.")
    return stack
