"""Cameras. Any function that returns an image can be one, and so can the files that other software saves."""

import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

from numpy.typing import ArrayLike, NDArray

from aodlab.base.arguments import number, short_repr
from aodlab.base.errors import AodlabError
from aodlab.base.files import as_path
from aodlab.base.pictures import as_grey, read_picture
from aodlab.base.types import Floats, PathLike

_IMAGE_SUFFIXES = {
    ".png",
    ".tif",
    ".tiff",
    ".bmp",
    ".pgm",
    ".jpg",
    ".jpeg",
    ".npy",
    ".npz",
    ".mat",
    ".fits",
    ".fit",
    ".fts",
    ".asc",
}
_POLL_INTERVAL = 0.05  # seconds
_SORT_DIGITS = 20  # Numbers in file names are padded to this width for sorting.


@runtime_checkable
class Camera(Protocol):
    """What aodlab needs from a camera."""

    def snap(self) -> NDArray[Any]:
        """Return an image of shape (rows, columns), whose values are proportional to the light."""


class CallableCamera:
    """A camera made from a function that returns an image."""

    def __init__(self, function: Callable[[], ArrayLike]) -> None:
        self.function = function

    def snap(self) -> Floats:
        """Call the function and return its image in grey levels. Any exception becomes an AodlabError."""
        try:
            image = self.function()
        except AodlabError:
            raise
        except Exception as error:
            raise AodlabError(f"The camera failed: {type(error).__name__}: {error}") from error
        return as_grey(image)


def as_camera(camera: Camera | Callable[[], ArrayLike]) -> Camera:
    """Return a camera as it is, or wrap a function that returns an image."""
    if isinstance(camera, Camera):
        return camera
    if not callable(camera):
        raise AodlabError(
            f"A camera is a function that returns an image, or has snap(); {short_repr(camera)} is neither."
        )
    return CallableCamera(camera)


class SavedImages:
    """A camera that reads image files, so that any camera can be used through its own software.

    A folder is searched for PNG, TIFF, BMP, PGM, JPEG and FITS images, and for
    ``.npy``, ``.npz``, ``.mat`` and ``.asc`` files.

    Parameters
    ----------
    path : str or pathlib.Path
        One image file, which is read again at every `snap`, or a folder. A folder's images are returned one by one in
        the order of their names, with numbers compared by value, so that ``2.png`` comes before ``10.png``.
    wait : float
        If this is above zero, each `snap` ignores the images that are already there, and waits up to this many seconds
        for one to be added or changed.

    Raises
    ------
    AodlabError
        If `path` does not exist, or `wait` is negative.

    Examples
    --------
    >>> from aodlab.hardware import SavedImages
    >>> np.save("frame.npy", np.ones((48, 64)))
    >>> SavedImages("frame.npy").snap().shape
    (48, 64)
    """

    def __init__(self, path: PathLike, *, wait: float = 0.0) -> None:
        self.path = as_path(path)
        self.wait = number("wait", wait, 0)
        if not self.path.exists():
            raise AodlabError(f"There are no saved images at {self.path}: it does not exist.")
        self._snap_count = 0

    def snap(self) -> Floats:
        """Read the next image.

        Returns
        -------
        numpy.ndarray
            The image in grey levels, with shape (rows, columns).

        Raises
        ------
        AodlabError
            If the file cannot be read, all the folder's images have been used, or no new image appears in time.
        """
        if self.wait:
            return self._wait_for_new_image()
        files = self._list_files()
        if self.path.is_dir() and self._snap_count >= len(files):
            raise AodlabError(f"All {len(files)} images in {self.path} have been used.")
        index = min(self._snap_count, len(files) - 1)
        self._snap_count += 1
        return read_picture(files[index])

    def _list_files(self) -> list[Path]:
        if self.path.is_file():
            return [self.path]
        visible_files = (file for file in self.path.glob("*") if not file.name.startswith("."))
        return sorted((file for file in visible_files if file.suffix.lower() in _IMAGE_SUFFIXES), key=_natural_sort_key)

    def _list_file_versions(self) -> set[tuple[Path, int]]:
        """Return each image file together with the time of its last change."""
        return {(file, file.stat().st_mtime_ns) for file in self._list_files() if file.exists()}

    def _wait_for_new_image(self) -> Floats:
        old_versions = self._list_file_versions()
        deadline = time.monotonic() + self.wait
        last_problem = ""
        while time.monotonic() < deadline:
            time.sleep(_POLL_INTERVAL)
            for file, _ in sorted(self._list_file_versions() - old_versions):
                try:
                    return read_picture(file)
                except AodlabError as error:  # The file may be only half written, so it is tried again.
                    last_problem = f" {error}"
        raise AodlabError(f"No new image appeared in {self.path} within {self.wait:g} s.{last_problem}")

    def __repr__(self) -> str:
        return f"<SavedImages: {self.path}>"


def _natural_sort_key(file: Path) -> str:
    """Return a key that sorts file names without regard to case, and the numbers in them by value."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(_SORT_DIGITS), file.name.lower())
