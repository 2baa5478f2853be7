"""The reading of arrays from NumPy and MATLAB files. Sizes are checked before loading, and nothing is unpickled."""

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
NamedArrays = Iterator[tuple[str, NDArray[Any]]]

# The bytes with which each kind of file begins.
_NPY_SIGNATURE = b"\x93NUMPY"
_ZIP_SIGNATURE = b"PK\x03\x04"
_MATLAB_SIGNATURE = b"MATLAB 5.0 MAT-file"
_MATLAB_HDF5_SIGNATURE = b"MATLAB 7.3 MAT-file"

# Where a zip archive stores the name of its first member.
_ZIP_NAME_LENGTH = slice(26, 28)
_ZIP_NAME_START = 30

_MATLAB_HEADER_BYTES = 128
_MATLAB_COMPRESSED = 15  # the type code of an element that is compressed with zlib
_MATLAB_NUMERIC_CLASSES = ("double", "single", "int", "uint", "logical")
_REAL_KINDS = "fiub"  # NumPy's codes for floats, signed and unsigned integers, and booleans

_MAX_BYTES_PER_VALUE = 16
_MAX_ARRAYS = 10_000
_MAX_STRUCT_DEPTH = 4


def holds_arrays(content: bytes) -> bool:
    """Return whether the content is that of an npy, npz or MATLAB file."""
    if not content.startswith(_ZIP_SIGNATURE):
        return content.startswith((_NPY_SIGNATURE, _MATLAB_SIGNATURE, _MATLAB_HDF5_SIGNATURE))
    name_length = int.from_bytes(content[_ZIP_NAME_LENGTH], "little")
    first_member = content[_ZIP_NAME_START : _ZIP_NAME_START + name_length]
    return first_member.endswith(b".npy")


def read_arrays(content: bytes, max_values: int) -> Arrays:
    """Return the arrays of real numbers in an npy, npz or MATLAB file, by name.

    The one array of an npy file has the name "". Each field of a struct or a record array becomes an array of its own,
    and text is left out. A file with more than `max_values` values in all is refused.
    """
    budget = _SizeBudget(max_values)
    try:
        if content.startswith(_NPY_SIGNATURE):
            named_arrays = list(_split_record_array("", _read_npy(io.BytesIO(content), budget)))
        elif content.startswith(_ZIP_SIGNATURE):
            named_arrays = list(_read_npz(content, budget))
        elif content.startswith(_MATLAB_SIGNATURE):
            named_arrays = list(_read_matlab(content, budget))
        else:
            named_arrays = list(_read_matlab_hdf5(content, budget))
    except AodlabError:
        raise
    except Exception as error:  # Each decoder raises its own kinds of exception.
        raise AodlabError(f"It is a NumPy or MATLAB file that is damaged or cut short: {error}") from None
    arrays = {name: array for name, array in named_arrays if array.dtype.kind in _REAL_KINDS and array.size}
    if not arrays:
        raise AodlabError("It holds no array of real numbers.")
    return arrays


def main_array(arrays: Arrays, what: str) -> NDArray[Any]:
    """Return a file's main array, and refuse the file if several arrays could be meant.

    Tables are preferred to vectors, and vectors to single numbers. `what` names the wanted data in the error message.
    """
    tables = {name: array for name, array in arrays.items() if np.squeeze(array).ndim > 1}
    vectors = {name: array for name, array in arrays.items() if array.size > 1}
    candidates = tables or vectors or arrays
    if len(candidates) > 1:
        raise AodlabError(
            f"It holds the arrays {', '.join(candidates)}; save {what} alone, or load it and pass the array."
        )
    return next(iter(candidates.values()))


class _SizeBudget:
    """Counts the arrays and values of one file, and refuses the file when either count passes its limit."""

    def __init__(self, max_values: int) -> None:
        self.max_values = max_values
        self.max_bytes = max_values * _MAX_BYTES_PER_VALUE
        self._value_count = 0
        self._array_count = 0

    def count_array(self, size: int) -> None:
        self._value_count += size
        self._array_count += 1
        if self._value_count > self.max_values:
            raise AodlabError(f"It holds {self._value_count:,} values or more; the limit is {self.max_values:,}.")
        if self._array_count > _MAX_ARRAYS:
            raise AodlabError(f"It holds more than {_MAX_ARRAYS:,} arrays, which is the limit.")


