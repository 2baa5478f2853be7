"""Cameras. Any function that returns an image can be one, and so can the files that other software saves."""

import contextlib
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Protocol, runtime_checkable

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
# These count only in a folder that has none of the above, since such a file often lies beside its own export.
_FALLBACK_SUFFIXES = {".sif", ".h5", ".hdf5", ".fz"}
_POLL_INTERVAL = 0.005  # seconds
# A new file is read once it has not changed for this many seconds, so that one that is being written is left alone.
_SETTLING_TIME = 0.02
_UNREADABLE_TIMEOUT = 1.0  # A file that cannot be read after this many seconds without a change is a bad frame.
_SORT_DIGITS = 20  # Numbers in file names are padded to this width for sorting.


@runtime_checkable
class Camera(Protocol):
    """What aodlab needs from a camera."""

    def snap(self) -> NDArray[Any]:
        """Return an image of shape (rows, columns), whose values are proportional to the light."""


class BadFrameError(AodlabError):
    """One frame was lost or damaged. The camera still works, and the next frame can be waited for."""


@runtime_checkable
class TriggeredCamera(Camera, Protocol):
    """A camera that can also take a frame whenever the experiment triggers it."""

    def arm(self) -> None:
        """Discard the frames that are waiting, and from now on keep one frame for each external trigger."""

    def next_frame(self, timeout: float) -> NDArray[Any] | None:
        """Return the oldest frame since `arm` that has not been returned, or None if none comes in `timeout` seconds.

        A frame that was lost or damaged raises `BadFrameError` in its turn, so that the caller can count the triggers.
        Any other AodlabError means that the camera has stopped working.
        """

    def disarm(self) -> None:
        """Stop taking triggered frames. This never fails, and does nothing if the camera is not armed."""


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
    ``.npy``, ``.npz``, ``.mat`` and ``.asc`` files. If it has none of these, Andor's SIF files and HDF5 files are read.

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
        self._armed: _FolderWatcher | None = None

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
        files = sorted(_list_images(self.path), key=_natural_sort_key)
        if self.path.is_dir() and self._snap_count >= len(files):
            raise AodlabError(f"All {len(files)} images in {self.path} have been used.")
        index = min(self._snap_count, len(files) - 1)
        self._snap_count += 1
        return read_picture(files[index])

    def arm(self) -> None:
        """Ignore the images that are already there, and take each one that is added or changed as a triggered frame."""
        self._armed = _FolderWatcher(self.path)

    def next_frame(self, timeout: float) -> Floats | None:
        """Wait for the next image since `arm`. Images are returned in the order in which they were saved.

        Parameters
        ----------
        timeout : float
            The longest wait, in seconds.

        Returns
        -------
        numpy.ndarray or None
            The image in grey levels, with shape (rows, columns), or None if there was none in time.

        Raises
        ------
        AodlabError
            If the camera is not armed, or the image cannot be read. The next call then goes on to the next image.
        """
        watcher = self._armed
        if watcher is None:
            raise AodlabError("The camera is not armed. Call arm() before next_frame().")
        return watcher.wait_for_image(number("timeout", timeout, 0))

    def disarm(self) -> None:
        """Stop watching for new images."""
        self._armed = None

    def _wait_for_new_image(self) -> Floats:
        watcher = _FolderWatcher(self.path)
        deadline = time.perf_counter() + self.wait
        while time.perf_counter() < deadline:
            with contextlib.suppress(BadFrameError):  # Another image may yet come.
                image = watcher.wait_for_image(deadline - time.perf_counter())
                if image is not None:
                    return image
        raise AodlabError(f"No new image appeared in {self.path} within {self.wait:g} s. {watcher.problem}".strip())

    def __repr__(self) -> str:
        return f"<SavedImages: {self.path}>"


class _FileVersion(NamedTuple):
    modified_ns: int
    size: int


class _FolderWatcher:
    """Reads, one by one, the images that are added or changed from now on."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._used = _list_versions(path)
        self._first_seen: dict[tuple[Path, _FileVersion], float] = {}  # when each new version was first noticed
        self.problem = ""  # why the last attempt to read a file failed

    def wait_for_image(self, timeout: float) -> Floats | None:
        """Return the oldest new image, or None after `timeout` seconds. Raise BadFrameError if it stays unreadable."""
        deadline = time.perf_counter() + timeout
        while True:
            image = self._read_oldest()
            if image is not None or time.perf_counter() >= deadline:
                return image
            time.sleep(_POLL_INTERVAL)

    def _read_oldest(self) -> Floats | None:
        """Return the oldest new image if it is complete, and otherwise None."""
        versions = _list_versions(self._path)
        now = time.perf_counter()
        new_files = [(file, version) for file, version in versions.items() if self._used.get(file) != version]
        self._first_seen = {entry: self._first_seen.get(entry, now) for entry in new_files}
        if not new_files:
            return None
        file, version = min(new_files, key=lambda entry: (entry[1].modified_ns, _natural_sort_key(entry[0])))
        unchanged_for = now - self._first_seen[file, version]
        if unchanged_for < _SETTLING_TIME:
            return None
        try:
            image = read_picture(file)
        except AodlabError as error:
            self.problem = str(error)
            if unchanged_for < _UNREADABLE_TIMEOUT:  # The file may be only half written, so it is tried again.
                return None
            self._used[file] = version
            raise BadFrameError(self.problem) from None
        self._used[file] = version
        return image


def _list_images(path: Path) -> list[Path]:
    if path.is_file():
        return [path]
    visible_files = [file for file in path.glob("*") if not file.name.startswith(".")]
    images = [file for file in visible_files if file.suffix.lower() in _IMAGE_SUFFIXES]
    return images or [file for file in visible_files if file.suffix.lower() in _FALLBACK_SUFFIXES]


def _list_versions(path: Path) -> dict[Path, _FileVersion]:
    versions = {}
    for file in _list_images(path):
        with contextlib.suppress(FileNotFoundError):  # The camera's software may just have renamed it.
            status = file.stat()
            versions[file] = _FileVersion(status.st_mtime_ns, status.st_size)
    return versions


def _natural_sort_key(file: Path) -> str:
    """Return a key that sorts file names without regard to case, and the numbers in them by value."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(_SORT_DIGITS), file.name.lower())
