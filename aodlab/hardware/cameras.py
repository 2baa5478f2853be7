"""Cameras: any function that returns an image, or images that other software has saved."""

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

_SUFFIXES = {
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


@runtime_checkable
class Camera(Protocol):
    def snap(self) -> NDArray[Any]:
        """An image [row, column], in proportion to the light."""


class CallableCamera:
    def __init__(self, function: Callable[[], ArrayLike]) -> None:
        self.function = function

    def snap(self) -> Floats:
        try:
            image = self.function()
        except AodlabError:
            raise
        except Exception as error:
            raise AodlabError(f"The camera failed: {type(error).__name__}: {error}") from error
        return as_grey(image)


def as_camera(camera: Camera | Callable[[], ArrayLike]) -> Camera:
    if isinstance(camera, Camera):
        return camera
    if not callable(camera):
        raise AodlabError(
            f"A camera is a function that returns an image, or has snap(); {short_repr(camera)} is neither."
        )
    return CallableCamera(camera)


class SavedImages:
    """Image files as a camera. `path` is one file, or a folder whose images are given in order of name.

    With `wait` (seconds), each snap instead waits for the camera's own software to save a new image in the folder.
    """

    def __init__(self, path: PathLike, *, wait: float = 0.0) -> None:
        self.path, self.wait = as_path(path), number("wait", wait, 0)
        if not self.path.exists():
            raise AodlabError(f"There are no saved images at {self.path}: it does not exist.")
        self._used = 0

    def _files(self) -> list[Path]:
        if self.path.is_file():
            return [self.path]
        files = [f for f in self.path.glob("*") if f.suffix.lower() in _SUFFIXES and not f.name.startswith(".")]
        return sorted(files, key=lambda f: re.sub(r"\d+", lambda digits: digits[0].zfill(20), f.name.lower()))

    def snap(self) -> Floats:
        if self.wait:
            return self._next_new()
        files = self._files()
        if self.path.is_dir() and self._used >= len(files):
            raise AodlabError(f"All {len(files)} images in {self.path} have been used.")
        self._used += 1
        return read_picture(files[min(self._used, len(files)) - 1])

    def _next_new(self) -> Floats:
        def look() -> set[tuple[Path, int]]:
            return {(f, f.stat().st_mtime_ns) for f in self._files() if f.exists()}

        old, deadline, problem = look(), time.monotonic() + self.wait, ""
        while time.monotonic() < deadline:
            time.sleep(0.05)
            for file, _ in sorted(look() - old):
                try:
                    return read_picture(file)
                except AodlabError as error:  # it may be half written
                    problem = f" {error}"
        raise AodlabError(f"No new image appeared in {self.path} within {self.wait:g} s.{problem}")

    def __repr__(self) -> str:
        return f"<SavedImages: {self.path}>"