def _read_npy(file: Any, budget: _SizeBudget) -> NDArray[Any]:
    npy = np.lib.format
    major_version, _ = npy.read_magic(file)
    read_header = npy.read_array_header_1_0 if major_version == 1 else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise AodlabError(
            "It holds pickled Python objects, which aodlab never loads. Save arrays of numbers, with np.savez."
        )
    # A record or a long string counts as several values.
    values_per_item = max(len(dtype.names or ()), math.ceil(dtype.itemsize / _MAX_BYTES_PER_VALUE))
    budget.count_array(math.prod(shape) * values_per_item)
    file.seek(0)
    return np.asarray(npy.read_array(file, allow_pickle=False))


def _split_record_array(name: str, array: NDArray[Any]) -> NamedArrays:
    """Yield each field of a record array, or a plain array as it is."""
    if array.dtype.names is None:
        yield name, array
        return
    for field in array.dtype.names:
        yield _dotted_name(name, field), array[field]


def _dotted_name(outer: str, inner: str) -> str:
    return f"{outer}.{inner}" if outer else inner


def _read_npz(content: bytes, budget: _SizeBudget) -> NamedArrays:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for name in archive.namelist():
            with archive.open(name) as file:
                yield from _split_record_array(name.removesuffix(".npy"), _read_npy(file, budget))


def _read_matlab(content: bytes, budget: _SizeBudget) -> NamedArrays:
    """Yield the numeric variables of a MATLAB file older than version 7.3."""
    from scipy.io import loadmat, whosmat

    _check_decompressed_size(content, budget.max_bytes)
    # The sizes that the file declares are checked before anything is loaded. They leave out the fields of structs,
    # which are counted afterwards.
    declared = _SizeBudget(budget.max_values)
    names = []
    for name, shape, matlab_class in whosmat(io.BytesIO(content)):
        if matlab_class.startswith((*_MATLAB_NUMERIC_CLASSES, "struct")):
            declared.count_array(math.prod(shape))
            names.append(name)
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # SciPy only warns about a variable that it cannot read.
        variables = loadmat(io.BytesIO(content), variable_names=names)
    for name in names:
        yield from _flatten_struct(name, variables[name], budget, _MAX_STRUCT_DEPTH)


def _flatten_struct(name: str, value: Any, budget: _SizeBudget, depth_left: int) -> NamedArrays:
    """Yield a MATLAB array, or the arrays inside a struct. Arrays of structs are skipped."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names is None:
        budget.count_array(value.size)
        yield name, value
    elif value.size == 1 and depth_left:
        for field in value.dtype.names:
            yield from _flatten_struct(_dotted_name(name, field), value[field].item(), budget, depth_left - 1)


def _check_decompressed_size(content: bytes, max_bytes: int) -> None:
    """Refuse a MATLAB file that decompresses to more than `max_bytes`, without ever decompressing more than that."""
    is_little_endian = content[_MATLAB_HEADER_BYTES - 2 : _MATLAB_HEADER_BYTES] == b"IM"
    tag = struct.Struct("<II" if is_little_endian else ">II")
    offset = _MATLAB_HEADER_BYTES
    total = 0
    while offset < len(content):
        element_type, size = tag.unpack_from(content, offset)
        offset += tag.size + size
        if offset > len(content):
            raise ValueError("its last variable is not whole")
        if element_type == _MATLAB_COMPRESSED:
            element = content[offset - size : offset]
            total += len(zlib.decompressobj().decompress(element, max_bytes - total + 1))
        if total > max_bytes:
            raise AodlabError(f"It unpacks to more than {max_bytes // 1_000_000:,} MB, which is the limit.")


def _read_matlab_hdf5(content: bytes, budget: _SizeBudget) -> NamedArrays:
    """Yield the numeric variables of a MATLAB 7.3 file, which is an HDF5 file."""
    import h5py

    def walk(name: str, group: Any, depth_left: int) -> NamedArrays:
        for key in group:
            # Names with "#" are MATLAB's own bookkeeping. Anything but a hard link could lead to another file.
            if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
                continue
            item = group[key]
            if isinstance(item, h5py.Group):
                budget.count_array(0)
                if depth_left:
                    yield from walk(_dotted_name(name, key), item, depth_left - 1)
                continue
            matlab_class = item.attrs.get("MATLAB_class", b"double")
            if isinstance(matlab_class, bytes):
                matlab_class = matlab_class.decode()
            is_numeric = matlab_class.startswith(_MATLAB_NUMERIC_CLASSES)
            is_stored_here = not (item.external or item.is_virtual or "MATLAB_empty" in item.attrs)
            if is_numeric and is_stored_here and item.dtype.kind in _REAL_KINDS:
                budget.count_array(item.size)
                yield _dotted_name(name, key), np.asarray(item[()]).T  # MATLAB stores arrays column by column.

    with h5py.File(io.BytesIO(content), "r") as file:
        yield from walk("", file, _MAX_STRUCT_DEPTH)
