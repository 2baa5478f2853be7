"""Reads the arrays that NumPy and MATLAB save. Sizes are checked first, and nothing is unpickled."""

import io
import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aodlab.base.errors import AodlabError

Arrays = dict[str, NDArray[Any]]
_NPY, _ZIP, _MATLAB, _MATLAB_HDF5 = b"\x93NUMPY", b"PK\x03\x04", b"MATLAB 5.0 MAT-file", b"MATLAB 7.3 MAT-file"
_NUMBERS = "fiub"  # NumPy's kinds of real number
_WIDEST_VALUE = 16  # bytes
_MATLAB_HEADER = 128  # bytes
_MATLAB_COMPRESSED = 15  # the type of an element that zlib has packed
_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical")
_MOST_ARRAYS = 10_000
_DEEPEST_STRUCT = 4


def holds_arrays(content: bytes) -> bool:
    """Whether this is an npy, npz or MATLAB file."""
    if not content.startswith(_ZIP):
        return content.startswith((_NPY, _MATLAB, _MATLAB_HDF5))
    length = int.from_bytes(content[26:28], "little")  # of the first member's name
    return content[30 : 30 + length].endswith(b".npy")


def read_arrays(content: bytes, most_values: int) -> Arrays:
    """The arrays of real numbers in such a file, by name. An npy file's one array has the name "".

    Each field of a struct or a record is an array of its own. Text is left out.
    """
    budget = _Budget(most_values)
    try:
        if content.startswith(_NPY):
            found = list(_fields("", _from_npy(io.BytesIO(content), budget)))
        elif content.startswith(_ZIP):
            found = list(_from_npz(content, budget))
        elif content.startswith(_MATLAB):
            found = list(_from_matlab(content, budget))
        else:
            found = list(_from_matlab_hdf5(content, budget))
    except AodlabError:
        raise
    except Exception as error:  # each decoder has errors of its own
        raise AodlabError(f"It is a NumPy or MATLAB file that is damaged or cut short: {error}") from None
    arrays = {name: array for name, array in found if array.dtype.kind in _NUMBERS and array.size}
    if not arrays:
        raise AodlabError("It holds no array of real numbers.")
    return arrays


def only_array(arrays: Arrays, what: str) -> NDArray[Any]:
    """The one array that is more than a number or a vector, or failing that the one vector."""
    tables = {name: array for name, array in arrays.items() if np.squeeze(array).ndim > 1}
    tables = tables or {name: array for name, array in arrays.items() if array.size > 1} or arrays
    if len(tables) > 1:
        raise AodlabError(f"It holds the arrays {', '.join(tables)}; save {what} alone, or load it and pass the array.")
    return next(iter(tables.values()))


class _Budget:
    def __init__(self, most_values: int) -> None:
        self.most_values = most_values
        self.most_bytes = most_values * _WIDEST_VALUE
        self._values = 0
        self._arrays = 0

    def spend(self, values: int) -> None:
        self._values += values
        self._arrays += 1
        if self._values > self.most_values:
            raise AodlabError(f"It holds {self._values:,} values or more; the limit is {self.most_values:,}.")
        if self._arrays > _MOST_ARRAYS:
            raise AodlabError(f"It holds more than {_MOST_ARRAYS:,} arrays, which is the limit.")


def _from_npy(file: Any, budget: _Budget) -> NDArray[Any]:
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file)[0] == 1 else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise AodlabError(
            "It holds pickled Python objects, which aodlab never loads. Save arrays of numbers, with np.savez."
        )
    budget.spend(math.prod(shape) * max(len(dtype.names or ()), math.ceil(dtype.itemsize / _WIDEST_VALUE)))
    file.seek(0)
    return np.asarray(npy.read_array(file, allow_pickle=False))


def _fields(name: str, array: NDArray[Any]) -> Iterator[tuple[str, NDArray[Any]]]:
    if array.dtype.names is None:
        yield name, array
    for field in array.dtype.names or ():
        yield _joined(name, field), array[field]


def _joined(outer: str, inner: str) -> str:
    return f"{outer}.{inner}" if outer else inner


def _from_npz(content: bytes, budget: _Budget) -> Iterator[tuple[str, NDArray[Any]]]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for name in archive.namelist():
            with archive.open(name) as file:
                yield from _fields(name.removesuffix(".npy"), _from_npy(file, budget))


def _from_matlab(content: bytes, budget: _Budget) -> Iterator[tuple[str, NDArray[Any]]]:
    from scipy.io import loadmat, whosmat

    _check_unpacked_size(content, budget.most_bytes)
    listed = [entry for entry in whosmat(io.BytesIO(content)) if entry[2].startswith((*_MATLAB_NUMBERS, "struct"))]
    declared = _Budget(budget.most_values)
    for _, shape, _ in listed:
        declared.spend(math.prod(shape))
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # an unreadable variable is only a warning to SciPy
        variables = loadmat(io.BytesIO(content), variable_names=[name for name, _, _ in listed])
    for name, _, _ in listed:
        yield from _unfolded(name, variables[name], budget, _DEEPEST_STRUCT)


def _unfolded(name: str, value: Any, budget: _Budget, depth: int) -> Iterator[tuple[str, NDArray[Any]]]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names is None:
        budget.spend(value.size)
        yield name, value
    elif value.size == 1 and depth:
        for field in value.dtype.names:
            yield from _unfolded(_joined(name, field), value[field].item(), budget, depth - 1)


def _check_unpacked_size(content: bytes, most_bytes: int) -> None:
    order = "<" if content[_MATLAB_HEADER - 2 : _MATLAB_HEADER] == b"IM" else ">"
    tag = struct.Struct(order + "II")
    place, unpacked = _MATLAB_HEADER, 0
    while place < len(content):
        kind, size = tag.unpack_from(content, place)
        place += tag.size + size
        if place > len(content):
            raise ValueError("its last variable is not whole")
        if kind == _MATLAB_COMPRESSED:
            unpacked += len(zlib.decompressobj().decompress(content[place - size : place], most_bytes - unpacked + 1))
        if unpacked > most_bytes:
            raise AodlabError(f"It unpacks to more than {most_bytes // 1_000_000:,} MB, which is the limit.")


def _from_matlab_hdf5(content: bytes, budget: _Budget) -> Iterator[tuple[str, NDArray[Any]]]:
    import h5py

    def walk(name: str, group: Any, depth: int) -> Iterator[tuple[str, NDArray[Any]]]:
        for key in group:
            if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
                continue  # MATLAB's own bookkeeping, or a link to another file
            item = group[key]
            if isinstance(item, h5py.Group):
                budget.spend(0)
                yield from walk(_joined(name, key), item, depth - 1) if depth else ()
                continue
            kind = item.attrs.get("MATLAB_class", b"double")
            is_numbers = (kind.decode() if isinstance(kind, bytes) else kind).startswith(_MATLAB_NUMBERS)
            is_stored_here = not (item.external or item.is_virtual or "MATLAB_empty" in item.attrs)
            if is_numbers and is_stored_here and item.dtype.kind in _NUMBERS:
                budget.spend(item.size)
                yield _joined(name, key), np.asarray(item[()]).T  # MATLAB stores columns first

    with h5py.File(io.BytesIO(content), "r") as file:
        yield from walk("", file, _DEEPEST_STRUCT)
