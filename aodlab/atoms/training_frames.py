"""The checks of the frames from which a detector is learnt."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aodlab.base.errors import AodlabError, warn
from aodlab.base.frames.common import MAX_STACK_PIXELS
from aodlab.base.quantities import without_units

_MIN_FRAMES = 10
_DARK_PERCENTILE = 0.5
_MAX_SAMPLED_PIXELS = 4000  # of each frame
_MAX_DARK_DEVIATIONS = 10  # by which a frame's darkest pixels may lie below those of the others


def checked_stack(frames: ArrayLike) -> NDArray[Any]:
    """Return the frames as one array [frame, row, column] without the incomplete ones, or refuse them."""
    try:
        stack = np.asarray(without_units("A frame", frames))
    except ValueError:
        raise AodlabError("The frames must all have the same shape.") from None
    if stack.dtype == bool:
        stack = stack.view(np.uint8)
    is_real_stack = stack.ndim == 3 and stack.dtype.kind in "fiu"
    if not is_real_stack or len(stack) < _MIN_FRAMES or not 0 < stack.size <= MAX_STACK_PIXELS:
        raise AodlabError(
            f"Learning takes a stack [frame, row, column] of at least {_MIN_FRAMES} frames, and at most "
            f"{MAX_STACK_PIXELS:,} pixels; this has the shape {stack.shape}. With known sites, use Detector(sites)."
        )
    if not np.isfinite(stack.sum(dtype=float)):
        raise AodlabError("The frames hold values that are not finite.")

    is_incomplete = _find_incomplete_frames(stack)
    if not is_incomplete.any():
        return stack
    warn(
        f"Learning leaves out {is_incomplete.sum()} of the {len(stack)} frames, since they have pixels far below the "
        f"camera's dark level. The first has the index {is_incomplete.argmax()}."
    )
    return checked_stack(stack[~is_incomplete])


def _find_incomplete_frames(stack: NDArray[Any]) -> NDArray[np.bool_]:
    """Return which frames have been cut short in transfer, which leaves zeros in place of the camera's offset."""
    step = max(1, stack[0].size // _MAX_SAMPLED_PIXELS)
    darkest, middle = np.transpose([np.percentile(frame.flat[::step], [_DARK_PERCENTILE, 50]) for frame in stack])
    below_usual = np.median(darkest) - darkest
    deviation = max(np.median(middle - darkest), np.median(np.abs(below_usual)))
    return np.asarray((below_usual > _MAX_DARK_DEVIATIONS * deviation) & (deviation > 0))
