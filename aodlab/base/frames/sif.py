"""The reading of camera frames from Andor's SIF files, with sif_parser."""

import math
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from aodlab.base.arrays import StoredArray
from aodlab.base.errors import AodlabError
from aodlab.base.frames.common import missing_package_error

SIGNATURE = b"Andor Technology"


class _StrictFile:
    """A file that refuses to be read past its end. sif_parser would loop for ever on a header that is cut short."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def read(self, size: int) -> bytes:
        content = self._file.read(size)
        if len(content) < size:
            raise EOFError("its header is not whole")
        return content

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)


def open_stack(file: IO[bytes]) -> StoredArray:
    """Describe the file's frames. Their rows keep the order in which they are stored."""
    try:
        import sif_parser
    except ImportError:
        raise missing_package_error("an Andor SIF file") from None

    file.seek(0)
    try:
        # Mapping the frames gives their shape and their place in the file without reading them.
        mapped, _ = sif_parser.np_open(_StrictFile(file), lazy="memmap")
    except Exception as error:  # The parser raises whatever a bad field causes.
        raise AodlabError(f"It is an Andor SIF file that is damaged or cut short: {error}.") from None
    shape = mapped.shape
    offset = mapped.offset
    dtype = mapped.dtype

    def read() -> NDArray[Any]:
        file.seek(offset)
        return np.fromfile(file, dtype, math.prod(shape)).reshape(shape)

    return StoredArray("", shape, read)
