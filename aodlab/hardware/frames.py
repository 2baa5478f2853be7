"""Stacks of camera frames, from the files and folders in which cameras' programs save them."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from aodlab.base.arguments import instance, integer
from aodlab.base.arrays import StoredArray
from aodlab.base.errors import AodlabError
from aodlab.base.files import as_path, natural_sort_key, open_binary
from aodlab.base.frames.common import MAX_STACK_PIXELS, check_size, join_frames
from aodlab.base.frames.stacks import explain_errors, open_stack
from aodlab.base.types import PathLike

_PICTURE_SUFFIXES = (".png", ".tif", ".tiff", ".bmp", ".pgm", ".jpg", ".jpeg")
_DATA_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".fits", ".fit", ".fts", ".fz", ".sif", ".asc")
_SUFFIXES = _PICTURE_SUFFIXES + _DATA_SUFFIXES


def read_frames(path: PathLike, name: str | None = None, *, frame_axis: int | None = None) -> NDArray[Any]:
    """Read a stack of camera frames from a file or a folder.

    The format is recognised from the content. It may be TIFF, npy, npz, MATLAB, HDF5 (which includes labscript's
    shots), FITS, Andor's SIF or text, or a picture such as a PNG. Colours are converted to grey.

    Parameters
    ----------
    path : str or path-like
        A file, a folder, or a pattern for the names of files such as ``"run/atoms_*.tif"``. Files are read in the order
        of their names, with numbers compared by value, so that ``2.tif`` comes before ``10.tif``.
    name : str, optional
        The array to read, if a file holds several that could be frames. The end of a long name is enough, such as
        ``"atoms/frame"`` for ``"images/top/atoms/frame"``. A name with a ``*`` joins all the arrays that match it.
    frame_axis : {0, -1}, optional
        Whether the first or the last axis of a stored array counts the frames. By default it is the last in a MATLAB
        file, and the first in any other.

    Returns
    -------
    numpy.ndarray
        The counts, with the shape (frames, rows, columns). They keep the type in which they are stored.

    Raises
    ------
    AodlabError
        If a file cannot be read or is ambiguous, the frames differ in shape, or there are more than 40 million pixels
        in a frame or 500 million in all.

    Examples
    --------
    >>> from aodlab.hardware import read_frames
    >>> np.savez("run.npz", atoms=np.ones((20, 48, 64), "u2"), dark=np.zeros((48, 64), "u2"))
    >>> read_frames("run.npz", "atoms").shape
    (20, 48, 64)
    """
    if name is not None:
        instance("name", name, str)
    if frame_axis is not None:
        frame_axis = integer("frame_axis", frame_axis, -1, 0)
    files = _find_files(as_path(path))

    def read_file(file: Path) -> NDArray[Any]:
        with _open_file(file, name, frame_axis) as stack:
            return _in_native_byte_order(stack.read())

    if len(files) == 1:
        return read_file(files[0])
    # The files are opened twice, so that the size of the result is known and checked before anything is read.
    shape = _measure_files(files, name, frame_axis)
    return join_frames(map(read_file, files), shape)


def list_frame_files(folder: Path) -> list[Path]:
    """Return the files in a folder whose suffixes are those of frames, in the natural order of their names."""
    return [file for file in _list_visible_files(folder, "*") if file.suffix.lower() in _SUFFIXES]


def _list_visible_files(folder: Path, pattern: str) -> list[Path]:
    files = [file for file in folder.glob(pattern) if not file.name.startswith(".") and file.is_file()]
    return sorted(files, key=lambda file: natural_sort_key(file.name))


def _find_files(path: Path) -> list[Path]:
    if "*" in path.name and not path.exists():
        files = _list_visible_files(path.parent, path.name.replace("**", "*"))
        if not files:
            raise AodlabError(f"No file matches {path}.")
        return files
    if not path.is_dir():
        return [path]
    files = list_frame_files(path)
    if not files:
        raise AodlabError(
            f"{path} holds no file that ends in {', '.join(_SUFFIXES)}. For other files, pass a pattern such as "
            f"{path / '*.txt'}."
        )
    # A second kind of file is more likely a preview or a result than a further frame.
    suffixes = sorted({file.suffix.lower() for file in files})
    if len(suffixes) > 1:
        raise AodlabError(
            f"{path} holds files that end in {' and '.join(suffixes)}. Choose among them with a pattern, such as "
            f"{path / f'*{suffixes[0]}'}."
        )
    return files


@contextmanager
def _open_file(path: Path, name: str | None, frame_axis: int | None) -> Iterator[StoredArray]:
    with open_binary(path) as file, explain_errors(path, file), ExitStack() as resources:
        yield open_stack(file, resources, MAX_STACK_PIXELS, name=name, frame_axis=frame_axis)


def _measure_files(files: list[Path], name: str | None, frame_axis: int | None) -> tuple[int, ...]:
    """Return the shape of the stack that the files make together, or refuse them."""
    count = 0
    frame_shape: tuple[int, ...] = ()
    for file in files:
        with _open_file(file, name, frame_axis) as stack:
            count += stack.shape[0]
            frame_shape = frame_shape or stack.shape[1:]
            if stack.shape[1:] != frame_shape:
                raise AodlabError(
                    f"Its frames have the shape {stack.shape[1:]}, but those of {files[0].name} have {frame_shape}."
                )
    try:
        check_size((count, *frame_shape))
    except AodlabError as error:
        raise AodlabError(f"{files[0].parent}: {error}") from None
    return (count, *frame_shape)


def _in_native_byte_order(frames: NDArray[Any]) -> NDArray[Any]:
    if frames.dtype.isnative:
        return frames
    return frames.byteswap(inplace=frames.flags.writeable).view(frames.dtype.newbyteorder("="))
